//! Finds whose each datagram is, and keeps it while that is in doubt or its stream is about to open.

use std::time::{Duration, Instant};

use smallvec::SmallVec;

use super::alarms::Alarms;
use super::common::Common;
use super::direct_sender::Purpose;
use super::fan_out::may_loop;
use super::feedback::Arrival;
use super::forwarder::Forwarder;
use super::outcome::Outcome;
use crate::io::{Datagram, Parking, Queue};
use crate::routes::{
    FlowKey, Keypad, Owner, Packet, Routes, Sign, Slot, Verdict, link, note_sender,
};
use crate::types::format::Content;
use crate::types::picture::Picture;
use crate::types::rtp::Header;
use crate::types::spec::Media;
use crate::types::{rtcp, rtp};
use crate::{Channel, DropReason, Report};

const STRAY_INTERVAL: Duration = Duration::from_millis(250);
/// How long an endpoint that asks by sending may have to wait for its stream.
const LEAD_IN: Duration = Duration::from_millis(500);
/// A sender whose last stray packet is more recent than this is already running.
const RUNNING: Duration = Duration::from_secs(1);

pub(super) struct Ingress {
    pub(super) alarms: Alarms,
    parking: Parking,
}

impl Ingress {
    pub(super) fn new(buffers: usize) -> Self {
        Self { alarms: Alarms::new(), parking: Parking::new(buffers) }
    }

    /// Queues the datagram on its flow, parks it, or drops it under a reason.
    pub(super) fn route(&mut self, forwarder: &mut Forwarder, datagram: Datagram, now: Instant) {
        forwarder.common.counters.packets_received.add(1);
        forwarder.common.counters.bytes_received.add(datagram.len());
        let payload = forwarder.common.pool.payload(&datagram);
        let reading = if datagram.truncated {
            Err(DropReason::Truncated)
        } else if datagram.port.channel().is_rtcp() {
            Err(rtp::judge_rtcp(payload))
        } else {
            rtp::parse(payload)
        };
        let outcome = match reading {
            Ok(header) => return self.take_media(forwarder, datagram, header, now),
            Err(DropReason::Rtcp) => self.take_rtcp(forwarder, &datagram, now),
            Err(DropReason::KeepAlive) => {
                Err(self.take_keep_alive(&mut forwarder.common, &datagram, now))
            }
            Err(reason) => Err(reason),
        };
        match outcome {
            Ok(()) => forwarder.common.pool.release(datagram),
            Err(reason) => forwarder.common.discard(datagram, reason),
        }
    }

    /// Tells what to count it as.
    fn take_keep_alive(
        &mut self,
        common: &mut Common,
        datagram: &Datagram,
        now: Instant,
    ) -> DropReason {
        let (port, from) = (datagram.port, datagram.from);
        let header = rtp::read_header(common.pool.payload(datagram));
        let origin = match header {
            Some(header) => common.routes.rtp_origin(port, from, header.ssrc),
            None => common.routes.bare_origin(port, from).ok_or(DropReason::KeepAlive),
        };
        let (ssrc, sequence) = header.map(|header| (header.ssrc, header.sequence)).unzip();
        let sign = Sign { channel: port.channel(), from, ssrc, sequence };
        match origin.and_then(|endpoint| self.verify(common, endpoint, sign, now)) {
            Err(reason) if header.is_some() => reason,
            _ => DropReason::KeepAlive,
        }
    }

    #[cold]
    fn take_rtcp(
        &mut self,
        forwarder: &mut Forwarder,
        datagram: &Datagram,
        now: Instant,
    ) -> Outcome {
        if datagram.len() > rtcp::MAX_BYTES {
            return Err(DropReason::Truncated);
        }
        let common = &mut forwarder.common;
        let bytes = &SmallVec::<[u8; rtcp::MAX_BYTES]>::from_slice(common.pool.payload(datagram));
        let (channel, from, ssrc) = (datagram.port.channel(), datagram.from, rtp::rtcp_ssrc(bytes));
        let (slot, media) =
            (common.routes.rtcp_origin(datagram.port, from, ssrc)?, channel.media());
        let endpoint = &common.routes.endpoints[slot];
        let is_secure = endpoint.rtcp_path(media).ok_or(DropReason::Rtcp)?.secure;
        let reading = rtcp::read(bytes, is_secure).ok_or(DropReason::MalformedRtcp)?;
        let is_at = |channel| endpoint.address(channel) == Some(from);
        // RTCP that comes from the RTP port, or goes to it, moves nothing unless that was agreed.
        let is_misplaced = endpoint.rtcp_channel(media) != Some(channel)
            || (is_at(Channel::rtp(media))
                && !is_at(Channel::rtcp(media))
                && endpoint.latch.is_none());
        if !is_misplaced {
            let sign = Sign { channel, from, ssrc: Some(ssrc), sequence: None };
            if !self.verify(common, slot, sign, now)? {
                return Err(DropReason::Ambiguous);
            }
        } else if is_at(Channel::rtp(media)) || is_at(Channel::rtcp(media)) {
            endpoint.counters.heard.add(1);
        } else {
            return Err(DropReason::UnknownSource);
        }
        let loops_at = may_loop(datagram.port).then_some(from);
        let arrival = Arrival { bytes, loops_at, endpoint: slot, media, now };
        forwarder.take_rtcp(arrival, reading)
    }

