//! The inbox asks the provider's API about payments that are in doubt.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tower_webhook::delivery::Finality;
use tower_webhook::inbox::{Filter, PollError, Poller, Question, Reconciler, Watch};
use tower_webhook::payments::{Attention, Expected};
use tower_webhook::signature::{Locator, Scheme};

use super::*;

on_both_databases!(
    a_forged_success_moves_nothing_and_a_real_one_is_booked_once,
    a_payment_waits_while_the_api_is_down,
    with_a_client_even_a_secret_token_waits_for_the_api,
    an_account_with_no_client_waits_for_nobody,
    the_api_wins_and_a_person_is_told,
    an_unknown_charge_a_conflict_and_a_quiet_order_are_asked_about,
    an_ambiguous_duplicate_is_asked_about_or_shown,
    forged_ids_cost_three_calls_each_and_hold_up_no_other_account,
    a_new_client_confirms_what_was_left_unconfirmed,
);

/// What the provider knows, by the payment's id or reference.
type Known = HashMap<String, Vec<Value>>;

/// It is down while it knows `None`.
#[derive(Clone)]
struct Api {
    account: &'static str,
    known: Arc<Mutex<Option<Known>>>,
    asked: Log<String>,
}

impl Api {
    fn new(account: &'static str) -> Self {
        Self {
            account,
            known: Arc::new(Mutex::new(Some(HashMap::new()))),
            asked: Log::new(),
        }
    }

    fn knows(&self, name: &str, bodies: impl IntoIterator<Item = Value>) {
        self.known
            .lock()
            .unwrap()
            .get_or_insert_default()
            .insert(name.to_owned(), bodies.into_iter().collect());
    }

    fn reconciler(&self, inbox: &Inbox) -> Reconciler {
        inbox
            .reconciler()
            .poller(self.clone())
            .quiet_for(Duration::ZERO)
            .rate_limit(1000, ms(1))
    }
}

impl Poller for Api {
    fn scope(&self) -> Scope {
        Scope::new("acme").with_account(self.account)
    }

    fn subject_kind(&self) -> &str {
        "nothing"
    }

    async fn poll(&self, _: &Watch) -> Result<Option<NewEvent>, PollError> {
        Ok(None)
    }

    fn confirms(&self) -> bool {
        true
    }

    async fn confirm(&self, question: &Question) -> Result<Vec<NewEvent>, PollError> {
        let name = question.id().or(question.reference()).unwrap();
        self.asked.push(name.to_owned());
        let bodies = self
            .known
            .lock()
            .unwrap()
            .as_ref()
            .ok_or("it is down")?
            .get(name)
            .cloned()
            .unwrap_or_default();
        let event = |body: Value| {
            let finality = if body["status"] == "in_flight" {
                Finality::Pending
            } else {
                Finality::Final
            };
            NewEvent::new(
                self.scope(),
                Payload::new(body.to_string()),
                Identity::new().with_finality(finality),
            )
        };
        Ok(bodies.into_iter().map(event).collect())
    }
}

async fn with_proof(db: &Db, proof: Proof) -> (Inbox, Ledger) {
    let inbox = db.inbox().await;
    inbox.map_payments(mapping(proof).asking_first(|report| report.id() != Some("unaskable")));
    let ledger = Ledger::subscribed(&inbox).await;
    (inbox, ledger)
}

/// Reads the events, asks the questions that are due, and gives the movements that follow.
async fn after_asking(reconciler: &Reconciler, ledger: &Ledger) -> Vec<String> {
    let mut movements = ledger.movements().await;
    tokio::time::sleep(ms(5)).await;
    reconciler.drain().await.unwrap();
    movements.extend(ledger.movements().await);
    movements
}

async fn attention(inbox: &Inbox) -> Vec<Attention> {
    let payments = found(inbox, PaymentFilter::new().needing_attention()).await;
    payments
        .iter()
        .flat_map(|payment| payment.state().attention().to_vec())
        .collect()
}

/// Delivers a webhook that carries a secret token, and signs nothing.
async fn deliver_with_token(inbox: &Inbox, account: &str, body: Value) {
    let provider = tower_webhook::Provider::new(
        "acme",
        Scheme::insecure_token(Locator::header("x-token")),
        SECRET,
    );
    let request = axum::http::Request::post("/")
        .header("x-token", SECRET)
        .body(bytes::Bytes::from(body.to_string()));
    inbox
        .enqueue(
            (&provider
                .unwrap()
                .account(account)
                .verify(&request.unwrap())
                .unwrap())
                .into(),
        )
        .await
        .unwrap();
}

