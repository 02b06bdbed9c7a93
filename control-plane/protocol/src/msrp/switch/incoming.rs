//! The messages that members send.

use std::sync::Arc;

use super::outgoing::{Chunk, Heading};
use super::{Leg, News, Switch};
use crate::msrp::{Flag, Piece, Status};

/// How many messages one member may have under way.
const MAX_INTERLEAVED: usize = 8;

/// A message of which more is to come.
#[derive(Debug)]
pub(super) struct Incoming {
    heading: Arc<Heading>,
    length: u64,
    /// It has been abandoned towards the receivers, and is kept only to tell its sender so.
    is_cut: bool,
}

impl Incoming {
    pub(super) fn is_open(&self) -> bool {
        !self.is_cut
    }
}

impl Switch {
    /// Passes a piece of a SEND on. Gives the message's length if that completes it.
    pub(super) fn take_chunk(&mut self, leg: Leg, piece: Piece) -> Result<Option<u64>, Status> {
        let session = self.sessions.get_mut(&leg).ok_or(Status::NO_SESSION)?;
        let id = piece.head.header("Message-ID");
        let place = session.incoming.iter().position(|it| Some(&*it.heading.id) == id);
        let begun = place.map(|place| session.incoming.remove(place));
        // A message that failed may be sent anew under its id (RFC 4975 5.4).
        let starts_anew = matches!(piece.place(), Ok((0, _)));
        let begun = begun.filter(|message| message.is_open() || !starts_anew);
        let mut message = match begun {
            None if piece.is_bodiless() => return Ok(None),
            None => self.begin(leg, &piece)?,
            Some(message) => message,
        };
        let flag = piece.flag.unwrap_or(Flag::More);
        let outcome = self.check(&message, &piece);
        match outcome {
            Ok(before) => {
                message.length = message.length.max(before + piece.body.len() as u64);
                let heading = Arc::clone(&message.heading);
                self.fan_out(leg, Chunk::new(heading, before, piece.body, flag, &self.meter));
            }
            Err(_) => self.cut(leg, &mut message),
        }
        let length = message.length;
        if flag == Flag::More {
            self.sessions.entry(leg).and_modify(|session| session.incoming.push(message));
        }
        outcome?;
        self.news.extend((flag == Flag::Last).then_some(News::Accepted(leg)));
        Ok((flag == Flag::Last).then_some(length))
    }

    fn begin(&mut self, leg: Leg, piece: &Piece) -> Result<Incoming, Status> {
        let session = self.sessions.get_mut(&leg).filter(|it| it.has_floor && it.direction.sends());
        let incoming = &mut session.ok_or(Status::FORBIDDEN)?.incoming;
        let (before, total) = piece.place()?;
        incoming.retain(Incoming::is_open);
        if before > 0 || incoming.len() == MAX_INTERLEAVED {
            return Err(Status::STOP_SENDING);
        }
        self.last_serial = self.last_serial.wrapping_add(2);
        let heading = Arc::new(Heading::new(self.last_serial, &piece.head, total)?);
        let message = Incoming { heading, length: 0, is_cut: false };
        self.check(&message, piece)?;
        self.offer(leg, &message.heading);
        Ok(message)
    }

    /// Gives the piece's place in its message. Chunks may overlap, but must leave no gap.
    fn check(&self, message: &Incoming, piece: &Piece) -> Result<u64, Status> {
        let (before, total) = piece.place()?;
        let length = total.unwrap_or(0).max(before + piece.body.len() as u64);
        if message.is_cut || before > message.length || length > self.limits.message_octets {
            return Err(Status::STOP_SENDING);
        }
        Ok(before)
    }

    /// Abandons every message that a member has under way.
    pub(super) fn cut_off(&mut self, leg: Leg) {
        let Some(session) = self.sessions.get_mut(&leg) else { return };
        let mut incoming = std::mem::take(&mut session.incoming);
        incoming.iter_mut().for_each(|message| self.cut(leg, message));
        self.sessions.entry(leg).and_modify(|session| session.incoming = incoming);
    }

    fn cut(&mut self, leg: Leg, message: &mut Incoming) {
        if !std::mem::replace(&mut message.is_cut, true) {
            let heading = Arc::clone(&message.heading);
            self.fan_out(leg, Chunk::abandoning(heading, message.length, &self.meter));
        }
    }
}
