//! The data plane of mcdist: RTP fan-out on pinned shards.
//!
//! A [`DataPlane`] is a set of shards, each a thread with its own ports, buffers and routes. One
//! control thread tells each [`Shard`] who may send and who receives, and reads its [`Report`]s.
//! This crate knows RTP and RTCP, and nothing of floors or calls. It never changes a payload, and
//! changes a header only for a receiver that numbers a [`Format`] differently or is spliced.
//!
//! ```
//! use dist_core::{Config, DataPlane, EndpointSpec, Path, StreamSpec};
//! use std::{net::UdpSocket, sync::Arc};
//!
//! let mut plane = DataPlane::start(&Config::default(), Arc::new(|| {}))?;
//! let shard = &mut plane.shards()[0];
//! let handsets = [UdpSocket::bind("127.0.0.1:0")?, UdpSocket::bind("127.0.0.1:0")?];
//! let [talker, listener] = [0, 1].map(|index| {
//!     let mut spec = EndpointSpec::new(index as u64);
//!     spec.audio = handsets[index].local_addr().ok().map(Path::new);
//!     shard.add_endpoint(spec).0
//! });
//! let stream = shard.open_stream(StreamSpec::new(7, talker));
//! shard.add_receiver(stream, listener);
//!
//! let packet = b"\x80\x60\0\x01\0\0\0\0\0\0\0\x07speech";
//! handsets[0].send_to(packet, ("127.0.0.1", shard.ports().audio))?;
//! let mut copy = [0; 18];
//! handsets[1].recv(&mut copy)?;
//! assert_eq!(&copy, packet);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#[cfg(feature = "bench")]
#[doc(hidden)]
pub mod bench;
// Each folder imports only those before it.
mod types;

mod io;

mod xdp;

mod routes;

mod shard;

pub use io::{Bundle, PrivatePort, SocketKeeper, open_beside, passed_descriptors};
pub use types::capture::{Capture, Captured};
pub use types::config::{Config, Io};
pub use types::error::StartError;
pub use types::format::{Encoding, Format, PayloadTypes};

pub use shard::{DataPlane, Monitor, Shard};
pub use types::rtp::is_bare_keep_alive;
pub use types::shortfall::Shortfall;
pub use types::spec::{
    Channel, EndpointId, EndpointSpec, FloorKey, Latching, Path, Ports, Report, RtcpPath,
    SplicePosition, StreamId, StreamSpec, Tone,
};
pub use types::splicer::Splicer;
pub use types::stats::{DropReason, EndpointCounters, Quality, Snapshot};
