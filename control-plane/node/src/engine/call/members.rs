//! A call's members, by id and by number, and the SSRCs that they hold.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};

use foldhash::{HashMap, HashSet};
use mcdist_protocol::sdp::{Agreement, Local, MediaLeg};
use mcdist_protocol::{MemberId, Ssrc, Ssrcs};

use crate::engine::member::{Member, Signalled};
use crate::model::{Counters, Id};

#[derive(Default)]
pub(crate) struct Members {
    /// A deleted member loses its id at once, but stays in `all` for the effects that name it.
    numbers: BTreeMap<Id, MemberId>,
    all: HashMap<MemberId, Box<Member>>,
    next_number: u32,
    /// For media and for control.
    ssrcs: HashSet<Ssrc>,
    /// Of the members that have left.
    past_traffic: Counters,
    /// Those whose records may have changed since the journal last looked.
    touched: Vec<Id>,
}

impl Members {
    /// How many have an id.
    pub(crate) fn len(&self) -> usize {
        self.numbers.len()
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = &Id> {
        self.numbers.keys()
    }

    /// In the order of their ids.
    pub(super) fn numbers(&self) -> Vec<MemberId> {
        self.numbers.values().copied().collect()
    }

    pub(crate) fn number_of(&self, id: &Id) -> Option<MemberId> {
        self.numbers.get(id).copied()
    }

    pub(crate) fn id_of(&self, number: MemberId) -> Option<Id> {
        Some(self.get(number)?.id().clone())
    }

    pub(crate) fn get(&self, number: MemberId) -> Option<&Member> {
        self.all.get(&number).map(Box::as_ref)
    }

    pub(super) fn get_mut(&mut self, number: MemberId) -> Option<&mut Member> {
        self.all.get_mut(&number).map(Box::as_mut)
    }

    /// For a change to what the member's record holds.
    pub(super) fn edit(&mut self, number: MemberId) -> Option<&mut Member> {
        let member = self.all.get_mut(&number)?;
        self.touched.push(member.id().clone());
        Some(member)
    }

    pub(super) fn take_touched(&mut self) -> Vec<Id> {
        std::mem::take(&mut self.touched)
    }

    /// Those that have lost their id are among them.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (MemberId, &Member)> {
        self.all.iter().map(|(&number, member)| (number, &**member))
    }

    pub(super) fn all_mut(&mut self) -> impl Iterator<Item = &mut Member> {
        self.all.values_mut().map(Box::as_mut)
    }

    /// Summed over the members, past and present.
    pub(crate) fn traffic(&self) -> Counters {
        self.all.values().fold(self.past_traffic, |sum, member| sum + member.counters())
    }

    pub(super) fn take_number(&mut self) -> MemberId {
        let number = MemberId(self.next_number);
        self.next_number = self.next_number.wrapping_add(1);
        number
    }

    /// A restored member comes under the number that it had.
    pub(super) fn add(&mut self, number: MemberId, member: Member) {
        self.next_number = self.next_number.max(number.0.wrapping_add(1));
        self.ssrcs.extend(ssrcs_in(member.local()));
        self.numbers.insert(member.id().clone(), number);
        self.all.insert(number, Box::new(member));
    }

    pub(super) fn revise(&mut self, number: MemberId, signalled: Signalled) {
        for ssrc in ssrcs_in(self[number].local()) {
            self.ssrcs.remove(&ssrc);
        }
        self.ssrcs.extend(ssrcs_in(signalled.sdp.local()));
        self[number].revise(signalled);
    }

    pub(super) fn take_id(&mut self, id: &Id) -> Option<MemberId> {
        let number = self.numbers.remove(id)?;
        self.touched.push(id.clone());
        Some(number)
    }

    pub(super) fn take_ids(&mut self) -> impl Iterator<Item = MemberId> + use<> {
        std::mem::take(&mut self.numbers).into_values()
    }

    pub(super) fn remove(&mut self, number: MemberId) -> Option<Box<Member>> {
        let member = self.all.remove(&number)?;
        self.past_traffic = self.past_traffic + member.counters();
        for ssrc in ssrcs_in(member.local()) {
            self.ssrcs.remove(&ssrc);
        }
        Some(member)
    }

    /// Whether some other than `member` has this SSRC.
    pub(crate) fn is_anothers(&self, ssrc: Ssrc, member: Option<&Member>) -> bool {
        let is_own = member.is_some_and(|member| ssrcs_in(member.local()).contains(&ssrc));
        self.ssrcs.contains(&ssrc) && !is_own
    }

    /// For a new member's media, and for its control messages unless it brings that `header` SSRC.
    pub(crate) fn draw_ssrcs(&self, header: Option<Ssrc>) -> (Ssrcs, Ssrc) {
        let mut drawn = Vec::from_iter(header);
        while drawn.len() < 3 {
            let ssrc = Ssrc(fastrand::u32(1..));
            if !self.ssrcs.contains(&ssrc) && !drawn.contains(&ssrc) {
                drawn.push(ssrc);
            }
        }
        (Ssrcs { audio: drawn[1], video: drawn[2] }, drawn[0])
    }

    /// A member keeps the SSRCs of its `a=ssrc` lines unless another has them (TS 24.581 14.3.7).
    pub(crate) fn honour_suggested_ssrcs(&self, local: &mut Local, agreement: &Agreement) {
        let free = |line: &Option<MediaLeg>, local: &Local| {
            let ssrc = line.as_ref()?.ssrc;
            ssrc.filter(|ssrc| !self.ssrcs.contains(ssrc) && !ssrcs_in(local).contains(ssrc))
        };
        local.ssrcs.audio = free(&agreement.audio, local).unwrap_or(local.ssrcs.audio);
        local.ssrcs.video = free(&agreement.video, local).unwrap_or(local.ssrcs.video);
    }
}

impl Index<MemberId> for Members {
    type Output = Member;

    fn index(&self, number: MemberId) -> &Member {
        self.get(number).expect("a member that has an id is in the call")
    }
}

impl IndexMut<MemberId> for Members {
    fn index_mut(&mut self, number: MemberId) -> &mut Member {
        self.get_mut(number).expect("a member that has an id is in the call")
    }
}

fn ssrcs_in(local: &Local) -> [Ssrc; 3] {
    [local.ssrcs.audio, local.ssrcs.video, local.header_ssrc]
}
