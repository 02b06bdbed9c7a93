//! Many nodes on etcd, which alone decides who is alive and who owns a call. [`keys`] has its layout.
//!
//! The store's thread runs these tasks, so that none waits for another's requests:
//!
//! | Task | Job |
//! |---|---|
//! | [`store`] | Writes the control thread's batches, through the [`fence`] |
//! | [`lease`], [`presence`] | Keep the node on the roster, and say how it is |
//! | [`following`] | Watches etcd, keeps the [`roster`] and wakes the three below |
//! | [`survey`] | Finds the calls that fall to this node, for [`adoption`] or [`succession`] |
//! | [`audit`] | Gives up those that others have taken, and makes good a restored [`snapshot`] |
//! | [`handover`] | Takes in what other nodes acknowledged for our calls |

mod adoption;
mod audit;
mod etcd;
mod fence;
mod following;
mod handover;
mod holdings;
mod http;
mod keys;
mod lease;
mod options;
mod owners;
mod presence;
mod quota;
mod roster;
mod snapshot;
mod store;
mod succession;
mod survey;

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::Context;
use tokio::sync::mpsc::{self, UnboundedReceiver};
use tokio::sync::{Mutex, watch};
use tokio::task::LocalSet;

use self::etcd::{Etcd, Transaction};
use self::following::{Cues, Follower};
pub(crate) use self::http::Http;
use self::lease::{Lease, LeaseKeeper};
pub(crate) use self::options::ClusterOptions;
use self::owners::Owners;
use self::presence::Announcer;
pub(crate) use self::presence::LocalNode;
use self::quota::Quota;
use self::roster::Owner;
pub(crate) use self::roster::{Peer, REJOIN_GRACE, Roster};
use self::store::EtcdStore;
use crate::model::record::{self, FORMAT, Format};
use crate::model::{Batch, News, Subject};
use crate::runtime::Control;
use crate::store::{Reporter, StoreThread};

/// How long a node that has rejoined may take to find which of its calls have gone.
const AUDIT_TIME: Duration = Duration::from_secs(5);

/// What the API knows of the cluster.
pub(crate) struct Cluster {
    /// Where the other nodes reach this one's API, which is also its name.
    pub url: Arc<str>,
    pub roster: watch::Receiver<Roster>,
    /// For the other nodes' APIs.
    pub http: Http,
    etcd: Etcd,
    quota: Quota,
    lease: watch::Receiver<Lease>,
}

/// What the tasks that deal in calls work with.
struct Shared {
    etcd: Arc<Etcd>,
    owners: Arc<Owners>,
    /// A task holds it from a write until it has told the control thread, which so hears of changes
    /// in etcd's order. It is not held while an adopted call is read.
    store: Mutex<EtcdStore>,
    cues: Arc<Cues>,
    roster: watch::Receiver<Roster>,
    lease: watch::Receiver<Lease>,
}

impl Cluster {
    /// Registers the node. Also returns the body of the store's thread.
    pub(crate) fn join(
        options: &ClusterOptions,
        node: LocalNode,
        control: Control,
        batches: UnboundedReceiver<Arc<Batch>>,
        reporter: Reporter,
    ) -> anyhow::Result<(Self, StoreThread)> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        // Connections belong to the thread that made them, so the API has its own.
        let ([etcd, etcd_for_api], [http, http_for_api]) = (options.etcd()?, options.peers()?);
        let (etcd, reporter, cues) = (Arc::new(etcd), Arc::new(reporter), Arc::<Cues>::default());
        let (url, owners) =
            (node.url.clone(), Arc::new(Owners::new(etcd.clone(), node.as_owner())));
        let (sender, new_owners) = mpsc::unbounded_channel();
        let mut follower = Follower::new(etcd.clone(), cues.clone(), sender);
        let roster = follower.roster();
        let announcer = Arc::new(Announcer::new(node, etcd.clone(), roster.clone()));
        let keeper = Arc::new(LeaseKeeper::new(etcd.clone(), announcer.clone(), options.lease()));
        let lease = keeper.lease();
        let mut store =
            EtcdStore::new(owners.clone(), lease.clone(), cues.clone(), reporter.clone());
        let joined = runtime.block_on(async {
            check_format(&etcd).await?;
            // Its presence depends on who else has its floating address.
            follower.start_afresh().await?;
            keeper.join().await?;
            let lease = lease.borrow().id;
            store.fence.erect(lease).await?;
            follower.start_afresh().await
        });
        joined.context("cannot join the cluster (see --etcd)")?;

