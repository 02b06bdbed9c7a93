//! TLS and credentials, towards etcd and between nodes.

use std::process::Command;

use mcdist_client::{Api, ApiError, Credentials, Token};
use mcdist_testkit::need_tools;
use serde_json::json;

use super::{Etcd, LONG_LEASE, await_roster, calls_on, serve};
use crate::access::status;
use crate::harness::{Folder, Node, eventually};

const TOKEN: &str = "0123456789abcdef-right";

/// One certificate serves everybody. With users enabled, etcd's gateway refuses one that has a CN.
const CERTIFICATES: &str = "
    new='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2'
    $new -subj /O=authority -keyout ca.key -out ca.pem
    $new -subj /O=stranger -keyout stranger.key -out stranger.pem
    $new -subj /O=cluster -keyout host.key -out host.pem -CA ca.pem -CAkey ca.key \
        -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1 \
        -addext extendedKeyUsage=serverAuth,clientAuth
    echo right > password; echo wrong > other-password";

const USERS: &str = "
    etcdctl='etcdctl --cacert ca.pem --cert host.pem --key host.key --dial-timeout 30s'
    $etcdctl user add root:secret; $etcdctl user add media:right
    $etcdctl role add media; $etcdctl role grant-permission --prefix media readwrite /mcdist/
    $etcdctl user grant-role media media; $etcdctl auth enable";

fn run(folder: &Folder, script: &str) {
    let output = Command::new("sh").args(["-ec", script]).current_dir(folder.path()).output();
    assert!(output.as_ref().unwrap().status.success(), "{output:?}");
}

fn node_command(etcd: &Etcd) -> Command {
    let mut command = serve(&format!("https://127.0.0.1:1,{}", etcd.urls[0]), LONG_LEASE);
    command.current_dir(etcd.folder.path()).envs([
        ("MCDIST_ETCD_CA", "ca.pem"),
        ("MCDIST_ETCD_CERT", "host.pem"),
        ("MCDIST_ETCD_KEY", "host.key"),
        ("MCDIST_ETCD_USER", "media"),
        ("MCDIST_ETCD_PASSWORD_FILE", "password"),
        ("MCDIST_API_CERT", "host.pem"),
        ("MCDIST_API_KEY", "host.key"),
        ("MCDIST_NODE_CA", "ca.pem"),
        ("MCDIST_API_TOKEN", TOKEN),
    ]);
    command
}

