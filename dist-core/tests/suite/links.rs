//! Endpoints with ports of their own, which carry several streams.

use dist_core::{DropReason, Report, StreamId, StreamSpec};

use crate::rig::*;

on_each_backend!(
    a_link_is_heard_and_answered_on_its_own_ports,
    a_links_streams_are_never_confused,
    a_sender_cannot_pass_for_another_beyond_a_link,
    a_stale_link_with_the_same_address_takes_nothing_from_a_new_one,
    a_stream_without_audio_leaves_a_cameras_audio_alone,
    a_senders_own_ssrcs_are_reported_within_a_limit,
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

fn a_sender_cannot_pass_for_another_beyond_a_link(setup: Setup) {
    let mut rig = setup.start();
    let link = link(&mut rig);
    let [honest, impostor] = [10, 20].map(|ssrc| {
        let talker = rig.handset();
        let mut spec = StreamSpec::new(ssrc.into(), talker.id);
        spec.video_ssrc = ssrc;
        rig.open_with(spec, &[&link]);
        talker
    });
    impostor.send_video(&rtp(10, 0, 100));
    rig.expect_drops(DropReason::Ambiguous, 1);
    for (talker, ssrc) in [(&honest, 10), (&impostor, 20), (&impostor, 21)] {
        talker.send_video(&rtp(ssrc, 1, 100));
        link.expect(&rtp(ssrc, 1, 100));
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

fn a_stale_link_with_the_same_address_takes_nothing_from_a_new_one(setup: Setup) {
    let mut rig = setup.start();
    let (mut stale, link) = (link(&mut rig), link(&mut rig));
    rig.change(&mut stale, |path| path.remote = link.address());
    open(&mut rig, &stale, 10);
    let (_, viewer) = open(&mut rig, &link, 20);
    for ssrc in [10, 20] {
        link.send_video(&rtp(ssrc, ssrc, 100));
        viewer.expect(&rtp(ssrc, ssrc, 100));
    }
}

fn a_stream_without_audio_leaves_a_cameras_audio_alone(setup: Setup) {
    let mut rig = setup.start();
    let link = link(&mut rig);
    let (_, first) = open(&mut rig, &link, 10);
    link.send_video(&rtp(10, 0, 100));
    first.expect(&rtp(10, 0, 100));
    let (_, second) = open(&mut rig, &link, 20);
    link.send_audio(&rtp(77, 1, 100));
    second.expect(&rtp(77, 1, 100));
}

fn a_senders_own_ssrcs_are_reported_within_a_limit(setup: Setup) {
    let mut rig = setup.start();
    let camera = rig.handset();
    let mut spec = StreamSpec::new(4, camera.id);
    (spec.video_ssrc, spec.report_ssrcs) = (10, true);
    let stream = rig.open_with(spec, &[]);
    camera.send_frame(&[10, 11, 11, 10].map(|ssrc| rtp(ssrc, 0, 100)));
    let uses = |ssrc| Report::Ssrcs { stream: 4, audio: None, video: Some(ssrc) };
    assert_eq!(rig.close(stream), [Report::Active { stream: 4 }, uses(11), uses(10)]);

    let (stream, began) = (rig.open_with(spec, &[]), std::time::Instant::now());
    camera.send_frame(&(100..160).map(|ssrc| rtp(ssrc, 0, 100)).collect::<Vec<_>>());
    let reports = rig.close(stream).len() as u128 - 1;
    assert!((8..=8 + began.elapsed().as_millis() / 250).contains(&reports), "{reports}");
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
