//! A client of Flutterwave's v3 API. It confirms charges, transfers, refunds and chargebacks, polls
//! for lost webhooks, and lists all but chargebacks. It only reads.
//!
//! It was tested against a stand-in; no live API was called.

use std::collections::BTreeSet;

use jiff::{SignedDuration, Timestamp};

use super::payment::{CHARGE, FLW_REF, FUNDING, TRANSFER, TRANSFER_REFERENCE, TX_REF};
use super::{Charge, PRESET, Refund, Transfer, identify, older_shapes};
use crate::ConfigError;
use crate::delivery::{Environment, Finality, Payload, Subject};
use crate::inbox::{Poller, Question, Watch};
use crate::payments::{Meaning, PaymentKind, Report};
use crate::providers::api::{
    self, Api, ApiError, ApiErrorKind, ApiPreset, Fetched, Json, List, PageQuery, Refusal, Request,
    Setting, Transport,
};

/// Each refund costs a call, and forged webhooks can name any number of them.
const MAX_REFUNDS: usize = 25;
/// In case the list of refunds ignores its filter.
const MAX_PAGES: u32 = 25;

/// A client of Flutterwave's v3 API. Once the reconciler has it, a webhook moves money only after
/// the API has agreed.
///
/// ```no_run
/// use tower_webhook::{inbox::Inbox, providers::flutterwave_v3};
///
/// # async fn example(inbox: Inbox, secret_key: &str) -> Result<(), Box<dyn std::error::Error>> {
/// let api = flutterwave_v3::api::Client::production(secret_key)?;
/// inbox.reconciler().poller(api).run_until(tokio::signal::ctrl_c()).await?;
/// # Ok(()) }
/// ```
pub type Client = api::Client<Flutterwave>;

/// The calls of Flutterwave's v3 API, for a [`Client`].
#[derive(Debug)]
#[non_exhaustive]
pub struct Flutterwave;

pub(in crate::providers) const CLIENT: ApiPreset = ApiPreset {
    presets: &["flutterwave-v3"],
    settings: &[Setting::secret("key", "FLUTTERWAVE_SECRET_KEY")],
    build: |settings| {
        Ok(Client::in_environment(settings.environment(), settings.need("key")?)?.erase())
    },
};

impl Client {
    /// A client of `https://api.flutterwave.com`, with your secret key. With a test key, it is the
    /// sandbox's.
    ///
    /// # Errors
    ///
    /// If the key is empty or cannot be sent in a header.
    pub fn production(secret_key: &str) -> Result<Self, ConfigError> {
        Self::in_environment(Environment::Production, secret_key)
    }

    /// A client of the same host with your test key, for a provider whose environment is the
    /// sandbox.
    ///
    /// # Errors
    ///
    /// As [`production`](Self::production).
    pub fn sandbox(secret_key: &str) -> Result<Self, ConfigError> {
        Self::in_environment(Environment::Sandbox, secret_key)
    }

    fn in_environment(environment: Environment, secret_key: &str) -> Result<Self, ConfigError> {
        let http = Transport::new("https://api.flutterwave.com")?
            .with_bearer(secret_key)?
            .with_test_key(secret_key.trim().starts_with("FLWSECK_TEST"))
            .with_refusals(refusal);
        Ok(Self::new(PRESET.name(), environment, http, Flutterwave))
    }

    /// Makes a watch on the charge with your `tx_ref`. An expectation starts one by itself.
    ///
    /// The watch ends when the charge is paid. A failed one can be tried again, so `unwatch` orders
    /// that expire.
    pub fn watch(&self, tx_ref: &str) -> Watch {
        Watch::new(self.scope(), Subject::new(TX_REF, tx_ref))
    }

    /// Makes a watch on the transfer with your `reference`.
    pub fn watch_transfer(&self, reference: &str) -> Watch {
        Watch::new(self.scope(), Subject::new(TRANSFER_REFERENCE, reference))
    }
}

