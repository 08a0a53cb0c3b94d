//! A client of Interswitch's requery API, which gives the status of a payment whose webhook has not
//! come.
//!
//! The client retries after a 429 or a 503, honouring `Retry-After`, and follows no redirect. It
//! was tested against mock servers that answer as Interswitch documents; no live API was called.

#[cfg(any(feature = "sqlite", feature = "postgres"))]
mod poll;

use std::collections::BTreeMap;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::{self, TimeZone};
use serde_json::value::{RawValue, to_raw_value};

use super::event::REQUERY_MARK;
use super::{Event, ResponseCode};
use crate::ConfigError;
use crate::delivery::{Environment, Payload};
use crate::providers::api::{self, ApiError, ApiErrorKind, Request, Transport};
use crate::util::Escaped;
#[cfg(any(feature = "sqlite", feature = "postgres"))]
pub(in crate::providers) use poll::CLIENT;

/// `TransactionDate` names no zone. It is assumed to be Lagos time.
const ZONE: TimeZone = TimeZone::fixed(tz::offset(1));

/// A client of Interswitch's requery. Cheap to clone.
///
/// It is a `Poller` for the inbox's reconciler. A polled payment reaches the worker as a
/// `TRANSACTION.COMPLETED` event: an approval at once, and a decline only after the 30 minutes in
/// which the payer can try again. The polled event and the webhook do not always have the same
/// event key, but they are reports of one [payment](super#payments).
///
/// ```no_run
/// use tower_webhook::{inbox::Inbox, providers::interswitch};
///
/// # async fn example(inbox: Inbox) -> Result<(), Box<dyn std::error::Error>> {
/// let api = interswitch::api::Client::production("MX0001")?;
/// inbox.watch(api.watch("order-77", 250_000)).await?;
/// inbox.reconciler().poller(api).run_until(tokio::signal::ctrl_c()).await?;
/// # Ok(()) }
/// ```
pub type Client = api::Client<Interswitch>;

/// Interswitch's API, of which [`Client`] is the client.
#[derive(Debug)]
pub struct Interswitch {
    merchant_code: String,
}

impl Client {
    /// A client of `https://webpay.interswitchng.com`.
    ///
    /// # Errors
    ///
    /// If the merchant code is empty.
    pub fn production(merchant_code: &str) -> Result<Self, ConfigError> {
        Self::at(
            "https://webpay.interswitchng.com",
            Environment::Production,
            merchant_code,
        )
    }

    /// A client of `https://qa.interswitchng.com`, for a provider whose environment is the sandbox.
    ///
    /// # Errors
    ///
    /// As [`production`](Self::production).
    pub fn sandbox(merchant_code: &str) -> Result<Self, ConfigError> {
        Self::at(
            "https://qa.interswitchng.com",
            Environment::Sandbox,
            merchant_code,
        )
    }

    fn at(base: &str, environment: Environment, merchant_code: &str) -> Result<Self, ConfigError> {
        let merchant_code = merchant_code.trim().to_owned();
        if merchant_code.is_empty() {
            return Err(ConfigError::key("the merchant code is empty"));
        }
        Ok(Self::new(
            "interswitch",
            environment,
            Transport::new(base)?,
            Interswitch { merchant_code },
        ))
    }

    /// Fetches a payment's current status, and returns it as the `TRANSACTION.COMPLETED` that a
    /// webhook would bring.
    ///
    /// `amount` is in minor units. An approval of any other amount does not [mean](Event::meaning)
    /// settled. A decline can still turn into an approval for 30 minutes.
    ///
    /// # Errors
    ///
    /// - [`Inconclusive`](ApiErrorKind::Inconclusive) for the codes `Z25` and `20031`, and for any
    ///   answer with no amount, as `Z1` can be. None of these is a failed payment.
    /// - [`Malformed`](ApiErrorKind::Malformed) if the answer cannot be read, has no response code,
    ///   or is about another transaction.
    /// - `Unauthorized`, `NotFound`, `Rejected`, `RateLimited`, `Unavailable` or `TooLarge` if the
    ///   call fails: see [`ApiErrorKind`].
    pub async fn requery(&self, reference: &str, amount: u64) -> Result<Event, ApiError> {
        let event = conclusive(
            reference,
            self.api().ask(self.transport(), reference, amount).await?,
        )?;
        event
            .parse()
            .map_err(|error| ApiError::malformed(format!("not a transaction: {error}")))
    }
}

