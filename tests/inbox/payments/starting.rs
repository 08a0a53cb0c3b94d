//! Starting loses nothing, and books nothing twice.

use tower_webhook::inbox::{ErrorKind, Filter, Pause, State};
use tower_webhook::payments::Expected;
use tower_webhook::providers::{Preset, paystack, stripe};
use tower_webhook::testing::Sender;

use super::*;
use crate::fixture;

on_both_databases!(
    a_new_consumer_must_say_where_it_starts,
    the_beginning_includes_payments_whose_bodies_are_gone,
    a_widened_filter_gets_what_it_lacks,
    a_takeover_waits_for_the_predecessors_running_job,
    what_the_api_tells_of_the_time_before_the_inbox_is_not_booked,
    a_takeover_confirms_nothing_that_was_dismissed_and_passes_a_paused_account,
    widening_after_a_takeover_is_refused_if_the_predecessor_has_run,
    an_update_of_a_purged_refund_or_chargeback_books_nothing,
    an_old_refund_is_not_booked_with_a_new_one_of_its_amount,
    a_dismissed_charge_that_the_api_confirms_moves_nothing,
    a_new_full_refund_of_an_old_charge_is_booked,
    removal_loses_no_change,
    taking_over_from_release_0_2_books_only_the_rest,
);

async fn a_new_consumer_must_say_where_it_starts(db: Db) {
    let inbox = open(&db).await;
    inbox
        .consumer("old")
        .on_any(succeed)
        .subscribe()
        .await
        .unwrap();
    receive(&inbox, [charge("c1", "order-1", 100)]).await;
    for (worker, problem) in [
        (inbox.consumer("ledger"), "must say where it starts"),
        (
            inbox.consumer("ledger").take_over_from("odl"),
            "cannot take over from odl",
        ),
        (inbox.consumer("old").take_over_from("old"), "takes events"),
        (inbox.worker().from_the_beginning(), "needs a named"),
        (
            inbox
                .consumer("ledger")
                .from_the_beginning()
                .events(["charge.*"]),
            "no names of events",
        ),
        (
            inbox
                .consumer("ledger")
                .from_the_beginning()
                .providers(["github"]),
            "has its payments mapped",
        ),
    ] {
        let error = Ledger::new(worker)
            .worker
            .run_until(std::future::pending::<()>())
            .await
            .unwrap_err();
        assert!(
            error.kind() == ErrorKind::Config && error.to_string().contains(problem),
            "{error}"
        );
    }
    assert_eq!(
        (
            inbox.pauses().await.unwrap(),
            inbox.consumers().await.unwrap().len()
        ),
        (vec![], 1)
    );
    assert_eq!(
        Ledger::new(inbox.consumer("ledger").from_the_beginning())
            .movements()
            .await,
        ["order-1 charge 100.00"]
    );
    assert_eq!(
        Ledger::new(inbox.consumer("ledger")).changes().await,
        [],
        "it has started"
    );
}

async fn the_beginning_includes_payments_whose_bodies_are_gone(db: Db) {
    let inbox = open(&db).await;
    let first = Ledger::subscribed(&inbox).await;
    receive(
        &inbox,
        (0..300).map(|number| charge(&format!("c{number}"), "order", 100)),
    )
    .await;
    receive(&inbox, [refund("r1", "c1", 20)]).await;
    assert_eq!(
        inbox.purge(&Filter::new()).await.unwrap().count(),
        0,
        "erasure waits until they have been read"
    );
    let booked = first.movements().await;
    assert!(booked.len() == 301 && inbox.purge(&Filter::new()).await.unwrap().count() > 600);
    assert_eq!(
        Ledger::new(inbox.consumer("second").from_the_beginning())
            .movements()
            .await,
        booked
    );
    assert_eq!(first.changes().await, []);
}

async fn a_widened_filter_gets_what_it_lacks(db: Db) {
    let inbox = open(&db).await;
    let of = |accounts: &[&str]| {
        Ledger::new(inbox.consumer("ledger").accounts(accounts.iter().copied()))
    };
    let send = async |account, body| {
        inbox
            .enqueue(new_event(account, &body, Origin::Webhook))
            .await
            .unwrap()
    };
    of(&["m1"]).worker.subscribe().await.unwrap();
    send("m1", charge("c1", "order-1", 100)).await;
    send("m2", charge("c2", "order-2", 100)).await;
    assert_eq!(of(&["m1"]).movements().await, ["order-1 charge 100.00"]);
    assert_eq!(of(&["m2"]).movements().await, ["order-2 charge 100.00"]);
    send("m1", refund("r1", "c1", 20)).await;
    assert_eq!(of(&["m2"]).changes().await, []);
    assert_eq!(
        of(&["m1", "m2"]).movements().await,
        ["order-1 refund -20.00"]
    );
}

