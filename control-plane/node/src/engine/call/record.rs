//! From a call to its records, as it is or as a request would leave it, and back.

use std::sync::Arc;

use mcdist_protocol::sdp::Codecs;
use mcdist_protocol::srtcp::MasterKey;
use mcdist_protocol::{CallSettings, Event, EventKind, MemberId, MemberProfile, SavedFloor};

use super::{Call, Stage, effects};
use crate::engine::context::Context;
use crate::engine::draws::Draws;
use crate::engine::journal::Occasion;
use crate::engine::member::{self, Member, Signalled};
use crate::engine::offer_answer::Judge;
use crate::model::record::{self, CALL, CallRecord, MemberRecord};
use crate::model::{Edits, Error, Family, Id};

/// How often a call's members have been given new addresses or ports.
#[derive(Default)]
pub(super) struct Moves {
    count: u64,
    /// Signalling has yet to hear of the last.
    is_unannounced: bool,
}

/// What a member's `PUT` would leave.
pub(crate) struct Foreseen {
    pub signalled: Signalled,
    /// The call's.
    pub codecs: Codecs,
    pub video_declined: Option<Box<str>>,
    /// The shard that the call is placed on for it.
    pub place: Option<usize>,
}

pub(crate) fn save(call: &Call) -> Arc<str> {
    record::encode(&compose(call, call.settings.clone(), call.formats.codecs().clone(), None))
}

/// With these settings and codecs in the place of its own, and perhaps placed on a shard.
fn compose(
    call: &Call,
    mut settings: CallSettings,
    codecs: Codecs,
    place: Option<usize>,
) -> CallRecord {
    let in_use = codecs.numbered();
    let unnumbered = [&settings.audio, &settings.video]
        .map(|codec| codec.as_ref().is_some_and(|codec| !codec.has_number()));
    let numbered = settings.codecs().or(in_use.clone());
    settings.audio = settings.audio.and(numbered.audio);
    settings.video = settings.video.and(numbered.video);
    CallRecord {
        settings,
        unnumbered: if unnumbered.contains(&true) { Some(unnumbered) } else { None },
        audio: in_use.audio,
        video: in_use.video,
        upgrades: call.upgrades,
        releasing: call.stage != Stage::Running,
        shard: place.unwrap_or(call.shard),
        placed: call.is_placed || place.is_some(),
        moves: call.moves.count,
    }
}

/// `None` if there is no such member.
pub(crate) fn save_member(call: &Call, id: &Id) -> Option<Arc<str>> {
    let (number, member) = call.member(id).ok()?;
    Some(record::encode(&MemberRecord {
        video_declined: call.formats.video_declined(number).map(Into::into),
        moves: call.moves.count,
        ..member::record::save(member, member.signalled(), number)
    }))
}

/// The call's own record, if it would change.
fn draft(call: &Call, record: &CallRecord) -> Edits {
    let text = record::encode(record);
    if text == save(call) { Edits::new() } else { [(CALL.to_owned(), Some(text))].into() }
}

/// For settings that are no upgrade.
pub(crate) fn draft_settings(call: &Call, settings: &CallSettings) -> Result<Edits, Error> {
    let codecs = call.check_settings(settings)?;
    Ok(draft(call, &compose(call, settings.clone(), codecs, None)))
}

pub(crate) fn draft_place(call: &Call, shard: usize) -> Result<Edits, Error> {
    call.check_move(shard)?;
    Ok(draft(
        call,
        &compose(call, call.settings.clone(), call.formats.codecs().clone(), Some(shard)),
    ))
}

