//! rtpengine in user space: each sender publishes, and each receiver subscribes.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use mcdist_bench::{CallAddresses, Crowd, Uplink};
use serde_json::{Value, json};

use super::uplink;
use crate::network::RELAY;

const CONTROL_PORT: u16 = 2223;

/// One worker for its one core, and no logging of each call.
pub(super) fn command() -> Vec<String> {
    let line = format!(
        "rtpengine --config-file=none --foreground --log-stderr --log-level=3 --table=-1 \
         --interface={RELAY} --listen-ng={RELAY}:{CONTROL_PORT} --num-threads=1 \
         --timeout=3600 --port-min=30000 --port-max=40000"
    );
    line.split(' ').map(str::to_owned).collect()
}

/// A client of its "ng" control protocol, in the JSON form.
pub(super) struct Control {
    socket: UdpSocket,
    cookie: u64,
}

impl Control {
    pub(super) fn connect() -> Result<Self> {
        let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?;
        socket.connect((RELAY, CONTROL_PORT))?;
        socket.set_read_timeout(Some(Duration::from_millis(50)))?;
        let mut control = Self { socket, cookie: 0 };
        control.ask(&json!({ "command": "ping" }))?;
        control.socket.set_read_timeout(Some(Duration::from_secs(10)))?;
        Ok(control)
    }

    pub(super) fn set_up(&mut self, crowd: &Crowd) -> Result<Vec<Uplink>> {
        let calls = crowd.addresses().enumerate();
        calls.map(|(index, call)| Ok(uplink(index, self.set_up_call(index, &call)?))).collect()
    }

    /// Returns the port that takes the sender's media.
    fn set_up_call(&mut self, index: usize, call: &CallAddresses) -> Result<u16> {
        let id = format!("call-{index}");
        let payload_type = call.group.shape.media.payload_type();
        let sdp = description(call.sender, payload_type, "sendonly");
        let published = self.ask(
            &json!({ "command": "publish", "call-id": id, "from-tag": "sender", "sdp": sdp }),
        )?;
        for &receiver in &call.receivers {
            let offer = self.ask(
                &json!({ "command": "subscribe request", "call-id": id, "from-tag": "sender" }),
            )?;
            self.ask(&json!({
                "command": "subscribe answer",
                "call-id": id,
                "from-tag": "sender",
                "to-tag": offer["to-tag"],
                "sdp": description(receiver, payload_type, "recvonly"),
            }))?;
        }
        let media = published["sdp"].as_str().and_then(|sdp| sdp.split_once("m=audio "));
        let port = media.and_then(|(_, rest)| rest.split(' ').next()?.parse().ok());
        port.with_context(|| format!("rtpengine gave no port: {published}"))
    }

    fn ask(&mut self, request: &Value) -> Result<Value> {
        self.cookie += 1;
        let cookie = format!("{} ", self.cookie);
        self.socket.send(format!("{cookie}{request}").as_bytes())?;
        let mut buffer = [0; 4096];
        let length = self.socket.recv(&mut buffer).context("rtpengine did not answer")?;
        let reply = buffer[..length].strip_prefix(cookie.as_bytes());
        let reply: Value =
            serde_json::from_slice(reply.context("rtpengine answered out of turn")?)?;
        ensure!(reply["result"] != "error", "rtpengine refused {}: {reply}", request["command"]);
        Ok(reply)
    }
}

/// It publishes only codecs that it knows, so video too is declared as Opus. It forwards the
/// payload unread.
fn description(address: SocketAddr, payload_type: u8, direction: &str) -> String {
    let (host, port) = (address.ip(), address.port());
    format!(
        "v=0\r\no=- 1 1 IN IP4 {host}\r\ns=-\r\nc=IN IP4 {host}\r\nt=0 0\r\n\
         m=audio {port} RTP/AVP {payload_type}\r\na=rtpmap:{payload_type} opus/48000/2\r\n\
         a={direction}\r\n"
    )
}
