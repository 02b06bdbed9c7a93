//! Whether the node takes a new call, member or session, and on which shard: limits, draining,
//! admission control, placement.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use mcdist_protocol::{CallSettings, CallType};

use super::census::Census;
use super::io::{DataPlane, Signalling};
use super::limits::Limits;
use super::metrics::Metrics;
use crate::model::{Error, Id, Load, NodeState};

/// Long enough for the shards' load to show a change, and for some calls to end.
const RETRY_AFTER: Duration = Duration::from_secs(5);

/// For placement, this many calls and members weigh as much as one percent of measured load. They
/// stand for the work to come, so that a burst of new calls does not all land on one shard.
pub(crate) const PARTIES_PER_PERCENT: usize = 50;

pub(super) struct Admission {
    limits: Limits,
    max_load: Load,
    state: NodeState,
    /// A change may have been confirmed and not stored, which an exit would undo.
    owes_store: bool,
    census: Arc<Census>,
    /// The calls and members on each shard, counted together.
    parties: Vec<usize>,
}

impl Admission {
    pub(super) fn new(shards: usize, limits: Limits, max_load: Load) -> Self {
        let state = NodeState::Serving;
        let parties = vec![0; shards];
        Self { limits, max_load, state, owes_store: false, census: Arc::default(), parties }
    }

    pub(super) fn limits(&self) -> &Limits {
        &self.limits
    }

    pub(super) fn max_load(&self) -> Load {
        self.max_load
    }

    pub(super) fn state(&self) -> NodeState {
        self.state
    }

    pub(super) fn census(&self) -> &Arc<Census> {
        &self.census
    }

    pub(super) fn shards(&self) -> usize {
        self.parties.len()
    }

    /// Starts or stops draining. Once drained, the node is already on its way out.
    pub(super) fn set_draining(
        &mut self,
        drains: bool,
        io: &mut dyn Signalling,
    ) -> Result<(), Error> {
        match (self.state, drains) {
            (NodeState::Serving, true) => self.enter(NodeState::Draining, io),
            (NodeState::Draining, false) => self.enter(NodeState::Serving, io),
            (NodeState::Drained, false) => {
                return Err(Error::conflict("the node has drained, and is stopping"));
            }
            (NodeState::Serving, false) | (NodeState::Draining | NodeState::Drained, true) => {}
        }
        self.finish_draining(io);
        Ok(())
    }

    /// A drain does not end while the node owes the store anything.
    pub(super) fn set_owes_store(&mut self, owes_store: bool, io: &mut dyn Signalling) {
        self.owes_store = owes_store;
        self.finish_draining(io);
    }

    /// To be called whenever a call has gone.
    pub(super) fn finish_draining(&mut self, io: &mut dyn Signalling) {
        if self.state == NodeState::Draining && self.census.calls.get() == 0 && !self.owes_store {
            self.enter(NodeState::Drained, io);
        }
    }

    fn enter(&mut self, state: NodeState, io: &mut dyn Signalling) {
        self.state = state;
        self.census.set_draining(state != NodeState::Serving);
        tracing::info!(calls = self.census.calls.get(), "{state}");
        io.announce(state);
    }

    /// The shard for a new call, if the node takes it.
    pub(super) fn admit_call(
        &self,
        settings: &CallSettings,
        plane: &mut dyn DataPlane,
        metrics: &Metrics,
    ) -> Result<usize, Error> {
        if let Err(error) = check_room(self.census.calls.get(), self.limits.max_calls, "calls") {
            metrics.refused_full.inc();
            return Err(error);
        }
        if self.state != NodeState::Serving {
            metrics.refused_draining.inc();
            return Err(try_later("the node is draining and takes no new calls; use another node"));
        }
        let (shard, load) = self.least_busy_shard(plane);
        // A shard sheds ordinary media first, so it carries these even when it is full.
        let is_urgent = settings.call_type.is_more_urgent_than(CallType::Normal);
        if load > self.max_load && !is_urgent {
            metrics.refused_full.inc();
            return Err(try_later(format!(
                "the node is full: every shard is more than {} busy (--max-load), so it takes \
                 only emergency and imminent-peril calls",
                self.max_load
            )));
        }
        Ok(shard)
    }

