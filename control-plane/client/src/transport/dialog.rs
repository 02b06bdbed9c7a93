//! What SIP would do for a handset, done through the node's API.

use std::num::NonZeroU8;

use mcdist_protocol::sdp::{
    self, Agreement, Codecs, ControlParameters, Description, Direction, Local,
};
use mcdist_protocol::{CallSettings, CallType, Dialect, Service};
use serde_json::json;

use super::Join;
use crate::Error;
use crate::api::{Api, ApiError, MemberRequest, MemberView};

/// A handset's place in its call, which another thread can ask about.
#[derive(Clone, Debug)]
pub struct Membership {
    api: Api,
    path: String,
    /// The node's `o=` line up to its version, which lasts as long as the member (RFC 3264 8).
    origin: String,
}

impl Membership {
    /// Whether the node still has this handset in the call, and not a successor of the same id.
    pub fn is_current(&self) -> Result<bool, ApiError> {
        let Some(member) = self.api.member_at(&self.path)? else { return Ok(false) };
        Ok(member.state != "releasing" && origin_in(&member) == self.origin)
    }
}

fn origin_in(member: &MemberView) -> String {
    let sdp = member.answer.as_deref().or(member.offer.as_deref()).unwrap_or_default();
    let line = sdp.lines().find(|line| line.starts_with("o=")).unwrap_or_default();
    line.split(' ').take(2).collect()
}

/// One handset's dialogue with the node. Dropping it leaves the call.
#[derive(Debug)]
pub(crate) struct Dialog {
    membership: Membership,
    join: Join,
    service: Service,
    /// As it was when the dialogue opened.
    call_type: CallType,
    /// Likewise, how many streams a member may receive at once.
    max_streams: NonZeroU8,
    codecs: Codecs,
    /// The version of the latest offer's SDP.
    version: u64,
    is_joined: bool,
}

impl Dialog {
    /// Learns what the call has settled, and makes way for the first offer.
    pub(crate) fn open(api: &Api, join: &Join, services: &[Service]) -> Result<Self, Error> {
        let (settings, path) = match join.pre_established {
            Some(service) => (CallSettings::new(service), Api::session_path(&join.member)),
            None => (read_settings(api, &join.call)?, Api::member_path(&join.call, &join.member)),
        };
        let service = settings.service;
        if !services.contains(&service) {
            return Err(Error::OtherService(service));
        }
        // As a re-INVITE our offer would inherit a predecessor's grant, and hear of no live stream.
        if api.member_at(&path)?.is_some_and(|member| member.state != "offered") {
            api.delete(&path)?;
        }
        let audio = settings.audio.or(join.codecs.audio.clone());
        let video = match service {
            Service::McVideo => settings.video.or(join.codecs.video.clone()),
            _ => None,
        };
        Ok(Self {
            membership: Membership { api: api.clone(), path, origin: String::new() },
            join: join.clone(),
            service,
            call_type: settings.call_type,
            max_streams: settings.limits.streams_per_member,
            codecs: Codecs::new(audio, video),
            version: 0,
            is_joined: false,
        })
    }

    pub(crate) fn membership(&self) -> &Membership {
        &self.membership
    }

    pub(crate) fn service(&self) -> Service {
        self.service
    }

    pub(crate) fn call_type(&self) -> CallType {
        self.call_type
    }

    pub(crate) fn max_streams(&self) -> NonZeroU8 {
        self.max_streams
    }

    pub(crate) fn is_pre_established(&self) -> bool {
        self.join.pre_established.is_some()
    }

