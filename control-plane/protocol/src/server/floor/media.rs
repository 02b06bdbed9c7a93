//! What a transmission's media does to it: its beginning, its silence, and in PoC its last packet.

use super::{FloorServer, Participant};
use crate::server::interface::MediaReport;
use crate::server::outbox::Timer;
use crate::server::state::{Ending, PartyId};
use crate::{MemberId, Reason, Route};

/// Takes the distributor's report on `sender`'s stream.
pub(crate) fn on_report(server: &mut FloorServer, sender: PartyId, report: MediaReport) {
    match report {
        MediaReport::Ssrcs(_, ssrcs) => return server.learn_ssrcs(sender, ssrcs),
        MediaReport::Active(_) => on_media(server, sender),
        // MSRP content puts off the silence as RTP does. Each has a timer, and both must expire.
        MediaReport::Content(_) => {
            on_media(server, sender);
            if let Some(silence) = server.call.floor.of(sender).and_then(|it| server.silence_of(it))
            {
                server.out.timers.start(Timer::ContentSilence(sender), server.call.now, silence);
            }
        }
        MediaReport::Silent(_)
        | MediaReport::Reached(_)
        | MediaReport::MessagesDone(_)
        | MediaReport::Stray(_)
        | MediaReport::Unannounced(..) => {}
    }
    if let Some(held) = server.call.floor.of_mut(sender) {
        held.edges.note(report);
    }
    end_if_over(server, sender);
}

/// Media shows that the grant arrived, and may start the transmitter's time (6.3.4.4.5).
fn on_media(server: &mut FloorServer, sender: PartyId) {
    server.out.timers.stop(Timer::Granted(sender));
    if let Some(held) = server.call.floor.of_mut(sender)
        && let (None, Some(allowance)) = (held.ends_at, held.allowance)
    {
        held.ends_at = server.call.now.checked_add(allowance);
        server.watch_duration(sender);
    }
}

/// Ends a transmission that has nothing left to go on for.
pub(crate) fn end_if_over(server: &mut FloorServer, sender: PartyId) {
    let Some(held) = server.call.floor.of(sender) else { return };
    let has_content = server.out.timers.is_running(Timer::ContentSilence(sender));
    if held.edges.is_complete() {
        server.end(sender, Reason::Released, None);
    } else if held.edges.is_silent() && !has_content {
        if server.rules.tells_of_silence {
            server.cut_off(sender, Reason::Silence);
        } else {
            // The end of RTP media ends a burst without a Revoke (TS 24.380 6.3.4.4.3).
            server.end(sender, Reason::Silence, None);
        }
    }
}

/// Media from a member that has no stream.
pub(crate) fn on_stray(server: &mut FloorServer, member: MemberId) {
    let FloorServer { call, out, rules, revocations, .. } = server;
    // The report may be older than a grant. And behind a link, there is no telling whose it is.
    let is_link = call.roster.host(member).is_some_and(|profile| profile.link.is_some());
    if is_link || call.floor.all().iter().any(|held| held.sender.member() == member) {
        return;
    }
    if call.roster.is_handset(member) {
        revocations.on_stray_media(call, out, rules, member);
    } else {
        // A gateway or a fixed camera sends all the time, and is not at fault for it.
        Participant::new(server, member).request_automatically();
    }
}

/// A PoC burst ends once the packet that its Release names has been forwarded, and any MSRP message
/// under way. If those never come, the silence ends it.
pub(super) fn release_after(server: &mut FloorServer, sender: PartyId, mut ending: Ending) {
    let Some(held) = server.call.floor.of(sender).filter(|it| it.edges.ending().is_none()) else {
        return;
    };
    let can_wait = server.silence_of(held).is_some() && held.edges.held() == 0;
    let has_messages = server.call.roster.profile(sender).is_some_and(|it| it.sends_messages);
    let awaits_message = has_messages && can_wait;
    if !can_wait {
        ending.last_sequence = None;
    }
    if awaits_message {
        server.out.route(Route::WatchMessages(held.stream));
    }
    if let Some(sequence) = ending.last_sequence {
        server.out.route(Route::WatchSequence(held.stream, sequence));
    }
    server.out.timers.stop(Timer::Granted(sender));
    server.out.timers.stop(Timer::Revoke(sender));
    if let Some(held) = server.call.floor.of_mut(sender) {
        held.edges.release(ending, awaits_message);
    }
    end_if_over(server, sender);
}

/// Forwards PoC's limited segment, once another member has come and has been told who talks.
pub(crate) fn play_out_segment(server: &mut FloorServer) {
    let call = &mut server.call;
    let holding = call.floor.all().iter().find(|held| held.edges.held() > 0);
    let Some(sender) = holding.filter(|_| call.roster.has_company()).map(|held| held.sender) else {
        return;
    };
    let Some(held) = call.floor.of_mut(sender) else { return };
    held.edges.play_out();
    server.out.route(Route::PlayOut(held.stream));
    // The wait is not counted against its time.
    if held.ends_at.take().is_some() {
        on_media(server, sender);
    }
    if server.call.floor.is_permitted(sender) {
        server.send_granted(sender);
    }
}
