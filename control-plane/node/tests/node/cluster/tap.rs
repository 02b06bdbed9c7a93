//! A TCP relay before etcd or a node that loses chosen replies, as a firewall may.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;

use super::Etcd;
use crate::harness::eventually;

pub(super) struct Tap {
    pub url: String,
    rule: Arc<Rule>,
}

#[derive(Default)]
struct Rule {
    wanted: Mutex<Option<&'static str>>,
    silenced: AtomicUsize,
}

impl Tap {
    pub(super) fn before(etcd: &Etcd) -> Self {
        Self::before_url(&etcd.urls[0])
    }

    pub(super) fn before_url(server: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let server = server.trim_start_matches("http://").to_owned();
        let tap = Self { url, rule: Arc::default() };
        let rule = Arc::clone(&tap.rule);
        thread::spawn(move || {
            for node in listener.incoming().map_while(Result::ok) {
                let Ok(etcd) = TcpStream::connect(&server) else { continue };
                let rule = Arc::clone(&rule);
                thread::spawn(move || rule.relay(&node, &etcd));
            }
        });
        tap
    }

    /// Until [`Self::mend`], a connection falls silent for good at a reply to a request with this text.
    pub(super) fn silence(&self, text: &'static str) {
        self.rule.silenced.store(0, SeqCst);
        *self.rule.wanted.lock().unwrap() = Some(text);
    }

    pub(super) fn await_silence(&self) {
        eventually("a reply is lost", || self.rule.silenced.load(SeqCst) > 0);
    }

    pub(super) fn mend(&self) {
        *self.rule.wanted.lock().unwrap() = None;
    }
}

impl Rule {
    fn relay(&self, node: &TcpStream, etcd: &TcpStream) {
        let (request, mut is_silent) = (Mutex::new(String::new()), false);
        thread::scope(|scope| {
            scope.spawn(|| {
                copy(node, etcd, |text| {
                    let mut request = request.lock().unwrap();
                    if text.starts_with("POST ") {
                        request.clear();
                    }
                    *request += text;
                    true
                });
            });
            copy(etcd, node, |_| {
                let wanted = *self.wanted.lock().unwrap();
                is_silent |= wanted.is_some_and(|text| request.lock().unwrap().contains(text));
                self.silenced.fetch_add(is_silent.into(), SeqCst);
                !is_silent
            });
        });
    }
}

fn copy(mut from: &TcpStream, mut to: &TcpStream, mut passes: impl FnMut(&str) -> bool) {
    let mut buffer = vec![0; 1 << 16];
    let _ = to.set_nodelay(true);
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        let octets = &buffer[..length];
        if passes(&String::from_utf8_lossy(octets)) && to.write_all(octets).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Both);
}
