//! Decides when everything that preceded a close has been read.

use std::collections::VecDeque;

use crate::StreamId;
use crate::io::{MAX_SOCKETS, SocketIndex};

struct Close {
    stream: StreamId,
    /// For each socket, the count of datagrams read at which the close no longer waits for it.
    until: [u64; MAX_SOCKETS],
}

/// A close waits for each socket until that has been seen empty, which is prompt on a quiet shard,
/// or has yielded more than it can hold, which bounds the wait under a flood.
pub(super) struct Closing {
    waiting: VecDeque<Close>,
    read: [u64; MAX_SOCKETS],
    socket_limit: u64,
}

impl Closing {
    pub(super) fn new(socket_limit: u64) -> Self {
        Self { waiting: VecDeque::new(), read: [0; MAX_SOCKETS], socket_limit }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub(super) fn count_read(&mut self, socket: SocketIndex) {
        self.read[socket.get()] += 1;
    }

    pub(super) fn begin(&mut self, stream: StreamId) {
        let until = self.read.map(|read| read + self.socket_limit);
        self.waiting.push_back(Close { stream, until });
    }

    /// Takes note of which sockets still hold media.
    pub(super) fn observe(&mut self, holds_media: [bool; MAX_SOCKETS]) {
        for close in &mut self.waiting {
            for (until, holds_media) in close.until.iter_mut().zip(holds_media) {
                if !holds_media {
                    *until = 0;
                }
            }
        }
    }

    /// The oldest close, if it waits no longer.
    pub(super) fn pop_due(&mut self) -> Option<StreamId> {
        let is_due = |close: &mut Close| {
            self.read.iter().zip(close.until).all(|(read, until)| *read >= until)
        };
        self.waiting.pop_front_if(is_due).map(|close| close.stream)
    }
}
