//! The guarantees, across nodes.

use std::collections::BTreeSet;

use mcdist_protocol::mcptt;
use mcdist_protocol::mcvideo::{Kind, Message};
use mcdist_protocol::{
    Event, MemberId, Permission, QueuedStatus, Reception, Role, Route, Ssrc, SsrcsInUse, StreamId,
};

use super::forest::{Call, Forest};
use crate::simulation::distributor::Stream;
use crate::simulation::mcvideo::{McVideo, packet};
use crate::simulation::ranking::overrides;
use crate::simulation::service::{Belief, Meaning, Service, owner_of, ssrcs_of};
use crate::simulation::world::Conduct;

/// Where one packet went.
#[derive(Debug, Default)]
pub(super) struct Journey {
    /// The calls that forwarded it, each with its stream.
    pub streams: Vec<(usize, StreamId)>,
    pub receivers: BTreeSet<MemberId>,
}

/// Whose media a stream carries, whichever leg it comes by.
fn transmitter(stream: &Stream) -> MemberId {
    owner_of(stream.ssrcs.audio)
}

/// Every other sender ignores an SSRC of its grant: that of its video, if the service has video.
pub(super) fn own_ssrcs<S: Service>(sender: MemberId) -> SsrcsInUse {
    let own = sender.0.is_multiple_of(2).then_some(Ssrc(!sender.0));
    if S::KIND == McVideo::KIND {
        SsrcsInUse { audio: None, video: own }
    } else {
        SsrcsInUse { audio: own, video: None }
    }
}

/// The transmitter of a stream that an MCVideo message between calls says is automatic.
fn said_to_be_automatic(datagram: &[u8]) -> Option<MemberId> {
    let Message { kind, fields, .. } = Message::decode(packet(datagram)).ok()?;
    // The standard's grant has no Reception Mode, so the type of call says it.
    let by_type = fields.indicator.filter(|_| kind == Kind::TransmissionGranted);
    let mode = fields.reception_mode.or(by_type.map(|_| Reception::Automatic));
    fields.audio_ssrc.filter(|_| mode == Some(Reception::Automatic)).map(owner_of)
}

/// A standard server is sent no field of our own.
pub(super) fn check_standard(datagram: &[u8]) {
    let is_private = match Message::decode(packet(datagram)) {
        Ok(Message { fields, .. }) => {
            fields.rank.is_some() || fields.audio_ssrc_in_use.or(fields.video_ssrc_in_use).is_some()
        }
        Err(_) => {
            let fields = mcptt::Message::decode(packet(datagram)).unwrap().fields;
            fields.rank.is_some() || fields.ssrc_in_use.is_some() || fields.asked_at.is_some()
        }
    };
    assert!(!is_private, "a field of our own on a standard link");
}

impl Call {
    fn overrider(&self) -> Option<StreamId> {
        self.machines.status().transmitters.into_iter().find(overrides).map(|it| it.stream)
    }

    fn is_automatic(&self, sender: MemberId) -> bool {
        let is_overheard =
            self.machines.role() == Role::NonControlling && self.overheard.contains(&sender);
        self.settings.reception_mode() == Reception::Automatic
            || self.automatic.contains(&sender)
            || is_overheard
    }
}

impl<S: Service> Forest<S> {
    /// Follows a packet through the routes as they are now. It must reach nobody twice, cross no
    /// link twice, and never come back.
    pub(super) fn follow_packet(&self, sender: MemberId) -> Journey {
        let mut journey = Journey::default();
        let mut reached = BTreeSet::from([sender]);
        let mut arrivals = vec![(self.handsets[&sender].call, sender)];
        while let Some((call, from)) = arrivals.pop() {
            let mut streams = self.calls[call].distributor.streams.iter();
            let Some(stream) = streams.find(|it| it.sender == from && transmitter(it) == sender)
            else {
                continue;
            };
            assert!(!journey.streams.contains(&(call, stream.id)), "a packet goes round a loop");
            journey.streams.push((call, stream.id));
            for &next in &stream.receivers {
                if let Some(leg) = self.legs.get(&next).filter(|_| next == from) {
                    let mut below = self.calls[leg.below].distributor.streams.iter();
                    assert!(
                        !below.any(|it| it.sender == next && transmitter(it) == sender),
                        "once, and never back: {sender:?} is heard again by its echo"
                    );
                    continue;
                }
                // A probe's late answer can close a ring for a moment. The packet still stops at home.
                let is_in_ring = self.legs.contains_key(&next) && self.root_of(call).is_none();
                assert!(
                    reached.insert(next) || is_in_ring,
                    "once, and never back: {sender:?} reaches {next:?} again"
                );
                match self.legs.get(&next) {
                    Some(leg) if leg.is_cut => {}
                    Some(leg) => arrivals.push((leg.beyond(call), next)),
                    None => _ = journey.receivers.insert(next),
                }
            }
        }
        journey
    }

