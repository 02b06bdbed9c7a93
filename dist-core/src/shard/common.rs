//! What every part of a worker works on. All other state belongs to one part.

use std::net::SocketAddr;
use std::sync::Arc;

use super::direct_sender::{DirectSender, Purpose};
use super::splices::Splices;
use crate::DropReason;
use crate::io::{Backend, Datagram, Pool};
use crate::routes::{Routes, Slot};
use crate::types::reporter::Reporter;
use crate::types::stats::ShardCounters;

pub(super) struct Common {
    pub(super) backend: Box<dyn Backend>,
    pub(super) pool: Pool,
    pub(super) routes: Routes,
    pub(super) direct: DirectSender,
    pub(super) reporter: Reporter,
    pub(super) splices: Splices,
    pub(super) counters: Arc<ShardCounters>,
}

impl Common {
    pub(super) fn discard(&mut self, datagram: Datagram, reason: DropReason) {
        self.counters.dropped(reason, 1);
        self.pool.release(datagram);
    }

    /// See [`DirectSender::send`].
    pub(super) fn send_direct(
        &mut self,
        payload: &[u8],
        from: Option<SocketAddr>,
        purpose: Purpose,
        recipients: impl IntoIterator<Item = Slot>,
    ) -> bool {
        self.direct.send(
            &mut *self.backend,
            &self.routes.endpoints,
            payload,
            from,
            purpose,
            recipients,
        )
    }
}
