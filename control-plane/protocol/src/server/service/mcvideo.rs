//! MCVideo's messages and rules (TS 24.581 6.3).

use std::time::Duration;

use super::acks::AcksOwed;
use super::mcvideo_link::LinkMessages;
use super::{
    Codec, Heard, Input, Notice, ReceptionInput, ReceptionNotice, ReceptionRefusal, Rules,
};
use crate::codec::mcvideo::{Fields, Kind, Message, cancel_response, cause};
use crate::server::state::{CallState, Introduction, PartyId};
use crate::types::StreamName;
use crate::wire::{AppPacket, Indicator, keep_unknown_fields};
use crate::{CallType, ControlProfile, Discard, Reason, Reception, Ssrcs};

pub(super) static RULES: Rules = Rules {
    // The standard lets a silent transmitter keep its place for ever. This is long enough for a
    // camera to start, and for one that sends a still scene at a frame every few seconds.
    silence: Duration::from_secs(10),
    max_duration: Duration::ZERO,
    retry_after: Duration::ZERO,
    default_priority: 0,
    time_runs_from_grant: true,
    tells_of_silence: true,
    has_grace: |_| true,
    forgives_release: false,
    preempts_without_queueing: true,
    initiator_asks_by_inviting: false,
    // TS 24.581 14.3.5, the answer to an implicit request.
    late_invite_is_request: false,
    revokes_last_member: false,
    revokes_stray_media_when_idle: false,
    reports_stray_media_of_unresponsive: false,
    has_reception_control: true,
    waiter_heeds_refusal: false,
    can_requeue: true,
    has_track_info: true,
    has_messages: false,
    links: &LinkMessages,
};

#[derive(Debug, Default)]
pub(super) struct Messages {
    /// Of the latest Idle or Arbitration Taken.
    sequence: u16,
    acks_owed: AcksOwed<Kind>,
}

impl Codec for Messages {
    fn read(
        &mut self,
        call: &CallState,
        from: PartyId,
        _: ControlProfile,
        packet: AppPacket<'_>,
    ) -> Result<Heard, Discard> {
        let message = Message::decode(packet)?;
        let input = meaning(call, from, &message).ok_or(Discard::NoProcedure)?;
        let mut acknowledged = Kind::ALL.iter().filter(|&&kind| message.acknowledges(kind));
        let owed_upstream = acknowledged.find_map(|&kind| self.acks_owed.take(from, kind));
        Ok(Heard { input, wants_ack: message.wants_ack, owed_upstream, media_ssrc: None })
    }

    fn write(
        &mut self,
        call: &CallState,
        to: PartyId,
        control: ControlProfile,
        notice: Notice<'_>,
        words: Option<AppPacket<'_>>,
    ) -> Option<Vec<u8>> {
        if let Notice::CancelConfirmed = notice {
            let is_known = control.dialect.release_16 && to.is_local();
            return is_known.then(|| cancel_response(control.header_ssrc));
        }
        let (kind, mut fields) = match words {
            Some(packet) => {
                let Message { kind, fields, .. } = Message::decode(packet).ok()?;
                (kind, fields.standard())
            }
            None => {
                let (kind, fields) = content(call, to, notice)?;
                (kind, Fields { indicator: indicator(call, kind), ..fields })
            }
        };
        let is_news = matches!(kind, Kind::TransmissionIdle | Kind::ArbitrationTaken);
        if is_news {
            fields.sequence = Some(self.sequence);
        }
        // What is for everybody asks for none (TS 24.581 6.5.4.8).
        let is_for_all = is_news && fields.track_info.is_none();
        fields.track_info = call.roster.track(to).cloned();
        let wants_ack = (self.acks_owed.is_owed(to, kind) && !is_for_all)
            || (call.settings.request_acks && is_worth_an_ack(kind));
        Some(encode(Message { kind, wants_ack, fields }, control, words))
    }

    fn begin_announcement(&mut self) {
        self.sequence = self.sequence.wrapping_add(1);
    }

    fn expect_ack(&mut self, party: PartyId, message: AppPacket<'_>) {
        if let Ok(Message { kind, fields, .. }) = Message::decode(message) {
            self.acks_owed.expect(party, kind, fields.track_info);
        }
    }

    fn forget(&mut self, party: PartyId) {
        self.acks_owed.forget(party);
    }
}

/// `original` is the message that this one passes on.
pub(super) fn encode(
    mut message: Message,
    control: ControlProfile,
    original: Option<AppPacket<'_>>,
) -> Vec<u8> {
    if control.dialect.standard_link {
        message.fields = message.fields.standard();
    }
    let mut datagram = message.encode(control.header_ssrc, control.dialect);
    if let Some(original) = original {
        keep_unknown_fields(&mut datagram, original, Fields::LAST_ID, control.dialect);
    }
    datagram
}

