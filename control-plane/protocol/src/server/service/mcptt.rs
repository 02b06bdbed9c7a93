//! MCPTT's messages and rules (TS 24.380 6.3).

use std::collections::BTreeMap;
use std::time::Duration;

use super::acks::AcksOwed;
use super::mcptt_link::LinkMessages;
use super::{Cancellation, Codec, Heard, Input, Notice, ReceptionInput, ReceptionNotice, Rules};
use crate::codec::mcptt::{Feature, Fields, Kind, MediaFlow, Message, QueuePurpose, cause};
use crate::server::state::{CallState, Introduction, PartyId, Transmission};
use crate::types::{ANONYMOUS, StreamName};
use crate::wire::{AppPacket, Indicator, keep_unknown_fields};
use crate::{CallType, ControlProfile, Discard, MemberId, Reason};

/// The times are those of TS 24.380 11.1.3, the server's timers.
pub(super) static RULES: Rules = Rules {
    silence: Duration::from_secs(4),
    max_duration: Duration::from_secs(30),
    retry_after: Duration::ZERO,
    default_priority: 0,
    time_runs_from_grant: false,
    tells_of_silence: false,
    has_grace: |_| true,
    forgives_release: false,
    preempts_without_queueing: true,
    initiator_asks_by_inviting: false,
    late_invite_is_request: true,
    revokes_last_member: true,
    revokes_stray_media_when_idle: false,
    reports_stray_media_of_unresponsive: true,
    has_reception_control: false,
    waiter_heeds_refusal: true,
    can_requeue: false,
    has_track_info: true,
    has_messages: false,
    links: &LinkMessages,
};

#[derive(Debug, Default)]
pub(super) struct Messages {
    /// Of the last Taken or Idle to each member. Each has its own, so that it sees no leaps.
    sequences: BTreeMap<MemberId, u16>,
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
        let mut message = Message::decode(packet)?;
        if !call.roster.is_behind_node(from) {
            message.fields = message.fields.standard();
        }
        let input = meaning(&message).ok_or(Discard::NoProcedure)?;
        let owed_upstream = message.acknowledged().and_then(|kind| self.acks_owed.take(from, kind));
        Ok(Heard { input, wants_ack: message.wants_ack, owed_upstream, media_ssrc: None })
    }

    fn write(
        &mut self,
        call: &CallState,
        to: PartyId,
        control: ControlProfile,
        notice: Notice<'_>,
        mut words: Option<AppPacket<'_>>,
    ) -> Option<Vec<u8>> {
        if let Notice::Ack(packet) = notice {
            return Some(encode(Message::decode(packet).ok()?.ack(call.source())?, control, None));
        }
        let is_old = control.dialect.release_13;
        if is_old && has_words_after_release_13(notice) {
            words = None;
        }
        let notice = if is_old { in_release_13(call, to, notice)? } else { notice };
        let (kind, mut fields) = match words {
            Some(packet) => {
                let Message { kind, fields, .. } = Message::decode(packet).ok()?;
                (kind, fields.standard())
            }
            None => {
                let (kind, fields) = content(call, to, control, notice)?;
                (
                    kind,
                    Fields { indicator: indicator_for(call, to, control, notice, kind), ..fields },
                )
            }
        };
        match kind {
            Kind::QueuedRequests | Kind::ReleaseMultiTalker if is_old => return None,
            // One such handset stalls on an SSRC that this field does not precede.
            Kind::Taken if is_old => _ = fields.may_request.get_or_insert(true),
            _ => {}
        }
        if let Notice::Taken { may_request: false, .. } = notice {
            fields.may_request = Some(false);
        }
        if matches!(kind, Kind::Taken | Kind::Idle) {
            let sequence = self.sequences.entry(to.member()).or_default();
            *sequence = sequence.wrapping_add(1);
            fields.sequence = Some(*sequence);
        }
        // What is for everybody asks for none (TS 24.380 6.5.4.8).
        let is_for_all = matches!(kind, Kind::Taken | Kind::Idle) && fields.track_info.is_none();
        fields.track_info = call.roster.track(to).cloned();
        let wants_ack = (self.acks_owed.is_owed(to, kind) && !is_for_all)
            || (call.settings.request_acks && matches!(kind, Kind::Granted | Kind::Taken));
        Some(encode(Message { kind, wants_ack, fields }, control, words))
    }

    fn expect_ack(&mut self, party: PartyId, message: AppPacket<'_>) {
        if let Ok(Message { kind, fields, .. }) = Message::decode(message) {
            self.acks_owed.expect(party, kind, fields.track_info);
        }
    }

    fn forget(&mut self, party: PartyId) {
        self.acks_owed.forget(party);
        if let PartyId::Local(member) = party {
            self.sequences.remove(&member);
        }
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
    Introduction { functional_alias: fields.functional_alias.clone(), location: fields.location }
}

