//! `mcdist client`: its commands and flags.

use std::process::Command;

use mcdist_protocol::mcvideo::{Fields, Kind};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::harness::{Client, Member, Node, mcdist};

/// With a call in which a transmitter need not send, and nobody need watch.
pub(crate) fn node_with_call(mut settings: Value) -> Node {
    let node = Node::start(&["--shed-after", "30s"]);
    settings["timers"] = json!({"silence": "0s", "unwatched": "0s", "revoke_grace": "30s"});
    node.put_call("scene", settings);
    node
}

#[track_caller]
fn error_of(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(!output.status.success(), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn a_call_from_the_keyboard() {
    let node = node_with_call(json!({}));
    let [mut engine, mut ladder, mut medic] =
        ["engine", "ladder", "medic"].map(|name| Client::join(&node, &format!("scene {name}")));

    assert_eq!(engine.type_in("request 9").expect("granted"), ": transmitting at priority 9");
    medic.expect("engine transmits: stream on offer");
    medic.type_in("accept eng").expect("receiving engine");
    assert_eq!(node.get("/v1/calls/scene/members/medic")["receiving"], json!(["engine"]));
    medic.type_in("end").expect("no longer receiving engine");

    ladder.type_in("r").expect("queued at position 1");
    ladder.type_in("position").expect("queued at position 1");

    medic.type_in("emergency").expect("granted");
    engine.expect("revoked: pre-empted");
    ladder.expect("this is now an emergency call");
    ladder.expect("receiving medic");

    medic.type_in("release\nnormal").expect("made it a normal call");
    ladder.expect("granted");
    let call = node.get("/v1/calls/scene");
    assert_eq!((&call["type"], &call["reception"]), (&json!("normal"), &json!("manual")));
    assert_eq!(call["timers"]["silence"], "0s", "the other settings stay");
}

#[test]
fn a_script_waits_for_each_answer_and_ends_with_its_input() {
    let node = node_with_call(json!({}));
    let _other = Member::handset().join(&node, "scene", "other");
    let mut client = Client::join(&node, "scene engine");
    client.type_in("release\nfly\naccept\nrequest\nwait 10ms\nrelease\nrequest").close_input();
    let mut said = client.finish();
    said.retain(|line| line != "nobody transmits");
    let expected = [
        "cannot do that: neither transmitting nor waiting to",
        "cannot do that: \"fly\" is no command; ? lists them",
        "cannot do that: no stream is on offer",
        "granted: transmitting",
        "released",
        "granted: transmitting",
        "released",
        "left the call",
        "sent 0 video and 0 audio packets",
        "received 0 video and 0 audio packets",
    ];
    assert_eq!(said[1..], expected);
}

#[test]
fn flags_drive_it_past_the_end_of_its_input() {
    let node = node_with_call(json!({}));
    let mut viewer = Client::join(&node, "scene viewer --accept --end-after 10ms");
    viewer.close_input();
    let mut first = Client::join(&node, "scene first --request");
    first.close_input();
    viewer.expect("receiving first");
    viewer.expect("no longer receiving first");

    Client::join(&node, "scene hasty --request --no-queue").expect("rejected: the call has all");
    let mut patient = Client::join(&node, "scene patient --request --confirm-within 1h");
    patient.expect("queued at position 1");

    let mut urgent = Client::command(&node, "scene urgent --release-after 10ms");
    let mut urgent = Client::join_command(urgent.env("MCDIST_EMERGENCY", "1"));
    first.expect("revoked: pre-empted");
    urgent.expect("granted");
    urgent.expect("released");
    patient.expect("next in line");
    patient.type_in("request").expect("granted");

    let brief = Client::join(&node, "scene brief --leave-after 10ms");
    assert!(brief.finish().contains(&"left the call".to_owned()));
}

#[test]
fn a_request_on_joining_has_the_priority_asked_for_and_no_more() {
    for (call_type, priority) in [("normal", 200), ("emergency", 0)] {
        let node = node_with_call(json!({"type": call_type}));
        let _other = Member::handset().join(&node, "scene", "other");
        let mut client = Client::join(&node, &format!("scene --request --priority {priority}"));
        client.expect("granted");
        assert_eq!(node.get("/v1/calls/scene")["transmitters"][0]["priority"], priority);
    }
}

#[test]
fn a_signal_makes_it_release_and_leave() {
    let node = node_with_call(json!({}));
    let _other = Member::handset().join(&node, "scene", "other");
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let mut events = node.events(None);
        let mut client = Client::join(&node, "scene engine --request");
        client.expect("granted");
        client.signal(signal);
        client.expect("sent 0 video");
        client.finish();
        assert_eq!(events.find_type("transmission_ended")["reason"], "released");
        assert_eq!(node.get("/v1/calls/scene")["members"], json!(["other"]));
    }
}

#[test]
fn it_ends_when_it_is_replaced_or_its_call_is_released() {
    let node = node_with_call(json!({}));
    let mut first = Client::join(&node, "scene engine");
    let mut second = Client::join(&node, "scene engine");
    first.expect("no longer in the call");
    first.finish();
    assert_eq!(node.get("/v1/calls/scene")["members"], json!(["engine"]), "its successor stays");
    node.delete("/v1/calls/scene");
    second.expect("no longer in the call");
    second.finish();
}

#[test]
fn a_broadcast_ends_its_clients() {
    let node = node_with_call(json!({"type": "broadcast"}));
    let mut speaker = Client::join(&node, "scene speaker --request");
    let mut listener = Client::join(&node, "scene listener");
    listener.expect("receiving speaker");
    listener.type_in("request").expect("rejected: this member may only receive");
    speaker.type_in("release");
    for client in [speaker, listener] {
        assert!(client.finish().contains(&"the broadcast is over".to_owned()));
    }
}

#[test]
fn an_imminent_peril_outranks_any_priority_and_cannot_end_an_emergency() {
    let node = node_with_call(json!({}));
    let _other = Member::handset().join(&node, "scene", "other");
    let mut first = Client::join(&node, "scene first --request --priority 255");
    first.expect("granted");
    let mut second = Client::join(&node, "scene second --imminent-peril");
    first.expect("revoked: pre-empted");
    second.expect("granted");
    assert_eq!(node.get("/v1/calls/scene")["type"], "imminent_peril");
    first.type_in("emergency").expect("granted");
    second.type_in("peril").expect("cannot do that: the call is an emergency");
}

#[test]
fn at_its_limit_of_streams_it_drops_the_weakest_for_a_stronger_one() {
    let node = node_with_call(json!({"max_transmitters": 5, "limits": {"streams_per_member": 2}}));
    let mut viewer = Client::join(&node, "scene viewer --accept");
    let transmit = |flags: &str| Client::join(&node, &format!("scene {flags}"));
    let _middle = transmit("middle --request --priority 5");
    viewer.expect("receiving middle");
    let _low = transmit("low --request --priority 2");
    viewer.expect("receiving low");
    let mut lowest = transmit("lowest --request --priority 1");
    viewer.expect("no room for lowest");
    let _high = transmit("high --request --priority 255");
    viewer.expect("dropping low to make room for high");
    viewer.expect("receiving high");
    let _urgent = transmit("urgent --emergency");
    viewer.expect("dropping middle to make room for urgent");
    viewer.expect("receiving urgent");
    // No message tells the viewer of this one.
    lowest.type_in("emergency");
    viewer.expect("dropping high to make room for lowest");
    viewer.expect("receiving lowest");
    assert_eq!(
        node.get("/v1/calls/scene/members/viewer")["receiving"],
        json!(["lowest", "urgent"])
    );
}

#[test]
fn an_end_response_tells_that_the_call_has_become_a_broadcast() {
    let node = node_with_call(json!({}));
    let mut client = Client::join(&node, "scene engine --request");
    client.expect("granted");
    let timers = json!({"silence": "0s", "unwatched": "0s"});
    node.put_call("scene", json!({"type": "broadcast", "timers": timers}));
    client.type_in("release").expect("this is now a broadcast call");
    client.expect("released");
}

#[test]
fn it_speaks_release_16_and_hears_who_watches() {
    let node = node_with_call(json!({}));
    let mut viewer = Client::join(&node, "scene viewer --accept --release-16");
    let mut engine = Client::join(&node, "scene engine --request --release-16 --show-viewers");
    viewer.expect("receiving engine");
    engine.expect("received by viewer");
    engine.type_in("release").expect("released");
    viewer.expect("engine has stopped");
    assert_eq!(node.get("/v1/calls/scene/members/viewer")["dialect"]["release_16"], true);
}

#[test]
fn each_timer_and_counter_can_be_set_by_its_name() {
    let node = node_with_call(json!({}));
    let flags = "scene engine --timer T100=1ms --counter c100=2";
    let mut client = Client::join(&node, flags);
    // With the usual 10 s and 3 tries, this would outlast the test's patience.
    node.signal(Signal::SIGSTOP);
    client.type_in("request").expect("no answer to the request to transmit");
    node.signal(Signal::SIGCONT);

    let output = Client::command(&node, "scene --timer T103=2s").output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && said.contains("T103 * C103 should be less"), "{said}");
}

