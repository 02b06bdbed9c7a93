//! Ports that belong to one member. Whatever arrives there is that member's, with no SSRC to say so.
//!
//! A port is also the one thing about a member that those who receive its stream do not know, so
//! ports are given out in a random order.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use dist_core::{Channel, PrivatePort, Shard, StartError};
use foldhash::HashSet;
use mcdist_protocol::sdp::Local;
use nix::sys::resource::{Resource, getrlimit};

use crate::engine::{Needs, OwnPorts, PortRange};
use crate::model::{Error, Family};
use crate::runtime::keeping::{Hold, Keeper};
use crate::runtime::port::{ControlSockets, OwnControlPort};

/// Descriptors that are left for the API, the store, links and MSRP: this many, or half of all.
const DESCRIPTORS_KEPT: usize = 2048;
/// How many pairs that another program holds may be passed over.
const ATTEMPTS: usize = 256;
/// The kernel closes a killed node's sockets a moment after it has gone.
const RESTART_PATIENCE: Duration = Duration::from_secs(2);
const RETRY_AFTER: Duration = Duration::from_secs(5);

/// A member's own ports. Each is closed and given back when its last user has gone.
#[derive(Clone)]
pub(super) struct MemberSockets {
    family: Family,
    /// Audio and video.
    media: [Option<MediaPair>; 2],
    control: Option<(Arc<Lease>, Arc<OwnControlPort>)>,
}

#[derive(Clone)]
struct MediaPair {
    lease: Arc<Lease>,
    rtp: PrivatePort,
    rtcp: Option<PrivatePort>,
}

impl MemberSockets {
    pub(super) fn of(ports: &OwnPorts) -> &Self {
        ports.sockets.downcast_ref().expect("the engine has only the ports that its host gave it")
    }

    pub(super) fn media(&self) -> Vec<PrivatePort> {
        let pairs = self.media.iter().flatten();
        pairs.flat_map(|pair| [&pair.rtp].into_iter().chain(&pair.rtcp)).cloned().collect()
    }

    pub(super) fn control(&self) -> Option<&Arc<OwnControlPort>> {
        self.control.as_ref().map(|(_, port)| port)
    }

    fn numbers(&self) -> [Option<u16>; 3] {
        let [audio, video] = self.media.each_ref().map(|pair| Some(pair.as_ref()?.lease.port));
        [audio, video, self.control.as_ref().map(|(lease, _)| lease.port)]
    }
}

impl From<MemberSockets> for OwnPorts {
    fn from(sockets: MemberSockets) -> Self {
        let media = sockets.media.each_ref().map(|pair| Some(pair.as_ref()?.rtcp.is_some()));
        let needs = Needs { family: sockets.family, media, control: sockets.control.is_some() };
        Self { needs, numbers: sockets.numbers(), sockets: Box::new(sockets) }
    }
}

struct Ledger {
    /// The pair that has been free longest is first, so that a phone which goes on sending after it
    /// has left finds nobody there. It may still list pairs that were taken by number.
    free: VecDeque<u16>,
    listed: HashSet<u16>,
    taken: HashSet<u16>,
    descriptors: usize,
}

/// The right to an even port and the next.
struct Lease {
    port: u16,
    /// How many of the two are open.
    descriptors: AtomicUsize,
    /// What keeps those open through a restart.
    holds: Mutex<Vec<Hold>>,
    is_in_range: bool,
    ledger: Arc<Mutex<Ledger>>,
}

impl Drop for Lease {
    fn drop(&mut self) {
        let mut ledger = lock(&self.ledger);
        ledger.descriptors -= *self.descriptors.get_mut();
        ledger.taken.remove(&self.port);
        if self.is_in_range && ledger.listed.insert(self.port) {
            ledger.free.push_back(self.port);
        }
    }
}

/// Only the control thread takes it. It is a lock so that the engine can be moved to that thread.
fn lock<T>(shared: &Mutex<T>) -> MutexGuard<'_, T> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

/// What it takes to open a member's ports.
pub(super) struct Opener<'a> {
    pub shard: &'a Shard,
    pub control: &'a ControlSockets,
    /// Whether some member's SDP names that port of this host, though nothing is bound there now.
    pub is_named: &'a dyn Fn(u16) -> bool,
}

