//! Changes are jobs, and their movements are booked once.

use metrics_util::debugging::{DebugValue, DebuggingRecorder};
use serde_json::json;
use tower_webhook::delivery::Environment;
use tower_webhook::inbox::{ErrorKind, Filter, JobError, Origin, PaymentFilter, State};
use tower_webhook::payments::{Attention, PaymentKind};
use tower_webhook::providers::stripe;
use tower_webhook::testing::{self, Sender, Story};

use super::*;

on_both_databases!(
    a_change_has_the_documented_json,
    a_refund_waits_for_its_charge_and_a_failure_undoes_it,
    two_payments_that_turn_out_to_be_one_are_booked_as_one,
    movements_are_booked_once_through_failures_and_retries,
    consumers_of_events_and_of_payments_get_only_their_own,
    an_event_that_reports_no_payment_stays_unrouted,
    an_unreadable_event_is_parked_and_holds_up_no_other,
    test_money_reaches_only_a_consumer_that_asks,
    payments_are_found_by_any_id_and_listed_in_pages,
    a_senders_text_stays_text,
    a_running_worker_needs_no_draining,
);

async fn a_change_has_the_documented_json(db: Db) {
    let inbox = open(&db).await;
    let ledger = Ledger::subscribed(&inbox).await;
    for body in [charge("c1", "order-77", 100), refund("r1", "c1", 20)] {
        inbox
            .enqueue(new_event("m1", &body, Origin::Webhook))
            .await
            .unwrap();
        assert_eq!(ledger.changes().await.len(), 1);
    }
    let newest = inbox
        .list(&Filter::new().origin(Origin::Change), 1)
        .await
        .unwrap()
        .remove(0);
    let body = inbox
        .payload(newest.id())
        .await
        .unwrap()
        .unwrap()
        .json()
        .clone();
    assert_eq!(
        (&body["type"], &body["data"]["version"]),
        (&json!("payment.changed"), &json!(2))
    );
    let payment = json!({"provider": "acme", "environment": "production", "account": "m1", "kind": "charge", "id": "c1",
        "reference": "order-77", "meaning": "settled", "confirmed": true, "currency": "USD", "amount": "100.00",
        "paid": "100.00", "refunded": "20.00", "disputed": "0.00", "charged_back": "0.00", "net": "80.00",
        "expectation": "none", "expected": null, "open": false, "attention": [], "connected_account": null});
    assert_eq!(
        (&body["data"]["payment"], &body["data"]["fulfil"]),
        (&payment, &json!(false))
    );
    let id = ledger.log.get()[1].movements()[0].id().to_owned();
    assert_eq!(
        body["data"]["movements"],
        json!([{"id": id, "kind": "refund", "amount": "-20.00", "currency": "USD"}])
    );
    assert!(id.starts_with("mov_") && id != ledger.log.get()[0].movements()[0].id());
}

async fn a_refund_waits_for_its_charge_and_a_failure_undoes_it(db: Db) {
    let inbox = open(&db).await;
    let ledger = Ledger::subscribed(&inbox).await;
    receive(
        &inbox,
        [with(refund("r1", "c1", 20), "time", 1_700_000_001)],
    )
    .await;
    assert_eq!(ledger.changes().await, []);
    let waiting = the_payment(&inbox, PaymentFilter::new().needing_attention()).await;
    assert_eq!(
        (waiting.state().id(), waiting.state().attention()),
        (Some("c1"), &[Attention::UnknownCharge][..])
    );

    receive(&inbox, [charge("c1", "order-77", 100)]).await;
    assert_eq!(
        ledger.movements().await,
        ["order-77 charge 100.00", "order-77 refund -20.00"]
    );
    assert!(
        found(&inbox, PaymentFilter::new().needing_attention())
            .await
            .is_empty()
    );

    receive(
        &inbox,
        [with(
            with(refund("r1", "c1", 20), "time", 1_700_000_002),
            "status",
            "failed",
        )],
    )
    .await;
    assert_eq!(ledger.movements().await, ["order-77 refund 20.00"]);
    receive(
        &inbox,
        [with(
            charge("c1", "order-77", 100),
            "note",
            "the same again",
        )],
    )
    .await;
    assert_eq!(ledger.changes().await, [], "nothing differs");
    assert_eq!(
        ledger
            .log
            .get()
            .iter()
            .map(PaymentChange::version)
            .collect::<Vec<_>>(),
        [1, 2]
    );
    assert_eq!(inbox.payment_reports(waiting.id()).await.unwrap().len(), 4);
    let changes = inbox.payment_changes(waiting.id()).await.unwrap();
    assert_eq!(
        Vec::from_iter(changes.into_iter().filter_map(|(_, change)| change)),
        ledger.log.get()
    );
}

