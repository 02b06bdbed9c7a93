//! What PoC adds at the edges of a burst. Before its grant, a limited segment may be sent, and is
//! held. After its Release, the media that the Release overtook is awaited.

use crate::server::interface::MediaReport;

/// What a talker says in giving up the floor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ending {
    /// Of its last RTP packet.
    pub last_sequence: Option<u16>,
    /// How many seconds the burst is to be stored.
    pub media_lifetime: Option<u32>,
}

/// How far a burst is from having started, and from having ended.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Edges {
    held: u16,
    ending: Option<Ending>,
    awaits_packet: bool,
    awaits_message: bool,
    is_silent: bool,
}

impl Edges {
    pub(crate) fn holding(held: u16) -> Self {
        Self { held, ..Self::default() }
    }

    /// How many packets are held until somebody can hear them. The talker has no Granted yet.
    pub(crate) fn held(&self) -> u16 {
        self.held
    }

    pub(crate) fn play_out(&mut self) {
        self.held = 0;
    }

    /// Set while the burst is pending release.
    pub(crate) fn ending(&self) -> Option<Ending> {
        self.ending
    }

    /// Waits for the packet that `ending` names, if any, and perhaps for an MSRP message.
    pub(crate) fn release(&mut self, ending: Ending, awaits_message: bool) {
        self.ending = Some(ending);
        self.awaits_packet = ending.last_sequence.is_some();
        self.awaits_message = awaits_message;
    }

    pub(crate) fn note(&mut self, report: MediaReport) {
        match report {
            MediaReport::Active(_) => self.is_silent = false,
            MediaReport::Silent(_) => self.is_silent = true,
            MediaReport::Reached(_) => self.awaits_packet = false,
            MediaReport::MessagesDone(_) => self.awaits_message = false,
            MediaReport::Ssrcs(..)
            | MediaReport::Stray(_)
            | MediaReport::Content(_)
            | MediaReport::Unannounced(..) => {}
        }
    }

    /// It has been released, and all of its media has come.
    pub(crate) fn is_complete(&self) -> bool {
        self.ending.is_some() && !self.awaits_packet && !self.awaits_message
    }

    /// The silence timer has expired, as far as RTP goes.
    pub(crate) fn is_silent(&self) -> bool {
        self.is_silent
    }
}