impl Interswitch {
    async fn ask(
        &self,
        http: &Transport,
        reference: &str,
        amount: u64,
    ) -> Result<Payload, ApiError> {
        let amount = amount.to_string();
        let request = Request::get(&["collections", "api", "v1", "gettransaction.json"])
            .query("merchantcode", &self.merchant_code)
            .query("transactionreference", reference)
            .query("amount", &amount);
        let answer = http.send(request).await?;
        as_webhook(reference, &amount, answer)
            .map_err(|error| ApiError::malformed(error.to_string()))
    }
}

/// Returns the answer if it gives this payment's status, and an error otherwise.
fn conclusive(reference: &str, event: Payload) -> Result<Payload, ApiError> {
    let code = event
        .text("/data/responseCode")
        .ok_or_else(|| ApiError::malformed("the answer has no ResponseCode"))?;
    let doubt = match ResponseCode::from(&*code) {
        ResponseCode::UnknownTransaction => Some("it does not know the transaction"),
        ResponseCode::BadMerchantCode => Some("the merchant code is wrong"),
        _ if has_amount(&event) => None,
        // That is how the requery reports its own failures, and it may have more codes for them.
        ResponseCode::GeneralError => Some("a general error, or the amount is wrong"),
        _ => Some("the answer has no amount"),
    };
    if let Some(doubt) = doubt {
        let message = format!("Interswitch could not tell ({}): {doubt}", Escaped(&code));
        return Err(ApiError::new(ApiErrorKind::Inconclusive, message));
    }
    if event
        .text("/data/merchantReference")
        .is_some_and(|theirs| theirs != reference)
    {
        return Err(ApiError::malformed(
            "the answer is not about the transaction asked for",
        ));
    }
    Ok(event)
}

fn has_amount(event: &Payload) -> bool {
    event
        .text("/data/amount")
        .is_some_and(|amount| amount != "0")
}

/// Turns the PascalCase answer into the webhook's shape. The event's time is now, when this state
/// was seen.
fn as_webhook(
    reference: &str,
    expected: &str,
    answer: BTreeMap<String, Box<RawValue>>,
) -> serde_json::Result<Payload> {
    let mut data = BTreeMap::new();
    for (mut name, value) in answer {
        if let Some(first) = name.get_mut(..1) {
            first.make_ascii_lowercase();
        }
        data.insert(name, value);
    }
    if let Some(time) = data
        .remove("transactionDate")
        .as_deref()
        .and_then(transaction_time)
    {
        data.insert(
            "transactionDate".to_owned(),
            to_raw_value(&time.as_millisecond())?,
        );
    }
    let uuid = to_raw_value(reference)?;
    let now = Timestamp::now().as_millisecond();
    let data = to_raw_value(&data)?;
    let envelope = format!(
        r#""event":"TRANSACTION.COMPLETED","uuid":{uuid},"timestamp":{now},"{REQUERY_MARK}":true"#
    );
    Ok(Payload::new(format!(
        r#"{{{envelope},"expectedAmount":{expected},"data":{data}}}"#
    )))
}

fn transaction_time(date: &RawValue) -> Option<Timestamp> {
    let date: DateTime = serde_json::from_str(date.get()).ok()?;
    // The year 1 stands for "none".
    ZONE.to_timestamp(date)
        .ok()
        .filter(|time| time.as_second() > 0)
}
