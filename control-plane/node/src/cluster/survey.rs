//! Finding the calls that fall to this node: those of one that is dead, draining or without its address.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::http::Request;
use futures_util::future::{join_all, try_join};
use tokio::time::{sleep_until, timeout};

use super::adoption::adopt;
use super::lease::Lease;
use super::owners::Title;
use super::roster::{Owner, REJOIN_GRACE, Roster};
use super::store::Orphan;
use super::succession::take_over;
use super::{Http, Shared, keys};

/// How long the others leave a call to a standby that may be about to get its address.
const STANDBY_GRACE: Duration = Duration::from_secs(1);
/// Between surveys, while calls are changing hands.
const REPEAT: Duration = Duration::from_secs(1);
/// How long a node without a lease has to show that it is alive. A dead host costs its calls this much.
const SIGN_OF_LIFE: Duration = Duration::from_millis(250);

pub(super) async fn run(shared: Arc<Shared>, http: Http) {
    let (mut rosters, mut serves) = (shared.roster.clone(), true);
    let (mut revisions, mut changed_at, mut due) =
        (Vec::new(), Instant::now(), Some(Instant::now()));
    loop {
        let roster = rosters.borrow_and_update().clone();
        let has_served = std::mem::replace(&mut serves, roster.upholds(&shared.owners.us));
        if serves && !has_served {
            // Only we look at our part of the index from now on.
            shared.cues.audit.notify_one();
        }
        if revisions != roster.revisions() {
            (revisions, changed_at) = (roster.revisions(), Instant::now());
            due = Some(changed_at);
        }
        if due.is_some_and(|due| due <= Instant::now()) {
            let is_settled =
                survey(&shared, &http, &roster, changed_at).await.unwrap_or_else(|error| {
                    tracing::warn!("cannot settle who owns which call: {error:#}");
                    false
                });
            due = (!is_settled).then(|| Instant::now() + REPEAT);
            shared.store.lock().await.holdings.finish_reclaiming();
        }
        tokio::select! {
            _ = rosters.changed() => {}
            () = shared.cues.survey.notified() => due = Some(Instant::now()),
            () = sleep_until(due.unwrap_or(changed_at).into()), if due.is_some() => {}
        }
    }
}

/// Tells whether no call is about to change hands.
async fn survey(
    shared: &Arc<Shared>,
    http: &Http,
    roster: &Roster,
    changed_at: Instant,
) -> anyhow::Result<bool> {
    let (us, lease) = (&shared.owners.us, *shared.lease.borrow());
    if !roster.upholds(us) {
        return Ok(true);
    }
    let is_fresh = changed_at.elapsed() < STANDBY_GRACE;
    let Unserved { titles, is_indexed, is_final } = unserved(shared, roster, is_fresh).await?;
    let mut is_settled = is_final;
    // A session can join only a call on its own node, so these runs' calls are not spread.
    let with_sessions = titles.iter().filter(|title| !title.subject.is_call());
    let with_sessions: BTreeSet<u64> = with_sessions.map(|title| title.owner.run).collect();
    let mut orphans = Vec::new();
    for title in titles {
        let key = keys::owner(&title.subject);
        let lot = if with_sessions.contains(&title.owner.run) { None } else { Some(&*key) };
        is_settled &= roster.heir(lot, &title.owner, false).is_none();
        if roster.heir(lot, &title.owner, is_fresh).is_some_and(|it| it.presence.run == us.run) {
            let node_revision = roster.find(&title.owner.node).map_or(0, |it| it.revision);
            orphans.push(Orphan { title, node_revision });
        }
    }
    if is_fresh && is_indexed && roster.nodes.iter().all(|peer| peer.presence.indexes) {
        orphans = take_over(shared, lease.id, orphans).await;
    }
    let awaited = likely_to_return(us, http, &orphans, roster, lease).await;
    orphans.retain(|orphan| !awaited.contains(&orphan.title.owner.node));
    adopt(shared, lease.id, orphans).await?;
    Ok(is_settled)
}

/// The calls whose owners do not serve them.
struct Unserved {
    titles: Vec<Title>,
    /// The index has every call, so the first release owns none.
    is_indexed: bool,
    /// The index needs no second look but for these.
    is_final: bool,
}

async fn unserved(shared: &Shared, roster: &Roster, is_fresh: bool) -> anyhow::Result<Unserved> {
    let serving = roster.nodes.iter().filter(|peer| peer.takes_calls());
    let indexed = shared.owners.of_all_but(serving.map(|peer| peer.presence.run).collect());
    let (indexed, all) = try_join(indexed, shared.owners.all_unless_indexed()).await?;
    // Mostly their heirs are about to replace them.
    if !is_fresh {
        shared.owners.prune(&indexed).await?;
    }
    let Some(mut all) = all else {
        return Ok(Unserved { titles: indexed, is_indexed: true, is_final: true });
    };
    all.retain(|title| !roster.upholds(&title.owner));
    Ok(Unserved { titles: all, is_indexed: false, is_final: !is_fresh || indexed.is_empty() })
}

/// A lease also ends when etcd stalls or errs. So a node that has just lost one keeps its calls
/// for a while if it still answers, or if we have just lost ours too.
async fn likely_to_return(
    us: &Owner,
    http: &Http,
    orphans: &[Orphan],
    roster: &Roster,
    lease: Lease,
) -> BTreeSet<Arc<str>> {
    let are_we_new = lease.granted_at.elapsed() < REJOIN_GRACE;
    let has_just_gone = |owner: &&Owner| {
        let is_absent = !owner.node.is_empty() && roster.find(&owner.node).is_none();
        is_absent
            && !owner.shares_address(us)
            && (are_we_new || roster.absent_for(REJOIN_GRACE).any(|it| it.url == owner.node))
    };
    let gone = orphans.iter().map(|orphan| &orphan.title.owner).filter(has_just_gone);
    let gone: BTreeSet<Arc<str>> = gone.map(|owner| Arc::clone(&owner.node)).collect();
    if are_we_new && lease.rejoined.is_some() {
        return gone;
    }
    let probes = gone.into_iter().map(async |node| answers(http, &node).await.then_some(node));
    join_all(probes).await.into_iter().flatten().collect()
}

async fn answers(http: &Http, node: &str) -> bool {
    let Ok(request) = Request::get(format!("{node}/healthz")).body(Body::empty()) else {
        return false;
    };
    let reply = timeout(SIGN_OF_LIFE, http.send(request)).await;
    // A proxy in front of a dead node answers too, but not so.
    reply.is_ok_and(|reply| reply.is_ok_and(|reply| reply.status().is_success()))
}