    /// Whether a datagram that points to `slot` is that endpoint's. False while that is in doubt.
    fn verify(
        &mut self,
        common: &mut Common,
        slot: Slot,
        sign: Sign,
        now: Instant,
    ) -> Result<bool, DropReason> {
        let endpoint = &mut common.routes.endpoints[slot];
        match endpoint.judge(sign, now) {
            Verdict::Taken { refuted } => {
                endpoint.counters.heard.add(1);
                endpoint.report_latch(sign.channel, now, &mut common.reporter);
                self.discard_parked(common, refuted, DropReason::Impostor);
                Ok(true)
            }
            Verdict::Doubtful => {
                self.alarms.set(endpoint);
                Ok(false)
            }
            Verdict::Refused(reason) => Err(reason),
        }
    }

    fn take_media(
        &mut self,
        forwarder: &mut Forwarder,
        datagram: Datagram,
        header: Header,
        now: Instant,
    ) {
        let (channel, from) = (datagram.port.channel(), datagram.from);
        let common = &mut forwarder.common;
        let (endpoint, owner) = match common.routes.look_up(datagram.port, from, header.ssrc) {
            Ok(found) => found,
            Err(reason) => return common.discard(datagram, reason),
        };
        let sign = Sign { channel, from, ssrc: Some(header.ssrc), sequence: Some(header.sequence) };
        match self.verify(common, endpoint, sign, now) {
            Ok(true) => self.take_media_from(forwarder, endpoint, owner, datagram, header, now),
            Ok(false) => {
                let latch = common.routes.endpoints[endpoint].latch.as_mut();
                let doubtful = latch.expect("only a latch doubts").doubtful(channel);
                if let Err(datagram) = self.parking.push(doubtful, datagram) {
                    common.discard(datagram, DropReason::HeldBack);
                }
            }
            Err(reason) => forwarder.common.discard(datagram, reason),
        }
    }

    /// Routes media that has waited, and is now known to be the endpoint's.
    fn take_parked(
        &mut self,
        forwarder: &mut Forwarder,
        endpoint: Slot,
        mut queue: Queue,
        now: Instant,
    ) {
        while let Some(datagram) = self.parking.pop(&mut queue) {
            let header = rtp::read_header(forwarder.common.pool.payload(&datagram))
                .expect("it was read before");
            let media = datagram.port.channel().media();
            let owner = forwarder.common.routes.owner_at(endpoint, media, header.ssrc);
            self.take_media_from(forwarder, endpoint, owner, datagram, header, now);
        }
    }

    fn take_media_from(
        &mut self,
        forwarder: &mut Forwarder,
        endpoint: Slot,
        mut owner: Owner,
        datagram: Datagram,
        header: Header,
        now: Instant,
    ) {
        let media = datagram.port.channel().media();
        let Common { routes, reporter, .. } = &mut forwarder.common;
        note_sender(&mut routes.endpoints[endpoint], media, header.ssrc, reporter);
        let packet = read_packet(&mut forwarder.common, endpoint, datagram, header, now);
        let Routes { endpoints, streams, .. } = &mut forwarder.common.routes;
        if owner == Owner::Link {
            owner = link::adopt(&endpoints[endpoint], streams, media, header.ssrc, now);
        }
        match owner {
            Owner::Stream(stream)
                if !link::passes_for_another(endpoints, streams, stream, media, header.ssrc) =>
            {
                forwarder.admit(FlowKey { stream, media }, packet, now);
            }
            Owner::Nobody | Owner::Ambiguous
                if endpoints[endpoint].link.as_ref().is_some_and(|it| it.sends_unannounced()) =>
            {
                self.take_unannounced(&mut forwarder.common, endpoint, packet, now);
            }
            Owner::Nobody => self.take_stray(&mut forwarder.common, endpoint, packet, now),
            Owner::Echo => forwarder.common.discard(packet.datagram, DropReason::Echo),
            _ => forwarder.common.discard(packet.datagram, DropReason::Ambiguous),
        }
    }

