//! Where alerts go, and in what form.

use std::fmt;
use std::time::Duration;

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue};
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::json;

use super::alerts::{Alert, Phase};
use crate::ConfigError;
use crate::backoff::retry_after;
use crate::inbox::forward::{Signer, Transport};
use crate::signature::Key;

pub(super) const TIMEOUT: Duration = Duration::from_secs(10);
const LINES_FOR_SLACK: usize = 10;

/// A URL to which a [`Monitor`](super::Monitor) posts alerts.
///
/// Private addresses are allowed, so never take the URL from a request or a customer. No redirect
/// is followed and no proxy is used.
#[derive(Clone)]
pub struct AlertChannel {
    transport: Transport,
    format: Format,
}

#[derive(Clone)]
enum Format {
    Signed(Signer),
    Slack,
}

/// Why an alert was not delivered, and how long the channel asks to be left alone.
pub(super) struct Undelivered {
    pub(super) why: String,
    pub(super) wait: Option<Duration>,
}

/// What a message shows of a concern.
#[derive(Deserialize)]
struct Line {
    summary: String,
    advice: String,
    since: Timestamp,
    id: String,
}

impl AlertChannel {
    /// Gets JSON, signed as Standard Webhooks specifies with the shared secret `key`: `whsec_`
    /// followed by base64.
    ///
    /// # Errors
    ///
    /// [`Url`](crate::ConfigErrorKind::Url) if the URL is not a whole `http` or `https` URL, or TLS
    /// cannot be set up. [`Key`](crate::ConfigErrorKind::Key) if the key is not a base64 secret of
    /// at least 16 bytes.
    pub fn signed(url: &str, key: impl Into<Key>) -> Result<Self, ConfigError> {
        Ok(Self {
            transport: Transport::to(url, TIMEOUT)?,
            format: Format::Signed(Signer::default().with_key(&key.into())?),
        })
    }

    /// Gets messages as Slack's incoming webhooks take them.
    ///
    /// # Errors
    ///
    /// [`Url`](crate::ConfigErrorKind::Url) if the URL is not a whole `http` or `https` URL, or TLS
    /// cannot be set up.
    pub fn slack(url: &str) -> Result<Self, ConfigError> {
        Ok(Self {
            transport: Transport::to(url, TIMEOUT)?,
            format: Format::Slack,
        })
    }

    pub(super) fn id(&self) -> i64 {
        self.transport.fingerprint()
    }

    pub(super) async fn send(&self, id: &str, alert: String) -> Result<(), Undelivered> {
        let mut headers =
            HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static("application/json"))]);
        let body = match &self.format {
            Format::Signed(signer) => {
                signer.sign(id, alert.as_bytes(), &mut headers);
                alert
            }
            // Slack would otherwise make links and emphasis of a name.
            Format::Slack => {
                json!({ "text": slack_text(&alert), "mrkdwn": false, "parse": "none", "unfurl_links": false })
                    .to_string()
            }
        };
        match self.transport.post(headers, body.into(), TIMEOUT).await {
            Ok(received) if received.answer.status().is_success() => Ok(()),
            Ok(received) => Err(Undelivered {
                why: format!("it answered {}", received.answer.status().as_u16()),
                wait: retry_after(&received.headers),
            }),
            Err(why) => Err(Undelivered {
                why: why.to_string(),
                wait: None,
            }),
        }
    }
}

fn slack_text(alert: &str) -> String {
    let Ok(Alert::<Line> { phase, data, .. }) = serde_json::from_str(alert) else {
        return "An alert could not be read. See `tower-webhook inbox status`.".to_owned();
    };
    let label = match phase {
        Phase::Began => "Needs attention",
        Phase::Continues => "Still needs attention",
        Phase::Ended => "Ended",
    };
    let line = |Line {
                    summary, since, id, ..
                }: &Line| {
        format!(
            "{label}: {summary} (since {}, id {id})",
            since.strftime("%Y-%m-%d %H:%M UTC")
        )
    };
    let mut lines: Vec<_> = data
        .concerns
        .iter()
        .take(LINES_FOR_SLACK)
        .map(line)
        .collect();
    lines.extend(
        data.concerns
            .len()
            .checked_sub(LINES_FOR_SLACK + 1)
            .map(|rest| format!("And {} more.", rest + 1)),
    );
    lines.extend(
        data.concerns
            .first()
            .filter(|_| phase != Phase::Ended)
            .map(|first| first.advice.clone()),
    );
    // Mentions and links are written between angle brackets, even in plain text.
    lines
        .join("\n")
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
}

/// Shows only the URL's origin, since the rest can hold a secret.
impl fmt::Display for AlertChannel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.transport.url().origin().ascii_serialization())
    }
}

impl fmt::Debug for AlertChannel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AlertChannel")
            .field("origin", &self.to_string())
            .finish_non_exhaustive()
    }
}
