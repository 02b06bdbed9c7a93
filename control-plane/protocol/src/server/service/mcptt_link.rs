//! MCPTT's messages between a controlling and a non-controlling function (TS 24.380 6.5.4). PoC's
//! have no place for Track Info, so its links speak these too.
//!
//! Between our own nodes, each talker has a Floor Taken of its own and a Floor Release Multi Talker
//! at its end, and a Floor Ack confirms each Floor Release.

use super::mcptt::{encode, indicator, introduction, talker_stopped};
use super::{
    Announcement, FromUpstream, Grant, Heading, LinkCodec, Place, Received, Requester,
    ToDownstream, Up,
};
use crate::codec::mcptt::{Feature, Fields, Kind, Message, QueuePurpose, cause};
use crate::server::state::{CallState, Introduction};
use crate::types::{ANONYMOUS, Rank, StreamName};
use crate::wire::{AppPacket, Indicator, QueueInfo, Source};
use crate::{ControlProfile, Discard, Reason, Reception, Ssrc, SsrcsInUse};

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
        let none = Fields::default();
        let (kind, fields) = match message {
            Up::Request(requester) => (Kind::Request, request(requester)),
            Up::AskPosition(ssrcs) => {
                (Kind::QueuePositionRequest, Fields { ssrc_in_use: ssrcs.audio, ..none })
            }
            Up::Release | Up::Stopped => (Kind::Release, none),
            Up::Ready(ssrc) => {
                (Kind::Ack, Fields { ssrc, ..Kind::Taken.ack_fields(Source::NonControlling) })
            }
            Up::Moderation | Up::Watch { .. } | Up::Unwatched(_) => return None,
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
        let shown = |is_dual| Some(indicator(call, control, is_dual));
        let (kind, mut fields) = match message {
            ToDownstream::Stream { announcement, may_request } => {
                let indicator = shown(announcement.overrides);
                let may_request = Some(may_request);
                (Kind::Taken, Fields { indicator, may_request, ..taken(announcement) })
            }
            ToDownstream::StreamEnded(name) => (Kind::ReleaseMultiTalker, talker_stopped(name)),
            ToDownstream::Idle => (Kind::Idle, Fields { indicator: shown(false), ..none }),
            ToDownstream::Overloaded => {
                let reject_cause = Some(cause::deny::NO_RESOURCES.into());
                (Kind::Deny, Fields { reject_cause, ..none })
            }
            ToDownstream::NotQueued => {
                (Kind::QueuePositionInfo, Fields { queue_info: Some(QueueInfo::NONE), ..none })
            }
            ToDownstream::Released => (Kind::Ack, Kind::Release.ack_fields(call.source())),
            ToDownstream::Watching { .. }
            | ToDownstream::Unwatched(_)
            | ToDownstream::Unwatch(_) => {
                return None;
            }
        };
        fields.sequence = heading.sequence;
        Some(encode(headed(heading, kind, fields), control, None))
    }

    fn ack(&self, control: ControlProfile, source: Source, of: AppPacket<'_>) -> Option<Vec<u8>> {
        Some(encode(Message::decode(of).ok()?.ack(source)?, control, None))
    }

    fn relay(
        &self,
        control: ControlProfile,
        heading: Heading,
        packet: AppPacket<'_>,
        max_priority: u8,
    ) -> Option<Vec<u8>> {
        let Message { kind, mut fields, .. } = Message::decode(packet).ok()?;
        fields.priority = fields.priority.map(|priority| priority.min(max_priority));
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
        Kind::Request => Up::Request(Requester {
            priority: fields.priority,
            urgency: fields.indicator.map(Indicator::call_type).unwrap_or_default().into(),
            introduction: introduction(fields),
            user: fields.user.clone(),
            audio_ssrc: fields.ssrc,
            video_ssrc: None,
            ssrcs_in_use: ssrcs_in_use(fields),
            time: fields.asked_at,
        }),
        Kind::QueuePositionRequest => Up::AskPosition(ssrcs_in_use(fields)),
        Kind::Release => Up::Release,
        Kind::RevokeRequest | Kind::QueuedRequests => Up::Moderation,
        Kind::Ack if message.acknowledged() == Some(Kind::Taken) => Up::Ready(fields.ssrc),
        Kind::Ack => Up::Stopped,
        _ => return None,
    })
}

