//! A client of Monnify's API. It confirms transactions, disbursements and refunds, polls for lost webhooks, and lists
//! all three. It only reads.
//!
//! It was tested against a stand-in; no live API was called.

mod events;
mod lists;

use std::collections::BTreeSet;

use super::PRESET;
use crate::ConfigError;
use crate::delivery::{Environment, Payload, Subject};
use crate::inbox::{Poller, Question, Watch};
use crate::payments::PaymentKind;
use crate::providers::api::{
    self, Api, ApiError, ApiErrorKind, ApiPreset, Fetched, Json, List, Login, Refusal, Request, Setting, Transport,
};
use crate::providers::monnify::payment::{DISBURSEMENT_REFERENCE, PAYMENT_REFERENCE, TRANSACTION};
use crate::providers::shared::setup::not_empty;

/// Each refund costs a call, and in the sandbox anybody can name any number of them.
const MAX_REFUNDS: usize = 25;

/// A client of Monnify's API.
///
/// ```no_run
/// use tower_webhook::{inbox::Inbox, providers::monnify};
///
/// # async fn example(inbox: Inbox, api_key: &str, secret_key: &str) -> Result<(), Box<dyn std::error::Error>> {
/// let api = monnify::api::Client::production(api_key, secret_key)?;
/// inbox.reconciler().poller(api).run_until(tokio::signal::ctrl_c()).await?;
/// # Ok(()) }
/// ```
pub type Client = api::Client<Monnify>;

/// The calls of Monnify's API, for a [`Client`].
#[derive(Debug)]
pub struct Monnify {
    wallet: Option<String>,
}

pub(in crate::providers) const CLIENT: ApiPreset = ApiPreset {
    presets: &["monnify"],
    settings: &[
        Setting::secret("key", "MONNIFY_API_KEY"),
        Setting::secret("secret", "MONNIFY_SECRET_KEY"),
        Setting::plain("wallet", "MONNIFY_WALLET").optional(),
    ],
    build: |settings| {
        let client = Client::in_environment(settings.environment(), settings.need("key")?, settings.need("secret")?)?;
        Ok(settings.get("wallet").into_iter().fold(client, Client::wallet).erase())
    },
};

impl Client {
    /// A client of `https://api.monnify.com`. With a test key, it is the sandbox's.
    ///
    /// # Errors
    ///
    /// If either key is empty.
    pub fn production(api_key: &str, secret_key: &str) -> Result<Self, ConfigError> {
        Self::in_environment(Environment::Production, api_key, secret_key)
    }

    /// A client of `https://sandbox.monnify.com`. It confirms the sandbox's unsigned webhooks.
    ///
    /// # Errors
    ///
    /// As [`production`](Self::production).
    pub fn sandbox(api_key: &str, secret_key: &str) -> Result<Self, ConfigError> {
        Self::in_environment(Environment::Sandbox, api_key, secret_key)
    }

    fn in_environment(environment: Environment, api_key: &str, secret_key: &str) -> Result<Self, ConfigError> {
        let is_test_key = api_key.trim().starts_with("MK_TEST_");
        let is_sandbox = is_test_key || environment == Environment::Sandbox;
        let login = Login::new(Request::post(&["api", "v1", "auth", "login"]))
            .answer_at("/responseBody/accessToken", "/responseBody/expiresIn");
        let http = Transport::new(if is_sandbox { "https://sandbox.monnify.com" } else { "https://api.monnify.com" })?
            .with_basic(api_key, not_empty("secret key", secret_key)?)?
            .with_login(login)
            .with_test_key(is_test_key)
            .with_refusals(refusal);
        Ok(Self::new(PRESET.name(), environment, http, Monnify { wallet: None }))
    }

    /// Names the account number of the wallet that you pay out from. Without it, disbursements are not listed.
    pub fn wallet(self, account_number: &str) -> Self {
        let (scope, api) = (self.scope(), Monnify { wallet: Some(account_number.trim().to_owned()) });
        Self::new(PRESET.name(), scope.environment(), self.transport().clone(), api)
            .account(scope.account().unwrap_or_default())
    }

    /// Makes a watch on the transaction with your `paymentReference`. An expectation starts one by itself.
    ///
    /// The watch ends when the transaction is paid, so `unwatch` orders that expire.
    pub fn watch(&self, payment_reference: &str) -> Watch {
        Watch::new(self.scope(), Subject::new(PAYMENT_REFERENCE, payment_reference))
    }

    /// Makes a watch on the disbursement with your `reference`.
    pub fn watch_disbursement(&self, reference: &str) -> Watch {
        Watch::new(self.scope(), Subject::new(DISBURSEMENT_REFERENCE, reference))
    }
}

