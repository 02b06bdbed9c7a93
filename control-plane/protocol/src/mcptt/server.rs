//! MCPTT's words and rules for the floor control server (TS 24.380 6.3).

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Feature, Fields, Kind, Location, MediaFlow, Message, QueuePurpose, cause};
use crate::floor::{Call, Cancellation, Input, Notice, Protocol, Rules, Talker};
use crate::wire::{AppPacket, Indicator, QueueInfo, Source, TrackInfo};
use crate::{CallType, ControlProfile, Discard, MemberId, Reason};

#[derive(Debug, Default)]
pub(crate) struct FloorMessages {
    notes: BTreeMap<MemberId, Notes>,
}

/// What is remembered of one member.
#[derive(Debug, Default)]
struct Notes {
    /// Of the last Taken or Idle to it. Each member has its own, so that it sees no leaps.
    sequence: u16,
    /// From its latest request, for the Taken that follows a grant.
    functional_alias: Option<String>,
    location: Option<Location>,
    /// From its latest message, for the answer.
    track_info: Option<TrackInfo>,
}

impl Protocol for FloorMessages {
    /// 11.1.3.
    fn rules(&self) -> Rules {
        Rules {
            silence: Duration::from_secs(4),
            max_duration: Duration::from_secs(30),
            retry_after: Duration::ZERO,
            forgives_release: false,
            default_priority: 0,
            has_grace: |_| true,
            is_poc: false,
        }
    }

    fn read(
        &mut self,
        from: MemberId,
        control: ControlProfile,
        packet: AppPacket<'_>,
    ) -> Result<(Input, Option<Vec<u8>>), Discard> {
        let message = Message::decode(packet)?;
        let input = meaning(&message).ok_or(Discard::NoProcedure)?;
        let ack = message.ack(Source::Controlling);
        let notes = self.notes.entry(from).or_default();
        let Fields { functional_alias, location, track_info, .. } = message.fields;
        if message.kind == Kind::Request {
            (notes.functional_alias, notes.location) = (functional_alias, location);
        }
        if message.kind != Kind::Ack {
            notes.track_info = track_info;
        }
        Ok((input, ack.map(|ack| ack.encode(control.header_ssrc, control.dialect))))
    }

    fn word(
        &mut self,
        call: &Call,
        to: MemberId,
        control: ControlProfile,
        notice: Notice,
    ) -> Option<Vec<u8>> {
        let notice =
            if control.dialect.release_13 { in_release_13(call, to, notice)? } else { notice };
        let (kind, mut fields) = self.content(call, to, control, notice)?;
        fields.indicator = indicator(call, to, control, notice);
        let notes = self.notes.entry(to).or_default();
        if matches!(kind, Kind::Taken | Kind::Idle) {
            notes.sequence = notes.sequence.wrapping_add(1);
            fields.sequence = Some(notes.sequence);
        }
        if kind != Kind::ReleaseMultiTalker {
            fields.track_info.clone_from(&notes.track_info);
        }
        let wants_ack = call.settings.request_acks && matches!(kind, Kind::Granted | Kind::Taken);
        Some(Message { kind, wants_ack, fields }.encode(control.header_ssrc, control.dialect))
    }

    fn forget(&mut self, member: MemberId) {
        self.notes.remove(&member);
    }
}

/// `None` for a message that only a server sends, or that lacks a field that it must have.
fn meaning(message: &Message) -> Option<Input> {
    let fields = &message.fields;
    Some(match message.kind {
        Kind::Request => Input::Request { priority: fields.priority },
        Kind::Release => Input::Release,
        Kind::QueuePositionRequest => Input::AskPosition,
        Kind::RevokeRequest => Input::RevokeTalker(fields.revoked_user.clone()?),
        Kind::MediaFlowControl => Input::WantsMedia(fields.media_flow? == MediaFlow::Resume),
        Kind::QueuedRequests if fields.purpose == Some(QueuePurpose::CancelRequest) => {
            Input::CancelRequests(fields.queued_users.clone().unwrap_or_default())
        }
        Kind::Ack => match message.acknowledged() {
            Some(Kind::Granted) => Input::GrantAcknowledged,
            Some(Kind::Taken) => Input::TakenAcknowledged,
            // Some clients send these unprompted, to keep a NAT binding open.
            _ => Input::Nothing,
        },
        _ => return None,
    })
}

/// The nearest that Release 13 can say.
fn in_release_13(call: &Call, to: MemberId, notice: Notice) -> Option<Notice> {
    Some(match notice {
        Notice::TalkerStopped(..) => {
            Notice::Taken(call.floor.talkers.iter().rfind(|talker| talker.member != to)?.member)
        }
        Notice::Deny(Reason::Moderated) => Notice::Deny(Reason::Ordered),
        Notice::Revoke(Some(Reason::Moderated)) => Notice::Revoke(Some(Reason::Ordered)),
        Notice::Cancelled(_) => return None,
        _ => notice,
    })
}

