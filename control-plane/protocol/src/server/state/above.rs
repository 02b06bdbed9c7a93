//! What a non-controlling function knows of the whole tree's call, besides its streams.

use crate::CallType;
use crate::wire::Indicator;

/// The default is that of a call which arbitrates.
#[derive(Debug, Default)]
pub(crate) struct Above {
    /// From upstream's latest news.
    pub indicator: Option<Indicator>,
    /// A transmission has ended, and upstream has yet to say whether another follows it.
    pub may_be_busy: bool,
}

impl Above {
    pub(crate) fn call_type(&self) -> CallType {
        self.indicator.map(Indicator::call_type).unwrap_or_default()
    }
}
