//! Three etcd servers, each on a host of its own, and what can befall one.

use mcdist_testkit::Namespace;
use serde_json::Value;

use super::Etcd;
use crate::harness::{Folder, eventually};

/// Longer than the default, so that a busy host seldom causes an election.
const TIMING: [&str; 3] = ["--heartbeat-interval=100", "--election-timeout=1300", "--pre-vote"];

#[derive(Clone, Copy, Debug)]
pub(super) enum Fault {
    Kill,
    Freeze,
    /// Nodes still reach it.
    CutFromPeers,
    CutFromAll,
}

/// Who leads, and since which election.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Reign {
    pub leader: usize,
    pub term: u64,
}

pub(super) struct Quorum {
    servers: [(Etcd, Namespace); 3],
}

impl Quorum {
    /// To be called in the `hub`, which routes between the servers.
    pub(super) fn start(hub: &Namespace) -> Option<Self> {
        hub.run("echo 1 > /proc/sys/net/ipv4/ip_forward");
        let mut servers = Vec::new();
        for number in 0..3 {
            let (host, address) = (Namespace::create(), format!("10.1.{number}.2"));
            let near = format!("10.1.{number}.1");
            let ends = [&near, &address].map(|end| format!("{end}/24"));
            hub.link(&format!("etcd{number}"), &[&ends[0]], &host, &[&ends[1]]);
            host.run(&format!("ip route add default via {near}"));
            let etcd = Etcd::prepare(&format!("http://{address}"), &address, Folder::in_memory())?;
            servers.push((etcd, host));
        }
        let peers =
            servers.iter().enumerate().map(|(name, it)| format!("{name}={}", it.0.peer_url));
        let cluster = format!("--initial-cluster={}", peers.collect::<Vec<_>>().join(","));
        for (name, (etcd, host)) in servers.iter_mut().enumerate() {
            etcd.flags = vec![format!("--name={name}"), cluster.clone()];
            etcd.flags.extend(TIMING.map(str::to_owned));
            host.enter(|| etcd.launch());
        }
        servers.iter_mut().for_each(|(etcd, _)| etcd.await_ready());
        Some(Self { servers: servers.try_into().ok()? })
    }

    /// For `--etcd`, starting with this server.
    pub(super) fn urls(&self, first: usize) -> String {
        [0, 1, 2].map(|offset| &*self.servers[(first + offset) % 3].0.urls[0]).join(",")
    }

    /// Waits until all servers but that one follow one of their number.
    pub(super) fn await_leader(&self, without: Option<usize>) -> Reign {
        let status = |number: usize| -> Option<(usize, Value)> {
            let text = self.servers[number].0.ask("/v3/maintenance/status", Some("{}"))?;
            Some((number, serde_json::from_str(&text).ok()?))
        };
        let agreed = || {
            let asked = (0..3).filter(|&number| Some(number) != without);
            let all: Vec<(usize, Value)> = asked.map(status).collect::<Option<_>>()?;
            let (leader, own) =
                all.iter().find(|(_, it)| it["leader"] == it["header"]["member_id"])?;
            let term = own["raftTerm"].as_str()?.parse().ok()?;
            let is_agreed = all.iter().all(|(_, it)| it["leader"] == own["leader"]);
            is_agreed.then_some(Reign { leader: *leader, term })
        };
        let mut reign = None;
        eventually("etcd has a leader", || {
            std::thread::sleep(std::time::Duration::from_millis(50));
            reign = agreed();
            reign.is_some()
        });
        reign.unwrap()
    }

    pub(super) fn strike(&mut self, server: usize, fault: Fault) {
        match fault {
            Fault::Kill => self.servers[server].0.kill(),
            Fault::Freeze => self.servers[server].0.hang(),
            Fault::CutFromPeers | Fault::CutFromAll => self.route(server, fault, "add"),
        }
    }

    pub(super) fn heal(&mut self, server: usize, fault: Fault) {
        let (etcd, host) = &mut self.servers[server];
        match fault {
            Fault::Kill => host.enter(|| etcd.resume()),
            Fault::Freeze => etcd.thaw(),
            Fault::CutFromPeers | Fault::CutFromAll => self.route(server, fault, "delete"),
        }
    }

    /// To the others, a host that sends nothing is one that gets nothing.
    fn route(&self, server: usize, fault: Fault, verb: &str) {
        let peers = (0..3).filter(|&other| other != server).map(|other| format!("10.1.{other}.2"));
        let nodes = matches!(fault, Fault::CutFromAll).then(|| format!("10.1.{server}.1"));
        let commands = peers.chain(nodes).map(|it| format!("ip route {verb} blackhole {it}\n"));
        self.servers[server].1.run(&commands.collect::<String>());
    }
}
