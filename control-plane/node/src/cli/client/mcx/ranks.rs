//! How the streams of a call rank. A notification does not say, so at its limit of streams the
//! client asks signalling, which here is the node's API.

use std::time::{Duration, Instant};

use mcdist_client::Api;
use mcdist_client::api::PartyView;
use mcdist_protocol::client::{Action, Client, StreamName};
use mcdist_protocol::{CallType, Ssrc};

/// No message tells that a stream which we had to pass over has since become an emergency.
const LOOK_AGAIN: Duration = Duration::from_secs(1);

/// An API that hangs holds the media up each time that it is asked.
const LOOK_AGAIN_AFTER_FAILURE: Duration = Duration::from_secs(30);

pub(super) struct Ranks {
    api: Api,
    call: String,
    next_look: Option<Instant>,
}

impl Ranks {
    pub(super) fn new(api: &Api, call: &str) -> Self {
        Self { api: api.clone(), call: call.to_owned(), next_look: None }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.next_look
    }

    /// The ranks, if the machine needs them now. Without an answer it goes by the notifications.
    pub(super) fn poll(&mut self, now: Instant, machine: &Client) -> Option<Action> {
        let is_urgent = machine.call_type().is_more_urgent_than(CallType::Normal);
        let is_watching = is_urgent && machine.is_crowded();
        let is_due = is_watching && self.next_look.is_none_or(|at| at <= now);
        if !is_watching {
            self.next_look = None;
        }
        if !is_due && !machine.awaits_ranks() {
            return None;
        }
        let call = self.api.call(&self.call).ok().flatten();
        let pause = if call.is_some() { LOOK_AGAIN } else { LOOK_AGAIN_AFTER_FAILURE };
        self.next_look = Some(now + pause);
        let transmitters = call.map(|call| call.transmitters).unwrap_or_default();
        Some(Action::RankStreams(transmitters.iter().filter_map(rank_of).collect()))
    }
}

fn rank_of(transmitter: &PartyView) -> Option<(StreamName, u32)> {
    let name = StreamName::new(None, Some(Ssrc(transmitter.audio_ssrc?)), None);
    Some((name, transmitter.strength.unwrap_or(transmitter.priority.into())))
}
