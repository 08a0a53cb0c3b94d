//! Made-up events in Afriex's form: single ones, and the stories of whole payments.

use serde_json::json;

use crate::providers::Sample;
use crate::providers::shared::story::{Plot, Stories, Story, StoryEvent};

pub(super) const ALL: &[Sample] = &[
    Sample::new(
        "TRANSACTION.UPDATED",
        concat!(
            r#"{"event":"TRANSACTION.UPDATED","data":{"status":"SUCCESS","type":"WITHDRAW","#,
            r#""channel":"BANK_ACCOUNT","sourceAmount":"4.618273645","sourceCurrency":"USD","#,
            r#""destinationAmount":"7000","destinationCurrency":"NGN","destinationId":"65f0000000000000000000b1","#,
            r#""customerId":"65f0000000000000000000c1","transactionId":"65f0000000000000000000a1","#,
            r#""merchantReference":"payout-41","meta":{"narration":"","invoice":"","#,
            r#""idempotencyKey":"payout-41-a","reference":"payout-41"},"createdAt":"2026-03-02T09:15:04.120Z","#,
            r#""updatedAt":"2026-03-02T09:20:41.876Z"}}"#
        ),
    ),
    Sample::new(
        "TRANSACTION.CREATED",
        concat!(
            r#"{"event":"TRANSACTION.CREATED","data":{"status":"PENDING","type":"WITHDRAW","#,
            r#""channel":"BANK_ACCOUNT","sourceAmount":"4.618273645","sourceCurrency":"USD","#,
            r#""destinationAmount":"7000","destinationCurrency":"NGN","destinationId":"65f0000000000000000000b1","#,
            r#""customerId":"65f0000000000000000000c1","transactionId":"65f0000000000000000000a1","#,
            r#""merchantReference":"payout-41","meta":{"narration":"","invoice":"","#,
            r#""idempotencyKey":"payout-41-a","reference":"payout-41"},"createdAt":"2026-03-02T09:15:04.120Z","#,
            r#""updatedAt":"2026-03-02T09:15:04.120Z"}}"#
        ),
    ),
    Sample::new(
        "CUSTOMER.CREATED",
        concat!(
            r#"{"event":"CUSTOMER.CREATED","data":{"customerId":"65f0000000000000000000c1","name":"Ada Example","#,
            r#""email":"ada@example.com","phone":"+2348000000001","countryCode":"NG"}}"#
        ),
    ),
    Sample::new(
        "CUSTOMER.UPDATED",
        concat!(
            r#"{"event":"CUSTOMER.UPDATED","data":{"customerId":"65f0000000000000000000c1","name":"Ada Example","#,
            r#""email":"ada@example.com","phone":"+2348000000001","countryCode":"NG","meta":{},"#,
            r#""createdAt":"2026-03-02T09:15:04.120Z","updatedAt":"2026-03-02T09:20:41.876Z"}}"#
        ),
    ),
    Sample::new(
        "CUSTOMER.DELETED",
        concat!(
            r#"{"event":"CUSTOMER.DELETED","data":{"customerId":"65f0000000000000000000c1","name":"Ada Example","#,
            r#""email":"ada@example.com","phone":"+2348000000001","countryCode":"NG"}}"#
        ),
    ),
    Sample::new(
        "PAYMENT_METHOD.CREATED",
        concat!(
            r#"{"event":"PAYMENT_METHOD.CREATED","data":{"paymentMethodId":"65f0000000000000000000b1","#,
            r#""channel":"BANK_ACCOUNT","customerId":"65f0000000000000000000c1","#,
            r#""institution":{"institutionCode":"058","institutionName":"GTBank"},"accountName":"Ada Example","#,
            r#""accountNumber":"0000000001","countryCode":"NG"}}"#
        ),
    ),
    Sample::new(
        "PAYMENT_METHOD.UPDATED",
        concat!(
            r#"{"event":"PAYMENT_METHOD.UPDATED","data":{"paymentMethodId":"65f0000000000000000000b1","#,
            r#""channel":"BANK_ACCOUNT","customerId":"65f0000000000000000000c1","#,
            r#""institution":{"institutionId":"","institutionName":"GTBank","institutionCode":"","#,
            r#""institutionAddress":""},"accountName":"Ada Example","accountNumber":"0000000001","#,
            r#""countryCode":"NG","transaction":{"transactionInvoice":"","transactionNarration":""},"#,
            r#""recipient":{"recipientEmail":"","recipientPhone":"","recipientAddress":"","recipientName":""},"#,
            r#""status":"active","meta":{}}}"#
        ),
    ),
    Sample::new(
        "PAYMENT_METHOD.DELETED",
        concat!(
            r#"{"event":"PAYMENT_METHOD.DELETED","data":{"paymentMethodId":"65f0000000000000000000b1","#,
            r#""channel":"BANK_ACCOUNT","customerId":"65f0000000000000000000c1","#,
            r#""institution":{"institutionCode":"058","institutionName":"GTBank"},"accountName":"Ada Example","#,
            r#""accountNumber":"0000000001","countryCode":"NG"}}"#
        ),
    ),
    Sample::new(
        "CHECKOUT_SESSION.CREATED",
        concat!(
            r#"{"event":"CHECKOUT_SESSION.CREATED","data":{"sessionId":"65f0000000000000000000d1","#,
            r#""merchantReference":"order-77","amount":250000,"currency":"NGN","#,
            r#""expiresAt":"2026-03-02T09:30:04.120Z","createdAt":"2026-03-02T09:15:04.120Z","metadata":{},"#,
            r#""customer":{"name":"Ada Example","email":"ada@example.com","phone":"+2348000000001","#,
            r#""countryCode":"NG"}}}"#
        ),
    ),
    Sample::new(
        "CHECKOUT_SESSION.CREATED:paid",
        concat!(
            r#"{"event":"CHECKOUT_SESSION.CREATED","data":{"sessionId":"65f0000000000000000000d1","#,
            r#""merchantReference":"order-77","amount":250000,"currency":"NGN","#,
            r#""expiresAt":"2026-03-02T09:30:04.120Z","createdAt":"2026-03-02T09:15:04.120Z","metadata":{},"#,
            r#""customer":{"name":"Ada Example","email":"ada@example.com","phone":"+2348000000001","#,
            r#""countryCode":"NG"},"afriexTransactionId":"65f0000000000000000000a1","#,
            r#""paidAt":"2026-03-02T09:20:41.876Z"}}"#
        ),
    ),
    Sample::new(
        "POOL_DEPOSIT_REQUEST.REJECTED",
        concat!(
            r#"{"event":"POOL_DEPOSIT_REQUEST.REJECTED","data":{"transactionId":"65f0000000000000000000a1","#,
            r#""reference":"pool-9","amount":7000,"currency":"NGN","rejectionReason":"Proof is unreadable","#,
            r#""resubmissionRequired":true}}"#
        ),
    ),
];

