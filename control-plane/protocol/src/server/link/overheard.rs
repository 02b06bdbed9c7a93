//! What a standard server has announced while this call arbitrates for itself.
//!
//! It says each thing once, and cannot be asked. Yet the link stands from step 1 of a merge
//! (TS 24.581 6.5.2.3.1), so what is said before step 2 must be kept for it.

use super::MAX_MIRRORS;
use super::crossings::Crossings;
use crate::Reception;
use crate::server::service::{Announcement, FromUpstream};
use crate::server::state::{CallState, Transmission};
use crate::wire::Indicator;

#[derive(Debug, Default)]
pub(crate) struct Overheard {
    pub streams: Vec<Announcement>,
    pub indicator: Option<Indicator>,
}

impl Overheard {
    /// What a call that is about to split knows.
    pub(crate) fn of(call: &CallState, crossings: &Crossings) -> Self {
        let as_announced = |held: &Transmission| {
            let is_automatic = crossings.is_automatic(held.stream);
            let mode = if is_automatic { Reception::Automatic } else { Reception::Manual };
            Announcement { mode, ..Announcement::of(call, held) }
        };
        let mirrors = call.floor.all().iter().filter(|held| held.sender.is_above());
        let streams = mirrors.map(as_announced).collect();
        Self { streams, indicator: call.above.indicator }
    }

    pub(crate) fn note(&mut self, news: &FromUpstream, indicator: Option<Indicator>) {
        match news {
            FromUpstream::StreamEnded(name) => {
                let known = self.streams.iter().map(|stream| &stream.name).enumerate();
                if let Some(index) = name.select(known) {
                    self.streams.remove(index);
                }
                return;
            }
            // It says nothing of the mode of a stream that has had its Notification.
            FromUpstream::Taken(it) if self.streams.iter().any(|known| known.name == it.name) => {
                return;
            }
            FromUpstream::OverrideEnded => self.streams.retain(|stream| !stream.overrides),
            FromUpstream::Idle => self.streams.clear(),
            FromUpstream::Talkers { talkers, is_all: true } => {
                let overrides = talkers.iter().any(|talker| talker.overrides);
                self.streams.retain(|stream| stream.overrides != overrides);
            }
            _ => {}
        }
        self.indicator = indicator;
        for announced in news.announcements() {
            self.streams.retain(|stream| stream.name != announced.name);
            self.streams.push(announced.clone());
        }
        self.streams.truncate(MAX_MIRRORS);
    }
}
