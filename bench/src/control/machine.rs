//! All that the generator knows of MCVideo and MCPTT.

use std::time::{Duration, Instant};

use mcdist_protocol::client::{Action, Client, ClientSettings, Notice, Output, Retry};
use mcdist_protocol::wire::AppPacket;
use mcdist_protocol::{Reception, Service, Ssrc, Ssrcs};

use super::handsets::{Input, News};
use crate::Media;

pub(super) fn service_for(media: Media) -> Service {
    match media {
        Media::Audio => Service::McPtt,
        Media::Video => Service::McVideo,
    }
}

/// More tries than a real handset makes: a whole call asks for a stream in the same instant.
const RETRY: Retry = Retry::new(Duration::from_secs(1), 8);

/// A handset whose user accepts every stream.
#[derive(Debug)]
pub(super) struct Machine(Client);

impl Machine {
    pub(super) fn new(now: Instant, service: Service, header_ssrc: Ssrc, ssrcs: Ssrcs) -> Self {
        let mut settings = ClientSettings::new(header_ssrc, ssrcs);
        settings.service = service;
        // The media goes to other threads.
        settings.end_of_media = Duration::ZERO;
        settings.set_retries(RETRY);
        Self(Client::new(now, settings))
    }

    /// What the machine refuses or discards changes nothing, and shows as news that never comes.
    pub(super) fn handle(&mut self, now: Instant, input: Input<'_>) {
        match input {
            Input::Request => self.act(now, Action::Request { priority: 0 }),
            Input::Release => self.act(now, Action::Release),
            Input::Packet(packet) => self.take(now, packet),
            Input::Timeout => self.0.handle_timeout(now),
        }
    }

    /// Gives `send` the datagrams that come before the next news.
    pub(super) fn poll(&mut self, now: Instant, mut send: impl FnMut(&[u8])) -> Option<News> {
        loop {
            match self.0.poll_output()? {
                Output::Send(datagram) => send(&datagram),
                Output::Notice(notice) => match notice {
                    Notice::Granted(grant) => return Some(News::Granted(grant.ssrcs)),
                    Notice::Released => return Some(News::Released),
                    Notice::ReceptionStarted(_) => return Some(News::Receiving),
                    Notice::StreamStarted { stream, mode: Reception::Manual, .. } => {
                        self.act(now, Action::Accept { stream, priority: 0 });
                    }
                    Notice::Rejected(_) | Notice::ReceptionRefused(..) | Notice::NoAnswer(_) => {
                        return Some(News::Failed(format!("{notice:?}")));
                    }
                    _ => {}
                },
                _ => {}
            }
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.0.poll_timeout()
    }

    fn act(&mut self, now: Instant, action: Action) {
        let _ = self.0.handle_action(now, action);
    }

    fn take(&mut self, now: Instant, packet: AppPacket<'_>) {
        let _ = self.0.handle_packet(now, packet);
    }
}