    /// For media from an endpoint that has no stream.
    fn take_stray(&mut self, common: &mut Common, slot: Slot, packet: Packet, now: Instant) {
        let endpoint = &mut common.routes.endpoints[slot];
        let mut datagram = packet.datagram;
        // A phone sends all the time, and asks by its keys.
        let is_expected = endpoint.keypad.is_some() && endpoint.lead_in.is_none();
        let is_stray = packet.content.is_talking() && !is_expected;
        if is_stray && endpoint.last_stray.is_none_or(|last| now - last >= STRAY_INTERVAL) {
            endpoint.last_stray = Some(now);
            common.reporter.report(Report::Stray { endpoint: endpoint.tag });
        }
        if let Some(lead_in) = &mut endpoint.lead_in {
            // One that goes on sending after a refusal has lost its beginning, and takes no more room.
            if is_stray && lead_in.last_packet.replace(now).is_none_or(|last| now - last >= LEAD_IN)
            {
                lead_in.ends.get_or_insert(now + LEAD_IN);
            }
            if lead_in.ends.is_some() && packet.content != Content::FloorKey {
                match self.parking.push(&mut lead_in.packets, datagram) {
                    Ok(()) => return self.alarms.set(endpoint),
                    Err(refused) => datagram = refused,
                }
            }
        }
        endpoint.counters.received.add(1);
        endpoint.counters.dropped.add(1);
        let is_key = packet.content == Content::FloorKey;
        common.discard(datagram, if is_key { DropReason::FloorKey } else { DropReason::NoStream });
    }

    /// For media from a link that may have overtaken the message which opens its stream.
    fn take_unannounced(&mut self, common: &mut Common, slot: Slot, packet: Packet, now: Instant) {
        let endpoint = &mut common.routes.endpoints[slot];
        let (mut datagram, ssrc) = (packet.datagram, packet.header.ssrc);
        let media = datagram.port.channel().media();
        let is_tail =
            endpoint.link.as_ref().and_then(|it| it.former_grant(media, ssrc, now)).is_some();
        if !is_tail && endpoint.last_stray.is_none_or(|last| now - last >= STRAY_INTERVAL) {
            endpoint.last_stray = Some(now);
            common.reporter.report(Report::Unannounced { endpoint: endpoint.tag, ssrc });
        }
        // A tail is kept too, since its sender may have been granted again.
        if let Some(lead_in) = &mut endpoint.lead_in {
            lead_in.ends.get_or_insert(now + LEAD_IN);
            match self.parking.push(&mut lead_in.packets, datagram) {
                Ok(()) => return self.alarms.set(endpoint),
                Err(refused) => datagram = refused,
            }
        }
        endpoint.counters.received.add(1);
        endpoint.counters.dropped.add(1);
        common.discard(datagram, DropReason::NoStream);
    }

    fn discard_parked(&mut self, common: &mut Common, mut queue: Queue, reason: DropReason) {
        while let Some(datagram) = self.parking.pop(&mut queue) {
            common.discard(datagram, reason);
        }
    }

    pub(super) fn discard_doubtful(&mut self, common: &mut Common, slot: Slot, reason: DropReason) {
        for doubtful in doubtful_media(common, slot) {
            self.discard_parked(common, doubtful, reason);
        }
    }

    /// Gives a stream that has just opened what its sender sent while it was asking.
    pub(super) fn begin_stream(&mut self, forwarder: &mut Forwarder, slot: Slot, now: Instant) {
        let stream = &mut forwarder.common.routes.streams[slot];
        let sender = stream.sender;
        let endpoint = &mut forwarder.common.routes.endpoints[sender];
        let was_running = endpoint.last_stray.is_some_and(|last| now - last < RUNNING);
        let lead_in = endpoint.lead_in.as_deref_mut().map(std::mem::take);
        let lead_in = lead_in.map(|lead_in| lead_in.packets);
        stream.feedback.key_frames.was_running =
            was_running && lead_in.as_ref().is_none_or(Queue::is_empty);
        match lead_in {
            Some(lead_in) => {
                // Its next burst is a new request, however soon it comes.
                endpoint.last_stray = None;
                self.take_parked(forwarder, sender, lead_in, now);
            }
            None => self.discard_doubtful(&mut forwarder.common, sender, DropReason::NoStream),
        }
    }

