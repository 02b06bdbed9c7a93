//! What MCPTT's SDP has of its own (TS 24.380 14).

use super::*;

fn answer_to(parameters: &str, outcome: ImplicitOutcome) -> String {
    let offer = with_media(&format!(
        "m=audio 40000 RTP/AVP 97\na=rtpmap:97 AMR-WB/16000/1\nm=video 40004 RTP/AVP 34\n\
         m=application 40002 UDP mcptt\na=fmtp:MCPTT {parameters}"
    ));
    let offer = Description::parse(&offer, Service::McPtt).unwrap();
    let policy = capped(4, u8::MAX);
    offer.answer(&offer.agree_as_offer(&Codecs::default(), &policy).unwrap(), &NODE, outcome)
}

#[test]
fn an_answer_has_speech_and_floor_control_and_no_video() {
    let offered = "mc_queueing;mc_priority=5;mc_implicit_request;mc_granted;mc_floor_ssrc=42";
    let answer = answer_to(offered, ImplicitOutcome::Granted);
    assert_eq!(
        lines(&answer, "m="),
        ["m=audio 5000 RTP/AVP 97", "m=video 0 RTP/AVP 34", "m=application 5004 udp MCPTT"]
    );
    assert_eq!(lines(&answer, "i="), ["i=speech"]);
    assert_eq!(
        lines(&answer, "a=fmtp:MCPTT "),
        ["a=fmtp:MCPTT mc_queueing;mc_priority=4;mc_implicit_request;mc_granted;mc_ssrc=10;\
          mc_floor_ssrc=99"]
    );
}

#[test]
fn an_answer_adds_nothing_that_was_not_offered() {
    let answer = answer_to("mc_unheard_of", ImplicitOutcome::NotTaken);
    assert_eq!(lines(&answer, "a=fmtp:MCPTT"), [""; 0]);
}
