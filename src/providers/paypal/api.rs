//! A client of PayPal's API, which confirms captures, refunds, disputes and payouts, and backfills
//! past events.
//!
//! Use the credentials of the app that owns the webhook, with its feature for disputes turned on.
//! PayPal cannot search by your reference, so expect a payment by its capture's id. The client was
//! tested against a stand-in that answers as PayPal's specification says; no live API was called.

use std::collections::BTreeSet;
use std::time::Duration;

use http::StatusCode;

use super::{NAME, identify};
use crate::ConfigError;
use crate::delivery::Environment;
use crate::inbox::Question;
use crate::payments::{PaymentKind, Report};
use crate::providers::api::{
    self, Api, ApiError, ApiPreset, Fetched, Json, List, Login, Request, Setting, Transport,
};
use crate::providers::shared::answer::{answer, with_query_of};
use crate::providers::shared::lookup::items;

/// A client of PayPal's API. Give it to the inbox's reconciler, which then confirms payments with
/// it.
///
/// ```no_run
/// use tower_webhook::{inbox::Inbox, providers::paypal};
///
/// # async fn example(inbox: Inbox, client_id: &str, secret: &str, merchant_id: &str) -> Result<(), Box<dyn std::error::Error>> {
/// let api = paypal::api::Client::production(client_id, secret, merchant_id)?;
/// inbox.reconciler().poller(api).run_until(tokio::signal::ctrl_c()).await?;
/// # Ok(()) }
/// ```
pub type Client = api::Client<PayPal>;

/// The calls of a [`Client`].
#[derive(Debug)]
pub struct PayPal {
    /// A browser can create an order in your app's name, with another payee.
    merchant_id: String,
}

/// The most refunds, and the most disputes, that one question reads one by one. Their ids may be
/// forged.
const MOST_CALLS: usize = 20;
const EVENTS_ARE_KEPT_FOR: Duration = Duration::from_hours(30 * 24);

pub(in crate::providers) const CLIENT: ApiPreset = ApiPreset {
    presets: &["paypal"],
    settings: &[
        Setting::plain("client_id", "PAYPAL_CLIENT_ID"),
        Setting::secret("key", "PAYPAL_CLIENT_SECRET"),
        Setting::plain("merchant_id", "PAYPAL_MERCHANT_ID"),
    ],
    build: |settings| {
        let (client_id, secret) = (settings.need("client_id")?, settings.need("key")?);
        Ok(Client::of(
            settings.environment(),
            client_id,
            secret,
            settings.need("merchant_id")?,
        )?
        .erase())
    },
};

impl Client {
    /// A client of `https://api-m.paypal.com`, with your app's client id and secret, and your
    /// account's merchant id. It confirms nothing that was paid to another merchant.
    ///
    /// # Errors
    ///
    /// If any is empty.
    pub fn production(
        client_id: &str,
        secret: &str,
        merchant_id: &str,
    ) -> Result<Self, ConfigError> {
        Self::of(Environment::Production, client_id, secret, merchant_id)
    }

    /// A client of `https://api-m.sandbox.paypal.com`.
    ///
    /// # Errors
    ///
    /// As [`production`](Self::production).
    pub fn sandbox(client_id: &str, secret: &str, merchant_id: &str) -> Result<Self, ConfigError> {
        Self::of(Environment::Sandbox, client_id, secret, merchant_id)
    }

    fn of(
        environment: Environment,
        client_id: &str,
        secret: &str,
        merchant_id: &str,
    ) -> Result<Self, ConfigError> {
        let merchant_id = merchant_id.trim().to_owned();
        if secret.trim().is_empty() || merchant_id.is_empty() {
            return Err(ConfigError::key(
                "the client's secret or the merchant's id is empty",
            ));
        }
        let host = match environment {
            Environment::Production => "https://api-m.paypal.com",
            Environment::Sandbox => "https://api-m.sandbox.paypal.com",
        };
        let login = Login::new(
            Request::post(&["v1", "oauth2", "token"]).form(&[("grant_type", "client_credentials")]),
        );
        let http = Transport::new(host)?
            .with_basic(client_id, secret)?
            .with_login(login);
        Ok(Self::new(NAME, environment, http, PayPal { merchant_id }))
    }
}

impl Api for PayPal {
    async fn confirm(
        &self,
        http: &Transport,
        question: &Question,
    ) -> Result<Vec<Fetched>, ApiError> {
        let Some(id) = question.id().filter(|id| is_id(id)) else {
            return Ok(Vec::new());
        };
        let body = match question.kind() {
            PaymentKind::Payout => payout(http, id).await?,
            _ => capture(http, id, &self.merchant_id, question.reports()).await?,
        };
        Ok(Vec::from_iter(
            body.map(|body| answer(body, identify, super::reports)),
        ))
    }

    fn lists(&self) -> Vec<List> {
        let merchant_id = self.merchant_id.clone();
        let list = List::of_events(
            move |event: &Json| past_event(event, &merchant_id),
            |page| {
                let request = Request::get(&["v1", "notifications", "webhooks-events"]);
                if let Some(link) = page.cursor() {
                    return with_query_of(request, link);
                }
                // PayPal's times are in whole seconds, and both ends are included.
                let end = page
                    .end()
                    .checked_add(Duration::from_nanos(999_999_999))
                    .unwrap_or(page.end());
                let [start, end] = [page.start(), end].map(|time| format!("{time:.0}"));
                request
                    .query("page_size", page.size())
                    .query("start_time", start)
                    .query("end_time", end)
            },
        );
        vec![
            list.items_at("/events")
                .cursor(|page, _| next_link(page))
                .kept_for(EVENTS_ARE_KEPT_FOR),
        ]
    }
}

