//! MCVideo transmission and reception control (3GPP TS 24.581), on-network.

pub mod cause;
mod client;
mod fields;
mod message;
mod server;

pub use self::client::{
    Action, Client, ClientSettings, Grant, Notice, Output, ReceptionState, Refusal, Retry,
    TransmissionState,
};
pub use self::fields::{Fields, ResultOctet, StreamName, VideoSsrcId};
pub use self::message::{Kind, Message};
pub(crate) use self::server::Server;
