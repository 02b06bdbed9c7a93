//! Emergency, imminent peril, broadcast and system calls (6.3.4.4.12, 6.3.5.3.4, 6.3.6.3.3).

use super::harness::*;

fn upgrade(call: &mut Call, call_type: &str, member: MemberId) -> Effects {
    call.configure(json!({"type": call_type}));
    let mut profile = handset(member);
    profile.max_priority = 3;
    call.invite(member, profile, ImplicitRequest::AnswerByMessage, ImplicitOutcome::Taken)
}

fn engine_holds_at_the_highest_priority() -> Call {
    let mut call = Call::new(json!({}), &[ENGINE, LADDER, MEDIC]);
    call.request(ENGINE, 255);
    call
}

#[test]
fn every_special_call_is_indicated_and_received_automatically() {
    for (call_type, shown, open) in [
        ("broadcast", "Broadcast", "open engine"),
        ("system", "System", "open engine"),
        ("emergency", "Emergency", "open engine urgent=true"),
        ("imminent_peril", "ImminentPeril", "open engine urgent=true"),
    ] {
        let listener = if call_type == "broadcast" { " may_request=false" } else { "" };
        Call::new(json!({"type": call_type}), &[ENGINE, LADDER]).request(ENGINE, 5).are([
            open,
            "add engine -> ladder",
            &format!("to engine: Granted priority=5 ssrcs=engine call={shown}"),
            &format!("to ladder: Notification stream=engine mode=Automatic{listener} call={shown}"),
            "event TransmissionGranted engine priority=5",
        ]);
    }
}

#[test]
fn an_upgrade_shows_what_already_flows_to_everybody() {
    let mut call = Call::busy(json!({}), &[ENGINE, LADDER]);
    call.configure(json!({"type": "emergency"})).are([
        "urgent engine true",
        "add engine -> ladder",
        "to ladder: Notification stream=engine mode=Automatic call=Emergency",
    ]);
    call.configure(json!({"type": "emergency"})).are(NOTHING);
    call.configure(json!({})).are(["urgent engine false"]);
}

#[test]
fn an_upgrade_outranks_every_priority() {
    upgrade(&mut engine_holds_at_the_highest_priority(), "imminent_peril", LADDER).are([
        "event RequestQueued ladder priority=3",
        "event TransmissionRevoked engine reason=Preempted",
        "to engine: Revoked cause=4 call=ImminentPeril",
        "to ladder: QueuePositionInfo position=1 priority=3 call=ImminentPeril",
    ]);
}

#[test]
fn an_emergency_outranks_an_imminent_peril_but_not_another_emergency() {
    let mut call = Call::new(json!({}), &[ENGINE, LADDER, MEDIC]);
    upgrade(&mut call, "imminent_peril", ENGINE);
    let effects = upgrade(&mut call, "emergency", LADDER);
    effects.with(": Revoked").are(["to engine: Revoked cause=4 call=Emergency"]);
    call.end(ENGINE);
    upgrade(&mut call, "emergency", MEDIC).with("Revoked").are(NOTHING);
}

#[test]
fn repeating_the_upgrade_as_a_message_keeps_its_rank() {
    let mut call = engine_holds_at_the_highest_priority();
    call.request(MEDIC, 255);
    upgrade(&mut call, "emergency", LADDER);
    call.request(LADDER, 0)
        .are(["to ladder: QueuePositionInfo position=1 priority=3 call=Emergency"]);
}

#[test]
fn an_upgrade_by_one_being_revoked_is_rejected_and_counts_for_its_next_request_only() {
    let mut call = Call::busy(json!({}), &[ENGINE, LADDER]);
    call.request(LADDER, 255);
    upgrade(&mut call, "emergency", ENGINE).are([
        "to engine: Rejected cause=255 call=Emergency",
        "event RequestRejected engine reason=TooSoon",
    ]);
    call.end(ENGINE);
    call.request(ENGINE, 0).with(": Revoked").are(["to ladder: Revoked cause=4 call=Emergency"]);
    call.end(LADDER);
    call.end(ENGINE);
    call.request(LADDER, 255);
    call.request(ENGINE, 0).with("Revoked").are(NOTHING);
}

#[test]
fn a_holder_that_upgrades_is_safe_until_the_emergency_is_over() {
    let mut call = Call::busy(json!({}), &[ENGINE, LADDER]);
    upgrade(&mut call, "emergency", ENGINE)
        .are(["to engine: Granted priority=3 ssrcs=engine call=Emergency"]);
    call.request(LADDER, 255).with("Revoked").are(NOTHING);
    call.configure(json!({})).with(": Revoked").are(["to engine: Revoked cause=4"]);
}

