//! Pre-established sessions: one offer and answer that serves call after call.
//!
//! Between calls the handset's control address belongs to its session. While it is in a call the
//! address is its member's, until that member's release hands it back.

mod agreed;
mod session;

use std::collections::BTreeMap;

use anyhow::Context as _;
use foldhash::HashMap;
use mcdist_protocol::MemberId;
use mcdist_protocol::pre_established::{Invitation, Terms};
use mcdist_protocol::sdp::Local;
use mcdist_protocol::srtcp::{MasterKey, Side};

use self::agreed::Agreed;
pub(super) use self::session::Answer;
use self::session::{PreEstablished, start_machine};
use super::call::Call;
use super::context::Context;
use super::draws::Draws;
use super::journal::{Occasion, check_stays};
use super::offer_answer::OfferAnswer;
use super::peers::Peer;
use super::srtcp::{Protection, master_in};
use crate::model::record::{Booking, ExchangeRecord, OurPart, PreEstablishedRecord};
use crate::model::{Error, EventRecord, Id, SessionRequest, SessionView};

/// Among the peers, a session is a member of `CallKey::SESSIONS` with this number.
pub(super) type Number = MemberId;

#[derive(Default)]
pub(crate) struct Sessions {
    numbers: BTreeMap<Id, Number>,
    all: HashMap<Number, Box<PreEstablished>>,
    /// By session. A member that is restored occupies its session before that is back.
    occupants: BTreeMap<Id, Occupant>,
    next_number: u32,
}

/// The member that a session is in use for.
#[derive(Clone)]
pub(super) struct Occupant {
    pub call: Id,
    pub member: Id,
    pub peer: Peer,
    pub connect: Invitation,
}

impl Occupant {
    pub(super) fn new(call: &Call, member: MemberId, booking: &Booking) -> Self {
        Self {
            call: call.id().clone(),
            member: call.members()[member].id().clone(),
            peer: call.peer(member),
            connect: booking.connect.clone(),
        }
    }
}

impl Sessions {
    pub(super) fn get(&self, id: &Id) -> Option<&PreEstablished> {
        self.numbered(*self.numbers.get(id)?)
    }

    pub(super) fn get_mut(&mut self, id: &Id) -> Option<&mut PreEstablished> {
        self.numbered_mut(*self.numbers.get(id)?)
    }

    pub(super) fn numbered(&self, number: Number) -> Option<&PreEstablished> {
        self.all.get(&number).map(Box::as_ref)
    }

    pub(super) fn numbered_mut(&mut self, number: Number) -> Option<&mut PreEstablished> {
        self.all.get_mut(&number).map(Box::as_mut)
    }

    pub(super) fn all_mut(&mut self) -> impl Iterator<Item = &mut PreEstablished> {
        self.all.values_mut().map(Box::as_mut)
    }

    pub(super) fn occupant(&self, id: &Id) -> Option<&Occupant> {
        self.occupants.get(id)
    }

    pub(super) fn view(&self, id: &Id) -> Result<SessionView, Error> {
        let session =
            self.get(id).ok_or_else(|| Error::not_found(format!("there is no session {id}")))?;
        let (agreed, occupant) = (session.agreed(), self.occupant(id));
        Ok(SessionView {
            session: id.clone(),
            service: agreed.request().service,
            user: agreed.request().options().user,
            state: session.state(),
            shard: agreed.shard(),
            protected: session.protection().key_id().is_some(),
            answer: agreed.answer(),
            call: occupant.map(|occupant| occupant.call.clone()),
            member: occupant.map(|occupant| occupant.member.clone()),
        })
    }

    /// Sets a session up, or replaces its terms. Tells whether it is new.
    pub(super) fn put(
        &mut self,
        id: &Id,
        request: SessionRequest,
        draws: &mut Draws,
        cx: &mut Context<'_>,
    ) -> Result<bool, Error> {
        let created = self.get(id).is_none();
        let (agreed, terms) = self.plan(id, request, draws, cx)?;
        self.install(id, agreed, terms, cx)?;
        Ok(created)
    }

    /// The record that [`Self::put`] would leave.
    pub(super) fn draft(
        &self,
        id: &Id,
        request: SessionRequest,
        draws: &mut Draws,
        cx: &mut Context<'_>,
    ) -> Result<PreEstablishedRecord, Error> {
        let (agreed, terms) = self.plan(id, request, draws, cx)?;
        start_machine(&agreed, terms)?;
        let (known, none) = (self.get(id), Protection::default());
        let protection = known.map_or(&none, PreEstablished::protection);
        let key = agreed.request().srtcp.as_ref();
        let srtcp = key.map(|master| cx.shared.keys.foresee(protection, master, Side::Server));
        Ok(agreed.record(srtcp, known.and_then(PreEstablished::call).cloned()))
    }

