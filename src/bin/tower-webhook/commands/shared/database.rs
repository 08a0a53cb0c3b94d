//! Which database a call uses.

use std::fmt;

use tower_webhook::inbox::Dialect;

use crate::failure::{Failure, Result};
use crate::output;

pub(crate) const VARIABLE: &str = "DATABASE_URL";

#[derive(clap::Args)]
pub(crate) struct Database {
    /// The inbox's database: sqlite://FILE or postgres://… [default: the variable DATABASE_URL]
    #[arg(long, value_name = "DATABASE_URL", global = true)]
    inbox: Option<String>,
}

/// Displayed, it says which database it is and where its name came from, and never shows a password.
pub(crate) struct NamedDatabase {
    pub(crate) url: String,
    pub(crate) is_from_environment: bool,
}

impl Database {
    /// An empty `--inbox` names none, whatever the environment holds.
    fn named(&self) -> Option<NamedDatabase> {
        let url = self.inbox.clone().or_else(|| std::env::var(VARIABLE).ok()).filter(|url| !url.is_empty())?;
        Some(NamedDatabase { url, is_from_environment: self.inbox.is_none() })
    }

    pub(crate) fn has_flag(&self) -> bool {
        self.inbox.is_some()
    }

    pub(crate) fn required(&self) -> Result<NamedDatabase> {
        self.named().ok_or_else(|| Failure::usage("name the database with --inbox or DATABASE_URL"))
    }
}

impl NamedDatabase {
    pub(crate) fn from_flag(url: &str) -> Self {
        Self { url: url.to_owned(), is_from_environment: false }
    }

    /// What to blame for an error.
    pub(crate) fn source(&self) -> &'static str {
        if self.is_from_environment { "DATABASE_URL (for --inbox)" } else { "--inbox" }
    }
}

impl fmt::Display for NamedDatabase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (address, query) = self.url.split_once('?').unwrap_or((&self.url, ""));
        // These parameters take the place of the URL's own parts. Any other may be a password.
        let is_part_of_address =
            |parameter: &&str| ["host=", "port=", "dbname="].iter().any(|name| parameter.starts_with(name));
        let parameters: Vec<_> = query.split('&').filter(is_part_of_address).collect();
        let address = match (Dialect::from_url(address), address.split_once("://")) {
            (Ok(Dialect::Postgres), Some((scheme, rest))) => {
                format!("{scheme}://{}", rest.rsplit('@').next().unwrap_or_default())
            }
            _ => address.to_owned(),
        };
        let separator = if parameters.is_empty() { "" } else { "?" };
        let source = if self.is_from_environment { VARIABLE } else { "--inbox" };
        write!(f, "{} (from {source})", output::escaped(&format!("{address}{separator}{}", parameters.join("&"))))
    }
}