impl Api for Flutterwave {
    async fn confirm(
        &self,
        http: &Transport,
        question: &Question,
    ) -> Result<Vec<Fetched>, ApiError> {
        let id = question
            .ids()
            .iter()
            .map(String::as_str)
            .find(|id| is_number(id));
        if let Some(id) = question.id().and_then(|id| id.strip_prefix(FUNDING)) {
            return Ok(Vec::from_iter(fetch(http, TRANSFER, id).await?));
        }
        let (kind, name) = match (
            question.kind(),
            id,
            question.reference().filter(|_| question.ids().is_empty()),
        ) {
            (PaymentKind::Payout, Some(id), _) => (TRANSFER, id),
            (PaymentKind::Payout, None, Some(reference)) => (TRANSFER_REFERENCE, reference),
            (_, None, Some(reference)) => (TX_REF, reference),
            _ => return whole_charge(http, id, question).await,
        };
        Ok(Vec::from_iter(fetch(http, kind, name).await?))
    }

    fn subject_kinds(&self) -> &'static [&'static str] {
        &[TX_REF, TRANSFER_REFERENCE, CHARGE, TRANSFER]
    }

    async fn poll(&self, http: &Transport, watch: &Watch) -> Result<Option<Fetched>, ApiError> {
        fetch(http, watch.subject().kind(), watch.subject().id()).await
    }

    fn lists(&self) -> Vec<List> {
        lists()
    }
}

/// The charge or the transfer that has this name. `kind` says which, and whether the name is an id
/// or a reference.
async fn fetch(http: &Transport, kind: &str, name: &str) -> Result<Option<Fetched>, ApiError> {
    let (request, field) = match kind {
        TX_REF => (
            Request::get(&["v3", "transactions", "verify_by_reference"]).query("tx_ref", name),
            "/tx_ref",
        ),
        TRANSFER_REFERENCE => return transfer_by_reference(http, name).await,
        _ if !is_number(name) => return Ok(None),
        TRANSFER => (Request::get(&["v3", "transfers", name]), "/id"),
        _ => (Request::get(&["v3", "transactions", name, "verify"]), "/id"),
    };
    let as_event = if kind == TRANSFER {
        transfer_event
    } else {
        charge_event
    };
    find(http, request)
        .await?
        .map(|item| as_event(&item.about(field, name)?))
        .transpose()
}

async fn transfer_by_reference(
    http: &Transport,
    reference: &str,
) -> Result<Option<Fetched>, ApiError> {
    let items = list(
        http,
        Request::get(&["v3", "transfers"]).query("reference", reference),
    )
    .await?;
    items
        .iter()
        .find(|item| item.has_text("/reference", reference))
        .map(transfer_event)
        .transpose()
}

