//! A member's `PUT`: offer and answer in either direction, at first or as a re-INVITE.
//!
//! Everything that can fail is done here, and changes nothing. What comes of it is a [`Plan`].

pub(super) mod fitness;
mod plan;

use std::net::IpAddr;
use std::sync::Arc;

use dist_core::Ports;
use mcdist_protocol::ImplicitRequest;
use mcdist_protocol::sdp::Local;

pub(super) use self::plan::Plan;
use self::plan::Step;
use super::call::Call;
use super::context::Context;
use super::draws::Draws;
use super::member::{Member, Signalled};
use super::offer_answer::{Judge, OfferAnswer, Terms};
use super::own_ports::{Needs, OwnPorts};
use crate::model::{Error, Family, Id, MemberOptions, MemberRequest};

/// One `PUT` in progress.
struct Negotiation<'a, 'io> {
    call: &'a Call,
    cx: &'a mut Context<'io>,
    draws: &'a mut Draws,
    id: &'a Id,
    /// The member before this request.
    known: Option<&'a Member>,
    options: MemberOptions,
    /// Reserved for a new link.
    link_ports: Option<Ports>,
    /// What the member is to have once this succeeds.
    own_ports: Option<Arc<OwnPorts>>,
}

pub(super) fn negotiate(
    call: &Call,
    id: &Id,
    request: &MemberRequest,
    draws: &mut Draws,
    cx: &mut Context<'_>,
) -> Result<Plan, Error> {
    call.check_running()?;
    let known = call.member(id).ok().map(|(_, member)| member);
    if known.is_some_and(Member::is_released) {
        return Err(Error::conflict(format!("member {id} is being released; delete it first")));
    }
    let options = request.options(known.map(Member::options))?;
    fitness::check_link(call, id, &options)?;
    fitness::check_options(&options, known.is_some_and(|member| member.booking().is_some()))?;
    let own_ports = known.and_then(|member| member.signalled().own_ports.clone());
    // Each link has ports of its own, or two between the same shards could not be told apart.
    let link_ports = if known.is_none() && options.link.is_some() {
        Some(draws.link_ports(call.shard(), cx)?)
    } else {
        None
    };
    let negotiation = Negotiation { call, cx, draws, id, known, options, link_ports, own_ports };
    match (&request.offer, &request.answer) {
        (Some(offer), None) => negotiation.answer_offer(offer),
        (None, Some(answer)) => negotiation.take_answer(answer, request.implicit),
        (None, None) => negotiation.make_offer(request.family),
        (Some(_), Some(_)) => Err(Error::invalid("answer", "give an offer or an answer, not both")),
    }
}

