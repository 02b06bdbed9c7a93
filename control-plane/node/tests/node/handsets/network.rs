//! Through a real NAT, and over a real wire, on every back end.

use std::io::IoSliceMut;
use std::os::fd::AsRawFd;

use mcdist_testkit::{Namespace, need, need_namespaces, need_tools};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};

use super::*;
use crate::harness::{eventually, rtp};
use crate::serve::refusal;

/// A node at 10.0.0.1, and on its wire a router whose NAT hides 192.168.1.0/24 behind 10.0.0.2.
struct Network {
    router: Namespace,
    cell: Namespace,
}

impl Network {
    /// Forgets every mapping, as a NAT that restarts does, and gives out ports from `first` on.
    fn restart_nat(&self, first: u16) {
        let last = first + 999;
        self.router.run(&format!(
            "nft 'flush ruleset; table ip nat {{
                chain mappings {{ type filter hook prerouting priority raw; ct zone set {first}; }}
                chain out {{ type nat hook postrouting priority srcnat;
                    ip saddr 192.168.1.0/24 meta l4proto udp snat to 10.0.0.2:{first}-{last} random; }}
            }}'"
        ));
    }
}

fn on_each_back_end(flags: &str, test: fn(&Node, &Network)) {
    if !need_namespaces() || !need_tools(&["nft"]) {
        return;
    }
    for back_end in ["uring", "sockets", "xdp"] {
        let [home, router, cell] = [(); 3].map(|()| Namespace::create());
        let routers = ["10.0.0.2/24", "10.0.0.200/24", "fd01::2/64"];
        home.link("wan", &["10.0.0.1/24", "fd01::1/64"], &router, &routers);
        router.link("lan", &["192.168.1.1/24"], &cell, &["192.168.1.2/24"]);
        router.run("echo 1 > /proc/sys/net/ipv4/ip_forward");
        cell.run("ip route add default via 192.168.1.1");
        let choice = match back_end {
            "uring" => "--io auto",
            "sockets" => "--io sockets",
            _ => "--xdp wan",
        };
        let flags = format!("--bind 10.0.0.1,fd01::1 {choice} {flags}");
        home.enter(|| {
            let node = node_with_call(&flags.split_whitespace().collect::<Vec<_>>());
            let shard = &node.logged("shard started")[0];
            if back_end == "xdp" {
                // Only AF_XDP gets past the firewall.
                home.run(&format!(
                    "nft 'table inet sockets {{ chain out {{ type filter hook output priority 0;
                        udp sport {{ {}, {} }} drop; }}; }}'",
                    shard["audio_port"], shard["video_port"]
                ));
            }
            if need(back_end, shard["backend"].as_str().unwrap().contains(back_end)) {
                test(&node, &Network { router, cell });
            }
        });
    }
}

/// Sends until a copy arrives, since AF_XDP must first find its way.
#[track_caller]
fn await_video(talker: &Device, viewer: &Device, sequence: u16) {
    eventually("video arrives", || {
        talker.send_video(&rtp(talker.ssrc, sequence));
        std::iter::from_fn(|| waiting(&viewer.video)).any(|it| it == rtp(talker.ssrc, sequence))
    });
}

#[test]
fn handsets_behind_a_nat_talk_and_listen_through_a_rebinding() {
    on_each_back_end("", |node, network| {
        network.restart_nat(20_000);
        let mut events = node.events(None);
        let [talker, viewer] = [("engine-7", false), ("chief", true)].map(|(id, receive_only)| {
            let options = json!({ "learn_from": ["10.0.0.0/25"], "receive_only": receive_only });
            network.cell.enter(|| Device::at("192.168.1.2")).join_with(node, "fire", id, options)
        });
        talker.transmit();
        assert_eq!(events.find_type("address_learned")["member"], "engine-7");
        assert_eq!(talker.learned(node, "video"), None, "control is learned apart");

        for (first, sequence) in [(20_000, 1), (21_000, 2)] {
            network.restart_nat(first);
            let is_mapped = |device: &Device, channel| {
                device.learned(node, channel).is_some_and(|address| {
                    address.ip().to_string() == "10.0.0.2" && address.port() / 1000 == first / 1000
                })
            };
            viewer.send_video(&rtp(viewer.ssrc, 0)[..12]);
            viewer.send_rtcp(&empty_report(viewer.ssrc));
            viewer.send_datagram(&empty_report(viewer.header_ssrc));
            eventually("keep-alives open each path", || {
                ["video", "video_rtcp", "control"].iter().all(|it| is_mapped(&viewer, it))
            });
            await_video(&talker, &viewer, sequence);
            talker.send_rtcp(&sender_report(talker.ssrc));
            assert_eq!(viewer.next_rtcp(), sender_report(talker.ssrc));
            eventually("the talker is followed", || is_mapped(&talker, "video"));
        }
        assert_eq!(events.find_type("address_changed")["member"], "chief");
        assert_eq!(node.get("/v1/calls/fire")["transmitters"][0]["member"], "engine-7");
        assert_eq!(node.get(&viewer.path)["counters"]["packets_received"], 0);
        talker.assert_no_video();
        talker.end();
    });
}

/// The DSCP of the next datagram, as the receiving kernel read it from the IP header.
fn next_dscp(socket: &UdpSocket) -> u8 {
    let (mut payload, mut ancillary) = ([0; 2048], nix::cmsg_space!(i32));
    let (file, slices) = (socket.as_raw_fd(), &mut [IoSliceMut::new(&mut payload)]);
    let received = recvmsg::<()>(file, slices, Some(&mut ancillary), MsgFlags::empty()).unwrap();
    match received.cmsgs().unwrap().next() {
        Some(ControlMessageOwned::Ipv4Tos(class)) => class >> 2,
        Some(ControlMessageOwned::Ipv6TClass(class)) => class as u8 >> 2,
        other => panic!("{other:?}"),
    }
}

#[test]
fn voice_video_and_control_are_marked_in_both_families() {
    on_each_back_end("--dscp-voice ef --dscp-video AF41 --dscp-control 41", |node, network| {
        for (ip, call) in [("10.0.0.200", "four"), ("fd01::2", "six")] {
            put_call(node, call);
            let [talker, viewer] = [(); 2].map(|()| network.router.enter(|| Device::at(ip)));
            let (control, rtcp) = (viewer.control.as_ref().unwrap(), viewer.rtcp.as_ref().unwrap());
            for socket in [&viewer.audio, &viewer.video, rtcp, control] {
                match call {
                    "four" => setsockopt(socket, sockopt::IpRecvTos, &true).unwrap(),
                    _ => setsockopt(socket, sockopt::Ipv6RecvTClass, &true).unwrap(),
                }
            }
            let talker = talker.join_with(node, call, "engine-7", json!({}));
            let viewer = viewer.join_with(node, call, "dispatch", json!({}));
            talker.transmit();
            await_video(&talker, &viewer, 1);
            talker.audio.send_to(&rtp(1, 1), talker.node_address("audio")).unwrap();
            talker.send_video(&rtp(talker.ssrc, 2));
            talker.send_rtcp(&sender_report(talker.ssrc));
            let (control, rtcp) = (viewer.control.as_ref().unwrap(), viewer.rtcp.as_ref().unwrap());
            assert_eq!(
                [&viewer.audio, &viewer.video, rtcp, control].map(next_dscp),
                [46, 34, 34, 41]
            );
        }
    });
}

#[test]
fn a_dscp_that_does_not_exist_is_refused() {
    for value in ["64", "AF44", "fast"] {
        assert!(refusal(&["--dscp-voice", value]).contains("a number up to 63"));
    }
}