#[test]
fn create_sets_a_call_up_once() {
    let node = Node::start(&[]);
    assert!(error_of(&mut Client::command(&node, "scene")).contains("--create sets it up"));
    let _first = Client::join(&node, "scene --create --max-transmitters 2");
    let _second = Client::join(&node, "scene --create");
    let call = node.get("/v1/calls/scene");
    assert_eq!(call["max_transmitters"], 2);
    assert_eq!(call["video"]["rtpmap"], "H264/90000");
    assert_eq!(call["audio"]["rtpmap"], "opus/48000/2");
}

#[test]
fn a_name_from_the_network_cannot_steer_the_terminal() {
    let node = node_with_call(json!({}));
    let other = Member::handset().join(&node, "scene", "other");
    let mut client = Client::join(&node, "scene viewer");
    let mut fields = Fields::default();
    fields.functional_alias = Some("\x1b[2J\ngranted".to_owned());
    other.send(Kind::TransmissionRequest, fields);
    let rest = client.expect("sip:other@fire.example transmits as ");
    assert_eq!(rest, r"\u{1b}[2J\ngranted: stream on offer");
}

#[test]
fn mistakes_are_explained_and_leave_no_member_behind() {
    let node = node_with_call(json!({}));
    for (arguments, explanation) in [
        ("scene no/slash", "member"),
        ("scene --leave-after 5", "with its unit"),
        ("scene --timer T203=1s", "it has T100, T101"),
        ("scene --counter C100", "NAME=N"),
        ("scene --camera 5004 --screen 5006", "must not overlap"),
        ("scene --screen 5004 --sdp /dev/null/screen.sdp", "see --sdp"),
        ("scene --address 0.0.0.0", "cannot open ports on 0.0.0.0"),
    ] {
        let error = error_of(&mut Client::command(&node, arguments));
        assert!(error.contains(explanation), "{arguments}: {error}");
    }
    assert_eq!(node.get("/v1/calls/scene")["members"], json!([]));

    // Nothing listens on a connection's own port, and no other test can take it.
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let closed = taken.local_addr().unwrap().to_string();
    let error = error_of(mcdist().args(["client", "scene", "--api", &closed]));
    assert!(error.contains("no node answers") && error.contains("mcdist serve"), "{error}");
}

#[test]
fn a_proxy_in_the_environment_is_not_used() {
    let node = node_with_call(json!({}));
    // It would accept a connection, and never answer.
    let proxy = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", proxy.local_addr().unwrap());
    let mut command = Client::command(&node, "scene engine");
    command.env_remove("no_proxy").env_remove("NO_PROXY");
    Client::join_command(command.envs([("ALL_PROXY", &url), ("http_proxy", &url)])).quit();
}

#[test]
fn every_flag_has_a_variable() {
    let help = String::from_utf8(mcdist().args(["client", "-h"]).output().unwrap().stdout).unwrap();
    let words = help.split_whitespace().collect::<Vec<_>>().join(" ");
    let flags: Vec<&str> = help.lines().filter_map(|it| it.strip_prefix("      --")).collect();
    assert!(flags.len() > 20, "{help}");
    for flag in flags {
        let name = flag.split(' ').next().unwrap().to_uppercase().replace('-', "_");
        assert!(words.contains(&format!("[env: MCDIST_{name}=")), "--{flag}");
    }
}
