//! The copies that members receive.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, HashSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use super::{ConnectionId, Leg, News, Session, Switch};
use crate::MemberId;
use crate::msrp::{ByteRange, Flag, Head, Kind, Status};

/// Half of the longest head that we read, which leaves the rest for our own paths and ids. A longer
/// heading could make a receiver close its connection.
const LONGEST_HEADING: usize = 2048;

/// Added to a message's serial, which is even, in the transaction id of its last chunk.
const LAST_CHUNK: u32 = 1;

/// What all the chunks of a message say alike.
#[derive(Debug)]
pub(super) struct Heading {
    /// Ours for the message. It ends the transaction ids, so that a response names its message.
    serial: u32,
    pub id: String,
    total: Option<u64>,
    /// The `Content-` headers, Content-Type last.
    content: Vec<(String, String)>,
}

impl Heading {
    pub(super) fn new(serial: u32, head: &Head, total: Option<u64>) -> Result<Self, Status> {
        let describes_content = |(name, _): &&(String, String)| {
            let name = name.to_ascii_lowercase();
            name.starts_with("content-") && name != "content-type"
        };
        let mut content: Vec<_> = head.headers.iter().filter(describes_content).cloned().collect();
        content.push(("Content-Type".to_owned(), head.required("Content-Type")?.to_owned()));
        let heading = Self { serial, id: head.required("Message-ID")?.to_owned(), total, content };
        if heading.octets() > LONGEST_HEADING { Err(Status::BAD_REQUEST) } else { Ok(heading) }
    }

    fn content_type(&self) -> &str {
        self.content.last().map_or("", |(_, value)| value)
    }

    fn octets(&self) -> usize {
        let header = |(name, value): &(String, String)| {
            size_of::<(String, String)>() + name.len() + value.len()
        };
        size_of::<Self>() + self.id.len() + self.content.iter().map(header).sum::<usize>()
    }
}

/// The memory of all chunks that are alive.
#[derive(Clone, Debug, Default)]
pub(super) struct Meter(Arc<Counts>);

#[derive(Debug, Default)]
struct Counts {
    octets: AtomicUsize,
    chunks_so_far: AtomicU64,
}

impl Meter {
    pub(super) fn octets(&self) -> usize {
        self.0.octets.load(Relaxed)
    }
}

/// Part of a message, shared by all who have yet to take it.
#[derive(Debug)]
pub(super) struct Chunk {
    /// In the order of arrival, over all calls.
    number: u64,
    heading: Arc<Heading>,
    before: u64,
    body: Vec<u8>,
    flag: Flag,
    meter: Meter,
    charged: usize,
}

impl Chunk {
    pub(super) fn new(
        heading: Arc<Heading>,
        before: u64,
        body: Vec<u8>,
        flag: Flag,
        meter: &Meter,
    ) -> Self {
        let number = meter.0.chunks_so_far.fetch_add(1, Relaxed);
        let mut chunk =
            Self { number, heading, before, body, flag, meter: meter.clone(), charged: 0 };
        // With all that it keeps alive, so that tiny chunks cannot slip under the budget.
        chunk.charge(size_of::<Self>() + chunk.body.len() + chunk.heading.octets());
        chunk
    }

    pub(super) fn abandoning(heading: Arc<Heading>, before: u64, meter: &Meter) -> Self {
        Self::new(heading, before, Vec::new(), Flag::Abandoned, meter)
    }

    fn charge(&mut self, octets: usize) {
        self.charged += octets;
        self.meter.0.octets.fetch_add(octets, Relaxed);
    }

    fn write(&self, session: &Session, out: &mut Vec<u8>) {
        let Heading { serial, id, total, content } = &*self.heading;
        let tag = if self.flag == Flag::Last { serial | LAST_CHUNK } else { *serial };
        let mut head = Head::request(Kind::Send, tag, &session.peer.uris, &session.own_uri)
            .with("Message-ID", id)
            .with("Byte-Range", ByteRange::of_chunk(self.before, self.body.len(), *total));
        head.headers.extend_from_slice(content);
        head.write(&self.body, self.flag, out);
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        self.meter.0.octets.fetch_sub(self.charged, Relaxed);
    }
}

