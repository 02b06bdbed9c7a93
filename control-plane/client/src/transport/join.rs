//! The terms on which a handset joins.

use std::net::IpAddr;

use mcdist_protocol::sdp::{Codec, Codecs};
use mcdist_protocol::srtcp::MasterKey;
use mcdist_protocol::{Dialect, Service};

/// Who joins which call, and on what terms.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Join {
    /// The call's id.
    pub call: String,
    /// The member's id. A member that has joined under it before is replaced.
    pub member: String,
    /// The member's URI.
    pub user: String,
    /// The handset's own address. By default the one from which the API is reached.
    pub address: Option<IpAddr>,
    /// What it offers for a medium whose codec the call has not settled.
    pub codecs: Codecs,
    /// Whether its requests may wait in the queue.
    pub queueing: bool,
    /// Ask to transmit in joining, at this priority.
    pub request: Option<u8>,
    /// Protects its control messages. The node is given it through the API.
    pub srtcp: Option<MasterKey>,
    /// Join no call, but set up a pre-established session of this service, whose id is `member`.
    pub pre_established: Option<Service>,
    /// MCVideo and MCPTT: how it and the node write to each other. PoC has its own, in its `Setup`.
    pub dialect: Option<Dialect>,
}

impl Join {
    /// With H.264 and Opus, with queueing, and without asking to transmit.
    pub fn new(call: &str, member: &str) -> Self {
        Self {
            call: call.to_owned(),
            member: member.to_owned(),
            user: format!("sip:{member}@mcdist.invalid"),
            address: None,
            codecs: Codecs::new(
                Some(Codec::new(97, "opus/48000/2", None)),
                Some(Codec::new(96, "H264/90000", Some("packetization-mode=1"))),
            ),
            queueing: true,
            request: None,
            srtcp: None,
            pre_established: None,
            dialect: None,
        }
    }
}
