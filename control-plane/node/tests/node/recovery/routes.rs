//! A node on a wildcard address, whose routes have changed when it starts again.

use mcdist_testkit::{Namespace, need_namespaces};
use serde_json::json;

use super::{Incident, Site, describe};
use crate::harness::{Member, Node, eventually, rtp};

#[test]
fn a_member_without_a_route_holds_no_restart_up_and_heals_when_that_returns() {
    if !need_namespaces() {
        return;
    }
    let (host, field) = (Namespace::create(), Namespace::create());
    host.link("radio", &["10.1.0.1/24"], &field, &["10.1.0.2/24"]);
    let far = field.enter(|| Member { control: None, ..Member::handset_at("10.1.0.2") });
    host.enter(|| {
        let site = Site::new();
        let flags = ["--base-port", "20000", "--bind", "0.0.0.0"];
        let start = || Node::start_command(site.command().args(flags));
        let node = start();
        let incident = Incident::begin(&node, "fire");
        let far = far.join_with(&node, "fire", "far", json!({}));
        let before = describe(&node, "fire");
        drop(node);

        host.run("ip address del 10.1.0.1/24 dev radio");
        let node = start();
        assert_eq!(describe(&node, "fire"), before);
        incident.assert_media_flows(1);

        host.add_addresses("radio", &["10.1.0.1/24"]);
        far.video.set_nonblocking(true).unwrap();
        let mut sequence = 1;
        eventually("it is reached", || {
            sequence += 1;
            incident.assert_media_flows(sequence);
            far.video.peek(&mut [0; 1]).is_ok()
        });
        assert_eq!(far.next_video()[8..12], rtp(incident.ssrc, 0)[8..12]);
    });
}
