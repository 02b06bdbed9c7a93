//! Endpoints with ports of their own, which carry several streams.

use dist_core::{DropReason, StreamId, StreamSpec};

use crate::rig::*;

on_each_backend!(
    a_link_is_heard_and_answered_on_its_own_ports,
    a_links_streams_are_never_confused,
    ports_are_given_out_again
);

fn link(rig: &mut Rig) -> Handset {
    let mut link = rig.handset();
    link.phone.ports = rig.reserve_ports(None).unwrap();
    link.spec.own_ports = Some(link.phone.ports);
    rig.change(&mut link, |_| {});
    link
}

/// A stream that was granted `ssrc`, and its one receiver.
fn open(rig: &mut Rig, link: &Handset, ssrc: u32) -> (StreamId, Handset) {
    let mut spec = StreamSpec::new(ssrc.into(), link.id);
    spec.video_ssrc = ssrc;
    let viewer = rig.handset();
    (rig.open_with(spec, &[&viewer]), viewer)
}

fn a_link_is_heard_and_answered_on_its_own_ports(setup: Setup) {
    let mut rig = setup.start();
    let (talker, links) = (rig.handset(), [link(&mut rig), link(&mut rig)]);
    rig.open(&talker, &[&links[0], &links[1]]);
    talker.send_video(&rtp(1, 0, 100));
    for link in &links {
        assert_ne!(link.phone.ports, rig.shard().ports());
        assert_eq!(link.receive_from().1.port(), link.phone.ports.video);
        let (stream, viewer) = open(&mut rig, link, 1);
        link.send_frame(&frame(0..50, 100));
        rig.close(stream);
        viewer.expect_all(&frame(0..50, 100));
    }
}

fn a_links_streams_are_never_confused(setup: Setup) {
    let mut rig = setup.start();
    let link = link(&mut rig);
    let deliver = |ssrc, viewer: &Handset| {
        link.send_video(&rtp(ssrc, 0, 100));
        viewer.expect(&rtp(ssrc, 0, 100));
    };
    let (first_stream, first) = open(&mut rig, &link, 10);
    deliver(10, &first);
    // Of a stream that has not been opened yet.
    link.send_video(&rtp(20, 0, 100));
    rig.expect_drops(DropReason::Ambiguous, 1);

    // These two senders ignore their grants, and one of them changes its mind.
    let (_, second) = open(&mut rig, &link, 20);
    deliver(21, &second);
    deliver(22, &second);
    rig.close(first_stream);
    let (_, third) = open(&mut rig, &link, 30);
    link.send_video(&rtp(10, 0, 100));
    rig.expect_drops(DropReason::NoStream, 1);
    for _ in 0..2 {
        deliver(31, &third);
        deliver(22, &second);
    }
}

fn ports_are_given_out_again(setup: Setup) {
    let mut rig = setup.start();

    let [first, second] = [(); 2].map(|()| rig.reserve_ports(None).unwrap());
    assert!(rig.reserve_ports(Some(first)).is_err(), "they are taken");
    rig.shard().release_ports(first);
    rig.shard().release_ports(second);
    assert_eq!(rig.reserve_ports(Some(first)).unwrap(), first);
    assert_eq!(rig.reserve_ports(None).unwrap(), second);
}
