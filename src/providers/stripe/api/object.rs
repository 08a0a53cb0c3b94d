//! Asks for Stripe's objects, and wraps them as events that the mapping reads.

use jiff::Timestamp;
use serde_json::{Value, json};

use crate::delivery::{Finality, Payload};
use crate::providers::api::{ApiError, Fetched, Json, Request};
use crate::providers::stripe::identify;
use crate::providers::stripe::payment::FETCHED;

/// Whose objects are read.
#[derive(Debug, Clone)]
pub(super) struct Account(Option<String>);

impl Account {
    pub(super) const OWN: Self = Self(None);

    pub(super) fn connected(id: &str) -> Self {
        Self(Some(id.to_owned()))
    }

    pub(super) fn id(&self) -> Option<&str> {
        self.0.as_deref()
    }

    pub(super) fn get(&self, path: &[&str]) -> Request {
        let request = Request::get(&[&["v1"], path].concat());
        self.id()
            .into_iter()
            .fold(request, |request, id| request.header("stripe-account", id))
    }

    /// The object as it stands now, under a name such as `refund.fetched`, which no webhook has.
    pub(super) fn answer(&self, object: &Json, notes: &Notes) -> Result<Fetched, ApiError> {
        let resource = match object.text("/object").as_deref() {
            _ if object.text("/id").is_none() => {
                return Err(ApiError::malformed("the object has no id"));
            }
            Some("dispute") => "charge.dispute".to_owned(),
            Some(name @ ("payment_intent" | "charge" | "refund" | "payout")) => name.to_owned(),
            _ => {
                return Err(ApiError::malformed(
                    "the object is no payment, refund or dispute",
                ));
            }
        };
        // A refund does not say whether it is live, but its charge does.
        let is_test = ["/livemode", "/charge/livemode"]
            .iter()
            .any(|at| object.has_text(at, "false"));
        let event = json!({
            "type": format!("{resource}.{FETCHED}"),
            "created": Timestamp::now().as_second(),
            "livemode": !is_test,
            "account": self.id(),
            "aliases": notes.aliases,
            "released": notes.released,
            "data": { "object": collapsed(object.read()?) },
        });
        let finality = finality(object);
        Ok(Fetched::answer(Payload::new(event.to_string()), |event| {
            identify(event).with_finality(finality)
        }))
    }
}

/// What is known of a payment beside its object.
#[derive(Default)]
pub(super) struct Notes {
    /// The other ids by which it was asked for.
    pub(super) aliases: Vec<String>,
    /// The amount of the refund that gave back what was never captured.
    pub(super) released: Option<i64>,
}

/// What [`is_release`] reads of listed refunds.
pub(super) fn expanding_refunds(request: Request) -> Request {
    request
        .query("expand[]", "data.charge")
        .query("expand[]", "data.balance_transaction")
}

/// Before API version 2025-03-31, Stripe made a refund of what was authorised and not captured. It
/// moved no money.
pub(super) fn is_release(refund: &Json) -> bool {
    refund.has_text("/charge/captured", "false")
        || refund.has_text(
            "/balance_transaction/reporting_category",
            "partial_capture_reversal",
        )
}

/// Puts ids in the place of expanded objects, as an event has them, and drops the secret with which
/// a payer can act.
fn collapsed(mut object: Value) -> Value {
    let Some(fields) = object.as_object_mut() else {
        return object;
    };
    fields.remove("client_secret");
    if let Some(time) = fields
        .get("latest_charge")
        .and_then(|charge| charge.get("created"))
        .cloned()
    {
        fields.insert("charged_at".to_owned(), time);
    }
    for name in ["charge", "latest_charge", "balance_transaction"] {
        if let Some(id) = fields
            .get(name)
            .and_then(|expanded| expanded.get("id"))
            .cloned()
        {
            fields.insert(name.to_owned(), id);
        }
    }
    object
}

/// The inbox asks again about what is pending. A dispute takes months, so its end is left to its
/// webhook.
fn finality(object: &Json) -> Finality {
    let status = object.text("/status").unwrap_or_default();
    let is_pending = matches!(&*status, "pending" | "processing" | "in_transit")
        || status.starts_with("requires_");
    if is_pending {
        Finality::Pending
    } else {
        Finality::Final
    }
}

/// The cursor of the page after `items`.
pub(super) fn next_page(page: &Json, items: &[Json]) -> Option<String> {
    // A page that promises more and names no id is asked for again, so that the list is not taken
    // for whole.
    let last = || {
        items
            .iter()
            .rev()
            .find_map(|item| item.text("/id"))
            .unwrap_or_default()
            .into_owned()
    };
    (!page.has_text("/has_more", "false")).then(last)
}
