//! OMA PoC in the simulation.

use std::num::NonZeroU8;
use std::time::Instant;

use fastrand::Rng;
use mcdist_protocol::poc::{
    Action, Client, ClientSettings, Message, Notice, NtpTime, Output, Request, State, Terms,
    priority,
};
use mcdist_protocol::{CallSettings, ImplicitOutcome, MemberId, MemberProfile, Span};

use super::clock::ms;
use super::mcvideo::{McVideo, packet};
use super::service::{Belief, Meaning, Service, Wish, owner_of};
use crate::poc::{decode, stand_ins};

pub(super) struct Poc {
    client: Client,
    rng: Rng,
    sequence: u16,
    /// What came ahead of the answer to its offer (6.2.8.1.1).
    stored: Option<Vec<Vec<u8>>>,
    /// Who has the floor, and whether its media has come.
    talker: Option<(MemberId, bool)>,
    /// Its user has pressed again while talking. Our client sends nothing then, but another may, and
    /// only a talker that has missed its Revoke can run into T9.
    asks_again: bool,
}

fn terms_of(profile: &MemberProfile) -> Option<Terms> {
    let (control, mut terms) = (profile.control?, Terms::default());
    (terms.queueing, terms.timestamps) = (control.queueing, control.timestamps);
    terms.max_priority = priority::PREEMPTIVE;
    Some(terms)
}

impl Service for Poc {
    const NAME: &str = "poc";
    const KIND: mcdist_protocol::Service = mcdist_protocol::Service::Poc;
    const MUST_HAPPEN: &[(&str, u64)] = &[
        ("TransmissionGranted", 90),
        ("RequestQueued", 40),
        ("TransmissionEnded Released", 20),
        ("TransmissionEnded Preempted", 10),
        ("TransmissionEnded Silence", 10),
        ("TransmissionEnded Left", 5),
        ("TransmissionEnded TooLong", 5),
        ("RequestRejected LimitReached", 10),
        ("RequestRejected TooSoon", 1),
        ("StrayMedia", 10),
        ("the node crashed", 50),
        ("granted from the queue", 20),
        ("granted in the answer", 5),
        ("cut off after the grace", 10),
        ("a release awaits a packet", 10),
        ("a segment is played out", 5),
    ];
    const DISCARDS_LATE_GRANTS: bool = true;

    fn settings(rng: &mut Rng) -> CallSettings {
        let mut settings = McVideo::settings(rng);
        settings.service = mcdist_protocol::Service::Poc;
        settings.preempt_priority = priority::PREEMPTIVE;
        settings.override_priority = None;
        settings.limits = Default::default();
        settings.timers.max_duration = Some(Span(ms(rng.choice([0, 2000, 2000, 4000]).unwrap())));
        settings.timers.retry_after = Some(Span(ms(3000)));
        settings.timers.alert_margin = Span(ms(rng.u64(..2) * 1000));
        Self::reconfigure(&mut settings, rng);
        settings
    }

    fn reconfigure(settings: &mut CallSettings, rng: &mut Rng) {
        McVideo::reconfigure(settings, rng);
        settings.max_transmitters = NonZeroU8::MIN;
    }

    fn equip(profile: &mut MemberProfile, rng: &mut Rng) {
        if let Some(control) = &mut profile.control {
            (control.timestamps, control.preload) = (rng.bool(), rng.u16(..3));
            control.dialect = if rng.bool() { stand_ins() } else { control.dialect };
        }
    }

    fn meaning(datagram: &[u8]) -> Meaning {
        match decode(datagram) {
            Message::Request(_) => Meaning::AsksToTransmit,
            Message::Granted(_) => Meaning::Granted,
            Message::Deny { .. } => Meaning::Refused,
            Message::Revoke { .. } | Message::Release(_) => Meaning::Stop,
            Message::Taken(taken) => Meaning::StreamBegan(owner_of(taken.ssrc)),
            Message::Idle => Meaning::Idle,
            _ => Meaning::Other,
        }
    }

    fn describe(datagram: &[u8]) -> String {
        format!("{:?}", decode(datagram))
    }

