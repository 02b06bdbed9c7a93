//! What a call or session may touch besides itself.

use std::sync::Arc;
use std::time::Instant;

use mcdist_protocol::EventKind;

use super::admission::Admission;
use super::captures::Captures;
use super::handover::Tenures;
use super::io::Io;
use super::journal::Unsaved;
use super::latching::Directory;
use super::metrics::Metrics;
use super::peers::Peers;
use super::replies::Replies;
use super::selection::{Listeners, Selection};
use super::srtcp::Keys;
use super::timers::Timers;
use crate::model::{EventRecord, api_name};

/// The tables that span calls. None of them can reach a call.
pub(super) struct Shared {
    pub admission: Admission,
    pub timers: Timers,
    pub peers: Peers,
    pub directory: Directory,
    pub listeners: Listeners,
    pub captures: Captures,
    pub keys: Keys,
    pub replies: Replies,
    pub unsaved: Unsaved,
    pub tenures: Tenures,
    pub metrics: Arc<Metrics>,
}

impl Shared {
    pub(super) fn new(admission: Admission, metrics: Arc<Metrics>) -> Self {
        Self {
            admission,
            timers: Timers::default(),
            peers: Peers::default(),
            directory: Directory::default(),
            listeners: Listeners::default(),
            captures: Captures::default(),
            keys: Keys::new(),
            replies: Replies::default(),
            unsaved: Unsaved::default(),
            tenures: Tenures::default(),
            metrics,
        }
    }
}

/// It lasts for one input.
pub(crate) struct Context<'a> {
    pub now: Instant,
    pub io: &'a mut dyn Io,
    pub shared: &'a mut Shared,
}

impl Context<'_> {
    pub(super) fn selection(&mut self) -> Selection<'_> {
        Selection::new(&mut self.shared.listeners, &mut self.shared.timers, self.io, self.now)
    }

    pub(super) fn publish(&mut self, record: EventRecord) {
        log(&record);
        self.shared.metrics.count_event(record.kind);
        self.io.publish(record);
    }
}

fn log(record: &EventRecord) {
    macro_rules! log_at {
        ($level:ident) => {
            tracing::$level!(
                call = record.call.as_ref().map(tracing::field::display),
                session = record.session.as_ref().map(tracing::field::display),
                member = record.member.as_ref().map(tracing::field::display),
                reason = record.reason.map(api_name).map(tracing::field::display),
                "{}",
                api_name(record.kind)
            )
        };
    }
    match record.kind {
        EventKind::MemberUnresponsive => log_at!(warn),
        EventKind::CallCreated | EventKind::CallReleased | EventKind::CallMoved => log_at!(info),
        _ => log_at!(debug),
    }
}
