//! What the engine counts. It only writes these: nothing that it decides depends on one.

use std::collections::BTreeMap;

use mcdist_protocol::srtcp::SrtcpError;
use mcdist_protocol::{Discard, EventKind};
use prometheus::core::Collector;
use prometheus::{IntCounter, IntCounterVec, IntGauge, Opts, Registry};

use crate::model::api_name;

/// Why a control datagram or message went no further.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ControlDrop {
    Malformed,
    KeepAlive,
    UnknownSource,
    Ambiguous,
    UnknownMessage,
    NoProcedure,
    ReceiveBufferFull,
    SendFailed,
    Oversized,
    RateLimited,
    NotAuthentic,
    Replayed,
    KeyExhausted,
    IndexNotStored,
}

impl ControlDrop {
    /// In the order of the variants.
    const LABELS: [&str; 14] = [
        "malformed",
        "keep_alive",
        "unknown_source",
        "ambiguous",
        "unknown_message",
        "no_procedure",
        "receive_buffer_full",
        "send_failed",
        "oversized",
        "rate_limited",
        "not_authentic",
        "replayed",
        "key_exhausted",
        "index_not_stored",
    ];
}

impl From<Discard> for ControlDrop {
    fn from(discard: Discard) -> Self {
        match discard {
            Discard::Malformed => Self::Malformed,
            Discard::UnknownMessage => Self::UnknownMessage,
            _ => Self::NoProcedure,
        }
    }
}

impl From<SrtcpError> for ControlDrop {
    fn from(error: SrtcpError) -> Self {
        match error {
            SrtcpError::Replayed => Self::Replayed,
            SrtcpError::Exhausted => Self::KeyExhausted,
            _ => Self::NotAuthentic,
        }
    }
}

/// What the engine could not do. Each is a fault of the node's own, which no traffic should cause.
#[derive(Clone, Copy, Debug)]
pub(super) enum Fault {
    /// A route named a member or stream that is not in the data plane.
    RouteFailed,
    UnknownEffect,
    UnknownReport,
}

impl Fault {
    /// In the order of the variants.
    const LABELS: [&str; 3] = ["route_failed", "unknown_effect", "unknown_report"];
}

pub(crate) struct Metrics {
    pub messages_sent: IntCounter,
    pub(super) messages_received: IntCounter,
    pub(super) calls_adopted: IntCounter,
    pub(super) calls_given_up: IntCounter,
    pub(super) store_writes: IntCounter,
    pub(super) store_failing: IntGauge,
    pub(super) unstored_replies: IntCounter,
    pub(super) refused_draining: IntCounter,
    pub(super) refused_full: IntCounter,
    pub(super) faults: [IntCounter; Fault::LABELS.len()],
    control_drops: [IntCounter; ControlDrop::LABELS.len()],
    events: IntCounterVec,
}

impl Metrics {
    pub(crate) fn new(registry: &Registry) -> prometheus::Result<Self> {
        let gauge = |name: &str, help: &str| register(registry, IntGauge::new(name, help));
        let counter = |name: &str, help: &str| register(registry, IntCounter::new(name, help));
        let counters = |name: &str, help: &str, label: &str| {
            register(registry, IntCounterVec::new(Opts::new(name, help), &[label]))
        };
        let drops = counters("control_dropped_total", "Control messages dropped.", "reason")?;
        let refusals = counters("calls_refused_total", "New calls not admitted.", "reason")?;
        let faults =
            counters("internal_faults_total", "Effects and reports not acted on.", "reason")?;
        Ok(Self {
            messages_sent: counter("control_sent_total", "Control messages to members.")?,
            messages_received: counter("control_received_total", "Control messages from members.")?,
            calls_adopted: counter("calls_adopted_total", "Calls taken over in a cluster.")?,
            calls_given_up: counter("calls_given_up_total", "Calls that another node took over.")?,
            store_writes: counter("store_writes_total", "Batches made durable.")?,
            store_failing: gauge("store_failing", "1 while changes cannot be stored.")?,
            unstored_replies: counter(
                "unstored_replies_total",
                "Changes confirmed before they were stored.",
            )?,
            refused_draining: refusals.with_label_values(&["draining"]),
            refused_full: refusals.with_label_values(&["full"]),
            faults: Fault::LABELS.map(|label| faults.with_label_values(&[label])),
            control_drops: ControlDrop::LABELS.map(|label| drops.with_label_values(&[label])),
            events: counters("events_total", "Events, such as grants and rejections.", "type")?,
        })
    }

    pub(crate) fn count_drops(&self, reason: ControlDrop, count: u64) {
        self.control_drops[reason as usize].inc_by(count);
    }

    pub(super) fn count_fault(&self, fault: Fault) {
        self.faults[fault as usize].inc();
    }

    pub(super) fn count_event(&self, kind: EventKind) {
        self.events.with_label_values(&[api_name(kind)]).inc();
    }

    /// By reason.
    pub(crate) fn control_drops(&self) -> BTreeMap<String, u64> {
        let drops = ControlDrop::LABELS.iter().zip(&self.control_drops);
        drops.map(|(&label, count)| (label.into(), count.get())).collect()
    }
}

pub(crate) fn register<Metric: Collector + Clone + 'static>(
    registry: &Registry,
    metric: prometheus::Result<Metric>,
) -> prometheus::Result<Metric> {
    let metric = metric?;
    registry.register(Box::new(metric.clone()))?;
    Ok(metric)
}
