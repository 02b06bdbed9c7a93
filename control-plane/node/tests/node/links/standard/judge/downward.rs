//! The node as the controlling function (6.3), seen from a non-controlling function.
//!
//! A scene sets the standard's own repeats to one send each, so no message may come twice.

use super::super::formats::{Way, field, indicator, source};
use super::super::{Kind, Message, Service, Track, Who};
use super::{Judge, acknowledges, references, require, take};

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Listening,
    /// With the Queue Info that it was last told.
    Waiting(Option<u16>),
    Permitted,
    Revoked,
}

/// Whoever is behind one stack of references.
#[derive(Default)]
struct Requester {
    /// Each Track Info that it has come with.
    tracks: Vec<Track>,
    state: State,
    /// The state from which it released, until it is told what the call is doing (6.3.5.3.7,
    /// 6.3.5.4.5). It may have asked again by then.
    released_from: Option<State>,
    /// Something has happened since its request for which the node may stop it.
    may_be_stopped: bool,
    unanswered: Vec<Kind>,
    receptions: usize,
}

pub(crate) struct DownwardJudge {
    service: Service,
    requesters: Vec<Requester>,
    /// The users on the node who have asked, and have not been announced.
    unannounced: Vec<String>,
    may_say_idle: bool,
    /// The ends that the node may yet tell of.
    ends: usize,
    /// Signalling or a timer may end receptions.
    may_end_receptions: bool,
    unacknowledged: Vec<Message>,
    sequence: Option<u16>,
}

impl Judge for DownwardJudge {
    fn new(service: Service) -> Self {
        Self {
            service,
            requesters: Vec::new(),
            unannounced: Vec::new(),
            // For its joining (6.3.5.2.2).
            may_say_idle: true,
            ends: 0,
            may_end_receptions: false,
            unacknowledged: Vec::new(),
            sequence: None,
        }
    }

    fn handset_sent(&mut self, who: Who, message: &Message) {
        if message.kind == Kind::Request {
            self.unannounced.push(who.user());
        }
        self.note(message.kind);
    }

    fn server_sent(&mut self, message: &Message) {
        self.note(message.kind);
        if message.wants_ack {
            self.unacknowledged.push(message.clone());
        }
        let Some(track) = message.track() else { return };
        if self.requester(&track).is_none() {
            self.requesters.push(Requester { tracks: vec![track.clone()], ..Requester::default() });
        }
        let requester = self.requester(&track).unwrap();
        requester.tracks.push(track);
        requester.sent(message.kind);
    }

    fn check(&mut self, message: &Message) -> Result<(), String> {
        let format = message.check_format(self.service, Way::Down);
        let cause = match message.track() {
            Some(track) => self.check_for_one(message, &track),
            None => self.check_for_all(message),
        };
        format.and(cause).and(self.check_sequence(message))
    }

    fn outstanding(&self) -> Vec<String> {
        let kinds = self.requesters.iter().flat_map(|requester| &requester.unanswered);
        let acks = self.unacknowledged.iter().map(|message| format!("an Ack of {message}"));
        kinds.map(|kind| format!("an answer to {kind:?}")).chain(acks).collect()
    }
}

impl DownwardJudge {
    /// Signalling or a timer is about to end a transmission, a wait or a reception.
    pub(crate) fn expect_server_event(&mut self) {
        self.note(Kind::Request);
        self.note(Kind::Release);
        self.may_end_receptions = true;
    }

    /// Signalling carries a client's request, which so never crosses the link.
    pub(crate) fn expect_request_by_signalling(&mut self, reference: u32) {
        let participant_type = "unknown".to_owned();
        let track = Track { queueing: true, participant_type, references: vec![reference] };
        self.server_sent(&Message::request(0).on(&track));
    }

    /// Anybody's request may pre-empt, and anybody's release may end a transmission.
    fn note(&mut self, kind: Kind) {
        match kind {
            Kind::Request => self.requesters.iter_mut().for_each(|it| it.may_be_stopped = true),
            Kind::Release | Kind::EndRequest | Kind::EndResponse => {
                self.may_say_idle = true;
                self.ends += 1;
            }
            _ => {}
        }
    }

    fn requester(&mut self, track: &Track) -> Option<&mut Requester> {
        self.requesters.iter_mut().find(|it| it.tracks[0].references == track.references)
    }

    fn check_for_one(&mut self, message: &Message, track: &Track) -> Result<(), String> {
        if message.kind == Kind::Ack {
            take(&mut self.unacknowledged, |sent| {
                references(sent) == track.references && acknowledges(self.service, message, sent)
            })
            .ok_or("nothing asked for this Ack")?;
            let is_from_the_node = message.number(field::SOURCE) == Some(source::CONTROLLING);
            return require(is_from_the_node, "its Source is not 2");
        }
        let is_news = message.text(field::TALKER).is_some_and(|it| self.unannounced.contains(&it));
        let may_end_receptions = self.may_end_receptions;
        let requester = self.requester(track).ok_or("no such references went up")?;
        let verdict = match message.kind {
            Kind::Taken | Kind::Notification if is_news => Err("it is meant for all".into()),
            Kind::ReceptionEndRequest if !may_end_receptions => Err("nothing caused it".into()),
            _ => requester.check(message),
        };
        verdict.and(require(requester.tracks.contains(track), "its Track Info is no copy"))
    }

