//! A client of Transfaar's REST API. It polls for transactions whose webhooks have not come, and
//! backfills the inbox after an outage.
//!
//! The client retries after a 429 or a 503, honouring `Retry-After`, signs each try anew, and
//! follows no redirect. No live API was called. Its requests follow Transfaar's documentation, but
//! the shape of the answers is a guess. An answer that does not fit is an error, and an item that
//! does not fit is parked. Before going live, check in staging that a backfill over transactions
//! whose webhooks came stores nothing new.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use hmac::{Hmac, KeyInit, Mac};
use http::StatusCode;
use jiff::Timestamp;
use serde_json::value::{RawValue, to_raw_value};
use sha2::Sha256;

use crate::delivery::{Environment, Finality, Payload, Subject};
use crate::inbox::{Poller, Question, Watch};
use crate::payments::{Meaning, PaymentKind, Report};
use crate::providers::api::{
    self, Api, ApiError, ApiErrorKind, ApiPreset, Fetched, Json, List, Page, Refusal, Request,
    Setting, Transport,
};
use crate::providers::transfaar::{Event, Status, identify};
use crate::{ConfigError, ConfigErrorKind};

pub use crate::providers::api::{Backfill, BackfillProgress};

const STAGING: &str = "https://transfaar-test-a8d2cb980af2.herokuapp.com";

/// A client of Transfaar's API. Cheap to make and to clone, so each merchant can have one.
///
/// It is a [`Poller`] for the inbox's reconciler. A polled transaction
/// reaches the worker as a `transaction` event:
///
/// ```no_run
/// use tower_webhook::{inbox::Inbox, providers::transfaar};
///
/// # async fn example(inbox: Inbox, api_key: &str, secret: &str) -> Result<(), Box<dyn std::error::Error>> {
/// let api = transfaar::api::Client::sandbox(api_key, secret)?;
/// inbox.watch(api.watch("00000000-0000-4000-8000-000000000001")).await?;
/// inbox.reconciler().poller(api).run_until(tokio::signal::ctrl_c()).await?;
/// # Ok(()) }
/// ```
pub type Client = api::Client<Transfaar>;

/// Transfaar's API, of which [`Client`] is the client.
#[derive(Debug)]
#[non_exhaustive]
pub struct Transfaar;

impl Client {
    /// A client of the production host that Transfaar gave you, since it publishes none. Leave
    /// `/api/v1` out of `url`.
    ///
    /// # Errors
    ///
    /// If the URL is not one that [`base_url`](api::Client::base_url) takes, the key or the secret
    /// is empty, or the key cannot be sent in a header.
    pub fn production(url: &str, api_key: &str, secret: &str) -> Result<Self, ConfigError> {
        Self::at(url, Environment::Production, api_key, secret)
    }

    /// A client of Transfaar's staging host, for a provider whose environment is the sandbox.
    ///
    /// # Errors
    ///
    /// If the key or the secret is empty, or the key cannot be sent in a header.
    pub fn sandbox(api_key: &str, secret: &str) -> Result<Self, ConfigError> {
        Self::at(STAGING, Environment::Sandbox, api_key, secret)
    }

    fn at(
        url: &str,
        environment: Environment,
        api_key: &str,
        secret: &str,
    ) -> Result<Self, ConfigError> {
        let secret = secret.trim_start_matches('\u{feff}').trim();
        let mac = Hmac::<Sha256>::new_from_slice(secret.as_bytes())
            .ok()
            .filter(|_| !secret.is_empty());
        let mac = mac.ok_or_else(|| ConfigError::key("the API key's secret is empty"))?;
        let transport = Transport::new(url)?
            .with_key("x-api-key", api_key)?
            .with_signer(move |body| signature(mac.clone(), body))
            .with_refusals(refusal);
        Ok(Self::new("transfaar", environment, transport, Transfaar))
    }
}

fn signature(mac: Hmac<Sha256>, body: &str) -> Vec<(&'static str, String)> {
    let time = format!("{:.0}", Timestamp::now());
    let signature = const_hex::encode(
        mac.chain_update(format!("{body}|{time}"))
            .finalize()
            .into_bytes(),
    );
    vec![("x-timestamp", time), ("x-signature", signature)]
}

/// Transfaar refuses a bad key, signature or time with 403 as well as 401.
fn refusal(refusal: &Refusal) -> Option<ApiErrorKind> {
    (refusal.status() == StatusCode::FORBIDDEN).then_some(ApiErrorKind::Unauthorized)
}

