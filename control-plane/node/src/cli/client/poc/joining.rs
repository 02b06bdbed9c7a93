//! The terms on which a PoC client joins each of its sessions, at the start or later.

use std::path::Path;

use anyhow::ensure;
use mcdist_client::poc::{Phone, SessionId, Setup};
use mcdist_client::{Api, Join};
use mcdist_protocol::Ssrc;
use mcdist_protocol::client::Retry;
use mcdist_protocol::poc::{Acceptance, ClientSettings};

use crate::cli::client::options::{Answer, Options};
use crate::cli::client::tuning::Dials;

pub(super) struct Joining {
    api: Api,
    join: Join,
    setup: Setup,
    /// All but the SSRC, which is each session's own.
    settings: ClientSettings,
}

impl Joining {
    pub(super) fn new(api: &Api, mut join: Join, options: &Options) -> anyhow::Result<Self> {
        let Options { conduct, poc, .. } = options;
        join.queueing = !conduct.no_queue;
        let mut setup = Setup::default();
        setup.media.audio = !poc.no_audio;
        setup.preload = poc.preload.unwrap_or(0);
        if let Some((alert_margin, media_lifetime)) = poc.item_codes {
            setup.dialect.alert_margin_item = Some(alert_margin);
            setup.dialect.media_lifetime_item = Some(media_lifetime);
        }

        let mut settings = ClientSettings::new(Ssrc::default());
        let retry = Retry::new(conduct.retry_after, conduct.tries.get());
        (settings.request, settings.release, settings.limited_segment) = (retry, retry, retry);
        settings.dialect = setup.dialect;
        settings.queue_refresh = conduct.position_every;
        settings.media_lifetime = poc.lifetime;
        settings.pre_established = Some(acceptance_of(options.answer.unwrap_or_default()));
        let dials = Dials::default()
            .retry(10, &mut settings.release)
            .retry(11, &mut settings.request)
            .timer(13, &mut settings.end_of_media)
            .retry(21, &mut settings.limited_segment);
        options.tuning.apply(dials)?;
        Ok(Self { api: api.clone(), join, setup, settings })
    }

    /// Joins a call. With a `request`, it asks for the floor at that priority.
    pub(super) fn call(
        &self,
        phone: &mut Phone,
        call: &str,
        request: Option<u8>,
    ) -> Result<SessionId, mcdist_client::Error> {
        let mut join = self.join.clone();
        (join.call, join.request, join.pre_established) = (call.to_owned(), request, None);
        self.open(phone, &join)
    }

    /// Sets up a pre-established session.
    pub(super) fn session(
        &self,
        phone: &mut Phone,
        id: &str,
    ) -> Result<SessionId, mcdist_client::Error> {
        let mut join = self.join.clone();
        (join.call, join.member) = (id.to_owned(), id.to_owned());
        self.open(phone, &join)
    }

    fn open(&self, phone: &mut Phone, join: &Join) -> Result<SessionId, mcdist_client::Error> {
        phone.join(&self.api, join, self.setup, |settings| {
            let ssrc = settings.ssrc;
            *settings = self.settings.clone();
            settings.ssrc = ssrc;
            settings.pre_established = join.pre_established.and(settings.pre_established);
        })
    }
}

pub(super) fn acceptance_of(answer: Answer) -> Acceptance {
    match answer {
        Answer::Accept => Acceptance::Accepted,
        Answer::Busy => Acceptance::Busy,
        Answer::Decline => Acceptance::NotAccepted,
    }
}

pub(super) fn check(calls: &[&str], Options { conduct, poc, .. }: &Options) -> anyhow::Result<()> {
    ensure!(!conduct.emergency, "PoC has no --emergency: --priority 3 pre-empts");
    ensure!(!conduct.imminent_peril, "PoC has no --imminent-peril: --priority 3 pre-empts");
    for (place, call) in calls.iter().enumerate() {
        ensure!(!calls[..place].contains(call), "call {call} is named twice");
    }
    for (flag, call) in [("--primary", &poc.primary), ("--lock", &poc.lock)] {
        let is_joined = call.as_deref().is_none_or(|call| calls.contains(&call));
        ensure!(is_joined, "{flag} must name one of the calls to join");
    }
    ensure!(poc.save.as_deref().is_none_or(Path::is_dir), "--save must name a folder");
    Ok(())
}