async fn two_payments_that_turn_out_to_be_one_are_booked_as_one(db: Db) {
    let inbox = open(&db).await;
    let ledger = Ledger::subscribed(&inbox).await;
    receive(
        &inbox,
        [
            charge("receipt", "order-77", 100),
            charge("request", "order-77", 100),
        ],
    )
    .await;
    assert_eq!(ledger.movements().await.len(), 2);
    receive(
        &inbox,
        [with(charge("request", "order-77", 100), "alias", "receipt")],
    )
    .await;
    assert_eq!(ledger.movements().await, ["order-77 charge -100.00"]);
    let [one, other] =
        ["receipt", "request"].map(|id| the_payment(&inbox, PaymentFilter::new().id(id)));
    assert_eq!(one.await.id(), other.await.id());
    assert_eq!(
        the_payment(&inbox, PaymentFilter::new())
            .await
            .state()
            .net(),
        Some(usd(100))
    );
}

async fn movements_are_booked_once_through_failures_and_retries(db: Db) {
    let (inbox, pool) = (open(&db).await, db.pool.clone());
    db.execute(BOOKS).await;
    let worker = inbox.consumer("ledger").on_payment(move |job| {
        let pool = pool.clone();
        async {
            if job.attempt() == 1 {
                Err(JobError::from("not yet"))
            } else {
                book_movements(job, pool).await
            }
        }
    });
    worker.subscribe().await.unwrap();
    receive(
        &inbox,
        [charge("c1", "order-77", 100), refund("r1", "c1", 20)],
    )
    .await;
    assert!(worker.drain().await.unwrap() > 0);
    assert_eq!(
        (
            worker.drain().await.unwrap(),
            db.number("SELECT count(*) FROM books").await
        ),
        (0, 0)
    );

    testing::skip_backoff(&inbox).await.unwrap();
    let changes = worker.drain().await.unwrap();
    for consumer in ["ledger", "@payments"] {
        inbox
            .retry_including_done(&Filter::new().consumer(consumer))
            .await
            .unwrap();
    }
    assert_eq!(
        worker.drain().await.unwrap(),
        changes,
        "each runs again, and reading again makes no new one"
    );
    assert_eq!(db.number("SELECT count(*) FROM books").await, 2);
    assert_eq!(
        db.number("SELECT CAST(sum(amount) AS BIGINT) FROM books")
            .await,
        8000
    );
}

async fn consumers_of_events_and_of_payments_get_only_their_own(db: Db) {
    let (inbox, origins) = (open(&db).await, Log::new());
    let ledger = Ledger::subscribed(&inbox).await;
    receive(&inbox, [charge("c1", "order-77", 100)]).await;
    inbox
        .enqueue(new_event("", &charge("c1", "order-77", 100), Origin::Poll))
        .await
        .unwrap();
    assert_eq!(ledger.changes().await.len(), 1);
    assert_eq!(
        all(&inbox).await.len(),
        3,
        "the webhook, the API's answer and the change"
    );

    let events = inbox.worker().on_any(noting(&origins, |job| job.origin()));
    events.drain().await.unwrap();
    let every_id = Filter::new().ids(all(&inbox).await.iter().map(|record| record.id()));
    assert_eq!(
        inbox
            .operator("ada")
            .replay(&every_id)
            .await
            .unwrap()
            .count(),
        0
    );
    assert_eq!(origins.get(), [Origin::Webhook]);
    assert_eq!(
        inbox
            .operator("ada")
            .replay(&every_id.consumer("ledger"))
            .await
            .unwrap_err()
            .kind(),
        ErrorKind::Config
    );
    assert_eq!(
        inbox
            .consumer("ledger")
            .on_any(succeed)
            .drain()
            .await
            .unwrap_err()
            .kind(),
        ErrorKind::Config
    );

    inbox
        .operator("ada")
        .remove_consumer("ledger")
        .await
        .unwrap();
    assert_eq!(
        inbox.consumers().await.unwrap().len(),
        1,
        "the reader goes with the last consumer of payments"
    );
}

