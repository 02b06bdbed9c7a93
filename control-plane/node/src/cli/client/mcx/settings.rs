//! What the flags make of the settings of an MCVideo or MCPTT client.

use std::time::Duration;

use mcdist_protocol::client::{ClientSettings, Retry};
use mcdist_protocol::mcptt::mcpc::reason_code;
use mcdist_protocol::{Service, Ssrc, Ssrcs};

use crate::cli::client::options::{Answer, Options};
use crate::cli::client::tuning::{Dials, warn};

/// TS 24.581 11.1.1.
const LONGEST_RETRYING: Duration = Duration::from_secs(6);

/// Finds any fault in the flags before the client joins, and warns of what is unwise.
pub(super) fn check(service: Service, options: &Options) -> anyhow::Result<()> {
    let none = Ssrc::default();
    let mut it = ClientSettings::new(none, Ssrcs { audio: none, video: none });
    it.service = service;
    tune(&mut it, options)?;
    let bounded = match service {
        Service::McVideo => vec![
            (100, it.request),
            (101, it.end_request),
            (103, it.reception_request),
            (104, it.reception_end_request),
        ],
        _ => vec![(100, it.end_request), (101, it.request)],
    };
    for (number, Retry { interval, sends, .. }) in bounded {
        if options.tuning.sets(number) && interval * sends.into() >= LONGEST_RETRYING {
            warn(&format!("T{number} * C{number} should be less than 6s"));
        }
    }
    Ok(())
}

pub(super) fn tune(settings: &mut ClientSettings, options: &Options) -> anyhow::Result<()> {
    let conduct = &options.conduct;
    settings.set_retries(Retry::new(conduct.retry_after, conduct.tries.get()));
    settings.queue_refresh = conduct.position_every;
    settings.confirm_within = conduct.confirm_within;
    settings.ranks_by_signalling = true;
    if let Some(answer) = options.answer {
        settings.pre_established = Some(reason_code_of(answer));
    }
    let dials = match settings.service {
        Service::McVideo => Dials::default()
            .retry(100, &mut settings.request)
            .retry(101, &mut settings.end_request)
            .retry(102, &mut settings.position_request)
            .retry(103, &mut settings.reception_request)
            .retry(104, &mut settings.reception_end_request),
        _ => Dials::default()
            .retry(100, &mut settings.end_request)
            .retry(101, &mut settings.request)
            .timer(103, &mut settings.end_of_media)
            .retry(104, &mut settings.position_request),
    };
    options.tuning.apply(dials)
}

pub(super) fn reason_code_of(answer: Answer) -> u16 {
    match answer {
        Answer::Accept => reason_code::ACCEPTED,
        Answer::Busy => reason_code::BUSY,
        Answer::Decline => reason_code::NOT_ACCEPTED,
    }
}
