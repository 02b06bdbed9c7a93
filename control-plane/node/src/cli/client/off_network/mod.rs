//! What commands and flags mean in an MCPTT call with no node, and what to do about its notices.

mod notices;
mod options;

use std::io;
use std::net::SocketAddr;
use std::os::fd::BorrowedFd;
use std::time::Instant;

use anyhow::Context;
use mcdist_client::{Event, Join, Medium, OffNetworkHandset, RtpHeader};
use mcdist_protocol::mcptt::off_network::{
    Action, ConflictSettings, Notice, Refusal, Settings, State,
};
use mcdist_protocol::sdp::Codecs;
use mcdist_protocol::{CallType, Service, Ssrc};

use self::options::CallKind;
pub(super) use self::options::OffNetworkOptions;
use super::command::Command;
use super::counts::Counts;
use super::event_loop::{self, Peripherals};
use super::mcx::notices::declared;
use super::operator::Operator;
use super::options::{Conduct, Options};
use super::screen::Screens;
use super::tuning::{Dials, warn};
use crate::cli::terminal::Terminal;

pub(super) fn take_part(
    group: SocketAddr,
    options: &Options,
    peripherals: Peripherals,
) -> anyhow::Result<()> {
    // The group is the call, so a lone name is the member's. A process id could clash across hosts.
    let member = match &options.member {
        Some(member) => member.clone(),
        None if options.call.is_empty() => format!("client-{}", fastrand::u32(..)),
        None => options.call.clone(),
    };
    let mut join = Join::new("", &member);
    join.user = options.user.clone().unwrap_or(join.user);
    let codecs = Codecs::new(join.codecs.audio, None);
    let terminal = peripherals.terminal;
    let operator = OffNetworkOperator::join(group, &join.user, codecs, options, terminal)?;
    event_loop::run(options, &group.to_string(), &member, operator, peripherals)
}

/// Works an off-network handset for the user.
struct OffNetworkOperator {
    handset: OffNetworkHandset,
    /// Nothing negotiates them, so every client has the same.
    codecs: Codecs,
    conduct: Conduct,
    terminal: Terminal,
    /// Whose speech the screen plays.
    talker: Option<Ssrc>,
    release_at: Option<Instant>,
    ask_position_at: Option<Instant>,
    is_call_over: bool,
}

impl OffNetworkOperator {
    fn join(
        group: SocketAddr,
        user: &str,
        codecs: Codecs,
        options: &Options,
        terminal: Terminal,
    ) -> anyhow::Result<Self> {
        let OffNetworkOptions { interface, call_kind, .. } = &options.off_network;
        let settings = settings(user, options)?;
        let handset = OffNetworkHandset::open(group, interface.as_deref(), settings)
            .with_context(|| format!("cannot join {group} (see --off-network and --interface)"))?;
        let mut operator = Self {
            handset,
            codecs,
            conduct: options.conduct.clone(),
            terminal,
            talker: None,
            release_at: None,
            ask_position_at: None,
            is_call_over: false,
        };
        let Conduct { request, priority, .. } = options.conduct;
        let declared = options.conduct.declared();
        let has_originator = matches!(call_kind, CallKind::Private | CallKind::Broadcast);
        let originates = request && declared.is_none() && has_originator;
        operator.handset.act(if originates {
            Action::Originate { priority }
        } else {
            Action::Join
        })?;
        if let Some(call_type) = declared {
            operator.handset.act(Action::Declare { call_type, priority })?;
        } else if request && !originates {
            operator.handset.act(Action::Request { priority })?;
        }
        Ok(operator)
    }

    fn state(&self) -> State {
        self.handset.machine().state()
    }

    fn change_call(&mut self, call_type: CallType) -> Result<(), Refusal> {
        self.handset.act(match call_type {
            CallType::Normal => Action::SetCallType(call_type),
            _ => Action::Declare { call_type, priority: self.conduct.priority },
        })?;
        self.terminal.say(declared(call_type));
        Ok(())
    }

    fn react(&mut self, notice: &Notice, screens: Option<&mut Screens>) {
        let now = Instant::now();
        let is_broadcast = self.handset.machine().settings().call_type == CallType::Broadcast;
        match *notice {
            Notice::GrantOffered if self.conduct.confirm_within.is_none() => {
                // The grant has set the priority. The offer may have lapsed since.
                let _ = self.handset.act(Action::Request { priority: self.conduct.priority });
                return;
            }
            Notice::Granted => {
                self.release_at = self.conduct.release_after.map(|time| now + time);
                self.play(None, screens);
            }
            Notice::Ended(_) => {
                self.release_at = None;
                self.is_call_over |= is_broadcast;
            }
            Notice::Queued(_) => self.ask_position_at = Some(now + self.conduct.position_every),
            Notice::Talker { ssrc, .. } => self.play(Some(ssrc), screens),
            Notice::Idle => {
                self.is_call_over |= is_broadcast && self.talker.is_some();
                self.play(None, screens);
            }
            _ => {}
        }
        self.terminal.say(notices::describe(notice));
    }