impl FloorMessages {
    fn content(
        &self,
        call: &Call,
        to: MemberId,
        control: ControlProfile,
        notice: Notice,
    ) -> Option<(Kind, Fields)> {
        let mut fields = Fields::default();
        let kind = match notice {
            Notice::Granted => {
                let talker = call.floor.talker(to)?;
                fields.duration = Some(talker.seconds_left(call.now));
                fields.ssrc = Some(talker.ssrcs.audio);
                fields.priority = Some(talker.rank.priority);
                Kind::Granted
            }
            Notice::Taken(member) => {
                let talkers = &call.floor.talkers;
                fields.granted_party = call.public_name(member).map(str::to_owned);
                fields.may_request = Some(call.may_talk(to));
                if talkers.len() < 2
                    || call.floor.is_overrider(member)
                    || control.dialect.release_13
                {
                    self.describe(call, call.floor.talker(member)?, &mut fields);
                } else {
                    self.list(call, talkers, &mut fields);
                }
                Kind::Taken
            }
            Notice::Idle | Notice::OverrideEnded => Kind::Idle,
            Notice::TalkerStopped(member, ssrc) => {
                fields.user = Some(call.name_or_anonymous(member));
                fields.ssrc = Some(ssrc);
                Kind::ReleaseMultiTalker
            }
            Notice::Deny(Reason::Moderated) => {
                fields.purpose = Some(QueuePurpose::CancelNotification);
                Kind::QueuedRequests
            }
            Notice::Deny(reason) => {
                fields.reject_cause = Some(deny_cause(reason).into());
                Kind::Deny
            }
            Notice::Revoke(reason) => {
                fields.reject_cause = Some(revoke_cause(reason).into());
                Kind::Revoke
            }
            Notice::Position => {
                fields.queue_info = Some(match call.floor.queue.find(to) {
                    Some((ahead, request)) => QueueInfo::behind(ahead, request.rank.priority),
                    None => QueueInfo { position: QueueInfo::NOT_QUEUED, priority: 0 },
                });
                Kind::QueuePositionInfo
            }
            Notice::Cancelled(outcome) => {
                fields.purpose = Some(QueuePurpose::CancelResult);
                fields.response_state = Some(response_state(outcome));
                Kind::QueuedRequests
            }
        };
        Some((kind, fields))
    }

    /// What a talker said of itself, unless it asked for privacy.
    fn public_notes(&self, call: &Call, talker: &Talker) -> Option<&Notes> {
        call.public_name(talker.member).and(self.notes.get(&talker.member))
    }

    fn describe(&self, call: &Call, talker: &Talker, fields: &mut Fields) {
        fields.ssrc = Some(talker.ssrcs.audio);
        if let Some(notes) = self.public_notes(call, talker) {
            fields.functional_alias.clone_from(&notes.functional_alias);
            fields.location = notes.location;
        }
    }

    /// 6.3.4.4.7a.
    fn list(&self, call: &Call, talkers: &[Talker], fields: &mut Fields) {
        /// One for each talker, if any has one.
        fn column<T: Default>(values: impl Iterator<Item = Option<T>> + Clone) -> Option<Vec<T>> {
            values.clone().flatten().next().map(|_| values.map(Option::unwrap_or_default).collect())
        }
        let name = |talker: &Talker| call.name_or_anonymous(talker.member);
        let notes = talkers.iter().map(|talker| self.public_notes(call, talker));
        fields.granted_users = Some(talkers.iter().map(name).collect());
        fields.granted_ssrcs = Some(talkers.iter().map(|talker| talker.ssrcs.audio).collect());
        fields.functional_aliases = column(notes.clone().map(|it| it?.functional_alias.clone()));
        fields.locations = column(notes.map(|it| it?.location));
    }
}

fn indicator(
    call: &Call,
    to: MemberId,
    control: ControlProfile,
    notice: Notice,
) -> Option<Indicator> {
    let is_dual = match notice {
        Notice::Granted | Notice::Revoke(_) => call.floor.is_overrider(to),
        Notice::Taken(talker) => call.floor.is_overrider(talker),
        _ => notice == Notice::OverrideEnded,
    };
    let is_wanted = match notice {
        Notice::Cancelled(_) | Notice::Deny(Reason::Moderated) => false,
        // Some handsets drop these two if they have one.
        Notice::Deny(_) | Notice::Revoke(_) => {
            is_dual || call.settings.call_type != CallType::Normal
        }
        _ => true,
    };
    let indicator = Indicator::from(call.settings.call_type)
        .with(Feature::Queueing, control.queueing)
        .with(Feature::DualFloor, is_dual)
        .with(
            Feature::MultiTalker,
            (call.settings.max_transmitters.get() > 1 || call.floor.talkers.len() > 1)
                && !control.dialect.release_13,
        );
    is_wanted.then_some(indicator)
}

fn deny_cause(reason: Reason) -> u16 {
    match reason {
        Reason::LimitReached => cause::deny::FLOOR_TAKEN,
        Reason::Alone => cause::deny::ONLY_PARTICIPANT,
        Reason::TooSoon => cause::deny::RETRY_AFTER,
        Reason::ReceiveOnly => cause::deny::RECEIVE_ONLY,
        Reason::QueueFull => cause::deny::QUEUE_FULL,
        _ => cause::OTHER,
    }
}

fn revoke_cause(reason: Option<Reason>) -> u16 {
    match reason {
        Some(Reason::Alone) => cause::revoke::ONLY_PARTICIPANT,
        Some(Reason::TooLong) => cause::revoke::TOO_LONG,
        Some(Reason::ReceiveOnly) | None => cause::revoke::NO_PERMISSION,
        Some(Reason::Preempted) => cause::revoke::PREEMPTED,
        Some(Reason::LimitReached) => cause::revoke::NO_RESOURCES,
        Some(Reason::Moderated) => cause::revoke::BY_ANOTHER_USER,
        Some(_) => cause::OTHER,
    }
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
