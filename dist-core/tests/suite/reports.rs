//! What a shard tells the control thread.

use std::time::{Duration, Instant};

use dist_core::{DropReason, EndpointSpec, Report, StreamSpec};

use crate::rig::*;

on_each_backend!(
    silence_and_activity_alternate,
    a_stream_is_reported_active_once,
    stray_media_is_reported_sparingly,
    no_report_is_lost_while_nobody_reads,
);

fn silence_and_activity_alternate(setup: Setup) {
    let mut rig = setup.start();
    let talker = rig.handset();
    let silence = Duration::from_millis(30);
    let mut spec = StreamSpec::new(4, talker.id);
    spec.silence = Some(silence);
    let mut last_sound = Instant::now();
    let stream = rig.open_with(spec, &[]);
    for _ in 0..3 {
        assert_eq!(rig.report(), Report::Silent { stream: 4 });
        assert!(last_sound.elapsed() >= silence);
        last_sound = Instant::now();
        talker.send_video(&rtp(1, 1, 72));
        assert_eq!(rig.report(), Report::Active { stream: 4 });
    }
    assert_eq!(rig.report(), Report::Silent { stream: 4 });
    talker.send_video(&rtp(1, 1, 12));
    assert_eq!(rig.close(stream), [], "a keep-alive is not activity");
}

fn a_stream_is_reported_active_once(setup: Setup) {
    let mut rig = setup.start();
    let talker = rig.handset();
    let mut spec = StreamSpec::new(4, talker.id);
    spec.silence = Some(Duration::MAX);
    let stream = rig.open_with(spec, &[]);
    talker.send_audio(&rtp(1, 1, 72));
    talker.send_frame(&frame(0..8, 100));
    assert_eq!(rig.close(stream), [Report::Active { stream: 4 }]);
}

fn stray_media_is_reported_sparingly(setup: Setup) {
    let mut rig = setup.start();
    let talker = rig.handset();
    let stray = Report::Stray { endpoint: talker.spec.tag };
    let start = Instant::now();
    for burst in 1..=2 {
        talker.send_frame(&frame(0..50, 72));
        assert_eq!(rig.report(), stray);
        rig.expect_drops(DropReason::NoStream, 50 * burst);
        std::thread::sleep(Duration::from_millis(250));
    }
    let reports = 2 + std::iter::from_fn(|| rig.shard().poll_report()).count() as u128;
    assert!(reports <= 1 + start.elapsed().as_millis() / 250);
    assert_eq!(talker.counters.packets_dropped(), 100);
}

fn no_report_is_lost_while_nobody_reads(setup: Setup) {
    let mut rig = setup.start();
    let open = |tag| {
        let (sender, _) = rig.shard().add_endpoint(EndpointSpec::new(tag));
        rig.shard().open_stream(StreamSpec::new(tag, sender))
    };
    let streams: Vec<_> = (0..10_000).map(open).collect();
    streams.into_iter().for_each(|stream| rig.shard().close_stream(stream));
    for stream in 0..10_000 {
        assert_eq!(rig.report(), Report::Closed { stream });
    }
    assert_eq!(rig.shard().poll_report(), None);
}
