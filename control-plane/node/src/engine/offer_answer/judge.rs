//! Reading the other side's SDP, and refusing what the node could not carry out.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use mcdist_protocol::Service;
use mcdist_protocol::sdp::{Agreement, CallTerms, Description, Policy};

use super::{Exchange, OfferAnswer};
use crate::engine::context::Context;
use crate::engine::io::{Network, OwnAddress};
use crate::engine::journal::Occasion;
use crate::engine::own_ports::keep_off_own_ports;
use crate::model::{Error, Family, MemberOptions, SessionRequest};

/// Whose SDP it is.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Party {
    Member,
    Link,
    Session,
}

/// The other side's SDP, which the node can carry out.
pub(crate) struct Terms {
    /// The field of a request that it came in.
    pub field: &'static str,
    pub text: String,
    pub theirs: Description,
    pub agreement: Agreement,
    pub own: OwnAddress,
}

/// It changes nothing.
pub(crate) struct Judge<'a> {
    service: Service,
    policy: Policy,
    party: Party,
    /// `None` for a newcomer.
    so_far: Option<&'a OfferAnswer>,
    /// Present if that is being restored.
    occasion: Option<Occasion>,
}

impl<'a> Judge<'a> {
    pub(crate) fn of_member(
        service: Service,
        options: &MemberOptions,
        so_far: Option<&'a OfferAnswer>,
    ) -> Self {
        let party = if options.link.is_some() { Party::Link } else { Party::Member };
        Self { service, policy: options.policy(), party, so_far, occasion: None }
    }

    pub(crate) fn of_session(request: &SessionRequest, so_far: Option<&'a OfferAnswer>) -> Self {
        let policy = request.options().policy();
        Self { service: request.service, policy, party: Party::Session, so_far, occasion: None }
    }

    pub(crate) fn restoring(self, occasion: Option<Occasion>) -> Self {
        Self { occasion, ..self }
    }

    pub(crate) fn offer(
        &self,
        text: &str,
        call: &CallTerms<'_>,
        cx: &mut Context<'_>,
    ) -> Result<Terms, Error> {
        let offer = self.parse("offer", text)?;
        let agreed = offer.agree_to_offer(call, &self.policy);
        // A refresh takes nothing from a member, though an earlier release let it in on other terms.
        if !agreed.as_ref().is_ok_and(|it| it.video_declined.is_none())
            && let Some(exchange) = self.refreshed_by(text)
            && let so_far = self.settled(exchange, cx)?
            && (agreed.is_err() || so_far.agreement.video.is_some())
        {
            return Ok(so_far);
        }
        let agreement = agreed.map_err(|error| Error::sdp("offer", &error))?;
        // Everybody behind a link would lose the video, and none of them be told.
        if let (Party::Link, Some(fault)) = (self.party, &agreement.video_declined) {
            return Err(Error::sdp("offer", fault));
        }
        self.terms("offer", text.to_owned(), offer, agreement, cx)
    }

    pub(crate) fn answer(
        &self,
        text: &str,
        call: &CallTerms<'_>,
        cx: &mut Context<'_>,
    ) -> Result<Terms, Error> {
        let Some(ours) = self.so_far.and_then(|so_far| so_far.our_offer_and_answer().0) else {
            let fault = "the node has made no offer; PUT without SDP to get one";
            return Err(Error::conflict(fault).in_field("answer"));
        };
        let (answer, ours) = (self.parse("answer", text)?, self.parse("offer", &ours)?);
        let agreement = answer.agree_to_answer(&ours, call, &self.policy);
        let agreement = agreement.map_err(|error| Error::sdp("answer", &error))?;
        self.terms("answer", text.to_owned(), answer, agreement, cx)
    }

    /// The terms that the other side was given, whatever it would be given today.
    pub(crate) fn settled(
        &self,
        exchange: &Exchange,
        cx: &mut Context<'_>,
    ) -> Result<Terms, Error> {
        let (field, our_field) =
            if exchange.is_our_offer() { ("answer", "offer") } else { ("offer", "answer") };
        let text = exchange.theirs();
        let (theirs, ours) = (self.parse(field, &text)?, self.parse(our_field, &exchange.ours())?);
        let agreement = theirs.settled_with(&ours, &self.policy);
        let agreement = agreement.map_err(|error| Error::sdp(field, &error))?;
        self.terms(field, text, theirs, agreement, cx)
    }

