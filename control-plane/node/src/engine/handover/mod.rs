//! What a node has promised or refused about a call or session that turns out to be another's, and how
//! that other takes it in.
//!
//! It happens when two nodes made the same emergency call while neither could claim it, and when a
//! node that was cut off went on taking changes for a call that had been adopted.

mod change;
mod export;
mod tenure;

use mcdist_protocol::sdp::{Codec, Codecs};
use mcdist_protocol::{ImplicitRequest, Order};

use self::change::{Cause, Change, Handover, Item};
pub(super) use self::export::export;
pub(super) use self::tenure::Tenures;
use super::call::{self, Call, Novelty};
use super::calls::Calls;
use super::context::Context;
use super::draws::Draws;
use super::journal::{Occasion, give_ports};
use super::member::{self, Signalled};
use super::offer_answer::Judge;
use super::requests;
use super::sessions::Sessions;
use super::srtcp::master_in;
use crate::model::record::{self, MemberRecord};
use crate::model::{CallAction, Error, Handed, Id, Reply, Request, SessionAction, Subject};

/// What cannot be taken in is logged, and does not keep the rest out.
pub(super) fn take_in(
    calls: &mut Calls,
    subject: &Subject,
    handed: &Handed,
    cx: &mut Context<'_>,
) -> Result<Reply, Error> {
    let Handover { id, was_stored, changes } = serde_json::from_str(&handed.text)
        .map_err(|_| Error::invalid("handover", "it is damaged, or from a later release"))?;
    if !cx.shared.tenures.note_handover(subject, id) {
        await_again(calls, subject, &changes, cx);
        return Ok(Reply::Done);
    }
    for change in changes {
        if !calls.has(subject) {
            break;
        }
        // After any other owner, there is no telling whether signalling has asked again.
        if change.cause == Cause::Refused && !handed.is_from_predecessor {
            continue;
        }
        let (aspect, call) = (change.item.aspect(), calls.get(subject.id()).ok());
        let known = call.zip(aspect.member()).and_then(|(call, member)| call.member(member).ok());
        let tenure = cx.shared.tenures.of(subject);
        if !tenure.admits(&change, was_stored, known.map(|(_, it)| it.local().session_id)) {
            continue;
        }
        // A third node may have something to hand over too.
        if let Cause::Promised(at) = change.cause {
            match change.item {
                Item::Left { session_id: None, .. } => tenure.note(&aspect, true, at),
                _ if change.item.takes_away() => {}
                _ => tenure.note(&aspect, false, at),
            }
        }
        if let Err(problem) = take_change(calls, subject, change, cx) {
            tracing::error!(%problem, "cannot take in a change that another node made to {subject}");
        }
    }
    Ok(Reply::Done)
}

/// A repeat changes nothing, but its reply too says that the changes are durable.
fn await_again(calls: &Calls, subject: &Subject, changes: &[Change], cx: &mut Context<'_>) {
    for Change { item, .. } in changes {
        cx.shared.unsaved.note(cx.now, subject, item.aspect().member().cloned());
        if let (Item::Twin, Ok(call)) = (item, calls.get(subject.id())) {
            cx.shared.unsaved.note(cx.now, subject, call.members().ids().cloned());
        }
    }
}

fn take_change(
    calls: &mut Calls,
    subject: &Subject,
    change: Change,
    cx: &mut Context<'_>,
) -> Result<(), Error> {
    let deletion = match (subject, &change.item) {
        (Subject::Session(id), Item::Deleted)
            if change.cause != Cause::Refused || calls.sessions.occupant(id).is_none() =>
        {
            Request::Session(id.clone(), SessionAction::Delete)
        }
        (Subject::Session(_), _) => return Ok(()),
        (Subject::Call(id), Item::Deleted) if calls.get(id)?.members().len() == 0 => {
            Request::Call(id.clone(), CallAction::Delete)
        }
        (Subject::Call(id), _) => {
            return calls
                .try_change(id, cx, |call, sessions, cx| take_item(call, change, sessions, cx));
        }
    };
    requests::execute(calls, deletion, Draws::default(), cx).map(drop)
}

fn take_item(
    call: &mut Call,
    Change { item, cause }: Change,
    sessions: &mut Sessions,
    cx: &mut Context<'_>,
) -> Result<(), Error> {
    match item {
        Item::Left { member, is_deleted, .. } => {
            match call.member(&member) {
                Ok(_) if is_deleted => call.delete_member(cx.now, &member),
                Ok((number, _)) => call.release_member(cx.now, number),
                Err(_) => {}
            }
            Ok(())
        }
        Item::Deleted => Ok(()),
        Item::Settings(theirs)
            if call.settings().call_type.is_more_urgent_than(theirs.call_type) =>
        {
            Ok(())
        }
        Item::Settings(mut theirs) => {
            // Its members here have agreed on codecs already.
            theirs.audio.clone_from(&call.settings().audio);
            theirs.video.clone_from(&call.settings().video);
            call.configure(cx.now, *theirs)
        }
        Item::Twin => {
            let members = call.members().iter();
            let settled =
                members.filter(|(_, it)| !it.is_released() && it.sdp().open_offer().is_none());
            for number in Vec::from_iter(settled.map(|(number, _)| number)) {
                call::record::offer_anew(call, number, 1, false);
            }
            Ok(())
        }
        Item::Joined { member, record } => {
            call.check_running()?;
            let joined = take_member(call, &member, &record, cause, sessions, cx);
            joined.map_err(|error| Error::conflict(format!("member {member}: {error:#}")))
        }
        Item::Transmits { member, priority } => {
            call.order(cx.now, requests::plain_member(call, &member)?, Order::Transmit { priority })
        }
        Item::TransmitsBehind { link, client } => {
            call.request_behind(cx.now, requests::standard_link_below(call, &link)?, &client)
        }
        Item::Stopped { member } => stop(call, &member, Some(Order::StopTransmitting), cx),
        Item::StoppedReceiving { member, transmitter } => {
            let transmitter = call.members().number_of(&transmitter);
            stop(
                call,
                &member,
                transmitter.map(|transmitter| Order::StopReceiving { transmitter }),
                cx,
            )
        }
        Item::Merged(true) => call.merge(cx.now),
        Item::Merged(false) => {
            call.split(cx.now);
            Ok(())
        }
    }
}

