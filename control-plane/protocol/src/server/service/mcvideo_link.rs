//! MCVideo's messages between a controlling and a non-controlling function (TS 24.581 6.5.4).

use super::mcvideo::{encode, indicator, introduction, notification};
use super::{
    Announcement, FromUpstream, Grant, Heading, LinkCodec, Place, Received, Requester,
    ToDownstream, Up,
};
use crate::codec::mcvideo::{Fields, Kind, Message, cause};
use crate::server::state::CallState;
use crate::types::Rank;
use crate::wire::{AppPacket, Indicator, QueueInfo, Source};
use crate::{CallType, ControlProfile, Discard, Reason, Reception, SsrcsInUse};

#[derive(Debug)]
pub(super) struct LinkMessages;

impl LinkCodec for LinkMessages {
    fn read_up<'a>(&self, packet: AppPacket<'a>) -> Result<Received<'a, Up>, Discard> {
        let message = Message::decode(packet)?;
        Ok(received(going_up(&message), message, packet))
    }

    fn read_down<'a>(&self, packet: AppPacket<'a>) -> Result<Received<'a, FromUpstream>, Discard> {
        let message = Message::decode(packet)?;
        Ok(received(going_down(&message), message, packet))
    }

    fn write_up(&self, control: ControlProfile, heading: Heading, message: Up) -> Option<Vec<u8>> {
        let (kind, fields) = match message {
            Up::Request(requester) => (Kind::TransmissionRequest, request(requester)),
            Up::AskPosition(ssrcs) => {
                (Kind::QueuePositionRequest, in_use(ssrcs, Fields::default()))
            }
            Up::Release => (Kind::TransmissionEndRequest, Fields::default()),
            Up::Stopped => (Kind::TransmissionEndResponse, Fields::default()),
            Up::Moderation => return None,
            Up::Watch { stream, watches: true } => (Kind::ReceiveMediaRequest, stream.into()),
            Up::Watch { stream, watches: false } => (Kind::ReceptionEndRequest, stream.into()),
            Up::Unwatched(stream) => (Kind::ReceptionEndResponse, stream.into()),
            Up::Ready(video_ssrc) => {
                let ack = Kind::TransmissionNotification.ack_fields(Source::NonControlling);
                (Kind::Ack, Fields { video_ssrc, ..ack })
            }
        };
        Some(encode(headed(heading, kind, fields), control, None))
    }

    fn write_down(
        &self,
        call: &CallState,
        control: ControlProfile,
        heading: Heading,
        message: ToDownstream,
    ) -> Option<Vec<u8>> {
        let none = Fields::default();
        let (kind, mut fields) = match message {
            ToDownstream::Stream { announcement, may_request } => {
                let Announcement { name, rank, mode, introduction, ssrcs_in_use, .. } =
                    announcement;
                let fields = notification(name, introduction.functional_alias, mode, may_request);
                let fields = Fields { rank: rank.to_field(), ..in_use(ssrcs_in_use, fields) };
                (Kind::TransmissionNotification, fields)
            }
            ToDownstream::StreamEnded(stream) => (Kind::TransmissionEndNotify, stream.into()),
            ToDownstream::Idle => (Kind::TransmissionIdle, none),
            ToDownstream::Overloaded => {
                let reject_cause = Some(cause::rejected::NO_RESOURCES.into());
                (Kind::TransmissionRejected, Fields { reject_cause, ..none })
            }
            ToDownstream::NotQueued => {
                (Kind::QueuePositionInfo, Fields { queue_info: Some(QueueInfo::NONE), ..none })
            }
            ToDownstream::Released => (Kind::TransmissionEndResponse, none),
            ToDownstream::Watching { stream, exists } => {
                let reject_cause = if exists { None } else { Some(cause::OTHER.into()) };
                let fields = Fields { result: Some(exists), reject_cause, ..stream.into() };
                (Kind::ReceiveMediaResponse, fields)
            }
            ToDownstream::Unwatched(stream) => (Kind::ReceptionEndResponse, stream.into()),
            ToDownstream::Unwatch(stream) => (Kind::ReceptionEndRequest, stream.into()),
        };
        fields.indicator = indicator(call, kind);
        fields.sequence = heading.sequence;
        Some(encode(headed(heading, kind, fields), control, None))
    }

    fn ack(&self, control: ControlProfile, source: Source, of: AppPacket<'_>) -> Option<Vec<u8>> {
        let message = Message::decode(of).ok()?;
        let ack = message.ack(source)?;
        let heading = Heading { track: message.fields.track_info, ..Heading::default() };
        Some(encode(headed(heading, ack.kind, ack.fields), control, None))
    }

    fn relay(
        &self,
        control: ControlProfile,
        heading: Heading,
        packet: AppPacket<'_>,
        max_priority: u8,
    ) -> Option<Vec<u8>> {
        let Message { kind, mut fields, .. } = Message::decode(packet).ok()?;
        for priority in fields.priority.iter_mut().chain(&mut fields.reception_priority) {
            *priority = max_priority.min(*priority);
        }
        Some(encode(headed(heading, kind, fields), control, Some(packet)))
    }
}

fn headed(heading: Heading, kind: Kind, fields: Fields) -> Message {
    let fields = Fields { track_info: heading.track, ..fields };
    Message { kind, wants_ack: heading.wants_ack, fields }
}

