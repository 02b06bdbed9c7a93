//! `mcdist calls`, `top`, `doctor`, and the generated manuals.

use std::fs::File;
use std::io::{Read, Write};
use std::process::{Command, Stdio};

use mcdist_protocol::mcvideo::Kind;
use mcdist_testkit::{Namespace, need_namespaces, need_tools};
use nix::pty::{Winsize, openpty};
use nix::sys::signal::{Signal, kill};
use nix::sys::termios::tcgetattr;
use nix::unistd::Pid;
use serde_json::{Value, json};

use crate::harness::{Member, Node, eventually, mcdist, rtp};
use crate::service::unprivileged;

/// Its exit status, and all that it printed.
fn run(command: &mut Command) -> (i32, String) {
    let output = command.output().unwrap();
    let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.code().unwrap(), printed)
}

fn against(node: &Node, arguments: &str) -> Command {
    let mut command = mcdist();
    command.args(arguments.split(' ')).env("MCDIST_API", &node.url);
    command
}

#[track_caller]
fn says(node: &Node, arguments: &str, status: i32) -> String {
    let (actual, printed) = run(&mut against(node, arguments));
    assert_eq!(actual, status, "{arguments}: {printed}");
    printed
}

#[track_caller]
fn assert_row(printed: &str, start: &str) {
    let words = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(printed.lines().any(|line| words(line).starts_with(start)), "no {start} in\n{printed}");
}

/// One member transmits and one is queued.
fn contested_call(node: &Node) -> [Member; 2] {
    node.put_call("fire", json!({}));
    let [talker, waiter] =
        ["engine-7", "ladder-2"].map(|id| Member::handset().join(node, "fire", id));
    talker.transmit();
    waiter.ask(0);
    waiter.expect(Kind::QueuePositionInfo);
    [talker, waiter]
}

#[test]
fn calls_are_created_and_released_and_a_mistake_changes_nothing() {
    let node = Node::start(&[]);
    let created =
        says(&node, "calls create fire type=emergency max_transmitters=2 timers.silence=5s", 0);
    assert_row(&created, "Type emergency");
    let mistakes = [
        ("calls create fire", 1, "--replace"),
        ("calls create flood colour=red", 1, "colour"),
        ("calls create flood timers.silence=5", 1, "error: timers.silence: invalid"),
        ("calls create flood type=normal type.x=1", 1, "type.x"),
        ("calls create flood emergency", 2, "FIELD=VALUE"),
        ("calls release fire flod", 1, "no call flod"),
        ("calls show flood", 1, "no call flood"),
    ];
    for (arguments, status, named) in mistakes {
        assert!(says(&node, arguments, status).contains(named), "{arguments}");
    }
    let call = node.get("/v1/calls/fire");
    assert_eq!((&call["max_transmitters"], &call["timers"]["silence"]), (&json!(2), &json!("5s")));
    assert_row(&says(&node, "calls create fire --replace", 0), "Type normal");
    assert_eq!(says(&node, "calls release fire", 0), "released fire\n");
    assert_eq!(says(&node, "calls --json", 0), "[]\n");
}

#[test]
fn a_call_is_shown_with_its_members_whose_text_stays_text() {
    let node = Node::start(&[]);
    let _members = contested_call(&node);
    let user = "sip:\u{202e}wall@fire.example";
    let wall = json!({ "user": user, "offer": Member::plain().sdp() });
    node.ok("PUT", "/v1/calls/fire/members/wall", &wall);
    assert_row(&says(&node, "calls", 0), "fire mcvideo normal taken 0 3 1 engine-7");
    let [table, json] =
        ["calls show fire", "calls show fire --json"].map(|line| says(&node, line, 0));
    assert_row(&table, "ladder-2 joined queued");
    assert_row(&table, r"wall joined none engine-7 0 0 0 sip:\u{202e}wall@");
    assert!(json.is_ascii());
    assert_eq!(serde_json::from_str::<Value>(&json).unwrap()["members"][2]["user"], user);
}

#[test]
fn the_list_follows_paging_and_a_closed_pipe_ends_any_command_quietly() {
    let node = Node::start(&[]);
    let ids: Vec<String> = (0..501).map(|index| format!("tel:+{index:03}")).collect();
    ids.iter().for_each(|id| drop(node.put_call(id, json!({}))));
    let listed = says(&node, "calls list", 0);
    assert!(listed.lines().skip(1).map(|line| line.split(' ').next().unwrap()).eq(&ids));
    for arguments in
        ["calls", "calls --json", "top --interval 100ms", "doctor", "man", "completions zsh"]
    {
        // Unlike a pipe's, its closing does not wait for a copy that another test's fork holds.
        let (output, _reader) = std::os::unix::net::UnixStream::pair().unwrap();
        output.shutdown(std::net::Shutdown::Write).unwrap();
        let ended = run(against(&node, arguments).stdout(std::os::fd::OwnedFd::from(output)));
        assert_eq!(ended, (141, String::new()), "{arguments}");
    }
}

#[test]
fn top_prints_plain_text_into_a_pipe() {
    let node = Node::start(&[]);
    let [_talker, waiter] = contested_call(&node);
    waiter.send_video(&rtp(1, 1));
    eventually("the stray packet is counted", || node.media_drops("no_stream") == 1);
    let printed = says(&node, "top --interval 100ms", 0);
    assert!(!printed.contains('\x1b'));
    assert_row(&printed, "1 call, 2 members, 1 transmitting, 1 queued");
    assert_row(&printed, "no_stream 0 1 media");
    assert_row(&printed, "fire engine-7 ladder-2 normal");
}

