//! What commands and flags mean in an MCVideo or MCPTT call, and what to do about its notices.

pub(crate) mod notices;
mod ranks;
mod settings;

use std::io;
use std::os::fd::BorrowedFd;
use std::time::Instant;

use anyhow::ensure;
use mcdist_client::{Api, Event, Handset, Join, Medium, Membership};
use mcdist_protocol::client::{
    Action, Client, Notice, ReceptionState, StreamName, TransmissionState,
};
use mcdist_protocol::sdp::Codecs;
use mcdist_protocol::{CallType, Reception, Service};

use self::ranks::Ranks;
use super::command::Command;
use super::counts::Counts;
use super::operator::Operator;
use super::options::{Answer, Conduct, Options};
use super::screen::{Announced, Screens};
use crate::cli::terminal::Terminal;

/// Works a handset for the user.
pub(super) struct McxOperator {
    handset: Handset<Client>,
    api: Api,
    join: Join,
    ranks: Ranks,
    conduct: Conduct,
    terminal: Terminal,
    /// What the flags have it do later.
    planned: Vec<(Instant, Action)>,
    is_call_over: bool,
}

impl McxOperator {
    pub(super) fn join(
        api: &Api,
        mut join: Join,
        service: Service,
        options: &Options,
        terminal: Terminal,
    ) -> anyhow::Result<Self> {
        let conduct = &options.conduct;
        settings::check(service, options)?;
        join.queueing = !conduct.no_queue;
        if conduct.request && conduct.declared().is_none() {
            join.request = Some(conduct.priority);
        }
        let mut tuned = Ok(());
        let handset =
            Handset::<Client>::join(api, &join, |it| tuned = settings::tune(it, options))?;
        tuned?;
        let mut operator = Self {
            handset,
            api: api.clone(),
            ranks: Ranks::new(api, &join.call),
            join,
            conduct: conduct.clone(),
            terminal,
            planned: Vec::new(),
            is_call_over: false,
        };
        if let Some(call_type) = conduct.declared() {
            operator.set_call_type(call_type)?;
        }
        Ok(operator)
    }

    pub(super) fn membership(&self) -> &Membership {
        self.handset.membership()
    }

    fn set_call_type(&mut self, call_type: CallType) -> anyhow::Result<()> {
        if call_type == CallType::ImminentPeril {
            // The type is the whole call's, so this would end another member's emergency.
            let call = self.api.call(&self.join.call)?;
            let is_emergency = call.is_some_and(|call| call.call_type == "emergency");
            ensure!(!is_emergency, "the call is an emergency, which outranks an imminent peril");
        }
        match call_type {
            CallType::Normal => self.handset.set_call_type(call_type)?,
            _ => self.handset.upgrade(call_type)?,
        }
        Ok(())
    }

    fn change_call(&mut self, call_type: CallType) -> Result<(), String> {
        self.set_call_type(call_type).map_err(|error| error.to_string())?;
        self.terminal.say(notices::declared(call_type));
        Ok(())
    }

    fn answer_calls(&mut self, answer: Answer) -> Result<(), String> {
        if self.join.pre_established.is_none() {
            return Err("that needs --pre-established".to_owned());
        }
        let action = Action::AnswerCalls(settings::reason_code_of(answer));
        self.handset.act(action).map_err(|refusal| refusal.to_string())?;
        self.terminal.say(answer.describe());
        Ok(())
    }

    /// The streams in these states: all, or the one that `who` names in whole or in part.
    fn choose(
        &self,
        who: Option<&str>,
        states: [ReceptionState; 2],
        in_words: &str,
    ) -> Result<Vec<StreamName>, String> {
        let mut streams: Vec<_> = self.handset.machine().streams().collect();
        if let Some(who) = who {
            let is_exact = streams.iter().any(|(stream, _)| notices::sender(stream) == who);
            streams.retain(|(stream, _)| {
                let name = notices::sender(stream);
                if is_exact { name == who } else { name.contains(who) }
            });
        }
        streams.retain(|(_, state)| states.contains(state));
        match (who, streams.len()) {
            (None, 0) => Err(format!("no stream is {in_words}")),
            (Some(who), 0) => Err(format!("no stream of \"{who}\" is {in_words}")),
            (Some(who), count @ 2..) => Err(format!("\"{who}\" fits {count} streams")),
            _ => Ok(streams.into_iter().map(|(stream, _)| stream.clone()).collect()),
        }
    }

    fn accept(&self, stream: StreamName) -> Action {
        Action::Accept { stream, priority: self.conduct.reception_priority }
    }

    fn react(&mut self, notice: &Notice, screens: Option<&mut Screens>) {
        self.terminal.say(notices::describe(notice, self.service()));
        self.follow_flags(notice);
        if let Some(screens) = screens {
            self.update_screens(notice, screens);
        }
    }

    fn follow_flags(&mut self, notice: &Notice) {
        let now = Instant::now();
        match notice {
            Notice::Granted(_) => {
                if let Some(time) = self.conduct.release_after {
                    self.planned.push((now + time, Action::Release));
                }
            }
            Notice::Revoked(_) | Notice::Released => self.forget(&Action::Release),
            Notice::StreamStarted { stream, mode: Reception::Manual, .. }
                if self.conduct.accept =>
            {
                self.planned.push((now, self.accept(stream.clone())));
            }
            Notice::ReceptionStarted(stream) => {
                if let Some(time) = self.conduct.end_after {
                    self.planned.push((now + time, Action::EndReception(stream.clone())));
                }
            }
            Notice::ReceptionEnded(stream) | Notice::StreamEnded(stream) => {
                self.forget(&Action::EndReception(stream.clone()));
            }
            Notice::BroadcastOver => self.is_call_over = true,
            _ => {}
        }
    }

