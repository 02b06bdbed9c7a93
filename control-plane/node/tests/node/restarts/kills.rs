//! A node that ends in the middle of its work.

use std::net::UdpSocket;

use mcdist_testkit::{Namespace, need_namespaces};

use super::ports::join_all;
use super::*;

/// More than the kernel is given in one call.
const WALLS: usize = 280;
const BURST: u16 = 24;

struct Crowd {
    talker: Member,
    ssrc: u32,
    walls: Vec<Member>,
    next: u16,
}

impl Crowd {
    /// Pairs of packets have one length, so that some copies are GSO batches and some are not.
    fn packet(&self, number: u16) -> Vec<u8> {
        let mut packet = rtp(self.ssrc, number);
        packet.truncate(100 + usize::from(number % BURST * 2 / 3));
        packet
    }

    /// A new run sends by sockets until it has looked its receivers up.
    fn await_xdp(&mut self, node: &Node) {
        eventually("copies leave by AF_XDP", || {
            let packet = self.packet(self.next);
            self.next += 1;
            self.talker.send_video(&packet);
            self.walls.iter().for_each(|wall| assert_eq!(wall.next_video(), packet));
            node.metric("mcdist_copies_by_path_total", "xdp") >= WALLS as u64
        });
    }

    /// Ends the node during a burst. Returns the next, and how many copies never came.
    fn interrupt(&mut self, unit: &Unit, node: Node, signal: Signal, flags: &str) -> (Node, usize) {
        let (first, last) = (self.next, self.next + BURST);
        self.next = last + 1;
        (first..last).for_each(|number| self.talker.send_video(&self.packet(number)));
        self.walls[0].video.peek(&mut [0]).unwrap();
        end(node, signal);
        let node = unit.start(flags);
        self.talker.send_video(&self.packet(last));
        let mut lost = 0;
        for wall in &self.walls {
            let mut expected = first;
            while expected <= last {
                let packet = wall.next_video();
                let number = u16::from_be_bytes([packet[2], packet[3]]);
                assert!(number >= expected, "{flags}: {number} came again, or late");
                assert_eq!(packet, self.packet(number));
                lost += usize::from(number - expected);
                expected = number + 1;
            }
        }
        (node, lost)
    }
}

#[test]
fn what_it_had_read_is_sent_once_to_each_on_every_back_end() {
    if !need_namespaces() {
        return;
    }
    let (near, far) = (Namespace::create(), Namespace::create());
    near.link("wire", &["10.0.0.1/24"], &far, &["10.0.0.2/24"]);
    let members =
        || (0..=WALLS).map(|_| Member { control: None, ..Member::handset_at("10.0.0.2") });
    let mut walls: Vec<_> = far.enter(|| members().collect());
    near.enter(|| {
        // Copies would overflow the queue that waits for ARP.
        let probe = UdpSocket::bind("10.0.0.1:0").unwrap();
        probe.send_to(&[0], walls[0].audio.local_addr().unwrap()).unwrap();
        walls[0].audio.recv(&mut [0]).unwrap();

        let unit = Unit::new();
        let mut node = unit.start("--bind 10.0.0.1");
        node.put_call("fire", patient(json!({})));
        let talker = walls.pop().unwrap().join(&node, "fire", "camera");
        let walls = join_all(&node, walls, &json!({}));
        node.ok("PUT", &format!("{}/transmission", talker.path), &json!({}));
        let mut crowd = Crowd { talker, ssrc: 7, walls, next: 0 };
        let mut lossy_kills = 0;
        for back_end in ["--io sockets", "--io auto", "--xdp wire"] {
            let flags = format!("--bind 10.0.0.1 {back_end}");
            let lost;
            (node, lost) = crowd.interrupt(&unit, node, Signal::SIGTERM, &flags);
            assert_eq!((lost, &node.logged("resumed")[0]["packets_recovered"]), (0, &json!(0)));
            for attempt in 0.. {
                assert!(attempt < 50, "{back_end}: no kill catches it with packets in hand");
                if back_end.contains("xdp") {
                    crowd.await_xdp(&node);
                }
                let lost;
                (node, lost) = crowd.interrupt(&unit, node, Signal::SIGKILL, &flags);
                lossy_kills += usize::from(lost > 0);
                if node.logged("resumed")[0]["packets_recovered"] != 0 {
                    break;
                }
            }
        }
        // One that lands just before a system call loses that call's copies.
        assert!(lossy_kills <= 1);
    });
}
