//! Gathering a batch, within what a store takes at once.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::stored::{Fate, Stored};
use super::unsaved::Touched;
use crate::engine::call;
use crate::engine::calls::Calls;
use crate::engine::context::Context;
use crate::model::record::{self, CALL, FLOOR, SESSION};
use crate::model::{Batch, Edits, Id, Subject, Write};

/// A batch takes no more once it has this much, and so stays within etcd's 1.5 MiB.
pub(crate) const ENOUGH_BYTES: usize = 256 << 10;
/// These bound the control thread's time over a batch. They also keep it within etcd's defaults: 128
/// for the calls and the records of any one of them together.
pub(super) const MAX_SUBJECTS: usize = 64;
pub(crate) const MAX_MEMBERS: usize = 56;

pub(super) struct Gathering<'a> {
    stored: &'a Stored,
    parts: BTreeMap<Subject, Part>,
    bytes: usize,
}

/// What a batch has of one call or session.
#[derive(Default)]
struct Part {
    fate: Option<Fate>,
    /// The records that differ from the stored ones.
    edits: Edits,
    /// Those whose records have been looked at.
    members: BTreeSet<Id>,
    /// A reply waits for it, so the store is to say whose it is even if nothing differs.
    is_awaited: bool,
    /// An ordinary change has drafted a record that is not a member's. Any other must wait for that.
    is_closed: bool,
    /// The members that ordinary changes are about.
    drafted: BTreeSet<Id>,
}

impl<'a> Gathering<'a> {
    pub(super) fn new(stored: &'a Stored) -> Self {
        Self { stored, parts: BTreeMap::new(), bytes: 0 }
    }

    /// Takes whatever a failed write may have left in the store.
    pub(super) fn take_doubts(&mut self, calls: &Calls) {
        for subject in self.stored.to_erase() {
            self.open(subject, calls);
        }
        for (subject, names) in self.stored.doubts() {
            let mut members = names.iter().filter_map(|name| record::member_named(name)).collect();
            self.take_members(subject, &mut members, calls);
        }
    }

    /// Takes out of `touched` as much as fits. A reply waits for it.
    pub(super) fn take_awaited(&mut self, touched: &mut Touched, calls: &Calls) {
        touched.retain(|subject, members| {
            let is_taken = self.take_members(subject, members, calls);
            self.insist_on(subject);
            !is_taken
        });
    }

    /// Whether an ordinary change fits, and cannot depend on one that the batch has.
    pub(super) fn may_draft(
        &mut self,
        subject: &Subject,
        member: Option<&Id>,
        calls: &Calls,
    ) -> bool {
        if self.bytes >= ENOUGH_BYTES || !self.open(subject, calls) {
            return false;
        }
        let part = &self.parts[subject];
        if part.fate.is_some()
            || part.is_closed
            || member.is_some_and(|it| part.drafted.contains(it))
        {
            return false;
        }
        member.is_none_or(|member| self.add_member(subject, member, calls))
    }

    /// Follows [`Self::may_draft`].
    pub(super) fn add_draft(&mut self, subject: &Subject, member: Option<&Id>, draft: &Edits) {
        let Some(part) = self.parts.get_mut(subject) else { return };
        part.is_awaited = true;
        part.is_closed = draft.keys().any(|name| record::member_named(name).is_none());
        part.drafted.extend(member.cloned());
        for (name, text) in draft {
            self.put(subject, name.clone(), text.clone());
        }
    }

    /// Fills the batch with what no reply waits for. Returns all that it has looked at for that.
    pub(super) fn fill(&mut self, calls: &Calls, cx: &mut Context<'_>) -> Vec<Subject> {
        // A floor is written as it is now, so the members that handsets have changed go with it.
        // Otherwise a crash after a reply could leave a talker that has not joined.
        for subject in Vec::from_iter(self.parts.keys().cloned()) {
            self.take_unsaved(&subject, calls, cx);
        }
        let mut had_turns = Vec::new();
        while self.has_room()
            && had_turns.len() < MAX_SUBJECTS
            && let Some(subject) = cx.shared.unsaved.take_turn()
        {
            self.open(&subject, calls);
            self.take_unsaved(&subject, calls, cx);
            had_turns.push(subject);
        }
        for subject in &had_turns {
            cx.shared.unsaved.finish_turn(cx.now, subject.clone());
        }
        had_turns
    }

