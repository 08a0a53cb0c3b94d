//! What a destination gets, and what is recorded of its answers.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::Body;
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderName, HeaderValue, Request, StatusCode};
use serde_json::{Value, json};
use tower::ServiceExt;
use tower_webhook::delivery::{Environment, Identity, Payload, Scope};
use tower_webhook::inbox::{
    AttemptOutcome, Destination, ErrorKind, Filter, Inbox, NewEvent, State,
};
use tower_webhook::providers::standard_webhooks;
use tower_webhook::{ConfigErrorKind, Timestamp, WebhookLayer};

use crate::database::Db;
use crate::destination::{KEY, NEXT_KEY, Seen, Service};
use crate::support::*;

on_both_databases!(
    the_exact_bytes_are_signed_with_both_keys,
    the_id_is_stable_and_belongs_to_one_consumer_of_one_inbox,
    an_envelope_keeps_numbers_and_signs_the_account,
    answers_are_recorded_and_erased,
    a_slow_or_endless_answer_is_cut_off,
    forwarding_replaces_all_subscriptions,
);

async fn verifies(seen: &Seen, key: &str) -> bool {
    let layer = WebhookLayer::new(standard_webhooks::provider(key).unwrap());
    let mut request = Request::post("/")
        .body(Body::from(seen.body.clone()))
        .unwrap();
    *request.headers_mut() = seen.headers.clone();
    axum::Router::new()
        .fallback(async || ())
        .layer(layer)
        .oneshot(request)
        .await
        .unwrap()
        .status()
        == 200
}

async fn forward_all(inbox: &Inbox, name: &str, destination: Destination) -> u64 {
    let worker = inbox
        .consumer(name)
        .forward(destination)
        .all_environments()
        .since(Timestamp::UNIX_EPOCH)
        .concurrency(1);
    worker
        .backoff(Duration::ZERO, Duration::ZERO)
        .drain()
        .await
        .unwrap()
}

async fn the_exact_bytes_are_signed_with_both_keys(db: Db) {
    let (inbox, service, body) = (
        db.inbox().await,
        Service::start(|_, _| ()),
        &b"amount=10.50&\xff\0"[..],
    );
    let headers = [
        ("content-type", "text/plain; charset=latin1"),
        ("x-acme-topic", "orders"),
        ("webhook-id", "theirs"),
        ("svix-id", "theirs"),
        ("x-forwarded-for", "203.0.113.9"),
        ("tower-webhook-account", "theirs"),
    ];
    let payload = headers
        .iter()
        .fold(Payload::new(body), |payload, (name, value)| {
            payload.with_header(
                HeaderName::from_static(name),
                HeaderValue::from_static(value),
            )
        });
    let identity = Identity::new()
        .with_event(Some("paid\r\nx-admin: 1"))
        .with_subject("order", Some("é 100%"));
    let scope = Scope::new("acme").with_environment(Environment::Sandbox);
    inbox
        .enqueue(NewEvent::new(scope, payload, identity))
        .await
        .unwrap();
    forward_all(
        &inbox,
        "ledger",
        service.destination().also_key(NEXT_KEY).unwrap(),
    )
    .await;

    let [seen] = &service.seen.get()[..] else {
        panic!("one request")
    };
    assert_eq!(seen.body, body);
    assert!(verifies(seen, KEY).await && verifies(seen, NEXT_KEY).await);
    assert!(!verifies(seen, "whsec_bm90IHRoZSBzZWNyZXQgb2YgdGhlIGxlZGdlcg==").await);
    let ours = [
        "provider",
        "environment",
        "account",
        "event",
        "subject",
        "origin",
        "stale",
        "attempt",
    ];
    assert_eq!(
        ours.map(|name| seen.header(&format!("tower-webhook-{name}"))),
        [
            "acme",
            "sandbox",
            "",
            "paid%0D%0Ax-admin:%201",
            "%C3%A9%20100%25",
            "application",
            "false",
            "1"
        ]
    );
    let others = [
        "content-type",
        "x-acme-topic",
        "svix-id",
        "x-forwarded-for",
        "x-admin",
    ];
    assert_eq!(
        others.map(|name| seen.header(name)),
        ["text/plain; charset=latin1", "orders", "", "", ""]
    );
    assert_eq!(
        seen.header("traceparent")
            .split('-')
            .map(str::len)
            .collect::<Vec<_>>(),
        [2, 32, 16, 2]
    );
}