pub(in crate::providers) const CLIENT: ApiPreset = ApiPreset {
    presets: &["transfaar"],
    settings: &[
        Setting::secret("key", "TRANSFAAR_API_KEY"),
        Setting::secret("secret", "TRANSFAAR_API_SECRET"),
    ],
    build: |settings| {
        let (key, secret) = (settings.need("key")?, settings.need("secret")?);
        let client = match (settings.environment(), settings.url()) {
            (Environment::Sandbox, _) => Client::sandbox(key, secret),
            (_, Some(url)) => Client::production(url, key, secret),
            (_, None) => Err(ConfigError::new(
                ConfigErrorKind::Url,
                "this provider needs url, the host that it gave you",
            )),
        };
        Ok(client?.erase())
    },
};

/// The first search covers this long before and after the transaction's expected creation time.
const MARGIN: Duration = Duration::from_mins(10);
/// Bounds the requests of one search, since the reconciler's rate limit counts a poll as one.
const MAX_PAGES: u32 = 10;

impl Client {
    /// Makes a watch on a transaction, for [`Inbox::watch`](crate::inbox::Inbox::watch). Start it
    /// when you create the transaction, since a poll looks for it in the list around that time.
    pub fn watch(&self, transaction_id: &str) -> Watch {
        Watch::new(
            self.scope(),
            Subject::new(self.subject_kind(), transaction_id),
        )
    }
}

impl Api for Transfaar {
    async fn confirm(
        &self,
        http: &Transport,
        question: &Question,
    ) -> Result<Vec<Fetched>, ApiError> {
        let is_asked_for = |item: &Json| match (question.id(), question.reference()) {
            (Some(id), _) => item_id(item).as_deref() == Some(id),
            (None, reference) => {
                reference.is_some_and(|reference| item.has_text("/origin_reference", reference))
            }
        };
        let first_heard_of = question.reports().iter().filter_map(Report::time).min();
        find(http, first_heard_of, is_asked_for)
            .await?
            .iter()
            .map(as_webhook)
            .collect()
    }

    fn subject_kinds(&self) -> &'static [&'static str] {
        &["transaction"]
    }

    async fn poll(&self, http: &Transport, watch: &Watch) -> Result<Option<Fetched>, ApiError> {
        let told = watch
            .payloads()
            .iter()
            .find_map(|payload| payload.time("/created_at"));
        let created = told.or_else(|| Timestamp::now().checked_sub(watch.age()).ok());
        let item = find(http, created, |item| {
            item_id(item).as_deref() == Some(watch.subject().id())
        })
        .await?;
        // The event key of a state that is in flight holds its webhook's time. The list lacks that
        // time, so the state would be stored twice.
        let is_in_flight = |event: &Fetched| {
            event
                .payload()
                .text("/status")
                .is_some_and(|status| Status::from(&*status).meaning() == Meaning::InFlight)
        };
        Ok(item
            .as_ref()
            .map(as_webhook)
            .transpose()?
            .filter(|event| !is_in_flight(event)))
    }

    fn lists(&self) -> Vec<List> {
        vec![transactions()]
    }
}

/// No way to fetch one transaction is known, so this searches the list: around its creation, and
/// then from the top.
async fn find(
    http: &Transport,
    created: Option<Timestamp>,
    is_wanted: impl Fn(&Json) -> bool,
) -> Result<Option<Json>, ApiError> {
    let mut has_ended = false;
    for span in created.and_then(around).map(Some).into_iter().chain([None]) {
        let mut read = 0;
        for number in 1..=MAX_PAGES {
            let page = read_page(&http.send(page_request(span.as_ref(), number)).await?)?;
            read += page.items.len() as u64;
            has_ended = page.items.is_empty() || page.total.is_some_and(|total| read >= total);
            if let Some(item) = page.items.into_iter().find(&is_wanted) {
                return Ok(Some(item));
            }
            if has_ended {
                break;
            }
        }
    }
    if has_ended {
        return Ok(None);
    }
    Err(ApiError::new(
        ApiErrorKind::Inconclusive,
        format!("the transaction is not on the first {MAX_PAGES} pages"),
    ))
}

fn around(time: Timestamp) -> Option<Range<Timestamp>> {
    Some(time.checked_sub(MARGIN).ok()?..time.checked_add(MARGIN).ok()?)
}

