//! The real `mcdist` binary, driven through real sockets.

mod api;
mod bad_input;
mod calls_file;
mod events;
mod guarantees;
mod harness;
mod members;
mod serve;