/// What one member has yet to take.
#[derive(Debug, Default)]
pub(super) struct Backlog {
    chunks: VecDeque<Arc<Chunk>>,
    /// How many messages it has been sent to their end, and has not answered.
    unconfirmed: usize,
    /// The serials of the messages whose further chunks it is to get.
    expected: Vec<u32>,
    /// The messages of which it has had a part, with how much.
    begun: Vec<(Arc<Heading>, u64)>,
}

impl Backlog {
    fn push(&mut self, chunk: Arc<Chunk>) {
        if chunk.flag != Flag::More {
            self.expected.retain(|&serial| serial != chunk.heading.serial);
        }
        self.chunks.push_back(chunk);
    }

    fn pop(&mut self) -> Option<Arc<Chunk>> {
        let chunk = self.chunks.pop_front()?;
        self.unconfirmed += usize::from(chunk.flag == Flag::Last);
        if self.chunks.len() < self.chunks.capacity() / 4 {
            self.chunks.shrink_to(2 * self.chunks.len());
        }
        self.begun.retain(|(heading, _)| heading.serial != chunk.heading.serial);
        if chunk.flag == Flag::More {
            self.begun.push((Arc::clone(&chunk.heading), chunk.before + chunk.body.len() as u64));
        }
        Some(chunk)
    }

    fn oldest(&self) -> Option<u64> {
        self.chunks.front().map(|chunk| chunk.number)
    }

    fn is_still_sending(&self, serial: u32) -> bool {
        self.begun.iter().any(|(heading, _)| heading.serial == serial)
    }

    /// Gives up the messages that are `doomed`, and tells how many it had not given up before.
    fn drop_messages(&mut self, doomed: impl Fn(u32) -> bool, meter: &Meter) -> usize {
        let mut missed: HashSet<u32> = self.expected.extract_if(.., |it| doomed(*it)).collect();
        for chunk in std::mem::take(&mut self.chunks) {
            if !doomed(chunk.heading.serial) {
                self.push(chunk);
            } else if chunk.flag == Flag::Last {
                missed.insert(chunk.heading.serial);
            }
        }
        for (heading, length) in self.begun.clone() {
            if doomed(heading.serial) {
                self.push(Arc::new(Chunk::abandoning(heading, length, meter)));
            }
        }
        missed.len()
    }
}

fn others(
    sessions: &mut BTreeMap<Leg, Session>,
    sender: Leg,
) -> impl Iterator<Item = (&Leg, &mut Session)> {
    let member = |number| Leg { member: MemberId(number), ..sender };
    sessions.range_mut(member(0)..=member(u32::MAX)).filter(move |(leg, _)| **leg != sender)
}

impl Switch {
    /// Appends the replies that wait for a connection, or else its next chunk. Call it whenever the
    /// connection has taken the last of them.
    pub fn transmit(&mut self, id: ConnectionId, out: &mut Vec<u8>) {
        let Some(connection) = self.connections.get_mut(&id) else { return };
        if !connection.replies.is_empty() {
            return out.extend(std::mem::take(&mut connection.replies));
        }
        for _ in 0..connection.legs.len() {
            connection.legs.rotate_left(1);
            if let Some(session) = self.sessions.get_mut(&connection.legs[0])
                && let Some(chunk) = session.backlog.pop()
            {
                return chunk.write(session, out);
            }
        }
    }

    /// Settles who gets a new message. A member that joins later gets none of it.
    pub(super) fn offer(&mut self, sender: Leg, heading: &Heading) {
        for (&leg, session) in
            others(&mut self.sessions, sender).filter(|(_, it)| it.direction.receives())
        {
            let peer = &session.peer;
            if peer.accepts(heading.content_type()) && peer.has_room_for(heading.total.unwrap_or(0))
            {
                session.backlog.expected.push(heading.serial);
            } else {
                self.news.push_back(News::Missed(leg, 1));
            }
        }
    }

