//! The node as the controlling function of a standard non-controlling one.

mod floor;
mod reception;
mod tracks;

use serde_json::{Value, json};

use super::standard::*;

/// Engine and ladder are on the node, and dispatch is behind the link.
pub(super) fn linked(service: Service, settings: Value) -> Scene<NonControlling> {
    linked_with(service, settings, standard_link("downstream"))
}

fn linked_with(service: Service, settings: Value, link: Value) -> Scene<NonControlling> {
    let mut scene = Scene::new(service, settings);
    scene.invite(link);
    scene.join([ENGINE, LADDER]);
    scene.add_client(DISPATCH, Leg::QUEUEING);
    scene
}
