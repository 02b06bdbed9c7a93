//! A PoC session through `kill -9`.

use super::*;
use crate::recovery::Site;

#[test]
fn a_burst_and_the_queue_outlive_a_kill_and_msrp_is_opened_anew_at_the_same_path() {
    let site = Site::new();
    let node = site.start();
    put_call(&node, "ops", json!({}));
    let [talker, waiter] = ["engine-7", "ladder-2"].map(|id| Radio::join(&node, "ops", id));
    let _line = talker.connect();
    talker.take_floor();
    waiter.send(&Message::Request(Request::default()));
    waiter.expect("QueueStatus");
    // A change is stored together with its call's floor.
    put_call(&node, "ops", json!({}));

    let _node = site.restart(node);
    assert_eq!(talker.speak(1), waiter.hear());
    let [mut from, mut to] = [&talker, &waiter].map(Radio::connect);
    assert_eq!(from.send("1-5/5", "hello", '$'), 200);
    assert_eq!(to.next_text().0, "hello");
    talker.send(&release(None));
    waiter.expect("Granted");
}
