//! An event's story: attempts, duplicates and operators' actions.

use serde_json::Value;
use tower_webhook::inbox::{
    ActionKind, AttemptOutcome, EventId, Filter, Inbox, Job, JobError, Origin, State,
};

use crate::database::Db;
use crate::support::*;

on_both_databases!(
    after_a_bad_deploy_the_first_error_is_still_there,
    each_way_of_ending_is_an_outcome,
    a_success_costs_no_row_and_outlasts_a_second_run,
    a_dismissed_job_does_not_look_like_a_booked_one,
    duplicates_are_counted_over_all_replicas_and_polls_are_not,
);

async fn outcomes(inbox: &Inbox, id: EventId) -> Vec<AttemptOutcome> {
    inbox
        .history(id)
        .await
        .unwrap()
        .attempts()
        .iter()
        .map(|attempt| attempt.outcome())
        .collect()
}

async fn after_a_bad_deploy_the_first_error_is_still_there(db: Db) {
    let inbox = db.inbox().await;
    inbox
        .enqueue_all((0..500).map(|id| event(order(id, "paid", 0))))
        .await
        .unwrap();
    let odd = add(&inbox, order("odd", "paid", 0)).await;
    let broken = inbox
        .worker()
        .max_attempts(1)
        .on("acme", async |job: Job<Value>| match job.attempt() {
            _ if subject(&job) == "odd" => Err("no such customer".into()),
            1 => Err(format!("order {}: column fee does not exist", subject(&job)).into()),
            _ => Err("the pool is closed".into()),
        });
    broken.drain().await.unwrap();
    let errors = inbox.errors(&Filter::new(), 2000).await.unwrap();
    let groups: Vec<_> = errors
        .groups()
        .iter()
        .map(|group| (group.pattern(), group.jobs(State::Dead)))
        .collect();
    assert_eq!(
        groups,
        [
            ("order #: column fee does not exist", 500),
            ("no such customer", 1)
        ]
    );
    assert!(
        errors.is_complete()
            && !inbox
                .errors(&Filter::new(), 500)
                .await
                .unwrap()
                .is_complete()
    );

    let first = errors.groups()[0].first_failure().id();
    for _ in 0..14 {
        inbox.retry(&Filter::new().id(first)).await.unwrap();
        broken.drain().await.unwrap();
    }
    let history = inbox.history(first).await.unwrap();
    let numbers: Vec<_> = history
        .attempts()
        .iter()
        .map(|attempt| attempt.number())
        .collect();
    assert_eq!(numbers, [1, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15]);
    assert_eq!(
        history.attempts()[0].error(),
        Some("order 0: column fee does not exist")
    );

    assert_eq!(
        inbox
            .retry(&Filter::new().error_group(errors.groups()[0].id()))
            .await
            .unwrap()
            .count(),
        499
    );
    assert_eq!(
        inbox.worker().on("acme", succeed).drain().await.unwrap(),
        499
    );
    assert_eq!(
        ids(&inbox, &Filter::new().failing()).await,
        [odd, first].map(i64::from)
    );
}

async fn each_way_of_ending_is_an_outcome(db: Db) {
    let inbox = db.inbox().await;
    let id = add(&inbox, order(1, "paid", 0)).await;
    let dying = run(inbox
        .worker()
        .lease(ms(3_600_000))
        .on("acme", |_: Job<Value>| std::future::pending()));
    eventually(async || outcomes(&inbox, id).await == [AttemptOutcome::Running]).await;
    dying.kill().await;
    db.end_leases().await;

    let worker =
        inbox
            .worker()
            .timeout(ms(50))
            .backoff(ms(1), ms(1))
            .on("acme", async |job: Job<Value>| match job.attempt() {
                2 => panic!("on purpose"),
                3 => std::future::pending().await,
                _ => Err(JobError::permanent("no")),
            });
    let worker = run(worker);
    eventually(async || record(&inbox, id).await.state() == State::Dead).await;
    worker.stop().await;
    inbox.retry(&Filter::new()).await.unwrap();
    inbox
        .worker()
        .on("acme", async |_: Job<u8>| Ok(()))
        .drain()
        .await
        .unwrap();
    inbox.retry(&Filter::new()).await.unwrap();
    inbox.worker().on("acme", succeed).drain().await.unwrap();

    use AttemptOutcome::*;
    assert_eq!(
        outcomes(&inbox, id).await,
        [Crashed, Panicked, TimedOut, Failed, Unparsable, Succeeded]
    );
    let history = inbox.history(id).await.unwrap();
    let attempts = history.attempts();
    assert!(attempts.is_sorted_by_key(|attempt| attempt.started_at()));
    assert!(
        attempts[0].duration().is_none()
            && attempts[2].duration() >= Some(ms(50))
            && attempts[5].duration().is_some()
    );
    assert_eq!(attempts[1].error(), Some("panicked: on purpose"));
}

