//! API load during which something dies, and a ledger of what was acknowledged.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use mcdist_client::Api;
use serde_json::{Value, json};

use crate::harness::{Member, Node, eventually};

const THREADS: usize = 6;
/// Acknowledged before each death.
const REQUESTS: usize = 60;

#[derive(Default)]
pub(crate) struct Ledger {
    /// Each path that must exist, with its view, or `None` for one that must not.
    paths: BTreeMap<String, Option<Value>>,
    rounds: usize,
}

impl Ledger {
    /// Sets calls up and takes some apart through each of these APIs, and has `kill` done meanwhile.
    /// Returns the errors.
    pub(crate) fn churn(&mut self, urls: &[&str], kill: impl FnOnce()) -> Vec<String> {
        self.churn_at("127.0.0.1", urls, kill)
    }

    /// Likewise, with members at this address.
    pub(crate) fn churn_at(&mut self, ip: &str, urls: &[&str], kill: impl FnOnce()) -> Vec<String> {
        self.rounds += 1;
        let (acknowledged, is_over) = (AtomicUsize::new(0), AtomicBool::new(false));
        let member = Member { control: None, ..Member::handset_at(ip) };
        let offer = json!({ "user": "sip:unit@fire.example", "offer": member.sdp() });
        let round = self.rounds;
        let work = |thread: usize| {
            let api = Api::new(urls[thread % urls.len()]).unwrap();
            let mut paths = BTreeMap::new();
            let calls = (0..).map(|call| format!("/v1/calls/{round}-{thread}-{call}"));
            for (path, body) in calls.flat_map(|call| steps(&call, &offer)) {
                // Until it is acknowledged, a request may or may not take effect.
                paths.retain(|known: &String, _| {
                    !format!("{known}/").starts_with(&format!("{path}/"))
                });
                let reply = match &body {
                    _ if is_over.load(Relaxed) => break,
                    Some(body) => api.put(&path, body).map(Some),
                    None => api.delete(&path).map(|()| None),
                };
                let view = match reply {
                    Ok(view) => view,
                    Err(error) => return (paths, Some(error.to_string())),
                };
                paths.insert(path, view);
                acknowledged.fetch_add(1, Relaxed);
            }
            (paths, None)
        };
        std::thread::scope(|scope| {
            let threads: Vec<_> = (0..THREADS).map(|it| scope.spawn(move || work(it))).collect();
            eventually("the load is under way", || acknowledged.load(Relaxed) >= REQUESTS);
            kill();
            is_over.store(true, Relaxed);
            let outcomes = threads.into_iter().map(|thread| thread.join().unwrap());
            let errors = outcomes.filter_map(|(paths, error)| {
                self.paths.extend(paths);
                error
            });
            errors.collect()
        })
    }

    /// The SSRCs and the session id are drawn at random, so the SDP shows that it is the same member.
    #[track_caller]
    pub(crate) fn check(&self, node: &Node) {
        let session = |view: &Value| {
            let sdp = view["answer"].as_str().or(view["offer"].as_str());
            sdp.map(|sdp| sdp.split(' ').nth(1).unwrap().to_owned())
        };
        assert!(self.paths.values().flatten().count() >= self.rounds * THREADS);
        for (path, view) in &self.paths {
            let reply = node.request("GET", path, "");
            assert_eq!(reply.status, if view.is_some() { 200 } else { 404 }, "{path}: {reply:?}");
            assert_eq!(session(&reply.json), view.as_ref().and_then(session), "{path}");
        }
    }
}

/// Each a path, with a body to put or else to be deleted. One call is left, with two members.
fn steps(call: &str, offer: &Value) -> Vec<(String, Option<Value>)> {
    let settings = json!({ "service": "mcvideo" });
    let member = |call: &str, id| (format!("{call}/members/{id}"), Some(offer.clone()));
    let gone = format!("{call}-gone");
    vec![
        (call.to_owned(), Some(settings.clone())),
        member(call, "first"),
        member(call, "second"),
        member(call, "third"),
        (member(call, "second").0, None),
        (gone.clone(), Some(settings)),
        member(&gone, "first"),
        (gone, None),
    ]
}
