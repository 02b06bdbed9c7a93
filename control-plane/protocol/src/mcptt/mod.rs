//! MCPTT floor control and pre-established sessions (3GPP TS 24.380).
//!
//! A handset runs a [`Client`](crate::client::Client) whose `service` is MCPTT.

pub mod cause;
mod client;
mod fields;
pub mod mcpc;
mod message;
pub mod off_network;
mod server;
mod session;
mod values;

pub(crate) use self::client::FloorNotes;
pub use self::fields::Fields;
pub use self::message::{Kind, Message};
pub(crate) use self::server::FloorMessages;
pub(crate) use self::session::CallControlMessages;
pub use self::values::{Feature, Location, MediaFlow, QueuePurpose, QueuedUser};
