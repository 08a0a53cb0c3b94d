//! Which database a call uses.

use std::fmt;

use reqwest::Url;
use tower_webhook::inbox::{Dialect, Inbox};

use crate::failure::{Blame, Failure, Result};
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

    /// Neither makes nor upgrades the tables.
    pub(crate) async fn open(&self) -> Result<Inbox> {
        Inbox::builder().existing_only().connect(&self.url).await.blame(self.source())
    }

    /// What to blame for an error.
    pub(crate) fn source(&self) -> &'static str {
        if self.is_from_environment { "DATABASE_URL (for --inbox)" } else { "--inbox" }
    }
}

impl fmt::Display for NamedDatabase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let address = match Dialect::from_url(&self.url) {
            Ok(Dialect::Sqlite) => self.url.split('?').next().map(str::to_owned),
            _ => self.url.parse().ok().map(|url| server_address(&url)),
        };
        let source = if self.is_from_environment { VARIABLE } else { "--inbox" };
        write!(f, "{} (from {source})", output::escaped(address.as_deref().unwrap_or("…")))
    }
}

fn server_address(url: &Url) -> String {
    // These parameters take the place of the URL's own parts. Any other may be a password.
    let parameters = url.query_pairs().filter(|(name, _)| matches!(&**name, "host" | "port" | "dbname"));
    let query = Vec::from_iter(parameters.map(|(name, value)| format!("{name}={value}"))).join("&");
    let separator = if query.is_empty() { "" } else { "?" };
    let port = url.port().map(|port| format!(":{port}")).unwrap_or_default();
    format!("{}://{}{port}{}{separator}{query}", url.scheme(), url.host_str().unwrap_or_default(), url.path())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_database_is_shown_without_its_credentials() {
        for (url, shown) in [
            ("postgres://ada:hidden@db.example:5433/shop?sslmode=require", "postgres://db.example:5433/shop"),
            ("postgres:///shop?password=hidden&host=/run/postgresql", "postgres:///shop?host=/run/postgresql"),
            ("postgres://ada:hid?den@db.example/shop", "…"),
            ("sqlite://data/my inbox.db?mode=rwc", "sqlite://data/my inbox.db"),
        ] {
            assert_eq!(NamedDatabase::from_flag(url).to_string(), format!("{shown} (from --inbox)"));
        }
    }
}
