//! Standard output, for people and for pipes.

use std::fmt::Write as _;
use std::io::{self, Write};

use anyhow::Context;
use mcdist_client::api::{ApiError, PartyView};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::escape::escape;

/// Like any filter, the process ends without a word once nobody reads it.
pub(super) fn print(text: impl AsRef<[u8]>) -> anyhow::Result<()> {
    let mut output = io::stdout().lock();
    match output.write_all(text.as_ref()).and_then(|()| output.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {
            std::process::exit(128 + Signal::SIGPIPE as i32)
        }
        written => written.context("cannot write to standard output"),
    }
}

pub(super) fn print_lines(lines: &[String]) -> anyhow::Result<()> {
    print(lines.iter().flat_map(|line| [line, "\n"]).collect::<String>())
}

pub(super) fn print_json(value: &Value) -> anyhow::Result<()> {
    print(harmless_json(value))
}

/// JSON's own escaping leaves the C1 controls and the marks that reorder text.
fn harmless_json(value: &Value) -> String {
    let mut json = String::new();
    for character in format!("{value:#}\n").chars() {
        if character == '\n' || escape(character.encode_utf8(&mut [0; 4])).chars().count() == 1 {
            json.push(character);
        } else {
            for unit in character.encode_utf16(&mut [0; 2]) {
                let _ = write!(json, "\\u{unit:04x}");
            }
        }
    }
    json
}

/// An error may quote whatever answered at the API's address.
pub(super) fn harmless_error(error: anyhow::Error) -> anyhow::Error {
    let message = match error.downcast_ref() {
        // The user wrote no request, so naming it would only confuse.
        Some(ApiError::Refused { status: 409 | 422 | 503, detail, .. }) => detail.clone(),
        _ => format!("{error:#}"),
    };
    anyhow::Error::msg(escape(&message))
}

/// The members of a call's `transmitters` or `queue`, as a cell.
pub(super) fn names(parties: &[PartyView]) -> String {
    parties.iter().map(|party| party.member.as_str()).collect::<Vec<&str>>().join(",")
}

/// Such as `1 call` and `2 calls`.
pub(super) fn counted<Count: std::fmt::Display>(count: Count, noun: &str) -> String {
    let count = count.to_string();
    format!("{count} {noun}{}", if count == "1" { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_means_the_same_and_cannot_steer_a_terminal() {
        let value = Value::from("é\"\\\x1b\x7f\u{9b}\u{202e}\u{e0001}");
        let json = harmless_json(&value);
        assert_eq!(json.trim_end(), r#""é\"\\\u001b\u007f\u009b\u202e\udb40\udc01""#);
        assert_eq!(serde_json::from_str::<Value>(&json).unwrap(), value);
    }
}
