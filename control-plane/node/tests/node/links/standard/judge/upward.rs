//! The node as a non-controlling function, which relays and says almost nothing itself (6.5.4).

use std::collections::BTreeMap;

use super::super::formats::{Way, field, indicator, source};
use super::super::{Kind, Message, Service, Track, Who};
use super::{Judge, acknowledges, references, require, take};

/// A message that must go up for a handset.
struct Due {
    who: Who,
    message: Message,
    /// The node makes it up, so it may have any field of its table.
    is_on_behalf: bool,
}

/// A temporary identifier that the node has used.
struct Identity {
    who: Who,
    /// As it first came, with the identifier last.
    track: Track,
}

/// What the node has said of a stream that the server sends only on request.
#[derive(Clone, Copy, PartialEq)]
enum Asked {
    NotYet,
    ToReceive,
    ToEnd,
}

pub(crate) struct UpwardJudge {
    service: Service,
    is_merged: bool,
    /// The Track Info that each handset's messages get, but for the reference.
    handsets: BTreeMap<Who, Track>,
    last_requests: BTreeMap<Who, Message>,
    due: Vec<Due>,
    identities: Vec<Identity>,
    /// The server's messages that the node itself may acknowledge.
    unacknowledged: Vec<Message>,
    has_silent_viewers: bool,
    /// By audio SSRC.
    manual_streams: BTreeMap<u32, Asked>,
    /// Those with which the node asks for its silent viewers.
    own_references: Vec<u32>,
}

impl Judge for UpwardJudge {
    fn new(service: Service) -> Self {
        Self {
            service,
            is_merged: false,
            handsets: BTreeMap::new(),
            last_requests: BTreeMap::new(),
            due: Vec::new(),
            identities: Vec::new(),
            unacknowledged: Vec::new(),
            has_silent_viewers: false,
            manual_streams: BTreeMap::new(),
            own_references: Vec::new(),
        }
    }

    fn joined(&mut self, who: Who, queueing: bool, participant_type: &str) {
        self.handsets.insert(who, Track::new(queueing, participant_type, &[]));
    }

    fn handset_sent(&mut self, who: Who, message: &Message) {
        if message.kind == Kind::Request {
            self.last_requests.insert(who, message.clone());
        }
        if self.is_merged {
            self.due.push(Due { who, message: message.clone(), is_on_behalf: false });
        }
    }

    fn server_sent(&mut self, message: &Message) {
        // 6.5.4.8 has an Ack only for what goes to all, and 6.5.4.9 for any Taken.
        if message.wants_ack && (self.is_the_nodes(message) || message.kind == Kind::Taken) {
            self.unacknowledged.push(message.clone());
        }
        // A Granted has no Reception Mode, and a normal call's is manual (6.3.6.3.3).
        let is_manual = match message.kind {
            Kind::Granted => message.indicates(indicator::NORMAL),
            Kind::Notification => message.number(field::RECEPTION_MODE) == Some(1),
            _ => false,
        };
        if let (true, Some(ssrc)) = (is_manual, message.ssrc(field::AUDIO_SSRC)) {
            self.manual_streams.entry(ssrc).or_insert(Asked::NotYet);
        }
    }

    fn check(&mut self, message: &Message) -> Result<(), String> {
        let format = message.check_format(self.service, Way::Up);
        let is_reception = matches!(message.kind, Kind::ReceiveRequest | Kind::ReceptionEndRequest);
        let is_due = self.due.iter().any(|due| due.message.kind == message.kind);
        let cause = match message.track() {
            Some(_) if is_reception && !is_due => self.check_for_silent_viewers(message),
            Some(track) if !self.is_the_nodes(message) => self.check_relayed(message, &track),
            _ => self.check_own_ack(message),
        };
        format.and(cause)
    }

    fn outstanding(&self) -> Vec<String> {
        let relayed = self.due.iter().map(|due| format!("{} of {}", due.message, due.who.0));
        let for_all = self.unacknowledged.iter().filter(|message| message.track().is_none());
        relayed.chain(for_all.map(|message| format!("an Ack of {message}"))).collect()
    }
}

impl UpwardJudge {
    /// Each waiting request goes up, in order (6.5.2.3.3).
    pub(crate) fn merged(&mut self, queue: &[Who]) {
        self.is_merged = true;
        for &who in queue {
            self.handset_sent(who, &self.last_requests[&who].clone());
        }
    }

    /// The standard sends nothing at a split (6.5.4.16), nor after it.
    pub(crate) fn split(&mut self) {
        self.is_merged = false;
    }

