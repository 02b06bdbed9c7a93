//! A real node, its handsets, the server and its clients, all worked from the test's one thread.
//!
//! When a scene is dropped it fails its test if the judge has found a fault, if the node owes the
//! server a message, or if anybody has heard a packet that the test did not expect.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::formats::{field, source};
use super::judge::Judge;
use super::server::{Output, Server};
use super::{Controlling, Kind, Leg, Message, NonControlling, Packet, Service, Who};
use crate::harness::{Node, PATIENCE, rtp};

pub(crate) const CALL: &str = "/v1/calls/fire";
pub(crate) const LINK: Who = Who("link");

/// Short, so that a heartbeat or a timeout would show within any scene.
pub(crate) const LINK_SILENCE: Duration = Duration::from_millis(90);

/// The options of a member that is a link to a standard server.
pub(crate) fn standard_link(direction: &str) -> Value {
    json!({ "link": direction, "dialect": { "standard_link": true } })
}

/// A handset on the node, or a client of the server.
struct Party {
    /// Only a handset has one.
    leg: Option<Leg>,
    inbox: Vec<Message>,
    heard: Vec<Packet>,
    /// For audio and video.
    ssrcs: [u32; 2],
    takes_granted_ssrcs: bool,
    /// The scene does not say what it is to hear.
    may_hear_anything: bool,
    sequence: u16,
}

pub(crate) struct Scene<S: Server> {
    pub node: Node,
    pub server: S,
    pub judge: S::Judge,
    service: Service,
    link: Leg,
    parties: BTreeMap<Who, Party>,
    sent_to_node: Vec<Message>,
    faults: Vec<String>,
    expects_faults: bool,
    /// The server has left the link's session, and reads no more messages.
    has_hung_up: bool,
    transcript: Vec<String>,
}

impl<S: Server> Scene<S> {
    /// A call in which the standard's own timers repeat and end nothing, unless `settings` say so.
    pub(crate) fn new(service: Service, mut settings: Value) -> Self {
        let timers = json!({
            "silence": "0s", "unwatched": "0s", "max_duration": "10m", "revoke_grace": "1m",
            "revoke_repeat": "1m", "idle_sends": 1, "granted_sends": 1, "reception_sends": 1,
            "link_repeat": "10ms", "link_silence": format!("{}ms", LINK_SILENCE.as_millis()),
        });
        for (name, time) in timers.as_object().unwrap() {
            if settings["timers"][name].is_null() {
                settings["timers"][name] = time.clone();
            }
        }
        settings["service"] = service.name().into();
        settings.as_object_mut().unwrap().entry("reception").or_insert("automatic".into());
        let node = Node::start(&["--shed-after", "30s"]);
        node.ok("PUT", CALL, &settings);
        Self {
            node,
            server: S::new(service),
            judge: S::Judge::new(service),
            service,
            link: Leg::new(service, Leg::QUEUEING),
            parties: BTreeMap::new(),
            sent_to_node: Vec::new(),
            faults: Vec::new(),
            expects_faults: false,
            has_hung_up: false,
            transcript: Vec::new(),
        }
    }

    pub(crate) fn join<const N: usize>(&mut self, handsets: [Who; N]) {
        for who in handsets {
            self.join_with(who, Leg::QUEUEING, json!({}));
        }
    }

    pub(crate) fn join_with(&mut self, who: Who, parameters: Option<&str>, mut body: Value) {
        let participant_type = body["participant_type"].as_str().unwrap_or("unknown");
        // A plain RTP endpoint negotiates nothing, and the node lets it wait.
        self.judge.joined(who, parameters != Leg::NO_QUEUEING, participant_type);
        body["user"] = who.user().into();
        let mut leg = Leg::new(self.service, parameters);
        leg.offer(&self.node, &who.path(), body);
        self.add_party(who, Some(leg));
    }

    /// Gives the server a client of its own.
    pub(crate) fn add_client(&mut self, who: Who, parameters: Option<&str>) {
        self.server.add_client(who, parameters == Leg::QUEUEING);
        self.add_party(who, None);
    }

    fn add_party(&mut self, who: Who, leg: Option<Leg>) {
        let own_ssrc = 7000 + 2 * self.parties.len() as u32;
        let party = Party {
            leg,
            inbox: Vec::new(),
            heard: Vec::new(),
            ssrcs: [own_ssrc, own_ssrc + 1],
            takes_granted_ssrcs: true,
            may_hear_anything: false,
            sequence: 0,
        };
        self.parties.insert(who, party);
    }

