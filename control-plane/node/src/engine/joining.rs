//! How a member comes into a call: with SDP, or by a pre-established session.
//!
//! A member that names a session only occupies it at first. Once the handset has accepted the
//! Connect, the member takes the session's address over and joins like any other.

use mcdist_protocol::pre_established::State;
use mcdist_protocol::srtcp::KeyId;
use mcdist_protocol::wire::AppPacket;
use mcdist_protocol::{Event, EventKind, Reason};

use super::call::Call;
use super::call::record::{self, Foreseen};
use super::calls::Calls;
use super::context::Context;
use super::draws::Draws;
use super::member::Signalled;
use super::metrics::ControlDrop;
use super::negotiation::{Plan, fitness, negotiate};
use super::sessions::{Answer, Number, Occupant};
use super::views;
use crate::model::record::Booking;
use crate::model::{Edits, Error, Id, MemberRequest, Reply, SessionRequest, invitation};

/// What a member's `PUT` is to do.
#[expect(clippy::large_enum_variant, reason = "it is never kept")]
enum Joining {
    Nothing,
    /// Add a member on its session's terms, and have the handset told.
    Book(Foreseen),
    Negotiate(Plan),
}

pub(super) fn put_member(
    calls: &mut Calls,
    call: &Id,
    id: &Id,
    request: &MemberRequest,
    draws: &mut Draws,
    cx: &mut Context<'_>,
) -> Result<Reply, Error> {
    let joining = plan(calls, call, id, request, draws, cx)?;
    calls.try_change(call, cx, |call, sessions, cx| {
        let created = call.member(id).is_err();
        match joining {
            Joining::Nothing => {}
            Joining::Book(Foreseen { signalled, codecs, place, .. }) => {
                call.move_to(place.unwrap_or(call.shard()), cx)?;
                call.settle_codecs(codecs);
                let number = call.enrol(id, signalled, draws, cx);
                if let Some(booking) = call.members()[number].booking() {
                    sessions.occupy(
                        &booking.session,
                        Occupant::new(call, number, booking),
                        false,
                        cx,
                    );
                }
            }
            Joining::Negotiate(plan) => {
                let number = plan.carry_out(call, draws, cx);
                // In time for the messages that joining causes, which are only queued so far.
                if let (Some(master), Some(member)) = (&request.srtcp, call.member_mut(number)) {
                    member.set_key(master, sessions, cx);
                }
            }
        }
        views::member(call, id, created)
    })
}

/// The records that [`put_member`] would leave.
pub(super) fn draft_member(
    calls: &mut Calls,
    call: &Id,
    id: &Id,
    request: &MemberRequest,
    draws: &mut Draws,
    cx: &mut Context<'_>,
) -> Result<Edits, Error> {
    let joining = plan(calls, call, id, request, draws, cx)?;
    let call = calls.get_mut(call).ok_or_else(|| Error::no_call(call))?;
    let foreseen = match joining {
        Joining::Nothing => return Ok(Edits::new()),
        Joining::Book(foreseen) => foreseen,
        Joining::Negotiate(plan) => plan.foresee(call),
    };
    Ok(record::draft_member(call, id, foreseen, request.srtcp.as_ref(), draws, cx))
}

fn plan(
    calls: &Calls,
    call: &Id,
    id: &Id,
    request: &MemberRequest,
    draws: &mut Draws,
    cx: &mut Context<'_>,
) -> Result<Joining, Error> {
    let has_sdp = request.offer.is_some() || request.answer.is_some();
    if request.session.is_some() && (has_sdp || request.srtcp.is_some()) {
        return Err(Error::invalid("session", "the session has the SDP and the key"));
    }
    if request.session.is_none() && request.connect.is_some() {
        return Err(Error::invalid("connect", "it goes with `session`"));
    }
    let call = calls.get(call)?;
    let Ok((_, member)) = call.member(id) else {
        if let Some(session) = &request.session {
            return book(calls, call, id, session, request, draws, cx).map(Joining::Book);
        }
        cx.shared.admission.admit_member(call.id(), call.members().len())?;
        return negotiate(call, id, request, draws, cx).map(Joining::Negotiate);
    };
    let own = member.booking().map(|booking| &booking.session);
    let state = own.and_then(|own| calls.sessions.get(own)).map(|session| session.state());
    let is_repeat = request.session.is_some()
        && !member.is_released()
        && request.options(Some(member.options()))? == *member.options();
    if request.session.is_some() && request.session.as_ref() != own {
        Err(Error::conflict(format!("member {id} did not come by it")).in_field("session"))
    } else if is_repeat {
        Ok(Joining::Nothing)
    } else if !member.is_released() && state.is_some_and(|state| state != State::InUse) {
        Err(Error::conflict(format!("member {id} has yet to accept its Connect")))
    } else {
        negotiate(call, id, request, draws, cx).map(Joining::Negotiate)
    }
}

fn book(
    calls: &Calls,
    call: &Call,
    id: &Id,
    session_id: &Id,
    request: &MemberRequest,
    draws: &mut Draws,
    cx: &mut Context<'_>,
) -> Result<Foreseen, Error> {
    let Some(session) = calls.sessions.get(session_id) else {
        let detail = format!("there is no session {session_id} on the call's node");
        return Err(Error::not_found(detail).in_field("session"));
    };
    if let Some(Occupant { call, .. }) = calls.sessions.occupant(session_id) {
        let detail = format!("{session_id} is in call {call}; delete its member there first");
        return Err(Error::conflict(detail).in_field("session"));
    }
    let agreed = session.agreed();
    let options = request.options(Some(&agreed.request().options()))?;
    let connect = invitation(request.connect.as_ref(), call.id())?;
    call.check_running()?;
    fitness::check_link(call, id, &options)?;
    fitness::check_options(&options, true)?;
    cx.shared.admission.admit_member(call.id(), call.members().len())?;
    agreed.check_fit(call).map_err(|error| error.in_field("session"))?;
    call.check_move(agreed.shard())?;
    let booking = Some(Box::new(Booking { session: session_id.clone(), connect }));
    let sdp = agreed.offer_in(call, draws, cx.io);
    Ok(Foreseen {
        signalled: Signalled { options, sdp, own_ports: None, booking },
        codecs: agreed.codecs_in(call),
        video_declined: None,
        place: Some(agreed.shard()),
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
    let mut draws = Draws::default();
    let joined = put_member(calls, &occupant.call, &occupant.member, &request, &mut draws, cx);
    draws.give_back(cx);
    if let Err(problem) = joined {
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
