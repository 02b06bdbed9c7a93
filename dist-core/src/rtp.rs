//! Tells what a datagram is from its header alone: the rest may be encrypted (RFC 3711).

#![forbid(unsafe_code)]

use crate::DropReason;

const VERSION: u8 = 2;
const FIXED_HEADER_BYTES: usize = 12;
/// The unassigned payload type that IMS handsets give a keep-alive, which SRTP leaves not empty.
const KEEP_ALIVE_TYPE: u8 = 20;

/// What routing needs from an RTP packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub(crate) ssrc: u32,
    pub(crate) sequence: u16,
    /// In video, set on the last packet of a frame.
    pub(crate) marker: bool,
}

/// The header of a datagram that came to an RTP port, or why it is not media.
pub(crate) fn parse(datagram: &[u8]) -> Result<Header, DropReason> {
    if datagram.is_empty() || has_rtcp_type(datagram) {
        return Err(judge_rtcp(datagram));
    }
    let (header, length) = header_and_length(datagram).ok_or(DropReason::MalformedRtp)?;
    // RFC 6263 4.6. The padding count is not consulted, since SRTP encrypts it.
    let is_keep_alive = length == datagram.len() || datagram[1] & 0x7f == KEEP_ALIVE_TYPE;
    if is_keep_alive { Err(DropReason::KeepAlive) } else { Ok(header) }
}

/// Where RTP has its SSRC, or 0 if the datagram is too short.
pub(crate) fn ssrc(datagram: &[u8]) -> u32 {
    rtcp_ssrc(datagram.get(4..).unwrap_or_default())
}

/// The same for RTCP.
pub(crate) fn rtcp_ssrc(datagram: &[u8]) -> u32 {
    datagram.get(4..).and_then(<[u8]>::first_chunk).copied().map_or(0, u32::from_be_bytes)
}

/// RFC 3550 5.1 and 5.3.1.
fn header_and_length(datagram: &[u8]) -> Option<(Header, usize)> {
    let &[first, second, high, low, .., a, b, c, d] =
        datagram.first_chunk::<FIXED_HEADER_BYTES>()?;
    let sequence = u16::from_be_bytes([high, low]);
    let mut length = FIXED_HEADER_BYTES + 4 * usize::from(first & 0x0f);
    if first & 0x10 != 0 {
        let &[_, _, high, low] = datagram.get(length..)?.first_chunk()?;
        length += 4 + 4 * usize::from(u16::from_be_bytes([high, low]));
    }
    let header =
        Header { ssrc: u32::from_be_bytes([a, b, c, d]), sequence, marker: second & 0x80 != 0 };
    (first >> 6 == VERSION && length <= datagram.len()).then_some((header, length))
}

/// RFC 5761 4.
pub(crate) fn has_rtcp_type(datagram: &[u8]) -> bool {
    matches!(datagram.get(1), Some(192..=223))
}

/// Whether a datagram that should be RTCP may be. Only the first packet of a compound is
/// checked, because SRTCP hides the headers of the others (RFC 3711 3.4).
pub(crate) fn judge_rtcp(datagram: &[u8]) -> DropReason {
    match *datagram {
        // RFC 6263 4.1.
        [] => DropReason::KeepAlive,
        [first, _, high, low, ..]
            if first >> 6 == VERSION
                && has_rtcp_type(datagram)
                && 4 + 4 * usize::from(u16::from_be_bytes([high, low])) <= datagram.len() =>
        {
            DropReason::Rtcp
        }
        _ => DropReason::MalformedRtcp,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn packet(first: u8, second: u8, rest: &[u8]) -> Vec<u8> {
        [&[first, second, 0, 1, 0, 0, 0, 2, 0xde, 0xad, 0xbe, 0xef], rest].concat()
    }

    #[test]
    fn reads_ssrc_and_marker() {
        assert_eq!(
            parse(&packet(0x80, 96, b"x")),
            Ok(Header { ssrc: 0xdead_beef, sequence: 1, marker: false })
        );
        assert_eq!(
            parse(&packet(0x80, 224, b"x")),
            Ok(Header { ssrc: 0xdead_beef, sequence: 1, marker: true })
        );
    }

    #[test]
    fn does_not_trust_padding() {
        assert!(parse(&packet(0xa0, 96, &[255])).is_ok());
    }

    #[test]
    fn tells_rtcp_from_rtp() {
        assert_eq!(parse(&[0x80, 201, 0, 1, 0, 0, 0, 9]), Err(DropReason::Rtcp));
        assert_eq!(parse(&[0x80, 201, 0, 2, 0, 0, 0, 9]), Err(DropReason::MalformedRtcp));
        assert_eq!(judge_rtcp(&packet(0x80, 96, b"x")), DropReason::MalformedRtcp);
    }

    #[test]
    fn refuses_other_versions() {
        for first in [0x00, 0x40, 0xc0] {
            assert_eq!(parse(&packet(first, 96, b"x")), Err(DropReason::MalformedRtp));
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn media_is_whatever_outlasts_its_header(sources in 0..16u8, words in 0..8u8, cut in 1..120usize) {
            let mut rest = vec![0; 4 * usize::from(sources)];
            rest.extend([0xbe, 0xde, 0, words]);
            let header = FIXED_HEADER_BYTES + rest.len() + 4 * usize::from(words);
            rest.resize(120, 7);
            let expected = match cut.cmp(&header) {
                std::cmp::Ordering::Less => Some(DropReason::MalformedRtp),
                std::cmp::Ordering::Equal => Some(DropReason::KeepAlive),
                std::cmp::Ordering::Greater => None,
            };
            prop_assert_eq!(parse(&packet(0x90 | sources, 96, &rest)[..cut]).err(), expected);
        }

        #[test]
        fn noise_passes_only_as_version_2(noise in prop::collection::vec(any::<u8>(), 0..90)) {
            if parse(&noise).is_ok() {
                prop_assert!(noise.len() > FIXED_HEADER_BYTES && noise[0] >> 6 == 2);
            }
        }
    }
}