    /// Whether anybody has joined the call, and not only been invited to it.
    pub(crate) fn has_company(&self) -> Result<bool, ApiError> {
        let (api, call) = (&self.membership.api, &self.join.call);
        for id in api.call(call)?.map(|view| view.members).unwrap_or_default() {
            if api.member(call, &id)?.is_some_and(|member| member.state == "joined") {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// What it offers.
    pub(crate) fn codecs(&self) -> &Codecs {
        &self.codecs
    }

    /// Offers from now on only the codecs that were agreed.
    pub(crate) fn settle_codecs(&mut self, terms: &Agreement) {
        self.codecs = terms.codecs();
    }

    /// An INVITE, or a re-INVITE. Gives the terms of the answer.
    pub(crate) fn offer(
        &mut self,
        local: Local,
        control: &ControlParameters,
        dialect: Option<Dialect>,
    ) -> Result<Agreement, Error> {
        let request = self.next_offer(local, control, dialect);
        let request = MemberRequest { service: self.join.pre_established, ..request };
        let member = self.membership.api.put_member_at(&self.membership.path, &request)?;
        self.membership.origin = origin_in(&member);
        self.is_joined = true;
        self.terms_of(member)
    }

    /// A re-INVITE in the call that a pre-established session is in use for, whose terms end with
    /// that call. Without such a call it is an ordinary one.
    pub(crate) fn offer_in_call(
        &mut self,
        local: Local,
        control: &ControlParameters,
        dialect: Option<Dialect>,
    ) -> Result<Agreement, Error> {
        let session = self.membership.api.member_at(&self.membership.path)?;
        let Some((call, member)) = session.and_then(|it| it.call.zip(it.member)) else {
            return self.offer(local, control, dialect);
        };
        let request = self.next_offer(local, control, dialect);
        self.terms_of(self.membership.api.put_member(&call, &member, &request)?)
    }

    fn next_offer(
        &mut self,
        mut local: Local,
        control: &ControlParameters,
        dialect: Option<Dialect>,
    ) -> MemberRequest {
        self.version += 1;
        local.version = self.version;
        let mut codecs = self.codecs.clone();
        let own_video = self.join.codecs.video.as_ref();
        codecs.video = codecs.video.map(|codec| codec.with_parameter_sets_of(own_video));
        let offer =
            sdp::handset(self.service, &local, &codecs, Direction::SendReceive, Some(control));
        MemberRequest {
            srtcp: self.join.srtcp.clone(),
            dialect,
            ..MemberRequest::new(self.join.user.clone(), offer)
        }
    }

    fn terms_of(&self, member: MemberView) -> Result<Agreement, Error> {
        let text = member.answer.unwrap_or_default();
        let terms = Description::parse(&text, self.service).and_then(|answer| answer.terms());
        terms.map_err(|error| Error::Reply(format!("its SDP answer: {error}")))
    }

    /// A REFER over a pre-established session, which may also be a request for the floor.
    pub(crate) fn refer(&self, call: &str, requests: bool) -> Result<(), ApiError> {
        self.membership.api.connect_session(&self.join.member, call, requests)
    }

    /// A REFER with BYE, which ends the call that a pre-established session is in.
    pub(crate) fn hang_up(&self) -> Result<(), ApiError> {
        self.membership.api.disconnect_session(&self.membership.path)
    }

    /// Changes the call's type and nothing else.
    pub(crate) fn set_call_type(&self, call_type: CallType) -> Result<(), Error> {
        let api = &self.membership.api;
        let mut settings = read_settings(api, &self.join.call)?;
        // The node shows the mode in force. One that only follows from the type must go on doing so.
        let in_force = settings.reception.take();
        settings.reception = in_force.filter(|&mode| mode != settings.reception_mode());
        settings.call_type = call_type;
        api.put_call(&self.join.call, &json!(settings))?;
        Ok(())
    }

    pub(crate) fn leave(&mut self) -> Result<(), ApiError> {
        if std::mem::take(&mut self.is_joined) && self.membership.is_current()? {
            self.membership.api.delete(&self.membership.path)?;
        }
        Ok(())
    }
}

impl Drop for Dialog {
    fn drop(&mut self) {
        if let Err(error) = self.leave() {
            tracing::warn!(%error, "cannot leave the call");
        }
    }
}

fn read_settings(api: &Api, call: &str) -> Result<CallSettings, Error> {
    let view = api.call(call)?.ok_or_else(|| Error::NoSuchCall(call.to_owned()))?;
    view.settings().map_err(|error| Error::Reply(format!("its call: {error}")))
}