    /// The transmitters whose streams are open in a call.
    pub(super) fn transmitters(&self, call: usize) -> BTreeSet<MemberId> {
        self.calls[call].distributor.streams.iter().map(transmitter).collect()
    }

    fn tree_of(&self, call: usize) -> impl Iterator<Item = usize> {
        let root = self.root_of(call);
        (0..self.calls.len()).filter(move |&other| self.root_of(other) == root)
    }

    /// Before the route takes hold.
    pub(super) fn check_route(&mut self, index: usize, route: Route) {
        let call = &mut self.calls[index];
        match route {
            Route::Open { ssrcs, .. } if call.saved_routes.is_some() => {
                let mut saved = call.saved_routes.iter().flat_map(|routes| routes.keys());
                assert!(saved.any(|&it| it == owner_of(ssrcs.audio)), "a crash made a stream");
            }
            Route::Open { stream, .. } if call.machines.role() != Role::NonControlling => {
                // The one that overrides has no place, and does not wait for those being revoked.
                let overrider = call.overrider();
                let placed = call.distributor.streams.iter().filter(|it| Some(it.id) != overrider);
                let has_place = placed.count() < call.settings.max_transmitters.get().into();
                assert!(has_place || overrider == Some(stream), "more transmitters than the limit");
            }
            Route::AddReceiver(stream, receiver) => {
                let stream = call.distributor.stream(stream);
                let (from, sender) = (stream.sender, transmitter(stream));
                let saved = call.saved_routes.as_ref().and_then(|routes| routes.get(&sender));
                let leg = self.legs.get(&receiver);
                assert!(
                    receiver != from || leg.is_some_and(|it| it.returns_media && it.above == index),
                    "only to the entitled: media goes back the way it came"
                );
                assert!(
                    self.legs.contains_key(&receiver)
                        || saved.map_or(call.is_automatic(sender), |it| it.contains(&receiver))
                        || self.asking_to_receive == Some((receiver, sender))
                        || self.asked_upstream.remove(&(receiver, sender)),
                    "only to the entitled: {receiver:?} did not ask"
                );
            }
            Route::Identify(stream, ssrcs) => {
                let stream = call.distributor.stream(stream);
                let sender = transmitter(stream);
                let (own, granted) = (own_ssrcs::<S>(sender), stream.ssrcs);
                // A standard root grants a video SSRC that a live stream does not take up.
                let kept = ssrcs_of(sender).video;
                let is_own = if S::KIND == McVideo::KIND {
                    [own.video, Some(granted.video), Some(kept)].contains(&ssrcs.video)
                } else {
                    [own.audio, Some(granted.audio)].contains(&ssrcs.audio)
                };
                // SSRCs that the root has changed name nobody.
                let is_named = self.handsets.contains_key(&sender);
                assert!(is_own || !is_named, "only to the entitled: {sender:?} gets {ssrcs:?}");
                self.happened.insert("a stream is identified".to_owned());
            }
            _ => {}
        }
    }

    /// What a message to a handset says must be true of the routes at the moment that it leaves.
    pub(super) fn check_message(&mut self, call: usize, to: MemberId, meaning: Meaning) {
        let routes = &self.calls[call].distributor;
        let mut copies = routes.streams.iter().filter(|stream| stream.receivers.contains(&to));
        let (is_true, guarantee) = match meaning {
            Meaning::Granted => (routes.stream_of(to).is_some(), "route before grant"),
            Meaning::Receiving(sender) => {
                (copies.any(|it| transmitter(it) == sender), "route before grant")
            }
            Meaning::Stopped => (routes.stream_of(to).is_none(), "stop before confirm"),
            Meaning::Idle => (routes.streams.is_empty(), "stop before confirm"),
            _ => return,
        };
        assert!(is_true, "{guarantee}: {meaning:?} to {to:?} with {routes:?}");
        // A standard server says nothing of its routes.
        if meaning == Meaning::Granted && self.is_settled && !self.has_standard_legs() {
            let ready: BTreeSet<usize> =
                self.follow_packet(to).streams.iter().map(|&(call, _)| call).collect();
            assert_eq!(
                ready,
                self.tree_of(call).collect(),
                "route before grant: a node is not ready"
            );
        }
    }

    pub(super) fn has_standard_legs(&self) -> bool {
        self.legs.values().any(|leg| leg.is_standard)
    }

    pub(super) fn note_event(&mut self, event: &Event) {
        let reason = event.reason.map(|reason| format!(" {reason:?}")).unwrap_or_default();
        let is_remote = event.member.is_some_and(|member| self.legs.contains_key(&member));
        let place = if is_remote { " across a link" } else { "" };
        self.happened.insert(format!("{:?}{reason}{place}", event.kind));
    }

