//! The floor for a plain phone: its keys ask and release, and tones tell it what came of that.

use dist_core::{FloorKey, Tone};
use mcdist_protocol::{Event, EventKind, MemberId, Order, Permission, Reason};

use super::Call;
use crate::engine::context::Context;
use crate::engine::io::Command;

/// Keys that differ in both of their pitches, so that an ear can tell them apart.
const GRANTED: Tone = Tone::new(1, 1);
const QUEUED: Tone = Tone::new(5, 1);
const DENIED: Tone = Tone::new(4, 2);
const CUT_OFF: Tone = Tone::new(7, 1);

pub(crate) fn press(call: &mut Call, number: MemberId, key: FloorKey, cx: &mut Context<'_>) {
    let Some(member) = call.members.get(number) else { return };
    if !member.options().dtmf_floor || member.is_released() {
        return;
    }
    let order = match (key, call.machines.status().permission(number)) {
        // Its user may have missed the tone.
        (FloorKey::Star, Permission::Granted) => return sound(call, number, GRANTED, cx),
        (FloorKey::Star, Permission::Queued) => return sound(call, number, QUEUED, cx),
        (FloorKey::Star, _) => Order::Request,
        _ => Order::Release,
    };
    if let Err(reason) = call.machines.handle_order(cx.now, number, order) {
        let mut event = Event::of_member(EventKind::RequestRejected, number);
        event.reason = Some(reason);
        call.then_report(event);
    }
}

/// For each of the call's events, in its turn among the effects: a grant's route is live by then.
pub(super) fn sound_event(call: &Call, event: &Event, cx: &mut Context<'_>) {
    let is_own_doing = matches!(event.reason, Some(Reason::Released | Reason::Left));
    let tone = match event.kind {
        EventKind::TransmissionGranted => GRANTED,
        EventKind::RequestQueued => QUEUED,
        EventKind::RequestRejected | EventKind::RequestCancelled if !is_own_doing => DENIED,
        EventKind::TransmissionEnded if !is_own_doing => CUT_OFF,
        _ => return,
    };
    if let Some(number) = event.member {
        sound(call, number, tone, cx);
    }
}

fn sound(call: &Call, number: MemberId, tone: Tone, cx: &mut Context<'_>) {
    if let Some(member) = call.members.get(number)
        && member.options().dtmf_floor
        && let Some(endpoint) = member.endpoint()
    {
        cx.io.command(call.shard, Command::Sound(endpoint, tone));
    }
}
