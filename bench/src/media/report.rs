//! The outcome of a run of media.

use serde::Serialize;

use super::listener::Heard;
use super::pacer::Sent;
use crate::Percentiles;

/// A generator that sends one packet in a hundred later than this is not keeping its pace.
const TOLERATED_LATENESS_MS: f64 = 10.0;

/// What was sent, and what became of the copies for the receivers that listened.
#[derive(Clone, Debug, Serialize)]
pub struct MediaReport {
    /// How long the sending took.
    pub seconds: f64,
    /// Packets that the generator's kernel took.
    pub packets_sent: u64,
    /// Packets that it refused, or that the generator never got to.
    pub packets_unsent: u64,
    /// The copies that the packets sent call for, by group, whether or not anyone listened.
    #[serde(skip)]
    pub copies_offered: Vec<u64>,
    /// The copies that should have come to the receivers that listened.
    pub copies_expected: u64,
    /// Those that came intact, each counted once.
    pub copies_delivered: u64,
    /// The same, a second.
    pub copies_per_second: f64,
    /// Copies that never reached their socket intact: lost by the node or the network.
    pub lost: u64,
    /// Their share of the expected ones.
    pub lost_percent: f64,
    /// Copies that reached one of the generator's sockets and found it full.
    pub dropped_by_generator: u64,
    /// Copies that came after a later one.
    pub reordered: u64,
    /// Copies that came again.
    pub duplicated: u64,
    /// Datagrams that no sender sent.
    pub corrupt: u64,
    /// Copies that came to another call, or back to a sender.
    pub misdelivered: u64,
    /// From when a packet was due until a copy reached its socket.
    pub delay_since_due_ms: Option<Percentiles>,
    /// The same from when it was sent, which leaves the generator's lateness out.
    pub delay_since_sent_ms: Option<Percentiles>,
    /// From when a packet was due until it was sent.
    pub send_lateness_ms: Option<Percentiles>,
    /// Each way in which the generator, and not the relay, limited the run.
    pub generator_limits: Vec<String>,
}

impl MediaReport {
    pub(super) fn new(sent: &Sent, offered: Vec<u64>, expected: u64, heard: &Heard) -> Self {
        let seconds = sent.elapsed.as_secs_f64();
        let lost = expected.saturating_sub(heard.delivered + heard.socket_drops);
        Self {
            seconds,
            packets_sent: sent.packets.iter().sum(),
            packets_unsent: sent.unsent,
            copies_offered: offered,
            copies_expected: expected,
            copies_delivered: heard.delivered,
            copies_per_second: heard.delivered as f64 / seconds,
            lost,
            lost_percent: 100.0 * lost as f64 / expected.max(1) as f64,
            dropped_by_generator: heard.socket_drops,
            reordered: heard.reordered,
            duplicated: heard.duplicated,
            corrupt: heard.corrupt,
            misdelivered: heard.misdelivered,
            delay_since_due_ms: heard.since_due.percentiles(),
            delay_since_sent_ms: heard.since_sent.percentiles(),
            send_lateness_ms: sent.lateness.percentiles(),
            generator_limits: generator_limits(sent, heard),
        }
    }

    /// Datagrams that no correct relay would have sent, however loaded.
    pub fn faults(&self) -> u64 {
        self.duplicated + self.corrupt + self.misdelivered
    }
}

fn generator_limits(sent: &Sent, heard: &Heard) -> Vec<String> {
    let mut limits = Vec::new();
    if let Some(late) = sent.lateness.percentiles().filter(|late| late.p99 > TOLERATED_LATENESS_MS)
    {
        limits.push(format!("it sent 1% of its packets {:.0} ms late or more", late.p99));
    }
    if sent.unsent > 0 {
        let cause = sent.last_error.as_ref().map_or("out of time".into(), ToString::to_string);
        limits.push(format!("it left {} packets unsent ({cause})", sent.unsent));
    }
    if heard.socket_drops > 0 {
        let drops = heard.socket_drops;
        limits.push(format!("its own sockets dropped {drops} copies (see net.core.rmem_max)"));
    }
    limits
}
