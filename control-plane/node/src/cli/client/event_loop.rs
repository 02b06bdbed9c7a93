//! The client's loop: from joining a call until it is time to leave.

use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::time::Instant;

use mcdist_client::{Event, Medium};
use mcdist_protocol::Service;
use mcdist_protocol::sdp::Codecs;

use super::PACKETS_PER_TURN;
use super::camera::Camera;
use super::command::{Command, HELP};
use super::counts::Counts;
use super::inbox::{Alert, Inbox, Typed};
use super::operator::Operator;
use super::options::{Bridge, Options};
use super::screen::Screens;
use crate::cli::terminal::{Terminal, print_line};

/// What the client has opened before it joins.
pub(super) struct Peripherals {
    pub terminal: Terminal,
    pub inbox: Inbox,
    pub camera: Option<Camera>,
}

/// Tells the user that `member` has joined `place`, and takes part until it is time to leave.
pub(super) fn run(
    options: &Options,
    place: &str,
    member: &str,
    operator: impl Operator,
    peripherals: Peripherals,
) -> anyhow::Result<()> {
    let Peripherals { terminal, inbox, camera } = peripherals;
    let codecs = operator.codecs();
    let in_use = Medium::ALL.into_iter().filter_map(|medium| medium.codec(codecs));
    let in_use: Vec<&str> = in_use.map(|codec| codec.rtpmap.as_str()).collect();
    terminal.say(format_args!("joined {place} as {member}, with {}", in_use.join(" and ")));
    if let Some(camera) = &camera {
        terminal.say(format_args!("camera: send {}", camera.describe(codecs)));
    }
    let screens = open_screens(&options.bridge, member, operator.service(), codecs, terminal)?;
    let event_loop = EventLoop {
        operator,
        camera,
        screens,
        inbox,
        terminal,
        counts: Counts::default(),
        stage: Stage::InCall,
        is_scripted: !io::stdin().is_terminal(),
        outlasts_input: options.is_driven_by_flags(),
        next_command_at: None,
        leave_at: options.conduct.leave_after.map(|time| Instant::now() + time),
    };
    event_loop.run()
}

fn open_screens(
    bridge: &Bridge,
    member: &str,
    service: Service,
    codecs: &Codecs,
    terminal: Terminal,
) -> anyhow::Result<Option<Screens>> {
    let Some(first_port) = bridge.screen else { return Ok(None) };
    let screens = Screens::open(first_port, bridge.screens, codecs)?;
    let first_path = bridge.sdp.clone().unwrap_or_else(|| format!("{member}.sdp").into());
    for (number, path) in (1..).zip(screens.describe(&first_path, service, codecs)?) {
        terminal.say(format_args!(
            "screen {number}: ffplay -protocol_whitelist file,udp,rtp -listen_timeout 86400 \
             -fflags nobuffer {}",
            path.display()
        ));
    }
    Ok(Some(screens))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    InCall,
    /// Until the node has confirmed the end of our transmission, and so forwarded all of it.
    Leaving,
    Removed,
}

struct EventLoop<O> {
    operator: O,
    camera: Option<Camera>,
    screens: Option<Screens>,
    inbox: Inbox,
    terminal: Terminal,
    counts: Counts,
    stage: Stage,
    /// A script cannot see answers, so each of its commands waits for that of the last.
    is_scripted: bool,
    outlasts_input: bool,
    next_command_at: Option<Instant>,
    leave_at: Option<Instant>,
}

impl<O: Operator> EventLoop<O> {
    fn run(mut self) -> anyhow::Result<()> {
        if !self.is_scripted {
            self.terminal.say("type a command and Enter: r request, s release, a accept, ? all");
        }
        let result = self.serve();
        self.counts.unshown = self.screens.as_ref().map_or(0, Screens::unshown);
        let left = self.operator.leave(&mut self.counts);
        if left.is_ok() && self.stage != Stage::Removed {
            self.terminal.say("left the call");
        }
        self.counts.print(self.terminal);
        result.and(left)
    }

