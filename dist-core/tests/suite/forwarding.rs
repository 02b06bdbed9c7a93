//! Guarantees 1, 3 and 4: live at once, only to the entitled, intact and in order.

use std::net::{Ipv4Addr, Ipv6Addr, UdpSocket};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use dist_core::{DropReason, Path};

use crate::rig::*;

on_each_backend!(
    packets_of_any_sizes_arrive_intact_and_in_order,
    each_medium_has_its_own_ports,
    one_call_mixes_ipv4_and_ipv6,
    the_first_packet_after_a_change_sees_it,
    nothing_returns_to_its_source,
    directions_are_obeyed,
    streams_and_receptions_follow_a_new_address,
    stale_ids_are_harmless,
    a_stream_reaches_5000_receivers,
    churning_routes_misdeliver_nothing,
    bad_datagrams_are_counted_and_harmless,
);

fn packets_of_any_sizes_arrive_intact_and_in_order(setup: Setup) {
    let mut rig = setup.start();
    let [talker, first, second, outsider] = [(); 4].map(|()| rig.handset());
    let stream = rig.open(&talker, &[&first, &second, &first]);
    let mut random = fastrand::Rng::with_seed(1);
    let mut bytes = 0;
    for burst in 0..20 {
        let size = |number| rtp(1, number, [13, 200, 1200, 1200, 1200, 1400][random.usize(..6)]);
        let packets: Vec<_> = (burst * 40..).take(40).map(size).collect();
        packets.iter().for_each(|packet| talker.send_video(packet));
        first.expect_all(&packets);
        second.expect_all(&packets);
        bytes += packets.concat().len() as u64;
    }
    rig.close(stream);
    assert!([&talker, &first, &second, &outsider].iter().all(|phone| phone.drain().is_empty()));
    let totals = rig.monitor.snapshot();
    assert_eq!((totals.packets_received, totals.bytes_received), (800, bytes));
    assert_eq!((totals.copies_sent, totals.bytes_sent), (1600, 2 * bytes));
    assert!(DropReason::ALL.iter().all(|reason| totals.drops(*reason) == 0));
    assert!(totals.busy > Duration::ZERO);
    assert_eq!((talker.counters.packets_received(), first.counters.copies_sent()), (800, 800));
}

fn each_medium_has_its_own_ports(setup: Setup) {
    let mut rig = setup.start();
    let (talker, mut listener, _) = rig.call();
    let screen = rig.stranger();
    listener.spec.video = Some(Path::new(screen.address()));
    rig.shard().update_endpoint(listener.id, listener.spec);
    talker.send_audio(&rtp(1, 1, 72));
    talker.send_video(&rtp(1, 2, 900));
    assert_eq!(listener.receive_from(), (rtp(1, 1, 72), (talker.node, talker.ports.audio).into()));
    assert_eq!(screen.receive_from(), (rtp(1, 2, 900), (talker.node, talker.ports.video).into()));
}

fn one_call_mixes_ipv4_and_ipv6(mut setup: Setup) {
    let wired = setup.network.is_some();
    if !wired {
        if !mcdist_testkit::need("IPv6", UdpSocket::bind("[::1]:0").is_ok()) {
            return;
        }
        setup.config.bind = vec![Ipv6Addr::LOCALHOST.into(), Ipv4Addr::LOCALHOST.into()];
    }
    let mut rig = setup.start();
    let ipv6 = if wired { "fd01::2" } else { "::1" };
    let mut members = [rig.handset(), rig.handset_at(ipv6), rig.handset(), rig.handset_at(ipv6)];
    rig.change(&mut members[0], |path| {
        path.remote.set_ip(ip(&format!("::ffff:{}", path.remote.ip())));
    });
    for talker in &members {
        rig.open(talker, &members.each_ref());
        talker.send_frame(&frame(0..8, 1200));
        for listener in members.iter().filter(|member| member.id != talker.id) {
            listener.expect_all(&frame(0..8, 1200));
        }
    }
}

fn the_first_packet_after_a_change_sees_it(setup: Setup) {
    let mut rig = setup.start();
    let (talker, listener) = (rig.handset(), rig.handset());
    for number in 0..200 {
        // No flush: the packet itself wakes the shard.
        let stream = rig.open(&talker, &[&listener]);
        talker.send_audio(&rtp(number, number, 72));
        listener.expect(&rtp(number, number, 72));
        rig.shard().remove_receiver(stream, listener.id);
        talker.send_audio(&rtp(number, u32::MAX, 72));
        rig.shard().close_stream(stream);
    }
    rig.shard().flush();
    rig.expect_drops(DropReason::NoReceivers, 200);
}

