//! What a non-controlling function asks of upstream (TS 24.581 6.5.4.2 to 6.5.4.5).
//!
//! Everybody who transmits or waits here should have a *claim* upstream, and nobody else. After any
//! change we compare the two and send the difference. That one rule covers a new request, an end, a
//! member that left or was cut off, and the hand-over in a merge (TS 24.581 6.5.2.3.3).
//!
//! A node of ours is asked until it answers. A standard server gets a client's messages as often as
//! the client sends them. For a party that sends none, we ask as a client would.

use std::collections::{BTreeMap, BTreeSet};

use super::{CLIENT_REPEAT, CLIENT_SENDS};
use crate::MemberId;
use crate::server::outbox::{LinkTimer, Outbox};
use crate::server::service::{Heading, Requester, Up};
use crate::server::state::{CallState, PartyId};
use crate::types::{OwnType, Rank, Request, UNKNOWN_TYPE, Urgency};
use crate::wire::{QueueInfo, TrackInfo};

/// All of a client's tries fit in this many seconds (TS 24.581 11.1.1).
const CLIENT_PATIENCE: u8 = 6;

#[derive(Debug)]
pub(crate) struct Claims {
    link: MemberId,
    claims: BTreeMap<PartyId, Claim>,
    /// Claims that we have ended, until upstream confirms it.
    endings: Vec<Claim>,
    /// What a standard server was not told of at a split, and may hold while the leg lasts. The
    /// waiters come first, so that releasing these in order grants none of them.
    left_behind: Vec<TrackInfo>,
    /// The clients whose last word to a standard server was a release.
    let_go: BTreeSet<PartyId>,
}

/// A request that upstream has been sent.
#[derive(Debug)]
pub(crate) struct Claim {
    /// With our own reference on top.
    track: TrackInfo,
    rank: Rank,
    /// The user that it named, unless the party asked for privacy.
    user: Option<String>,
    answer: Answer,
    /// The party knows that it is queued, and expects no reply: the claim only renames one that
    /// upstream has, or hands one over to a standard server.
    is_renaming: bool,
    /// The party has asked for its position, and waits to be told.
    wants_position: bool,
    /// The party is a client. A standard server is sent no more releases in its name than one.
    is_clients: bool,
    /// The party has sent the request itself, and does its own repeating.
    is_quoted: bool,
    /// How many more of a client's timer periods we wait for a standard server's answer.
    periods_left: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Answer {
    Awaited,
    Position(QueueInfo),
    Granted,
    /// Granted, but then given a position, which may only have been overtaken by the grant. Or
    /// taken to be granted, after a restart.
    Doubted,
}

/// Who is to hear of a position from upstream.
pub(crate) struct Queued {
    pub tell_party: bool,
    pub tell_signalling: bool,
}

impl Claim {
    /// `None` if the party has left.
    fn new(call: &CallState, Request { party, rank }: Request<PartyId>) -> Option<Self> {
        let is_quoted = call.floor.quoted_request(party).is_some();
        Some(Self {
            track: track_of(call, party)?,
            rank,
            user: call.roster.public_name(party).map(str::to_owned),
            answer: Answer::Awaited,
            is_renaming: false,
            wants_position: false,
            is_clients: call.roster.is_standard_client(party),
            is_quoted,
            periods_left: if is_quoted { CLIENT_PATIENCE } else { CLIENT_SENDS },
        })
    }

    pub(crate) fn answer(&self) -> Answer {
        self.answer
    }

    /// The party has yet to hear what became of its request.
    pub(crate) fn is_unanswered(&self) -> bool {
        self.answer == Answer::Awaited && !self.is_renaming
    }

    pub(crate) fn is_granted(&self) -> bool {
        matches!(self.answer, Answer::Granted | Answer::Doubted)
    }

    /// Returns the rank that it is granted at.
    pub(crate) fn grant(&mut self, priority: Option<u8>) -> Rank {
        self.answer = Answer::Granted;
        self.is_renaming = false;
        self.rank.priority = priority.unwrap_or(self.rank.priority);
        self.rank
    }

    pub(crate) fn doubt(&mut self) {
        self.answer = Answer::Doubted;
    }

    /// Of a party that waits here too.
    pub(crate) fn queue(&mut self, position: QueueInfo) -> Queued {
        let was_queued = matches!(self.answer, Answer::Position(_)) || self.is_renaming;
        let tell_party = self.wants_position || self.is_unanswered();
        self.note_position(position);
        self.is_renaming = false;
        self.wants_position = false;
        Queued { tell_party, tell_signalling: !was_queued }
    }

