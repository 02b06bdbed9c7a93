//! RTCP: reports go with a stream, and what its receivers ask for goes against it, within limits.

mod cache;
mod key_frames;
mod progress;
mod repair;

use std::net::SocketAddr;
use std::time::Instant;

use smallvec::SmallVec;

pub(super) use self::cache::Cache;
pub(super) use self::key_frames::Deferred;
use self::key_frames::KeyFrames;
use self::progress::Progress;
use super::Worker;
use super::backlog::FlowKey;
use crate::allowance::{Allowance, Rate};
use crate::io::Datagram;
use crate::routes::{Heard, Slot};
use crate::rtcp::{self, Item, Outgoing, Packets, Reading, SenderReport};
use crate::spec::Media;
use crate::{Channel, DropReason, rtp};

/// From one endpoint.
const DATAGRAMS: Rate = Rate { per_second: 100, burst: 100 };
/// From a link, which speaks for many.
const LINK_DATAGRAMS: Rate = Rate { per_second: 2000, burst: 2000 };
/// For one flow. Each costs as much as a packet of media.
const SENDER_REPORTS: Rate = Rate { per_second: 2, burst: 5 };
/// To the sender of one flow, from all its receivers. Any of them may ask for a key frame.
const SEALED_FEEDBACK: Rate = Rate { per_second: 5, burst: 10 };
/// The most that is acted on in one datagram: a report's blocks, and as much again.
const MAX_ITEMS: usize = 64;

/// What a stream's RTCP needs.
#[derive(Default)]
pub(crate) struct Feedback {
    /// By [`Media`].
    pub(crate) flows: [FlowFeedback; 2],
    key_frames: KeyFrames,
}

#[derive(Default)]
pub(crate) struct FlowFeedback {
    pub(crate) progress: Progress,
    /// A receiver may ask for its packets again.
    is_cached: bool,
    sender_reports: Allowance,
    sealed: Allowance,
    nacks: Allowance,
}

/// A datagram of RTCP from a known endpoint.
#[derive(Clone, Copy)]
struct Arrival<'a> {
    bytes: &'a [u8],
    from: SocketAddr,
    endpoint: Slot,
    media: Media,
    now: Instant,
}

/// Whether RTCP led to anything, or why not.
type Outcome = Result<(), DropReason>;

fn outcome(was_of_use: bool) -> Outcome {
    was_of_use.then_some(()).ok_or(DropReason::Rtcp)
}

fn spend(allowance: &mut Allowance, rate: Rate, now: Instant) -> Outcome {
    allowance.spend(rate, now).then_some(()).ok_or(DropReason::RtcpLimited)
}

/// A datagram is dropped only if none of its parts was of use.
fn either(one: Outcome, other: Outcome) -> Outcome {
    if one == Err(DropReason::Rtcp) || other.is_ok() { other } else { one }
}

impl Worker {
    #[cold]
    pub(super) fn take_rtcp(&mut self, datagram: &Datagram, now: Instant) -> Outcome {
        if datagram.len() > rtcp::MAX_BYTES {
            return Err(DropReason::Truncated);
        }
        let bytes = &SmallVec::<[u8; rtcp::MAX_BYTES]>::from_slice(self.pool.payload(datagram));
        let (channel, from) = (datagram.socket.channel(), datagram.from);
        let origin = self.routes.rtcp_origin(datagram.socket, from, rtp::rtcp_ssrc(bytes))?;
        let (endpoint, media) = (&mut self.routes.endpoints[origin.endpoint], channel.media());
        let is_secure = endpoint.rtcp_path(media).ok_or(DropReason::Rtcp)?.secure;
        let rate = if endpoint.is_link() { LINK_DATAGRAMS } else { DATAGRAMS };
        spend(&mut endpoint.rtcp.datagrams, rate, now)?;
        let reading = rtcp::read(bytes, is_secure).ok_or(DropReason::MalformedRtcp)?;
        self.note_origin(origin, datagram, now)?;

        let heard = &mut self.routes.endpoints[origin.endpoint].rtcp.heard[media as usize];
        let arrival = Arrival { bytes, from, endpoint: origin.endpoint, media, now };
        match reading {
            Reading::Plain(packets) => {
                *heard = Heard::Plain;
                let report = packets.sender_report();
                let passed = report.map_or(outcome(false), |it| self.pass_report(arrival, it));
                either(passed, self.take_items(arrival, packets))
            }
            Reading::Sealed { is_sender_report } => {
                *heard = Heard::Sealed;
                let is_anonymous = self.routes.endpoints[origin.endpoint].rtcp.is_anonymous;
                if is_anonymous && rtcp::shows_name(bytes) {
                    return Err(DropReason::Rtcp);
                }
                self.pass_sealed(arrival, is_sender_report)
            }
        }
    }

    fn pass_report(&mut self, arrival: Arrival<'_>, mut report: SenderReport<'_>) -> Outcome {
        let stream = self.stream_from(arrival, report.ssrc).ok_or(DropReason::Rtcp)?;
        report.description.take_if(|_| self.routes.endpoints[arrival.endpoint].rtcp.is_anonymous);
        let compound = Outgoing::sender_report(&report);
        self.send_with(stream, Arrival { bytes: compound.bytes(), ..arrival }, false)
    }

