//! PoC's messages and rules. Clause numbers are those of its User Plane's client procedures.

use std::collections::BTreeMap;
use std::time::Duration;

use super::mcptt_link::LinkMessages;
use super::{Codec, Heard, Input, Notice, ReceptionInput, Rules, mcptt};
use crate::codec::poc::{Granted, Message, Release, Request, Taken, deny, revoke};
use crate::server::interface::Span;
use crate::server::state::{CallState, Ending, Introduction, PartyId, whole_seconds};
use crate::types::priority;
use crate::wire::{AppPacket, QueueInfo};
use crate::{ControlProfile, Discard, MemberId, Reason, Ssrc};

/// In Taken, for a talker whose SSRC is not known. No client has it (PoC User Plane 6.2.4).
const UNKNOWN_SSRC: Ssrc = Ssrc(u32::MAX);

pub(super) static RULES: Rules = Rules {
    silence: Duration::from_secs(4),
    max_duration: Duration::from_secs(30),
    retry_after: Duration::from_secs(5),
    default_priority: priority::NORMAL,
    time_runs_from_grant: false,
    tells_of_silence: false,
    // The client flushes its buffer for these, and discards it for the others
    // (PoC User Plane 6.2.8.4.3).
    has_grace: |reason| matches!(reason, Reason::TooLong | Reason::Preempted),
    forgives_release: true,
    // A client that cannot queue drops its request on hearing the talker.
    preempts_without_queueing: false,
    initiator_asks_by_inviting: true,
    late_invite_is_request: true,
    revokes_last_member: true,
    revokes_stray_media_when_idle: true,
    reports_stray_media_of_unresponsive: true,
    has_reception_control: false,
    waiter_heeds_refusal: true,
    can_requeue: false,
    has_track_info: false,
    has_messages: true,
    links: &LinkMessages,
};

#[derive(Debug, Default)]
pub(super) struct Messages {
    /// The sender of the last message, if that was a Release that nothing has answered yet.
    releaser: Option<PartyId>,
    /// From each member's latest message. A client has one for messages and media
    /// (PoC User Plane 6.2.4).
    ssrcs: BTreeMap<MemberId, Ssrc>,
    /// For those behind a link.
    linked: mcptt::Messages,
}

impl Codec for Messages {
    fn read(
        &mut self,
        call: &CallState,
        from: PartyId,
        control: ControlProfile,
        packet: AppPacket<'_>,
    ) -> Result<Heard, Discard> {
        if !from.is_local() {
            return self.linked.read(call, from, control, packet);
        }
        let input = match Message::decode(packet, control.dialect)? {
            Message::Request(Request { priority, timestamp }) => Input::Request {
                priority: priority.map(|it| it.clamp(priority::NORMAL, priority::PREEMPTIVE)),
                time: timestamp.filter(|_| control.timestamps).map(|time| time.0),
                introduction: Introduction::default(),
            },
            Message::Release(Release { last_sequence, media_lifetime }) => {
                Input::ReleaseAfter(Ending { last_sequence, media_lifetime })
            }
            Message::QueueStatusRequest => Input::AskPosition,
            Message::TakenAck => Input::Reception(ReceptionInput::NewsAcknowledged),
            Message::ConnectAck(_) | Message::DisconnectAck => Input::Nothing,
            _ => return Err(Discard::NoProcedure),
        };
        self.ssrcs.insert(from.member(), packet.ssrc);
        self.releaser = if let Input::ReleaseAfter(_) = input { Some(from) } else { None };
        let is_named = call.roster.profile(from).is_some_and(|profile| profile.names_audio_ssrc);
        let media_ssrc = if is_named { None } else { Some(packet.ssrc) };
        Ok(Heard { input, wants_ack: false, owed_upstream: None, media_ssrc })
    }

    fn write(
        &mut self,
        call: &CallState,
        to: PartyId,
        control: ControlProfile,
        notice: Notice<'_>,
        words: Option<AppPacket<'_>>,
    ) -> Option<Vec<u8>> {
        if !to.is_local() {
            return self.linked.write(call, to, control, notice, words);
        }
        let message = self.content(call, to, control, notice)?;
        if self.releaser == Some(to) {
            self.releaser = None;
        }
        Some(message.encode(control.header_ssrc, control.dialect))
    }

