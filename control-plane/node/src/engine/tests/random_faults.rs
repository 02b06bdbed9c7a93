//! Seeded requests against a store that fails, stalls and lets failed writes through.

use std::collections::BTreeSet;

use super::*;

/// Each join is of a new member, so what became of it can be told at any time.
#[derive(Default)]
struct Ledger {
    asked: BTreeMap<u64, (Handset, bool)>,
    joined: Vec<Handset>,
    refused: BTreeSet<&'static str>,
    /// Those that have been asked to leave, or whose call has.
    leaving: BTreeSet<&'static str>,
    everybody: Vec<Handset>,
}

impl Ledger {
    fn ask(&mut self, node: &mut Node, random: &mut fastrand::Rng) {
        match random.u8(..20) {
            0 => {
                self.leaving.extend(self.everybody.iter().map(|it| it.id));
                node.submit(Request::Call(id("fire"), CallAction::Delete));
            }
            1..=4 => _ = node.submit(put_call()),
            5 => _ = node.submit(put_emergency()),
            6..=8 => {
                let Some(&handset) = random.choice(&self.everybody) else { return };
                self.leaving.insert(handset.id);
                self.asked
                    .insert(node.submit(handset.request(MemberAction::Delete)).0, (handset, false));
            }
            9..=10 => {
                let Some(&handset) = random.choice(&self.joined) else { return };
                if !self.leaving.contains(handset.id) {
                    node.send(handset, if random.bool() { FLOOR_REQUEST } else { FLOOR_RELEASE });
                }
            }
            _ => {
                let handset = Handset::numbered(self.everybody.len() as u16);
                self.everybody.push(handset);
                self.asked.insert(node.submit(handset.put(json!({}))).0, (handset, true));
            }
        }
    }

    /// To be called after each step, so that the store is as it was at the reply.
    fn check(&mut self, node: &mut Node) {
        for (ticket, outcome) in std::mem::take(&mut node.io.replies) {
            let Some((handset, joins)) = self.asked.remove(&ticket) else { continue };
            let is_stored = node.stored_members().contains(&handset.id);
            match (outcome, joins) {
                (Err(_), true) => _ = self.refused.insert(handset.id),
                (Err(error), false) => panic!("a removal was refused: {error}"),
                (Ok(Reply::Unstored(_)), _) => {}
                (Ok(_), true) => assert!(is_stored || self.leaving.contains(handset.id)),
                (Ok(_), false) => assert!(!is_stored),
            }
            if joins && !self.refused.contains(handset.id) {
                self.joined.push(handset);
            }
        }
    }
}

#[test]
fn nothing_confirmed_is_lost_and_nothing_refused_happens() {
    let mut outcomes = [0; 3];
    for seed in 0..30 {
        println!("seed {seed}");
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut node, mut ledger) = (Node::at(HERE), Ledger::default());
        for _ in 0..250 {
            match (random.u8(..40), node.io.batch.is_some()) {
                (0, true) => node.fail(),
                (1, true) => node.refuse(),
                (2..=16, true) => node.commit(),
                (17, _) => node.advance(Duration::from_millis(random.u64(..2000))),
                (18..=22, _) => node.advance(Duration::from_millis(random.u64(..300))),
                _ => ledger.ask(&mut node, &mut random),
            }
            node.report_closes();
            ledger.check(&mut node);
        }
        node.settle();
        ledger.check(&mut node);
        assert!(ledger.asked.is_empty() && node.is_ready());
        let mut named = node.io.events.iter().filter_map(|event| event.member.as_ref());
        assert!(named.all(|member| !ledger.refused.contains(&*member.to_string())));
        let staying =
            ledger.joined.iter().map(|it| it.id).filter(|it| !ledger.leaving.contains(it));
        assert_eq!(BTreeSet::from_iter(node.stored_members()), staying.collect());
        let restarted = node.restart(HERE, Occasion::Restart).unwrap();
        assert_eq!(restarted.io.endpoints(), node.io.endpoints());
        assert_eq!(restarted.io.routes(), node.io.routes());
        outcomes[0] += ledger.joined.len();
        outcomes[1] += ledger.refused.len();
        outcomes[2] += node.metrics.unstored_replies.get() as usize;
    }
    assert!(outcomes.iter().all(|&count| count > 100), "{outcomes:?}");
}
