//! An audience as runs of members, kept up to date so that saving it takes no look at each of them.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use crate::MemberId;

/// By its first member: each run's last, and their reception priority.
#[derive(Debug, Default)]
pub(super) struct Runs(BTreeMap<u32, (u32, u8)>);

impl Runs {
    pub(super) fn iter(&self) -> impl Iterator<Item = (RangeInclusive<u32>, u8)> {
        self.0.iter().map(|(&first, &(last, priority))| (first..=last, priority))
    }

    /// For a member that is in none.
    pub(super) fn add(&mut self, MemberId(member): MemberId, priority: u8) {
        let mut last = member;
        if let Some(next) = member.checked_add(1)
            && let Some(&(end, its_priority)) = self.0.get(&next)
            && its_priority == priority
        {
            self.0.remove(&next);
            last = end;
        }
        match self.0.range_mut(..member).next_back() {
            Some((_, before)) if *before == (member - 1, priority) => before.0 = last,
            _ => _ = self.0.insert(member, (last, priority)),
        }
    }

    pub(super) fn remove(&mut self, MemberId(member): MemberId) {
        let Some((&first, &(last, priority))) = self.0.range(..=member).next_back() else { return };
        if last < member {
            return;
        }
        if first < member {
            self.0.insert(first, (member - 1, priority));
        } else {
            self.0.remove(&first);
        }
        if member < last {
            self.0.insert(member + 1, (last, priority));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_have_each_member_once_and_are_as_few_as_can_be() {
        let (mut runs, mut members) = (Runs::default(), BTreeMap::new());
        for step in 0..5000_u32 {
            let chance = step.wrapping_mul(0x9e37_79b9).rotate_left(step % 29);
            let (member, priority) = ((chance % 13).wrapping_sub(3), u8::from(chance % 7 == 0));
            runs.remove(MemberId(member));
            members.remove(&member);
            if chance % 5 > 0 {
                runs.add(MemberId(member), priority);
                members.insert(member, priority);
            }
            let each = runs.iter().flat_map(|(run, priority)| run.map(move |it| (it, priority)));
            assert_eq!(Vec::from_iter(each), Vec::from_iter(members.clone()));
            let starts_run = |&(member, priority): &(&u32, &u8)| {
                member.checked_sub(1).and_then(|before| members.get(&before)) != Some(priority)
            };
            assert_eq!(runs.iter().count(), members.iter().filter(starts_run).count());
        }
    }
}
