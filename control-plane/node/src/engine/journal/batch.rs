//! Choosing what goes in a batch.

use std::collections::BTreeSet;

use super::changes::Changes;
use super::stored::Stored;
use crate::engine::calls::Calls;
use crate::engine::context::Context;
use crate::model::{Batch, Id, Subject, Write};

/// The most changes from the API in one batch, which must fit in a transaction of etcd.
pub(super) const MAX_CHANGES: usize = 32;
/// A batch takes no more members once it has this much, and so stays within etcd's 1.5 MiB.
pub(super) const ENOUGH_BYTES: usize = 256 << 10;
/// These bound the control thread's time over a batch. They also keep it within etcd's defaults: 128
/// for the calls and the records of any one of them together.
const MAX_CALLS: usize = 64;
const MAX_MEMBERS: usize = 56;

/// All that `changes` have touched, and as much of the rest as fits.
pub(super) fn gather(
    changes: &Changes,
    stored: &Stored,
    calls: &Calls,
    cx: &mut Context<'_>,
) -> Batch {
    let mut batch = Batch::new();
    let mut weight = changes.bytes();
    for (subject, undo) in changes.subjects() {
        // Its floor is written as it is now, so the members that handsets have changed go with it.
        // Otherwise a crash after the reply could leave a talker that has not joined.
        let mut members = undo.members().clone();
        weight = add_unsaved(&mut members, weight, subject, stored, calls, cx);
        if let Some(write) = stored.difference(calls, subject, &members) {
            batch.insert(subject.clone(), write);
        }
    }
    let mut bytes: usize = batch.values().map(Write::bytes).sum();
    let mut had_turns = Vec::new();
    while changes.subjects().len() + had_turns.len() < MAX_CALLS
        && bytes < ENOUGH_BYTES
        && let Some(subject) = cx.shared.unsaved.take_turn()
    {
        if !changes.touches(&subject) {
            let mut members = BTreeSet::new();
            add_unsaved(&mut members, bytes, &subject, stored, calls, cx);
            if let Some(write) = stored.difference(calls, &subject, &members) {
                bytes += write.bytes();
                batch.insert(subject.clone(), write);
            }
        }
        had_turns.push(subject);
    }
    for subject in had_turns {
        cx.shared.unsaved.finish_turn(cx.now, subject);
    }
    batch
}

/// Adds as many of a call's unsaved members as fit in a batch of this weight. Returns its new weight.
fn add_unsaved(
    members: &mut BTreeSet<Id>,
    mut weight: usize,
    subject: &Subject,
    stored: &Stored,
    calls: &Calls,
    cx: &mut Context<'_>,
) -> usize {
    let mut first = claimants(calls, subject).into_iter();
    while members.len() < MAX_MEMBERS
        && weight < ENOUGH_BYTES
        && let Some(member) = cx.shared.unsaved.take_member(subject, &mut first)
    {
        weight += stored.weigh(calls, subject, [&member]);
        members.insert(member);
    }
    weight
}

/// Those who transmit or wait. The floor's record names them, and is of no use without theirs.
fn claimants(calls: &Calls, subject: &Subject) -> Vec<Id> {
    let Subject::Call(id) = subject else { return Vec::new() };
    let Ok(call) = calls.get(id) else { return Vec::new() };
    let status = call.machines().status();
    let transmitters = status.transmitters.iter().map(|it| it.member);
    let numbers = transmitters.chain(status.queue.iter().map(|it| it.member));
    numbers.filter_map(|number| call.members().id_of(number)).collect()
}