async fn a_takeover_waits_for_the_predecessors_running_job(db: Db) {
    let (inbox, booked, gate) = (
        open(&db).await,
        Log::new(),
        std::sync::Arc::new(tokio::sync::Semaphore::new(0)),
    );
    let (log, opened) = (booked.clone(), gate.clone());
    let old = run(inbox.worker().on("acme", move |job: Job<Value>| {
        let opened = opened.clone();
        log.push(subject(&job));
        async move { Ok(opened.acquire().await.map(drop)?) }
    }));
    inbox
        .expect(Expected::charge(Scope::new("acme"), "order-1", usd(100)))
        .await
        .unwrap();
    receive(&inbox, [charge("c1", "order-1", 100)]).await;
    eventually(async || booked.len() == 1).await;

    let ledger = Ledger::new(inbox.consumer("ledger").take_over_from(""));
    let new = run(ledger.worker.clone());
    eventually(async || found(&inbox, PaymentFilter::new().id("c1")).await.len() == 1).await;
    receive(&inbox, [charge("c2", "order-2", 100)]).await;
    gate.add_permits(9);
    eventually(async || ledger.log.len() > 0).await;
    tokio::join!(old.stop(), new.stop());
    ledger.changes().await;

    let told: Vec<_> = ledger
        .log
        .get()
        .iter()
        .map(|change| change.payment().id().unwrap().to_owned())
        .collect();
    assert_eq!(
        (booked.get(), told),
        (vec!["c1".to_owned()], vec!["c2".to_owned()])
    );
    assert_eq!(inbox.pauses().await.unwrap(), [Pause::all().consumer("")]);
    let [paused] = &inbox.concerns(&Filter::new()).await.unwrap()[..] else {
        panic!("the predecessor's jobs pile up unseen")
    };
    assert!(
        paused.consumer() == Some("") && paused.advice().contains("no longer books"),
        "{paused:?}"
    );
    receive(&inbox, [refund("r1", "c1", 20)]).await;
    let [change] = &ledger.changes().await[..] else {
        panic!()
    };
    assert!(
        !change.fulfil() && change.movements().len() == 1,
        "{change:#?}"
    );
}

async fn with_old_consumer(db: &Db, proof: Proof) -> (Inbox, Worker) {
    let inbox = db.inbox().await;
    inbox.map_payments(mapping(proof));
    let old =
        inbox
            .consumer("old")
            .on_any(async |job: Job<Value>| match job.event()["id"].as_str() {
                Some("forged") => Err(JobError::permanent("no such order")),
                _ => Ok(()),
            });
    old.subscribe().await.unwrap();
    (inbox, old)
}

async fn what_the_api_tells_of_the_time_before_the_inbox_is_not_booked(db: Db) {
    let (inbox, _) = with_old_consumer(&db, Proof::Signature).await;
    let ledger = Ledger::new(inbox.consumer("ledger").take_over_from("old"));
    assert_eq!(ledger.changes().await, []);
    let (long_ago, now) = (
        |body| with(body, "time", 1_500_000_000),
        tower_webhook::Timestamp::now().as_second() + 1,
    );
    let returned = with(
        with(charge("p1", "returned", 100), "kind", "payout"),
        "status",
        "refunded",
    );
    let listed = [
        long_ago(charge("c1", "refunded", 100)),
        long_ago(refund("r1", "c1", 10)),
        refund("undated", "c1", 15),
        with(refund("new", "c1", 20), "time", now),
        long_ago(returned),
        with(charge("c2", "lost", 100), "time", now),
    ];
    inbox
        .enqueue_all(
            listed
                .iter()
                .map(|body| new_event("", body, Origin::Backfill)),
        )
        .await
        .unwrap();
    inbox
        .enqueue(
            new_event(
                "",
                &long_ago(charge("c3", "history", 100)),
                Origin::Backfill,
            )
            .from_history(),
        )
        .await
        .unwrap();
    receive(&inbox, [refund("announced", "c1", 5)]).await;
    let moved = ledger
        .changes()
        .await
        .into_iter()
        .flat_map(|change| change.movements().to_vec());
    assert_eq!(
        moved
            .map(|movement| movement.money().minor_units().unwrap())
            .sum::<i64>(),
        10_000 - 2000 - 500
    );
}

