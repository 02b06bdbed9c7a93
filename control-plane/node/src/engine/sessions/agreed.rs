//! What a pre-established session's offer and answer settled.

use mcdist_protocol::pre_established::{Invitation, Terms};
use mcdist_protocol::sdp::{CallTerms, Codec, Codecs, Local};
use mcdist_protocol::srtcp::MasterKey;
use mcdist_protocol::{ImplicitOutcome, Ssrc, Ssrcs};

use crate::engine::call::Call;
use crate::engine::context::Context;
use crate::engine::draws::Draws;
use crate::engine::io::{Destination, Msrp};
use crate::engine::journal::Occasion;
use crate::engine::offer_answer::{Judge, OfferAnswer};
use crate::engine::peers::HeaderSsrcs;
use crate::model::record::{PreEstablishedRecord, SrtcpRecord};
use crate::model::{Error, SessionRequest};

#[derive(Clone)]
pub(crate) struct Agreed {
    /// With the shard and the key that it had before, if it named none.
    request: SessionRequest,
    sdp: OfferAnswer,
    codec: Codec,
    control: Destination,
    header_ssrcs: HeaderSsrcs,
}

impl Agreed {
    /// Answers a session's offer, after the exchange `so_far`. That `stands` if it is about this very
    /// request, which a later release may word or judge otherwise. It changes nothing.
    pub(super) fn new(
        mut request: SessionRequest,
        so_far: Option<&OfferAnswer>,
        stands: bool,
        restored: Option<Occasion>,
        draws: &mut Draws,
        cx: &mut Context<'_>,
    ) -> Result<(Self, Terms), Error> {
        let shard = request.shard.unwrap_or_default();
        cx.shared.admission.check_shard(shard)?;
        let codecs = Codecs::new(request.audio.clone(), None);
        let judge = Judge::of_session(&request, so_far).restoring(restored);
        let mut offer = match so_far.and_then(OfferAnswer::exchange) {
            Some(exchange) if stands => judge.settled(exchange, cx)?,
            _ => judge.offer(&request.offer, &CallTerms::new(&codecs), cx)?,
        };
        // SRTP needs every member to number a format alike, and its calls are not known yet.
        if let Some(line) = offer.agreement.audio.as_mut().filter(|line| line.secure) {
            line.sends_as.telephone_event = None;
            line.sends_as.comfort_noise = None;
        }
        let control = offer.agreement.control.as_ref();
        let (Some(codec), Some(remote), Some(media_lines)) = (
            offer.agreement.codecs().audio,
            control.and_then(|line| line.remote),
            offer.theirs.audio_and_control_lines(),
        ) else {
            let fault = "a session needs audio, and m=application with an address";
            return Err(Error::conflict(fault).in_field("offer"));
        };
        let mut sdp = so_far.cloned().unwrap_or_else(|| {
            let local = draws.local(|| {
                let (header_ssrc, session_id) =
                    (Ssrc(fastrand::u32(1..)), fastrand::u32(..).into());
                // Each call draws its own SSRCs, which Floor Granted names.
                Local::new(offer.own.advertised, Ssrcs::default(), header_ssrc, session_id)
            });
            OfferAnswer::new(local, None, None)
        });
        let (was, ports) = (*sdp.local(), cx.io.shared_ports(shard));
        sdp.set_local(was.with_ports(ports.audio, ports.video, cx.io.control_port()));
        sdp.set_address(offer.own.advertised);
        if !stands || was != *sdp.local() {
            sdp.answer(&offer, ImplicitOutcome::NotTaken, 0);
        }
        // It is stored, and the first release reads no codec without a number.
        request.audio = request.audio.and(codecs.or(offer.agreement.codecs()).audio);
        let header_ssrcs =
            HeaderSsrcs::new(was.header_ssrc, control.and_then(|line| line.header_ssrc));
        let dialect = request.options().dialect;
        let terms = Terms::new(header_ssrcs.chosen, dialect, media_lines, request.retry()?);
        let control = Destination { remote, source: offer.own.source };
        Ok((Self { request, sdp, codec, control, header_ssrcs }, terms))
    }

