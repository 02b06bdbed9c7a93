//! Where calls outlive the process. A store runs on a thread of its own, takes one [`Batch`] at a
//! time from the control thread, and answers with [`News`]. It never looks inside a record.

mod disk;
mod punctual;
mod runs;

use std::sync::Arc;

use crossbeam::channel::{self, Receiver, Sender};
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};

pub(crate) use self::disk::Disk;
use crate::model::{Batch, News, StoreTraits};

/// The body of a store's thread.
pub(crate) type StoreThread = Box<dyn FnOnce() + Send>;

/// The control thread's end of a store. Dropping it ends the store's thread.
pub(crate) struct Store {
    pub batches: UnboundedSender<Arc<Batch>>,
    pub news: Receiver<News>,
    pub traits: StoreTraits,
}

/// The way back from the store's thread.
pub(crate) struct Reporter {
    news: Sender<News>,
    wake_control: Box<dyn Fn() + Send + Sync>,
}

impl Store {
    pub(crate) fn connect(
        wake_control: impl Fn() + Send + Sync + 'static,
    ) -> (Self, UnboundedReceiver<Arc<Batch>>, Reporter) {
        let (batches, inbox) = mpsc::unbounded_channel();
        let (sender, news) = channel::unbounded();
        (
            Self { batches, news, traits: StoreTraits::default() },
            inbox,
            Reporter { news: sender, wake_control: Box::new(wake_control) },
        )
    }
}

impl Reporter {
    pub(crate) fn tell(&self, news: News) {
        // The control thread goes first when the node stops.
        let _ = self.news.send(news);
        (self.wake_control)();
    }
}