    fn play(&mut self, talker: Option<Ssrc>, screens: Option<&mut Screens>) {
        let last = std::mem::replace(&mut self.talker, talker);
        let Some(screens) = screens else { return };
        screens.stop([None, last]);
        if talker.is_some() {
            screens.start([None, talker]);
        }
    }
}

impl Operator for OffNetworkOperator {
    fn obey(&mut self, command: &Command) -> Result<(), String> {
        let result = match command {
            Command::Request(priority) => {
                let priority = priority.unwrap_or(self.conduct.priority);
                self.handset.act(Action::Request { priority })
            }
            Command::Release => self.handset.act(Action::Release),
            Command::Position => self.handset.act(Action::AskPosition),
            Command::Emergency => self.change_call(CallType::Emergency),
            Command::Peril => self.change_call(CallType::ImminentPeril),
            Command::Normal => self.change_call(CallType::Normal),
            _ => return Err("there is no such thing off the network".to_owned()),
        };
        result.map_err(|refusal| refusal.to_string())
    }

    fn next_event(&mut self, screens: Option<&mut Screens>) -> io::Result<Option<Event<()>>> {
        let event = self.handset.next_event()?;
        Ok(event.map(|event| event.map(|notice| self.react(&notice, screens))))
    }

    fn service(&self) -> Service {
        Service::McPtt
    }

    fn codecs(&self) -> &Codecs {
        &self.codecs
    }

    fn is_permitted(&self) -> bool {
        self.state() == State::Permitted
    }

    fn send_media(&mut self, medium: Medium, packet: &mut [u8]) -> io::Result<bool> {
        let (Some(codec), Some(header)) = (medium.codec(&self.codecs), RtpHeader::read(packet))
        else {
            return Ok(false);
        };
        RtpHeader { payload_type: codec.payload_type, ..header }.write(packet);
        self.handset.send_media(packet)
    }

    fn sockets(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.handset.sockets()
    }

    fn deadline(&self) -> Option<Instant> {
        [self.handset.deadline(), self.release_at, self.ask_position_at].into_iter().flatten().min()
    }

    fn handle_timeout(&mut self, now: Instant) {
        // The user or the group may have got there first.
        if self.release_at.is_some_and(|at| at <= now) {
            self.release_at = None;
            let _ = self.handset.act(Action::Release);
        }
        if self.ask_position_at.is_some_and(|at| at <= now) {
            self.ask_position_at = None;
            let _ = self.handset.act(Action::AskPosition);
        }
    }

    /// A handover counts too: whoever leaves in the middle of one may take the queue along.
    fn awaits_answer(&self) -> bool {
        matches!(self.state(), State::PendingRequest | State::PendingGranted)
    }

    fn is_call_over(&self) -> bool {
        self.is_call_over
    }

    fn wind_up(&mut self) {
        let _ = self.handset.act(Action::Release);
    }

    fn leave(self, counts: &mut Counts) -> anyhow::Result<()> {
        counts.discarded = self.handset.discarded();
        counts.unplayed = self.handset.unplayed();
        Ok(())
    }
}

fn settings(user: &str, options: &Options) -> anyhow::Result<Settings> {
    let (flags, conduct) = (&options.off_network, &options.conduct);
    let mut settings = Settings::new(user, Ssrc(fastrand::u32(1..)));
    settings.is_private = flags.call_kind == CallKind::Private;
    settings.call_type = match flags.call_kind {
        CallKind::Broadcast => CallType::Broadcast,
        CallKind::System => CallType::System,
        CallKind::Group | CallKind::Private => CallType::Normal,
    };
    if conduct.no_queue {
        settings.queue_capacity = 0;
    }
    settings.confirm_within = conduct.confirm_within.unwrap_or(settings.confirm_within);
    settings.request.sends = conduct.tries.get();
    settings.position_request.sends = conduct.tries.get();
    settings.request.interval = conduct.retry_after;
    // T204 is two radio periods to T201's one (TS 24.380 11.1.2).
    settings.position_request.interval = 2 * conduct.retry_after;
    settings.max_priority = flags.max_priority.unwrap_or(settings.max_priority);
    let mut conflict = ConflictSettings::default();
    conflict.queue_lost_cause = flags.queue_lost_cause;
    let dials = Dials::default()
        .retry(201, &mut settings.request)
        .timer(203, &mut settings.end_of_media)
        .retry(204, &mut settings.position_request)
        .retry(205, &mut settings.grant)
        .timer(206, &mut settings.warn_after)
        .timer(207, &mut settings.stop_after_warning)
        .timer(208, &mut conflict.window)
        .packets("C20x", &mut conflict.packets)
        .timer(230, &mut settings.inactivity)
        .timer(233, &mut settings.confirm_within);
    options.tuning.apply(dials)?;
    settings.conflict = Some(conflict).filter(|_| !flags.no_conflict_procedure);
    settings.warnings().into_iter().for_each(warn);
    Ok(settings)
}
