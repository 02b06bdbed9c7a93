//! A session linked across two nodes.

use super::*;
use crate::links::{link, merge};

#[test]
fn the_floor_and_speech_cross_a_link_both_ways_and_outlast_a_split() {
    let [region, station] = [(); 2].map(|()| Node::start(&["--shed-after", "30s"]));
    for node in [&region, &station] {
        let timers = json!({"link_repeat": "5s", "link_silence": "60s"});
        put_call(node, "ops", json!({"timers": timers}));
    }
    let dispatch = Radio::join(&region, "ops", "dispatch");
    let [engine, ladder] = ["engine-7", "ladder-2"].map(|id| Radio::join(&station, "ops", id));
    link((&station, "ops"), (&region, "ops"));
    merge(&station, "ops");
    let assert_carried = |talker: &Radio, sequence, listeners: &[&Radio]| {
        let packet = talker.speak(sequence);
        listeners.iter().for_each(|listener| assert_eq!(listener.hear(), packet));
    };

    engine.take_floor();
    let taken = dispatch.expect("Taken");
    assert!(format!("{taken:?}").contains("sip:engine-7@fire.example"), "{taken:?}");
    assert_carried(&engine, 1, &[&ladder, &dispatch]);
    for (waiter, position) in [(&dispatch, 1), (&ladder, 2)] {
        waiter.send(&Message::Request(Request::default()));
        assert_eq!(waiter.expect("QueueStatus"), Message::QueueStatus { priority: 1, position });
    }
    // The release overtakes the packet that it names.
    engine.send(&release(Some(2)));
    assert_carried(&engine, 2, &[&ladder, &dispatch]);
    dispatch.expect("Granted");
    assert_carried(&dispatch, 3, &[&engine, &ladder]);
    dispatch.send(&release(Some(3)));
    ladder.expect("Granted");
    assert_carried(&ladder, 4, &[&engine, &dispatch]);

    station.ok("POST", "/v1/calls/ops/split", &json!({}));
    assert_carried(&ladder, 5, &[&engine]);
    dispatch.expect("Idle");
}

/// TBCP's SDP names no SSRC, and all the links between two nodes have the same control addresses.
#[test]
fn two_nodes_tell_their_links_apart() {
    let [region, station] = [(); 2].map(|()| Node::start(&[]));
    let calls = ["ops", "medical"].map(|call| {
        let radios = [(&region, "dispatch"), (&station, call)].map(|(node, id)| {
            put_call(node, call, json!({}));
            Radio::join(node, call, id)
        });
        link((&station, call), (&region, call));
        (call, radios)
    });
    for (call, [dispatch, talker]) in &calls {
        merge(&station, call);
        talker.take_floor();
        let taken = dispatch.expect("Taken");
        assert!(format!("{taken:?}").contains(&format!("sip:{call}@")), "{taken:?}");
    }
}
