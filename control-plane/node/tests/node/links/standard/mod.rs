//! Another vendor's server, as TS 24.581 and TS 24.380 describe it, and a judge of what it is sent.
//!
//! It has its own SDP, messages and machines, and must use nothing of `mcdist_protocol`: a mistake
//! that both ends shared would go unseen. It sends no heartbeat, repeats nothing, and waits for no
//! route of ours. Clause numbers are TS 24.581's, which TS 24.380 shares in clause 6.5.

mod controlling;
mod formats;
mod judge;
mod leg;
mod non_controlling;
mod scene;
mod server;
mod wire;

pub(super) use self::controlling::Controlling;
pub(super) use self::formats::{Kind, Service, field, indicator, source};
pub(super) use self::leg::{Leg, Packet};
pub(super) use self::non_controlling::NonControlling;
pub(super) use self::scene::{CALL, LINK, LINK_SILENCE, Scene, standard_link};
pub(super) use self::server::Who;
pub(super) use self::wire::{Message, Track};

/// Handsets on the node.
pub(super) const ENGINE: Who = Who("engine");
pub(super) const LADDER: Who = Who("ladder");
pub(super) const MEDIC: Who = Who("medic");

/// The server's own clients.
pub(super) const DISPATCH: Who = Who("dispatch");
pub(super) const CHIEF: Who = Who("chief");
