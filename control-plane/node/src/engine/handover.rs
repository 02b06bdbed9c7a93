//! What a node has promised about a call or session that turns out to be another's, and how that
//! other takes it in.
//!
//! It happens when two nodes made the same emergency call while neither could claim it, and when a
//! node that was cut off went on taking changes for a call that had been adopted.

use std::sync::Arc;

use mcdist_protocol::sdp::{Codec, Codecs};
use mcdist_protocol::{CallSettings, ImplicitRequest, Order, Role};
use serde::{Deserialize, Serialize};

use super::call::{self, Call, Novelty, Stage};
use super::calls::Calls;
use super::context::Context;
use super::draws::Draws;
use super::journal::{Aspect, ENOUGH_BYTES, MAX_MEMBERS, Occasion, Promised, give_ports};
use super::member::{self, Signalled};
use super::offer_answer::Judge;
use super::requests;
use super::sessions::Sessions;
use super::srtcp::master_in;
use crate::model::record::{self, MemberRecord};
use crate::model::{CallAction, Error, Id, Reply, Request, SessionAction, Subject};

/// It passes between releases, so like a record it can only gain optional fields. Taking one in twice
/// does no harm.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Item {
    /// The member with this session id in the node's SDP has gone, and not a later one of its name.
    Left {
        member: Id,
        session_id: u64,
        is_deleted: bool,
    },
    /// It has been deleted. A call goes on if somebody has joined it elsewhere.
    Deleted,
    Settings(Box<CallSettings>),
    /// It was set up on both nodes, so signalling cannot know which members to send where.
    Twin,
    Joined {
        member: Id,
        record: Arc<str>,
    },
    Transmits {
        member: Id,
        priority: u8,
    },
    Stopped {
        member: Id,
    },
    StoppedReceiving {
        member: Id,
        transmitter: Id,
    },
    Merged(bool),
}

/// Texts for [`take_in`], in order. Each is small enough for one batch.
pub(super) fn export(
    calls: &Calls,
    subject: &Subject,
    promised: &Promised,
    is_twin: bool,
) -> Vec<Arc<str>> {
    let call = calls.get(subject.id()).ok().filter(|_| subject.is_call());
    let mut items: Vec<Item> =
        promised.before.iter().filter_map(|(name, text)| departure(call, name, text)).collect();
    if !calls.has(subject) {
        items.push(Item::Deleted);
    }
    if let Some(call) = call.filter(|call| call.stage() == Stage::Running) {
        if is_twin {
            items.push(Item::Twin);
        }
        // The order of aspects has members join before they transmit.
        items.extend(promised.aspects.iter().filter_map(|aspect| present_state(call, aspect)));
    }
    let mut texts = Vec::new();
    let mut items = items.iter().map(record::encode).peekable();
    while items.peek().is_some() {
        let (mut chunk, mut bytes) = (Vec::new(), 0);
        while let Some(item) = items.next_if(|_| chunk.len() < MAX_MEMBERS && bytes < ENOUGH_BYTES)
        {
            bytes += item.len();
            chunk.push(item);
        }
        texts.push(format!("[{}]", chunk.join(",")).into());
    }
    texts
}

/// If the member that was stored in this record is no longer in the call.
fn departure(call: Option<&Call>, name: &str, text: &str) -> Option<Item> {
    let member = record::member_named(name)?;
    let session_id = record::decode::<MemberRecord>(name, text).ok()?.local.session_id;
    let known = call.and_then(|call| call.member(&member).ok());
    match known.filter(|(_, known)| known.local().session_id == session_id) {
        Some((_, known)) if !known.is_released() => None,
        known => Some(Item::Left { member, session_id, is_deleted: known.is_none() }),
    }
}

fn present_state(call: &Call, aspect: &Aspect) -> Option<Item> {
    match aspect.clone() {
        Aspect::Terms => Some(Item::Settings(Box::new(call.settings().clone()))),
        Aspect::End | Aspect::Shard => None,
        Aspect::Role => Some(Item::Merged(call.machines().role() != Role::Controlling)),
        Aspect::Member(member) if call.member(&member).ok()?.1.is_released() => None,
        Aspect::Member(member) => {
            Some(Item::Joined { record: call::record::save_member(call, &member)?, member })
        }
        Aspect::Transmission(member) => {
            let (status, plain) =
                (call.machines().status(), requests::plain_member(call, &member).ok());
            let granted = status.transmitters.iter().map(|it| (it.member, it.priority));
            let mut claims = granted.chain(status.queue.iter().map(|it| (it.member, it.priority)));
            Some(match claims.find(|&(number, _)| Some(number) == plain) {
                Some((_, priority)) => Item::Transmits { member, priority },
                None => Item::Stopped { member },
            })
        }
        Aspect::Reception { member, transmitter } => {
            Some(Item::StoppedReceiving { member, transmitter })
        }
    }
}

/// What cannot be taken in is logged, and does not keep the rest out.
pub(super) fn take_in(
    calls: &mut Calls,
    subject: &Subject,
    text: &str,
    cx: &mut Context<'_>,
) -> Result<Reply, Error> {
    let items: Vec<Item> = serde_json::from_str(text)
        .map_err(|_| Error::invalid("handover", "it is damaged, or from a later release"))?;
    let id = subject.id();
    for item in items {
        let outcome = match (subject, item) {
            (Subject::Session(_), Item::Deleted) => {
                let request = Request::Session(id.clone(), SessionAction::Delete);
                requests::execute(calls, request, Draws::default(), cx).map(drop)
            }
            (Subject::Session(_), _) => Ok(()),
            (Subject::Call(_), Item::Deleted) if calls.get(id)?.members().len() == 0 => {
                let request = Request::Call(id.clone(), CallAction::Delete);
                return requests::execute(calls, request, Draws::default(), cx);
            }
            (Subject::Call(_), item) => {
                calls.try_change(id, cx, |call, sessions, cx| take_item(call, item, sessions, cx))
            }
        };
        if let Err(problem) = outcome {
            tracing::error!(%problem, "cannot take in a change that another node made to {subject}");
        }
    }
    Ok(Reply::Done)
}

fn take_item(
    call: &mut Call,
    item: Item,
    sessions: &mut Sessions,
    cx: &mut Context<'_>,
) -> Result<(), Error> {
    match item {
        Item::Left { member, session_id, is_deleted } => {
            match call.member(&member) {
                Ok((_, known)) if known.local().session_id != session_id => {}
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
            let joined = take_member(call, &member, &record, sessions, cx);
            joined.map_err(|error| Error::conflict(format!("member {member}: {error:#}")))
        }
        Item::Transmits { member, priority } => {
            call.order(cx.now, requests::plain_member(call, &member)?, Order::Transmit { priority })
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
    sessions: &mut Sessions,
    cx: &mut Context<'_>,
) -> anyhow::Result<()> {
    let mut record: MemberRecord = record::decode(&record::member_name(id), text)?;
    let mut signalled = member::record::take_signalled(&mut record)?;
    let key = record.srtcp.as_ref().map(master_in).transpose()?;
    // Its session is on the other node.
    signalled.booking = None;
    let mut local = *signalled.sdp.local();
    if let Ok((_, known)) = call.member(id) {
        if is_up_to_date(known.signalled(), &signalled) {
            return Ok(());
        }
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