pub(super) fn introduction(fields: &Fields) -> Introduction {
    Introduction { functional_alias: fields.functional_alias.clone(), location: None }
}

/// `None` for a message that only a server sends.
fn meaning(call: &CallState, from: PartyId, message: &Message) -> Option<Input> {
    let fields = &message.fields;
    let stream = || stream_named(call, from, fields);
    Some(match message.kind {
        Kind::TransmissionRequest => Input::Request {
            priority: fields.priority,
            time: None,
            introduction: introduction(fields),
        },
        // The last two are how clients of earlier releases end a transmission or a wait.
        Kind::TransmissionEndRequest | Kind::TransmissionRelease => Input::Release,
        Kind::TransmissionCancelRequest => Input::Cancel,
        Kind::TransmissionEndResponse => Input::Stopped,
        Kind::QueuePositionRequest => Input::AskPosition,
        Kind::ReceiveMediaRequest => {
            let priority = fields.reception_priority.unwrap_or(0);
            Input::Reception(ReceptionInput::Request { stream: stream(), priority })
        }
        Kind::ReceptionEndRequest => Input::Reception(ReceptionInput::Release(stream())),
        Kind::ReceptionEndResponse => Input::Reception(ReceptionInput::Stopped(stream())),
        Kind::Ack if message.acknowledges(Kind::TransmissionGranted) => Input::GrantAcknowledged,
        Kind::Ack if message.acknowledges(Kind::ReceiveMediaResponse) => {
            Input::Reception(ReceptionInput::GrantAcknowledged)
        }
        Kind::Ack
            if message.acknowledges(Kind::TransmissionNotification)
                || message.acknowledges(Kind::TransmissionEndNotify) =>
        {
            Input::Reception(ReceptionInput::NewsAcknowledged)
        }
        Kind::Ack => Input::Nothing,
        _ => return None,
    })
}

/// In Release 18 the User ID of a request is the requester's own, which names no stream.
fn stream_named(call: &CallState, from: PartyId, fields: &Fields) -> StreamName {
    let mut name = fields.stream_name();
    let own = call.roster.profile(from).map(|profile| &profile.user);
    if fields.transmitting_user.is_none() && name.user.as_ref() == own {
        name.user = None;
    }
    name
}

fn content(call: &CallState, to: PartyId, notice: Notice<'_>) -> Option<(Kind, Fields)> {
    let position = |info| Fields { queue_info: Some(info), ..Fields::default() };
    Some(match notice {
        Notice::Granted => (Kind::TransmissionGranted, grant(call, to)?),
        Notice::Deny(Reason::TooSoon) if call.roster.must_wait(to) => {
            (Kind::TransmissionRejected, because(cause::rejected::RETRY_AFTER))
        }
        Notice::Deny(reason) => (Kind::TransmissionRejected, because(cause::rejected::of(reason))),
        Notice::Dequeued(_) => (Kind::CancelRequestNotify, Fields::default()),
        Notice::Position => (Kind::QueuePositionInfo, position(call.floor.queue_info(to))),
        Notice::PositionUpstream(info) => (Kind::QueuePositionInfo, position(info)),
        Notice::Revoke(reason, ssrcs) => order_to_stop(reason, own_stream(call, to, ssrcs)),
        Notice::Requeued => (Kind::TransmissionRevoked, because(cause::revoked::QUEUED)),
        Notice::Released(ssrcs) => (Kind::TransmissionEndResponse, own_stream(call, to, ssrcs)),
        Notice::Idle => (Kind::TransmissionIdle, Fields::default()),
        Notice::Reception(notice) => reception(call, to, notice),
        Notice::Ack(packet) => {
            (Kind::Ack, Message::decode(packet).ok()?.ack(call.source())?.fields)
        }
        // What a non-controlling function tells the others of a grant (TS 24.581 6.5.4.6).
        Notice::Taken { talker, may_request } => {
            let functional_alias = talker.introduction.functional_alias.clone();
            let may_request = Some(may_request && !call.is_audience());
            (
                Kind::ArbitrationTaken,
                Fields { may_request, functional_alias, ..talker.name.clone().into() },
            )
        }
        Notice::GrantedInAnswer
        | Notice::CancelConfirmed
        | Notice::Cancelled(_)
        | Notice::TalkerStopped(_)
        | Notice::OverrideEnded
        | Notice::Relayed(_) => return None,
    })
}

