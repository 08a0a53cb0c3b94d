//! Named consumers, pauses and rate limits.

use serde_json::Value;
use tower_webhook::Timestamp;
use tower_webhook::delivery::Scope;
use tower_webhook::inbox::{ErrorKind, Filter, Inbox, Job, JobError, Pause, State, Worker};

use crate::database::Db;
use crate::support::*;

on_both_databases!(
    each_has_its_own_jobs_marks_staleness_and_history,
    a_subscription_chooses_by_provider_account_and_name,
    a_new_one_starts_from_now_or_from_its_time,
    no_event_that_is_acknowledged_after_subscribing_is_missed,
    what_no_consumer_has_taken_says_so_and_waits_for_the_first,
    one_that_nobody_runs_shows_and_can_be_removed,
    without_the_default_consumer_an_event_is_finished_with_the_others,
    a_pause_queues_and_binds_other_replicas,
    a_paused_backlog_holds_up_no_other_account,
    a_rate_limit_holds_over_all_workers,
);

async fn subjects(worker: impl Fn(&Log<String>) -> Worker) -> Vec<String> {
    let log = Log::new();
    worker(&log).concurrency(1).drain().await.unwrap();
    log.get()
}

async fn run_by(inbox: &Inbox, name: &str) -> Vec<String> {
    let worker = || {
        if name.is_empty() {
            inbox.worker()
        } else {
            inbox.consumer(name)
        }
    };
    subjects(|log| worker().on("acme", noting(log, subject))).await
}

async fn add_to(inbox: &Inbox, provider: &str, account: &str, status: &str) {
    let body = order(format!("{provider} {account} {status}"), status, 0);
    inbox
        .enqueue(event_in(Scope::new(provider).with_account(account), body))
        .await
        .unwrap();
}

async fn each_has_its_own_jobs_marks_staleness_and_history(db: Db) {
    let inbox = db.inbox().await;
    db.execute(LEDGER).await;
    let booking = |worker: Worker| {
        let pool = db.pool.clone();
        worker.on("acme", move |job| book(job, pool.clone()))
    };
    let failing = inbox
        .consumer("receipts")
        .on("acme", async |_: Job<Value>| {
            Err(JobError::permanent("no mail"))
        });
    for worker in [booking(inbox.consumer("ledger")), failing.clone()] {
        worker.subscribe().await.unwrap();
    }
    let (newer, _older) = (
        add(&inbox, order(1, "paid", 9)).await,
        add(&inbox, order(1, "pending", 0)).await,
    );
    for worker in [
        failing,
        booking(inbox.consumer("ledger")),
        booking(inbox.worker()),
    ] {
        assert_eq!(worker.drain().await.unwrap(), 2);
    }
    assert_eq!(
        db.texts("SELECT entry FROM ledger").await,
        ["1", "1"],
        "once for each consumer"
    );
    let jobs = inbox.jobs(newer).await.unwrap();
    let jobs: Vec<_> = jobs
        .iter()
        .map(|job| (job.consumer(), job.state()))
        .collect();
    assert_eq!(
        jobs,
        [
            (None, State::Done),
            (Some("ledger"), State::Done),
            (Some("receipts"), State::Dead)
        ]
    );
    assert_eq!(
        inbox.history(newer).await.unwrap().attempts()[2].error(),
        Some("no mail")
    );
    assert_eq!(inbox.purge(&Filter::new()).await.unwrap().skipped(), 2);

    let receipts = Filter::new().consumer("receipts");
    assert_eq!(
        (
            inbox.retry(&Filter::new()).await.unwrap().count(),
            count(&inbox, State::Dead).await
        ),
        (0, 2)
    );
    assert_eq!(
        (
            record(&inbox, newer).await.consumer(),
            record(&inbox, newer).await.state()
        ),
        (Some("receipts"), State::Dead)
    );
    assert!(
        ids(&inbox, &Filter::new().state(State::Done))
            .await
            .is_empty(),
        "a dead job never reads as done"
    );
    assert_eq!(
        ids(&inbox, &Filter::new().consumer("").state(State::Done))
            .await
            .len(),
        2
    );
    assert_eq!(
        ids(&inbox, &receipts.clone().state(State::Dead))
            .await
            .len(),
        2
    );
    assert_eq!(
        inbox
            .dismiss(&receipts.clone().id(newer))
            .await
            .unwrap()
            .count(),
        1
    );
    assert_eq!(inbox.retry(&receipts).await.unwrap().count(), 1);
    let stale = Log::new();
    inbox
        .consumer("receipts")
        .on("acme", noting(&stale, Job::is_stale))
        .drain()
        .await
        .unwrap();
    assert_eq!(
        stale.get(),
        [false],
        "the newer event was completed by the others alone"
    );
    assert!(run_by(&inbox, "ledger").await.is_empty() && run_by(&inbox, "").await.is_empty());
    assert_eq!(inbox.purge(&Filter::new()).await.unwrap().count(), 2);
    assert_eq!(
        inbox
            .list(&Filter::new().consumer("reciepts"), 9)
            .await
            .unwrap_err()
            .kind(),
        ErrorKind::NotFound
    );
}

