//! What the API shows of a cluster.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// The nodes that hold a lease.
#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct ClusterView {
    pub nodes: Vec<PeerView>,
}

/// One node. Its figures may be a second old.
#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct PeerView {
    pub url: String,
    pub role: NodeRole,
    /// Of its least busy shard.
    pub load_percent: u64,
    pub calls: u64,
    pub members: u64,
}

/// Whether a node takes calls, waits for its floating address, or is handing its calls over.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum NodeRole {
    Serving,
    Standby,
    Draining,
}