/// A charge, with the refunds and chargebacks that webhooks have told of.
async fn whole_charge(
    http: &Transport,
    id: Option<&str>,
    question: &Question,
) -> Result<Vec<Fetched>, ApiError> {
    let claims = |kind| {
        question
            .reports()
            .iter()
            .filter(move |report| report.kind() == kind)
    };
    let refund_ids: BTreeSet<_> = claims(PaymentKind::Refund)
        .filter_map(Report::id)
        .filter(|id| is_number(id))
        .collect();
    let mut refunds = Vec::new();
    for id in refund_ids.iter().take(MAX_REFUNDS) {
        let refund = find(http, Request::get(&["v3", "refunds", id])).await?;
        refunds.extend(refund.map(|refund| refund.about("/id", id)).transpose()?);
    }
    let is_disputed = claims(PaymentKind::Dispute).next().is_some();
    let mut names = question
        .ids()
        .iter()
        .map(String::as_str)
        .chain(question.reports().iter().flat_map(Report::payment_ids));
    let claimed_ref = names
        .find_map(|name| name.strip_prefix(FLW_REF))
        .filter(|_| is_disputed);
    let mut chargebacks = chargebacks_of(http, claimed_ref).await?;

    // Their webhooks may name the charge only by `flw_ref`, by which the API cannot look it up.
    let id = id
        .map(str::to_owned)
        .or_else(|| refunds.iter().chain(&chargebacks).find_map(charge_of));
    let Some(id) = id else { return Ok(Vec::new()) };
    let Some(charge) = fetch(http, CHARGE, &id).await? else {
        return Ok(Vec::new());
    };

    // Forged webhooks may have crowded out the real ones.
    if refund_ids.len() > MAX_REFUNDS {
        refunds.extend(refunds_of(http, &id).await?);
    }
    let own_ref = charge
        .payload()
        .text("/data/flw_ref")
        .filter(|own| is_disputed && Some(&**own) != claimed_ref);
    chargebacks.extend(chargebacks_of(http, own_ref.as_deref()).await?);

    let is_its_own = |item: &&Json| charge_of(item).as_ref() == Some(&id);
    let refunds = refunds.iter().filter(is_its_own).map(refund_event);
    let chargebacks = chargebacks.iter().filter(is_its_own).map(chargeback_event);
    std::iter::once(charge)
        .chain(chargebacks)
        .map(Ok)
        .chain(refunds)
        .collect()
}

async fn refunds_of(http: &Transport, charge: &str) -> Result<Vec<Json>, ApiError> {
    let mut refunds = Vec::new();
    for number in 1..=MAX_PAGES {
        let page = list(
            http,
            Request::get(&["v3", "refunds"])
                .query("id", charge)
                .query("page", number),
        )
        .await?;
        let is_last = page.len() < PAGE_SIZE;
        refunds.extend(page);
        if is_last {
            break;
        }
    }
    Ok(refunds)
}

async fn chargebacks_of(http: &Transport, flw_ref: Option<&str>) -> Result<Vec<Json>, ApiError> {
    let Some(flw_ref) = flw_ref else {
        return Ok(Vec::new());
    };
    let items = list(
        http,
        Request::get(&["v3", "chargebacks"]).query("flw_ref", flw_ref),
    )
    .await?;
    Ok(items
        .into_iter()
        .filter(|item| item.has_text("/flw_ref", flw_ref))
        .collect())
}

async fn list(http: &Transport, request: Request) -> Result<Vec<Json>, ApiError> {
    find(http, request)
        .await?
        .map_or(Ok(Vec::new()), |list| list.items(""))
}

/// What a call answers, without its envelope. The reference shows a refund with none.
async fn find(http: &Transport, request: Request) -> Result<Option<Json>, ApiError> {
    let Some(answer) = http.find::<Json>(request).await? else {
        return Ok(None);
    };
    if !answer.has_text("/status", "error") {
        return Ok(Some(answer.at("/data").unwrap_or(answer)));
    }
    if answer
        .text("/message")
        .is_some_and(|message| is_not_found(&message))
    {
        return Ok(None);
    }
    Err(ApiError::new(
        ApiErrorKind::Rejected,
        "the API answered with an error",
    ))
}

/// Flutterwave answers 400 for an unknown id, which only the message tells from a bad request.
fn refusal(refusal: &Refusal) -> Option<ApiErrorKind> {
    (refusal.status() == 400 && is_not_found(&refusal.reason()?)).then_some(ApiErrorKind::NotFound)
}

fn is_not_found(message: &str) -> bool {
    let message = message.to_ascii_lowercase();
    message.contains("not found") || message.starts_with("no ") && message.contains("found")
}

fn is_number(id: &str) -> bool {
    !id.is_empty() && id.bytes().all(|byte| byte.is_ascii_digit())
}

/// The API takes no page size.
const PAGE_SIZE: usize = 10;

