//! Made-up events in Flutterwave's form: single ones, and the stories of whole payments.

use serde_json::{Value, json};

use crate::providers::Sample;
use crate::providers::shared::story::{Plot, Stories, Story, StoryEvent, major};

pub(super) const ALL: &[Sample] = &[
    Sample::new(
        "charge.completed",
        concat!(
            r#"{"webhook_id":"wbk_00000000000000000001","timestamp":1772442904120,"type":"charge.completed","#,
            r#""data":{"id":"chg_0000000001","amount":2500,"currency":"NGN","reference":"order-77","#,
            r#""status":"succeeded","processor_response":{"type":"approved","code":"00"},"#,
            r#""created_datetime":"2026-03-02T09:15:04.120Z"}}"#
        ),
    ),
    Sample::new(
        "transfer.disburse",
        concat!(
            r#"{"webhook_id":"wbk_00000000000000000002","timestamp":1772442904120,"type":"transfer.disburse","#,
            r#""data":{"id":"trf_0000000001","source_currency":"NGN","destination_currency":"NGN","#,
            r#""amount":7000.5,"reference":"payout-41","status":"SUCCESSFUL","fee":{"currency":"NGN","#,
            r#""value":10.75}}}"#
        ),
    ),
    Sample::new(
        "transfer.reversal",
        concat!(
            r#"{"webhook_id":"wbk_00000000000000000003","timestamp":1772442904120,"type":"transfer.reversal","#,
            r#""data":{"id":"trf_0000000001","source_currency":"NGN","destination_currency":"NGN","#,
            r#""amount":7000.5,"reference":"payout-41","status":"FAILED","fee":{"currency":"NGN","value":10.75}}}"#
        ),
    ),
    Sample::new(
        "refund.completed",
        concat!(
            r#"{"webhook_id":"wbk_00000000000000000004","timestamp":1772442904120,"type":"refund.completed","#,
            r#""data":{"id":"rfd_0000000001","amount_refunded":2500,"status":"succeeded","#,
            r#""charge_id":"chg_0000000001"}}"#
        ),
    ),
];

pub(super) const STORIES: Stories = Stories {
    currency: "NGN",
    tell,
};

fn tell(plot: &Plot) -> Option<Vec<StoryEvent>> {
    let (amount, currency) = (major(plot.money), plot.money.currency());
    let event = |step, name: &str, data: Value| -> StoryEvent {
        let (id, time) = (plot.id("wbk_", step), plot.time(step).as_millisecond());
        json!({"webhook_id": id, "timestamp": time, "type": name, "data": data}).into()
    };
    let charge = json!({
        "id": plot.id("chg_", 0), "status": "succeeded", "reference": plot.reference, "amount": amount,
        "currency": currency, "created_datetime": plot.time(0),
    });
    let refund = |status: &str| {
        let data = json!({
            "id": plot.id("rfd_", 0), "status": status, "amount_refunded": major(plot.refund),
            "charge_id": plot.id("chg_", 0),
        });
        event(1, "refund.completed", data)
    };
    let transfer = |status: &str| {
        json!({
            "id": plot.id("trf_", 0), "status": status, "reference": plot.reference, "amount": amount,
            "source_currency": currency, "destination_currency": currency,
        })
    };

    let paid = event(0, "charge.completed", charge);
    Some(match plot.story {
        Story::Paid => vec![paid],
        Story::PartlyRefunded => vec![paid, refund("succeeded")],
        Story::RefundFailed => vec![paid, refund("failed")],
        Story::Disputed => return None,
        Story::PayoutReturned => {
            vec![
                event(0, "transfer.disburse", transfer("SUCCESSFUL")),
                event(1, "transfer.reversal", transfer("FAILED")),
            ]
        }
    })
}
