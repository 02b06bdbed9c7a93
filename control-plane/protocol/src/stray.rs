//! Media without permission (6.3.5.7 of TS 24.380 and TS 24.581). Every service judges it alike.

use std::time::{Duration, Instant};

use crate::TimerSettings;

/// Media and control take different paths, so a transmission's last packets can arrive after its
/// end. For this long they are dropped without a reproach.
const MEDIA_IN_FLIGHT: Duration = Duration::from_millis(500);

/// What is known of one participant's media without permission. Signalling is told each thing once,
/// however long that goes on.
#[derive(Debug, Default)]
pub(crate) struct Stray {
    stopped_at: Option<Instant>,
    is_reported: bool,
    is_unresponsive: bool,
}

impl Stray {
    /// From now on its media is stray, once what is in flight has arrived.
    pub(crate) fn note_end_of_media(&mut self, now: Instant) {
        self.stopped_at = Some(now);
    }

    /// `is_at_fault` decides for a participant that has never transmitted.
    pub(crate) fn deserves_an_answer(&self, now: Instant, is_at_fault: bool) -> bool {
        self.stopped_at.map_or(is_at_fault, |it| now.duration_since(it) >= MEDIA_IN_FLIGHT)
    }

    /// Tells whether that is news to signalling.
    pub(crate) fn note_media(&mut self) -> bool {
        !std::mem::replace(&mut self.is_reported, true)
    }

    /// It has ignored being told to stop. Tells whether that is news to signalling.
    pub(crate) fn note_unresponsive(&mut self) -> bool {
        !std::mem::replace(&mut self.is_unresponsive, true)
    }

    pub(crate) fn is_unresponsive(&self) -> bool {
        self.is_unresponsive
    }

    /// Leaves "not permitted but sends media".
    pub(crate) fn forgive(&mut self, now: Instant) {
        if self.is_reported || self.is_unresponsive {
            *self = Self { stopped_at: Some(now), ..Self::default() };
        }
    }
}

/// For how long a participant is told to stop. Even without a grace, stray media gets one answer in
/// a while and not one per report.
pub(crate) fn revoking_time(timers: &TimerSettings) -> Duration {
    Some(timers.revoke_grace.0).filter(|grace| !grace.is_zero()).unwrap_or(MEDIA_IN_FLIGHT)
}
