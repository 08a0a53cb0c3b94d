//! 200 means stored, and stored once.

use axum::Router;
use axum::routing::post_service;
use tower_webhook::delivery::{Environment, Identity, Reply};
use tower_webhook::inbox::{Enqueued, Filter, Inbox, Origin, State};

use crate::database::Db;
use crate::support::*;

on_both_databases!(
    keeps_the_bytes_and_no_credential,
    twenty_copies_are_one_row,
    stores_whatever_is_authentic,
    stores_nothing_that_is_not,
    scopes_do_not_collide,
    an_event_without_a_key_is_stored_each_time,
    says_what_became_of_each_event_of_a_batch,
    a_replay_is_a_duplicate_after_33_hours_and_after_a_purge,
    gives_the_providers_own_acknowledgement,
);

async fn keeps_the_bytes_and_no_credential(db: Db) {
    let inbox = with_pool!(db.pool, |pool| Inbox::connect_pool(pool).await.unwrap());
    let server = Server::storing(&inbox, acme().keep_headers(["x-topic"]).unwrap()).await;
    let body = "{ \"order\":\"7\",  \"status\":\"paid\", \"time\":1700000000, \"n\":1.0 }\r\n";
    let request = server
        .request(body)
        .header("x-topic", "a:b")
        .header("authorization", "Bearer x");
    let response = request
        .header("content-type", "application/json")
        .send()
        .await
        .unwrap();
    assert_eq!(response.status(), 200);
    assert!(response.bytes().await.unwrap().is_empty());

    let other_process = db.inbox().await;
    let [record] = &all(&other_process).await[..] else {
        panic!()
    };
    assert_eq!(
        (record.state(), record.origin(), record.attempts()),
        (State::Unrouted, Origin::Webhook, 0)
    );
    assert_eq!(record.identity().event(), Some("paid"));
    assert_eq!(record.identity().time().unwrap().as_second(), 1_700_000_000);
    let payload = other_process.payload(record.id()).await.unwrap().unwrap();
    assert_eq!(payload.body(), body);
    assert_eq!(
        (payload.header("x-topic"), payload.header("content-type")),
        (Some("a:b"), Some("application/json"))
    );
    assert_eq!(payload.headers().count(), 2);
}

async fn twenty_copies_are_one_row(db: Db) {
    let inbox = db.inbox().await;
    let replicas = [
        Server::storing(&inbox, acme()).await,
        Server::storing(&db.inbox().await, acme()).await,
    ];
    let [a, b] = replicas
        .each_ref()
        .map(|server| server.send_together(vec![order(1, "paid", 0); 10]));
    assert_eq!(tokio::join!(a, b), (vec![200; 10], vec![200; 10]));
    assert_eq!(inbox.worker().on("acme", succeed).drain().await.unwrap(), 1);
    assert_eq!(all(&inbox).await.len(), 1);
}

