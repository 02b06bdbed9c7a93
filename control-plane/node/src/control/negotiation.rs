//! A member's `PUT`: offer and answer in either direction, at first or as a re-INVITE.
//!
//! Everything that can fail is done before anything is changed.

use std::net::IpAddr;
use std::time::Instant;

use dist_core::Ports;
use mcdist_protocol::sdp::{self, Agreement, Codecs, Description, Local};
use mcdist_protocol::{
    Event, EventKind, ImplicitOutcome, ImplicitRequest, MemberId, MemberProfile, Permission, Ssrc,
    Ssrcs,
};

use super::addresses::{Addresses, OwnAddress};
use super::call::Call;
use super::engine::Resources;
use super::member::{Member, Role, Session};
use super::own_ports::keep_off_own_ports;
use crate::model::{Family, Id, MemberOptions, MemberRequest, Problem};

/// An offer and answer that the node can carry out.
struct Terms {
    agreement: Agreement,
    own: OwnAddress,
}

/// One `PUT` in progress.
struct Negotiation<'a> {
    call: &'a mut Call,
    resources: &'a mut Resources,
    id: &'a Id,
    options: MemberOptions,
    /// The member's offer and answer before this request.
    session: Option<Session>,
    /// Reserved for a new link.
    own_ports: Option<Ports>,
}

impl Call {
    pub(super) fn negotiate(
        &mut self,
        id: &Id,
        request: &MemberRequest,
        resources: &mut Resources,
    ) -> Result<(), Problem> {
        self.check_running()?;
        let known = self.member(id).ok().map(|(_, member)| member);
        if known.is_some_and(|member| member.is_released) {
            return Err(Problem::conflict(format!(
                "member {id} is being released; delete it first"
            )));
        }
        let options = request.options(known.map(|member| &member.options))?;
        self.check_link(id, &options)?;
        let session = known.and_then(|member| member.session.clone());
        let is_new_link = known.is_none() && options.link.is_some();
        self.notes.touched.push(id.clone());
        let own_ports = is_new_link.then(|| self.reserve_ports(resources)).transpose()?;
        let negotiation = Negotiation { call: self, resources, id, options, session, own_ports };
        let outcome = match (&request.offer, &request.answer) {
            (Some(offer), None) => negotiation.answer_offer(offer),
            (None, Some(answer)) => negotiation.take_answer(answer, request.implicit),
            (None, None) => negotiation.make_offer(request.family),
            (Some(_), Some(_)) => {
                Err(Problem::invalid("answer", "give an offer or an answer, not both"))
            }
        };
        if let (Err(_), Some(ports)) = (&outcome, own_ports) {
            resources.plane.shards()[self.shard].release_ports(ports);
        }
        outcome
    }

    /// Connects a restored member on the terms that it had, if it had any, and returns its profile.
    pub(super) fn reconnect(
        &mut self,
        id: &Id,
        resources: &mut Resources,
    ) -> Result<Option<MemberProfile>, Problem> {
        let (number, member) = self.member(id)?;
        let Some(session) = member.session.clone() else { return Ok(None) };
        let options = member.options.clone();
        let mut negotiation =
            Negotiation { call: self, resources, id, options, session: None, own_ports: None };
        let Terms { agreement, own } = negotiation.read_session(&session)?;
        let (peer, shard) = ((self.key, number), self.shard);
        let member = self.member_mut(number);
        // An open offer may be in the other family.
        if Family::of(member.local.address) == Family::of(own.advertised) {
            member.local.address = own.advertised;
        }
        member.connect(peer, shard, &agreement, own.source, resources);
        member.take_seat(peer, shard, &agreement, resources);
        Ok(Some(member.profile(&agreement)))
    }
}

