//! MCVideo transmission and reception control (3GPP TS 24.581), on-network.

pub mod cause;
mod client;
mod fields;
mod message;
mod server;

pub use self::fields::{Fields, ResultOctet, VideoSsrcId};
pub use self::message::{Kind, Message};
pub(crate) use self::server::Server;
pub use crate::client::{
    Action, Client, ClientSettings, Grant, Notice, Output, ReceptionState, Refusal, Retry,
    StreamName, TransmissionState,
};