async fn stores_whatever_is_authentic(db: Db) {
    let inbox = db.inbox().await;
    let server = Server::storing(&inbox, acme().body_limit(8 << 20)).await;
    let long: String = (0..20_000).map(|_| fastrand::alphanumeric()).collect();
    let ids = [
        "a\0b",
        r"a\0b",
        "'; DROP TABLE webhook_events; --",
        "? {now} $1",
        &long,
    ];
    let mut bodies: Vec<Vec<u8>> = ids.iter().map(|id| order(id, id, 0).into()).collect();
    bodies.extend([
        vec![],
        b"not json".to_vec(),
        vec![0xff, 0, 0xfe],
        vec![b'['; 5 << 20],
    ]);
    bodies.extend(
        ["9999-12-30T00:00:00Z", "0001-01-02T00:00:00Z"]
            .map(|at| format!(r#"{{"time":"{at}"}}"#).into()),
    );
    for body in &bodies {
        assert_eq!(server.send(body).await, 200);
    }

    let records = all(&inbox).await;
    assert_eq!(records.len(), bodies.len());
    for (record, body) in records.iter().rev().zip(&bodies) {
        assert!(inbox.payload(record.id()).await.unwrap().unwrap().body() == body);
    }
    for id in ids {
        let [found] = &inbox
            .list(&Filter::new().subject(id).event(id), 9)
            .await
            .unwrap()[..]
        else {
            panic!("{id}")
        };
        assert!(id == long || found.identity().subject().unwrap().id() == id);
    }
    inbox.worker().on("acme", succeed).drain().await.unwrap();
    assert_eq!(
        (
            count(&inbox, State::Done).await,
            count(&inbox, State::Parked).await
        ),
        (7, 4)
    );
}

async fn stores_nothing_that_is_not(db: Db) {
    let inbox = db.inbox().await;
    let server = Server::storing(&inbox, acme()).await;
    let forged = server
        .request(order(1, "failed", 0))
        .body(order(1, "paid", 0));
    assert_eq!(forged.send().await.unwrap().status(), 401);
    let without_layer =
        Server::start(Router::new().route("/", post_service(inbox.service()))).await;
    assert_eq!(without_layer.send(order(1, "paid", 0)).await, 500);
    assert!(all(&inbox).await.is_empty());
}

async fn scopes_do_not_collide(db: Db) {
    let inbox = db.inbox().await;
    for provider in [
        acme().account("one"),
        acme().account("two"),
        acme().environment(Environment::Sandbox),
        acme(),
    ] {
        let server = Server::storing(&inbox, provider.clone()).await;
        for status in ["pending", "paid", "paid"] {
            assert_eq!(server.send(order("order-77", status, 0)).await, 200);
        }
        assert_eq!(all(&inbox).await[0].scope(), provider.scope());
    }
    assert_eq!(
        inbox
            .worker()
            .all_environments()
            .on("acme", succeed)
            .drain()
            .await
            .unwrap(),
        8
    );
}

async fn an_event_without_a_key_is_stored_each_time(db: Db) {
    let inbox = db.inbox().await;
    let server = Server::storing(&inbox, acme().identify(|_| Identity::new().without_key())).await;
    assert_eq!(
        server.send_together(vec!["{}".to_owned(); 5]).await,
        [200; 5]
    );
    assert_eq!(all(&inbox).await.len(), 5);
}

async fn says_what_became_of_each_event_of_a_batch(db: Db) {
    let inbox = db.inbox().await;
    add(&inbox, order(2, "paid", 0)).await;
    let orders = [1, 2, 1, 3].into_iter().chain(4..400);
    let outcomes = inbox
        .enqueue_all(orders.clone().map(|id| event(order(id, "paid", 0))))
        .await
        .unwrap();
    assert_eq!(outcomes[1..3], [Enqueued::Duplicate; 2]);
    let records = all(&inbox).await;
    for (index, (id, outcome)) in orders
        .zip(outcomes)
        .enumerate()
        .filter(|(index, _)| !(1..3).contains(index))
    {
        let record = records
            .iter()
            .find(|record| outcome == Enqueued::Stored(record.id()))
            .unwrap();
        assert_eq!(
            record.identity().subject().unwrap().id(),
            id.to_string(),
            "event {index}"
        );
        assert_eq!(record.origin(), Origin::Application);
    }
}

async fn a_replay_is_a_duplicate_after_33_hours_and_after_a_purge(db: Db) {
    let inbox = db.inbox().await;
    let (server, worker) = (
        Server::storing(&inbox, acme()).await,
        inbox.worker().on("acme", succeed),
    );
    let replay = async || {
        (
            server.send(order(1, "paid", 0)).await,
            worker.drain().await.unwrap(),
        )
    };
    assert_eq!(replay().await, (200, 1));
    db.age(33 * 3600).await;
    assert_eq!(replay().await, (200, 0));
    assert_eq!(inbox.purge(&Filter::new()).await.unwrap().count(), 1);
    assert_eq!(replay().await, (200, 0));
}

async fn gives_the_providers_own_acknowledgement(db: Db) {
    let server = Server::storing(
        &db.inbox().await,
        acme().acknowledge_with(Reply::text("[accepted]")),
    )
    .await;
    for _new_then_duplicate in 0..2 {
        assert_eq!(
            server
                .request("{}")
                .send()
                .await
                .unwrap()
                .text()
                .await
                .unwrap(),
            "[accepted]"
        );
    }
}

#[tokio::test]
async fn an_inbox_in_memory_works() {
    let inbox = Inbox::connect("sqlite::memory:").await.unwrap();
    add(&inbox, order(1, "paid", 0)).await;
    assert_eq!(inbox.worker().on("acme", succeed).drain().await.unwrap(), 1);
}
