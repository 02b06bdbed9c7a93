//! The streams that come from upstream (TS 24.581 6.5.4.8, 6.5.4.9, 6.5.4.12).
//!
//! Each is *mirrored* as a transmission of a party above. From there on reception control, the
//! notifications and Idle are our own, under our own sequence numbers.

use std::time::Duration;

use super::standard;
use crate::server::floor::{Delivery, FloorServer};
use crate::server::interface::MediaReport;
use crate::server::link::{MAX_MIRRORS, Overheard, Tenure};
use crate::server::outbox::LinkTimer;
use crate::server::service::{Announcement, FromUpstream, Grant, Notice, Place, Received};
use crate::server::state::{CallState, PartyId, Transmission};
use crate::types::StreamName;
use crate::wire::{AppPacket, Indicator, Quote};
use crate::{
    Discard, MemberId, MemberProfile, Reason, Reception, Ssrc, Ssrcs, SsrcsInUse, StreamId,
};

/// A standard server's media can overtake its Floor Taken by this much. Meanwhile it is kept.
const OVERTAKING: Duration = Duration::from_millis(50);

fn mirrors(call: &CallState) -> impl Iterator<Item = &Transmission> + Clone {
    call.floor.all().iter().filter(|held| held.sender.is_above())
}

/// A message for everybody.
pub(super) fn on_news(
    server: &mut FloorServer,
    link: MemberId,
    message: &Received<'_, FromUpstream>,
) -> Result<(), Discard> {
    let Received { heading, packet, .. } = message;
    let news = message.body.as_ref().ok_or(Discard::NoProcedure)?;
    let announces = match news {
        FromUpstream::Stream(_) | FromUpstream::Taken(_) | FromUpstream::Talkers { .. } => true,
        FromUpstream::StreamEnded(_) | FromUpstream::OverrideEnded | FromUpstream::Idle => false,
        _ => return Err(Discard::NoProcedure),
    };
    let is_standard = server.call.roster.has_standard_upstream();
    let upstream = server.links.upstream_mut().ok_or(Discard::NoProcedure)?;
    if server.call.is_controlling() {
        // Whatever the link's dialect, since a merge that is not answered leads to a change of it.
        upstream.overheard.note(news, message.indicator);
        // Upstream's grants are not to wait for us.
        server.out.acknowledge(&server.call, link, message);
        return Ok(());
    }
    let mut ends_others = matches!(news, FromUpstream::Talkers { is_all: true, .. });
    // Only our own nodes number every message, and say again what we pass over.
    if let (Some(sequence), None, false) = (heading.sequence, &heading.track, is_standard) {
        if !upstream.accept_news(sequence, announces) {
            return Ok(());
        }
        ends_others = ends_others && upstream.accept_news(sequence, false);
    }
    if !matches!(news, FromUpstream::StreamEnded(_)) {
        follow_indicator(server, message.indicator);
    }
    let mut mirrored = None;
    match news {
        FromUpstream::Stream(announced) => {
            let known = sender_of(server, announced);
            mirrored = mirror(server, link, announced, None);
            // Its repeats are for members that missed the first.
            if let Some(sender) = known.filter(|_| is_standard && known == mirrored) {
                server.announce(sender);
            }
        }
        FromUpstream::Taken(announced) => {
            relay_to_all(server, *packet);
            on_arbitration_taken(server, link, announced);
        }
        FromUpstream::Talkers { talkers, .. } => {
            mirrored = on_talkers(server, link, talkers, ends_others, *packet);
        }
        FromUpstream::StreamEnded(name) => {
            // Floor Release Multi Talker, of a talker here.
            if !on_stream_ended(server, name) && is_standard && !server.rules.has_reception_control
            {
                relay_to_all(server, *packet);
            }
        }
        FromUpstream::OverrideEnded => on_override_ended(server, *packet),
        _ => on_idle(server, *packet),
    }
    acknowledge(server, link, mirrored.filter(|_| !is_standard), message);
    Ok(())
}

fn relay_to_all(server: &mut FloorServer, message: AppPacket<'_>) {
    server.out.announce(&server.call, server.call.roster.members(), Notice::Relayed(message));
}