impl Negotiation<'_> {
    fn answer_offer(mut self, text: &str) -> Result<(), Problem> {
        let (offer, terms) = self.read_offer(text, &self.binding(text))?;
        // A repeated offer is no second request to transmit, unless it comes with an upgrade.
        let upgrades = self.call.upgrades;
        let earlier_outcome = match &self.session {
            Some(session @ Session { our_role: Role::Answerer(outcome), .. })
                if session.upgrades == upgrades && session.theirs() == text =>
            {
                Some(*outcome)
            }
            _ => None,
        };
        let implicit = terms.agreement.control.as_ref().filter(|_| earlier_outcome.is_none());
        let implicit = implicit.map(|control| control.implicit).unwrap_or_default();
        let (number, outcome) = self.adopt(text, &terms, implicit);
        let outcome = match earlier_outcome {
            Some(ImplicitOutcome::Granted | ImplicitOutcome::Preload(_))
                if self.call.machines.status().permission(number) != Permission::Granted =>
            {
                ImplicitOutcome::NotTaken
            }
            earlier => earlier.unwrap_or(outcome),
        };
        let member = self.call.member_mut(number);
        let ours = member.write_sdp(|local| offer.answer(&terms.agreement, local, outcome));
        member.settle(Session::new(text, &ours, Role::Answerer(outcome)).after_upgrades(upgrades));
        Ok(())
    }

    fn take_answer(mut self, text: &str, implicit: ImplicitRequest) -> Result<(), Problem> {
        let ours = self.member().and_then(|member| member.own_offer_and_answer().0);
        let ours = ours.ok_or_else(|| {
            Problem::conflict("the node has made no offer; PUT without SDP to get one")
                .in_field("answer")
        })?;
        let terms = self.read_answer(text, &ours)?;
        let (number, _) = self.adopt(text, &terms, implicit);
        self.call.member_mut(number).settle(Session::new(text, &ours, Role::Offerer));
        Ok(())
    }

    /// New options apply at once, under the SDP so far: signalling need not pass the offer on.
    fn make_offer(mut self, family: Option<Family>) -> Result<(), Problem> {
        let so_far = self.member().map(|member| member.local.address);
        let address = match so_far {
            Some(address) if family.is_none_or(|family| family == Family::of(address)) => address,
            _ => {
                self.resources
                    .addresses
                    .for_offer(family)
                    .map_err(|fault| Problem::conflict(fault).in_field("family"))?
                    .advertised
            }
        };
        let number = match self.session.clone() {
            Some(session) => {
                let terms = self.read_session(&session)?;
                self.adopt(&session.theirs(), &terms, ImplicitRequest::None).0
            }
            None => self.enrol(address),
        };
        let service = self.call.settings.service;
        // Offering one codec of each kind leaves the member no choice that the call could not follow.
        let codecs = self.call.codecs.clone().or_defaults(service);
        self.call.codecs = codecs.clone();
        let member = self.call.member_mut(number);
        member.local.address = address;
        let previous = member.own_sdp().and_then(|text| Description::parse(&text, service).ok());
        let policy = member.options.policy();
        let offer = member
            .write_sdp(|local| sdp::offer(service, local, &codecs, &policy, previous.as_ref()));
        member.open_offer = Some(offer);
        Ok(())
    }

    fn member(&self) -> Option<&Member> {
        self.call.member(self.id).ok().map(|(_, member)| member)
    }

    fn parse(&self, field: &str, text: &str) -> Result<Description, Problem> {
        Description::parse(text, self.call.settings.service)
            .map_err(|error| Problem::sdp(field, &error))
    }

    fn read_session(&mut self, session: &Session) -> Result<Terms, Problem> {
        match session.our_role {
            Role::Offerer => self.read_answer(&session.theirs(), &session.ours()),
            Role::Answerer(_) => {
                Ok(self.read_offer(&session.theirs(), &self.call.codecs.clone())?.1)
            }
        }
    }

    /// SDP that is already in force keeps its codecs, even once its member is alone in the call.
    fn binding(&self, theirs: &str) -> Codecs {
        if self.session.as_ref().is_some_and(|session| session.theirs() == theirs) {
            self.call.codecs.clone()
        } else {
            self.call.codecs_binding(self.id)
        }
    }

    fn read_offer(
        &mut self,
        text: &str,
        binding: &Codecs,
    ) -> Result<(Description, Terms), Problem> {
        let offer = self.parse("offer", text)?;
        let agreement = offer
            .agree_as_offer(binding, &self.options.policy())
            .map_err(|error| Problem::sdp("offer", &error))?;
        let terms = self.terms("offer", &offer, agreement)?;
        Ok((offer, terms))
    }

    fn read_answer(&mut self, text: &str, our_offer: &str) -> Result<Terms, Problem> {
        let answer = self.parse("answer", text)?;
        let agreement = answer
            .agree_as_answer(&self.parse("offer", our_offer)?, &self.options.policy())
            .map_err(|error| Problem::sdp("answer", &error))?;
        self.terms("answer", &answer, agreement)
    }

    /// Checks that the node can reach every address of the member, and that none is its own.
    fn terms(
        &mut self,
        field: &str,
        theirs: &Description,
        mut agreement: Agreement,
    ) -> Result<Terms, Problem> {
        let refuse = |fault: String| Problem::conflict(fault).in_field(field);
        let is_link = self.options.link.is_some();
        if is_link && agreement.control.is_none() {
            return Err(refuse("a link needs an m=application line".to_owned()));
        }
        keep_off_own_ports(&mut agreement, is_link, self.resources).map_err(refuse)?;
        if agreement.message.as_ref().is_some_and(|leg| leg.listens_at.is_some()) {
            let fault = "the node opens no MSRP connection: m=message needs a=setup:active";
            return Err(refuse(fault.to_owned()));
        }
        let so_far = self.member().map(|member| member.local.address);
        let own = own_address(&self.resources.addresses, theirs, &agreement, so_far);
        Ok(Terms { own: own.map_err(refuse)?, agreement })
    }

    /// Adds the member if it is new, and gives it its options.
    fn enrol(&mut self, address: IpAddr) -> MemberId {
        if let Ok((number, _)) = self.call.member(self.id) {
            self.call.member_mut(number).options = self.options.clone();
            return number;
        }
        let call = &mut *self.call;
        let ports = self.own_ports.unwrap_or(self.resources.plane.shards()[call.shard].ports());
        let ssrcs = Ssrcs { audio: call.draw_ssrc(), video: call.draw_ssrc() };
        let local = Local::new(address, ssrcs, call.draw_ssrc(), fastrand::u32(..).into())
            .with_ports(ports.audio, ports.video, self.resources.port.number())
            .with_message(self.resources.msrp.new_end(call.settings.service));
        call.add_member(Member::new(self.id.clone(), self.options.clone(), local), self.resources)
    }

    /// Puts the terms into force in the data plane, on the control port and in the machines.
    fn adopt(
        &mut self,
        theirs: &str,
        terms: &Terms,
        implicit: ImplicitRequest,
    ) -> (MemberId, ImplicitOutcome) {
        let Terms { agreement, own } = terms;
        let same_options = self.member().is_some_and(|member| member.options == self.options);
        let news = match &self.session {
            None => Some(EventKind::MemberJoined),
            Some(session) if same_options && session.theirs() == theirs => None,
            Some(_) => Some(EventKind::MemberUpdated),
        };
        let number = self.enrol(own.advertised);
        let (agreed, binding) = (agreement.codecs(), self.binding(theirs));
        let call = &mut *self.call;
        if self.session.is_none() {
            call.honour_suggested_ssrcs(number, agreement);
        }
        call.codecs = Codecs::new(binding.audio.or(agreed.audio), binding.video.or(agreed.video));

        let (peer, shard) = ((call.key, number), call.shard);
        let member = call.member_mut(number);
        member.local.address = own.advertised;
        member.connect(peer, shard, agreement, own.source, self.resources);
        if news.is_some() {
            member.take_seat(peer, shard, agreement, self.resources);
        }
        let profile = member.profile(agreement);
        if news.is_none() && implicit == ImplicitRequest::None {
            return (number, ImplicitOutcome::NotTaken);
        }
        if let Some(kind) = news {
            call.then_report(Event::of_member(kind, number));
        }
        (number, call.machines.join(Instant::now(), number, profile, implicit))
    }
}