fn lists() -> Vec<List> {
    let created_at = |item: &Json| item.time("/created_at");
    let charges = List::of_payments(
        &[PaymentKind::Charge],
        |item| Ok(vec![charge_event(item)?]),
        days("transactions"),
    );
    let transfers = List::of_payments(
        &[PaymentKind::Payout],
        |item| Ok(vec![transfer_event(item)?]),
        days("transfers"),
    );
    // Their order is not known, so those just outside the span are read too. No handler of events
    // gets them.
    let refunds = List::of_payments(
        &[PaymentKind::Refund],
        |item| Ok(vec![refund_event(item)?]),
        days("refunds"),
    );
    [
        charges.newest_first(created_at),
        transfers.newest_first(created_at),
        refunds,
    ]
    .map(|list| list.total_at("/meta/page_info/total").page_size(PAGE_SIZE))
    .into()
}

/// Asks for a day more at each end, since `to` may not be included. No `currency` is sent, which
/// would leave others out.
fn days(path: &'static str) -> impl Fn(&PageQuery<'_>) -> Request + Send + Sync {
    let day = |time: Timestamp, hours| {
        time.checked_add(SignedDuration::from_hours(hours))
            .unwrap_or(time)
            .strftime("%F")
    };
    move |page| {
        Request::get(&["v3", path])
            .query("from", day(page.start(), -24))
            .query("to", day(page.end(), 25))
            .query("page", page.number())
    }
}

fn charge_event(item: &Json) -> Result<Fetched, ApiError> {
    // The payer can try again after a failure, so that ends no watch.
    Ok(completed(
        "charge.completed",
        item,
        item.read::<Charge>()?.status.meaning(),
        Finality::Unknown,
    ))
}

fn transfer_event(item: &Json) -> Result<Fetched, ApiError> {
    Ok(completed(
        "transfer.completed",
        item,
        item.read::<Transfer>()?.status.meaning(),
        Finality::Final,
    ))
}

fn completed(name: &str, item: &Json, meaning: Meaning, of_failure: Finality) -> Fetched {
    let payload = Payload::new(format!(r#"{{"event":"{name}","data":{item}}}"#));
    let finality = match meaning {
        Meaning::Settled => Finality::Final,
        Meaning::Failed | Meaning::Cancelled => of_failure,
        _ => {
            return Fetched::answer(payload, |payload| {
                identify(payload).with_finality(Finality::Pending)
            });
        }
    };
    let second_key = older_shapes::second_key(name, item, "");
    Fetched::webhook(payload, |payload| {
        identify(payload)
            .with_second_key(second_key)
            .with_finality(finality)
    })
    .matching_stored_by(identify)
}

/// A refund's webhook is known by its hash, so handlers of events never get a fetched one.
fn refund_event(item: &Json) -> Result<Fetched, ApiError> {
    let names = [
        ("amount_refunded", "AmountRefunded"),
        ("transaction_id", "TransactionId"),
        ("tx_id", "TransactionId"),
    ];
    let unusable = |_: serde_json::Error| ApiError::malformed("the API's answer is not a refund");
    let refund: Refund = older_shapes::renamed(item.read()?, &names).map_err(unusable)?;
    let data = serde_json::to_string(&refund).map_err(unusable)?;
    let finality = if refund.status.is_final() {
        Finality::Final
    } else {
        Finality::Pending
    };
    let payload = Payload::new(format!(r#"{{"event":"refund.completed","data":{data}}}"#));
    Ok(Fetched::answer(payload, |payload| {
        identify(payload).with_finality(finality)
    }))
}

fn chargeback_event(item: &Json) -> Fetched {
    Fetched::answer(
        Payload::new(format!(r#"{{"event":"chargeback.fetched","data":{item}}}"#)),
        identify,
    )
}

/// The id of a refund's or a chargeback's charge.
fn charge_of(refund: &Json) -> Option<String> {
    ["/transaction_id", "/tx_id", "/TransactionId"]
        .iter()
        .find_map(|at| refund.text(at))
        .map(Into::into)
}