fn acknowledge(
    server: &mut FloorServer,
    link: MemberId,
    mirrored: Option<PartyId>,
    message: &Received<'_, FromUpstream>,
) {
    let FloorServer { call, out, links, .. } = server;
    match (mirrored.and_then(|sender| call.floor.of(sender)), links.upstream()) {
        // It is acknowledged once the links below are ready for it too.
        (Some(held), _) if links.is_awaited(held.stream) => {}
        (Some(held), Some(upstream)) if message.heading.wants_ack => {
            upstream.report_ready(call, out, held);
        }
        _ => out.acknowledge(call, link, message),
    }
}

/// A server that says only this has no End Notify either, and between two transmitters no Idle.
fn on_arbitration_taken(server: &mut FloorServer, link: MemberId, announced: &Announcement) {
    let known = sender_of(server, announced);
    if !server.call.obeys_standard_server() || known.is_some_and(|sender| !sender.is_above()) {
        mirror(server, link, announced, None);
    } else if known.is_none() {
        // Not for one that is known: it says nothing of the mode that a Notification gave.
        doubt_predecessors(server);
        if let Some(sender) = mirror(server, link, announced, None) {
            set_tenure(server, sender, Tenure::UntilNext);
        }
    }
}

/// Another transmitter has been granted, perhaps in the place of one whose end we are not told.
fn doubt_predecessors(server: &mut FloorServer) {
    let Some(upstream) = server.links.upstream() else { return };
    let unsure =
        mirrors(&server.call).filter(|it| upstream.crossings.tenure(it.stream) != Tenure::Firm);
    let unsure: Vec<PartyId> = unsure.map(|held| held.sender).collect();
    // They must not keep the new stream from a member that has as many as it may.
    let kept = usize::from(server.call.settings.limits.streams_per_member.get()) - 1;
    for (age, &sender) in unsure.iter().rev().enumerate() {
        if age < kept {
            set_tenure(server, sender, Tenure::WhileFlowing);
        } else {
            server.end(sender, Reason::Released, None);
        }
    }
}

fn set_tenure(server: &mut FloorServer, sender: PartyId, tenure: Tenure) {
    if let (Some(held), Some(upstream)) =
        (server.call.floor.of(sender), server.links.upstream_mut())
        && upstream.crossings.tenure(held.stream) != tenure
    {
        upstream.crossings.set_tenure(held.stream, tenure);
        renew_lease(server, sender);
    }
}

/// Floor Taken (TS 24.380 6.5.4.9). Returns the last of upstream's talkers in it.
fn on_talkers(
    server: &mut FloorServer,
    link: MemberId,
    talkers: &[Announcement],
    ends_others: bool,
    taken: AppPacket<'_>,
) -> Option<PartyId> {
    if ends_others {
        let overrides = talkers.iter().any(|talker| talker.overrides);
        displace(server, overrides, |server, party| {
            talkers.iter().any(|talker| is_announced(server, party, talker))
        });
    }
    let is_standard = server.call.obeys_standard_server();
    // During a merge it may lack a talker of ours.
    let is_listed = |party| talkers.iter().any(|talker| is_announced(server, party, talker));
    let is_whole = || server.call.floor.placed().iter().all(|held| is_listed(held.sender));
    if is_standard && talkers.len() > 1 && is_whole() {
        // Its list is passed on once, and is out of date for anybody who is told later.
        for talker in talkers {
            note_stream(server, link, talker);
            mirror(server, link, talker, None);
        }
        relay_to_all(server, taken);
        return None;
    }
    let words = Some(taken).filter(|_| is_standard && talkers.len() == 1);
    let known = server.call.floor.senders();
    if !ends_others {
        doubt_other_talkers(server);
    }
    let mut last = None;
    for talker in talkers {
        last = mirror(server, link, talker, words).or(last);
    }
    // Its repeats are for members that missed the first.
    if let Some(sender) = last.filter(|_| is_standard && server.call.floor.senders() == known) {
        server.announce(sender);
    }
    last
}