    fn party(&mut self, who: Who) -> &mut Party {
        self.parties.get_mut(&who).unwrap()
    }

    /// As a camera does, or a handset of an early release.
    pub(crate) fn ignore_granted_ssrcs(&mut self, who: Who) {
        self.party(who).takes_granted_ssrcs = false;
    }

    /// For one who gets media that comes back down a link, where that is not the scene's subject.
    pub(crate) fn ignore_media_to(&mut self, who: Who) {
        self.party(who).may_hear_anything = true;
    }

    pub(crate) fn send(&mut self, who: Who, message: Message) {
        if self.party(who).leg.is_some() {
            self.judge.handset_sent(who, &message);
        }
        self.send_unjudged(who, &message);
    }

    /// For a handset's message that is to cause nothing on the link.
    pub(crate) fn send_unjudged(&mut self, who: Who, message: &Message) {
        self.transcript.push(format!("{} sends {message}", who.0));
        match &self.parties[&who].leg {
            Some(leg) => leg.send(message),
            None => self.server.handle_client(who, message),
        }
        self.flush();
    }

    /// Reads on to the next message of this kind.
    #[track_caller]
    pub(crate) fn expect(&mut self, who: Who, kind: Kind) -> Message {
        let find = |scene: &Self| scene.parties[&who].inbox.iter().position(|it| it.kind == kind);
        self.until(&format!("{} gets {kind:?}", who.0), |scene| find(scene).is_some());
        let index = find(self).unwrap();
        self.party(who).inbox.drain(..=index).next_back().unwrap()
    }

    /// Meaningful once time has passed, or something sent later has arrived.
    #[track_caller]
    pub(crate) fn assert_not_told(&mut self, who: Who, kind: Kind) {
        self.pump();
        let told = self.party(who).inbox.iter().find(|message| message.kind == kind);
        assert_eq!(told, None, "{who:?}");
    }

    /// Waits for `who` to be told that `talker` has been granted.
    #[track_caller]
    pub(crate) fn expect_talker(&mut self, who: Who, talker: Who) -> Message {
        let announcement = self.expect(who, self.service.announcement());
        assert_eq!(announcement.text(field::TALKER), Some(talker.user()));
        announcement
    }

    #[track_caller]
    pub(crate) fn take_floor(&mut self, who: Who) -> Message {
        self.send(who, Message::request(0));
        self.expect(who, Kind::Granted)
    }

    /// Returns its place in the queue.
    #[track_caller]
    pub(crate) fn queue(&mut self, who: Who, priority: u8) -> u8 {
        self.send(who, Message::request(priority));
        self.expect(who, Kind::PositionInfo).octet(field::QUEUE_INFO).unwrap()
    }

    /// In MCVideo it waits for the End Response.
    #[track_caller]
    pub(crate) fn release(&mut self, who: Who) {
        self.send(who, Message::new(self.service.release()));
        if self.service == Service::McVideo {
            self.expect(who, Kind::EndResponse);
        }
    }

    /// Sends a few packets of each medium, and returns them.
    pub(crate) fn speak(&mut self, who: Who) -> Vec<Packet> {
        let media = self.service.either(2, 1);
        let party = self.party(who);
        let mut burst = Vec::new();
        for medium in 0..media {
            for sequence in party.sequence..party.sequence + 4 {
                let mut octets = rtp(party.ssrcs[medium], sequence);
                octets[1] = 96 + medium as u8;
                burst.push(Packet { medium, octets });
            }
        }
        party.sequence += 4;
        self.transcript.push(format!("{} speaks as {:08x}", who.0, burst[0].ssrc()));
        for packet in &burst {
            match &self.parties[&who].leg {
                Some(leg) => leg.send_media(packet),
                None => self.server.handle_client_media(who, packet),
            }
        }
        self.flush();
        burst
    }

