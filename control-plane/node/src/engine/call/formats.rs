//! The codecs of a call, and what its members have agreed to about them.

use std::collections::{BTreeMap, BTreeSet};

use mcdist_protocol::sdp::{Agreement, CallTerms, Codecs, Roster, Standing};
use mcdist_protocol::{CallSettings, MemberId};

use crate::model::{Error, MemberOptions};

#[derive(Default)]
pub(crate) struct Formats {
    /// What the members have agreed on.
    codecs: Codecs,
    /// What each of them has agreed to that binds the others.
    roster: Roster,
    /// The few whose video was answered with port 0, and why.
    video_declined: BTreeMap<MemberId, Box<str>>,
}

impl Formats {
    pub(crate) fn codecs(&self) -> &Codecs {
        &self.codecs
    }

    pub(crate) fn video_declined(&self, member: MemberId) -> Option<&str> {
        self.video_declined.get(&member).map(Box::as_ref)
    }

    /// What the others ask of a member, or of a newcomer. The call's settings have the `named` codecs.
    pub(crate) fn terms<'a>(
        &'a self,
        named: &'a Codecs,
        member: Option<MemberId>,
    ) -> CallTerms<'a> {
        CallTerms::new(named).among(&self.roster, member)
    }

    pub(crate) fn needs_offer(&self, member: MemberId, settings: &CallSettings) -> Vec<String> {
        self.roster.needs_offer(member, &settings.codecs())
    }

    pub(crate) fn needing_offers(&self, settings: &CallSettings) -> BTreeSet<MemberId> {
        self.roster.needing_offers(&settings.codecs())
    }

    /// The codecs of a call with members, once it has these settings.
    pub(super) fn codecs_under(&self, settings: &CallSettings) -> Result<Codecs, Error> {
        let mut codecs = settings.codecs();
        let both = [
            ("audio", &mut codecs.audio, &self.codecs.audio),
            ("video", &mut codecs.video, &self.codecs.video),
        ];
        for (field, wanted, in_use) in both {
            match (&wanted, in_use) {
                (Some(it), Some(in_use)) if !it.has_number() && it.has_format_of(in_use) => {
                    *wanted = wanted.take().map(|it| it.numbered(in_use.payload_type));
                }
                (Some(wanted), Some(in_use)) if wanted != in_use => {
                    let detail = format!("the call's members already use {in_use}");
                    return Err(Error::conflict(detail).in_field(field));
                }
                (Some(_), _) => {}
                (None, _) => wanted.clone_from(in_use),
            }
        }
        Ok(codecs)
    }

    pub(super) fn settle(&mut self, codecs: Codecs) {
        self.codecs = codecs;
    }

    /// Notes what a member has agreed to, within the `binding` codecs. Tells whether that is news.
    pub(super) fn agree(
        &mut self,
        member: MemberId,
        agreement: &Agreement,
        options: &MemberOptions,
        binding: Codecs,
    ) -> bool {
        let is_news = self.enter(member, agreement, options);
        self.codecs = binding.or(agreement.codecs());
        self.roster.reconcile(&mut self.codecs);
        is_news
    }

    /// The same for a restored member, which leaves the codecs as they were stored.
    pub(super) fn enter(
        &mut self,
        member: MemberId,
        agreement: &Agreement,
        options: &MemberOptions,
    ) -> bool {
        self.roster.enter(member, agreement, standing(options))
    }

    pub(super) fn note_declined(&mut self, member: MemberId, fault: Option<Box<str>>) {
        match fault {
            Some(fault) => self.video_declined.insert(member, fault),
            None => self.video_declined.remove(&member),
        };
    }

    pub(super) fn leave(&mut self, member: MemberId) {
        self.roster.leave(member);
        self.video_declined.remove(&member);
    }
}

pub(super) fn standing(options: &MemberOptions) -> Standing {
    match options {
        MemberOptions { link: Some(_), .. } => Standing::Link,
        MemberOptions { splice: true, .. } => Standing::Spliced,
        _ => Standing::Ordinary,
    }
}
