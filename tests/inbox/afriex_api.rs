//! The Afriex client, against stand-ins that answer as Afriex documents.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};
use tower_webhook::Timestamp;
use tower_webhook::inbox::{Filter, Inbox, Job, JobError, Origin, State};
use tower_webhook::payments::Attention;
use tower_webhook::providers::afriex::api::{BackfillProgress, Client};
use tower_webhook::providers::afriex::{self, Event, Status};
use tower_webhook::providers::{ApiErrorKind, Meaning};
use tower_webhook::signature::KeyKind;
use tower_webhook::testing::{Sender, SigningKey};

use crate::database::{Db, Pool};
use crate::shop::Shop;
use crate::stand_in::{Call, StandIn, march, reply, stand_in};
use crate::support::*;

on_both_databases!(
    a_third_of_the_webhooks_never_come,
    a_backfill_reads_every_page,
    a_polled_event_has_its_webhooks_key
);

const KEY: &str = "the-api-key-0123456789";
const GATEWAY_PAGE: &str = "<!DOCTYPE html><title>Bad gateway</title>";

fn transaction(id: impl ToString, status: &str, minute: u32) -> Value {
    json!({
        "transactionId": id.to_string(), "status": status, "type": "WITHDRAW", "customerId": "c1",
        "sourceAmount": "4.618273645", "sourceCurrency": "USD", "destinationAmount": "7000", "destinationCurrency": "NGN",
        "createdAt": "2026-03-02T09:00:00.000Z", "updatedAt": format!("2026-03-02T09:{minute:02}:00.000Z"),
    })
}

fn found(id: &str) -> Response {
    reply(200, json!({ "data": transaction(id, "SUCCESS", 5) }))
}

fn refused(status: u16, code: &str, error: &str) -> Response {
    reply(
        status,
        json!({ "code": code, "error": error, "details": {} }),
    )
}

fn client(api: &StandIn) -> Client {
    Client::production(KEY).unwrap().base_url(&api.url).unwrap()
}

/// The kind of error that a call meets, and how many requests it made.
async fn failure(answer: fn() -> Response) -> (ApiErrorKind, usize) {
    let api = stand_in(move |_| answer()).await;
    let client = client(&api).max_response_size(10_000);
    let error = client.transaction("a1").await.unwrap_err();
    assert!(
        !format!("{error} {error:?} {client:?}").contains(KEY),
        "{error}"
    );
    (error.kind(), api.calls.len())
}

#[tokio::test]
async fn gets_a_transaction() {
    let api = stand_in(|_| found("a1")).await;
    let client = Client::sandbox(&format!(" {KEY}\n"))
        .unwrap()
        .base_url(&format!("{}/prefix/", api.url))
        .unwrap();
    let transaction = client.transaction("a1").await.unwrap();
    assert_eq!(
        (transaction.status, transaction.source_amount.to_string()),
        (Status::Success, "4.618273645".into())
    );
    let [call] = &api.calls.get()[..] else {
        panic!()
    };
    assert_eq!(
        (call.method.as_str(), &*call.path),
        ("GET", "/prefix/api/v1/transaction/a1")
    );
    assert_eq!(
        [&call.headers["x-api-key"], &call.headers["x-api-version"]],
        [KEY, "2026-05-18"]
    );
}

#[tokio::test]
async fn a_webhook_that_is_not_expected_counts_only_as_the_api_confirms_it() {
    let api = stand_in(|call| match call.path.rsplit('/').next().unwrap() {
        "ours" => found("ours"),
        "failed" => reply(200, json!({ "data": transaction("failed", "FAILED", 5) })),
        _ => refused(
            404,
            "BUSINESS_TRANSACTION_NOT_FOUND",
            "Business transaction not found",
        ),
    })
    .await;
    let shop = Shop::open(afriex::PRODUCTION, client(&api)).await;
    for id in ["ours", "failed", "another-customers"] {
        shop.receive(
            json!({"event": "TRANSACTION.UPDATED", "data": transaction(id, "SUCCESS", 5)}),
        )
        .await;
    }
    assert_eq!(shop.booked_after_asking().await, ["payout -7000.00 NGN"]);
    assert_eq!(
        shop.attention().await,
        [Attention::Unconfirmed, Attention::Overruled]
    );
}

