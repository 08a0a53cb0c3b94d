//! Each kind of concern is caused, listed, alerted once and mended. Those about payments are beside
//! the payments' tests.

use serde_json::json;
use tower_webhook::delivery::{Environment, Identity, Payload, Scope, Subject};
use tower_webhook::inbox::{
    ConcernKind, Job, JobError, NewEvent, Origin, Pause, PollError, Poller, Severity, State, Watch,
};
use tower_webhook::providers::paystack;
use tower_webhook::{Provider, WebhookLayer};

use super::*;
use crate::stand_in::deliver;

on_both_databases!(
    trouble_with_jobs_and_consumers,
    trouble_with_what_arrives,
    silence_is_judged_by_each_accounts_habit,
    an_account_sees_only_its_own,
    an_account_is_told_of_a_wider_pause_that_holds_its_jobs,
    muting_unwanted_events_hides_no_others,
    a_retry_starts_the_failing_afresh,
    only_a_provider_that_asks_for_an_unknown_path_is_a_concern,
    a_count_stops_at_a_thousand_and_hides_no_other_consumer,
);

const HOUR: i64 = 3600;

async fn give_up(_: Job<Value>) -> Result<(), JobError> {
    Err(JobError::permanent("no such order"))
}

async fn try_later(_: Job<Value>) -> Result<(), JobError> {
    Err(JobError::retry_in(
        std::time::Duration::from_hours(1),
        "the bank is busy",
    ))
}

fn of(account: &str, id: impl ToString) -> NewEvent {
    event_in(
        Scope::new("acme").with_account(account),
        order(id, "paid", 0),
    )
    .with_origin(Origin::Webhook)
}

async fn trouble_with_jobs_and_consumers(db: Db) {
    let (inbox, (service, socket)) = (db.inbox().await, Service::down());
    let names = ["dead", "parked", "failing", "behind", "absent", "paused"];
    let mended = names.map(|name| inbox.consumer(name).on("acme", succeed));
    let down = inbox
        .consumer("down")
        .forward(service.destination())
        .backoff(ms(10), ms(100));
    inbox
        .subscribe_all(&[&mended[..], std::slice::from_ref(&down)].concat())
        .await
        .unwrap();
    inbox
        .enqueue_all((0..6).map(|id| of(["m1", "m2"][id % 2], id)))
        .await
        .unwrap();
    assert_eq!(status(&inbox, &Filter::new()).await, [""; 0]);

    inbox
        .consumer("dead")
        .on("acme", give_up)
        .drain()
        .await
        .unwrap();
    inbox
        .consumer("parked")
        .on("acme", async |_: Job<u8>| Ok(()))
        .drain()
        .await
        .unwrap();
    inbox
        .consumer("failing")
        .on("acme", try_later)
        .drain()
        .await
        .unwrap();
    inbox
        .operator("ada")
        .pause(&Pause::all().consumer("paused"))
        .await
        .unwrap();
    db.age(61).await;
    db.execute("UPDATE webhook_consumers SET created_at = 1, seen_at = 1 WHERE name = 'absent'")
        .await;
    let running = run(down);
    let has_opened = async || {
        concerns(&inbox)
            .await
            .iter()
            .any(|one| one.kind() == ConcernKind::OpenCircuit)
    };
    eventually(has_opened).await;
    // A probe would be a job that is running, and not waiting.
    running.stop().await;
    let expected = [
        "dead_jobs 6",
        "parked_jobs 6",
        "open_circuit 6",
        "absent_consumer 6",
        "failing_jobs 6",
        "jobs_behind 6",
        "pause 1",
    ];
    let consumers: Vec<_> = concerns(&inbox)
        .await
        .iter()
        .map(|one| one.consumer().unwrap().to_owned())
        .collect();
    assert_eq!(
        consumers,
        [
            "dead", "parked", "down", "absent", "failing", "behind", "paused"
        ]
    );
    let on_call = OnCall::hears_of(&db, &expected).await;

    inbox
        .dismiss(&Filter::new().consumer("dead").state(State::Dead))
        .await
        .unwrap();
    inbox
        .dismiss(&Filter::new().consumer("parked").state(State::Parked))
        .await
        .unwrap();
    inbox
        .operator("ada")
        .remove_consumer("absent")
        .await
        .unwrap();
    inbox
        .retry(&Filter::new().consumer("failing").retrying())
        .await
        .unwrap();
    service.answer_on(socket, |_, _| ());
    let mut running = vec![run(inbox.consumer("down").forward(service.destination()))];
    running.extend([2, 3, 5].map(|index| run(mended[index].clone())));
    inbox
        .operator("ada")
        .resume(&Pause::all().consumer("paused"))
        .await
        .unwrap();
    on_call.hears_that_all_has_ended().await;
}

