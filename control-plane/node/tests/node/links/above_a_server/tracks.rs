//! Each stack of references is a requester of its own.

use super::*;

in_both_services!(
    two_clients_of_one_link_take_turns,
    two_clients_of_a_member_that_is_no_link_take_turns,
    stacks_that_end_alike_are_told_apart,
);

fn two_clients_of_one_link_take_turns(service: Service) {
    take_turns(service, standard_link("downstream"));
}

fn two_clients_of_a_member_that_is_no_link_take_turns(service: Service) {
    take_turns(service, json!({}));
}

fn take_turns(service: Service, link: Value) {
    let mut scene = linked_with(service, json!({}), link);
    scene.add_client(CHIEF, Leg::QUEUEING);
    scene.take_floor(DISPATCH);
    assert_eq!(scene.queue(CHIEF, 0), 1);
    // The waiter's release does not end the talker's burst.
    scene.release(CHIEF);
    assert_eq!(scene.queue(CHIEF, 0), 1);
    scene.assert_carried(DISPATCH, &[ENGINE, LADDER]);
    scene.release(DISPATCH);
    scene.expect(CHIEF, Kind::Granted);
    scene.assert_carried(CHIEF, &[ENGINE, LADDER]);
    scene.release(CHIEF);
    scene.expect(DISPATCH, Kind::Idle);
    [DISPATCH, CHIEF].into_iter().for_each(|who| scene.ignore_media_to(who));
}

/// Dispatch is itself a non-controlling function, so two references reach the node.
fn stacks_that_end_alike_are_told_apart(service: Service) {
    let mut scene = linked(service, json!({}));
    let [first, second] = [0, u32::MAX].map(|it| Track::new(true, "dispatcher", &[it]));
    scene.send(DISPATCH, Message::request(0).on(&first));
    assert_eq!(scene.expect(DISPATCH, Kind::Granted).track().as_ref(), Some(&first));
    scene.send(DISPATCH, Message::request(200).on(&second));
    assert_eq!(scene.expect(DISPATCH, Kind::Revoke).track().as_ref(), Some(&first));
    scene.send(DISPATCH, Message::new(service.release()).on(&first));
    assert_eq!(scene.expect(DISPATCH, Kind::Granted).track(), Some(second));
    scene.assert_carried(DISPATCH, &[ENGINE, LADDER]);
}
