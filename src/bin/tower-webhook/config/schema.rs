//! The keys of the configuration file. Each value that can be wrong keeps its place in the file.

use std::collections::BTreeMap;
use std::fmt;
use std::num::NonZeroU32;
use std::time::Duration;

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use toml::Spanned;

use super::toml_file::{Document, List, Span, Text};
use crate::input;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Root {
    pub(super) listen: Option<Text>,
    pub(super) inbox: Option<Text>,
    pub(super) inbox_env: Option<Text>,
    pub(super) inbox_file: Option<Text>,
    pub(super) trusted_proxies: Option<Spanned<List>>,
    pub(super) keep_refused: Option<bool>,
    pub(super) keep_bodies: Option<Span>,
    pub(super) keep_history: Option<Span>,
    pub(super) keep_refusals: Option<Span>,
    #[serde(default)]
    pub(super) log_format: LogFormat,
    pub(super) admin: Option<Admin>,
    pub(super) polling: Option<Spanned<Polling>>,
    #[serde(default)]
    pub(super) source: Vec<Spanned<Source>>,
    #[serde(default)]
    pub(super) destination: Vec<Destination>,
    #[serde(default)]
    pub(super) alert: Vec<Spanned<Alert>>,
    pub(super) alerting: Option<Spanned<Alerting>>,
}

impl Document for Root {
    const REPEATED_TABLES: &[&str] = &["source", "destination", "alert", "admin.token"];

    fn instead_of(key: &str) -> Option<&'static str> {
        match key {
            "unnamed_consumer" => Some(
                "delete this line; the default consumer gets jobs only where an application runs it",
            ),
            "destination.since" => Some(
                "a destination has no such key; `inbox replay` gives it earlier events, and one with `payments = true` \
                 has `start` or `take_over`",
            ),
            _ => None,
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "one [admin] table")]
pub(super) struct Admin {
    pub(super) listen: Option<Text>,
    pub(super) password_env: Option<Text>,
    pub(super) password_file: Option<Text>,
    pub(super) mask: Option<Spanned<List>>,
    #[serde(default)]
    pub(super) read_only: bool,
    pub(super) trusted_origin: Option<Spanned<List>>,
    #[serde(default)]
    pub(super) token: Vec<AdminToken>,
}

#[derive(Deserialize, Default, Clone, Copy)]
#[serde(deny_unknown_fields, expecting = "one [polling] table")]
pub(super) struct Polling {
    pub(super) quiet_for: Option<Span>,
    pub(super) longest_pause: Option<Span>,
    pub(super) give_up_after: Option<Span>,
    pub(super) rate_limit: Option<Rate>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[source]] table")]
pub(super) struct Source {
    pub(super) path: Text,
    pub(super) provider: Option<Text>,
    pub(super) provider_file: Option<Text>,
    pub(super) key_env: Option<Spanned<List>>,
    pub(super) key_file: Option<Spanned<List>>,
    pub(super) url_secret_env: Option<Spanned<List>>,
    pub(super) url_secret_file: Option<Spanned<List>>,
    pub(super) account: Option<Text>,
    pub(super) environment: Option<Spanned<Environment>>,
    pub(super) allow: Option<Spanned<List>>,
    pub(super) body_limit: Option<Spanned<usize>>,
    pub(super) url: Option<Text>,
    pub(super) options: Option<Spanned<BTreeMap<String, String>>>,
    pub(super) verify_token_env: Option<Text>,
    #[serde(default)]
    pub(super) acknowledge_only: bool,
    pub(super) poll: Option<Spanned<Poll>>,
}

#[derive(Default)]
pub(super) struct Poll {
    pub(super) reconcile: bool,
    /// The other keys, which depend on the provider.
    pub(super) settings: BTreeMap<String, Text>,
}

// `#[serde(flatten)]` would lose each value's place in the file.
impl<'de> Deserialize<'de> for Poll {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Table;

        impl<'de> Visitor<'de> for Table {
            type Value = Poll;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a table such as { key_env = \"API_KEY\" }")
            }