    fn forget(&mut self, action: &Action) {
        self.planned.retain(|(_, planned)| planned != action);
    }

    fn update_screens(&self, notice: &Notice, screens: &mut Screens) {
        let show = |screen: usize, stream| {
            self.terminal.say(format_args!(
                "screen {} shows {}",
                screen + 1,
                notices::sender(stream)
            ));
        };
        match notice {
            Notice::ReceptionStarted(stream) => match screens.start(announced(stream)) {
                Some(screen) => show(screen, stream),
                None => {
                    let sender = notices::sender(stream);
                    self.terminal.say(format_args!("{sender} waits for a screen (see --screens)"));
                }
            },
            Notice::ReceptionEnded(stream) | Notice::StreamEnded(stream) => {
                let mut streams = self.handset.machine().streams();
                if let Some((heir, screen)) = screens.stop(announced(stream))
                    && let Some((stream, _)) = streams.find(|(it, _)| announced(it) == heir)
                {
                    show(screen, stream);
                }
            }
            _ => {}
        }
    }
}

impl Operator for McxOperator {
    fn obey(&mut self, command: &Command) -> Result<(), String> {
        use ReceptionState::{Available, PendingEnd, PendingRequest, Receiving};
        let actions = match command {
            Command::Request(priority) => {
                vec![Action::Request { priority: priority.unwrap_or(self.conduct.priority) }]
            }
            Command::Release => vec![Action::Release],
            Command::Position => vec![Action::AskPosition],
            Command::Accept(None) | Command::End(None) if self.service() == Service::McPtt => {
                vec![Action::Listen(matches!(command, Command::Accept(_)))]
            }
            Command::Cancel(who) => {
                vec![Action::CancelQueued(who.iter().map(|who| notices::uri(who)).collect())]
            }
            Command::Revoke(who) => vec![Action::Revoke(notices::uri(who))],
            Command::Accept(who) => {
                let streams = self.choose(who.as_deref(), [Available, PendingEnd], "on offer")?;
                streams.into_iter().map(|stream| self.accept(stream)).collect()
            }
            Command::End(who) => {
                let streams =
                    self.choose(who.as_deref(), [PendingRequest, Receiving], "received")?;
                streams.into_iter().map(Action::EndReception).collect()
            }
            Command::Emergency => return self.change_call(CallType::Emergency),
            Command::Peril => return self.change_call(CallType::ImminentPeril),
            Command::Normal => return self.change_call(CallType::Normal),
            Command::Answer(answer) => return self.answer_calls(*answer),
            Command::Wait(_) | Command::Help | Command::Quit => Vec::new(),
        };
        for action in actions {
            self.handset.act(action).map_err(|refusal| refusal.to_string())?;
        }
        Ok(())
    }

    fn next_event(&mut self, screens: Option<&mut Screens>) -> io::Result<Option<Event<()>>> {
        let event = self.handset.next_event()?;
        Ok(event.map(|event| event.map(|notice| self.react(&notice, screens))))
    }

    fn service(&self) -> Service {
        self.handset.machine().service()
    }

    fn codecs(&self) -> &Codecs {
        self.handset.codecs()
    }

    fn is_permitted(&self) -> bool {
        self.handset.is_permitted()
    }

    fn send_media(&mut self, medium: Medium, packet: &mut [u8]) -> io::Result<bool> {
        self.handset.send_media(medium, packet)
    }

    fn sockets(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.handset.sockets()
    }

    fn leave(self, counts: &mut Counts) -> anyhow::Result<()> {
        counts.discarded = self.handset.discarded();
        Ok(self.handset.leave()?)
    }

    fn deadline(&self) -> Option<Instant> {
        let planned = self.planned.iter().map(|&(at, _)| at);
        planned.chain(self.handset.deadline()).chain(self.ranks.deadline()).min()
    }

    fn handle_timeout(&mut self, now: Instant) {
        if let Some(ranks) = self.ranks.poll(now, self.handset.machine()) {
            // It is refused if the call is over.
            let _ = self.handset.act(ranks);
        }
        for (_, action) in self.planned.extract_if(.., |(at, _)| *at <= now) {
            // The user or the node may have got there first.
            let _ = self.handset.act(action);
        }
    }

    fn awaits_answer(&self) -> bool {
        let machine = self.handset.machine();
        let is_pending =
            |state| matches!(state, ReceptionState::PendingRequest | ReceptionState::PendingEnd);
        matches!(machine.state(), TransmissionState::PendingRequest | TransmissionState::PendingEnd)
            || machine.streams().any(|(_, state)| is_pending(state))
    }

    fn is_call_over(&self) -> bool {
        self.is_call_over
    }

    fn wind_up(&mut self) {
        self.conduct.accept = false;
        self.planned.clear();
        let _ = self.handset.act(Action::Release);
    }
}

fn announced(stream: &StreamName) -> Announced {
    [stream.video_ssrc, stream.audio_ssrc]
}