async fn an_event_that_reports_no_payment_stays_unrouted(db: Db) {
    let inbox = open(&db).await;
    let ledger = Ledger::subscribed(&inbox).await;
    receive(
        &inbox,
        [json!({"kind": "customer"}), charge("c1", "order-77", 100)],
    )
    .await;
    ledger.changes().await;
    let states: Vec<_> = all(&inbox)
        .await
        .iter()
        .map(|record| record.state())
        .collect();
    assert_eq!(states, [State::Done, State::Done, State::Unrouted]);
}

async fn an_unreadable_event_is_parked_and_holds_up_no_other(db: Db) {
    let inbox = open(&db).await;
    let (ledger, sender) = (
        Ledger::subscribed(&inbox).await,
        Sender::new(tower_webhook::providers::adyen::PRESET).unwrap(),
    );
    for draft in sender
        .story(Story::Paid)
        .reference("order-1")
        .drafts()
        .unwrap()
    {
        inbox
            .enqueue((&sender.provider().verify(&draft.sign("/").unwrap()).unwrap()).into())
            .await
            .unwrap();
    }
    receive(&inbox, [charge("c1", "order-77", 100)]).await;
    assert_eq!(ledger.movements().await, ["order-77 charge 100.00"]);
    let parked = Filter::new().consumer("@payments").state(State::Parked);
    assert!(
        inbox.list(&parked, 1).await.unwrap()[0]
            .last_error()
            .unwrap()
            .contains("capture")
    );
    assert_eq!(
        inbox
            .purge(&Filter::new().provider("adyen"))
            .await
            .unwrap()
            .count(),
        0,
        "it has yet to be read"
    );

    inbox.map_payments(tower_webhook::providers::adyen::payments(
        tower_webhook::providers::adyen::Capture::Automatic,
    ));
    inbox.retry(&parked).await.unwrap();
    assert_eq!(ledger.movements().await, ["order-1 charge 100.00"]);
}

async fn test_money_reaches_only_a_consumer_that_asks(db: Db) {
    let inbox = open(&db).await;
    let (live, tests) = (
        Ledger::subscribed(&inbox).await,
        inbox.consumer("tests").environment(Environment::Sandbox),
    );
    let (tests, sender) = (
        Ledger::new(tests.from_the_beginning()),
        Sender::new(stripe::PRESET).unwrap(),
    );
    let story = |reference| {
        sender
            .clone()
            .environment(Environment::Sandbox)
            .story(Story::Paid)
            .reference(reference)
    };
    for draft in story("order-1").drafts().unwrap() {
        inbox
            .enqueue((&sender.provider().verify(&draft.sign("/").unwrap()).unwrap()).into())
            .await
            .unwrap();
    }
    // An earlier release stored such events as production's.
    for draft in story("order-2").drafts().unwrap() {
        let event = NewEvent::new(
            Scope::new("stripe"),
            Payload::new(draft.body().to_vec()),
            Identity::new(),
        );
        inbox
            .enqueue(event.with_origin(Origin::Webhook))
            .await
            .unwrap();
    }
    assert_eq!(tests.movements().await, ["order-1 charge 100.00"]);
    assert_eq!(live.changes().await, []);
}

async fn payments_are_found_by_any_id_and_listed_in_pages(db: Db) {
    let inbox = open(&db).await;
    let ledger = Ledger::subscribed(&inbox).await;
    let body = |number: usize| match charge(
        &format!("c{}", number / 2),
        &format!("order-{}", number / 2),
        5,
    ) {
        body if number.is_multiple_of(100) => with(body, "status", "in_flight"),
        body if number == 7 => with(body, "kind", "payout"),
        body => body,
    };
    let events =
        (0..600).map(|number| new_event(["m1", "m2"][number % 2], &body(number), Origin::Webhook));
    inbox.enqueue_all(events).await.unwrap();
    assert_eq!(ledger.worker.concurrency(64).drain().await.unwrap(), 600);

    let filter = PaymentFilter::new;
    for (filter, count) in [
        (filter().id("c3"), 2),
        (filter().reference("order-3").account("m1"), 1),
        (filter().id("c3").reference("order-4"), 0),
        (filter().kind(PaymentKind::Payout), 1),
        (filter().open(), 6),
        (filter().open().account("m2"), 0),
        (filter().account("m2"), 300),
        (filter().provider("other"), 0),
        (filter().since(tower_webhook::Timestamp::now()), 0),
    ] {
        assert_eq!(
            found(&inbox, filter.clone()).await.len(),
            count,
            "{filter:?}"
        );
    }
    let (mut ids, mut page) = (Vec::new(), filter());
    while let [.., last] = &inbox
        .payments(&page, 170)
        .await
        .unwrap()
        .iter()
        .map(|one| one.id())
        .inspect(|id| ids.push(*id))
        .collect::<Vec<_>>()[..]
    {
        page = page.before(*last);
    }
    assert!(ids.len() == 600 && ids.is_sorted_by(|newer, older| newer > older));
}

