//! Joins pieces of RTP into one stream without a seam.
//!
//! Each source starts its sequence numbers and timestamps where it likes. A player takes such a jump
//! for loss, or for packets too old to show, so each new piece is shifted to follow on from the last.
//! Within a piece, gaps and reordering stay as they came.

use std::time::Instant;

use mcdist_client::RtpHeader;
use mcdist_protocol::Ssrc;
use mcdist_protocol::sdp::Codec;

#[derive(Debug)]
pub(super) struct Splicer {
    clock_rate: u32,
    piece: Option<Piece>,
    /// The furthest packet so far as it went out, and when.
    last: Option<(RtpHeader, Instant)>,
}

#[derive(Clone, Copy, Debug)]
struct Piece {
    source: Ssrc,
    sequence_shift: u16,
    timestamp_shift: u32,
}

impl Splicer {
    pub(super) fn new(codec: Option<&Codec>) -> Self {
        let clock_rate = codec.and_then(|codec| codec.rtpmap.split('/').nth(1)?.parse().ok());
        Self { clock_rate: clock_rate.unwrap_or(90_000), piece: None, last: None }
    }

    /// The next packet starts a new piece, even if it has the same source.
    pub(super) fn cut(&mut self) {
        self.piece = None;
    }

    /// The header to go out in the place of this one. The SSRC stays that of the first piece.
    pub(super) fn splice(&mut self, header: RtpHeader, now: Instant) -> RtpHeader {
        let piece = self.piece.filter(|piece| piece.source == header.ssrc);
        let piece = *self.piece.insert(piece.unwrap_or_else(|| self.follow_on(header, now)));
        let spliced = RtpHeader {
            sequence: header.sequence.wrapping_add(piece.sequence_shift),
            timestamp: header.timestamp.wrapping_add(piece.timestamp_shift),
            ssrc: self.last.map_or(header.ssrc, |(last, _)| last.ssrc),
            ..header
        };
        let is_past = |last: RtpHeader| spliced.sequence.wrapping_sub(last.sequence) < 0x8000;
        if self.last.is_none_or(|(last, _)| is_past(last)) {
            self.last = Some((spliced, now));
        }
        spliced
    }

    fn follow_on(&self, first: RtpHeader, now: Instant) -> Piece {
        let (sequence, timestamp) = match self.last {
            None => (first.sequence, first.timestamp),
            Some((last, then)) => {
                let pause = now.duration_since(then).as_secs_f64() * f64::from(self.clock_rate);
                // A step of more than half the range would read as a step back.
                let ticks = (pause as u32).clamp(1, u32::MAX / 4);
                (last.sequence.wrapping_add(1), last.timestamp.wrapping_add(ticks))
            }
        };
        Piece {
            source: first.ssrc,
            sequence_shift: sequence.wrapping_sub(first.sequence),
            timestamp_shift: timestamp.wrapping_sub(first.timestamp),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn pieces_follow_on_and_keep_their_own_gaps() {
        let start = Instant::now();
        let mut splicer = Splicer::new(Some(&Codec::new(0, "PCMU/8000", None)));
        let splice = |splicer: &mut Splicer, ssrc, sequence, timestamp, seconds| {
            let header = RtpHeader { ssrc: Ssrc(ssrc), sequence, timestamp, ..Default::default() };
            let out = splicer.splice(header, start + Duration::from_secs(seconds));
            (out.ssrc.0, out.sequence, out.timestamp)
        };
        assert_eq!(splice(&mut splicer, 1, 65_533, 100, 0), (1, 65_533, 100));
        assert_eq!(splice(&mut splicer, 1, 65_535, 420, 0), (1, 65_535, 420));
        assert_eq!(splice(&mut splicer, 1, 65_534, 260, 0), (1, 65_534, 260));
        assert_eq!(splice(&mut splicer, 2, 700, 9, 1), (1, 0, 8420));
        assert_eq!(splice(&mut splicer, 2, 702, 329, 1), (1, 2, 8740));
        splicer.cut();
        assert_eq!(splice(&mut splicer, 2, 900, 5, 3), (1, 3, 24_740));
    }
}
