//! The keys of members and sessions, and the one way in which a control message leaves.
//!
//! No SRTCP index is used twice. The record of a member or session holds a bound far ahead of its
//! key's index. The node sends only below the bound that is durable, and a restored key starts at it.
//!
//! A node that starts on a full disk can store no new bound. So each of its runs owns a further span
//! of indexes beyond the stored one, which later runs pass over whether it was used or not.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use mcdist_protocol::srtcp::{Key, KeyId, Keyring, MasterKey, Side};
use serde::Deserialize;

use super::context::Context;
use super::io::Destination;
use super::journal::Occasion;
use super::metrics::ControlDrop;
use super::own_ports::OwnPorts;
use super::peers::Peer;
use crate::model::Run;
use crate::model::record::SrtcpRecord;

/// As many as a new bound would give.
const INDEXES_PER_RUN: u32 = 1 << 18;

/// The key of one member or session, if it has one. Its control messages are then SRTCP in both
/// directions.
#[derive(Default)]
pub(crate) struct Protection {
    /// Boxed, as many members have none.
    key: Option<Box<Key>>,
    reservation: Option<Box<Reservation>>,
}

/// What a node with a store keeps beside a key.
struct Reservation {
    master: MasterKey,
    /// The bound for its record.
    wanted: u32,
    durable: u32,
    /// The number of this run.
    run: Option<u32>,
}

impl Protection {
    pub(super) fn key_id(&self) -> Option<KeyId> {
        self.key.as_deref().map(Key::id)
    }

    pub(super) fn save(&self) -> Option<SrtcpRecord> {
        self.reservation.as_deref().map(Reservation::save)
    }

    fn reserved(&mut self) -> Option<(&Key, &mut Reservation)> {
        self.key.as_deref().zip(self.reservation.as_deref_mut())
    }
}

impl Reservation {
    fn save(&self) -> SrtcpRecord {
        let master = self.master.reveal().into_iter().map(|(name, hex)| (name.to_owned(), hex));
        SrtcpRecord { master: master.collect(), bound: self.wanted, run: self.run }
    }
}

pub(super) fn master_in(record: &SrtcpRecord) -> anyhow::Result<MasterKey> {
    Ok(serde_json::from_value(serde_json::to_value(&record.master)?)?)
}

/// All the node's keys. Members with the same master key share its indexes.
pub(super) struct Keys {
    keyring: Keyring,
    has_store: bool,
    run: Option<Run>,
    /// The keys whose bounds the store has yet to be told.
    raised: BTreeSet<KeyId>,
}

impl Keys {
    pub(super) fn new() -> Self {
        let keyring = Keyring::starting_at(fastrand::u32(..));
        Self { keyring, has_store: false, run: None, raised: BTreeSet::new() }
    }

    /// From now on a key sends only below its durable bound.
    pub(super) fn keep_bounds(&mut self, run: Option<Run>) {
        self.has_store = true;
        self.run = run;
    }

    /// What the record of the holder of `protection` would have after [`Self::set`].
    pub(super) fn foresee(
        &self,
        protection: &Protection,
        master: &MasterKey,
        side: Side,
    ) -> SrtcpRecord {
        let wanted = self.keyring.bound_after(protection.key.as_deref(), master, side);
        let run = self.run.map(|run| run.number);
        Reservation { master: master.clone(), wanted, durable: 0, run }.save()
    }

    /// Gives a member or session a key, in the place of any that it had.
    pub(super) fn set(&mut self, protection: &mut Protection, master: &MasterKey, side: Side) {
        let key = self.keyring.add_after(protection.key.as_deref(), master, side);
        if self.has_store {
            // A new key's messages do not wait for the bound: unless that is stored, neither is the key.
            let (wanted, durable) = (self.keyring.bound(&key), self.keyring.safe_bound(&key));
            // Going on from another key's index has taken it past the bounds of those who share it.
            if durable != 0 && self.keyring.spent(&key) >= durable {
                self.raised.insert(key.id());
            }
            let (master, run) = (master.clone(), self.run.map(|run| run.number));
            protection.reservation = Some(Box::new(Reservation { master, wanted, durable, run }));
        }
        if let Some(before) = protection.key.replace(Box::new(key)) {
            self.keyring.remove(*before);
        }
    }

    pub(super) fn free(&mut self, protection: Protection) {
        if let Some(key) = protection.key {
            self.keyring.remove(*key);
        }
    }

