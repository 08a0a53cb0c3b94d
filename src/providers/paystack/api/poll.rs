//! The half of the client that reads payments into an inbox.

use super::{Client, Envelope, Paystack, Resource, record};
use crate::delivery::{Environment, Finality, Identity, Payload, Subject};
use crate::inbox::{Poller, Question, Watch};
use crate::payments::{Meaning, PaymentKind};
use crate::providers::api::{
    Api, ApiError, ApiErrorKind, ApiPreset, Fetched, Json, List, PageQuery, Request, Setting,
    Transport, found,
};
use crate::providers::paystack::payment::{
    CHARGE, CHARGE_FETCHED, CHARGE_REVERSED, DISPUTE_FETCHED, REFUND_FETCHED, REVERSAL_PENDING,
    TRANSFER, TRANSFER_FETCHED, is_test,
};
use crate::providers::paystack::{Charge, RefundStatus, Transfer, identify, identify_charge};

pub(in crate::providers) const CLIENT: ApiPreset = ApiPreset {
    presets: &["paystack"],
    settings: &[Setting::secret("key", "PAYSTACK_SECRET_KEY")],
    build: |settings| {
        let make = if settings.environment() == Environment::Sandbox {
            Client::sandbox
        } else {
            Client::production
        };
        Ok(make(settings.need("key")?)?.erase())
    },
};

impl Client {
    /// Makes a watch on the charge with your `reference`, for
    /// [`Inbox::watch`](crate::inbox::Inbox::watch).
    ///
    /// The watch ends when the charge is paid. A failed or abandoned one can still be paid, so
    /// `unwatch` orders that expire.
    pub fn watch(&self, reference: &str) -> Watch {
        Watch::new(self.scope(), Subject::new(CHARGE, reference))
    }

    /// Makes a watch on the transfer with your `reference`, for
    /// [`Inbox::watch`](crate::inbox::Inbox::watch).
    pub fn watch_transfer(&self, reference: &str) -> Watch {
        Watch::new(self.scope(), Subject::new(TRANSFER, reference))
    }
}

impl Api for Paystack {
    async fn confirm(
        &self,
        http: &Transport,
        question: &Question,
    ) -> Result<Vec<Fetched>, ApiError> {
        answers(http, question).await
    }

    fn subject_kinds(&self) -> &'static [&'static str] {
        &[CHARGE, TRANSFER]
    }

    async fn poll(&self, http: &Transport, watch: &Watch) -> Result<Option<Fetched>, ApiError> {
        let resource = if watch.subject().kind() == TRANSFER {
            Resource::Transfer
        } else {
            Resource::Charge
        };
        found(resource.verify(http, watch.subject().id()).await)?
            .map(|item| resource.event(&item))
            .transpose()
    }

    fn lists(&self) -> Vec<List> {
        let lists = [
            List::of_payments(
                &[PaymentKind::Charge],
                |item| Ok(vec![Resource::Charge.event(item)?]),
                page_of("transaction"),
            ),
            List::of_payments(
                &[PaymentKind::Payout],
                |item| Ok(vec![Resource::Transfer.event(item)?]),
                page_of("transfer"),
            ),
            List::of_payments(
                &[PaymentKind::Refund],
                |item| Ok(vec![Follower::Refund.answer(item)?]),
                page_of("refund"),
            ),
            List::of_payments(
                &[PaymentKind::Dispute],
                |item| Ok(vec![Follower::Dispute.answer(item)?]),
                page_of("dispute"),
            ),
        ];
        lists.map(|list| list.total_at("/meta/total")).into()
    }

    fn is_test(&self, event: &Payload) -> bool {
        is_test(event)
    }
}

fn page_of(path: &'static str) -> impl Fn(&PageQuery<'_>) -> Request {
    move |page| {
        Request::get(&[path])
            .query("page", page.number())
            .query("perPage", page.size())
            .query("from", format!("{:.3}", page.start()))
            .query("to", format!("{:.3}", page.end()))
    }
}

/// Bounds the requests of one question, since the reconciler's rate limit counts it as one.
const MAX_PAGES: u32 = 20;

/// Reads one payment: a transfer, or a charge with its refunds and disputes.
async fn answers(http: &Transport, question: &Question) -> Result<Vec<Fetched>, ApiError> {
    let resource = if question.kind() == PaymentKind::Payout {
        Resource::Transfer
    } else {
        Resource::Charge
    };
    let payment = match (question.reference(), question.id()) {
        (Some(reference), _) => resource.verify(http, reference).await,
        (None, Some(id)) => by_id(http, resource, id).await,
        (None, None) => return Ok(Vec::new()),
    };
    let Some(payment) = found(payment)? else {
        return Ok(Vec::new());
    };
    if matches!(resource, Resource::Transfer) {
        return Ok(vec![answer(resource, &payment)]);
    }
    let refunds = followers(http, Follower::Refund, &payment).await?;
    let disputes = followers(http, Follower::Dispute, &payment).await?;
    let is_lost = |dispute: &Fetched| {
        dispute
            .payload()
            .text("/data/resolution")
            .is_some_and(|how| how.ends_with("accepted"))
    };
    let has_gone_back = refunds
        .iter()
        .any(|refund| !refund.payload().has_text("/data/status", "failed"))
        || disputes.iter().any(is_lost);
    let charge = if payment.has_text("/status", "reversed") && has_gone_back {
        explained_reversal(&payment)
    } else {
        answer(resource, &payment)
    };
    Ok([charge]
        .into_iter()
        .chain(refunds)
        .chain(disputes)
        .collect())
}