fn nothing_returns_to_its_source(setup: Setup) {
    let mut rig = setup.start();
    let (talker, listener, stream) = rig.call();
    let (twin, twin_counters) = rig.shard().add_endpoint(spec(9, Path::new(talker.address())));
    rig.shard().add_receiver(stream, talker.id);
    rig.shard().add_receiver(stream, twin);
    talker.send_audio(&rtp(0, 1, 72));
    listener.expect(&rtp(0, 1, 72));
    rig.close(stream);
    assert!(talker.drain().is_empty());
    rig.expect_drops(DropReason::Loop, 1);
    assert_eq!(twin_counters.packets_dropped(), 1);
}

fn directions_are_obeyed(setup: Setup) {
    let mut rig = setup.start();
    let (mut talker, mut listener, _) = rig.call();
    rig.change(&mut talker, |path| path.sends = false);
    talker.send_audio(&rtp(1, 1, 72));
    rig.expect_drops(DropReason::WrongDirection, 1);
    rig.change(&mut talker, |path| path.sends = true);
    rig.change(&mut listener, |path| path.receives = false);
    talker.send_audio(&rtp(1, 2, 72));
    rig.expect_drops(DropReason::NoReceivers, 1);
    rig.change(&mut listener, |path| path.receives = true);
    talker.send_audio(&rtp(1, 3, 72));
    listener.expect(&rtp(1, 3, 72));
    assert_eq!((talker.counters.packets_received(), talker.counters.packets_dropped()), (3, 2));
}

fn streams_and_receptions_follow_a_new_address(setup: Setup) {
    let mut rig = setup.start();
    let (mut talker, mut listener, _) = rig.call();
    let (new_talker, new_listener) = (rig.stranger(), rig.stranger());
    rig.change(&mut talker, |path| path.remote = new_talker.address());
    rig.change(&mut listener, |path| path.remote = new_listener.address());
    talker.send_audio(&rtp(0, 1, 72));
    new_talker.send_audio(&rtp(0, 2, 72));
    new_listener.expect(&rtp(0, 2, 72));
    rig.expect_drops(DropReason::UnknownSource, 1);
    assert!(listener.drain().is_empty());
}

fn stale_ids_are_harmless(setup: Setup) {
    let mut rig = setup.start();
    let (old_talker, old_listener, old_stream) = rig.call();
    rig.shard().remove_endpoint(old_talker.id);
    rig.shard().remove_endpoint(old_listener.id);
    // These take the places that were just freed.
    let (talker, listener, stream) = rig.call();
    rig.shard().remove_endpoint(old_talker.id);
    rig.shard().update_endpoint(old_listener.id, old_listener.spec);
    rig.shard().add_receiver(stream, old_listener.id);
    rig.shard().remove_receiver(old_stream, listener.id);
    rig.shard().set_urgent(old_stream, true);
    let orphan = rig.open(&old_talker, &[&listener]);
    assert_eq!((rig.close(old_stream), rig.close(orphan)), (vec![], vec![]));
    old_talker.send_audio(&rtp(0, 1, 72));
    talker.send_audio(&rtp(0, 2, 72));
    listener.expect(&rtp(0, 2, 72));
    rig.close(stream);
    assert_eq!(rig.monitor.snapshot().copies_sent, 1);
}

fn a_stream_reaches_5000_receivers(setup: Setup) {
    let mut rig = setup.start();
    let (talker, sink) = (rig.handset(), rig.stranger());
    let stream = rig.open(&talker, &[]);
    let join = |tag| {
        let (id, counters) = rig.shard().add_endpoint(spec(tag, Path::new(sink.address())));
        rig.shard().add_receiver(stream, id);
        (id, counters)
    };
    let audience: Vec<_> = (0..5000).map(join).collect();
    talker.send_audio(&rtp(1, 1, 72));
    rig.wait_for(|now| now.copies_sent == 5000);
    audience.iter().step_by(2).for_each(|(id, _)| rig.shard().remove_endpoint(*id));
    talker.send_audio(&rtp(1, 2, 72));
    rig.close(stream);
    for (index, (_, counters)) in audience.iter().enumerate() {
        assert_eq!(counters.copies_sent(), 1 + index as u64 % 2);
    }
}

