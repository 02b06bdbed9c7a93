//! What a call asks of one member, and so what the node's SDP says to it.

use super::codec::can_be_media;
use super::crypto::Crypto;
use super::description::{Details, Role, Section, is_secure};
use super::limits::Limits;
use super::parameter_sets::{parameter_sets, set_parameter_sets};
use super::payload_types::numbers_with;
use super::roster::Part;
use super::{Codec, Codecs, PayloadTypes, Roster, SdpError, Standing};
use crate::MemberId;

/// How many cameras' parameter sets the node's SDP has.
const MOST_CAMERAS: usize = 4;

/// What a call asks of one member.
#[derive(Clone, Copy, Debug)]
pub struct CallTerms<'a> {
    named: &'a Codecs,
    in_use: &'a Codecs,
    roster: Option<&'a Roster>,
    member: Option<MemberId>,
    standing: Standing,
    needs_keys: bool,
}

impl<'a> CallTerms<'a> {
    /// Of a call without members, whose settings name these codecs.
    pub fn new(named: &'a Codecs) -> Self {
        Self {
            named,
            in_use: named,
            roster: None,
            member: None,
            standing: Standing::Ordinary,
            needs_keys: false,
        }
    }

    /// The same once it has settled on these codecs.
    #[must_use]
    pub fn using(self, in_use: &'a Codecs) -> Self {
        Self { in_use, ..self }
    }

    /// The same with members, one of which may be the one in question.
    #[must_use]
    pub fn among(self, roster: &'a Roster, member: Option<MemberId>) -> Self {
        Self { roster: Some(roster), member, ..self }
    }

    /// The same for a member of this standing.
    #[must_use]
    pub fn for_one(self, standing: Standing) -> Self {
        Self { standing, ..self }
    }

    /// The same for a phone that works the floor by its keys. If it has telephone-event only at
    /// 8,000 Hz, it is answered that.
    #[must_use]
    pub fn needing_keys(self, needs_keys: bool) -> Self {
        Self { needs_keys, ..self }
    }

    pub(super) fn is_for_link(&self) -> bool {
        self.standing == Standing::Link
    }

    pub(super) fn medium(&self, role: Role) -> MediumTerms<'a> {
        let others = self.roster.into_iter().flat_map(|it| it.others(self.member, role));
        let mut others: Vec<_> = others.collect();
        others.sort_by_key(|&(earliest, _)| earliest);
        let others: Vec<&Part> = others.into_iter().map(|(_, part)| part).collect();
        let named = self.named.of(role);
        let mut limits = named.map(|codec| Limits::stated(codec, true)).unwrap_or_default();
        others.iter().for_each(|other| limits.narrow(&other.limits));
        MediumTerms {
            role,
            named,
            codec: self.in_use.of(role),
            own: self.roster.zip(self.member).and_then(|(it, member)| it.part_of(member, role)),
            needs_keys: self.needs_keys,
            is_link: self.is_for_link(),
            others,
            limits,
        }
    }
}

/// What a call asks of one member's audio, or of its video.
pub(super) struct MediumTerms<'a> {
    role: Role,
    named: Option<&'a Codec>,
    codec: Option<&'a Codec>,
    /// What the member has agreed to so far.
    own: Option<&'a Part>,
    is_link: bool,
    needs_keys: bool,
    /// Earliest first.
    others: Vec<&'a Part>,
    /// The narrowest of the settings' and the others'.
    limits: Limits,
}

/// What the node's SDP says of one medium.
pub(super) struct Stated {
    pub(super) codec: Codec,
    pub(super) numbers: PayloadTypes,
    pub(super) crypto: Option<Crypto>,
}

