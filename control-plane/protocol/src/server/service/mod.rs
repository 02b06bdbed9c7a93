//! Where the services differ: in their messages, and in a few rules.
//!
//! The server takes [`Input`]s and gives [`Notice`]s, and a [`Codec`] reads and writes them. Linked
//! calls have a few more things to say to each other, for which there is a [`LinkCodec`].

mod acks;
mod input;
mod link_message;
mod mcptt;
mod mcptt_link;
mod mcvideo;
mod mcvideo_link;
mod notice;
mod poc;
mod rules;

use std::fmt::Debug;

pub(super) use self::input::{Heard, Input, ReceptionInput};
pub(super) use self::link_message::{
    Announcement, FromUpstream, Grant, Heading, LinkCodec, Place, Received, Requester,
    ToDownstream, Up,
};
pub(super) use self::notice::{Cancellation, Notice, ReceptionNotice, ReceptionRefusal};
pub(super) use self::rules::Rules;
use crate::server::state::{CallState, PartyId};
use crate::wire::AppPacket;
use crate::{ControlProfile, Discard, Service};

/// One service's messages. There is one for each call, so it may keep notes on its parties.
pub(super) trait Codec: Debug + Send {
    /// What a handset's message means.
    fn read(
        &mut self,
        call: &CallState,
        from: PartyId,
        control: ControlProfile,
        packet: AppPacket<'_>,
    ) -> Result<Heard, Discard>;

    /// The datagram that tells a handset this, or `None` if the service does not. If upstream has
    /// said it, `words` is how, and the fields are kept (TS 24.581 6.5.4.6 to 6.5.4.11).
    fn write(
        &mut self,
        call: &CallState,
        to: PartyId,
        control: ControlProfile,
        notice: Notice<'_>,
        words: Option<AppPacket<'_>>,
    ) -> Option<Vec<u8>>;

    /// What is written next is one announcement, however many get it.
    fn begin_announcement(&mut self) {}

    /// Upstream wants this message acknowledged by the party that it is passed on to
    /// (TS 24.581 6.5.5.5.2).
    fn expect_ack(&mut self, _party: PartyId, _message: AppPacket<'_>) {}

    /// A party has left.
    fn forget(&mut self, party: PartyId);
}

pub(super) fn of(service: Service) -> (Box<dyn Codec>, &'static Rules) {
    match service {
        Service::McVideo => (Box::<mcvideo::Messages>::default(), &mcvideo::RULES),
        Service::McPtt => (Box::<mcptt::Messages>::default(), &mcptt::RULES),
        Service::Poc => (Box::<poc::Messages>::default(), &poc::RULES),
    }
}
