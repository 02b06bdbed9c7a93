//! The off-network notices in plain words.

use mcdist_protocol::mcptt::off_network::{Ending, Notice};

use crate::cli::client::mcx::notices::{FLOOR_DENIED, reason, short};

pub(super) fn describe(notice: &Notice) -> String {
    let words = match notice {
        Notice::Granted => "granted: transmitting",
        Notice::GrantOffered => "next in line: confirm with `request` to transmit",
        Notice::Denied(cause) => &format!("rejected: {}", reason(cause.as_ref(), FLOOR_DENIED)),
        Notice::Queued(info) => &format!("queued at position {}", info.position),
        Notice::QueueLost => "the queue was lost: asking again",
        Notice::RequestCancelled => "no longer queued",
        Notice::StopSoon(time) => &format!("{} left", humantime::format_duration(*time)),
        Notice::Conflict => "somebody else transmits as well",
        Notice::Ended(Ending::Released) => "released",
        Notice::Ended(Ending::TooLong) => "revoked: it went on too long",
        Notice::Ended(Ending::Preempted) => "revoked: pre-empted by another request",
        Notice::Ended(Ending::ConflictLost) => "revoked: a stronger talker came within reach",
        Notice::Ended(Ending::Silence) => "revoked: no speech was sent",
        Notice::Talker { user: Some(user), .. } => &format!("{} transmits", short(user)),
        Notice::Talker { ssrc, .. } => &format!("anonymous-{ssrc} transmits"),
        Notice::Idle => "nobody transmits",
        Notice::Inactive => "nobody has transmitted for a long time",
        other => &format!("{other:?}"),
    };
    words.to_owned()
}
