//! A handset's end of its session. It connects, sends one message at a time, and puts together
//! those that it receives.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::decoder::LONGEST_PIECE;
use super::path::unguessable;
use super::{ByteRange, Decoder, Flag, Head, Kind, Malformed, Path, Piece, Status};

/// RFC 4975 7.1.1.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(30);
/// The tag of the SEND that binds the connection. Messages count on from it.
const BINDING: u32 = 0;
const MAX_INTERLEAVED: usize = 16;

/// A whole message.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Content {
    /// Its media type.
    pub content_type: String,
    /// Its file name. From a peer this is any text, and not fit to be used as a path.
    pub name: Option<String>,
    /// The text or the file.
    pub octets: Vec<u8>,
}

impl Content {
    /// A text, or with a `name` a file.
    pub fn new(content_type: &str, name: Option<String>, octets: Vec<u8>) -> Self {
        Self { content_type: content_type.to_owned(), name, octets }
    }
}

/// What an endpoint's user is told.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Notice {
    /// The peer has answered the SEND that binds the connection.
    Bound(Status),
    /// A message has begun to arrive.
    Arriving,
    /// A message has arrived whole.
    Received(Content),
    /// A message will not arrive whole: its sender abandoned it, or it is too long for us.
    Incomplete,
    /// The outcome of our message: [`Status::OK`] once the peer has reported all of it.
    Sent(Status),
}

#[derive(Debug)]
struct Outgoing {
    tag: u32,
    id: String,
    content: Content,
    /// `None` once its last chunk is written.
    written: Option<usize>,
    /// Since when the peer has said nothing of it.
    waits_since: Instant,
}

/// One end of one session, on a connection of its own.
#[derive(Debug)]
pub struct Endpoint {
    own: Path,
    peer: Path,
    decoder: Decoder,
    /// Whole frames that go ahead of the next chunk.
    replies: Vec<u8>,
    last_tag: u32,
    outgoing: Option<Outgoing>,
    /// By Message-ID.
    incoming: Vec<(String, Content)>,
    notices: VecDeque<Notice>,
}

impl Endpoint {
    /// For a connection that we have opened (RFC 4975 5.4). It holds at most `own.max_size` octets
    /// of the messages that are arriving.
    pub fn new(own: Path, peer: Path) -> Self {
        let mut replies = Vec::new();
        Head::request(Kind::Send, BINDING, &peer.uris, &own.uris)
            .with("Message-ID", new_message_id())
            .with("Byte-Range", ByteRange::of_chunk(0, 0, Some(0)))
            .write(&[], Flag::Last, &mut replies);
        Self {
            own,
            peer,
            decoder: Decoder::default(),
            replies,
            last_tag: BINDING,
            outgoing: None,
            incoming: Vec::new(),
            notices: VecDeque::new(),
        }
    }

    /// Starts to send a message, in the place of any that is under way. One that the peer's SDP
    /// rules out fails at once, with the status that the peer would give.
    pub fn send(&mut self, now: Instant, content: Content) {
        self.abandon();
        if !self.peer.has_room_for(content.octets.len() as u64) {
            self.notices.push_back(Notice::Sent(Status::STOP_SENDING));
        } else if !self.peer.accepts(&content.content_type) {
            self.notices.push_back(Notice::Sent(Status::UNSUPPORTED_TYPE));
        } else {
            self.last_tag += 1;
            let (tag, id) = (self.last_tag, new_message_id());
            self.outgoing = Some(Outgoing { tag, id, content, written: Some(0), waits_since: now });
        }
    }

    /// Stops sending.
    pub fn abandon(&mut self) {
        if let Some(outgoing @ Outgoing { written: Some(written @ 1..), .. }) = self.outgoing.take()
        {
            self.chunk_head(&outgoing, written, 0).write(&[], Flag::Abandoned, &mut self.replies);
        }
    }

    /// Appends the replies that wait, or else the next chunk. Call it whenever the connection has
    /// taken the last of them.
    pub fn transmit(&mut self, out: &mut Vec<u8>) {
        if !self.replies.is_empty() {
            return out.append(&mut self.replies);
        }
        let Some(outgoing @ Outgoing { written: Some(written), content, .. }) = &self.outgoing
        else {
            return;
        };
        let end = content.octets.len().min(written + LONGEST_PIECE);
        let is_last = end == content.octets.len();
        let mut head = self.chunk_head(outgoing, *written, end - written);
        if let Some(name) = &content.name {
            let name = name.replace(|it: char| it.is_control() || it == '"' || it == '\\', "_");
            head =
                head.with("Content-Disposition", format_args!("attachment; filename=\"{name}\""));
        }
        let flag = if is_last { Flag::Last } else { Flag::More };
        let head = head.with("Content-Type", content.content_type.replace(char::is_control, ""));
        head.write(&content.octets[*written..end], flag, out);
        if let Some(outgoing) = &mut self.outgoing {
            outgoing.written = (!is_last).then_some(end);
        }
    }

    fn chunk_head(&self, outgoing: &Outgoing, before: usize, length: usize) -> Head {
        let total = Some(outgoing.content.octets.len() as u64);
        Head::request(Kind::Send, outgoing.tag, &self.peer.uris, &self.own.uris)
            .with("Message-ID", &outgoing.id)
            .with("Success-Report", "yes")
            .with("Byte-Range", ByteRange::of_chunk(before as u64, length, total))
    }

