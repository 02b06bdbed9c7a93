//! Joins pieces of RTP into one stream without a seam, as an RTP mixer that switches does
//! (RFC 7667 3.6.2).
//!
//! Each source starts its sequence numbers and timestamps where it likes. A player takes such a jump
//! for loss, or for packets too old to show, so each new piece is shifted to follow on from the last.
//! Within a piece, gaps and reordering stay as they came.

#![forbid(unsafe_code)]

use std::time::{Duration, Instant};

use crate::types::rtp::{self, Header};

/// A source whose sequence numbers jump further than these has started again (RFC 3550 A.1).
const MAX_DROPOUT: u16 = 3000;
const MAX_MISORDER: u16 = 100;
/// So has one that goes back after this long a pause...
const RESTART_PAUSE: Duration = Duration::from_millis(500);
/// ...and one whose timestamps jump this far from real time.
const MAX_SKEW: Duration = Duration::from_secs(10);
/// How long a packet is taken to last until its source has shown that, and the longest that it can.
const USUAL_FRAME: Duration = Duration::from_millis(20);
const LONGEST_FRAME: Duration = Duration::from_millis(200);

/// Makes one RTP stream of several, one after the other.
#[derive(Debug)]
pub struct Splicer {
    clock_rate: u32,
    last: Option<Furthest>,
    piece: Option<Piece>,
    /// The shortest step between two timestamps of the latest piece.
    frame_ticks: Option<u32>,
}

/// How far the stream has got, as it went out.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Furthest {
    pub(crate) ssrc: u32,
    pub(crate) sequence: u16,
    pub(crate) timestamp: u32,
    /// When that timestamp was reached.
    pub(crate) time: Instant,
}

/// A header as it goes out.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Placed {
    pub(crate) header: Header,
    /// It begins a piece.
    pub(crate) is_first: bool,
}

#[derive(Clone, Copy, Debug)]
struct Piece {
    source: u32,
    sequence_shift: u16,
    timestamp_shift: u32,
    /// How many sequence numbers have gone out under this shift. Earlier ones mean other packets.
    span: u16,
    /// A packet has gone out.
    has_begun: bool,
}

/// What it takes for another process to go on with a stream.
#[derive(Clone, Copy)]
pub(crate) struct Seam {
    last: Furthest,
    piece: Option<Piece>,
}

impl Seam {
    pub(crate) fn ssrc(&self) -> u32 {
        self.last.ssrc
    }

    pub(crate) fn pack(self) -> ([u64; 3], Instant) {
        let pair = |high: u32, low: u32| u64::from(high) << 32 | u64::from(low);
        let Furthest { ssrc, sequence, timestamp, time } = self.last;
        let mut words = [pair(ssrc, timestamp), 0, sequence.into()];
        // One that has not begun is made again by its first packet.
        if let Some(piece) = self.piece.filter(|piece| piece.has_begun) {
            words[1] = pair(piece.source, piece.timestamp_shift);
            words[2] |=
                u64::from(piece.sequence_shift) << 16 | u64::from(piece.span) << 32 | 1 << 48;
        }
        (words, time)
    }

    pub(crate) fn unpack([last, shifted, numbers]: [u64; 3], time: Instant) -> Self {
        let piece = Piece {
            source: (shifted >> 32) as u32,
            timestamp_shift: shifted as u32,
            sequence_shift: (numbers >> 16) as u16,
            span: (numbers >> 32) as u16,
            has_begun: true,
        };
        let (ssrc, timestamp) = ((last >> 32) as u32, last as u32);
        let last = Furthest { ssrc, sequence: numbers as u16, timestamp, time };
        Self { last, piece: (numbers >> 48 != 0).then_some(piece) }
    }
}

impl Splicer {
    /// For a stream that keeps the SSRC and the numbers of its first piece.
    #[must_use]
    pub fn new(clock_rate: u32) -> Self {
        Self { clock_rate, last: None, piece: None, frame_ticks: None }
    }

    /// The next packet starts a new piece, even if it has the same source.
    pub fn cut(&mut self) {
        self.piece = None;
    }

    /// Gives an RTP packet its SSRC, sequence number and timestamp in the stream. False if it has no
    /// place there: it is not RTP, or older than the start of its piece.
    #[must_use]
    pub fn splice(&mut self, packet: &mut [u8], now: Instant) -> bool {
        let placed = rtp::read_header(packet).and_then(|header| self.place(header, now));
        placed.inspect(|placed| placed.header.write(packet)).is_some()
    }

    /// For a stream that goes on from `last`.
    pub(crate) fn after(last: Furthest, clock_rate: u32) -> Self {
        Self { last: Some(last), ..Self::new(clock_rate) }
    }

    pub(crate) fn from_seam(Seam { last, piece }: Seam, clock_rate: u32) -> Self {
        Self { piece, ..Self::after(last, clock_rate) }
    }

