//! A client of Midtrans's API, which confirms a notification by reading its transaction's status.
//!
//! Midtrans has no list of transactions, so there is no backfill. A payment whose notification is
//! lost is found if you expect it; for DANA and BI SNAP, by its id. The client was tested against a
//! stand-in that answers as Midtrans documents; no live API was called.

use std::collections::BTreeSet;

use serde_json::json;

use super::{PRESET, identify};
use crate::ConfigError;
use crate::delivery::Environment;
use crate::inbox::Question;
use crate::payments::{Meaning, PaymentKind, Report};
use crate::providers::api::{
    self, Api, ApiError, ApiErrorKind, ApiPreset, Fetched, Json, Request, Setting, Transport,
};
use crate::providers::shared::answer::answer;

/// A client of Midtrans's API. Give it to the inbox's reconciler, which then confirms payments with
/// it.
///
/// ```no_run
/// use tower_webhook::{inbox::Inbox, providers::midtrans};
///
/// # async fn example(inbox: Inbox, server_key: &str) -> Result<(), Box<dyn std::error::Error>> {
/// let api = midtrans::api::Client::production(server_key)?;
/// inbox.reconciler().poller(api).run_until(tokio::signal::ctrl_c()).await?;
/// # Ok(()) }
/// ```
pub type Client = api::Client<Midtrans>;

/// The calls of a [`Client`].
#[derive(Debug)]
#[non_exhaustive]
pub struct Midtrans;

pub(in crate::providers) const CLIENT: ApiPreset = ApiPreset {
    presets: &["midtrans"],
    settings: &[Setting::secret("key", "MIDTRANS_SERVER_KEY")],
    build: |settings| Ok(Client::of(settings.environment(), settings.need("key")?)?.erase()),
};

impl Client {
    /// A client of `https://api.midtrans.com`, with your server key. With a `SB-Mid-server-…` key,
    /// it is the sandbox's.
    ///
    /// # Errors
    ///
    /// If the key is empty.
    pub fn production(server_key: &str) -> Result<Self, ConfigError> {
        Self::of(Environment::Production, server_key)
    }

    /// A client of `https://api.sandbox.midtrans.com`.
    ///
    /// # Errors
    ///
    /// If the key is empty.
    pub fn sandbox(server_key: &str) -> Result<Self, ConfigError> {
        Self::of(Environment::Sandbox, server_key)
    }

    fn of(environment: Environment, server_key: &str) -> Result<Self, ConfigError> {
        let is_test_key = server_key.trim().starts_with("SB-Mid-server-");
        let is_sandbox = is_test_key || environment == Environment::Sandbox;
        let host = if is_sandbox {
            "https://api.sandbox.midtrans.com"
        } else {
            "https://api.midtrans.com"
        };
        let http = Transport::new(host)?
            .with_basic(server_key, "")?
            .with_test_key(is_test_key);
        Ok(Self::new(PRESET.name(), environment, http, Midtrans))
    }
}

impl Api for Midtrans {
    async fn confirm(
        &self,
        http: &Transport,
        question: &Question,
    ) -> Result<Vec<Fetched>, ApiError> {
        let mut found = Vec::new();
        if let Some(id) = question.id() {
            found.extend(transaction(http, "/transaction_id", id).await?);
        }
        // An order can be tried again, and its status is that of the last attempt.
        let has_failed = |one: &Json| {
            super::reports(one)
                .iter()
                .all(|report| matches!(report.meaning(), Meaning::Failed | Meaning::Cancelled))
        };
        if let Some(order) = question
            .reference()
            .filter(|_| question.expected().is_some())
            && found.iter().all(has_failed)
        {
            let last = transaction(http, "/order_id", order).await?;
            found.retain(|_| {
                last.as_ref()
                    .is_none_or(|last| last.text("/transaction_id").as_deref() != question.id())
            });
            found.extend(last);
        }
        Ok(found
            .iter()
            .map(|one| answer(with_taken_back(one, question), identify, super::reports))
            .collect())
    }
}

/// A refund or chargeback that is taken back leaves no trace but `settlement`, so the answer must
/// name it.
fn with_taken_back(transaction: &Json, question: &Question) -> String {
    let is_settled = transaction.has_text("/transaction_status", "settlement");
    if !is_settled || transaction.text("/transaction_id").as_deref() != question.id() {
        return transaction.to_string();
    }
    let of_kind = |kind| {
        question
            .reports()
            .iter()
            .filter(move |report| report.kind() == kind)
    };
    let refunds: BTreeSet<_> = of_kind(PaymentKind::Refund)
        .filter_map(Report::id)
        .collect();
    let refunds = Vec::from_iter(refunds.into_iter().map(|id| json!({"id": id})));
    let mut body = transaction.json().clone();
    body["taken_back"] =
        json!({"refunds": refunds, "dispute": of_kind(PaymentKind::Dispute).next().is_some()});
    body.to_string()
}

/// The transaction that has `id` at `pointer`. One path takes both kinds of id.
async fn transaction(http: &Transport, pointer: &str, id: &str) -> Result<Option<Json>, ApiError> {
    let Some(answer) = http
        .find::<Json>(Request::get(&["v2", id, "status"]))
        .await?
    else {
        return Ok(None);
    };
    if answer.text("/transaction_status").is_none() {
        return api::found(Err(refusal(&answer)));
    }
    // A forged notification can give an order's id as its transaction's.
    if !answer.has_text(pointer, id) && answer.has_text("/order_id", id) {
        return Ok(None);
    }
    answer.about(pointer, id).map(Some)
}

/// Midtrans can refuse with HTTP 200, and give the real status in the body.
fn refusal(answer: &Json) -> ApiError {
    let Some(code) = answer
        .text("/status_code")
        .and_then(|code| code.parse::<u16>().ok())
    else {
        return ApiError::malformed("the answer has no status");
    };
    let kind = match code {
        401 => ApiErrorKind::Unauthorized,
        404 => ApiErrorKind::NotFound,
        429 => ApiErrorKind::RateLimited,
        500.. => ApiErrorKind::Unavailable,
        _ => ApiErrorKind::Rejected,
    };
    ApiError::new(
        kind,
        format!("the API answered with the status_code {code}"),
    )
}
