//! Made-up events in Interswitch's form: single ones, and the stories of whole payments.

use serde_json::{Value, json};

use super::payment::DECIMALS;
use crate::providers::Sample;
use crate::providers::shared::story::{Plot, Stories, Story, StoryEvent, units};

pub(super) const ALL: &[Sample] = &[
    Sample::new(
        "TRANSACTION.COMPLETED",
        concat!(
            r#"{"event":"TRANSACTION.COMPLETED","uuid":"order77Ref0000000000000001","timestamp":1772442904120,"#,
            r#""data":{"remittanceAmount":0,"bankCode":"011","amount":250000,"#,
            r#""paymentReference":"FBN|WEB|MX0001|02-03-2026|1000001|100001","channel":"WEB","splitAccounts":[],"#,
            r#""retrievalReferenceNumber":"000100000001","transactionDate":1772442904120,"accountNumber":null,"#,
            r#""responseCode":"00","token":null,"responseDescription":"Approved by Financial Institution","#,
            r#""paymentId":1000001,"merchantCustomerId":"ada@example.com","escrow":false,"#,
            r#""merchantReference":"order77Ref0000000000000001","currencyCode":"566","#,
            r#""merchantCustomerName":"Ada Example","cardNumber":"506000*********0001"}}"#
        ),
    ),
    Sample::new(
        "TRANSACTION.COMPLETED:guide",
        concat!(
            r#"{"eventType":"TRANSACTION.COMPLETED","eventId":"evt-000077","#,
            r#""timestamp":"2026-03-02T09:15:04.120Z","data":{"transactionRef":"order-77","amount":250000,"#,
            r#""currency":"NGN","responseCode":"00","responseDescription":"Approved","#,
            r#""paymentReference":"PAY-000077","customerEmail":"ada@example.com","terminal":"web"}}"#
        ),
    ),
    Sample::new(
        "TRANSACTION.UPDATED",
        concat!(
            r#"{"event":"TRANSACTION.UPDATED","uuid":"order77Ref0000000000000001","timestamp":1772442904120,"#,
            r#""data":{"bankCode":"011"}}"#
        ),
    ),
    Sample::new(
        "TRANSACTION.CREATED",
        concat!(
            r#"{"event":"TRANSACTION.CREATED","uuid":"order77Ref0000000000000001","timestamp":1772442904120,"#,
            r#""data":{"amount":250000,"currencyCode":"566"}}"#
        ),
    ),
    Sample::new(
        "SUBSCRIPTION.CREATED",
        concat!(
            r#"{"event":"SUBSCRIPTION.CREATED","uuid":"order77Ref0000000000000001","timestamp":1772442904120,"#,
            r#""data":{"amount":250000,"currencyCode":"566"}}"#
        ),
    ),
    Sample::new(
        "SUBSCRIPTION.TRANSACTION_SUCCESSFUL",
        concat!(
            r#"{"event":"SUBSCRIPTION.TRANSACTION_SUCCESSFUL","uuid":"order77Ref0000000000000001","#,
            r#""timestamp":1772442904120,"data":{"amount":250000,"currencyCode":"566","responseCode":"00"}}"#
        ),
    ),
    Sample::new(
        "SUBSCRIPTION.TRANSACTION_FAILURE",
        concat!(
            r#"{"event":"SUBSCRIPTION.TRANSACTION_FAILURE","uuid":"order77Ref0000000000000001","#,
            r#""timestamp":1772442904120,"data":{"amount":250000,"currencyCode":"566","responseCode":"51"}}"#
        ),
    ),
    Sample::new(
        "SUBSCRIPTION.CANCELLED",
        concat!(
            r#"{"event":"SUBSCRIPTION.CANCELLED","uuid":"order77Ref0000000000000001","timestamp":1772442904120,"#,
            r#""data":{"amount":250000,"currencyCode":"566"}}"#
        ),
    ),
    Sample::new(
        "LINK.TRANSACTION_SUCCESSFUL",
        concat!(
            r#"{"event":"LINK.TRANSACTION_SUCCESSFUL","uuid":"order77Ref0000000000000001","#,
            r#""timestamp":1772442904120,"data":{"amount":250000,"currencyCode":"566","responseCode":"00"}}"#
        ),
    ),
    Sample::new(
        "LINK.TRANSACTION_FAILURE",
        concat!(
            r#"{"event":"LINK.TRANSACTION_FAILURE","uuid":"order77Ref0000000000000001","timestamp":1772442904120,"#,
            r#""data":{"amount":250000,"currencyCode":"566","responseCode":"51"}}"#
        ),
    ),
    Sample::new(
        "INVOICE.TRANSACTION_SUCCESSFUL",
        concat!(
            r#"{"event":"INVOICE.TRANSACTION_SUCCESSFUL","uuid":"order77Ref0000000000000001","#,
            r#""timestamp":1772442904120,"data":{"amount":250000,"currencyCode":"566","responseCode":"00"}}"#
        ),
    ),
    Sample::new(
        "INVOICE.TRANSACTION_FAILURE",
        concat!(
            r#"{"event":"INVOICE.TRANSACTION_FAILURE","uuid":"order77Ref0000000000000001","#,
            r#""timestamp":1772442904120,"data":{"amount":250000,"currencyCode":"566","responseCode":"51"}}"#
        ),
    ),
    Sample::new(
        "PAYMENT_LINK.CREATED",
        concat!(
            r#"{"eventType":"PAYMENT_LINK.CREATED","eventId":"evt-000080","timestamp":"2026-03-02T09:15:04.120Z","#,
            r#""data":{"transactionRef":"order-77","amount":250000,"currency":"NGN"}}"#
        ),
    ),
    Sample::new(
        "PAYMENT_LINK.COMPLETED",
        concat!(
            r#"{"eventType":"PAYMENT_LINK.COMPLETED","eventId":"evt-000081","#,
            r#""timestamp":"2026-03-02T09:15:04.120Z","data":{"transactionRef":"order-77","amount":250000,"#,
            r#""currency":"NGN","responseCode":"00"}}"#
        ),
    ),
    Sample::new(
        "INVOICE.CREATED",
        concat!(
            r#"{"eventType":"INVOICE.CREATED","eventId":"evt-000082","timestamp":"2026-03-02T09:15:04.120Z","#,
            r#""data":{"transactionRef":"order-77","amount":250000,"currency":"NGN"}}"#
        ),
    ),
    Sample::new(
        "INVOICE.PAID",
        concat!(
            r#"{"eventType":"INVOICE.PAID","eventId":"evt-000083","timestamp":"2026-03-02T09:15:04.120Z","#,
            r#""data":{"transactionRef":"order-77","amount":250000,"currency":"NGN","responseCode":"00"}}"#
        ),
    ),
];

pub(super) const STORIES: Stories = Stories {
    currency: "NGN",
    tell,
};

fn tell(plot: &Plot) -> Option<Vec<StoryEvent>> {
    let currency = iso_currency::Currency::from_code(plot.money.currency().code())?;
    if plot.story != Story::Paid || plot.money.currency().exponent() != DECIMALS {
        return None;
    }
    let amount = units(plot.money, DECIMALS)?;
    let code = format!("{:03}", currency.numeric());
    let event = |name: &str, step, data: Value| {
        let time = plot.time(step).as_millisecond();
        json!({"event": name, "uuid": plot.reference, "timestamp": time, "data": data}).into()
    };
    let created = json!({"paymentId": plot.number(0), "amount": amount, "currencyCode": code});
    let approved = json!({
        "paymentId": plot.number(0), "paymentReference": plot.id("FBN|WEB|MX0001|", 0), "responseCode": "00",
        "merchantReference": plot.reference, "amount": amount, "currencyCode": code,
        "transactionDate": plot.time(0).as_millisecond(),
    });
    Some(vec![
        event("TRANSACTION.CREATED", 0, created),
        event("TRANSACTION.COMPLETED", 1, approved),
    ])
}
