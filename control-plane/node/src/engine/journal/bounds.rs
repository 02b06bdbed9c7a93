//! Storing the bounds below which SRTCP keys may send. `srtcp` says why they have them.

use crate::engine::calls::Calls;
use crate::engine::context::Context;
use crate::engine::srtcp::Protection;
use crate::model::{Records, Subject, record};

/// Everybody who shares a key gets its new bound, since any of them may be the last to leave.
/// Finding them takes a while, but a bound lasts for very many messages.
pub(super) fn raise(calls: &mut Calls, cx: &mut Context<'_>) {
    let raised = cx.shared.keys.take_raised();
    if raised.is_empty() {
        return;
    }
    for call in calls.all_mut() {
        call.change_keys(cx, |protection, cx| cx.shared.keys.raise(protection, &raised));
    }
    for session in calls.sessions.all_mut() {
        if cx.shared.keys.raise(session.protection_mut(), &raised) {
            cx.shared.unsaved.note(cx.now, &Subject::Session(session.id().clone()), []);
        }
    }
}

/// Lets the bounds be used that are in those of the `stored` records with these names.
pub(super) fn confirm<'a>(
    calls: &mut Calls,
    subject: &Subject,
    stored: &Records,
    names: impl Iterator<Item = &'a str>,
    cx: &mut Context<'_>,
) {
    for name in names {
        if let Some(text) = stored.get(name)
            && let Some(protection) = protection_in(calls, subject, name)
        {
            cx.shared.keys.confirm(protection, text);
        }
    }
}

/// Of the member or session whose record has this name.
fn protection_in<'a>(
    calls: &'a mut Calls,
    subject: &Subject,
    name: &str,
) -> Option<&'a mut Protection> {
    match subject {
        Subject::Session(id) => Some(calls.sessions.get_mut(id)?.protection_mut()),
        Subject::Call(id) => {
            let call = calls.get_mut(id)?;
            let number = call.members().number_of(&record::member_named(name)?)?;
            Some(call.member_mut(number)?.protection_mut())
        }
    }
}
