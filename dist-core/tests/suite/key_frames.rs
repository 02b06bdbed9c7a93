//! A receiver that has missed pictures gets a key frame without asking.

use std::time::Duration;

use dist_core::RtcpPath;

use crate::rig::*;

on_each_backend!([uring, sockets]: coming_off_hold_or_moving_asks_for_a_key_frame);

fn coming_off_hold_or_moving_asks_for_a_key_frame(mut setup: Setup) {
    setup.config.key_frame_interval = Duration::ZERO;
    let mut rig = setup.start();
    let (_, _, closed) = rig.call();
    let (mut talker, mut viewer, _) = rig.call();
    let mut rtcp = RtcpPath::new(talker.address());
    (rtcp.multiplexed, rtcp.pli) = (true, true);
    talker.spec.video_rtcp = Some(rtcp);
    rig.shard().update_endpoint(talker.id, talker.spec);
    talker.send_video(&rtp(1, 0, 100));
    viewer.expect(&rtp(1, 0, 100));
    let requests = |rig: &mut Rig| {
        rig.close(closed);
        rig.monitor.snapshot().key_frame_requests
    };

    rig.change(&mut viewer, |path| path.sends = false);
    rig.change(&mut viewer, |path| path.receives = false);
    assert_eq!(requests(&mut rig), 0);
    rig.change(&mut viewer, |path| path.receives = true);
    assert_eq!(requests(&mut rig), 1);
    let elsewhere = rig.stranger().address();
    rig.change(&mut viewer, |path| path.remote = elsewhere);
    assert_eq!(requests(&mut rig), 2);
}
