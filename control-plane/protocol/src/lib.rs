//! Codecs, SDP and state machines for mission-critical media control.
//!
//! Nothing here does I/O or reads a clock. A machine takes an input and the time, and returns
//! [`Effect`]s as plain values; sockets, threads and the media itself belong to the caller.
//!
//! Each folder imports only those above it in this table. `mcvideo`, `mcptt`, `poc` and
//! `pre_established` only gather what belongs to one subject.
//!
//! | Folder | Holds |
//! |---|---|
//! | `types` | Ids, kinds of call, members, effects, ranks and timers |
//! | [`wire`] | RTCP APP packets and their fields |
//! | [`srtcp`] | Protection of control messages |
//! | [`msrp`] | PoC's texts and files |
//! | [`sdp`] | Offer and answer |
//! | `codec` | The messages of each service |
//! | `server` | The floor server, behind [`CallControl`], and pre-established sessions |
//! | [`client`] | The handsets' machines |

#![forbid(unsafe_code)]

pub mod client;
mod codec;
pub mod mcptt;
pub mod mcvideo;
pub mod msrp;
pub mod poc;
pub mod pre_established;
pub mod sdp;
mod server;
pub mod srtcp;
mod types;
pub mod wire;

pub use server::{
    CallControl, CallSettings, CallStatus, Limits, MediaReport, Order, Permission, QueuedStatus,
    Role, SavedFloor, Span, TimerSettings, TransmitterStatus, start_call,
};
pub use types::{
    CallType, ControlProfile, Dialect, Discard, Effect, Event, EventKind, ImplicitOutcome,
    ImplicitRequest, Link, MemberId, MemberProfile, Output, ParticipantType, Reason, Reception,
    Route, Service, Ssrc, Ssrcs, SsrcsInUse, StreamId,
};
