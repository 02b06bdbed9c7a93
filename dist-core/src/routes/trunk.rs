//! Tells apart the streams of a link to another node, which all come from one address.
//!
//! A sender that uses the SSRC it was granted is found by that. Any other SSRC on a link could also
//! be a stream that has closed, or has not opened yet, so it is given to a stream only when nothing
//! speaks against that.

use super::{Owner, Routes, Slot};
use crate::spec::Media;

/// The granted SSRCs of this many closed streams are remembered, for audio and for video.
const STREAMS_REMEMBERED: usize = 8;

/// The SSRC that one medium of a stream has been seen to use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Identity {
    #[default]
    Unseen,
    Granted,
    Other(u32),
}

/// The latest closed streams of a link. The far node may go on sending one for a moment.
#[derive(Debug, Default)]
pub(crate) struct Retired([Option<[u32; 2]>; STREAMS_REMEMBERED]);

impl Retired {
    pub(super) fn push(&mut self, ssrcs: [u32; 2]) {
        self.0.rotate_right(1);
        self.0[0] = Some(ssrcs);
    }

    fn has(&self, media: Media, ssrc: u32) -> bool {
        self.0.iter().flatten().any(|ssrcs| ssrcs[media as usize] == ssrc)
    }
}

impl Routes {
    /// Whose a packet from a link is, if no open stream was granted its SSRC.
    pub(super) fn adopt(&mut self, link: Slot, media: Media, ssrc: u32) -> Owner {
        let endpoint = &self.endpoints[link];
        if endpoint.streams.is_empty()
            || endpoint.retired.as_ref().is_some_and(|it| it.has(media, ssrc))
        {
            return Owner::Stray(link);
        }
        let only = |wanted: &dyn Fn(Identity) -> bool| {
            let is_wanted =
                |stream: &Slot| wanted(self.streams[*stream].identities[media as usize]);
            let mut streams = endpoint.streams.iter().copied().filter(is_wanted);
            streams.next().filter(|_| streams.next().is_none())
        };
        let stream = only(&|identity| identity == Identity::Other(ssrc))
            .or_else(|| only(&|identity| identity == Identity::Unseen))
            // Its sender has changed its SSRC.
            .or_else(|| only(&|identity| identity != Identity::Granted));
        stream.map_or(Owner::Ambiguous, |stream| {
            self.streams[stream].identities[media as usize] = Identity::Other(ssrc);
            Owner::Stream(stream)
        })
    }
}