            fn visit_map<M: MapAccess<'de>>(self, mut table: M) -> Result<Poll, M::Error> {
                let mut poll = Poll::default();
                while let Some(key) = table.next_key::<String>()? {
                    match &*key {
                        "reconcile" => poll.reconcile = table.next_value()?,
                        _ => _ = poll.settings.insert(key, table.next_value()?),
                    }
                }
                Ok(poll)
            }
        }

        deserializer.deserialize_map(Table)
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[destination]] table")]
pub(super) struct Destination {
    pub(super) name: Text,
    pub(super) url: Option<Text>,
    pub(super) url_env: Option<Text>,
    pub(super) key_env: Option<Spanned<List>>,
    pub(super) key_file: Option<Spanned<List>>,
    pub(super) providers: Option<Spanned<List>>,
    pub(super) accounts: Option<Spanned<List>>,
    pub(super) events: Option<Spanned<List>>,
    pub(super) environment: Option<List<Environment>>,
    pub(super) envelope: Option<Spanned<bool>>,
    #[serde(default)]
    pub(super) payments: bool,
    pub(super) start: Option<Spanned<Start>>,
    pub(super) take_over: Option<Text>,
    #[serde(default)]
    pub(super) strict_order: bool,
    pub(super) concurrency: Option<Spanned<usize>>,
    pub(super) rate_limit: Option<Rate>,
    pub(super) timeout: Option<Spanned<Span>>,
    pub(super) lease: Option<Spanned<Span>>,
    pub(super) backoff: Option<Spanned<Vec<Span>>>,
    pub(super) max_attempts: Option<NonZeroU32>,
    pub(super) permanent_statuses: Option<Spanned<Vec<u16>>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an [[alert]] table")]
pub(super) struct Alert {
    pub(super) url: Option<Text>,
    pub(super) url_env: Option<Text>,
    pub(super) key_env: Option<Spanned<List>>,
    pub(super) key_file: Option<Spanned<List>>,
    #[serde(default)]
    pub(super) format: AlertFormat,
}

#[derive(Deserialize, Default, Clone, Copy)]
#[serde(rename_all = "lowercase")]
pub(super) enum AlertFormat {
    #[default]
    Json,
    Slack,
}

#[derive(Deserialize, Default, Clone, Copy)]
#[serde(deny_unknown_fields, expecting = "one [alerting] table")]
pub(super) struct Alerting {
    pub(super) remind_every: Option<Span>,
    pub(super) longest_wait: Option<Span>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Start {
    Beginning,
}

#[derive(Deserialize, Clone, Copy, PartialEq)]
#[serde(rename_all = "lowercase")]
pub(super) enum Environment {
    Production,
    Sandbox,
}

impl From<Environment> for tower_webhook::delivery::Environment {
    fn from(environment: Environment) -> Self {
        match environment {
            Environment::Production => Self::Production,
            Environment::Sandbox => Self::Sandbox,
        }
    }
}

/// So many in a length of time, such as `10/s` or `500/5m`.
#[derive(Deserialize, Clone, Copy)]
#[serde(try_from = "String")]
pub(super) struct Rate {
    pub(super) count: u32,
    pub(super) period: Duration,
}

impl TryFrom<String> for Rate {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let rate = text.split_once('/').and_then(|(count, period)| {
            let period = period.trim();
            let one = if period.starts_with(char::is_alphabetic) {
                "1"
            } else {
                ""
            };
            let period = input::positive_duration(&format!("{one}{period}"));
            Some(Self {
                count: count.trim().parse::<NonZeroU32>().ok()?.get(),
                period: period.ok()?,
            })
        });
        let rate = rate.ok_or("expected a rate, such as 10/s or 500/5m")?;
        if rate.period / rate.count < Duration::from_micros(1) {
            return Err("expected at most 1000000/s");
        }
        Span::new(rate.period).map(|_| rate)
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an [[admin.token]] table")]
pub(super) struct AdminToken {
    pub(super) name: Text,
    pub(super) key_env: Option<Text>,
    pub(super) key_file: Option<Text>,
    pub(super) rights: Spanned<List>,
    pub(super) account: Option<Text>,
}

#[derive(Deserialize, Default, Clone, Copy, PartialEq)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogFormat {
    #[default]
    Text,
    Json,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_needs_no_number_before_its_unit() {
        let rate = |text: &str| {
            Rate::try_from(text.to_owned())
                .ok()
                .map(|rate| (rate.count, rate.period.as_secs()))
        };
        assert_eq!(
            ["10/s", "10 / minute", "500/5m"].map(rate),
            [Some((10, 1)), Some((10, 60)), Some((500, 300))]
        );
        assert_eq!(["10", "0/s", "10/0s", "10/"].map(rate), [None; 4]);
    }
}
