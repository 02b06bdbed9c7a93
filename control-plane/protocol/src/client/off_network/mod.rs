//! Floor control with no server (TS 24.380 7.2.3). Every message goes to the whole group, and
//! whoever talks is the arbitrator.

mod arbitrator;
mod conflict;
mod interface;
mod participant;
mod standing;
mod voice;
mod waiting;

pub use self::interface::{
    Action, ConflictSettings, Ending, Notice, Output, Refusal, Settings, State,
};
pub use self::participant::Participant;
use crate::Ssrc;
use crate::codec::mcptt::{Fields, Kind};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    /// T201.
    Request,
    /// T203.
    EndOfMedia,
    /// T204.
    PositionRequest,
    /// T205.
    Grant,
    /// T206.
    Warning,
    /// T207.
    StopTalking,
    /// T208.
    Conflict,
    /// T230.
    Inactivity,
    /// T233.
    UserAction,
    /// Our own: after a denial, the time in which another arbitrator may still grant the request.
    SecondAnswer,
}

/// A message, and the SSRC in its header.
struct Heard {
    sender: Ssrc,
    kind: Kind,
    fields: Fields,
}
