//! From records to a running call, on the ports that it had if they are ours.

use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{Context as _, bail};
use mcdist_protocol::sdp::Local;
use mcdist_protocol::{Event, EventKind, MemberId, MemberProfile, SavedFloor};
use serde::de::DeserializeOwned;

use crate::engine::call::{self, Call};
use crate::engine::call_key::CallKey;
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
    /// The node starts, and may be elsewhere than it was.
    Move,
    /// The call comes from another node, or another run, of a cluster.
    Adoption,
}

/// A call or session on its way from its records.
pub(super) struct Restoration {
    subject: Subject,
    records: Records,
    occasion: Occasion,
    /// Present once a call has begun.
    progress: Option<Progress>,
}

struct Progress {
    key: CallKey,
    record: CallRecord,
    floor: SavedFloor,
    /// Those that have yet to be restored.
    members: std::vec::IntoIter<(Id, Arc<str>)>,
    profiles: Vec<(MemberId, MemberProfile)>,
    /// Those that are not released, each with the count of moves in its record.
    present: Vec<(MemberId, u64)>,
    /// The highest count in any record so far.
    moves: u64,
    has_moved: bool,
}

/// The part of a [`MemberRecord`] that says where its call belongs. The rest takes long to decode.
#[derive(serde::Deserialize)]
struct MemberPorts {
    local: record::LocalRecord,
    #[serde(default)]
    own_ports: Vec<Channel>,
}

fn decode<Record: DeserializeOwned>(records: &Records, name: &str) -> anyhow::Result<Record> {
    record::decode(name, records.get(name).with_context(|| format!("it has no record {name}"))?)
}

impl Restoration {
    pub(super) fn new(subject: Subject, records: Records, occasion: Occasion) -> Self {
        Self { subject, records, occasion, progress: None }
    }

    pub(super) fn subject(&self) -> &Subject {
        &self.subject
    }

    pub(super) fn into_records(self) -> Records {
        self.records
    }

    /// Restores up to so many `members`, and tells whether it is whole. If this fails, nothing of it
    /// is left.
    pub(super) fn advance(
        &mut self,
        members: usize,
        calls: &mut Calls,
        cx: &mut Context<'_>,
    ) -> anyhow::Result<bool> {
        let outcome = self.try_to_advance(members, calls, cx);
        if outcome.is_err() {
            calls.evict(&self.subject, cx);
        }
        outcome
    }

    fn try_to_advance(
        &mut self,
        members: usize,
        calls: &mut Calls,
        cx: &mut Context<'_>,
    ) -> anyhow::Result<bool> {
        let (id, occasion) = (self.subject.id(), self.occasion);
        if !self.subject.is_call() {
            let member = calls.sessions.occupant(id).and_then(|it| calls.member(it.peer));
            let has_joined = member.is_some_and(|member| member.sdp().exchange().is_some());
            calls.sessions.restore(
                id,
                decode(&self.records, SESSION)?,
                has_joined,
                occasion,
                cx,
            )?;
            return Ok(true);
        }
        let progress = match &mut self.progress {
            Some(progress) => progress,
            None => self.progress.insert(Progress::begin(id, &self.records, calls, cx)?),
        };
        let outcome = calls.change_with_sessions(progress.key, cx, |call, sessions, cx| {
            progress.advance(members, call, occasion, sessions, cx)
        });
        outcome.unwrap_or(Ok(true))
    }
}

impl Progress {
    fn begin(
        id: &Id,
        records: &Records,
        calls: &mut Calls,
        cx: &mut Context<'_>,
    ) -> anyhow::Result<Self> {
        let (record, floor): (CallRecord, _) = (decode(records, CALL)?, decode(records, FLOOR)?);
        let members = records
            .iter()
            .filter_map(|(name, text)| Some((record::member_named(name)?, Arc::clone(text))));
        let members: Vec<(Id, Arc<str>)> = members.collect();
        let key =
            calls.insert(id, choose_shard(&record, &members, cx), record.given_settings(), cx);
        calls.change(key, cx, |call, _| call::record::restore(call, &record));
        Ok(Self {
            key,
            moves: record.moves,
            record,
            floor,
            members: members.into_iter(),
            profiles: Vec::new(),
            present: Vec::new(),
            has_moved: false,
        })
    }

