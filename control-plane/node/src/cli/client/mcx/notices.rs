//! A client's notices in plain words.

use mcdist_client::Join;
use mcdist_protocol::client::{Grant, Notice, Question, StreamName};
use mcdist_protocol::mcptt::cause::{cancellation, deny, revoke};
use mcdist_protocol::mcvideo::cause;
use mcdist_protocol::wire::{QueueInfo, RejectCause};
use mcdist_protocol::{CallType, Reception, Service};

const REJECTED: &[(u16, &str)] = &[
    (cause::rejected::LIMIT_REACHED, "the call has all the transmitters that it allows"),
    (cause::rejected::ONLY_PARTICIPANT, "nobody else is in the call"),
    (cause::rejected::RECEIVE_ONLY, "this member may only receive"),
    (cause::rejected::NO_RESOURCES, "the node has no room"),
];

const REVOKED: &[(u16, &str)] = &[
    (cause::revoked::TOO_LONG, "it went on too long"),
    (cause::revoked::NO_PERMISSION, "no permission to transmit"),
    (cause::revoked::PREEMPTED, "pre-empted by a stronger request"),
    (cause::revoked::TERMINATE, "ended by the node, by order or for want of media"),
    (cause::revoked::NO_RESOURCES, "the call has no room for it"),
    (cause::revoked::QUEUED, "put back in the queue"),
    (cause::revoked::NO_RECEIVER, "nobody is receiving it"),
];

const REFUSED: &[(u16, &str)] = &[
    (cause::reception::SEND_ONLY, "this member can only send"),
    (cause::reception::NO_RESOURCES, "it has all the receivers that it allows"),
    (cause::reception::STREAM_LIMIT, "too many streams at once"),
];

pub(crate) const FLOOR_DENIED: &[(u16, &str)] = &[
    (deny::FLOOR_TAKEN, "somebody else has the floor"),
    (deny::SERVER_FAULT, "the node is at fault"),
    (deny::ONLY_PARTICIPANT, "nobody else is in the call"),
    (deny::RETRY_AFTER, "too soon after talking too long"),
    (deny::RECEIVE_ONLY, "this member may only listen"),
    (deny::NO_RESOURCES, "the node has no room"),
    (deny::QUEUE_FULL, "the queue is full"),
    (cause::OTHER, "by order"),
];

const FLOOR_REVOKED: &[(u16, &str)] = &[
    (revoke::ONLY_PARTICIPANT, "nobody else is in the call"),
    (revoke::TOO_LONG, "it went on too long"),
    (revoke::NO_PERMISSION, "no permission to talk"),
    (revoke::PREEMPTED, "pre-empted by another request"),
    (revoke::NO_RESOURCES, "the call has no room for it"),
    (revoke::BY_ANOTHER_USER, "by a moderator"),
    (cause::OTHER, "by order"),
];

const CANCELLED: &[(u16, &str)] = &[
    (cancellation::DONE, "done"),
    (cancellation::NOT_AUTHORIZED, "only a moderator may"),
    (cancellation::QUEUE_EMPTY, "nobody is queued"),
    (cancellation::NOT_QUEUED, "none of those is queued"),
    (cancellation::PARTLY_DONE, "done, for those that were queued"),
];

