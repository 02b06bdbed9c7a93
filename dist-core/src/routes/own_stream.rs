//! The one stream that a spliced endpoint gets of a medium, and which transmitter it carries.

use std::time::{Duration, Instant, SystemTime};

use super::{Arena, Endpoint, Slot, Stream};
use crate::SplicePosition;
use crate::types::allowance::{Allowance, Rate};
use crate::types::rtp::{FIXED_HEADER_BYTES, Header};
use crate::types::spec::Media;
use crate::types::splicer::{Furthest, Seam, Splicer, ticks};

/// A position is reported after this many packets, or once timestamps have gained this much on the
/// clock. After a restart the stream leaps further than it can have got since, but not so far that a
/// receiver would start afresh (RFC 3550 A.1).
const PACKETS_BETWEEN_REPORTS: u16 = 512;
const PACKETS_LEAPT: u16 = 2000;
const GAIN_BETWEEN_REPORTS: Duration = Duration::from_millis(100);
const TIME_LEAPT: Duration = Duration::from_millis(200);
const GAIN_REPORTS: Rate = Rate { per_second: 1, burst: 32 };
/// A stronger stream that is about to begin is waited for this long, so that no scrap of a weaker
/// one comes before it.
const HEAD_START: Duration = Duration::from_secs(1);

pub(crate) struct OwnStream {
    splicer: Splicer,
    /// The stream that it carries.
    source: Option<Slot>,
    /// That stream's parameter sets have yet to be sent in band.
    pub(crate) lacks_parameter_sets: bool,
    /// That stream's sender reports are passed on, so the shard writes none beside them.
    pub(crate) has_sender_reports: bool,
    /// For sender reports (RFC 3550 6.4.1).
    pub(crate) packets: u32,
    pub(crate) octets: u32,
    pub(crate) packets_at_last_report: u32,
    reported: Option<Furthest>,
    /// Its first source may be the one that an earlier run was in the middle of.
    is_at_seam: bool,
    gain_reports: Allowance,
}

impl OwnStream {
    pub(super) fn new(ssrc: u32, clock_rate: u32, now: Instant) -> Self {
        // As random as the SSRC is (RFC 3550 5.1).
        let (sequence, timestamp) = ((ssrc >> 17) as u16, ssrc.rotate_left(16) >> 2);
        Self {
            splicer: Splicer::after(Furthest { ssrc, sequence, timestamp, time: now }, clock_rate),
            source: None,
            lacks_parameter_sets: false,
            has_sender_reports: false,
            packets: 0,
            octets: 0,
            packets_at_last_report: 0,
            reported: None,
            is_at_seam: false,
            gain_reports: Allowance::default(),
        }
    }

    /// Goes on under another SSRC or clock, after a new offer.
    pub(super) fn follow(&mut self, ssrc: u32, clock_rate: u32) {
        if (ssrc, clock_rate) != (self.ssrc(), self.splicer.clock_rate()) {
            self.splicer = Splicer::after(Furthest { ssrc, ..self.furthest() }, clock_rate);
        }
    }

    /// Goes on from beyond where it was before a restart, unless it has been used since.
    pub(crate) fn resume(&mut self, position: SplicePosition, now: Instant) {
        if self.reported.is_none() {
            let rate = self.splicer.clock_rate();
            let absence = position.time.elapsed().unwrap_or_default() + TIME_LEAPT;
            let last = Furthest {
                ssrc: self.ssrc(),
                sequence: position.sequence.wrapping_add(PACKETS_LEAPT),
                timestamp: position.timestamp.wrapping_add(ticks(absence, rate)),
                time: now,
            };
            self.splicer = Splicer::after(last, rate);
        }
    }

    /// Goes on from exactly where an earlier run was.
    pub(crate) fn resume_at(&mut self, seam: Seam) {
        self.splicer = Splicer::from_seam(seam, self.splicer.clock_rate());
        self.is_at_seam = true;
    }

    pub(crate) fn ssrc(&self) -> u32 {
        self.furthest().ssrc
    }

    pub(crate) fn source(&self) -> Option<Slot> {
        self.source
    }

