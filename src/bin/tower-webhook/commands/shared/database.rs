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

/// Displayed, it says which database it is and where its name came from, and never shows a
/// password.
pub(crate) struct NamedDatabase {
    pub(crate) url: String,
    pub(crate) is_from_environment: bool,
}

impl Database {
    /// An empty `--inbox` names none, whatever the environment holds.
    fn named(&self) -> Option<NamedDatabase> {
        let url = self
            .inbox
            .clone()
            .or_else(|| std::env::var(VARIABLE).ok())
            .filter(|url| !url.is_empty())?;
        Some(NamedDatabase {
            url,
            is_from_environment: self.inbox.is_none(),
        })
    }

    pub(crate) fn has_flag(&self) -> bool {
        self.inbox.is_some()
    }

    pub(crate) fn required(&self) -> Result<NamedDatabase> {
        self.named()
            .ok_or_else(|| Failure::usage("name the database with --inbox or DATABASE_URL"))
    }
}

impl NamedDatabase {
    pub(crate) fn from_flag(url: &str) -> Self {
        Self {
            url: url.to_owned(),
            is_from_environment: false,
        }
    }

    /// Neither makes nor upgrades the tables.
    pub(crate) async fn open(&self) -> Result<Inbox> {
        Inbox::builder()
            .existing_only()
            .connect(&self.url)
            .await
            .blame(self.source())
    }

    /// The URL, unless it can hold a credential.
    pub(crate) fn url_to_show(&self) -> Option<&str> {
        const HARMLESS: [&str; 7] = [
            "host",
            "port",
            "dbname",
            "user",
            "options",
            "sslmode",
            "sslrootcert",
        ];
        let is_harmless = |url: Url| {
            url.password().is_none()
                && url
                    .query_pairs()
                    .all(|(name, _)| HARMLESS.contains(&&*name))
        };
        let is_sqlite = matches!(Dialect::from_url(&self.url), Ok(Dialect::Sqlite));
        (is_sqlite || server_url(&self.url).is_some_and(is_harmless)).then_some(&self.url)
    }

    /// What to blame for an error.
    pub(crate) fn source(&self) -> &'static str {
        if self.is_from_environment {
            "DATABASE_URL (for --inbox)"
        } else {
            "--inbox"
        }
    }
}

impl fmt::Display for NamedDatabase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let address = match Dialect::from_url(&self.url) {
            Ok(Dialect::Sqlite) => self.url.split('?').next().map(str::to_owned),
            _ => server_url(&self.url).as_ref().map(server_address),
        };
        let source = if self.is_from_environment {
            VARIABLE
        } else {
            "--inbox"
        };
        write!(
            f,
            "{} (from {source})",
            output::escaped(address.as_deref().unwrap_or("…"))
        )
    }
}

/// `None` also if an unescaped `/`, `?` or `#` in a password has made that pass for other parts.
fn server_url(url: &str) -> Option<Url> {
    Url::parse(url)
        .ok()
        .filter(|parsed| !parsed.username().is_empty() || !url.contains('@'))
}

fn server_address(url: &Url) -> String {
    // These parameters take the place of the URL's own parts. Any other may be a password.
    let parameters = url
        .query_pairs()
        .filter(|(name, _)| matches!(&**name, "host" | "port" | "dbname"));
    let query = Vec::from_iter(parameters.map(|(name, value)| format!("{name}={value}"))).join("&");
    let separator = if query.is_empty() { "" } else { "?" };
    let port = url
        .port()
        .map(|port| format!(":{port}"))
        .unwrap_or_default();
    format!(
        "{}://{}{port}{}{separator}{query}",
        url.scheme(),
        url.host_str().unwrap_or_default(),
        url.path()
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_database_is_shown_without_its_credentials() {
        for (url, shown) in [
            (
                "postgres://ada:hidden@db.example:5433/shop?sslmode=require",
                "postgres://db.example:5433/shop",
            ),
            (
                "postgres:///shop?password=hidden&host=/run/postgresql",
                "postgres:///shop?host=/run/postgresql",
            ),
            ("postgres://ada:hid?den@db.example/shop", "…"),
            ("postgres://ada:12/hidden@db.example/shop", "…"),
            (
                "sqlite://data/my inbox.db?mode=rwc",
                "sqlite://data/my inbox.db",
            ),
        ] {
            assert_eq!(
                NamedDatabase::from_flag(url).to_string(),
                format!("{shown} (from --inbox)")
            );
        }
    }

    #[test]
    fn only_a_url_without_credentials_is_shown_whole() {
        for (url, is_shown) in [
            ("sqlite://inbox.db?mode=rwc", true),
            ("postgres://ada@db.example/shop?sslmode=require", true),
            ("postgres://ada:hidden@db.example/shop", false),
            ("postgres://ada:12/hidden@db.example/shop", false),
            ("postgres://db.example/shop?password=hidden", false),
        ] {
            assert_eq!(
                NamedDatabase::from_flag(url).url_to_show().is_some(),
                is_shown,
                "{url}"
            );
        }
    }
}