/// A standard server's word of one talker of several may or may not mean that the others have stopped.
fn doubt_other_talkers(server: &mut FloorServer) {
    for sender in server.call.floor.senders() {
        if sender.is_above() && server.call.obeys_standard_server() {
            set_tenure(server, sender, Tenure::WhileFlowing);
        }
    }
}

/// Upstream has given away all the places of one kind, so whoever else had one here has stopped.
fn displace(
    server: &mut FloorServer,
    overrides: bool,
    stays: impl Fn(&FloorServer, PartyId) -> bool,
) {
    for party in server.call.floor.senders() {
        let is_rival = server.call.floor.of(party).is_some_and(|it| it.overrides == overrides);
        if is_rival && !stays(server, party) {
            follow_end(server, party);
        }
    }
}

/// Upstream's news is that a party transmits no more.
fn follow_end(server: &mut FloorServer, party: PartyId) {
    if party.is_above() {
        server.end(party, Reason::Released, None);
    } else if server.call.obeys_standard_server() {
        if !standard::is_handing_over(server) {
            standard::end_permission(server, party);
        }
    } else if let Some(upstream) = server.links.upstream() {
        // Its grant may have overtaken the news, and a node of ours can be asked.
        upstream.claims.restate(&server.call, &mut server.out, party);
    }
}

/// Before a party of ours is given upstream's grant.
pub(super) fn make_way_for(server: &mut FloorServer, party: PartyId, grant: &Grant) {
    if grant.place != Place::Shared {
        displace(server, grant.place == Place::Overriding, |_, other| other == party);
    }
    if server.rules.has_reception_control {
        doubt_predecessors(server);
    } else if grant.place == Place::Shared {
        doubt_other_talkers(server);
    }
    // Its announcement has come ahead of its grant, and was taken for another's.
    let is_echo = |held: &&Transmission| grant.audio_ssrc.is_some_and(|ssrc| held.name.has(ssrc));
    let echo = mirrors(&server.call).find(is_echo).map(|held| held.sender);
    if let Some(sender) = echo {
        server.end(sender, Reason::Released, None);
    }
}

/// Tells whether it was one of upstream's.
pub(super) fn on_stream_ended(server: &mut FloorServer, name: &StreamName) -> bool {
    let Some(upstream) = server.links.upstream() else { return false };
    let may_be_meant = |held: &&Transmission| {
        held.sender.is_above()
            || (server.call.obeys_standard_server() && upstream.claims.is_granted(held.sender))
    };
    let known = server.call.floor.all().iter().filter(may_be_meant);
    let named = known.map(|held| (held.sender, upstream.crossings.name_upstream(held)));
    let Some(sender) = name.select(named) else { return false };
    if sender.is_above() {
        server.end(sender, Reason::Released, None);
    } else {
        // Nothing else will tell our own transmitter.
        server.cut_off(sender, Reason::Ordered);
        standard::forget_claim(server, sender);
    }
    sender.is_above()
}

/// An Idle that is about the dual floor only.
fn on_override_ended(server: &mut FloorServer, idle: AppPacket<'_>) {
    let floor = &server.call.floor;
    let is_told_by_end = floor.overrider().is_some_and(|held| !held.is_granted_by_server())
        && !floor.placed().is_empty();
    displace(server, true, |_, _| false);
    if !is_told_by_end {
        relay_to_all(server, idle);
    }
}

fn on_idle(server: &mut FloorServer, idle: AppPacket<'_>) {
    end_all(server, Reason::Released);
    if server.call.obeys_standard_server() {
        return standard::on_idle(server, idle);
    }
    // Idle empties the passive queue (TS 24.581 6.5.4.8), but an answer may have overtaken it.
    if let Some(upstream) = server.links.upstream() {
        upstream.claims.check_answered(&server.call, &mut server.out);
        server.call.above.may_be_busy &= upstream.claims.has_queued();
    }
}