impl MediumTerms<'_> {
    /// Chooses among the codecs of an offer, and words the answer.
    pub(super) fn answer(&self, section: &Section, theirs: &Details) -> Result<Stated, SdpError> {
        let crypto = self.check_protection(section, theirs)?;
        let is_sealed = self.is_sealed(section);
        let receives = theirs.direction.receives();
        let listed = match self.codec {
            Some(codec) => {
                let remedy = "offer that, or join without an offer";
                self.choose(section, theirs, codec, self.fixed_number(is_sealed), remedy)?
            }
            None => theirs.first_codec(section)?,
        };
        let mut codec = self.codec.unwrap_or(listed).clone().numbered(listed.payload_type);
        // A peer sends with our number (RFC 3264 5.1), so one that only sends can be given another.
        if let Some(number) = self.fixed_number(is_sealed) {
            codec.payload_type = number;
        } else if let Some(call) = self.codec.filter(|_| !can_be_media(listed.payload_type)) {
            codec.payload_type = call.payload_type;
        }
        let mut limits = Limits::stated(listed, receives);
        if theirs.direction.sends() {
            limits.narrow(&self.limits);
        }
        limits.write_answer(&mut codec, listed);
        self.add_parameter_sets(&mut codec);
        let mut numbers = numbers_with(theirs, &codec);
        if numbers.events_at_8_khz && !self.needs_keys {
            (numbers.telephone_event, numbers.events_at_8_khz) = (None, false);
        }
        if is_sealed {
            self.keep_shared_companions(&mut numbers);
        }
        Ok(Stated { codec, numbers, crypto })
    }

    /// Checks an answer to the node's offer.
    pub(super) fn check_answer(
        &self,
        (section, theirs): (&Section, &Details),
        (offered, ours): (&Section, &Codec),
    ) -> Result<(), SdpError> {
        if offered.is_secure() && !section.is_secure() {
            let fault = format!("the node offered {}: answer with that", offered.transport);
            return Err(SdpError::impossible(section.line, fault));
        }
        self.check_protection(section, theirs)?;
        let number = self.is_sealed(section).then_some(ours.payload_type);
        if let Some(fixed) = self.fixed_number(number.is_some()).filter(|&it| Some(it) != number) {
            let fault = format!(
                "the call's payload type is now {fixed}, and SRTP cannot be renumbered: begin \
                 again with an offer of that number"
            );
            return Err(SdpError::impossible(section.line, fault));
        }
        self.choose(section, theirs, ours, number, "answer with that").map(drop)
    }

    /// The profile and the rest of an offer. `ours` and `theirs` are from the session's SDP so far,
    /// whose numbers must keep their meanings (RFC 3264 8.3.2).
    pub(super) fn offer<'s>(
        &self,
        ours: Option<&'s Section>,
        theirs: Option<&Details>,
    ) -> Option<(&'s str, Stated)> {
        let transport = self.transport(ours);
        let is_sealed = is_secure(transport);
        let ours = ours.and_then(|section| section.details.as_ref());
        let call = self.codec?;
        let so_far = ours.and_then(|it| it.codecs.iter().find(|it| it.has_format_of(call)));
        let number = self.fixed_number(is_sealed).or(so_far.map(|it| it.payload_type));
        let mut codec = call.clone().numbered(number.unwrap_or(call.payload_type));
        let mut limits = self.own.map(|own| own.limits.clone()).unwrap_or_default();
        limits.narrow(&self.limits);
        limits.write_offer(&mut codec);
        self.add_parameter_sets(&mut codec);

        let mut numbers = match (self.sealed_numbers().next(), ours) {
            (Some(numbers), _) if is_sealed => numbers,
            (_, Some(ours)) => numbers_with(ours, &codec),
            (_, None) => PayloadTypes::of(&codec),
        };
        numbers.codec = codec.payload_type;
        if self.role == Role::Audio {
            let listed = ours.into_iter().chain(theirs).flat_map(|details| &details.codecs);
            numbers.add_companions(&codec, &listed.collect::<Vec<_>>());
        }
        if is_sealed {
            self.keep_shared_companions(&mut numbers);
        }
        // Only a member that has shown the key is given it.
        let crypto = ours.and_then(|it| it.crypto.first().cloned()).filter(|_| is_sealed);
        Some((transport, Stated { codec, numbers, crypto }))
    }

    /// The profile for an offer: the member's own so far, unless the call has outgrown it.
    fn transport<'t>(&self, so_far: Option<&'t Section>) -> &'t str {
        let secure = self.others.iter().find(|other| other.secure).map(|other| other.transport);
        match so_far {
            Some(section) if section.is_secure() && !self.has_clear_rtp() => &section.transport,
            Some(section) if !section.is_secure() && secure.is_none() => &section.transport,
            _ => secure.unwrap_or(self.role.transports()[0]),
        }
    }

    /// What is wrong with the node's SDP for a member that has agreed to `part`.
    pub(super) fn shortcomings(&self, part: &Part) -> Vec<String> {
        let media = self.role.media();
        let mut found = Vec::new();
        if let Some(limits) = part.allowed.as_ref().and_then(|it| self.limits.exceeded_by(it)) {
            found.push(format!("{media}: it may send more than the call's {limits}"));
        }
        if let Some(known) = &part.known_sets
            && self.parameter_sets().iter().any(|unit| !known.contains(unit))
        {
            found.push(format!("{media}: it lacks a camera's parameter sets"));
        }
        found
    }

    fn has_srtp(&self) -> bool {
        self.others.iter().any(|other| other.secure)
    }

    fn has_clear_rtp(&self) -> bool {
        self.others.iter().any(|other| !other.secure && other.standing != Standing::Link)
    }

    /// Whether the member's packets are SRTP, whose header cannot be changed.
    fn is_sealed(&self, section: &Section) -> bool {
        section.is_secure() || self.has_srtp()
    }

    /// Those of the others whose packets may be SRTP.
    fn sealed_numbers(&self) -> impl Iterator<Item = PayloadTypes> {
        self.others.iter().filter_map(|other| other.numbers).flatten()
    }

    /// The one number that the codec can have, if there is only one.
    fn fixed_number(&self, is_sealed: bool) -> Option<u8> {
        let of_others = self.sealed_numbers().next().map(|numbers| numbers.codec);
        let named = self.named.filter(|it| it.has_number()).map(|it| it.payload_type);
        of_others.or(named).filter(|_| is_sealed)
    }

    fn keep_shared_companions(&self, numbers: &mut PayloadTypes) {
        for theirs in self.sealed_numbers() {
            numbers.keep_companions_of(theirs);
        }
    }

    /// Returns the `a=crypto` line that the member is to use, if it has any.
    fn check_protection(
        &self,
        section: &Section,
        theirs: &Details,
    ) -> Result<Option<Crypto>, SdpError> {
        let media = self.role.media();
        let refuse = |line, fault: String| Err(SdpError::impossible(line, fault));
        if !section.is_secure() {
            return match self.others.iter().find(|other| other.secure && !self.is_link) {
                Some(Part { transport, .. }) => refuse(
                    section.line,
                    format!(
                        "the call's {media} is SRTP, which the node does not open: use {transport}"
                    ),
                ),
                None => Ok(None),
            };
        }
        if self.has_clear_rtp() {
            let fault = format!("the call's {media} is clear RTP, which the node does not encrypt");
            return refuse(section.line, format!("{fault}: use RTP/AVP"));
        }
        let fixed = self.fixed_number(true);
        if self.sealed_numbers().any(|numbers| Some(numbers.codec) != fixed) {
            let fault =
                "the call's links number its codec differently, and SRTP cannot be renumbered";
            return refuse(
                section.line,
                format!("{fault}: give the linked calls one payload_type"),
            );
        }
        if let Some(fault) = &theirs.keying_fault {
            return Err(fault.clone());
        }
        let Some(first) = theirs.crypto.first() else { return Ok(None) };
        // RFC 4568 5.1.2: accept exactly one, or refuse the stream.
        let Some(key) = self.others.iter().find_map(|other| other.key.as_ref()) else {
            let own = self.own.and_then(|own| own.key.as_ref());
            let kept = theirs.crypto.iter().find(|crypto| Some(&crypto.key) == own);
            let is_keyed_by_mikey = |it: &&Part| it.is_handset && it.standing != Standing::Link;
            if kept.is_none() && self.others.iter().any(is_keyed_by_mikey) {
                let fault = format!("the call's handsets have their {media} keys from elsewhere");
                return refuse(first.line, format!("{fault}: use theirs, and leave a=crypto out"));
            }
            return Ok(Some(kept.unwrap_or(first).clone()));
        };
        match theirs.crypto.iter().find(|crypto| crypto.key == *key) {
            Some(crypto) => Ok(Some(crypto.clone())),
            None => refuse(
                first.line,
                format!(
                    "the call's {media} has another key or suite, and the node does not re-encrypt: \
                     give every member the same a=crypto, or use RTP/AVP throughout"
                ),
            ),
        }
    }

    /// The best of the peer's entries for `codec`. One that receives must have it as `number`.
    fn choose<'d>(
        &self,
        section: &Section,
        theirs: &'d Details,
        codec: &Codec,
        number: Option<u8>,
        remedy: &str,
    ) -> Result<&'d Codec, SdpError> {
        let (media, receives) = (self.role.media(), theirs.direction.receives());
        let refuse = |fault: String| SdpError::impossible(section.line, fault);
        let format = codec.format();
        let mut entries: Vec<&Codec> = theirs.entries_for(codec).collect();
        if entries.is_empty() {
            let fault = format!("the call's {media} is {format}, and the node does not transcode");
            return Err(refuse(format!("{fault}: {remedy}")));
        }
        if let Some(number) = number.filter(|_| receives) {
            entries.retain(|entry| entry.payload_type == number);
            if entries.is_empty() {
                return Err(refuse(format!(
                    "the call's {media} is {format} as payload type {number}, and SRTP cannot be \
                     renumbered: {remedy}"
                )));
            }
        }
        let odds = |entry: &Codec| self.limits.at_odds_with(&Limits::stated(entry, receives));
        let narrows_the_call = |entry: &Codec| {
            let mut narrowed = self.limits.clone();
            narrowed.narrow(&Limits::stated(entry, receives));
            narrowed != self.limits
        };
        let rank = |entry: &&Codec| {
            (
                odds(entry).is_some(),
                narrows_the_call(entry),
                entry.payload_type != codec.payload_type,
            )
        };
        let best = entries.into_iter().min_by_key(rank).expect("some are left");
        match odds(best) {
            None => Ok(best),
            Some(limits) => Err(refuse(format!(
                "the call's {media} is held to {limits}, and this has none of that: allow some of \
                 it, or leave the parameter out"
            ))),
        }
    }

    /// Those of the other members. A decoder keeps the last of any that share an id, so the
    /// earliest camera's come last.
    fn parameter_sets(&self) -> Vec<&Vec<u8>> {
        let mut cameras = Vec::new();
        for sets in self.others.iter().map(|other| &other.sets).filter(|sets| !sets.is_empty()) {
            if cameras.len() < MOST_CAMERAS && !cameras.contains(&sets) {
                cameras.push(sets);
            }
        }
        cameras.into_iter().rev().flatten().collect()
    }

    /// Those that the settings name take precedence. With no camera, the call's codec stays as it is.
    fn add_parameter_sets(&self, codec: &mut Codec) {
        let named = self.named.map(parameter_sets).unwrap_or_default();
        let mut units = self.parameter_sets();
        if !units.is_empty() {
            if !units.ends_with(&named.iter().collect::<Vec<_>>()) {
                units.extend(&named);
            }
            set_parameter_sets(codec, &units);
        }
    }
}