    /// For a message that outgrows the length that it told, or told none.
    fn spare_the_small(&mut self, sender: Leg, serial: u32, length: u64) {
        let small = others(&mut self.sessions, sender).filter(|(_, it)| {
            !it.peer.has_room_for(length) && it.backlog.expected.contains(&serial)
        });
        for leg in small.map(|(&leg, _)| leg).collect::<Vec<_>>() {
            self.drop_messages(leg, |other| other == serial);
        }
    }

    pub(super) fn fan_out(&mut self, sender: Leg, mut chunk: Chunk) {
        let length = chunk.before + chunk.body.len() as u64;
        if chunk.heading.total.is_none_or(|total| length > total) {
            self.spare_the_small(sender, chunk.heading.serial, length);
        }
        let mut receivers: Vec<_> = others(&mut self.sessions, sender).map(|(_, it)| it).collect();
        receivers.retain(|session| session.backlog.expected.contains(&chunk.heading.serial));
        chunk.charge(receivers.len() * 2 * size_of::<Arc<Chunk>>());
        let chunk = Arc::new(chunk);
        for Session { backlog, connection, .. } in receivers {
            self.news.extend(connection.filter(|_| backlog.chunks.is_empty()).map(News::Pending));
            backlog.push(Arc::clone(&chunk));
        }
        drop(chunk);
        self.keep_to_budget();
    }

    /// By age and not by size, or many small backlogs that nobody reads would fill the budget for
    /// good, and cost a willing reader every long message.
    fn keep_to_budget(&mut self) {
        if self.meter.octets() <= self.limits.backlog_octets {
            return;
        }
        let oldest = |(&leg, it): (_, &Session)| Some((Reverse(it.backlog.oldest()?), leg));
        let mut behind: BinaryHeap<_> = self.sessions.iter().filter_map(oldest).collect();
        while self.meter.octets() > self.limits.backlog_octets
            && let Some((_, furthest)) = behind.pop()
        {
            self.drop_messages(furthest, |_| true);
        }
    }

    /// Counts all that a member has not confirmed as missed, now that it no longer can.
    pub(super) fn write_off(&mut self, leg: Leg) {
        let Some(session) = self.sessions.get_mut(&leg) else { return };
        let mut backlog = std::mem::take(&mut session.backlog);
        let count = backlog.drop_messages(|_| true, &self.meter) + backlog.unconfirmed;
        self.news.extend((count > 0).then_some(News::Missed(leg, count)));
    }

    /// A receiver that refuses one chunk gets no more of its message (RFC 4975 10.5).
    pub(super) fn on_response(&mut self, id: ConnectionId, head: &Head, status: Status) {
        let (Ok(leg), Some(tag)) = (self.addressee(head), head.tag()) else { return };
        let session = self.sessions.get_mut(&leg).filter(|it| it.connection == Some(id));
        let Some(Session { backlog, .. }) = session else { return };
        if tag & LAST_CHUNK != 0 && backlog.unconfirmed > 0 {
            backlog.unconfirmed -= 1;
            self.news.extend((status != Status::OK).then_some(News::Missed(leg, 1)));
        } else if status != Status::OK && backlog.is_still_sending(tag) {
            self.drop_messages(leg, |serial| serial == tag);
        }
    }

    fn drop_messages(&mut self, leg: Leg, doomed: impl Fn(u32) -> bool) {
        if let Some(session) = self.sessions.get_mut(&leg) {
            let count = session.backlog.drop_messages(doomed, &self.meter);
            self.news.extend((count > 0).then_some(News::Missed(leg, count)));
            self.news.extend(session.connection.map(News::Pending));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn headers_too_long_to_pass_on_are_refused() {
        for name in ["Message-ID", "Content-Type", "Content-Disposition"] {
            let refusal = |length: usize| {
                let head = Head::request(Kind::Send, 0, "", "").with(name, "x".repeat(length));
                Heading::new(0, &head.with("Message-ID", 1).with("Content-Type", "a/b"), None).err()
            };
            assert_eq!([refusal(1024), refusal(3900)], [None, Some(Status::BAD_REQUEST)], "{name}");
        }
    }
}
