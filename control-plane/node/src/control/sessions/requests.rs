//! Setting a session up, showing it and freeing it.

use axum::http::StatusCode;
use mcdist_protocol::pre_established::{self, Terms};
use mcdist_protocol::sdp::{Codecs, Description, Local};
use mcdist_protocol::srtcp::Side;
use mcdist_protocol::{ImplicitOutcome, MemberId, Ssrc, Ssrcs};

use super::{Agreed, Session};
use crate::control::Control;
use crate::control::engine::{Engine, Resources};
use crate::control::keys::CallKey;
use crate::control::own_ports::keep_off_own_ports;
use crate::control::port::Destination;
use crate::model::{Id, NodeState, Problem, Put, SessionRequest, SessionView};

impl Control {
    /// Runs a request about one session. The reply waits for the effects in the call that it had.
    pub(crate) async fn on_session<Reply: Send + 'static>(
        &self,
        id: Id,
        request: impl FnOnce(&mut Engine, &Id) -> Result<Reply, Problem> + Send + 'static,
    ) -> Result<Reply, Problem> {
        self.ask(move |engine, reply| {
            let seat = engine.resources.sessions.get(&id).and_then(|(_, it)| it.seat.as_ref());
            let call = seat.map(|seat| seat.peer.0);
            let result = request(engine, &id);
            engine.once_settled(call, Box::new(move || drop(reply.send(result))));
        })
        .await?
    }
}

impl Engine {
    pub(crate) fn put_session(
        &mut self,
        id: &Id,
        request: &SessionRequest,
    ) -> Result<Put<SessionView>, Problem> {
        let known = self.resources.sessions.get(id);
        let before = known.map(|(number, it)| (number, it.agreed.clone(), it.seat.clone()));
        let (agreed, terms) = self.resources.agree(request, before.as_ref().map(|it| &it.1))?;
        let number = match &before {
            Some((_, before, _)) if before.service != agreed.service => {
                return Err(Problem::conflict("a session cannot change it").in_field("service"));
            }
            Some((_, before, Some(seat))) if !agreed.is_same_as(before) => {
                let detail = format!("session {id} is in call {}: change its member", seat.call);
                return Err(Problem::conflict(detail));
            }
            Some((number, ..)) => *number,
            None => self.add_session(id, &agreed, terms)?,
        };
        let mut key = agreed.srtcp.as_ref().map(|it| self.resources.keyring.add(it, Side::Server));
        self.resources.change_session(number, |session| {
            std::mem::swap(&mut session.key, &mut key);
            session.machine.set_terms(terms);
            session.agreed = agreed;
        });
        key.into_iter().for_each(|replaced| self.resources.keyring.remove(replaced));
        Ok(Put { created: before.is_none(), view: self.session_view(id)? })
    }

    fn add_session(&mut self, id: &Id, agreed: &Agreed, terms: Terms) -> Result<MemberId, Problem> {
        let machine = pre_established::Session::new(agreed.service, terms).ok_or_else(|| {
            Problem::invalid("service", "this service has no pre-established sessions")
        })?;
        if self.state() != NodeState::Serving {
            let detail = "the node is draining and takes no new sessions; use another node";
            return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, detail));
        }
        let sessions = &mut self.resources.sessions;
        self.resources.limits.check_new_session(sessions.all.len())?;
        while sessions.all.contains_key(&MemberId(sessions.so_far)) {
            sessions.so_far = sessions.so_far.wrapping_add(1);
        }
        let number = MemberId(sessions.so_far);
        let session = Session { agreed: agreed.clone(), machine, key: None, seat: None };
        sessions.numbers.insert(id.clone(), number);
        sessions.all.insert(number, Box::new(session));
        Ok(number)
    }

    /// Its SIP session has ended, so the handset needs no Disconnect (TS 24.380 9.3.2.3.4).
    pub(crate) fn delete_session(&mut self, id: &Id) {
        let Resources { sessions, peers, keyring, .. } = &mut self.resources;
        let Some(number) = sessions.numbers.remove(id) else { return };
        let Some(session) = sessions.all.remove(&number) else { return };
        let Session { agreed, machine, key, seat } = *session;
        machine.poll_timeout().map(|due| sessions.deadlines.remove(&(due, number)));
        peers.remove(agreed.control.remote, agreed.header_ssrcs, (CallKey::SESSIONS, number));
        key.into_iter().for_each(|key| keyring.remove(key));
        if let Some(seat) = seat {
            self.delete_member(&seat.call, &seat.member);
        }
    }

    pub(crate) fn session_view(&self, id: &Id) -> Result<SessionView, Problem> {
        let (_, Session { agreed, machine, key, seat }) =
            self.resources.sessions.get(id).ok_or_else(|| no_session(id))?;
        let (call, member) = seat.clone().map(|seat| (seat.call, seat.member)).unzip();
        Ok(SessionView {
            session: id.clone(),
            service: agreed.service,
            user: agreed.options.user.clone(),
            state: machine.state(),
            shard: agreed.shard,
            protected: key.is_some(),
            answer: agreed.answer.to_string(),
            call,
            member,
        })
    }
}

