//! GStreamer: one pipeline, with a `udpsrc ! multiudpsink` branch for each call.

use mcdist_bench::{Crowd, Uplink};

use super::{SOCKET_BUFFER_BYTES, comma_separated, uplink};

const FIRST_PORT: u16 = 20_000;

pub(super) fn uplinks(crowd: &Crowd) -> Vec<Uplink> {
    (FIRST_PORT..)
        .take(crowd.addresses().len())
        .enumerate()
        .map(|(call, port)| uplink(call, port))
        .collect()
}

/// It neither waits for the clock nor keeps what a relay has no use for.
pub(super) fn command(crowd: &Crowd) -> Vec<String> {
    let mut line = String::from("gst-launch-1.0 --quiet");
    for (port, call) in (FIRST_PORT..).zip(crowd.addresses()) {
        let clients = comma_separated(&call.receivers);
        line += &format!(
            " udpsrc port={port} buffer-size={SOCKET_BUFFER_BYTES} retrieve-sender-address=false ! \
             multiudpsink clients={clients} buffer-size={SOCKET_BUFFER_BYTES} sync=false \
             async=false enable-last-sample=false"
        );
    }
    line.split(' ').map(str::to_owned).collect()
}
