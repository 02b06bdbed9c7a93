//! The flags and commands that only a PoC client has.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use clap::builder::BoolishValueParser;
use mcdist_protocol::poc::ItemCode;

use crate::cli::client::options::parse_time;

pub(crate) const HELP: &str = "  \
  join CALL [request]    PoC: join one more session, and ask to talk or not
  use CALL               PoC: the session that the commands below, r, s and p are for
  lock, unlock           PoC: hear only that session, or any again
  primary, secondary     PoC: let its bursts interrupt the others, or have no such session
  text WORDS             PoC: take the floor, send a text, and release
  file PATH              PoC: the same for a file
  lifetime TIME          PoC: how long a PoC Box is to keep its bursts
  add PART, remove PART  PoC: change the session's audio, messages or floor
  leave                  PoC: leave that session, or the call over a pre-established one
  refer CALL [chat]      PoC: call over a pre-established session, and ask to talk unless a chat";

#[derive(Clone, Debug, Default, PartialEq, Args)]
#[group(skip)]
#[command(next_help_heading = "PoC")]
pub(crate) struct Options {
    /// The primary session, whose bursts interrupt those of the others
    #[arg(long, env = "MCDIST_PRIMARY", value_name = "CALL")]
    pub primary: Option<String>,

    /// Hear only this session
    #[arg(long, env = "MCDIST_LOCK", value_name = "CALL")]
    pub lock: Option<String>,

    /// Keep received files in this folder [default: only tell of them]
    #[arg(long, env = "MCDIST_SAVE", value_name = "DIR")]
    pub save: Option<PathBuf>,

    /// Join for texts and files alone
    #[arg(long, env = "MCDIST_NO_AUDIO", value_parser = BoolishValueParser::new())]
    pub no_audio: bool,

    /// With --request in an empty call: packets to send before anybody has answered
    #[arg(long, env = "MCDIST_PRELOAD", value_name = "N", requires = "request")]
    pub preload: Option<u16>,

    /// Use Alert-Margin and Media Lifetime under these item codes, such as 190,191
    #[arg(long, env = "MCDIST_ITEM_CODES", value_name = "N,N", value_parser = parse_codes)]
    pub item_codes: Option<(ItemCode, ItemCode)>,

    /// How long a PoC Box is to keep this client's bursts
    #[arg(long, env = "MCDIST_LIFETIME", value_name = "TIME", requires = "item_codes")]
    #[arg(value_parser = parse_lifetime)]
    pub lifetime: Option<u32>,
}

fn parse_codes(text: &str) -> Result<(ItemCode, ItemCode), &'static str> {
    let code = |text: &str| ItemCode::try_from(text.parse::<u8>().ok()?).ok();
    let codes =
        text.split_once(',').and_then(|(margin, lifetime)| code(margin).zip(code(lifetime)));
    codes.ok_or("expected two codes from 104 to 255, such as 190,191")
}

/// In whole seconds, rounded up.
fn parse_lifetime(text: &str) -> Result<u32, &'static str> {
    let seconds = |time: Duration| time.as_millis().div_ceil(1000).try_into().unwrap_or(u32::MAX);
    parse_time(text).map(seconds)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Part {
    Audio,
    Messages,
    Floor,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Command<'a> {
    Use(&'a str),
    Lock(bool),
    Primary(bool),
    Text(&'a str),
    File(&'a str),
    Lifetime(u32),
    Modify(Part, bool),
    Leave,
    Join { call: &'a str, asks: bool },
    Refer { call: &'a str, asks: bool },
}

impl<'a> Command<'a> {
    /// `None` for a line that is not one of these.
    pub(super) fn parse(line: &'a str) -> Option<Result<Self, &'static str>> {
        let line = line.trim();
        let (word, rest) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
        Some(Ok(match (word, rest.trim_start()) {
            ("use" | "join" | "refer" | "text" | "file", "") => {
                return Some(Err("something must follow; ? says what"));
            }
            ("use", call) => Self::Use(call),
            ("join" | "refer", words) => {
                match (word, &words.split_whitespace().collect::<Vec<_>>()[..]) {
                    ("join", &[call]) => Self::Join { call, asks: false },
                    ("join", &[call, "request"]) => Self::Join { call, asks: true },
                    ("refer", &[call]) => Self::Refer { call, asks: true },
                    ("refer", &[call, "chat"]) => Self::Refer { call, asks: false },
                    _ => return Some(Err("expected `join CALL [request]` or `refer CALL [chat]`")),
                }
            }
            ("text", words) => Self::Text(words),
            ("file", path) => Self::File(path),
            ("lock" | "unlock", "") => Self::Lock(word == "lock"),
            ("primary" | "secondary", "") => Self::Primary(word == "primary"),
            ("leave", "") => Self::Leave,
            ("lock" | "unlock" | "primary" | "secondary" | "leave", _) => {
                return Some(Err("nothing may follow: choose the session with `use CALL`"));
            }
            ("lifetime", time) => return Some(parse_lifetime(time).map(Self::Lifetime)),
            ("add" | "remove", "audio") => Self::Modify(Part::Audio, word == "add"),
            ("add" | "remove", "messages") => Self::Modify(Part::Messages, word == "add"),
            ("add" | "remove", "floor") => Self::Modify(Part::Floor, word == "add"),
            ("add" | "remove", _) => return Some(Err("a part is audio, messages or floor")),
            _ => return None,
        }))
    }
}