pub(crate) fn describe(notice: &Notice, service: Service) -> String {
    let (rejected, revoked) = match service {
        Service::McPtt => (FLOOR_DENIED, FLOOR_REVOKED),
        _ => (REJECTED, REVOKED),
    };
    match notice {
        Notice::Granted(grant) => format!("granted: transmitting{}", terms(grant)),
        Notice::GrantOffered(_) => "next in line: confirm with `request` to transmit".to_owned(),
        Notice::Rejected(cause) => format!("rejected: {}", reason(cause.as_ref(), rejected)),
        Notice::Queued(QueueInfo { position: QueueInfo::UNKNOWN, .. }) => "queued".to_owned(),
        Notice::Queued(QueueInfo { position, .. }) => format!("queued at position {position}"),
        Notice::RequestCancelled => "no longer queued".to_owned(),
        Notice::Revoked(None) if service == Service::McPtt => {
            "revoked: the node no longer has this member talking".to_owned()
        }
        Notice::Revoked(cause) => format!("revoked: {}", reason(cause.as_ref(), revoked)),
        Notice::Released => "released".to_owned(),
        Notice::Watched(user) => {
            format!("received by {}", user.as_deref().map_or("a member", short))
        }
        Notice::Idle => "nobody transmits".to_owned(),
        Notice::StreamStarted { stream, functional_alias, mode } => {
            let role = functional_alias.as_ref().map(|alias| format!(" as {alias}"));
            let offer = if *mode == Reception::Manual { ": stream on offer" } else { "" };
            format!("{} transmits{}{offer}", sender(stream), role.unwrap_or_default())
        }
        Notice::StreamEnded(stream) => format!("{} has stopped", sender(stream)),
        Notice::ReceptionStarted(stream) => format!("receiving {}", sender(stream)),
        Notice::ReceptionRefused(stream, cause) => {
            format!("cannot receive {}: {}", sender(stream), reason(cause.as_ref(), REFUSED))
        }
        Notice::ReceptionEnded(stream) => format!("no longer receiving {}", sender(stream)),
        Notice::NoAnswer(kind) => format!("no answer to the request {}", purpose(*kind)),
        Notice::CallType(call_type) => format!("this is now {} call", kind_of_call(*call_type)),
        Notice::BroadcastOver => "the broadcast is over".to_owned(),
        Notice::QueueCancelled(state) => {
            format!("cancelling: {}", reason(Some(&(*state).into()), CANCELLED))
        }
        Notice::Connected(call) => {
            format!("connected to {}", call.session.as_ref().map_or("a call", |it| &it.uri))
        }
        Notice::Disconnected => "disconnected".to_owned(),
        Notice::StreamLimit(stream) => {
            format!("no room for {}: `end` another stream, and `accept` this one", sender(stream))
        }
        Notice::GivingWay { lost, winner } => {
            format!("dropping {} to make room for {}", sender(lost), sender(winner))
        }
        other => format!("{other:?}"),
    }
}

/// What the user has done in making it this type of call.
pub(crate) fn declared(call_type: CallType) -> &'static str {
    match call_type {
        CallType::Emergency => "declared an emergency",
        CallType::ImminentPeril => "declared an imminent peril",
        _ => "made it a normal call",
    }
}

/// Who transmits a stream.
pub(crate) fn sender(stream: &StreamName) -> String {
    match (&stream.user, stream.video_ssrc.or(stream.audio_ssrc)) {
        (Some(user), _) => short(user).to_owned(),
        (None, Some(ssrc)) => format!("anonymous-{ssrc}"),
        (None, None) => "anonymous".to_owned(),
    }
}

/// A client's default URI says no more than its member id.
pub(crate) fn short(user: &str) -> &str {
    user.strip_prefix("sip:").and_then(|it| it.strip_suffix("@mcdist.invalid")).unwrap_or(user)
}

/// Undoes [`short`].
pub(super) fn uri(who: &str) -> String {
    if who.contains(':') { who.to_owned() } else { Join::new("", who).user }
}

fn terms(grant: &Grant) -> String {
    let priority = grant.priority.filter(|&it| it > 0).map(|it| format!(" at priority {it}"));
    let limit = grant.duration.map(|it| format!(" for up to {}", humantime::format_duration(it)));
    priority.into_iter().chain(limit).collect()
}

pub(crate) fn reason(given: Option<&RejectCause>, known: &[(u16, &str)]) -> String {
    let Some(RejectCause { cause, phrase }) = given else { return "no reason given".to_owned() };
    let meaning = known.iter().find(|(number, _)| number == cause);
    let meaning =
        meaning.map_or_else(|| format!("cause {cause}"), |(_, words)| (*words).to_owned());
    if phrase.is_empty() { meaning } else { format!("{meaning} (\"{phrase}\")") }
}

fn purpose(request: Question) -> &'static str {
    match request {
        Question::Request => "to transmit",
        Question::Release => "to release",
        Question::Position => "for the queue position",
        Question::Receive => "to receive",
        Question::CancelQueued => "to cancel",
        _ => "to end a reception",
    }
}

fn kind_of_call(call_type: CallType) -> &'static str {
    match call_type {
        CallType::Broadcast => "a broadcast",
        CallType::System => "a system",
        CallType::Emergency => "an emergency",
        CallType::ImminentPeril => "an imminent peril",
        _ => "a normal",
    }
}