#[test]
fn top_gives_the_terminal_back_however_it_is_ended() {
    let node = Node::start(&[]);
    let _members = contested_call(&node);
    for signal in [None, Some(Signal::SIGINT), Some(Signal::SIGTERM)] {
        let size = Winsize { ws_row: 20, ws_col: 40, ws_xpixel: 0, ws_ypixel: 0 };
        let terminal = openpty(&size, None).unwrap();
        let modes = || tcgetattr(&terminal.slave).unwrap();
        let (before, mut user) = (modes(), File::from(terminal.master));
        let side = || Stdio::from(terminal.slave.try_clone().unwrap());
        let mut top = against(&node, "top");
        let mut top = top.env("TERM", "xterm").stdin(side()).stdout(side()).spawn().unwrap();
        read_until(&mut user, "ladder-2");
        assert_ne!(modes(), before);
        match signal {
            Some(signal) => kill(Pid::from_raw(top.id().cast_signed()), signal).unwrap(),
            None => user.write_all(b"q").unwrap(),
        }
        read_until(&mut user, "\x1b[?25h\x1b[?1049l");
        assert!(top.wait().unwrap().success());
        assert_eq!(modes(), before);
    }
}

#[track_caller]
fn read_until(terminal: &mut File, wanted: &str) {
    use nix::poll::{PollFd, PollFlags, poll};
    let (mut seen, mut chunk) = (String::new(), [0; 4096]);
    eventually(wanted, || {
        let readable = PollFd::new(std::os::fd::AsFd::as_fd(terminal), PollFlags::POLLIN);
        if poll(&mut [readable], 0_u8).unwrap() > 0 {
            let length = terminal.read(&mut chunk).unwrap();
            seen += &String::from_utf8_lossy(&chunk[..length]);
        }
        seen.contains(wanted)
    });
}

#[track_caller]
fn diagnosis(command: &mut Command) -> (i32, String) {
    let (status, report) = run(command);
    let lines: Vec<&str> = report.lines().collect();
    for pair in lines.windows(2) {
        let needs_remedy = ["note", "warn", "FAIL"].iter().any(|level| pair[0].starts_with(level));
        assert_eq!(needs_remedy, pair[1].trim_start().starts_with("-> "), "{report}");
    }
    let has = |level: &str| lines.iter().any(|line| line.starts_with(level));
    assert_eq!(status, if has("FAIL") { 1 } else { 3 * i32::from(has("warn")) }, "{report}");
    (status, report)
}

#[test]
fn doctor_agrees_with_a_real_node_and_names_what_would_stop_one() {
    let (_, report) = diagnosis(mcdist().arg("doctor"));
    let has_uring = Node::start(&[]).get("/v1/node")["shards"][0]["backend"] == "uring";
    assert_row(&report, if has_uring { "ok io_uring forwarded" } else { "warn io_uring" });
    assert_row(&report, "ok sockets forwarded");
    let (status, report) = diagnosis(mcdist().args(["doctor", "--cpus", "1000"]));
    assert!(status == 1 && report.contains("CPU 1000"), "{report}");
}

#[test]
fn doctor_finds_out_by_trying_that_a_firewall_eats_the_packets() {
    if !(need_namespaces() && need_tools(&["nft"])) {
        return;
    }
    let host = Namespace::create();
    host.run("nft 'add table ip t; add chain ip t c { type filter hook output priority 0; policy drop; }'");
    assert_row(&host.enter(|| diagnosis(mcdist().arg("doctor"))).1, "FAIL sockets started, but");
}

#[test]
fn doctor_tries_af_xdp_on_the_interface_that_it_is_given() {
    if !need_namespaces() {
        return;
    }
    let (host, peer) = (Namespace::create(), Namespace::create());
    host.link("wire", &["10.0.0.1/24"], &peer, &["10.0.0.2/24"]);
    let on = |name| host.enter(|| diagnosis(mcdist().args(["doctor", "--xdp", name]))).1;
    assert_row(&on("wire"), "note AF_XDP AF_XDP on wire is in copy mode");
    assert_row(&on("absent"), "FAIL AF_XDP");
}

#[test]
fn doctor_tells_an_ordinary_user_what_it_lacks_without_failing() {
    let Some(mut command) = unprivileged() else { return };
    let (status, report) = diagnosis(command.arg("doctor"));
    assert_ne!(status, 1, "{report}");
    assert_row(&report, "note AF_XDP no socket");
}

#[test]
fn bash_completes_a_flag_and_every_command_has_a_man_page() {
    let script = r#"source <("$0" completions bash); COMP_WORDS=(mcdist serve --max-lo); COMP_CWORD=2
        _mcdist mcdist --max-lo serve; echo "${COMPREPLY[@]}""#;
    let completed = run(Command::new("bash").args(["-c", script]).arg(mcdist().get_program()));
    assert_eq!(completed, (0, "--max-load\n".to_owned()));

    let folder = std::env::temp_dir().join(format!("mcdist-man-{}", std::process::id()));
    assert_eq!(run(mcdist().arg("man").arg(&folder)), (0, String::new()));
    let page = |name: &str| std::fs::read_to_string(folder.join(format!("{name}.1"))).unwrap();
    assert!(page("mcdist").contains(r"mcdist\-doctor"));
    assert!(page("mcdist-serve").contains("MCDIST_MAX_LOAD"));
    assert!(page("mcdist-calls-create").contains("replace"));
    std::fs::remove_dir_all(folder).unwrap();
}
