//! Verifies Aelix's webhooks and reads each as an [`Event`]: a typed name, with the body as JSON.
//!
//! Aelix signs the body with HMAC-SHA256. It expects exactly 200, within 5 s.
//!
//! ```
//! use tower_webhook::providers::aelix;
//! use tower_webhook::testing::Sender;
//!
//! // `Sender` signs with a throw-away key. An application calls `aelix::provider(secret)` instead.
//! let sender = Sender::new(aelix::PRESET)?;
//! let request = sender.event("payment.completed").sign("/webhook")?;
//! let delivery = sender.provider().verify(&request)?;
//!
//! let event: aelix::Event = delivery.payload().parse()?;
//! assert_eq!(event.name, aelix::EventName::PaymentCompleted);
//! assert_eq!(event.body["event"], "payment.completed");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Aelix publishes five event names and no payload. The field that holds the name is a guess: it is
//! the first of `event`, `type`, `event_type` and `eventType` that is present. The rest stays JSON,
//! and the event key is the body's hash.

use std::time::Duration;

use http::StatusCode;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

use super::shared::words::words;
use super::{Preset, Sample};
use crate::delivery::Identity;
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "aelix",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Aelix, with its webhook secret. It publishes no addresses.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(|payload| Identity::new().with_event(name(payload.json())))
        .delivered_only_on(StatusCode::OK)
        .answer_within(Duration::from_secs(5))
        .retry_span(Duration::from_hours(27)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("x-aelix-signature"),
    )
}

fn name(body: &Value) -> Option<&str> {
    ["event", "type", "event_type", "eventType"]
        .iter()
        .find_map(|field| body.get(field)?.as_str().filter(|name| !name.is_empty()))
}

/// An Aelix event.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Event {
    /// The event's name: `Other`, and empty, if no field holds one.
    pub name: EventName,
    /// The whole body. For money, parse into a type of your own, with
    /// [`exact_decimal`](super::exact_decimal).
    pub body: Value,
}

impl Event {
    /// The event's name.
    pub fn as_str(&self) -> &str {
        self.name.as_str()
    }
}

impl Serialize for Event {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.body.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Event {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let body = Value::deserialize(deserializer)?;
        Ok(Self {
            name: name(&body).unwrap_or_default().into(),
            body,
        })
    }
}

words! {
    /// The events that Aelix names.
    pub enum EventName {
        AccountCreated = "account.created",
        PaymentCompleted = "payment.completed",
        PaymentFailed = "payment.failed",
        TransactionPosted = "transaction.posted",
        KycStatusChanged = "kyc.status_changed",
    }
}

const SAMPLES: &[Sample] = &[
    Sample::new("payment.completed", r#"{"event":"payment.completed"}"#),
    Sample::new("payment.failed", r#"{"event":"payment.failed"}"#),
    Sample::new("account.created", r#"{"event":"account.created"}"#),
    Sample::new("transaction.posted", r#"{"event":"transaction.posted"}"#),
    Sample::new("kyc.status_changed", r#"{"event":"kyc.status_changed"}"#),
];
