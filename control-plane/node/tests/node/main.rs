//! The real `mcdist` binary, driven through real sockets.

mod access;
mod admission;
mod api;
mod bad_input;
mod bridge;
mod calls_file;
mod client;
mod cluster;
mod demo;
mod events;
mod ffmpeg;
mod guarantees;
mod handsets;
mod harness;
mod limits;
mod links;
mod mcptt;
mod members;
mod off_network;
mod operate;
mod poc;
mod recovery;
mod serve;
mod service;
mod srtp;
