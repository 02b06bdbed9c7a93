//! The receivers' verdicts, against a relay that goes wrong in known ways.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::num::NonZeroUsize;
use std::thread;
use std::time::Duration;

use mcdist_bench::{CallAddresses, Crowd, Group, Hosts, MediaReport, Pace, Progress, Uplink};

const PACKETS: usize = 10;

/// Two calls of one receiver each. Once the relay has all the first call's packets, `forward` says
/// what goes where. The second call sends nothing.
fn run(
    forward: impl FnOnce(Vec<Vec<u8>>, &[CallAddresses]) -> Vec<(Vec<u8>, SocketAddr)> + Send,
) -> MediaReport {
    let local = Ipv4Addr::LOCALHOST.into();
    let hosts = Hosts { local, first_receiver: None, max_sockets: 100 };
    let groups = [Group { calls: 1, receivers: 1, ..Group::VOICE }, Group::idle(1, 2)];
    let mut crowd = Crowd::bind(&groups, hosts).unwrap();
    let calls: Vec<_> = crowd.addresses().collect();
    let relay = UdpSocket::bind((local, 0)).unwrap();
    relay.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let uplink = Uplink { destination: relay.local_addr().unwrap(), ssrc: 7 };
    let pace = Pace {
        frame_rates: vec![100.0, 0.0],
        duration: Duration::from_millis(100),
        listen_every: Some(NonZeroUsize::MIN),
        listeners: NonZeroUsize::new(2).unwrap(),
        linger: Duration::from_secs(30),
    };
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut buffer = [0; 100];
            let receive = |_| relay.recv(&mut buffer).map(|length| buffer[..length].to_vec());
            let packets = (0..PACKETS).map(receive).collect::<Result<_, _>>().unwrap();
            for (packet, to) in forward(packets, &calls) {
                relay.send_to(&packet, to).unwrap();
            }
        });
        crowd.run(&[uplink], &pace, &Progress::default()).unwrap()
    })
}

#[test]
fn each_kind_of_fault_is_counted_under_its_own_name() {
    let report = run(|packets, calls| {
        let receiver = calls[0].receivers[0];
        let mut changed = packets[0].clone();
        changed[60] ^= 1;
        let receiver_report = vec![0x80, 201, 0, 1, 0, 0, 0, 7];
        let mut copies = vec![
            (packets[0].clone(), calls[1].receivers[0]),
            (packets[0].clone(), calls[0].sender),
            (changed, receiver),
            (packets[0][..71].to_vec(), receiver),
            ([&packets[0][..], &[0]].concat(), receiver),
            (Vec::new(), receiver),
            (receiver_report, receiver),
        ];
        let order = [0, 1, 1, 3, 2, 2, 4, 5, 0, 6, 7, 8, 9];
        copies.extend(order.map(|index| (packets[index].clone(), receiver)));
        copies
    });
    assert_eq!((report.copies_expected, report.copies_delivered, report.lost), (10, 10, 0));
    assert_eq!(
        (report.reordered, report.misdelivered, report.duplicated, report.corrupt),
        (1, 2, 3, 4)
    );
}

#[test]
fn delay_includes_the_time_that_the_relay_held_a_packet() {
    let report = run(|packets, calls| {
        packets.into_iter().map(|packet| (packet, calls[0].receivers[0])).collect()
    });
    // The first packet was due 90 ms before the last, which the relay waited for.
    let (since_due, since_sent) = (report.delay_since_due_ms, report.delay_since_sent_ms);
    assert!(since_due.unwrap().max >= 89.0, "{since_due:?}");
    assert!(since_sent.unwrap().max <= since_due.unwrap().max);
    assert_eq!((since_due.unwrap().count, report.faults(), report.reordered), (10, 0, 0));
}