    fn plan(
        &self,
        id: &Id,
        mut request: SessionRequest,
        draws: &mut Draws,
        cx: &mut Context<'_>,
    ) -> Result<(Agreed, Terms), Error> {
        let before = self.get(id).map(PreEstablished::agreed);
        if let Some(earlier) = before.map(Agreed::request) {
            request.shard = request.shard.or(earlier.shard);
            request.srtcp = request.srtcp.or_else(|| earlier.srtcp.clone());
        }
        let stands = before.is_some_and(|before| before.is_asked_again_by(&request));
        let (agreed, terms) =
            Agreed::new(request, before.map(Agreed::sdp), stands, None, draws, cx)?;
        match (before, self.occupant(id)) {
            (Some(before), _) if before.request().service != agreed.request().service => {
                return Err(Error::conflict("a session cannot change it").in_field("service"));
            }
            (Some(before), Some(occupant)) if !agreed.is_same_as(before) => {
                let detail =
                    format!("session {id} is in call {}: change its member", occupant.call);
                return Err(Error::conflict(detail));
            }
            (Some(_), _) => {}
            (None, _) => cx.shared.admission.admit_session(self.all.len())?,
        }
        Ok((agreed, terms))
    }

    /// `has_joined` is about its occupant, if it has one.
    pub(super) fn restore(
        &mut self,
        id: &Id,
        record: PreEstablishedRecord,
        has_joined: bool,
        occasion: Occasion,
        cx: &mut Context<'_>,
    ) -> anyhow::Result<()> {
        let mut request: SessionRequest = serde_json::from_value(record.request)
            .context("its terms are damaged, or from a later release")?;
        request.shard = request.shard.map(|shard| shard % cx.shared.admission.shards());
        request.srtcp = record.srtcp.as_ref().map(master_in).transpose()?;
        let was = Local::from(record.local);
        let (theirs, ours) = (request.offer.as_str().into(), record.answer);
        let exchange = ExchangeRecord { theirs, ours, ours_is: OurPart::Answer, upgrades: 0 };
        let so_far = OfferAnswer::new(was, Some(exchange), None);
        let (agreed, terms) =
            Agreed::new(request, Some(&so_far), true, Some(occasion), &mut Draws::default(), cx)?;
        let mut is = *agreed.sdp().local();
        is.version = was.version;
        check_stays(&was, &is, occasion)?;
        let session = self.install(id, agreed, terms, cx)?;
        if let Some(srtcp) = record.srtcp {
            cx.shared.keys.resume(session.protection_mut(), &srtcp, occasion);
        }
        session.take_up(record.connected_to, is != was, cx);
        self.catch_up(id, has_joined, cx);
        Ok(())
    }

    /// Adds a session, or gives one new terms.
    fn install(
        &mut self,
        id: &Id,
        agreed: Agreed,
        terms: Terms,
        cx: &mut Context<'_>,
    ) -> Result<&mut PreEstablished, Error> {
        if let Some(session) = self.get_mut(id) {
            session.set_terms(agreed, terms, cx);
        } else {
            while self.all.contains_key(&MemberId(self.next_number)) {
                self.next_number = self.next_number.wrapping_add(1);
            }
            let number = MemberId(self.next_number);
            let session = PreEstablished::new(id.clone(), number, agreed, terms, cx)?;
            self.numbers.insert(id.clone(), number);
            self.all.insert(number, Box::new(session));
        }
        Ok(self.get_mut(id).expect("it was there, or has been added"))
    }

    /// Takes a session out of memory, and leaves its member as it is.
    pub(super) fn remove(&mut self, id: &Id, cx: &mut Context<'_>) {
        if let Some(number) = self.numbers.remove(id)
            && let Some(session) = self.all.remove(&number)
        {
            session.free(cx);
        }
    }

    /// Puts a session in use for a member, and sends the Connect unless the member `has_joined`.
    pub(super) fn occupy(
        &mut self,
        id: &Id,
        occupant: Occupant,
        has_joined: bool,
        cx: &mut Context<'_>,
    ) {
        self.occupants.insert(id.clone(), occupant);
        self.catch_up(id, has_joined, cx);
    }

    /// Tells whether this member was the session's occupant.
    pub(super) fn vacate(&mut self, id: &Id, peer: Peer) -> bool {
        let is_occupant = self.occupant(id).is_some_and(|occupant| occupant.peer == peer);
        if is_occupant {
            self.occupants.remove(id);
        }
        is_occupant
    }

    pub(super) fn disconnect_if_vacant(&mut self, id: &Id, cx: &mut Context<'_>) {
        if self.occupant(id).is_none() {
            self.catch_up(id, false, cx);
        }
    }

    /// Tells a handset whatever it may have missed: of its occupant's call, or of the last one's end.
    fn catch_up(&mut self, id: &Id, has_joined: bool, cx: &mut Context<'_>) {
        let connect = self.occupant(id).map(|occupant| occupant.connect.clone());
        let Some(session) = self.get_mut(id) else { return };
        match connect {
            Some(call) if has_joined => session.resume(call, cx),
            Some(call) => session.connect(call, cx),
            None => session.disconnect(cx),
        }
    }

    /// A handset has one key, so a protected session takes the one that its member is given.
    pub(super) fn follow_members_key(&mut self, id: &Id, master: &MasterKey, cx: &mut Context<'_>) {
        if let Some(session) = self.get_mut(id) {
            session.replace_key(master, cx);
        }
    }

    /// Only once the move is durable. A handset in a call gets its offer in `call_moved` instead.
    pub(super) fn announce_move(&mut self, id: &Id, cx: &mut Context<'_>) {
        let is_vacant = self.occupant(id).is_none();
        let Some(session) = self.get_mut(id) else { return };
        let has_moved = session.take_word_of_move();
        if has_moved && is_vacant {
            cx.publish(EventRecord::session_moved(
                cx.io.wall_time(),
                id,
                &session.agreed().answer(),
            ));
        }
    }
}
