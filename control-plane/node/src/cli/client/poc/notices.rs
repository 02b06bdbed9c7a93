//! A PoC floor's notices, for people.

use mcdist_protocol::poc::{Granted, Notice, Taken, deny, revoke};

pub(super) fn describe(notice: &Notice) -> String {
    match notice {
        Notice::Granted(Granted { stop_talking: 0 | u16::MAX, .. }) => "granted".into(),
        Notice::Granted(granted) => format!("granted for {} s", granted.stop_talking),
        Notice::Denied { reason, .. } => format!("denied: {}", denial(*reason)),
        Notice::Queued(Some(position)) => format!("queued at position {position}"),
        Notice::Queued(None) => "queued".into(),
        Notice::RequestLost => "the request was not granted".into(),
        Notice::Alert(seconds) => format!("{seconds} s left to talk"),
        Notice::Revoked { reason, retry_after: 0 } => format!("revoked: {}", revocation(*reason)),
        Notice::Revoked { reason, retry_after } => {
            format!("revoked: {}; ask again in {retry_after} s", revocation(*reason))
        }
        Notice::Released => "released".into(),
        Notice::Taken(taken) => format!("taken by {}", name(taken)),
        Notice::Idle => "idle".into(),
        Notice::Connected(connect) => match &connect.session {
            Some(session) => format!("connected to {session}"),
            None => "connected".into(),
        },
        Notice::Disconnected => "disconnected".into(),
        other => format!("{other:?}"),
    }
}

/// A talker's address, nick name, or both.
pub(super) fn name(taken: &Taken) -> String {
    match [&taken.user, &taken.name].map(|it| it.as_deref().filter(|it| !it.is_empty())) {
        [Some(user), Some(nick)] => format!("{user} ({nick})"),
        [user, nick] => user.or(nick).unwrap_or("somebody").to_owned(),
    }
}

fn denial(reason: u8) -> &'static str {
    match reason {
        deny::TAKEN => "another member has the floor",
        deny::INTERNAL_ERROR => "the server is at fault",
        deny::ALONE => "nobody else is in the session",
        deny::RETRY_AFTER => "the retry-after time has not passed",
        deny::LISTEN_ONLY => "this member may only listen",
        _ => "for a reason that is not known",
    }
}

fn revocation(reason: u16) -> &'static str {
    match reason {
        revoke::ALONE => "nobody else is in the session",
        revoke::TOO_LONG => "the burst is too long",
        revoke::PREEMPTED => "pre-empted",
        _ => "no permission to send",
    }
}