fn going_down(message: &Message) -> Option<FromUpstream> {
    let fields = &message.fields;
    let cause = fields.reject_cause.as_ref().map_or(cause::OTHER, |reject| reject.cause);
    let place = place(fields);
    Some(match message.kind {
        Kind::Granted => FromUpstream::Granted(Grant {
            priority: fields.priority,
            seconds: fields.duration.filter(|&seconds| seconds != u16::MAX),
            audio_ssrc: fields.ssrc,
            video_ssrc: None,
            mode: Reception::Automatic,
            place,
        }),
        Kind::Deny => FromUpstream::Rejected(cause::deny::REASONS.reason(cause)),
        Kind::QueuePositionInfo => FromUpstream::Position(fields.queue_info),
        Kind::QueuedRequests if fields.purpose == Some(QueuePurpose::CancelNotification) => {
            FromUpstream::Dequeued(Reason::Moderated)
        }
        Kind::QueuedRequests => FromUpstream::Verdict,
        Kind::Revoke => FromUpstream::Revoked(cause::revoke::REASONS.reason(cause)),
        Kind::Ack if message.acknowledged() == Some(Kind::Release) => FromUpstream::Released,
        Kind::Taken => FromUpstream::Talkers {
            talkers: talkers(fields),
            is_all: place != Place::Shared || fields.granted_ssrcs.is_some(),
        },
        Kind::ReleaseMultiTalker => {
            FromUpstream::StreamEnded(name(fields.user.as_ref(), fields.ssrc))
        }
        Kind::Idle if place == Place::Overriding => FromUpstream::OverrideEnded,
        Kind::Idle => FromUpstream::Idle,
        _ => return None,
    })
}

fn place(fields: &Fields) -> Place {
    match fields.indicator {
        Some(indicator) if indicator.has(Feature::DualFloor) => Place::Overriding,
        Some(indicator) if indicator.has(Feature::MultiTalker) => Place::Shared,
        _ => Place::Sole,
    }
}

fn request(requester: Requester) -> Fields {
    Fields {
        priority: requester.priority,
        indicator: requester.urgency.call_type().map(Into::into),
        user: requester.user,
        functional_alias: requester.introduction.functional_alias,
        location: requester.introduction.location,
        ssrc: requester.audio_ssrc,
        ssrc_in_use: requester.ssrcs_in_use.audio,
        asked_at: requester.time,
        ..Fields::default()
    }
}

fn taken(announcement: Announcement) -> Fields {
    Fields {
        granted_party: announcement.name.user,
        ssrc: announcement.name.audio_ssrc,
        functional_alias: announcement.introduction.functional_alias,
        location: announcement.introduction.location,
        rank: announcement.rank.to_field(),
        ssrc_in_use: announcement.ssrcs_in_use.audio,
        ..Fields::default()
    }
}

/// Those whom a Floor Taken names: one, or all in its lists (TS 24.380 6.3.4.4.7a).
fn talkers(fields: &Fields) -> Vec<Announcement> {
    let Some(ssrcs) = &fields.granted_ssrcs else {
        return vec![Announcement {
            rank: Rank::from_field(fields.rank),
            overrides: place(fields) == Place::Overriding,
            introduction: introduction(fields),
            ssrcs_in_use: ssrcs_in_use(fields),
            ..Announcement::bare(name(fields.granted_party.as_ref(), fields.ssrc))
        }];
    };
    fn entry<T>(list: &Option<Vec<T>>, index: usize) -> Option<&T> {
        list.as_ref()?.get(index)
    }
    let listed = |(index, &ssrc)| {
        let alias = entry(&fields.functional_aliases, index).filter(|alias| !alias.is_empty());
        let location = entry(&fields.locations, index).copied();
        Announcement {
            introduction: Introduction { functional_alias: alias.cloned(), location },
            ..Announcement::bare(name(entry(&fields.granted_users, index), Some(ssrc)))
        }
    };
    ssrcs.iter().enumerate().map(listed).collect()
}

fn name(user: Option<&String>, ssrc: Option<Ssrc>) -> StreamName {
    let user = user.filter(|user| !user.is_empty() && *user != ANONYMOUS);
    StreamName::new(user.cloned(), ssrc, None)
}

fn ssrcs_in_use(fields: &Fields) -> SsrcsInUse {
    SsrcsInUse { audio: fields.ssrc_in_use, video: None }
}