async fn a_senders_text_stays_text(db: Db) {
    let inbox = open(&db).await;
    let (ledger, long) = (Ledger::subscribed(&inbox).await, "é\0\\'".repeat(2000));
    let huge = with(
        charge("huge", "huge", 1),
        "money",
        "79228162514264337593543950335 USD",
    );
    let events = [
        charge(&long, &long, 100),
        refund(&long, &long, 20),
        huge,
        with(charge("less", "less", 1), "money", "-1 USD"),
    ];
    inbox
        .enqueue_all(
            events
                .iter()
                .map(|body| new_event(&long, body, Origin::Webhook)),
        )
        .await
        .unwrap();
    assert_eq!(
        ledger.movements().await,
        [
            format!("{long} charge 100.00"),
            format!("{long} refund -20.00")
        ]
    );
    assert_eq!(
        the_payment(&inbox, PaymentFilter::new().id(&long).reference(&long))
            .await
            .state()
            .net(),
        Some(usd(80))
    );
    assert_eq!(
        references(&inbox, PaymentFilter::new().needing_attention()).await,
        ["huge", "less"]
    );
}

async fn a_running_worker_needs_no_draining(db: Db) {
    let inbox = open(&db).await;
    let (first, second) = (
        Ledger::subscribed(&inbox).await,
        Ledger::new(inbox.consumer("second")),
    );
    second.worker.subscribe().await.unwrap();
    let running = [run(first.worker.clone()), run(second.worker.clone())];
    receive(&inbox, [charge("c1", "order-1", 100)]).await;
    eventually(async || first.log.len() == 1 && second.log.len() == 1).await;
    assert_eq!(
        ids(&inbox, &Filter::new().origin(Origin::Change))
            .await
            .len(),
        1,
        "they share the change's event"
    );

    // Whichever of them ran the reader, the other goes on.
    let [stopped, left] = running;
    stopped.stop().await;
    receive(&inbox, [charge("c2", "order-2", 100)]).await;
    eventually(async || second.log.len() == 2).await;
    left.stop().await;
    assert_eq!(first.movements().await, ["order-2 charge 100.00"]);
}

#[tokio::test]
async fn an_event_that_only_the_reader_had_and_declined_is_counted_as_unrouted() {
    let (recorder, db) = (DebuggingRecorder::new(), Db::sqlite());
    let _guard = metrics::set_default_local_recorder(&recorder);
    let inbox = open(&db).await;
    let ledger = Ledger::subscribed(&inbox).await;
    inbox
        .consumer("crm")
        .on_any(async |_: Job<Value>| Ok(()))
        .accounts(["m1"])
        .subscribe()
        .await
        .unwrap();
    let customer = json!({"kind": "customer"});
    inbox
        .enqueue(new_event("m1", &customer, Origin::Webhook))
        .await
        .unwrap();
    inbox
        .enqueue(new_event("m2", &customer, Origin::Confirmation))
        .await
        .unwrap();
    receive(&inbox, [customer, charge("c1", "order-77", 100)]).await;
    ledger.changes().await;

    let mut series = recorder.snapshotter().snapshot().into_vec();
    series.retain(|(key, ..)| key.key().name() == "webhook_unrouted_total");
    assert_eq!(
        Vec::from_iter(series.into_iter().map(|(.., value)| value)),
        [DebugValue::Counter(1)]
    );
}

/// Each transaction loads all of a payment's reports and makes one change, so the changes count
/// that cost.
#[tokio::test]
async fn a_backlog_of_one_payments_reports_is_read_in_full_batches() {
    let db = Db::sqlite();
    let inbox = open(&db).await;
    let ledger = Ledger::subscribed(&inbox).await;
    let refunds = (1..3 * 1024).map(|number| refund(&format!("r{number}"), "c1", 1));
    receive(
        &inbox,
        [charge("c1", "order-77", 5000)].into_iter().chain(refunds),
    )
    .await;
    let refunded: Vec<_> = ledger
        .changes()
        .await
        .iter()
        .map(|change| change.payment().refunded())
        .collect();
    assert_eq!(
        refunded,
        [1023, 2047, 3071].map(|dollars| Some(usd(dollars)))
    );
}
