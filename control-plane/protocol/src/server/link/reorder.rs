//! Which of upstream's news has been overtaken.

/// A sequence number this far behind the latest was overtaken. One further off means a new start.
pub(super) const REORDER_WINDOW: u16 = 64;

/// The sequence numbers of upstream's latest announcement of a stream, and of its latest end.
#[derive(Debug, Default)]
pub(super) struct LatestNews {
    announced: Option<u16>,
    ended: Option<u16>,
}

impl LatestNews {
    /// An announcement is stale only if an end has overtaken it, and the other way round.
    pub(super) fn accept(&mut self, sequence: u16, announces: bool) -> bool {
        let (same, opposite) = if announces {
            (&mut self.announced, &mut self.ended)
        } else {
            (&mut self.ended, &mut self.announced)
        };
        // One message can be both.
        let is_ahead = |other: u16| (1..REORDER_WINDOW).contains(&other.wrapping_sub(sequence));
        if opposite.is_some_and(is_ahead) {
            return false;
        }
        if !same.is_some_and(is_ahead) {
            *same = Some(sequence);
        }
        // A number that is far behind would seem to be ahead again when the numbers wrap.
        if opposite.is_some_and(|other| sequence.wrapping_sub(other) >= REORDER_WINDOW) {
            *opposite = None;
        }
        true
    }
}