    pub(crate) fn splicer(&self) -> &Splicer {
        &self.splicer
    }

    pub(crate) fn carry(&mut self, source: Option<Slot>) {
        if !std::mem::take(&mut self.is_at_seam) || source.is_none() {
            self.splicer.cut();
        }
        self.source = source;
        self.lacks_parameter_sets = true;
        self.has_sender_reports = false;
    }

    /// The header for a packet of the stream that it carries. `None` if it comes too late.
    pub(crate) fn place(
        &mut self,
        header: Header,
        bytes: usize,
        media: Media,
        now: Instant,
    ) -> Option<Header> {
        let mut placed = self.splicer.place(header, now)?;
        // In video the bit means the end of a frame instead (RFC 3551 4.1, 5).
        placed.header.marker |= placed.is_first && media == Media::Audio;
        self.count(bytes);
        Some(placed.header)
    }

    pub(crate) fn skip(&mut self, header: Header) {
        self.splicer.skip(header);
    }

    /// The header for a packet of the shard's own that belongs with `next`, and goes before it.
    pub(crate) fn insert_before(&mut self, next: Header, bytes: usize, now: Instant) -> Header {
        let timestamp = self.splicer.timestamp_for(next, now);
        self.insert(Header { timestamp, marker: false, ..next }, bytes)
    }

    /// Gives a packet of the shard's own its SSRC and its sequence number.
    pub(crate) fn insert(&mut self, header: Header, bytes: usize) -> Header {
        self.splicer.insert();
        self.count(bytes);
        let Furthest { ssrc, sequence, .. } = self.furthest();
        Header { ssrc, sequence, ..header }
    }

    /// What its clock reads.
    pub(crate) fn timestamp_at(&self, now: Instant) -> u32 {
        let last = self.furthest();
        last.timestamp.wrapping_add(ticks(now - last.time, self.splicer.clock_rate()))
    }

    /// Its position, if the last one that was reported would soon not do for a restart.
    pub(crate) fn position_to_report(&mut self, now: Instant) -> Option<SplicePosition> {
        let (last, rate) = (self.furthest(), self.splicer.clock_rate());
        if let Some(reported) = self.reported
            && last.sequence.wrapping_sub(reported.sequence) < PACKETS_BETWEEN_REPORTS
        {
            let foreseen = ticks(last.time - reported.time + GAIN_BETWEEN_REPORTS, rate);
            let has_gained = last.timestamp.wrapping_sub(reported.timestamp) > foreseen;
            if !(has_gained && self.gain_reports.spend(GAIN_REPORTS, now)) {
                return None;
            }
        }
        self.reported = Some(last);
        Some(SplicePosition::new(
            last.sequence,
            last.timestamp,
            SystemTime::now() - (now - last.time),
        ))
    }

    fn furthest(&self) -> Furthest {
        self.splicer.furthest().expect("it was given a position to go on from")
    }

    fn count(&mut self, bytes: usize) {
        self.packets = self.packets.wrapping_add(1);
        self.octets = self.octets.wrapping_add((bytes - FIXED_HEADER_BYTES) as u32);
    }
}

/// Whether a spliced receiver, which carries `carried`, is to carry `offered` from now on.
pub(crate) fn outranks(
    offered: Slot,
    carried: Option<Slot>,
    receiver: &Endpoint,
    media: Media,
    streams: &Arena<Stream>,
    now: Instant,
) -> bool {
    let offered = &streams[offered];
    let strength = offered.spec.strength;
    // Among equals, the one that it has stays.
    if carried.is_some_and(|carried| streams[carried].spec.strength >= strength) {
        return false;
    }
    !receiver.receptions().map(|slot| &streams[slot]).any(|rival| {
        let is_stronger = rival.spec.strength > strength;
        let is_older_equal = rival.spec.strength == strength && rival.id < offered.id;
        if rival.activity.is_carrying(media, now) {
            is_stronger || is_older_equal
        } else {
            is_stronger && carried.is_none() && now - rival.activity.opened() < HEAD_START
        }
    })
}
