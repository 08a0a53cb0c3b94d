//! The channels that get alerts.

use toml::Spanned;
use tower_webhook::inbox::{AlertChannel, Inbox, Monitor};

use super::schema::{Alert, AlertFormat, Alerting};
use super::secrets;
use super::toml_file::File;
use crate::failure::{Blame, Result, blame_url_or};

pub(crate) struct Alerts {
    channels: Vec<AlertChannel>,
    settings: Alerting,
}

impl Alerts {
    pub(super) fn new(
        file: &File,
        tables: &[Spanned<Alert>],
        settings: Option<&Spanned<Alerting>>,
    ) -> Result<Self> {
        if let Some(settings) = settings.filter(|_| tables.is_empty()) {
            return Err("there is no [[alert]] for it").blame(file.at("alerting", settings));
        }
        let channels = tables
            .iter()
            .map(|table| channel(file, table))
            .collect::<Result<_>>()?;
        Ok(Self {
            channels,
            settings: settings
                .map(|settings| *settings.get_ref())
                .unwrap_or_default(),
        })
    }

    /// With no channel, it still keeps up the gauge.
    pub(crate) fn monitor(&self, inbox: &Inbox) -> Monitor {
        let monitor = self
            .channels
            .iter()
            .cloned()
            .fold(inbox.monitor(), Monitor::alert);
        let monitor = self
            .settings
            .remind_every
            .iter()
            .fold(monitor, |monitor, span| monitor.remind_every(span.0));
        self.settings
            .longest_wait
            .iter()
            .fold(monitor, |monitor, span| monitor.longest_wait(span.0))
    }

    pub(crate) fn summary(&self) -> impl Iterator<Item = String> {
        self.channels
            .iter()
            .map(|channel| format!("alerts to {channel}"))
    }
}

fn channel(file: &File, table: &Spanned<Alert>) -> Result<AlertChannel> {
    let (alert, location) = (table.get_ref(), file.at("alert", table));
    let (url, url_location) = secrets::url(
        file,
        "alert.url",
        alert.url.as_ref(),
        alert.url_env.as_ref(),
        &location,
    )?;
    let keys = secrets::keys(
        file,
        "alert.key",
        alert.key_env.as_ref(),
        alert.key_file.as_ref(),
    )?;
    match (alert.format, &keys[..]) {
        (AlertFormat::Slack, []) => AlertChannel::slack(&url).blame(url_location),
        (AlertFormat::Slack, [key, ..]) => {
            Err("Slack's format is not signed, so it takes no key").blame(&key.location)
        }
        (AlertFormat::Json, [key]) => {
            let channel = AlertChannel::signed(&url, key.content.key());
            blame_url_or(channel, &url_location, &key.location)
        }
        (AlertFormat::Json, _) => {
            Err("it needs one key, by key_env or key_file, or else format = \"slack\"")
                .blame(location)
        }
    }
}