struct Unknowing;

impl Poller for Unknowing {
    fn scope(&self) -> Scope {
        Scope::new("acme")
    }

    fn subject_kind(&self) -> &str {
        "order"
    }

    async fn poll(&self, _: &Watch) -> Result<Option<NewEvent>, PollError> {
        Ok(None)
    }
}

async fn trouble_with_what_arrives(db: Db) {
    let inbox = db.inbox().await;
    let worker = inbox.worker().on("acme", succeed);
    worker.subscribe().await.unwrap();
    inbox.enqueue(of("quiet", 1)).await.unwrap();
    inbox
        .watch(Watch::new(
            Scope::new("acme"),
            Subject::new("order", "lost"),
        ))
        .await
        .unwrap();
    worker.drain().await.unwrap();
    assert_eq!(status(&inbox, &Filter::new()).await, [""; 0]);
    db.age(100 * HOUR).await;
    inbox.reconciler().poller(Unknowing).drain().await.unwrap();
    let running = run(worker);

    let right = WebhookLayer::new(acme()).keep_refused(inbox.refusals());
    for note in ["a", "b", "c"] {
        assert_eq!(
            pass(&right, &inbox, "192.0.2.1", signed(SECRET, noted(2, note))).await,
            200
        );
    }
    inbox
        .enqueue(event_in(
            Scope::new("acme").with_environment(Environment::Sandbox),
            order(3, "paid", 0),
        ))
        .await
        .unwrap();
    let charge = |status| json!({"id": 1, "reference": "order-1", "status": status, "amount": 500, "currency": "NGN"});
    deliver(
        &inbox,
        paystack::PRESET,
        json!({"event": "charge.success", "data": charge("success")}),
    )
    .await;
    deliver(
        &inbox,
        paystack::PRESET,
        json!({"event": "subscription.create", "data": {"subscription_code": "SUB_1"}}),
    )
    .await;
    inbox
        .enqueue(NewEvent::new(
            Scope::new("github"),
            Payload::new("{}"),
            Identity::new(),
        ))
        .await
        .unwrap();
    for id in 4..7 {
        assert_eq!(
            pass(
                &right,
                &inbox,
                "192.0.2.1",
                signed("the next secret", order(id, "paid", 0))
            )
            .await,
            401
        );
    }
    eventually(async || concerns(&inbox).await.len() == 6).await;
    let expected = [
        "refusals 3",
        "unrouted_money 1",
        "silence 1",
        "abandoned_watches 1",
        "lookalikes 1",
        "test_events 1",
    ];
    let on_call = OnCall::hears_of(&db, &expected).await;

    let next = with_secret("acme", "the next secret").identify(identify);
    assert_eq!(
        inbox
            .reverify(&next, &Filter::new())
            .await
            .unwrap()
            .recovered(),
        3
    );
    inbox.enqueue(of("quiet", 7)).await.unwrap();
    inbox
        .unwatch(&Scope::new("acme"), &Subject::new("order", "lost"))
        .await
        .unwrap();
    let event = ids(&inbox, &Filter::new().with_lookalikes()).await[0].into();
    for lookalike in inbox.lookalikes(event).await.unwrap() {
        inbox
            .operator("ada")
            .release(event, lookalike.id())
            .await
            .unwrap();
    }
    inbox
        .redact(&Filter::new().overlooked().environment(Environment::Sandbox))
        .await
        .unwrap();
    let receipts = inbox.consumer("receipts").on("paystack", succeed);
    receipts.subscribe().await.unwrap();
    inbox
        .operator("ada")
        .replay(&Filter::new().overlooked().consumer("receipts"))
        .await
        .unwrap();
    on_call.hears_that_all_has_ended().await;
    running.stop().await;
}