#[track_caller]
fn refusal(command: &mut Command) -> String {
    let output = command.args(["--base-port", "0", "--api", "127.0.0.1:0"]).output().unwrap();
    assert!(!output.status.success());
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn everything_can_be_behind_tls_and_credentials() {
    if !need_tools(&["openssl", "etcdctl"]) {
        return;
    }
    let folder = Folder::in_memory();
    run(&folder, CERTIFICATES);
    let flags = "--cert-file host.pem --key-file host.key --trusted-ca-file ca.pem \
                 --client-cert-auth --bcrypt-cost 4";
    let flags: Vec<&str> = flags.split_whitespace().collect();
    let Some(mut etcd) = Etcd::start_at("https://127.0.0.1", folder, &flags) else { return };
    run(&etcd.folder, &format!("export ETCDCTL_ENDPOINTS={}; {USERS}", etcd.urls[0]));

    let wrong = refusal(node_command(&etcd).args(["--etcd-password-file", "other-password"]));
    assert!(wrong.contains("invalid user ID or password"), "{wrong}");
    let untrusted = refusal(node_command(&etcd).args(["--etcd-ca", "stranger.pem"]));
    assert!(untrusted.contains("certificate"), "{untrusted}");
    let forbidden = refusal(node_command(&etcd).args(["--etcd-prefix", "/other"]));
    assert!(forbidden.contains("permission denied"), "{forbidden}");

    let open = |node: &Node, token: &str| {
        let mut credentials = Credentials::default();
        credentials.token = Token::new(token).ok();
        credentials.ca_file = Some(etcd.folder.path().join("ca.pem"));
        Api::with_credentials(&node.url, &credentials).unwrap()
    };
    let owner = Node::start_command(&mut node_command(&etcd));
    open(&owner, TOKEN).put("/v1/calls/fire", &json!({ "service": "mcptt" })).unwrap();
    let other = Node::start_command(&mut node_command(&etcd));
    let api = open(&other, TOKEN);
    assert_eq!(api.get("/v1/calls/fire").unwrap()["service"], "mcptt");
    // The owner checks the caller's own token: a node lends nobody any authority.
    let own_token = "0123456789abcdef-other";
    let odd = Node::start_command(node_command(&etcd).env("MCDIST_API_TOKEN", own_token));
    let refused = open(&odd, own_token).delete("/v1/calls/fire");
    assert!(matches!(refused, Err(ApiError::Refused { status: 401, .. })), "{refused:?}");

    // A restart makes etcd forget the tokens that it gave out.
    etcd.kill();
    etcd.resume();
    eventually("the nodes log in again", || api.delete("/v1/calls/fire").is_ok());
}

#[test]
fn authentication_can_be_turned_on_and_off_under_nodes_that_have_a_user() {
    let folder = Folder::in_memory();
    let password = folder.path().join("password");
    std::fs::write(&password, "right\n").unwrap();
    let etcd = Etcd::start_at("http://127.0.0.1", folder, &["--bcrypt-cost", "4"]);
    let Some(etcd) = etcd.filter(|_| need_tools(&["etcdctl"])) else { return };
    let flags = ["--etcd-user", "media", "--etcd-password-file", password.to_str().unwrap()];
    let mut nodes = vec![etcd.node(LONG_LEASE, &flags)];
    nodes[0].put_call("before", json!({}));
    for command in [
        "user add root:secret",
        "user add media:right",
        "role add media",
        "role grant-permission --prefix media readwrite /mcdist/",
        "user grant-role media media",
    ] {
        etcd.control(command);
    }
    for (round, command) in ["auth enable", "--user root:secret auth disable"].iter().enumerate() {
        etcd.control(command);
        nodes[0].put_call(&round.to_string(), json!({}));
        nodes.push(etcd.node(LONG_LEASE, &flags));
        await_roster(&nodes.iter().collect::<Vec<&Node>>());
        assert_eq!(nodes[round + 1].get("/v1/calls/before")["call"], "before");
    }
    assert!(!nodes[0].whole_log().contains("cannot be stored"), "{}", nodes[0].whole_log());
}

/// A node passes on only a few headers, so the owner can have seen nothing but the real method.
#[test]
fn an_overridden_post_reaches_the_owner_as_its_real_method() {
    let Some(etcd) = Etcd::start() else { return };
    let [entry, owner] = etcd.nodes(LONG_LEASE);
    let post = |method: &str, body: &str| {
        let headers = format!("X-HTTP-Method-Override: {method}\r\nMcdist-Node: {}", owner.url);
        status(&entry, "POST /v1/calls/fire", &headers, body)
    };
    assert_eq!(post("PUT", r#"{"service": "mcptt"}"#), 201);
    assert_eq!([calls_on(&entry), calls_on(&owner)], [0, 1]);
    assert_eq!([post("GET", ""), post("DELETE", ""), post("GET", "")], [200, 204, 404]);
}

#[test]
fn a_node_that_cannot_join_says_why() {
    let absent = refusal(&mut serve("http://127.0.0.1:1", LONG_LEASE));
    assert!(absent.contains("etcd at http://127.0.0.1:1: Connection refused"), "{absent}");
    assert!(refusal(&mut serve("127.0.0.1:1", LONG_LEASE)).contains("expected http://"));
    let both = refusal(serve("http://127.0.0.1:1", LONG_LEASE).args(["--state-dir", "state"]));
    assert!(both.contains("cannot be used with"), "{both}");

    let Some(etcd) = Etcd::start().filter(|_| need_tools(&["etcdctl"])) else { return };
    let url = &etcd.urls[0];
    run(
        &etcd.folder,
        &format!(r#"etcdctl --endpoints {url} put /mcdist/format '{{"version":2}}'"#),
    );
    assert!(refusal(&mut serve(url, LONG_LEASE)).contains("format version 2"));
}
