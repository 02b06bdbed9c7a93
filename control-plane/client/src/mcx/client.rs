//! The client machines of MCVideo and MCPTT in a handset.

use std::num::NonZeroU8;
use std::time::Instant;

use mcdist_protocol::client::{Action, Client, ClientSettings, Notice, Output, Refusal};
use mcdist_protocol::mcptt::mcpc::reason_code;
use mcdist_protocol::wire::AppPacket;
use mcdist_protocol::{CallType, Discard, ImplicitOutcome, Service, Ssrc, Ssrcs};

use super::machine::{Drive, Machine};
use crate::transport::{Join, RtpHeader};

impl Machine for Client {
    type Settings = ClientSettings;
    type Action = Action;
    type Refusal = Refusal;
    type Notice = Notice;

    fn start(settings: ClientSettings) -> Self {
        Self::new(Instant::now(), settings)
    }

    fn settings(
        service: Service,
        header_ssrc: Ssrc,
        ssrcs: Ssrcs,
        call_type: CallType,
    ) -> ClientSettings {
        let mut settings = ClientSettings::new(header_ssrc, ssrcs);
        settings.service = service;
        settings.call_type = call_type;
        settings
    }

    fn identify(settings: &mut ClientSettings, join: &Join, max_streams: NonZeroU8) {
        settings.dialect = join.dialect.unwrap_or_default();
        if settings.service == Service::McVideo {
            settings.user = Some(join.user.clone());
            settings.max_streams = Some(max_streams);
        }
    }

    fn await_calls(settings: &mut ClientSettings) {
        settings.pre_established = Some(reason_code::ACCEPTED);
    }

    fn act(&mut self, action: Action) -> Result<(), Refusal> {
        self.handle_action(Instant::now(), action)
    }

    fn drain(&mut self, mut send: impl FnMut(&[u8]), mut tell: impl FnMut(Notice)) {
        while let Some(output) = self.poll_output() {
            match output {
                Output::Send(datagram) => send(&datagram),
                Output::Notice(notice) => tell(notice),
                _ => {}
            }
        }
    }
}

impl Drive for Client {
    const SERVICES: &[Service] = &[Service::McVideo, Service::McPtt];

    fn request_implicitly(&mut self, priority: u8) {
        self.request_implicitly(priority);
    }

    fn handle_answer(&mut self, now: Instant, outcome: ImplicitOutcome, ssrcs: Option<Ssrcs>) {
        self.handle_answer(now, outcome, ssrcs);
    }

    fn handle_packet(&mut self, now: Instant, packet: AppPacket<'_>) -> Result<(), Discard> {
        self.handle_packet(now, packet)
    }

    fn handle_media(&mut self, now: Instant, header: RtpHeader) {
        self.handle_media(now, header.ssrc);
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.handle_timeout(now);
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.poll_timeout()
    }

    fn permission(&self) -> Option<Ssrcs> {
        self.permission()
    }

    fn release(&mut self) {
        self.release();
    }
}
