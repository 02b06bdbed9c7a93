//! One line for each happening.

use std::fmt::Display;
use std::io::{self, Write};
use std::time::Instant;

/// Standard output, with the seconds since the start before each line.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Terminal {
    start: Instant,
}

impl Terminal {
    pub(crate) fn new() -> Self {
        Self { start: Instant::now() }
    }

    pub(crate) fn say(self, text: impl Display) {
        let seconds = self.start.elapsed().as_secs_f64();
        print_line(format_args!("{seconds:8.3}  {}", escape(&text.to_string())));
    }
}

/// A closed pipe must not keep the client from leaving its call, as `println!` would.
pub(crate) fn print_line(text: impl Display) {
    let _ = writeln!(io::stdout(), "{text}");
}

/// Names and phrases come from the network, and must not steer the terminal or forge a line.
pub(crate) fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '"' | '\'' | '\\' => escaped.push(character),
            _ => escaped.extend(character.escape_debug()),
        }
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_invisible_is_escaped() {
        assert_eq!(escape("a\x1b[2J\n\u{9b}\u{202e}"), r"a\u{1b}[2J\n\u{9b}\u{202e}");
        assert_eq!(escape("\"l'équipe 消防\""), "\"l'équipe 消防\"");
    }
}
