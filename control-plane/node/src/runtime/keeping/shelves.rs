//! The sockets of members and links, which are kept in bundles.
//!
//! There can be tens of thousands. systemd compares each stored descriptor with every other, again at
//! each `daemon-reload`, and their names must fit in one variable of the environment. So it gets one
//! descriptor for 253 of them, and hears nothing of their coming and going.

use std::io::{self, ErrorKind};
use std::os::fd::AsFd;

use dist_core::Bundle;

use super::SharedSocket;
use super::legacy::BUNDLE;
use crate::runtime::ServiceManager;

/// Where a socket has been put.
#[derive(Clone, Copy)]
pub(super) struct Spot {
    shelf: usize,
    key: u64,
}

#[derive(Default)]
pub(super) struct Shelves {
    shelves: Vec<Shelf>,
    last_key: u64,
    has_changes: bool,
    has_warned: bool,
}

/// A bundle, and what it is to hold.
#[derive(Default)]
struct Shelf {
    bundle: Option<Bundle>,
    sockets: Vec<(u64, SharedSocket)>,
    is_filled: bool,
    is_stored: bool,
}

impl Shelves {
    /// These are in the store already. They keep their contents until the first flush.
    pub(super) fn new(bundles: Vec<Bundle>) -> Self {
        let shelf = |bundle| Shelf { bundle: Some(bundle), is_stored: true, ..Shelf::default() };
        Self {
            shelves: bundles.into_iter().map(shelf).collect(),
            has_changes: true,
            ..Self::default()
        }
    }

    pub(super) fn add(&mut self, socket: SharedSocket) -> Spot {
        let roomy = self.shelves.iter().position(|shelf| shelf.sockets.len() < Bundle::CAPACITY);
        let shelf = roomy.unwrap_or_else(|| {
            self.shelves.push(Shelf::default());
            self.shelves.len() - 1
        });
        self.last_key += 1;
        let spot = Spot { shelf, key: self.last_key };
        self.edit(spot).push((spot.key, socket));
        spot
    }

    pub(super) fn remove(&mut self, spot: Spot) {
        self.edit(spot).retain(|&(key, _)| key != spot.key);
    }

    fn edit(&mut self, spot: Spot) -> &mut Vec<(u64, SharedSocket)> {
        self.has_changes = true;
        self.shelves[spot.shelf].is_filled = false;
        &mut self.shelves[spot.shelf].sockets
    }

    /// Brings the bundles up to date, without waiting. False if the manager is busy: call it again soon.
    pub(super) fn flush(&mut self, manager: &ServiceManager) -> bool {
        if !std::mem::take(&mut self.has_changes) {
            return true;
        }
        // Until all are done, a socket that moves between bundles counts twice against the limit.
        self.shelves.iter_mut().for_each(|shelf| drop(shelf.flush(manager)));
        for shelf in &mut self.shelves {
            match shelf.flush(manager) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.has_changes = true,
                Err(error) if !std::mem::replace(&mut self.has_warned, true) => tracing::warn!(
                    %error,
                    "some ports of members or links will not stay open through a restart; raise the \
                     limit on open files (LimitNOFILE=)"
                ),
                _ => {}
            }
        }
        !self.has_changes
    }
}

impl Shelf {
    fn flush(&mut self, manager: &ServiceManager) -> io::Result<()> {
        let bundle = match &mut self.bundle {
            Some(bundle) => bundle,
            none => none.insert(Bundle::new()?),
        };
        if !self.is_filled {
            bundle.fill(&self.sockets.iter().map(|(_, it)| it.as_fd()).collect::<Vec<_>>())?;
            self.is_filled = true;
        }
        if !self.is_stored {
            manager.try_store(BUNDLE, bundle.as_fd())?;
            self.is_stored = true;
        }
        Ok(())
    }
}
