//! Many nodes on etcd, which alone decides who is alive and who owns a call.
//!
//! | Key, after the prefix | Holds | Ends with the node's lease |
//! |---|---|---|
//! | `format`, `calls/{call}/…`, `sessions/{session}/…` | The records of the embedded store | |
//! | `owners/{call}`, `owners/sessions/{session}` | Its [`Owner`](roster::Owner) | |
//! | `nodes/{url}`, `loads/{url}` | A [`Presence`](roster::Presence), and how busy that node is | Yes |
//! | `fences/{url}` | Nothing. Each of that node's writes names its revision | Yes |

mod adoption;
mod etcd;
mod http;
mod keeper;
mod membership;
mod options;
mod roster;

use std::sync::Arc;

use anyhow::Context;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::sync::watch;

use self::etcd::Etcd;
pub(crate) use self::http::Http;
use self::keeper::Keeper;
use self::membership::Membership;
pub(crate) use self::membership::Newcomer;
pub(crate) use self::options::ClusterOptions;
use self::roster::{Owner, owner_key};
pub(crate) use self::roster::{Peer, Roster};
use crate::model::Subject;
use crate::store::{Batch, Life, Reporter};

/// What the API knows of the cluster.
pub(crate) struct Cluster {
    /// Where the other nodes reach this one's API, which is also its name.
    pub url: Arc<str>,
    pub roster: watch::Receiver<Roster>,
    /// For the other nodes' APIs.
    pub http: Http,
    etcd: Etcd,
}

impl Cluster {
    /// Registers the node. Also returns the store thread's life.
    pub(crate) fn join(
        options: &ClusterOptions,
        newcomer: Newcomer,
        batches: UnboundedReceiver<Arc<Batch>>,
        reporter: Reporter,
    ) -> anyhow::Result<(Self, Life)> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (url, owner) = (Arc::clone(&newcomer.url), newcomer.as_owner());
        let (http, etcd) = (options.peers()?, Arc::new(options.etcd()?));
        let mut membership = Membership::new(Arc::clone(&etcd), newcomer, options.lease());
        runtime.block_on(membership.join()).context("cannot join the cluster (see --etcd)")?;
        let roster = membership.roster();
        let keeper = Keeper::new(etcd, owner, membership.roster());
        let life = move || {
            runtime.block_on(async {
                tokio::select! {
                    () = keeper.run(batches, &reporter) => {}
                    () = membership.keep(&reporter) => {}
                }
                membership.leave().await;
            });
        };
        // Connections belong to the thread that made them, so the API has its own.
        Ok((Self { url, roster, http, etcd: options.etcd()? }, Box::new(life)))
    }

    /// The URL of the node that owns a call or session, be it alive or not. `None` if there is none.
    pub(crate) async fn owner_of(&self, subject: &Subject) -> anyhow::Result<Option<Arc<str>>> {
        let entry = self.etcd.get(&owner_key(subject)).await?;
        entry.map(|entry| Ok(entry.decode::<Owner>()?.node)).transpose()
    }
}