async fn a_subscription_chooses_by_provider_account_and_name(db: Db) {
    let inbox = db.inbox().await;
    let narrow = |log: &Log<_>| {
        inbox
            .consumer("narrow")
            .on("acme", noting(log, subject))
            .accounts(["m1", ""])
            .events(["pa*", "paid", "void"])
    };
    let wide = |log: &Log<_>| inbox.consumer("wide").on_any(noting(log, subject));
    assert!(subjects(narrow).await.is_empty() && subjects(wide).await.is_empty());
    for (provider, account, status) in [
        ("acme", "m1", "paid"),
        ("acme", "", "void"),
        ("acme", "m2", "paid"),
        ("acme", "m1", "voided"),
        ("other", "m1", "paid"),
    ] {
        add_to(&inbox, provider, account, status).await;
    }
    assert_eq!(subjects(narrow).await, ["acme m1 paid", "acme  void"]);
    assert_eq!(subjects(wide).await.len(), 5);

    // A later deploy asks for other events, and gets those that come from then on.
    let changed = |log: &Log<_>| {
        inbox
            .consumer("narrow")
            .on("acme", noting(log, subject))
            .events(["voided"])
            .since(Timestamp::UNIX_EPOCH)
    };
    assert!(subjects(changed).await.is_empty());
    add_to(&inbox, "acme", "m1", "paused").await;
    add_to(&inbox, "acme", "m3", "voided").await;
    assert_eq!(subjects(changed).await, ["acme m3 voided"]);

    let none: [&str; 0] = [];
    for worker in [
        inbox.consumer(""),
        inbox.consumer("a b"),
        inbox.consumer("x").events(none),
    ] {
        assert_eq!(
            worker.on("acme", succeed).drain().await.unwrap_err().kind(),
            ErrorKind::Config
        );
    }
}

async fn a_new_one_starts_from_now_or_from_its_time(db: Db) {
    let inbox = db.inbox().await;
    add(&inbox, order("old", "paid", 0)).await;
    db.age(3600).await;
    inbox
        .enqueue_all((0..600).map(|id| event(order(id, "paid", 0))))
        .await
        .unwrap();
    assert!(run_by(&inbox, "from-now").await.is_empty());

    let since = Timestamp::now() - ms(1_800_000);
    let catching_up = |log: &Log<_>| {
        inbox
            .consumer("catching-up")
            .on("acme", noting(log, subject))
            .since(since)
    };
    assert_eq!(
        subjects(catching_up).await,
        (0..600).map(|id| id.to_string()).collect::<Vec<_>>()
    );
    add(&db.inbox().await, order("new", "paid", 0)).await;
    assert_eq!(
        [
            subjects(catching_up).await,
            run_by(&inbox, "from-now").await
        ],
        [["new"]; 2]
    );
}

