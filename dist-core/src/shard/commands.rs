//! Applies the control thread's commands. One that names something that has gone does nothing.

use std::time::Instant;

use super::closing::{Closing, Inlet};
use super::forwarder::Forwarder;
use super::ingress::Ingress;
use super::mailbox::Command;
use crate::io::BlockIndex;
use crate::routes::{Latch, Passage, Routes, Slot, link, resume_sharing};
use crate::types::spec::Media;
use crate::{DropReason, EndpointSpec, PrivatePort};

/// The parts of a worker that a command may change.
pub(super) struct Commands<'a> {
    pub(super) ingress: &'a mut Ingress,
    pub(super) forwarder: &'a mut Forwarder,
    pub(super) closing: &'a mut Closing,
    /// For AF_XDP's headers: each medium's shared port and traffic class.
    pub(super) sources: [(u16, u8); 2],
}

impl Commands<'_> {
    /// `None` if it names something that has gone.
    pub(super) fn apply(&mut self, command: Command, now: Instant) -> Option<()> {
        let routes = &mut self.forwarder.common.routes;
        match command {
            Command::AddEndpoint(endpoint) => {
                let slot = routes.add_endpoint(endpoint);
                self.forwarder.feedback.reports.enrol(&mut routes.endpoints[slot], now);
                self.ingress.alarms.make_room();
            }
            Command::UpdateEndpoint(id, spec, block) => {
                let slot = routes.endpoint_slot(id)?;
                self.update_endpoint(slot, &spec, block, now);
            }
            Command::SetLatch(id, latch) => {
                let slot = routes.endpoint_slot(id)?;
                self.set_latch(slot, latch);
            }
            Command::SetPrivatePorts(id, ports) => {
                let slot = routes.endpoint_slot(id)?;
                self.set_private_ports(slot, ports);
            }
            Command::SetParameterSets(id, sets) => {
                let slot = routes.endpoint_slot(id)?;
                routes.endpoints[slot].parameter_sets = sets;
            }
            Command::ResumeSplice(id, media, position) => {
                let slot = routes.endpoint_slot(id)?;
                routes.endpoints[slot].own_stream_mut(media)?.resume(position, now);
            }
            Command::ResumeSharing(id, media, ssrc) => {
                let slot = routes.endpoint_slot(id)?;
                resume_sharing(&mut routes.endpoints[slot], media, ssrc);
            }
            Command::Sound(id, tone) => {
                let slot = routes.endpoint_slot(id)?;
                routes.endpoints[slot].keypad.as_mut()?.sound(tone, now);
                self.ingress.alarms.set(&mut routes.endpoints[slot]);
            }
            Command::RemoveEndpoint(id) => {
                let slot = routes.endpoint_slot(id)?;
                self.remove_endpoint(slot, now);
            }
            Command::OpenStream(id, spec) => {
                let stream = self.forwarder.open_stream(id, spec, now)?;
                self.ingress.begin_stream(self.forwarder, stream, now);
            }
            Command::SetUrgent(id, urgent) => {
                let stream = routes.stream_slot(id)?;
                self.forwarder.scheduler.set_urgent(&mut routes.streams[stream], stream, urgent);
            }
            Command::SetStrength(id, strength) => {
                let stream = routes.stream_slot(id)?;
                routes.streams[stream].spec.strength = strength;
            }
            Command::Identify(id, ssrcs) => {
                let stream = routes.stream_slot(id)?;
                link::identify(&routes.endpoints, &mut routes.streams, stream, ssrcs);
            }
            Command::AddReceiver(stream, receiver) => {
                let (stream, receiver) = routes.add_receiver(stream, receiver)?;
                self.forwarder.welcome(stream, receiver, true, now);
            }
            Command::RemoveReceiver(stream, receiver) => routes.remove_receiver(stream, receiver),
            Command::WatchSequence(id, sequence) => {
                let stream = routes.stream_slot(id)?;
                let reporter = &mut self.forwarder.common.reporter;
                routes.streams[stream].activity.await_sequence(sequence, id, reporter);
            }
            Command::PlayOut(id) => {
                let stream = routes.stream_slot(id)?;
                self.forwarder.play_out(stream);
            }
            Command::CloseStream(id) => {
                let inlet = match routes.endpoint_slot(id.sender).map(|it| &routes.endpoints[it]) {
                    Some(sender) if sender.private_ports.is_some() => Inlet::Private(sender.id),
                    Some(sender) => Inlet::Block(sender.block),
                    None => Inlet::Block(BlockIndex::SHARED),
                };
                self.closing.begin(id, inlet);
            }
            Command::SetHop(id, pair, hop) => routes.set_hop(id, pair, hop.as_ref(), self.sources),
            Command::Tap(tap) => self.forwarder.common.direct.taps.add(*tap),
            Command::Resume(_) | Command::Stop => {}
        }
        Some(())
    }

    fn update_endpoint(
        &mut self,
        slot: Slot,
        spec: &EndpointSpec,
        block: BlockIndex,
        now: Instant,
    ) {
        let screen = |routes: &Routes| {
            let endpoint = &routes.endpoints[slot];
            let path = endpoint.path(Media::Video).filter(|path| path.receives);
            path.map(|path| (path.remote, endpoint.is_spliced(Media::Video)))
        };
        let before = screen(&self.forwarder.common.routes);
        if !spec.asks_by_sending && !spec.sends_unannounced {
            self.ingress.end_lead_in(&mut self.forwarder.common, slot);
        }
        let endpoint = &mut self.forwarder.common.routes.endpoints[slot];
        for (media, path) in Media::ALL.into_iter().zip(spec.canonical_paths()) {
            if endpoint.path(media).map(|it| it.remote) != path.map(|it| it.remote) {
                self.forwarder.scheduler.egress.outlets.release(endpoint, media);
                endpoint.passages[media as usize] = Passage::default();
            }
        }
        self.forwarder.common.routes.update_endpoint(slot, spec, block);
        self.forwarder
            .feedback
            .reports
            .enrol(&mut self.forwarder.common.routes.endpoints[slot], now);
        let lacks_picture = screen(&self.forwarder.common.routes) != before;
        for stream in self.forwarder.common.routes.endpoints[slot].receptions().collect::<Vec<_>>()
        {
            self.forwarder.welcome(stream, slot, lacks_picture, now);
        }
    }

    fn set_latch(&mut self, slot: Slot, latch: Option<Box<Latch>>) {
        self.ingress.discard_doubtful(&mut self.forwarder.common, slot, DropReason::UnknownSource);
        self.forwarder.common.routes.change_endpoint(slot, |endpoint| endpoint.latch = latch);
    }

    fn set_private_ports(&mut self, slot: Slot, ports: Option<Box<[Option<PrivatePort>; 4]>>) {
        let endpoint = &mut self.forwarder.common.routes.endpoints[slot];
        self.forwarder.scheduler.egress.outlets.release_both(endpoint);
        let before = endpoint.private_ports.as_deref().unwrap_or(&[const { None }; 4]);
        for (old, new) in before.iter().zip(ports.as_deref().unwrap_or(&[const { None }; 4])) {
            if old != new {
                old.iter().for_each(|port| self.forwarder.common.backend.forget(port));
                new.iter().for_each(|port| self.forwarder.common.backend.listen(port, endpoint.id));
            }
        }
        self.forwarder
            .common
            .routes
            .change_endpoint(slot, |endpoint| endpoint.private_ports = ports);
    }

    fn remove_endpoint(&mut self, slot: Slot, now: Instant) {
        while let Some(&stream) = self.forwarder.common.routes.endpoints[slot].streams.last() {
            self.ingress.finish_stream(self.forwarder, stream, now);
        }
        self.ingress.end_lead_in(&mut self.forwarder.common, slot);
        self.ingress.discard_doubtful(&mut self.forwarder.common, slot, DropReason::UnknownSource);
        let endpoint = &mut self.forwarder.common.routes.endpoints[slot];
        self.forwarder.scheduler.egress.outlets.release_both(endpoint);
        let ports = endpoint.private_ports.iter().flat_map(|ports| ports.iter().flatten());
        ports.for_each(|port| self.forwarder.common.backend.forget(port));
        let id = endpoint.id;
        self.forwarder.common.splices.forget(slot);
        self.forwarder.common.routes.remove_endpoint(id);
    }
}
