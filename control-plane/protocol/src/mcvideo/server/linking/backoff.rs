//! A camera with `auto_transmit` asks whenever it sends. Where its own call refuses it, that costs
//! nothing. Behind a link each try is an event on every node up to the root, so it waits between them.

use std::time::{Duration, Instant};

use super::Server;
use crate::{MemberId, Reason};

const FIRST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(32);

/// Upstream's latest refusal of a plain RTP endpoint.
#[derive(Debug)]
pub(super) struct Refusal {
    at: Instant,
    wait: Duration,
    reason: Reason,
}

impl Server {
    pub(super) fn back_off(&mut self, member: MemberId, reason: Reason) {
        let is_endpoint = !self.is_handset(member);
        let Some(upstream) = self.links.upstream.as_mut().filter(|_| is_endpoint) else { return };
        upstream.refusals.retain(|refused, _| self.participants.contains_key(refused));
        let before = upstream.refusals.get(&member);
        let wait = before.map_or(FIRST_WAIT, |it| LONGEST_WAIT.min(2 * it.wait));
        upstream.refusals.insert(member, Refusal { at: self.now, wait, reason });
    }

    pub(in crate::mcvideo::server) fn is_backing_off(&self, member: MemberId) -> bool {
        let refusal = self.links.upstream.as_ref().and_then(|it| it.refusals.get(&member));
        refusal.is_some_and(|it| self.now.duration_since(it.at) < it.wait)
    }

    /// The end of `sender`'s transmission frees a place, so whoever lacked only that may ask at once.
    pub(super) fn end_backoffs(&mut self, sender: MemberId) {
        if let Some(upstream) = &mut self.links.upstream {
            upstream.refusals.retain(|&refused, Refusal { reason, .. }| {
                refused != sender && !matches!(reason, Reason::LimitReached | Reason::QueueFull)
            });
        }
    }
}