async fn payout(http: &Transport, id: &str) -> Result<Option<String>, ApiError> {
    let Some(item) = find(http, Request::get(&["v1", "payments", "payouts-item", id])).await?
    else {
        return Ok(None);
    };
    let item = item.about("/payout_item_id", id)?;
    Ok(Some(format!(
        r#"{{"event_type":"payout.fetched","resource_type":"payouts_item","resource":{item}}}"#
    )))
}

/// The capture, with its refunds and disputes beside it.
async fn capture(
    http: &Transport,
    id: &str,
    merchant_id: &str,
    reports: &[Report],
) -> Result<Option<String>, ApiError> {
    let Some(capture) = find(http, Request::get(&["v2", "payments", "captures", id])).await? else {
        return Ok(None);
    };
    let capture = capture.about("/id", id)?;
    if pays_another(&capture, merchant_id) {
        return Ok(None);
    }
    let reported = |kind| -> BTreeSet<_> {
        reports
            .iter()
            .filter(|report| report.kind() == kind)
            .filter_map(Report::id)
            .map(str::to_owned)
            .collect()
    };
    let (mut refunds, mut dispute_ids) = (Vec::new(), reported(PaymentKind::Dispute));
    // If money has gone back, a webhook may have been lost that said how.
    if capture
        .text("/status")
        .is_some_and(|status| status.ends_with("REFUNDED"))
        || super::is_disputed(&capture)
    {
        refunds = refunds_of_order(http, &capture).await?;
        let request =
            Request::get(&["v1", "customer", "disputes"]).query("disputed_transaction_id", id);
        let listed = find(http, request)
            .await?
            .map(|page| items(&page, "/items"))
            .unwrap_or_default();
        dispute_ids.extend(
            listed
                .iter()
                .filter_map(|dispute| dispute.text("/dispute_id"))
                .map(Into::into),
        );
    }

    let mut refund_ids = reported(PaymentKind::Refund);
    refund_ids.retain(|id| refunds.iter().all(|refund| !refund.has_text("/id", id)));
    for id in refund_ids.iter().filter(|id| is_id(id)).take(MOST_CALLS) {
        let refund = find(http, Request::get(&["v2", "payments", "refunds", id])).await?;
        refunds.extend(refund.map(|refund| refund.about("/id", id)).transpose()?);
    }
    let mut disputes = Vec::new();
    for id in dispute_ids.iter().filter(|id| is_id(id)).take(MOST_CALLS) {
        // A refusal is an error here: without its lost dispute, a reversed capture would read as
        // refunded too.
        let dispute = http
            .find::<Json>(Request::get(&["v1", "customer", "disputes", id]))
            .await?;
        disputes.extend(
            dispute
                .map(|dispute| dispute.about("/dispute_id", id))
                .transpose()?,
        );
    }

    // An order can have other captures, and a forged webhook can name another capture's refund or
    // dispute.
    refunds.retain(|refund| super::refunded_capture(refund).as_deref() == Some(id));
    disputes.retain(|dispute| super::disputed_captures(dispute).any(|capture| capture == id));
    let [refunds, disputes] =
        [refunds, disputes].map(|all| Vec::from_iter(all.iter().map(Json::to_string)).join(","));
    let head = r#""event_type":"capture.fetched","resource_type":"capture""#;
    Ok(Some(format!(
        r#"{{{head},"resource":{capture},"refunds":[{refunds}],"disputes":[{disputes}]}}"#
    )))
}

/// No call lists a capture's refunds, but its order has them.
async fn refunds_of_order(http: &Transport, capture: &Json) -> Result<Vec<Json>, ApiError> {
    let Some(id) = capture.text("/supplementary_data/related_ids/order_id") else {
        return Ok(Vec::new());
    };
    let Some(order) = find(http, Request::get(&["v2", "checkout", "orders", &id])).await? else {
        return Ok(Vec::new());
    };
    let units = order
        .about("/id", &id)?
        .items("/purchase_units")
        .unwrap_or_default();
    Ok(units
        .iter()
        .flat_map(|unit| unit.items("/payments/refunds").unwrap_or_default())
        .collect())
}

/// `None` also for what is another merchant's, or belongs to a feature that the app lacks.
async fn find(http: &Transport, request: Request) -> Result<Option<Json>, ApiError> {
    match http.find(request).await {
        Err(error) if error.status() == Some(StatusCode::FORBIDDEN) => Ok(None),
        result => result,
    }
}

fn pays_another(capture: &Json, merchant_id: &str) -> bool {
    capture
        .text("/payee/merchant_id")
        .is_some_and(|payee| !payee.eq_ignore_ascii_case(merchant_id))
}

fn is_id(text: &str) -> bool {
    text.len() <= 64
        && text
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_'))
}

/// The event's id is its webhook's second key, so whichever comes later is a duplicate.
fn past_event(event: &Json, merchant_id: &str) -> Result<Vec<Fetched>, ApiError> {
    event
        .text("/id")
        .ok_or_else(|| ApiError::malformed("the event has no id"))?;
    let is_ours = !event
        .at("/resource")
        .is_some_and(|resource| pays_another(&resource, merchant_id));
    Ok(Vec::from_iter(
        is_ours.then(|| Fetched::webhook(event.clone().into(), identify)),
    ))
}

fn next_link(page: &Json) -> Option<String> {
    items(page, "/links")
        .iter()
        .find(|link| link.has_text("/rel", "next"))?
        .text("/href")
        .map(Into::into)
}
