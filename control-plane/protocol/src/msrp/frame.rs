//! Requests and responses (RFC 4975 7, 9).

use std::fmt;
use std::io::Write;
use std::str::FromStr;

use super::path::unguessable;

pub(super) const END_LINE: &str = "-------";

/// A longer chunk must leave its end open, so that it can be interrupted (RFC 4975 7.1.1).
const LONGEST_CLOSED_CHUNK: usize = 2048;

/// The code of a response or a report (RFC 4975 10).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Status(pub u16);

impl Status {
    /// Done.
    pub const OK: Self = Self(200);
    /// A header is missing or makes no sense.
    pub(super) const BAD_REQUEST: Self = Self(400);
    /// The sender does not have the floor, or its session only receives.
    pub const FORBIDDEN: Self = Self(403);
    /// No response came in time.
    pub const TIMEOUT: Self = Self(408);
    /// Stop sending this message.
    pub(super) const STOP_SENDING: Self = Self(413);
    /// The receiver does not take this media type.
    pub(super) const UNSUPPORTED_TYPE: Self = Self(415);
    /// The paths name no session.
    pub(super) const NO_SESSION: Self = Self(481);
    /// The method is not known.
    pub(super) const UNKNOWN_METHOD: Self = Self(501);
    /// The session is bound to another connection.
    pub(super) const BOUND_ELSEWHERE: Self = Self(506);
}

/// The code, and its comment if we have one.
impl fmt::Display for Status {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let comment = match *self {
            Self::OK => " OK",
            Self::BAD_REQUEST => " Bad Request",
            Self::FORBIDDEN => " Forbidden",
            Self::TIMEOUT => " Timeout",
            Self::STOP_SENDING => " Stop Sending Message",
            Self::UNSUPPORTED_TYPE => " Unsupported Media Type",
            Self::NO_SESSION => " No Such Session",
            Self::UNKNOWN_METHOD => " Unknown Method",
            Self::BOUND_ELSEWHERE => " Session Already Bound",
            _ => "",
        };
        write!(formatter, "{:03}{comment}", self.0)
    }
}

/// What a frame's first line says that it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// A chunk of a message.
    Send,
    /// News of a message's delivery.
    Report,
    /// A request of another method.
    Unknown,
    /// The response to the request with the same transaction id.
    Response(Status),
}

/// The last character of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Flag {
    /// The message is complete.
    Last = b'$',
    /// More of it follows.
    More = b'+',
    /// It is abandoned.
    Abandoned = b'#',
}

/// Where a chunk belongs in its message, counted from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ByteRange {
    /// Its first octet.
    pub first: u64,
    /// Its last octet, if that is told. The body's real length counts.
    pub last: Option<u64>,
    /// The length of the whole message, if that is known.
    pub total: Option<u64>,
}

impl ByteRange {
    /// For `length` octets with `before` others ahead of them.
    pub(super) fn of_chunk(before: u64, length: usize, total: Option<u64>) -> Self {
        let last = (length <= LONGEST_CLOSED_CHUNK).then_some(before + length as u64);
        Self { first: before + 1, last, total }
    }
}

impl FromStr for ByteRange {
    type Err = Status;

    fn from_str(text: &str) -> Result<Self, Status> {
        // Small enough that adding a length to it cannot overflow.
        let number = |text: &str| text.parse().ok().filter(|&number: &u64| number < 1 << 62);
        let open = |text| if text == "*" { Some(None) } else { number(text).map(Some) };
        let read = || {
            let (first, rest) = text.split_once('-')?;
            let (last, total) = rest.split_once('/')?;
            let first = number(first).filter(|&first| first > 0)?;
            Some(Self { first, last: open(last)?, total: open(total)? })
        };
        read().ok_or(Status::BAD_REQUEST)
    }
}

impl fmt::Display for ByteRange {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let open = |number: Option<u64>| number.map_or("*".to_owned(), |it| it.to_string());
        write!(formatter, "{}-{}/{}", self.first, open(self.last), open(self.total))
    }
}

