//! A client of Mercado Pago's API, which reads the payment that a notification names, and lists
//! payments.
//!
//! Its answers are for payments alone: a consumer of events gets only the notifications. The client
//! was tested against a stand-in that answers as Mercado Pago's specification says; no live API was
//! called.

use std::time::Duration;

use super::{FETCHED, PRESET, identify, is_test};
use crate::ConfigError;
use crate::delivery::{Environment, Payload};
use crate::inbox::Question;
use crate::payments::PaymentKind;
use crate::providers::api::{
    self, Api, ApiError, ApiErrorKind, ApiPreset, Fetched, Json, List, PageQuery, Request, Setting,
    Transport,
};
use crate::providers::shared::answer::answer;
use crate::providers::shared::notification::is_digits;

/// A client of Mercado Pago's API. Give it to the inbox's reconciler, which then reads payments
/// with it.
///
/// ```no_run
/// use tower_webhook::{inbox::Inbox, providers::mercado_pago};
///
/// # async fn example(inbox: Inbox, access_token: &str) -> Result<(), Box<dyn std::error::Error>> {
/// let api = mercado_pago::api::Client::production(access_token)?;
/// inbox.reconciler().poller(api).run_until(tokio::signal::ctrl_c()).await?;
/// # Ok(()) }
/// ```
pub type Client = api::Client<MercadoPago>;

/// The calls of a [`Client`].
#[derive(Debug)]
pub struct MercadoPago {
    /// The id of the token's user. The API also gives the payments that this user has made to
    /// others.
    seller: String,
}

const PAGE_SIZE: usize = 30;
const SEARCHES_REACH: Duration = Duration::from_hours(365 * 24);

pub(in crate::providers) const CLIENT: ApiPreset = ApiPreset {
    presets: &["mercado-pago"],
    settings: &[Setting::secret("key", "MERCADO_PAGO_ACCESS_TOKEN")],
    build: |settings| Ok(Client::of(settings.environment(), settings.need("key")?)?.erase()),
};

impl Client {
    /// A client of `https://api.mercadopago.com`, with your access token. With a `TEST-…` token, it
    /// is the sandbox's.
    ///
    /// # Errors
    ///
    /// If the token cannot be sent in a header, or does not end in its user's id as an access token
    /// does.
    pub fn production(access_token: &str) -> Result<Self, ConfigError> {
        Self::of(Environment::Production, access_token)
    }

    /// A client of the same host, for a provider whose environment is the sandbox.
    ///
    /// # Errors
    ///
    /// As [`production`](Self::production).
    pub fn sandbox(access_token: &str) -> Result<Self, ConfigError> {
        Self::of(Environment::Sandbox, access_token)
    }

    fn of(environment: Environment, token: &str) -> Result<Self, ConfigError> {
        let token = token.trim();
        let http = Transport::new("https://api.mercadopago.com")?.with_bearer(token)?;
        let seller = token
            .rsplit_once('-')
            .map(|(_, id)| id.to_owned())
            .filter(|id| is_digits(id));
        let seller = seller.ok_or_else(|| {
            ConfigError::key("an access token ends in a hyphen and its user's id")
        })?;
        Ok(Self::new(
            PRESET.name(),
            environment,
            http.with_test_key(token.starts_with("TEST-")),
            MercadoPago { seller },
        ))
    }
}

impl Api for MercadoPago {
    async fn confirm(
        &self,
        http: &Transport,
        question: &Question,
    ) -> Result<Vec<Fetched>, ApiError> {
        let mut found = Vec::new();
        if let Some(id) = question.id().filter(|id| is_digits(id))
            && let Some(payment) = http
                .find::<Json>(Request::get(&["v1", "payments", id]))
                .await?
        {
            let was_disputed = question
                .reports()
                .iter()
                .any(|report| report.kind() == PaymentKind::Dispute);
            found.push((payment.about("/id", id)?, was_disputed));
        }
        // Each attempt at an order is a payment of its own.
        let has_failed = |one: &Json| {
            one.has_text("/status", "rejected") || one.has_text("/status", "cancelled")
        };
        if let Some(reference) = question
            .reference()
            .filter(|_| question.expected().is_some())
            && found.iter().all(|(payment, _)| has_failed(payment))
        {
            let request = search(&self.seller, "desc").query("external_reference", reference);
            let attempts = http
                .send::<Json>(request)
                .await?
                .items("/results")?
                .into_iter();
            let others = attempts.filter(|attempt| attempt.text("/id").as_deref() != question.id());
            found.extend(
                others
                    .filter(|one| one.has_text("/external_reference", reference))
                    .map(|one| (one, false)),
            );
        }
        if !found
            .iter()
            .all(|(payment, _)| payment.has_text("/collector_id", &self.seller))
        {
            return Err(ApiError::new(
                ApiErrorKind::Rejected,
                "the payment was not made to the access token's user",
            ));
        }
        found.retain(|(payment, _)| !is_own_money(payment));
        Ok(found
            .iter()
            .map(|(payment, was_disputed)| wrap(payment, *was_disputed))
            .collect())
    }

    fn lists(&self) -> Vec<List> {
        let seller = self.seller.clone();
        let request = move |page: &PageQuery<'_>| {
            search(&seller, "asc")
                .query("range", "date_created")
                .query("begin_date", format_args!("{:.3}", page.start()))
                .query("end_date", format_args!("{:.3}", page.end()))
                .query("limit", page.size())
                .query("offset", page.offset())
        };
        let list = List::of_payments(&[PaymentKind::Charge], listed, request);
        vec![
            list.items_at("/results")
                .total_at("/paging/total")
                .page_size(PAGE_SIZE)
                .kept_for(SEARCHES_REACH),
        ]
    }

    fn is_test(&self, event: &Payload) -> bool {
        is_test(event)
    }
}

fn search(seller: &str, direction: &str) -> Request {
    let request = Request::get(&["v1", "payments", "search"]).query("collector.id", seller);
    request
        .query("sort", "date_created")
        .query("criteria", direction)
}

fn listed(payment: &Json) -> Result<Vec<Fetched>, ApiError> {
    let ids = payment.text("/collector_id").zip(payment.text("/id"));
    ids.ok_or_else(|| ApiError::malformed("the payment lacks its id or its collector's"))?;
    Ok(Vec::from_iter(
        (!is_own_money(payment)).then(|| wrap(payment, false)),
    ))
}

/// A seller's top-ups and transfers between its own balances are payments too, but of no order.
fn is_own_money(payment: &Json) -> bool {
    payment.text("/payer/id") == payment.text("/collector_id")
        && payment.text("/external_reference").is_none()
}

fn wrap(payment: &Json, was_disputed: bool) -> Fetched {
    let is_live = !is_test(payment);
    let head = format!(
        r#""type":"payment","action":"{FETCHED}","live_mode":{is_live},"was_disputed":{was_disputed}"#
    );
    answer(
        format!(r#"{{{head},"data":{payment}}}"#),
        identify,
        super::reports,
    )
}