/// Whether an announcement is of a party's transmission.
pub(super) fn is_announced(server: &FloorServer, party: PartyId, announced: &Announcement) -> bool {
    let (Some(held), Some(upstream)) = (server.call.floor.of(party), server.links.upstream())
    else {
        return false;
    };
    let (name, known) = (&announced.name, upstream.crossings.name_upstream(held));
    if name.audio_ssrc.or(name.video_ssrc).is_none() {
        return known.user == name.user && (party.is_above() || name.user.is_some());
    }
    // Until upstream has granted one of ours, another member of the tree may have its SSRCs.
    if !party.is_above() && !upstream.claims.is_granted(party) {
        // Push-to-talk announces no video SSRC.
        let has_video = name.video_ssrc.is_none_or(|ssrc| known.video_ssrc == Some(ssrc));
        return has_video && (&known.user, known.audio_ssrc) == (&name.user, name.audio_ssrc);
    }
    // A standard server may name it by what it sees.
    let SsrcsInUse { audio, video } = server.call.floor.ssrcs_in_use(party);
    let seen = [audio, video].into_iter().filter(|_| server.call.obeys_standard_server());
    let mut ssrcs = [known.audio_ssrc, known.video_ssrc].into_iter().chain(seen).flatten();
    ssrcs.any(|ssrc| name.has(ssrc))
}

fn sender_of(server: &FloorServer, announced: &Announcement) -> Option<PartyId> {
    let mut senders = server.call.floor.all().iter().map(|held| held.sender);
    senders.find(|&sender| is_announced(server, sender, announced))
}

/// Starts mirroring a stream, or renews its lease. Returns its sender. `words` is the announcement,
/// if members are to get it as it came.
fn mirror(
    server: &mut FloorServer,
    link: MemberId,
    announced: &Announcement,
    words: Option<AppPacket<'_>>,
) -> Option<PartyId> {
    let known = sender_of(server, announced);
    let sender = match known {
        // Another implementation may announce our own transmitter to us, and send its media back.
        // That must not reach anybody a second time (TS 24.581 6.5.4.12).
        Some(sender) if !sender.is_above() => {
            // The standard's grant does not say so.
            if announced.mode == Reception::Automatic && server.call.obeys_standard_server() {
                follow_mode(server, sender, announced);
            }
            return None;
        }
        Some(sender) if server.call.floor.of(sender)?.name == announced.name => {
            let held = server.call.floor.of_mut(sender)?;
            (held.rank, held.granted_in) = (announced.rank, words.map(Quote::of));
            server.learn_ssrcs(sender, announced.ssrcs_in_use);
            server.set_overrides(sender, announced.overrides);
            sender
        }
        _ => {
            // Its SSRC has gone to another, whose stream could not be told from it.
            if let Some(earlier) = known {
                server.end(earlier, Reason::Released, None);
            }
            let held = new_mirror(server, link, announced)?;
            let sender = held.sender;
            server
                .start(Transmission { granted_in: words.map(Quote::of), ..held }, Delivery::Reply);
            sender
        }
    };
    follow_mode(server, sender, announced);
    set_tenure(server, sender, Tenure::Firm);
    renew_lease(server, sender);
    Some(sender)
}

fn follow_mode(server: &mut FloorServer, sender: PartyId, announced: &Announcement) {
    server.update_mode(sender, announced.mode);
    if let (Some(held), Some(upstream)) =
        (server.call.floor.of(sender), server.links.upstream_mut())
    {
        upstream.crossings.set_mode(held.stream, announced.mode);
    }
}

/// Mirrors a stream that only one member has been told of, or none.
pub(super) fn note_stream(server: &mut FloorServer, link: MemberId, announced: &Announcement) {
    if let Some(sender) = sender_of(server, announced) {
        if sender.is_above() {
            renew_lease(server, sender);
        }
    } else if let Some(held) = new_mirror(server, link, announced) {
        let sender = held.sender;
        server.start_unannounced(held);
        follow_mode(server, sender, announced);
        if !server.rules.has_reception_control {
            set_tenure(server, sender, Tenure::WhileFlowing);
        }
    }
}

