//! Who receives each stream, and how members hear that one began or ended.
//!
//! The floor tells this part of each grant and each end. In push-to-talk that makes everybody a
//! [listener](Listeners). MCVideo has [`ReceptionControl`].

mod audiences;
mod control;
mod listeners;
mod news;
mod runs;

use std::fmt::Debug;

pub(super) use self::control::ReceptionControl;
use self::listeners::Listeners;
use crate::server::interface::{SavedFloor, SavedTransmission};
use crate::server::outbox::{Outbox, ReceptionTimer};
use crate::server::service::{ReceptionInput, Rules};
use crate::server::state::{CallState, PartyId, Transmission};
use crate::types::Expiry;
use crate::{MemberId, MemberProfile};

pub(super) fn for_service(rules: &Rules) -> Box<dyn Receivers> {
    if rules.has_reception_control {
        Box::<ReceptionControl>::default()
    } else {
        Box::<Listeners>::default()
    }
}

/// Somebody behind a link who can ask for a stream: the link, and the references of its track.
pub(super) type Watcher = (MemberId, Vec<u32>);

pub(super) trait Receivers: Debug + Send {
    /// Routes a stream to all who need not ask for it. Nobody has been told of it yet.
    fn route_stream(&mut self, call: &CallState, out: &mut Outbox, held: &Transmission);

    /// Tells the other members of it. Its sender has been granted.
    fn announce_stream(&mut self, call: &CallState, out: &mut Outbox, held: &Transmission);

    /// An overriding talker has become an ordinary one.
    fn on_promotion(&mut self, _call: &CallState, _out: &mut Outbox, _held: &Transmission) {}

    /// A stream is closed, and is no longer on the floor.
    fn on_end(&mut self, call: &CallState, out: &mut Outbox, ended: &Transmission);

    /// Everybody is about to be told that nobody transmits.
    fn on_idle(&mut self, _call: &CallState, _out: &mut Outbox) {}

    /// Tells one party of the streams that there are.
    fn tell_streams(&mut self, call: &CallState, out: &mut Outbox, party: PartyId);

    /// A member has come, or has a new profile. Tells whether it has begun to receive.
    fn on_profile(
        &mut self,
        call: &CallState,
        out: &mut Outbox,
        member: MemberId,
        before: Option<&MemberProfile>,
    ) -> bool;

    /// Late entry, before the member's own request is taken.
    fn before_entry(&mut self, _call: &CallState, _out: &mut Outbox, _member: MemberId) {}

    /// Late entry, after it.
    fn after_entry(&mut self, _call: &CallState, _out: &mut Outbox, _member: MemberId) {}

    /// A member leaves. It is sent nothing more.
    fn on_leave(&mut self, call: &CallState, out: &mut Outbox, member: MemberId);

    fn on_input(&mut self, call: &CallState, out: &mut Outbox, from: MemberId, it: ReceptionInput);

    fn on_timer(&mut self, call: &CallState, out: &mut Outbox, it: ReceptionTimer, expiry: Expiry);

    /// Starts and stops the timers that run while nobody receives.
    fn run_timers(&mut self, _call: &CallState, _out: &mut Outbox) {}

    /// Signalling ends one reception.
    fn revoke(&mut self, call: &CallState, out: &mut Outbox, member: MemberId, of: &Transmission);

    /// For what links have to do with reception, in the service that controls it.
    fn control(&mut self) -> Option<&mut ReceptionControl> {
        None
    }

    fn receives(&self, member: MemberId, held: &Transmission) -> bool;

    /// How many of the call's own members receive a stream.
    fn count(&self, held: &Transmission) -> usize;

    /// Adds to a saved floor, whose transmitters are in the order of the call's.
    fn save(&self, call: &CallState, saved: &mut SavedFloor);

    /// Takes up what was saved of the members, before any stream is open.
    fn restore(&mut self, _call: &CallState, _saved: &SavedFloor) {}

    /// Gives a stream the receivers that it had, without a word to them.
    fn restore_stream(
        &mut self,
        call: &CallState,
        out: &mut Outbox,
        held: &Transmission,
        saved: &SavedTransmission,
    );

    /// After a restore, tells a member of the streams in messages that are repeated at other times
    /// too, so that they surprise only who needs them.
    fn restate(&mut self, call: &CallState, out: &mut Outbox, member: MemberId);
}

/// Guards a message to a receiver that was just sent.
fn start_repeats(call: &CallState, out: &mut Outbox, timer: ReceptionTimer) {
    let timers = &call.settings.timers;
    let sends = timers.reception_sends.get().into();
    out.timers.repeat(timer.into(), call.now, timers.reception_repeat.0, sends);
}
