//! Decides what becomes of each datagram.

use std::time::{Duration, Instant};

use super::Worker;
use super::backlog::FlowKey;
use crate::io::Datagram;
use crate::routes::{Origin, Owner, Slot};
use crate::spec::Media;
use crate::{DropReason, Report, rtp};

const STRAY_INTERVAL: Duration = Duration::from_millis(250);

impl Worker {
    /// Queues the datagram on its flow, or drops it under a reason.
    pub(super) fn route(&mut self, datagram: Datagram, now: Instant) {
        self.counters.packets_received.add(1);
        self.counters.bytes_received.add(datagram.len());
        match self.admit(&datagram, now) {
            Ok((key, header)) => {
                let stream = &mut self.routes.streams[key.stream];
                stream.feedback.flows[key.media as usize]
                    .progress
                    .note(header.ssrc, header.sequence);
                stream.note_ssrc(key.media, header.ssrc, now, &mut self.reporter);
                if key.media == Media::Audio {
                    stream.note_sequence(header.sequence, &mut self.reporter);
                }
                if stream.held.is_some() {
                    return self.hold(key.stream, datagram);
                }
                let wait = self.gather_wait.get();
                let frame_goes_on = key.media == Media::Video && !header.marker;
                let hold = frame_goes_on
                    && !stream.spec.urgent
                    && !wait.is_zero()
                    && self.egress.gains_from_runs();
                self.backlog.push(stream, key, datagram, self.worked, hold.then(|| now + wait));
            }
            Err(reason) => {
                if let Err(reason) = self.take_other(&datagram, reason, now) {
                    self.counters.dropped(reason, 1);
                }
                self.pool.release(datagram);
            }
        }
    }

    /// For a datagram that is not forwarded as media, and may yet be of use.
    fn take_other(
        &mut self,
        datagram: &Datagram,
        reason: DropReason,
        now: Instant,
    ) -> Result<(), DropReason> {
        match reason {
            DropReason::Rtcp => return self.take_rtcp(datagram, now),
            DropReason::KeepAlive if datagram.len() > 0 => {
                let ssrc = rtp::ssrc(self.pool.payload(datagram));
                let port = (datagram.socket.block(), datagram.socket.media());
                let origin = self.routes.rtp_origin(port, datagram.from, ssrc)?;
                self.note_origin(origin, datagram, now)?;
            }
            _ => {}
        }
        Err(reason)
    }

    /// Reports an endpoint that is away from its address.
    pub(super) fn note_origin(
        &mut self,
        Origin { endpoint, elsewhere }: Origin,
        datagram: &Datagram,
        now: Instant,
    ) -> Result<(), DropReason> {
        let Some(channel) = elsewhere else { return Ok(()) };
        // A link that has gone may still bring a roamer's own packets back.
        if !datagram.socket.is_shared() {
            return Err(DropReason::UnknownSource);
        }
        self.routes.report_sighting(endpoint, (channel, datagram.from), now, &mut self.reporter);
        Ok(())
    }

    fn admit(
        &mut self,
        datagram: &Datagram,
        now: Instant,
    ) -> Result<(FlowKey, rtp::Header), DropReason> {
        let payload = self.pool.payload(datagram);
        if datagram.truncated {
            return Err(DropReason::Truncated);
        }
        if datagram.socket.is_rtcp() {
            return Err(rtp::judge_rtcp(payload));
        }
        let header = rtp::parse(payload)?;
        let media = datagram.socket.media();
        let mut owner =
            self.routes.look_up((datagram.socket.block(), media), datagram.from, header.ssrc);
        if let Owner::Roamer(origin) = owner {
            self.note_origin(origin, datagram, now)?;
            owner = self.routes.owner_at(origin.endpoint);
        }
        if let Owner::Link(link) = owner {
            owner = self.routes.adopt(link, media, header.ssrc, now);
        }
        match owner {
            Owner::Stream(stream) if self.routes.passes_for_another(stream, media, header.ssrc) => {
                Err(DropReason::Ambiguous)
            }
            Owner::Stream(stream) => {
                let key = FlowKey { stream, media };
                self.admit_to_flow(key, now).map(|()| (key, header))
            }
            Owner::Stray(endpoint) => {
                self.note_stray(endpoint, now);
                Err(DropReason::NoStream)
            }
            Owner::Ambiguous | Owner::Link(_) => Err(DropReason::Ambiguous),
            Owner::Unknown | Owner::Roamer(_) => Err(DropReason::UnknownSource),
        }
    }

    fn admit_to_flow(&mut self, key: FlowKey, now: Instant) -> Result<(), DropReason> {
        let stream = &mut self.routes.streams[key.stream];
        let sender = &self.routes.endpoints[stream.sender];
        sender.counters.received.add(1);
        if !sender.path(key.media).is_some_and(|path| path.sends) {
            sender.counters.dropped.add(1);
            return Err(DropReason::WrongDirection);
        }
        self.silence.heard(stream, now, &mut self.reporter);
        Ok(())
    }

    fn note_stray(&mut self, endpoint: Slot, now: Instant) {
        let endpoint = &mut self.routes.endpoints[endpoint];
        endpoint.counters.received.add(1);
        endpoint.counters.dropped.add(1);
        if endpoint.last_stray.is_none_or(|last| now - last >= STRAY_INTERVAL) {
            endpoint.last_stray = Some(now);
            self.reporter.report(Report::Stray { endpoint: endpoint.tag });
        }
    }
}
