//! MCPTT in the simulation. Its handset is the same [`Client`] as MCVideo's.

use std::time::Instant;

use fastrand::Rng;
use mcdist_protocol::client::{Action, Client, ClientSettings};
use mcdist_protocol::mcptt::{Feature, Kind, MediaFlow, Message, QueuePurpose};
use mcdist_protocol::{CallSettings, ImplicitOutcome, MemberId, MemberProfile};

use super::clock::ms;
use super::mcvideo::{McVideo, packet, present_fields, vary};
use super::service::{Belief, Meaning, Service, Wish, owner_of, ssrcs_of};

pub(super) struct McPtt {
    handset: McVideo,
    is_moderator: bool,
}

impl McPtt {
    fn with(
        now: Instant,
        profile: &MemberProfile,
        amend: impl FnOnce(&mut ClientSettings),
    ) -> Self {
        let mut settings = ClientSettings::new(profile.ssrcs.audio, profile.ssrcs);
        settings.service = Self::KIND;
        settings.end_of_media = ms(900);
        amend(&mut settings);
        Self { handset: McVideo(Client::new(now, settings)), is_moderator: profile.moderator }
    }
}

impl Service for McPtt {
    const NAME: &str = "mcptt";
    const KIND: mcdist_protocol::Service = mcdist_protocol::Service::McPtt;
    const MUST_HAPPEN: &[(&str, u64)] = &[
        ("TransmissionGranted", 90),
        ("RequestQueued", 40),
        ("TransmissionEnded Released", 20),
        ("TransmissionEnded Preempted", 20),
        ("TransmissionEnded Silence", 10),
        ("TransmissionEnded Left", 5),
        ("TransmissionEnded TooLong", 5),
        ("TransmissionEnded Moderated", 3),
        ("RequestCancelled Moderated", 1),
        ("RequestRejected LimitReached", 10),
        ("RequestRejected TooSoon", 1),
        ("StrayMedia", 10),
        ("the node crashed", 50),
        ("granted from the queue", 20),
        ("granted in the answer", 10),
        ("cut off after the grace", 10),
        ("several transmitters", 20),
        ("one talks over the limit", 5),
    ];

    fn settings(rng: &mut Rng) -> CallSettings {
        let mut settings = McVideo::settings(rng);
        settings.service = mcdist_protocol::Service::McPtt;
        settings.limits = Default::default();
        settings
    }

    fn reconfigure(settings: &mut CallSettings, rng: &mut Rng) {
        McVideo::reconfigure(settings, rng);
    }

    fn meaning(datagram: &[u8]) -> Meaning {
        let Message { kind, fields, .. } = Message::decode(packet(datagram)).unwrap();
        let newest = fields.granted_ssrcs.as_ref().and_then(|ssrcs| ssrcs.last().copied());
        let talker = || owner_of(fields.ssrc.or(newest).expect("the message names no talker"));
        match kind {
            Kind::Request => Meaning::AsksToTransmit,
            Kind::Granted => Meaning::Granted,
            Kind::Deny => Meaning::Refused,
            _ if fields.purpose == Some(QueuePurpose::CancelNotification) => Meaning::Refused,
            Kind::Revoke | Kind::Release => Meaning::Stop,
            Kind::MediaFlowControl => {
                Meaning::Listens(fields.media_flow == Some(MediaFlow::Resume))
            }
            Kind::Taken => Meaning::StreamBegan(talker()),
            Kind::ReleaseMultiTalker => Meaning::StreamEnded(talker()),
            Kind::Idle if !fields.indicator.unwrap().has(Feature::DualFloor) => Meaning::Idle,
            _ => Meaning::Other,
        }
    }

    fn describe(datagram: &[u8]) -> String {
        let Message { kind, fields, .. } = Message::decode(packet(datagram)).unwrap();
        format!("{kind:?} {}", present_fields(&fields))
    }

    fn handset(now: Instant, profile: &MemberProfile, rng: &mut Rng) -> Self {
        Self::with(now, profile, |settings| vary(settings, rng))
    }

    fn ordinary(now: Instant, profile: &MemberProfile) -> Self {
        Self::with(now, profile, |settings| settings.queue_refresh = ms(3000))
    }

    fn handle_wish(&mut self, now: Instant, wish: Wish) {
        let action = match wish {
            Wish::AskPosition if self.is_moderator => Action::CancelQueued(Vec::new()),
            Wish::StopReceiving { transmitter } if self.is_moderator => {
                Action::Revoke(format!("sip:unit-{}@test", transmitter.0))
            }
            Wish::StopReceiving { .. } => Action::Listen(false),
            Wish::Receive { .. } => Action::Listen(true),
            _ => return self.handset.handle_wish(now, wish),
        };
        self.handset.0.handle_action(now, action).unwrap();
    }

    fn handle_media(&mut self, now: Instant, sender: MemberId) {
        self.handset.0.handle_media(now, ssrcs_of(sender).audio);
    }

    fn handle_offer(&mut self) {
        self.handset.handle_offer();
    }

    fn handle_answer(&mut self, now: Instant, outcome: ImplicitOutcome) {
        self.handset.handle_answer(now, outcome);
    }

    fn handle_datagram(&mut self, now: Instant, datagram: &[u8]) {
        self.handset.handle_datagram(now, datagram);
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.handset.handle_timeout(now);
    }

    fn poll_datagram(&mut self) -> Option<Vec<u8>> {
        self.handset.poll_datagram()
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.handset.poll_timeout()
    }

    fn belief(&self) -> Belief {
        self.handset.belief()
    }

    fn streams(&self) -> Vec<(MemberId, bool)> {
        self.handset.streams()
    }
}