fn reception(call: &CallState, to: PartyId, notice: ReceptionNotice<'_>) -> (Kind, Fields) {
    let about = |stream: &StreamName| Fields::from(stream.clone());
    match notice {
        ReceptionNotice::StreamBegan { held, is_receiving } => {
            // "Automatic" tells the client that media flows, so a member left out must hear "manual".
            let mode = if is_receiving { held.mode } else { Reception::Manual };
            let may_request = call.may_transmit(to) && !call.is_audience();
            let alias = held.introduction.functional_alias.clone();
            (
                Kind::TransmissionNotification,
                notification(held.name.clone(), alias, mode, may_request),
            )
        }
        ReceptionNotice::StreamEnded(stream) => (Kind::TransmissionEndNotify, about(stream)),
        // Never with a Reject Cause: some clients read the result from its absence.
        ReceptionNotice::Granted(stream) => {
            (Kind::ReceiveMediaResponse, Fields { result: Some(true), ..about(stream) })
        }
        ReceptionNotice::Refused(stream, refusal) => {
            let cause = match refusal {
                ReceptionRefusal::NoSuchStream => cause::OTHER,
                ReceptionRefusal::SendOnly => cause::reception::SEND_ONLY,
                ReceptionRefusal::StreamLimit => cause::reception::STREAM_LIMIT,
                ReceptionRefusal::NoRoom => cause::reception::NO_RESOURCES,
            };
            let reject_cause = Some(cause.into());
            (
                Kind::ReceiveMediaResponse,
                Fields { result: Some(false), reject_cause, ..about(stream) },
            )
        }
        ReceptionNotice::Watched(user) => (
            Kind::ReceptionNotification,
            Fields { user: user.map(Into::into), ..Fields::default() },
        ),
        ReceptionNotice::Revoke(stream) => (Kind::ReceptionEndRequest, about(stream)),
        ReceptionNotice::Overridden { lost, winner } => {
            let mut fields = about(lost);
            fields.overriding_user.clone_from(&winner.user);
            fields.overridden_user.clone_from(&lost.user);
            (Kind::ReceptionOverrideNotification, fields)
        }
        ReceptionNotice::Released(stream) => (Kind::ReceptionEndResponse, about(stream)),
    }
}

fn grant(call: &CallState, to: PartyId) -> Option<Fields> {
    let held = call.floor.of(to)?;
    Some(Fields {
        duration: held.seconds_left(call.now),
        priority: Some(held.rank.priority),
        audio_ssrc: Some(held.ssrcs.audio),
        video_ssrc: Some(held.ssrcs.video),
        // A node of ours announces its own transmitters, so it needs their mode.
        reception_mode: if call.roster.is_behind_node(to) { Some(held.mode) } else { None },
        ..Fields::default()
    })
}

/// Revoked where a transmitter gives way or is at fault, and End Request where its transmission has
/// no more purpose.
fn order_to_stop(reason: Option<Reason>, stream: Fields) -> (Kind, Fields) {
    match reason.map_or(cause::revoked::NO_PERMISSION, cause::revoked::of) {
        cause @ (cause::revoked::NO_RECEIVER | cause::revoked::TERMINATE) => {
            (Kind::TransmissionEndRequest, Fields { reject_cause: Some(cause.into()), ..stream })
        }
        cause => (Kind::TransmissionRevoked, because(cause)),
    }
}

/// Names a party's stream to the party itself, so privacy does not apply.
fn own_stream(call: &CallState, party: PartyId, ssrcs: Ssrcs) -> Fields {
    let user = call.roster.profile(party).map(|profile| profile.user.clone());
    let user = user.filter(|user| !user.is_empty());
    StreamName::new(user, Some(ssrcs.audio), Some(ssrcs.video)).into()
}

fn because(cause: u16) -> Fields {
    Fields { reject_cause: Some(cause.into()), ..Fields::default() }
}

/// The fields of a Media Transmission Notification (TS 24.581 9.2.13).
pub(super) fn notification(
    stream: StreamName,
    functional_alias: Option<String>,
    mode: Reception,
    may_request: bool,
) -> Fields {
    let (reception_mode, may_request) = (Some(mode), Some(may_request));
    Fields { reception_mode, may_request, functional_alias, ..stream.into() }
}

/// Some messages have no place for the field, and we do not indicate a normal call ourselves.
pub(super) fn indicator(call: &CallState, kind: Kind) -> Option<Indicator> {
    match (kind, call.call_type()) {
        (
            Kind::CancelRequestNotify
            | Kind::TransmissionEndNotify
            | Kind::ReceptionOverrideNotification
            | Kind::Ack,
            _,
        ) => None,
        (_, CallType::Normal) => call.indicator_from_above(),
        (_, special) => call.indicator_from_above().or(Some(special.into())),
    }
}

fn is_worth_an_ack(kind: Kind) -> bool {
    matches!(
        kind,
        Kind::TransmissionGranted
            | Kind::ReceiveMediaResponse
            | Kind::TransmissionNotification
            | Kind::TransmissionEndNotify
    )
}
