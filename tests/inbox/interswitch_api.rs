//! The Interswitch client, against stand-ins that answer as Interswitch documents.

use axum::response::Response;
use serde_json::json;
use tower_webhook::inbox::{Inbox, Job, Origin, Poller};
use tower_webhook::providers::ApiErrorKind;
use tower_webhook::providers::Meaning;
use tower_webhook::providers::interswitch::api::Client;
use tower_webhook::providers::interswitch::{self, Event};
use tower_webhook::testing::Sender;
use tower_webhook::{Decimal, Timestamp};

use crate::database::Db;
use crate::shop::Shop;
use crate::stand_in::{StandIn, booked, reply, stand_in};
use crate::support::*;

on_both_databases!(
    only_a_real_outcome_reaches_the_worker,
    a_failure_waits_until_the_payer_cannot_retry,
    a_webhook_gives_the_amount_and_shares_the_key,
    a_failure_that_a_webhook_reported_early_still_becomes_final,
    a_failure_with_no_date_is_never_final,
    a_requery_reports_only_a_real_decline_as_failed,
);

const LONG_AGO: &str = "2020-03-02T10:15:04";

fn answer(reference: &str, code: &str, date: &str) -> Response {
    if matches!(code, "Z25" | "Z1" | "20031" | "X99") {
        return reply(
            200,
            json!({ "Amount": 0, "TransactionDate": "0001-01-01T00:00:00", "ResponseCode": code }),
        );
    }
    let payment = json!({
        "Amount": 250000, "CardNumber": "", "MerchantReference": reference, "PaymentReference": format!("FBN|{code}"),
        "SplitAccounts": [], "TransactionDate": date, "ResponseCode": code, "ResponseDescription": "As the code says",
    });
    reply(200, payment)
}

/// Answers each reference with itself as the code.
async fn echoing() -> StandIn {
    stand_in(|call| {
        answer(
            &call.query["transactionreference"],
            &call.query["transactionreference"],
            LONG_AGO,
        )
    })
    .await
}

fn client(api: &StandIn) -> Client {
    Client::production("MX0001")
        .unwrap()
        .base_url(&api.url)
        .unwrap()
}

/// Polls what is due, and returns what then reaches the worker.
async fn reconcile(inbox: &Inbox, api: &StandIn) -> Vec<(String, Meaning)> {
    inbox
        .reconciler()
        .poller(client(api))
        .rate_limit(1, ms(0))
        .drain()
        .await
        .unwrap();
    let seen = Log::new();
    let log = seen.clone();
    let note = move |job: Job<Event>| {
        if job.origin() == Origin::Poll {
            assert_eq!(
                job.event().is_final(),
                job.event().meaning() != Meaning::NeedsAttention
            );
            log.push((subject(&job), job.event().meaning()));
        }
        async { Ok(()) }
    };
    inbox
        .worker()
        .concurrency(1)
        .on("interswitch", note)
        .drain()
        .await
        .unwrap();
    seen.get()
}

#[tokio::test]
async fn requeries_a_payment() {
    let api = stand_in(|_| answer("a&b=c d", "00", LONG_AGO)).await;
    let event = client(&api).requery("a&b=c d", 250_000).await.unwrap();
    let data = &event.notification().unwrap().data;
    assert_eq!(
        (event.meaning(), data.amount),
        (Meaning::Settled, Some(Decimal::from(250_000)))
    );
    assert_eq!(
        data.transaction_date.unwrap().to_string(),
        "2020-03-02T09:15:04Z"
    );

    let call = &api.calls.get()[0];
    assert_eq!(call.path, "/collections/api/v1/gettransaction.json");
    let sent = ["merchantcode", "transactionreference", "amount"].map(|name| &call.query[name]);
    assert_eq!(sent, ["MX0001", "a&b=c d", "250000"]);
    assert_eq!(
        client(&api)
            .requery("another", 250_000)
            .await
            .unwrap_err()
            .kind(),
        ApiErrorKind::Malformed
    );
}

