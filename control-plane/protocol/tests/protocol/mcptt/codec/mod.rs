//! The MCPT and MCPC codecs (TS 24.380 8).

mod oddities;
mod properties;
mod vectors;

use mcdist_protocol::mcptt::*;
use mcdist_protocol::wire::*;
use mcdist_protocol::{Dialect, Discard, Ssrc};

use crate::codec::octets;

const A: Ssrc = Ssrc(0xaaaa_0001);
const B: Ssrc = Ssrc(0xbbbb_0002);
const SERVER: Ssrc = Ssrc(0x5555_0000);

fn decode_all(datagram: &[u8]) -> Result<Vec<Message>, Discard> {
    AppPackets::parse(datagram)?.map(Message::decode).collect()
}

fn decode_call_control(datagram: &[u8]) -> Result<Vec<mcpc::Message>, Discard> {
    AppPackets::parse(datagram)?.map(mcpc::Message::decode).collect()
}

fn message(kind: Kind, fill: impl FnOnce(&mut Fields)) -> Message {
    let mut message = Message::new(kind, Fields::default());
    fill(&mut message.fields);
    message
}

fn release_13() -> Dialect {
    let mut dialect = Dialect::default();
    dialect.release_13 = true;
    dialect
}
