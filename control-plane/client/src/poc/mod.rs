//! A PoC client on real sockets: any number of simultaneous sessions, with speech and messages.

mod msrp_connection;
mod session;

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::os::fd::BorrowedFd;
use std::time::{Instant, SystemTime};

use mcdist_protocol::Dialect;
use mcdist_protocol::msrp::{Content, Status};
use mcdist_protocol::poc::{ClientSettings, Focus, Notice, Preference, Request, Sessions};

pub use self::session::{PocSession, PocSession as Session, SendError};
use crate::Error;
use crate::api::Api;
use crate::transport::Join;

/// A request that the user makes now, at this priority.
pub fn request(priority: u8) -> Request {
    Request::new(Some(priority), Some(SystemTime::now().into()))
}

/// Names one of a phone's sessions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SessionId(u32);

/// What a session has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Media {
    /// Speech over RTP.
    pub audio: bool,
    /// Texts and files over MSRP.
    pub messages: bool,
    /// A floor control entity. Without one, the member only receives.
    pub floor: bool,
}

/// All of them.
impl Default for Media {
    fn default() -> Self {
        Self { audio: true, messages: true, floor: true }
    }
}

/// What a session asks for beyond its [`Join`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Setup {
    /// All of them by default.
    pub media: Media,
    /// With [`Join::request`]: how many packets it would like to send before anybody has answered.
    pub preload: u16,
    /// The codes that stand in for the items of version 2. The node is told of them.
    pub dialect: Dialect,
    /// The longest message that it takes, in octets.
    pub max_message: u64,
}

impl Default for Setup {
    fn default() -> Self {
        Self {
            media: Media::default(),
            preload: 0,
            dialect: Dialect::default(),
            max_message: 256 << 20,
        }
    }
}

/// What a phone's user hears of one session.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// News from its floor.
    Floor(Notice),
    /// An RTP packet to render.
    Audio(Vec<u8>),
    /// A text or a file.
    Received(Content),
    /// A message began to arrive, and was abandoned.
    Incomplete,
    /// The node has all of our message.
    Sent,
    /// It refused our message with this status. Without one, the floor or the connection was lost.
    NotSent(Option<Status>),
    /// The MSRP connection has failed. [`Phone::modify`] opens a new one.
    MessagesLost(String),
}

/// One user's sessions. Dropping it leaves them all.
///
/// Call [`next_event`](Self::next_event) until it has none, then [`wait`](crate::wait) on its
/// [`sockets`](Self::sockets) until its [`deadline`](Self::deadline).
#[derive(Debug, Default)]
pub struct Phone {
    sessions: BTreeMap<SessionId, PocSession>,
    simultaneous: Sessions<SessionId>,
    joined: u32,
    events: VecDeque<(SessionId, Event)>,
}

impl Phone {
    /// Joins a PoC call as a secondary session. `tune` may adjust its machine.
    pub fn join(
        &mut self,
        api: &Api,
        join: &Join,
        setup: Setup,
        tune: impl FnOnce(&mut ClientSettings),
    ) -> Result<SessionId, Error> {
        let session = PocSession::join(api, join, setup, tune)?;
        let id = SessionId(self.joined);
        self.joined += 1;
        self.sessions.insert(id, session);
        self.simultaneous.establish(id);
        Ok(id)
    }

    /// Leaves a session, and tells whether the node heard.
    pub fn leave(&mut self, id: SessionId) -> Result<(), Error> {
        self.simultaneous.release(id);
        self.sessions.remove(&id).map_or(Ok(()), PocSession::leave)
    }

    /// Its sessions, oldest first.
    pub fn sessions(&self) -> impl Iterator<Item = (SessionId, &PocSession)> {
        self.sessions.iter().map(|(&id, session)| (id, session))
    }

    /// One of them, to talk or send in.
    pub fn session(&mut self, id: SessionId) -> Option<&mut PocSession> {
        self.sessions.get_mut(&id)
    }

    /// Which session is active, and why.
    pub fn focus(&self) -> Option<Focus<SessionId>> {
        self.simultaneous.focus()
    }

    /// Makes a session the primary one, or none. Its bursts interrupt those of the others.
    pub fn set_primary(&mut self, id: Option<SessionId>) -> Result<(), Error> {
        self.change(|sessions| sessions.set_primary(id))
    }

    /// Hears only this session from now on, or any again.
    pub fn set_locked(&mut self, id: Option<SessionId>) -> Result<(), Error> {
        self.change(|sessions| sessions.set_locked(id))
    }

    /// Adds or removes media or the floor with a re-INVITE (PoC User Plane 6.2.4A).
    pub fn modify(&mut self, id: SessionId, media: Media) -> Result<(), Error> {
        let Some(session) = self.sessions.get_mut(&id) else { return Ok(()) };
        session.set_media(media)
    }

    /// Sends a re-INVITE in each session whose rank the change alters.
    fn change(&mut self, change: impl FnOnce(&mut Sessions<SessionId>)) -> Result<(), Error> {
        let mut changed = self.simultaneous.clone();
        change(&mut changed);
        let mut sessions: Vec<_> = self.sessions.iter_mut().collect();
        // A new lock comes before the old one goes, so that no third session is heard in between.
        sessions.sort_by_key(|(id, _)| changed.locked() != Some(**id));
        for (&id, session) in sessions {
            let primary = changed.primary() == Some(id);
            let locked = changed.locked() == Some(id);
            let preference = Preference::new(primary, locked);
            if preference != session.preference() {
                session.set_preference(preference)?;
            }
        }
        self.simultaneous = changed;
        Ok(())
    }

    /// The next thing that has happened, if any. It waits only to tell the node that a grant has
    /// ended a lock, or that a call has ended.
    pub fn next_event(&mut self) -> io::Result<Option<(SessionId, Event)>> {
        if self.events.is_empty() {
            for (&id, session) in &mut self.sessions {
                self.events.extend(session.receive()?.map(|event| (id, event)));
            }
            self.release_ended_calls();
        }
        while let Some((id, event)) = self.events.pop_front() {
            match event {
                Event::Audio(_) if !self.simultaneous.handle_media(id) => continue,
                Event::Floor(Notice::Granted(_)) => {
                    if let Err(error) = self.change(|it| it.handle_granted(id)) {
                        tracing::warn!(%error, "cannot tell the node that the lock has ended");
                        self.simultaneous.handle_granted(id);
                    }
                }
                _ => {}
            }
            return Ok(Some((id, event)));
        }
        Ok(None)
    }

    /// A call's lock and rank end with it (PoC User Plane 6.2.10.2.5, 6.2.10.4.1 to 6.2.10.4.3).
    fn release_ended_calls(&mut self) {
        for (&id, session) in &mut self.sessions {
            if !session.take_end() {
                continue;
            }
            self.simultaneous.release(id);
            if session.is_pre_established() {
                self.simultaneous.establish(id);
            }
            if let Err(error) = session.finish_call() {
                tracing::warn!(%error, "cannot tell the node that a call has ended");
            }
        }
    }

    /// What to wait on for the next event.
    pub fn sockets(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.sessions.values().flat_map(PocSession::sockets)
    }

    /// When to look for an event even if no socket has anything.
    pub fn deadline(&self) -> Option<Instant> {
        let waiting = self.events.front().map(|_| Instant::now());
        self.sessions.values().filter_map(PocSession::deadline).chain(waiting).min()
    }
}