    pub(crate) fn note_position(&mut self, position: QueueInfo) {
        self.answer = Answer::Position(position);
    }
}

impl Claims {
    pub(super) fn new(link: MemberId) -> Self {
        Self {
            link,
            claims: BTreeMap::new(),
            endings: Vec::new(),
            left_behind: Vec::new(),
            let_go: BTreeSet::new(),
        }
    }

    pub(crate) fn get(&self, party: PartyId) -> Option<&Claim> {
        self.claims.get(&party)
    }

    pub(crate) fn get_mut(&mut self, party: PartyId) -> Option<&mut Claim> {
        self.claims.get_mut(&party)
    }

    pub(crate) fn is_granted(&self, party: PartyId) -> bool {
        self.get(party).is_some_and(Claim::is_granted)
    }

    pub(crate) fn party_on_track(&self, track: &TrackInfo) -> Option<PartyId> {
        let mut claims = self.claims.iter();
        let (&party, _) = claims.find(|(_, claim)| claim.track.references == track.references)?;
        Some(party)
    }

    /// Whether upstream has said that anybody here waits.
    pub(crate) fn has_queued(&self) -> bool {
        self.claims.values().any(|claim| matches!(claim.answer, Answer::Position(_)))
    }

    pub(super) fn reconcile(&mut self, call: &CallState, out: &mut Outbox) {
        let claimants = claimants(call);
        let is_over =
            |party: &PartyId, _: &mut Claim| claimants.iter().all(|it| it.party != *party);
        for (_, claim) in self.claims.extract_if(.., is_over) {
            out.send_up(call, self.link, Heading::on(claim.track.clone()), Up::Release);
            self.endings.push(Claim { periods_left: CLIENT_SENDS, ..claim });
        }
        if call.obeys_standard_server() {
            for request in claimants {
                if self.get(request.party).is_none_or(|claim| claim.rank != request.rank) {
                    self.make(call, out, request);
                }
            }
            return;
        }
        // One at a time, so that a lost datagram cannot change the order of the queue.
        for request in claimants {
            match self.get(request.party).filter(|claim| is_up_to_date(call, claim, request)) {
                Some(claim) if claim.answer != Answer::Awaited => continue,
                Some(_) => {}
                None => self.make(call, out, request),
            }
            break;
        }
    }

    /// Sends a standard server one request for each entry of the queue (TS 24.581 6.5.2.3.3). The
    /// standard leaves it to signalling to ask for a transmitter, but asking again does no harm.
    pub(crate) fn hand_over(&mut self, call: &CallState, out: &mut Outbox) {
        let asked_again = claimants(call).into_iter().filter_map(|it| track_of(call, it.party));
        asked_again.for_each(|track| self.confirm_ending(&track));
        for track in std::mem::take(&mut self.left_behind) {
            out.send_up(call, self.link, Heading::on(track), Up::Release);
        }
        self.reconcile(call, out);
        for (&party, claim) in &mut self.claims {
            claim.is_renaming = call.floor.queue().contains(party);
            // One that transmits has no reason to ask again itself.
            if !claim.is_renaming {
                (claim.is_quoted, claim.periods_left) = (false, CLIENT_SENDS);
            }
        }
        if !self.claims.is_empty() {
            out.timers.start(LinkTimer::HandOver.into(), call.now, CLIENT_REPEAT);
        }
    }

    /// Whether a standard server's news may be from before it knew who transmits and waits here.
    pub(crate) fn is_handing_over(&self, out: &Outbox) -> bool {
        out.timers.is_running(LinkTimer::HandOver.into())
            && self.claims.values().any(|claim| claim.answer == Answer::Awaited)
    }

    fn make(&mut self, call: &CallState, out: &mut Outbox, request: Request<PartyId>) {
        let Request { party, rank } = request;
        let Some(mut claim) = Claim::new(call, request) else { return };
        if call.obeys_standard_server() {
            self.confirm_ending(&claim.track);
            self.let_go.remove(&party);
        } else if self.is_ending(&claim.track) {
            // The release of its last claim must not overtake this one.
            return;
        }
        claim.is_renaming =
            self.get(party).is_some_and(|it| it.rank == rank && !it.is_unanswered());
        // A link that passed the new name on to us does wait for a reply.
        claim.wants_position = claim.is_renaming && call.roster.is_behind_node(party);
        self.claims.insert(party, claim);
        self.send_request(call, out, party);
    }

    /// Takes a standard server's word that a party has asked, when we have no record of that.
    pub(crate) fn assume(&mut self, call: &CallState, request: Request<PartyId>) {
        self.claims.extend(Claim::new(call, request).map(|claim| (request.party, claim)));
    }

