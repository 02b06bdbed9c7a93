//! Refuses member options that cannot work together, with the member's SDP, or in its call.

use mcdist_protocol::sdp::MediaLeg;
use mcdist_protocol::{Dialect, Link, Service};

use crate::engine::call::Call;
use crate::engine::offer_answer::Terms;
use crate::model::{Error, Id, MemberOptions};

/// `is_by_session` is for a member of a pre-established session, whose ports are settled.
pub(crate) fn check_options(options: &MemberOptions, is_by_session: bool) -> Result<(), Error> {
    let asks_for_ports =
        [("own_ports", options.own_ports == Some(true)), ("asymmetric", options.asymmetric)];
    let is_for_devices = [("splice", options.splice), ("dtmf_floor", options.dtmf_floor)];
    let refuse = |fields: &[(&str, bool)], fault: &str| match fields.iter().find(|it| it.1) {
        Some((field, _)) => Err(Error::conflict(fault).in_field(field)),
        None => Ok(()),
    };
    if options.link.is_some() {
        refuse(&asks_for_ports, "a link has its ports, and is at the addresses of its SDP")?;
        refuse(&is_for_devices, "a link carries every stream as it is; set this on the members")?;
    }
    if is_by_session {
        refuse(&asks_for_ports, "a pre-established session keeps the ports that it has")?;
    }
    if options.asymmetric && options.own_ports == Some(false) {
        let fault = "only its own ports can tell whose its packets are; leave own_ports out";
        return Err(Error::conflict(fault).in_field("asymmetric"));
    }
    Ok(())
}

pub(super) fn check_against(options: &MemberOptions, terms: &Terms) -> Result<(), Error> {
    let Terms { field, text: sdp, agreement, .. } = terms;
    let refuse = |media: &str, fault: &str| Err(Error::in_sdp(field, line_of(media, sdp), fault));
    let (audio, video) = (agreement.audio.as_ref(), agreement.video.as_ref());
    for (media, line) in [("audio", audio), ("video", video)] {
        if options.splice && line.is_some_and(|line| line.secure) {
            return refuse(media, "SRTP cannot be spliced: use RTP/AVP, or leave `splice` off");
        }
    }
    if !options.dtmf_floor {
        return Ok(());
    }
    if agreement.control.is_some() {
        let fault = "a handset with this line asks for itself: leave `dtmf_floor` off";
        return refuse("application", fault);
    }
    match audio {
        Some(MediaLeg { secure: true, .. }) => {
            refuse("audio", "keys cannot be read in SRTP: use RTP/AVP, or leave `dtmf_floor` off")
        }
        Some(line) if line.sends && line.sends_as.telephone_event.is_none() => refuse(
            "audio",
            "`dtmf_floor` needs telephone-event (RFC 4733) at the codec's clock rate: have the \
             phone send its keys so, or make it `receive_only`",
        ),
        _ => Ok(()),
    }
}

/// Whether a member may have the `link` of these options.
pub(crate) fn check_link(call: &Call, id: &Id, options: &MemberOptions) -> Result<(), Error> {
    let upstream = || {
        let mut members = call.members().iter().map(|(_, member)| member);
        members
            .find(|member| !member.is_released() && member.options().link == Some(Link::Upstream))
    };
    if options.link.is_some() && !options.learn_from.is_empty() {
        let fault = "a link has no one SSRC by which its addresses could be learned";
        return Err(Error::conflict(fault).in_field("learn_from"));
    }
    check_procedures(call.settings().service, options)?;
    let fault = match (call.member(id), options.link) {
        (Ok((_, known)), link) if known.options().link != link => {
            "it cannot change; delete the member first".to_owned()
        }
        (Err(_), Some(Link::Upstream)) => match upstream() {
            Some(other) => format!("member {} is already the call's upstream link", other.id()),
            None => return Ok(()),
        },
        _ => return Ok(()),
    };
    Err(Error::conflict(fault).in_field("link"))
}

fn check_procedures(service: Service, options: &MemberOptions) -> Result<(), Error> {
    let Dialect { standard_link, copies_locally, .. } = options.dialect;
    let (field, fault) = if standard_link && options.link.is_none() {
        ("dialect.standard_link", "it is for a link: set `link` to upstream or downstream")
    } else if standard_link && service == Service::Poc {
        ("dialect.standard_link", "PoC has no standard link; its calls link between mcdist nodes")
    } else if copies_locally && !(standard_link && options.link == Some(Link::Downstream)) {
        ("dialect.copies_locally", "it is for a downstream link with `standard_link`")
    } else {
        return Ok(());
    };
    Err(Error::conflict(fault).in_field(field))
}

/// The first `m=` line for `media`, counted from 1.
fn line_of(media: &str, sdp: &str) -> Option<usize> {
    let is_it = |line: &str| line.trim().to_ascii_lowercase().starts_with(&format!("m={media}"));
    sdp.lines().position(is_it).map(|index| index + 1)
}