async fn silence_is_judged_by_each_accounts_habit(db: Db) {
    let (inbox, mut id) = (db.inbox().await, 0);
    let mut hear_from = async |accounts: &[&str]| {
        id += 1;
        inbox
            .enqueue_all(accounts.iter().map(|account| of(account, id)))
            .await
            .unwrap();
        inbox.accounts(&Filter::new()).await.unwrap();
    };
    let silent_after = async |hours: i64| {
        db.age(hours * HOUR).await;
        let concerns = concerns(&inbox).await;
        let mut accounts: Vec<_> = concerns
            .iter()
            .map(|one| one.scope().unwrap().account().unwrap().to_owned())
            .collect();
        accounts.sort();
        accounts
    };
    // For eight days, one sends every four hours, and one rests for two and a half days.
    for hour in (0..=8 * 24).step_by(4) {
        db.age(4 * HOUR).await;
        hear_from(if (40..100).contains(&hour) {
            &["busy"]
        } else {
            &["busy", "weekdays"]
        })
        .await;
    }
    hear_from(&["new"]).await;
    assert_eq!(silent_after(7).await, [""; 0]);
    assert_eq!(silent_after(2).await, ["busy"]);
    assert_eq!(silent_after(16).await, ["busy", "new"]);
    assert_eq!(
        silent_after(40).await,
        ["busy", "new"],
        "a weekend is no silence"
    );
    assert_eq!(silent_after(65).await, ["busy", "new", "weekdays"]);

    hear_from(&["busy", "new", "weekdays"]).await;
    assert_eq!(
        silent_after(33).await,
        ["busy"],
        "one outage does not become the habit"
    );
}

async fn an_account_sees_only_its_own(db: Db) {
    let inbox = db.inbox().await;
    let workers = [
        inbox.worker().on("acme", give_up),
        inbox
            .consumer("only-m2")
            .on("acme", give_up)
            .accounts(["m2"]),
    ];
    inbox.subscribe_all(&workers).await.unwrap();
    inbox
        .enqueue_all([of("m1", 1), of("m2", 2), of("m2", 3)])
        .await
        .unwrap();
    for worker in workers {
        worker.drain().await.unwrap();
    }
    for pause in [Pause::all().consumer("only-m2"), Pause::all().account("m2")] {
        inbox.operator("ada").pause(&pause).await.unwrap();
    }
    let [m1, m2] = ["m1", "m2"].map(|account| Filter::new().account(account));
    assert_eq!(status(&inbox, &m1).await, ["dead_jobs 1"]);
    assert_eq!(
        status(&inbox, &m2).await,
        ["dead_jobs 2", "dead_jobs 2", "pause 1"]
    );

    let own = inbox.concerns(&m1).await.unwrap().remove(0);
    let conditions = [
        ("account", "m1"),
        ("default_consumer", "true"),
        ("state", "dead"),
    ];
    assert_eq!(
        own.conditions(),
        conditions.map(|(name, value)| (name, value.to_owned()))
    );
    inbox.operator("m1's clerk").mute(&own, None).await.unwrap();
    assert!(inbox.concerns(&m1).await.unwrap()[0].mute().is_some());
    assert!(
        concerns(&inbox)
            .await
            .iter()
            .all(|concern| concern.mute().is_none())
    );
    assert!(inbox.concerns(&m1.provider("acme")).await.is_err());
}

async fn an_account_is_told_of_a_wider_pause_that_holds_its_jobs(db: Db) {
    let (inbox, pause) = (db.inbox().await, Pause::all().consumer("ledger"));
    inbox
        .consumer("ledger")
        .on("acme", succeed)
        .subscribe()
        .await
        .unwrap();
    inbox.operator("ada").pause(&pause).await.unwrap();
    inbox.enqueue_all([of("m1", 1), of("m1", 2)]).await.unwrap();
    let [m1, m2] = ["m1", "m2"].map(|account| Filter::new().account(account));
    assert_eq!(status(&inbox, &m1).await, ["pause 2"]);
    assert_eq!(status(&inbox, &m2).await, [""; 0]);

    let own = inbox.concerns(&m1).await.unwrap().remove(0);
    assert_eq!(
        own.summary(),
        "A wider pause is in force, and 2 jobs are waiting: ledger"
    );
    inbox.operator("m1's clerk").mute(&own, None).await.unwrap();
    assert_eq!(status(&inbox, &Filter::new()).await, ["pause 1"]);
    assert!(concerns(&inbox).await[0].mute().is_none());
    inbox.operator("ada").resume(&pause).await.unwrap();
    assert_eq!(status(&inbox, &m1).await, [""; 0]);
}

