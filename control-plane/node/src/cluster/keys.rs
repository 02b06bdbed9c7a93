//! Where things are in etcd, after the prefix.
//!
//! | Key | Holds | Ends with the node's lease |
//! |---|---|---|
//! | `format`, `calls/{call}/…`, `sessions/{session}/…` | The records of the embedded store | |
//! | `owners/{name}` | The [`Owner`](super::roster::Owner) of a call or session | |
//! | `held/{run}/{name}` | The same, by owner. The first release does not write these | |
//! | `missed/{name}/{number}` | Changes that another node made, for the owner to take in | |
//! | `nodes/{url}`, `loads/{url}` | A [`Presence`](super::roster::Presence), and how busy that node is | Yes |
//! | `fences/{url}` | The number of that node's last write | |
//! | `bars/{run}` | Nothing. That run may not write, while another takes its calls over | The other's |
//!
//! A name is a call's id, or `sessions/` and a session's.

use super::etcd::Span;
use crate::model::{Subject, record};

const BARS: &str = "bars/";
const FENCES: &str = "fences/";
pub(super) const HELD: &str = "held/";
pub(super) const LOADS: &str = "loads/";
pub(super) const MISSED: &str = "missed/";
pub(super) const NODES: &str = "nodes/";
pub(super) const OWNERS: &str = "owners/";
/// An id has no slash, so this starts no call's name.
const SESSIONS: &str = "sessions/";

/// The last four of those sort together, so one watch has them all, in etcd's order.
pub(super) fn watched() -> Span {
    Span { from: LOADS.to_owned(), to: record::end_of(OWNERS) }
}

fn name(subject: &Subject) -> String {
    format!("{}{}", if subject.is_call() { "" } else { SESSIONS }, subject.id())
}

fn named(name: &str) -> Option<Subject> {
    match name.strip_prefix(SESSIONS) {
        Some(id) => id.to_owned().try_into().ok().map(Subject::Session),
        None => name.to_owned().try_into().ok().map(Subject::Call),
    }
}

pub(super) fn records(subject: &Subject) -> Span {
    Span::under(&record::key(subject, ""))
}

pub(super) fn owner(subject: &Subject) -> String {
    format!("{OWNERS}{}", name(subject))
}

pub(super) fn held_by(run: u64) -> Span {
    Span::under(&format!("{HELD}{run:016x}/"))
}

pub(super) fn held(run: u64, subject: &Subject) -> String {
    format!("{}{}", held_by(run).from, name(subject))
}

pub(super) fn missed(subject: &Subject, run: u64, count: u64) -> String {
    format!("{MISSED}{}/{run:016x}-{count:016x}", name(subject))
}

/// Whether this run wrote a [`missed`] key.
pub(super) fn is_missed_from(key: &str, run: u64) -> bool {
    key.rsplit_once('/').is_some_and(|(_, number)| number.starts_with(&format!("{run:016x}-")))
}

/// Undoes [`owner`], [`held`] and [`missed`].
pub(super) fn subject_of(key: &str) -> Option<Subject> {
    if let Some(rest) = key.strip_prefix(HELD) {
        named(rest.split_once('/')?.1)
    } else if let Some(rest) = key.strip_prefix(MISSED) {
        named(rest.rsplit_once('/')?.0)
    } else {
        named(key.strip_prefix(OWNERS)?)
    }
}

pub(super) fn node(url: &str) -> String {
    format!("{NODES}{url}")
}

pub(super) fn load(url: &str) -> String {
    format!("{LOADS}{url}")
}

pub(super) fn fence(url: &str) -> String {
    format!("{FENCES}{url}")
}

pub(super) fn bar(run: u64) -> String {
    format!("{BARS}{run:016x}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_named_sessions_is_no_session() {
        let id = || "sessions".to_owned().try_into().unwrap();
        for subject in [Subject::Call(id()), Subject::Session(id())] {
            for key in [owner(&subject), held(7, &subject), missed(&subject, 7, 1)] {
                assert_eq!(subject_of(&key).as_ref(), Some(&subject), "{key}");
            }
            let key = missed(&subject, 7, 1);
            assert!(is_missed_from(&key, 7) && !is_missed_from(&key, 1));
        }
    }
}
