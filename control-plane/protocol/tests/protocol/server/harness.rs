//! A call on a virtual clock. Each input returns its effects as lines of text, to be compared whole
//! and in order:
//!
//! ```text
//! open engine                                     a route: also add, remove, close, urgent
//! to engine: Granted priority=5 ssrcs=engine      a message, with every field that it carries
//! event TransmissionGranted engine priority=5     an event
//! ```

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::time::{Duration, Instant};

use mcdist_protocol::mcvideo::{Fields, Kind, Message, StreamName};
use mcdist_protocol::wire::{AppPackets, Indicator, Source};
pub(super) use mcdist_protocol::*;
pub(super) use serde_json::json;

pub(super) const ENGINE: MemberId = MemberId(1);
pub(super) const LADDER: MemberId = MemberId(2);
pub(super) const MEDIC: MemberId = MemberId(3);
pub(super) const CAMERA: MemberId = MemberId(4);
pub(super) const NOTHING: [&str; 0] = [];

pub(super) fn name(member: MemberId) -> String {
    let names = ["engine", "ladder", "medic", "camera"];
    names.get(member.0 as usize - 1).map_or(format!("unit-{}", member.0), ToString::to_string)
}

pub(super) fn uri(member: MemberId) -> String {
    format!("sip:{}", name(member))
}

pub(super) fn ssrcs(member: MemberId) -> Ssrcs {
    Ssrcs { audio: Ssrc(member.0 * 10), video: Ssrc(member.0 * 10 + 1) }
}

pub(super) fn stream_of(member: MemberId) -> StreamName {
    let Ssrcs { audio, video } = ssrcs(member);
    StreamName::new(Some(uri(member)), Some(audio), Some(video))
}

pub(super) fn endpoint(member: MemberId) -> MemberProfile {
    MemberProfile::new(uri(member), ssrcs(member))
}

/// With queueing, and every priority.
pub(super) fn handset(member: MemberId) -> MemberProfile {
    let mut control = ControlProfile::default();
    control.queueing = true;
    control.max_reception_priority = u8::MAX;
    let mut profile = endpoint(member);
    profile.control = Some(control);
    profile
}

pub(super) fn without_queueing(profile: &mut MemberProfile) {
    profile.control.as_mut().unwrap().queueing = false;
}

pub(super) fn fields(fill: impl FnOnce(&mut Fields)) -> Fields {
    let mut fields = Fields::default();
    fill(&mut fields);
    fields
}

pub(super) struct Call {
    pub machines: Box<dyn CallControl>,
    pub now: Instant,
    senders: BTreeMap<StreamId, MemberId>,
    links: Vec<MemberId>,
}

fn settings(mut settings: serde_json::Value) -> CallSettings {
    settings.as_object_mut().unwrap().entry("service").or_insert("mcvideo".into());
    serde_json::from_value(settings).unwrap()
}

impl Call {
    /// A call of these handsets, with settings as the API takes them.
    pub(super) fn new(json: serde_json::Value, handsets: &[MemberId]) -> Self {
        let now = Instant::now();
        let mut call = Self {
            machines: start_call(now, settings(json)),
            now,
            senders: [].into(),
            links: Vec::new(),
        };
        for &member in handsets {
            call.join(member, handset(member));
        }
        call
    }

    /// The same, in which the first handset transmits at priority 5.
    pub(super) fn busy(json: serde_json::Value, handsets: &[MemberId]) -> Self {
        let mut call = Self::new(json, handsets);
        call.request(handsets[0], 5);
        call
    }

    pub(super) fn configure(&mut self, json: serde_json::Value) -> Effects {
        self.machines.configure(self.now, settings(json));
        self.effects()
    }

    pub(super) fn join(&mut self, member: MemberId, profile: MemberProfile) -> Effects {
        self.invite(member, profile, ImplicitRequest::None, ImplicitOutcome::NotTaken)
    }