    /// A standard server was told of all these before a restart. The request of a transmitter that
    /// was `unconfirmed` is made once more, which at most has its grant repeated (TS 24.581 6.3.4.4.8).
    pub(crate) fn restore(&mut self, call: &CallState, out: &mut Outbox, unconfirmed: &[PartyId]) {
        for request in claimants(call) {
            let answer = match call.floor.of(request.party) {
                // The answer to a merge's request may have been on its way.
                Some(_) => Answer::Doubted,
                None => Answer::Position(QueueInfo::SOMEWHERE),
            };
            let claim = Claim::new(call, request).map(|claim| Claim { answer, ..claim });
            self.claims.extend(claim.map(|claim| (request.party, claim)));
            if unconfirmed.contains(&request.party) && call.floor.is_permitted(request.party) {
                self.send_request(call, out, request.party);
            }
        }
    }

    /// A client tells a standard server of the end itself.
    pub(crate) fn note_release(&mut self, call: &CallState, party: PartyId) {
        if self.forget(party).is_some() {
            self.let_go.retain(|&other| call.roster.profile(other).is_some());
            self.let_go.insert(party);
        }
    }

    pub(crate) fn has_let_go(&self, party: PartyId) -> bool {
        self.let_go.contains(&party)
    }

    /// At a split, of which a standard server is sent nothing (TS 24.581 6.5.4.16).
    pub(crate) fn leave_behind(&mut self) {
        let mut claims: Vec<Claim> = std::mem::take(&mut self.claims).into_values().collect();
        claims.sort_by_key(Claim::is_granted);
        self.left_behind.extend(claims.into_iter().map(|claim| claim.track));
        self.endings.clear();
    }

    pub(crate) fn forget_all(&mut self) {
        *self = Self::new(self.link);
    }

    /// Drops a claim that a standard server has ended itself.
    pub(crate) fn forget(&mut self, party: PartyId) -> Option<Claim> {
        self.claims.remove(&party)
    }

    /// A client has asked again.
    pub(crate) fn repeat_request(&mut self, call: &CallState, out: &mut Outbox, party: PartyId) {
        if let Some(claim) = self.get_mut(party) {
            (claim.is_quoted, claim.periods_left) = (true, CLIENT_PATIENCE);
        }
        self.send_request(call, out, party);
    }

    fn send_request(&self, call: &CallState, out: &mut Outbox, party: PartyId) {
        let Some(Claim { track, rank, user, .. }) = self.get(party) else { return };
        let introduction = call.roster.public_name(party).and(call.floor.introduction(party));
        let mut requester = Requester {
            priority: Some(rank.priority),
            // Only signalling can declare an emergency, so the client's own indicator stays here.
            urgency: rank.urgency,
            introduction: introduction.cloned().unwrap_or_default(),
            ..Requester::default()
        };
        if call.obeys_standard_server() {
            // It has no heartbeat, so only this can show that it is gone.
            let (timer, patience) =
                (LinkTimer::Silence(self.link), call.settings.timers.link_silence);
            out.timers.run_while(true, timer.into(), call.now, patience.0);
            if let (Some(words), Urgency::Normal) = (call.floor.quoted_request(party), rank.urgency)
            {
                return out.relay_request(call, self.link, track.clone(), words, rank.priority);
            }
            requester.priority = requester.priority.filter(|&priority| priority > 0);
        } else {
            let ssrcs = call.ssrcs_of(party);
            requester.user.clone_from(user);
            (requester.audio_ssrc, requester.video_ssrc) = (Some(ssrcs.audio), Some(ssrcs.video));
            requester.ssrcs_in_use = call.floor.ssrcs_in_use(party);
            requester.time = call.floor.asked_at(party);
        }
        out.send_up(call, self.link, Heading::on(track.clone()), Up::Request(requester));
    }

    /// Repeats a request that a node of ours has not answered. Of any other it asks the position,
    /// which changes nothing upstream, and shows us if upstream sees the claim otherwise.
    pub(crate) fn restate(&self, call: &CallState, out: &mut Outbox, party: PartyId) {
        match self.get(party).filter(|_| !call.roster.has_standard_upstream()) {
            Some(claim) if claim.answer == Answer::Awaited => self.send_request(call, out, party),
            Some(claim) => {
                let question = Up::AskPosition(call.floor.ssrcs_in_use(party));
                out.send_up(call, self.link, Heading::on(claim.track.clone()), question);
            }
            None => {}
        }
    }

    /// Passes a Queue Position Request on (TS 24.581 6.5.4.4), unless upstream has yet to answer
    /// the request itself. Tells whether it did.
    pub(crate) fn ask_position(
        &mut self,
        call: &CallState,
        out: &mut Outbox,
        party: PartyId,
    ) -> bool {
        match self.get_mut(party) {
            Some(claim) if claim.answer != Answer::Awaited => claim.wants_position = true,
            _ => return false,
        }
        self.restate(call, out, party);
        true
    }

