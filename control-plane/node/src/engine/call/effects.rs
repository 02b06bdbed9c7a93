//! Carrying out a call's effects, strictly in order. This is where two guarantees are kept.
//!
//! *Route before grant:* a shard sees a change before any packet that arrives after it was queued,
//! so the message that follows can go at once. If the route could not be made, the grant is withheld.
//!
//! *Stop before confirm:* closing a stream takes the shard a moment, because it first forwards what
//! has already arrived. Until it reports that, the rest of this call's effects wait. Other calls
//! carry on, and so do this call's machines.

use std::collections::VecDeque;
use std::sync::Arc;

use mcdist_protocol::{Effect, Event, EventKind, MemberId, Route};

use super::streams::{Routed, Scope};
use super::{Call, Stage, keypad};
use crate::engine::context::Context;
use crate::engine::metrics::Fault;
use crate::engine::peers::Peer;
use crate::engine::replies::Ticket;
use crate::engine::sessions::Sessions;
use crate::model::{EventRecord, MERGE_HINT, record};

/// Noting a floor takes time in proportion to its call, which is too much for each reception in a
/// larger one.
const MAX_MEMBERS_TO_NOTE: usize = 200;

/// An effect of the machines, or something of the node's own that must wait its turn among them.
pub(crate) enum Step {
    Effect(Effect),
    /// Take a member out of the data plane and off the control port.
    Disconnect(MemberId),
    /// Free a member.
    Forget(MemberId),
    /// Let the reply to a request go.
    Reply(Ticket),
}

/// The steps that come before any effect that is still inside the machines.
#[derive(Default)]
pub(super) struct Backlog {
    steps: VecDeque<Step>,
    awaits_close: bool,
}

impl Backlog {
    pub(super) fn is_empty(&self) -> bool {
        self.steps.is_empty() && !self.awaits_close
    }

    pub(super) fn push(&mut self, step: Step) {
        self.steps.push_back(step);
    }

    pub(super) fn resume(&mut self) {
        self.awaits_close = false;
    }
}

/// Takes every step that need not wait for the shard.
pub(crate) fn carry_out(call: &mut Call, sessions: &mut Sessions, cx: &mut Context<'_>) {
    let mut has_noted_floor = false;
    while !call.backlog.awaits_close {
        let step = call.backlog.steps.pop_front();
        let Some(step) = step.or_else(|| call.machines.poll_effect().map(Step::Effect)) else {
            // Most calls are idle, and should not each keep room for their busiest moment.
            call.backlog.steps.shrink_to_fit();
            break;
        };
        if !has_noted_floor && must_outlive_a_crash(call, &step) {
            has_noted_floor = true;
            cx.io.note_floor(&call.id, &|| record::encode(&call.machines.save()));
        }
        take_step(call, step, sessions, cx);
    }
    call.streams.rank(call.shard, &*call.machines, cx.io);
    call.streams.finish_opening(call.shard, cx.io);
}

/// Whether the step changes who is entitled to media. Its message comes after it.
fn must_outlive_a_crash(call: &Call, step: &Step) -> bool {
    let is_due = match step {
        Step::Effect(Effect::Route(Route::Open { .. } | Route::Close(_))) => true,
        Step::Effect(Effect::Route(_)) => call.members.len() <= MAX_MEMBERS_TO_NOTE,
        _ => false,
    };
    is_due && call.stage() == Stage::Running && !call.is_evicted
}

fn take_step(call: &mut Call, step: Step, sessions: &mut Sessions, cx: &mut Context<'_>) {
    match step {
        // The call goes on elsewhere, or is about to be put back, so its end is nobody's news.
        Step::Effect(_) if call.is_evicted => {}
        Step::Effect(effect) => apply(call, effect, cx),
        Step::Disconnect(number) => {
            if let Some(member) = call.members.get_mut(number) {
                let peer = Peer::new(call.key, number);
                member.disconnect(peer, call.shard, sessions, cx);
            }
        }
        Step::Forget(number) => call.forget_member(number, cx),
        Step::Reply(ticket) => {
            call.streams.finish_opening(call.shard, cx.io);
            cx.shared.replies.effects_done(ticket, cx.io);
        }
    }
}

fn apply(call: &mut Call, effect: Effect, cx: &mut Context<'_>) {
    match effect {
        Effect::Send { to, datagram } => {
            if !call.streams.has_failed_for(to)
                && let Some(member) = call.members.get_mut(to)
            {
                member.send(datagram, cx);
            }
        }
        Effect::Route(route) => change_route(call, route, cx),
        Effect::Event(event) => {
            let is_false_grant = event.kind == EventKind::TransmissionGranted
                && event.member.is_some_and(|member| call.streams.has_failed_for(member));
            if !is_false_grant {
                keypad::sound_event(call, &event, cx);
                publish(call, &event, cx);
            }
        }
        unknown => {
            tracing::error!(call = %call.id, effect = ?unknown, "cannot carry out an unknown effect");
            cx.shared.metrics.count_fault(Fault::UnknownEffect);
        }
    }
}

fn change_route(call: &mut Call, route: Route, cx: &mut Context<'_>) {
    let scope = Scope {
        key: call.key,
        shard: call.shard,
        hold: call.settings.timers.session_hold.0,
        members: &call.members,
        machines: &*call.machines,
    };
    match call.streams.change(route, &scope, cx) {
        Ok(Routed::Done) => {}
        Ok(Routed::Closing) => call.backlog.awaits_close = true,
        Err(fault) => {
            tracing::error!(call = %call.id, ?route, ?fault, "cannot change a route");
            cx.shared.metrics.count_fault(fault);
            // A sender that the data plane does not have must not keep the floor from the others.
            if let Route::Open { sender, .. } = route {
                call.release_member(cx.now, sender);
            }
        }
    }
}

/// Tells signalling at once. [`Call::then_report`] does so in turn.
pub(super) fn publish(call: &Call, event: &Event, cx: &mut Context<'_>) {
    let id = |member: Option<MemberId>| call.members.id_of(member?);
    cx.publish(EventRecord {
        kind: event.kind,
        time: cx.io.wall_time(),
        call: Some(call.id.clone()),
        session: None,
        member: id(event.member),
        user: event.user.clone(),
        transmitter: id(event.transmitter),
        priority: event.priority,
        reason: event.reason,
        offers: (event.kind == EventKind::CallMoved).then(|| Arc::new(call.offers().collect())),
        media_lifetime: event.media_lifetime,
        hint: (event.kind == EventKind::MergeUnanswered).then_some(MERGE_HINT),
    });
}
