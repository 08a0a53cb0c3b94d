//! M-Pesa (Daraja): nothing is signed, so the key is a [secret in the URL](Provider::url_secret).
//!
//! Only Daraja's addresses are allowed as well, though other customers' callbacks leave from them
//! too. The list comes from third parties. Some also have `196.201.212.128` and `196.201.212.132`,
//! which you can add with [`Provider::also_allow`].
//!
//! Bodies name no event, so the names `stk_callback`, `result` and `c2b` are ours. A C2B payment's
//! subject is its receipt, and its reference is `BillRefNumber`. An STK callback has the receipt as
//! its parent, so a search for the receipt finds both.
//!
//! A C2B payment's validation and confirmation look alike and share their `TransID`, so the route,
//! less its secret, is part of their keys. [`provider`] is for the confirmation URL, and
//! [`validation`] for the validation URL.
//!
//! # Payments
//!
//! Amounts are in Kenyan shillings, which the bodies do not name.
//!
//! | Callback | Reports | Ids | Reference |
//! |---|---|---|---|
//! | STK | a charge; a failed one has no amount | the receipt, and `CheckoutRequestID` | none |
//! | C2B confirmation | a charge, which is one with the STK callback of the same receipt | the receipt | `BillRefNumber` |
//! | B2C or B2B result | a payout | `ConversationID`, and the receipt | `OriginatorConversationID` |
//! | a reversal's result | a refund of the receipt that it names | `ConversationID` | |
//!
//! Expect an STK payment by its `CheckoutRequestID`. With an `api::Client`, its callback moves
//! money only once Daraja's query has agreed, and a lost callback is noticed.
//!
//! A failed result does not say what was asked for, so a failed query also shows as a failed
//! payout, which moves nothing. A top-up of another short code of yours counts as a payout.
//!
//! A validation request is no payment, but its body looks like a confirmation's. So never register
//! the confirmation URL for validation too.

#[cfg(all(feature = "api", any(feature = "sqlite", feature = "postgres")))]
pub mod api;

use std::borrow::Cow;

use http::StatusCode;
use jiff::SignedDuration;
use rust_decimal::Decimal;
use serde_json::json;

use super::shared::story::{Plot, Stories, Story, StoryEvent, major};
use super::{Preset, Sample, UrlSecretRole};
use crate::delivery::{Finality, Identity, Payload, Reply};
use crate::payments::{Mapping, Meaning, Money, PaymentKind, Proof, Report, Tiebreak};
use crate::signature::Key;
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset =
    Preset::unsigned("mpesa", |setup| provider(setup.need_url_secret()?), SAMPLES)
        .with_url_secret(UrlSecretRole::Key)
        .with_payments(|_| Ok(mapping()), STORIES);

const METADATA: &str = "/Body/stkCallback/CallbackMetadata/Item";
const PARAMETERS: &str = "/Result/ResultParameters/ResultParameter";

const ADDRESSES: &[&str] = &[
    "196.201.212.69",
    "196.201.212.74",
    "196.201.212.127",
    "196.201.212.129",
    "196.201.212.136",
    "196.201.212.138",
    "196.201.213.44",
    "196.201.213.114",
    "196.201.214.200",
    "196.201.214.206",
    "196.201.214.207",
    "196.201.214.208",
];

/// M-Pesa, for STK callbacks, B2C results and C2B confirmations. It acknowledges with
/// `ResultCode` 0. `url_secret` is the last segment of each URL that you give Daraja.
///
/// # Errors
///
/// If `url_secret` is not [usable](Provider::url_secret).
pub fn provider(url_secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    let accepted = Reply::json(&json!({"ResultCode": 0, "ResultDesc": "Accepted"}));
    Ok(Provider::with_url_secret(PRESET.name(), url_secret)?
        .allow(ADDRESSES)?
        .identify(identify)
        .acknowledge_with(accepted)
        .delivered_only_on(StatusCode::OK))
}

/// M-Pesa, for the C2B validation URL. The handler's answer decides the payment, so it runs on
/// every request.
///
/// Do not put the inbox behind it. It has no default acknowledgement: asking for one gives a 500.
///
/// # Errors
///
/// If `url_secret` is not [usable](Provider::url_secret).
pub fn validation(url_secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    let identify = |payload: &Payload| {
        identify(payload)
            .with_event(Some("c2b_validation"))
            .without_key()
            .with_handler_reply()
    };
    Ok(provider(url_secret)?
        .identify(identify)
        .acknowledge_with(Reply::empty(StatusCode::INTERNAL_SERVER_ERROR)))
}