impl Api for Monnify {
    async fn confirm(&self, http: &Transport, question: &Question) -> Result<Vec<Fetched>, ApiError> {
        match (question.kind(), question.id(), question.reference()) {
            // A disbursement can be read only by your reference.
            (PaymentKind::Payout, _, None) | (_, None, None) => Ok(Vec::new()),
            (PaymentKind::Payout, id, Some(reference)) => {
                let is_the_one = |item: &Json| id.is_none_or(|id| item.has_text("/transactionReference", id));
                disbursement(http, reference)
                    .await?
                    .filter(is_the_one)
                    .map_or(Ok(Vec::new()), |item| events::disbursement(&item))
            }
            (_, None, Some(reference)) => transaction(http, "paymentReference", reference).await,
            (_, Some(id), _) => {
                let mut answers = transaction(http, "transactionReference", id).await?;
                if !answers.is_empty() {
                    answers.extend(refunds(http, id, question).await?);
                }
                Ok(answers)
            }
        }
    }

    fn subject_kinds(&self) -> &'static [&'static str] {
        &[PAYMENT_REFERENCE, DISBURSEMENT_REFERENCE, TRANSACTION]
    }

    async fn poll(&self, http: &Transport, watch: &Watch) -> Result<Option<Fetched>, ApiError> {
        let name = watch.subject().id();
        let mut events = match watch.subject().kind() {
            DISBURSEMENT_REFERENCE => {
                disbursement(http, name).await?.map_or(Ok(Vec::new()), |item| events::disbursement(&item))?
            }
            PAYMENT_REFERENCE => transaction(http, "paymentReference", name).await?,
            _ => transaction(http, "transactionReference", name).await?,
        };
        Ok(events.pop())
    }

    fn lists(&self) -> Vec<List> {
        lists::all(self.wallet.clone())
    }
}

/// The transaction whose `field` has this value.
async fn transaction(http: &Transport, field: &'static str, value: &str) -> Result<Vec<Fetched>, ApiError> {
    let request = Request::get(&["api", "v2", "merchant", "transactions", "query"]).query(field, value);
    let Some(item) = find(http, request).await? else { return Ok(Vec::new()) };
    events::transaction(&item.about(&format!("/{field}"), value)?)
}

async fn disbursement(http: &Transport, reference: &str) -> Result<Option<Json>, ApiError> {
    let request = Request::get(&["api", "v2", "disbursements", "single", "summary"]).query("reference", reference);
    find(http, request).await?.map(|item| item.about("/reference", reference)).transpose()
}

/// The refunds that webhooks have named, since the API cannot list those of one transaction.
async fn refunds(http: &Transport, transaction: &str, question: &Question) -> Result<Vec<Fetched>, ApiError> {
    let claimed = question.reports().iter().filter(|report| report.kind() == PaymentKind::Refund);
    let mut answers = Vec::new();
    for id in claimed.filter_map(|report| report.id()).collect::<BTreeSet<_>>().into_iter().take(MAX_REFUNDS) {
        let Some(refund) = find(http, Request::get(&["api", "v1", "refunds", id])).await? else { continue };
        if refund.has_text("/transactionReference", transaction) {
            answers.extend(events::refund(&refund.about("/refundReference", id)?)?);
        }
    }
    Ok(answers)
}

/// What a call answers, without its envelope. Monnify can report an error under the status 200.
async fn find(http: &Transport, request: Request) -> Result<Option<Json>, ApiError> {
    let Some(answer) = http.find::<Json>(request).await? else { return Ok(None) };
    match answer.at("/responseBody").filter(|_| answer.json()["requestSuccessful"] != false) {
        Some(body) => Ok(Some(body)),
        None if is_not_found(&answer) => Ok(None),
        None => Err(ApiError::new(ApiErrorKind::Rejected, "the API answered with an error")),
    }
}

fn refusal(refusal: &Refusal) -> Option<ApiErrorKind> {
    (refusal.status().is_client_error() && is_not_found(refusal.body())).then_some(ApiErrorKind::NotFound)
}

/// Most errors have the code 99, so only their words tell them apart.
fn is_not_found(answer: &Payload) -> bool {
    let message = answer.text("/responseMessage").unwrap_or_default().to_ascii_lowercase();
    matches!(answer.text("/responseCode").as_deref(), Some("D02" | "R7"))
        || ["could not find", "not found", "no transaction matching", "invalid transaction reference"]
            .iter()
            .any(|words| message.contains(words))
}
