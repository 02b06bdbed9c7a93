//! Carrying out what the API and the calls file ask for.

use std::sync::Arc;
use std::time::{Duration, Instant};

use dist_core::Capture;
use mcdist_protocol::{CallSettings, Event, EventKind, Link, MemberId, Order};

use super::call::Call;
use super::call::effects::Step;
use super::calls::Calls;
use super::context::Context;
use super::draws::Draws;
use super::io::Command;
use super::member::Member;
use super::replies::Ticket;
use super::{handover, joining, views};
use crate::model::{
    CallAction, Error, Id, MemberAction, NodeAction, NodeStatus, Reply, Request, SessionAction,
};

/// A request that somebody waits for.
pub(crate) struct Submission {
    pub ticket: Ticket,
    pub request: Request,
    /// In a cluster, a call that this node does not have may be another's, and the request is then
    /// refused as misdirected. Only the engine can tell without a race.
    pub must_be_here: bool,
}

/// When a reply also waits for the journal's word.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum AwaitsStore {
    Never,
    IfTaken,
    /// Its records have been written, so a refusal waits until they are taken back.
    Always,
}

/// Carries a request out, and replies once its effects have taken hold. Tells whether it was taken.
pub(super) fn run(
    calls: &mut Calls,
    submission: Submission,
    draws: Draws,
    awaits: AwaitsStore,
    cx: &mut Context<'_>,
) -> bool {
    let Submission { ticket, request, must_be_here } = submission;
    let subject = request.subject();
    let call_of = |calls: &Calls| calls.call_of(subject.as_ref()?);
    let key_before = call_of(calls);
    let outcome = match &subject {
        Some(subject) if must_be_here && !calls.has(subject) => {
            draws.give_back(cx);
            Err(Error::elsewhere(subject))
        }
        _ => execute(calls, request, draws, cx),
    };
    let is_taken = outcome.is_ok();
    let awaits_store =
        awaits == AwaitsStore::Always || (awaits == AwaitsStore::IfTaken && is_taken);
    cx.shared.replies.hold(ticket, outcome, awaits_store);
    let key = call_of(calls).or(key_before);
    let queued =
        key.and_then(|key| calls.change(key, cx, |call, _| call.then(Step::Reply(ticket))));
    if queued.is_none() {
        cx.shared.replies.effects_done(ticket, cx.io);
    }
    is_taken
}

pub(super) fn execute(
    calls: &mut Calls,
    request: Request,
    mut draws: Draws,
    cx: &mut Context<'_>,
) -> Result<Reply, Error> {
    let outcome = match request {
        Request::Call(id, action) => on_call(calls, &id, action, &mut draws, cx),
        Request::Member { call, member, action } => {
            on_member(calls, &call, &member, action, &mut draws, cx)
        }
        Request::Session(id, action) => on_session(calls, &id, action, &mut draws, cx),
        Request::Node(action) => on_node(calls, action, cx),
        Request::TakeIn(subject, handed) => handover::take_in(calls, &subject, &handed, cx),
    };
    draws.give_back(cx);
    outcome
}

fn on_call(
    calls: &mut Calls,
    id: &Id,
    action: CallAction,
    draws: &mut Draws,
    cx: &mut Context<'_>,
) -> Result<Reply, Error> {
    match action {
        CallAction::Put(settings) => put_call(calls, id, *settings, draws, cx),
        CallAction::Get => Ok(views::call(calls.get(id)?, false)),
        CallAction::GetRole => Ok(Reply::Role(calls.get(id)?.machines().role())),
        CallAction::Release => calls.try_change(id, cx, |call, _, cx| {
            call.release(cx.now);
            Ok(Reply::Done)
        }),
        CallAction::Delete => {
            calls.delete(id, cx);
            Ok(Reply::Done)
        }
        CallAction::Merge => calls.try_change(id, cx, |call, _, cx| {
            call.merge(cx.now)?;
            Ok(Reply::Role(call.machines().role()))
        }),
        CallAction::Split => calls.try_change(id, cx, |call, _, cx| {
            call.split(cx.now);
            Ok(views::call(call, false))
        }),
        CallAction::Place { shard } => {
            cx.shared.admission.check_shard(shard)?;
            calls.try_change(id, cx, |call, _, cx| {
                call.move_to(shard, cx)?;
                Ok(views::call(call, false))
            })
        }
        CallAction::StartCapture { member, capture, duration } => {
            start_capture(calls.get(id)?, member.as_ref(), &capture, duration, cx)
        }
        CallAction::DeleteCapture => {
            cx.shared.captures.delete(id, &mut cx.shared.timers);
            Ok(Reply::Done)
        }
    }
}