    /// Takes what the connection has delivered. After an error, close it.
    pub fn receive(&mut self, now: Instant, octets: &[u8]) -> Result<(), Malformed> {
        self.decoder.push(octets);
        while let Some(piece) = self.decoder.pop()? {
            match piece.head.kind {
                Kind::Send => self.on_send(&piece),
                _ if piece.flag.is_none() => {}
                Kind::Response(status) => self.on_response(now, piece.head.tag(), status),
                Kind::Report => self.on_report(&piece.head),
                Kind::Unknown => piece.head.respond(Status::UNKNOWN_METHOD, &mut self.replies),
            }
        }
        Ok(())
    }

    fn on_response(&mut self, now: Instant, tag: Option<u32>, status: Status) {
        match &mut self.outgoing {
            _ if tag == Some(BINDING) => self.notices.push_back(Notice::Bound(status)),
            Some(outgoing) if tag != Some(outgoing.tag) => {}
            Some(outgoing) if status == Status::OK => outgoing.waits_since = now,
            Some(_) => self.finish(status),
            None => {}
        }
    }

    fn on_report(&mut self, head: &Head) {
        let Some(outgoing) = &self.outgoing else { return };
        let code = head.header("Status").and_then(|status| status.split(' ').nth(1)?.parse().ok());
        let range = head.header("Byte-Range").and_then(|range| range.parse::<ByteRange>().ok());
        let is_whole = range.and_then(|it| it.last) == Some(outgoing.content.octets.len() as u64);
        if let Some(status) = code.map(Status)
            && head.header("Message-ID") == Some(&outgoing.id)
            && (is_whole || status != Status::OK)
        {
            self.finish(status);
        }
    }

    fn finish(&mut self, status: Status) {
        self.abandon();
        self.notices.push_back(Notice::Sent(status));
    }

    fn on_send(&mut self, piece: &Piece) {
        let outcome = self.assemble(piece);
        if outcome.is_err() && self.take_incoming(&piece.head).is_some() {
            self.notices.push_back(Notice::Incomplete);
        }
        let Some(flag) = piece.flag else { return };
        piece.head.respond(outcome.err().unwrap_or(Status::OK), &mut self.replies);
        if flag != Flag::More
            && let Some(content) = self.take_incoming(&piece.head)
        {
            if flag == Flag::Abandoned {
                return self.notices.push_back(Notice::Incomplete);
            }
            piece.head.report_success(content.octets.len() as u64, &mut self.replies);
            self.notices.push_back(Notice::Received(content));
        }
    }

    /// Chunks may overlap, where the later one wins, but must leave no gap.
    fn assemble(&mut self, piece: &Piece) -> Result<(), Status> {
        let head = &piece.head;
        if !self.own.is_named_by(head.required("To-Path")?) {
            return Err(Status::NO_SESSION);
        }
        if piece.is_bodiless() {
            return Ok(());
        }
        let (id, (before, total)) = (head.required("Message-ID")?, piece.place()?);
        let held: usize = self.incoming.iter().map(|(_, content)| content.octets.len()).sum();
        let known = self.incoming.iter().position(|(other, _)| other == id);
        if known.is_none() && before == 0 && self.incoming.len() < MAX_INTERLEAVED {
            let content_type = head.required("Content-Type")?.to_owned();
            let name = head.header("Content-Disposition").and_then(file_name);
            self.incoming.push((id.to_owned(), Content { content_type, name, octets: Vec::new() }));
            self.notices.push_back(Notice::Arriving);
        }
        let fits = self.own.has_room_for(total.unwrap_or(0).max((held + piece.body.len()) as u64));
        let found = self.incoming.iter_mut().find(|(other, _)| other == id);
        let (_, Content { octets, .. }) = found
            .filter(|(_, content)| fits && before <= content.octets.len() as u64)
            .ok_or(Status::STOP_SENDING)?;
        let start = before as usize;
        let overlap = start..octets.len().min(start + piece.body.len());
        octets.splice(overlap, piece.body.iter().copied());
        Ok(())
    }

    fn take_incoming(&mut self, head: &Head) -> Option<Content> {
        let id = head.header("Message-ID")?;
        let place = self.incoming.iter().position(|(other, _)| other == id)?;
        Some(self.incoming.remove(place).1)
    }

    /// Fails a message of which the peer has said nothing for too long.
    pub fn handle_timeout(&mut self, now: Instant) {
        if self.poll_timeout().is_some_and(|deadline| deadline <= now) {
            self.finish(Status::TIMEOUT);
        }
    }

    /// When to call [`handle_timeout`](Self::handle_timeout).
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.outgoing.as_ref().map(|outgoing| outgoing.waits_since + RESPONSE_TIMEOUT)
    }

    /// The next thing to tell the user.
    pub fn poll_notice(&mut self) -> Option<Notice> {
        self.notices.pop_front()
    }
}

fn new_message_id() -> String {
    format!("{:016x}", unguessable())
}

/// RFC 2183 2.3.
fn file_name(disposition: &str) -> Option<String> {
    let (_, value) = disposition.split_once("filename=")?;
    let name = match value.strip_prefix('"') {
        Some(quoted) => quoted.split('"').next(),
        None => value.split(';').next(),
    };
    name.map(str::to_owned)
}
