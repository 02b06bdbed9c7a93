//! From records to a running call, on the ports that it had if they are ours.

use std::net::IpAddr;
use std::time::Instant;

use anyhow::{Context, bail};
use mcdist_protocol::sdp::{self, Codecs, Description, Local};
use mcdist_protocol::{Event, EventKind, MemberId, MemberProfile, SavedFloor};

use crate::control::Addresses;
use crate::control::call::{Call, Stage};
use crate::control::effects::Backlog;
use crate::control::engine::{Engine, Resources};
use crate::control::member::Member;
use crate::model::{Family, Id, MemberRequest};
use crate::store::Records;
use crate::store::record::{self, CALL, CallRecord, FLOOR, MemberRecord};

/// Why a call is restored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Occasion {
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

impl StoredCall {
    fn decode(records: &Records) -> anyhow::Result<Self> {
        let text = |name| records.get(name).with_context(|| format!("it has no record {name}"));
        let members = records.iter().filter_map(|(name, text)| {
            let id = record::member_named(name)?;
            Some(record::decode(name, text).map(|member| (id, member)))
        });
        Ok(Self {
            call: record::decode(CALL, text(CALL)?)?,
            floor: record::decode(FLOOR, text(FLOOR)?)?,
            members: members.collect::<anyhow::Result<_>>()?,
        })
    }
}

impl Engine {
    /// If this fails, nothing of the call is left.
    pub(super) fn restore(
        &mut self,
        id: &Id,
        records: &Records,
        occasion: Occasion,
    ) -> anyhow::Result<()> {
        let stored = StoredCall::decode(records)?;
        let shard = self.former_shard(&stored).unwrap_or_else(|| self.least_busy_shard().0);
        let key = self.insert_call(id, shard, stored.call.settings.clone());
        let restored = self.change(key, |call, resources| {
            // It is not being created.
            call.backlog = Backlog::default();
            call.restore(stored, occasion, resources)
        });
        restored.unwrap_or(Ok(())).inspect_err(|_| self.evict(id))
    }

    /// `None` if its members are to get new SDP anyway.
    fn former_shard(&mut self, StoredCall { call, members, .. }: &StoredCall) -> Option<usize> {
        let Resources { plane, addresses, port, .. } = &mut self.resources;
        let is_here = members.first().is_none_or(|(_, MemberRecord { local, .. })| {
            address_for(local.address, addresses) == local.address
                && local.control_port == port.number()
        });
        (is_here && call.shard < plane.shards().len()).then_some(call.shard)
    }

    /// Takes a call out of memory without a word to its members or to signalling.
    pub(super) fn evict(&mut self, id: &Id) {
        let Some(key) = self.keys.remove(id) else { return };
        self.change(key, |call, resources| {
            // Its streams end with their senders' endpoints.
            resources.metrics.transmitters.sub(call.streams.drain(..).count() as i64);
            call.notes.is_evicted = true;
            call.resume_effects();
            call.delete();
        });
    }

    /// Only once the move is durable, or a later one could give out the same SDP versions.
    pub(super) fn announce_move(&mut self, id: &Id) {
        if let Some(call) = self.key_of(id).and_then(|key| self.calls.get_mut(&key))
            && std::mem::take(&mut call.notes.owes_word_of_move)
        {
            call.publish(&Event::of_call(EventKind::CallMoved), &self.resources);
        }
    }
}

impl Call {
    fn restore(
        &mut self,
        StoredCall { call, floor, members }: StoredCall,
        occasion: Occasion,
        resources: &mut Resources,
    ) -> anyhow::Result<()> {
        self.codecs = Codecs { audio: call.audio, video: call.video };
        self.notes.moves = members.iter().map(|(_, it)| it.moves).fold(call.moves, u64::max);
        let mut profiles = Vec::new();
        let mut former = Vec::new();
        for (id, mut record) in members {
            record.released |= call.releasing;
            let (number, moves, was) = (MemberId(record.number), record.moves, record.local.into());
            let profile = self.restore_member(&id, record, occasion, resources);
            profiles
                .extend(profile.with_context(|| format!("member {id}"))?.map(|it| (number, it)));
            let Member { local, is_released, .. } = &*self.members[&number];
            if !is_released {
                check_stays(&was, local, occasion)?;
                former.push((number, moves, was != *local));
            }
        }
        if former.iter().any(|&(_, moves, differs)| differs || moves != self.notes.moves) {
            self.notes.moves += 1;
            self.notes.owes_word_of_move = true;
            former.into_iter().for_each(|(number, moves, _)| self.offer_anew(number, moves));
        } else {
            self.then_report(Event::of_call(EventKind::CallRestored));
        }
        if call.releasing {
            self.stage = Stage::Releasing;
            self.machines.release(Instant::now());
        } else {
            self.machines.restore(Instant::now(), profiles, &floor);
        }
        Ok(())
    }