fn put_call(
    calls: &mut Calls,
    id: &Id,
    settings: CallSettings,
    draws: &mut Draws,
    cx: &mut Context<'_>,
) -> Result<Reply, Error> {
    let new_shard = place_call(calls, id, &settings, draws, cx)?;
    if let Some(shard) = new_shard {
        let key = calls.insert(id, shard, settings, cx);
        calls.change(key, cx, |call, _| call.then_report(Event::of_call(EventKind::CallCreated)));
    } else {
        calls.try_change(id, cx, |call, _, cx| call.configure(cx.now, settings))?;
    }
    Ok(views::call(calls.get(id)?, new_shard.is_some()))
}

/// The shard for a call with these settings, if it is new.
pub(super) fn place_call(
    calls: &Calls,
    id: &Id,
    settings: &CallSettings,
    draws: &mut Draws,
    cx: &mut Context<'_>,
) -> Result<Option<usize>, Error> {
    if let Some((field, fault)) = settings.fault() {
        return Err(Error::invalid(field, fault));
    }
    if calls.key_of(id).is_some() {
        return Ok(None);
    }
    let least_busy = cx.shared.admission.admit_call(settings, cx.io, &cx.shared.metrics)?;
    Ok(Some(draws.shard(least_busy, cx)))
}

fn start_capture(
    call: &Call,
    member: Option<&Id>,
    capture: &Arc<Capture>,
    duration: Duration,
    cx: &mut Context<'_>,
) -> Result<Reply, Error> {
    let all = call.key().tag(0)..=call.key().tag(u32::MAX);
    let members = match member {
        Some(member) => {
            let tag = call.peer(call.member(member)?.0).tag();
            tag..=tag
        }
        None => all.clone(),
    };
    let (ends, timers) = (cx.now + duration, &mut cx.shared.timers);
    let created = cx.shared.captures.hold(call.id(), capture, members.clone(), ends, timers)?;
    cx.io.command(call.shard(), Command::Capture { capture, members, streams: all });
    Ok(Reply::CaptureStarted { created })
}

fn on_member(
    calls: &mut Calls,
    call: &Id,
    id: &Id,
    action: MemberAction,
    draws: &mut Draws,
    cx: &mut Context<'_>,
) -> Result<Reply, Error> {
    match action {
        MemberAction::Put(request) => joining::put_member(calls, call, id, &request, draws, cx),
        MemberAction::Get => views::member(calls.get(call)?, id, false),
        MemberAction::Release => calls.try_change(call, cx, |call, _, cx| {
            call.release_member(cx.now, call.member(id)?.0);
            Ok(Reply::Done)
        }),
        MemberAction::Delete => {
            delete_member(calls, call, id, cx);
            Ok(Reply::Done)
        }
        MemberAction::StartTransmission { priority } => {
            calls.try_change(call, cx, |call, _, cx| start_transmission(call, id, priority, cx.now))
        }
        MemberAction::StartBehind(client) => calls.try_change(call, cx, |call, _, cx| {
            call.request_behind(cx.now, standard_link_below(call, id)?, &client)?;
            views::member(call, id, false)
        }),
        MemberAction::EndTransmission => calls.try_change(call, cx, |call, _, cx| {
            order_to_stop(call, id, Order::StopTransmitting, cx.now)
        }),
        MemberAction::EndReception { transmitter } => calls.try_change(call, cx, |call, _, cx| {
            let (transmitter, _) = call.member(&transmitter)?;
            order_to_stop(call, id, Order::StopReceiving { transmitter }, cx.now)
        }),
    }
}