async fn no_event_that_is_acknowledged_after_subscribing_is_missed(db: Db) {
    let (receiver, inbox) = (db.inbox().await, db.inbox().await);
    if !db.is_sqlite() {
        db.trigger("AFTER INSERT ON webhook_events", "PERFORM pg_sleep(0.1)")
            .await;
    }
    let (subscribed, expected) = (Log::new(), Log::new());
    let deliver = async {
        for id in 0.. {
            let id = add(&receiver, order(id, "paid", 0)).await;
            // An event that was committed before may still be on its way to its sender.
            let is_later = subscribed
                .get()
                .first()
                .is_some_and(|newest: &i64| i64::from(id) > *newest);
            if is_later && expected.push(id) == 3 {
                break;
            }
        }
    };
    let subscribe = async {
        tokio::time::sleep(ms(50)).await;
        inbox
            .consumer("late")
            .on("acme", succeed)
            .subscribe()
            .await
            .unwrap();
        subscribed.push(
            db.number("SELECT COALESCE(max(id), 0) FROM webhook_events")
                .await,
        );
    };
    tokio::join!(deliver, subscribe);
    assert_eq!(
        ids(&inbox, &Filter::new().consumer("late").ids(expected.get()))
            .await
            .len(),
        3
    );
}

async fn what_no_consumer_has_taken_says_so_and_waits_for_the_first(db: Db) {
    let inbox = db.inbox().await;
    run_by(&inbox, "").await;
    add_to(&inbox, "acme", "", "paid").await;
    inbox
        .enqueue_all((0..300).map(|id| event_in(Scope::new("other"), order(id, "paid", 0))))
        .await
        .unwrap();
    run_by(&inbox, "").await;
    assert_eq!(
        (
            count(&inbox, State::Unrouted).await,
            count(&inbox, State::Done).await
        ),
        (300, 1)
    );
    assert_eq!(
        ids(&inbox, &Filter::new().state(State::Unrouted))
            .await
            .len(),
        300
    );
    let purged = inbox.purge(&Filter::new()).await.unwrap();
    assert_eq!((purged.count(), purged.skipped()), (1, 300));

    assert_eq!(inbox.worker().on_any(succeed).drain().await.unwrap(), 300);
    assert_eq!(inbox.purge(&Filter::new()).await.unwrap().count(), 300);
}

async fn one_that_nobody_runs_shows_and_can_be_removed(db: Db) {
    let (inbox, ada) = (db.inbox().await, db.inbox().await.operator("ada"));
    for name in ["forgotten", "running"] {
        run_by(&inbox, name).await;
    }
    inbox
        .enqueue_all((0..300).map(|id| event(order(id, "paid", 0))))
        .await
        .unwrap();
    db.age(3600).await;
    assert_eq!(
        [
            run_by(&inbox, "").await.len(),
            run_by(&inbox, "running").await.len()
        ],
        [300; 2]
    );
    let consumers = inbox.consumers().await.unwrap();
    let seen: Vec<_> = consumers
        .iter()
        .map(|one| (one.name(), one.is_absent(), one.jobs(State::Waiting)))
        .collect();
    assert_eq!(
        seen,
        [
            (None, false, 0),
            (Some("forgotten"), true, 300),
            (Some("running"), false, 0)
        ]
    );

    assert_eq!(
        ada.clone()
            .dry_run()
            .remove_consumer("forgotten")
            .await
            .unwrap(),
        300
    );
    assert_eq!(ada.remove_consumer("forgotten").await.unwrap(), 300);
    assert_eq!(
        ada.remove_consumer("forgotten").await.unwrap_err().kind(),
        ErrorKind::NotFound
    );
    assert_eq!(inbox.purge(&Filter::new()).await.unwrap().count(), 300);
    add(&inbox, order("later", "paid", 0)).await;
    assert_eq!(
        inbox
            .consumer_stats("running")
            .await
            .unwrap()
            .jobs(State::Done),
        300
    );
    assert_eq!(
        db.texts("SELECT consumer FROM webhook_jobs ORDER BY consumer")
            .await,
        ["", "running"]
    );
}

