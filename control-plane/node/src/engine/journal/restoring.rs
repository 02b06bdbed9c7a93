//! From records to a running call, on the ports that it had if they are ours.

use std::net::IpAddr;

use anyhow::{Context as _, bail};
use mcdist_protocol::sdp::Local;
use mcdist_protocol::{Event, EventKind, MemberId, MemberProfile, SavedFloor};
use serde::de::DeserializeOwned;

use crate::engine::call::{self, Call};
use crate::engine::calls::Calls;
use crate::engine::context::Context;
use crate::engine::io::{Network, Prefer};
use crate::engine::member::{self, Signalled};
use crate::engine::own_ports::{Needs, OwnPorts};
use crate::engine::sessions::{Occupant, Sessions};
use crate::engine::srtcp::master_in;
use crate::model::record::{self, CALL, CallRecord, FLOOR, MemberRecord, SESSION};
use crate::model::{Channel, Family, Id, Records, Subject};

/// Why a call or session is restored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Occasion {
    /// The node starts, and members expect it where it was.
    Restart,
    /// The call comes here, wherever it was.
    Move,
    /// A change could not be stored.
    Undo,
}

struct StoredCall {
    call: CallRecord,
    floor: SavedFloor,
    members: Vec<(Id, MemberRecord)>,
}

fn decode<Record: DeserializeOwned>(records: &Records, name: &str) -> anyhow::Result<Record> {
    record::decode(name, records.get(name).with_context(|| format!("it has no record {name}"))?)
}

impl StoredCall {
    fn decode(records: &Records) -> anyhow::Result<Self> {
        let members = records.iter().filter_map(|(name, text)| {
            let id = record::member_named(name)?;
            Some(record::decode(name, text).map(|member| (id, member)))
        });
        Ok(Self {
            call: decode(records, CALL)?,
            floor: decode(records, FLOOR)?,
            members: members.collect::<anyhow::Result<_>>()?,
        })
    }

    /// The shard that it was on, unless its members are to get new SDP anyway and no session needs
    /// it there.
    fn choose_shard(&self, cx: &mut Context<'_>) -> usize {
        let sharing = self.members.iter().find(|(_, member)| member.own_ports.is_empty());
        let is_here = sharing.is_none_or(|(_, MemberRecord { local, .. })| {
            address_for(local.address, cx.io) == local.address
                && local.control_port == cx.io.control_port()
        });
        let shards = cx.shared.admission.shards();
        if self.call.placed || (is_here && self.call.shard < shards) {
            self.call.shard % shards
        } else {
            cx.shared.admission.least_busy_shard(cx.io).0
        }
    }
}

/// If this fails, nothing of it is left.
pub(super) fn restore(
    calls: &mut Calls,
    subject: &Subject,
    records: &Records,
    occasion: Occasion,
    cx: &mut Context<'_>,
) -> anyhow::Result<()> {
    let restored = match subject {
        Subject::Call(id) => {
            let stored = StoredCall::decode(records)?;
            let key = calls.insert(id, stored.choose_shard(cx), stored.call.given_settings(), cx);
            let restored = calls.change_with_sessions(key, cx, |call, sessions, cx| {
                restore_call(call, stored, occasion, sessions, cx)
            });
            restored.unwrap_or(Ok(()))
        }
        Subject::Session(id) => {
            let member =
                calls.sessions.occupant(id).and_then(|occupant| calls.member(occupant.peer));
            let has_joined = member.is_some_and(|member| member.sdp().exchange().is_some());
            calls.sessions.restore(id, decode(records, SESSION)?, has_joined, occasion, cx)
        }
    };
    if restored.is_err() {
        calls.evict(subject, cx);
    }
    restored
}

/// For when the store has taken a write of it.
pub(super) fn announce_move(calls: &mut Calls, subject: &Subject, cx: &mut Context<'_>) {
    match subject {
        Subject::Session(id) => calls.sessions.announce_move(id, cx),
        Subject::Call(id) => {
            if let Some(call) = calls.get_mut(id) {
                call::record::announce_move(call, cx);
            }
        }
    }
}

fn restore_call(
    call: &mut Call,
    stored: StoredCall,
    occasion: Occasion,
    sessions: &mut Sessions,
    cx: &mut Context<'_>,
) -> anyhow::Result<()> {
    let StoredCall { call: record, floor, members } = stored;
    let most_moves = members.iter().map(|(_, it)| it.moves).fold(record.moves, u64::max);
    call::record::restore(call, &record, most_moves);
    let mut profiles = Vec::new();
    // Those that are not released, each with the count of moves in its record.
    let mut present = Vec::new();
    let mut has_moved = false;
    for (id, mut member) in members {
        member.released |= record.releasing;
        let (number, moves, mut was) =
            (MemberId(member.number), member.moves, Local::from(member.local));
        let profile = restore_member(call, &id, member, occasion, sessions, cx);
        if let Some(profile) = profile.with_context(|| format!("member {id}"))? {
            profiles.push((number, profile));
        }
        let member = &call.members()[number];
        let local = member.local();
        if member.is_released() {
            continue;
        }
        has_moved |= was != *local || moves != most_moves;
        // It uses no shared port, whatever they are. And a port of its own that another program has
        // taken meanwhile is no slip in the flags: that moves its call alone.
        if member.has_own_ports() {
            was = was.with_ports(local.audio_port, local.video_port, local.control_port);
        }
        check_stays(&was, local, occasion)?;
        present.push((number, moves));
    }
    if has_moved {
        call::record::count_move(call);
        for (number, moves) in present {
            call::record::offer_anew(call, number, moves);
        }
    } else {
        call.then_report(Event::of_call(EventKind::CallRestored));
    }
    if record.releasing {
        call.release(cx.now);
    } else {
        call::record::restore_floor(call, profiles, &floor, cx);
    }
    Ok(())
}

