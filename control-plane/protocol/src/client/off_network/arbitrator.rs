//! Who else has the floor, as far as a participant can tell.

use super::Notice;
use crate::Ssrc;

#[derive(Clone, Debug, Default)]
pub(super) struct Arbitrator {
    /// The current arbitrator, if that is somebody else.
    current: Option<Ssrc>,
    /// Whom it has granted the floor, until that one is heard.
    candidate: Option<Ssrc>,
    /// The same by name, if the grant told no SSRC.
    unnumbered: Option<String>,
    /// The talker that the user was last told of.
    announced: Option<Ssrc>,
}

impl Arbitrator {
    pub(super) fn is(&self, sender: Ssrc) -> bool {
        self.current == Some(sender)
    }

    pub(super) fn is_successor(&self, sender: Ssrc) -> bool {
        self.candidate == Some(sender)
    }

    /// Whether `sender` is the arbitrator or its successor.
    pub(super) fn is_known(&self, sender: Ssrc) -> bool {
        self.is(sender) || self.is_successor(sender)
    }

    /// The same, or it might be for all we know.
    pub(super) fn trusts(&self, sender: Ssrc) -> bool {
        self.current.is_none() || self.is_known(sender)
    }

    /// A packet that its sender's own grant overtook must not win the floor back.
    pub(super) fn may_talk(&self, source: Ssrc) -> bool {
        self.unnumbered.is_some()
            || self.candidate.or(self.current).is_none_or(|talker| talker == source)
    }

    /// Gives the notice for the user, if that is news.
    pub(super) fn follow(&mut self, talker: Ssrc, user: Option<String>) -> Option<Notice> {
        let awaited = self.unnumbered.take_if(|_| self.current != Some(talker));
        self.current = Some(talker);
        self.candidate = None;
        let is_news = self.announced.replace(talker) != Some(talker);
        is_news.then(|| Notice::Talker { ssrc: talker, user: user.or(awaited) })
    }

    /// The arbitrator has granted the floor to this user, who is whoever else is heard next.
    pub(super) fn await_unnumbered(&mut self, user: Option<String>) {
        self.unnumbered = user;
    }

    /// The talker just followed has only been granted the floor, by `granter`.
    pub(super) fn granted_by(&mut self, granter: Ssrc) {
        self.candidate = self.current.replace(granter);
    }

    /// Whoever denies a request arbitrates, unless we know better.
    pub(super) fn denied_by(&mut self, sender: Ssrc) {
        if self.candidate.is_none() && self.current.is_none() {
            self.current = Some(sender);
        }
    }

    pub(super) fn lose(&mut self) {
        *self = Self { announced: self.announced, ..Self::default() };
    }
}