pub(super) const STORIES: Stories = Stories {
    currency: "NGN",
    tell,
};

fn tell(plot: &Plot) -> Option<Vec<StoryEvent>> {
    let (kind, statuses): (_, &[_]) = match plot.story {
        Story::Paid => ("DEPOSIT", &["PENDING", "SUCCESS"]),
        Story::Disputed => (
            "DEPOSIT",
            &["PENDING", "SUCCESS", "DISPUTED", "DISPUTE_LOST"],
        ),
        Story::PayoutReturned => ("WITHDRAW", &["PENDING", "SUCCESS", "REFUNDED"]),
        Story::PartlyRefunded | Story::RefundFailed => return None,
    };
    let (amount, currency) = (plot.money.amount().to_string(), plot.money.currency());
    let event = |(status, step): (&&str, u8)| {
        let name = if step == 0 {
            "TRANSACTION.CREATED"
        } else {
            "TRANSACTION.UPDATED"
        };
        let data = json!({
            "transactionId": plot.id("65f000000", 0), "customerId": plot.id("65f000000", 1), "type": kind,
            "status": status, "merchantReference": plot.reference, "sourceAmount": amount, "sourceCurrency": currency,
            "destinationAmount": amount, "destinationCurrency": currency, "createdAt": plot.time(0),
            "updatedAt": plot.time(step),
        });
        json!({"id": plot.id("event-", step), "createdAt": plot.time(step), "event": name, "data": data}).into()
    };
    Some(statuses.iter().zip(0..).map(event).collect())
}