    /// Has the store say whose it is, even if nothing differs.
    pub(super) fn insist_on(&mut self, subject: &Subject) {
        if let Some(part) = self.parts.get_mut(subject) {
            part.is_awaited = true;
        }
    }

    pub(super) fn finish(self) -> Batch {
        let mut batch = Batch::new();
        for (subject, Part { fate, mut edits, is_awaited, .. }) in self.parts {
            let write = match (fate, self.stored.get(&subject)) {
                (Some(Fate::Erase), _) => Write::Erase,
                (Some(Fate::Disown), _) => Write::Disown,
                (None, Some(_)) if is_awaited || !edits.is_empty() => Write::Update(edits),
                (None, None) if !edits.is_empty() => {
                    edits.retain(|_, text| text.is_some());
                    Write::Create(edits)
                }
                (Some(Fate::Untouched) | None, _) => continue,
            };
            batch.insert(subject, write);
        }
        batch
    }

    fn has_room(&self) -> bool {
        self.parts.len() < MAX_SUBJECTS && self.bytes < ENOUGH_BYTES
    }

    /// Gives a call or session a part, with its records that are no member's. Tells whether it has one.
    fn open(&mut self, subject: &Subject, calls: &Calls) -> bool {
        if self.parts.contains_key(subject) {
            return true;
        }
        if !self.has_room() {
            return false;
        }
        let is_gone = !calls.has(subject) && self.stored.get(subject).is_some();
        let fate = self.stored.fate(subject).or(is_gone.then_some(Fate::Erase));
        self.parts.insert(subject.clone(), Part { fate, ..Part::default() });
        match subject {
            _ if fate.is_some() => {}
            Subject::Call(id) => {
                if let Ok(call) = calls.get(id) {
                    self.put(subject, CALL.to_owned(), Some(call::record::save(call)));
                    self.put(
                        subject,
                        FLOOR.to_owned(),
                        Some(record::encode(&call.machines().save())),
                    );
                }
            }
            Subject::Session(id) => {
                self.put(subject, SESSION.to_owned(), calls.sessions.get(id).map(|it| it.save()));
            }
        }
        // However large the first floor is, members must be able to go with it.
        if self.parts.len() == 1 {
            self.bytes = 0;
        }
        true
    }

    /// Takes out of `members` as many as fit. Tells whether the batch has all that there is to write.
    fn take_members(
        &mut self,
        subject: &Subject,
        members: &mut BTreeSet<Id>,
        calls: &Calls,
    ) -> bool {
        if !self.open(subject, calls) {
            return false;
        }
        match self.parts[subject].fate {
            // One batch cannot both erase a call and write another of the same id.
            Some(Fate::Erase | Fate::Disown) => return !calls.has(subject),
            Some(Fate::Untouched) => return true,
            None => {}
        }
        while members.first().is_some_and(|member| self.add_member(subject, member, calls)) {
            members.pop_first();
        }
        members.is_empty()
    }

    fn take_unsaved(&mut self, subject: &Subject, calls: &Calls, cx: &mut Context<'_>) {
        // All its members are noted again if it is to be written after that.
        let has_fate = self.parts[subject].fate.is_some();
        let mut first = claimants(calls, subject).into_iter();
        while (has_fate || self.has_room_in(subject))
            && let Some(member) = cx.shared.unsaved.take_member(subject, &mut first)
        {
            if !has_fate {
                self.add_member(subject, &member, calls);
            }
        }
    }

    fn has_room_in(&self, subject: &Subject) -> bool {
        self.parts[subject].members.len() < MAX_MEMBERS && self.bytes < ENOUGH_BYTES
    }

    /// Tells whether the batch has it.
    fn add_member(&mut self, subject: &Subject, member: &Id, calls: &Calls) -> bool {
        if self.parts[subject].members.contains(member) {
            return true;
        }
        if !self.has_room_in(subject) {
            return false;
        }
        if let Some(part) = self.parts.get_mut(subject) {
            part.members.insert(member.clone());
        }
        let call = calls.get(subject.id()).ok();
        let text = call.and_then(|call| call::record::save_member(call, member));
        self.put(subject, record::member_name(member), text);
        true
    }

    fn put(&mut self, subject: &Subject, name: String, text: Option<Arc<str>>) {
        let Some(part) = self.parts.get_mut(subject) else { return };
        if self.stored.has(subject, &name, text.as_ref()) {
            part.edits.remove(&name);
        } else {
            self.bytes += text.as_ref().map_or(0, |text| text.len());
            part.edits.insert(name, text);
        }
    }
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