    /// Each listener gets just these packets of their streams, byte for byte and in order.
    #[track_caller]
    pub(crate) fn assert_heard(&mut self, burst: &[Packet], listeners: &[Who]) {
        let is_of_it = |packet: &Packet| burst.iter().any(|it| it.ssrc() == packet.ssrc());
        for &who in listeners {
            self.until(&format!("{} hears the burst", who.0), |scene| {
                scene.parties[&who].heard.iter().filter(|it| is_of_it(it)).count() >= burst.len()
            });
            let mut heard: Vec<_> =
                self.party(who).heard.extract_if(.., |it| is_of_it(it)).collect();
            heard.sort_by_key(|packet| packet.medium);
            assert!(heard == burst, "{} heard {}", who.0, numbers(&heard));
        }
    }

    /// `who` speaks, and these hear it. That nobody else does is checked at the scene's end.
    #[track_caller]
    pub(crate) fn assert_carried(&mut self, who: Who, listeners: &[Who]) {
        let burst = self.speak(who);
        self.assert_heard(&burst, listeners);
    }

    /// A handset speaks, and the node drops it all.
    #[track_caller]
    pub(crate) fn assert_dropped(&mut self, who: Who) {
        let drops = |scene: &Self| scene.node.metric("mcdist_media_dropped_total", "");
        let all = drops(self) + self.speak(who).len() as u64;
        self.until("the burst is dropped", |scene| drops(scene) >= all);
    }

    /// For showing that something does not happen. A slow host cannot make that fail.
    pub(crate) fn pass(&mut self, time: Duration) {
        let end = Instant::now() + time;
        self.until("time passes", |_| Instant::now() >= end);
    }

    /// Waits for the judge to find a fault, and lets the scene end with them.
    #[track_caller]
    pub(crate) fn expect_faults(&mut self) {
        self.expects_faults = true;
        self.until("the judge finds a fault", |scene| !scene.faults.is_empty());
    }

    /// Waits for the node to have sent the server all that it must.
    #[track_caller]
    pub(crate) fn settle(&mut self) {
        self.until("the node owes nothing", |scene| scene.judge.outstanding().is_empty());
    }

    #[track_caller]
    pub(crate) fn until(&mut self, what: &str, holds: impl Fn(&Self) -> bool) {
        let deadline = Instant::now() + PATIENCE;
        self.pump();
        while !holds(self) {
            assert!(Instant::now() < deadline, "never happened: {what}");
            std::thread::sleep(Duration::from_millis(1));
            self.pump();
        }
    }

    /// Hands on all that has come from the node.
    fn pump(&mut self) {
        for packet in self.link.packets() {
            self.server.handle_node_media(&packet);
        }
        for message in if self.has_hung_up { Vec::new() } else { self.link.messages() } {
            let Some(message) = self.readable(message) else { continue };
            self.transcript.push(format!("    node to server: {message}"));
            if let Err(fault) = self.judge.check(&message) {
                self.faults.push(format!("{message}: {fault}"));
            }
            self.server.handle_node(&message);
            self.flush();
        }
        self.flush();
        for who in self.parties.keys().copied().collect::<Vec<_>>() {
            let party = self.party(who);
            let Some(leg) = &party.leg else { continue };
            party.heard.extend(leg.packets());
            for message in leg.messages() {
                if let Some(message) = self.readable(message) {
                    self.deliver(who, message);
                }
            }
        }
    }

    fn readable(&mut self, message: Result<Message, String>) -> Option<Message> {
        message.map_err(|fault| self.faults.push(fault)).ok()
    }

    fn flush(&mut self) {
        for output in self.server.take_output() {
            match output {
                Output::ToNode(message) => {
                    self.transcript.push(format!("    server to node: {message}"));
                    self.judge.server_sent(&message);
                    self.link.send(&message);
                    self.sent_to_node.push(message);
                }
                Output::ToClient(who, message) => self.deliver(who, message),
                Output::MediaToNode(packet) => self.link.send_media(&packet),
                Output::MediaToClient(who, packet) => self.party(who).heard.push(packet),
            }
        }
    }

    /// By itself a client only acknowledges, and takes the SSRCs of its grant.
    fn deliver(&mut self, who: Who, message: Message) {
        self.transcript.push(format!("{} gets {message}", who.0));
        let party = self.party(who);
        if message.kind == Kind::Granted && party.takes_granted_ssrcs {
            let ids = [field::AUDIO_SSRC, field::VIDEO_SSRC];
            party.ssrcs = ids.map(|id| message.ssrc(id).unwrap_or_default());
        }
        party.inbox.push(message.clone());
        if message.wants_ack {
            self.send(who, message.ack(self.service, source::PARTICIPANT));
        }
    }

