//! `mcdist serve` as a child process.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader, Lines};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};
use ureq::http::Request;

use super::{PATIENCE, eventually};

/// The binary under test.
pub(crate) fn mcdist() -> Command {
    let other_build = std::env::var_os("MCDIST_UNDER_TEST");
    Node::program(other_build.unwrap_or(env!("CARGO_BIN_EXE_mcdist").into()))
}

pub(crate) struct Node {
    process: Child,
    log: Arc<Mutex<Vec<Value>>>,
    agent: ureq::Agent,
    pub url: String,
}

#[derive(Debug)]
pub(crate) struct Reply {
    pub status: u16,
    pub content_type: String,
    pub retry_after: Option<u64>,
    /// It has `Mcdist-Stored: false`.
    pub is_unstored: bool,
    pub text: String,
    /// `Null` if the body is not JSON.
    pub json: Value,
}

impl Node {
    /// Any build of one of our programs, untouched by the `MCDIST_*` variables of whoever runs the tests.
    pub(crate) fn program(path: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(path);
        for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("MCDIST_")) {
            command.env_remove(name);
        }
        command
    }

    pub(crate) fn start(flags: &[&str]) -> Self {
        Self::start_command(mcdist().arg("serve").args(flags))
    }

    /// `None`, with a visible note, where the kernel denies this back end.
    pub(crate) fn on_back_end(io: &str) -> Option<Self> {
        let node = Self::start(&["--io", if io == "uring" { "auto" } else { io }]);
        let in_use = node.logged("shard started")[0]["backend"] == io;
        mcdist_testkit::need(&format!("the {io} back end"), in_use).then_some(node)
    }

    /// Takes free ports, unless the command's flags say otherwise.
    pub(crate) fn start_command(command: &mut Command) -> Self {
        let defaults = [
            ("MCDIST_BASE_PORT", "0"),
            ("MCDIST_API", "127.0.0.1:0"),
            ("MCDIST_LOG_FORMAT", "json"),
        ];
        let mut process = command.envs(defaults).stderr(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(process.stderr.take().unwrap()).lines().map_while(Result::ok);
        let log = Arc::new(Mutex::new(Vec::new()));
        let writer = Arc::clone(&log);
        std::thread::spawn(move || {
            for line in lines {
                let entry =
                    serde_json::from_str(&line).unwrap_or_else(|_| json!({ "message": line }));
                writer.lock().unwrap().push(entry);
            }
        });
        let agent = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .timeout_global(Some(PATIENCE))
            .build();
        let mut node = Self { process, log, agent: agent.into(), url: String::new() };
        eventually("the node is ready", || {
            assert_eq!(node.process.try_wait().unwrap(), None, "{:?}", node.log.lock().unwrap());
            !node.logged("ready").is_empty()
        });
        node.url = node.logged("ready")[0]["api"].as_str().unwrap().to_owned();
        node
    }

    /// The log entries so far with this message.
    pub(crate) fn logged(&self, message: &str) -> Vec<Value> {
        self.log
            .lock()
            .unwrap()
            .iter()
            .filter(|entry| entry["message"] == message)
            .cloned()
            .collect()
    }

    pub(crate) fn pid(&self) -> u32 {
        self.process.id()
    }

    pub(crate) fn whole_log(&self) -> String {
        json!(*self.log.lock().unwrap()).to_string()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.process.id().cast_signed()), signal).unwrap();
    }

    pub(crate) fn wait(&mut self) -> ExitStatus {
        eventually("the node exits", || self.process.try_wait().unwrap().is_some());
        self.process.wait().unwrap()
    }

    pub(crate) fn request(&self, method: &str, path: &str, body: &str) -> Reply {
        let request = Request::builder().method(method).uri(format!("{}{path}", self.url));
        let mut response = match method {
            "PUT" | "POST" => self.agent.run(request.body(body).unwrap()),
            _ => self.agent.run(request.body(()).unwrap()),
        }
        .unwrap();
        let content_type = response.headers().get("content-type");
        let content_type = content_type.map_or("", |value| value.to_str().unwrap()).to_owned();
        let retry_after = response.headers().get("retry-after");
        let retry_after = retry_after.map(|value| value.to_str().unwrap().parse().unwrap());
        let is_unstored = response.headers().get("mcdist-stored").is_some_and(|it| it == "false");
        let text = response.body_mut().read_to_string().unwrap();
        let json = serde_json::from_str(&text).unwrap_or_default();
        Reply {
            status: response.status().as_u16(),
            content_type,
            retry_after,
            is_unstored,
            text,
            json,
        }
    }

    /// A request that must succeed.
    #[track_caller]
    pub(crate) fn ok(&self, method: &str, path: &str, body: &Value) -> Value {
        let reply = self.request(method, path, &body.to_string());
        assert!(reply.status < 300, "{method} {path}: {reply:?}");
        reply.json
    }

    #[track_caller]
    pub(crate) fn get(&self, path: &str) -> Value {
        self.ok("GET", path, &Value::Null)
    }

    #[track_caller]
    pub(crate) fn delete(&self, path: &str) {
        self.ok("DELETE", path, &Value::Null);
    }

    /// Sets up a call, an MCVideo one unless `settings` says otherwise.
    #[track_caller]
    pub(crate) fn put_call(&self, call: &str, mut settings: Value) -> Value {
        settings.as_object_mut().unwrap().entry("service").or_insert("mcvideo".into());
        self.ok("PUT", &format!("/v1/calls/{call}"), &settings)
    }

    /// The sum of the series of `name` whose labels contain `label`.
    pub(crate) fn metric(&self, name: &str, label: &str) -> u64 {
        let text = self.request("GET", "/metrics", "").text;
        let series = text.lines().filter_map(|line| line.strip_prefix(name)?.rsplit_once(' '));
        let values: Vec<u64> = series
            .filter(|(labels, _)| {
                (labels.is_empty() || labels.starts_with('{')) && labels.contains(label)
            })
            .map(|(_, value)| value.parse().unwrap())
            .collect();
        assert!(!values.is_empty(), "no series {name} with {label} in\n{text}");
        values.iter().sum()
    }

    pub(crate) fn media_drops(&self, reason: &str) -> u64 {
        self.metric("mcdist_media_dropped_total", &format!("reason=\"{reason}\""))
    }

    pub(crate) fn control_drops(&self, reason: &str) -> u64 {
        self.metric("mcdist_control_dropped_total", &format!("reason=\"{reason}\""))
    }

    pub(crate) fn events(&self, last_event_id: Option<u64>) -> EventStream {
        let mut request = self.agent.get(format!("{}/v1/events", self.url));
        if let Some(id) = last_event_id {
            request = request.header("Last-Event-ID", id.to_string());
        }
        let response = request.call().unwrap();
        assert_eq!(response.headers()["content-type"], "text/event-stream");
        EventStream(BufReader::new(response.into_body().into_reader()).lines())
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

pub(crate) struct EventStream(Lines<BufReader<ureq::BodyReader<'static>>>);

impl EventStream {
    /// Reads on to the next event of this type.
    #[track_caller]
    pub(crate) fn find_type(&mut self, kind: &str) -> Value {
        self.find(|(_, event)| event["type"] == kind).expect("the stream ended").1
    }
}

impl Iterator for EventStream {
    /// An event's id and data.
    type Item = (u64, Value);

    fn next(&mut self) -> Option<Self::Item> {
        let mut field = |name: &str| {
            self.0.find_map(|line| {
                line.unwrap().strip_prefix(name).map(|value| value.trim().to_owned())
            })
        };
        let id = field("id:")?.parse().unwrap();
        Some((id, serde_json::from_str(&field("data:")?).unwrap()))
    }
}
