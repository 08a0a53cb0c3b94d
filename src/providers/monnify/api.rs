//! A client of Monnify's API. It confirms transactions, disbursements and refunds, polls for lost
//! webhooks, and lists all three. It only reads.
//!
//! It was tested against a stand-in; no live API was called.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use serde_json::value::RawValue;

use super::payment::{DISBURSEMENT_REFERENCE, PAYMENT_REFERENCE, TRANSACTION};
use super::states::{self, DISBURSEMENT_STATE, REFUND_STATE, TRANSACTION_STATE};
use super::{Event, PRESET, identify};
use crate::ConfigError;
use crate::delivery::{Environment, Finality, Identity, Payload, Subject};
use crate::inbox::{Poller, Question, Watch};
use crate::payments::{Meaning, PaymentKind};
use crate::providers::api::{
    self, Api, ApiError, ApiErrorKind, ApiPreset, Fetched, Json, List, Login, Refusal, Request,
    Setting, Transport,
};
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
        let client = Client::in_environment(
            settings.environment(),
            settings.need("key")?,
            settings.need("secret")?,
        )?;
        Ok(settings
            .get("wallet")
            .into_iter()
            .fold(client, Client::wallet)
            .erase())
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

    fn in_environment(
        environment: Environment,
        api_key: &str,
        secret_key: &str,
    ) -> Result<Self, ConfigError> {
        let is_test_key = api_key.trim().starts_with("MK_TEST_");
        let is_sandbox = is_test_key || environment == Environment::Sandbox;
        let login = Login::new(Request::post(&["api", "v1", "auth", "login"]))
            .answer_at("/responseBody/accessToken", "/responseBody/expiresIn");
        let http = Transport::new(if is_sandbox {
            "https://sandbox.monnify.com"
        } else {
            "https://api.monnify.com"
        })?
        .with_basic(api_key, not_empty("secret key", secret_key)?)?
        .with_login(login)
        .with_test_key(is_test_key)
        .with_refusals(refusal);
        Ok(Self::new(
            PRESET.name(),
            environment,
            http,
            Monnify { wallet: None },
        ))
    }

    /// Names the account number of the wallet that you pay out from. Without it, disbursements are
    /// not listed.
    pub fn wallet(self, account_number: &str) -> Self {
        let scope = self.scope();
        let api = Monnify {
            wallet: Some(account_number.trim().to_owned()),
        };
        Self::new(
            PRESET.name(),
            scope.environment(),
            self.transport().clone(),
            api,
        )
        .account(scope.account().unwrap_or_default())
    }

    /// Makes a watch on the transaction with your `paymentReference`. An expectation starts one by
    /// itself.
    ///
    /// The watch ends when the transaction is paid, so `unwatch` orders that expire.
    pub fn watch(&self, payment_reference: &str) -> Watch {
        Watch::new(
            self.scope(),
            Subject::new(PAYMENT_REFERENCE, payment_reference),
        )
    }

    /// Makes a watch on the disbursement with your `reference`.
    pub fn watch_disbursement(&self, reference: &str) -> Watch {
        Watch::new(
            self.scope(),
            Subject::new(DISBURSEMENT_REFERENCE, reference),
        )
    }
}