    fn advance(
        &mut self,
        members: usize,
        call: &mut Call,
        occasion: Occasion,
        sessions: &mut Sessions,
        cx: &mut Context<'_>,
    ) -> anyhow::Result<bool> {
        let had_members = self.members.len() > 0;
        for _ in 0..members {
            let Some((id, text)) = self.members.next() else { break };
            let member = record::decode(&record::member_name(&id), &text)?;
            self.add(call, &id, member, occasion, sessions, cx)?;
        }
        if self.members.len() > 0 {
            return Ok(false);
        }
        if had_members {
            self.has_moved |= self.present.iter().any(|&(_, moves)| moves != self.moves);
        }
        call::record::restore_moves(call, self.moves, self.has_moved);
        if self.has_moved {
            let left = self.present.len().saturating_sub(members);
            for (number, moves) in self.present.drain(left..) {
                call::record::offer_anew(call, number, self.moves + 1 - moves, false);
            }
            if left > 0 {
                return Ok(false);
            }
        } else {
            call.then_report(Event::of_call(EventKind::CallRestored));
        }
        if self.record.releasing {
            call.release(cx.now);
        } else {
            call::record::restore_floor(call, std::mem::take(&mut self.profiles), &self.floor, cx);
        }
        Ok(true)
    }

    fn add(
        &mut self,
        call: &mut Call,
        id: &Id,
        mut record: MemberRecord,
        occasion: Occasion,
        sessions: &mut Sessions,
        cx: &mut Context<'_>,
    ) -> anyhow::Result<()> {
        record.released |= self.record.releasing;
        let (number, moves, mut was) =
            (MemberId(record.number), record.moves, Local::from(record.local));
        self.moves = self.moves.max(moves);
        let profile = restore_member(call, id, record, occasion, sessions, cx);
        if let Some(profile) = profile.with_context(|| format!("member {id}"))? {
            self.profiles.push((number, profile));
        }
        let member = &call.members()[number];
        let local = member.local();
        if member.is_released() {
            return Ok(());
        }
        self.has_moved |= was != *local;
        // It uses no shared port, whatever they are. And a port of its own that another program has
        // taken meanwhile is no slip in the flags: that moves its call alone.
        if member.has_own_ports() {
            was = was.with_ports(local.audio_port, local.video_port, local.control_port);
        }
        self.present.push((number, moves));
        check_stays(&was, local, occasion)
    }
}

/// The shard that a call was on, unless its members are to get new SDP anyway and no session needs
/// it there.
fn choose_shard(call: &CallRecord, members: &[(Id, Arc<str>)], cx: &mut Context<'_>) -> usize {
    // A damaged record is for later to report. A call in which the first few have ports of their own
    // is at home on any shard, as far as they go.
    let mut records =
        members.iter().take(64).filter_map(|(_, text)| serde_json::from_str(text).ok());
    let sharing = records.find(|member: &MemberPorts| member.own_ports.is_empty());
    let is_here = sharing.is_none_or(|MemberPorts { local, .. }| {
        address_for(local.address, cx.io) == local.address
            && local.control_port == cx.io.control_port()
    });
    let shards = cx.shared.admission.shards();
    if call.placed || (is_here && call.shard < shards) {
        call.shard % shards
    } else {
        cx.shared.admission.least_busy_shard(cx.io).0
    }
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
        cx.shared.keys.resume(member.protection_mut(), srtcp, occasion);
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
    Ok(call::record::reconnect(call, number, occasion, cx)?)
}

/// Gives a member this node's address and ports. One that had its own gets those back if they are
/// to be had.
pub(crate) fn give_ports(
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
