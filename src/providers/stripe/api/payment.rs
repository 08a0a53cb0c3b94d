//! Reads one payment: a payout, or a payment intent or bare charge with its refunds and disputes.

use std::collections::BTreeMap;

use super::object::{Account, Notes, expanding_refunds, is_release, next_page};
use crate::inbox::Question;
use crate::payments::PaymentKind;
use crate::providers::api::{ApiError, ApiErrorKind, Fetched, Json, Request, Transport};

/// Bounds the requests of one question, since the reconciler's rate limit counts it as one.
const MAX_PAGES: usize = 10;

/// Where the objects are whose ids start with each prefix.
const PATHS: [(&str, &[&str]); 10] = [
    ("pi_", &["payment_intents"]),
    ("ch_", &["charges"]),
    ("py_", &["charges"]),
    ("re_", &["refunds"]),
    ("pyr_", &["refunds"]),
    ("du_", &["disputes"]),
    ("dp_", &["disputes"]),
    ("pdp_", &["disputes"]),
    ("cs_", &["checkout", "sessions"]),
    ("po_", &["payouts"]),
];

struct Reader<'a> {
    http: &'a Transport,
    account: &'a Account,
}

pub(super) async fn answers(
    http: &Transport,
    account: &Account,
    question: &Question,
) -> Result<Vec<Fetched>, ApiError> {
    let (reader, mut answers) = (Reader { http, account }, Vec::new());
    if question.kind() == PaymentKind::Payout {
        return reader
            .payout(
                question
                    .id()
                    .filter(|id| id.starts_with("po_"))
                    .unwrap_or_default(),
            )
            .await;
    }
    for (id, aliases) in reader.payments(question).await? {
        answers.extend(reader.charge(&id, aliases).await?);
    }
    Ok(answers)
}

impl Reader<'_> {
    /// The ids of the intents or bare charges that the question is about, each with the ids that
    /// led to it.
    async fn payments(
        &self,
        question: &Question,
    ) -> Result<BTreeMap<String, Vec<String>>, ApiError> {
        let intents = question.ids().iter().filter(|id| id.starts_with("pi_"));
        let mut payments: BTreeMap<_, _> = intents.map(|id| (id.clone(), Vec::new())).collect();
        if !payments.is_empty() {
            return Ok(payments);
        }
        for id in question.ids() {
            let Some(object) = self.object(id).await? else {
                continue;
            };
            let own = object.has_text("/object", "charge").then(|| id.into());
            if let Some(payment) = object
                .text("/payment_intent")
                .or_else(|| object.text("/charge"))
                .or(own)
            {
                payments
                    .entry(payment.into_owned())
                    .or_default()
                    .push(id.clone());
            }
        }
        if let Some(reference) = question.reference().filter(|_| payments.is_empty()) {
            payments.extend(
                self.search(reference)
                    .await?
                    .into_iter()
                    .map(|id| (id, Vec::new())),
            );
        }
        Ok(payments)
    }

    /// The ids of the intents that have your reference. A search lags, so its objects are not used.
    async fn search(&self, reference: &str) -> Result<Vec<String>, ApiError> {
        let names = ["order_id", "reference"];
        let value = reference.replace('\\', r"\\").replace('"', r#"\""#);
        let query = names
            .map(|name| format!(r#"metadata["{name}"]:"{value}""#))
            .join(" OR ");
        let request = self
            .account
            .get(&["payment_intents", "search"])
            .query("query", query)
            .query("limit", 100);
        let mut intents = self.http.send::<Json>(request).await?.items("/data")?;
        // A checkout can make an intent each time its page is loaded, and each costs further calls.
        intents.sort_by_key(|intent| intent.has_text("/status", "requires_payment_method"));
        // A search ignores case.
        let has_reference = |intent: &&Json| {
            names
                .iter()
                .any(|name| intent.has_text(&format!("/metadata/{name}"), reference))
        };
        Ok(intents
            .iter()
            .filter(has_reference)
            .take(10)
            .filter_map(|intent| intent.text("/id"))
            .map(Into::into)
            .collect())
    }

    async fn charge(&self, id: &str, aliases: Vec<String>) -> Result<Vec<Fetched>, ApiError> {
        let Some(payment) = self.object(id).await? else {
            return Ok(Vec::new());
        };
        let field = if id.starts_with("pi_") {
            "payment_intent"
        } else {
            "charge"
        };
        let of_payment = |path| {
            self.account
                .get(&[path])
                .query(field, id)
                .query("limit", 100)
        };
        let mut followers = Vec::new();
        // An intent that was never charged has neither.
        if field == "charge"
            || payment
                .at("/latest_charge")
                .is_some_and(|charge| charge.body() != "null")
        {
            followers = self
                .whole_list(expanding_refunds(of_payment("refunds")))
                .await?;
            followers.extend(self.whole_list(of_payment("disputes")).await?);
        }
        let release = followers.iter().find(|follower| is_release(follower));
        let notes = Notes {
            aliases,
            released: release.and_then(|refund| refund.text("/amount")?.parse().ok()),
        };
        let mut answers = vec![self.account.answer(&payment, &notes)?];
        for follower in followers {
            let expanded = format!("/{field}/id");
            let parent = if follower.text(&expanded).is_some() {
                expanded
            } else {
                format!("/{field}")
            };
            answers.push(
                self.account
                    .answer(&follower.about(&parent, id)?, &Notes::default())?,
            );
        }
        Ok(answers)
    }

    /// A reversal is a payout of its own, and the original stays `paid`.
    async fn payout(&self, id: &str) -> Result<Vec<Fetched>, ApiError> {
        let Some(payout) = self.object(id).await? else {
            return Ok(Vec::new());
        };
        let reversal = self
            .object(&payout.text("/reversed_by").unwrap_or_default())
            .await?;
        if reversal.as_ref().is_some_and(|one| {
            !one.has_text("/status", "paid") && !one.has_text("/status", "failed")
        }) {
            // Such a reversal says nothing yet, and nor would an original that names it.
            let mut original = payout.json().clone();
            original["reversed_by"].take();
            let original = serde_json::from_str(&original.to_string())
                .map_err(|_| ApiError::malformed("the payout is not JSON"))?;
            return Ok(vec![self.account.answer(&original, &Notes::default())?]);
        }
        reversal
            .iter()
            .chain([&payout])
            .map(|payout| self.account.answer(payout, &Notes::default()))
            .collect()
    }

    /// `None` if Stripe has no such object, or the id is not of a payment.
    async fn object(&self, id: &str) -> Result<Option<Json>, ApiError> {
        let Some((_, path)) = PATHS.iter().find(|(prefix, _)| id.starts_with(prefix)) else {
            return Ok(None);
        };
        let charge = id.starts_with("pi_").then_some("latest_charge");
        let request = self
            .account
            .get(&[path, &[id][..]].concat())
            .optional_query("expand[]", charge);
        self.http
            .find::<Json>(request)
            .await?
            .map(|object| object.about("/id", id))
            .transpose()
    }

    async fn whole_list(&self, request: Request) -> Result<Vec<Json>, ApiError> {
        let (mut all, mut cursor) = (Vec::new(), None);
        for _ in 0..MAX_PAGES {
            let page: Json = self
                .http
                .send(request.clone().optional_query("starting_after", cursor))
                .await?;
            let items = page.items("/data")?;
            cursor = next_page(&page, &items);
            all.extend(items);
            if cursor.is_none() {
                return Ok(all);
            }
        }
        Err(ApiError::new(
            ApiErrorKind::TooLarge,
            format!("the payment's refunds or disputes fill over {MAX_PAGES} pages"),
        ))
    }
}
