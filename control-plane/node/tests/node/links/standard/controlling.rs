//! The controlling function (6.3), with the node as a non-controlling function below it.

use super::formats::{Way, field, indicator, source};
use super::judge::UpwardJudge;
use super::server::{Output, Server};
use super::{Kind, Message, Packet, Service, Track, Who};

const PREEMPTIVE: u8 = 128;
const NOT_QUEUED: u8 = 254;

/// Where a participant is.
#[derive(Clone)]
enum Route {
    Own(Who),
    Link(Track),
}

impl PartialEq for Route {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Own(one), Self::Own(other)) => one == other,
            (Self::Link(one), Self::Link(other)) => one.references == other.references,
            _ => false,
        }
    }
}

struct Claim {
    route: Route,
    priority: u8,
}

struct Talker {
    claim: Claim,
    audio_ssrc: u32,
    is_revoked: bool,
    overrides: bool,
}

/// Most of its public fields are its local policy, which a scene may change at any time.
pub(crate) struct Controlling {
    pub max_talkers: usize,
    /// MCPTT's dual floor: a pre-emptive request talks over the others.
    pub dual_floor: bool,
    pub indicator: u16,
    pub wants_acks: bool,
    pub manual_reception: bool,
    pub refuses_reception: bool,
    /// It sends the link's media back down, as 6.5.4.12 expects.
    pub echoes: bool,
    /// Stands for a network that loses every message to it.
    pub is_deaf: bool,
    pub receptions_granted: usize,
    service: Service,
    clients: Vec<Who>,
    talkers: Vec<Talker>,
    queue: Vec<Claim>,
    grants: u32,
    sequence: u16,
    output: Vec<Output>,
}

impl Server for Controlling {
    type Judge = UpwardJudge;

    fn new(service: Service) -> Self {
        Self {
            max_talkers: 1,
            dual_floor: false,
            indicator: indicator::NORMAL,
            wants_acks: false,
            manual_reception: false,
            refuses_reception: false,
            echoes: true,
            is_deaf: false,
            receptions_granted: 0,
            service,
            clients: Vec::new(),
            talkers: Vec::new(),
            queue: Vec::new(),
            grants: 0,
            sequence: 20_000,
            output: Vec::new(),
        }
    }

    fn add_client(&mut self, who: Who, _queueing: bool) {
        self.clients.push(who);
    }

    fn handle_node(&mut self, message: &Message) {
        if let (Some(track), false) = (message.track(), self.is_deaf) {
            self.handle(&Route::Link(track), message);
        }
    }

    fn handle_client(&mut self, who: Who, message: &Message) {
        self.handle(&Route::Own(who), message);
    }

    /// It asks for no permission here, so that a scene sees whatever the node lets through.
    fn handle_node_media(&mut self, packet: &Packet) {
        let copies = self.clients.iter().map(|&who| Output::MediaToClient(who, packet.clone()));
        self.output.extend(copies);
        if self.echoes {
            self.output.push(Output::MediaToNode(packet.clone()));
        }
    }

    fn handle_client_media(&mut self, who: Who, packet: &Packet) {
        let others = self.clients.iter().filter(|&&other| other != who);
        self.output.extend(others.map(|&other| Output::MediaToClient(other, packet.clone())));
        self.output.push(Output::MediaToNode(packet.clone()));
    }

    fn take_output(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.output)
    }
}

impl Controlling {
    /// Sends the node a message that the call so far has not called for.
    pub(crate) fn tell_node(&mut self, message: Message) {
        self.output.push(Output::ToNode(message));
    }

    fn handle(&mut self, route: &Route, message: &Message) {
        if message.wants_ack {
            self.send(route, message.ack(self.service, source::CONTROLLING));
        }
        match message.kind {
            Kind::Request => {
                let priority = message.octet(field::PRIORITY).unwrap_or(0);
                self.request(Claim { route: route.clone(), priority });
            }
            Kind::PositionRequest => self.tell_position(route),
            Kind::Release | Kind::EndRequest | Kind::EndResponse => self.release(route, message),
            // 6.3.6.4.3
            Kind::ReceiveRequest => {
                self.receptions_granted += usize::from(!self.refuses_reception);
                let response = message.about_its_stream(Kind::ReceiveResponse);
                let response =
                    response.with_number(field::RESULT, (!self.refuses_reception).into());
                match self.refuses_reception {
                    true => self.send(route, response.with_cause(6, "no bearer")),
                    false => self.send(route, response),
                }
            }
            // 6.3.6.4.4
            Kind::ReceptionEndRequest => {
                self.send(route, message.about_its_stream(Kind::ReceptionEndResponse));
            }
            _ => {}
        }
    }

