//! The report of a whole run, as JSON and as text.

use std::fmt::{self, Formatter};

use serde::Serialize;

use super::flags::Profile;
use crate::{Group, MediaReport, Percentiles, RequestReport, SetupReport};

#[derive(Debug, Serialize)]
pub(super) struct Report {
    pub load: Load,
    pub setup: SetupReport,
    /// Absent without calls that have media.
    pub media: Option<MediaReport>,
    /// Absent without `--requests`.
    pub requests: Option<RequestReport>,
    pub interrupted: bool,
}

/// The media that was asked for.
#[derive(Debug, Serialize)]
pub(super) struct Load {
    profile: Profile,
    calls: usize,
    receivers: usize,
    frame_rate: f64,
    frame_packets: u32,
    packet_bytes: usize,
    spacing_us: u128,
    copies_per_second: f64,
}

impl Load {
    pub(super) fn new(profile: Profile, group: &Group, frame_rate: f64) -> Self {
        Self {
            profile,
            calls: group.calls,
            receivers: group.receivers,
            frame_rate,
            frame_packets: group.shape.frame_packets,
            packet_bytes: group.shape.packet_bytes,
            spacing_us: group.shape.spacing.as_micros(),
            copies_per_second: frame_rate / group.frame_rate(1.0),
        }
    }
}

impl Report {
    /// What the node did that no amount of load excuses.
    pub(super) fn failure(&self) -> Option<&'static str> {
        let (media, requests) = (self.media.as_ref(), self.requests.as_ref());
        if media.is_some_and(|media| media.faults() > 0) {
            Some("copies were duplicated, corrupt or misdelivered")
        } else if media.is_some_and(|media| media.copies_delivered == 0) {
            Some("no copy arrived; the node's /metrics counts its drops by reason")
        } else if requests.is_some_and(|requests| requests.granted == 0) {
            Some("no request was granted")
        } else {
            None
        }
    }

    fn write_media(&self, out: &mut Formatter<'_>, media: &MediaReport) -> fmt::Result {
        let Load { calls, receivers, frame_rate, frame_packets, packet_bytes, .. } = self.load;
        let MediaReport { lost_percent, reordered, duplicated, corrupt, misdelivered, .. } = media;
        writeln!(
            out,
            "Load       {} x {}, {frame_rate:.1} frames/s of {frame_packets} x {packet_bytes} B: \
             {} copies/s",
            counted(calls, "call"),
            counted(receivers, "receiver"),
            grouped(self.load.copies_per_second.round() as u64),
        )?;
        writeln!(
            out,
            "Delivered  {} of {} copies in {:.2} s: {} copies/s",
            grouped(media.copies_delivered),
            grouped(media.copies_expected),
            media.seconds,
            grouped(media.copies_per_second.round() as u64),
        )?;
        writeln!(
            out,
            "Lost       {} ({lost_percent:.3}%) by the node or network, {} by the generator",
            grouped(media.lost),
            grouped(media.dropped_by_generator),
        )?;
        writeln!(
            out,
            "Faults     {reordered} reordered, {duplicated} duplicated, {corrupt} corrupt, \
             {misdelivered} misdelivered"
        )
    }

    fn write_delays(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let (media, requests) = (self.media.as_ref(), self.requests.as_ref());
        let rows = [
            ("Media delay, since due", media.and_then(|it| it.delay_since_due_ms)),
            ("Media delay, since sent", media.and_then(|it| it.delay_since_sent_ms)),
            ("Generator's lateness", media.and_then(|it| it.send_lateness_ms)),
            ("Request to grant, at set-up", self.setup.grant_ms),
            ("Request to grant, since due", requests.and_then(|it| it.grant_since_due_ms)),
            ("Request to grant, since sent", requests.and_then(|it| it.grant_since_sent_ms)),
        ];
        if rows.iter().any(|(_, row)| row.is_some()) {
            writeln!(out, "\n{:29}{}", "Milliseconds", Percentiles::HEADINGS)?;
        }
        let mut rows = rows.into_iter().filter_map(|(name, row)| Some((name, row?)));
        rows.try_for_each(|(name, row)| writeln!(out, "{name:29}{row}"))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let SetupReport { calls, members, join_seconds, shared_sockets, .. } = self.setup;
        let (calls, members) = (counted(calls, "call"), counted(members, "member"));
        let sharing = if shared_sockets { ", sharing sockets between calls" } else { "" };
        writeln!(out, "Set-up     {members} joined {calls} in {join_seconds:.2} s{sharing}")?;
        if let Some(media) = &self.media {
            self.write_media(out, media)?;
        }
        if let Some(RequestReport { due, granted, .. }) = self.requests {
            writeln!(out, "Requests   {} of {} granted", grouped(granted), grouped(due))?;
        }
        self.write_delays(out)?;
        for limit in self.media.iter().flat_map(|media| &media.generator_limits) {
            writeln!(out, "\nThe generator was a bottleneck: {limit}.")?;
        }
        if self.interrupted {
            writeln!(out, "\nInterrupted: this covers the run until then.")?;
        }
        Ok(())
    }
}

fn counted(count: usize, noun: &str) -> String {
    format!("{} {noun}{}", grouped(count as u64), if count == 1 { "" } else { "s" })
}

/// With commas between the thousands.
pub(crate) fn grouped(number: u64) -> String {
    match number / 1000 {
        0 => number.to_string(),
        thousands => format!("{},{:03}", grouped(thousands), number % 1000),
    }
}
