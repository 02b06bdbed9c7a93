//! Showing calls and members to the API.

use mcdist_protocol::{CallStatus, Role};

use super::call::{Call, Stage};
use super::calls::Calls;
use crate::model::{
    CallPage, CallState, CallSummary, CallView, Error, Id, MERGE_HINT, MemberState, MemberView,
    QueuedView, Reply, SsrcsView, TransmitterView,
};

pub(super) fn page(
    calls: &Calls,
    after: Option<&Id>,
    limit: usize,
    transmitting: bool,
) -> CallPage {
    let mut rest = calls.after(after).filter(|call| !transmitting || call.has_streams());
    let calls: Vec<CallSummary> = rest.by_ref().take(limit).map(summary).collect();
    let next = rest.next().and(calls.last()).map(|last| last.call.clone());
    CallPage { calls, next }
}

pub(super) fn call(call: &Call, created: bool) -> Reply {
    let CallSummary { call: id, state, role, shard, transmitters, queue, .. } = summary(call);
    let mut settings = call.settings().clone();
    settings.reception = Some(settings.reception_mode());
    let codecs = call.formats().codecs().clone().numbered();
    (settings.audio, settings.video) = (codecs.audio, codecs.video);
    let needs_offer = call.formats().needing_offers(call.settings());
    let needs_offer = needs_offer.into_iter().filter_map(|it| call.members().id_of(it)).collect();
    let members = call.members().ids().cloned().collect();
    let counters = call.members().traffic();
    let view = CallView {
        call: id,
        settings,
        state,
        role,
        hint: (role == Role::Merging).then_some(MERGE_HINT),
        shard,
        members,
        needs_offer,
        transmitters,
        queue,
        counters,
    };
    Reply::Call { view: Box::new(view), created }
}

fn summary(call: &Call) -> CallSummary {
    let CallStatus { transmitters, queue, .. } = call.machines().status();
    let state = match call.stage() {
        Stage::Running if transmitters.is_empty() => CallState::Idle,
        Stage::Running => CallState::Taken,
        Stage::Releasing | Stage::Deleted => CallState::Releasing,
    };
    let transmitters = transmitters.iter().filter_map(|transmitter| {
        Some(TransmitterView {
            member: call.members().id_of(transmitter.member)?,
            user: transmitter.user.clone(),
            priority: transmitter.priority,
            strength: transmitter.strength,
            audio_ssrc: transmitter.ssrcs.audio.0,
            video_ssrc: transmitter.ssrcs.video.0,
            receivers: transmitter.receivers,
            revoking: transmitter.revoking,
        })
    });
    let queue = queue.iter().filter_map(|queued| {
        Some(QueuedView {
            member: call.members().id_of(queued.member)?,
            user: queued.user.clone(),
            priority: queued.priority,
        })
    });
    CallSummary {
        call: call.id().clone(),
        service: call.settings().service,
        call_type: call.settings().call_type,
        state,
        role: call.machines().role(),
        shard: call.shard(),
        member_count: call.members().len(),
        transmitters: transmitters.collect(),
        queue: queue.collect(),
    }
}

pub(super) fn member(call: &Call, id: &Id, created: bool) -> Result<Reply, Error> {
    let (number, member) = call.member(id)?;
    let state = match member.sdp().exchange() {
        _ if member.is_released() => MemberState::Releasing,
        Some(_) => MemberState::Joined,
        None if member.booking().is_some() => MemberState::Connecting,
        None => MemberState::Offered,
    };
    let (offer, answer) = member.sdp().our_offer_and_answer();
    let receptions = call.machines().receptions(number).into_iter();
    let view = MemberView {
        call: call.id().clone(),
        member: id.clone(),
        options: member.options().clone(),
        protected: member.protection().key_id().is_some(),
        state,
        offer,
        answer,
        video_declined: call.formats().video_declined(number).map(str::to_owned),
        needs_offer: call.formats().needs_offer(number, call.settings()),
        silent: call.is_silent(number),
        stalled: member.is_stalled(),
        transmission: call.machines().status().permission(number),
        receiving: receptions.filter_map(|transmitter| call.members().id_of(transmitter)).collect(),
        ssrcs: SsrcsView {
            audio: member.local().ssrcs.audio.0,
            video: member.local().ssrcs.video.0,
            control: member.local().header_ssrc.0,
        },
        learned: member.latch().learned().clone(),
        quality: member.quality(call.formats().codecs()),
        counters: member.counters(),
    };
    Ok(Reply::Member { view: Box::new(view), created })
}
