//! MCVideo in the simulation.

use std::num::NonZeroU8;
use std::time::Instant;

use fastrand::Rng;
use mcdist_protocol::mcvideo::{
    Action, Client, ClientSettings, Kind, Message, Output, ReceptionState, StreamName,
    TransmissionState,
};
use mcdist_protocol::wire::{AppPacket, AppPackets};
use mcdist_protocol::{
    CallSettings, CallType, ImplicitOutcome, MemberId, MemberProfile, Reception, Span, Ssrc,
};

use super::clock::ms;
use super::service::{Belief, Meaning, Service, Wish, owner_of, ssrcs_of};

pub(super) struct McVideo(pub Client);

pub(super) fn packet(datagram: &[u8]) -> AppPacket<'_> {
    AppPackets::parse(datagram).unwrap().next().unwrap()
}

pub(super) fn present_fields(fields: &impl std::fmt::Debug) -> String {
    let fields = format!("{fields:?}");
    let present = fields.trim_start_matches("Fields { ").split(", ");
    let present: Vec<&str> = present.filter(|field| !field.contains(": None")).collect();
    present.join(", ")
}

pub(super) fn vary(settings: &mut ClientSettings, rng: &mut Rng) {
    settings.request_acks = rng.u8(..4) == 0;
    settings.confirm_within = (rng.u8(..6) == 0).then_some(ms(1000));
    settings.queue_refresh = ms(3000);
}

fn name_of(transmitter: MemberId) -> StreamName {
    StreamName::new(None, Some(ssrcs_of(transmitter).audio), None)
}

fn up_to(highest: u8, rng: &mut Rng) -> NonZeroU8 {
    NonZeroU8::new(rng.u8(1..=highest)).unwrap()
}

impl Service for McVideo {
    const NAME: &str = "mcvideo";
    const KIND: mcdist_protocol::Service = mcdist_protocol::Service::McVideo;
    const MUST_HAPPEN: &[(&str, u64)] = &[
        ("TransmissionGranted", 90),
        ("RequestQueued", 40),
        ("TransmissionEnded Released", 20),
        ("TransmissionEnded Preempted", 20),
        ("TransmissionEnded Silence", 10),
        ("TransmissionEnded Left", 5),
        ("TransmissionEnded Unwatched", 2),
        ("TransmissionEnded TooLong", 5),
        ("RequestRejected LimitReached", 10),
        ("ReceptionStarted", 20),
        ("ReceptionEnded Preempted", 1),
        ("StrayMedia", 10),
        ("the node crashed", 50),
        ("granted from the queue", 20),
        ("granted in the answer", 10),
        ("cut off after the grace", 10),
        ("several transmitters", 20),
        ("one talks over the limit", 3),
        ("RequestRejected TooSoon", 1),
    ];

    fn settings(rng: &mut Rng) -> CallSettings {
        let mut settings = CallSettings::new(mcdist_protocol::Service::McVideo);
        let mut one_of = |lengths: &[u64]| Span(ms(*rng.choice(lengths).unwrap()));
        let timers = &mut settings.timers;
        timers.silence = Some(one_of(&[1500, 3000]));
        timers.max_duration = Some(one_of(&[0, 0, 0, 4000]));
        timers.revoke_grace = one_of(&[0, 700, 2500, 2500]);
        timers.unwatched = one_of(&[0, 0, 3000]);
        timers.idle_sends = up_to(3, rng);
        timers.retry_after = rng.bool().then_some(Span(ms(3000)));
        settings.override_priority = (rng.u8(..3) == 0).then_some(200);
        let limits = &mut settings.limits;
        limits.streams_per_member = up_to(4, rng);
        limits.receivers_per_stream = (rng.u8(..4) == 0).then(|| rng.u32(1..3));
        limits.receptions = (rng.u8(..4) == 0).then(|| rng.u32(1..4));
        Self::reconfigure(&mut settings, rng);
        settings
    }

    fn reconfigure(settings: &mut CallSettings, rng: &mut Rng) {
        use CallType::*;
        let special = [Broadcast, System, Emergency, ImminentPeril];
        settings.call_type = special.get(rng.usize(..16)).copied().unwrap_or(Normal);
        settings.reception = [Reception::Automatic, Reception::Manual].get(rng.usize(..6)).copied();
        settings.max_transmitters = up_to(rng.u8(1..=3), rng);
        settings.request_acks = rng.u8(..4) == 0;
        settings.limits.queue = rng.choice([0, 1, 253, 253]).unwrap();
        settings.cut_in = rng.u8(..8) == 0;
    }

