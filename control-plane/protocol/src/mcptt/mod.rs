//! MCPTT floor control and pre-established sessions (3GPP TS 24.380).

pub mod cause;
mod fields;
pub mod mcpc;
mod message;
mod server;
mod values;

pub use self::fields::Fields;
pub use self::message::{Kind, Message};
pub(crate) use self::server::FloorMessages;
pub use self::values::{Feature, Location, MediaFlow, QueuePurpose, QueuedUser};
