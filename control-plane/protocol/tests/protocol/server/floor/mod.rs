//! The floor control server as MCPTT words it (TS 24.380 6.3).

mod granting;
mod links;
mod members;
mod queueing;
mod revocation;
mod variants;

use mcdist_protocol::mcptt::{Feature, Fields, Kind, Message};
use mcdist_protocol::wire::{Indicator, Source};

use super::harness::*;

/// Settings for MCPTT. Idle is sent once, unless they say otherwise.
fn mcptt(mut settings: serde_json::Value) -> serde_json::Value {
    settings["service"] = "mcptt".into();
    if settings["timers"]["idle_repeat"].is_null() {
        settings["timers"]["idle_repeat"] = "0s".into();
    }
    settings
}

fn idle(settings: serde_json::Value, handsets: &[MemberId]) -> Call {
    Call::new(mcptt(settings), handsets)
}

/// A call in which the first handset talks at priority 5.
fn taken(settings: serde_json::Value, handsets: &[MemberId]) -> Call {
    let mut call = idle(settings, handsets);
    call.press(handsets[0], 5);
    call.media(MediaReport::Active, handsets[0]);
    call
}

fn release_13(profile: &mut MemberProfile) {
    profile.control.as_mut().unwrap().dialect.release_13 = true;
}

fn message(kind: Kind, fill: impl FnOnce(&mut Fields)) -> Message {
    let mut message = Message::new(kind, Fields::default());
    fill(&mut message.fields);
    message
}

impl Call {
    fn try_say(&mut self, from: MemberId, message: &Message) -> Result<Effects, Discard> {
        self.try_datagram(from, &message.encode(Ssrc(1), Dialect::default()))
    }

    fn say(&mut self, from: MemberId, kind: Kind, fill: impl FnOnce(&mut Fields)) -> Effects {
        self.try_say(from, &message(kind, fill)).unwrap()
    }

    fn press(&mut self, from: MemberId, priority: u8) -> Effects {
        self.say(from, Kind::Request, |it| it.priority = Some(priority))
    }

    fn let_go(&mut self, from: MemberId) -> Effects {
        self.say(from, Kind::Release, |_| {})
    }
}

/// Shows every field, but for the usual Floor Indicator and Permission to Request the Floor.
pub(super) fn show_message(Message { kind, wants_ack, mut fields, .. }: Message) -> String {
    let owner = |ssrc: Ssrc| name(MemberId(ssrc.0 / 10));
    let mut line = Line(format!("{kind:?}"));
    line.add("ack", wants_ack.then_some("wanted"));
    line.add("cause", fields.reject_cause.take().map(|it| it.cause));
    line.add("position", fields.queue_info.map(|it| it.position));
    line.add("priority", fields.queue_info.take().map(|it| it.priority));
    line.add("priority", fields.priority.take());
    line.add("seconds", fields.duration.take());
    line.add("by", fields.granted_party.take());
    line.add("user", fields.user.take());
    line.add("ssrc", fields.ssrc.take().map(owner));
    line.add("users", fields.granted_users.take());
    let ssrcs = fields.granted_ssrcs.take();
    line.add("ssrcs", ssrcs.map(|it| it.into_iter().map(owner).collect::<Vec<_>>()));
    let may_request = fields.may_request.take();
    assert_eq!(may_request.is_some(), kind == Kind::Taken);
    line.add("may_request", may_request.filter(|may| !may));
    line.add("alias", fields.functional_alias.take());
    line.add("aliases", fields.functional_aliases.take());
    line.add("location", fields.location.take());
    line.add("sequence", fields.sequence.take());
    line.add("source", fields.source.take());
    line.add("type", fields.message_type.take());
    line.add("purpose", fields.purpose.take());
    line.add("state", fields.response_state.take());
    line.add("track", fields.track_info.take().map(|it| it.references));
    let is_refusal = matches!(kind, Kind::Deny | Kind::Revoke);
    let usual = Indicator::from(CallType::Normal).with(Feature::Queueing, true);
    let indicator = fields.indicator.take().filter(|&it| it != usual || is_refusal);
    line.add("indicator", indicator.map(|it| format!("{:04x}", it.0)));
    assert_eq!(fields, Fields::default(), "{kind:?} has fields that this does not show");
    line.0
}
