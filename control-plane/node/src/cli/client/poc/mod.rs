//! What commands and flags mean in PoC sessions, and what to do about their events.

mod files;
mod joining;
mod notices;
mod options;

use std::collections::BTreeMap;
use std::os::fd::BorrowedFd;
use std::path::Path;
use std::time::Instant;
use std::{fmt, io};

use anyhow::{Context, bail, ensure};
use mcdist_client::poc::{Event, Phone, PocSession, SessionId, request};
use mcdist_client::{Api, Event as Heard, Join, Medium, Membership, RtpHeader};
use mcdist_protocol::msrp::Content;
use mcdist_protocol::poc::{Action, Focus, Granted, Notice, State};
use mcdist_protocol::sdp::Codecs;
use mcdist_protocol::{Service, Ssrc};

use self::joining::Joining;
use self::options::{Command as PocCommand, Part};
pub(super) use self::options::{HELP, Options};
use super::command::Command;
use super::counts::Counts;
use super::operator::Operator;
use super::options::{Answer, Conduct};
use super::screen::Screens;
use crate::cli::terminal::Terminal;

/// What is kept of a session, also after it has ended.
struct SessionRecord {
    call: String,
    packets_heard: u64,
    release_at: Option<Instant>,
}

/// Works a phone for the user.
pub(super) struct PocOperator {
    phone: Phone,
    joining: Joining,
    records: BTreeMap<SessionId, SessionRecord>,
    new_memberships: Vec<Membership>,
    /// The session that commands are for.
    chosen: SessionId,
    /// Whose audio was played last.
    heard: Option<(SessionId, Ssrc)>,
    /// Whose speech the user was told of last in this burst, and whether by name.
    named: Option<(SessionId, Ssrc, bool)>,
    /// Of the microphone and the player: the first session's.
    codecs: Codecs,
    conduct: Conduct,
    options: Options,
    terminal: Terminal,
}

impl PocOperator {
    /// `--request` is for the first of `calls`.
    pub(super) fn join(
        api: &Api,
        join: Join,
        calls: &[&str],
        options: &super::Options,
        terminal: Terminal,
    ) -> anyhow::Result<Self> {
        joining::check(calls, options)?;
        let joining = Joining::new(api, join, options)?;
        let mut phone = Phone::default();
        let mut request = options.conduct.request.then_some(options.conduct.priority);
        let mut joined = Vec::new();
        for &call in calls {
            joined.push(match options.pre_established {
                true => joining.session(&mut phone, call)?,
                false => joining.call(&mut phone, call, request.take())?,
            });
        }
        let (chosen, first) = phone.sessions().next().context("no call is named")?;
        let codecs = first.codecs().clone();
        let mut operator = Self {
            phone,
            joining,
            records: BTreeMap::new(),
            new_memberships: Vec::new(),
            chosen,
            heard: None,
            named: None,
            codecs,
            conduct: options.conduct.clone(),
            options: options.poc.clone(),
            terminal,
        };
        for (id, call) in joined.into_iter().zip(calls) {
            operator.admit(id, call)?;
        }
        let Options { primary, lock, .. } = &operator.options;
        let [primary, lock] = [primary, lock].map(|call| operator.find(call.as_deref()?));
        operator.phone.set_primary(primary)?;
        operator.phone.set_locked(lock)?;
        Ok(operator)
    }

    /// Keeps a session that was just joined, unless its codec is another: there is one microphone
    /// and one player, and nothing is transcoded.
    fn admit(&mut self, id: SessionId, call: &str) -> anyhow::Result<()> {
        let Some(session) = self.phone.session(id) else { return Ok(()) };
        let rtpmap = |codecs: &Codecs| codecs.audio.as_ref().map(|it| it.rtpmap.to_lowercase());
        if session.media().audio && rtpmap(session.codecs()) != rtpmap(&self.codecs) {
            self.phone.leave(id)?;
            bail!("call {call} has another audio codec than the first call");
        }
        self.new_memberships.push(session.membership().clone());
        let record = SessionRecord { call: call.to_owned(), packets_heard: 0, release_at: None };
        self.records.insert(id, record);
        Ok(())
    }

    fn join_another(&mut self, call: &str, asks: bool) -> anyhow::Result<SessionId> {
        ensure!(self.find(call).is_none(), "already in call {call}");
        let id = self.joining.call(&mut self.phone, call, asks.then_some(self.conduct.priority))?;
        self.admit(id, call)?;
        Ok(id)
    }

    fn find(&self, call: &str) -> Option<SessionId> {
        self.phone.sessions().map(|(id, _)| id).find(|id| self.records[id].call == call)
    }

    fn say(&self, id: SessionId, text: impl fmt::Display) {
        self.terminal.say(format_args!("{}: {text}", self.records[&id].call));
    }

    fn chosen(&mut self) -> anyhow::Result<&mut PocSession> {
        self.phone.session(self.chosen).context("that session is over: choose one with `use CALL`")
    }