#[test]
fn bad_settings_fail_at_start_up() {
    for key in ["", " \n", "a\nb", "clé"] {
        assert!(Client::production(key).is_err(), "{key:?}");
    }
    for url in [
        "",
        "127.0.0.1",
        "ftp://127.0.0.1",
        "http://api.example",
        "http://user:hunter2@127.0.0.1",
        "http://127.0.0.1/?a",
    ] {
        let error = Client::production(KEY).unwrap().base_url(url).unwrap_err();
        assert!(!error.to_string().contains("hunter2"));
    }
}

#[tokio::test]
async fn an_id_cannot_leave_its_path_segment() {
    let api = stand_in(|_| {
        refused(
            404,
            "BUSINESS_TRANSACTION_NOT_FOUND",
            "Business transaction not found",
        )
    })
    .await;
    for id in ["../a b+c?d#e", ".\n.", "%2e%2e"] {
        assert_eq!(
            client(&api).transaction(id).await.unwrap_err().kind(),
            ApiErrorKind::NotFound
        );
    }
    for id in ["", ".", ".."] {
        assert_eq!(
            client(&api).transaction(id).await.unwrap_err().kind(),
            ApiErrorKind::Rejected
        );
    }
    let paths: Vec<_> = api
        .calls
        .get()
        .iter()
        .map(|call| call.path.replace("/api/v1/transaction/", ""))
        .collect();
    assert_eq!(paths, ["..%2Fa%20b%2Bc%3Fd%23e", ".%0A.", "%252e%252e"]);
}

#[tokio::test]
async fn each_failure_has_its_kind_and_its_number_of_tries() {
    use ApiErrorKind::*;

    type Case = (fn() -> Response, ApiErrorKind, usize);
    let endless = || {
        Body::from_stream(stream::repeat("[".repeat(4096)).map(Ok::<_, std::io::Error>))
            .into_response()
    };
    let cases: [Case; 9] = [
        (
            || refused(401, "AUTHENTICATION_ERROR", &format!("{KEY} is not valid")),
            Unauthorized,
            1,
        ),
        (|| refused(400, "VALIDATION_ERROR", "no"), Rejected, 1),
        (|| reply(404, GATEWAY_PAGE), Rejected, 1),
        (|| reply(502, GATEWAY_PAGE), Unavailable, 4),
        (|| reply(200, GATEWAY_PAGE), Malformed, 4),
        (|| found("another"), Malformed, 1),
        (
            || ([("retry-after", "86400")], reply(429, "")).into_response(),
            RateLimited,
            1,
        ),
        (
            || ([("retry-after", "0")], reply(503, "")).into_response(),
            Unavailable,
            8,
        ),
        (endless, TooLarge, 1),
    ];
    let results = futures_util::future::join_all(cases.map(|(answer, ..)| failure(answer))).await;
    assert_eq!(results, cases.map(|(_, kind, tries)| (kind, tries)));
}

#[tokio::test]
async fn an_answer_that_stalls_times_out() {
    let api = stand_in(|_| {
        Body::from_stream(stream::pending::<std::io::Result<String>>()).into_response()
    })
    .await;
    let error = client(&api)
        .timeout(ms(100))
        .max_wait(Duration::ZERO)
        .transaction("a1")
        .await
        .unwrap_err();
    assert_eq!(error.kind(), ApiErrorKind::Unavailable);
}

#[tokio::test]
async fn waits_out_429_and_503_as_told() {
    let in_two_seconds = || {
        Timestamp::now()
            .checked_add(ms(2000))
            .unwrap()
            .strftime("%a, %d %b %Y %T GMT")
            .to_string()
    };
    let api = stand_in(move |call| match call.number {
        0 => ([("retry-after", "1")], reply(429, "")).into_response(),
        1 => (
            [("retry-after", in_two_seconds())],
            reply(503, GATEWAY_PAGE),
        )
            .into_response(),
        _ => found("a1"),
    })
    .await;
    let started = Instant::now();
    client(&api).transaction("a1").await.unwrap();
    assert!(started.elapsed() >= ms(2000) && api.calls.len() == 3);
}