async fn by_id(http: &Transport, resource: Resource, id: &str) -> Result<Json, ApiError> {
    let Envelope { data } = http.send(Request::get(&[resource.path(), id])).await?;
    data.about(
        if id.starts_with("TRF_") {
            "/transfer_code"
        } else {
            "/id"
        },
        id,
    )
}

/// Paystack's specification has no filter by charge for refunds. So the list is also cut by time,
/// and filtered here.
async fn followers(
    http: &Transport,
    kind: Follower,
    charge: &Json,
) -> Result<Vec<Fetched>, ApiError> {
    let id = charge
        .text("/id")
        .ok_or_else(|| ApiError::malformed("the charge has no id"))?;
    let created = charge
        .time("/created_at")
        .or_else(|| charge.time("/createdAt"));
    let request = Request::get(&[kind.path()])
        .query("transaction", &id)
        .optional_query("from", created.map(|time| format!("{time:.3}")))
        .query("perPage", 100);
    let (mut answers, mut read) = (Vec::new(), 0);
    for number in 1..=MAX_PAGES {
        let page: Json = http.send(request.clone().query("page", number)).await?;
        let items = page.items("/data")?;
        read += items.len();
        for item in items.iter().filter(|item| {
            item.has_text("/transaction", &id) || item.has_text("/transaction/id", &id)
        }) {
            answers.push(kind.answer(item)?);
        }
        let total = page
            .text("/meta/total")
            .and_then(|total| total.parse().ok());
        if items.is_empty() || total.is_some_and(|total| read >= total) {
            return Ok(answers);
        }
    }
    Err(ApiError::new(
        ApiErrorKind::Inconclusive,
        format!("the list of {}s has over {MAX_PAGES} pages", kind.path()),
    ))
}

impl Resource {
    /// A state of which Paystack sends no webhook is an answer.
    fn event(self, item: &Json) -> Result<Fetched, ApiError> {
        let name = match self {
            Self::Charge => charge_event(&record(item)?)?,
            Self::Transfer => transfer_event(&record(item)?)?,
        };
        Ok(name.map_or_else(
            || answer(self, item),
            |name| Fetched::webhook(envelope(name, item), self.identify()),
        ))
    }

    fn identify(self) -> fn(&Payload) -> Identity {
        match self {
            Self::Charge => identify_charge,
            Self::Transfer => identify,
        }
    }
}

/// What follows a charge. Its webhooks are keyed by their bytes, so a fetched one can only be an
/// answer.
#[derive(Clone, Copy)]
enum Follower {
    Refund,
    Dispute,
}

impl Follower {
    fn path(self) -> &'static str {
        match self {
            Self::Refund => "refund",
            Self::Dispute => "dispute",
        }
    }

    fn answer(self, item: &Json) -> Result<Fetched, ApiError> {
        let charge = item
            .text("/transaction")
            .or_else(|| item.text("/transaction/id"));
        let (Some(status), Some(_), Some(_)) = (item.text("/status"), item.text("/id"), charge)
        else {
            return Err(ApiError::malformed(format!(
                "the {} lacks its id, its status or its charge",
                self.path()
            )));
        };
        // A dispute takes weeks, so its end is left to its webhook.
        let (name, is_pending) = match self {
            Self::Refund => (
                REFUND_FETCHED,
                RefundStatus::from(&*status).meaning() == Meaning::InFlight,
            ),
            Self::Dispute => (DISPUTE_FETCHED, false),
        };
        let finality = if is_pending {
            Finality::Pending
        } else {
            Finality::Final
        };
        Ok(Fetched::answer(envelope(name, item), |event| {
            identify(event).with_finality(finality)
        }))
    }
}

fn answer(resource: Resource, item: &Json) -> Fetched {
    let name = match resource {
        Resource::Charge => CHARGE_FETCHED,
        Resource::Transfer => TRANSFER_FETCHED,
    };
    Fetched::answer(envelope(name, item), resource.identify())
}

/// A reversed charge that comes with its refunds and disputes, which say how much went back.
fn explained_reversal(charge: &Json) -> Fetched {
    let event = format!(r#"{{"event":"{CHARGE_FETCHED}","explained":true,"data":{charge}}}"#);
    Fetched::answer(Payload::new(event), identify_charge)
}

fn envelope(name: &str, item: &Json) -> Payload {
    Payload::new(format!(r#"{{"event":"{name}","data":{item}}}"#))
}

fn charge_event(charge: &Charge) -> Result<Option<&'static str>, ApiError> {
    match charge.status.meaning() {
        Meaning::Settled => Ok(Some("charge.success")),
        // Stored as `charge.success`, it would make a handler fulfil an order whose money has been
        // returned.
        Meaning::Refunded => Ok(Some(CHARGE_REVERSED)),
        Meaning::NeedsAttention if charge.status.as_str() == REVERSAL_PENDING => Ok(None),
        Meaning::NeedsAttention => Err(ApiError::malformed("the charge's status is unknown")),
        // Neither `abandoned` nor `failed` is the end: the payer can still pay under the same
        // reference.
        _ => Ok(None),
    }
}

fn transfer_event(transfer: &Transfer) -> Result<Option<&'static str>, ApiError> {
    match transfer.status.meaning() {
        // Without an id its event key would not be the webhook's, and the transfer would be booked
        // twice.
        _ if transfer.id.is_none() => Err(ApiError::malformed("the transfer has no id")),
        Meaning::Settled => Ok(Some("transfer.success")),
        Meaning::Failed | Meaning::Cancelled => Ok(Some("transfer.failed")),
        Meaning::Refunded => Ok(Some("transfer.reversed")),
        Meaning::NeedsAttention => Err(ApiError::malformed("the transfer's status is unknown")),
        _ => Ok(None),
    }
}
