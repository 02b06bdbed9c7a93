//! SDP, as an offer and as an answer, for every service. What we write back must be readable.

use std::net::{IpAddr, Ipv4Addr};

use mcdist_protocol::msrp::SessionId;
use mcdist_protocol::sdp::{self, Codecs, Description, Local, MessageEnd, Policy};
use mcdist_protocol::{ImplicitOutcome, Service, Ssrc, Ssrcs};

use crate::SERVICES;

const NODE: Local = Local::new(
    IpAddr::V4(Ipv4Addr::LOCALHOST),
    Ssrcs { audio: Ssrc(10), video: Ssrc(11) },
    Ssrc(99),
    7,
)
.with_ports(5000, 5002, 5004)
.with_message(Some(MessageEnd::new(5006, SessionId([1, 2]), 1000)));

const UNTIDY: &str = "v=0\nc=IN IP6 ::1\na=recvonly\nm=audio 4000/2 RTP/SAVPF 0 101\n\
    a=rtpmap:101 telephone-event/8000\na=rtcp:4009 IN IP6 ::1\na=ssrc:5 cname:x\na=rtcp-mux\n\
    m=video 0 RTP/AVP 96\nm=application 4004 udp MCVideo\nc=IN IP4 0.0.0.0\n\
    a=fmtp:MCVideo mc_implicit_request;mc_granted;mc_audio_ssrc=1;mc_video_ssrc=2\n";

fn our_offer(service: Service, previous: Option<&Description>) -> String {
    let codecs = Codecs::default().or_defaults(service);
    sdp::offer(service, &NODE, &codecs, &Policy::default(), previous)
}

pub fn seeds() -> Vec<Vec<u8>> {
    let offers = SERVICES.into_iter().map(|service| our_offer(service, None));
    offers.chain([UNTIDY.to_owned()]).map(String::into_bytes).collect()
}

pub fn check(input: &[u8]) {
    let (text, policy) = (String::from_utf8_lossy(input), Policy::default());
    for service in SERVICES {
        let Ok(theirs) = Description::parse(&text, service) else { continue };
        let read_back = |text: String| {
            assert!(!text.replace("\r\n", "").contains(char::is_control), "{text:?}");
            Description::parse(&text, service).unwrap_or_else(|error| panic!("{error} in {text}"))
        };
        let _ = theirs.agree_as_answer(&read_back(our_offer(service, None)), &policy);
        for codecs in [Codecs::default(), Codecs::default().or_defaults(service)] {
            let Ok(agreement) = theirs.agree_as_offer(&codecs, &policy) else { continue };
            let answer = read_back(theirs.answer(&agreement, &NODE, ImplicitOutcome::Granted));
            assert_eq!(answer.terms().map(|terms| terms.codecs()), Ok(agreement.codecs()));
            read_back(our_offer(service, Some(&answer)));
        }
    }
}
