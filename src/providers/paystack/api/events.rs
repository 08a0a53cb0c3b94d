//! Turns what the API says into events: its webhook where that can be rebuilt, and otherwise an answer.

use super::{Resource, record};
use crate::delivery::{Finality, Identity, Payload};
use crate::payments::Meaning;
use crate::providers::api::{ApiError, Fetched, Json};
use crate::providers::paystack::payment::{
    CHARGE_FETCHED, CHARGE_REVERSED, DISPUTE_FETCHED, REFUND_FETCHED, REVERSAL_PENDING, TRANSFER_FETCHED,
};
use crate::providers::paystack::{Charge, RefundStatus, Transfer, identify, identify_charge};

impl Resource {
    /// A state of which Paystack sends no webhook is an answer.
    pub(super) fn event(self, item: &Json) -> Result<Fetched, ApiError> {
        let name = match self {
            Self::Charge => charge_event(&record(item)?)?,
            Self::Transfer => transfer_event(&record(item)?)?,
        };
        Ok(name.map_or_else(|| answer(self, item), |name| Fetched::webhook(envelope(name, item), self.identify())))
    }

    fn identify(self) -> fn(&Payload) -> Identity {
        match self {
            Self::Charge => identify_charge,
            Self::Transfer => identify,
        }
    }
}

/// What follows a charge. Its webhooks are keyed by their bytes, so a fetched one can only be an answer.
#[derive(Clone, Copy)]
pub(super) enum Follower {
    Refund,
    Dispute,
}

impl Follower {
    pub(super) fn path(self) -> &'static str {
        match self {
            Self::Refund => "refund",
            Self::Dispute => "dispute",
        }
    }

    pub(super) fn answer(self, item: &Json) -> Result<Fetched, ApiError> {
        let charge = item.text("/transaction").or_else(|| item.text("/transaction/id"));
        let (Some(status), Some(_), Some(_)) = (item.text("/status"), item.text("/id"), charge) else {
            return Err(ApiError::malformed(format!("the {} lacks its id, its status or its charge", self.path())));
        };
        // A dispute takes weeks, so its end is left to its webhook.
        let (name, is_pending) = match self {
            Self::Refund => (REFUND_FETCHED, RefundStatus::from(&*status).meaning() == Meaning::InFlight),
            Self::Dispute => (DISPUTE_FETCHED, false),
        };
        let finality = if is_pending { Finality::Pending } else { Finality::Final };
        Ok(Fetched::answer(envelope(name, item), |event| identify(event).with_finality(finality)))
    }
}

pub(super) fn answer(resource: Resource, item: &Json) -> Fetched {
    let name = match resource {
        Resource::Charge => CHARGE_FETCHED,
        Resource::Transfer => TRANSFER_FETCHED,
    };
    Fetched::answer(envelope(name, item), resource.identify())
}

/// A reversed charge that comes with its refunds and disputes, which say how much went back.
pub(super) fn explained_reversal(charge: &Json) -> Fetched {
    let event = format!(r#"{{"event":"{CHARGE_FETCHED}","explained":true,"data":{charge}}}"#);
    Fetched::answer(Payload::new(event), identify_charge)
}

fn envelope(name: &str, item: &Json) -> Payload {
    Payload::new(format!(r#"{{"event":"{name}","data":{item}}}"#))
}

fn charge_event(charge: &Charge) -> Result<Option<&'static str>, ApiError> {
    match charge.status.meaning() {
        Meaning::Settled => Ok(Some("charge.success")),
        // Stored as `charge.success`, it would make a handler fulfil an order whose money has been returned.
        Meaning::Refunded => Ok(Some(CHARGE_REVERSED)),
        Meaning::NeedsAttention if charge.status.as_str() == REVERSAL_PENDING => Ok(None),
        Meaning::NeedsAttention => Err(ApiError::malformed("the charge's status is unknown")),
        // Neither `abandoned` nor `failed` is the end: the payer can still pay under the same reference.
        _ => Ok(None),
    }
}

fn transfer_event(transfer: &Transfer) -> Result<Option<&'static str>, ApiError> {
    match transfer.status.meaning() {
        // Without an id its event key would not be the webhook's, and the transfer would be booked twice.
        _ if transfer.id.is_none() => Err(ApiError::malformed("the transfer has no id")),
        Meaning::Settled => Ok(Some("transfer.success")),
        Meaning::Failed | Meaning::Cancelled => Ok(Some("transfer.failed")),
        Meaning::Refunded => Ok(Some("transfer.reversed")),
        Meaning::NeedsAttention => Err(ApiError::malformed("the transfer's status is unknown")),
        _ => Ok(None),
    }
}
