//! A handset's side of a mission-critical call, on real sockets.

#![forbid(unsafe_code)]

mod api;

pub use api::{Api, ApiError};