    /// Whether anything is left to repeat.
    pub(super) fn has_unanswered(&self, call: &CallState) -> bool {
        let is_patient = !call.roster.has_standard_upstream();
        let is_open =
            |it: &Claim| it.answer == Answer::Awaited && (is_patient || it.periods_left > 0);
        !self.endings.is_empty() || self.claims.values().any(is_open)
    }

    pub(super) fn repeat_unanswered(&self, call: &CallState, out: &mut Outbox) {
        for ending in &self.endings {
            out.send_up(call, self.link, Heading::on(ending.track.clone()), Up::Release);
        }
        for (&party, _) in self.claims.iter().filter(|(_, it)| it.answer == Answer::Awaited) {
            self.send_request(call, out, party);
        }
    }

    /// The same for a standard server. Returns those whose last request has had no answer.
    pub(super) fn repeat_as_client(&mut self, call: &CallState, out: &mut Outbox) -> Vec<PartyId> {
        self.endings.iter_mut().for_each(|ending| ending.periods_left -= 1);
        self.endings.retain(|ending| ending.periods_left > 0);
        for ending in self.endings.iter().filter(|ending| !ending.is_clients) {
            out.send_up(call, self.link, Heading::on(ending.track.clone()), Up::Release);
        }
        let (mut repeated, mut given_up) = (Vec::new(), Vec::new());
        for (&party, claim) in &mut self.claims {
            if claim.answer == Answer::Awaited && claim.periods_left > 0 {
                claim.periods_left -= 1;
                if claim.periods_left == 0 {
                    given_up.push(party);
                } else if !claim.is_quoted {
                    repeated.push(party);
                }
            }
        }
        for party in repeated {
            self.send_request(call, out, party);
        }
        given_up
    }

    pub(crate) fn check_answered(&self, call: &CallState, out: &mut Outbox) {
        for (&party, _) in self.claims.iter().filter(|(_, it)| it.answer != Answer::Awaited) {
            self.restate(call, out, party);
        }
    }

    pub(crate) fn is_ending(&self, track: &TrackInfo) -> bool {
        let mut tracks = self.endings.iter().map(|ending| &ending.track).chain(&self.left_behind);
        tracks.any(|ended| ended.references == track.references)
    }

    pub(crate) fn confirm_ending(&mut self, track: &TrackInfo) {
        self.endings.retain(|ending| ending.track.references != track.references);
        self.left_behind.retain(|left| left.references != track.references);
    }

    pub(crate) fn abandon_endings(&mut self) {
        self.endings.clear();
    }
}

/// Who should have a claim: the transmitters, and then the queue.
fn claimants(call: &CallState) -> Vec<Request<PartyId>> {
    if call.is_controlling() {
        return Vec::new();
    }
    let own = call.floor.all().iter().filter(|held| !held.sender.is_above());
    let own = own.map(|held| Request { party: held.sender, rank: held.rank });
    let all = own.chain(call.floor.queue().waiting().iter().copied());
    all.filter(|it| call.roster.track(it.party).is_none_or(TrackInfo::has_room)).collect()
}

/// As in one call, a stream keeps the name that it was granted under.
fn is_up_to_date(call: &CallState, claim: &Claim, request: Request<PartyId>) -> bool {
    let has_name = claim.user.as_deref() == call.roster.public_name(request.party);
    claim.rank == request.rank && (claim.is_granted() || has_name)
}

/// The Track Info that upstream is to know a party by (TS 24.581 6.5.4.2).
pub(crate) fn track_of(call: &CallState, party: PartyId) -> Option<TrackInfo> {
    let profile = call.roster.host(party.member())?;
    if !party.is_local() {
        let mut track = call.roster.track(party).filter(|track| track.has_room())?.clone();
        if OwnType::Endpoint.is(&track.participant_type) && call.roster.has_standard_upstream() {
            UNKNOWN_TYPE.clone_into(&mut track.participant_type);
        }
        track.references.push(profile.temporary_id);
        return Some(track);
    }
    let participant_type = match &profile.participant_type {
        _ if profile.control.is_none() && !call.roster.has_standard_upstream() => {
            OwnType::Endpoint.spelling(call.settings.service)
        }
        Some(named) => named.as_str(),
        None => UNKNOWN_TYPE,
    };
    Some(TrackInfo {
        queueing: call.roster.may_queue(party),
        participant_type: participant_type.to_owned(),
        references: vec![profile.temporary_id],
    })
}
