//! Made-up events in Flutterwave's form: single ones, and the stories of whole payments.

use serde_json::json;

use crate::providers::Sample;
use crate::providers::shared::story::{Plot, Stories, Story, StoryEvent, major};

pub(super) const ALL: &[Sample] = &[
    Sample::new(
        "charge.completed",
        concat!(
            r#"{"event":"charge.completed","data":{"id":100000001,"tx_ref":"order-77","#,
            r#""flw_ref":"SAMPLE/FLW000000001","amount":2500,"currency":"NGN","charged_amount":2500,"#,
            r#""app_fee":35.5,"status":"successful","payment_type":"card","#,
            r#""created_at":"2026-03-02T09:15:04.120Z"},"event.type":"CARD_TRANSACTION"}"#
        ),
    ),
    Sample::new(
        "transfer.completed",
        concat!(
            r#"{"event":"transfer.completed","event.type":"Transfer","data":{"id":30001,"#,
            r#""account_number":"0000000001","bank_code":"044","fullname":"Ada Example","#,
            r#""created_at":"2026-03-02T09:15:04.120Z","currency":"NGN","amount":7000,"fee":26.875,"#,
            r#""status":"SUCCESSFUL","reference":"payout-41"}}"#
        ),
    ),
    Sample::new(
        "refund",
        concat!(
            r#"{"id":90001,"AmountRefunded":2500,"status":"completed","FlwRef":"SAMPLE/FLW000000001","#,
            r#""destination":"payment_source","createdAt":"2026-03-02T09:20:41.876Z","#,
            r#""updatedAt":"2026-03-02T09:20:41.876Z"}"#
        ),
    ),
];

pub(super) const STORIES: Stories = Stories {
    currency: "NGN",
    tell,
};

fn tell(plot: &Plot) -> Option<Vec<StoryEvent>> {
    let (amount, flw_ref) = (major(plot.money), plot.id("FLW", 0));
    let charge = json!({
        "id": plot.number(0), "status": "successful", "tx_ref": plot.reference, "flw_ref": flw_ref, "amount": amount,
        "charged_amount": amount, "currency": plot.money.currency(), "created_at": plot.time(0),
    });
    let refund = |status: &str, step| {
        json!({
            "id": plot.number(1), "status": status, "AmountRefunded": major(plot.refund), "FlwRef": flw_ref,
            "TransactionId": plot.number(0), "createdAt": plot.time(1), "updatedAt": plot.time(step),
        })
    };
    let chargeback = |status: &str| {
        let data = json!({"id": plot.number(1), "status": status, "stage": "new", "flw_ref": flw_ref, "amount": amount});
        json!({"event": format!("chargeback.{status}"), "data": data})
    };

    let paid =
        json!({"event": "charge.completed", "event.type": "CARD_TRANSACTION", "data": charge});
    let bodies = match plot.story {
        Story::Paid => vec![paid],
        Story::PartlyRefunded => vec![paid, refund("completed", 1), refund("completed-mpgs", 2)],
        Story::RefundFailed => vec![paid, refund("completed", 1), refund("failed", 2)],
        Story::Disputed => vec![paid, chargeback("initiated"), chargeback("lost")],
        Story::PayoutReturned => return None,
    };
    Some(bodies.into_iter().map(Into::into).collect())
}