/// It changes nothing in the call, but that a new member's number is set aside.
pub(crate) fn draft_member(
    call: &mut Call,
    id: &Id,
    foreseen: Foreseen,
    key: Option<&MasterKey>,
    draws: &mut Draws,
    cx: &Context<'_>,
) -> Edits {
    let Foreseen { signalled, codecs, video_declined, place } = foreseen;
    let newcomer;
    let (number, member) = if let Some(number) = call.members.number_of(id) {
        (number, &call.members[number])
    } else {
        newcomer = Member::new(cx.now, id.clone(), signalled.clone());
        (draws.number(|| call.members.take_number()), &newcomer)
    };
    let mut record = MemberRecord {
        video_declined,
        moves: call.moves.count,
        ..member::record::save(member, &signalled, number)
    };
    if let Some(master) = key {
        record.srtcp = Some(cx.shared.keys.foresee(member.protection(), master, signalled.side()));
    }
    let mut edits = draft(call, &compose(call, call.settings.clone(), codecs, place));
    edits.insert(record::member_name(id), Some(record::encode(&record)));
    edits
}

/// For a new call with the record's settings.
pub(crate) fn restore(call: &mut Call, record: &CallRecord) {
    call.formats.settle(Codecs::new(record.audio.clone(), record.video.clone()));
    call.upgrades = record.upgrades;
    call.is_placed = record.placed;
}

pub(crate) fn put_back(
    call: &mut Call,
    member: Member,
    record: &MemberRecord,
    cx: &mut Context<'_>,
) {
    let number = MemberId(record.number);
    cx.shared.admission.add_member(call.shard);
    call.members.add(number, member);
    call.formats.note_declined(number, record.video_declined.clone());
}

/// Connects a restored member on the terms that it had, if it had any, and returns its profile.
pub(crate) fn reconnect(
    call: &mut Call,
    number: MemberId,
    occasion: Occasion,
    cx: &mut Context<'_>,
) -> Result<Option<MemberProfile>, Error> {
    let peer = call.peer(number);
    let member = &mut call.members[number];
    let Some(exchange) = member.sdp().exchange() else { return Ok(None) };
    let judge = Judge::of_member(call.settings.service, member.options(), Some(member.sdp()));
    let terms = judge.restoring(Some(occasion)).settled(exchange, cx)?;
    let (agreement, own) = (&terms.agreement, terms.own);
    call.formats.enter(number, agreement, member.options());
    // An open offer may be in the other family.
    let address = member.local().address;
    if address != own.advertised && Family::of(address) == Family::of(own.advertised) {
        let mut signalled = member.signalled().clone();
        signalled.sdp.set_address(own.advertised);
        member.revise(signalled);
    }
    member.connect(peer, call.shard, agreement, own.source, cx);
    member.enter_selection(peer, call.shard, agreement, cx);
    Ok(Some(member.profile(agreement)))
}

/// For when all members are back.
pub(crate) fn restore_floor(
    call: &mut Call,
    profiles: Vec<(MemberId, MemberProfile)>,
    floor: &SavedFloor,
    cx: &Context<'_>,
) {
    call.machines.restore(cx.now, profiles, floor);
}

/// `count` is the most that any of its records has. If it `has_moved` again, follow this with
/// [`offer_anew`] for each member.
pub(crate) fn restore_moves(call: &mut Call, count: u64, has_moved: bool) {
    call.moves = Moves { count: count + u64::from(has_moved), is_unannounced: has_moved };
}

/// Gives a member an offer with our address and ports, for signalling to send in a re-INVITE. It has
/// the codecs that the member had, unless that is to `follow_call`. It is so many `versions` on, as
/// each move since its record was written may have used one.
pub(crate) fn offer_anew(call: &mut Call, number: MemberId, versions: u64, follow_call: bool) {
    let Some(member) = call.members.edit(number) else { return };
    let (id, mut signalled) = (member.id().clone(), member.signalled().clone());
    let in_use = if follow_call { None } else { signalled.sdp.codecs(call.settings.service) };
    let codecs = in_use.unwrap_or_else(|| call.formats.codecs().clone().numbered());
    call.write_offer(&id, &mut signalled, &codecs, versions);
    call.members.revise(number, signalled);
    call.moves.is_unannounced = true;
}

/// Only once the move is durable, or a later one could give out the same SDP versions.
pub(crate) fn announce_move(call: &mut Call, cx: &mut Context<'_>) {
    if std::mem::take(&mut call.moves.is_unannounced) {
        effects::publish(call, &Event::of_call(EventKind::CallMoved), cx);
    }
}