async fn a_forged_success_moves_nothing_and_a_real_one_is_booked_once(db: Db) {
    let ((inbox, ledger), api, events) = (
        with_proof(&db, Proof::Nothing).await,
        Api::new(""),
        Log::new(),
    );
    let of_events = inbox
        .consumer("events")
        .on_any(noting(&events, |job| job.origin()));
    of_events.subscribe().await.unwrap();
    api.knows("real", [charge("real", "order-1", 100)]);
    let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
    let asking = tokio::spawn(inbox.reconciler().poller(api.clone()).run_until(stopped));
    let running = run(ledger.worker.clone());
    receive(
        &inbox,
        [
            charge("forged", "order-2", 100),
            charge("real", "order-1", 100),
        ],
    )
    .await;
    eventually(async || {
        ledger
            .log
            .get()
            .iter()
            .any(|change| !change.movements().is_empty())
            && api.asked.len() == 2
    })
    .await;
    drop(stop);
    tokio::join!(running.stop(), asking).1.unwrap().unwrap();

    let moved: Vec<_> = ledger
        .log
        .get()
        .iter()
        .flat_map(|change| change.movements().to_vec())
        .collect();
    assert!(
        moved.len() == 1 && ledger.movements().await.is_empty(),
        "{moved:?}"
    );
    assert_eq!(
        references(&inbox, PaymentFilter::new().needing_attention()).await,
        ["order-2"]
    );
    of_events.drain().await.unwrap();
    assert_eq!(events.get(), [Origin::Webhook; 2]);
}

async fn a_payment_waits_while_the_api_is_down(db: Db) {
    let ((inbox, ledger), api) = (with_proof(&db, Proof::Nothing).await, Api::new(""));
    let reconciler = api.reconciler(&inbox).give_up_after(Duration::ZERO);
    api.known.lock().unwrap().take();
    receive(&inbox, [charge("c1", "order-1", 100)]).await;
    for _ in 0..12 {
        assert_eq!(after_asking(&reconciler, &ledger).await, [""; 0]);
        db.execute("UPDATE webhook_watches SET poll_at = 0").await;
    }
    api.knows("c1", [charge("c1", "order-1", 100)]);
    assert_eq!(
        after_asking(&reconciler, &ledger).await,
        ["order-1 charge 100.00"]
    );
    assert!(
        api.asked.len() == 13
            && all(&inbox)
                .await
                .iter()
                .all(|record| record.attempts() == 1)
    );
    assert!(inbox.watches(&Filter::new(), 9).await.unwrap().is_empty());
}

async fn with_a_client_even_a_secret_token_waits_for_the_api(db: Db) {
    let ((inbox, ledger), api) = (with_proof(&db, Proof::Token).await, Api::new("m1"));
    // Another process has the client.
    let reconciler = api.reconciler(&db.inbox().await);
    reconciler.drain().await.unwrap();
    for (id, reference) in [
        ("c1", "order-1"),
        ("forged", "order-2"),
        ("unaskable", "order-3"),
    ] {
        deliver_with_token(&inbox, "m1", charge(id, reference, 100)).await;
    }
    assert_eq!(ledger.movements().await, ["order-3 charge 100.00"]);
    // Its answer has no amount, and at first lags behind the webhook.
    api.knows(
        "c1",
        [json!({"kind": "charge", "id": "c1", "status": "in_flight"})],
    );
    assert_eq!(after_asking(&reconciler, &ledger).await, [""; 0]);
    api.knows(
        "c1",
        [json!({"kind": "charge", "id": "c1", "status": "settled"})],
    );
    assert_eq!(
        after_asking(&reconciler, &ledger).await,
        ["order-1 charge 100.00"]
    );
    assert_eq!(after_asking(&reconciler, &ledger).await, [""; 0]);
    assert_eq!(
        references(&inbox, PaymentFilter::new().needing_attention()).await,
        ["order-2"]
    );
}

