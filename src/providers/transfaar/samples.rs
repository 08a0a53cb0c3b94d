//! Made-up events in Transfaar's form: single ones, and the stories of whole payments.

use serde_json::json;

use crate::providers::Sample;
use crate::providers::shared::story::{Plot, Stories, Story, StoryEvent};

pub(super) const ALL: &[Sample] = &[
    Sample::new(
        "transaction",
        concat!(
            r#"{"event_type":"transaction","transaction_id":"00000000-0000-4000-8000-000000000001","#,
            r#""transaction_type":"DEPOSIT","status":"COMPLETED","reference":"TXN-000000041","#,
            r#""user_id":"00000000-0000-4000-8000-000000000002","created_at":"2026-03-02T09:15:04Z","#,
            r#""timestamp":"2026-03-02T09:20:41Z","origin_reference":"00000000-0000-4000-8000-000000000003","#,
            r#""source_currency":"CAD","source_amount":"200.00","target_currency":"USD","target_amount":"146.00","#,
            r#""amount_with_fees":"204.00","fee":"4.00","fee_currency":"CAD","exchange_rate":"0.73","#,
            r#""sender":{"email":"ada@example.com","account_number":"0000000004","account_name":"Ada Example","#,
            r#""bank_name":"Sample Bank","beneficiary_id":"00000000-0000-4000-8000-000000000004"},"#,
            r#""recipient":{"email":"bola@example.com","account_number":"0000000005","#,
            r#""account_name":"Bola Example","bank_name":"Sample Bank","#,
            r#""beneficiary_id":"00000000-0000-4000-8000-000000000005"}}"#
        ),
    ),
    Sample::new(
        "deposit_completed",
        concat!(
            r#"{"event_type":"deposit_completed","sender":{"email":"ada@example.com","first_name":"Ada","#,
            r#""last_name":"Example"},"recipient":{"email":"bola@example.com","first_name":"Bola","#,
            r#""last_name":"Example","account_id":"00000000-0000-4000-8000-000000000005"},"#,
            r#""amount_with_fees":"204.00","amount":"200.00","currency":"CAD","status":"COMPLETED","#,
            r#""timestamp":"2026-03-02T09:20:41Z","reference":"TXN-000000041","transaction_type":"deposit","#,
            r#""transaction_id":"00000000-0000-4000-8000-000000000001"}"#
        ),
    ),
    Sample::new(
        "virtual_bank_account",
        concat!(
            r#"{"event_type":"virtual_bank_account","currency":"GBP","#,
            r#""wallet_id":"00000000-0000-4000-8000-000000000006","#,
            r#""customer_id":"00000000-0000-4000-8000-000000000002","timestamp":"2026-03-02T09:15:04Z","#,
            r#""status":"ACTIVE","account_info":{"account_number":"00000001","account_name":"Ada Example","#,
            r#""bank_name":"Sample Bank","bank_code":"000001","sort_code":"00-00-01","swift_code":"SAMPGB2L","#,
            r#""routing_number":"000000001","iban":"GB00SAMP00000100000001","#,
            r#""bank_address":"1 Sample Road, London","country_code":"GB","account_type":"Checking"}}"#
        ),
    ),
    Sample::new(
        "kyc_completed",
        concat!(
            r#"{"event_type":"kyc_completed","customer_id":"00000000-0000-4000-8000-000000000002","#,
            r#""status":"PASS","timestamp":"2026-03-02T09:15:04Z"}"#
        ),
    ),
];

pub(super) const STORIES: Stories = Stories {
    currency: "CAD",
    tell,
};

fn tell(plot: &Plot) -> Option<Vec<StoryEvent>> {
    let (amount, currency) = (plot.money.amount().to_string(), plot.money.currency());
    let id = format!(
        "00000000-0000-4000-8{:03}-{:012}",
        plot.number(0) / 10_u64.pow(12),
        plot.number(0) % 10_u64.pow(12)
    );
    let deposit = |status: &str, step| {
        let body = json!({
            "event_type": "transaction", "transaction_id": id, "transaction_type": "DEPOSIT", "status": status,
            "reference": plot.id("TXN-", 0), "origin_reference": plot.reference, "source_amount": amount,
            "source_currency": currency, "target_amount": amount, "target_currency": currency,
            "created_at": plot.time(0), "timestamp": plot.time(step),
        });
        body.into()
    };
    (plot.story == Story::Paid).then(|| vec![deposit("PENDING", 0), deposit("COMPLETED", 1)])
}