#[tokio::test]
async fn an_approval_of_another_amount_is_not_settled() {
    let (inbox, api) = (
        Inbox::connect("sqlite::memory:").await.unwrap(),
        echoing().await,
    );
    for (asked, meaning) in [
        (250_001, Meaning::PartlySettled),
        (250_000, Meaning::Settled),
        (249_999, Meaning::NeedsAttention),
    ] {
        assert_eq!(
            client(&api).requery("00", asked).await.unwrap().meaning(),
            meaning,
            "{asked}"
        );
    }
    let polled = client(&api)
        .poll(&client(&api).watch("00", 900_000))
        .await
        .unwrap();
    inbox.enqueue(polled.unwrap()).await.unwrap();
    assert_eq!(
        booked::<Event>(&inbox, "interswitch").await,
        ["charge partly_settled 00 -"]
    );
}

#[tokio::test]
async fn a_webhook_that_leaves_doubt_is_confirmed_by_its_reference_and_amount() {
    let api = stand_in(|call| answer(&call.query["transactionreference"], "00", LONG_AGO)).await;
    let shop = Shop::open(interswitch::PRESET, client(&api)).await;
    // A partial approval does not say how much was approved.
    let data = json!({"amount": 250000, "currencyCode": "566", "responseCode": "10", "merchantReference": "order-7"});
    let time = 1_583_140_504_000_i64;
    shop.receive(json!({"event": "TRANSACTION.COMPLETED", "uuid": "order-7", "timestamp": time, "data": data})).await;
    assert_eq!(
        (shop.booked().await, shop.attention().await),
        (vec!["order-7 charge 2500.00 NGN".to_owned()], vec![])
    );
    let [call] = &api.calls.get()[..] else {
        panic!()
    };
    assert_eq!(
        [&call.query["transactionreference"], &call.query["amount"]],
        ["order-7", "250000"]
    );
}

#[tokio::test]
async fn could_not_tell_is_no_payment() {
    let api = echoing().await;
    for code in ["Z25", "Z1", "20031", "X99"] {
        let error = client(&api).requery(code, 1).await.unwrap_err();
        assert!(
            error.kind() == ApiErrorKind::Inconclusive && error.to_string().contains(code),
            "{error}"
        );
    }
    let empty = stand_in(|_| reply(200, "{}")).await;
    assert_eq!(
        client(&empty).requery("a", 1).await.unwrap_err().kind(),
        ApiErrorKind::Malformed
    );
}

async fn only_a_real_outcome_reaches_the_worker(db: Db) {
    let (inbox, api) = (db.inbox().await, echoing().await);
    for code in ["Z25", "Z1", "20031", "09", "00", "10", "51"] {
        inbox
            .watch(client(&api).watch(code, 250_000))
            .await
            .unwrap();
    }
    db.age(3600).await;
    let mut seen = reconcile(&inbox, &api).await;
    seen.sort_by_key(|(code, _)| code.clone());
    let expected = [
        ("00", Meaning::Settled),
        ("10", Meaning::PartlySettled),
        ("51", Meaning::Failed),
    ];
    assert_eq!(
        seen,
        expected.map(|(code, meaning)| (code.to_owned(), meaning))
    );
    assert_eq!(inbox.overdue_watches(9).await.unwrap().len(), 4);
}

async fn a_failure_waits_until_the_payer_cannot_retry(db: Db) {
    let lagos_now = || {
        Timestamp::now()
            .checked_add(ms(3_600_000))
            .unwrap()
            .strftime("%FT%T")
            .to_string()
    };
    let api = stand_in(move |call| match call.number {
        0 => answer("order-77", "51", LONG_AGO),
        1 => answer("order-77", "51", &lagos_now()),
        _ => answer("order-77", "00", &lagos_now()),
    })
    .await;
    let inbox = db.inbox().await;
    inbox
        .watch(client(&api).watch("order-77", 250_000))
        .await
        .unwrap();
    db.age(600).await;
    assert_eq!(reconcile(&inbox, &api).await, [], "the watch is young");
    db.age(3600).await;
    assert_eq!(reconcile(&inbox, &api).await, [], "the payment is young");
    db.age(3600).await;
    assert_eq!(
        reconcile(&inbox, &api).await,
        [("order-77".to_owned(), Meaning::Settled)]
    );
}

