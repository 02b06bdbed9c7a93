//! The floors that the store has yet to write, in a file in memory that outlives the process.
//!
//! A grant does not wait for the store. But its floor is noted here before it is sent, which takes
//! microseconds, so a run that is killed just afterwards loses the talker nothing.
//!
//! Each line is a call's id, a tab and its floor record. The last for a call counts, and one with no
//! record leaves the call to the store.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use mcdist_protocol::SavedFloor;
use nix::sys::memfd::{MFdFlags, memfd_create};

use crate::model::record::{self, FLOOR};
use crate::model::{Batch, Id, News, Records, Subject, Write};

/// The file is written afresh when it has grown by this much, and has doubled.
const GROWTH_BYTES: u64 = 64 << 10;

#[derive(Default)]
pub(crate) struct Floors {
    /// What the last run had noted, until this one begins.
    inherited: BTreeMap<Id, Arc<str>>,
    /// Of the calls that were restored with such a note: the record that the store has.
    overruled: Vec<(Subject, Arc<str>)>,
    notes: BTreeMap<Id, Arc<str>>,
    /// Those whose notes are older than the batch that is being written.
    outdated: BTreeSet<Id>,
    file: Option<File>,
    length: u64,
    length_when_fresh: u64,
}

impl Floors {
    pub(super) fn inherit(file: &File) -> io::Result<Self> {
        let mut bytes = vec![0; file.metadata()?.len() as usize];
        file.read_exact_at(&mut bytes, 0)?;
        let mut floors = Self::default();
        // A line without its end was being written.
        for line in String::from_utf8_lossy(&bytes).split_inclusive('\n') {
            if let Some((call, floor)) = line.strip_suffix('\n').and_then(|it| it.split_once('\t'))
                && let Ok(call) = Id::try_from(call.to_owned())
            {
                floors.inherited.insert(call, floor.into());
            }
        }
        Ok(floors)
    }

    /// Puts the last run's note in the place of a call's stored floor, if it can be read.
    pub(crate) fn bring_up_to_date(&mut self, subject: &Subject, records: &mut Records) {
        if let Subject::Call(call) = subject
            && let Some(noted) = self.inherited.remove(call)
            && let Some(stored) = records.get_mut(FLOOR).filter(|stored| **stored != noted)
            && record::decode::<SavedFloor>(FLOOR, &noted).is_ok()
        {
            self.overruled.push((subject.clone(), std::mem::replace(stored, Arc::clone(&noted))));
            self.notes.insert(call.clone(), noted);
        }
    }

    /// Each call that was brought up to date, with the floor that the store has of it.
    pub(crate) fn take_overruled(&mut self) -> Vec<(Subject, Arc<str>)> {
        std::mem::take(&mut self.overruled)
    }

    /// Starts taking notes, and returns their file.
    pub(super) fn begin(&mut self) -> io::Result<&File> {
        self.inherited.clear();
        self.file = Some(memfd_create("mcdist-floors", MFdFlags::MFD_CLOEXEC)?.into());
        self.rewrite();
        self.file.as_ref().ok_or_else(|| io::ErrorKind::StorageFull.into())
    }

    pub(crate) fn is_open(&self) -> bool {
        self.file.is_some()
    }

    pub(crate) fn note(&mut self, call: &Id, floor: &Arc<str>) {
        self.outdated.remove(call);
        if self.notes.insert(call.clone(), Arc::clone(floor)).as_ref() != Some(floor) {
            self.append(call, floor);
        }
    }

    /// For a batch that the store is being given.
    pub(crate) fn expect(&mut self, batch: &Batch) {
        let settles_floor = |write: &Write| {
            matches!(write, Write::Erase) || write.names().any(|name| name == FLOOR)
        };
        let calls =
            batch.iter().filter(|(subject, write)| subject.is_call() && settles_floor(write));
        let noted =
            calls.map(|(subject, _)| subject.id()).filter(|id| self.notes.contains_key(*id));
        self.outdated = noted.cloned().collect();
    }

    /// Call it before the engine hears the same.
    pub(crate) fn hear(&mut self, news: &mut News) {
        match news {
            News::Written { .. } => {
                std::mem::take(&mut self.outdated).iter().for_each(|call| self.erase(call));
            }
            News::Lost(Subject::Call(call)) => self.erase(call),
            News::Adopted(subject @ Subject::Call(_), records) => {
                self.erase(subject.id());
                self.bring_up_to_date(subject, records);
            }
            _ => {}
        }
    }

    fn erase(&mut self, call: &Id) {
        if self.notes.remove(call).is_some() {
            self.append(call, "");
        }
    }

    fn append(&mut self, call: &Id, floor: &str) {
        if self.length > GROWTH_BYTES + 2 * self.length_when_fresh {
            self.rewrite();
        } else {
            self.write(&format!("{call}\t{floor}\n"));
        }
    }

    fn rewrite(&mut self) {
        self.length = 0;
        let lines = self.notes.iter().map(|(call, floor)| format!("{call}\t{floor}\n"));
        self.write(&lines.collect::<String>());
        self.length_when_fresh = self.length;
        let _ = self.file.as_ref().map(|file| file.set_len(self.length));
    }

    fn write(&mut self, text: &str) {
        let Some(file) = &self.file else { return };
        if let Err(error) = file.write_all_at(text.as_bytes(), self.length) {
            tracing::warn!(%error, "a grant that is not yet stored will not outlive a crash");
            // Notes that stood still would overrule what the store goes on to write.
            let _ = file.set_len(0);
            self.file = None;
        }
        self.length += text.len() as u64;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_note_stands_until_a_later_batch_is_written_and_the_file_stays_small() {
        let call = |name: &str| Id::try_from(name.to_owned()).unwrap();
        let edits = || [(FLOOR.to_owned(), Some("stored".into()))].into();
        let batch = ["fire", "flood"].map(|it| (Subject::Call(call(it)), Write::Update(edits())));
        let mut floors = Floors::default();
        let file = floors.begin().unwrap().try_clone().unwrap();
        floors.note(&call("storm"), &"granted".into());
        for turn in 0..20_000 {
            floors.note(&call("fire"), &turn.to_string().into());
        }
        assert!(file.metadata().unwrap().len() < 2 * GROWTH_BYTES);
        floors.expect(&batch.into());
        floors.note(&call("flood"), &"granted since".into());
        floors.hear(&mut News::Written { lost: Vec::new() });
        file.write_all_at(b"storm\thalf a li", floors.length).unwrap();

        let inherited = Floors::inherit(&file).unwrap().inherited;
        let noted = ["fire", "flood", "storm"].map(|it| &*inherited[&call(it)]);
        assert_eq!(noted, ["", "granted since", "granted"]);
    }
}