async fn without_the_default_consumer_an_event_is_finished_with_the_others(db: Db) {
    let inbox = db.inbox().await;
    run_by(&inbox, "ledger").await;
    let id = add(&inbox, order(1, "paid", 0)).await;
    assert_eq!(
        (
            inbox.jobs(id).await.unwrap().len(),
            inbox.purge(&Filter::new()).await.unwrap().skipped()
        ),
        (1, 1)
    );
    assert_eq!(
        inbox.retry(&Filter::new()).await.unwrap_err().kind(),
        ErrorKind::NotFound
    );
    run_by(&inbox, "ledger").await;
    assert_eq!(inbox.purge(&Filter::new()).await.unwrap().count(), 1);

    add(&inbox, order(2, "paid", 0)).await;
    assert_eq!(run_by(&inbox, "").await, ["2"]);
}

async fn a_pause_queues_and_binds_other_replicas(db: Db) {
    let (inbox, ada) = (db.inbox().await, db.inbox().await.operator("ada"));
    run_by(&inbox, "receipts").await;
    let cases = [
        (Pause::all(), [0, 0]),
        (Pause::all().consumer(""), [0, 2]),
        (Pause::all().consumer("receipts").account("m1"), [2, 1]),
        (Pause::all().provider("acme"), [0, 0]),
        (Pause::all().provider("other"), [2, 2]),
        (Pause::all().account("m2"), [1, 1]),
    ];
    for (round, (pause, expected)) in cases.into_iter().enumerate() {
        assert!(ada.pause(&pause).await.unwrap() && !ada.pause(&pause).await.unwrap());
        assert_eq!(inbox.pauses().await.unwrap(), std::slice::from_ref(&pause));
        for account in ["m1", "m2"] {
            add_to(&inbox, "acme", account, &round.to_string()).await;
        }
        let ran = async || {
            [
                run_by(&inbox, "").await.len(),
                run_by(&inbox, "receipts").await.len(),
            ]
        };
        assert_eq!(ran().await, expected, "{pause}");
        assert!(ada.resume(&pause).await.unwrap());
        assert_eq!(ran().await, expected.map(|jobs| 2 - jobs), "{pause}");
    }
    assert!(
        all(&inbox)
            .await
            .iter()
            .all(|record| record.attempts() == 1)
    );
    assert_eq!(
        ada.pause(&Pause::all().consumer("reciepts"))
            .await
            .unwrap_err()
            .kind(),
        ErrorKind::NotFound
    );

    // A worker that has found its next jobs already starts none of them either.
    inbox
        .enqueue_all((0..9).map(|id| event(order(id, "paid", 0))))
        .await
        .unwrap();
    let pausing = inbox
        .worker()
        .concurrency(1)
        .on("acme", move |_: Job<Value>| {
            let ada = ada.clone();
            async move { Ok(ada.pause(&Pause::all()).await.map(drop)?) }
        });
    assert_eq!(pausing.drain().await.unwrap(), 1);
}

async fn a_paused_backlog_holds_up_no_other_account(db: Db) {
    let inbox = db.inbox().await;
    db.fill(3000, &[("account", "'paused'")]).await;
    inbox
        .operator("ada")
        .pause(&Pause::all().account("paused"))
        .await
        .unwrap();
    add_to(&inbox, "acme", "small", "paid").await;
    assert_eq!(run_by(&inbox, "").await, ["acme small paid"]);
}

async fn a_rate_limit_holds_over_all_workers(db: Db) {
    let (one, other) = (db.inbox().await, db.inbox().await);
    one.enqueue_all((0..30).map(|id| event(order(id, "paid", 0))))
        .await
        .unwrap();
    let [one, other] =
        [one, other].map(|inbox| inbox.worker().on("acme", succeed).rate_limit(20, ms(1000)));
    let (ours, theirs) = tokio::join!(one.drain(), other.drain());
    assert_eq!(ours.unwrap() + theirs.unwrap(), 30);
    // The limit is the result here, so a slow machine can only widen this.
    let span = db
        .number("SELECT max(started_at) - min(started_at) FROM webhook_results")
        .await;
    assert!(span >= 27 * 50_000, "30 jobs started within {span} µs");
}
