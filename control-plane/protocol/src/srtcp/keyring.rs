//! All the SRTCP state of a node or a handset. It belongs to keys and not to members, so no coming
//! and going of members, and no sharing among them, can repeat a nonce.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::fmt;

use super::cipher::{Cipher, Fingerprint, fingerprint};
use super::ledger::{INDEXES_PER_SIDE, Ledger, Side};
use super::{MasterKey, SrtcpError};

/// How many keys without a user keep their replay windows.
const RETIRED_KEYS: usize = 1 << 16;

/// Wide beside what a handset is told in a day, and narrow enough for a key to move 400 times.
const LONGEST_LEAD: u32 = 1 << 20;

/// A new key goes on from the last one's index only if that leaves it this many.
const LEAST_ROOM: u32 = 1 << 26;

/// Equal for keys with the same master key, salt and side. It gives nothing of them away.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct KeyId(Fingerprint, Side);

/// One user's hold on a key. It is good only in the [`Keyring`] that it came from.
pub struct Key {
    id: KeyId,
    cipher: Box<Cipher>,
}

impl Key {
    /// Which key it is.
    pub fn id(&self) -> KeyId {
        self.id
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Key(..)")
    }
}

/// The indexes and replay windows of every key.
#[derive(Debug, Default)]
pub struct Keyring {
    /// With the turn at which each last lost all its users.
    ledgers: BTreeMap<KeyId, (Ledger, u64)>,
    /// The ledgers without a user, by that turn.
    retired: BTreeMap<u64, KeyId>,
    turns: u64,
    /// What the forgotten keys had spent: the most for each value of 16 bits of the fingerprint.
    /// An unknown key starts from there, in case it is one of them.
    forgotten: BTreeMap<u16, u32>,
    /// Where any other key starts.
    start: u32,
}

impl Keyring {
    /// A ring that starts each key at a `random` place, rather than at the first index. So a nonce
    /// is unlikely to be repeated if a key is given to a second ring, as after a restart.
    pub fn starting_at(random: u32) -> Self {
        Self { start: random % (INDEXES_PER_SIDE / 2), ..Self::default() }
    }

    /// Takes a key into use. One that the ring has had before goes on where it was.
    pub fn add(&mut self, master: &MasterKey, side: Side) -> Key {
        self.add_after(None, master, side)
    }

    /// Takes a key into use that is to replace `before`. The index goes on (RFC 3711 3.4), since the
    /// peer keeps its replay list. Only when the indexes run out does a new key start afresh.
    pub fn add_after(&mut self, before: Option<&Key>, master: &MasterKey, side: Side) -> Key {
        let id = KeyId(fingerprint(master), side);
        let ledger = self.ledger_after(before, id);
        let (ledger, turn) = match self.ledgers.entry(id) {
            Entry::Vacant(place) => place.insert((ledger, 0)),
            Entry::Occupied(known) => {
                let known = known.into_mut();
                known.0.skip_to(ledger.spent);
                known
            }
        };
        self.retired.remove(turn);
        ledger.users += 1;
        Key { id, cipher: Box::new(Cipher::new(master)) }
    }

    /// The [`bound`](Self::bound) that a key would have after [`add_after`](Self::add_after).
    pub fn bound_after(&self, before: Option<&Key>, master: &MasterKey, side: Side) -> u32 {
        self.ledger_after(before, KeyId(fingerprint(master), side)).bound
    }

    /// Where a key would go on, in the place of `before`.
    fn ledger_after(&self, before: Option<&Key>, id: KeyId) -> Ledger {
        let reached = before.map(|key| self.spent(key));
        let reached = reached.filter(|&spent| spent <= INDEXES_PER_SIDE - LEAST_ROOM).unwrap_or(0);
        if let Some((known, _)) = self.ledgers.get(&id) {
            let mut ledger = Ledger::new(id.1, known.spent);
            ledger.bound = known.bound;
            ledger.skip_to(reached);
            return ledger;
        }
        let forgotten = self.forgotten.get(&bucket(id)).copied();
        let mut ledger = Ledger::new(id.1, forgotten.unwrap_or(self.start).max(reached));
        ledger.is_new = forgotten.is_none() && before.is_none();
        ledger
    }

    /// Gives a key back.
    pub fn remove(&mut self, key: Key) {
        let Some((ledger, turn)) = self.ledgers.get_mut(&key.id) else { return };
        ledger.users -= 1;
        ledger.trim();
        if ledger.users == 0 {
            self.turns += 1;
            *turn = self.turns;
            self.retired.insert(*turn, key.id);
        }
        if self.retired.len() > RETIRED_KEYS {
            self.forget_oldest();
        }
    }