/// Returns what the machines are to know of it, if they know it.
fn restore_member(
    call: &mut Call,
    id: &Id,
    mut record: MemberRecord,
    occasion: Occasion,
    sessions: &mut Sessions,
    cx: &mut Context<'_>,
) -> anyhow::Result<Option<MemberProfile>> {
    let mut signalled = member::record::take_signalled(&mut record)?;
    // Its removal is being undone after the handset was sent a Disconnect, so it must accept anew.
    if let Some(booking) = &mut signalled.booking
        && !record.released
        && sessions.has_left_its_call(&booking.session)
        && signalled.sdp.exchange().is_some()
    {
        booking.connect.implicit_request = false;
        signalled.sdp.reopen();
    }
    let own_ports = if record.released { &[][..] } else { &record.own_ports };
    give_ports(&mut signalled, call.shard(), own_ports, cx)?;
    let number = MemberId(record.number);
    let member = member::record::restore(cx.now, id.clone(), signalled, &record);
    call::record::put_back(call, member, &record, cx);
    // Its spliced streams and its key go on from further ahead, which the store must hear.
    if (!record.spliced.is_empty() || record.srtcp.is_some())
        && let Some(member) = call.edit_member(number)
        && let Some(srtcp) = &record.srtcp
    {
        member.set_key(&master_in(srtcp)?, sessions, cx);
        cx.shared.keys.resume(member.protection_mut(), srtcp.bound, occasion);
    }
    if record.released {
        return Ok(None);
    }
    // An earlier member that never joined may claim its session too, if its removal was not stored.
    let member = &call.members()[number];
    let has_joined = member.sdp().exchange().is_some();
    if let Some(booking) = member.booking()
        && (has_joined || sessions.occupant(&booking.session).is_none())
    {
        sessions.occupy(&booking.session, Occupant::new(call, number, booking), has_joined, cx);
    }
    Ok(call::record::reconnect(call, number, cx)?)
}

/// Gives a member this node's address and ports. One that had its own gets those back if they are
/// to be had.
fn give_ports(
    member: &mut Signalled,
    shard: usize,
    own_ports: &[Channel],
    cx: &mut Context<'_>,
) -> anyhow::Result<()> {
    let was = *member.sdp.local();
    let address = address_for(was.address, cx.io);
    let control_port = cx.io.control_port();
    let ports = match member.link_ports() {
        None => cx.io.shared_ports(shard),
        Some(own) => {
            let is_here = address == was.address && control_port == was.control_port;
            let wanted = if is_here { Some(own) } else { None };
            cx.io.reserve_ports(shard, wanted).or_else(|_| cx.io.reserve_ports(shard, None))?
        }
    };
    let mut local = was.with_ports(ports.audio, ports.video, control_port);
    if !own_ports.is_empty() && cx.io.gives_own_ports() {
        let needs = Needs::for_channels(own_ports, Family::of(address));
        let own = OwnPorts::open(shard, needs, Prefer::Stored(&was), cx)?;
        // A medium that it does not have keeps its number, or the member would seem to have moved.
        local = own.put_in(was);
        member.own_ports = Some(own);
    }
    local.address = address;
    if let Some(end) = &mut local.message {
        end.port = cx.io.msrp_port();
    }
    member.sdp.set_local(local);
    Ok(())
}

/// Ours in the same family. Where the route to each member decides, that comes later.
fn address_for(was: IpAddr, network: &dyn Network) -> IpAddr {
    network.address_for_offer(Some(Family::of(was))).map_or(was, |ours| ours.advertised)
}

/// A slip in the flags must not cut every member off.
pub(crate) fn check_stays(was: &Local, is: &Local, occasion: Occasion) -> anyhow::Result<()> {
    if was != is && occasion == Occasion::Restart {
        let Local { address, control_port, audio_port, video_port, .. } = was;
        bail!(
            "its members send to {address}, ports {control_port}, {audio_port} and {video_port}, \
             which this node does not serve. Give --bind, --advertise, --base-port and as many \
             --cpus as before, or --move-calls to offer the members new SDP"
        );
    }
    Ok(())
}