/// Two talkers with the same SSRC send without pause while visitors move between their calls.
/// Each copy says which call it is from; a visitor's socket is only ever entitled to one.
fn churning_routes_misdeliver_nothing(setup: Setup) {
    let mut rig = setup.start();
    let calls = [(); 2].map(|()| rig.call());
    let doors = [(); 2].map(|()| rig.stranger());
    let (stop, sent) = (AtomicBool::new(false), AtomicU32::new(0));
    let mut visits = [0; 2];
    std::thread::scope(|scope| {
        let traffic = scope.spawn(|| {
            for turn in (0..1_000_000).take_while(|_| !stop.load(SeqCst)) {
                let packets = [0, 1].map(|call| rtp(7, 2 * turn + call, 100));
                calls.iter().zip(&packets).for_each(|(call, packet)| call.0.send_audio(packet));
                // The standing listeners lose nothing, whatever happens around them.
                calls.iter().zip(&packets).for_each(|(call, packet)| call.1.expect(packet));
                sent.store(turn + 1, SeqCst);
            }
        });
        let mut random = fastrand::Rng::with_seed(2);
        let mut visitors = Vec::new();
        let mut changes = 0;
        while (changes < 5000 || visits.iter().any(|copies| *copies < 500))
            && !traffic.is_finished()
        {
            let call = random.usize(..2);
            let (id, _) = rig.shard().add_endpoint(spec(0, Path::new(doors[call].address())));
            rig.shard().add_receiver(calls[call].2, id);
            visitors.push((call, id));
            if visitors.len() > 6 {
                let (call, id) = visitors.swap_remove(random.usize(..visitors.len()));
                if random.bool() {
                    rig.shard().remove_receiver(calls[call].2, id);
                }
                rig.shard().remove_endpoint(id);
            }
            changes += 1;
            let seen = sent.load(SeqCst);
            while changes % 25 == 0 && sent.load(SeqCst) == seen && !traffic.is_finished() {
                std::thread::sleep(Duration::from_micros(50));
            }
            for (call, door) in doors.iter().enumerate() {
                let copies = door.drain();
                let wrong = copies.iter().any(|copy| number(copy) as usize % 2 != call);
                stop.fetch_or(wrong, SeqCst);
                assert!(!wrong, "a copy reached the other call");
                visits[call] += copies.len();
            }
        }
        stop.store(true, SeqCst);
    });
    assert!(visits.iter().all(|copies| *copies >= 500));
}

fn bad_datagrams_are_counted_and_harmless(setup: Setup) {
    let mut rig = setup.start();
    let (talker, listener, _) = rig.call();
    let (rtp_port, rtcp_port) = (talker.ports.audio, talker.ports.audio + 1);
    let receiver_report = [0x80, 201, 0, 1, 0, 0, 0, 9];
    let overlong_extension = [&[0x90], &rtp(1, 1, 12)[1..], &[0, 0, 1, 0, 7]].concat();
    let cases: [(u16, &[u8], DropReason); 9] = [
        (rtp_port, &[], DropReason::KeepAlive),
        (rtp_port, &rtp(1, 1, 12), DropReason::KeepAlive),
        (rtp_port, b"\x80", DropReason::MalformedRtp),
        (rtp_port, b"\0\x01 not RTP version 2", DropReason::MalformedRtp),
        (rtp_port, &overlong_extension, DropReason::MalformedRtp),
        (rtp_port, &receiver_report, DropReason::Rtcp),
        (rtcp_port, &receiver_report, DropReason::Rtcp),
        (rtcp_port, &receiver_report[..7], DropReason::MalformedRtcp),
        (talker.ports.video + 1, &rtp(1, 1, 72), DropReason::MalformedRtcp),
    ];
    for (port, datagram, reason) in cases {
        let before = rig.monitor.snapshot().drops(reason);
        talker.send_to(port, datagram);
        rig.expect_drops(reason, before + 1);
    }
    assert_eq!(rig.shard().poll_report(), None, "none of that is activity");
    talker.send_audio(&rtp(1, 2, 72));
    listener.expect(&rtp(1, 2, 72));
}
