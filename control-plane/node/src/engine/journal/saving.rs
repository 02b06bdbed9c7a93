//! From a call or session to its records.

use crate::engine::call::record::save_member;
use crate::engine::calls::Calls;
use crate::model::record::{self, SESSION};
use crate::model::{Edits, Id, Subject};

/// The records with SDP in them: those of these members of a call, or that of a session.
pub(super) fn save_parties<'a>(
    calls: &Calls,
    subject: &Subject,
    members: impl IntoIterator<Item = &'a Id>,
) -> Edits {
    match subject {
        Subject::Session(id) => {
            [(SESSION.to_owned(), calls.sessions.get(id).map(|it| it.save()))].into()
        }
        Subject::Call(id) => {
            let save = |member: &Id| save_member(calls.get(id).ok()?, member);
            members.into_iter().map(|it| (record::member_name(it), save(it))).collect()
        }
    }
}