    fn obey_own(&mut self, command: PocCommand<'_>) -> anyhow::Result<()> {
        self.chosen = match command {
            PocCommand::Use(call) => {
                self.find(call).with_context(|| format!("not in a call \"{call}\""))?
            }
            PocCommand::Join { call, asks } => self.join_another(call, asks)?,
            _ => self.chosen,
        };
        let is_pre_established = self.chosen()?.is_pre_established();
        let (id, mut media) = (self.chosen, self.chosen()?.media());
        let done = match command {
            PocCommand::Use(_) => "commands are for this session",
            PocCommand::Join { .. } => "joined, and commands are for this session",
            PocCommand::Text(words) => return self.send(files::text(words)),
            PocCommand::File(path) => {
                let content = files::read(Path::new(path));
                return self.send(content.with_context(|| format!("cannot read {path}"))?);
            }
            PocCommand::Lock(is_on) => {
                self.phone.set_locked(is_on.then_some(id))?;
                if is_on { "locked in" } else { "no session is locked in" }
            }
            PocCommand::Primary(is_on) => {
                self.phone.set_primary(is_on.then_some(id))?;
                if is_on { "primary" } else { "no session is primary" }
            }
            PocCommand::Lifetime(seconds) => {
                ensure!(self.options.item_codes.is_some(), "a lifetime needs --item-codes");
                self.chosen()?.act(Action::SetLifetime(Some(seconds)))?;
                "lifetime set"
            }
            PocCommand::Modify(part, is_on) => {
                match part {
                    Part::Audio => media.audio = is_on,
                    Part::Messages => media.messages = is_on,
                    Part::Floor => media.floor = is_on,
                }
                self.phone.modify(id, media)?;
                if is_on { "added" } else { "removed" }
            }
            PocCommand::Refer { call, asks } => {
                ensure!(is_pre_established, "that needs --pre-established");
                let session = self.chosen()?;
                if asks {
                    session.refer(call)?
                } else {
                    session.refer_to_chat(call)?
                }
                "calling"
            }
            PocCommand::Leave if is_pre_established => {
                self.chosen()?.hang_up()?;
                "in no call"
            }
            PocCommand::Leave => {
                self.phone.leave(id)?;
                "left"
            }
        };
        self.say(id, done);
        Ok(())
    }

    fn answer_calls(&mut self, answer: Answer) -> anyhow::Result<()> {
        let session = self.chosen()?;
        ensure!(session.is_pre_established(), "that needs --pre-established");
        session.act(Action::SetAcceptance(joining::acceptance_of(answer)))?;
        self.say(self.chosen, answer.describe());
        Ok(())
    }

    fn send(&mut self, content: Content) -> anyhow::Result<()> {
        let asked = request(self.conduct.priority);
        Ok(self.chosen()?.send(content, asked)?)
    }

    fn react(&mut self, id: SessionId, event: &Event) {
        let line = match event {
            Event::Floor(notice) => notices::describe(notice),
            Event::Received(content) => files::receive(content, self.options.save.as_deref()),
            Event::Incomplete => "a message was cut short".into(),
            Event::Sent => "sent".into(),
            Event::NotSent(Some(status)) => format!("not sent: {status}"),
            Event::NotSent(None) => "not sent".into(),
            Event::MessagesLost(why) => format!("no messages until `add messages`: {why}"),
            _ => return,
        };
        self.say(id, line);
        match event {
            Event::Floor(Notice::Granted(Granted { participants: Some(count @ 1..), .. })) => {
                self.say(id, format_args!("{count} in the session"));
            }
            Event::Floor(Notice::Idle) => _ = self.named.take_if(|(session, ..)| *session == id),
            _ => {}
        }
        if let (Event::Floor(Notice::Granted(_)), Some(record)) = (event, self.records.get_mut(&id))
        {
            record.release_at = self.conduct.release_after.map(|time| Instant::now() + time);
        }
    }

    /// Says whose speech this is. Its first packets may overtake the Taken that tells.
    fn name_talker(&mut self, id: SessionId, ssrc: Ssrc) {
        let talker = self.phone.session(id).and_then(|session| session.talker(ssrc));
        let named = Some((id, ssrc, talker.is_some()));
        if std::mem::replace(&mut self.named, named) != named {
            let name = talker.map_or_else(|| format!("anonymous-{ssrc}"), notices::name);
            self.say(id, format_args!("speech of {name}"));
        }
    }

    /// Makes the player follow the talker, whichever session that is in.
    fn note_audio(&mut self, id: SessionId, packet: &mut [u8], screens: Option<&mut Screens>) {
        let Some(header) = RtpHeader::read(packet) else { return };
        if let Some(record) = self.records.get_mut(&id) {
            record.packets_heard += 1;
        }
        let before = self.heard.replace((id, header.ssrc));
        if before.is_none_or(|(session, _)| session != id) {
            self.say(id, "hearing this session");
        }
        self.name_talker(id, header.ssrc);
        let (Some(screens), Some(codec)) = (screens, &self.codecs.audio) else { return };
        if before != self.heard {
            if let Some((_, ssrc)) = before {
                screens.stop([None, Some(ssrc)]);
            }
            screens.start([None, Some(header.ssrc)]);
        }
        RtpHeader { payload_type: codec.payload_type, ..header }.write(packet);
    }