fn delete_member(calls: &mut Calls, call: &Id, member: &Id, cx: &mut Context<'_>) {
    if let Some(key) = calls.key_of(call) {
        calls.change(key, cx, |call, cx| call.delete_member(cx.now, member));
    }
}

fn start_transmission(
    call: &mut Call,
    id: &Id,
    priority: u8,
    now: Instant,
) -> Result<Reply, Error> {
    call.order(now, plain_member(call, id)?, Order::Transmit { priority })?;
    views::member(call, id, false)
}

/// A member on whose behalf signalling may ask to transmit.
pub(super) fn plain_member(call: &Call, id: &Id) -> Result<MemberId, Error> {
    let (number, member) = call.member(id)?;
    check_joined(id, member)?;
    if member.is_handset() {
        // It would ignore a grant that it has not asked for (TS 24.581 6.2.4.1).
        let detail = format!("member {id} has an m=application line, and must ask for itself");
        return Err(Error::conflict(detail));
    }
    Ok(number)
}

/// A link for whose clients signalling may ask. A node of ours asks for its own.
pub(super) fn standard_link_below(call: &Call, id: &Id) -> Result<MemberId, Error> {
    let (number, member) = call.member(id)?;
    let options = member.options();
    if options.link != Some(Link::Downstream) || !options.dialect.standard_link {
        let detail = format!("member {id} is not a downstream link with `standard_link`");
        return Err(Error::conflict(detail).in_field("references"));
    }
    check_joined(id, member)?;
    Ok(number)
}

fn check_joined(id: &Id, member: &Member) -> Result<(), Error> {
    match member.endpoint() {
        Some(_) => Ok(()),
        None => Err(Error::conflict(format!("member {id} is not in the call"))),
    }
}

/// A member that has not joined yet, or has been released, has nothing to stop.
pub(super) fn order_to_stop(
    call: &mut Call,
    id: &Id,
    order: Order,
    now: Instant,
) -> Result<Reply, Error> {
    let (number, member) = call.member(id)?;
    if !member.is_released() && member.endpoint().is_some() {
        call.order(now, number, order)?;
    }
    Ok(Reply::Done)
}

fn on_session(
    calls: &mut Calls,
    id: &Id,
    action: SessionAction,
    draws: &mut Draws,
    cx: &mut Context<'_>,
) -> Result<Reply, Error> {
    let created = match action {
        SessionAction::Put(request) => calls.sessions.put(id, *request, draws, cx)?,
        SessionAction::Get => false,
        // Its SIP session has ended, so the handset needs no Disconnect (TS 24.380 9.3.2.3.4).
        SessionAction::Delete => {
            calls.sessions.remove(id, cx);
            if let Some(occupant) = calls.sessions.occupant(id).cloned() {
                calls.sessions.vacate(id, occupant.peer);
                delete_member(calls, &occupant.call, &occupant.member, cx);
            }
            return Ok(Reply::Done);
        }
    };
    Ok(Reply::Session { view: Box::new(calls.sessions.view(id)?), created })
}

fn on_node(calls: &Calls, action: NodeAction, cx: &mut Context<'_>) -> Result<Reply, Error> {
    let admission = &mut cx.shared.admission;
    match action {
        NodeAction::GetStatus => Ok(Reply::Status(NodeStatus {
            state: admission.state(),
            max_load: admission.max_load(),
            store_fault: cx.shared.unsaved.check_store().err(),
        })),
        NodeAction::SetDraining(drains) => {
            admission.set_draining(drains, cx.io)?;
            Ok(Reply::Done)
        }
        NodeAction::ListCalls { after, limit, transmitting } => {
            Ok(Reply::Page(views::page(calls, after.as_ref(), limit, transmitting)))
        }
        NodeAction::GetCapture(call) => Ok(Reply::Capture(cx.shared.captures.get(&call)?)),
    }
}
