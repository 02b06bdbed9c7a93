//! Storage that grows without moving, so that growing never stalls a shard.

use std::ops::{Index, IndexMut};

const PAGE_SLOTS: usize = 1024;

/// A place in an [`Arena`]. It is reused, so it must not outlive its value.
pub(crate) type Slot = u32;

enum Entry<T> {
    Taken(Box<T>),
    Free { next: Option<Slot> },
}

pub(crate) struct Arena<T> {
    pages: Vec<Vec<Entry<T>>>,
    used: Slot,
    free: Option<Slot>,
}

impl<T> Default for Arena<T> {
    fn default() -> Self {
        Self { pages: Vec::new(), used: 0, free: None }
    }
}

impl<T> Arena<T> {
    pub(crate) fn insert(&mut self, value: Box<T>) -> Slot {
        let slot = self.free.unwrap_or_else(|| self.grow());
        match std::mem::replace(self.entry(slot), Entry::Taken(value)) {
            Entry::Free { next } => self.free = next,
            Entry::Taken(_) => unreachable!("the free list holds only free slots"),
        }
        slot
    }

    pub(crate) fn remove(&mut self, slot: Slot) -> Box<T> {
        let next = self.free.replace(slot);
        match std::mem::replace(self.entry(slot), Entry::Free { next }) {
            Entry::Taken(value) => value,
            Entry::Free { .. } => outlived(),
        }
    }

    pub(crate) fn get_mut(&mut self, slot: Slot) -> Option<&mut T> {
        match self.entry(slot) {
            Entry::Taken(value) => Some(value),
            Entry::Free { .. } => None,
        }
    }

    /// Those that are taken.
    pub(crate) fn slots(&self) -> Vec<Slot> {
        let entries = (0..).zip(self.pages.iter().flatten());
        entries
            .filter(|(_, entry)| matches!(entry, Entry::Taken(_)))
            .map(|(slot, _)| slot)
            .collect()
    }

    fn grow(&mut self) -> Slot {
        let slot = self.used;
        let page = slot as usize / PAGE_SLOTS;
        if page == self.pages.len() {
            self.pages.push(Vec::with_capacity(PAGE_SLOTS));
        }
        self.pages[page].push(Entry::Free { next: None });
        self.used += 1;
        slot
    }

    fn entry(&mut self, slot: Slot) -> &mut Entry<T> {
        &mut self.pages[slot as usize / PAGE_SLOTS][slot as usize % PAGE_SLOTS]
    }
}

impl<T> Index<Slot> for Arena<T> {
    type Output = T;

    fn index(&self, slot: Slot) -> &T {
        match &self.pages[slot as usize / PAGE_SLOTS][slot as usize % PAGE_SLOTS] {
            Entry::Taken(value) => value,
            Entry::Free { .. } => outlived(),
        }
    }
}

impl<T> IndexMut<Slot> for Arena<T> {
    fn index_mut(&mut self, slot: Slot) -> &mut T {
        self.get_mut(slot).unwrap_or_else(|| outlived())
    }
}

#[cold]
fn outlived() -> ! {
    unreachable!("whatever removes a value also removes every mention of its slot")
}
