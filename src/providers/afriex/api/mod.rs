//! A client of Afriex's REST API. It polls for transactions whose webhooks have not come, backfills
//! the inbox after an outage, and triggers webhooks in the sandbox.
//!
//! The client retries after a 429 or a 503, honouring `Retry-After`, and retries a read after a
//! temporary failure. It follows no redirect, so the API key reaches no other host. It was tested
//! against mock servers that answer as Afriex documents; no live API was called.

#[cfg(any(feature = "sqlite", feature = "postgres"))]
mod poll;

use serde::Deserialize;
use serde_json::json;

use super::Transaction;
use crate::ConfigError;
use crate::delivery::Environment;
use crate::providers::api::{self, ApiError, Json, Request, Transport};
#[cfg(any(feature = "sqlite", feature = "postgres"))]
pub use crate::providers::api::{Backfill, BackfillProgress};
#[cfg(any(feature = "sqlite", feature = "postgres"))]
pub(in crate::providers) use poll::CLIENT;

/// The version whose answers the client reads.
const API_VERSION: &str = "2026-05-18";

/// A client of Afriex's API. Cheap to make and to clone, so each merchant can have one.
///
/// It is a `Poller` for the inbox's reconciler. A polled transaction reaches the worker as a
/// `TRANSACTION.UPDATED` event, and so does each that a backfill lists:
///
/// ```no_run
/// use tower_webhook::{inbox::Inbox, providers::afriex};
///
/// # async fn example(inbox: Inbox, api_key: &str) -> Result<(), Box<dyn std::error::Error>> {
/// let api = afriex::api::Client::production(api_key)?;
/// inbox.watch(api.watch("65f0000000000000000000a1")).await?;
/// inbox.reconciler().poller(api).run_until(tokio::signal::ctrl_c()).await?;
/// # Ok(()) }
/// ```
pub type Client = api::Client<Afriex>;

/// Afriex's API, of which [`Client`] is the client.
#[derive(Debug)]
#[non_exhaustive]
pub struct Afriex;

/// The sandbox's answer to [`Client::trigger`].
#[derive(Debug, Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Triggered {
    /// Whether the webhook will be sent.
    pub queued: bool,
    /// The URL to which it will be sent.
    pub delivery_url: Option<String>,
}

#[derive(Deserialize)]
struct Envelope<T> {
    data: T,
}

impl Client {
    /// A client of `https://api.afriex.com`.
    ///
    /// # Errors
    ///
    /// If the key is empty or cannot be sent in a header.
    pub fn production(api_key: &str) -> Result<Self, ConfigError> {
        Self::at("https://api.afriex.com", Environment::Production, api_key)
    }

    /// A client of `https://sandbox.api.afriex.com`.
    ///
    /// # Errors
    ///
    /// As [`production`](Self::production).
    pub fn sandbox(api_key: &str) -> Result<Self, ConfigError> {
        Self::at(
            "https://sandbox.api.afriex.com",
            Environment::Sandbox,
            api_key,
        )
    }

    fn at(base: &str, environment: Environment, api_key: &str) -> Result<Self, ConfigError> {
        let transport = Transport::new(base)?
            .with_header("x-api-version", API_VERSION)?
            .with_key("x-api-key", api_key)?;
        Ok(Self::new("afriex", environment, transport, Afriex))
    }

    /// Fetches a transaction as it stands now.
    ///
    /// # Errors
    ///
    /// - [`NotFound`](api::ApiErrorKind::NotFound) if Afriex does not know the id.
    /// - [`Malformed`](api::ApiErrorKind::Malformed) if the answer is not a transaction, or is
    ///   about another one.
    /// - [`Rejected`](api::ApiErrorKind::Rejected) if the id is empty, `.` or `..`, or Afriex
    ///   refuses the request.
    /// - `Unauthorized`, `RateLimited`, `Unavailable` or `TooLarge` if the call fails: see
    ///   [`ApiErrorKind`](api::ApiErrorKind).
    pub async fn transaction(&self, id: &str) -> Result<Transaction, ApiError> {
        transaction(self.transport(), id).await?.read()
    }

    /// Asks the sandbox to send the webhook `event`, such as `TRANSACTION.UPDATED`, about one of
    /// your entities.
    ///
    /// # Errors
    ///
    /// - [`Rejected`](api::ApiErrorKind::Rejected) if Afriex refuses the request. Production always
    ///   does, with a 403.
    /// - `Unauthorized`, `NotFound`, `RateLimited`, `Unavailable`, `Malformed` or `TooLarge` if the
    ///   call fails: see [`ApiErrorKind`](api::ApiErrorKind). Only a 429 or a 503 is retried, since
    ///   after another failure the webhook may have been queued.
    pub async fn trigger(&self, event: &str, entity_id: &str) -> Result<Triggered, ApiError> {
        let body = json!({ "event": event, "entityId": entity_id });
        let Envelope { data } = self
            .transport()
            .send(Request::post(&["api", "v1", "webhooks", "trigger"]).json(&body))
            .await?;
        Ok(data)
    }
}

async fn transaction(http: &Transport, id: &str) -> Result<Json, ApiError> {
    let Envelope::<Json> { data } = http
        .send(Request::get(&["api", "v1", "transaction", id]))
        .await?;
    data.about("/transactionId", id)
}