    /// Returns what the machines are to know of it, if they know it.
    fn restore_member(
        &mut self,
        id: &Id,
        record: MemberRecord,
        occasion: Occasion,
        resources: &mut Resources,
    ) -> anyhow::Result<Option<MemberProfile>> {
        let request: MemberRequest = serde_json::from_value(record.options)
            .context("its options are damaged, or from a later release")?;
        let mut member = Member::new(id.clone(), request.options(None)?, record.local.into());
        member.session = record.session.map(Into::into);
        member.open_offer = record.open_offer;
        member.learned = record.learned;
        member.is_released = record.released;
        self.give_ports(&mut member, resources)?;
        let (number, local) = (MemberId(record.number), member.local);
        self.ssrcs.extend([local.ssrcs.audio, local.ssrcs.video, local.header_ssrc]);
        self.members_so_far = self.members_so_far.max(number.0.wrapping_add(1));
        self.insert_member(number, member, resources);
        if let Some(srtcp) = record.srtcp {
            self.member_mut(number).restore_key(srtcp, occasion == Occasion::Undo, resources)?;
            self.notes.touched.push(id.clone());
        }
        if record.released { Ok(None) } else { Ok(self.reconnect(id, resources)?) }
    }

    /// Gives a member this node's address and ports. A link gets its own back if they are to be had.
    fn give_ports(&self, member: &mut Member, resources: &mut Resources) -> anyhow::Result<()> {
        let was = member.local;
        let address = address_for(was.address, &resources.addresses);
        let control_port = resources.port.number();
        let shard = &mut resources.plane.shards()[self.shard];
        let ports = match member.own_ports() {
            None => shard.ports(),
            Some(own) => {
                let wanted =
                    (address == was.address && control_port == was.control_port).then_some(own);
                shard.reserve_ports(wanted).or_else(|_| shard.reserve_ports(None))?
            }
        };
        member.local = Local {
            address,
            control_port,
            audio_port: ports.audio,
            video_port: ports.video,
            ..was
        };
        member.local.message.iter_mut().for_each(|end| end.port = resources.msrp.port());
        Ok(())
    }

    /// Gives a member an offer with our address and ports, for signalling to send in a re-INVITE.
    /// Its record was written at `moves`, and each move since may have used a version.
    fn offer_anew(&mut self, number: MemberId, moves: u64) {
        let Some(member) = self.members.get_mut(&number) else { return };
        let service = self.settings.service;
        let previous = member.own_sdp().and_then(|text| Description::parse(text, service).ok());
        let in_use = previous.as_ref().and_then(|previous| previous.terms().ok());
        let codecs = in_use.map_or_else(|| self.codecs.clone(), |terms| terms.codecs());
        member.local.version += self.notes.moves - moves;
        let policy = member.options.policy();
        let offer = sdp::offer(service, &member.local, &codecs, &policy, previous.as_ref());
        member.open_offer = Some(offer.into());
        self.notes.touched.push(member.id.clone());
    }

    /// Each member's latest SDP from the node.
    pub(in crate::control) fn offers(&self) -> impl Iterator<Item = (Id, String)> {
        let members = self.members.values().filter(|member| !member.is_released);
        members.filter_map(|member| Some((member.id.clone(), member.own_sdp()?.to_owned())))
    }
}

/// Ours in the same family. Where the route to each member decides, that comes later.
fn address_for(was: IpAddr, addresses: &Addresses) -> IpAddr {
    addresses.for_offer(Some(Family::of(was))).map_or(was, |ours| ours.advertised)
}

/// A slip in the flags must not cut every member off.
fn check_stays(was: &Local, is: &Local, occasion: Occasion) -> anyhow::Result<()> {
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
