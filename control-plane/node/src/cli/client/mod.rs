//! `mcdist client`: a handset at the command line, with ffmpeg for its camera and ffplay for its
//! screen. All that belongs to MCVideo and MCPTT is in `mcx`, and PoC's in `poc`.

mod camera;
pub(crate) mod command;
mod counts;
mod event_loop;
mod inbox;
pub(crate) mod mcx;
mod off_network;
mod operator;
mod options;
mod poc;
mod screen;
mod tuning;

use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};
use mcdist_client::{Api, ApiError, Error, Join, Medium};
use mcdist_protocol::srtcp::MasterKey;
use mcdist_protocol::{CallSettings, Service};

use self::camera::Camera;
use self::event_loop::Peripherals;
use self::inbox::Inbox;
use self::mcx::McxOperator;
use self::options::Bridge;
pub(crate) use self::options::Options;
use self::poc::PocOperator;
use crate::cli::terminal::Terminal;
use crate::escape::escape;

/// About what a receive buffer holds. More in one go is a flood, which must not starve the rest.
const PACKETS_PER_TURN: usize = 4096;

/// A camera or a screen: video, audio, and each one's RTCP.
const PORTS_PER_BRIDGE: u16 = 4;

fn port_of(medium: Medium, first_port: u16) -> u16 {
    first_port + 2 * medium as u16
}

/// Takes part in a call until told to leave it.
pub(crate) fn run(options: &Options) -> anyhow::Result<()> {
    // An error may quote the node.
    take_part(options).map_err(|error| anyhow!(escape(&format!("{error:#}"))))
}

fn take_part(options: &Options) -> anyhow::Result<()> {
    let terminal = Terminal::new();
    let inbox = Inbox::open().context("cannot watch the keyboard and signals")?;
    check_ports(&options.bridge)?;
    let camera = options.bridge.camera.map(Camera::open).transpose()?;
    let peripherals = Peripherals { terminal, inbox, camera };
    if let Some(group) = options.off_network.off_network {
        return off_network::take_part(group, options, peripherals);
    }
    let srtcp = options.srtcp_key_file.as_deref().map(read_key).transpose()?;
    let api = options.api.open()?;
    let calls: Vec<&str> = options.call.split(',').collect();
    let sets_up = options.create || options.pre_established;
    ensure!(sets_up || options.service.is_none(), "--service needs --create or --pre-established");
    for call in &calls {
        if options.create && create_call(&api, call, options)? {
            terminal.say(format_args!("set up call {call}"));
        }
    }

    let member = match &options.member {
        _ if options.pre_established => calls[0].to_owned(),
        Some(member) => member.clone(),
        None => format!("client-{}", std::process::id()),
    };
    let mut join = Join::new(&options.call, &member);
    join.user = options.user.clone().unwrap_or(join.user);
    join.address = options.address;
    join.srtcp = srtcp;
    join.dialect = options.dialect();
    let mut place = options.call.as_str();
    if options.pre_established {
        join.pre_established = Some(options.service.unwrap_or(Service::McPtt));
        place = "the node, to wait for calls,";
    }
    let service = service_of(&api, &join, calls[0])?;
    ensure!(
        service == Service::McVideo || join.dialect.is_none(),
        "--release-16 and --show-viewers are for MCVideo, and {} is not",
        calls[0]
    );
    if service == Service::Poc {
        let operator = PocOperator::join(&api, join, &calls, options, terminal).map_err(explain)?;
        return event_loop::run(options, place, &member, operator, peripherals);
    }
    ensure!(calls.len() == 1, "only a PoC client joins several calls");
    ensure!(
        options.poc == poc::Options::default(),
        "{} is no PoC call, and takes no PoC flag",
        calls[0]
    );
    let operator = McxOperator::join(&api, join, service, options, terminal).map_err(explain)?;
    peripherals.inbox.watch(operator.membership().clone())?;
    event_loop::run(options, place, &member, operator, peripherals)
}

fn service_of(api: &Api, join: &Join, call: &str) -> anyhow::Result<Service> {
    if let Some(service) = join.pre_established {
        return Ok(service);
    }
    let name = api.call(call)?.with_context(|| no_such_call(call))?.service;
    options::parse_service(&name).with_context(|| format!("this client does not speak {name}"))
}

fn no_such_call(call: &str) -> String {
    format!("{}: --create sets it up", Error::NoSuchCall(call.to_owned()))
}

fn explain(error: anyhow::Error) -> anyhow::Error {
    match error.downcast_ref() {
        Some(Error::NoSuchCall(call)) => anyhow!(no_such_call(call)),
        _ => error,
    }
}

fn read_key(path: &Path) -> anyhow::Result<MasterKey> {
    let read = || std::fs::read_to_string(path)?.parse().map_err(anyhow::Error::msg);
    read().with_context(|| format!("cannot use --srtcp-key-file {}", path.display()))
}

/// Tells whether it had to. A call that exists keeps its settings.
fn create_call(api: &Api, call: &str, options: &Options) -> Result<bool, ApiError> {
    if api.call(call)?.is_some() {
        return Ok(false);
    }
    let mut settings = CallSettings::new(options.service.unwrap_or(Service::McVideo));
    settings.max_transmitters = options.max_transmitters.unwrap_or(settings.max_transmitters);
    api.put_call(call, &serde_json::json!(settings))?;
    Ok(true)
}

/// A screen on the camera's ports would send what it receives back into the call.
fn check_ports(bridge: &Bridge) -> anyhow::Result<()> {
    if let (Some(camera @ 1..), Some(screen)) = (bridge.camera, bridge.screen) {
        let last_of_camera = camera + (PORTS_PER_BRIDGE - 1);
        let last_of_screens = screen + (bridge.screens * PORTS_PER_BRIDGE - 1);
        if camera <= last_of_screens && screen <= last_of_camera {
            bail!(
                "--camera takes ports {camera} to {last_of_camera} and --screen {screen} to \
                 {last_of_screens}: they must not overlap"
            );
        }
    }
    Ok(())
}
