//! Codecs, SDP and state machines for mission-critical media control.