fn new_mirror(
    server: &mut FloorServer,
    link: MemberId,
    announced: &Announcement,
) -> Option<Transmission> {
    // Until a probe shows that this is no loop, a stream could go round it.
    let upstream = server.links.upstream_mut().filter(|upstream| upstream.reaches_root())?;
    if mirrors(&server.call).count() == MAX_MIRRORS {
        return None;
    }
    upstream.set_unannounced(None);
    let name = &announced.name;
    let audio = name.audio_ssrc.or(name.video_ssrc).unwrap_or_default();
    let ssrcs = Ssrcs { audio, video: name.video_ssrc.unwrap_or(audio) };
    let profile = MemberProfile::behind_link(name.user.clone(), ssrcs);
    let sender = server.call.roster.admit_remote(link, None, profile);
    server.learn_ssrcs(sender, announced.ssrcs_in_use);
    Some(Transmission {
        name: name.clone(),
        introduction: announced.introduction.clone(),
        overrides: announced.overrides,
        mode: server.call.mode_given(announced.mode),
        ..server.new_transmission(sender, announced.rank)
    })
}

/// At a merge, takes up what a standard server has said since the link was made.
pub(super) fn catch_up(server: &mut FloorServer, link: MemberId, overheard: &Overheard) {
    follow_indicator(server, overheard.indicator);
    for announced in &overheard.streams {
        mirror(server, link, announced, None);
    }
}

/// A standard server's speech goes to everybody, even if its Floor Taken was lost
/// (TS 24.380 6.5.4.12). Video goes only to those who were offered it.
pub(crate) fn on_unannounced(server: &mut FloorServer, link: MemberId, ssrc: Ssrc) {
    let FloorServer { call, out, links, rules, .. } = server;
    if let Some(upstream) = links.upstream_mut().filter(|upstream| upstream.link() == link)
        && call.obeys_standard_server()
        && !rules.has_reception_control
        && upstream.set_unannounced(Some(ssrc)).is_none()
    {
        out.timers.start(LinkTimer::Unannounced.into(), call.now, OVERTAKING);
    }
}

pub(super) fn start_unannounced(server: &mut FloorServer) {
    if let Some(upstream) = server.links.upstream_mut()
        && let (link, ssrc @ Some(_)) = (upstream.link(), upstream.set_unannounced(None))
    {
        note_stream(server, link, &Announcement::bare(StreamName::new(None, ssrc, None)));
    }
}

pub(crate) fn renew_lease(server: &mut FloorServer, sender: PartyId) {
    let FloorServer { call, out, .. } = server;
    if let Some(held) = call.floor.of(sender) {
        let lease = call.settings.timers.link_silence.0;
        out.timers.start(LinkTimer::Lease(held.stream).into(), call.now, lease);
    }
}

/// Takes the distributor's report on a mirrored stream.
pub(crate) fn on_media(server: &mut FloorServer, report: MediaReport) {
    if let MediaReport::Active(stream) | MediaReport::Silent(stream) = report
        && let Some(upstream) = server.links.upstream_mut()
    {
        upstream.crossings.set_flowing(stream, report == MediaReport::Active(stream));
        expire(server, stream);
    }
}

/// Ends a mirror whose end we missed: upstream neither mentions it nor sends its media. A standard
/// server mentions a stream only once, so there must be some other reason to doubt it.
pub(super) fn expire(server: &mut FloorServer, stream: StreamId) {
    let Some(upstream) = server.links.upstream() else { return };
    let is_firm = server.call.obeys_standard_server()
        && upstream.crossings.tenure(stream) != Tenure::WhileFlowing;
    let is_leased = server.out.timers.is_running(LinkTimer::Lease(stream).into());
    let is_alive = is_firm || is_leased || upstream.crossings.is_flowing(stream);
    if let Some(held) = server.call.floor.stream(stream).filter(|_| !is_alive) {
        server.end(held.sender, Reason::Silence, None);
    }
}

pub(super) fn end_all(server: &mut FloorServer, reason: Reason) {
    for sender in server.call.floor.senders().into_iter().filter(|sender| sender.is_above()) {
        server.end(sender, reason, None);
    }
}

/// Our messages carry the indicator that upstream's do (TS 24.581 6.5.4.6).
pub(super) fn follow_indicator(server: &mut FloorServer, indicator: Option<Indicator>) {
    let (was_urgent, type_before) = (server.call.is_urgent(), server.call.above.call_type());
    server.call.above.indicator = indicator;
    if server.call.above.call_type() != type_before {
        server.apply_call_type(was_urgent);
        server.links.restate_streams(&server.call, &mut server.out);
    }
}
