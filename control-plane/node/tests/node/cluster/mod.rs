//! Real nodes on a real etcd.

mod access;
mod etcd;
mod failures;
mod floating;
mod following;
mod gaps;
mod leases;
mod moving;
mod outages;
mod ownerless;
mod quorum;
mod serving;
mod storm;
mod tap;
mod upkeep;
mod workload;

use std::io::{BufRead, BufReader};
use std::process::Command;

use serde_json::Value;

pub(crate) use self::etcd::Etcd;
use crate::harness::{Node, PATIENCE, eventually, mcdist};
use crate::recovery::cpus;

/// For a node that is not meant to die, however busy the host is.
const LONG_LEASE: &str = "60s";
const SHORT_LEASE: &str = "2s";

fn serve(etcd: &str, lease: &str) -> Command {
    let mut command = mcdist();
    command.args(["serve", "--etcd", etcd, "--lease", lease, "--cpus", &cpus()[0]]);
    command
}

#[track_caller]
pub(crate) fn await_roster(nodes: &[&Node]) {
    let mut urls: Vec<&str> = nodes.iter().map(|node| node.url.as_str()).collect();
    urls.sort();
    for node in nodes {
        eventually("it knows the others", || {
            let roster = node.get("/v1/cluster");
            roster["nodes"].as_array().unwrap().iter().map(|it| &it["url"]).eq(&urls)
        });
    }
}

pub(crate) fn calls_on(node: &Node) -> u64 {
    node.metric("mcdist_calls", "")
}

fn is_ready(node: &Node) -> bool {
    node.request("GET", "/readyz", "").status == 200
}

/// Sets a call up on this very node, and returns the status.
#[track_caller]
fn put_on(node: &Node, call: &str, settings: &Value) -> u16 {
    let (line, header) = (format!("PUT /v1/calls/{call}"), format!("Mcdist-Node: {}", node.url));
    crate::access::status(node, &line, &header, &settings.to_string())
}

#[track_caller]
fn assert_no_call_has_moved(nodes: &[Node]) {
    for node in nodes {
        let moves =
            ["adopted", "given_up"].map(|it| node.metric(&format!("mcdist_calls_{it}_total"), ""));
        assert_eq!(moves, [0, 0], "{}", node.whole_log());
    }
}

/// The cluster's events, whose ids are not numbers.
struct Events(Box<dyn Iterator<Item = String>>);

impl Events {
    fn follow(node: &Node, after: Option<&str>) -> Self {
        let agent = ureq::Agent::config_builder().proxy(None).timeout_global(Some(2 * PATIENCE));
        let request = ureq::Agent::from(agent.build()).get(format!("{}/v1/events", node.url));
        let reply = request.header("Last-Event-ID", after.unwrap_or_default()).call().unwrap();
        Self(Box::new(BufReader::new(reply.into_body().into_reader()).lines().map(Result::unwrap)))
    }

    /// The next event's id and data.
    #[track_caller]
    fn next(&mut self) -> (String, Value) {
        let mut field = |name: &str| {
            self.0.find_map(|line| line.strip_prefix(name).map(str::to_owned)).expect("an event")
        };
        (field("id: "), serde_json::from_str(&field("data: ")).unwrap())
    }

    /// Reads on to the next event of this type.
    #[track_caller]
    fn find(&mut self, kind: &str) -> (String, Value) {
        self.find_by(|event| event["type"] == kind)
    }

    #[track_caller]
    fn find_by(&mut self, is_wanted: impl Fn(&Value) -> bool) -> (String, Value) {
        std::iter::repeat_with(|| self.next()).find(|(_, event)| is_wanted(event)).unwrap()
    }
}
