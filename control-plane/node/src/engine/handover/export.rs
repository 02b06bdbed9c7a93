//! From what a node has promised and refused to the texts that it hands over.

use std::sync::Arc;

use mcdist_protocol::Role;

use super::change::{Cause, Change, Handover, Item};
use crate::engine::call::{self, Call, Stage};
use crate::engine::calls::Calls;
use crate::engine::journal::{Aspect, ENOUGH_BYTES, MAX_MEMBERS, Promise, Promised, Stamp};
use crate::engine::requests;
use crate::model::record::{self, MemberRecord};
use crate::model::{Id, Subject};

/// Texts for [`take_in`](super::take_in), in order. Each is small enough for one batch.
pub(crate) fn export(
    calls: &Calls,
    subject: &Subject,
    promised: &Promised,
    was_stored: bool,
) -> Vec<Arc<str>> {
    let call = calls.get(subject.id()).ok().filter(|_| subject.is_call());
    let running = call.filter(|call| call.stage() == Stage::Running);
    let mut changes = departures(call, promised);
    let refused = promised.refused.iter().filter(|it| !promised.aspects.contains_key(it));
    for aspect in refused {
        let item = match aspect {
            Aspect::Terms if !calls.has(subject) => Some(Item::Deleted),
            Aspect::Member(member) if call.is_none_or(|call| call.member(member).is_err()) => {
                Some(Item::Left { member: member.clone(), session_id: None, is_deleted: true })
            }
            _ => running.and_then(|call| without_refused(call, aspect)),
        };
        changes.extend(item.map(|item| Change { item, cause: Cause::Refused }));
    }
    if let Some(end) = promised.aspects.get(&Aspect::End).filter(|_| !calls.has(subject)) {
        changes.push(promised_at(end.at, Item::Deleted));
    }
    if let Some(call) = running {
        if !was_stored {
            changes.push(promised_at(Stamp::default(), Item::Twin));
        }
        // The order of aspects has members join before they transmit.
        for (aspect, promise) in &promised.aspects {
            match aspect {
                Aspect::Transmission(member) => changes.extend(transmission(call, member, promise)),
                _ => changes.extend(state(call, aspect).map(|item| promised_at(promise.at, item))),
            }
        }
    }
    into_texts(changes, was_stored)
}

fn promised_at(at: Stamp, item: Item) -> Change {
    Change { item, cause: Cause::Promised(at) }
}

fn into_texts(changes: Vec<Change>, was_stored: bool) -> Vec<Arc<str>> {
    let mut texts = Vec::new();
    let mut rest = changes.into_iter().peekable();
    while rest.peek().is_some() {
        let (mut changes, mut bytes) = (Vec::new(), 0);
        while let Some(change) =
            rest.next_if(|_| changes.len() < MAX_MEMBERS && bytes < ENOUGH_BYTES)
        {
            bytes += record::encode(&change).len();
            changes.push(change);
        }
        texts.push(record::encode(&Handover { id: fastrand::u64(..), was_stored, changes }));
    }
    texts
}

/// The stored members that have gone, and the others that signalling has removed. Of those this node
/// may never have heard.
fn departures(call: Option<&Call>, promised: &Promised) -> Vec<Change> {
    let stored = promised.before.iter().filter_map(|(name, text)| {
        let member = record::member_named(name)?;
        Some((member, Some(record::decode::<MemberRecord>(name, text).ok()?.local.session_id)))
    });
    let unstored = promised.aspects.iter().filter_map(|(aspect, promise)| match aspect {
        Aspect::Member(member)
            if promise.removed_at.is_some()
                && !promised.before.contains_key(&record::member_name(member)) =>
        {
            Some((member.clone(), None))
        }
        _ => None,
    });
    let mut changes = Vec::new();
    for (member, session_id) in stored.chain(unstored) {
        let known = call.and_then(|call| call.member(&member).ok()).map(|(_, known)| known);
        let known = known.filter(|it| session_id.is_none_or(|id| id == it.local().session_id));
        if known.is_none_or(|known| known.is_released()) {
            let promise = promised.aspects.get(&Aspect::Member(member.clone()));
            let at = promise.and_then(|promise| promise.removed_at).unwrap_or_default();
            let item = Item::Left { member, session_id, is_deleted: known.is_none() };
            changes.push(promised_at(at, item));
        }
    }
    changes
}

fn state(call: &Call, aspect: &Aspect) -> Option<Item> {
    match aspect.clone() {
        Aspect::Terms => Some(Item::Settings(Box::new(call.settings().clone()))),
        Aspect::End | Aspect::Shard | Aspect::Transmission(_) => None,
        Aspect::Role => Some(Item::Merged(call.machines().role() != Role::Controlling)),
        Aspect::Member(member) if call.member(&member).ok()?.1.is_released() => None,
        Aspect::Member(member) => {
            Some(Item::Joined { record: call::record::save_member(call, &member)?, member })
        }
        Aspect::Reception { member, transmitter } => {
            Some(Item::StoppedReceiving { member, transmitter })
        }
    }
}

/// How things stand here, where the refused request has had no effect.
fn without_refused(call: &Call, aspect: &Aspect) -> Option<Item> {
    let Aspect::Transmission(member) = aspect else { return state(call, aspect) };
    // Stopping a link would cut off everybody behind it.
    let is_idle = requests::plain_member(call, member).is_ok() && claim(call, member).is_none();
    is_idle.then(|| Item::Stopped { member: member.clone() })
}

fn transmission(call: &Call, member: &Id, promise: &Promise) -> Vec<Change> {
    let claim = claim(call, member);
    if let Some(priority) = claim.filter(|_| requests::plain_member(call, member).is_ok()) {
        return vec![promised_at(promise.at, Item::Transmits { member: member.clone(), priority })];
    }
    let stop =
        promise.removed_at.map(|at| promised_at(at, Item::Stopped { member: member.clone() }));
    let mut changes = Vec::from_iter(stop);
    if claim.is_some() {
        changes.extend(promise.behind.iter().map(|(at, client)| {
            promised_at(*at, Item::TransmitsBehind { link: member.clone(), client: client.clone() })
        }));
    }
    changes
}

/// The priority at which the member, or anybody behind it, transmits or waits.
fn claim(call: &Call, member: &Id) -> Option<u8> {
    let (number, status) = (call.members().number_of(member)?, call.machines().status());
    let granted = status.transmitters.iter().filter(|it| it.revoking.is_none());
    let granted = granted.map(|it| (it.member, it.priority));
    let mut claims = granted.chain(status.queue.iter().map(|it| (it.member, it.priority)));
    claims.find(|&(claimant, _)| claimant == number).map(|(_, priority)| priority)
}
