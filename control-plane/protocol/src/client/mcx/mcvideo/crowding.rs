//! A client that receives all the streams that it may, and hears of another (TS 24.581 4.1.1.2).
//!
//! A stronger stream takes the place of the weakest reception. Any other is left to the user.

use std::cmp::Reverse;
use std::num::NonZeroU8;

use super::Receiver;
use crate::StreamId;
use crate::client::mcx::ReceptionState::{Available, PendingEnd, PendingRequest, Receiving};
use crate::client::mcx::{Context, Notice, Streams};
use crate::types::{Rank, StreamName, Urgency};

/// Where a stream that is not received stands with the limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::client::mcx) enum Contest {
    /// It is there for the asking.
    None,
    /// It has found the client at its limit, and is to be weighed against the receptions.
    Entered,
    /// It is asked for as soon as a weaker reception has ended.
    Won,
}

/// Weighs the contenders, and asks for those whose place has become free.
pub(in crate::client::mcx) fn settle(cx: &mut Context, streams: &mut Streams) {
    if !cx.settings.ranks_by_signalling {
        weigh_contenders(cx, streams);
    }
    while !is_at_limit(cx, streams)
        && let Some(winner) = strongest(streams, Contest::Won)
    {
        Receiver::new(cx, streams).start_asking(winner);
    }
}

/// Takes the strengths that signalling knows. A stream whose sender has declared an emergency since
/// it was announced contends anew.
pub(in crate::client::mcx) fn rank(
    cx: &mut Context,
    streams: &mut Streams,
    strengths: &[(StreamName, u32)],
) {
    for (name, strength) in strengths {
        let Some((id, state)) = streams.find(name) else { continue };
        let is_crowded_out = state == Available && is_at_limit(cx, streams);
        let stream = streams.get(id);
        let before = std::mem::replace(&mut stream.strength, *strength);
        let has_declared = urgency_in(*strength) > urgency_in(before);
        if is_crowded_out && has_declared && stream.contest == Contest::None {
            stream.contest = Contest::Entered;
        }
    }
    weigh_contenders(cx, streams);
}

/// The server has refused a stream for the limit, which is therefore what we have.
pub(super) fn on_refused(cx: &mut Context, streams: &mut Streams, id: StreamId) {
    let places = u8::try_from(places_taken(streams)).ok().and_then(NonZeroU8::new);
    if cx.settings.max_streams.is_some() && places.is_some() {
        cx.settings.max_streams = places;
        streams.get(id).contest = Contest::Entered;
    }
}

/// With more receptions than the limit, that has been raised and we no longer know it.
pub(in crate::client::mcx) fn is_at_limit(cx: &Context, streams: &Streams) -> bool {
    cx.settings.max_streams.is_some_and(|limit| places_taken(streams) == usize::from(limit.get()))
}

/// All that a notification tells: the kind of call, which need not be its sender's doing, and any
/// priority that the server adds.
pub(super) fn announced_strength(cx: &Context, priority: Option<u8>) -> u32 {
    Rank { urgency: cx.call_type().into(), ..Rank::normal(priority.unwrap_or(0)) }.strength(false)
}

fn urgency_in(strength: u32) -> u32 {
    strength / Rank { urgency: Urgency::ImminentPeril, ..Rank::default() }.strength(false)
}

fn places_taken(streams: &Streams) -> usize {
    streams.iter().filter(|(_, stream)| stream.state != Available).count()
}

/// Among equals, the oldest.
fn strongest(streams: &Streams, contest: Contest) -> Option<StreamId> {
    let contenders = streams.iter().filter(|(_, stream)| stream.contest == contest);
    contenders.min_by_key(|(_, stream)| Reverse(stream.strength)).map(|(id, _)| id)
}

/// Among equals, the one that the user asked for at the lowest priority, and then the newest.
fn weakest_reception(streams: &Streams) -> Option<StreamId> {
    let received = streams.iter().filter(|(_, it)| matches!(it.state, PendingRequest | Receiving));
    received.min_by_key(|&(id, it)| (it.strength, it.priority, Reverse(id))).map(|(id, _)| id)
}

/// Whether a reception is ending whose place no winner waits for.
fn has_place_coming(streams: &Streams) -> bool {
    let ending = streams.iter().filter(|(_, it)| it.state == PendingEnd && !it.request_follows);
    ending.count() > streams.iter().filter(|(_, it)| it.contest == Contest::Won).count()
}

fn weigh_contenders(cx: &mut Context, streams: &mut Streams) {
    while let Some(contender) = strongest(streams, Contest::Entered) {
        let strength = streams.get(contender).strength;
        let weaker = weakest_reception(streams).filter(|&id| streams.get(id).strength < strength);
        let Some(weaker) = weaker else {
            let is_kept_out = is_at_limit(cx, streams);
            let stream = streams.get(contender);
            stream.contest = Contest::None;
            if is_kept_out && !std::mem::replace(&mut stream.is_passed_over, true) {
                cx.tell(Notice::StreamLimit(stream.name.clone()));
            }
            continue;
        };
        streams.get(contender).priority = streams.get(weaker).priority;
        if is_at_limit(cx, streams) && !has_place_coming(streams) {
            let (lost, winner) = (streams.name(weaker), streams.name(contender));
            cx.tell(Notice::GivingWay { lost, winner });
            Receiver::new(cx, streams).start_ending_reception(weaker);
        }
        streams.get(contender).contest = Contest::Won;
    }
}