    pub(super) fn check_at_rest(&mut self, index: usize) {
        let open = self.transmitters(index);
        let call = &mut self.calls[index];
        let obeys_upstream = call.machines.role() == Role::NonControlling;
        call.automatic.retain(|sender| obeys_upstream && open.contains(sender));
        let mut told = call.machines.status().transmitters;
        told.sort_by_key(|it| it.stream);
        let told = told.into_iter().map(|it| (it.member, it.receivers));
        let routed = call.distributor.streams.iter().map(|it| (it.sender, it.receivers.len()));
        assert!(told.eq(routed), "the status and the routes disagree");
    }

    /// Before a call reads a message from upstream.
    pub(super) fn see_reception_mode(&mut self, call: usize, datagram: &[u8]) {
        if self.obeys_standard_server(call)
            && let Ok(Message { kind, fields, .. }) = Message::decode(packet(datagram))
        {
            let overheard = &mut self.calls[call].overheard;
            match kind {
                Kind::TransmissionNotification => overheard.extend(said_to_be_automatic(datagram)),
                Kind::TransmissionEndNotify => {
                    _ = overheard.remove(&owner_of(fields.audio_ssrc.unwrap()))
                }
                _ => {}
            }
        }
        let Some(sender) = said_to_be_automatic(datagram) else { return };
        // SSRCs that the root has changed name nobody, so they may stand for any of the call's own.
        let is_renamed = sender.0 > u32::from(u16::MAX);
        let others = if is_renamed { self.transmitters(call) } else { BTreeSet::new() };
        self.calls[call].automatic.extend(others.into_iter().chain([sender]));
    }

    /// A call passes automatic reception on only if its settings or upstream want it.
    pub(super) fn check_reception_mode(&self, call: usize, datagram: &[u8]) {
        // A grant has the Indicator whatever the mode, so only the field itself says it.
        let message = Message::decode(packet(datagram));
        let has_mode = message.is_ok_and(|it| it.fields.reception_mode.is_some());
        if let Some(sender) = said_to_be_automatic(datagram).filter(|_| has_mode) {
            assert!(self.calls[call].is_automatic(sender), "call {call} made {sender:?} automatic");
        }
    }

    /// No loop is left, every node of a tree shows what its root does, and so does every handset.
    pub(super) fn check_agreement(&self) {
        for (index, call) in self.calls.iter().enumerate() {
            let root = self.root_of(index).expect("the links form a loop");
            assert_ne!(call.machines.role(), Role::Merging);
            assert_eq!(
                self.transmitters(index),
                self.transmitters(root),
                "call {index} and its root"
            );
            let places = usize::from(self.calls[root].settings.max_transmitters.get());
            let limit = places + usize::from(self.calls[root].overrider().is_some());
            assert!(call.distributor.streams.len() <= limit, "more transmitters than the limit");
            // Only push-to-talk has a word for it.
            let overrider = |call: &Call| {
                let streams = call.distributor.streams.iter();
                streams.filter(|it| Some(it.id) == call.overrider()).map(transmitter).next()
            };
            let is_told =
                S::KIND == McVideo::KIND || overrider(call) == overrider(&self.calls[root]);
            assert!(is_told, "call {index} and its root differ on who overrides");
        }
        for (&id, handset) in self.handsets.iter().filter(|(_, it)| it.conduct != Conduct::Vanished)
        {
            let (belief, truth) = (
                handset.client.belief(),
                self.calls[handset.call].machines.status().permission(id),
            );
            let known = self.follow_packet(id).streams.into_iter().map(|(call, stream)| {
                let mut streams = self.calls[call].distributor.streams.iter();
                streams
                    .find(|it| it.id == stream)
                    .map(|it| it.in_use.video.or(it.in_use.audio))
                    .unwrap()
            });
            let known: Vec<Option<Ssrc>> = known.collect();
            let is_told = known.iter().all(|&it| it == known[0] || known[0].is_none());
            assert!(
                is_told || self.has_standard_legs(),
                "a node has not been told the SSRCs of {id:?}: {known:?}"
            );
            let root = self.calls[self.root_of(handset.call).unwrap()].machines.status();
            let user = format!("sip:unit-{}@test", id.0);
            // A standard request names nobody.
            let is_nameless =
                |it: &QueuedStatus| it.user.is_none() && self.legs.contains_key(&it.member);
            let waits_at_root = root.queue.iter().any(|it| {
                it.member == id
                    || it.user.as_ref() == Some(&user)
                    || (is_nameless(it) && self.has_standard_legs())
            });
            assert!(waits_at_root || truth != Permission::Queued, "the root has not queued {id:?}");
            let agrees = matches!(
                (belief, truth),
                (Belief::NoPermission, Permission::None | Permission::Queued)
                    | (Belief::Queued, Permission::Queued)
                    | (Belief::Permitted, Permission::Granted)
            );
            assert!(agrees, "{id:?} believes {belief:?}, and its node {truth:?}");
        }
    }
}
