//! What the engine and a store tell each other.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::Subject;

/// One subject's records by name, each a JSON text.
pub(crate) type Records = BTreeMap<String, Arc<str>>;

/// New texts for some of them. `None` removes a record.
pub(crate) type Edits = BTreeMap<String, Option<Arc<str>>>;

/// Writes that take effect together or not at all. An empty one is a probe, which a store is to fail
/// unless it could take others.
pub(crate) type Batch = BTreeMap<Subject, Write>;

/// What is to happen to one call or session.
pub(crate) enum Write {
    Create(Edits),
    Update(Edits),
    Erase,
    /// Leaves what was adopted to the other nodes, because this one cannot restore it.
    Disown,
    /// Changes that were promised here, for the node that turned out to have the call. It is to get
    /// the text in a [`Request::TakeIn`](super::Request::TakeIn).
    HandOver(Arc<str>),
}

impl Write {
    pub(crate) fn edits(&self) -> impl Iterator<Item = (&String, &Option<Arc<str>>)> {
        let edits = match self {
            Self::Create(edits) | Self::Update(edits) => Some(edits),
            Self::Erase | Self::Disown | Self::HandOver(_) => None,
        };
        edits.into_iter().flatten()
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.edits().map(|(name, _)| name.as_str())
    }

    pub(crate) fn bytes(&self) -> usize {
        self.edits().flat_map(|(_, text)| text).map(|text| text.len()).sum()
    }
}

pub(crate) enum News {
    /// The batch is durable, but for the subjects that turned out to be another node's.
    Written { lost: Vec<Subject> },
    /// The batch may or may not have been written, for this reason. It must not land after the next.
    Failed(String),
    /// The next would fail.
    Unreachable(String),
    /// A call or session has become this node's.
    Adopted(Subject, Records),
    /// A call or session has become another's.
    Lost(Subject),
    /// All that an earlier run of this node left has been `Adopted`, as far as it can be.
    Reclaimed,
    /// The store has gone back in time, and this is what it has of one of the node's.
    Holds(Subject, Option<Records>),
}

/// What the engine must know of its store.
#[derive(Clone, Copy)]
pub(crate) struct StoreTraits {
    /// How long the reply to a change that is already in force waits for it.
    pub patience: Duration,
    pub run: Option<Run>,
}

impl Default for StoreTraits {
    /// In a cluster, finding the call's node may take the rest of a second.
    fn default() -> Self {
        Self { patience: Duration::from_millis(400), run: None }
    }
}

/// One start of a node, on a store that can count those even when it is full.
#[derive(Clone, Copy)]
pub(crate) struct Run {
    pub number: u32,
    /// The next run is sure to have a higher number.
    pub is_counted: bool,
}
