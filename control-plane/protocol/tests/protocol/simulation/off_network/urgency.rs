//! The referee's own account of who has declared what, and who still waits because of it.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use mcdist_protocol::CallType;
use mcdist_protocol::mcptt::off_network::{Action, Notice, State};

use super::group::Handset;
use crate::simulation::clock::ms;

/// The longest that any link takes. An answer may tell of a call that was graver this long ago.
const STALENESS: Duration = ms(1500);

/// A user that is queued behind a talker who has gone asks again after T203.
const LONGEST_WAIT: Duration = ms(4200);

/// 0 for a normal call, 1 for an imminent peril and 2 for an emergency.
pub(super) type Gravity = u8;

#[derive(Default)]
pub(super) struct Urgencies {
    /// Each user's changes, oldest first.
    changes: BTreeMap<usize, Vec<(Instant, Gravity)>>,
    /// Who has declared and not had the floor since, and when it last had reason to wait.
    unserved: BTreeMap<usize, Instant>,
}

impl Urgencies {
    pub(super) fn forget_waits(&mut self) {
        self.unserved.clear();
    }

    pub(super) fn of(&self, user: usize) -> Gravity {
        self.changes.get(&user).and_then(|all| all.last()).map_or(0, |&(_, gravity)| gravity)
    }

    /// The gravest that a message of this user's, arriving now, can show.
    pub(super) fn lately_of(&self, now: Instant, user: usize) -> Gravity {
        let mut gravest = 0;
        for &(at, gravity) in self.changes.get(&user).into_iter().flatten().rev() {
            gravest = gravest.max(gravity);
            if now - at > STALENESS {
                break;
            }
        }
        gravest
    }

    /// Tells whether the action changes the kind of call.
    pub(super) fn see_action(
        &mut self,
        now: Instant,
        user: usize,
        state: State,
        action: Action,
    ) -> bool {
        let gravity = match action {
            Action::Declare { call_type: CallType::Emergency, .. } => 2,
            Action::Declare { .. } => 1,
            Action::SetCallType(_) => 0,
            Action::Release => {
                self.unserved.remove(&user);
                return false;
            }
            _ => return false,
        };
        self.changes.entry(user).or_default().push((now, gravity));
        if gravity > 0 && state != State::Permitted {
            self.unserved.insert(user, now);
        } else {
            self.unserved.remove(&user);
        }
        true
    }

    pub(super) fn see_notice(&mut self, user: usize, notice: &Notice) {
        if matches!(notice, Notice::Granted | Notice::GrantOffered | Notice::RequestCancelled) {
            self.unserved.remove(&user);
        }
    }

    /// A declaration is never forgotten, and does not wait long behind a less urgent holder.
    pub(super) fn watch(&mut self, now: Instant, handsets: &[Handset]) {
        for user in self.unserved.keys().copied().collect::<Vec<_>>() {
            let state = handsets[user].machine.state();
            let is_forgotten = matches!(state, State::Silence | State::NoPermission);
            assert!(!is_forgotten, "{user} has declared an emergency, and asks for nothing");
            let holders = (0..handsets.len()).filter(|&it| {
                handsets[it].side == handsets[user].side
                    && handsets[it].machine.state() == State::Permitted
            });
            if holders.map(|it| self.of(it)).max().is_none_or(|gravest| gravest >= self.of(user)) {
                self.unserved.insert(user, now);
            }
            assert!(
                now - self.unserved[&user] <= LONGEST_WAIT,
                "{user}'s emergency is kept waiting"
            );
        }
    }
}
