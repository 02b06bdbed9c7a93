//! An MCPTT link's messages, as tshark reads them.

use mcdist_testkit::need_tools;
use serde_json::json;

use super::speech::{OPUS, Radio, chain};
use super::standard::*;
use super::{above_a_server, below_a_server};
use crate::handsets::capture::tshark;
use crate::harness::Node;

/// Our label for each of tshark's fields.
const FIELDS: [(&str, &str); 15] = [
    ("subtype", "rtcp.app.subtype"),
    ("ids", "rtcp.mcptt.fld_id"),
    ("priority", "rtcp.app_data.mcptt.priority"),
    ("seconds", "rtcp.app_data.mcptt.duration"),
    ("by", "rtcp.mcptt.granted_partys_id"),
    ("ssrc", "rtcp.app_data.mcptt.rtcp"),
    ("denied", "rtcp.app_data.mcptt.rej_cause.floor_deny"),
    ("revoked", "rtcp.app_data.mcptt.rej_cause.floor_revoke"),
    ("position", "rtcp.app_data.mcptt.queue_pos_inf"),
    ("level", "rtcp.app_data.mcptt.queue_pri_lev"),
    ("source", "rtcp.app_data.mcptt.source"),
    ("acked", "rtcp.app_data.mcptt.msg_type"),
    ("queueing", "rtcp.app_data.mcptt.queueing_cap"),
    ("type", "rtcp.mcptt.participant_type"),
    ("track", "rtcp.app_data.mcptt.floor_participant_ref"),
];

/// What one member sent and was sent: for each message, words such as `priority=5`.
struct Capture(Vec<Vec<String>>);

impl Capture {
    fn start(node: &Node, member: &str) {
        node.ok("PUT", &format!("{CALL}/capture"), &json!({ "member": member, "duration": "10m" }));
    }

    /// tshark must find none of them malformed.
    fn read(node: &Node) -> Self {
        let words = |row: Vec<String>| {
            let pairs = FIELDS.iter().zip(row);
            pairs.map(|((label, _), value)| format!("{label}={value}")).collect()
        };
        Self(tshark(node, &FIELDS.map(|(_, name)| name).join(" ")).into_iter().map(words).collect())
    }

    /// The references of the first message that has all these words. `track=` stands for none.
    #[track_caller]
    fn find(&self, words: &str) -> String {
        let has_all = |row: &&Vec<String>| words.split(' ').all(|word| row.contains(&word.into()));
        let row = self.0.iter().find(has_all);
        let all = || self.0.iter().map(|row| row.join(" ") + "\n").collect::<String>();
        row.unwrap_or_else(|| panic!("no {words:?} in\n{}", all())).last().unwrap().clone()
    }
}

#[test]
fn tshark_reads_a_link_between_nodes() {
    if !need_tools(&["tshark"]) {
        return;
    }
    let [above, below] = chain();
    Capture::start(&below, "up");
    let mut dispatch = Radio::join(&above, Service::Mcptt, DISPATCH, OPUS);
    let [mut engine, mut ladder] =
        [ENGINE, LADDER].map(|it| Radio::join(&below, Service::Mcptt, it, OPUS));
    let leg = Leg::with_audio(Service::Mcptt, Leg::NO_QUEUEING, OPUS);
    let mut medic = Radio::join_with(&below, leg, MEDIC);
    below.ok("PUT", &MEDIC.path(), &json!({ "participant_type": "paramedic" }));
    engine.ask(5, Kind::Granted);
    medic.ask(6, Kind::Deny);
    ladder.ask(7, Kind::PositionInfo);
    dispatch.leg.send(&Message::request(200));
    engine.expect(Kind::Revoke);
    engine.release();
    dispatch.expect(Kind::Granted);
    dispatch.release();
    ladder.expect(Kind::Granted);
    ladder.release();
    ladder.expect(Kind::Idle);

    let capture = Capture::read(&below);
    let engines = capture.find("subtype=0 priority=5 queueing=1 type=unknown");
    let medics = capture.find("subtype=0 priority=6 queueing=0 type=paramedic");
    let ladders = capture.find("subtype=0 priority=7 queueing=1 type=unknown");
    assert!(engines != medics && medics != ladders && ladders != engines);
    for words in [
        format!("subtype=1 priority=5 seconds=600 ssrc={} {engines}", engine.ssrc),
        format!("subtype=3 denied=1 {medics}"),
        format!("subtype=9 position=1 level=7 {ladders}"),
        format!("subtype=6 revoked=4 {engines}"),
        format!("subtype=4 {engines}"),
        format!("subtype=18 by={} ssrc={}", DISPATCH.user(), dispatch.ssrc),
        format!("subtype=1 priority=7 ssrc={} {ladders}", ladder.ssrc),
        "subtype=10 source=3 acked=2".to_owned(),
        "subtype=5".to_owned(),
    ] {
        capture.find(&words);
    }
}

