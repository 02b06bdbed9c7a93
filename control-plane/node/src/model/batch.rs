//! What the engine and a store tell each other.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Subject;

/// One subject's records by name, each a JSON text.
pub(crate) type Records = BTreeMap<String, Arc<str>>;

/// New texts for some of them. `None` removes a record.
pub(crate) type Edits = BTreeMap<String, Option<Arc<str>>>;

/// Writes that take effect together or not at all.
pub(crate) type Batch = BTreeMap<Subject, Write>;

/// What is to happen to one call or session.
pub(crate) enum Write {
    Create(Edits),
    Update(Edits),
    Erase,
    /// Takes back an `Erase` that failed, in case it got through all the same.
    Reinstate(Edits),
    /// Leaves what was adopted to the other nodes, because this one cannot restore it.
    Disown,
}

impl Write {
    pub(crate) fn edits(&self) -> impl Iterator<Item = (&String, &Option<Arc<str>>)> {
        let edits = match self {
            Self::Create(edits) | Self::Update(edits) | Self::Reinstate(edits) => Some(edits),
            Self::Erase | Self::Disown => None,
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
    /// The batch may or may not have been written, for this reason.
    Failed(String),
    /// The next would fail.
    Unreachable(String),
    /// A call or session has become this node's.
    Adopted(Subject, Records),
    /// A call or session has become another's.
    Lost(Subject),
    /// All that an earlier run of this node left has been `Adopted`, as far as it can be.
    Reclaimed,
}