    /// The exchange so far, if this offer only refreshes it.
    fn refreshed_by(&self, offer: &str) -> Option<&Exchange> {
        // A session is between calls, so new terms that refuse it take nothing away.
        let so_far = self.so_far.filter(|_| self.party != Party::Session)?;
        so_far.exchange().filter(|it| !it.is_our_offer() && it.theirs() == offer)
    }

    fn parse(&self, field: &str, text: &str) -> Result<Description, Error> {
        Description::parse(text, self.service).map_err(|error| Error::sdp(field, &error))
    }

    /// Checks that the node can reach every address of the other side, and that none is its own.
    fn terms(
        &self,
        field: &'static str,
        text: String,
        theirs: Description,
        mut agreement: Agreement,
        cx: &mut Context<'_>,
    ) -> Result<Terms, Error> {
        let refuse = |fault: &str| Error::conflict(fault).in_field(field);
        if self.party == Party::Link && agreement.control.is_none() {
            return Err(refuse("a link needs an m=application line"));
        }
        keep_off_own_ports(&mut agreement, self.party == Party::Link, cx)
            .map_err(|fault| refuse(&fault))?;
        let mut remotes = Vec::new();
        // A session has only its control address, until it is in a call.
        if self.party != Party::Session {
            if agreement.message.as_ref().is_some_and(|line| line.listens_at.is_some()) {
                let fault = "the node opens no MSRP connection: m=message needs a=setup:active";
                return Err(refuse(fault));
            }
            remotes
                .extend(agreement.audio.iter().chain(&agreement.video).filter_map(|it| it.remote));
        }
        remotes.extend(agreement.control.as_ref().and_then(|line| line.remote));
        if self.party == Party::Session && remotes.is_empty() {
            return Err(refuse("a session needs m=application with an address"));
        }
        let own = self.own_address(cx.io, &theirs, remotes).map_err(|fault| refuse(&fault))?;
        Ok(Terms { field, text, theirs, agreement, own })
    }

    /// A member on hold by `c=0.0.0.0` has no address, and keeps the one of ours that it had.
    fn own_address(
        &self,
        network: &dyn Network,
        theirs: &Description,
        remotes: Vec<SocketAddr>,
    ) -> Result<OwnAddress, String> {
        let facing = remotes.into_iter().map(|remote| self.address_facing(network, remote));
        let facing: Vec<OwnAddress> = facing.collect::<Result<_, _>>()?;
        let family = if theirs.is_ipv6() { Family::Ipv6 } else { Family::Ipv4 };
        match (facing.first(), self.so_far.map(|so_far| so_far.local().address)) {
            (Some(&own), _) => Ok(own),
            (None, Some(address)) => Ok(OwnAddress { advertised: address, source: address }),
            (None, None) => network.address_for_offer(Some(family)),
        }
    }

    /// Routes come and go while a node runs, and a member keeps the address that it was given. So it
    /// does through a restart, and is reached again once its route is back.
    fn address_facing(
        &self,
        network: &dyn Network,
        remote: SocketAddr,
    ) -> Result<OwnAddress, String> {
        let (found, family) = (network.address_facing(remote), Family::of(remote.ip()));
        let (Some(occasion), Some(so_far)) = (self.occasion, self.so_far) else { return found };
        let was = so_far.local().address;
        if !network.goes_by_route(family) || found.as_ref().is_ok_and(|it| it.advertised == was) {
            return found;
        }
        let stays = match (occasion, &found) {
            // Another node may have a route.
            (Occasion::Adoption, Err(_)) | (Occasion::Restart, Ok(_)) => {
                network.is_own_address(was)
            }
            (Occasion::Restart | Occasion::Move, Err(fault)) => {
                tracing::warn!(%remote, fault, "a member cannot be reached for now");
                true
            }
            (Occasion::Adoption | Occasion::Move, Ok(_)) => false,
        };
        if !stays {
            return found;
        }
        // An open offer may be in the other family.
        let source: IpAddr = match family {
            _ if family == Family::of(was) => was,
            Family::Ipv4 => Ipv4Addr::UNSPECIFIED.into(),
            Family::Ipv6 => Ipv6Addr::UNSPECIFIED.into(),
        };
        Ok(OwnAddress { advertised: was, source })
    }
}
