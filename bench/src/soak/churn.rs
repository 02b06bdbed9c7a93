//! The random changes of a soak.

use std::ops::RangeInclusive;
use std::time::Instant;

use anyhow::Result;
use mcdist_client::Api;
use mcdist_protocol::mcvideo::Action;

use super::TICK;
use super::audit::Tally;
use super::call::Call;

const CALL_SIZES: RangeInclusive<usize> = 2..=10;
/// Each call changes about once in this many ticks.
const TICKS_PER_CHANGE: u8 = 8;

pub(super) struct Churn {
    api: Api,
    start: Instant,
    calls: Vec<Call>,
    /// Their members still listen for a while.
    deleted: Vec<Call>,
    pub tally: Tally,
}

impl Churn {
    pub(super) fn begin(api: Api, calls: usize) -> Result<Self> {
        let (start, tally) = (Instant::now(), Tally::default());
        let mut churn = Self { api, start, calls: Vec::new(), deleted: Vec::new(), tally };
        churn.calls = (0..calls).map(|_| churn.new_call()).collect::<Result<_>>()?;
        Ok(churn)
    }

    fn new_call(&mut self) -> Result<Call> {
        let mut call = Call::set_up(&self.api, self.start, &mut self.tally)?;
        for _ in 0..fastrand::usize(CALL_SIZES) {
            call.add_member(&self.api, &mut self.tally)?;
        }
        Ok(call)
    }

    /// One tick. A change comes straight after its call's packets, so that it races with them.
    pub(super) fn step(&mut self) -> Result<()> {
        for index in 0..self.calls.len() {
            self.calls[index].receive(&mut self.tally)?;
            self.calls[index].send(&mut self.tally)?;
            if fastrand::u8(..TICKS_PER_CHANGE) == 0 {
                self.change(index)?;
            }
        }
        self.attend_to_deleted()
    }

    fn attend_to_deleted(&mut self) -> Result<()> {
        for call in &mut self.deleted {
            call.receive(&mut self.tally)?;
            call.send(&mut self.tally)?;
        }
        self.deleted.retain(|call| !call.is_over());
        Ok(())
    }

    fn change(&mut self, index: usize) -> Result<()> {
        let call = &mut self.calls[index];
        let size = call.present().count();
        let nth = fastrand::usize(..size);
        match fastrand::u8(..50) {
            0 => {
                call.delete(&self.api)?;
                let successor = self.new_call()?;
                self.deleted.push(std::mem::replace(&mut self.calls[index], successor));
            }
            1..=6 if size < *CALL_SIZES.end() => call.add_member(&self.api, &mut self.tally)?,
            7..=12 if size > *CALL_SIZES.start() => call.remove_member(&self.api, nth)?,
            choice => {
                let member = call.present().nth(nth).expect("it has that many");
                let action = match (choice, member.watching.clone()) {
                    (13..=17, Some(stream)) => Action::EndReception(stream),
                    // Half of these pre-empt.
                    (18..=33, _) => Action::Request { priority: fastrand::u8(..) },
                    _ => Action::Release,
                };
                // What makes no sense for this member just now is simply not done.
                let _ = member.handset.act(action);
            }
        }
        Ok(())
    }

    /// Deletes every call, and hears the last of their packets.
    pub(super) fn end(mut self) -> Result<Tally> {
        self.calls.iter_mut().try_for_each(|call| call.delete(&self.api))?;
        self.deleted.append(&mut self.calls);
        while !self.deleted.is_empty() {
            self.attend_to_deleted()?;
            std::thread::sleep(TICK);
        }
        Ok(self.tally)
    }
}
