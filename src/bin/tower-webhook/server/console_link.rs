//! Hands the link with the console's token to the person who started the process, and to no log.

use std::io::{self, IsTerminal, Write};
use std::net::SocketAddr;

use tempfile::NamedTempFile;
use tower_webhook::console::{Access, Token};

use crate::failure::{Failure, Result};
use crate::{input, output};

/// Who may be shown the link on standard output.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Reader {
    /// Any other output may be collected in a log.
    Terminal,
    Anyone,
}

pub(crate) struct ConsoleLink {
    token: Token,
    /// Has the link if that could not be shown, and is deleted with this value.
    _file: Option<NamedTempFile>,
}

impl ConsoleLink {
    /// Makes a token, and prints its link or the name of a private file with it.
    pub(crate) fn publish(address: SocketAddr, reader: Reader) -> Result<Self> {
        let token = Token::random().map_err(Failure::failed)?;
        let link = token.link(address);
        let (line, file) = if reader == Reader::Anyone || io::stdout().is_terminal() {
            (link, None)
        } else {
            match private_file(&link) {
                Ok(file) => (
                    format!("the console's link is in {}", file.path().display()),
                    Some(file),
                ),
                Err(error) => (
                    format!(
                        "the console's link cannot be saved ({}); set a password",
                        error.kind()
                    ),
                    None,
                ),
            }
        };
        // A server goes on although nobody reads its output.
        let _ = output::line(line);
        Ok(Self { token, _file: file })
    }

    pub(crate) fn access(&self) -> Access {
        Access::token(&self.token, input::user_name())
    }
}

/// Only this user can read it.
fn private_file(link: &str) -> io::Result<NamedTempFile> {
    // systemd can hide a service's temporary folder, and names this one instead.
    let folder = std::env::var_os("RUNTIME_DIRECTORY").map_or_else(std::env::temp_dir, Into::into);
    let mut file = NamedTempFile::with_prefix_in("tower-webhook-console-", folder)?;
    writeln!(file, "{link}").map(|()| file)
}
