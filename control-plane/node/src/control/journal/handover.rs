//! Calls that come from another node of the cluster, or go to one.

use super::changes::Changes;
use super::restoring::Occasion;
use crate::control::engine::Engine;
use crate::model::{Id, Problem};
use crate::store::Records;

impl Engine {
    pub(super) fn adopt(&mut self, id: Id, records: Records) {
        self.give_up(&id);
        match self.restore(&id, &records, Occasion::Move) {
            Ok(()) => {
                self.resources.metrics.calls_adopted.inc();
                self.journal().stored.insert(id, records);
            }
            Err(error) => {
                tracing::error!(call = %id, "cannot adopt the call: {error:#}");
                self.journal().fall_behind(&id, []);
                self.journal().unwanted.insert(id);
            }
        }
    }

    /// The store has found a call to be another node's. One that it has yet to hear of is not meant.
    pub(super) fn lose(&mut self, id: &Id) {
        if self.journal().stored.contains_key(id) {
            self.give_up(id);
        }
    }

    pub(super) fn give_up(&mut self, id: &Id) {
        if self.key_of(id).is_some() {
            tracing::info!(call = %id, "another node has the call");
            self.resources.metrics.calls_given_up.inc();
        }
        self.evict(id);
        let journal = self.journal();
        journal.stored.remove(id);
        journal.unwanted.remove(id);
        journal.applied.redirect(id);
    }
}

impl Changes {
    /// Has the requests about a call tried again, wherever it is now.
    pub(super) fn redirect(&mut self, id: &Id) {
        self.calls.remove(id);
        for (_, reply) in self.replies.extract_if(.., |(call, _)| call == id) {
            drop(reply.send(Err(Problem::elsewhere(id))));
        }
    }
}
