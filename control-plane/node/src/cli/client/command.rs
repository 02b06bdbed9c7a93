//! What can be typed.

use std::str::FromStr;
use std::time::Duration;

use clap::ValueEnum;

use super::options::{Answer, parse_time};

pub(super) const HELP: &str = "  \
  r, request [PRIORITY]  ask to transmit, or confirm a queued grant
  s, release             stop transmitting, or leave the queue
  p, position            ask for the place in the queue
  a, accept [WHO]        receive a stream, or all that are on offer
  e, end [WHO]           stop receiving a stream, or all
  c, cancel [WHO...]     MCPTT moderator: cancel queued requests, or all
  k, revoke WHO          MCPTT moderator: take the floor from a talker
  !, emergency           declare an emergency, and ask to transmit ahead of everybody
  i, peril               the same for an imminent peril, which ranks below an emergency
  n, normal              make it a normal call again
  y, answer HOW          pre-established session: accept, busy or decline for the calls to come
  w, wait TIME           read no command for that long
  q, quit                leave the call";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Command {
    Request(Option<u8>),
    Release,
    Position,
    Accept(Option<String>),
    End(Option<String>),
    Cancel(Vec<String>),
    Revoke(String),
    Emergency,
    Peril,
    Normal,
    Answer(Answer),
    Wait(Duration),
    Help,
    Quit,
}

impl FromStr for Command {
    type Err = String;

    fn from_str(line: &str) -> Result<Self, String> {
        let line = line.trim();
        let (word, argument) = match line.split_once(char::is_whitespace) {
            Some((word, argument)) => (word, Some(argument.trim())),
            None => (line, None),
        };
        Ok(match (word, argument) {
            ("r" | "request", priority) => {
                let priority = priority.map(str::parse).transpose();
                Self::Request(priority.map_err(|_| "a priority is a number from 0 to 255")?)
            }
            ("s" | "release", None) => Self::Release,
            ("p" | "position", None) => Self::Position,
            ("a" | "accept", who) => Self::Accept(who.map(str::to_owned)),
            ("e" | "end", who) => Self::End(who.map(str::to_owned)),
            ("c" | "cancel", who) => {
                Self::Cancel(who.unwrap_or_default().split_whitespace().map(Into::into).collect())
            }
            ("k" | "revoke", Some(who)) => Self::Revoke(who.to_owned()),
            ("!" | "emergency", None) => Self::Emergency,
            ("i" | "peril", None) => Self::Peril,
            ("n" | "normal", None) => Self::Normal,
            ("y" | "answer", how) => {
                let answer = Answer::from_str(how.unwrap_or_default(), false);
                Self::Answer(answer.map_err(|_| "an answer is accept, busy or decline")?)
            }
            ("w" | "wait", time) => Self::Wait(parse_time(time.unwrap_or_default())?),
            ("?" | "h" | "help", None) => Self::Help,
            ("q" | "quit", None) => Self::Quit,
            _ => return Err(format!("\"{line}\" is no command; ? lists them")),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_help_names_each_command_both_ways() {
        for line in HELP.lines() {
            let words: Vec<&str> = line.split([' ', ',']).filter(|it| !it.is_empty()).collect();
            let argument = match words[2] {
                "TIME" | "WHO" => "1s",
                "HOW" => "busy",
                _ => "",
            };
            let parse = |word| format!("{word} {argument}").parse::<Command>().unwrap();
            assert_eq!(parse(words[0]), parse(words[1]));
        }
    }

    #[test]
    fn arguments_are_checked() {
        assert_eq!(" request  200 \r\n".parse(), Ok(Command::Request(Some(200))));
        for line in
            ["request 256", "wait", "wait 5", "quit now", "answer", "answer maybe", "transmit"]
        {
            assert!(line.parse::<Command>().is_err(), "{line}");
        }
    }
}
