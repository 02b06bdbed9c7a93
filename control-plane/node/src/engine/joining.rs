//! How a member comes into a call: with SDP, or by a pre-established session.
//!
//! A member that names a session only occupies it at first. Once the handset has accepted the
//! Connect, the member takes the session's address over and joins like any other.

use mcdist_protocol::pre_established::State;
use mcdist_protocol::srtcp::KeyId;
use mcdist_protocol::wire::AppPacket;
use mcdist_protocol::{Event, EventKind, Reason};

use super::calls::Calls;
use super::context::Context;
use super::member::Signalled;
use super::metrics::ControlDrop;
use super::negotiation::{fitness, negotiate};
use super::sessions::{Answer, Number, Occupant};
use super::views;
use crate::model::record::Booking;
use crate::model::{Error, Id, MemberRequest, Reply, SessionRequest, invitation};

pub(super) fn put_member(
    calls: &mut Calls,
    call: &Id,
    id: &Id,
    request: &MemberRequest,
    cx: &mut Context<'_>,
) -> Result<Reply, Error> {
    if let Some(reply) = put_by_session(calls, call, id, request, cx)? {
        return Ok(reply);
    }
    calls.try_change(call, cx, |call, sessions, cx| {
        let created = call.member(id).is_err();
        if created {
            cx.shared.admission.admit_member(call.id(), call.members().len())?;
        }
        let number = negotiate(call, id, request, cx)?.carry_out(call, cx);
        // In time for the messages that joining causes, which are only queued so far.
        if let (Some(master), Some(member)) = (&request.srtcp, call.member_mut(number)) {
            member.set_key(master, sessions, cx);
        }
        views::member(call, id, created)
    })
}

/// The part of a member's `PUT` that concerns sessions. `None` leaves it to ordinary negotiation.
fn put_by_session(
    calls: &mut Calls,
    call: &Id,
    id: &Id,
    request: &MemberRequest,
    cx: &mut Context<'_>,
) -> Result<Option<Reply>, Error> {
    let has_sdp = request.offer.is_some() || request.answer.is_some();
    if request.session.is_some() && (has_sdp || request.srtcp.is_some()) {
        return Err(Error::invalid("session", "the session has the SDP and the key"));
    }
    if request.session.is_none() && request.connect.is_some() {
        return Err(Error::invalid("connect", "it goes with `session`"));
    }
    let Ok((_, member)) = calls.get(call)?.member(id) else {
        let Some(session) = &request.session else { return Ok(None) };
        return book(calls, call, id, session, request, cx).map(Some);
    };
    let own = member.booking().map(|booking| &booking.session);
    let state = own.and_then(|own| calls.sessions.get(own)).map(|session| session.state());
    let is_repeat = request.session.is_some()
        && !member.is_released()
        && request.options(Some(member.options()))? == *member.options();
    if request.session.is_some() && request.session.as_ref() != own {
        Err(Error::conflict(format!("member {id} did not come by it")).in_field("session"))
    } else if is_repeat {
        views::member(calls.get(call)?, id, false).map(Some)
    } else if !member.is_released() && state.is_some_and(|state| state != State::InUse) {
        Err(Error::conflict(format!("member {id} has yet to accept its Connect")))
    } else {
        Ok(None)
    }
}

/// Adds a member on its session's terms, and has the handset told.
fn book(
    calls: &mut Calls,
    call_id: &Id,
    id: &Id,
    session_id: &Id,
    request: &MemberRequest,
    cx: &mut Context<'_>,
) -> Result<Reply, Error> {
    let Some(session) = calls.sessions.get(session_id) else {
        let detail = format!("there is no session {session_id} on the call's node");
        return Err(Error::not_found(detail).in_field("session"));
    };
    if let Some(Occupant { call, .. }) = calls.sessions.occupant(session_id) {
        let detail = format!("{session_id} is in call {call}; delete its member there first");
        return Err(Error::conflict(detail).in_field("session"));
    }
    let agreed = session.agreed().clone();
    let options = request.options(Some(&agreed.request().options()))?;
    let connect = invitation(request.connect.as_ref(), call_id)?;
    calls.try_change(call_id, cx, |call, sessions, cx| {
        call.check_running()?;
        fitness::check_link(call, id, &options)?;
        fitness::check_options(&options, true)?;
        cx.shared.admission.admit_member(call.id(), call.members().len())?;
        agreed.check_fit(call).map_err(|error| error.in_field("session"))?;
        call.move_to(agreed.shard(), cx)?;
        let booking = Booking { session: session_id.clone(), connect };
        let sdp = agreed.offer_in(call, cx.io);
        let booked = Some(Box::new(booking.clone()));
        call.settle_codecs(agreed.codecs_in(call));
        let number =
            call.enrol(id, Signalled { options, sdp, own_ports: None, booking: booked }, cx);
        sessions.occupy(session_id, Occupant::new(call, number, &booking), false, cx);
        views::member(call, id, true)
    })
}

/// Takes a message from a handset that is between calls. `key` is the one that it came under.
pub(super) fn deliver(
    calls: &mut Calls,
    number: Number,
    packet: AppPacket<'_>,
    key: Option<KeyId>,
    cx: &mut Context<'_>,
) -> Result<(), ControlDrop> {
    let session = calls.sessions.numbered_mut(number).ok_or(ControlDrop::UnknownSource)?;
    if session.protection().key_id() != key {
        return Err(ControlDrop::NotAuthentic);
    }
    cx.shared.metrics.messages_received.inc();
    if let Some(answer) = session.handle_packet(packet, cx)? {
        take_answer(calls, number, answer, cx);
    }
    Ok(())
}

pub(super) fn run_timer(calls: &mut Calls, number: Number, cx: &mut Context<'_>) {
    if let Some(session) = calls.sessions.numbered_mut(number)
        && let Some(answer) = session.handle_timeout(cx)
    {
        take_answer(calls, number, answer, cx);
    }
}

/// Acts on what became of a session's Connect.
fn take_answer(calls: &mut Calls, number: Number, answer: Answer, cx: &mut Context<'_>) {
    let Some(session) = calls.sessions.numbered(number) else { return };
    let Some(occupant) = calls.sessions.occupant(session.id()).cloned() else { return };
    if let Answer::Failed(reason) = answer {
        return give_up(calls, &occupant, reason, cx);
    }
    // The node's answer stands as its offer, which holds the member to the session's codec.
    let SessionRequest { offer, srtcp, .. } = session.agreed().request();
    let request =
        MemberRequest::over_session(offer, srtcp.clone(), occupant.connect.implicit_request);
    if let Err(problem) = put_member(calls, &occupant.call, &occupant.member, &request, cx) {
        tracing::warn!(call = %occupant.call, member = %occupant.member, %problem, "cannot join");
        give_up(calls, &occupant, Reason::Left, cx);
    }
}

/// Freeing the member disconnects the session.
fn give_up(calls: &mut Calls, occupant: &Occupant, reason: Reason, cx: &mut Context<'_>) {
    calls.change(occupant.peer.call, cx, |call, cx| {
        if let Ok((number, member)) = call.member(&occupant.member)
            && number == occupant.peer.member
            && !member.is_released()
        {
            let mut event = Event::of_member(EventKind::ConnectFailed, number);
            event.reason = Some(reason);
            call.then_report(event);
            call.delete_member(cx.now, &occupant.member);
        }
    });
}