/// `None` for a message that only a server sends, or that lacks a field that it must have.
fn meaning(message: &Message) -> Option<Input> {
    let fields = &message.fields;
    Some(match message.kind {
        Kind::Request => Input::Request {
            priority: fields.priority,
            time: fields.asked_at,
            introduction: introduction(fields),
        },
        Kind::Release => Input::Release,
        Kind::QueuePositionRequest => Input::AskPosition,
        Kind::RevokeRequest => Input::RevokeTalker(fields.revoked_user.clone()?),
        Kind::MediaFlowControl => {
            Input::Reception(ReceptionInput::WantsMedia(fields.media_flow? == MediaFlow::Resume))
        }
        Kind::QueuedRequests if fields.purpose == Some(QueuePurpose::CancelRequest) => {
            Input::CancelRequests(fields.queued_users.clone().unwrap_or_default())
        }
        Kind::Ack => match message.acknowledged() {
            Some(Kind::Granted) => Input::GrantAcknowledged,
            Some(Kind::Taken) => Input::Reception(ReceptionInput::NewsAcknowledged),
            // Some clients send these unprompted, to keep a NAT binding open.
            _ => Input::Nothing,
        },
        _ => return None,
    })
}

fn has_words_after_release_13(notice: Notice<'_>) -> bool {
    matches!(
        notice,
        Notice::Taken { .. } | Notice::Dequeued(_) | Notice::Revoke(Some(Reason::Moderated), _)
    )
}

/// The nearest that Release 13 can say.
fn in_release_13<'a>(call: &'a CallState, to: PartyId, notice: Notice<'a>) -> Option<Notice<'a>> {
    Some(match notice {
        Notice::TalkerStopped(_) => {
            let talker =
                call.floor.placed().iter().rfind(|it| it.sender.member() != to.member())?;
            Notice::Taken { talker, may_request: call.may_transmit(to) }
        }
        Notice::Dequeued(Reason::Moderated) => Notice::Dequeued(Reason::Ordered),
        Notice::Revoke(Some(Reason::Moderated), ssrcs) => {
            Notice::Revoke(Some(Reason::Ordered), ssrcs)
        }
        Notice::Cancelled(_) => return None,
        _ => notice,
    })
}

fn content(
    call: &CallState,
    to: PartyId,
    control: ControlProfile,
    notice: Notice<'_>,
) -> Option<(Kind, Fields)> {
    let is_for_node = call.roster.is_behind_node(to);
    let mut fields = Fields::default();
    let kind = match notice {
        Notice::Granted => {
            let talker = call.floor.of(to)?;
            // All sixteen bits are set if there is no limit.
            fields.duration = Some(talker.seconds_left(call.now).unwrap_or(u16::MAX));
            fields.ssrc = Some(talker.ssrcs.audio);
            fields.priority = Some(talker.rank.priority);
            Kind::Granted
        }
        Notice::Taken { talker, may_request } => {
            let talkers = call.floor.placed();
            fields.granted_party = call.roster.public_name(talker.sender).map(str::to_owned);
            fields.may_request = Some(may_request && !call.is_audience());
            if talkers.len() < 2 || talker.overrides || control.dialect.release_13 {
                describe(call, talker, &mut fields);
            } else {
                list(call, talkers, &mut fields);
            }
            Kind::Taken
        }
        Notice::Idle | Notice::OverrideEnded => Kind::Idle,
        Notice::TalkerStopped(talker) => {
            fields.user = Some(call.roster.name_or_anonymous(talker.sender));
            fields.ssrc = Some(talker.ssrcs.audio);
            Kind::ReleaseMultiTalker
        }
        Notice::Dequeued(Reason::Moderated) => {
            fields.purpose = Some(QueuePurpose::CancelNotification);
            Kind::QueuedRequests
        }
        Notice::Deny(reason) | Notice::Dequeued(reason) => {
            let cause = cause::deny::REASONS.number(reason).unwrap_or(cause::OTHER);
            fields.reject_cause = Some(cause.into());
            Kind::Deny
        }
        Notice::Revoke(reason, _) => {
            let cause = cause::revoke::REASONS.number(reason.unwrap_or(Reason::ReceiveOnly));
            fields.reject_cause = Some(cause.unwrap_or(cause::OTHER).into());
            Kind::Revoke
        }
        Notice::Position => {
            fields.queue_info = Some(call.floor.queue_info(to));
            Kind::QueuePositionInfo
        }
        Notice::PositionUpstream(info) => {
            fields.queue_info = Some(info);
            Kind::QueuePositionInfo
        }
        Notice::Cancelled(outcome) => {
            fields.purpose = Some(QueuePurpose::CancelResult);
            fields.response_state = Some(response_state(outcome));
            Kind::QueuedRequests
        }
        // A handset learns these two from the Idle or Taken that follows, and a node may have neither.
        Notice::Released(_) if is_for_node => {
            fields = Kind::Release.ack_fields(call.source());
            Kind::Ack
        }
        Notice::Reception(ReceptionNotice::StreamEnded(name)) if is_for_node => {
            fields = talker_stopped(name.clone());
            Kind::ReleaseMultiTalker
        }
        Notice::GrantedInAnswer
        | Notice::Requeued
        | Notice::Released(_)
        | Notice::CancelConfirmed
        | Notice::Reception(_)
        | Notice::Ack(_)
        | Notice::Relayed(_) => return None,
    };
    Some((kind, fields))
}