async fn a_webhook_gives_the_amount_and_shares_the_key(db: Db) {
    let (inbox, api, sender) = (
        db.inbox().await,
        echoing().await,
        Sender::new(interswitch::PRESET).unwrap(),
    );
    let deliver = async |event: &str, data| {
        let body = json!({ "event": event, "uuid": "00", "timestamp": 1_583_140_504_000_i64, "data": data });
        let delivery = sender
            .provider()
            .verify(&sender.body(body.to_string()).sign("/").unwrap())
            .unwrap();
        inbox.enqueue((&delivery).into()).await.unwrap();
    };
    deliver("TRANSACTION.CREATED", json!({ "amount": 250000 })).await;
    deliver("TRANSACTION.UPDATED", json!({ "bankCode": "011" })).await;
    db.age(600).await;
    assert_eq!(
        reconcile(&inbox, &api).await,
        [("00".to_owned(), Meaning::Settled)]
    );
    assert_eq!(api.calls.get()[0].query["amount"], "250000");

    deliver(
        "TRANSACTION.COMPLETED",
        json!({ "amount": 250000, "responseCode": "00", "paymentReference": "FBN|00" }),
    )
    .await;
    assert_eq!(all(&inbox).await.len(), 3);
}

async fn a_failure_that_a_webhook_reported_early_still_becomes_final(db: Db) {
    let (inbox, api, sender) = (
        db.inbox().await,
        echoing().await,
        Sender::new(interswitch::PRESET).unwrap(),
    );
    let time = 1_583_140_504_000_i64;
    let data = json!({ "amount": 250000, "responseCode": "51", "paymentReference": "FBN|51", "transactionDate": time });
    let body =
        json!({ "event": "TRANSACTION.COMPLETED", "uuid": "51", "timestamp": time, "data": data });
    let delivery = sender
        .provider()
        .verify(&sender.body(body.to_string()).sign("/").unwrap())
        .unwrap();
    inbox.enqueue((&delivery).into()).await.unwrap();
    db.execute(
        "UPDATE webhook_events SET finality = 'pending' /* as a former rule had it */;
         INSERT INTO webhook_unwatched SELECT provider, environment, account, subject_kind, id FROM webhook_events",
    )
    .await;
    db.age(3600).await;
    assert_eq!(
        reconcile(&inbox, &api).await,
        [("51".to_owned(), Meaning::Failed)]
    );
}

async fn a_requery_reports_only_a_real_decline_as_failed(db: Db) {
    let api = stand_in(|call| match &*call.query["transactionreference"] {
        // A decline has its amount. The same code without one only says that the question was
        // wrong.
        "Z1" => reply(
            200,
            json!({ "Amount": 250000, "TransactionDate": LONG_AGO, "ResponseCode": "Z1" }),
        ),
        code => answer(code, code, LONG_AGO),
    })
    .await;
    let inbox = db.inbox().await;
    for code in ["Z1", "S0", "16", "T0", "Q9"] {
        inbox
            .watch(client(&api).watch(code, 250_000))
            .await
            .unwrap();
    }
    db.age(3600).await;
    let mut seen = reconcile(&inbox, &api).await;
    seen.sort_by_key(|(code, _)| code.clone());
    let unknown = Meaning::NeedsAttention;
    let expected = [
        ("16", unknown),
        ("Q9", unknown),
        ("T0", unknown),
        ("Z1", Meaning::Failed),
    ];
    assert_eq!(
        seen,
        expected.map(|(code, meaning)| (code.to_owned(), meaning))
    );
    assert_eq!(
        inbox.overdue_watches(9).await.unwrap().len(),
        4,
        "only the decline ends its watch"
    );
}

async fn a_failure_with_no_date_is_never_final(db: Db) {
    let (inbox, api) = (
        db.inbox().await,
        stand_in(|_| answer("order-77", "51", "0001-01-01T00:00:00")).await,
    );
    inbox
        .watch(client(&api).watch("order-77", 250_000))
        .await
        .unwrap();
    db.age(3600).await;
    assert_eq!(
        (reconcile(&inbox, &api).await, api.calls.len()),
        (vec![], 1)
    );
}
