//! A client of Paystack's REST API. It polls for payments whose webhooks have not come, backfills
//! the inbox after an outage, and reads refunds and disputes for consumers of payments.
//!
//! The client retries after a 429 or a 503, honouring `Retry-After`, and retries a read after a
//! temporary failure. It follows no redirect, so the secret key reaches no other host. It was
//! tested against mock servers that answer as Paystack documents; no live API was called.

#[cfg(any(feature = "sqlite", feature = "postgres"))]
mod poll;

use http::StatusCode;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::event::{CamelCaseTimes, Charge, Transfer};
use crate::ConfigError;
use crate::delivery::Environment;
use crate::providers::api::{self, ApiError, ApiErrorKind, Json, Refusal, Request, Transport};
#[cfg(any(feature = "sqlite", feature = "postgres"))]
pub use crate::providers::api::{Backfill, BackfillProgress};
#[cfg(any(feature = "sqlite", feature = "postgres"))]
pub(in crate::providers) use poll::CLIENT;

/// A client of Paystack's API. Cheap to make and to clone, so each merchant can have one.
///
/// It is the inbox's `Poller` for charges and transfers. Its answers reach the worker as the
/// webhooks would, and with the same event keys:
///
/// ```no_run
/// use tower_webhook::{inbox::Inbox, providers::paystack};
///
/// # async fn example(inbox: Inbox, secret_key: &str) -> Result<(), Box<dyn std::error::Error>> {
/// let api = paystack::api::Client::production(secret_key)?;
/// inbox.watch(api.watch("order-77")).await?;
/// inbox.watch(api.watch_transfer("payout-41")).await?;
/// inbox.reconciler().poller(api).run_until(tokio::signal::ctrl_c()).await?;
/// # Ok(()) }
/// ```
pub type Client = api::Client<Paystack>;

/// Paystack's API, of which [`Client`] is the client.
#[derive(Debug)]
#[non_exhaustive]
pub struct Paystack;

/// What Paystack can verify and list.
#[derive(Clone, Copy)]
enum Resource {
    Charge,
    Transfer,
}

impl Resource {
    fn path(self) -> &'static str {
        match self {
            Self::Charge => "transaction",
            Self::Transfer => "transfer",
        }
    }

    async fn verify(self, http: &Transport, reference: &str) -> Result<Json, ApiError> {
        let Envelope { data } = http
            .send(Request::get(&[self.path(), "verify", reference]))
            .await?;
        data.about("/reference", reference)
    }
}

impl Client {
    /// A client of `https://api.paystack.co`, with your secret key. With a test key, it is the
    /// sandbox's.
    ///
    /// # Errors
    ///
    /// If the key is empty or cannot be sent in a header.
    pub fn production(secret_key: &str) -> Result<Self, ConfigError> {
        Self::with_key(Environment::Production, secret_key)
    }

    /// A client of the same host with your test key, for a provider whose environment is the
    /// sandbox.
    ///
    /// # Errors
    ///
    /// As [`production`](Self::production).
    pub fn sandbox(secret_key: &str) -> Result<Self, ConfigError> {
        Self::with_key(Environment::Sandbox, secret_key)
    }

    fn with_key(environment: Environment, secret_key: &str) -> Result<Self, ConfigError> {
        let transport = Transport::new("https://api.paystack.co")?
            .with_bearer(secret_key)?
            .with_refusals(refusal);
        Ok(Self::new("paystack", environment, transport, Paystack))
    }

    /// Fetches the charge with your `reference` as it stands now. Check its status, since it may be
    /// unpaid.
    ///
    /// # Errors
    ///
    /// - [`NotFound`](ApiErrorKind::NotFound) if Paystack does not know the reference.
    /// - [`Malformed`](ApiErrorKind::Malformed) if the answer is not a payment, or is about another
    ///   one.
    /// - [`Rejected`](ApiErrorKind::Rejected) if the reference is empty, `.` or `..`, or Paystack
    ///   refuses the request.
    /// - `Unauthorized`, `RateLimited`, `Unavailable` or `TooLarge` if the call fails: see
    ///   [`ApiErrorKind`].
    pub async fn charge(&self, reference: &str) -> Result<Charge, ApiError> {
        record(&Resource::Charge.verify(self.transport(), reference).await?)
    }

    /// Fetches the transfer with your `reference` as it stands now.
    ///
    /// # Errors
    ///
    /// As [`charge`](Self::charge).
    pub async fn transfer(&self, reference: &str) -> Result<Transfer, ApiError> {
        record(
            &Resource::Transfer
                .verify(self.transport(), reference)
                .await?,
        )
    }
}

#[derive(Deserialize)]
struct Envelope {
    data: Json,
}

fn record<T: DeserializeOwned + CamelCaseTimes>(item: &Json) -> Result<T, ApiError> {
    let mut record: T = item.read()?;
    record.fill_times();
    Ok(record)
}

/// Paystack can answer 400 for an unknown reference and for a bad key, which only the message tells
/// apart.
fn refusal(refusal: &Refusal) -> Option<ApiErrorKind> {
    let reason = refusal.reason()?.to_ascii_lowercase();
    match refusal.status() {
        StatusCode::BAD_REQUEST if reason.contains("invalid key") => {
            Some(ApiErrorKind::Unauthorized)
        }
        StatusCode::BAD_REQUEST if reason.contains("not found") => Some(ApiErrorKind::NotFound),
        _ => None,
    }
}
