//! Codecs, SDP and state machines for mission-critical media control.
//!
//! Nothing here does I/O or reads a clock. A machine takes an input and the time, and returns
//! [`Effect`]s as plain values; sockets, threads and the media itself belong to the caller.

#![forbid(unsafe_code)]

mod arbiter;
mod call;
pub mod client;
mod effect;
mod floor;
mod ids;
pub mod mcptt;
pub mod mcvideo;
pub mod msrp;
pub mod poc;
pub mod pre_established;
mod queue;
pub mod sdp;
pub mod srtcp;
mod stray;
mod timers;
pub mod wire;

pub use call::*;
pub use effect::{Effect, Event, EventKind, Output, Reason, Route};
pub use ids::{MemberId, Ssrc, Ssrcs, SsrcsInUse, StreamId};
