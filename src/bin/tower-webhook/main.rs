//! The `tower-webhook` command: test, debug, receive and operate webhooks. It uses the public API
//! alone.

mod commands;
mod config;
mod escape;
mod failure;
mod input;
mod output;
mod server;

use std::process::ExitCode;

use clap::Parser;

use crate::commands::{Command, run};
use crate::failure::Failure;

#[tokio::main]
async fn main() -> ExitCode {
    let result = match Command::try_parse() {
        Ok(command) => run(command).await,
        Err(error) => Failure::from_clap(&error),
    };
    result.map_or_else(Failure::report, |()| ExitCode::SUCCESS)
}