    /// Joins or updates a handset with an unusual profile.
    pub(super) fn amend(
        &mut self,
        member: MemberId,
        change: impl FnOnce(&mut MemberProfile),
    ) -> Effects {
        let mut profile = handset(member);
        change(&mut profile);
        self.join(member, profile)
    }

    #[track_caller]
    pub(super) fn invite(
        &mut self,
        member: MemberId,
        profile: MemberProfile,
        implicit: ImplicitRequest,
        expected: ImplicitOutcome,
    ) -> Effects {
        self.links.extend(profile.link.map(|_| member));
        assert_eq!(self.machines.join(self.now, member, profile, implicit), expected);
        self.effects()
    }

    pub(super) fn leave(&mut self, member: MemberId) -> Effects {
        self.machines.leave(self.now, member);
        self.effects()
    }

    pub(super) fn merge(&mut self) -> Effects {
        self.machines.merge(self.now).unwrap();
        self.effects()
    }

    pub(super) fn split(&mut self) -> Effects {
        self.machines.split(self.now);
        self.effects()
    }

    /// The node restarts with what it had saved, and with these members.
    pub(super) fn restart(
        &mut self,
        json: serde_json::Value,
        members: Vec<(MemberId, MemberProfile)>,
    ) -> Effects {
        let saved = serde_json::to_string(&self.machines.save()).unwrap();
        self.machines = start_call(self.now, settings(json));
        self.senders.clear();
        self.machines.restore(self.now, members, &serde_json::from_str(&saved).unwrap());
        self.effects()
    }

    pub(super) fn release(&mut self) -> Effects {
        self.machines.release(self.now);
        self.effects()
    }

    pub(super) fn try_message(
        &mut self,
        from: MemberId,
        message: &Message,
    ) -> Result<Effects, Discard> {
        self.try_datagram(from, &message.encode(Ssrc(1), Dialect::default()))
    }

    pub(super) fn try_datagram(
        &mut self,
        from: MemberId,
        datagram: &[u8],
    ) -> Result<Effects, Discard> {
        let packet = AppPackets::parse(datagram).unwrap().next().unwrap();
        let result = self.machines.handle_packet(self.now, from, packet);
        self.effects_unless(result)
    }

    pub(super) fn send(
        &mut self,
        from: MemberId,
        kind: Kind,
        fields: impl Into<Fields>,
    ) -> Effects {
        self.try_message(from, &Message::new(kind, fields.into())).unwrap()
    }

    pub(super) fn send_for_ack(&mut self, from: MemberId, kind: Kind, fields: Fields) -> Effects {
        let mut message = Message::new(kind, fields);
        message.wants_ack = true;
        self.try_message(from, &message).unwrap()
    }

    pub(super) fn send_bare(&mut self, from: MemberId, kind: Kind) -> Effects {
        self.send(from, kind, Fields::default())
    }

    pub(super) fn request(&mut self, from: MemberId, priority: u8) -> Effects {
        self.send(from, Kind::TransmissionRequest, fields(|it| it.priority = Some(priority)))
    }

    pub(super) fn end(&mut self, from: MemberId) -> Effects {
        self.send_bare(from, Kind::TransmissionEndRequest)
    }

    pub(super) fn accept(&mut self, from: MemberId, transmitter: MemberId) -> Effects {
        self.send(from, Kind::ReceiveMediaRequest, stream_of(transmitter))
    }

    pub(super) fn ack(&mut self, from: MemberId, kind: Kind) -> Effects {
        let mut acknowledged = Message::new(kind, Fields::default());
        acknowledged.wants_ack = true;
        self.try_message(from, &acknowledged.ack(Source::Participant).unwrap()).unwrap()
    }

    pub(super) fn order(&mut self, member: MemberId, order: Order) -> Result<Effects, Reason> {
        let result = self.machines.handle_order(self.now, member, order);
        self.effects_unless(result)
    }

