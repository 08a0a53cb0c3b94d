//! The subcommands, and the flags and output that several of them share.

mod backfill;
mod console;
mod inbox;
mod keygen;
mod listen;
mod payments;
mod providers;
mod send;
mod serve;
mod shared;
mod trigger;
mod verify;

use clap::{CommandFactory, Parser};

use crate::failure::Result;
use crate::output;
use crate::server::{log, spool};

/// Sends, verifies, receives and operates webhooks.
#[derive(Parser)]
#[command(
    name = "tower-webhook",
    version,
    after_help = "\
Example:
  tower-webhook keygen --provider stripe --out keys
  tower-webhook listen --provider stripe --key-file keys/secret.key &
  tower-webhook send --provider stripe --key-file keys/secret.key --event charge.refunded http://127.0.0.1:3000

Exit status: 0 done or valid, 1 invalid or refused, 2 wrong call or configuration."
)]
pub(crate) enum Command {
    Providers(providers::Providers),
    Keygen(keygen::Keygen),
    Send(send::Send),
    Verify(verify::Verify),
    Listen(listen::Listen),
    Serve(serve::Serve),
    #[cfg(unix)]
    Reload(serve::Reload),
    Inbox(inbox::InboxCommand),
    Payments(payments::PaymentsCommand),
    Console(console::ConsoleCommand),
    Backfill(backfill::Backfill),
    Trigger(trigger::Trigger),
    /// Prints a completion script for a shell
    #[command(after_help = "Example:\n  source <(tower-webhook completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

pub(crate) async fn run(command: Command) -> Result {
    let is_server = matches!(
        command,
        Command::Listen(_) | Command::Serve(_) | Command::Console(_)
    );
    match command {
        // The format of its log is in its file.
        Command::Serve(_) => {}
        _ if is_server => log::start_for_tool(|| &*spool::ERRORS),
        _ => log::start_for_tool(std::io::stderr),
    }

    let result = match command {
        Command::Providers(providers) => providers.run(),
        Command::Keygen(keygen) => keygen.run(),
        Command::Send(send) => send.run().await,
        Command::Verify(verify) => verify.run().await,
        Command::Listen(listen) => listen.run().await,
        Command::Serve(serve) => serve.run().await,
        #[cfg(unix)]
        Command::Reload(reload) => reload.run().await,
        Command::Inbox(inbox) => inbox.run().await,
        Command::Payments(payments) => payments.run().await,
        Command::Console(console) => console.run().await,
        Command::Backfill(backfill) => backfill.run().await,
        Command::Trigger(trigger) => trigger.run().await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "tower-webhook", &mut script);
            output::bytes(&script)
        }
    };
    if is_server {
        spool::ERRORS.drain().await;
    }
    result
}