    pub(crate) fn seam(&self) -> Option<Seam> {
        self.last.map(|last| Seam { last, piece: self.piece })
    }

    pub(crate) fn furthest(&self) -> Option<Furthest> {
        self.last
    }

    pub(crate) fn clock_rate(&self) -> u32 {
        self.clock_rate
    }

    /// The timestamp that a packet is about to be given.
    pub(crate) fn timestamp_for(&mut self, header: Header, now: Instant) -> u32 {
        header.timestamp.wrapping_add(self.piece_for(header, now).timestamp_shift)
    }

    /// The header to go out in the place of this one.
    pub(crate) fn place(&mut self, header: Header, now: Instant) -> Option<Placed> {
        let is_first = !self.piece_for(header, now).has_begun;
        let placed = self.translate(header)?;
        let (piece, last) = (self.piece.as_mut()?, self.last.as_mut()?);
        let ahead = placed.sequence.wrapping_sub(last.sequence).cast_signed();
        if ahead <= 0 {
            return (ahead.unsigned_abs() < piece.span)
                .then_some(Placed { header: placed, is_first });
        }
        let step = placed.timestamp.wrapping_sub(last.timestamp);
        if step.cast_signed() > 0 {
            let is_frame = step <= ticks(LONGEST_FRAME, self.clock_rate);
            if ahead == 1 && piece.has_begun && is_frame {
                self.frame_ticks = Some(step.min(self.frame_ticks.unwrap_or(step)));
            }
            (last.timestamp, last.time) = (placed.timestamp, now);
        }
        last.sequence = placed.sequence;
        piece.span = piece.span.saturating_add(ahead.unsigned_abs());
        piece.has_begun = true;
        Some(Placed { header: placed, is_first })
    }

    /// What a header of the present piece becomes, without placing it.
    pub(crate) fn translate(&self, header: Header) -> Option<Header> {
        let piece = self.piece.filter(|piece| piece.source == header.ssrc)?;
        Some(Header {
            ssrc: self.last?.ssrc,
            sequence: header.sequence.wrapping_add(piece.sequence_shift),
            timestamp: header.timestamp.wrapping_add(piece.timestamp_shift),
            ..header
        })
    }

    /// The same for a timestamp alone.
    pub(crate) fn translate_timestamp(&self, source: u32, timestamp: u32) -> Option<u32> {
        let piece = self.piece.filter(|piece| piece.source == source)?;
        Some(timestamp.wrapping_add(piece.timestamp_shift))
    }

    /// The source's number for a packet that went out as `sequence`, if that can still be told.
    pub(crate) fn source_sequence(&self, sequence: u16) -> Option<u16> {
        let piece = self.piece?;
        let behind = self.last?.sequence.wrapping_sub(sequence);
        (behind < piece.span.min(u16::MAX / 2)).then(|| sequence.wrapping_sub(piece.sequence_shift))
    }

    /// Closes the gap that a packet leaves which is not to go out.
    pub(crate) fn skip(&mut self, header: Header) {
        if let (Some(placed), Some(last)) = (self.translate(header), self.last)
            && placed.sequence.wrapping_sub(last.sequence).cast_signed() > 0
            && let Some(piece) = &mut self.piece
        {
            piece.sequence_shift = piece.sequence_shift.wrapping_sub(1);
            piece.span = 0;
        }
    }

    /// Takes the next sequence number for a packet that no source has sent.
    pub(crate) fn insert(&mut self) {
        if let Some(piece) = &mut self.piece {
            piece.sequence_shift = piece.sequence_shift.wrapping_add(1);
            piece.span = 0;
        }
        if let Some(last) = &mut self.last {
            last.sequence = last.sequence.wrapping_add(1);
        }
    }

    /// The present piece if `header` goes on with that, or else a new one.
    fn piece_for(&mut self, header: Header, now: Instant) -> Piece {
        let piece = match self.piece {
            Some(piece) if self.continues(piece, header, now) => piece,
            _ => self.follow_on(header, now),
        };
        *self.piece.insert(piece)
    }

    fn continues(&self, piece: Piece, header: Header, now: Instant) -> bool {
        let (Some(placed), Some(last)) = (self.translate(header), self.last) else { return false };
        let pause = now - last.time;
        let ahead = placed.sequence.wrapping_sub(last.sequence).cast_signed();
        let is_in_order = if ahead > 0 {
            ahead.unsigned_abs() <= MAX_DROPOUT
        } else {
            // A packet that was asked for again can be well behind.
            let reach = piece.span.clamp(MAX_MISORDER, MAX_DROPOUT);
            ahead.unsigned_abs() <= reach && pause < RESTART_PAUSE
        };
        let step = i64::from(placed.timestamp.wrapping_sub(last.timestamp).cast_signed());
        let skew = step - i64::from(ticks(pause, self.clock_rate));
        is_in_order && skew.unsigned_abs() <= ticks(MAX_SKEW, self.clock_rate).into()
    }