    /// Finishes a stream with the media that is still in doubt: that came before the end, and the old
    /// address has said nothing against it.
    pub(super) fn finish_stream(&mut self, forwarder: &mut Forwarder, stream: Slot, now: Instant) {
        let sender = forwarder.common.routes.streams[stream].sender;
        for doubtful in doubtful_media(&mut forwarder.common, sender) {
            self.take_parked(forwarder, sender, doubtful, now);
        }
        forwarder.finish_stream(stream, now);
    }

    /// Drops what was kept for a stream that has not come.
    pub(super) fn end_lead_in(&mut self, common: &mut Common, slot: Slot) {
        let endpoint = &mut common.routes.endpoints[slot];
        let Some(lead_in) = &mut endpoint.lead_in else { return };
        lead_in.ends = None;
        while let Some(datagram) = self.parking.pop(&mut lead_in.packets) {
            endpoint.counters.received.add(1);
            common.counters.lost(&endpoint.counters, DropReason::NoStream, 1);
            common.pool.release(datagram);
        }
    }

    /// Attends to the endpoints whose alarms have rung, as far as the input has been `read`.
    pub(super) fn attend_to_alarms(
        &mut self,
        forwarder: &mut Forwarder,
        read: Instant,
        now: Instant,
    ) {
        while let Some(endpoint) = self.alarms.pop_due(&mut forwarder.common.routes, read) {
            self.attend(forwarder, endpoint, now);
        }
    }

    fn attend(&mut self, forwarder: &mut Forwarder, slot: Slot, now: Instant) {
        self.settle_challenges(forwarder, slot, now);
        let lead_in = forwarder.common.routes.endpoints[slot].lead_in.as_ref();
        if lead_in.and_then(|it| it.ends).is_some_and(|end| end <= now) {
            self.end_lead_in(&mut forwarder.common, slot);
        }
        let endpoint = &mut forwarder.common.routes.endpoints[slot];
        if let Some(packet) = endpoint.next_tone_packet(now) {
            forwarder.common.splices.note(slot, endpoint, Media::Audio);
            endpoint.report_splice(Media::Audio, now, &mut forwarder.common.reporter);
            forwarder.common.send_direct(&packet, None, Purpose::Tone, [slot]);
        }
        self.alarms.set(&mut forwarder.common.routes.endpoints[slot]);
    }

    /// Follows an endpoint to the addresses whose challenges have stood.
    fn settle_challenges(&mut self, forwarder: &mut Forwarder, slot: Slot, now: Instant) {
        for channel in Channel::ALL {
            let endpoint = &mut forwarder.common.routes.endpoints[slot];
            if let Some(latch) = &mut endpoint.latch
                && latch.settle(channel, now)
            {
                let waited = std::mem::take(latch.doubtful(channel));
                endpoint.report_latch(channel, now, &mut forwarder.common.reporter);
                self.take_parked(forwarder, slot, waited, now);
            }
        }
    }
}

/// Finds what the packet holds, and reports a floor key.
fn read_packet(
    common: &mut Common,
    slot: Slot,
    datagram: Datagram,
    header: Header,
    now: Instant,
) -> Packet {
    let (endpoint, media) = (&mut common.routes.endpoints[slot], datagram.port.channel().media());
    let (mut content, mut picture) = (Content::Unknown, Picture::Unreadable);
    if let Some(&format) = endpoint.format(media) {
        content = format.content_of(header.payload_type);
        let payload = || rtp::payload(common.pool.payload(&datagram));
        match (content, &mut endpoint.keypad) {
            _ if format.secure => {}
            (Content::Codec, _) if media == Media::Video => {
                picture = Picture::of(format.encoding, payload());
            }
            (Content::TelephoneEvent, Some(keypad))
                if let Some(key) = Keypad::key_in(payload()) =>
            {
                content = Content::FloorKey;
                if keypad.is_new_press(key, header, now) {
                    common.reporter.report(Report::FloorKey { endpoint: endpoint.tag, key });
                }
            }
            _ => {}
        }
    }
    Packet { datagram, header, content, picture }
}

/// Takes out the media that waits for an endpoint's old address to fall quiet.
fn doubtful_media(common: &mut Common, slot: Slot) -> [Queue; 2] {
    let latch = &mut common.routes.endpoints[slot].latch;
    let mut take = |media| Some(std::mem::take(latch.as_mut()?.doubtful(Channel::rtp(media))));
    Media::ALL.map(|media| take(media).unwrap_or_default())
}