        let store = Mutex::new(store);
        let shared = Arc::new(Shared {
            etcd,
            owners,
            store,
            cues,
            roster: roster.clone(),
            lease: lease.clone(),
        });
        let body = move || {
            let tasks = LocalSet::new();
            tasks.spawn_local(Arc::clone(&keeper).keep(shared.roster.clone(), reporter.clone()));
            tasks.spawn_local(announcer.keep(keeper.lease(), reporter.clone()));
            tasks.spawn_local(follower.follow(keeper.lease()));
            tasks.spawn_local(survey::run(shared.clone(), http));
            tasks.spawn_local(audit::heed(shared.clone(), new_owners));
            tasks.spawn_local(audit::run(shared.clone()));
            tasks.spawn_local(handover::run(shared.clone(), control));
            tasks.block_on(&runtime, write_batches(&shared.store, batches, &reporter));
            drop(tasks);
            if let Err(error) = runtime.block_on(keeper.leave()) {
                tracing::warn!("cannot give the lease back: {error:#}");
            }
        };
        let (http, etcd, quota) = (http_for_api, etcd_for_api, Quota::default());
        Ok((Self { url, roster, http, etcd, quota, lease }, Box::new(body)))
    }

    /// The URL of the node that owns a call or session, be it alive or not. `None` if there is none.
    pub(crate) async fn owner_of(&self, subject: &Subject) -> anyhow::Result<Option<Arc<str>>> {
        let entry = self.etcd.get(&keys::owner(subject)).await?;
        entry.map(|entry| Ok(entry.decode::<Owner>()?.node)).transpose()
    }

    /// Whether etcd answers this node, as far as its lease shows.
    pub(crate) fn is_in_touch(&self) -> bool {
        let lease = self.lease.borrow();
        !lease.is_failing && Instant::now() < lease.ends_at
    }

    /// Whether what a node said at `time`, by its clock, may be about a call that another had adopted.
    pub(crate) fn doubts(&self, node: &Peer, time: impl FnOnce() -> Option<SystemTime>) -> bool {
        let listed = self.roster.borrow().find(&node.url).cloned();
        let Some(listed) = listed.filter(|it| !it.is_displaced) else { return true };
        let is_us = node.url == self.url;
        let rejoined = if is_us { self.lease.borrow().rejoined } else { listed.presence.rejoined };
        let sure_from = rejoined.map(|it| UNIX_EPOCH + Duration::from_millis(it) + AUDIT_TIME);
        (is_us && !self.is_in_touch())
            || sure_from.is_some_and(|sure_from| time().is_some_and(|time| time < sure_from))
    }
}

/// Marks an empty etcd with our format, and refuses a later one.
async fn check_format(etcd: &Etcd) -> anyhow::Result<()> {
    let steps = vec![etcd.put(FORMAT, &record::encode(&Format::CURRENT), 0)];
    etcd.run(Transaction::new(vec![etcd.has_revision(FORMAT, 0)], steps)).await?;
    Format::check(&etcd.get(FORMAT).await?.unwrap_or_default().value)
}

/// Returns when the control thread has stopped.
async fn write_batches(
    store: &Mutex<EtcdStore>,
    mut batches: UnboundedReceiver<Arc<Batch>>,
    reporter: &Reporter,
) {
    while let Some(batch) = batches.recv().await {
        let mut store = store.lock().await;
        reporter.tell(match store.write(&batch).await {
            Ok(lost) => News::Written { lost },
            Err(error) => News::Failed(format!("{error:#}")),
        });
    }
}