    fn check_for_all(&mut self, message: &Message) -> Result<(), String> {
        // Either would take the permission of a client that has it (6.5.5.4.5, 6.5.5.4.6).
        let ends_permission = match message.kind {
            Kind::Idle => !message.indicates(indicator::DUAL_FLOOR),
            Kind::Taken => !message.indicates(indicator::DUAL_FLOOR | indicator::MULTI_TALKER),
            _ => false,
        };
        let is_permitted = |it: &Requester| it.state == State::Permitted && !it.may_be_stopped;
        let is_untrue = ends_permission && self.requesters.iter().any(is_permitted);
        require(!is_untrue, "a client behind the link has permission")?;
        match message.kind {
            Kind::Idle => require(std::mem::take(&mut self.may_say_idle), "nothing has ended"),
            // The link announces a grant behind it by itself (6.5.4.6).
            Kind::Taken | Kind::Notification => {
                let talker = message.text(field::TALKER);
                let asked = take(&mut self.unannounced, |user| Some(user) == talker.as_ref());
                require(asked.is_some(), "it announces no new grant on the node")
            }
            Kind::Ended => {
                self.ends = self.ends.checked_sub(1).ok_or("nothing has ended")?;
                Ok(())
            }
            _ => Err("it is meant for one client, and has no Track Info".into()),
        }
    }

    fn check_sequence(&mut self, message: &Message) -> Result<(), String> {
        let Some(number) = message.number(field::SEQUENCE) else { return Ok(()) };
        let last = self.sequence.replace(number);
        let is_older = last.is_some_and(|last| number.wrapping_sub(last).cast_signed() < 0);
        require(!is_older, "its sequence number has gone back")
    }
}

impl Requester {
    fn sent(&mut self, kind: Kind) {
        match kind {
            Kind::Request if self.state == State::Listening => {
                self.state = State::Waiting(None);
                self.may_be_stopped = false;
            }
            Kind::Release | Kind::EndRequest | Kind::EndResponse => {
                self.released_from = Some(std::mem::take(&mut self.state));
            }
            _ => {}
        }
        let is_a_question = matches!(
            kind,
            Kind::Request
                | Kind::PositionRequest
                | Kind::EndRequest
                | Kind::ReceiveRequest
                | Kind::ReceptionEndRequest
        );
        if is_a_question {
            self.unanswered.push(kind);
        }
    }

    /// Whether a question of one of these kinds was open. It is answered now.
    fn answers(&mut self, kinds: &[Kind]) -> bool {
        take(&mut self.unanswered, |kind| kinds.contains(kind)).is_some()
    }

    fn check(&mut self, message: &Message) -> Result<(), String> {
        let before = self.state;
        let waits = matches!(before, State::Waiting(_));
        let has_cause = match message.kind {
            Kind::Granted => {
                self.state = State::Permitted;
                self.answers(&[Kind::Request]) || waits
            }
            Kind::Deny => {
                self.state = State::Listening;
                self.answers(&[Kind::Request])
            }
            // A place that has changed may be told unasked.
            Kind::PositionInfo => {
                if waits {
                    self.state = State::Waiting(message.number(field::QUEUE_INFO));
                }
                self.answers(&[Kind::Request, Kind::PositionRequest]) || self.state != before
            }
            Kind::Revoke | Kind::EndRequest => {
                self.state = State::Revoked;
                before == State::Permitted && self.may_be_stopped
            }
            Kind::CancelNotify => {
                self.state = State::Listening;
                waits && self.may_be_stopped
            }
            Kind::EndResponse => self.answers(&[Kind::EndRequest]),
            // The Idle that follows a transmission is for all.
            Kind::Idle => {
                matches!(self.released_from.take(), Some(State::Listening | State::Waiting(_)))
            }
            Kind::Taken | Kind::Notification => self.released_from.take().is_some(),
            // The standard has no reception control through a link. Our reading is that each request
            // is answered on its track, and each reception is ended on it.
            Kind::ReceiveResponse => {
                self.receptions += usize::from(message.number(field::RESULT) != Some(0));
                self.answers(&[Kind::ReceiveRequest])
            }
            Kind::ReceptionEndResponse | Kind::ReceptionEndRequest => {
                self.receptions = self.receptions.checked_sub(1).ok_or("it receives nothing")?;
                message.kind == Kind::ReceptionEndRequest
                    || self.answers(&[Kind::ReceptionEndRequest])
            }
            _ => false,
        };
        require(has_cause, "nothing caused it")
    }
}