    /// For a call that has `members` so far.
    pub(super) fn admit_member(&self, call: &Id, members: usize) -> Result<(), Error> {
        let most = self.limits.max_call_members;
        if members >= most.get() as usize {
            let detail = format!("call {call} has its {most} members; see --max-call-members");
            return Err(Error::conflict(detail));
        }
        check_room(self.census.members.get(), self.limits.max_members, "members")
    }

    /// Each is a member in waiting.
    pub(super) fn admit_session(&self, sessions: usize) -> Result<(), Error> {
        if self.state != NodeState::Serving {
            let detail = "the node is draining and takes no new sessions; use another node";
            return Err(Error::unavailable(detail));
        }
        if sessions >= self.limits.max_members.get() as usize {
            let detail = format!("the node has its {sessions} sessions; see --max-members");
            return Err(try_later(detail));
        }
        Ok(())
    }

    pub(super) fn check_shard(&self, shard: usize) -> Result<(), Error> {
        let last = self.shards() - 1;
        if shard > last {
            return Err(Error::invalid("shard", format_args!("this node has shards 0 to {last}")));
        }
        Ok(())
    }

    pub(super) fn least_busy_shard(&self, plane: &mut dyn DataPlane) -> (usize, Load) {
        let loads: Vec<Load> = (0..self.shards()).map(|shard| plane.load(shard)).collect();
        let shard = least_busy(&loads, &self.parties, self.max_load);
        (shard, loads[shard])
    }

    /// So that the calls of one batch do not all land on one shard.
    pub(super) fn expect_call(&mut self, shard: usize) {
        self.parties[shard] += 1;
    }

    pub(super) fn stop_expecting_call(&mut self, shard: usize) {
        self.parties[shard] -= 1;
    }

    pub(super) fn add_call(&mut self, shard: usize) {
        self.parties[shard] += 1;
        self.census.calls.add(1);
    }

    pub(super) fn move_call(&mut self, from: usize, to: usize) {
        self.parties[from] -= 1;
        self.parties[to] += 1;
    }

    pub(super) fn remove_call(&mut self, shard: usize) {
        self.parties[shard] -= 1;
        self.census.calls.subtract(1);
    }

    pub(super) fn add_member(&mut self, shard: usize) {
        self.parties[shard] += 1;
        self.census.members.add(1);
    }

    pub(super) fn remove_member(&mut self, shard: usize) {
        self.parties[shard] -= 1;
        self.census.members.subtract(1);
    }
}

fn check_room(count: usize, most: NonZeroU32, things: &str) -> Result<(), Error> {
    if count < most.get() as usize {
        return Ok(());
    }
    Err(try_later(format!("the node has its {most} {things}; see --max-{things}")))
}

fn try_later(detail: impl Into<String>) -> Error {
    Error::unavailable(detail).retry_after(RETRY_AFTER)
}

/// It is a full shard only if all are.
fn least_busy(loads: &[Load], parties: &[usize], max_load: Load) -> usize {
    let weight = |&shard: &usize| {
        // Less than a percent is noise, which must not decide between idle shards.
        let percent = loads[shard].percent() as usize;
        (loads[shard] > max_load, percent * PARTIES_PER_PERCENT + parties[shard])
    };
    (0..loads.len()).min_by_key(weight).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn choose(loads: [f32; 2], parties: [usize; 2]) -> usize {
        least_busy(&loads.map(Load), &parties, Load(0.8))
    }

    #[test]
    fn measured_load_outweighs_numbers_and_noise_does_not() {
        assert_eq!(choose([0.4, 0.1], [10, 500]), 1);
        assert_eq!(choose([0.009, 0.0], [3, 4]), 0);
    }

    #[test]
    fn a_burst_spreads_before_its_load_shows_but_never_to_a_full_shard() {
        assert_eq!(choose([0.15, 0.1], [100, 400]), 0);
        assert_eq!(choose([0.81, 0.7], [0, 100_000]), 1);
    }
}