    fn report(&self) -> String {
        let (transcript, faults) = (self.transcript.join("\n"), self.faults.join("\n"));
        format!("{transcript}\nOwed: {:?}\nFaults:\n{faults}", self.judge.outstanding())
    }
}

/// The SSRC and sequence number of each packet.
fn numbers(packets: &[Packet]) -> String {
    let number = |packet: &Packet| format!("{:x}/{} ", packet.ssrc(), packet.octets[3]);
    packets.iter().map(number).collect()
}

impl Scene<Controlling> {
    /// The controlling function invites the other (merge step 1), so the server offers.
    pub(crate) fn accept_invitation(&mut self, mut body: Value) {
        body["user"] = LINK.user().into();
        self.link.offer(&self.node, &LINK.path(), body);
    }

    /// Step 2, with these waiting on the node.
    #[track_caller]
    pub(crate) fn merge(&mut self, queue: &[Who]) {
        self.judge.merged(queue);
        let reply = self.node.request("POST", &format!("{CALL}/merge"), "");
        assert_eq!((reply.status, &reply.json["role"]), (200, &json!("non_controlling")));
    }

    #[track_caller]
    pub(crate) fn split(&mut self) {
        self.settle();
        self.judge.split();
        let call = self.node.ok("POST", &format!("{CALL}/split"), &json!({}));
        assert_eq!(call["role"], "controlling");
    }

    /// As SIP has it do at a split. The node's media is still watched.
    pub(crate) fn hang_up(&mut self) {
        self.settle();
        self.has_hung_up = true;
    }

    /// The server sends a handset this, on its track.
    pub(crate) fn tell(&mut self, who: Who, message: Message) {
        self.tell_all(message.on(&self.judge.track_of(who)));
    }

    pub(crate) fn tell_all(&mut self, message: Message) {
        self.server.tell_node(message);
        self.flush();
    }

    pub(crate) fn send_down(&self, burst: &[Packet]) {
        burst.iter().for_each(|packet| self.link.send_media(packet));
    }

    /// Reads on to the next message of this kind. It must be the server's latest for that handset or
    /// for all, changed only as 6.5.4.6 to 6.5.4.11 say.
    #[track_caller]
    pub(crate) fn expect_relayed(&mut self, who: Who, kind: Kind) -> Message {
        let got = self.expect(who, kind);
        let as_relayed = |sent: &Message| match sent.popped() {
            Some((last, rest)) => {
                (self.judge.track_of(who).references.last() == Some(&last)).then_some(rest)
            }
            None => Some(sent.clone().wanting_ack(false)),
        };
        let right =
            self.sent_to_node.iter().rev().filter(|it| it.kind == kind).find_map(as_relayed);
        // The sequence number is the node's own.
        let right = right.map(|right| right.copying(&got, &[field::SEQUENCE]));
        if right.as_ref() != Some(&got) {
            let right = right.map_or("nothing".to_owned(), |right| right.to_string());
            self.faults.push(format!("{} got {got} in the place of {right}", who.0));
        }
        got
    }
}

impl Scene<NonControlling> {
    /// The controlling function invites the other, so the node offers.
    pub(crate) fn invite(&mut self, mut body: Value) {
        body["user"] = LINK.user().into();
        self.link.answer(&self.node, &LINK.path(), &body);
        // Its Idle for a newcomer reaches no client.
        self.pump();
    }

    /// Ends something of the link's through the API.
    pub(crate) fn order_end_of(&mut self, what: &str) {
        self.judge.expect_server_event();
        self.node.delete(&format!("{}/{what}", LINK.path()));
    }
}

impl<S: Server> Drop for Scene<S> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            return eprintln!("{}", self.report());
        }
        if self.expects_faults {
            return;
        }
        let deadline = Instant::now() + PATIENCE;
        while !self.judge.outstanding().is_empty() && Instant::now() < deadline {
            self.pass(Duration::from_millis(1));
        }
        self.pass(LINK_SILENCE / 2);
        for (who, party) in &self.parties {
            if !party.heard.is_empty() && !party.may_hear_anything {
                self.faults.push(format!("{} also heard {}", who.0, numbers(&party.heard)));
            }
        }
        assert!(self.faults.is_empty() && self.judge.outstanding().is_empty(), "{}", self.report());
    }
}
