//! MSRP (RFC 4975).

mod decoder;
mod switch;

use mcdist_protocol::msrp::*;

/// The whole frames in a stream that arrives `step` octets at a time.
fn frames(stream: &[u8], step: usize) -> Result<Vec<(Head, Vec<u8>, Flag)>, Malformed> {
    let (mut decoder, mut frames, mut body) = (Decoder::default(), Vec::new(), Vec::new());
    for octets in stream.chunks(step) {
        decoder.push(octets);
        while let Some(piece) = decoder.pop()? {
            assert_eq!(piece.offset, body.len() as u64);
            body.extend(piece.body);
            if let Some(flag) = piece.flag {
                frames.push((Head::clone(&piece.head), std::mem::take(&mut body), flag));
            }
        }
        assert!(decoder.held() < 17 * 1024, "it holds {} octets", decoder.held());
    }
    Ok(frames)
}