#[test]
fn in_a_broadcast_only_the_initiator_transmits() {
    let mut call = Call::new(json!({"type": "broadcast"}), &[ENGINE, LADDER]);
    call.request(LADDER, 255).with("to ").are(["to ladder: Rejected cause=5 call=Broadcast"]);
    call.amend(LADDER, |it| it.initiator = true);
    call.request(ENGINE, 255).with("to ").are(["to engine: Rejected cause=5 call=Broadcast"]);
    call.request(LADDER, 0).with("open").are(["open ladder"]);
}

#[test]
fn becoming_a_broadcast_revokes_everyone_else() {
    let mut call = Call::busy(json!({"max_transmitters": 2}), &[ENGINE, LADDER]);
    call.request(LADDER, 200);
    let effects = call.configure(json!({"type": "broadcast", "max_transmitters": 2}));
    effects.with(": Revoked").are(["to ladder: Revoked cause=3 call=Broadcast"]);
}

#[test]
fn the_initiator_changes_only_when_its_flag_does() {
    for service in ["mcvideo", "mcptt", "poc"] {
        let settings = json!({"service": service, "type": "broadcast"});
        let members = [ENGINE, LADDER, MEDIC];
        let now = std::time::Instant::now();
        let start = || start_call(now, serde_json::from_value(settings.clone()).unwrap());
        let name = |call: &mut dyn CallControl, member, is_named| {
            let mut profile = handset(member);
            profile.initiator = is_named;
            call.join(now, member, profile, ImplicitRequest::None);
        };
        let entitled = |call: &mut dyn CallControl| -> Vec<MemberId> {
            let order = Order::Transmit { priority: 0 };
            let may =
                |it: &MemberId| call.handle_order(now, *it, order) != Err(Reason::ReceiveOnly);
            members.into_iter().filter(may).collect()
        };
        let mut call = start();
        for (member, is_named) in [(MEDIC, false), (ENGINE, true), (LADDER, true), (ENGINE, true)] {
            name(&mut *call, member, is_named);
        }
        assert_eq!(entitled(&mut *call), [LADDER], "{service}");
        name(&mut *call, ENGINE, false);
        assert_eq!(entitled(&mut *call), [LADDER], "{service}");
        name(&mut *call, LADDER, false);
        let permission = call.status().permission(LADDER);
        assert!(matches!(permission, Permission::Revoking | Permission::None), "{service}");

        let mut restored = start();
        restored.restore(now, members.map(|it| (it, handset(it))).into(), &call.save());
        for call in [&mut *call, &mut *restored] {
            name(call, LADDER, false);
            assert_eq!(entitled(call), [], "{service}");
            name(call, ENGINE, true);
            assert_eq!(entitled(call), [ENGINE], "{service}");
        }
    }
}

#[test]
fn back_in_manual_mode_a_stream_keeps_its_audience_and_newcomers_ask() {
    let mut call = Call::busy(json!({"type": "emergency"}), &[ENGINE, LADDER]);
    call.configure(json!({})).are(["urgent engine false"]);
    call.join(MEDIC, handset(MEDIC)).are(["to medic: Notification stream=engine mode=Manual"]);
    assert_eq!(call.machines.receptions(LADDER), [ENGINE]);
}

#[test]
fn an_automatic_reception_has_an_event_only_at_its_end() {
    let mut call = Call::new(json!({"type": "system"}), &[ENGINE, LADDER]);
    call.request(ENGINE, 0).with("event Reception").are(NOTHING);
    let effects = call.order(LADDER, Order::StopReceiving { transmitter: ENGINE }).unwrap();
    effects.with("event").are(["event ReceptionEnded ladder of=engine reason=Ordered"]);
}

#[test]
fn a_downgrade_leaves_each_the_priority_that_it_asked_for() {
    for service in ["mcvideo", "mcptt"] {
        let (normal, urgent) =
            (json!({"service": service}), json!({"service": service, "type": "emergency"}));
        let mut call = Call::new(normal.clone(), &[ENGINE, LADDER, MEDIC]);
        call.order(ENGINE, Order::Transmit { priority: 5 }).unwrap();
        call.order(MEDIC, Order::Transmit { priority: 9 }).unwrap();
        call.configure(urgent.clone());
        for member in [ENGINE, LADDER, MEDIC] {
            let implicit = ImplicitRequest::AnswerByMessage;
            call.invite(member, handset(member), implicit, ImplicitOutcome::Taken);
        }
        for mut call in [call.restored(urgent).0, call] {
            call.configure(normal.clone()).are(["urgent engine false"]);
            let CallStatus { transmitters, queue, .. } = call.machines.status();
            let waiting: Vec<_> = queue.iter().map(|it| (it.member, it.priority)).collect();
            assert_eq!((transmitters[0].priority, waiting), (5, vec![(MEDIC, 9), (LADDER, 0)]));
        }
    }
}