    /// The RTCP in a datagram that came from the holder of `protection`.
    pub(super) fn unprotect<'a>(
        &mut self,
        protection: &Protection,
        datagram: &'a mut [u8],
    ) -> Result<&'a [u8], ControlDrop> {
        match &protection.key {
            Some(key) => Ok(self.keyring.unprotect(key, datagram)?),
            None => Ok(datagram),
        }
    }

    fn protect(
        &mut self,
        protection: &Protection,
        datagram: &mut Vec<u8>,
    ) -> Result<(), ControlDrop> {
        let Some(key) = &protection.key else { return Ok(()) };
        if let Some(reservation) = &protection.reservation {
            if self.keyring.bound(key) > reservation.wanted {
                self.raised.insert(key.id());
            }
            if self.keyring.spent(key) >= reservation.durable {
                return Err(ControlDrop::IndexNotStored);
            }
        }
        Ok(self.keyring.protect(key, datagram)?)
    }

    /// Goes on from a stored bound. Unless this run is counted, nothing is sent until [`Self::confirm`].
    pub(super) fn resume(
        &mut self,
        protection: &mut Protection,
        stored: &SrtcpRecord,
        occasion: Occasion,
    ) {
        let Some((key, reservation)) = protection.reserved() else { return };
        let keyring = &mut self.keyring;
        let runs_since =
            self.run.map_or(0, |run| run.number.saturating_sub(stored.run.unwrap_or(0)));
        let after = |runs: u32| stored.bound.saturating_add(runs.saturating_mul(INDEXES_PER_RUN));
        reservation.durable = 0;
        if occasion == Occasion::Adoption {
            // Other calls with this key and this bound may be going to other nodes.
            keyring.skip_to(key, stored.bound.saturating_add(keyring.lead()));
        } else if runs_since > 0 && self.run.is_some_and(|run| run.is_counted) {
            keyring.resume_at(key, after(runs_since - 1));
            reservation.durable = after(runs_since);
            keyring.confirm_bound(key, reservation.durable);
        } else {
            keyring.skip_to(key, after(runs_since));
        }
        reservation.wanted = keyring.bound(key);
    }

    /// Lets the bound in the holder's `stored` record be used.
    pub(super) fn confirm(&mut self, protection: &mut Protection, stored: &str) {
        #[derive(Deserialize)]
        struct Keyed {
            srtcp: SrtcpRecord,
        }
        // A later change may have given it another key.
        if let Some((key, reservation)) = protection.reserved()
            && let Ok(Keyed { srtcp }) = serde_json::from_str(stored)
            && srtcp.master == reservation.save().master
        {
            reservation.durable = srtcp.bound;
            self.keyring.confirm_bound(key, srtcp.bound);
        }
    }

    /// Takes the keys that need a higher bound. Call [`Self::raise`] for each of their holders.
    pub(super) fn take_raised(&mut self) -> BTreeSet<KeyId> {
        std::mem::take(&mut self.raised)
    }

    /// Tells whether the holder's key is among `raised`, so that its record has changed.
    pub(super) fn raise(&self, protection: &mut Protection, raised: &BTreeSet<KeyId>) -> bool {
        match protection.reserved() {
            Some((key, reservation)) if raised.contains(&key.id()) => {
                reservation.wanted = self.keyring.bound(key);
                true
            }
            _ => false,
        }
    }
}

/// A member or session, as far as sending to it goes.
#[derive(Clone, Copy)]
pub(super) struct Recipient<'a> {
    pub peer: Peer,
    pub protection: &'a Protection,
    pub destination: Destination,
    /// The node's control address in its SDP.
    pub advertised: SocketAddr,
    /// `None` if it uses the shared control port.
    pub own_ports: Option<&'a OwnPorts>,
}

/// Protects a control message, captures it and sends it. Tells whether it went, or was counted as
/// dropped.
pub(super) fn send(to: Recipient<'_>, mut datagram: Vec<u8>, cx: &mut Context<'_>) -> bool {
    if let Err(reason) = cx.shared.keys.protect(to.protection, &mut datagram) {
        cx.shared.metrics.count_drops(reason, 1);
        return false;
    }
    cx.shared.captures.record(to.peer, to.advertised, to.destination.remote, &datagram);
    cx.io.send(to.own_ports, to.destination, datagram);
    true
}