pub(super) fn talker_stopped(name: StreamName) -> Fields {
    let user = Some(name.user.unwrap_or_else(|| ANONYMOUS.to_owned()));
    Fields { user, ssrc: name.audio_ssrc, ..Fields::default() }
}

/// What a talker said of itself, unless it has asked for privacy since.
fn introduction_of<'a>(call: &CallState, talker: &'a Transmission) -> Option<&'a Introduction> {
    call.roster.public_name(talker.sender).and(Some(&talker.introduction))
}

/// Adds to the fields that name a single talker.
fn describe(call: &CallState, talker: &Transmission, fields: &mut Fields) {
    fields.ssrc = Some(talker.ssrcs.audio);
    if let Some(introduction) = introduction_of(call, talker) {
        fields.functional_alias.clone_from(&introduction.functional_alias);
        fields.location = introduction.location;
    }
}

/// The lists of a multi-talker Floor Taken (TS 24.380 6.3.4.4.7a).
fn list(call: &CallState, talkers: &[Transmission], fields: &mut Fields) {
    /// One for each talker, if any has one.
    fn column<T: Default>(values: impl Iterator<Item = Option<T>> + Clone) -> Option<Vec<T>> {
        values.clone().flatten().next()?;
        Some(values.map(Option::unwrap_or_default).collect())
    }
    let name = |talker: &Transmission| call.roster.name_or_anonymous(talker.sender);
    let said = talkers.iter().map(|talker| introduction_of(call, talker));
    fields.granted_users = Some(talkers.iter().map(name).collect());
    fields.granted_ssrcs = Some(talkers.iter().map(|talker| talker.ssrcs.audio).collect());
    fields.functional_aliases = column(said.clone().map(|it| it?.functional_alias.clone()));
    fields.locations = column(said.map(|it| it?.location));
}

fn indicator_for(
    call: &CallState,
    to: PartyId,
    control: ControlProfile,
    notice: Notice<'_>,
    kind: Kind,
) -> Option<Indicator> {
    let is_dual = match notice {
        Notice::Granted | Notice::Revoke(..) => call.floor.of(to).is_some_and(|it| it.overrides),
        Notice::Taken { talker, .. } => talker.overrides,
        _ => matches!(notice, Notice::OverrideEnded),
    };
    match kind {
        Kind::QueuedRequests | Kind::Ack => None,
        // Some handsets drop these two if they have one.
        Kind::Deny | Kind::Revoke if !is_dual && call.call_type() == CallType::Normal => None,
        _ => Some(indicator(call, control, is_dual)),
    }
}

pub(super) fn indicator(call: &CallState, control: ControlProfile, is_dual: bool) -> Indicator {
    let indicator = match call.indicator_from_above() {
        Some(above) if call.obeys_standard_server() => above.without(Feature::DualFloor),
        _ => Indicator::from(call.call_type()).with(Feature::Queueing, control.queueing),
    };
    let has_places = match call.above.indicator {
        Some(above) => above.has(Feature::MultiTalker),
        None => call.places() > 1,
    };
    let has_several = has_places || call.floor.placed().len() > 1;
    indicator
        .with(Feature::DualFloor, is_dual)
        .with(Feature::MultiTalker, has_several && !control.dialect.release_13)
}

fn response_state(outcome: Cancellation) -> u16 {
    match outcome {
        Cancellation::Done => cause::cancellation::DONE,
        Cancellation::PartlyDone => cause::cancellation::PARTLY_DONE,
        Cancellation::NotQueued => cause::cancellation::NOT_QUEUED,
        Cancellation::QueueEmpty => cause::cancellation::QUEUE_EMPTY,
        Cancellation::NotAuthorized => cause::cancellation::NOT_AUTHORIZED,
    }
}
