//! `console`: serves the console for any inbox.

use std::time::Duration;

use axum::Router;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tower_webhook::console::{Access, Console};

use super::shared::database::Database;
use crate::failure::{Blame, Failure, Result};
use crate::server::console_link::{ConsoleLink, Reader};
use crate::server::limits::ServerLimits;
use crate::server::spool::ERRORS;
use crate::server::{listener, signals};
use crate::{input, output};

const PASSWORD_VARIABLE: &str = "CONSOLE_PASSWORD";

/// Serves the console for an inbox, and prints its link
///
/// On loopback the link holds a token, and actions are recorded under your user name. Where the
/// output is not a terminal, the link goes into a private file, whose name is printed. Any other
/// address needs a password, which is asked for as the user "admin".
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  tower-webhook console --inbox sqlite://webhooks.db --read-only"
)]
pub(crate) struct ConsoleCommand {
    #[command(flatten)]
    database: Database,
    /// The address to listen on; port 0 picks a free one
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:3001")]
    bind: String,
    /// Shows everything, and changes nothing
    #[arg(long)]
    read_only: bool,
    /// An environment variable with a password, in place of the token [default beyond loopback:
    /// CONSOLE_PASSWORD]
    #[arg(long, value_name = "NAME")]
    password_env: Option<String>,
    /// Prints the link with its token also where the output is not a terminal, for a script
    #[arg(long, conflicts_with = "password_env")]
    print_link: bool,
    /// Hides this field's values in bodies and errors
    #[arg(long, value_name = "FIELD", value_parser = input::not_empty())]
    mask: Vec<String>,
    #[command(flatten)]
    limits: ServerLimits,
}

impl ConsoleCommand {
    pub(crate) async fn run(self) -> Result {
        let named = self.database.required()?;
        let flag = format!("--bind {}", self.bind);
        let addresses: Vec<_> = tokio::net::lookup_host(&self.bind)
            .await
            .blame(&flag)?
            .collect();
        let password = self.password(addresses.iter().all(|address| address.ip().is_loopback()))?;
        let inbox = named.open().await?;
        let listener = TcpListener::bind(&*addresses).await.blame(&flag)?;
        let address = listener.local_addr().map_err(Failure::failed)?;
        let interrupted = signals::interrupted().map_err(Failure::failed)?;
        let mut link = None;
        let reader = if self.print_link {
            Reader::Anyone
        } else {
            Reader::Terminal
        };
        let access = match password {
            Some(access) => output::line(format_args!("http://{address}/")).map(|()| access)?,
            None => link.insert(ConsoleLink::publish(address, reader)?).access(),
        };
        let console = Console::new(inbox.clone(), access).mask(&self.mask);
        let app = Router::new().fallback_service(if self.read_only {
            console.read_only()
        } else {
            console
        });

        ERRORS.line(format!("listening on http://{address}"));
        ERRORS.line(format!("this is the console for the inbox {named}"));
        let stop = CancellationToken::new();
        let server = tokio::spawn(listener::serve(listener, app, self.limits, stop.clone()));
        interrupted.await;
        stop.cancel();
        let _ = server.await;
        let _ = tokio::time::timeout(Duration::from_secs(3), inbox.close()).await;
        Ok(())
    }

    fn password(&self, is_loopback: bool) -> Result<Option<Access>> {
        let password = match &self.password_env {
            Some(name) => input::variable("--password-env", name)?,
            None if is_loopback => return Ok(None),
            None => std::env::var(PASSWORD_VARIABLE).map_err(|_| {
                let advice = format!(
                    "set {PASSWORD_VARIABLE}, or name another variable with --password-env"
                );
                Failure::usage(format_args!(
                    "--bind {}: beyond loopback the console needs a password; {advice}",
                    self.bind
                ))
            })?,
        };
        Access::password(password).map(Some).map_err(Failure::usage)
    }
}