    fn forget(&mut self, party: PartyId) {
        if let PartyId::Local(member) = party {
            self.ssrcs.remove(&member);
        }
    }
}

impl Messages {
    fn content(
        &self,
        call: &CallState,
        to: PartyId,
        control: ControlProfile,
        notice: Notice<'_>,
    ) -> Option<Message> {
        let participants = Some(u16::try_from(call.roster.members().len()).unwrap_or(u16::MAX));
        let timers = &call.settings.timers;
        Some(match notice {
            // An SDP answer has no place for T2 and the Alert-Margin, from which T17 is set. So
            // a client that reads the margin gets a message as well.
            Notice::GrantedInAnswer if control.dialect.alert_margin_item.is_none() => return None,
            Notice::Granted | Notice::GrantedInAnswer => {
                let talker = call.floor.of(to).filter(|talker| talker.edges.held() == 0)?;
                // All sixteen bits are set if there is no limit.
                let stop_talking = talker.seconds_left(call.now).unwrap_or(u16::MAX);
                let alert_margin = Some(whole_seconds(timers.alert_margin.0));
                Message::Granted(Granted { stop_talking, participants, alert_margin })
            }
            Notice::Taken { talker, .. } => Message::Taken(Taken {
                wants_ack: call.settings.request_acks,
                ssrc: self.ssrc_of(call, talker.sender),
                user: Some(call.roster.name_or_anonymous(talker.sender)),
                name: None,
                participants,
            }),
            // Idle would invite a request that must be denied.
            Notice::Idle if call.roster.must_wait(to) && self.releaser != Some(to) => return None,
            Notice::Idle => Message::Idle,
            Notice::Deny(reason) | Notice::Dequeued(reason) => {
                Message::Deny { reason: deny_reason(reason), phrase: reason.to_string() }
            }
            Notice::Revoke(reason, _) => revocation(reason, timers.retry_after),
            Notice::Position => match call.floor.queue().find(to) {
                Some((ahead, request)) => Message::QueueStatus {
                    priority: request.rank.priority,
                    position: (ahead + 1).try_into().unwrap_or(u16::MAX),
                },
                None => Message::QueueStatus { priority: priority::NONE, position: 0 },
            },
            Notice::PositionUpstream(QueueInfo { position, priority }) => Message::QueueStatus {
                priority,
                position: if position == QueueInfo::UNKNOWN { u16::MAX } else { position.into() },
            },
            Notice::Requeued
            | Notice::Released(_)
            | Notice::CancelConfirmed
            | Notice::Cancelled(_)
            | Notice::TalkerStopped(_)
            | Notice::OverrideEnded
            | Notice::Reception(_)
            | Notice::Ack(_)
            | Notice::Relayed(_) => return None,
        })
    }

    /// Listeners put a name to a talker's packets by this (PoC User Plane 6.2.8.2.2), so it must be
    /// the real one.
    fn ssrc_of(&self, call: &CallState, talker: PartyId) -> Ssrc {
        match call.roster.profile(talker) {
            _ if !talker.is_local() => {
                call.floor.ssrcs_in_use(talker).audio.unwrap_or(call.ssrcs_of(talker).audio)
            }
            Some(profile) if profile.names_audio_ssrc => profile.ssrcs.audio,
            _ => self.ssrcs.get(&talker.member()).copied().unwrap_or(UNKNOWN_SSRC),
        }
    }
}

fn deny_reason(reason: Reason) -> u8 {
    match reason {
        Reason::Alone => deny::ALONE,
        Reason::TooSoon => deny::RETRY_AFTER,
        Reason::ReceiveOnly => deny::LISTEN_ONLY,
        _ => deny::TAKEN,
    }
}

fn revocation(reason: Option<Reason>, retry_after: Option<Span>) -> Message {
    let (reason, wait) = match reason {
        Some(Reason::Alone) => (revoke::ALONE, Duration::ZERO),
        Some(Reason::TooLong) => {
            (revoke::TOO_LONG, retry_after.map_or(RULES.retry_after, |it| it.0))
        }
        Some(Reason::Preempted) => (revoke::PREEMPTED, Duration::ZERO),
        _ => (revoke::NO_PERMISSION, Duration::ZERO),
    };
    Message::Revoke { reason, retry_after: whole_seconds(wait) }
}