    fn follow_on(&mut self, first: Header, now: Instant) -> Piece {
        let frame = self.frame_ticks.take().unwrap_or(ticks(USUAL_FRAME, self.clock_rate)).max(1);
        let (sequence, timestamp) = match self.last {
            None => {
                let (ssrc, timestamp) = (first.ssrc, first.timestamp);
                let sequence = first.sequence.wrapping_sub(1);
                self.last = Some(Furthest { ssrc, sequence, timestamp, time: now });
                (first.sequence, first.timestamp)
            }
            Some(last) => {
                // Speech decoders expect whole frames, and the last packet must be played out.
                let frames = (ticks(now - last.time, self.clock_rate) + frame / 2) / frame;
                (last.sequence.wrapping_add(1), last.timestamp.wrapping_add(frames.max(1) * frame))
            }
        };
        Piece {
            source: first.ssrc,
            sequence_shift: sequence.wrapping_sub(first.sequence),
            timestamp_shift: timestamp.wrapping_sub(first.timestamp),
            span: 0,
            has_begun: false,
        }
    }
}

/// At most a quarter of the range: a step of more than half would read as a step back.
pub(crate) fn ticks(time: Duration, clock_rate: u32) -> u32 {
    let rate = u64::from(clock_rate);
    let fraction = u64::from(time.subsec_nanos()) * rate / 1_000_000_000;
    time.as_secs().saturating_mul(rate).saturating_add(fraction).min((u32::MAX / 4).into()) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Desk {
        splicer: Splicer,
        start: Instant,
    }

    fn header(ssrc: u32, sequence: u16, timestamp: u32) -> Header {
        Header { ssrc, sequence, timestamp, payload_type: 0, marker: false }
    }

    impl Desk {
        fn new() -> Self {
            Self { splicer: Splicer::new(8000), start: Instant::now() }
        }

        fn place(&mut self, header: Header, milliseconds: u64) -> Option<(u32, u16, u32)> {
            let now = self.start + Duration::from_millis(milliseconds);
            let out = self.splicer.place(header, now)?.header;
            Some((out.ssrc, out.sequence, out.timestamp))
        }
    }

    #[test]
    fn pieces_follow_on_and_keep_their_own_gaps() {
        let mut desk = Desk::new();
        assert_eq!(desk.place(header(1, 65_533, 100), 0), Some((1, 65_533, 100)));
        assert_eq!(desk.place(header(1, 65_535, 420), 0), Some((1, 65_535, 420)));
        assert_eq!(desk.place(header(1, 65_534, 260), 0), Some((1, 65_534, 260)));
        assert_eq!(desk.place(header(2, 700, 9), 1000), Some((1, 0, 8420)));
        assert_eq!(desk.place(header(2, 702, 329), 1000), Some((1, 2, 8740)));
        desk.splicer.cut();
        assert_eq!(desk.place(header(2, 900, 5), 3000), Some((1, 3, 24_740)));
    }

    #[test]
    fn a_gap_is_whole_frames_and_at_least_one() {
        let mut desk = Desk::new();
        desk.place(header(1, 0, 0), 0);
        desk.place(header(1, 1, 240), 30);
        assert_eq!(desk.place(header(2, 50, 7), 31), Some((1, 2, 480)));
        desk.place(header(2, 51, 167), 51);
        assert_eq!(desk.place(header(3, 9, 9), 1058), Some((1, 4, 640 + 8000)));
    }

    #[test]
    fn no_sequence_number_is_given_to_two_packets() {
        let mut desk = Desk::new();
        desk.place(header(1, 10, 0), 0);
        assert_eq!(desk.place(header(2, 500, 0), 20), Some((1, 11, 160)));
        assert_eq!(desk.place(header(2, 499, 0), 20), None);
        desk.splicer.skip(header(2, 501, 0));
        assert_eq!(desk.place(header(2, 502, 160), 40), Some((1, 12, 320)));
        desk.splicer.insert();
        assert_eq!(desk.place(header(2, 504, 480), 80), Some((1, 15, 640)));
        assert_eq!(desk.place(header(2, 502, 160), 80), None);
        let asked_for = [13, 14, 15, 16].map(|it| desk.splicer.source_sequence(it));
        assert_eq!(asked_for, [None, Some(503), Some(504), None]);
    }

    #[test]
    fn a_source_that_starts_again_under_its_ssrc_is_a_new_piece() {
        for (sequence, timestamp, pause) in
            [(9000, 160, 20), (4000, 160, 20), (4990, 160, 1000), (5001, 900_000, 20)]
        {
            let mut desk = Desk::new();
            desk.place(header(1, 5000, 0), 0);
            let placed = desk.place(header(1, sequence, timestamp), pause);
            assert_eq!(placed, Some((1, 5001, 8 * pause as u32)));
        }
    }
}