    fn meaning(datagram: &[u8]) -> Meaning {
        let Message { kind, fields, .. } = Message::decode(packet(datagram)).unwrap();
        let transmitter = || owner_of(fields.audio_ssrc.expect("the message names no stream"));
        let is_automatic = fields.reception_mode == Some(Reception::Automatic);
        match kind {
            Kind::TransmissionRequest => Meaning::AsksToTransmit,
            Kind::TransmissionGranted => Meaning::Granted,
            Kind::TransmissionRejected | Kind::CancelRequestNotify => Meaning::Refused,
            Kind::TransmissionRevoked | Kind::TransmissionEndRequest => Meaning::Stop,
            Kind::TransmissionEndResponse => Meaning::Stopped,
            Kind::TransmissionNotification if is_automatic => Meaning::Receiving(transmitter()),
            Kind::TransmissionNotification => Meaning::StreamBegan(transmitter()),
            Kind::TransmissionEndNotify => Meaning::StreamEnded(transmitter()),
            Kind::ReceiveMediaRequest => Meaning::AsksToReceive(transmitter()),
            Kind::ReceiveMediaResponse if fields.result == Some(true) => {
                Meaning::Receiving(transmitter())
            }
            Kind::ReceiveMediaResponse
            | Kind::ReceptionEndRequest
            | Kind::ReceptionEndResponse
            | Kind::ReceptionOverrideNotification => Meaning::NotReceiving(transmitter()),
            Kind::TransmissionIdle => Meaning::Idle,
            _ => Meaning::Other,
        }
    }

    fn describe(datagram: &[u8]) -> String {
        let Message { kind, fields, .. } = Message::decode(packet(datagram)).unwrap();
        format!("{kind:?} {}", present_fields(&fields))
    }

    fn handset(now: Instant, profile: &MemberProfile, rng: &mut Rng) -> Self {
        let mut settings = ClientSettings::new(Ssrc(rng.u32(..)), profile.ssrcs);
        vary(&mut settings, rng);
        Self(Client::new(now, settings))
    }

    fn ordinary(now: Instant, profile: &MemberProfile) -> Self {
        let mut settings = ClientSettings::new(Ssrc(1), profile.ssrcs);
        settings.queue_refresh = ms(3000);
        Self(Client::new(now, settings))
    }

    fn handle_wish(&mut self, now: Instant, wish: Wish) {
        let action = match wish {
            Wish::Transmit { priority } => Action::Request { priority },
            Wish::Release => Action::Release,
            Wish::AskPosition => Action::AskPosition,
            Wish::Receive { transmitter, priority } => {
                Action::Accept { stream: name_of(transmitter), priority }
            }
            Wish::StopReceiving { transmitter } => Action::EndReception(name_of(transmitter)),
        };
        let _ = self.0.handle_action(now, action);
    }

    fn handle_offer(&mut self) {
        self.0.request_implicitly(0);
    }

    fn handle_answer(&mut self, now: Instant, outcome: ImplicitOutcome) {
        self.0.handle_answer(now, outcome, None);
    }

    fn handle_datagram(&mut self, now: Instant, datagram: &[u8]) {
        // Below a standard server it comes beside the Notification, for clients before Release 15.
        if Message::decode(packet(datagram)).is_ok_and(|it| it.kind == Kind::ArbitrationTaken) {
            return;
        }
        self.0.handle_packet(now, packet(datagram)).expect("the client has no procedure for it");
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.0.handle_timeout(now);
    }

    fn poll_datagram(&mut self) -> Option<Vec<u8>> {
        loop {
            match self.0.poll_output()? {
                Output::Send(datagram) => return Some(datagram),
                Output::Notice(notice) => trace!("    its user is told {notice:?}"),
                other => panic!("{other:?}"),
            }
        }
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.0.poll_timeout()
    }

    fn belief(&self) -> Belief {
        match self.0.state() {
            TransmissionState::NoPermission => Belief::NoPermission,
            TransmissionState::Queued => Belief::Queued,
            TransmissionState::Offered(_) => Belief::Offered,
            TransmissionState::Permitted(_) => Belief::Permitted,
            _ => Belief::AwaitingAnswer,
        }
    }

    fn streams(&self) -> Vec<(MemberId, bool)> {
        let transmitter = |name: &StreamName| owner_of(name.audio_ssrc.unwrap());
        let streams = self.0.streams();
        streams
            .map(|(name, state)| (transmitter(name), state == ReceptionState::Receiving))
            .collect()
    }
}
