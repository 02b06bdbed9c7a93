//! The Message Session Relay Protocol (RFC 4975), which carries PoC's discrete media.
//!
//! A [`Switch`] is the node's end of every member's session, and an [`Endpoint`] a handset's end of
//! its own. Both take the octets that TCP delivers and yield those to send, in bounded memory.

mod decoder;
mod endpoint;
mod frame;
mod path;
mod switch;

pub use self::decoder::{Decoder, Malformed, Piece};
pub use self::endpoint::{Content, Endpoint, Notice};
pub use self::frame::{ByteRange, Flag, Head, Kind, Status};
pub use self::path::{Path, SessionId};
pub use self::switch::{ConnectionId, Leg, Limits, News, Switch};
