//! Finds the frames in a TCP stream. A frame has no length: it ends at a line that repeats its
//! transaction id (RFC 4975 7.1).

use std::sync::Arc;

use memchr::memmem;

use super::frame::END_LINE;
use super::{ByteRange, Flag, Head, Kind, Status};

const LONGEST_HEAD: usize = 4096;
pub(super) const LONGEST_PIECE: usize = 16 * 1024;

/// Why a stream cannot be read any further.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed MSRP: {0}")]
pub struct Malformed(&'static str);

/// A frame, or up to 16 KiB of the body of a longer one.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Piece {
    /// The head of its frame.
    pub head: Arc<Head>,
    /// How much of the frame's body was in earlier pieces.
    pub offset: u64,
    /// Its part of the body.
    pub body: Vec<u8>,
    /// The frame's flag, in its last piece.
    pub flag: Option<Flag>,
}

impl Piece {
    /// How many octets of its message come before it, and how many the message has if that is told.
    pub(super) fn place(&self) -> Result<(u64, Option<u64>), Status> {
        let range = self.head.header("Byte-Range").map(str::parse::<ByteRange>).transpose()?;
        let (first, total) = range.map_or((1, None), |range| (range.first, range.total));
        Ok((first - 1 + self.offset, total))
    }

    /// Whether it is a SEND that only binds the connection or keeps it open (RFC 4975 5.4).
    pub(super) fn is_bodiless(&self) -> bool {
        self.body.is_empty() && self.head.header("Content-Type").is_none()
    }
}

#[derive(Debug)]
struct Body {
    head: Arc<Head>,
    /// What ends it, but for the flag and the line's end.
    marker: Vec<u8>,
    offset: u64,
    /// How much of the unread input is known not to begin the marker.
    searched: usize,
}

/// Reads one direction of one connection. Between calls that drain it, it holds no more than a
/// head or a piece, however long the frames are.
#[derive(Debug, Default)]
pub struct Decoder {
    input: Vec<u8>,
    read: usize,
    body: Option<Body>,
}

impl Decoder {
    /// Takes the next octets of the stream.
    pub fn push(&mut self, octets: &[u8]) {
        self.input.extend_from_slice(octets);
    }

    /// The next piece, unless that needs more input.
    pub fn pop(&mut self) -> Result<Option<Piece>, Malformed> {
        let piece = match self.body {
            Some(_) => self.read_body(),
            None => self.read_head()?,
        };
        if piece.is_none() {
            self.input.drain(..std::mem::take(&mut self.read));
            if self.input.is_empty() {
                self.input.shrink_to_fit();
            }
        }
        Ok(piece)
    }

    /// How many octets it holds.
    pub fn held(&self) -> usize {
        self.input.len()
    }

    /// The head of the frame whose body is being read.
    pub(super) fn open_frame(&self) -> Option<&Head> {
        self.body.as_ref().map(|body| &*body.head)
    }

    fn read_head(&mut self) -> Result<Option<Piece>, Malformed> {
        let unread = &self.input[self.read..];
        let window = &unread[..unread.len().min(LONGEST_HEAD)];
        let mut head: Option<Head> = None;
        let mut start = 0;
        for end in memmem::find_iter(window, b"\r\n") {
            let line = str::from_utf8(&window[start..end]).ok();
            // A stray line break, passed on, would let one member write headers to the others.
            let line = line.filter(|line| !line.contains(|it: char| it.is_control() && it != '\t'));
            let line = line.ok_or(Malformed("a header is not text"))?;
            start = end + 2;
            head = Some(match head {
                None => read_first_line(line).ok_or(Malformed("not a request or a response"))?,
                Some(head) if line.is_empty() => {
                    let marker = format!("\r\n{END_LINE}{}", head.transaction).into_bytes();
                    self.body = Some(Body { head: head.into(), marker, offset: 0, searched: 0 });
                    self.read += start;
                    return Ok(self.read_body());
                }
                Some(head) if line.starts_with(END_LINE) => {
                    let flag = match line[END_LINE.len()..].strip_prefix(&*head.transaction) {
                        Some(flag) if flag.len() == 1 => read_flag(flag.as_bytes()[0]),
                        _ => None,
                    };
                    let flag = Some(flag.ok_or(Malformed("the end line is another frame's"))?);
                    self.read += start;
                    return Ok(Some(Piece { head: head.into(), offset: 0, body: vec![], flag }));
                }
                Some(head) => {
                    let header = line.split_once(':').ok_or(Malformed("a header has no colon"))?;
                    head.with(header.0, header.1.trim())
                }
            });
        }
        if window.len() < LONGEST_HEAD { Ok(None) } else { Err(Malformed("the head is too long")) }
    }

    fn read_body(&mut self) -> Option<Piece> {
        let body = self.body.as_mut()?;
        let unread = &self.input[self.read..];
        let ending = body.marker.len() + 3;
        let window = &unread[..unread.len().min(LONGEST_PIECE + ending)];
        let end = memmem::find_iter(&window[body.searched..], &body.marker).find_map(|found| {
            let length = body.searched + found;
            let [flag, b'\r', b'\n', ..] = window[length + body.marker.len()..] else {
                return None;
            };
            Some((length, read_flag(flag)?))
        });
        if end.is_none() && window.len() < LONGEST_PIECE + ending {
            body.searched = window.len().saturating_sub(ending);
            return None;
        }
        let (length, flag) = end.map_or((LONGEST_PIECE, None), |(at, flag)| (at, Some(flag)));
        let head = Arc::clone(&body.head);
        let piece = Piece { head, offset: body.offset, body: window[..length].to_vec(), flag };
        (body.offset, body.searched) = (body.offset + length as u64, 0);
        self.read += length;
        if flag.is_some() {
            self.read += ending;
            self.body = None;
        }
        Some(piece)
    }
}

fn read_first_line(line: &str) -> Option<Head> {
    let mut words = line.strip_prefix("MSRP ")?.split(' ');
    let transaction = words.next().filter(|id| is_identifier(id))?.to_owned();
    let kind = match words.next()? {
        "SEND" => Kind::Send,
        "REPORT" => Kind::Report,
        code if code.starts_with(|first: char| first.is_ascii_digit()) => {
            Kind::Response(Status(code.parse().ok()?))
        }
        _ => Kind::Unknown,
    };
    Some(Head { transaction, kind, headers: Vec::new() })
}

fn read_flag(octet: u8) -> Option<Flag> {
    [Flag::Last, Flag::More, Flag::Abandoned].into_iter().find(|&flag| flag as u8 == octet)
}

/// RFC 4975 9, but for its least length, which some peers ignore.
fn is_identifier(text: &str) -> bool {
    (1..=32).contains(&text.len())
        && text.bytes().all(|octet| octet.is_ascii_alphanumeric() || b".-+%=".contains(&octet))
}