async fn the_id_is_stable_and_belongs_to_one_consumer_of_one_inbox(db: Db) {
    let service = Service::start(|_, before| {
        if before == 0 {
            StatusCode::NOT_FOUND
        } else {
            StatusCode::OK
        }
    });
    let other_db = db.another().await;
    let (inbox, other) = (db.inbox().await, other_db.inbox().await);
    assert_eq!(
        add(&inbox, order(1, "paid", 0)).await,
        add(&other, order(1, "paid", 0)).await
    );
    for (inbox, name) in [(&inbox, "ledger"), (&inbox, "receipts"), (&other, "ledger")] {
        forward_all(inbox, name, service.destination()).await;
    }
    let seen = service.seen.get();
    let [first, retry, of_receipts, of_other] =
        [0, 1, 2, 3].map(|index| seen[index].header("webhook-id"));
    assert!(first == retry && first != of_receipts && first != of_other && !first.contains('.'));
    assert_eq!(
        (
            seen[1].header("tower-webhook-attempt"),
            seen[1].header("content-type")
        ),
        ("2", "application/json")
    );
}

async fn an_envelope_keeps_numbers_and_signs_the_account(db: Db) {
    let (inbox, service) = (db.inbox().await, Service::start(|_, _| ()));
    let bodies = [
        r#"{"order": "1", "amount": 10.50, "big": 123456789012345678901234567890}"#,
        r#"1,"account":"m2""#,
    ];
    for body in bodies {
        inbox
            .enqueue(event_in(
                Scope::new("acme").with_account("m1"),
                body.to_owned(),
            ))
            .await
            .unwrap();
    }
    forward_all(&inbox, "ledger", service.destination().envelope()).await;

    let seen = service.seen.get();
    let [json, other] =
        [0, 1].map(|index| serde_json::from_slice::<Value>(&seen[index].body).unwrap());
    assert!(
        verifies(&seen[0], KEY).await && String::from_utf8_lossy(&seen[0].body).contains(bodies[0])
    );
    assert_eq!(
        [&json["account"], &json["subject"], &json["id"]],
        ["m1", "1", seen[0].header("webhook-id")]
    );
    assert_eq!(
        [&other["account"], &other["body"]],
        [&json!("m1"), &Value::Null]
    );
    assert_eq!(other["body_base64"], BASE64_STANDARD.encode(bodies[1]));
}

async fn answers_are_recorded_and_erased(db: Db) {
    let inbox = db.inbox().await;
    let service = Service::start(|_, before| match before {
        0 => (
            StatusCode::TEMPORARY_REDIRECT,
            [("location", "/elsewhere")],
            &b"\xffmoved\0"[..],
        ),
        _ => (
            StatusCode::CREATED,
            [("x-booked", "1")],
            &b"booked for ada@example.com"[..],
        ),
    });
    let id = add(&inbox, order(1, "paid", 0)).await;
    assert_eq!(
        forward_all(&inbox, "ledger", service.destination()).await,
        2,
        "the redirect was not followed"
    );
    let answers = async || {
        let history = inbox.history(id).await.unwrap();
        assert!(
            history
                .attempts()
                .iter()
                .all(|attempt| attempt.duration().is_some())
        );
        assert!(!format!("{history:?}").contains("ada@"));
        let answers = history
            .attempts()
            .iter()
            .map(|attempt| attempt.answer().unwrap());
        answers
            .map(|answer| (answer.status().as_u16(), answer.body().to_vec()))
            .collect::<Vec<_>>()
    };
    assert_eq!(
        answers().await,
        [
            (307, b"\xffmoved\0".to_vec()),
            (201, b"booked for ada@example.com".to_vec())
        ]
    );

    assert_eq!(
        service
            .destination()
            .send(&inbox, id)
            .await
            .unwrap()
            .status(),
        201
    );
    assert_eq!(
        inbox
            .redact(&Filter::new().contains("ada@example.com"))
            .await
            .unwrap()
            .count(),
        1
    );
    assert_eq!(answers().await, [(307, Vec::new()), (201, Vec::new())]);
    assert_eq!(
        service
            .destination()
            .send(&inbox, id)
            .await
            .unwrap_err()
            .kind(),
        ErrorKind::NotFound
    );
}

