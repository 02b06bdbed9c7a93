//! OMA PoC: the codec, SDP, and the machines at both ends.

mod client;
mod codec;
mod sdp;
mod server;
mod sessions;

use std::time::Duration;

use mcdist_protocol::poc::*;
use mcdist_protocol::wire::{AppPacket, AppPackets};
use mcdist_protocol::{Dialect, Discard, Ssrc};

const SECOND: Duration = Duration::from_secs(1);

pub(crate) fn stand_ins() -> Dialect {
    let mut dialect = Dialect::default();
    dialect.alert_margin_item = Some(ItemCode::ALERT_MARGIN);
    dialect.media_lifetime_item = Some(ItemCode::MEDIA_LIFETIME);
    dialect
}

/// The default, with what `fill` sets.
fn built<T: Default>(fill: impl FnOnce(&mut T)) -> T {
    let mut value = T::default();
    fill(&mut value);
    value
}

fn packet(datagram: &[u8]) -> AppPacket<'_> {
    AppPackets::parse(datagram).unwrap().next().unwrap()
}

pub(crate) fn decode(datagram: &[u8]) -> Message {
    Message::decode(packet(datagram), stand_ins()).unwrap()
}

fn encode(message: &Message) -> Vec<u8> {
    message.encode(Ssrc(1), stand_ins())
}

fn release(last_sequence: Option<u16>, media_lifetime: Option<u32>) -> Message {
    Message::Release(Release::new(last_sequence, media_lifetime))
}

fn request(priority: Option<u8>, timestamp: Option<u64>) -> Request {
    Request::new(priority, timestamp.map(NtpTime))
}
