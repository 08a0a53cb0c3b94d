//! How a call ends badly, and the exit status for it.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use tower_webhook::{ConfigError, ConfigErrorKind, inbox};

use crate::escape::escaped;

pub(crate) type Result<T = ()> = std::result::Result<T, Failure>;

pub(crate) enum Failure {
    /// Invalid or refused, and the output has said so.
    Negative,
    /// The work could not be done.
    Failed(String),
    /// The call or the configuration is wrong.
    Usage(String),
    /// Whoever read the output has gone, which is their business.
    ClosedPipe,
}

impl Failure {
    pub(crate) fn failed(error: impl Display) -> Self {
        Self::Failed(message(error))
    }

    pub(crate) fn usage(error: impl Display) -> Self {
        Self::Usage(message(error))
    }

    pub(crate) fn of_output(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::ClosedPipe,
            _ => Self::failed(format_args!("standard output: {error}")),
        }
    }

    /// clap also reports `--help` and `--version` as errors.
    pub(crate) fn from_clap(error: &clap::Error) -> Result {
        if !error.use_stderr() {
            return error.print().map_err(Self::of_output);
        }
        Err(Self::Usage(
            error.render().to_string().trim_end().to_owned(),
        ))
    }

    /// What went wrong, for a log.
    pub(crate) fn reason(&self) -> String {
        let (Self::Failed(message) | Self::Usage(message)) = self else {
            return String::new();
        };
        without_passwords(message.trim_start_matches("error: "))
    }

    pub(crate) fn report(self) -> ExitCode {
        if let Self::Failed(message) | Self::Usage(message) = &self {
            let _ = writeln!(io::stderr(), "{}", without_passwords(message));
        }
        ExitCode::from(match self {
            Self::ClosedPipe => 0,
            Self::Negative | Self::Failed(_) => 1,
            Self::Usage(_) => 2,
        })
    }
}

/// A filter or a setting that the inbox cannot use is a wrong call.
impl From<inbox::Error> for Failure {
    fn from(error: inbox::Error) -> Self {
        if error.kind() == inbox::ErrorKind::Config {
            Self::usage(error)
        } else {
            Self::failed(error)
        }
    }
}

fn message(error: impl Display) -> String {
    escaped(&format!("error: {error}"))
}

/// Blames a flag or a file for an error.
pub(crate) trait Blame<T> {
    fn blame(self, culprit: impl Display) -> Result<T>;
}

impl<T, E: Display> Blame<T> for std::result::Result<T, E> {
    fn blame(self, culprit: impl Display) -> Result<T> {
        self.map_err(|error| Failure::usage(format_args!("{culprit}: {error}")))
    }
}

/// Blames `url` for an error about a URL, and `other` for any other.
pub(crate) fn blame_url_or<T>(
    result: std::result::Result<T, ConfigError>,
    url: impl Display,
    other: impl Display,
) -> Result<T> {
    match &result {
        Err(error) if error.kind() == ConfigErrorKind::Url => result.blame(url),
        _ => result.blame(other),
    }
}

/// A database URL given in the wrong place would otherwise be quoted back whole.
fn without_passwords(message: &str) -> String {
    let hide = |word: &str| match word.split_once("://") {
        Some((scheme, rest)) if rest.contains('@') || rest.contains("password=") => {
            format!(
                "{scheme}://…{}",
                &rest[rest.trim_end().trim_end_matches(['\'', ':']).len()..]
            )
        }
        _ => word.to_owned(),
    };
    message
        .split_inclusive(char::is_whitespace)
        .map(hide)
        .collect()
}
