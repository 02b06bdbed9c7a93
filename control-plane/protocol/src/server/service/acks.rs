//! The acknowledgements that upstream waits for from those behind us (TS 24.581 6.5.5.5.2).

use std::collections::BTreeMap;

use crate::server::state::PartyId;
use crate::wire::TrackInfo;

/// For each party and kind of message, the track that its acknowledgement is to go up.
#[derive(Debug)]
pub(super) struct AcksOwed<Kind>(BTreeMap<(PartyId, Kind), TrackInfo>);

impl<Kind> Default for AcksOwed<Kind> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<Kind: Copy + Ord> AcksOwed<Kind> {
    pub(super) fn expect(&mut self, party: PartyId, kind: Kind, track: Option<TrackInfo>) {
        self.0.extend(track.map(|track| ((party, kind), track)));
    }

    pub(super) fn is_owed(&self, party: PartyId, kind: Kind) -> bool {
        self.0.contains_key(&(party, kind))
    }

    pub(super) fn take(&mut self, party: PartyId, kind: Kind) -> Option<TrackInfo> {
        self.0.remove(&(party, kind))
    }

    pub(super) fn forget(&mut self, party: PartyId) {
        self.0.retain(|&(debtor, _), _| debtor != party);
    }
}