impl<'a> Negotiation<'a, '_> {
    fn answer_offer(mut self, text: &str) -> Result<Plan, Error> {
        let (named, binding) =
            (self.call.settings().codecs(), self.call.codecs_binding(self.id, text));
        let call_terms = self.call.terms_for(self.id, &self.options, &named).using(&binding);
        let terms = self.judge().offer(text, &call_terms, self.cx)?;
        fitness::check_against(&self.options, &terms)?;
        // A phone goes on using its SSRC even if another member has it, and is then not known by it.
        let mut lines = terms.agreement.audio.iter().chain(&terms.agreement.video);
        let lacks_ssrc = lines.any(|line| match line.ssrc {
            Some(ssrc) => self.call.members().is_anothers(ssrc, self.known),
            None => true,
        });
        // The answer to a repeated offer may go no further than signalling.
        let is_new = self.sdp().is_none_or(|sdp| !sdp.has_settled(text));
        self.settle_ports(Needs::of(&terms), lacks_ssrc && is_new)?;
        // A repeated offer is no second request to transmit, unless it comes with an upgrade.
        let exchange = self.sdp().and_then(OfferAnswer::exchange);
        let earlier = exchange.and_then(|exchange| exchange.outcome_of(text, self.call.upgrades()));
        let implicit = match (&terms.agreement.control, earlier) {
            (Some(control), None) => control.implicit,
            _ => ImplicitRequest::None,
        };
        Ok(self.plan(terms.own.advertised, Step::Answer { offer: terms, earlier }, implicit))
    }

    fn take_answer(mut self, text: &str, implicit: ImplicitRequest) -> Result<Plan, Error> {
        let named = self.call.settings().codecs();
        let call_terms = self.call.terms_for(self.id, &self.options, &named);
        let terms = self.judge().answer(text, &call_terms, self.cx)?;
        fitness::check_against(&self.options, &terms)?;
        if self.asks_for_ports().is_some_and(|wanted| wanted != self.own_ports.is_some()) {
            let fault =
                "its ports would change, and the offer has named them; PUT this without SDP";
            return Err(self.refuse_ports(fault));
        }
        // The ports of the lines that it has declined are given back.
        self.settle_ports(Needs::of(&terms), false)?;
        Ok(self.plan(terms.own.advertised, Step::TakeAnswer(terms), implicit))
    }

    /// New options apply at once, under the SDP so far: signalling need not pass the offer on.
    fn make_offer(mut self, family: Option<Family>) -> Result<Plan, Error> {
        let address = match self.sdp().map(|sdp| sdp.local().address) {
            Some(address) if family.is_none_or(|family| family == Family::of(address)) => address,
            _ => {
                let own = self.cx.io.address_for_offer(family);
                own.map_err(|fault| Error::conflict(fault).in_field("family"))?.advertised
            }
        };
        // Offering one codec of each kind leaves the member no choice that the call could not follow.
        let codecs = self.call.formats().codecs().clone();
        let codecs = codecs.or_defaults(self.call.settings().service).numbered();
        let media = [&codecs.audio, &codecs.video].map(|codec| codec.as_ref().map(|_| true));
        let mut so_far = None;
        if let Some(exchange) = self.sdp().and_then(OfferAnswer::exchange) {
            let terms = self.judge().settled(exchange, self.cx)?;
            fitness::check_against(&self.options, &terms)?;
            so_far = Some(terms);
        }
        // Without an exchange, nothing says yet whether its answer will name its SSRCs.
        let needs = Needs { family: Family::of(address), media, control: true };
        self.settle_ports(needs, so_far.is_none())?;
        let in_force = so_far.as_ref().map_or(address, |terms| terms.own.advertised);
        Ok(self.plan(in_force, Step::Offer { address, codecs, so_far }, ImplicitRequest::None))
    }

    fn sdp(&self) -> Option<&'a OfferAnswer> {
        self.known.map(Member::sdp)
    }

    fn judge(&self) -> Judge<'a> {
        Judge::of_member(self.call.settings().service, &self.options, self.sdp())
    }

    /// What its options say outright about ports of its own.
    fn asks_for_ports(&self) -> Option<bool> {
        if self.options.asymmetric { Some(true) } else { self.options.own_ports }
    }

    fn refuse_ports(&self, fault: &str) -> Error {
        let field = if self.options.asymmetric { "asymmetric" } else { "own_ports" };
        Error::conflict(fault).in_field(field)
    }

    /// Opens the member's own ports if it is to have them. `lacks_ssrc` says that it cannot be
    /// learned without. Nothing may fail after this.
    fn settle_ports(&mut self, needs: Needs, lacks_ssrc: bool) -> Result<(), Error> {
        let is_off = !self.cx.io.gives_own_ports();
        let is_by_session = self.known.is_some_and(|it| it.booking().is_some());
        let latches =
            lacks_ssrc && !self.options.learn_from.is_empty() && !is_by_session && !is_off;
        if !self.asks_for_ports().unwrap_or(latches || self.own_ports.is_some()) {
            self.own_ports = None;
            return Ok(());
        }
        if is_off && self.own_ports.is_none() {
            return Err(self.refuse_ports("it needs ports of its own, and --member-ports is off"));
        }
        let has = self.own_ports.as_deref();
        self.own_ports = Some(self.draws.own_ports(self.call.shard(), needs, has, self.cx)?);
        Ok(())
    }

    /// Gives the member its options, its SSRCs and its ports, at this `address` of the node's.
    fn plan(self, address: IpAddr, step: Step, implicit: ImplicitRequest) -> Plan {
        let (call, io) = (self.call, &mut *self.cx.io);
        let (shared, control_port) = (io.shared_ports(call.shard()), io.control_port());
        let mut sdp = self.known.map(Member::sdp).cloned().unwrap_or_else(|| {
            let local = self.draws.local(|| {
                let (ssrcs, header_ssrc) = call.members().draw_ssrcs(None);
                // MSRP does not cross links.
                let message = io.new_message_end(call.settings().service);
                Local::new(address, ssrcs, header_ssrc, fastrand::u32(..).into())
                    .with_message(message.filter(|_| self.link_ports.is_none()))
            });
            let ports = self.link_ports.unwrap_or(shared);
            OfferAnswer::new(local.with_ports(ports.audio, ports.video, control_port), None, None)
        });
        let mut local = *sdp.local();
        local.address = address;
        if self.known.is_some_and(Member::has_own_ports) || self.own_ports.is_some() {
            local = local.with_ports(shared.audio, shared.video, control_port);
            local = self.own_ports.as_ref().map_or(local, |own| own.put_in(local));
        }
        if let (None, Some(Terms { agreement, .. })) = (sdp.exchange(), step.terms()) {
            call.members().honour_suggested_ssrcs(&mut local, agreement);
        }
        sdp.set_local(local);
        let booking = self.known.and_then(|member| member.signalled().booking.clone());
        let signalled =
            Signalled { options: self.options, sdp, own_ports: self.own_ports, booking };
        Plan::new(self.id.clone(), signalled, step, implicit)
    }
}
