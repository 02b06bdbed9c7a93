//! SDP as devices write it, and SDP that cannot be used.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::*;

fn terms(text: &str) -> Agreement {
    parse(text).terms().unwrap()
}

#[test]
fn spelling_and_lines_that_we_do_not_act_on_change_nothing() {
    for variant in [
        edited("\n", "\r\n"),
        edited("\n", " \t\r\n\r\n"),
        edited(" ", "  "),
        format!("\u{feff}{HANDSET}"),
        HANDSET.trim_end().to_owned(),
        edited("o=engine-7 1 1 IN IP4 127.0.0.2\ns=-\n", ""),
        edited("o=engine-7 1 1 IN IP4", "t=soon\ns=\no=engine 7 one"),
        edited("t=0 0", "b=AS:1.5\nx=unknown\nnoise\na=\na=tool:é"),
        edited("v=0\n", "s=first\nV=0\n"),
        edited("m=audio 40000 RTP/AVP", "M=AUDIO 40000/2 rtp/avp"),
        edited("a=rtpmap", "A=RTPMAP"),
        edited(
            "udp MCVideo\na=fmtp:MCVideo mc_queueing",
            "UDP mcvideo\na=fmtp:MCVIDEO MC_QUEUEING",
        ),
        edited(";mc_", ":mc_"),
        edited(";mc_granted", "; x_future=a ;\na=fmtp:MCVideo mc_granted=1"),
        edited(" cname:engine-7", ""),
        edited("c=IN IP4 127.0.0.2", "c=in ip6 ::ffff:127.0.0.2"),
        edited(
            "m=video",
            "m=text 9 RTP/AVP 98\nc=IN IP4 host.invalid\nm=video 0 RTP/AVP 31\nm=video",
        ),
    ] {
        assert_eq!(terms(&variant), terms(HANDSET), "{variant}");
    }
}

#[test]
fn what_ffmpeg_prints() {
    let agreed = terms(
        "SDP:\nv=0\r\no=- 0 0 IN IP4 127.0.0.1\r\ns=No Name\r\nt=0 0\r\na=tool:libavformat\r\n\
         m=video 6002 RTP/AVP 96\r\nc=IN IP4 127.0.0.1\r\nb=AS:200\r\na=rtpmap:96 H264/90000\r\n\
         a=fmtp:96 packetization-mode=1; sprop-parameter-sets=Z2QADQ==,aOvjyyLA; profile-level-id=64000D\r\n\
         m=audio 6000 RTP/AVP 0\r\nc=IN IP4 127.0.0.1\r\nb=AS:64\r\n\n",
    );
    assert_eq!(agreed.control, None);
    assert_eq!(agreed.audio.unwrap().codec, Codec::new(0, "PCMU/8000", None));
    let video = agreed.video.unwrap();
    assert_eq!(video.remote, address("127.0.0.1:6002"));
    assert!(video.codec.fmtp.unwrap().contains("Z2QADQ==,aOvjyyLA"));
}

#[test]
fn where_media_and_rtcp_go() {
    for (port, attributes, rtp, rtcp) in [
        (6000, "", address("127.0.0.2:6000"), address("127.0.0.2:6001")),
        (6000, "c=IN IP4 127.0.0.3", address("127.0.0.3:6000"), address("127.0.0.3:6001")),
        (6000, "a=rtcp:7000", address("127.0.0.2:6000"), address("127.0.0.2:7000")),
        (6000, "a=rtcp:7 IN IP4 127.0.0.4", address("127.0.0.2:6000"), address("127.0.0.4:7")),
        (6000, "a=rtcp:7\na=rtcp-mux", address("127.0.0.2:6000"), address("127.0.0.2:6000")),
        (6000, "a=rtcp:9 IN IP4 0.0.0.0", address("127.0.0.2:6000"), None),
        (65535, "", address("127.0.0.2:65535"), None),
        (6000, "c=IN IP4 0.0.0.0", None, None),
        (6000, "c=IN IP6 ::", None, None),
    ] {
        let audio = terms(&with_media(&format!("m=audio {port} RTP/AVP 8\n{attributes}"))).audio;
        assert_eq!(audio.map(|leg| (leg.remote, leg.rtcp)), Some((rtp, rtcp)), "{attributes}");
    }
}

#[test]
fn direction_comes_from_the_media_and_else_from_the_session() {
    for (session, media, expected) in [
        ("", "", (true, true)),
        ("a=sendonly", "", (true, false)),
        ("a=sendonly", "a=recvonly", (false, true)),
        ("", "a=inactive", (false, false)),
        ("", "c=IN IP4 0.0.0.0\na=sendrecv", (false, false)),
    ] {
        let audio =
            terms(&with_media(&format!("{session}\nm=audio 6000 RTP/AVP 8\n{media}"))).audio;
        assert_eq!(audio.map(|leg| (leg.sends, leg.receives)), Some(expected), "{session} {media}");
    }
}

