//! Made-up events in Monnify's form: single ones, and the stories of whole payments.

use serde_json::{Value, json};

use crate::providers::Sample;
use crate::providers::shared::story::{Plot, Stories, Story, StoryEvent, major};

pub(super) const ALL: &[Sample] = &[
    Sample::new(
        "SUCCESSFUL_TRANSACTION",
        concat!(
            r#"{"eventType":"SUCCESSFUL_TRANSACTION","#,
            r#""eventData":{"transactionReference":"MNFY|01|20260302091504|000001","paymentReference":"order-77","#,
            r#""amountPaid":2500.5,"totalPayable":2500.5,"settlementAmount":"2490.50","currency":"NGN","#,
            r#""paymentStatus":"PAID","paidOn":"2026-03-02 10:15:04.120"}}"#
        ),
    ),
    Sample::new(
        "SUCCESSFUL_DISBURSEMENT",
        concat!(
            r#"{"eventType":"SUCCESSFUL_DISBURSEMENT","#,
            r#""eventData":{"transactionReference":"MFDS00120260302091504000001","reference":"payout-41","#,
            r#""amount":7000,"fee":10,"currency":"NGN","status":"SUCCESS"}}"#
        ),
    ),
    Sample::new(
        "FAILED_DISBURSEMENT",
        concat!(
            r#"{"eventType":"FAILED_DISBURSEMENT","#,
            r#""eventData":{"transactionReference":"MFDS00120260302091504000001","reference":"payout-41","#,
            r#""amount":7000,"fee":10,"currency":"NGN","status":"FAILED"}}"#
        ),
    ),
    Sample::new(
        "REVERSED_DISBURSEMENT",
        concat!(
            r#"{"eventType":"REVERSED_DISBURSEMENT","#,
            r#""eventData":{"transactionReference":"MFDS00120260302091504000001","reference":"payout-41","#,
            r#""amount":7000,"fee":10,"currency":"NGN","status":"REVERSED"}}"#
        ),
    ),
    Sample::new(
        "SUCCESSFUL_REFUND",
        concat!(
            r#"{"eventType":"SUCCESSFUL_REFUND","#,
            r#""eventData":{"transactionReference":"MNFY|01|20260302091504|000001","refundReference":"refund-5","#,
            r#""refundAmount":500,"refundStatus":"COMPLETED"}}"#
        ),
    ),
    Sample::new(
        "FAILED_REFUND",
        concat!(
            r#"{"eventType":"FAILED_REFUND","eventData":{"transactionReference":"MNFY|01|20260302091504|000001","#,
            r#""refundReference":"refund-5","refundAmount":500,"refundStatus":"FAILED"}}"#
        ),
    ),
];

pub(super) const STORIES: Stories = Stories {
    currency: "NGN",
    tell,
};

fn tell(plot: &Plot) -> Option<Vec<StoryEvent>> {
    let id = plot.id("MNFY|01|", 0);
    let amount = major(plot.money);
    let currency = plot.money.currency();
    let charge = json!({
        "transactionReference": id, "paymentReference": plot.reference, "paymentStatus": "PAID",
        "amountPaid": amount, "totalPayable": amount, "currency": currency,
    });
    let refund = |status: &str| {
        json!({
            "transactionReference": id, "refundReference": plot.id("refund-", 0), "refundStatus": status,
            "refundAmount": major(plot.refund),
        })
    };
    let payout = |status: &str| {
        json!({
            "transactionReference": plot.id("MFDS", 0), "reference": plot.reference, "status": status,
            "amount": amount, "currency": currency,
        })
    };

    let paid = event("SUCCESSFUL_TRANSACTION", &charge);
    Some(match plot.story {
        Story::Paid => vec![paid],
        Story::PartlyRefunded => vec![paid, event("SUCCESSFUL_REFUND", &refund("COMPLETED"))],
        Story::RefundFailed => vec![paid, event("FAILED_REFUND", &refund("FAILED"))],
        Story::Disputed => return None,
        Story::PayoutReturned => {
            vec![
                event("SUCCESSFUL_DISBURSEMENT", &payout("SUCCESS")),
                event("REVERSED_DISBURSEMENT", &payout("REVERSED")),
            ]
        }
    })
}

fn event(name: &str, data: &Value) -> StoryEvent {
    json!({"eventType": name, "eventData": data}).into()
}