async fn an_account_with_no_client_waits_for_nobody(db: Db) {
    let (inbox, ledger) = with_proof(&db, Proof::Token).await;
    deliver_with_token(&inbox, "m1", charge("c1", "order-1", 100)).await;
    assert_eq!(ledger.movements().await, ["order-1 charge 100.00"]);

    let reconciler = inbox.reconciler().pollers("acme", async |_| {
        Ok::<Option<Api>, PollError>(None).map_err(PollError::into_inner)
    });
    deliver_with_token(&inbox, "m2", charge("c2", "order-2", 100)).await;
    assert_eq!(ledger.movements().await, [""; 0]);
    assert_eq!(
        after_asking(&reconciler, &ledger).await,
        ["order-2 charge 100.00"]
    );

    // The client is removed while a question waits.
    deliver_with_token(&inbox, "m2", charge("c3", "order-3", 100)).await;
    assert_eq!(ledger.movements().await, [""; 0]);
    db.execute("UPDATE webhook_watches SET poll_at = 0; UPDATE webhook_clients SET seen_at = 0")
        .await;
    let restarted = Ledger::new(open(&db).await.consumer("ledger"));
    let running = run(restarted.worker.clone());
    eventually(async || {
        restarted
            .log
            .get()
            .iter()
            .any(|change| !change.movements().is_empty())
    })
    .await;
    running.stop().await;
}

async fn the_api_wins_and_a_person_is_told(db: Db) {
    let ((inbox, ledger), api) = (with_proof(&db, Proof::Nothing).await, Api::new(""));
    let reconciler = api.reconciler(&inbox);
    api.knows("c1", [charge("c1", "order-1", 10)]);
    api.knows(
        "c2",
        [with(charge("c2", "order-2", 100), "status", "failed")],
    );
    receive(
        &inbox,
        [charge("c1", "order-1", 100), charge("c2", "order-2", 100)],
    )
    .await;
    assert_eq!(
        after_asking(&reconciler, &ledger).await,
        ["order-1 charge 10.00"]
    );
    assert_eq!(attention(&inbox).await, [Attention::Overruled; 2]);
    assert_eq!(after_asking(&reconciler, &ledger).await, [""; 0]);
    assert_eq!(api.asked.len(), 2, "an answer raises no further question");
}

async fn an_unknown_charge_a_conflict_and_a_quiet_order_are_asked_about(db: Db) {
    let ((inbox, ledger), api) = (with_proof(&db, Proof::Signature).await, Api::new(""));
    let reconciler = api.reconciler(&inbox);
    api.knows("c1", [charge("c1", "order-1", 100), refund("r1", "c1", 20)]);
    api.knows("c2", [charge("c2", "order-2", 100)]);
    let failed = with(charge("c2", "order-2", 100), "status", "failed");
    receive(
        &inbox,
        [
            refund("r1", "c1", 20),
            failed,
            charge("c2", "order-2", 100),
            charge("sure", "order-4", 1),
        ],
    )
    .await;
    inbox
        .expect(Expected::charge(Scope::new("acme"), "order-3", usd(100)))
        .await
        .unwrap();
    ledger.changes().await;
    assert_eq!(attention(&inbox).await.len(), 2);
    let booked = [
        "order-1 charge 100.00",
        "order-1 refund -20.00",
        "order-2 charge 100.00",
    ];
    assert_eq!(after_asking(&reconciler, &ledger).await, booked);

    for _ in 0..4 {
        assert_eq!(after_asking(&reconciler, &ledger).await, [""; 0]);
    }
    api.knows("order-3", [charge("c3", "order-3", 100)]);
    assert_eq!(
        after_asking(&reconciler, &ledger).await,
        ["order-3 charge 100.00"]
    );
    receive(&inbox, [charge("c3", "order-3", 100)]).await;
    assert_eq!(
        after_asking(&reconciler, &ledger).await,
        [""; 0],
        "its webhook comes late after all"
    );
    assert!(attention(&inbox).await.is_empty() && !api.asked.get().contains(&"sure".to_owned()));
    assert_eq!(
        ledger
            .log
            .get()
            .iter()
            .filter(|change| change.fulfil())
            .count(),
        1
    );
}

