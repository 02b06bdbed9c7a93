//! The non-controlling function (6.5), with the node as the controlling function above it.
//!
//! It keeps no passive queue, which serves only a split of its own.

use super::formats::{field, indicator, source};
use super::judge::DownwardJudge;
use super::server::{Output, Server};
use super::{Kind, Message, Packet, Service, Track, Who};

/// A participant interface (6.5.5).
struct Participant {
    who: Who,
    temporary_identifier: u32,
    queueing: bool,
    has_permission: bool,
    /// Its Granted had MCPTT's bit for dual floor.
    overrides: bool,
    /// Those that it has sent with.
    ssrcs: Vec<u32>,
}

pub(crate) struct NonControlling {
    service: Service,
    participants: Vec<Participant>,
    sequence: u16,
    output: Vec<Output>,
}

impl Server for NonControlling {
    type Judge = DownwardJudge;

    fn new(service: Service) -> Self {
        Self { service, participants: Vec::new(), sequence: 0, output: Vec::new() }
    }

    /// 6.5.2.2. The identifiers are scattered like random ones, and the same in every run.
    fn add_client(&mut self, who: Who, queueing: bool) {
        let number = self.participants.len() as u32 + 1;
        self.participants.push(Participant {
            who,
            temporary_identifier: number.wrapping_mul(0x9e37_79b9),
            queueing,
            has_permission: false,
            overrides: false,
            ssrcs: Vec::new(),
        });
    }

    /// 6.5.4.6 to 6.5.4.11. The clause knows nothing of End Request, Notification or reception
    /// control, so our reading is that they go by the same rules.
    fn handle_node(&mut self, message: &Message) {
        let Some((reference, message)) = message.popped() else {
            return self.send_to_all(message);
        };
        let mut identifiers = self.participants.iter().map(|it| it.temporary_identifier);
        let Some(index) = identifiers.position(|it| it == reference) else { return };
        if message.kind == Kind::Granted {
            let announcement = self.announcement(self.participants[index].who, &message);
            for other in (0..self.participants.len()).filter(|&other| other != index) {
                self.send_down(other, announcement.clone());
            }
        }
        self.send_down(index, message);
    }

    /// 6.5.4.2 to 6.5.4.5.
    fn handle_client(&mut self, who: Who, message: &Message) {
        // TS 24.581 gives the type only in a Request.
        let has_type = message.kind == Kind::Request || self.service == Service::Mcptt;
        let participant = self.participant(who);
        let made =
            Track::new(participant.queueing, if has_type { "first-responder" } else { "" }, &[]);
        let mut track = message.track().unwrap_or(made);
        track.references.push(participant.temporary_identifier);
        self.output.push(Output::ToNode(message.clone().on(&track)));
    }

    /// 6.5.4.12. This is also the only way by which its clients hear each other.
    fn handle_node_media(&mut self, packet: &Packet) {
        let others = self.participants.iter().filter(|it| !it.ssrcs.contains(&packet.ssrc()));
        self.output.extend(others.map(|it| Output::MediaToClient(it.who, packet.clone())));
    }

    /// 6.5.4.13 and 6.5.5.3.9.
    fn handle_client_media(&mut self, who: Who, packet: &Packet) {
        let participant = self.participant(who);
        participant.ssrcs.push(packet.ssrc());
        let output = match participant.has_permission {
            true => Output::MediaToNode(packet.clone()),
            false => Output::ToClient(who, Message::new(Kind::Revoke).with_cause(3, "")),
        };
        self.output.push(output);
    }

    fn take_output(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.output)
    }
}

impl NonControlling {
    pub(crate) fn temporary_identifier(&mut self, who: Who) -> u32 {
        self.participant(who).temporary_identifier
    }

    fn participant(&mut self, who: Who) -> &mut Participant {
        self.participants.iter_mut().find(|participant| participant.who == who).unwrap()
    }

    /// 6.5.4.6, step 2.
    fn announcement(&self, who: Who, granted: &Message) -> Message {
        let message = granted.about_its_stream(self.service.announcement());
        message.with(field::TALKER, who.user()).copying(granted, &[field::INDICATOR])
    }

    /// 6.5.4.8 and 6.5.4.9. What is meant for one client and has no Track Info is discarded.
    fn send_to_all(&mut self, message: &Message) {
        if !matches!(message.kind, Kind::Idle | Kind::Taken | Kind::Notification | Kind::Ended) {
            return;
        }
        if message.wants_ack {
            self.output.push(Output::ToNode(message.ack(self.service, source::NON_CONTROLLING)));
        }
        for index in 0..self.participants.len() {
            self.send_down(index, message.clone().wanting_ack(false));
        }
    }

    /// 6.5.5.3 and 6.5.5.4.
    fn send_down(&mut self, index: usize, mut message: Message) {
        let participant = &mut self.participants[index];
        let is_dual_floor = message.indicates(indicator::DUAL_FLOOR);
        match message.kind {
            Kind::Granted => {
                participant.has_permission = true;
                participant.overrides = is_dual_floor;
            }
            Kind::Idle if is_dual_floor => participant.has_permission &= !participant.overrides,
            Kind::Taken if is_dual_floor || message.indicates(indicator::MULTI_TALKER) => {}
            Kind::Idle | Kind::Taken => participant.has_permission = false,
            // A client with Track Info of its own stands for several, of which others may go on.
            Kind::EndResponse if message.track().is_none() => participant.has_permission = false,
            _ => {}
        }
        if matches!(message.kind, Kind::Idle | Kind::Taken) {
            self.sequence += 1;
            message = message.with_number(field::SEQUENCE, self.sequence);
        }
        self.output.push(Output::ToClient(participant.who, message));
    }
}
