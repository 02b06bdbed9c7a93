//! A member's terms, as the data plane is told them.

use std::net::IpAddr;

use dist_core::{Encoding, EndpointSpec, Format, Path, RtcpPath};
use mcdist_protocol::sdp::{self, Agreement, Codec, MediaLeg};
use mcdist_protocol::{Link, Ssrc, Ssrcs};

use crate::engine::peers::Peer;
use crate::model::MemberOptions;

/// `source` is the address to send from.
pub(super) fn endpoint_spec(
    peer: Peer,
    agreement: &Agreement,
    options: &MemberOptions,
    ssrcs: Ssrcs,
    source: IpAddr,
) -> EndpointSpec {
    let (audio, video) = (agreement.audio.as_ref(), agreement.video.as_ref());
    let mut spec = EndpointSpec::new(peer.tag());
    spec.group = peer.call.into();
    spec.audio = audio.and_then(|line| path(line, ssrcs.audio, source));
    spec.video = video.and_then(|line| path(line, ssrcs.video, source));
    spec.audio_rtcp = audio.and_then(|line| rtcp_path(line, options));
    spec.video_rtcp = video.and_then(|line| rtcp_path(line, options));
    spec.anonymous = options.privacy;
    spec.splice = options.splice;
    spec.floor_keys = options.dtmf_floor;
    spec.asks_by_sending = options.auto_transmit && agreement.control.is_none();
    spec.is_unidentified = options.dialect.standard_link;
    spec.sends_unannounced = options.is_standard_upstream();
    spec.hears_itself =
        options.link == Some(Link::Downstream) && options.dialect.wants_media_back();
    spec
}

fn path(line: &MediaLeg, ssrc: Ssrc, source: IpAddr) -> Option<Path> {
    let mut path = Path::new(line.remote?);
    path.local = source;
    path.ssrc = ssrc.0;
    path.names_ssrc = line.ssrc == Some(ssrc);
    path.sends = line.sends;
    path.receives = line.receives;
    path.format = line.codec.clock_rate().map(|clock_rate| {
        let mut format = Format::new(line.receives_as.codec, clock_rate);
        format.sends = payload_types(line.sends_as);
        format.receives = payload_types(line.receives_as);
        format.encoding = encoding(&line.codec);
        format.events_at_8_khz = line.receives_as.events_at_8_khz;
        format.secure = line.secure;
        format
    });
    Some(path)
}

fn payload_types(agreed: sdp::PayloadTypes) -> dist_core::PayloadTypes {
    let mut numbers = dist_core::PayloadTypes::new(agreed.codec);
    numbers.telephone_event = agreed.telephone_event;
    numbers.comfort_noise = agreed.comfort_noise;
    numbers
}

fn encoding(codec: &Codec) -> Encoding {
    let known = [("H264", Encoding::H264), ("H265", Encoding::H265), ("VP8", Encoding::Vp8)];
    let found = known.into_iter().find(|(name, _)| codec.is_named(name) && !codec.is_interleaved());
    found.map_or(Encoding::Other, |(_, encoding)| encoding)
}

fn rtcp_path(line: &MediaLeg, options: &MemberOptions) -> Option<RtcpPath> {
    let mut path = RtcpPath::new(if line.rtcp_mux { line.remote } else { line.rtcp }?);
    path.multiplexed = line.rtcp_mux;
    path.secure = line.secure;
    // A node knows every kind of feedback, whatever its SDP says, and has heartbeats of its own.
    let is_node = options.link.is_some() && !options.dialect.standard_link;
    path.nack = line.feedback.nack || is_node;
    path.pli = line.feedback.pli || is_node;
    path.fir = line.feedback.fir || is_node;
    path.reports = line.takes_reports && !is_node;
    Some(path)
}