#[test]
fn tshark_reads_what_goes_up_a_standard_link() {
    if !need_tools(&["tshark"]) {
        return;
    }
    let mut scene = below_a_server::merged(Service::Mcptt, json!({}));
    Capture::start(&scene.node, "link");
    scene.join_with(MEDIC, Leg::NO_QUEUEING, json!({ "participant_type": "paramedic" }));
    scene.server.wants_acks = true;
    scene.send(MEDIC, Message::request(5));
    scene.expect(MEDIC, Kind::Granted);
    scene.send(ENGINE, Message::request(7).on(&Track::new(true, "cop", &[41])));
    scene.expect(ENGINE, Kind::PositionInfo);
    scene.queue(LADDER, 0);
    scene.send(LADDER, Message::new(Kind::PositionRequest));
    scene.release(LADDER);
    scene.send(ENGINE, Message::new(Kind::Release).on(&Track::new(true, "cop", &[41])));
    scene.release(MEDIC);
    scene.expect(MEDIC, Kind::Idle);
    scene.settle();

    let capture = Capture::read(&scene.node);
    let [medic, engine, ladder] =
        [MEDIC, ENGINE, LADDER].map(|who| *scene.judge.track_of(who).references.last().unwrap());
    for words in [
        format!("subtype=0 priority=5 queueing=0 type=paramedic track={medic}"),
        format!("subtype=10 source=0 acked=1 track={medic}"),
        format!("subtype=0 priority=7 queueing=1 type=cop track=41,{engine}"),
        format!("subtype=8 ids=11 queueing=1 track={ladder}"),
        format!("subtype=4 ids=11 queueing=0 track={medic}"),
        "subtype=10 source=3 acked=5 track=".to_owned(),
    ] {
        capture.find(&words);
    }
}

#[test]
fn tshark_reads_what_goes_down_a_standard_link() {
    if !need_tools(&["tshark"]) {
        return;
    }
    let mut scene = above_a_server::linked(Service::Mcptt, json!({}));
    Capture::start(&scene.node, "link");
    scene.add_client(CHIEF, Leg::NO_QUEUEING);
    let engines_ssrc = scene.take_floor(ENGINE).ssrc(field::AUDIO_SSRC).unwrap();
    scene.send(CHIEF, Message::request(6));
    scene.queue(DISPATCH, 5);
    scene.release(ENGINE);
    let ssrc = scene.expect(DISPATCH, Kind::Granted).ssrc(field::AUDIO_SSRC).unwrap();
    scene.queue(ENGINE, 200);
    scene.expect(DISPATCH, Kind::Revoke);
    scene.send(DISPATCH, Message::new(Kind::Release).wanting_ack(true));
    scene.expect(ENGINE, Kind::Granted);
    scene.release(ENGINE);
    scene.expect(DISPATCH, Kind::Idle);

    let capture = Capture::read(&scene.node);
    let [dispatch, chief] = [5, 6].map(|it| capture.find(&format!("subtype=0 priority={it}")));
    for words in [
        format!("subtype=2 by={} ssrc={engines_ssrc} track=", ENGINE.user()),
        format!("subtype=3 denied=1 queueing=0 {chief}"),
        format!("subtype=9 position=1 level=5 {dispatch}"),
        format!("subtype=1 priority=5 seconds=600 ssrc={ssrc} type=first-responder {dispatch}"),
        format!("subtype=6 revoked=4 {dispatch}"),
        format!("subtype=10 source=2 acked=4 {dispatch}"),
        "subtype=5 track=".to_owned(),
    ] {
        capture.find(&words);
    }
}
