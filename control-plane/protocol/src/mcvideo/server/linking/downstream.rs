//! What comes up a leg. The leg is one member standing for many, told apart by Track Info.

use super::mirror::special_call_type;
use super::{Proxy, Server};
use crate::mcvideo::{Fields, Kind, Message, cause};
use crate::queue::Urgency;
use crate::wire::{QueueInfo, TrackInfo};
use crate::{ControlProfile, Discard, MemberId, MemberProfile, Ssrc, Ssrcs};

/// More than the longest default queue and the most transmitters together.
const MAX_PROXIES: usize = 1024;

impl Server {
    pub(super) fn on_downstream_message(
        &mut self,
        leg: MemberId,
        message: &Message,
    ) -> Result<(), Discard> {
        if message.acknowledges(Kind::TransmissionNotification) {
            self.on_notification_ack(leg, message);
            return Ok(());
        }
        let track = message.fields.track_info.as_ref().ok_or(Discard::NoProcedure)?;
        if self.is_our_own_probe(track) {
            self.on_loop();
            return Ok(());
        }
        // It has come up this leg before, round a loop that a probe is about to find.
        if self
            .links
            .legs
            .get(&leg)
            .is_some_and(|leg| track.references.contains(&leg.profile.temporary_id))
        {
            return Ok(());
        }
        let known = self.links.proxies.iter().find_map(|(&member, proxy)| {
            let same_way = proxy.track.as_ref()?.references == track.references;
            (proxy.leg == leg && same_way).then_some(member)
        });
        match (message.kind, known) {
            (Kind::ReceiveMediaRequest | Kind::ReceptionEndRequest, _) => {
                self.acknowledge(leg, message);
                self.on_watch(leg, track, message);
                Ok(())
            }
            (Kind::TransmissionRequest, _)
                if known.is_some() || self.links.proxies.len() < MAX_PROXIES =>
            {
                let proxy = self.enrol_requester(leg, known, track, &message.fields);
                self.dispatch_for(proxy.ok_or(Discard::NoProcedure)?, message)
            }
            (_, Some(proxy)) => self.dispatch_for(proxy, message),
            (_, None) => self.on_message_without_proxy(leg, track.clone(), message),
        }
    }

    fn dispatch_for(&mut self, proxy: MemberId, message: &Message) -> Result<(), Discard> {
        if matches!(message.kind, Kind::TransmissionRequest | Kind::QueuePositionRequest) {
            self.learn_ssrcs(proxy, (&message.fields).into());
        }
        // An urgent request comes at its member's highest priority, which must not outlast the
        // urgency. The profile has that priority; what the member asked for, a leg does not say.
        let urgency = special_call_type(&message.fields).map(Urgency::from).unwrap_or_default();
        if message.kind == Kind::TransmissionRequest && urgency != Urgency::Normal {
            let fields = Fields { priority: None, ..message.fields.clone() };
            return self.dispatch(proxy, &Message { fields, ..*message });
        }
        self.dispatch(proxy, message)
    }

    /// Describes the requester afresh from its request. The standard's request says only how strong
    /// it is. Ours also brings the user and the SSRCs, so that a stream keeps them through a merge.
    fn enrol_requester(
        &mut self,
        leg: MemberId,
        known: Option<MemberId>,
        track: &TrackInfo,
        request: &Fields,
    ) -> Option<MemberId> {
        let own = &self.links.legs.get(&leg)?.profile;
        let reference = *track.references.first()?;
        let ssrcs = Ssrcs {
            audio: request.audio_ssrc.unwrap_or(Ssrc(reference)),
            video: request.video_ssrc.unwrap_or(Ssrc(!reference)),
        };
        let profile = MemberProfile {
            max_priority: request.priority.unwrap_or(0).min(own.max_priority),
            sends: own.sends,
            privacy: request.user.is_none(),
            control: Some(ControlProfile { queueing: track.queueing, ..own.control? }),
            ..MemberProfile::new(request.user.clone().unwrap_or_default(), ssrcs)
        };
        let declared = special_call_type(request)
            .map_or(Urgency::Normal, Urgency::from)
            .min(self.highest_urgency());
        let proxy = Proxy { leg, track: Some(track.clone()) };
        let member = known.unwrap_or_else(|| self.add_proxy(proxy, profile.clone()));
        let participant = self.participants.get_mut(&member)?;
        (participant.profile, participant.declared) = (profile, declared);
        Some(member)
    }

    /// From somebody who neither transmits nor waits here.
    fn on_message_without_proxy(
        &mut self,
        leg: MemberId,
        track: TrackInfo,
        message: &Message,
    ) -> Result<(), Discard> {
        let (kind, fields) = match message.kind {
            Kind::TransmissionRequest => {
                let reject_cause = Some(cause::rejected::NO_RESOURCES.into());
                (Kind::TransmissionRejected, Fields { reject_cause, ..Fields::default() })
            }
            // 6.5.5.3.10. Only the root answers, which makes this the probe for loops.
            Kind::TransmissionEndRequest | Kind::TransmissionRelease => {
                if self.pass_upstream(leg, message) {
                    return Ok(());
                }
                (Kind::TransmissionEndResponse, Fields::default())
            }
            // A leg asks this for itself once it is ready for our streams.
            Kind::QueuePositionRequest => {
                self.restate_streams(leg);
                let queue_info = Some(QueueInfo { position: QueueInfo::NOT_QUEUED, priority: 0 });
                (Kind::QueuePositionInfo, Fields { queue_info, ..Fields::default() })
            }
            // Late answers to a proxy that is gone.
            Kind::TransmissionEndResponse | Kind::ReceptionEndResponse | Kind::Ack => return Ok(()),
            _ => return Err(Discard::NoProcedure),
        };
        self.acknowledge(leg, message);
        self.send_tracked(leg, kind, track, fields);
        Ok(())
    }
}
