//! A node that crashes, and comes back with what it had saved.

use std::collections::BTreeSet;
use std::time::Instant;

use mcdist_protocol::{MemberId, SavedFloor, start_call};

use super::clock::ms;
use super::distributor::Distributor;
use super::link::Link;
use super::node::Node;
use super::service::{Service, Wish};
use super::world::{Conduct, World};

pub(super) const MUST_HAPPEN: &[(&str, u64)] =
    &[("a stream was restored", 30), ("a queue was restored", 5), ("the save was behind", 30)];

impl<S: Service> Node<S> {
    fn crash(&mut self, now: Instant, saved: &SavedFloor) {
        trace!("  the node crashes, and restores {saved:?}");
        let stored = serde_json::to_string(saved).unwrap();
        self.machines = start_call(now, self.referee.settings.clone());
        self.distributor = Distributor::default();
        // Its account of who has asked for what does not allow for going back in time.
        self.is_refereed = false;
        let members = self.referee.members.clone().into_iter().collect();
        self.machines.restore(now, members, &serde_json::from_str(&stored).unwrap());
        self.handle_timeout(now);
    }

    fn routes(&self) -> Vec<String> {
        let streams = self.distributor.streams.iter();
        let mut routes: Vec<String> = streams
            .map(|it| format!("{:?}", (it.sender, it.ssrcs, &it.receivers, it.urgent)))
            .collect();
        routes.sort();
        routes
    }
}

/// On a good link, so that the crash is the only cause of any disagreement.
pub(super) fn run<S: Service>(seed: u64) -> BTreeSet<String> {
    let mut world = World::<S>::new(seed);
    world.link = Link::default();
    (1..=4).for_each(|id| world.add_member(MemberId(id)));
    for step in 5..25 {
        world.do_something(MemberId(step));
        world.pass(ms(200));
    }
    for member in world.members.values_mut().filter(|it| it.conduct != Conduct::Vanished) {
        member.conduct = Conduct::Proper;
    }

    let (saved, status, routes) =
        (world.node.machines.save(), world.node.machines.status(), world.node.routes());
    world.at_node(|node, now| node.crash(now, &saved));
    assert_eq!((world.node.machines.status(), world.node.routes()), (status.clone(), routes));
    assert_eq!(world.node.machines.save(), saved);

    for _ in 0..4 {
        world.wish_for_something();
        world.pass(ms(10));
    }
    let happened = [
        ("a stream was restored", !status.transmitters.is_empty()),
        ("a queue was restored", !status.queue.is_empty()),
        ("the save was behind", world.node.machines.save() != saved),
    ];
    world.at_node(|node, now| node.crash(now, &saved));
    world.heal();
    world.check_receptions();
    world.fall_silent();
    world.hold_a_clean_transmission();
    happened.into_iter().filter(|&(_, it)| it).map(|(thing, _)| thing.to_owned()).collect()
}

impl<S: Service> World<S> {
    /// Only what handsets do can be missing from a save. Signalling's changes wait for theirs.
    fn wish_for_something(&mut self) {
        let Some(&member) = self.rng.choice(self.members.keys()) else { return };
        let sender = self.rng.choice(&self.node.distributor.streams).map(|stream| stream.sender);
        let transmitter = sender.unwrap_or(member);
        match self.rng.u8(..5) {
            0 => self.wish(member, Wish::Transmit { priority: 5 }),
            1 => self.wish(member, Wish::Release),
            2 => self.wish(transmitter, Wish::Release),
            3 => self.wish(member, Wish::Receive { transmitter, priority: 0 }),
            _ => self.wish(member, Wish::StopReceiving { transmitter }),
        }
    }

    /// No handset waits for a picture that does not come.
    fn check_receptions(&self) {
        for (id, handset) in self.handsets() {
            for stream in &self.node.distributor.streams {
                let is_expected = handset.streams().contains(&(stream.sender, true));
                let can_receive = self.node.referee.members[&id].receives;
                assert!(
                    !is_expected || !can_receive || stream.receivers.contains(&id),
                    "{id:?} expects the stream of {:?}",
                    stream.sender
                );
            }
        }
    }
}