async fn a_slow_or_endless_answer_is_cut_off(db: Db) {
    let (inbox, chunk) = (db.inbox().await, || {
        Ok::<_, Infallible>(Bytes::from_static(&[b'x'; 1000]))
    });
    let service = Service::start(move |seen, _| match seen.subject() {
        "endless" => Body::from_stream(stream::repeat_with(chunk)),
        _ => Body::from_stream(stream::iter([chunk()]).chain(stream::pending())),
    });
    let endless = add(&inbox, order("endless", "paid", 0)).await;
    forward_all(&inbox, "ledger", service.destination()).await;
    assert_eq!(
        inbox.history(endless).await.unwrap().attempts()[0]
            .answer()
            .unwrap()
            .body()
            .len(),
        4096
    );

    // A stall can use up the time before the first chunk has come, so the event is sent until that
    // is in time.
    let (slow, hasty) = (
        add(&inbox, order("slow", "paid", 0)).await,
        service.destination().timeout(ms(500)),
    );
    eventually(async || {
        hasty
            .send(&inbox, slow)
            .await
            .is_ok_and(|answer| answer.body().len() == 1000)
    })
    .await;

    let (silent, socket) = Service::down();
    let _never_accepts = socket.listen(8).unwrap();
    let worker = inbox
        .consumer("silent")
        .forward(silent.destination().timeout(ms(50)))
        .since(Timestamp::UNIX_EPOCH);
    worker.drain().await.unwrap();
    let history = inbox.history(slow).await.unwrap();
    let attempt = history
        .attempts()
        .iter()
        .find(|attempt| attempt.consumer() == Some("silent"))
        .unwrap();
    assert_eq!(
        (attempt.outcome(), attempt.error()),
        (AttemptOutcome::Postponed, Some("timed out after 50ms"))
    );
    assert!(attempt.answer().is_none());
}

async fn forwarding_replaces_all_subscriptions(db: Db) {
    let (inbox, service) = (db.inbox().await, Service::start(|_, _| ()));
    let worker = || inbox.consumer("ledger").forward(service.destination());
    let add_to_both = async |id| {
        for provider in ["acme", "other"] {
            inbox
                .enqueue(event_in(Scope::new(provider), order(id, "paid", 0)))
                .await
                .unwrap();
        }
    };
    worker()
        .providers(["acme", "other"])
        .subscribe()
        .await
        .unwrap();
    add_to_both(1).await;
    worker().providers(["acme"]).subscribe().await.unwrap();
    add_to_both(2).await;
    assert_eq!(
        worker().providers(["acme"]).drain().await.unwrap(),
        3,
        "the jobs from before are still sent"
    );
    assert_eq!(
        inbox
            .consumer_stats("ledger")
            .await
            .unwrap()
            .jobs(State::Waiting),
        0
    );
    assert_eq!(
        inbox
            .worker()
            .forward(service.destination())
            .drain()
            .await
            .unwrap_err()
            .kind(),
        ErrorKind::Config
    );
}

#[test]
fn a_destination_is_checked_and_shows_no_secret() {
    let kind = |url, key| Destination::new(url, key).unwrap_err().kind();
    assert_eq!(
        [kind("ftp://a/", KEY), kind("localhost:8080", KEY)],
        [ConfigErrorKind::Url; 2]
    );
    for key in [
        "",
        "whsec_",
        "whsec_c2hvcnQ=",
        "not base64!",
        &KEY.replace("whsec", "whpk"),
    ] {
        assert_eq!(
            Destination::new("http://localhost/", key)
                .unwrap_err()
                .kind(),
            ConfigErrorKind::Key,
            "{key}"
        );
    }
    let shown = format!(
        "{:?}",
        Destination::new("http://ada:hidden@localhost/hidden?hidden", KEY).unwrap()
    );
    assert!(
        shown.contains("http://localhost")
            && !shown.contains("hidden")
            && !shown.contains(&KEY[6..])
    );
}
