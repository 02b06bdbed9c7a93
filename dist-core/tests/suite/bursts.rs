//! Waiting for a burst's last packet, and holding back its first.

use dist_core::{DropReason, Report, StreamSpec};

use crate::rig::*;

on_each_backend!(
    a_sequence_number_is_reported_when_reached,
    held_packets_wait_for_play_out,
    held_packets_end_with_their_stream
);

fn numbered(sequence: u16) -> Vec<u8> {
    let mut packet = rtp(1, 0, 72);
    packet[2..4].copy_from_slice(&sequence.to_be_bytes());
    packet
}

fn a_sequence_number_is_reported_when_reached(setup: Setup) {
    let mut rig = setup.start();
    let (talker, listener, stream) = rig.call();
    let (active, reached) =
        (Report::Active { stream: talker.spec.tag }, Report::Reached { stream: talker.spec.tag });
    rig.shard().watch_sequence(stream, 0);
    for sequence in [u16::MAX - 1, u16::MAX] {
        talker.send_audio(&numbered(sequence));
        listener.expect(&numbered(sequence));
    }
    talker.send_video(&numbered(5));
    listener.expect(&numbered(5));
    assert_eq!((rig.report(), rig.shard().poll_report()), (active, None));
    // The one that was waited for is lost.
    talker.send_audio(&numbered(1));
    assert_eq!(rig.report(), reached);

    talker.send_audio(&numbered(u16::MAX));
    listener.expect_all(&[numbered(1), numbered(u16::MAX)]);
    rig.shard().watch_sequence(stream, 1);
    assert_eq!(rig.close(stream), [reached], "it had been seen, although a late one followed");
}

fn held_packets_wait_for_play_out(setup: Setup) {
    let mut rig = setup.start();
    let (talker, listener) = (rig.handset(), rig.handset());
    let mut spec = StreamSpec::new(1, talker.id);
    spec.hold = 3;
    let stream = rig.open_with(spec, &[]);
    frame(0..5, 72).iter().for_each(|packet| talker.send_audio(packet));
    rig.expect_drops(DropReason::HeldBack, 2);
    rig.shard().add_receiver(stream, listener.id);
    rig.shard().play_out(stream);
    talker.send_audio(&rtp(1, 5, 72));
    listener.expect_all(&[frame(0..3, 72), vec![rtp(1, 5, 72)]].concat());
}

fn held_packets_end_with_their_stream(setup: Setup) {
    let mut rig = setup.start();
    let (talker, listener) = (rig.handset(), rig.handset());
    let mut spec = StreamSpec::new(1, talker.id);
    spec.hold = usize::MAX;
    let stream = rig.open_with(spec, &[&listener]);
    talker.send_audio(&rtp(1, 0, 72));
    rig.close(stream);
    rig.expect_drops(DropReason::HeldBack, 1);
    assert!(listener.drain().is_empty());
}
