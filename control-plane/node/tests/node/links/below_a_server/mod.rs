//! The node as the non-controlling function of a standard server.

mod floor;
mod media;
mod merging;
mod reception;
mod relaying;

use serde_json::{Value, json};

use super::standard::*;

/// The node has the server's invitation, and still arbitrates.
fn invited(service: Service, settings: Value) -> Scene<Controlling> {
    let mut scene = Scene::<Controlling>::new(service, settings);
    if service == Service::McVideo && scene.node.get(CALL)["reception"] == "automatic" {
        scene.judge.allow_requests_for_silent_viewers();
    }
    scene.accept_invitation(standard_link("upstream"));
    scene.add_client(DISPATCH, Leg::QUEUEING);
    scene
}

/// Engine and ladder are on the node, and dispatch is the server's.
pub(super) fn merged(service: Service, settings: Value) -> Scene<Controlling> {
    let mut scene = invited(service, settings);
    scene.merge(&[]);
    scene.join([ENGINE, LADDER]);
    scene
}

fn transmission_of(scene: &Scene<Controlling>, who: Who) -> Value {
    scene.node.get(&who.path())["transmission"].clone()
}

fn idle(sequence: u16) -> Message {
    Message::new(Kind::Idle).with_number(field::SEQUENCE, sequence)
}