async fn a_takeover_confirms_nothing_that_was_dismissed_and_passes_a_paused_account(db: Db) {
    let (inbox, old) = with_old_consumer(&db, Proof::Nothing).await;
    receive(
        &inbox,
        [charge("c1", "booked", 100), charge("forged", "forged", 100)],
    )
    .await;
    inbox
        .enqueue(new_event(
            "suspended",
            &charge("c2", "waits", 100),
            Origin::Webhook,
        ))
        .await
        .unwrap();
    inbox
        .operator("ada")
        .pause(&Pause::all().account("suspended"))
        .await
        .unwrap();
    old.drain().await.unwrap();
    inbox.dismiss(&Filter::new().consumer("old")).await.unwrap();

    let ledger = Ledger::new(inbox.consumer("ledger").take_over_from("old"));
    inbox
        .enqueue(new_event("", &charge("c3", "new", 100), Origin::Poll))
        .await
        .unwrap();
    assert_eq!(ledger.movements().await, ["new charge 100.00"]);
    let audit = Ledger::new(inbox.consumer("audit").from_the_beginning());
    assert_eq!(
        audit.movements().await,
        ["booked charge 100.00", "new charge 100.00"]
    );

    inbox.operator("ada").remove_consumer("old").await.unwrap();
    receive(&inbox, [charge("c4", "later", 100)]).await;
    assert_eq!(
        old.since(tower_webhook::Timestamp::MIN)
            .drain()
            .await
            .unwrap(),
        0,
        "its pause outlives its removal"
    );
}

async fn widening_after_a_takeover_is_refused_if_the_predecessor_has_run(db: Db) {
    let (inbox, old) = with_old_consumer(&db, Proof::Signature).await;
    let of = |accounts: &[&str]| {
        Ledger::new(
            inbox
                .consumer("ledger")
                .take_over_from("old")
                .accounts(accounts.iter().copied()),
        )
    };
    of(&["m1"]).changes().await;
    inbox
        .operator("ada")
        .resume(&Pause::all().consumer("old"))
        .await
        .unwrap();
    let server = Server::storing(&inbox, signed_as_acme("acme").account("m2")).await;
    assert_eq!(
        server.send(charge("c1", "order-1", 100).to_string()).await,
        200
    );
    assert_eq!(old.drain().await.unwrap(), 1);
    assert_eq!(of(&["m1", "new"]).changes().await, []);
    let error = of(&["m1", "m2"])
        .worker
        .subscribe()
        .await
        .unwrap_err()
        .to_string();
    assert!(error.contains("would now also get acme for m2"), "{error}");
}

async fn removal_loses_no_change(db: Db) {
    let (inbox, of_ledger) = (open(&db).await, Filter::new().consumer("ledger"));
    let failing = inbox
        .consumer("ledger")
        .on_payment(async |_| Err("it is down".into()));
    failing.subscribe().await.unwrap();
    receive(&inbox, [charge("c1", "order-1", 100)]).await;
    failing.drain().await.unwrap();
    assert_eq!(
        inbox
            .operator("ada")
            .remove_consumer("ledger")
            .await
            .unwrap_err()
            .kind(),
        ErrorKind::Config
    );
    assert_eq!(
        inbox
            .retry(&of_ledger.state(State::Dead))
            .await
            .unwrap()
            .count(),
        1
    );
    assert_eq!(
        Ledger::new(inbox.consumer("ledger")).movements().await,
        ["order-1 charge 100.00"]
    );

    // While it is away, the payment turns out to be none.
    inbox
        .operator("ada")
        .remove_consumer("ledger")
        .await
        .unwrap();
    inbox.map_payments(Mapping::new("acme", Proof::Signature, |_| Ok(Vec::new())));
    inbox
        .operator("ada")
        .rebuild_payments(&Filter::new(), drop)
        .await
        .unwrap();
    assert_eq!(
        Ledger::new(inbox.consumer("ledger")).movements().await,
        ["? charge -100.00"]
    );
}

async fn deliver(inbox: &Inbox, preset: Preset, body: Value) {
    let sender = Sender::new(preset).unwrap();
    let delivery = sender
        .provider()
        .account("m1")
        .verify(&sender.body(body.to_string()).sign("/").unwrap())
        .unwrap();
    inbox.enqueue((&delivery).into()).await.unwrap();
}

fn paystack_refund(order: &str) -> Value {
    let data = json!({"status": "processed", "transaction_reference": order, "amount": "50000", "currency": "NGN"});
    json!({"event": "refund.processed", "data": data})
}

