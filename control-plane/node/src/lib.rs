//! A media node for mission-critical group calls.