    /// For where the standard is silent: a member leaves or is cut off, has no messages of its own,
    /// or talks during a merge. Our reading is that the one message goes up which a client would
    /// have sent, since the server would otherwise wait for it or never hear of the talker.
    pub(crate) fn expect_on_behalf(&mut self, who: Who, kind: Kind) {
        self.due.push(Due { who, message: Message::new(kind), is_on_behalf: true });
    }

    /// Plain RTP endpoints never ask for a stream, nor do handsets whose own call has automatic
    /// reception. Our reading is that the node may ask once for each manual stream, and end that
    /// once, as one client would: the server would otherwise withhold it, or end it after T11.
    pub(crate) fn allow_requests_for_silent_viewers(&mut self) {
        self.has_silent_viewers = true;
    }

    /// The Track Info that leads to this handset.
    #[track_caller]
    pub(crate) fn track_of(&self, who: Who) -> Track {
        self.identities.iter().find(|identity| identity.who == who).unwrap().track.clone()
    }

    /// Whether it is to or from the node itself, and no handset.
    fn is_the_nodes(&self, message: &Message) -> bool {
        message.track().is_none_or(|track| track.references == self.own_references)
    }

    fn check_for_silent_viewers(&mut self, message: &Message) -> Result<(), String> {
        require(self.is_merged && self.has_silent_viewers, "no client's message caused it")?;
        self.own_references = references(message);
        let stream =
            message.ssrc(field::AUDIO_SSRC).and_then(|it| self.manual_streams.get_mut(&it));
        let asked = stream.ok_or("the server has no such manual stream")?;
        *asked = match (*asked, message.kind) {
            (Asked::NotYet, Kind::ReceiveRequest) => Asked::ToReceive,
            (Asked::ToReceive, Kind::ReceptionEndRequest) => Asked::ToEnd,
            _ => return Err("it is a repeat, or ends no reception".into()),
        };
        Ok(())
    }

    fn check_own_ack(&mut self, message: &Message) -> Result<(), String> {
        require(message.kind == Kind::Ack, "it has no Track Info")?;
        take(&mut self.unacknowledged, |sent| acknowledges(self.service, message, sent))
            .ok_or("nothing asked for this Ack")?;
        let is_from_the_node = message.number(field::SOURCE) == Some(source::NON_CONTROLLING);
        require(is_from_the_node, "its Source is not 3")
    }

    fn check_relayed(&mut self, message: &Message, track: &Track) -> Result<(), String> {
        let (_, below) = track.references.split_last().unwrap();
        let known = self.identities.iter().find(|it| it.track.references == track.references);
        let known = known.map(|identity| identity.who);
        let is_its_sender = |who: Who| match known {
            Some(known) => who == known,
            None => !self.identities.iter().any(|identity| {
                identity.who == who && identity.track.references.split_last().unwrap().1 == below
            }),
        };
        let due = take(&mut self.due, |due| {
            due.message.kind == message.kind
                && references(&due.message) == below
                && is_its_sender(due.who)
        })
        .ok_or("no client's message caused it")?;
        if known.is_none() {
            self.identities.push(Identity { who: due.who, track: track.clone() });
        }
        self.check_track(&due, track)?;
        if due.is_on_behalf {
            return Ok(());
        }
        let fields = |message: &Message| message.clone().without(field::TRACK).fields;
        let sent = &due.message;
        require(fields(message) == fields(sent), &format!("its fields are not those of {sent}"))?;
        // 6.5.5.3.10 lets the node acknowledge a release itself.
        let is_release = matches!(message.kind, Kind::Release | Kind::EndRequest);
        let is_cleared = is_release && !message.wants_ack;
        require(message.wants_ack == sent.wants_ack || is_cleared, "its ack bit has changed")
    }

    /// 6.5.4.2 to 6.5.4.5. Only a Request must have the type, and an Ack needs only the reference.
    fn check_track(&self, due: &Due, track: &Track) -> Result<(), String> {
        let right = due.message.track().unwrap_or_else(|| self.handsets[&due.who].clone());
        let kind = due.message.kind;
        require(
            track.queueing == right.queueing || kind == Kind::Ack,
            "a wrong Queueing Capability",
        )?;
        let is_left_out = track.participant_type.is_empty() && kind != Kind::Request;
        let is_right = track.participant_type == right.participant_type;
        require(is_right || is_left_out, "a wrong Participant Type")
    }
}
