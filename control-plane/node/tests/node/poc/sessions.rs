//! A real client in three sessions at once.

use std::net::UdpSocket;

use super::*;

const CALLS: [&str; 3] = ["command", "north", "south"];
const COMMAND: usize = 0;
const NORTH: usize = 1;
const SOUTH: usize = 2;

struct Scene {
    node: Node,
    client: Client,
    player: UdpSocket,
    /// In each call, a talker and a listener that is in no other.
    radios: [(Radio, Radio); 3],
    is_talking: [bool; 3],
    sequence: u16,
    heard: [u64; 3],
    _ports: PlayerPorts,
    _folder: Folder,
}

impl Scene {
    fn new(hold: &str) -> Self {
        let (node, ports, folder) = (Node::start(&[]), PlayerPorts::reserve(), Folder::new());
        let radios = CALLS.map(|call| {
            put_call(&node, call, json!({"timers": {"session_hold": hold}}));
            let join = |role| Radio::join(&node, call, &format!("{call}-{role}"));
            (join("talker"), join("witness"))
        });
        let player = UdpSocket::bind(("127.0.0.1", ports.first + 2)).unwrap();
        player.set_read_timeout(Some(PATIENCE)).unwrap();
        let flags = format!("{} chief --primary command --screen {}", CALLS.join(","), ports.first);
        let client =
            Client::join_command(Client::command(&node, &flags).current_dir(folder.path()));
        let (is_talking, sequence, heard) = Default::default();
        Self {
            node,
            client,
            player,
            radios,
            is_talking,
            sequence,
            heard,
            _ports: ports,
            _folder: folder,
        }
    }

    fn start(&mut self, call: usize) {
        self.radios[call].0.take_floor();
        self.is_talking[call] = true;
    }

    fn stop(&mut self, call: usize) {
        self.radios[call].0.release_floor();
        self.is_talking[call] = false;
    }

    /// Every talker speaks, and the client plays that of `expected` alone.
    #[track_caller]
    fn assert_hears(&mut self, expected: Option<usize>) {
        for call in (0..3).filter(|&call| self.is_talking[call]) {
            let (talker, witness) = &self.radios[call];
            self.sequence += 1;
            let packet = talker.speak(self.sequence);
            assert_eq!(witness.hear(), packet);
            if expected == Some(call) {
                assert_eq!(radio::receive(&self.player)[12..], packet[12..]);
                self.heard[call] += 1;
            }
        }
    }

    /// It was the node that filtered, and not the client.
    fn finish(self) {
        for (call, heard) in CALLS.into_iter().zip(self.heard) {
            let member = || self.node.get(&format!("/v1/calls/{call}/members/chief"));
            eventually(call, || member()["counters"]["copies_sent"] == heard);
        }
        let said = self.client.quit();
        for (call, heard) in CALLS.into_iter().zip(self.heard) {
            assert!(said.contains(&format!("{call}: heard {heard} packets")), "{said:#?}");
        }
    }
}

#[test]
fn it_hears_exactly_the_session_that_the_rules_select() {
    let mut scene = Scene::new("1h");
    scene.start(SOUTH);
    scene.start(NORTH);
    scene.assert_hears(Some(SOUTH));
    // It is told of the floor in every session.
    scene.client.expect("north: taken by sip:north-talker@");

    scene.start(COMMAND);
    scene.assert_hears(Some(COMMAND));
    scene.stop(COMMAND);
    scene.assert_hears(Some(SOUTH));
    // South is kept for a reply.
    scene.stop(SOUTH);
    scene.assert_hears(None);

    scene.client.type_in("use north\nlock").expect("north: locked in");
    scene.start(COMMAND);
    scene.assert_hears(Some(NORTH));
    scene.stop(NORTH);
    scene.assert_hears(None);
    scene.client.type_in("unlock").expect("north: no session is locked in");
    scene.assert_hears(Some(COMMAND));

    // Its own burst outranks a lock and the primary, and ends the lock.
    scene.start(NORTH);
    scene.client.type_in("lock\nuse south\nrequest").expect("south: granted");
    scene.assert_hears(None);
    scene.client.type_in("release").expect("south: released");
    scene.assert_hears(Some(COMMAND));

    scene.client.type_in("use north\nprimary").expect("north: primary");
    scene.assert_hears(Some(NORTH));
    scene.finish();
}

#[test]
fn a_waiting_burst_is_heard_after_the_hold_time_or_when_the_other_call_ends() {
    let mut scene = Scene::new("50ms");
    scene.start(SOUTH);
    scene.start(NORTH);
    scene.stop(SOUTH);
    let mut sequences = 1..;
    let copies =
        || scene.node.get("/v1/calls/north/members/chief")["counters"]["copies_sent"].clone();
    eventually("north is forwarded", || {
        scene.radios[NORTH].0.speak(sequences.next().unwrap());
        copies() != 0
    });
    scene.client.expect("north: hearing this session");

    scene.start(SOUTH);
    scene.node.delete("/v1/calls/north");
    scene.radios[SOUTH].0.speak(1);
    scene.client.expect("south: hearing this session");
    scene.client.quit();
}

#[test]
fn it_joins_a_session_later_and_names_each_talker_by_its_ssrc() {
    let node = node_with_call(&[]);
    put_call(&node, "north", json!({}));
    let [first, second] = ["ops", "north"].map(|call| Radio::join(&node, call, call));
    let mut client = Client::join(&node, "ops chief");
    client.type_in("join south").expect("cannot do that: the node has no call");
    client.type_in("join ops").expect("cannot do that: already in call ops");
    client.type_in("join north request").expect("north: granted");
    client.type_in("release").expect("north: released");
    second.take_floor();
    client.expect("north: taken by");
    second.speak(1);
    assert_eq!(client.expect("north: speech of "), "sip:north@fire.example");

    node.delete("/v1/calls/north");
    client.expect("north: this session is over");
    first.take_floor();
    client.expect("ops: taken by");
    first.speak(1);
    assert_eq!(client.expect("ops: speech of "), "sip:ops@fire.example");
    client.quit();
}

/// A node sends Disconnect only over a pre-established session, so the test takes its place at the
/// address that it advertises.
#[test]
fn a_disconnect_makes_it_leave_that_session_and_keep_the_others() {
    let node = node_with_call(&["--advertise", "127.0.0.2"]);
    put_call(&node, "north", json!({"audio": {"payload_type": 97, "rtpmap": "AMR/8000"}}));
    let other = Radio::join(&node, "ops", "dispatch");
    let _messages = std::net::TcpListener::bind(other.msrp_address()).unwrap();
    let server = UdpSocket::bind(other.terms.control.unwrap().remote.unwrap()).unwrap();
    let mut client = Client::join(&node, "ops,north chief --lock ops");
    server.set_read_timeout(Some(PATIENCE)).unwrap();
    client.type_in("request");
    let (_, handset) = server.recv_from(&mut [0; 2048]).unwrap();
    let disconnect = Message::Disconnect.encode(Default::default(), Default::default());
    server.send_to(&disconnect, handset).unwrap();
    client.expect("ops: disconnected");
    let members =
        ["ops", "north"].map(|it| node.get(&format!("/v1/calls/{it}"))["members"].clone());
    assert_eq!(members, [json!(["dispatch"]), json!(["chief"])]);
    client.quit();
}