#[tokio::test]
async fn retry_after_is_read_in_each_of_https_date_formats() {
    let tomorrow = Timestamp::now()
        .checked_add(Duration::from_hours(24))
        .unwrap();
    for format in [
        "%a, %d %b %Y %T GMT",
        "%A, %d-%b-%y %T GMT",
        "%a %b %e %T %Y",
    ] {
        let date = tomorrow.strftime(format).to_string();
        let api =
            stand_in(move |_| ([("retry-after", date.clone())], reply(429, "")).into_response())
                .await;
        let error = client(&api)
            .max_wait(ms(1))
            .transaction("a1")
            .await
            .unwrap_err();
        assert_eq!(
            error
                .retry_after()
                .map(|wait| (wait.as_secs() + 1800) / 3600),
            Some(24),
            "{format}"
        );
    }
}

#[tokio::test]
async fn a_redirect_does_not_take_the_key_along() {
    let elsewhere = stand_in(|_| found("a1")).await;
    let location = elsewhere.url.clone();
    let api =
        stand_in(move |_| ([("location", location.clone())], reply(307, "")).into_response()).await;
    assert_eq!(
        client(&api).transaction("a1").await.unwrap_err().kind(),
        ApiErrorKind::Rejected
    );
    assert_eq!(elsewhere.calls.len(), 0);
}

#[tokio::test]
async fn triggers_a_sandbox_webhook_and_never_repeats_it() {
    let api = stand_in(|call| match call.number {
        0 => reply(
            200,
            json!({ "data": { "queued": true, "deliveryUrl": "https://shop.example.com/hooks" } }),
        ),
        1 => reply(403, json!({ "message": "Only in the sandbox" })),
        _ => reply(504, GATEWAY_PAGE),
    })
    .await;
    let trigger = async || client(&api).trigger("TRANSACTION.UPDATED", "a1").await;
    assert!(trigger().await.unwrap().queued);
    assert!(
        trigger()
            .await
            .unwrap_err()
            .to_string()
            .contains("Only in the sandbox")
    );
    assert_eq!(
        trigger().await.unwrap_err().kind(),
        ApiErrorKind::Unavailable
    );

    let [call, _, _] = &api.calls.get()[..] else {
        panic!()
    };
    assert_eq!(
        (call.method.as_str(), &*call.path),
        ("POST", "/api/v1/webhooks/trigger")
    );
    let body: Value = serde_json::from_slice(&call.body).unwrap();
    assert_eq!(
        body,
        json!({ "event": "TRANSACTION.UPDATED", "entityId": "a1" })
    );
}

fn settled(ids: std::ops::Range<usize>) -> Vec<Value> {
    ids.map(|id| transaction(id, "SUCCESS", 5)).collect()
}

fn page_of(list: &[Value], call: &Call) -> Response {
    let [page, limit] = ["page", "limit"].map(|name| call.query[name].parse::<usize>().unwrap());
    assert!((1..=100).contains(&limit));
    reply(
        200,
        json!({ "data": list.chunks(limit).nth(page).unwrap_or_default(), "page": page, "total": list.len() }),
    )
}

async fn backfill(api: &StandIn, inbox: &Inbox) -> BackfillProgress {
    let span = "2026-03-01T00:00:00Z".parse().unwrap().."2026-03-03T00:00:00Z".parse().unwrap();
    let (client, inbox) = (client(api), inbox.clone());
    tokio::spawn(async move { client.backfill(&inbox, span).run().await })
        .await
        .unwrap()
        .unwrap()
}