    pub(crate) fn request(&self) -> &SessionRequest {
        &self.request
    }

    pub(super) fn sdp(&self) -> &OfferAnswer {
        &self.sdp
    }

    pub(super) fn answer(&self) -> String {
        self.sdp.ours().unwrap_or_default()
    }

    /// Where the handset's control messages go, and what it is known by there.
    pub(super) fn control(&self) -> (Destination, HeaderSsrcs) {
        (self.control, self.header_ssrcs)
    }

    pub(super) fn record(
        &self,
        srtcp: Option<SrtcpRecord>,
        connected_to: Option<Invitation>,
    ) -> PreEstablishedRecord {
        let (request, local) = (self.request.without_key(), (*self.sdp.local()).into());
        PreEstablishedRecord { request, answer: self.answer().into(), local, srtcp, connected_to }
    }

    /// Tells whether it had a key, and another.
    pub(super) fn replace_key(&mut self, master: &MasterKey) -> bool {
        let is_other = self.request.srtcp.as_ref().is_some_and(|it| it.reveal() != master.reveal());
        if is_other {
            self.request.srtcp = Some(master.clone());
        }
        is_other
    }

    pub(crate) fn shard(&self) -> usize {
        self.request.shard.unwrap_or_default()
    }

    pub(super) fn is_asked_again_by(&self, request: &SessionRequest) -> bool {
        let audio = Codecs::new(request.audio.clone(), None);
        let audio = audio.or(Codecs::new(self.request.audio.clone(), None)).audio;
        request.offer == self.request.offer
            && request.options() == self.request.options()
            && request.audio.is_some() == self.request.audio.is_some()
            && audio == self.request.audio
    }

    pub(super) fn is_same_as(&self, other: &Self) -> bool {
        let key = |agreed: &Self| agreed.request.srtcp.as_ref().map(MasterKey::reveal);
        self.request.offer == other.request.offer
            && self.answer() == other.answer()
            && self.request.options() == other.request.options()
            && key(self) == key(other)
    }

    /// Whether a member on these terms can be in `call`.
    pub(crate) fn check_fit(&self, call: &Call) -> Result<(), Error> {
        let service = self.request.service;
        if service != call.settings().service {
            return Err(Error::conflict("the call has another service"));
        }
        if let Some(codec) = &call.formats().codecs().audio
            && !codec.has_format_of(&self.codec)
        {
            return Err(Error::conflict(format!(
                "the call's audio is {codec} and the session's {}, and the node does not \
                 transcode: give the session the call's `audio`",
                self.codec
            )));
        }
        // As it will be judged once the handset has accepted.
        let (named, policy) = (call.settings().codecs(), self.request.options().policy());
        let fit = self.sdp.check_fit(service, &call.formats().terms(&named, None), &policy);
        fit.map_err(|error| Error::conflict(format!("its offer does not fit: {error}")))
    }

    /// The codecs of `call`, once it has a member on these terms.
    pub(crate) fn codecs_in(&self, call: &Call) -> Codecs {
        call.formats().codecs().clone().or(Codecs::new(Some(self.codec.clone()), None))
    }

    /// For a new member of `call`. The node's answer stands as its offer.
    pub(crate) fn offer_in(&self, call: &Call, draws: &mut Draws, msrp: &dyn Msrp) -> OfferAnswer {
        let own = *self.sdp.local();
        let drawn = draws.local(|| {
            // The session's own SDP has no MSRP, but a later offer for the member may.
            let mut local = own.with_message(msrp.new_message_end(self.request.service));
            (local.ssrcs, _) = call.members().draw_ssrcs(Some(local.header_ssrc));
            local
        });
        let mut local = own.with_message(drawn.message);
        local.ssrcs = drawn.ssrcs;
        OfferAnswer::new(local, None, Some(self.answer().into()))
    }
}