impl Call {
    pub(super) fn member_mut(&mut self, number: MemberId) -> &mut Member {
        self.members.get_mut(&number).expect("a member that has an id is in the call")
    }

    pub(super) fn add_member(&mut self, member: Member, resources: &mut Resources) -> MemberId {
        let number = MemberId(self.members_so_far);
        self.members_so_far = self.members_so_far.wrapping_add(1);
        self.insert_member(number, member, resources);
        number
    }

    pub(super) fn draw_ssrc(&mut self) -> Ssrc {
        loop {
            let ssrc = Ssrc(fastrand::u32(1..));
            if self.ssrcs.insert(ssrc) {
                return ssrc;
            }
        }
    }

    /// A member keeps the SSRCs of its `a=ssrc` lines unless another has them (TS 24.581 14.3.7).
    fn honour_suggested_ssrcs(&mut self, number: MemberId, agreement: &Agreement) {
        let mut ssrcs = self.member_mut(number).local.ssrcs;
        for (drawn, leg) in
            [(&mut ssrcs.audio, &agreement.audio), (&mut ssrcs.video, &agreement.video)]
        {
            if let Some(suggested) = leg.as_ref().and_then(|leg| leg.ssrc)
                && self.ssrcs.insert(suggested)
            {
                self.ssrcs.remove(&std::mem::replace(drawn, suggested));
            }
        }
        self.member_mut(number).local.ssrcs = ssrcs;
    }
}

/// A member on hold by `c=0.0.0.0` has no address, and keeps the one of ours that it had.
fn own_address(
    addresses: &Addresses,
    theirs: &Description,
    agreement: &Agreement,
    so_far: Option<IpAddr>,
) -> Result<OwnAddress, String> {
    let media = agreement.audio.iter().chain(&agreement.video).map(|leg| leg.remote);
    let remotes = media.chain(agreement.control.iter().map(|leg| leg.remote)).flatten();
    let facing: Vec<OwnAddress> =
        remotes.map(|remote| addresses.facing(remote)).collect::<Result<_, _>>()?;
    let family = if theirs.is_ipv6() { Family::Ipv6 } else { Family::Ipv4 };
    match (facing.first(), so_far) {
        (Some(&own), _) => Ok(own),
        (None, Some(address)) => Ok(OwnAddress { advertised: address, source: address }),
        (None, None) => addresses.for_offer(Some(family)),
    }
}