    /// Reports on the latest stream of `sender`.
    pub(super) fn media(
        &mut self,
        report: impl FnOnce(StreamId) -> MediaReport,
        sender: MemberId,
    ) -> Effects {
        let (&stream, _) = self.senders.iter().rfind(|(_, it)| **it == sender).unwrap();
        self.machines.handle_media(self.now, report(stream));
        self.effects()
    }

    pub(super) fn stray(&mut self, sender: MemberId) -> Effects {
        self.machines.handle_media(self.now, MediaReport::Stray(sender));
        self.effects()
    }

    /// Lets time pass, waking the machines exactly when they ask.
    pub(super) fn wait_ms(&mut self, milliseconds: u64) -> Effects {
        self.now += Duration::from_millis(milliseconds);
        while let Some(deadline) = self.machines.poll_timeout().filter(|it| *it <= self.now) {
            self.machines.handle_timeout(deadline);
        }
        self.effects()
    }

    pub(super) fn transmitters(&self) -> Vec<MemberId> {
        self.machines.status().transmitters.iter().map(|it| it.member).collect()
    }

    /// Who sends each stream, by the routes, from the weakest to the strongest. None may be equal.
    pub(super) fn by_strength(&self) -> Vec<MemberId> {
        let mut transmitters = self.machines.status().transmitters;
        transmitters.sort_by_key(|it| it.strength);
        assert!(transmitters.is_sorted_by(|a, b| a.strength < b.strength), "{transmitters:?}");
        transmitters.iter().map(|it| self.senders[&it.stream]).collect()
    }

    pub(super) fn queue(&self) -> Vec<MemberId> {
        self.machines.status().queue.iter().map(|it| it.member).collect()
    }

    fn effects_unless<E>(&mut self, result: Result<(), E>) -> Result<Effects, E> {
        let effects = self.effects();
        assert!(result.is_ok() || effects.0.is_empty(), "a refusal did something: {effects:?}");
        result.map(|()| effects)
    }

    fn effects(&mut self) -> Effects {
        let mut lines = Vec::new();
        while let Some(effect) = self.machines.poll_effect() {
            lines.push(match effect {
                Effect::Send { to, datagram } => {
                    format!("to {}: {}", name(to), show_message(&datagram))
                }
                Effect::Route(route) => self.show_route(route),
                Effect::Event(event) => show_event(&event),
                other => panic!("{other:?}"),
            });
        }
        Effects(lines)
    }

    fn show_route(&mut self, route: Route) -> String {
        let of = |stream| name(self.senders[&stream]);
        match route {
            Route::Open { stream, sender, ssrcs: given, silence, urgent, .. } => {
                // Only a link brings the streams of others.
                assert!(given == ssrcs(sender) || self.links.contains(&sender));
                assert_eq!(self.senders.insert(stream, sender), None, "a stream id came again");
                let mut line = Line(format!("open {}", name(sender)));
                line.add(
                    "silence",
                    Some(silence).filter(|it| *it != Some(Duration::from_secs(10))),
                );
                line.add("urgent", urgent.then_some(true));
                line.0
            }
            Route::Identify(stream, SsrcsInUse { audio, video }) => {
                let mut line = Line(format!("identify {}", of(stream)));
                line.add("audio", audio.map(|ssrc| ssrc.0));
                line.add("video", video.map(|ssrc| ssrc.0));
                line.0
            }
            Route::SetUrgent(stream, urgent) => format!("urgent {} {urgent}", of(stream)),
            Route::AddReceiver(stream, to) => format!("add {} -> {}", of(stream), name(to)),
            Route::RemoveReceiver(stream, to) => format!("remove {} -> {}", of(stream), name(to)),
            Route::Close(stream) => format!("close {}", of(stream)),
            other => panic!("{other:?}"),
        }
    }
}

#[derive(Debug, PartialEq)]
pub(super) struct Effects(pub Vec<String>);

impl Effects {
    #[track_caller]
    pub(super) fn are<const N: usize>(self, expected: [&str; N]) {
        assert!(self.0 == expected, "expected {expected:#?}\nbut got {:#?}", self.0);
    }