impl Api for Monnify {
    async fn confirm(
        &self,
        http: &Transport,
        question: &Question,
    ) -> Result<Vec<Fetched>, ApiError> {
        match (question.kind(), question.id(), question.reference()) {
            // A disbursement can be read only by your reference.
            (PaymentKind::Payout, _, None) | (_, None, None) => Ok(Vec::new()),
            (PaymentKind::Payout, id, Some(reference)) => {
                let is_the_one =
                    |item: &Json| id.is_none_or(|id| item.has_text("/transactionReference", id));
                disbursement(http, reference)
                    .await?
                    .filter(is_the_one)
                    .map_or(Ok(Vec::new()), |item| disbursement_events(&item))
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
            DISBURSEMENT_REFERENCE => disbursement(http, name)
                .await?
                .map_or(Ok(Vec::new()), |item| disbursement_events(&item))?,
            PAYMENT_REFERENCE => transaction(http, "paymentReference", name).await?,
            _ => transaction(http, "transactionReference", name).await?,
        };
        Ok(events.pop())
    }

    fn lists(&self) -> Vec<List> {
        lists(self.wallet.clone())
    }
}

/// The transaction whose `field` has this value.
async fn transaction(
    http: &Transport,
    field: &'static str,
    value: &str,
) -> Result<Vec<Fetched>, ApiError> {
    let request =
        Request::get(&["api", "v2", "merchant", "transactions", "query"]).query(field, value);
    let Some(item) = find(http, request).await? else {
        return Ok(Vec::new());
    };
    transaction_events(&item.about(&format!("/{field}"), value)?)
}

async fn disbursement(http: &Transport, reference: &str) -> Result<Option<Json>, ApiError> {
    let request = Request::get(&["api", "v2", "disbursements", "single", "summary"])
        .query("reference", reference);
    find(http, request)
        .await?
        .map(|item| item.about("/reference", reference))
        .transpose()
}

/// The refunds that webhooks have named, since the API cannot list those of one transaction.
async fn refunds(
    http: &Transport,
    transaction: &str,
    question: &Question,
) -> Result<Vec<Fetched>, ApiError> {
    let claimed = question
        .reports()
        .iter()
        .filter(|report| report.kind() == PaymentKind::Refund);
    let mut answers = Vec::new();
    for id in claimed
        .filter_map(|report| report.id())
        .collect::<BTreeSet<_>>()
        .into_iter()
        .take(MAX_REFUNDS)
    {
        let Some(refund) = find(http, Request::get(&["api", "v1", "refunds", id])).await? else {
            continue;
        };
        if refund.has_text("/transactionReference", transaction) {
            answers.extend(refund_events(&refund.about("/refundReference", id)?)?);
        }
    }
    Ok(answers)
}

/// What a call answers, without its envelope. Monnify can report an error under the status 200.
async fn find(http: &Transport, request: Request) -> Result<Option<Json>, ApiError> {
    let Some(answer) = http.find::<Json>(request).await? else {
        return Ok(None);
    };
    match answer
        .at("/responseBody")
        .filter(|_| answer.json()["requestSuccessful"] != false)
    {
        Some(body) => Ok(Some(body)),
        None if is_not_found(&answer) => Ok(None),
        None => Err(ApiError::new(
            ApiErrorKind::Rejected,
            "the API answered with an error",
        )),
    }
}

fn refusal(refusal: &Refusal) -> Option<ApiErrorKind> {
    (refusal.status().is_client_error() && is_not_found(refusal.body()))
        .then_some(ApiErrorKind::NotFound)
}

/// Most errors have the code 99, so only their words tell them apart.
fn is_not_found(answer: &Payload) -> bool {
    let message = answer
        .text("/responseMessage")
        .unwrap_or_default()
        .to_ascii_lowercase();
    matches!(answer.text("/responseCode").as_deref(), Some("D02" | "R7"))
        || [
            "could not find",
            "not found",
            "no transaction matching",
            "invalid transaction reference",
        ]
        .iter()
        .any(|words| message.contains(words))
}

fn lists(wallet: Option<String>) -> Vec<List> {
    let lists = [
        Some(transaction_list()),
        wallet.map(disbursement_list),
        Some(refund_list()),
    ]
    .into_iter()
    .flatten();
    lists
        .map(|list| {
            list.items_at("/responseBody/content")
                .total_at("/responseBody/totalElements")
        })
        .collect()
}

fn transaction_list() -> List {
    List::of_payments(&[PaymentKind::Charge], transaction_events, |page| {
        Request::get(&["api", "v1", "transactions", "search"])
            .query("page", page.index())
            .query("size", page.size())
            .query("from", page.start().as_millisecond())
            .query("to", page.end().as_millisecond())
    })
    .id(|item| item.text("/transactionReference").map(Into::into))
}

fn disbursement_list(wallet: String) -> List {
    List::of_payments(&[PaymentKind::Payout], disbursement_events, move |page| {
        Request::get(&["api", "v2", "disbursements", "search-transactions"])
            .query("sourceAccountNumber", &wallet)
            .query("pageNo", page.index())
            .query("pageSize", page.size())
            .query("startDate", page.start().as_millisecond())
            .query("endDate", page.end().as_millisecond())
    })
    .id(|item| item.text("/reference").map(Into::into))
}

fn refund_list() -> List {
    List::of_payments(&[PaymentKind::Refund], refund_events, |page| {
        Request::get(&["api", "v1", "refunds"])
            .query("page", page.index())
            .query("size", page.size())
    })
    .id(|item| item.text("/refundReference").map(Into::into))
    .newest_first(created_on)
}

/// A time with no zone is taken to be Nigeria's.
fn created_on(refund: &Json) -> Option<Timestamp> {
    let text = refund.text("/createdOn")?;
    text.parse().ok().or_else(|| {
        let local = DateTime::strptime("%d/%m/%Y %I:%M:%S %p", &*text).or_else(|_| text.parse());
        Offset::constant(1).to_timestamp(local.ok()?).ok()
    })
}

fn transaction_events(item: &Json) -> Result<Vec<Fetched>, ApiError> {
    let mut fields: BTreeMap<String, Box<RawValue>> = item.read()?;
    // The search has another name for it than a webhook has.
    if let Some(currency) = fields.remove("currencyCode") {
        fields.entry("currency".to_owned()).or_insert(currency);
    }
    let data = serde_json::to_string(&fields).map_err(|_| unusable())?;
    // A part payment's webhook is known by its hash.
    let webhook = |meaning| {
        (meaning == Meaning::Settled && item.decimal("/amountPaid").is_some())
            .then_some("SUCCESSFUL_TRANSACTION")
    };
    event(TRANSACTION_STATE, &data, webhook)
}

fn disbursement_events(item: &Json) -> Result<Vec<Fetched>, ApiError> {
    let has_moved = ["SUCCESS", "REVERSED"]
        .iter()
        .any(|status| item.has_text("/status", status));
    // One that has not been sent may have no id yet, and nothing would join it to its webhook.
    if item.text("/transactionReference").is_none()
        && item.text("/reference").is_some()
        && !has_moved
    {
        return Ok(Vec::new());
    }
    event(DISBURSEMENT_STATE, item, |meaning| match meaning {
        Meaning::Settled => Some("SUCCESSFUL_DISBURSEMENT"),
        Meaning::Failed => Some("FAILED_DISBURSEMENT"),
        Meaning::Refunded => Some("REVERSED_DISBURSEMENT"),
        _ => None,
    })
}

fn refund_events(item: &Json) -> Result<Vec<Fetched>, ApiError> {
    event(REFUND_STATE, item, |meaning| match meaning {
        Meaning::Refunded => Some("SUCCESSFUL_REFUND"),
        Meaning::Failed => Some("FAILED_REFUND"),
        _ => None,
    })
}

/// Makes the event that a webhook would have brought, or else a state. `webhook` names the event
/// that Monnify sends for a meaning, if it sends one.
fn event(
    state: &str,
    data: &impl Display,
    webhook: impl FnOnce(Meaning) -> Option<&'static str>,
) -> Result<Vec<Fetched>, ApiError> {
    let named =
        |name: &str| Payload::new(format!(r#"{{"eventType":"{name}","eventData":{data}}}"#));
    let payload = named(state);
    let report = states::report(&payload)
        .filter(|report| report.id().is_some())
        .ok_or_else(unusable)?;
    if let Some(payload) = webhook(report.meaning()).map(named) {
        payload.parse::<Event>().map_err(|_| unusable())?;
        return Ok(vec![Fetched::webhook(payload, |payload| {
            identify(payload).with_finality(Finality::Final)
        })]);
    }
    let is_pending = matches!(report.meaning(), Meaning::InFlight | Meaning::Held);
    let identity = Identity::new()
        .with_event(Some(state))
        .with_reference(report.reference())
        .with_parent_id(report.parent_id().or(report.id()))
        .with_finality(if is_pending {
            Finality::Pending
        } else {
            Finality::Unknown
        });
    Ok(vec![Fetched::answer(payload, |_| identity)])
}

fn unusable() -> ApiError {
    ApiError::malformed("the API's answer is not a payment")
}
