//! What every other folder speaks of: ids, kinds of call, members, effects, ranks and timers.

mod call;
mod dialect;
mod direction;
mod effect;
mod ids;
mod member;
mod participant_type;
mod poc;
mod queue;
mod rank;
mod stream_name;
mod timers;

pub use self::call::{CallType, Reception, Service};
pub use self::dialect::{Dialect, ItemCode, ResultOctet, VideoSsrcId};
pub use self::direction::Direction;
pub use self::effect::{Discard, Effect, Event, EventKind, Output, Reason, Route};
pub use self::ids::{MemberId, Ssrc, Ssrcs, SsrcsInUse, StreamId};
pub(crate) use self::member::ANONYMOUS;
pub use self::member::{ControlProfile, ImplicitOutcome, ImplicitRequest, Link, MemberProfile};
pub use self::participant_type::ParticipantType;
pub(crate) use self::participant_type::{OwnType, UNKNOWN_TYPE};
pub use self::poc::{Preference, priority};
pub(crate) use self::queue::{Request, RequestQueue};
pub(crate) use self::rank::{Rank, Urgency};
pub use self::stream_name::StreamName;
pub use self::timers::Retry;
pub(crate) use self::timers::{Expiry, Timers};
