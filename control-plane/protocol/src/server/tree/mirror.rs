//! The streams that come from upstream (TS 24.581 6.5.4.8, 6.5.4.9, 6.5.4.12).
//!
//! Each is *mirrored* as a transmission of a party above. From there on reception control, the
//! notifications and Idle are our own, under our own sequence numbers.

use std::time::Duration;

use super::standard;
use crate::server::floor::{Delivery, FloorServer};
use crate::server::interface::MediaReport;
use crate::server::link::{MAX_MIRRORS, Overheard};
use crate::server::outbox::LinkTimer;
use crate::server::service::{Announcement, FromUpstream, Grant, Notice, Place, Received};
use crate::server::state::{CallState, PartyId, Transmission};
use crate::types::StreamName;
use crate::wire::{AppPacket, Indicator, Quote};
use crate::{Discard, MemberId, MemberProfile, Reason, Ssrc, Ssrcs, StreamId};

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
        if is_standard {
            upstream.overheard.note(news, message.indicator);
        }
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
        FromUpstream::Stream(announced) => mirrored = mirror(server, link, announced, None),
        FromUpstream::Taken(announced) => {
            relay_to_all(server, *packet);
            // It says nothing of the mode of a stream that has had its Notification.
            if sender_of(server, announced).is_none() || !is_standard {
                mirror(server, link, announced, None);
            }
        }
        FromUpstream::Talkers { talkers, .. } => {
            mirrored = on_talkers(server, link, talkers, ends_others, *packet);
        }
        FromUpstream::StreamEnded(name) => on_stream_ended(server, name),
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
    let words = Some(taken).filter(|_| is_standard && talkers.len() == 1);
    let known = server.call.floor.senders();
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
    // Its announcement has come ahead of its grant, and was taken for another's.
    let is_echo = |held: &&Transmission| grant.audio_ssrc.is_some_and(|ssrc| held.name.has(ssrc));
    let echo = mirrors(&server.call).find(is_echo).map(|held| held.sender);
    if let Some(sender) = echo {
        server.end(sender, Reason::Released, None);
    }
}

fn on_stream_ended(server: &mut FloorServer, name: &StreamName) {
    let is_standard = server.call.obeys_standard_server();
    let known = server.call.floor.all().iter().filter(|it| is_standard || it.sender.is_above());
    match name.select(known.map(|held| (held.sender, &held.name))) {
        Some(sender) if sender.is_above() => server.end(sender, Reason::Released, None),
        // Nothing else will tell our own transmitter.
        Some(sender) => {
            server.cut_off(sender, Reason::Ordered);
            standard::forget_claim(server, sender);
        }
        None => {}
    }
}

/// An Idle that is about the dual floor only.
fn on_override_ended(server: &mut FloorServer, idle: AppPacket<'_>) {
    let floor = &server.call.floor;
    let is_told_by_end = floor.overrider().is_some() && !floor.placed().is_empty();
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
    let (floor, name) = (&server.call.floor, &announced.name);
    let Some(held) = floor.of(party) else { return false };
    // After a merge, a standard server knows our transmitter by the SSRCs that it granted.
    let granted = held.granted_in.as_ref().filter(|_| !party.is_above());
    let granted = granted.and_then(|words| server.rules.links.read_down(words.packet()).ok()?.body);
    let granted = match granted {
        Some(FromUpstream::Granted(grant)) => [grant.audio_ssrc, grant.video_ssrc],
        _ => [None, None],
    };
    let mut ssrcs =
        [held.name.audio_ssrc, held.name.video_ssrc].into_iter().chain(granted).flatten();
    match name.audio_ssrc.or(name.video_ssrc) {
        // Two members of different nodes may have had the same SSRCs until they were linked.
        Some(_)
            if !party.is_above()
                && !server.links.claim(party).is_some_and(|it| it.is_granted()) =>
        {
            held.name == *name
        }
        Some(_) => ssrcs.any(|ssrc| name.has(ssrc)),
        None => held.name.user == name.user && (party.is_above() || name.user.is_some()),
    }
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
        Some(sender) if !sender.is_above() => return None,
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
    if sender_of(server, announced).is_none()
        && let Some(held) = new_mirror(server, link, announced)
    {
        let sender = held.sender;
        server.start_unannounced(held);
        follow_mode(server, sender, announced);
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

/// A standard server mentions a stream only once, so its streams have no lease.
pub(crate) fn renew_lease(server: &mut FloorServer, sender: PartyId) {
    let FloorServer { call, out, .. } = server;
    if let Some(held) = call.floor.of(sender).filter(|_| !call.obeys_standard_server()) {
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

/// Ends a mirror whose end we missed: upstream neither mentions it nor sends its media.
pub(super) fn expire(server: &mut FloorServer, stream: StreamId) {
    let is_flowing = server.links.upstream().is_some_and(|it| it.crossings.is_flowing(stream));
    let is_leased = server.out.timers.is_running(LinkTimer::Lease(stream).into());
    if let Some(held) = server.call.floor.stream(stream).filter(|_| !is_flowing && !is_leased) {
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