fn identify(payload: &Payload) -> Identity {
    let (event, id, code) = if let Some(id) = payload.text("/Body/stkCallback/CheckoutRequestID") {
        ("stk_callback", id, "/Body/stkCallback/ResultCode")
    } else if let Some(id) = payload.text("/Result/ConversationID") {
        ("result", id, "/Result/ResultCode")
    } else {
        let id = payload.text("/TransID");
        let identity = Identity::new()
            .with_event(id.as_ref().map(|_| "c2b"))
            .with_subject("c2b", id.clone())
            .with_reference(payload.text("/BillRefNumber"));
        return identity
            .with_key([Some("c2b".into()), id])
            .with_route_in_key();
    };
    let identity = match listed(payload, PARAMETERS, "Key", "OriginalTransactionID") {
        // A reversal names the receipt of the payment that it undoes.
        Some(receipt) => Identity::new().with_subject("c2b", Some(receipt)),
        None => Identity::new().with_subject(event, Some(id.clone())),
    };
    identity
        .with_event(Some(event))
        .with_parent_id(listed(payload, METADATA, "Name", "MpesaReceiptNumber"))
        .with_key([Some(event.into()), Some(id), payload.text(code)])
        .with_finality(Finality::Final)
}

/// The `Value` of the item of `list` whose field `label` is `wanted`.
fn listed<'a>(payload: &'a Payload, list: &str, label: &str, wanted: &str) -> Option<Cow<'a, str>> {
    payload.text(&value_pointer(payload, list, label, wanted)?)
}

/// Where that `Value` is.
fn value_pointer(payload: &Payload, list: &str, label: &str, wanted: &str) -> Option<String> {
    // The search is bounded, since each step walks the list. A real one has about seven items.
    let mut labels = (0..32).map_while(|index| payload.text(&format!("{list}/{index}/{label}")));
    Some(format!(
        "{list}/{}/Value",
        labels.position(|name| name == wanted)?
    ))
}

const SAMPLES: &[Sample] = &[
    Sample::new(
        "stk_callback",
        concat!(
            r#"{"Body":{"stkCallback":{"MerchantRequestID":"00001-00000001-1","#,
            r#""CheckoutRequestID":"ws_CO_000000000000000001","ResultCode":0,"ResultDesc":"Processed","#,
            r#""CallbackMetadata":{"Item":[{"Name":"Amount","Value":250},{"Name":"MpesaReceiptNumber","#,
            r#""Value":"AAA0000001"},{"Name":"TransactionDate","Value":20260302121504},{"Name":"PhoneNumber","#,
            r#""Value":254700000001}]}}}}"#
        ),
    ),
    Sample::new(
        "stk_callback:failed",
        concat!(
            r#"{"Body":{"stkCallback":{"MerchantRequestID":"00001-00000001-1","#,
            r#""CheckoutRequestID":"ws_CO_000000000000000001","ResultCode":1037,"#,
            r#""ResultDesc":"No response from user."}}}"#
        ),
    ),
    Sample::new(
        "c2b",
        concat!(
            r#"{"TransactionType":"Pay Bill","TransID":"AAA0000001","TransTime":"20260302121504","#,
            r#""TransAmount":"250","BusinessShortCode":"600000","BillRefNumber":"order-77","InvoiceNumber":"","#,
            r#""OrgAccountBalance":"","ThirdPartyTransID":"","MSISDN":"25470****001","FirstName":"Ada","#,
            r#""MiddleName":"","LastName":"Example"}"#
        ),
    ),
    Sample::new(
        "result",
        concat!(
            r#"{"Result":{"ResultType":0,"ResultCode":0,"ResultDesc":"Processed","#,
            r#""ConversationID":"AG_20260302_000000000001","TransactionID":"AAA0000002"}}"#
        ),
    ),
];

/// Daraja serves Kenya alone.
const CURRENCY: &str = "KES";

fn mapping() -> Mapping {
    let readers = [stk_callback, stk_query, result, confirmation];
    Mapping::new(PRESET.name(), Proof::UrlSecret, move |payload| {
        Ok(Vec::from_iter(
            readers.iter().find_map(|read| read(payload)),
        ))
    })
    .settled_by(&["c2b"])
    .ignoring(&["c2b_validation"])
    .asking_first(|report| request_of(report).is_some())
}

/// The `CheckoutRequestID` in a prompt's report, which is the only kind of charge that has an
/// alias.
fn request_of(report: &Report) -> Option<&str> {
    report
        .payment_ids()
        .nth(1)
        .filter(|_| report.kind() == PaymentKind::Charge)
}

/// The outcome of the prompt that `object` is about.
fn prompt(payload: &Payload, object: &str) -> Option<Report> {
    let request = payload.text(&format!("{object}/CheckoutRequestID"))?;
    let charge = |meaning| {
        Report::new(PaymentKind::Charge, meaning)
            .with_id(Some(&*request))
            .with_alias(Some(&*request))
    };
    Some(
        match payload.text(&format!("{object}/ResultCode")).as_deref() {
            Some("0") => charge(Meaning::Settled),
            Some("1032") => charge(Meaning::Cancelled).with_tiebreak(Tiebreak::Success),
            Some(_) => charge(Meaning::Failed).with_tiebreak(Tiebreak::Success),
            None => charge(Meaning::NeedsAttention),
        },
    )
}

/// What the client has made of the query's answer. One that is still pending has no code, and
/// reports nothing: as an answer it would outrank a C2B confirmation that has been booked.
fn stk_query(payload: &Payload) -> Option<Report> {
    payload.text("/stkQuery/ResultCode")?;
    Some(prompt(payload, "/stkQuery")?.with_money(shillings(payload.decimal("/stkQuery/Amount"))))
}

