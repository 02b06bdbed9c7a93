//! A shard: its thread, the parts of that, and the control thread's handle on it.
//!
//! A datagram passes through [`ingress`], [`forwarder`], [`scheduler`], [`fan_out`] and [`egress`].

#![forbid(unsafe_code)]

mod alarms;
mod cache;
mod closing;
mod commands;
mod common;
mod direct_sender;
mod egress;
mod fan_out;
mod feedback;
mod forwarder;
mod handle;
mod holding;
mod horizon;
mod ingress;
mod key_frames;
mod link_ports;
mod load;
mod mailbox;
mod monitor;
mod outcome;
mod outlets;
mod plane;
mod repair;
mod replay;
mod reports;
mod retry;
mod scheduler;
mod splices;
mod taps;
mod worker;

pub use self::handle::Shard;
pub use self::monitor::Monitor;
pub use self::plane::DataPlane;