    /// It may hold a report, feedback or both, so it goes wherever either would.
    fn pass_sealed(&mut self, arrival: Arrival<'_>, is_sender_report: bool) -> Outcome {
        let Arrival { bytes, from, endpoint, media, now } = arrival;
        let own = self.stream_from(arrival, rtp::rtcp_ssrc(bytes)).filter(|_| is_sender_report);
        let mut result = own.map_or(outcome(false), |it| self.send_with(it, arrival, true));
        let reported = own.filter(|_| result.is_ok());
        let mut senders = SmallVec::<[Slot; 16]>::new();
        for stream in self.routes.endpoints[endpoint].streams_received(media) {
            let stream = &mut self.routes.streams[stream];
            let has_it = senders.contains(&stream.sender)
                || self.routes.endpoints[stream.sender]
                    .streams_received(media)
                    .any(|it| Some(it) == reported);
            let flow = &mut stream.feedback.flows[media as usize];
            if !has_it && flow.progress.ssrc.is_some() {
                match spend(&mut flow.sealed, SEALED_FEEDBACK, now) {
                    Ok(()) => senders.push(stream.sender),
                    refusal => result = either(result, refusal),
                }
            }
        }
        let (backend, endpoints) = (&mut *self.backend, &self.routes.endpoints);
        let channel = Channel::rtcp(media);
        let sent = self.courier.send(backend, endpoints, (bytes, Some(from)), channel, senders);
        either(result, outcome(sent))
    }

    fn take_items(&mut self, arrival: Arrival<'_>, packets: Packets<'_>) -> Outcome {
        let Arrival { endpoint, media, now, .. } = arrival;
        let (mut result, mut worst) = (outcome(false), None);
        for (source, item) in packets.items().take(MAX_ITEMS) {
            let Some(stream) = self.stream_to(arrival, source) else { continue };
            let taken = match item {
                Item::Quality(quality) => {
                    worst = worst.max(Some(quality));
                    Ok(())
                }
                Item::KeyFrame(request) => {
                    outcome(media == Media::Video && self.ask_for_key_frame(stream, request, now))
                }
                Item::Lost(lost) => {
                    self.repair(FlowKey { stream, media }, endpoint, lost.sequences(), now)
                }
            };
            result = either(result, taken);
        }
        if let Some(quality) = worst {
            self.routes.endpoints[endpoint].counters.set_quality(media, quality);
        }
        result
    }

    /// The stream that its sender calls `ssrc`. A report may come before the first packet.
    fn stream_from(&self, Arrival { endpoint, media, .. }: Arrival<'_>, ssrc: u32) -> Option<Slot> {
        let endpoint = &self.routes.endpoints[endpoint];
        let is_only = endpoint.streams.len() == 1;
        let fits = |slot: &Slot| {
            let stream = &self.routes.streams[*slot];
            let seen = stream.feedback.flows[media as usize].progress.ssrc;
            stream.held.is_none()
                && seen.map_or(is_only || stream.spec.ssrc(media) == ssrc, |seen| seen == ssrc)
        };
        endpoint.path(media).filter(|path| path.sends)?;
        endpoint.streams.iter().copied().find(fits)
    }

    /// The stream that a receiver calls `ssrc`. It can name no other than those it is entitled to.
    fn stream_to(&self, Arrival { endpoint, media, .. }: Arrival<'_>, ssrc: u32) -> Option<Slot> {
        let mut streams = self.routes.endpoints[endpoint].streams_received(media);
        streams.find(|&it| {
            self.routes.streams[it].feedback.flows[media as usize].progress.ssrc == Some(ssrc)
        })
    }

    /// Sends a sender's report to the stream's receivers.
    fn send_with(&mut self, stream: Slot, report: Arrival<'_>, is_sealed: bool) -> Outcome {
        let Arrival { bytes, from, media, now, .. } = report;
        let (stream, endpoints) = (&mut self.routes.streams[stream], &self.routes.endpoints);
        spend(&mut stream.feedback.flows[media as usize].sender_reports, SENDER_REPORTS, now)?;
        let receivers = stream.receivers.iter().copied().filter(|&slot| {
            let receiver = &endpoints[slot];
            receiver.receives(media) && (is_sealed || receiver.takes_plain_rtcp(media))
        });
        let (backend, channel) = (&mut *self.backend, Channel::rtcp(media));
        outcome(self.courier.send(backend, endpoints, (bytes, Some(from)), channel, receivers))
    }

    /// Sends feedback of our own to a flow's sender.
    fn send_against(&mut self, key: FlowKey, feedback: &Outgoing) {
        let (sender, channel) = (self.routes.streams[key.stream].sender, Channel::rtcp(key.media));
        let (backend, endpoints) = (&mut *self.backend, &self.routes.endpoints);
        self.courier.send(backend, endpoints, (feedback.bytes(), None), channel, [sender]);
    }

    /// Follows the start of a reception, or a change in its receiver.
    pub(super) fn welcome(
        &mut self,
        stream: Slot,
        receiver: Slot,
        lacks_picture: bool,
        now: Instant,
    ) {
        for media in Media::ALL {
            let may_ask =
                self.routes.endpoints[receiver].rtcp_path(media).is_some_and(|it| it.nack);
            self.routes.streams[stream].feedback.flows[media as usize].is_cached |= may_ask;
        }
        if lacks_picture && self.routes.endpoints[receiver].receives(Media::Video) {
            self.ask_for_key_frame(stream, rtcp::KeyFrameRequest::PictureLoss, now);
        }
    }
}