fn stk_callback(payload: &Payload) -> Option<Report> {
    let report = prompt(payload, "/Body/stkCallback")?;
    if report.meaning() != Meaning::Settled {
        return Some(report);
    }
    let amount =
        value_pointer(payload, METADATA, "Name", "Amount").and_then(|at| payload.decimal(&at));
    let report = report.with_money(shillings(amount));
    // The receipt is the main id, since a confirmation and a reversal have no other.
    Some(
        match listed(payload, METADATA, "Name", "MpesaReceiptNumber") {
            Some(receipt) => report.with_id(Some(receipt)),
            None => report,
        },
    )
}

fn confirmation(payload: &Payload) -> Option<Report> {
    let report = Report::new(PaymentKind::Charge, Meaning::Settled)
        .with_id(Some(payload.text("/TransID")?))
        .with_reference(payload.text("/BillRefNumber"))
        .with_money(shillings(payload.decimal("/TransAmount")));
    Some(report)
}

/// Payouts, reversals and queries all end in a result, which only its parameters tell apart.
fn result(payload: &Payload) -> Option<Report> {
    let id = Some(payload.text("/Result/ConversationID")?);
    let parameter = |key| listed(payload, PARAMETERS, "Key", key);
    let amount = |key| shillings(payload.decimal(&value_pointer(payload, PARAMETERS, "Key", key)?));
    let code = payload.text("/Result/ResultCode");
    let meaning = match code.as_deref() {
        Some("0") => Meaning::Settled,
        Some(_) => Meaning::Failed,
        None => Meaning::NeedsAttention,
    };

    if let Some(receipt) = parameter("OriginalTransactionID") {
        let meaning = if meaning == Meaning::Settled {
            Meaning::Refunded
        } else {
            meaning
        };
        let refund = Report::new(PaymentKind::Refund, meaning)
            .with_id(id)
            .with_parent_id(Some(receipt));
        return Some(refund.with_money(amount("Amount")));
    }
    let payout = Report::new(PaymentKind::Payout, meaning)
        .with_id(id)
        .with_reference(payload.text("/Result/OriginatorConversationID"));
    if meaning != Meaning::Settled {
        // Only a reversal fails with such a code. A failure's `TransactionID` can be a placeholder
        // that others share.
        return (!code.is_some_and(|code| code.starts_with("R0"))).then_some(payout);
    }
    let is_query = ["AccountBalance", "TransactionStatus"]
        .into_iter()
        .any(|key| parameter(key).is_some());
    let money = amount("TransactionAmount").or_else(|| amount("Amount"));
    (!is_query).then(|| {
        payout
            .with_alias(money.and(payload.text("/Result/TransactionID")))
            .with_money(money)
    })
}

fn shillings(amount: Option<Decimal>) -> Option<Money> {
    Money::from_major(amount?, CURRENCY)
}

const STORIES: Stories = Stories {
    currency: CURRENCY,
    tell,
};

fn tell(plot: &Plot) -> Option<Vec<StoryEvent>> {
    if plot.money.currency().code() != CURRENCY {
        return None;
    }
    let receipt = plot.id("R", 0);
    // Times are Nairobi's.
    let time = plot
        .time(0)
        .checked_add(SignedDuration::from_hours(3))
        .ok()?
        .strftime("%Y%m%d%H%M%S")
        .to_string();
    let prompt = json!({"Body": {"stkCallback": {
        "MerchantRequestID": plot.id("0001-", 1), "CheckoutRequestID": plot.id("ws_CO_", 2),
        "ResultCode": 0, "ResultDesc": "Processed",
        "CallbackMetadata": {"Item": [
            {"Name": "Amount", "Value": major(plot.money)},
            {"Name": "MpesaReceiptNumber", "Value": receipt},
            {"Name": "TransactionDate", "Value": time.parse::<u64>().ok()},
            {"Name": "PhoneNumber", "Value": 254_700_000_001_u64},
        ]},
    }}});
    let confirmation = json!({
        "TransactionType": "Pay Bill", "TransID": receipt, "TransTime": time,
        "TransAmount": plot.money.amount().to_string(), "BusinessShortCode": "600000", "BillRefNumber": plot.reference,
        "OrgAccountBalance": plot.money.amount().to_string(), "MSISDN": "25470****001", "FirstName": "Ada",
    });
    let failed_reversal = json!({"Result": {
        "ResultType": 0, "ResultCode": "R000002", "ResultDesc": "No such transaction",
        "OriginatorConversationID": plot.id("0001-", 3), "ConversationID": plot.id("AG_", 4),
        "TransactionID": "AAA0000000",
    }});
    match plot.story {
        Story::Paid => Some(vec![prompt.into(), confirmation.into()]),
        Story::RefundFailed => Some(vec![
            prompt.into(),
            confirmation.into(),
            failed_reversal.into(),
        ]),
        _ => None,
    }
}