    /// Keeps the lines that hold `text`.
    pub(super) fn with(mut self, text: &str) -> Self {
        self.0.retain(|line| line.contains(text));
        self
    }
}

pub(super) struct Line(pub String);

impl Line {
    pub(super) fn add(&mut self, label: &str, value: Option<impl Debug>) {
        if let Some(value) = value {
            self.0 += &format!(" {label}={value:?}").replace('"', "");
        }
    }
}

fn show_event(event: &Event) -> String {
    let member = event.member.map(|member| format!(" {}", name(member))).unwrap_or_default();
    let mut line = Line(format!("event {:?}{member}", event.kind));
    line.add("of", event.transmitter.map(name));
    line.add("priority", event.priority);
    line.add("reason", event.reason);
    line.0
}

fn show_message(datagram: &[u8]) -> String {
    let packet = AppPackets::parse(datagram).unwrap().next().unwrap();
    if let Ok(message) = mcptt::Message::decode(packet) {
        return super::floor::show_message(message);
    }
    let Message { kind, wants_ack, mut fields, .. } = Message::decode(packet).unwrap();
    let mut line = Line(format!("{kind:?}").replace("Transmission", ""));
    line.add("ack", wants_ack.then_some("wanted"));
    line.add("result", fields.result.take());
    line.add("cause", fields.reject_cause.take().map(|it| it.cause));
    line.add("position", fields.queue_info.map(|it| it.position));
    line.add("priority", fields.queue_info.take().map(|it| it.priority));
    line.add("priority", fields.priority.take());
    line.add("seconds", fields.duration.take());
    if let Some(audio) = fields.audio_ssrc.take() {
        let member = MemberId(audio.0 / 10);
        // A client behind a standard link names no SSRCs, and is given some made from its reference.
        let video = fields.video_ssrc.take();
        assert!([Some(ssrcs(member).video), Some(Ssrc(!audio.0))].contains(&video), "{video:?}");
        let is_named = fields.transmitting_user.take_if(|user| *user == uri(member)).is_some();
        line.add(if is_named { "stream" } else { "ssrcs" }, Some(name(member)));
    }
    line.add("about", fields.video_ssrc.take().map(|ssrc| name(MemberId(ssrc.0 / 10))));
    line.add("audio", fields.audio_ssrc_in_use.take().map(|ssrc| ssrc.0));
    line.add("video", fields.video_ssrc_in_use.take().map(|ssrc| ssrc.0));
    line.add("rank", fields.rank.take().map(u16::to_be_bytes));
    line.add("user", fields.transmitting_user.take());
    line.add("from", fields.user.take());
    line.add("mode", fields.reception_mode.take());
    let may_request = fields.may_request.take();
    if kind != Kind::ArbitrationTaken {
        assert_eq!(may_request.is_some(), kind == Kind::TransmissionNotification);
    }
    line.add("may_request", may_request.filter(|may| !may));
    line.add("alias", fields.functional_alias.take());
    line.add("overriding", fields.overriding_user.take());
    line.add("overridden", fields.overridden_user.take());
    line.add("sequence", fields.sequence.take());
    line.add("source", fields.source.take());
    line.add("name", fields.message_name.take().map(|it| it.escape_ascii().to_string()));
    line.add("type", fields.message_type.take());
    line.add("call", fields.indicator.take().map(call_type));
    line.add("track", fields.track_info.take().map(|it| it.references));
    assert_eq!(fields, Fields::default(), "{kind:?} has fields that this does not show");
    line.0
}

fn call_type(indicator: Indicator) -> String {
    use CallType::*;
    let all = [Normal, Broadcast, System, Emergency, ImminentPeril];
    let shown = all.into_iter().filter(|&it| indicator.shows(it)).map(|it| format!("{it:?}"));
    shown.collect::<Vec<_>>().join("+")
}