    /// 6.3.4.3.3, 6.3.4.4.7, 6.3.4.4.8 and 6.3.5.4.4.
    fn request(&mut self, claim: Claim) {
        let route = claim.route.clone();
        let may_queue = !matches!(&route, Route::Link(track) if !track.queueing);
        let weaker = self.talkers.iter().position(|talker| {
            claim.priority >= PREEMPTIVE && talker.claim.priority < PREEMPTIVE && !talker.is_revoked
        });
        if let Some(talker) = self.talkers.iter().find(|talker| talker.claim.route == route) {
            self.send(&route, self.granted(talker));
        } else if self.queue.iter().any(|queued| queued.route == route) {
            self.tell_position(&route);
        } else if self.talkers.len() < self.max_talkers {
            self.grant(claim, false);
        } else if weaker.is_some() && self.dual_floor {
            self.grant(claim, true);
        } else if let Some(weaker) = weaker {
            self.talkers[weaker].is_revoked = true;
            let victim = self.talkers[weaker].claim.route.clone();
            self.send(&victim, self.indicated(Kind::Revoke, false).with_cause(4, ""));
            self.queue.insert(0, claim);
            if may_queue {
                self.tell_position(&route);
            }
        } else if may_queue {
            let place = self.queue.partition_point(|queued| queued.priority >= claim.priority);
            self.queue.insert(place, claim);
            self.tell_position(&route);
        } else {
            self.send(&route, self.indicated(Kind::Deny, false).with_cause(1, "wait your turn"));
        }
    }

    /// 6.3.4.4.2. The link hears of a grant behind it only by the Granted (6.5.4.6).
    fn grant(&mut self, claim: Claim, overrides: bool) {
        self.grants += 1;
        let route = claim.route.clone();
        let audio_ssrc = 0xa000_0000 + 2 * self.grants;
        let talker = Talker { claim, audio_ssrc, is_revoked: false, overrides };
        self.send(&route, self.granted(&talker));
        self.talkers.push(talker);
        let announcement = self.announcement();
        self.send_to_others(&route, &announcement);
    }

    /// 6.3.4.4.6 and 6.3.5.4.5. One from somebody who neither talks nor waits is discarded.
    fn release(&mut self, route: &Route, message: &Message) {
        let talker = self.talkers.iter().position(|talker| talker.claim.route == *route);
        let waiter = self.queue.iter().position(|queued| queued.route == *route);
        if message.kind == Kind::EndRequest && talker.or(waiter).is_some() {
            self.send(route, Message::new(Kind::EndResponse));
        }
        if let Some(talker) = talker {
            let talker = self.talkers.remove(talker);
            self.end(&talker);
        } else if let Some(waiter) = waiter {
            self.queue.remove(waiter);
            let announcement = self.announcement();
            self.send(route, announcement);
        }
    }

    fn end(&mut self, talker: &Talker) {
        let route = &talker.claim.route;
        if self.service == Service::McVideo {
            // Our reading: the link ends the stream for its own clients, as it announced it.
            self.send_to_others(route, &self.naming(talker, Message::new(Kind::Ended)));
        } else if talker.overrides {
            // TS 24.380 6.3.6
            return self.idle(true);
        } else if !self.talkers.is_empty() {
            let ended = self.indicated(Kind::Ended, false);
            self.send_to_all(&ended.with_ssrc(field::AUDIO_SSRC, talker.audio_ssrc));
            // Our reading: the one that released gets a Taken of its own, to stop its T100.
            let taken = self.announcement();
            self.send(route, taken);
        }
        if !self.queue.is_empty() {
            let next = self.queue.remove(0);
            self.grant(next, false);
        } else if self.talkers.is_empty() {
            self.idle(false);
        }
    }

