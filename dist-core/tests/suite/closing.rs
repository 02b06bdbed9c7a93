//! Guarantee 2: stop before confirm.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use dist_core::{DropReason, Path, Report};

use crate::rig::*;

on_each_backend!(
    what_came_before_is_sent_by_the_answer_and_nothing_after,
    a_tail_never_joins_the_next_transmission,
    a_tail_survives_its_senders_removal,
    a_flood_does_not_hold_up_the_answer,
);

fn what_came_before_is_sent_by_the_answer_and_nothing_after(mut setup: Setup) {
    // Far fewer than the tail, so that most of it is still in the socket.
    setup.config.buffers = 8;
    let mut rig = setup.start();
    let (talker, listener) = (rig.handset(), rig.handset());
    for round in 1..=30 {
        let stream = rig.open(&talker, &[&listener]);
        let tail = frame(0..60, 300);
        talker.send_frame(&tail);
        rig.close(stream);
        assert_eq!(listener.counters.copies_sent(), 60 * round);
        listener.expect_all(&tail);
        talker.send_video(&rtp(1, 99, 300));
        rig.expect_drops(DropReason::NoStream, round);
    }
    assert!(listener.drain().is_empty());
}

fn a_tail_never_joins_the_next_transmission(mut setup: Setup) {
    setup.config.buffers = 8;
    let mut rig = setup.start();
    let (talker, listeners) = (rig.handset(), [rig.handset(), rig.handset()]);
    for _ in 0..20 {
        for (listener, numbers) in listeners.iter().zip([0..30, 30..60]) {
            let stream = rig.open(&talker, &[listener]);
            talker.send_frame(&frame(numbers, 300));
            rig.shard().close_stream(stream);
        }
        rig.reports_until_closed();
        rig.reports_until_closed();
        listeners[0].expect_all(&frame(0..30, 300));
        listeners[1].expect_all(&frame(30..60, 300));
    }
}

fn a_tail_survives_its_senders_removal(mut setup: Setup) {
    setup.config.buffers = 8;
    let mut rig = setup.start();
    let (talker, listener, stream) = rig.call();
    talker.send_frame(&frame(0..60, 300));
    rig.shard().close_stream(stream);
    rig.shard().remove_endpoint(talker.id);
    listener.expect_all(&frame(0..60, 300));
    let stream = talker.spec.tag;
    assert_eq!(
        [rig.report(), rig.report()],
        [Report::Active { stream }, Report::Closed { stream }]
    );
    assert_eq!(rig.shard().poll_report(), None);
}

fn a_flood_does_not_hold_up_the_answer(mut setup: Setup) {
    (setup.config.buffers, setup.config.receive_buffer_bytes) = (8, 100_000);
    let mut rig = setup.start();
    let (flooder, sink) = (rig.handset(), rig.stranger());
    let flood = rig.open(&flooder, &[]);
    for tag in 0..100 {
        let (id, _) = rig.shard().add_endpoint(spec(tag, Path::new(sink.address())));
        rig.shard().add_receiver(flood, id);
    }
    let answered = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let flooding = scope.spawn(|| {
            let (burst, start) = (frame(0..60, 100), std::time::Instant::now());
            while !answered.load(SeqCst) && start.elapsed() < PATIENCE {
                flooder.send_frame(&burst);
            }
        });
        rig.wait_for(|now| now.kernel_drops > 0);
        rig.close(flood);
        assert!(!flooding.is_finished());
        answered.store(true, SeqCst);
    });
}