#[test]
fn the_family_is_that_of_the_addresses_in_use() {
    assert!(!parse(HANDSET).is_ipv6());
    assert!(parse(&edited("c=IN IP4 127.0.0.2", "c=IN IP6 ::1")).is_ipv6());
    assert!(parse(&with_media("m=audio 6000 RTP/AVP 8\nc=IN IP6 ::1")).is_ipv6());
}

#[track_caller]
fn assert_refused(text: &str, malformed: bool, line: Option<usize>, words: &str) {
    let error = Description::parse(text, Service::McVideo).and_then(|it| it.terms()).unwrap_err();
    assert_eq!((error.is_malformed(), error.line()), (malformed, line), "{error}");
    assert!(error.to_string().contains(words), "{error}");
}

#[test]
fn a_malformed_sdp_names_the_line() {
    for (text, line, words) in [
        (String::new(), None, "v=0"),
        ("{\"sdp\": 1}".into(), None, "v=0"),
        (format!("{HANDSET}{}", "a=x\n".repeat(9000)), None, "longer than"),
        (edited("v=0", "v=1"), Some(1), "version"),
        (edited("IP4 127.0.0.2\nt", "IP4\nt"), Some(4), "address"),
        (edited("t=0 0", "c=IN IP4 127.0.0.3"), Some(5), "second c="),
        (edited("c=IN IP4 127.0.0.2", ""), Some(6), "no c= line"),
        (edited("40002", "70000"), Some(9), "line 9: bad media port"),
        (edited("RTP/AVP 97", "RTP/AVP"), Some(9), "missing"),
        (edited("RTP/AVP 97", "RTP/AVP 128"), Some(9), "not a payload type"),
        (edited("H264/90000", "H264"), Some(10), "clock rate"),
        (edited("mode=1", "mode=1\0"), Some(11), "control character"),
        (edited("ssrc:1234", "ssrc:x"), Some(12), "32-bit"),
        (edited("ssrc:1234", "rtcp:x"), Some(12), "takes a port"),
        (
            edited("mc_priority=5", "mc_priority=256"),
            Some(14),
            "mc_priority must be a number from 0 to 255",
        ),
    ] {
        assert_refused(&text, true, line, words);
    }
}

#[test]
fn an_sdp_that_cannot_be_served_says_why() {
    let at = |address: &str| edited("c=IN IP4 127.0.0.2", &format!("c=IN {address}"));
    for (text, line, words) in [
        (at("IP4 engine.invalid"), Some(4), "host names"),
        (at("IP4 233.252.0.1/127"), Some(4), "unicast"),
        (at("IP6 ff02::1"), Some(4), "unicast"),
        (at("IP6 ::ffff:233.252.0.1"), Some(4), "unicast"),
        (at("IP4 255.255.255.255"), Some(4), "unicast"),
        (edited("ssrc:1234 cname:engine-7", "rtcp:9 IN IP4 233.252.0.1"), Some(12), "unicast"),
        (edited("a=ssrc:1234 cname:engine-7", "c=IN IP6 ::1"), Some(12), "mixes IPv4 and IPv6"),
        (edited("AVP 101 96", "AVP 101 98"), Some(6), "no usable audio codec"),
        (edited("RTP/AVP", "UDP/TLS/RTP/SAVPF"), None, "no media"),
        (with_media("m=audio 0 RTP/AVP 8"), None, "no media"),
    ] {
        assert_refused(&text, false, line, words);
    }
}

proptest! {
    #![proptest_config(crate::seeded(1024))]

    /// Whatever is accepted gets an answer, and then an offer, that can be read in turn.
    #[test]
    fn damage_never_panics_or_spoils_what_we_write(
        damage in vec((any::<Index>(), 0..6_usize, select(&[
            "", " ", "\n", "\r", "=", ":", "/", ";", "0", "é", "\u{2028}", "\nm=", "\nc=", "\na=", "\nv=0",
        ][..])), 1..4),
    ) {
        let mut text: Vec<char> = HANDSET.chars().collect();
        for (place, removed, inserted) in damage {
            let start = place.index(text.len());
            text.splice(start..text.len().min(start + removed), inserted.chars());
        }
        let text = String::from_iter(text);
        let read = Description::parse(&text, Service::McVideo).and_then(|it| Ok((it.terms()?, it)));
        match read {
            Ok((agreed, theirs)) => {
                let ours = parse(&theirs.answer(&agreed, &NODE, ImplicitOutcome::NotTaken));
                prop_assert_eq!(ours.terms().unwrap().codecs(), agreed.codecs());
                let again = offer(Service::McVideo, &NODE, &defaults(), &Policy::default(), Some(&ours));
                prop_assert_eq!(terms(&again).codecs(), defaults());
            }
            Err(error) => prop_assert!(error.line().is_none_or(|line| line <= text.lines().count())),
        }
    }
}