    fn idle(&mut self, dual_floor: bool) {
        self.sequence += 1;
        let idle = self.indicated(Kind::Idle, dual_floor);
        self.send_to_all(&idle.with_number(field::SEQUENCE, self.sequence));
    }

    fn tell_position(&mut self, route: &Route) {
        let info = match self.queue.iter().position(|queued| queued.route == *route) {
            Some(index) => [index as u8 + 1, self.queue[index].priority],
            None => [NOT_QUEUED, 0],
        };
        self.send(route, self.indicated(Kind::PositionInfo, false).with(field::QUEUE_INFO, info));
    }

    fn indicated(&self, kind: Kind, dual_floor: bool) -> Message {
        let mut bits = self.indicator;
        if dual_floor {
            bits |= indicator::DUAL_FLOOR;
        }
        if self.service == Service::Mcptt && self.max_talkers > 1 {
            bits |= indicator::MULTI_TALKER;
        }
        Message::new(kind).with_number(field::INDICATOR, bits)
    }

    fn granted(&self, talker: &Talker) -> Message {
        let granted = self.naming(talker, self.indicated(Kind::Granted, talker.overrides));
        let granted = granted.without(field::TALKER).with_number(field::DURATION, 77);
        granted.with(field::PRIORITY, [talker.claim.priority, 0])
    }

    /// Of the newest talker.
    fn announcement(&mut self) -> Message {
        self.sequence += 1;
        let talker = self.talkers.last().unwrap();
        let message = self.indicated(self.service.announcement(), talker.overrides);
        let message = self.naming(talker, message).with_number(field::MAY_ASK, 1);
        if self.service == Service::McVideo {
            return message.with_number(field::RECEPTION_MODE, self.manual_reception.into());
        }
        let taken = message.with_number(field::SEQUENCE, self.sequence);
        if self.max_talkers == 1 {
            return taken;
        }
        let count = self.talkers.len() as u8;
        let (mut users, mut ssrcs) = (vec![count], vec![count, 0]);
        for talker in &self.talkers {
            let user = talker.user();
            users.push(user.len() as u8);
            users.extend(user.bytes());
            ssrcs.extend(talker.audio_ssrc.to_be_bytes());
        }
        taken.without(field::AUDIO_SSRC).with(field::TALKERS, users).with(field::SSRCS, ssrcs)
    }

    fn naming(&self, talker: &Talker, message: Message) -> Message {
        let message = message.with(field::TALKER, talker.user());
        let message = message.with_ssrc(field::AUDIO_SSRC, talker.audio_ssrc);
        match self.service {
            Service::McVideo => message.with_ssrc(field::VIDEO_SSRC, talker.audio_ssrc + 1),
            Service::Mcptt => message,
        }
    }

    /// Asks for an Ack if its policy says so, and keeps itself to the tables too.
    fn finished(&self, message: Message) -> Message {
        let wants_ack = self.wants_acks && self.service.format(message.kind).may_want_ack;
        let message = message.wanting_ack(wants_ack);
        message.check_format(self.service, Way::Down).unwrap();
        message
    }

    fn send(&mut self, route: &Route, message: Message) {
        let message = self.finished(message);
        self.output.push(match route {
            Route::Own(who) => Output::ToClient(*who, message),
            Route::Link(track) => Output::ToNode(message.on(track)),
        });
    }

    fn send_to_others(&mut self, route: &Route, message: &Message) {
        for who in self.clients.clone() {
            if *route != Route::Own(who) {
                self.send(&Route::Own(who), message.clone());
            }
        }
        if matches!(route, Route::Own(_)) {
            self.tell_node(self.finished(message.clone()));
        }
    }

    fn send_to_all(&mut self, message: &Message) {
        for who in self.clients.clone() {
            self.send(&Route::Own(who), message.clone());
        }
        self.tell_node(self.finished(message.clone()));
    }
}

impl Talker {
    /// No message says who is behind a link, so such a talker goes by the link's name.
    fn user(&self) -> String {
        match self.claim.route {
            Route::Own(who) => who.user(),
            Route::Link(_) => Who("station").user(),
        }
    }
}
