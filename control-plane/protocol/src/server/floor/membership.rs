//! Members come, change and go (6.3.5.2, 6.3.5.8), and with them their rights and their media.

use super::{FloorServer, Participant, media};
use crate::server::service::Notice;
use crate::{ImplicitOutcome, ImplicitRequest, MemberId, MemberProfile, Reason};

/// A session is initiated (6.3.5.2.2), and the same for a member whose SDP has changed.
///
/// That can be several inputs in one: a departure, a loss of rights, a request. The floor settles
/// after each, so that the member finds those who were waiting ahead of it.
pub(crate) fn admit(
    server: &mut FloorServer,
    member: MemberId,
    profile: MemberProfile,
    mut implicit: ImplicitRequest,
) -> ImplicitOutcome {
    let is_handset = profile.control.is_some();
    let known = server.call.roster.profile(member);
    let was_named = known.is_some_and(|known| known.initiator);
    let invites = known.is_none() && is_handset && profile.initiator;
    if implicit == ImplicitRequest::None && invites && server.rules.initiator_asks_by_inviting {
        implicit = ImplicitRequest::AnswerByMessage;
    }
    // What a handset held means nothing to a plain RTP endpoint, nor the other way round. It stays
    // in the call, so nobody is left alone.
    if known.is_some_and(|known| known.control.is_some() != is_handset) {
        remove(server, member);
        server.settle();
    }

    server.call.roster.initiator_mut().follow(member, was_named, &profile);
    let before = server.call.roster.admit(member, profile);
    let is_new = before.is_none();
    // First, as the loss of its rights may pass the floor on, with routes to all who listen.
    let resumes =
        server.receivers.on_profile(&server.call, &mut server.out, member, before.as_ref());
    server.enforce_rights();
    server.settle();

    if is_new || resumes {
        server.receivers.before_entry(&server.call, &mut server.out, member);
    }
    let outcome = Participant::new(server, member).on_invite(implicit, is_new);
    Participant::new(server, member).request_automatically();
    server.settle();

    if server.call.is_idle() {
        if is_new {
            server.out.announce(&server.call, [member], Notice::Idle);
        }
    } else if is_new || resumes {
        server.receivers.after_entry(&server.call, &mut server.out, member);
    }
    media::play_out_segment(server);
    outcome
}

/// Release step 1 for one member (6.3.5.8.2, 6.3.4.4.11). It is sent nothing more.
pub(crate) fn dismiss(server: &mut FloorServer, member: MemberId) {
    if server.call.roster.profile(member).is_none() {
        return;
    }
    remove(server, member);
    let roster = &server.call.roster;
    let last = roster.members().next().filter(|_| !roster.has_company());
    // A plain RTP endpoint is signalling's to stop, which knows who else will come.
    if let Some(last) = last.filter(|&last| roster.is_handset(last))
        && server.rules.revokes_last_member
    {
        server.withdraw(last.into(), Reason::Alone);
    }
}

fn remove(server: &mut FloorServer, member: MemberId) {
    server.call.roster.disconnect(member);
    server.receivers.on_leave(&server.call, &mut server.out, member);
    remove_those_behind(server, member);
    server.cancel_request(member.into(), Reason::Left);
    server.end(member.into(), Reason::Left, None);
    server.forget(member.into());
}

/// Those behind a member or a link leave with it.
pub(crate) fn remove_those_behind(server: &mut FloorServer, host: MemberId) {
    let parties = server.call.roster.parties_behind(host);
    for &party in &parties {
        server.cancel_request(party, Reason::Left);
    }
    for &party in &parties {
        server.end(party, Reason::Left, None);
        server.forget(party);
    }
}
