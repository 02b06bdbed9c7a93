//! What a client makes of MCVideo's messages (TS 24.581 6.2.4, 6.2.5).

pub(super) mod crowding;
mod reception;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

pub(super) use self::reception::Receiver;
use crate::Discard;
use crate::client::mcx::TransmissionState::PendingEnd;
use crate::client::mcx::{Context, Notice, Streams, Transmission};
use crate::codec::mcvideo::{Fields, Kind, Message, cause};
use crate::wire::{AppPacket, Source};

/// How long a link is taken to hold a message back behind later ones.
const REORDERING: Duration = Duration::from_millis(900);

/// How long after a message a copy of it may still come. After that, the same sequence number is a
/// server that has started afresh.
const DUPLICATION: Duration = Duration::from_secs(5);

/// What only an MCVideo client keeps.
#[derive(Debug, Default)]
pub(super) struct McVideo {
    /// The sequence number of the latest Idle, and when it came.
    latest_idle: Option<(u16, Instant)>,
}

impl McVideo {
    pub(super) fn on_packet(
        &mut self,
        cx: &mut Context,
        transmission: &mut Transmission,
        streams: &mut Streams,
        packet: AppPacket<'_>,
    ) -> Result<(), Discard> {
        let message = Message::decode(packet)?;
        if !is_for_a_client(message.kind) {
            return Err(Discard::NoProcedure);
        }
        // Also for a repeat: it means that the first acknowledgement was lost.
        if let Some(ack) = message.ack(Source::Participant) {
            cx.send_mcvideo(&ack);
        }
        let Message { kind, fields, .. } = &message;
        if let Kind::TransmissionGranted | Kind::TransmissionNotification | Kind::TransmissionIdle =
            kind
        {
            cx.note_call_type(fields.indicator);
        }
        let cause = fields.reject_cause.clone();
        let mut receiver = Receiver::new(cx, streams);
        match kind {
            Kind::TransmissionGranted => {
                let Fields { audio_ssrc, video_ssrc, priority, duration, .. } = *fields;
                transmission.on_granted(cx, audio_ssrc, video_ssrc, priority, duration);
            }
            Kind::TransmissionRejected => transmission.on_rejected(cx, cause),
            Kind::TransmissionRevoked => {
                let is_queued = cause.as_ref().is_some_and(|it| it.cause == cause::revoked::QUEUED);
                transmission.on_revoked(cx, cause, is_queued);
            }
            Kind::QueuePositionInfo => transmission.on_position(cx, fields.queue_info),
            Kind::CancelRequestNotify => transmission.on_cancelled(cx),
            Kind::TransmissionEndRequest => {
                transmission.on_end_request(cx, cause, fields.stream_name().into());
            }
            Kind::TransmissionEndResponse => {
                if let (Some(indicator), PendingEnd) = (fields.indicator, transmission.state()) {
                    cx.note_call_type_at_end(indicator);
                }
                transmission.on_end_response(cx);
            }
            // Somebody receives our stream (TS 24.581 6.2.4.5.6).
            Kind::ReceptionNotification if transmission.permission().is_some() => {
                cx.tell(Notice::Watched(fields.user.clone()));
            }
            Kind::TransmissionIdle => self.on_idle(cx, transmission, streams, fields.sequence),
            Kind::TransmissionNotification => receiver.on_stream_started(fields),
            Kind::TransmissionEndNotify => receiver.on_stream_ended(fields),
            Kind::ReceiveMediaResponse => receiver.on_reception_response(fields),
            Kind::ReceptionOverrideNotification => receiver.on_overridden(fields),
            Kind::ReceptionEndRequest => receiver.on_reception_end_request(fields),
            Kind::ReceptionEndResponse => receiver.on_reception_end_response(fields),
            // Only the answer stops a request's repeats, so its acknowledgement changes nothing.
            _ => {}
        }
        Ok(())
    }

    /// Idle stands in for any End Notify that was lost. It may also have been overtaken by the
    /// notification of a new stream, so a young stream is left for Idle's next repeat to end.
    fn on_idle(
        &mut self,
        cx: &mut Context,
        transmission: &mut Transmission,
        streams: &mut Streams,
        sequence: Option<u16>,
    ) {
        let now = cx.now;
        if let Some((latest, came_at)) = self.latest_idle
            && sequence == Some(latest)
            && now.duration_since(came_at) < DUPLICATION
        {
            return;
        }
        self.latest_idle = sequence.map(|sequence| (sequence, now));
        streams.remove_if(cx, |stream| now.duration_since(stream.announced_at) >= REORDERING);
        // Unless something that we know speaks against it.
        if streams.is_empty() && transmission.permission().is_none() {
            cx.tell_idle();
        }
        transmission.check_position(cx);
    }
}

fn is_for_a_client(kind: Kind) -> bool {
    matches!(
        kind,
        Kind::TransmissionGranted
            | Kind::TransmissionRejected
            | Kind::TransmissionRevoked
            | Kind::QueuePositionInfo
            | Kind::CancelRequestNotify
            | Kind::TransmissionEndRequest
            | Kind::TransmissionEndResponse
            | Kind::ReceptionNotification
            | Kind::TransmissionIdle
            | Kind::TransmissionNotification
            | Kind::TransmissionEndNotify
            | Kind::ReceiveMediaResponse
            | Kind::ReceptionOverrideNotification
            | Kind::ReceptionEndRequest
            | Kind::ReceptionEndResponse
            | Kind::Ack
    )
}
