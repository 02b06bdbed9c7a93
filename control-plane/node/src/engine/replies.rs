//! Replies that are ready, and wait for their call's effects or for the store.

use foldhash::HashMap;

use super::io::Signalling;
use crate::model::{Error, Reply};

/// Names a request until it has its reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Ticket(pub u64);

struct Held {
    outcome: Result<Reply, Error>,
    awaits_effects: bool,
    awaits_store: bool,
}

#[derive(Default)]
pub(super) struct Replies(HashMap<Ticket, Held>);

impl Replies {
    /// It waits for [`Self::effects_done`], and if `awaits_store` for [`Self::stored`] too.
    pub(super) fn hold(
        &mut self,
        ticket: Ticket,
        outcome: Result<Reply, Error>,
        awaits_store: bool,
    ) {
        self.0.insert(ticket, Held { outcome, awaits_effects: true, awaits_store });
    }

    pub(super) fn effects_done(&mut self, ticket: Ticket, io: &mut dyn Signalling) {
        if let Some(held) = self.0.get_mut(&ticket) {
            held.awaits_effects = false;
            self.send_if_ready(ticket, io);
        }
    }

    pub(super) fn stored(&mut self, ticket: Ticket, io: &mut dyn Signalling) {
        if let Some(held) = self.0.get_mut(&ticket) {
            held.awaits_store = false;
            self.send_if_ready(ticket, io);
        }
    }

    /// The reply waits for the store no longer. Tells whether it confirms a change.
    pub(super) fn unstored(&mut self, ticket: Ticket, io: &mut dyn Signalling) -> bool {
        let Some(mut held) = self.0.remove(&ticket) else { return false };
        held.outcome = held.outcome.map(|reply| Reply::Unstored(Box::new(reply)));
        let confirms = held.outcome.is_ok();
        self.0.insert(ticket, held);
        self.stored(ticket, io);
        confirms
    }

    /// The request's change does not stand after all, so its effects are not waited for.
    pub(super) fn overrule(&mut self, ticket: Ticket, error: Error, io: &mut dyn Signalling) {
        if self.0.remove(&ticket).is_some() {
            io.reply(ticket, Err(error));
        }
    }

    fn send_if_ready(&mut self, ticket: Ticket, io: &mut dyn Signalling) {
        let held = &self.0[&ticket];
        if !held.awaits_effects
            && !held.awaits_store
            && let Some(held) = self.0.remove(&ticket)
        {
            io.reply(ticket, held.outcome);
        }
    }
}