fn received<Body>(
    body: Option<Body>,
    message: Message,
    packet: AppPacket<'_>,
) -> Received<'_, Body> {
    let Message { wants_ack, fields, .. } = message;
    let heading = Heading { track: fields.track_info, wants_ack, sequence: fields.sequence };
    Received { heading, indicator: fields.indicator, body, packet }
}

fn going_up(message: &Message) -> Option<Up> {
    let fields = &message.fields;
    Some(match message.kind {
        Kind::TransmissionRequest => Up::Request(Requester {
            priority: fields.priority,
            urgency: call_type(fields).into(),
            user: fields.user.clone(),
            introduction: introduction(fields),
            audio_ssrc: fields.audio_ssrc,
            video_ssrc: fields.video_ssrc,
            ssrcs_in_use: ssrcs_in_use(fields),
            time: None,
        }),
        Kind::QueuePositionRequest => Up::AskPosition(ssrcs_in_use(fields)),
        Kind::TransmissionEndRequest | Kind::TransmissionRelease => Up::Release,
        Kind::ReceiveMediaRequest => Up::Watch { stream: fields.stream_name(), watches: true },
        Kind::ReceptionEndRequest => Up::Watch { stream: fields.stream_name(), watches: false },
        Kind::ReceptionEndResponse => Up::Unwatched(fields.stream_name()),
        _ if message.acknowledges(Kind::TransmissionNotification) => Up::Ready(fields.video_ssrc),
        Kind::TransmissionEndResponse | Kind::Ack => Up::Stopped,
        _ => return None,
    })
}

fn going_down(message: &Message) -> Option<FromUpstream> {
    let fields = &message.fields;
    let cause = fields.reject_cause.as_ref().map_or(cause::OTHER, |reject| reject.cause);
    Some(match message.kind {
        Kind::TransmissionGranted => FromUpstream::Granted(Grant {
            priority: fields.priority,
            seconds: fields.duration,
            audio_ssrc: fields.audio_ssrc,
            video_ssrc: fields.video_ssrc,
            mode: reception_mode(fields),
            place: Place::Shared,
        }),
        Kind::TransmissionRejected => FromUpstream::Rejected(cause::rejected::reason(cause)),
        Kind::QueuePositionInfo => FromUpstream::Position(fields.queue_info),
        Kind::CancelRequestNotify => FromUpstream::Dequeued(Reason::Ordered),
        Kind::TransmissionRevoked if cause == cause::revoked::QUEUED => FromUpstream::Requeued,
        Kind::TransmissionRevoked => FromUpstream::Revoked(cause::revoked::reason(cause)),
        Kind::TransmissionEndRequest => FromUpstream::Terminated(cause::revoked::reason(cause)),
        Kind::TransmissionEndResponse => FromUpstream::Released,
        Kind::TransmissionNotification => {
            FromUpstream::Stream(announcement(fields, reception_mode(fields)))
        }
        Kind::ArbitrationTaken => FromUpstream::Taken(announcement(fields, Reception::Automatic)),
        Kind::TransmissionEndNotify => FromUpstream::StreamEnded(fields.stream_name()),
        Kind::TransmissionIdle => FromUpstream::Idle,
        Kind::ReceiveMediaResponse => FromUpstream::Watching {
            stream: fields.stream_name(),
            is_granted: fields.result.unwrap_or(fields.reject_cause.is_none()),
        },
        Kind::ReceptionEndResponse => FromUpstream::Unwatched,
        Kind::ReceptionEndRequest => FromUpstream::Unwatch(fields.stream_name()),
        _ => return None,
    })
}

fn request(requester: Requester) -> Fields {
    let fields = Fields {
        priority: requester.priority,
        indicator: requester.urgency.call_type().map(Into::into),
        user: requester.user,
        functional_alias: requester.introduction.functional_alias,
        audio_ssrc: requester.audio_ssrc,
        video_ssrc: requester.video_ssrc,
        ..Fields::default()
    };
    in_use(requester.ssrcs_in_use, fields)
}

fn announcement(fields: &Fields, mode: Reception) -> Announcement {
    Announcement {
        name: fields.stream_name(),
        rank: Rank::from_field(fields.rank),
        overrides: false,
        mode,
        introduction: introduction(fields),
        ssrcs_in_use: ssrcs_in_use(fields),
    }
}

fn in_use(ssrcs: SsrcsInUse, fields: Fields) -> Fields {
    Fields { audio_ssrc_in_use: ssrcs.audio, video_ssrc_in_use: ssrcs.video, ..fields }
}

fn ssrcs_in_use(fields: &Fields) -> SsrcsInUse {
    SsrcsInUse { audio: fields.audio_ssrc_in_use, video: fields.video_ssrc_in_use }
}

/// Without a Reception Mode, the type of call decides (TS 24.581 6.3.6.3.3).
fn reception_mode(fields: &Fields) -> Reception {
    match (fields.reception_mode, call_type(fields)) {
        (Some(mode), _) => mode,
        (None, CallType::Normal) => Reception::Manual,
        (None, _) => Reception::Automatic,
    }
}

fn call_type(fields: &Fields) -> CallType {
    fields.indicator.map(Indicator::call_type).unwrap_or_default()
}