/// Whoever is not in the call here has nothing to stop.
fn stop(call: &mut Call, member: &Id, order: Option<Order>, cx: &Context<'_>) -> Result<(), Error> {
    match order {
        Some(order) if call.member(member).is_ok() => {
            requests::order_to_stop(call, member, order, cx.now).map(drop)
        }
        _ => Ok(()),
    }
}

/// Gives the member an offer of this node's. If its terms suit the call they are in force at once, so
/// that its media flows as soon as it uses the offer. Otherwise it joins with its answer.
fn take_member(
    call: &mut Call,
    id: &Id,
    text: &str,
    cause: Cause,
    sessions: &mut Sessions,
    cx: &mut Context<'_>,
) -> anyhow::Result<()> {
    let mut record: MemberRecord = record::decode(&record::member_name(id), text)?;
    let mut signalled = member::record::take_signalled(&mut record)?;
    let key = record.srtcp.as_ref().map(master_in).transpose()?;
    // Its session is on the other node.
    signalled.booking = None;
    let mut local = *signalled.sdp.local();
    let known = call.member(id).ok().map(|(_, known)| known);
    let is_needed = match cause {
        Cause::Promised(_) => known.is_none_or(|it| !is_up_to_date(it.signalled(), &signalled)),
        // One that came by a session would lose it.
        Cause::Refused => known.is_some_and(|it| {
            it.booking().is_none() && !has_same_terms(it.signalled(), &signalled)
        }),
    };
    if !is_needed {
        return Ok(());
    }
    if let Some(known) = known {
        local.version = local.version.max(known.local().version);
        call.delete_member(cx.now, id);
    }
    let ssrcs = [local.ssrcs.audio, local.ssrcs.video, local.header_ssrc];
    if ssrcs.into_iter().any(|ssrc| call.members().is_anothers(ssrc, None)) {
        (local.ssrcs, local.header_ssrc) = call.members().draw_ssrcs(None);
    }
    signalled.sdp.set_local(local);
    give_ports(&mut signalled, call.shard(), &record.own_ports, cx)?;
    let judge = Judge::of_member(call.settings().service, &signalled.options, Some(&signalled.sdp));
    let exchange = signalled.sdp.exchange().filter(|_| suits(call, id, &signalled));
    let terms = exchange.and_then(|exchange| judge.settled(exchange, cx).ok());
    match &terms {
        Some(terms) => signalled.sdp.set_address(terms.own.advertised),
        None => signalled.sdp.reopen(),
    }
    let number = call.enrol(id, signalled, &mut Draws::default(), cx);
    if let (Some(master), Some(stored), Some(member)) =
        (&key, &record.srtcp, call.member_mut(number))
    {
        member.set_key(master, sessions, cx);
        cx.shared.keys.resume(member.protection_mut(), stored, Occasion::Adoption);
    }
    let codecs = call.formats().codecs().clone();
    match &terms {
        Some(terms) => {
            _ = call.put_in_force(number, terms, codecs, Novelty::First, ImplicitRequest::None, cx)
        }
        None => call.settle_codecs(codecs.or_defaults(call.settings().service).numbered()),
    }
    call::record::offer_anew(call, number, 1, terms.is_none());
    Ok(())
}

/// Whether the member that this node has is on the same terms, or has gone on from them.
fn is_up_to_date(ours: &Signalled, theirs: &Signalled) -> bool {
    let (here, there) = (ours.sdp.local(), theirs.sdp.local());
    let has_gone_on = here.session_id == there.session_id && here.version > there.version;
    let has_same_sdp = theirs.sdp.exchange().is_some_and(|it| ours.sdp.has_settled(&it.theirs()));
    ours.options == theirs.options && (has_gone_on || has_same_sdp)
}

fn has_same_terms(ours: &Signalled, theirs: &Signalled) -> bool {
    let [here, there] = [ours, theirs].map(|it| it.sdp.exchange().map(|it| it.theirs()));
    ours.options == theirs.options && here == there
}

fn suits(call: &Call, id: &Id, member: &Signalled) -> bool {
    let (service, named, in_use) =
        (call.settings().service, call.settings().codecs(), call.formats().codecs());
    let is_same = |one: &Option<Codec>, other: &Option<Codec>| match (one, other) {
        (Some(one), Some(other)) => one.has_format_of(other),
        _ => true,
    };
    let has_codecs =
        |own: Codecs| is_same(&own.audio, &in_use.audio) && is_same(&own.video, &in_use.video);
    let terms = call.terms_for(id, &member.options, &named);
    member.sdp.codecs(service).is_some_and(has_codecs)
        && member.sdp.check_fit(service, &terms, &member.options.policy()).is_ok()
}