async fn a_count_stops_at_a_thousand_and_hides_no_other_consumer(db: Db) {
    let inbox = db.inbox().await;
    let workers = [
        inbox.consumer("a").on("acme", succeed),
        inbox.consumer("b").on("acme", succeed).accounts(["z"]),
    ];
    inbox.subscribe_all(&workers).await.unwrap();
    inbox
        .enqueue_all((0..1100).map(|id| of("m", id)).chain([of("z", 0)]))
        .await
        .unwrap();
    inbox
        .operator("ada")
        .pause(&Pause::all().account("m"))
        .await
        .unwrap();
    db.age(61).await;
    let mut found = concerns(&inbox).await;
    found.sort_by_key(Concern::summary);
    let summaries: Vec<_> = found
        .iter()
        .map(|one| (one.summary(), one.is_capped()))
        .collect();
    let expected = [
        ("Paused: account m", false),
        ("Work is behind, and 1 job is waiting: b", false),
        ("Work is behind, and 1000 or more jobs are waiting: a", true),
    ];
    assert_eq!(
        summaries,
        expected.map(|(summary, is_capped)| (summary.to_owned(), is_capped))
    );
}

async fn muting_unwanted_events_hides_no_others(db: Db) {
    let (inbox, mut id) = (db.inbox().await, 0);
    let mut is_muted_after = async |account, event| {
        id += 1;
        let body = json!({"event": event, "data": {"id": id, "status": "success", "amount": 500, "currency": "NGN"}});
        let (scope, identity) = (
            Scope::new("paystack").with_account(account),
            Identity::new().with_event(Some(event)),
        );
        inbox
            .enqueue(NewEvent::new(
                scope,
                Payload::new(body.to_string()),
                identity,
            ))
            .await
            .unwrap();
        let concern = concerns(&inbox).await.remove(0);
        inbox.operator("ada").mute(&concern, None).await.unwrap();
        concern.mute().is_some()
    };
    assert!(!is_muted_after("m1", "transfer.success").await);
    assert!(is_muted_after("m1", "transfer.success").await);
    assert!(!is_muted_after("m2", "transfer.success").await);
    assert!(!is_muted_after("m1", "charge.success").await);
    assert_eq!(
        status(&inbox, &Filter::new().account("m1")).await,
        ["unrouted_money 3"]
    );

    // As many sorts as were muted, of which one is new.
    inbox.redact(&Filter::new().account("m2")).await.unwrap();
    assert!(!is_muted_after("m3", "charge.success").await);
}

async fn a_retry_starts_the_failing_afresh(db: Db) {
    let inbox = db.inbox().await;
    add(&inbox, order(1, "paid", 0)).await;
    inbox.worker().on("acme", give_up).drain().await.unwrap();
    db.age(HOUR).await;
    let before = inbox.now().await.unwrap();
    inbox
        .retry(&Filter::new().state(State::Dead))
        .await
        .unwrap();
    let failing = concerns(&inbox)
        .await
        .into_iter()
        .find(|one| one.kind() == ConcernKind::FailingJobs)
        .unwrap();
    assert!(failing.since() >= before, "{failing:?}");
}

async fn only_a_provider_that_asks_for_an_unknown_path_is_a_concern(db: Db) {
    let inbox = db.inbox().await;
    let known = WebhookLayer::new(acme()).keep_refused(inbox.refusals());
    let unknown = WebhookLayer::select(async |_| Ok::<Option<Provider>, std::io::Error>(None))
        .keep_refused(inbox.refusals());
    assert_eq!(
        pass(
            &known,
            &inbox,
            "192.0.2.1",
            signed(SECRET, order(1, "paid", 0))
        )
        .await,
        200
    );
    assert_eq!(
        pass(
            &unknown,
            &inbox,
            "203.0.113.9",
            signed(SECRET, order(2, "paid", 0))
        )
        .await,
        401
    );
    assert_eq!(status(&inbox, &Filter::new()).await, [""; 0]);
    assert_eq!(
        pass(
            &unknown,
            &inbox,
            "192.0.2.1",
            signed(SECRET, order(2, "paid", 0))
        )
        .await,
        401
    );
    assert_eq!(status(&inbox, &Filter::new()).await, ["refusals 2"]);
    assert_eq!(concerns(&inbox).await[0].severity(), Severity::Warning);
}