async fn a_backfill_reads_every_page(db: Db) {
    let (inbox, mut list) = (db.inbox().await, settled(0..250));
    list.splice(
        120..120,
        [json!(null), json!({ "transactionId": "odd", "status": 7 })],
    );
    let api = stand_in(move |call| {
        if call.number == 1 {
            reply(502, GATEWAY_PAGE)
        } else {
            page_of(&list, call)
        }
    })
    .await;

    let first = backfill(&api, &inbox).await;
    assert_eq!(
        (
            first.read(),
            first.stored(),
            first.total(),
            first.is_complete()
        ),
        (252, 252, Some(252), true)
    );
    let query = &api.calls.get()[0].query;
    assert_eq!(
        [&query["page"], &query["fromDate"]],
        ["0", "2026-03-01T00:00:00.000Z"]
    );
    assert_eq!(backfill(&api, &inbox).await.stored(), 0);

    inbox
        .worker()
        .on("afriex", async |_: Job<Event>| Ok(()))
        .drain()
        .await
        .unwrap();
    assert_eq!(
        (
            count(&inbox, State::Done).await,
            count(&inbox, State::Parked).await
        ),
        (250, 2)
    );
    assert!(
        all(&inbox)
            .await
            .iter()
            .all(|record| record.origin() == Origin::Backfill)
    );
}

#[tokio::test]
async fn a_backfill_under_an_unknown_account_is_refused() {
    let api = stand_in(|call| page_of(&settled(0..2), call)).await;
    let inbox = Inbox::connect("sqlite::memory:").await.unwrap();
    let stored = async |client: Client| {
        let result = client
            .backfill(&inbox, Timestamp::UNIX_EPOCH..Timestamp::now())
            .run()
            .await;
        result
            .map(|backfill| backfill.stored())
            .map_err(|error| error.kind())
    };
    assert_eq!(stored(client(&api).account("m42")).await, Ok(2));
    assert_eq!(stored(client(&api).account("m42")).await, Ok(0));
    assert_eq!(stored(client(&api)).await, Err(ApiErrorKind::Inbox));
    assert_eq!(
        stored(client(&api).account("m43")).await,
        Err(ApiErrorKind::Inbox)
    );

    let (client, mut read) = (client(&api).account("m43"), Vec::new());
    let backfill = client
        .backfill(&inbox, Timestamp::UNIX_EPOCH..Timestamp::now())
        .allow_new_account();
    assert_eq!(
        backfill
            .on_progress(|progress| read.push(progress.read()))
            .run()
            .await
            .unwrap()
            .stored(),
        2
    );
    assert_eq!(read, [2]);
}

#[tokio::test]
async fn a_list_that_shifts_loses_nothing() {
    let list = Mutex::new(settled(0..250));
    // The total stays the same, and transaction 100 slips onto the page that was already read.
    let api = stand_in(move |call| {
        let mut list = list.lock().unwrap();
        if call.number == 1 {
            list.remove(0);
            list.extend(settled(250..251));
        }
        page_of(&list, call)
    })
    .await;
    let result = backfill(&api, &Inbox::connect("sqlite::memory:").await.unwrap()).await;
    assert_eq!((result.stored(), result.is_complete()), (251, true));
}

