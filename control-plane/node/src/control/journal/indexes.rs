//! No SRTCP index is used twice. A member's record holds a bound far ahead of its key's index. The
//! node sends only below the bound that is durable, and a restored key starts at it.

use mcdist_protocol::Link;
use mcdist_protocol::srtcp::{Key, MasterKey, Side};

use crate::control::engine::{Engine, Resources};
use crate::control::member::Member;
use crate::model::Id;
use crate::store::record::{self, MemberRecord, SrtcpRecord};

/// What a node with a store keeps beside a member's key.
pub(in crate::control) struct Reservation {
    master: MasterKey,
    /// The bound for its record.
    wanted: u32,
    durable: u32,
}

impl Member {
    pub(in crate::control) fn set_key(&mut self, master: &MasterKey, resources: &mut Resources) {
        // Of the two nodes on a link, the lower takes a handset's side.
        let is_upstream = self.options.link == Some(Link::Upstream);
        let key =
            resources.keyring.add(master, if is_upstream { Side::Client } else { Side::Server });
        // Its first messages do not wait for the bound: unless that is stored, neither is the key.
        let bound = resources.keyring.bound(&key);
        let reservation = || Reservation { master: master.clone(), wanted: bound, durable: bound };
        self.reservation = resources.raised_bounds.is_some().then(reservation).map(Box::new);
        if let Some(before) = self.key.replace(key) {
            resources.keyring.remove(before);
        }
    }

    /// Whether its key's next index is below the durable bound.
    pub(in crate::control) fn has_index(&self, resources: &mut Resources) -> bool {
        let Some((key, reservation)) = self.key.as_ref().zip(self.reservation.as_ref()) else {
            return true;
        };
        if let Some(raised) = &mut resources.raised_bounds
            && resources.keyring.bound(key) > reservation.wanted
        {
            raised.insert(key.id());
        }
        resources.keyring.spent(key) < reservation.durable
    }

    pub(super) fn save_key(&self) -> Option<SrtcpRecord> {
        let Reservation { master, wanted, .. } = self.reservation.as_deref()?;
        let master = master.reveal().into_iter().map(|(name, hex)| (name.to_owned(), hex));
        Some(SrtcpRecord { master: master.collect(), bound: *wanted })
    }

    /// Nothing is sent under the key until [`Engine::confirm_bounds`].
    pub(super) fn restore_key(
        &mut self,
        SrtcpRecord { master, bound }: SrtcpRecord,
        has_kept_count: bool,
        resources: &mut Resources,
    ) -> anyhow::Result<()> {
        self.set_key(&serde_json::from_value(serde_json::to_value(master)?)?, resources);
        if let Some((key, reservation)) = self.key.as_ref().zip(self.reservation.as_mut()) {
            if !has_kept_count {
                resources.keyring.skip_to(key, bound);
            }
            (reservation.wanted, reservation.durable) = (resources.keyring.bound(key), 0);
        }
        Ok(())
    }
}

impl Engine {
    /// Every member that shares a key gets its new bound, since any of them may be the last to
    /// leave. Finding them takes a while, but a bound lasts for very many messages.
    pub(super) fn raise_bounds(&mut self) {
        let Resources { raised_bounds: Some(raised), keyring, .. } = &mut self.resources else {
            return;
        };
        let Some(journal) = self.journal.as_mut().filter(|_| !raised.is_empty()) else { return };
        for call in self.calls.values_mut() {
            for member in call.members.values_mut() {
                let key = member.key.as_ref().filter(|key| raised.contains(&Key::id(key)));
                if let Some((key, reservation)) = key.zip(member.reservation.as_mut()) {
                    reservation.wanted = keyring.bound(key);
                    journal.fall_behind(&call.id, [member.id.clone()]);
                }
            }
        }
        raised.clear();
    }

    /// Lets members use the bounds in these stored records of a call.
    pub(super) fn confirm_bounds<'a>(&mut self, id: &Id, names: impl Iterator<Item = &'a str>) {
        let call = self.key_of(id).and_then(|key| self.calls.get_mut(&key));
        let stored = self.journal.as_ref().and_then(|journal| journal.stored.get(id));
        let (Some(call), Some(stored)) = (call, stored) else { return };
        let mut confirm = |name: &str| {
            let id = record::member_named(name)?;
            let member = call.members.get_mut(call.numbers.get(&id)?)?;
            let ours = member.save_key()?;
            let stored = record::decode::<MemberRecord>(name, stored.get(name)?).ok()?.srtcp?;
            // A later change may have given it another key.
            member.reservation.as_mut().filter(|_| stored.master == ours.master)?.durable =
                stored.bound;
            Some(())
        };
        names.for_each(|name| _ = confirm(name));
    }
}
