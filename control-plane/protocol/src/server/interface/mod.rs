//! A call as the node sees it, whichever service it belongs to.

mod saved;
mod settings;
mod status;

use std::time::Instant;

use serde::Serialize;
use utoipa::ToSchema;

pub use self::saved::SavedFloor;
pub(super) use self::saved::{Behind, Merge, SavedRequest, SavedTransmission};
pub use self::settings::{CallSettings, Limits, Span, TimerSettings};
pub use self::status::{CallStatus, Permission, QueuedStatus, TransmitterStatus};
use crate::wire::AppPacket;
use crate::{
    Discard, Effect, ImplicitOutcome, ImplicitRequest, MemberId, MemberProfile, Reason, Ssrc,
    SsrcsInUse, StreamId,
};

pub(crate) trait Sealed {}

/// The server machines of one call.
///
/// After any method that takes the time, drain [`poll_effect`](Self::poll_effect), and arrange to
/// call [`handle_timeout`](Self::handle_timeout) at [`poll_timeout`](Self::poll_timeout). Inputs
/// that name an unknown member or stream are harmless.
#[expect(private_bounds, reason = "sealed, so that it can grow")]
pub trait CallControl: Sealed + Send {
    /// Replaces the settings of the running call. The service stays as it was.
    fn configure(&mut self, now: Instant, settings: CallSettings);

    /// Adds a member whose offer and answer are complete, or updates one after a re-INVITE.
    fn join(
        &mut self,
        now: Instant,
        member: MemberId,
        profile: MemberProfile,
        implicit: ImplicitRequest,
    ) -> ImplicitOutcome;

    /// Release step 1 for one member: stops its media and messages in both directions. The
    /// machines keep nothing for step 2, which frees what the node holds.
    fn leave(&mut self, now: Instant, member: MemberId);

    /// Release step 1 for the call: stops all media, messages and timers, for good.
    fn release(&mut self, now: Instant);

    /// Takes one control message from a member.
    fn handle_packet(
        &mut self,
        now: Instant,
        from: MemberId,
        packet: AppPacket<'_>,
    ) -> Result<(), Discard>;

    /// Takes the media distributor's news.
    fn handle_media(&mut self, now: Instant, report: MediaReport);

    /// Carries out signalling's order about a member. A refusal changes nothing.
    fn handle_order(&mut self, now: Instant, member: MemberId, order: Order) -> Result<(), Reason>;

    /// Asks for the client that has these references behind a standard downstream link, as its
    /// server does by signalling for its transmitter at a merge (TS 24.581 6.5.2.3.2). An `upgrade`
    /// declares the call's emergency or imminent peril (6.3.4.4.12). A refusal changes nothing.
    fn request_behind(
        &mut self,
        now: Instant,
        link: MemberId,
        references: &[u32],
        priority: u8,
        upgrade: bool,
    ) -> Result<(), Reason>;

    /// Merge step 2: hands control to the call beyond the member that is its
    /// [`Link::Upstream`](crate::Link::Upstream), as soon as that answers.
    fn merge(&mut self, now: Instant) -> Result<(), Reason>;

    /// Takes control back from upstream.
    fn split(&mut self, now: Instant);

    /// Who arbitrates.
    fn role(&self) -> Role;

    /// Whether the call, or the tree that it is part of, is an emergency or an imminent peril.
    fn is_urgent(&self) -> bool;

    /// Runs the timers that are due.
    fn handle_timeout(&mut self, now: Instant);

    /// The next thing for the node to do.
    fn poll_effect(&mut self) -> Option<Effect>;

    /// When the next timer is due.
    fn poll_timeout(&self) -> Option<Instant>;

    /// Who transmits and who waits.
    fn status(&self) -> CallStatus;

    /// The transmitters whose streams a member receives.
    fn receptions(&self, member: MemberId) -> Vec<MemberId>;

    /// What [`restore`](Self::restore) needs, besides the settings and the members.
    fn save(&self) -> SavedFloor;

    /// Takes up a saved call, on machines that have had no other input. The routes come back at
    /// once, and timers start afresh. Soon after, members are told how things stand, in messages
    /// that change nothing for a client unless `saved` was out of date.
    fn restore(
        &mut self,
        now: Instant,
        members: Vec<(MemberId, MemberProfile)>,
        saved: &SavedFloor,
    );
}

/// A call's part in a tree of linked calls (TS 24.581 4.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Role {
    /// It arbitrates.
    Controlling,
    /// It still arbitrates, until the call that it is to merge with answers.
    Merging,
    /// A call upstream arbitrates.
    NonControlling,
}

/// What the media distributor saw.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MediaReport {
    /// A stream's media began, or resumed after silence.
    Active(StreamId),
    /// A stream has had no media for as long as its route allows.
    Silent(StreamId),
    /// A stream's sender, which is no link, has begun to use these SSRCs.
    Ssrcs(StreamId, SsrcsInUse),
    /// A member without a stream sent media. Repeated, at some interval, while it goes on.
    Stray(MemberId),
    /// The answer to [`Route::WatchSequence`](crate::Route::WatchSequence).
    Reached(StreamId),
    /// A stream's sender sent MSRP content. Repeated, at some interval, while it goes on.
    Content(StreamId),
    /// The answer to [`Route::WatchMessages`](crate::Route::WatchMessages).
    MessagesDone(StreamId),
    /// A standard upstream link sends media of this SSRC, which belongs to no stream. Repeated, at
    /// some interval, while it goes on.
    Unannounced(MemberId, Ssrc),
}

/// What signalling may do about a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Order {
    /// Ask to transmit on its behalf.
    Transmit {
        /// The priority asked for.
        priority: u8,
    },
    /// End its transmission, or take its request out of the queue.
    StopTransmitting,
    /// It has asked to transmit, in a way that names no priority, such as by a key.
    Request,
    /// It has ended its transmission or its wait in such a way.
    Release,
    /// End its reception of one stream.
    StopReceiving {
        /// Whose stream.
        transmitter: MemberId,
    },
}