fn stripe_event(id: &str, name: &str, created: i64, object: Value) -> Value {
    json!({"id": id, "type": name, "created": created, "livemode": true, "data": {"object": object}})
}

/// Release 0.2's `serve` made the fixture. Its destination `old` booked the orders named `booked`
/// and `purged`, whose bodies were then purged. The jobs of those named `dead` died, and those
/// named `waiting` never ran.
async fn taking_over_from_release_0_2_books_only_the_rest(db: Db) {
    fixture::load(&db, "0.2-payments").await;
    let inbox = db.inbox().await;
    let of_old = |state| Filter::new().consumer("old").state(state);
    assert_eq!(ids(&inbox, &of_old(State::Dead)).await.len(), 3);

    let ledger = Ledger::new(inbox.consumer("ledger").take_over_from("old"));
    let rest = [
        "paystack-booked refund -300.00",
        "paystack-dead charge 2500.00",
        "paystack-waiting charge 2500.00",
        "stripe-waiting charge 100.00",
    ];
    assert_eq!(
        ledger.movements().await,
        rest,
        "not the dead second event of a booked charge, nor the test event"
    );

    for order in ["paystack-booked", "paystack-purged"] {
        deliver(&inbox, paystack::PRESET, paystack_refund(order)).await;
    }
    assert_eq!(
        ledger.movements().await,
        [
            "paystack-booked refund -500.00",
            "paystack-purged refund -500.00"
        ]
    );

    // A refund's event includes its charge, which was purged in one case, and came before the inbox
    // in the other.
    let now = tower_webhook::Timestamp::now().as_second();
    for (order, paid_at) in [("purged", 1_772_442_960), ("ancient", 1_500_000_000)] {
        let charge = json!({"id": format!("ch_{order}"), "payment_intent": format!("pi_{order}"), "amount": 10000,
            "amount_captured": 10000, "amount_refunded": 2000, "captured": true, "currency": "usd", "created": paid_at,
            "metadata": {"order_id": format!("stripe-{order}")}});
        let refund = json!({"id": format!("re_{order}"), "payment_intent": format!("pi_{order}"), "amount": 2000,
            "currency": "usd", "status": "succeeded"});
        deliver(
            &inbox,
            stripe::PRESET,
            stripe_event(&format!("evt_a_{order}"), "charge.refunded", now, charge),
        )
        .await;
        deliver(
            &inbox,
            stripe::PRESET,
            stripe_event(&format!("evt_b_{order}"), "refund.created", now, refund),
        )
        .await;
    }
    assert_eq!(
        ledger.movements().await,
        [
            "stripe-ancient refund -20.00",
            "stripe-purged refund -20.00"
        ]
    );

    // A backfill finds the purged charge again, and a purged payout comes back.
    let data = json!({"id": 2, "status": "success", "reference": "paystack-purged", "amount": 250_000, "currency": "NGN"});
    let (provider, payload) = (
        Sender::new(paystack::PRESET).unwrap().provider(),
        json!({"event": "charge.success", "data": data}),
    );
    let (scope, payload) = (
        Scope::new("paystack").with_account("m1"),
        Payload::new(payload.to_string()),
    );
    let listed = NewEvent::new(scope, payload.clone(), provider.identity_of(&payload))
        .with_origin(Origin::Backfill);
    inbox.enqueue(listed).await.unwrap();
    let payout = json!({"id": "po_purged", "amount": 5000, "currency": "usd", "status": "failed"});
    deliver(
        &inbox,
        stripe::PRESET,
        stripe_event("evt_c", "payout.failed", now, payout),
    )
    .await;
    assert_eq!(ledger.movements().await, ["? payout 50.00"]);
    let purged = the_payment(&inbox, PaymentFilter::new().reference("paystack-purged")).await;
    assert_eq!(purged.state().net(), "2000 NGN".parse().ok());
}

