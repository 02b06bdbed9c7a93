//! `--calls`, with the example that the docs ship.

use std::path::PathBuf;

use crate::harness::{Member, Node, eventually, rtp};
use crate::serve::refusal;

const EXAMPLE: &str = include_str!("../../../../docs/calls.example.toml");

fn save(name: &str, bytes: impl AsRef<[u8]>) -> String {
    let path = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(format!("calls-{name}.toml"));
    std::fs::write(&path, bytes).unwrap();
    path.to_str().unwrap().to_owned()
}

#[test]
fn the_examples_camera_reaches_its_wall_even_after_a_silence() {
    let [mut camera, mut wall] = [Member::plain(), Member::plain()];
    let port = |member: &Member| member.video.local_addr().unwrap().port();
    let text = EXAMPLE
        .replace("video 5004 ", &format!("video {} ", port(&camera)))
        .replace("video 5008 ", &format!("video {} ", port(&wall)))
        .replace("timers = { ", "timers = { silence = \"300ms\", ");
    let node = Node::start(&["--calls", &save("camera", text)]);
    for (member, id) in [(&mut camera, "camera"), (&mut wall, "wall")] {
        let answer = &node.get(&format!("/v1/calls/gate/members/{id}"))["answer"];
        member.node_sdp = answer.as_str().unwrap().to_owned();
    }
    eventually("the silent camera is cut off", || node.get("/v1/calls/gate")["state"] == "idle");
    eventually("its media is forwarded again", || {
        camera.send_video(&rtp(1, 1));
        node.get("/v1/calls/gate")["counters"]["copies_sent"] != 0
    });
    assert_eq!(wall.next_video(), rtp(1, 1));
}

#[test]
fn the_file_reads_the_same_however_an_editor_saved_it() {
    let windows = format!("\u{feff}{}", EXAMPLE.replace('\n', "\r\n"));
    let utf16 =
        |order: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(order).collect::<Vec<u8>>();
    let forms = [
        ("plain", EXAMPLE.into()),
        ("windows", windows.clone().into_bytes()),
        ("utf16le", utf16(u16::to_le_bytes)),
        ("utf16be", utf16(u16::to_be_bytes)),
    ];
    for (name, bytes) in forms {
        let node = Node::start(&["--calls", &save(name, bytes)]);
        let fireground = node.get("/v1/calls/fireground");
        assert_eq!(fireground["max_transmitters"], 2, "{name}");
        assert_eq!(fireground["timers"]["max_duration"], "10m", "{name}");
        assert_eq!(node.get("/v1/calls/gate/members/wall")["state"], "joined", "{name}");
    }
}

#[test]
fn a_fault_in_the_file_stops_the_start_and_names_its_line() {
    let line_of = |text: &str| EXAMPLE.lines().position(|line| line.starts_with(text)).unwrap() + 1;
    let cases = [
        ("max_transmitters = 2", "max_transmitters = ", "max_transmitters", "expected"),
        (
            "max_transmitters = 2",
            "max_transmiters = 2",
            "max_transmitters",
            "unknown field `max_transmiters`",
        ),
        ("\"10m\"", "600", "max_duration", "a duration with its unit"),
        ("auto_transmit = true", "auto_transmit = 1", "auto_transmit", "expected a boolean"),
        ("[calls.fireground]", "[call.fireground]", "[calls.fireground]", "unknown field `call`"),
        ("m=video 5008", "m=video wall", "[calls.gate.members.wall]", "offer"),
    ];
    for (from, to, line, says) in cases {
        let message = refusal(&["--calls", &save("faulty", EXAMPLE.replace(from, to))]);
        let line = format!("line {}", line_of(line));
        for part in ["calls-faulty.toml", &line, says] {
            assert!(message.contains(part), "{part:?} is not in: {message}");
        }
    }
    assert!(refusal(&["--calls", &save("latin1", b"\n# caf\xe9")]).contains("line 2 is not UTF-8"));
}