pub(crate) struct MemberPorts {
    range: RangeInclusive<u16>,
    pairs: usize,
    ledger: Arc<Mutex<Ledger>>,
    max_descriptors: usize,
    keeper: Arc<Keeper>,
    /// Those of calls that have left memory in this turn, and may be about to come back.
    evicted: Vec<MemberSockets>,
    started: Instant,
}

impl MemberPorts {
    pub(crate) fn new(PortRange(pairs): &PortRange, keeper: Arc<Keeper>) -> Self {
        let range = pairs.first().copied().unwrap_or(1)..=pairs.last().copied().unwrap_or(0);
        let mut free = pairs.clone();
        shuffle(&mut free);
        let limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(1024, |(soft, _)| soft);
        let limit = usize::try_from(limit).unwrap_or(usize::MAX);
        let ledger = Ledger {
            listed: free.iter().copied().collect(),
            free: free.into(),
            taken: HashSet::default(),
            descriptors: 0,
        };
        Self {
            range,
            pairs: pairs.len(),
            ledger: Arc::new(Mutex::new(ledger)),
            max_descriptors: limit - DESCRIPTORS_KEPT.min(limit / 2),
            keeper,
            evicted: Vec::new(),
            started: Instant::now(),
        }
    }

    pub(super) fn is_off(&self) -> bool {
        self.pairs == 0
    }

    /// Whether a member has this port.
    pub(super) fn has(&self, port: u16) -> bool {
        lock(&self.ledger).taken.contains(&(port & !1))
    }

    /// What `needs` asks for, from `had` as far as that has it. Nothing changes if that fails.
    pub(super) fn open(
        &self,
        had: Option<&MemberSockets>,
        needs: Needs,
        opener: &Opener<'_>,
    ) -> Result<MemberSockets, Error> {
        self.open_at([None; 3], had, needs, opener)
    }

    /// The ports that `was` names if they are to be had, or else others.
    pub(super) fn reopen(
        &mut self,
        was: &Local,
        needs: Needs,
        opener: &Opener<'_>,
    ) -> Result<MemberSockets, Error> {
        let has = [needs.media[0].is_some(), needs.media[1].is_some(), needs.control];
        let numbers = [was.audio_port, was.video_port, was.control_port];
        let wanted = std::array::from_fn(|index| has[index].then_some(numbers[index]));
        if let Some(index) = self.evicted.iter().position(|ports| ports.numbers() == wanted) {
            return Ok(self.evicted.swap_remove(index));
        }
        loop {
            match self.open_at(wanted, None, needs, opener) {
                Err(_) if self.started.elapsed() < RESTART_PATIENCE => {
                    std::thread::sleep(Duration::from_millis(5));
                }
                outcome => return outcome.or_else(|_| self.open(None, needs, opener)),
            }
        }
    }

    /// Keeps them open until [`Self::end_turn`].
    pub(super) fn keep_for_return(&mut self, ports: MemberSockets) {
        self.evicted.push(ports);
    }

    pub(super) fn end_turn(&mut self) {
        self.evicted.clear();
    }

    fn open_at(
        &self,
        wanted: [Option<u16>; 3],
        had: Option<&MemberSockets>,
        needs: Needs,
        opener: &Opener<'_>,
    ) -> Result<MemberSockets, Error> {
        let family = needs.family;
        let none = MemberSockets { family, media: [None, None], control: None };
        let mut ports = had.filter(|had| had.family == family).cloned().unwrap_or(none);
        let channels = [[Channel::Audio, Channel::AudioRtcp], [Channel::Video, Channel::VideoRtcp]];
        for (index, [rtp, rtcp]) in channels.into_iter().enumerate() {
            let Some(has_rtcp) = needs.media[index] else {
                ports.media[index] = None;
                continue;
            };
            let bind = |lease: &Lease, channel, port| -> Result<PrivatePort, Obstacle> {
                self.count_descriptor(lease)?;
                let port = opener.shard.bind_private(channel, family == Family::Ipv6, port)?;
                lock(&lease.holds).extend(self.keeper.hold(Arc::new(port.clone())));
                Ok(port)
            };
            let complete = |pair: MediaPair| -> Result<MediaPair, Obstacle> {
                let lacks_rtcp = has_rtcp && pair.rtcp.is_none();
                let above = lacks_rtcp.then(|| bind(&pair.lease, rtcp, pair.lease.port + 1));
                Ok(MediaPair { rtcp: above.transpose()?.or(pair.rtcp), ..pair })
            };
            let kept = ports.media[index].take().and_then(|pair| complete(pair).ok());
            ports.media[index] = Some(match kept {
                Some(pair) => pair,
                None => self.on_some_pair(wanted[index], opener, |lease| {
                    complete(MediaPair { rtp: bind(&lease, rtp, lease.port)?, rtcp: None, lease })
                })?,
            });
        }
        if !needs.control {
            ports.control = None;
        } else if ports.control.is_none() {
            ports.control = Some(self.on_some_pair(wanted[2], opener, |lease| {
                self.count_descriptor(&lease)?;
                let port = opener.control.bind_own(family, lease.port)?;
                lock(&lease.holds).extend(self.keeper.hold(Arc::clone(&port) as _));
                Ok((lease, port))
            })?);
        }
        Ok(ports)
    }

