//! Keeping the node's sockets open from one run to the next, in the service manager's store of
//! descriptors.
//!
//! A run takes up the sockets that are bound where it would bind. Only once it has restored its calls
//! does it [settle](Keeper::settle) what the store is to hold, so a start that fails loses nothing.

mod floors;
mod legacy;
mod place;
mod shelves;

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, PipeReader};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use dist_core::{DataPlane, SocketKeeper};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use socket2::Socket;

pub(super) use self::floors::Floors;
pub(crate) use self::legacy::Legacy;
use self::legacy::{BUNDLE, FLOORS, PACKETS, WITNESS};
pub(crate) use self::place::Place;
use self::shelves::{Shelves, Spot};
use super::ServiceManager;

/// How long the manager, or the kernel after a `kill -9`, may take to close a socket.
pub(crate) const CLOSING_TIME: Duration = Duration::from_secs(3);

type SharedSocket = Arc<dyn AsFd + Send + Sync>;

/// The default one keeps nothing.
#[derive(Default)]
pub(crate) struct Keeper {
    manager: Option<Arc<ServiceManager>>,
    /// One thread at a time uses it: first the one that starts the node, then the control thread.
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    legacy: Legacy,
    /// Until it is settled: the sockets that are to be in the store themselves.
    fixed: Vec<SharedSocket>,
    shelves: Shelves,
    is_settled: bool,
    /// A pipe whose other end only the store has. No manager says whether it took a descriptor.
    witness: Option<PipeReader>,
}

/// Keeps a member's socket until it is dropped.
pub(super) struct Hold {
    keeper: Arc<Keeper>,
    spot: Spot,
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.keeper.state().shelves.remove(self.spot);
    }
}

impl Keeper {
    /// For a node that is about to bind these addresses.
    pub(crate) fn new(
        manager: Arc<ServiceManager>,
        mut legacy: Legacy,
        bound: &[IpAddr],
        api: SocketAddr,
    ) -> Self {
        let obstacles = legacy.unpack(bound, api);
        legacy.names.retain(|name| !obstacles.iter().any(|place| place.name() == *name));
        evict(&manager, obstacles.iter().map(|place| place.name()), &obstacles);
        let shelves = Shelves::new(std::mem::take(&mut legacy.bundles));
        let state = State { legacy, shelves, ..State::default() };
        Self { manager: Some(manager), state: state.into() }
    }

    /// One that keeps nothing, and frees the ports that the last run kept.
    pub(crate) fn renouncing(manager: &ServiceManager, mut legacy: Legacy) -> Self {
        // Those of members would otherwise stay open for as long as the manager takes.
        legacy.bundles.iter().for_each(|bundle| drop(bundle.fill(&[])));
        let places: Vec<_> = legacy.sockets.drain().map(|(place, _)| place).collect();
        evict(manager, legacy.names, &places);
        Self::default()
    }

    pub(crate) fn is_keeping(&self) -> bool {
        self.manager.is_some()
    }