    /// The session that the microphone is for. Speech is not kept through a wait in the queue.
    fn talking(&self) -> Option<SessionId> {
        use State::*;
        let (Focus::Primary(active) | Focus::Secondary(active) | Focus::LockedIn(active)) =
            self.phone.focus()?;
        let sessions = self.phone.sessions().filter(|(_, it)| {
            matches!(it.state(), PendingRequest | LimitedSegment | Permitted)
                && !it.is_only_sending()
        });
        sessions.map(|(id, _)| id).min_by_key(|&id| id != active)
    }

    fn ids(&self) -> Vec<SessionId> {
        self.phone.sessions().map(|(id, _)| id).collect()
    }

    fn release(&mut self, id: SessionId) {
        if let Some(session) = self.phone.session(id) {
            // It is refused if there is nothing to release.
            let _ = session.act(Action::Release);
        }
    }
}

impl Operator for PocOperator {
    fn service(&self) -> Service {
        Service::Poc
    }

    fn codecs(&self) -> &Codecs {
        &self.codecs
    }

    fn is_permitted(&self) -> bool {
        self.talking().is_some()
    }

    fn send_media(&mut self, medium: Medium, packet: &mut [u8]) -> io::Result<bool> {
        match self.talking().and_then(|id| self.phone.session(id)) {
            Some(session) if medium == Medium::Audio => session.send_audio(packet),
            _ => Ok(false),
        }
    }

    fn next_event(&mut self, screens: Option<&mut Screens>) -> io::Result<Option<Heard<()>>> {
        Ok(self.phone.next_event()?.map(|(id, event)| match event {
            Event::Audio(mut packet) => {
                self.note_audio(id, &mut packet, screens);
                Heard::Media(Medium::Audio, packet)
            }
            event => {
                self.react(id, &event);
                Heard::Notice(())
            }
        }))
    }

    fn obey_line(&mut self, line: &str) -> Option<Result<(), String>> {
        let command = PocCommand::parse(line)?.map_err(anyhow::Error::msg);
        Some(command.and_then(|it| self.obey_own(it)).map_err(|error| format!("{error:#}")))
    }

    fn obey(&mut self, command: &Command) -> Result<(), String> {
        let action = match command {
            Command::Request(priority) => {
                Action::Request(request(priority.unwrap_or(self.conduct.priority)))
            }
            Command::Release => Action::Release,
            Command::Position => Action::AskPosition,
            Command::Answer(answer) => {
                return self.answer_calls(*answer).map_err(|error| error.to_string());
            }
            _ => return Err("PoC has no such procedure".to_owned()),
        };
        self.chosen().and_then(|it| Ok(it.act(action)?)).map_err(|error| error.to_string())
    }

    fn awaits_answer(&self) -> bool {
        use State::*;
        self.phone.sessions().any(|(_, it)| {
            it.is_sending() || matches!(it.state(), PendingRequest | PendingRevoke | PendingRelease)
        })
    }

    fn is_call_over(&self) -> bool {
        self.phone.sessions().all(|(_, session)| session.state() == State::Releasing)
    }

    fn take_new_memberships(&mut self) -> Vec<Membership> {
        std::mem::take(&mut self.new_memberships)
    }

    fn is_out_of_all_calls(&mut self) -> bool {
        for id in self.ids() {
            let Some(session) = self.phone.session(id) else { continue };
            if matches!(session.membership().is_current(), Ok(false)) {
                self.say(id, "this session is over");
                // The node has nothing left to hear it.
                let _ = self.phone.leave(id);
            }
        }
        self.phone.sessions().next().is_none()
    }

    fn handle_timeout(&mut self, now: Instant) {
        for id in self.ids() {
            let Some(record) = self.records.get_mut(&id) else { continue };
            if record.release_at.is_some_and(|at| at <= now) {
                record.release_at = None;
                self.release(id);
            }
        }
    }

    fn wind_up(&mut self) {
        for id in self.ids() {
            self.release(id);
        }
    }

    fn sockets(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.phone.sockets()
    }

    fn deadline(&self) -> Option<Instant> {
        let releases = self.phone.sessions().filter_map(|(id, _)| self.records[&id].release_at);
        releases.chain(self.phone.deadline()).min()
    }

    fn leave(mut self, counts: &mut Counts) -> anyhow::Result<()> {
        counts.discarded = self.phone.sessions().map(|(_, session)| session.discarded()).sum();
        if self.records.len() > 1 {
            for (&id, record) in &self.records {
                self.say(id, format_args!("heard {} packets", record.packets_heard));
            }
        }
        for id in self.ids() {
            self.phone.leave(id)?;
        }
        Ok(())
    }
}