    fn handset(now: Instant, profile: &MemberProfile, rng: &mut Rng) -> Self {
        let mut settings = ClientSettings::new(profile.ssrcs.audio);
        (settings.dialect, settings.media_lifetime) = (stand_ins(), Some(60));
        settings.queue_refresh = ms(3000);
        let client = Client::new(now, settings, terms_of(profile).unwrap());
        // Some bursts cross the point where sequence numbers wrap.
        let sequence = u16::MAX - rng.u16(..8);
        Self { client, rng: rng.fork(), sequence, stored: None, talker: None, asks_again: false }
    }

    fn ordinary(now: Instant, profile: &MemberProfile) -> Self {
        Self::handset(now, profile, &mut Rng::with_seed(profile.ssrcs.audio.0.into()))
    }

    fn handle_profile(&mut self, now: Instant, profile: &MemberProfile) {
        self.client.modify(now, terms_of(profile));
    }

    fn handle_wish(&mut self, now: Instant, wish: Wish) {
        let action = match wish {
            Wish::Transmit { .. } if self.client.state() == State::Permitted => {
                return self.asks_again = true;
            }
            Wish::Transmit { priority } => Action::Request(Request::new(
                Some(if priority < 128 { priority / 4 } else { priority }),
                Some(NtpTime(self.rng.u64(..100))),
            )),
            Wish::Release => Action::Release,
            Wish::AskPosition => Action::AskPosition,
            Wish::Receive { .. } | Wish::StopReceiving { .. } => return,
        };
        let _ = self.client.handle_action(now, action);
    }

    fn send_media(&mut self, now: Instant) -> Option<u16> {
        self.sequence = self.sequence.wrapping_add(1);
        self.client.push_media([[0x80, 97], self.sequence.to_be_bytes()].concat());
        let sent = std::iter::from_fn(|| self.client.poll_media(now)).last()?;
        Some(u16::from_be_bytes([sent[2], sent[3]]))
    }

    fn handle_media(&mut self, now: Instant, sender: MemberId) {
        if self.client.handle_media(now) && self.talker == Some((sender, false)) {
            self.talker = Some((sender, true));
        }
    }

    fn handle_offer(&mut self) {
        self.stored.get_or_insert_default();
    }

    fn handle_answer(&mut self, now: Instant, outcome: ImplicitOutcome) {
        let preload = if let ImplicitOutcome::Preload(packets) = outcome { packets } else { 0 };
        self.client.originate(now, outcome == ImplicitOutcome::Granted, preload);
        for datagram in self.stored.take().unwrap_or_default() {
            self.handle_datagram(now, &datagram);
        }
    }

    fn handle_datagram(&mut self, now: Instant, datagram: &[u8]) {
        match &mut self.stored {
            Some(stored) => stored.push(datagram.to_vec()),
            // A state discards what it has no procedure for.
            None => _ = self.client.handle_packet(now, packet(datagram)),
        }
        if self.client.state() == State::PendingRevoke {
            while self.client.poll_media(now).is_some() {}
        }
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.client.handle_timeout(now);
    }

    fn poll_datagram(&mut self) -> Option<Vec<u8>> {
        if std::mem::take(&mut self.asks_again) {
            return Some(
                Message::Request(Request::default()).encode(self.client.ssrc(), stand_ins()),
            );
        }
        loop {
            match self.client.poll_output()? {
                Output::Send(datagram) => return Some(datagram),
                Output::Notice(Notice::Taken(it)) => self.talker = Some((owner_of(it.ssrc), false)),
                Output::Notice(Notice::Idle | Notice::Granted(_)) => self.talker = None,
                Output::Notice(notice) => trace!("    its user is told {notice:?}"),
                other => panic!("{other:?}"),
            }
        }
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.client.poll_timeout()
    }

    fn belief(&self) -> Belief {
        match self.client.state() {
            State::NoPermission => Belief::NoPermission,
            State::Queued => Belief::Queued,
            State::Permitted | State::LimitedSegment => Belief::Permitted,
            _ => Belief::AwaitingAnswer,
        }
    }

    fn streams(&self) -> Vec<(MemberId, bool)> {
        self.talker.into_iter().collect()
    }
}
