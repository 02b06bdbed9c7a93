//! What a handset needs from the client machines of a service.

use std::num::NonZeroU8;
use std::time::Instant;

use mcdist_protocol::wire::AppPacket;
use mcdist_protocol::{CallType, Discard, ImplicitOutcome, Service, Ssrc, Ssrcs};

use crate::transport::{Join, RtpHeader};

/// The client machines of a service, such as [`mcdist_protocol::client::Client`].
#[expect(private_bounds, reason = "sealed, so that it can grow")]
pub trait Machine: Drive {
    /// What can be tuned before it starts.
    type Settings;
    /// What its user can do.
    type Action;
    /// Why an action did nothing.
    type Refusal;
    /// What its user is told.
    type Notice;

    #[doc(hidden)]
    fn start(settings: Self::Settings) -> Self;
    #[doc(hidden)]
    fn settings(
        service: Service,
        header_ssrc: Ssrc,
        ssrcs: Ssrcs,
        call_type: CallType,
    ) -> Self::Settings;
    /// Adds who joins, and how many streams the call lets it receive.
    #[doc(hidden)]
    fn identify(settings: &mut Self::Settings, join: &Join, max_streams: NonZeroU8);
    /// Makes them those of a pre-established session that takes every call.
    #[doc(hidden)]
    fn await_calls(settings: &mut Self::Settings);
    #[doc(hidden)]
    fn act(&mut self, action: Self::Action) -> Result<(), Self::Refusal>;
    /// Hands each waiting datagram to `send`, and each notice to `tell`.
    #[doc(hidden)]
    fn drain(&mut self, send: impl FnMut(&[u8]), tell: impl FnMut(Self::Notice));
}

/// The part of a [`Machine`] that names none of its types.
pub(crate) trait Drive {
    /// It speaks whichever of these its call has.
    const SERVICES: &[Service];

    fn request_implicitly(&mut self, priority: u8);
    fn handle_answer(&mut self, now: Instant, outcome: ImplicitOutcome, ssrcs: Option<Ssrcs>);
    fn handle_packet(&mut self, now: Instant, packet: AppPacket<'_>) -> Result<(), Discard>;
    fn handle_media(&mut self, now: Instant, header: RtpHeader);
    fn handle_timeout(&mut self, now: Instant);
    fn poll_timeout(&self) -> Option<Instant>;
    fn permission(&self) -> Option<Ssrcs>;
    /// Release step 1.
    fn release(&mut self);
}
