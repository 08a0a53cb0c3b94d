//! A client of Mollie's API, which reads a payment with its refunds and chargebacks, and lists all
//! three.
//!
//! Its answers are for payments alone: a consumer of events gets only the webhooks. Mollie cannot
//! search by your reference, so expect a payment by its id. The client was tested against a
//! stand-in that answers as Mollie's specification says; no live API was called.

use std::collections::BTreeSet;

use jiff::Timestamp;
use serde_json::json;

use super::{PRESET, identify, is_test};
use crate::ConfigError;
use crate::delivery::{Environment, Payload};
use crate::inbox::Question;
use crate::payments::{Meaning, PaymentKind, Report};
use crate::providers::api::{
    self, Api, ApiError, ApiPreset, Fetched, Json, List, Request, Setting, Transport,
};
use crate::providers::shared::answer::{answer, with_query_of};

/// A client of Mollie's API. Give it to the inbox's reconciler, as the example of
/// [`classic`](super::classic) does.
pub type Client = api::Client<Mollie>;

/// The calls of a [`Client`].
#[derive(Debug)]
#[non_exhaustive]
pub struct Mollie;

const PAGE_SIZE: usize = 250;

pub(in crate::providers) const CLIENT: ApiPreset = ApiPreset {
    presets: &["mollie"],
    settings: &[Setting::secret("key", "MOLLIE_API_KEY")],
    build: |settings| Ok(Client::of(settings.environment(), settings.need("key")?)?.erase()),
};

impl Client {
    /// A client of `https://api.mollie.com`, with a profile's API key. With a `test_…` key, it is
    /// the sandbox's.
    ///
    /// # Errors
    ///
    /// If the key is empty or cannot be sent in a header.
    pub fn production(api_key: &str) -> Result<Self, ConfigError> {
        Self::of(Environment::Production, api_key)
    }

    /// A client of the same host with your test key, for a provider whose environment is the
    /// sandbox.
    ///
    /// # Errors
    ///
    /// As [`production`](Self::production).
    pub fn sandbox(api_key: &str) -> Result<Self, ConfigError> {
        Self::of(Environment::Sandbox, api_key)
    }

    fn of(environment: Environment, key: &str) -> Result<Self, ConfigError> {
        let http = Transport::new("https://api.mollie.com")?.with_bearer(key)?;
        Ok(Self::new(
            PRESET.name(),
            environment,
            http.with_test_key(key.trim().starts_with("test_")),
            Mollie,
        ))
    }
}

impl Api for Mollie {
    async fn confirm(
        &self,
        http: &Transport,
        question: &Question,
    ) -> Result<Vec<Fetched>, ApiError> {
        let Some(id) = question.id().filter(|id| id.starts_with("tr_")) else {
            return Ok(Vec::new());
        };
        let request = Request::get(&["v2", "payments", id]).query("embed", "refunds,chargebacks");
        let Some(payment) = http.find::<Json>(request).await? else {
            return Ok(Vec::new());
        };
        let payment = payment.about("/id", id)?;
        let mut answers = wrap(&payment)?;
        for refund in open_refunds_missing_from(&answers, question) {
            answers.extend(
                match http
                    .find::<Json>(Request::get(&["v2", "payments", id, "refunds", refund]))
                    .await?
                {
                    Some(found) => wrap(&found.about("/id", refund)?)?,
                    None => vec![cancellation(id, refund)],
                },
            );
        }
        Ok(answers)
    }

    fn lists(&self) -> Vec<List> {
        vec![
            list(&[PaymentKind::Charge], "payments").items_at("/_embedded/payments"),
            list(&[PaymentKind::Refund], "refunds").items_at("/_embedded/refunds"),
            list(&[PaymentKind::Dispute], "chargebacks").items_at("/_embedded/chargebacks"),
        ]
    }

    fn is_test(&self, event: &Payload) -> bool {
        is_test(event)
    }
}

/// The ids of the refunds that were last known to be under way, and of which these answers say
/// nothing.
fn open_refunds_missing_from<'a>(answers: &[Fetched], question: &'a Question) -> BTreeSet<&'a str> {
    let answered: Vec<_> = answers
        .iter()
        .flat_map(|answer| super::reports(answer.payload()))
        .collect();
    let refunds = question
        .reports()
        .iter()
        .filter(|report| report.kind() == PaymentKind::Refund);
    let (open, ended): (Vec<_>, Vec<_>) =
        refunds.partition(|refund| matches!(refund.meaning(), Meaning::Held | Meaning::InFlight));
    let accounted_for: BTreeSet<_> = ended
        .into_iter()
        .chain(&answered)
        .filter_map(Report::id)
        .collect();
    open.into_iter()
        .filter_map(Report::id)
        .filter(|id| !accounted_for.contains(id))
        .collect()
}

/// Mollie forgets a refund that is cancelled. The time lets a later webhook win, if the API was
/// only lagging.
fn cancellation(payment: &str, refund: &str) -> Fetched {
    let entity =
        json!({"resource": "refund", "id": refund, "paymentId": payment, "status": "canceled"});
    let body = json!({
        "type": "refund.fetched", "entityId": refund, "createdAt": Timestamp::now(), "_embedded": {"entity": entity},
    });
    answer(body.to_string(), identify, super::reports)
}

fn list(kinds: &'static [PaymentKind], name: &'static str) -> List {
    let list = List::of_payments(kinds, wrap, move |page| match page.cursor() {
        Some(link) => with_query_of(Request::get(&["v2", name]), link),
        None => Request::get(&["v2", name]).query("limit", page.size()),
    });
    list.page_size(PAGE_SIZE)
        .cursor(|page, _| page.text("/_links/next/href").map(Into::into))
        .newest_first(|item| item.time("/createdAt"))
}

fn wrap(entity: &Json) -> Result<Vec<Fetched>, ApiError> {
    let kind = ["payment", "refund", "chargeback"]
        .into_iter()
        .find(|kind| entity.has_text("/resource", kind));
    let (kind, id) = kind
        .zip(entity.text("/id"))
        .ok_or_else(|| ApiError::malformed("the entity has no kind or id"))?;
    let id = serde_json::Value::from(id);
    let body =
        format!(r#"{{"type":"{kind}.fetched","entityId":{id},"_embedded":{{"entity":{entity}}}}}"#);
    Ok(vec![answer(body, identify, super::reports)])
}
