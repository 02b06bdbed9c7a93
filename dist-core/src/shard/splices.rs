//! Leaves each spliced stream's position where a next run can find it.

use crate::Channel;
use crate::io::{Recipient, Seams};
use crate::routes::{Endpoint, Slot};
use crate::types::spec::Media;

/// It does nothing unless the shard's memory outlives it.
pub(super) struct Splices(pub(super) Option<Seams>);

impl Splices {
    /// For when the stream has moved on.
    pub(super) fn note(&self, slot: Slot, endpoint: &Endpoint, media: Media) {
        if let Some(seams) = &self.0
            && let Some(recipient) = recipient(endpoint, media)
            && let Some(seam) = endpoint.own_stream(media).and_then(|own| own.splicer().seam())
        {
            seams.note(place(slot, media), recipient, seam);
        }
    }

    /// For an endpoint that is removed.
    pub(super) fn forget(&self, slot: Slot) {
        if let Some(seams) = &self.0 {
            Media::ALL.into_iter().for_each(|media| seams.clear(place(slot, media)));
        }
    }
}

/// With its SSRC, this names a spliced stream in any run.
pub(super) fn recipient(endpoint: &Endpoint, media: Media) -> Option<Recipient> {
    endpoint.address(Channel::rtp(media)).map(|remote| Recipient::new(remote, 0))
}

fn place(slot: Slot, media: Media) -> usize {
    slot as usize * Media::ALL.len() + media as usize
}
