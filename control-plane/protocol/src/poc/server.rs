//! PoC's words and rules for the floor control server.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Granted, Message, Release, Request, Taken, deny, priority, revoke};
use crate::floor::{Call, Ending, Input, Notice, Protocol, Rules, whole_seconds};
use crate::wire::AppPacket;
use crate::{ControlProfile, Discard, MemberId, Reason, Span, Ssrc};

const RETRY_AFTER: Duration = Duration::from_secs(5);
/// In Taken, for a talker whose SSRC is not known. No client has it (6.2.4).
const UNKNOWN_SSRC: Ssrc = Ssrc(u32::MAX);

#[derive(Debug, Default)]
pub(crate) struct BurstMessages {
    /// The sender of the last message, if that was a Release that nothing has answered yet.
    releaser: Option<MemberId>,
    /// From each member's latest message. A client has one for messages and media (6.2.4).
    ssrcs: BTreeMap<MemberId, Ssrc>,
}

impl BurstMessages {
    /// Listeners put a name to a talker's packets by this (6.2.8.2.2), so it must be the real one.
    fn ssrc_of(&self, call: &Call, member: MemberId) -> Ssrc {
        let named = call.profile(member).filter(|it| it.names_audio_ssrc).map(|it| it.ssrcs.audio);
        named.or(self.ssrcs.get(&member).copied()).unwrap_or(UNKNOWN_SSRC)
    }
}

impl Protocol for BurstMessages {
    fn rules(&self) -> Rules {
        Rules {
            silence: Duration::from_secs(4),
            max_duration: Duration::from_secs(30),
            retry_after: RETRY_AFTER,
            forgives_release: true,
            default_priority: priority::NORMAL,
            // The client flushes its buffer for these, and discards it for the others (6.2.8.4.3).
            has_grace: |reason| matches!(reason, Reason::TooLong | Reason::Preempted),
            is_poc: true,
        }
    }

    fn read(
        &mut self,
        from: MemberId,
        control: ControlProfile,
        packet: AppPacket<'_>,
    ) -> Result<(Input, Option<Vec<u8>>), Discard> {
        let input = match Message::decode(packet, control.dialect)? {
            Message::Request(Request { priority, timestamp }) => {
                let priority = priority.map(|it| it.clamp(priority::NORMAL, priority::PREEMPTIVE));
                match timestamp.filter(|_| control.timestamps) {
                    Some(time) => Input::TimedRequest { priority, time: time.0 },
                    None => Input::Request { priority },
                }
            }
            Message::Release(Release { last_sequence, media_lifetime }) => {
                Input::ReleaseAfter(Ending { last_sequence, media_lifetime })
            }
            Message::QueueStatusRequest => Input::AskPosition,
            Message::TakenAck => Input::TakenAcknowledged,
            Message::ConnectAck(_) | Message::DisconnectAck => Input::Nothing,
            _ => return Err(Discard::NoProcedure),
        };
        self.ssrcs.insert(from, packet.ssrc);
        self.releaser = matches!(input, Input::ReleaseAfter(_)).then_some(from);
        Ok((input, None))
    }

    fn word(
        &mut self,
        call: &Call,
        to: MemberId,
        control: ControlProfile,
        notice: Notice,
    ) -> Option<Vec<u8>> {
        let participants = Some(u16::try_from(call.participants.len()).unwrap_or(u16::MAX));
        let answers_release = self.releaser.take_if(|releaser| *releaser == to).is_some();
        let timers = &call.settings.timers;
        let message = match notice {
            Notice::Granted => {
                let talker = call.floor.talker(to).filter(|talker| talker.edges.held == 0)?;
                let stop_talking = talker.seconds_left(call.now);
                let alert_margin = Some(whole_seconds(timers.alert_margin.0));
                Message::Granted(Granted { stop_talking, participants, alert_margin })
            }
            Notice::Taken(member) => Message::Taken(Taken {
                wants_ack: call.settings.request_acks,
                ssrc: self.ssrc_of(call, member),
                user: Some(call.name_or_anonymous(member)),
                name: None,
                participants,
            }),
            // Idle would invite a request that must be denied.
            Notice::Idle if call.participants.get(&to)?.must_wait && !answers_release => {
                return None;
            }
            Notice::Idle => Message::Idle,
            Notice::Deny(reason) => {
                Message::Deny { reason: deny_reason(reason), phrase: reason.to_string() }
            }
            Notice::Revoke(reason) => revocation(reason, timers.retry_after),
            Notice::Position => {
                let place = call.floor.queue.find(to);
                Message::QueueStatus {
                    priority: place.map_or(priority::NONE, |(_, it)| it.rank.priority),
                    position: place.map_or(0, |(ahead, _)| (ahead + 1).try_into().unwrap_or(!0)),
                }
            }
            Notice::TalkerStopped(..) | Notice::OverrideEnded | Notice::Cancelled(_) => {
                return None;
            }
        };
        Some(message.encode(control.header_ssrc, control.dialect))
    }

    fn forget(&mut self, member: MemberId) {
        self.ssrcs.remove(&member);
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
        Some(Reason::TooLong) => (revoke::TOO_LONG, retry_after.map_or(RETRY_AFTER, |it| it.0)),
        Some(Reason::Preempted) => (revoke::PREEMPTED, Duration::ZERO),
        _ => (revoke::NO_PERMISSION, Duration::ZERO),
    };
    Message::Revoke { reason, retry_after: whole_seconds(wait) }
}
