//! An SRTCP peer made of libsrtp2.

use std::io::{BufRead, BufReader, Read, Write};
use std::path::Path;
use std::process::{ChildStdout, Command, Stdio};

use serde_json::Value;

use super::{Folder, Process};

pub(crate) struct Libsrtp {
    process: Process,
    replies: BufReader<ChildStdout>,
}

impl Libsrtp {
    /// Takes a key in the API's form. `None`, with a visible note, without the library.
    pub(crate) fn start(key: &Value, encrypts: bool) -> Option<Self> {
        if !mcdist_testkit::need("libsrtp2-dev", Path::new("/usr/include/srtp2").exists()) {
            return None;
        }
        let folder = Folder::new();
        let program = folder.path().join("libsrtp");
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/node/harness/libsrtp.c");
        Process::spawn(Command::new("cc").args([source, "-lsrtp2", "-o"]).arg(&program))
            .expect_success();
        let field = |name: &str| key[name].as_str().unwrap_or_default();
        let mut command = Command::new(program);
        command.args([&[field("key"), field("salt")].concat(), field("mki")]);
        command.arg(if encrypts { "encrypt" } else { "authenticate" });
        let mut process = Process::spawn(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
        Some(Self { replies: BufReader::new(process.0.stdout.take().unwrap()), process })
    }

    pub(crate) fn protect(&mut self, rtcp: &[u8]) -> Vec<u8> {
        self.ask("protect", rtcp)
    }

    /// Panics if libsrtp finds it forged or replayed.
    #[track_caller]
    pub(crate) fn unprotect(&mut self, srtcp: &[u8]) -> Vec<u8> {
        self.ask("unprotect", srtcp)
    }

    #[track_caller]
    fn ask(&mut self, verb: &str, packet: &[u8]) -> Vec<u8> {
        let hex: String = packet.iter().map(|octet| format!("{octet:02x}")).collect();
        writeln!(self.process.0.stdin.as_ref().unwrap(), "{verb} {hex}").unwrap();
        let reply = self.replies.by_ref().lines().next().unwrap().unwrap();
        assert_ne!(reply, "refused", "libsrtp would not {verb} {hex}");
        let octet = |at: usize| u8::from_str_radix(&reply[at..at + 2], 16).unwrap();
        (0..reply.len()).step_by(2).map(octet).collect()
    }
}
