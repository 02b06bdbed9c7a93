//! From a report of a shard or of the MSRP thread to the call that it concerns.

use dist_core::Report;
use mcdist_protocol::{Event, EventKind, MediaReport, MemberId, Ssrc, SsrcsInUse, StreamId};

use super::call::keypad;
use super::call_key::CallKey;
use super::calls::Calls;
use super::context::Context;
use super::member::Member;
use super::metrics::Fault;
use super::peers::Peer;
use super::{latching, messages};

pub(super) fn take_from_shard(calls: &mut Calls, report: Report, cx: &mut Context<'_>) {
    let mut tell = |tag: u64, report: &dyn Fn(u32) -> MediaReport| {
        let (key, number) = CallKey::from_tag(tag);
        calls.change(key, cx, |call, cx| call.handle_media(cx.now, report(number)));
    };
    match report {
        Report::Active { stream } => tell(stream, &|id| MediaReport::Active(StreamId(id))),
        Report::Silent { stream } => tell(stream, &|id| MediaReport::Silent(StreamId(id))),
        Report::Reached { stream } => tell(stream, &|id| MediaReport::Reached(StreamId(id))),
        Report::Ssrcs { stream, audio, video } => {
            let ssrcs = SsrcsInUse { audio: audio.map(Ssrc), video: video.map(Ssrc) };
            tell(stream, &|id| MediaReport::Ssrcs(StreamId(id), ssrcs));
        }
        Report::Stray { endpoint } => tell(endpoint, &|id| MediaReport::Stray(MemberId(id))),
        Report::Unannounced { endpoint, ssrc } => {
            tell(endpoint, &|id| MediaReport::Unannounced(MemberId(id), Ssrc(ssrc)));
        }
        Report::Sighted { endpoint, channel, from } => {
            latching::follow(calls, Peer::from_tag(endpoint), channel.into(), from, cx);
        }
        Report::Latched { endpoint, channel, ssrc, .. } => {
            edit(calls, endpoint, cx, |member| member.note_ssrc(channel.into(), ssrc));
        }
        Report::FloorKey { endpoint, key, .. } => {
            let peer = Peer::from_tag(endpoint);
            calls.change(peer.call, cx, |call, cx| keypad::press(call, peer.member, key, cx));
        }
        Report::SharesAddress { endpoint, channel, address, ssrc, .. } => {
            edit(calls, endpoint, cx, |member| {
                member.resumption_mut().note_sharing(channel.into(), address, ssrc)
            });
        }
        Report::Spliced { endpoint, channel, position, .. } => {
            edit(calls, endpoint, cx, |member| {
                member.resumption_mut().note_splice(channel.into(), position);
            });
        }
        Report::Closed { stream } => {
            let (key, _) = CallKey::from_tag(stream);
            calls.change(key, cx, |call, _| call.resume_effects());
        }
        unknown => {
            tracing::error!(report = ?unknown, "cannot act on an unknown report of a shard");
            cx.shared.metrics.count_fault(Fault::UnknownReport);
        }
    }
}

/// Changes what is stored of the member that a shard calls by this tag, unless it has gone.
fn edit(calls: &mut Calls, tag: u64, cx: &mut Context<'_>, change: impl FnOnce(&mut Member)) {
    let peer = Peer::from_tag(tag);
    calls.change(peer.call, cx, |call, _| {
        if let Some(member) = call.edit_member(peer.member) {
            change(member);
        }
    });
}

pub(super) fn take_from_msrp(calls: &mut Calls, report: messages::Report, cx: &mut Context<'_>) {
    let (messages::Report::Media(leg, _) | messages::Report::Missed(leg)) = report;
    calls.change(CallKey::from(leg.call), cx, |call, cx| {
        let member = call.member_mut(leg.member);
        match report {
            messages::Report::Media(_, report) => {
                if let Some(member) = member {
                    member.traffic_mut().count_sign_of_life();
                }
                call.handle_media(cx.now, report);
            }
            messages::Report::Missed(_) => {
                if member.is_some() {
                    call.then_report(Event::of_member(EventKind::MessageMissed, leg.member));
                }
            }
        }
    });
}
