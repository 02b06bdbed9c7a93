//! What the simulation needs to know of a control protocol.

use std::time::Instant;

use fastrand::Rng;
use mcdist_protocol::{CallSettings, ImplicitOutcome, MemberId, MemberProfile, Ssrc, Ssrcs};

/// A protocol, and as a value one handset that speaks it.
pub(super) trait Service {
    /// The start of its test's name.
    const NAME: &str;
    /// What must happen, and in at least what percentage of runs.
    const MUST_HAPPEN: &[(&str, u64)];
    /// Its handset lets a grant that it no longer waits for go unused, until silence ends it.
    const DISCARDS_LATE_GRANTS: bool = false;
    /// The service that its calls name.
    const KIND: mcdist_protocol::Service;

    /// Random settings. `silence` is set, and no timer that a member waits on exceeds four seconds.
    fn settings(rng: &mut Rng) -> CallSettings;

    /// Changes settings of a running call, but neither its timers nor its limits on reception.
    fn reconfigure(settings: &mut CallSettings, rng: &mut Rng);

    /// Adds what only this service's members negotiate.
    fn equip(_profile: &mut MemberProfile, _rng: &mut Rng) {}

    fn meaning(datagram: &[u8]) -> Meaning;

    /// The message in full, for the trace.
    fn describe(datagram: &[u8]) -> String;

    fn handset(now: Instant, profile: &MemberProfile, rng: &mut Rng) -> Self;

    /// A handset with no unusual settings.
    fn ordinary(now: Instant, profile: &MemberProfile) -> Self;

    /// A re-INVITE has changed its terms.
    fn handle_profile(&mut self, _now: Instant, _profile: &MemberProfile) {}

    /// It is about to send media. Gives the last sequence number, if the service has a use for it.
    fn send_media(&mut self, _now: Instant) -> Option<u16> {
        None
    }

    /// A wish that makes no sense at present does nothing.
    fn handle_wish(&mut self, now: Instant, wish: Wish);

    /// It has sent an offer with an implicit request.
    fn handle_offer(&mut self);

    fn handle_answer(&mut self, now: Instant, outcome: ImplicitOutcome);

    fn handle_datagram(&mut self, now: Instant, datagram: &[u8]);

    /// A packet of media has reached it.
    fn handle_media(&mut self, _now: Instant, _sender: MemberId) {}

    fn handle_timeout(&mut self, now: Instant);

    fn poll_datagram(&mut self) -> Option<Vec<u8>>;

    fn poll_timeout(&self) -> Option<Instant>;

    fn belief(&self) -> Belief;

    /// The transmitters that it knows of, and whether it believes that it receives each.
    fn streams(&self) -> Vec<(MemberId, bool)>;
}

/// What a user does.
#[derive(Clone, Copy, Debug)]
pub(super) enum Wish {
    Transmit { priority: u8 },
    Release,
    AskPosition,
    Receive { transmitter: MemberId, priority: u8 },
    StopReceiving { transmitter: MemberId },
}

/// Where a handset believes it stands with transmitting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Belief {
    NoPermission,
    AwaitingAnswer,
    Queued,
    /// It has been granted from the queue, and its user has yet to confirm.
    Offered,
    Permitted,
}

/// What a message means, as far as the guarantees go. The member in it is the transmitter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Meaning {
    AsksToTransmit,
    Granted,
    Refused,
    /// From a member, that it stops. To a member, that it must.
    Stop,
    Stopped,
    StreamBegan(MemberId),
    StreamEnded(MemberId),
    AsksToReceive(MemberId),
    Receiving(MemberId),
    NotReceiving(MemberId),
    /// From a member, that it wants media again, or none for now.
    Listens(bool),
    Idle,
    Other,
}

pub(super) fn ssrcs_of(member: MemberId) -> Ssrcs {
    Ssrcs { audio: Ssrc(member.0 * 10), video: Ssrc(member.0 * 10 + 1) }
}

pub(super) fn owner_of(ssrc: Ssrc) -> MemberId {
    MemberId(ssrc.0 / 10)
}