async fn an_ambiguous_duplicate_is_asked_about_or_shown(db: Db) {
    let ((inbox, ledger), api) = (with_proof(&db, Proof::Signature).await, Api::new(""));
    let payload = Payload::new(with(refund("", "c1", 20), "id", Value::Null).to_string());
    let event = NewEvent::new(Scope::new("acme"), payload, Identity::new().ambiguous())
        .with_origin(Origin::Webhook);
    receive(&inbox, [charge("c1", "order-1", 100)]).await;
    inbox.enqueue(event.clone()).await.unwrap();
    assert_eq!(
        (ledger.movements().await.len(), attention(&inbox).await),
        (2, vec![])
    );
    inbox.enqueue(event.clone()).await.unwrap();
    assert_eq!(
        (ledger.changes().await, attention(&inbox).await),
        (vec![], vec![Attention::PossibleDuplicate])
    );

    let reconciler = api.reconciler(&inbox);
    api.knows(
        "c1",
        [
            charge("c1", "order-1", 100),
            refund("r1", "c1", 20),
            refund("r2", "c1", 20),
        ],
    );
    assert_eq!(
        after_asking(&reconciler, &ledger).await,
        ["order-1 refund -20.00"]
    );
    inbox.enqueue(event).await.unwrap();
    assert_eq!(
        after_asking(&reconciler, &ledger).await,
        [""; 0],
        "this one was a retry"
    );
    assert_eq!((attention(&inbox).await, api.asked.len()), (vec![], 2));
}

async fn forged_ids_cost_three_calls_each_and_hold_up_no_other_account(db: Db) {
    let inbox = db.inbox().await;
    let notice =
        |payload: &Payload| Report::notice(PaymentKind::Charge).with_id(payload.text("/notice"));
    inbox.map_payments(Mapping::new("acme", Proof::Nothing, move |one| {
        Ok(vec![read(one).unwrap_or_else(|| notice(one))])
    }));
    let (ledger, flooded, other) = (
        Ledger::subscribed(&inbox).await,
        Api::new("m1"),
        Api::new("m2"),
    );
    let notice = |account, id: &str| new_event(account, &json!({"notice": id}), Origin::Webhook);
    other.knows("c1", [charge("c1", "order-1", 100)]);

    let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
    let slow = inbox
        .reconciler()
        .poller(flooded.clone())
        .poller(other.clone())
        .rate_limit(1, Duration::from_hours(1));
    let (asking, running) = (
        tokio::spawn(slow.run_until(stopped)),
        run(ledger.worker.clone()),
    );
    inbox
        .enqueue_all((0..20).map(|number| notice("m1", &format!("forged-{number}"))))
        .await
        .unwrap();
    eventually(async || flooded.asked.len() == 1).await;
    inbox.enqueue(notice("m2", "c1")).await.unwrap();
    eventually(async || ledger.log.len() == 1).await;
    drop(stop);
    tokio::join!(running.stop(), asking).1.unwrap().unwrap();
    assert_eq!(
        (flooded.asked.len(), attention(&inbox).await.len()),
        (1, 20)
    );

    for _ in 0..5 {
        db.execute("UPDATE webhook_watches SET poll_at = 0").await;
        assert_eq!(
            after_asking(&flooded.reconciler(&inbox), &ledger).await,
            [""; 0]
        );
    }
    assert_eq!(
        (
            flooded.asked.len(),
            references(&inbox, PaymentFilter::new()).await
        ),
        (60, vec!["order-1".to_owned()])
    );

    other.knows("c1", [charge("c1", "order-1", 100), refund("r1", "c1", 20)]);
    inbox
        .enqueue(new_event(
            "m2",
            &json!({"notice": "c1", "again": true}),
            Origin::Webhook,
        ))
        .await
        .unwrap();
    assert_eq!(ledger.changes().await, [], "a notice is no change");
    assert_eq!(
        attention(&inbox).await,
        [Attention::Unconfirmed],
        "it shows until somebody can ask"
    );
    assert_eq!(
        after_asking(&other.reconciler(&inbox), &ledger).await,
        ["order-1 refund -20.00"]
    );
}

async fn a_new_client_confirms_what_was_left_unconfirmed(db: Db) {
    let ((inbox, ledger), api) = (with_proof(&db, Proof::Nothing).await, Api::new(""));
    receive(&inbox, [charge("c1", "order-1", 100)]).await;
    assert!(
        ledger.movements().await.is_empty()
            && inbox.watches(&Filter::new(), 9).await.unwrap().is_empty()
    );
    api.knows("c1", [charge("c1", "order-1", 100)]);
    assert_eq!(
        after_asking(&api.reconciler(&inbox), &ledger).await,
        ["order-1 charge 100.00"]
    );
}
