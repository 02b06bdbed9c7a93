//! What a participant says, to the group and to its user, and which messages speak of it.

use std::collections::VecDeque;

use super::standing::Standing;
use super::waiting::{Claim, Waiting};
use super::{Heard, Notice, Output, Settings};
use crate::Dialect;
use crate::codec::mcptt::{Feature, Fields, Kind, Message, QueuedUser};
use crate::types::{Rank, Urgency};
use crate::wire::{Indicator, QueueInfo};

#[derive(Clone, Debug)]
pub(super) struct Voice {
    pub settings: Settings,
    /// Of our request, and then of our burst.
    pub standing: Standing,
    outputs: VecDeque<Output>,
}

impl Voice {
    pub(super) fn new(settings: Settings) -> Self {
        Self { settings, standing: Standing::default(), outputs: VecDeque::new() }
    }

    pub(super) fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    pub(super) fn urgency(&self) -> Urgency {
        self.settings.call_type.into()
    }

    /// Of our request, and then of our burst, within the group's limit (7.2.3.8.4).
    fn priority(&self) -> u8 {
        self.standing.priority(self.urgency()).min(self.settings.max_priority)
    }

    /// What we tell a rival, and so what we must hold against its answer. The group's limit does
    /// not hold an urgent talker back.
    pub(super) fn priority_in_conflict(&self) -> u8 {
        match self.urgency() {
            Urgency::Normal => {
                self.standing.priority_in_conflict(Urgency::Normal).min(self.settings.max_priority)
            }
            urgency => self.standing.priority_in_conflict(urgency),
        }
    }

    /// Our User ID and the Floor Indicator, which most messages carry.
    pub(super) fn own_fields(&self) -> Fields {
        Fields {
            user: Some(self.settings.user.clone()),
            indicator: Some(self.indicator()),
            ..Fields::default()
        }
    }

    fn indicator(&self) -> Indicator {
        Indicator::from(self.settings.call_type)
            .with(Feature::Queueing, self.settings.queue_capacity > 0)
    }

    pub(super) fn send(&mut self, kind: Kind, fields: Fields) {
        let datagram = Message::new(kind, fields).encode(self.settings.ssrc, Dialect::default());
        self.outputs.push_back(Output::Send(datagram));
    }

    pub(super) fn tell(&mut self, notice: Notice) {
        self.outputs.push_back(Output::Notice(notice));
    }

    pub(super) fn send_request(&mut self) {
        let priority = Some(self.priority()).filter(|&priority| priority > 0);
        self.send(Kind::Request, Fields { priority, ..self.own_fields() });
    }

    pub(super) fn send_position_request(&mut self) {
        self.send(Kind::QueuePositionRequest, Fields { indicator: None, ..self.own_fields() });
    }

    pub(super) fn deny(&mut self, user: String, cause: u16) {
        let (user, reject_cause) = (Some(user), Some(cause.into()));
        self.send(Kind::Deny, Fields { user, reject_cause, ..Fields::default() });
    }

    pub(super) fn send_position(&mut self, entry: QueuedUser) {
        let fields = Fields {
            ssrc: Some(entry.ssrc),
            queued_user: Some(entry.user),
            queue_info: Some(entry.info),
            ..self.own_fields()
        };
        self.send(Kind::QueuePositionInfo, fields);
    }

    pub(super) fn grant_fields(&self, grantee: &Claim, waiting: &Waiting) -> Fields {
        Fields {
            user: Some(grantee.user.clone()),
            ssrc: Some(grantee.ssrc),
            priority: Some(grantee.rank.priority),
            queue: Some(waiting.list()).filter(|queue| !queue.is_empty()),
            ..self.own_fields()
        }
    }

    /// Our own request or burst.
    pub(super) fn claim(&self) -> Claim {
        Claim {
            ssrc: self.settings.ssrc,
            user: self.settings.user.clone(),
            rank: Rank { urgency: self.urgency(), ..Rank::normal(self.priority()) },
        }
    }

    pub(super) fn is_me(&self, user: Option<&String>) -> bool {
        user == Some(&self.settings.user)
    }

    /// Whether it is an answer, and names us.
    pub(super) fn is_addressed(&self, heard: &Heard) -> bool {
        match heard.kind {
            Kind::Granted | Kind::Deny => self.is_me(heard.fields.user.as_ref()),
            Kind::QueuePositionInfo => self.is_me(heard.fields.queued_user.as_ref()),
            _ => false,
        }
    }

    /// Whether a Floor Deny says "Queue lost" (7.2.3.8.4 of the proposal on conflicts).
    pub(super) fn is_queue_lost(&self, denial: &Heard) -> bool {
        let cause = denial.fields.reject_cause.as_ref().map(|it| it.cause);
        self.settings.conflict.is_some_and(|conflict| cause == Some(conflict.queue_lost_cause))
    }

    /// Whether the floor moves on without our request. "Queue lost" is sent only once, and this
    /// makes up for its loss.
    pub(super) fn is_left_out(&self, grant: &Heard) -> bool {
        let mut queue = grant.fields.queue.iter().flatten();
        self.settings.conflict.is_some() && !queue.any(|entry| entry.user == self.settings.user)
    }

    /// For an asker that is not in our queue. The proposal leaves this answer out.
    pub(super) fn answer_probe(&self, probe: Heard) -> Option<QueuedUser> {
        self.settings.conflict?;
        let info =
            QueueInfo { position: QueueInfo::NOT_QUEUED, priority: self.priority_in_conflict() };
        Some(QueuedUser { ssrc: probe.sender, user: probe.fields.user?, info })
    }
}