    fn forget_oldest(&mut self) {
        if let Some((_, id)) = self.retired.pop_first()
            && let Some((ledger, _)) = self.ledgers.remove(&id)
        {
            let most = self.forgotten.entry(bucket(id)).or_default();
            *most = ledger.spent.max(*most);
        }
    }

    /// How many of a key's indexes are spent.
    pub fn spent(&self, key: &Key) -> u32 {
        self.ledgers.get(&key.id).map_or(0, |(ledger, _)| ledger.spent)
    }

    /// A count far ahead of [`spent`](Self::spent) that seldom changes, for a store to keep.
    pub fn bound(&self, key: &Key) -> u32 {
        self.ledgers.get(&key.id).map_or(0, |(ledger, _)| ledger.bound)
    }

    /// Counts at least this many of a key's indexes as spent, as another ring may have.
    pub fn skip_to(&mut self, key: &Key, spent: u32) {
        if let Ok(ledger) = self.ledger(key) {
            ledger.skip_to(spent);
            ledger.safe_bound = 0;
            ledger.is_new = false;
        }
    }

    /// Like [`skip_to`](Self::skip_to), for a caller that knows no later index to have been used. A
    /// key that is new to the ring goes on from there, and not from the ring's random place.
    pub fn resume_at(&mut self, key: &Key, spent: u32) {
        if let Ok(ledger) = self.ledger(key)
            && ledger.is_new
        {
            (ledger.spent, ledger.bound) = (0, 0);
        }
        self.skip_to(key, spent);
    }

    /// How much further this ring should skip if others may take a key over at the same bound.
    pub fn lead(&self) -> u32 {
        self.start % LONGEST_LEAD
    }

    /// Up to where a new user of a key may spend it before its own bound is stored. After
    /// [`skip_to`](Self::skip_to) that is nowhere, since the store would resume at the same place.
    pub fn safe_bound(&self, key: &Key) -> u32 {
        self.ledgers.get(&key.id).map_or(0, |(ledger, _)| ledger.safe_bound)
    }

    /// The store has this bound for one of a key's users.
    pub fn confirm_bound(&mut self, key: &Key, bound: u32) {
        if let Ok(ledger) = self.ledger(key) {
            ledger.safe_bound = ledger.safe_bound.max(bound);
        }
    }

    /// Turns an RTCP datagram into SRTCP.
    pub fn protect(&mut self, key: &Key, datagram: &mut Vec<u8>) -> Result<(), SrtcpError> {
        let index = self.ledger(key)?.spend_index()?;
        key.cipher.seal(datagram, index).ok_or(SrtcpError::NotAuthentic)
    }

    /// The RTCP in an SRTCP datagram, which is decrypted in place.
    pub fn unprotect<'a>(
        &mut self,
        key: &Key,
        datagram: &'a mut [u8],
    ) -> Result<&'a [u8], SrtcpError> {
        let (ssrc, index, rtcp) = key.cipher.open(datagram).ok_or(SrtcpError::NotAuthentic)?;
        self.ledger(key)?.accept(ssrc, index)?;
        Ok(rtcp)
    }

    fn ledger(&mut self, key: &Key) -> Result<&mut Ledger, SrtcpError> {
        self.ledgers.get_mut(&key.id).map(|(ledger, _)| ledger).ok_or(SrtcpError::NotAuthentic)
    }
}

fn bucket(KeyId(fingerprint, _): KeyId) -> u16 {
    fingerprint as u16
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_resumed_key_has_no_index_for_a_new_user_until_a_later_bound_is_stored() {
        let master = format!("{} {}", "0a".repeat(16), "0b".repeat(12)).parse().unwrap();
        let mut ring = Keyring::default();
        let restored = ring.add(&master, Side::Server);
        assert!(ring.spent(&restored) < ring.safe_bound(&restored));
        ring.skip_to(&restored, 1000);
        let newcomer = ring.add(&master, Side::Server);
        assert!(ring.spent(&newcomer) >= ring.safe_bound(&newcomer));
        ring.confirm_bound(&restored, ring.bound(&restored));
        assert!(ring.spent(&newcomer) < ring.safe_bound(&newcomer));
    }

    #[test]
    fn a_forgotten_key_still_repeats_no_index_and_one_in_use_is_never_forgotten() {
        let master = format!("{} {}", "0a".repeat(16), "0b".repeat(12)).parse().unwrap();
        let mut ring = Keyring::default();
        for expected in 0..3 {
            let key = ring.add(&master, Side::Client);
            ring.remove(key);
            let key = ring.add(&master, Side::Client);
            ring.forget_oldest();
            assert_eq!(ring.ledger(&key).unwrap().spend_index(), Ok(expected));
            ring.remove(key);
            ring.forget_oldest();
            assert!(ring.ledgers.is_empty());
        }
    }
}
