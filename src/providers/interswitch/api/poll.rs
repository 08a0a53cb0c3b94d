use std::borrow::Cow;
use std::time::Duration;

use rust_decimal::Decimal;

use super::{Client, Interswitch, conclusive};
use crate::delivery::{Environment, Finality, Payload, Subject};
use crate::inbox::{Poller, Question, Watch};
use crate::payments::{Meaning, PaymentKind, Report};
use crate::providers::api::{Api, ApiError, ApiErrorKind, ApiPreset, Fetched, Setting, Transport};
use crate::providers::interswitch::{ResponseCode, identify};

pub(in crate::providers) const CLIENT: ApiPreset = ApiPreset {
    presets: &["interswitch"],
    settings: &[Setting::plain("merchant_code", "INTERSWITCH_MERCHANT_CODE")],
    build: |settings| {
        let make = if settings.environment() == Environment::Sandbox {
            Client::sandbox
        } else {
            Client::production
        };
        Ok(make(settings.need("merchant_code")?)?.erase())
    },
};

/// How long the payer can try again under the same reference.
const LIFETIME: Duration = Duration::from_mins(30);

impl Client {
    /// Makes a watch on a payment of `amount` minor units, for
    /// [`Inbox::watch`](crate::inbox::Inbox::watch).
    pub fn watch(&self, reference: &str, amount: u64) -> Watch {
        Watch::new(self.scope(), Subject::new(self.subject_kind(), reference))
            .with_context(amount.to_string())
    }
}

impl Interswitch {
    /// `None` if the payer has not begun, or has walked away.
    async fn status(
        &self,
        http: &Transport,
        reference: &str,
        amount: Option<u64>,
    ) -> Result<Option<Payload>, ApiError> {
        let no_amount = "a requery needs the amount, which neither the watch nor a webhook gave";
        let amount = amount.ok_or_else(|| ApiError::new(ApiErrorKind::Rejected, no_amount))?;
        let payload = self.ask(http, reference, amount).await?;
        if response_code(&payload) == Some(ResponseCode::UnknownTransaction) {
            return Ok(None);
        }
        conclusive(reference, payload).map(Some)
    }
}

impl Api for Interswitch {
    async fn confirm(
        &self,
        http: &Transport,
        question: &Question,
    ) -> Result<Vec<Fetched>, ApiError> {
        let Some(reference) = question
            .reference()
            .filter(|_| question.kind() == PaymentKind::Charge)
        else {
            return Ok(Vec::new());
        };
        let asked = question.expected().map(|money| money.amount());
        let amount = asked.or_else(|| question.reports().iter().find_map(Report::amount));
        let units =
            amount.and_then(|amount| amount.checked_mul(Decimal::ONE_HUNDRED)?.try_into().ok());
        Ok(Vec::from_iter(
            self.status(http, reference, units)
                .await?
                .map(|event| Fetched::answer(event, identify)),
        ))
    }

    fn subject_kinds(&self) -> &'static [&'static str] {
        &["transaction"]
    }

    async fn poll(&self, http: &Transport, watch: &Watch) -> Result<Option<Fetched>, ApiError> {
        let Some(payload) = self
            .status(http, watch.subject().id(), amount(watch))
            .await?
        else {
            return Ok(None);
        };
        let identity = identify(&payload);
        let identity = match response_code(&payload).map(|code| code.meaning()) {
            Some(Meaning::InFlight) | None => return Ok(None),
            // The watch and the transaction must both be old enough: the payer may have begun after
            // the watch did, and the date's zone is a guess.
            Some(Meaning::Failed)
                if identity.finality() != Finality::Final || watch.age() < LIFETIME =>
            {
                return Ok(None);
            }
            // A former rule stored a decline's webhook as pending. Under the same event key, the
            // final decline would be dropped as a duplicate.
            Some(Meaning::Failed | Meaning::Cancelled)
                if watch
                    .payloads()
                    .iter()
                    .any(|stored| attempt(stored) == attempt(&payload)) =>
            {
                identity.with_key(
                    [Some("final failure".into())]
                        .into_iter()
                        .chain(attempt(&payload)),
                )
            }
            Some(_) => identity,
        };
        Ok(Some(Fetched::webhook(payload, |_| identity)))
    }
}

fn response_code(payload: &Payload) -> Option<ResponseCode> {
    payload
        .text("/data/responseCode")
        .map(|code| ResponseCode::from(&*code))
}

/// The fields that tell one attempt to pay from another.
fn attempt(payload: &Payload) -> [Option<Cow<'_, str>>; 3] {
    ["/uuid", "/data/responseCode", "/data/paymentReference"].map(|at| payload.text(at))
}

fn amount(watch: &Watch) -> Option<u64> {
    let given = watch
        .context()
        .and_then(|context| str::from_utf8(context).ok()?.parse().ok());
    given.or_else(|| {
        watch
            .payloads()
            .iter()
            .find_map(|payload| payload.text("/data/amount")?.parse().ok())
    })
}