/// The places where the answer may give the total count of items. Without a count, the list is read
/// until a page is empty.
const TOTALS: [&str; 5] = [
    "/total",
    "/meta/total",
    "/pagination/total",
    "/data/total",
    "/data/pagination/total",
];

fn transactions() -> List {
    let events = |item: &Json| Ok(vec![as_webhook(item)?]);
    List::of_payments(
        &[PaymentKind::Charge, PaymentKind::Payout],
        events,
        |page| page_request(Some(&(page.start()..page.end())), page.number()),
    )
    .read_by(read_page)
    .id(item_id)
}

/// Pages count from 1. With no `span` it is the list of all transactions.
fn page_request(span: Option<&Range<Timestamp>>, page: u32) -> Request {
    let request = Request::get(&["api", "v1", "client", "transactions", "v2"])
        .query("page", page)
        .query("limit", 100);
    let Some(Range { start, end }) = span else {
        return request;
    };
    // Transfaar's examples have whole seconds. Rounding the end up keeps the whole span.
    let end = Timestamp::from_second(end.as_second() + i64::from(end.subsec_nanosecond() > 0))
        .unwrap_or(*end);
    request
        .query("from", format!("{start:.0}"))
        .query("to", format!("{end:.0}"))
}

/// The array is under `transactions`, `data` or `items`, at the top of the answer or one level
/// down.
fn read_page(answer: &Json) -> Result<Page, ApiError> {
    let total = TOTALS.iter().find_map(|at| answer.text(at)?.parse().ok());
    let items = member(answer).and_then(|outer| {
        // An empty list can be written as `null`, but so can the data of a failure, which has no
        // count.
        let is_empty = outer.body() == "null" && total.is_some();
        member(&outer)
            .unwrap_or(outer)
            .items("")
            .ok()
            .or(is_empty.then(Vec::new))
    });
    Ok(Page::new(
        items.ok_or_else(|| ApiError::malformed("the answer has no list of transactions"))?,
        total,
    ))
}

fn member(object: &Json) -> Option<Json> {
    ["/transactions", "/data", "/items"]
        .iter()
        .find_map(|name| object.at(name))
}

/// Each of the webhook's fields, and what the list may call it. The list's filters speak of `type`
/// and `destination`.
const NAMES: [(&str, &[&str]); 6] = [
    ("transaction_id", &["id"]),
    ("transaction_type", &["type", "type_name"]),
    ("status", &["status_name", "transaction_status"]),
    ("target_amount", &["destination_amount"]),
    ("target_currency", &["destination_currency"]),
    ("timestamp", &["updated_at", "completed_at"]),
];

fn item_id(item: &Json) -> Option<String> {
    item.text("/transaction_id")
        .or_else(|| item.text("/id"))
        .map(Into::into)
}

/// Turns an item of the list into the `transaction` event that its webhook would have brought.
fn as_webhook(item: &Json) -> Result<Fetched, ApiError> {
    let payload = webhook_body(item)
        .ok_or_else(|| ApiError::malformed("the listed item is no proper transaction"))?;
    Ok(Fetched::webhook(payload, identify))
}

fn webhook_body(item: &Json) -> Option<Payload> {
    // The values stay JSON text, so that amounts stay exact.
    let mut fields: BTreeMap<String, Box<RawValue>> = item.read().ok()?;
    fields.retain(|_, value| !matches!(value.get(), "null" | r#""""#));
    for (name, others) in NAMES {
        if let Some(value) = others.iter().find_map(|other| fields.get(*other)).cloned() {
            fields.entry(name.to_owned()).or_insert(value);
        }
    }
    let status: String = serde_json::from_str(fields.get("status")?.get()).ok()?;
    if !fields.contains_key("timestamp") {
        // A final state is dated now, because its creation time would make it look older than
        // earlier states. Any other state has its time in its event key, so it needs a time that is
        // the same at the next poll.
        let time = match Status::finality(Some(&status)) {
            Finality::Final => to_raw_value(&Timestamp::now()).ok()?,
            _ => fields.get("created_at")?.clone(),
        };
        fields.insert("timestamp".to_owned(), time);
    }
    fields.insert("event_type".to_owned(), to_raw_value("transaction").ok()?);
    let payload = Payload::new(serde_json::to_vec(&fields).ok()?);
    // An item that cannot be parsed must not take the event key of a webhook that can.
    payload.parse::<Event>().ok()?;
    Some(payload)
}