    /// Whether the manager does hold what it was given, so that a restart would lose nothing.
    pub(crate) fn is_held(&self) -> bool {
        self.state().witness.as_ref().is_some_and(|witness| {
            poll(&mut [PollFd::new(witness.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) == Ok(0)
        })
    }

    /// Whether the last run has left a socket there.
    pub(crate) fn has(&self, place: Place) -> bool {
        self.state().legacy.sockets.contains_key(&place)
    }

    /// That socket, if it has.
    pub(crate) fn take_up(&self, place: Place) -> Option<OwnedFd> {
        self.state().legacy.sockets.remove(&place)
    }

    /// That socket, or else a new one.
    pub(super) fn open(&self, place: Place) -> io::Result<Socket> {
        self.take_up(place).map_or_else(|| place.open(), |kept| Ok(kept.into()))
    }

    /// What the last run had noted.
    pub(super) fn floors(&self) -> Floors {
        let file = self.state().legacy.floors.take();
        file.and_then(|file| Floors::inherit(&file).ok()).unwrap_or_default()
    }

    /// Keeps a socket that the node has from its start to its end.
    pub(crate) fn keep(&self, socket: impl AsFd) -> io::Result<()> {
        if self.is_keeping() {
            self.keep_shared(Arc::new(socket.as_fd().try_clone_to_owned()?));
        }
        Ok(())
    }

    /// Keeps one that comes and goes. It takes effect at the next [`flush`](Self::flush).
    pub(super) fn hold(self: &Arc<Self>, socket: SharedSocket) -> Option<Hold> {
        self.is_keeping()
            .then(|| Hold { keeper: Arc::clone(self), spot: self.state().shelves.add(socket) })
    }

    /// False if the manager is busy: call it again soon.
    pub(super) fn flush(&self) -> bool {
        let Some(manager) = &self.manager else { return true };
        let mut state = self.state();
        !state.is_settled || state.shelves.flush(manager)
    }

    /// For when the routes are back: has the shards begin, closes the sockets that nobody has taken up,
    /// and has the store hold this run's.
    pub(super) fn settle(&self, plane: &mut DataPlane, floors: &mut Floors) {
        let Some(manager) = &self.manager else { return };
        let mut state = self.state();
        let Legacy { names, sockets, packets, .. } = std::mem::take(&mut state.legacy);
        let recovered = plane.resume(&packets);
        if !names.is_empty() {
            tracing::info!(
                packets_recovered = recovered,
                sockets_closed = sockets.len(),
                "resumed"
            );
        }
        state.is_settled = true;
        state.shelves.flush(manager);
        let fixed = std::mem::take(&mut state.fixed);
        let packets = plane.memory().iter().map(|file| (PACKETS, file));
        let files = packets.chain(floors.begin().ok().map(|file| (FLOORS, file)));
        match restock(manager, &names, &fixed, files) {
            Ok(witness) => state.witness = Some(witness),
            Err(error) => tracing::warn!(
                %error,
                "cannot leave the sockets with the service manager, so a restart will lose packets"
            ),
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl SocketKeeper for Keeper {
    fn take(&self, address: SocketAddr) -> Option<OwnedFd> {
        self.take_up(Place::Udp(address))
    }

    fn keep_shared(&self, socket: SharedSocket) {
        self.state().fixed.push(socket);
    }

    fn keep_for_link(&self, socket: SharedSocket) {
        self.state().shelves.add(socket);
    }
}

/// Takes these names out of the store, and waits until these places are free.
fn evict(manager: &ServiceManager, names: impl IntoIterator<Item = String>, places: &[Place]) {
    if let Err(error) = names.into_iter().try_for_each(|name| manager.remove(&name)) {
        tracing::warn!(%error, "cannot have the service manager close the last run's sockets");
    }
    let deadline = Instant::now() + CLOSING_TIME;
    places.iter().for_each(|place| place.await_vacancy(deadline));
}

/// Changes a store that has the names `stored` into one for this run. Returns the witness.
fn restock<'a>(
    manager: &ServiceManager,
    stored: &BTreeSet<String>,
    sockets: &[SharedSocket],
    files: impl Iterator<Item = (&'static str, &'a File)>,
) -> io::Result<PipeReader> {
    let sockets = sockets.iter().map(|socket| socket.as_fd());
    let sockets: Vec<(String, BorrowedFd<'_>)> =
        sockets.filter_map(|socket| Some((Place::of(socket)?.name(), socket))).collect();
    let stays = |name: &str| name == BUNDLE || sockets.iter().any(|(it, _)| it == name);
    for name in stored.iter().filter(|name| !stays(name)) {
        manager.remove(name)?;
    }
    for (name, file) in files {
        manager.store(name, file.as_fd())?;
    }
    for (name, socket) in sockets.iter().filter(|(name, _)| !stored.contains(name)) {
        manager.store(name, *socket)?;
    }
    // Last, so that it also tells of a store that is too small.
    let (witness, other_end) = io::pipe()?;
    manager.store(WITNESS, other_end.as_fd())?;
    Ok(witness)
}