async fn an_update_of_a_purged_refund_or_chargeback_books_nothing(db: Db) {
    let (inbox, old) = with_old_consumer(&db, Proof::Signature).await;
    let now = tower_webhook::Timestamp::now().as_second();
    let sequel = |id: &str, status: &str, amount: i64| {
        json!({"id": id, "status": status, "amount": amount, "currency": "usd", "created": now + 2,
            "payment_intent": "pi_1", "charge": "ch_1"})
    };
    let send = async |name: &str, seconds: i64, object: Value, changed: &str| {
        let mut event = stripe_event(&format!("evt_{seconds}"), name, now + seconds, object);
        event["data"]["previous_attributes"] = json!({changed: "before"});
        deliver(&inbox, stripe::PRESET, event).await;
    };
    let paid = json!({"id": "pi_1", "amount": 10000, "amount_received": 10000, "currency": "usd"});
    send("payment_intent.succeeded", 1, paid, "").await;
    send("refund.created", 2, sequel("re_1", "succeeded", 2000), "").await;
    send("refund.created", 3, sequel("re_2", "pending", 500), "").await;
    send("charge.dispute.closed", 4, sequel("du_1", "lost", 3000), "").await;
    old.drain().await.unwrap();
    assert_eq!(inbox.purge(&Filter::new()).await.unwrap().count(), 4);

    let ledger = Ledger::new(inbox.consumer("ledger").take_over_from("old"));
    ledger.changes().await;
    send(
        "refund.updated",
        5,
        sequel("re_1", "succeeded", 2000),
        "metadata",
    )
    .await;
    send(
        "charge.dispute.updated",
        6,
        sequel("du_1", "lost", 3000),
        "metadata",
    )
    .await;
    assert_eq!(ledger.movements().await, [""; 0]);
    send(
        "refund.updated",
        7,
        sequel("re_2", "succeeded", 500),
        "status",
    )
    .await;
    assert_eq!(ledger.movements().await, ["? refund -5.00"]);
    send(
        "refund.updated",
        8,
        sequel("re_2", "succeeded", 500),
        "metadata",
    )
    .await;
    assert_eq!(ledger.movements().await, [""; 0]);
}

async fn an_old_refund_is_not_booked_with_a_new_one_of_its_amount(db: Db) {
    let (inbox, _) = with_old_consumer(&db, Proof::Signature).await;
    let ledger = Ledger::new(inbox.consumer("ledger").take_over_from("old"));
    ledger.changes().await;
    let now = tower_webhook::Timestamp::now().as_second() + 1;
    // One provider's webhooks name a refund as its API does, and another's not at all.
    for (order, id) in [("named", json!("12")), ("unnamed", Value::Null)] {
        receive(&inbox, [with(refund("", order, 20), "id", id)]).await;
        let listed = [
            with(charge(order, order, 100), "time", 1_500_000_000),
            with(refund("11", order, 20), "time", 1_500_000_001),
            with(refund("12", order, 20), "time", now),
        ];
        let listed = listed
            .iter()
            .map(|body| new_event("", body, Origin::Backfill));
        inbox.enqueue_all(listed).await.unwrap();
        assert_eq!(ledger.movements().await, [format!("{order} refund -20.00")]);
    }
}

async fn a_dismissed_charge_that_the_api_confirms_moves_nothing(db: Db) {
    let (inbox, old) = with_old_consumer(&db, Proof::Nothing).await;
    let by_hand = charge("forged", "by-hand", 100);
    receive(&inbox, [by_hand.clone()]).await;
    let paid_at = inbox.now().await.unwrap();
    old.drain().await.unwrap();
    inbox.dismiss(&Filter::new().consumer("old")).await.unwrap();
    let ledger = Ledger::new(inbox.consumer("ledger").take_over_from("old"));
    ledger.changes().await;

    let answer = new_event(
        "",
        &with(by_hand, "time", paid_at.to_string()),
        Origin::Confirmation,
    );
    inbox.enqueue(answer).await.unwrap();
    assert_eq!(ledger.movements().await, [""; 0]);
    let payment = the_payment(&inbox, PaymentFilter::new()).await;
    inbox
        .operator("ada")
        .accept_payment(payment.id())
        .await
        .unwrap();
    assert_eq!(ledger.movements().await, [""; 0]);
}

async fn a_new_full_refund_of_an_old_charge_is_booked(db: Db) {
    let (inbox, _) = with_old_consumer(&db, Proof::Signature).await;
    let ledger = Ledger::new(inbox.consumer("ledger").take_over_from("old"));
    ledger.changes().await;
    let refunded_at = inbox.now().await.unwrap() + std::time::Duration::from_secs(1);
    let capture = json!({"id": "C1", "status": "REFUNDED", "amount": {"value": "100.00", "currency_code": "USD"},
        "create_time": "2020-01-01T00:00:00Z", "update_time": refunded_at.to_string()});
    let answer = json!({"event_type": "PAYMENT.CAPTURE.FETCHED", "resource_type": "capture", "resource": capture});
    let answer = NewEvent::new(
        Scope::new("paypal"),
        Payload::new(answer.to_string()),
        Identity::new(),
    );
    inbox
        .enqueue(answer.with_origin(Origin::Confirmation))
        .await
        .unwrap();
    assert_eq!(ledger.movements().await, ["? refund -100.00"]);
}
