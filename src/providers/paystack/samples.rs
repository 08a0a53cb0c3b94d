//! Made-up events in Paystack's form: single ones, and the stories of whole payments.

use serde_json::{Value, json};

use super::payment::DECIMALS;
use crate::providers::Sample;
use crate::providers::shared::story::{Plot, Stories, Story, StoryEvent, units};

pub(super) const ALL: &[Sample] = &[
    Sample::new(
        "charge.success",
        concat!(
            r#"{"event":"charge.success","data":{"id":1000001,"domain":"live","status":"success","#,
            r#""reference":"order-77","amount":250000,"paid_at":"2026-03-02T09:20:41.876Z","#,
            r#""created_at":"2026-03-02T09:15:04.120Z","channel":"card","currency":"NGN","metadata":0,"#,
            r#""fees":null,"customer":{"id":50001,"email":"ada@example.com"}}}"#
        ),
    ),
    Sample::new(
        "transfer.success",
        concat!(
            r#"{"event":"transfer.success","data":{"id":2000001,"amount":700000,"currency":"NGN","#,
            r#""reference":"payout-41","status":"success","updated_at":"2026-03-02T09:20:41.876Z"}}"#
        ),
    ),
    Sample::new(
        "transfer.failed",
        concat!(
            r#"{"event":"transfer.failed","data":{"id":2000001,"amount":700000,"currency":"NGN","#,
            r#""reference":"payout-41","status":"failed","updated_at":"2026-03-02T09:20:41.876Z"}}"#
        ),
    ),
    Sample::new(
        "transfer.reversed",
        concat!(
            r#"{"event":"transfer.reversed","data":{"id":2000001,"amount":700000,"currency":"NGN","#,
            r#""reference":"payout-41","status":"reversed","updated_at":"2026-03-02T09:20:41.876Z"}}"#
        ),
    ),
    Sample::new(
        "refund.pending",
        concat!(
            r#"{"event":"refund.pending","data":{"status":"pending","transaction_reference":"order-77","#,
            r#""refund_reference":null,"amount":"250000","currency":"NGN"}}"#
        ),
    ),
    Sample::new(
        "refund.processing",
        concat!(
            r#"{"event":"refund.processing","data":{"status":"processing","transaction_reference":"order-77","#,
            r#""refund_reference":null,"amount":"250000","currency":"NGN"}}"#
        ),
    ),
    Sample::new(
        "refund.processed",
        concat!(
            r#"{"event":"refund.processed","data":{"status":"processed","transaction_reference":"order-77","#,
            r#""refund_reference":null,"amount":"250000","currency":"NGN"}}"#
        ),
    ),
    Sample::new(
        "refund.failed",
        concat!(
            r#"{"event":"refund.failed","data":{"status":"failed","transaction_reference":"order-77","#,
            r#""refund_reference":null,"amount":"250000","currency":"NGN"}}"#
        ),
    ),
];

pub(super) const STORIES: Stories = Stories {
    currency: "NGN",
    tell,
};

fn tell(plot: &Plot) -> Option<Vec<StoryEvent>> {
    let (amount, refunded) = (units(plot.money, DECIMALS)?, units(plot.refund, DECIMALS)?);
    let currency = plot.money.currency();
    let charge = json!({
        "id": plot.number(0), "status": "success", "reference": plot.reference, "amount": amount,
        "currency": currency, "channel": "card", "paid_at": plot.time(0),
    });
    let refund = |status: &str, reference: Option<String>| {
        let data = json!({
            "status": status, "transaction_reference": plot.reference, "refund_reference": reference,
            "amount": refunded.to_string(), "currency": currency,
            "customer": {"email": format!("{}@example.com", plot.id("payer-", 0))},
        });
        event(&format!("refund.{status}"), data)
    };
    let dispute = |change: &str, status: &str, resolution: Option<&str>, step| {
        let data = json!({
            "id": plot.number(1), "status": status, "resolution": resolution, "category": "chargeback",
            "refund_amount": amount, "currency": currency, "transaction": charge, "updated_at": plot.time(step),
        });
        event(&format!("charge.dispute.{change}"), data)
    };
    let transfer = |status: &str, step| {
        let data = json!({
            "id": plot.number(0), "transfer_code": plot.id("TRF_", 0), "status": status, "reference": plot.reference,
            "amount": amount, "currency": currency, "updated_at": plot.time(step),
        });
        event(&format!("transfer.{status}"), data)
    };

    let paid = event("charge.success", charge.clone());
    Some(match plot.story {
        Story::Paid => vec![paid],
        Story::PartlyRefunded => vec![
            paid,
            refund("pending", None),
            refund("processed", Some(plot.id("", 1))),
        ],
        Story::RefundFailed => vec![
            paid,
            refund("pending", None),
            refund("failed", Some(plot.id("", 1))),
        ],
        Story::Disputed => vec![
            paid,
            dispute("create", "awaiting-merchant-feedback", None, 1),
            dispute("resolve", "resolved", Some("merchant-accepted"), 2),
        ],
        Story::PayoutReturned => vec![transfer("success", 0), transfer("reversed", 1)],
    })
}

fn event(name: &str, data: Value) -> StoryEvent {
    // `domain` comes first, where the preset's test marks look for it.
    let fields = data.to_string().replacen('{', r#"{"domain":"live","#, 1);
    format!(r#"{{"event":"{name}","data":{fields}}}"#).into()
}
