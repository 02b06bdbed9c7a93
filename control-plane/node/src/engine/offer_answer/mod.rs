//! Offer and answer (RFC 3264), for members and pre-established sessions alike.
//!
//! A [`Judge`] reads the other side's SDP, and may refuse it. An [`OfferAnswer`] takes what has been
//! accepted, and writes the node's side.

mod exchange;
mod judge;
mod packed_sdp;

use std::net::IpAddr;

use mcdist_protocol::sdp::{CallTerms, Codecs, Description, Local, Policy, SdpError};
use mcdist_protocol::{ImplicitOutcome, Service};

use self::exchange::{Exchange, Role};
pub(super) use self::judge::{Judge, Terms};
use crate::model::record::ExchangeRecord;

/// How far the node has got with one member or session.
#[derive(Clone)]
pub(crate) struct OfferAnswer {
    /// The node's side of the SDP.
    local: Local,
    /// The latest complete offer and answer.
    exchange: Option<Exchange>,
    /// An offer of the node's that has no answer yet.
    open_offer: Option<Box<str>>,
}

impl OfferAnswer {
    pub(super) fn new(
        local: Local,
        exchange: Option<ExchangeRecord>,
        open_offer: Option<Box<str>>,
    ) -> Self {
        Self { local, exchange: exchange.map(Into::into), open_offer }
    }

    pub(super) fn local(&self) -> &Local {
        &self.local
    }

    pub(super) fn exchange(&self) -> Option<&Exchange> {
        self.exchange.as_ref()
    }

    pub(super) fn open_offer(&self) -> Option<&str> {
        self.open_offer.as_deref()
    }

    /// Whether this is the other side's SDP in the latest exchange.
    pub(super) fn has_settled(&self, theirs: &str) -> bool {
        self.exchange().is_some_and(|exchange| exchange.theirs() == theirs)
    }

    /// The node's latest SDP.
    pub(super) fn ours(&self) -> Option<String> {
        let (offer, answer) = self.our_offer_and_answer();
        offer.or(answer)
    }

    /// The node's latest SDP, in the place of the role that it had.
    pub(super) fn our_offer_and_answer(&self) -> (Option<String>, Option<String>) {
        match (&self.open_offer, &self.exchange) {
            (Some(offer), _) => (Some(offer.to_string()), None),
            (None, Some(exchange)) if exchange.is_our_offer() => (Some(exchange.ours()), None),
            (None, Some(exchange)) => (None, Some(exchange.ours())),
            (None, None) => (None, None),
        }
    }

    /// Those in the node's latest SDP.
    pub(super) fn codecs(&self, service: Service) -> Option<Codecs> {
        let ours = Description::parse(&self.ours()?, service).ok()?;
        Some(ours.terms().ok()?.codecs())
    }

    /// Whether the other side could have given its SDP as an answer to the node's, in this call.
    pub(super) fn check_fit(
        &self,
        service: Service,
        call: &CallTerms<'_>,
        policy: &Policy,
    ) -> Result<(), SdpError> {
        let Some(exchange) = &self.exchange else { return Ok(()) };
        let theirs = Description::parse(&exchange.theirs(), service)?;
        let ours = Description::parse(&exchange.ours(), service)?;
        theirs.agree_to_answer(&ours, call, policy).map(drop)
    }

    /// For the node's next SDP.
    pub(super) fn set_local(&mut self, local: Local) {
        self.local = local;
    }

    /// Likewise.
    pub(super) fn set_address(&mut self, address: IpAddr) {
        self.local.address = address;
    }

    /// `upgrades` is the call's count of them.
    pub(super) fn answer(&mut self, offer: &Terms, outcome: ImplicitOutcome, upgrades: u32) {
        let ours = self.write_next(|local| offer.theirs.answer(&offer.agreement, local, outcome));
        self.exchange = Some(Exchange::new(&offer.text, &ours, Role::Answerer(outcome), upgrades));
        self.open_offer = None;
    }

    pub(super) fn take_answer(&mut self, answer: &Terms) {
        let ours = self.ours().unwrap_or_default();
        self.exchange = Some(Exchange::new(&answer.text, &ours, Role::Offerer, 0));
        self.open_offer = None;
    }

    /// Makes an offer on the call's terms. Each of the `moves` since the last may have used a version.
    pub(super) fn offer(
        &mut self,
        service: Service,
        call: &CallTerms<'_>,
        policy: &Policy,
        moves: u64,
    ) {
        let parse = |text: String| Description::parse(&text, service).ok();
        let previous = self.ours().and_then(parse);
        let theirs = self.exchange().map(Exchange::theirs).and_then(parse);
        let write =
            |local: &Local| call.offer(service, local, policy, previous.as_ref(), theirs.as_ref());
        self.local.version += moves;
        let offer = if moves == 0 { self.write_next(write) } else { write(&self.local) };
        self.open_offer = Some(offer.into());
    }

    /// Drops the exchange, and has the node's side of it stand as an offer.
    pub(super) fn reopen(&mut self) {
        if let Some(exchange) = self.exchange.take() {
            self.open_offer = Some(exchange.ours().into());
        }
    }

    /// Writes the node's next SDP, under a new version if it differs from the last (RFC 3264 8).
    fn write_next(&mut self, write: impl Fn(&Local) -> String) -> String {
        let text = write(&self.local);
        if self.ours().is_none_or(|last| last == text) {
            return text;
        }
        self.local.version += 1;
        write(&self.local)
    }
}