async fn a_success_costs_no_row_and_outlasts_a_second_run(db: Db) {
    let (inbox, pool) = (db.inbox().await, db.pool.clone());
    db.execute(LEDGER).await;
    let id = add(&inbox, order(1, "paid", 0)).await;
    let worker = inbox
        .worker()
        .on("acme", move |job| book(job, pool.clone()));
    worker.drain().await.unwrap();
    assert_eq!(outcomes(&inbox, id).await, [AttemptOutcome::Succeeded]);
    assert_eq!(db.number("SELECT count(*) FROM webhook_attempts").await, 0);

    inbox.retry_including_done(&Filter::new()).await.unwrap();
    assert_eq!(record(&inbox, id).await.finished_at(), None);
    worker.drain().await.unwrap();
    assert_eq!(outcomes(&inbox, id).await, [AttemptOutcome::Succeeded; 2]);
}

async fn a_dismissed_job_does_not_look_like_a_booked_one(db: Db) {
    let inbox = db.inbox().await;
    let (booked, dismissed) = (
        add(&inbox, order(1, "paid", 0)).await,
        add(&inbox, order(2, "paid", 0)).await,
    );
    let handle = async |job: Job<Value>| {
        if subject(&job) == "1" {
            Ok(())
        } else {
            Err(JobError::permanent("no"))
        }
    };
    inbox.worker().on("acme", handle).drain().await.unwrap();

    let ada = inbox.operator("ada").reason("booked\0by hand");
    let foreseen = ada.clone().dry_run().dismiss(&Filter::new()).await.unwrap();
    assert_eq!(
        (
            count(&inbox, State::Dead).await,
            inbox.actions(9).await.unwrap().len()
        ),
        (1, 0)
    );
    assert_eq!(ada.dismiss(&Filter::new()).await.unwrap(), foreseen);
    assert_eq!((foreseen.count(), foreseen.skipped()), (1, 1));

    let [booked, dismissed] = [
        record(&inbox, booked).await,
        record(&inbox, dismissed).await,
    ];
    assert_eq!(
        [booked.is_dismissed(), dismissed.is_dismissed()],
        [false, true]
    );
    assert!(booked.finished_at().unwrap() < dismissed.finished_at().unwrap());
    assert!(
        inbox
            .history(booked.id())
            .await
            .unwrap()
            .actions()
            .is_empty()
    );
    let history = inbox.history(dismissed.id()).await.unwrap();
    let [action] = history.actions() else {
        panic!("{history:?}")
    };
    assert_eq!(
        (action.kind(), action.operator(), action.reason()),
        (ActionKind::Dismiss, Some("ada"), Some(r"booked\0by hand"))
    );
}

async fn duplicates_are_counted_over_all_replicas_and_polls_are_not(db: Db) {
    let (one, other) = (db.inbox().await, db.inbox().await);
    let body = order(1, "paid", 0);
    for inbox in [&one, &other] {
        assert_eq!(
            Server::storing(inbox, acme())
                .await
                .send_together(vec![body.clone(); 20])
                .await,
            [200; 20]
        );
    }
    one.enqueue(event(body).with_origin(Origin::Poll))
        .await
        .unwrap();
    let record = all(&one).await.remove(0);
    let history = one.history(record.id()).await.unwrap();
    assert!(
        history.duplicates() == 39 && history.last_duplicate_at() > Some(record.received_at()),
        "{history:?}"
    );
}
