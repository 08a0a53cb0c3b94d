//! Made-up events in Stripe's form: single ones, and the stories of whole payments.

use serde_json::{Value, json};

use super::payment::decimals;
use crate::providers::Sample;
use crate::providers::shared::story::{Plot, Stories, Story, StoryEvent, units};

pub(super) const ALL: &[Sample] = &[
    Sample::new(
        "payment_intent.succeeded",
        concat!(
            r#"{"id":"evt_0000000000000","object":"event","type":"payment_intent.succeeded","created":1772442904,"#,
            r#""livemode":true,"data":{"object":{"id":"pi_0000000000001","amount":2500,"currency":"usd"}}}"#
        ),
    ),
    Sample::new(
        "charge.refunded",
        concat!(
            r#"{"id":"evt_0000000000001","object":"event","type":"charge.refunded","created":1772442904,"#,
            r#""livemode":true,"data":{"object":{"id":"ch_0000000000001","amount":2500,"currency":"usd"}}}"#
        ),
    ),
];

pub(super) const STORIES: Stories = Stories {
    currency: "USD",
    tell,
};

fn tell(plot: &Plot) -> Option<Vec<StoryEvent>> {
    let decimals = decimals(plot.money.currency());
    let (amount, refunded) = (units(plot.money, decimals)?, units(plot.refund, decimals)?);
    let currency = plot.money.currency().code().to_ascii_lowercase();
    let intent_id = plot.id("pi_", 0);
    let charge_id = plot.id("ch_", 0);
    let metadata = json!({"order_id": plot.reference});

    let intent = json!({
        "id": intent_id, "object": "payment_intent", "status": "succeeded", "amount": amount,
        "amount_received": amount, "currency": currency, "latest_charge": charge_id, "metadata": metadata,
    });
    let charge = |refunded: i64| {
        json!({
            "id": charge_id, "object": "charge", "status": "succeeded", "paid": true, "captured": true,
            "amount": amount, "amount_captured": amount, "amount_refunded": refunded, "currency": currency,
            "payment_intent": intent_id, "created": plot.time(0).as_second(), "metadata": metadata,
        })
    };
    let of_charge = |object: &str, prefix: &str, amount: i64, status: &str| {
        json!({
            "id": plot.id(prefix, 0), "object": object, "status": status, "amount": amount, "currency": currency,
            "charge": charge_id, "payment_intent": intent_id, "metadata": {},
        })
    };
    let refund = |status| of_charge("refund", "re_", refunded, status);
    let dispute = |status| of_charge("dispute", "dp_", amount, status);
    let payout = |status: &str| {
        json!({
            "id": plot.id("po_", 0), "object": "payout", "status": status, "amount": amount, "currency": currency,
            "metadata": {"reference": plot.reference},
        })
    };

    let paid = vec![
        ("charge.succeeded", charge(0)),
        ("payment_intent.succeeded", intent),
    ];
    let refunded = vec![
        ("refund.created", refund("succeeded")),
        ("charge.refunded", charge(refunded)),
    ];
    let steps = match plot.story {
        Story::Paid => paid,
        Story::PartlyRefunded => [paid, refunded].concat(),
        Story::RefundFailed => [paid, refunded, vec![("refund.failed", refund("failed"))]].concat(),
        Story::Disputed => {
            let lost = [
                ("charge.dispute.created", dispute("needs_response")),
                ("charge.dispute.closed", dispute("lost")),
            ];
            [paid, lost.into()].concat()
        }
        Story::PayoutReturned => vec![
            ("payout.paid", payout("paid")),
            ("payout.failed", payout("failed")),
        ],
    };
    Some(
        steps
            .into_iter()
            .zip(0..)
            .map(|((name, object), step)| event(plot, step, name, &object))
            .collect(),
    )
}

fn event(plot: &Plot, step: u8, name: &str, object: &Value) -> StoryEvent {
    let body = json!({
        "id": plot.id("evt_", step), "object": "event", "api_version": "2025-09-30.clover", "type": name,
        "created": plot.time(step).as_second(), "livemode": true, "data": {"object": object},
    });
    body.into()
}
