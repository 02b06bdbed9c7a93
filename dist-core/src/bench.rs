//! Hooks for micro-benchmarks. They run the shard's own code, and are not a stable interface.

use std::net::SocketAddr;
use std::time::Instant;

use crate::io::BlockIndex;
use crate::routes::{Endpoint, Owner, Routes};
use crate::spec::Media;
use crate::{DropReason, EndpointId, EndpointSpec, StreamId, StreamSpec};

/// The SSRC of a datagram that came to an RTP port, or why it is not media.
pub fn parse_rtp(datagram: &[u8]) -> Result<u32, DropReason> {
    crate::rtp::parse(datagram).map(|header| header.ssrc)
}

/// A shard's tables without the shard. The methods are those of [`Shard`](crate::Shard).
#[derive(Default)]
pub struct Table(Routes);

impl Table {
    /// The number of receivers of the stream that an audio packet belongs to, if any.
    #[must_use]
    pub fn look_up(&mut self, from: SocketAddr, ssrc: u32) -> Option<usize> {
        match self.0.look_up(Media::Audio, from, ssrc) {
            Owner::Stream(stream) => Some(self.0.streams[stream].receivers.len()),
            _ => None,
        }
    }

    pub fn add_endpoint(&mut self, spec: EndpointSpec) -> EndpointId {
        let id = EndpointId::fresh();
        self.0.add_endpoint(id, Box::new(Endpoint::new(&spec, BlockIndex::SHARED)));
        id
    }

    pub fn open_stream(&mut self, spec: StreamSpec) -> StreamId {
        let id = StreamId::fresh(&spec);
        self.0.open_stream(id, spec, Instant::now());
        id
    }

    pub fn add_receiver(&mut self, stream: StreamId, receiver: EndpointId) {
        self.0.add_receiver(stream, receiver);
    }

    pub fn remove_receiver(&mut self, stream: StreamId, receiver: EndpointId) {
        self.0.remove_receiver(stream, receiver);
    }

    pub fn close_stream(&mut self, stream: StreamId) {
        if let Some(slot) = self.0.stream_slot(stream) {
            self.0.remove_stream(slot);
        }
    }
}
