//! Whether the standard would have sent what the node sends over the link, that way and just then.
//!
//! Every message needs a cause, and each cause serves once. That is what finds probes, heartbeats
//! and repeats, which may look like any other message.

mod downward;
mod tests;
mod upward;

pub(crate) use self::downward::DownwardJudge;
pub(crate) use self::upward::UpwardJudge;
use super::formats::field;
use super::{Message, Service, Who};

pub(crate) trait Judge {
    fn new(service: Service) -> Self;

    /// A handset has joined the node's call.
    fn joined(&mut self, _who: Who, _queueing: bool, _participant_type: &str) {}

    /// A handset has sent this to the node.
    fn handset_sent(&mut self, who: Who, message: &Message);

    /// The server has sent this to the node.
    fn server_sent(&mut self, message: &Message);

    /// The node has sent this to the server.
    fn check(&mut self, message: &Message) -> Result<(), String>;

    /// What the node must yet send.
    fn outstanding(&self) -> Vec<String>;
}

fn require(holds: bool, fault: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(fault.to_owned()) }
}

/// Takes out the first item that fits.
fn take<T>(items: &mut Vec<T>, fits: impl Fn(&T) -> bool) -> Option<T> {
    items.iter().position(fits).map(|index| items.remove(index))
}

/// Whether `ack` names the type of `message`. Message Name may be left out.
fn acknowledges(service: Service, ack: &Message, message: &Message) -> bool {
    let format = service.format(message.kind);
    let name = ack.fields.get(&field::MESSAGE_NAME);
    ack.octet(field::MESSAGE_TYPE) == Some(format.subtype)
        && name.is_none_or(|name| name.starts_with(format.name))
}

fn references(message: &Message) -> Vec<u32> {
    message.track().map(|track| track.references).unwrap_or_default()
}