    fn serve(&mut self) -> anyhow::Result<()> {
        loop {
            for membership in self.operator.take_new_memberships() {
                self.inbox.watch(membership)?;
            }
            self.inbox.clear_readiness();
            // Before anything that may release: the camera's packets came first, so they go first.
            let took_commands = self.takes_commands();
            let typed = if took_commands { self.inbox.typed() } else { None };
            let alert = self.inbox.alert();
            self.forward_camera()?;
            self.take_events()?;

            let may_be_more = typed.is_some() || alert.is_some();
            match typed {
                Some(Typed::Line(line)) => self.obey(&line),
                Some(Typed::End) if !self.outlasts_input => self.start_leaving(),
                _ => {}
            }
            if let Some(alert) = alert {
                self.heed(alert);
            }
            self.handle_timeout(Instant::now());
            if self.is_done() {
                return self.take_events();
            }
            if !may_be_more && took_commands == self.takes_commands() {
                self.wait()?;
            }
        }
    }

    fn takes_commands(&self) -> bool {
        let awaits_answer = self.is_scripted && self.operator.awaits_answer();
        self.stage == Stage::InCall && self.next_command_at.is_none() && !awaits_answer
    }

    fn is_done(&self) -> bool {
        match self.stage {
            Stage::InCall => false,
            Stage::Leaving => !self.operator.awaits_answer(),
            Stage::Removed => true,
        }
    }

    fn forward_camera(&mut self) -> anyhow::Result<()> {
        let Some(camera) = &mut self.camera else { return Ok(()) };
        camera.forward(&mut self.operator, &mut self.counts)
    }

    fn take_events(&mut self) -> anyhow::Result<()> {
        for _ in 0..PACKETS_PER_TURN {
            match self.operator.next_event(self.screens.as_mut())? {
                Some(Event::Media(medium, packet)) => {
                    self.counts.received[medium as usize] += 1;
                    if let Some(screens) = &mut self.screens {
                        screens.show(medium, packet, Instant::now());
                    }
                }
                Some(_) => {}
                None => break,
            }
        }
        Ok(())
    }

    fn obey(&mut self, line: &str) {
        if let Err(why) = self.operator.obey_line(line).unwrap_or_else(|| self.obey_common(line)) {
            self.terminal.say(format_args!("cannot do that: {why}"));
        }
    }

    fn obey_common(&mut self, line: &str) -> Result<(), String> {
        match line.parse()? {
            Command::Wait(time) => self.next_command_at = Some(Instant::now() + time),
            Command::Help => print_line(format_args!("{HELP}\n{}", super::poc::HELP)),
            Command::Quit => self.start_leaving(),
            command => return self.operator.obey(&command),
        }
        Ok(())
    }

    fn heed(&mut self, alert: Alert) {
        match alert {
            Alert::Stop => self.start_leaving(),
            Alert::Removed if !self.operator.is_out_of_all_calls() => {}
            Alert::Removed => {
                self.terminal
                    .say("no longer in the call: it has ended, or this member was removed");
                self.stage = Stage::Removed;
            }
            Alert::NodeLost(error) => self.terminal.say(error),
            Alert::NodeBack => self.terminal.say("the node answers again"),
        }
    }

    fn handle_timeout(&mut self, now: Instant) {
        if self.next_command_at.is_some_and(|at| at <= now) {
            self.next_command_at = None;
        }
        if self.leave_at.is_some_and(|at| at <= now) {
            self.leave_at = None;
            self.start_leaving();
        }
        if self.operator.is_call_over() {
            self.start_leaving();
        }
        self.operator.handle_timeout(now);
        if let Some(screens) = &mut self.screens {
            screens.handle_timeout(now);
        }
    }

    fn start_leaving(&mut self) {
        if self.stage == Stage::InCall {
            self.stage = Stage::Leaving;
            self.operator.wind_up();
        }
    }

    fn wait(&self) -> io::Result<()> {
        let deadlines = [
            self.operator.deadline(),
            self.screens.as_ref().and_then(Screens::deadline),
            self.next_command_at,
            self.leave_at,
        ];
        let camera = self.camera.iter().flat_map(Camera::sockets);
        let sockets = self.operator.sockets().chain(camera).chain([self.inbox.as_fd()]);
        mcdist_client::wait(sockets, deadlines.into_iter().flatten().min())
    }
}