pub(super) fn no_session(id: &Id) -> Problem {
    Problem::new(StatusCode::NOT_FOUND, format!("there is no session {id}"))
}

impl Agreed {
    fn is_same_as(&self, other: &Self) -> bool {
        let key = |it: &Self| it.srtcp.as_ref().map(|key| key.reveal());
        (&self.offer, &self.answer, &self.options) == (&other.offer, &other.answer, &other.options)
            && key(self) == key(other)
    }
}

impl Resources {
    pub(super) fn check_shard(&self, shard: usize) -> Result<(), Problem> {
        let last = self.shard_loads.len() - 1;
        let fault = || Problem::invalid("shard", format_args!("this node has shards 0 to {last}"));
        (shard <= last).then_some(()).ok_or_else(fault)
    }

    /// Answers a session's offer. It changes nothing.
    fn agree(
        &mut self,
        request: &SessionRequest,
        before: Option<&Agreed>,
    ) -> Result<(Agreed, Terms), Problem> {
        let refuse = |fault: String| Problem::conflict(fault).in_field("offer");
        let options = request.options();
        let shard = request.shard.or(before.map(|it| it.shard)).unwrap_or_default();
        self.check_shard(shard)?;
        let codecs = Codecs { audio: request.audio.clone(), video: None };
        let (offer, mut agreement) = Description::parse(&request.offer, request.service)
            .and_then(|it| it.agree_as_offer(&codecs, &options.policy()).map(|terms| (it, terms)))
            .map_err(|error| Problem::sdp("offer", &error))?;
        keep_off_own_ports(&mut agreement, false, self).map_err(refuse)?;
        let control =
            agreement.control.as_ref().and_then(|leg| Some((leg.remote?, leg.header_ssrc)));
        let (Some(codec), Some((remote, theirs)), Some(media_lines)) =
            (agreement.codecs().audio, control, offer.audio_and_control_lines())
        else {
            return Err(refuse("a session needs audio, and m=application with an address".into()));
        };
        let own = self.addresses.facing(remote).map_err(refuse)?;
        let ports = self.plane.shards()[shard].ports();
        let mut local = Local {
            address: own.advertised,
            audio_port: ports.audio,
            video_port: ports.video,
            control_port: self.port.number(),
            message: None,
            // Each call draws its own, which Floor Granted names.
            ssrcs: Ssrcs::default(),
            header_ssrc: before.map_or(Ssrc(fastrand::u32(1..)), |it| it.local.header_ssrc),
            session_id: before.map_or(fastrand::u32(..).into(), |it| it.local.session_id),
            version: before.map_or(1, |it| it.local.version),
        };
        let answer = |local: &Local| offer.answer(&agreement, local, ImplicitOutcome::NotTaken);
        local.version += u64::from(before.is_some_and(|it| *it.answer != answer(&local)));
        let header_ssrc = theirs.unwrap_or(local.header_ssrc);
        let terms =
            Terms { header_ssrc, dialect: options.dialect, media_lines, retry: request.retry()? };
        let agreed = Agreed {
            service: request.service,
            shard,
            options,
            srtcp: request.srtcp.clone().or_else(|| before?.srtcp.clone()),
            offer: request.offer.as_str().into(),
            answer: answer(&local).into(),
            local,
            codec,
            control: Destination { remote, source: own.source },
            header_ssrcs: [local.header_ssrc, header_ssrc],
        };
        Ok((agreed, terms))
    }
}
