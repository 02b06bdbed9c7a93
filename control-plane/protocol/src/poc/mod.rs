//! OMA Push to talk over Cellular, user plane: the `PoC1` messages, and the machines at both ends.
//!
//! Clause numbers are those of the client procedures in a draft of OMA PoC User Plane 2.0.

mod client;
mod items;
mod message;
mod pre_established;
mod selection;
mod server;

pub use self::client::{
    Action, Client, ClientSettings, Focus, Notice, Output, Refusal, Sessions, State, Terms,
};
pub use self::items::{ItemCode, NtpTime};
pub use self::message::{Acceptance, Connect, Granted, Message, Release, Request, Taken};
pub(crate) use self::pre_established::SessionMessages;
pub use self::selection::{Activity, Preference, Selector};
pub(crate) use self::server::BurstMessages;

/// The levels of a request. As a negotiated maximum, `NONE` means listen only.
pub mod priority {
    /// Not queued, or listen only.
    pub const NONE: u8 = 0;
    /// The default.
    pub const NORMAL: u8 = 1;
    /// Ahead of normal requests in the queue.
    pub const HIGH: u8 = 2;
    /// Takes the floor from a talker of lower priority.
    pub const PREEMPTIVE: u8 = 3;
}

/// The reasons of a [`Message::Deny`].
pub mod deny {
    /// Another member has the floor.
    pub const TAKEN: u8 = 1;
    /// The server is at fault.
    pub const INTERNAL_ERROR: u8 = 2;
    /// Nobody else is in the session.
    pub const ALONE: u8 = 3;
    /// The retry-after time has not passed.
    pub const RETRY_AFTER: u8 = 4;
    /// The member may only listen.
    pub const LISTEN_ONLY: u8 = 5;
}

/// The reasons of a [`Message::Revoke`].
pub mod revoke {
    /// Nobody else is in the session.
    pub const ALONE: u16 = 1;
    /// The burst has lasted too long.
    pub const TOO_LONG: u16 = 2;
    /// The member sends without the floor.
    pub const NO_PERMISSION: u16 = 3;
    /// A stronger request takes the floor.
    pub const PREEMPTED: u16 = 4;
}