#[tokio::test]
async fn odd_paging_ends_and_says_whether_all_was_read() {
    type Case = (fn(&Call) -> Response, u64, bool);
    let cases: [Case; 7] = [
        // An empty page counts nothing.
        (
            |call| match &*call.query["page"] {
                "0" => page_of(&settled(0..250), call),
                _ => reply(200, r#"{"data":[],"total":0}"#),
            },
            100,
            false,
        ),
        (|call| page_of(&[], call), 0, true),
        // One page comes empty once.
        (
            |call| {
                if call.number == 1 {
                    reply(200, r#"{"data":[],"total":250}"#)
                } else {
                    page_of(&settled(0..250), call)
                }
            },
            250,
            true,
        ),
        (
            |call| {
                reply(
                    200,
                    json!({ "data": settled(0..if call.query["page"] == "0" { 3 } else { 0 }) }),
                )
            },
            3,
            true,
        ),
        // The total promises more than there is; the page number is ignored; the list never stands
        // still.
        (
            |_| reply(200, r#"{"data":[],"total":1000000000}"#),
            0,
            false,
        ),
        (
            |_| reply(200, json!({ "data": settled(0..100), "total": 250 })),
            100,
            false,
        ),
        (
            |call| {
                reply(
                    200,
                    json!({ "data": settled(call.number..call.number + 1), "total": 2 }),
                )
            },
            10,
            false,
        ),
    ];
    for (index, (answer, stored, complete)) in cases.into_iter().enumerate() {
        let api = stand_in(answer).await;
        let (inbox, mut so_far) = (Inbox::connect("sqlite::memory:").await.unwrap(), 0);
        let result = client(&api)
            .backfill(&inbox, march())
            .on_progress(|done| so_far = done.stored())
            .run()
            .await;
        let expected = (stored, (!complete).then_some(ApiErrorKind::Incomplete));
        assert_eq!(
            (so_far, result.err().map(|error| error.kind())),
            expected,
            "case {index}"
        );
        assert!(api.calls.len() <= 12, "case {index}");
    }
}

/// Afriex's side of the webhooks, with the kind of key that is quickest in a debug build.
struct Webhooks {
    sender: Sender,
    server: Server,
}

impl Webhooks {
    async fn to(inbox: &Inbox) -> Self {
        let key = SigningKey::generate_kind(&afriex::PRODUCTION.scheme().unwrap(), KeyKind::P256)
            .unwrap();
        let sender =
            Sender::from_preset(afriex::PRODUCTION, Some(key), Sender::PUBLIC_URL).unwrap();
        Self {
            server: Server::storing(inbox, sender.provider().allow(["127.0.0.1"]).unwrap()).await,
            sender,
        }
    }

    async fn send(&self, event: &str, transaction: Value) {
        let body = json!({ "event": event, "data": transaction }).to_string();
        let (head, body) = self.sender.body(body).sign("/").unwrap().into_parts();
        let request = self
            .server
            .client
            .post(&self.server.url)
            .headers(head.headers)
            .body(body);
        assert_eq!(request.send().await.unwrap().status(), 200);
    }
}

async fn a_polled_event_has_its_webhooks_key(db: Db) {
    let inbox = db.inbox().await;
    let api = stand_in(|call| match call.number {
        0 => refused(401, "AUTHENTICATION_ERROR", "Invalid API key"),
        _ if call.path.ends_with("/a1") => found("a1"),
        _ => refused(
            404,
            "BUSINESS_TRANSACTION_NOT_FOUND",
            "Business transaction not found",
        ),
    })
    .await;
    for id in ["a1", "unknown"] {
        inbox.watch(client(&api).watch(id)).await.unwrap();
    }
    for polls_after_a_bad_key_then_a_good_one in [1, 2] {
        db.age(3600).await;
        assert_eq!(
            inbox
                .reconciler()
                .poller(client(&api))
                .drain()
                .await
                .unwrap(),
            polls_after_a_bad_key_then_a_good_one
        );
    }
    Webhooks::to(&inbox)
        .await
        .send("TRANSACTION.UPDATED", transaction("a1", "SUCCESS", 5))
        .await;
    let [record] = &all(&inbox).await[..] else {
        panic!()
    };
    assert_eq!(
        (record.origin(), record.identity().event()),
        (Origin::Poll, Some("TRANSACTION.UPDATED"))
    );
    assert_eq!(inbox.overdue_watches(9).await.unwrap().len(), 1);
}

async fn settle(job: Job<Event>, pool: Pool) -> Result<(), JobError> {
    let (Event::TransactionCreated(payout) | Event::TransactionUpdated(payout)) = job.event()
    else {
        panic!()
    };
    let (id, status) = (&payout.transaction_id, payout.status.as_str());
    with_pool!(pool, |pool| {
        let mut tx = pool.begin().await?;
        job.complete_in(&mut tx).await?;
        if matches!(payout.status.meaning(), Meaning::Settled | Meaning::Failed)
            && job.once(&mut tx, id).await?
        {
            sqlx::query("INSERT INTO ledger VALUES ($1)")
                .bind(format!("{id} {status}"))
                .execute(&mut *tx)
                .await?;
        }
        if !job.is_stale() {
            sqlx::query("UPDATE payouts SET status = $1 WHERE id = $2")
                .bind(status)
                .bind(id)
                .execute(&mut *tx)
                .await?;
        }
        Ok(tx.commit().await?)
    })
}

async fn a_third_of_the_webhooks_never_come(db: Db) {
    let truth: BTreeMap<_, _> = (0..300)
        .map(|n| {
            (
                format!("t{n:03}"),
                if n % 7 == 0 { "FAILED" } else { "SUCCESS" },
            )
        })
        .collect();
    let known = truth.clone();
    let api = stand_in(move |call| {
        let id = call.path.rsplit('/').next().unwrap();
        reply(200, json!({ "data": transaction(id, known[id], 5) }))
    })
    .await;
    let (inbox, client, pool) = (db.inbox().await, client(&api), db.pool.clone());
    db.execute(&format!(
        "{LEDGER}; CREATE TABLE payouts (id TEXT PRIMARY KEY, status TEXT)"
    ))
    .await;
    with_pool!(db.pool, |pool| {
        let mut tx = pool.begin().await.unwrap();
        for id in truth.keys() {
            sqlx::query("INSERT INTO payouts VALUES ($1, 'NEW')")
                .bind(id)
                .execute(&mut *tx)
                .await
                .unwrap();
            inbox.watch_in(&mut tx, client.watch(id)).await.unwrap();
        }
        tx.commit().await.unwrap();
    });

    let mut random = fastrand::Rng::with_seed(300);
    let steps = |(id, last): (&String, &&str)| {
        let (created, updated) = ("TRANSACTION.CREATED", "TRANSACTION.UPDATED");
        [
            (created, "PENDING", 0),
            (updated, "PROCESSING", 1),
            (updated, last, 5),
        ]
        .map(|(event, status, minute)| (event, transaction(id, status, minute)))
    };
    let mut deliveries: Vec<_> = truth.iter().flat_map(steps).collect();
    random.shuffle(&mut deliveries);
    deliveries.truncate(600);
    deliveries.extend_from_within(..200);
    random.shuffle(&mut deliveries);
    let finals = deliveries
        .iter()
        .filter(|(_, data)| data["status"] == "SUCCESS" || data["status"] == "FAILED");
    let lost = 300
        - finals
            .map(|(_, data)| data["transactionId"].to_string())
            .collect::<BTreeSet<_>>()
            .len();

    let (webhooks, worker) = (
        Webhooks::to(&inbox).await,
        run(inbox
            .worker()
            .on("afriex", move |job| settle(job, pool.clone()))),
    );
    stream::iter(deliveries)
        .for_each_concurrent(16, |(event, data)| webhooks.send(event, data))
        .await;
    db.age(600).await;
    let polls = inbox
        .reconciler()
        .poller(client)
        .rate_limit(1, Duration::ZERO)
        .drain()
        .await
        .unwrap();
    eventually(async || count(&inbox, State::Done).await == 600 + polls).await;
    worker.stop().await;

    let expected: Vec<_> = truth
        .iter()
        .map(|(id, status)| format!("{id} {status}"))
        .collect();
    assert_eq!(
        db.texts("SELECT entry FROM ledger ORDER BY 1").await,
        expected
    );
    assert_eq!(
        db.texts("SELECT id || ' ' || status FROM payouts ORDER BY 1")
            .await,
        expected
    );
    let polled = inbox
        .list(&Filter::new().origin(Origin::Poll), 300)
        .await
        .unwrap()
        .len();
    assert_eq!(
        (polls as usize, polled),
        (lost, lost),
        "only what was lost is polled"
    );
    assert_eq!(
        inbox
            .stats()
            .await
            .unwrap()
            .provider("afriex")
            .unwrap()
            .watches(),
        0
    );
}
