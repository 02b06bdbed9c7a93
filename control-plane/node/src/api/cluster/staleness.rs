//! Only its owner speaks for a call. A node that is cut off goes on with calls that others have adopted,
//! and soon reports them inactive. Signalling must not hear that.

use std::time::{Duration, Instant, SystemTime};

use serde::Deserialize;
use tokio::time::timeout;

use crate::cluster::{Cluster, Peer};
use crate::model::{Id, Subject};

/// How long an event waits for etcd, on a node that has not heard from etcd lately.
const PATIENCE: Duration = Duration::from_millis(100);
/// When etcd does not answer, events pass unchecked for this long. An emergency's must get through.
const PAUSE: Duration = Duration::from_secs(1);

/// Judges one node's events for one reader.
#[derive(Default)]
pub(super) struct Sieve {
    failed_at: Option<Instant>,
}

#[derive(Deserialize)]
struct Event {
    time: String,
    call: Option<Id>,
    session: Option<Id>,
}

impl Sieve {
    pub(super) async fn is_stale(&mut self, cluster: &Cluster, node: &Peer, event: &str) -> bool {
        let read = || serde_json::from_str::<Event>(event).ok();
        let time = || -> Option<SystemTime> { humantime::parse_rfc3339(&read()?.time).ok() };
        if !cluster.doubts(node, time) || self.failed_at.is_some_and(|at| at.elapsed() < PAUSE) {
            return false;
        }
        let about = |it: Event| it.call.map(Subject::Call).or(it.session.map(Subject::Session));
        let Some(subject) = read().and_then(about) else { return false };
        let patience = if cluster.is_in_touch() { Duration::MAX } else { PATIENCE };
        let Ok(Ok(owner)) = timeout(patience, cluster.owner_of(&subject)).await else {
            self.failed_at = Some(Instant::now());
            return false;
        };
        // Without an owner it has ended, or is an emergency call that is not stored yet.
        owner.is_some_and(|owner| owner != node.url)
    }
}
