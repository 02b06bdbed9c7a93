//! Whose a packet is.

use dist_core::{DropReason, EndpointId, Path, StreamSpec};

use crate::rig::*;

on_each_backend!(
    a_lone_sender_may_use_any_ssrc,
    an_ssrc_is_worthless_from_another_address,
    ssrcs_tell_apart_endpoints_at_one_address,
    ssrcs_tell_apart_the_streams_of_a_link,
);

fn stream_with_ssrc(sender: EndpointId, ssrc: u32) -> StreamSpec {
    let mut spec = StreamSpec::new(ssrc.into(), sender);
    (spec.audio_ssrc, spec.video_ssrc) = (ssrc, ssrc + 1000);
    spec
}

fn a_lone_sender_may_use_any_ssrc(setup: Setup) {
    let mut rig = setup.start();
    let (talker, listener) = (rig.handset(), rig.handset());
    rig.open_with(stream_with_ssrc(talker.id, 5), &[&listener]);
    for ssrc in [5, 0, 77, u32::MAX] {
        talker.send_audio(&rtp(ssrc, 1, 72));
        listener.expect(&rtp(ssrc, 1, 72));
    }
}

fn an_ssrc_is_worthless_from_another_address(setup: Setup) {
    let mut rig = setup.start();
    let (talker, listener, stranger) = (rig.handset(), rig.handset(), rig.stranger());
    rig.open_with(stream_with_ssrc(talker.id, 5), &[&listener]);
    stranger.send_audio(&rtp(5, 1, 72));
    listener.send_audio(&rtp(5, 2, 72));
    rig.expect_drops(DropReason::UnknownSource, 1);
    rig.expect_drops(DropReason::NoStream, 1);
    assert_eq!(rig.monitor.snapshot().copies_sent, 0);
}

fn ssrcs_tell_apart_endpoints_at_one_address(setup: Setup) {
    let mut rig = setup.start();
    let (gateway, first, second) = (rig.stranger(), rig.handset(), rig.handset());
    let behind_gateway = |ssrc: u32| {
        let mut path = Path::new(gateway.address());
        path.ssrc = ssrc;
        rig.shard().add_endpoint(spec(ssrc.into(), path)).0
    };
    let members: Vec<_> = (0..2000).chain([1999]).map(behind_gateway).collect();
    rig.open_with(stream_with_ssrc(members[1], 5001), &[&first]);
    rig.open_with(stream_with_ssrc(members[2], 5002), &[&second]);
    rig.open_with(stream_with_ssrc(members[1999], 5003), &[&second]);
    // Nobody's SSRC, one that two members claim, and that of a member with no stream.
    [9999, 1999, 3].into_iter().for_each(|ssrc| gateway.send_audio(&rtp(ssrc, 0, 72)));
    for (ssrc, listener) in [(5001, &first), (1, &first), (5002, &second), (2, &second)] {
        gateway.send_audio(&rtp(ssrc, 1, 72));
        listener.expect(&rtp(ssrc, 1, 72));
    }
    rig.expect_drops(DropReason::Ambiguous, 2);
    rig.expect_drops(DropReason::NoStream, 1);
}

fn ssrcs_tell_apart_the_streams_of_a_link(setup: Setup) {
    let mut rig = setup.start();
    let (link, first, second) = (rig.handset(), rig.handset(), rig.handset());
    rig.open_with(stream_with_ssrc(link.id, 1), &[&first]);
    let other = rig.open_with(stream_with_ssrc(link.id, 2), &[&second]);
    link.send_audio(&rtp(3, 0, 72));
    rig.expect_drops(DropReason::Ambiguous, 1);
    link.send_audio(&rtp(1, 1, 72));
    link.send_video(&rtp(1002, 2, 72));
    first.expect(&rtp(1, 1, 72));
    second.expect(&rtp(1002, 2, 72));

    rig.open_with(stream_with_ssrc(link.id, 1), &[&second]);
    rig.close(other);
    link.send_audio(&rtp(1, 3, 72));
    rig.expect_drops(DropReason::Ambiguous, 2);
}
