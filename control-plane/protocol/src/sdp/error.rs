//! Why an SDP was not accepted.

use std::fmt;

/// An SDP that cannot be read, or that no agreement can come of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SdpError {
    malformed: bool,
    line: Option<usize>,
    message: String,
}

impl SdpError {
    pub(super) fn malformed(line: impl Into<Option<usize>>, message: impl Into<String>) -> Self {
        Self { malformed: true, line: line.into(), message: message.into() }
    }

    pub(super) fn impossible(line: impl Into<Option<usize>>, message: impl Into<String>) -> Self {
        Self { malformed: false, ..Self::malformed(line, message) }
    }

    /// The line at fault, counted from 1.
    pub fn line(&self) -> Option<usize> {
        self.line
    }

    /// Whether the text is not SDP (SIP's 400), as against SDP that we cannot agree to (488).
    pub fn is_malformed(&self) -> bool {
        self.malformed
    }
}

impl fmt::Display for SdpError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(line) = self.line {
            write!(formatter, "line {line}: ")?;
        }
        formatter.write_str(&self.message)
    }
}

impl std::error::Error for SdpError {}
