//! `mcdist calls`: a node's calls from the command line.

use anyhow::{Context, bail};
use clap::builder::BoolishValueParser;
use clap::{Args, Subcommand};
use mcdist_client::api::{Api, CallView, MemberView};
use serde_json::{Value, json};

use super::output::{harmless_error, names, print_json, print_lines};
use super::table::Column::{Left, Right};
use super::table::Table;
use crate::ApiOptions;
use crate::escape::escape;

#[derive(Debug, Args)]
pub(crate) struct Options {
    #[command(subcommand)]
    action: Option<Action>,

    /// Print the API's JSON
    #[arg(long, env = "MCDIST_JSON", global = true, value_parser = BoolishValueParser::new())]
    json: bool,

    #[command(flatten)]
    api: ApiOptions,
}

#[derive(Debug, Subcommand)]
enum Action {
    /// List the calls [default]
    #[command(visible_alias = "ls")]
    List,
    /// Show a call and its members
    Show {
        /// The call's id
        call: String,
    },
    /// Set a call up
    Create(NewCall),
    /// End calls for all their members, and free them
    Release {
        /// The calls' ids
        #[arg(required = true, value_name = "CALL")]
        calls: Vec<String>,
    },
}

#[derive(Debug, Args)]
#[command(after_help = "Example:\n  mcdist calls create fire type=emergency timers.silence=5s")]
struct NewCall {
    /// The call's id
    call: String,

    /// Any field of the API's call, such as service=mcptt, max_transmitters=2 or limits.queue=10.
    /// The service is mcvideo by default
    #[arg(value_name = "FIELD=VALUE", value_parser = parse_setting)]
    settings: Vec<Setting>,

    /// If the call exists, replace all its settings
    #[arg(long, env = "MCDIST_REPLACE", value_parser = BoolishValueParser::new())]
    replace: bool,
}

#[derive(Clone, Debug)]
struct Setting {
    path: String,
    value: Value,
}

/// A value is JSON if it reads as JSON, and otherwise a string.
fn parse_setting(argument: &str) -> Result<Setting, &'static str> {
    let (path, value) = (argument.split_once('='))
        .filter(|(path, _)| !path.split('.').any(str::is_empty))
        .ok_or("expected FIELD=VALUE, such as type=emergency")?;
    let value = serde_json::from_str(value).unwrap_or_else(|_| value.into());
    Ok(Setting { path: path.replace('-', "_"), value })
}

pub(crate) fn run(options: &Options) -> anyhow::Result<()> {
    act(options).map_err(harmless_error)
}

fn act(options: &Options) -> anyhow::Result<()> {
    let api = options.api.open()?;
    let (json, lines) = match &options.action {
        None | Some(Action::List) => {
            let calls = api.calls()?;
            let lines = describe_list(&calls);
            (calls.into_iter().map(|call| call.json).collect(), lines)
        }
        Some(Action::Show { call }) => show(&api, call)?,
        Some(Action::Create(new)) => {
            create(&api, new)?;
            show(&api, &new.call)?
        }
        Some(Action::Release { calls }) => {
            release(&api, calls)?;
            (json!(calls), calls.iter().map(|call| escape(&format!("released {call}"))).collect())
        }
    };
    if api.unstored_changes() > 0 {
        eprintln!("warning: this is in force, but the node cannot store it yet");
    }
    if options.json { print_json(&json) } else { print_lines(&lines) }
}

fn read(api: &Api, call: &str) -> anyhow::Result<CallView> {
    api.call(call)?.with_context(|| format!("there is no call {call}; `mcdist calls` lists them"))
}

/// A call with its members, as JSON and as lines.
fn show(api: &Api, id: &str) -> anyhow::Result<(Value, Vec<String>)> {
    let call = read(api, id)?;
    let mut members = Vec::new();
    for member in &call.members {
        // One may have left since.
        members.extend(api.member(id, member)?);
    }
    let mut lines = describe_call(&call);
    if !members.is_empty() {
        lines.push(String::new());
        lines.extend(describe_members(&members));
    }
    let mut json = call.json;
    let members = members.into_iter().map(|member| member.json).collect();
    if let Some(fields) = json.as_object_mut() {
        fields.insert("members".to_owned(), members);
    }
    Ok((json, lines))
}

fn create(api: &Api, new: &NewCall) -> anyhow::Result<()> {
    let mut settings = json!({ "service": "mcvideo" });
    for Setting { path, value } in &new.settings {
        let mut field = &mut settings;
        for name in path.split('.') {
            if !field.is_object() && !field.is_null() {
                bail!("{path} is inside a field that already has a value");
            }
            field = &mut field[name];
        }
        *field = value.clone();
    }
    if !new.replace && api.call(&new.call)?.is_some() {
        bail!("call {} exists; --replace replaces all its settings", new.call);
    }
    Ok(api.put_call(&new.call, &settings)?)
}

fn release(api: &Api, calls: &[String]) -> anyhow::Result<()> {
    // A mistyped id releases nothing.
    for call in calls {
        read(api, call)?;
    }
    for call in calls {
        api.delete_call(call)?;
    }
    Ok(())
}

fn describe_list(calls: &[CallView]) -> Vec<String> {
    let columns = [
        Left("CALL"),
        Left("SERVICE"),
        Left("TYPE"),
        Left("STATE"),
        Right("SHARD"),
        Right("MEMBERS"),
        Right("QUEUED"),
        Left("TRANSMITTING"),
    ];
    let row = |call: &CallView| {
        [
            call.call.clone(),
            call.service.clone(),
            call.call_type.clone(),
            call.state.clone(),
            call.shard.to_string(),
            call.member_count.to_string(),
            call.queue.len().to_string(),
            names(&call.transmitters),
        ]
    };
    Table::new(columns, calls.iter().map(row)).lines()
}

fn describe_call(call: &CallView) -> Vec<String> {
    let count = call.counters;
    let packets = format!(
        "{} in, {} out, {} dropped",
        count.packets_received, count.copies_sent, count.packets_dropped
    );
    let facts = [
        ("Call", call.call.clone()),
        ("Service", call.service.clone()),
        ("Type", call.call_type.clone()),
        ("State", call.state.clone()),
        ("Shard", call.shard.to_string()),
        ("Reception", call.reception.clone()),
        ("Audio", call.audio.clone().unwrap_or_default()),
        ("Video", call.video.clone().unwrap_or_default()),
        ("Transmitters", format!("at most {}", call.max_transmitters)),
        ("Transmitting", names(&call.transmitters)),
        ("Queued", names(&call.queue)),
        ("Packets", packets),
        ("Messages", format!("{} in, {} out", count.messages_received, count.messages_sent)),
    ];
    let facts = facts.iter().filter(|(_, value)| !value.is_empty());
    facts.map(|(name, value)| format!("{name:<14}{}", escape(value))).collect()
}

fn describe_members(members: &[MemberView]) -> Vec<String> {
    let columns = [
        Left("MEMBER"),
        Left("STATE"),
        Left("TRANSMISSION"),
        Left("RECEIVING"),
        Right("IN"),
        Right("OUT"),
        Right("DROPPED"),
        Left("USER"),
    ];
    let row = |member: &MemberView| {
        [
            member.member.clone().unwrap_or_default(),
            member.state.clone(),
            member.transmission.clone(),
            member.receiving.join(","),
            member.counters.packets_received.to_string(),
            member.counters.copies_sent.to_string(),
            member.counters.packets_dropped.to_string(),
            member.user.clone(),
        ]
    };
    Table::new(columns, members.iter().map(row)).lines()
}
