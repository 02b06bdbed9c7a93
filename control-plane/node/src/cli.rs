//! The command line.

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::{client, demo, serve};

/// The media plane for mission-critical group calls.
#[derive(Parser)]
#[command(name = "mcdist", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a media node
    Serve(Box<serve::Options>),
    /// Play through a group call on loopback, with a real node and three real clients
    Demo,
    /// Take part in a call as a handset
    Client(Box<client::Options>),
}

/// Runs `mcdist` with the arguments of this process.
pub fn main() -> ExitCode {
    let result = match Cli::parse().command {
        Command::Serve(options) => serve::run(&options),
        Command::Demo => demo::run(),
        Command::Client(options) => client::run(&options),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