    /// Calls `bind` with the `wanted` pair, or with one free pair after another until it works.
    fn on_some_pair<Bound>(
        &self,
        wanted: Option<u16>,
        opener: &Opener<'_>,
        bind: impl Fn(Arc<Lease>) -> Result<Bound, Obstacle>,
    ) -> Result<Bound, Error> {
        let mut obstacle = Obstacle::PortInUse;
        let attempts = if wanted.is_some() { 1 } else { ATTEMPTS };
        for _ in 0..attempts {
            let Some(lease) = self.lease(wanted) else { break };
            if wanted.is_none() && [lease.port, lease.port + 1].into_iter().any(opener.is_named) {
                continue;
            }
            match bind(lease) {
                Ok(bound) => return Ok(bound),
                Err(Obstacle::PortInUse) => {}
                Err(other) => {
                    obstacle = other;
                    break;
                }
            }
        }
        let detail = match obstacle {
            Obstacle::PortInUse => format!(
                "the member needs ports of its own, and none of the {} pairs in --member-ports is \
                 free; widen the range, or name the member's SSRCs in a=ssrc lines",
                self.pairs
            ),
            Obstacle::NoDescriptors => format!(
                "the member needs ports of its own, and members have all the {} descriptors that \
                 the node can spare; raise the limit on open files (LimitNOFILE=, ulimit -Hn)",
                self.max_descriptors
            ),
            Obstacle::Other(cause) => format!("cannot open a port for the member: {cause}"),
        };
        Err(Error::unavailable(detail).retry_after(RETRY_AFTER))
    }

    fn lease(&self, wanted: Option<u16>) -> Option<Arc<Lease>> {
        let mut ledger = lock(&self.ledger);
        let port = match wanted {
            Some(port) => {
                if !port.is_multiple_of(2) || !ledger.taken.insert(port) {
                    return None;
                }
                port
            }
            None => loop {
                let port = ledger.free.pop_front()?;
                ledger.listed.remove(&port);
                if ledger.taken.insert(port) {
                    break port;
                }
            },
        };
        let (is_in_range, ledger) = (self.range.contains(&port), Arc::clone(&self.ledger));
        Some(Arc::new(Lease {
            port,
            descriptors: 0.into(),
            holds: Mutex::default(),
            is_in_range,
            ledger,
        }))
    }

    fn count_descriptor(&self, lease: &Lease) -> Result<(), Obstacle> {
        let mut ledger = lock(&self.ledger);
        if ledger.descriptors >= self.max_descriptors {
            return Err(Obstacle::NoDescriptors);
        }
        ledger.descriptors += 1;
        lease.descriptors.fetch_add(1, Relaxed);
        Ok(())
    }
}

/// By a keyed hash, since members see what the node's ordinary random numbers are: their SSRCs.
fn shuffle(ports: &mut [u16]) {
    let key = RandomState::new();
    ports.sort_by_cached_key(|port| key.hash_one(port));
}

enum Obstacle {
    PortInUse,
    NoDescriptors,
    Other(String),
}

impl From<io::Error> for Obstacle {
    fn from(cause: io::Error) -> Self {
        match cause.raw_os_error() {
            _ if cause.kind() == ErrorKind::AddrInUse => Self::PortInUse,
            Some(nix::libc::EMFILE | nix::libc::ENFILE) => Self::NoDescriptors,
            _ => Self::Other(cause.to_string()),
        }
    }
}

impl From<StartError> for Obstacle {
    fn from(error: StartError) -> Self {
        match error {
            StartError::Bind { cause, .. } => cause.into(),
            other => Self::Other(other.to_string()),
        }
    }
}
