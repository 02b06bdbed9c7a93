//! From a call to its records, and back.

use std::sync::Arc;

use mcdist_protocol::sdp::Codecs;
use mcdist_protocol::{Event, EventKind, MemberId, MemberProfile, SavedFloor};

use super::{Call, Stage, effects};
use crate::engine::context::Context;
use crate::engine::member::{self, Member};
use crate::engine::offer_answer::Judge;
use crate::model::record::{self, CallRecord, MemberRecord};
use crate::model::{Error, Family, Id};

/// How often a call's members have been given new addresses or ports.
#[derive(Default)]
pub(super) struct Moves {
    count: u64,
    /// Signalling has yet to hear of the last.
    is_unannounced: bool,
}

pub(crate) fn save(call: &Call) -> Arc<str> {
    let in_use = call.formats.codecs().clone().numbered();
    let mut settings = call.settings.clone();
    let unnumbered = [&settings.audio, &settings.video]
        .map(|codec| codec.as_ref().is_some_and(|codec| !codec.has_number()));
    let numbered = settings.codecs().or(in_use.clone());
    settings.audio = settings.audio.and(numbered.audio);
    settings.video = settings.video.and(numbered.video);
    record::encode(&CallRecord {
        settings,
        unnumbered: if unnumbered.contains(&true) { Some(unnumbered) } else { None },
        audio: in_use.audio,
        video: in_use.video,
        upgrades: call.upgrades,
        releasing: call.stage != Stage::Running,
        shard: call.shard,
        placed: call.is_placed,
        moves: call.moves.count,
    })
}

/// `None` if there is no such member.
pub(crate) fn save_member(call: &Call, id: &Id) -> Option<Arc<str>> {
    let (number, member) = call.member(id).ok()?;
    Some(record::encode(&MemberRecord {
        video_declined: call.formats.video_declined(number).map(Into::into),
        moves: call.moves.count,
        ..member::record::save(member, number)
    }))
}

/// For a new call with the record's settings. `moves` is the most that any of its records has.
pub(crate) fn restore(call: &mut Call, record: &CallRecord, moves: u64) {
    call.formats.settle(Codecs::new(record.audio.clone(), record.video.clone()));
    call.upgrades = record.upgrades;
    call.is_placed = record.placed;
    call.moves.count = moves;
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
    cx: &mut Context<'_>,
) -> Result<Option<MemberProfile>, Error> {
    let peer = call.peer(number);
    let member = &mut call.members[number];
    let Some(exchange) = member.sdp().exchange() else { return Ok(None) };
    let judge = Judge::of_member(call.settings.service, member.options(), Some(member.sdp()));
    let terms = judge.settled(exchange, cx)?;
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

/// Follow it with [`offer_anew`] for each member.
pub(crate) fn count_move(call: &mut Call) {
    call.moves = Moves { count: call.moves.count + 1, is_unannounced: true };
}

/// Gives a member an offer with our address and ports, for signalling to send in a re-INVITE.
/// Its record was written at `moves`, and each move since may have used a version.
pub(crate) fn offer_anew(call: &mut Call, number: MemberId, moves: u64) {
    let Some(member) = call.members.edit(number) else { return };
    let (id, mut signalled) = (member.id().clone(), member.signalled().clone());
    let in_use = signalled.sdp.codecs(call.settings.service);
    let codecs = in_use.unwrap_or_else(|| call.formats.codecs().clone());
    call.write_offer(&id, &mut signalled, &codecs, call.moves.count - moves);
    call.members.revise(number, signalled);
}

/// Only once the move is durable, or a later one could give out the same SDP versions.
pub(crate) fn announce_move(call: &mut Call, cx: &mut Context<'_>) {
    if std::mem::take(&mut call.moves.is_unannounced) {
        effects::publish(call, &Event::of_call(EventKind::CallMoved), cx);
    }
}