/// A frame up to its body.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Head {
    /// The transaction id.
    pub transaction: String,
    /// Request or response.
    pub kind: Kind,
    /// Names and values, in order.
    pub headers: Vec<(String, String)>,
}

impl Head {
    /// A request under a transaction id that no body can be made to contain. It ends in `tag`.
    pub(super) fn request(kind: Kind, tag: u32, to_path: &str, from_path: &str) -> Self {
        let transaction = format!("{:016x}{tag:08x}", unguessable());
        Self { transaction, kind, headers: Vec::new() }
            .with("To-Path", to_path)
            .with("From-Path", from_path)
    }

    /// Of a response: the tag of our request.
    pub(super) fn tag(&self) -> Option<u32> {
        u32::from_str_radix(self.transaction.get(16..)?, 16).ok()
    }

    pub(super) fn with(mut self, name: &str, value: impl fmt::Display) -> Self {
        self.headers.push((name.to_owned(), value.to_string()));
        self
    }

    /// The value of a header.
    pub fn header(&self, name: &str) -> Option<&str> {
        let found = self.headers.iter().find(|(other, _)| other.eq_ignore_ascii_case(name));
        found.map(|(_, value)| value.as_str())
    }

    pub(super) fn required(&self, name: &str) -> Result<&str, Status> {
        self.header(name).filter(|value| !value.is_empty()).ok_or(Status::BAD_REQUEST)
    }

    fn says(&self, name: &str, value: &str) -> bool {
        self.header(name).is_some_and(|found| found.eq_ignore_ascii_case(value))
    }

    /// Appends the whole frame. One with a Content-Type has a body, be it an empty one.
    pub fn write(&self, body: &[u8], flag: Flag, out: &mut Vec<u8>) {
        let Self { transaction, kind, headers } = self;
        let mut line = |line: fmt::Arguments<'_>| _ = write!(out, "{line}\r\n");
        match kind {
            Kind::Send => line(format_args!("MSRP {transaction} SEND")),
            Kind::Report => line(format_args!("MSRP {transaction} REPORT")),
            Kind::Unknown => line(format_args!("MSRP {transaction} UNKNOWN")),
            Kind::Response(status) => line(format_args!("MSRP {transaction} {status}")),
        }
        headers.iter().for_each(|(name, value)| line(format_args!("{name}: {value}")));
        if self.header("Content-Type").is_some() {
            [b"\r\n", body, b"\r\n"].into_iter().for_each(|part| out.extend_from_slice(part));
        }
        _ = write!(out, "{END_LINE}{transaction}{}\r\n", char::from(flag as u8));
    }

    /// Appends the response to this request, as far as it wants one (RFC 4975 7.1.2, 7.2).
    pub(super) fn respond(&self, status: Status, out: &mut Vec<u8>) {
        let is_wanted = !self.says("Failure-Report", "no")
            && (status != Status::OK || !self.says("Failure-Report", "partial"));
        if is_wanted {
            let first = |name| self.header(name).and_then(|it| it.split(' ').next()).unwrap_or("");
            let kind = Kind::Response(status);
            Self { transaction: self.transaction.clone(), kind, headers: Vec::new() }
                .with("To-Path", first("From-Path"))
                .with("From-Path", first("To-Path"))
                .write(&[], Flag::Last, out);
        }
    }

    /// Appends the report on the message that this chunk completed, if it wants one (RFC 4975 7.1.3).
    pub(super) fn report_success(&self, length: u64, out: &mut Vec<u8>) {
        if self.says("Success-Report", "yes") {
            let header = |name| self.header(name).unwrap_or_default();
            Self::request(Kind::Report, 0, header("From-Path"), header("To-Path"))
                .with("Message-ID", header("Message-ID"))
                .with("Byte-Range", ByteRange { first: 1, last: Some(length), total: Some(length) })
                .with("Status", format_args!("000 {}", Status::OK))
                .write(&[], Flag::Last, out);
        }
    }
}
