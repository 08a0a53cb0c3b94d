//! What the inbox tells an operator is so: counts, groups, names, holds, and what an action takes.

use std::time::Duration;

use http::StatusCode;
use serde_json::Value;
use tower::Layer;
use tower_webhook::WebhookLayer;
use tower_webhook::delivery::Scope;
use tower_webhook::inbox::{ErrorKind, Filter, Hold, Inbox, Job, JobError, Pause, Progress, State};

use crate::database::Db;
use crate::destination::Service;
use crate::support::*;

on_both_databases!(
    a_count_is_the_length_of_its_list_or_says_that_it_is_capped,
    groups_differ_by_status_and_by_the_start_of_the_answer,
    a_group_past_the_limit_has_its_true_first_failure,
    the_first_failure_need_not_be_of_the_oldest_events,
    failures_are_chosen_by_when_they_failed,
    typed_names_find_known_ones_and_others_are_refused,
    a_source_is_known_before_its_first_event,
    a_waiting_job_says_what_holds_it,
    a_dismissed_job_is_listed_with_who_and_why_and_is_no_success,
    an_action_takes_only_what_was_shown,
    reverifying_tells_its_progress_and_its_lookalikes,
);

async fn die(_: Job<Value>) -> Result<(), JobError> {
    Err(JobError::permanent("no"))
}

async fn add_orders(inbox: &Inbox, ids: std::ops::Range<u32>) {
    inbox
        .enqueue_all(ids.map(|id| event(order(id, "paid", 0))))
        .await
        .unwrap();
}

async fn a_count_is_the_length_of_its_list_or_says_that_it_is_capped(db: Db) {
    let inbox = db.inbox().await;
    let receipts = inbox.consumer("receipts").on("acme", succeed);
    receipts.subscribe().await.unwrap();
    add_orders(&inbox, 0..23).await;
    receipts.drain().await.unwrap();
    inbox.worker().on("acme", succeed).drain().await.unwrap();
    let done = Filter::new().state(State::Done);
    assert_eq!(
        (
            count(&inbox, State::Done).await,
            ids(&inbox, &done).await.len()
        ),
        (46, 23)
    );
    for (limit, expected) in [(1000, (23, false)), (23, (23, false)), (22, (22, true))] {
        let counted = inbox.count(&done, limit, Duration::MAX).await.unwrap();
        assert_eq!((counted.value(), counted.is_capped()), expected);
    }
    let hurried = inbox
        .count(&Filter::new().provider("other"), 1, Duration::ZERO)
        .await
        .unwrap();
    assert_eq!((hurried.value(), hurried.is_capped()), (0, true));
}

async fn groups_differ_by_status_and_by_the_start_of_the_answer(db: Db) {
    let inbox = db.inbox().await;
    let service = Service::start(|seen, _| match seen.subject() {
        id @ ("0" | "1" | "2") => (StatusCode::UNPROCESSABLE_ENTITY, format!("no order {id}")),
        id @ ("3" | "4") => (StatusCode::INTERNAL_SERVER_ERROR, format!("no order {id}")),
        _ => (
            StatusCode::UNPROCESSABLE_ENTITY,
            "unknown currency".to_owned(),
        ),
    });
    let ledger = inbox
        .consumer("ledger")
        .forward(service.destination())
        .max_attempts(1);
    ledger.subscribe().await.unwrap();
    add_orders(&inbox, 0..6).await;
    ledger.drain().await.unwrap();

    let errors = inbox.errors(&Filter::new(), 100).await.unwrap();
    let groups: Vec<_> = errors
        .groups()
        .iter()
        .map(|group| (group.pattern(), group.total()))
        .collect();
    let expected = [
        ("the destination answered 422: no order #", 3),
        ("the destination answered 500: no order #", 2),
        ("the destination answered 422: unknown currency", 1),
    ];
    assert_eq!(groups, expected);
    let second = Filter::new()
        .consumer("ledger")
        .error_group(errors.groups()[1].id());
    assert_eq!(inbox.retry(&second).await.unwrap().count(), 2);
    assert_eq!(ids(&inbox, &Filter::new().retrying()).await, [5, 4]);
}

async fn a_group_past_the_limit_has_its_true_first_failure(db: Db) {
    let inbox = db.inbox().await;
    let worker = inbox.worker().on("acme", async |job: Job<Value>| {
        Err(JobError::permanent(if subject(&job) == "late" {
            "another"
        } else {
            "no"
        }))
    });
    let first = add(&inbox, order("first", "paid", 0)).await;
    worker.drain().await.unwrap();
    db.age(86_400).await;
    add_orders(&inbox, 0..300).await;
    let late = add(&inbox, order("late", "paid", 0)).await;
    worker.drain().await.unwrap();

    // With a limit of 2, the search for the first failures gives up before it reaches the late one.
    for (limit, late_is_known) in [(100, true), (2, false)] {
        let errors = inbox.errors(&Filter::new(), limit).await.unwrap();
        let group = |pattern| {
            errors
                .groups()
                .iter()
                .find(|group| group.pattern() == pattern)
                .unwrap()
        };
        let (common, rare) = (group("no"), group("another"));
        assert_eq!(
            (common.first_failure().id(), common.is_first_known()),
            (first, true)
        );
        assert_eq!(
            (rare.first_failure().id(), rare.is_first_known()),
            (late, late_is_known)
        );
        assert!(!errors.is_complete());
    }
}

async fn the_first_failure_need_not_be_of_the_oldest_events(db: Db) {
    let (inbox, held) = (db.inbox().await, Pause::all().account("held"));
    let worker = inbox.worker().on("acme", die);
    inbox.operator("ada").pause(&held).await.unwrap();
    let of_held = |id| {
        event_in(
            Scope::new("acme").with_account("held"),
            order(id, "paid", 0),
        )
    };
    inbox.enqueue_all((0..300).map(of_held)).await.unwrap();
    let first = add(&inbox, order("first", "paid", 0)).await;
    worker.drain().await.unwrap();
    db.age(3600).await;
    inbox.operator("ada").resume(&held).await.unwrap();
    add_orders(&inbox, 0..150).await;
    worker.drain().await.unwrap();

    let errors = inbox.errors(&Filter::new(), 100).await.unwrap();
    let group = &errors.groups()[0];
    assert_eq!(
        (group.first_failure().id(), group.is_first_known()),
        (first, true)
    );
}

async fn failures_are_chosen_by_when_they_failed(db: Db) {
    let (inbox, worker) = (db.inbox().await, |inbox: &Inbox| {
        inbox.worker().on("acme", die)
    });
    add_orders(&inbox, 1..3).await;
    worker(&inbox).drain().await.unwrap();
    add(&inbox, order(3, "paid", 0)).await;
    db.age(86_400).await;
    inbox.retry(&Filter::new().id(2.into())).await.unwrap();
    worker(&inbox).drain().await.unwrap();

    let morning = inbox.now().await.unwrap() - Duration::from_hours(1);
    assert_eq!(
        ids(&inbox, &Filter::new().failed_since(morning)).await,
        [3, 2]
    );
    assert_eq!(ids(&inbox, &Filter::new().failed_until(morning)).await, [1]);
    let twice = record(&inbox, 2.into()).await;
    assert!(twice.first_failed_at().unwrap() < morning && twice.failed_at().unwrap() > morning);
}

async fn typed_names_find_known_ones_and_others_are_refused(db: Db) {
    let inbox = db.inbox().await;
    inbox
        .consumer("ledger")
        .on("mercado-pago", succeed)
        .subscribe()
        .await
        .unwrap();
    for account in ["m1", "shop", "Shop", ""] {
        inbox
            .enqueue(event_in(
                Scope::new("acme").with_account(account),
                order(1, "paid", 0),
            ))
            .await
            .unwrap();
    }
    // The oldest inboxes have no counts of their accounts.
    inbox.close().await;
    db.execute("DELETE FROM webhook_accounts").await;
    let inbox = db.inbox().await;

    inbox
        .declare([Scope::new("mercado-pago").with_account("m4")])
        .await;
    let typed = Pause::all()
        .provider("Mercado Pago")
        .account("m4 ")
        .consumer(" LEDGER");
    let meant = Pause::all()
        .provider("mercado-pago")
        .account("m4")
        .consumer("ledger");
    assert_eq!(inbox.resolve_pause(typed).await.unwrap(), meant);
    for (typed, expected) in [("M1 ", 1), ("Shop", 3), ("", 4)] {
        let filter = inbox
            .resolve(Filter::new().provider("ACME").account(typed))
            .await
            .unwrap();
        assert_eq!(ids(&inbox, &filter).await, [expected]);
    }
    for (filter, kind) in [
        (Filter::new().provider("acne"), ErrorKind::NotFound),
        (Filter::new().account(" "), ErrorKind::NotFound),
        (Filter::new().consumer("leger"), ErrorKind::NotFound),
        (Filter::new().account("SHOP"), ErrorKind::Config),
    ] {
        assert_eq!(inbox.resolve(filter).await.unwrap_err().kind(), kind);
    }
    inbox
        .declare([Scope::new("depot").with_account("shop")])
        .await;
    let mismatch = inbox
        .resolve_pause(Pause::all().provider("depot").account("m1"))
        .await
        .unwrap_err();
    assert_eq!(mismatch.kind(), ErrorKind::NotFound);
    assert!(
        mismatch
            .to_string()
            .contains("the provider depot has no account named m1"),
        "{mismatch}"
    );
    let own = inbox.names(&Filter::new().account("m1")).await.unwrap();
    assert_eq!(
        own.providers().chain(own.accounts()).collect::<Vec<_>>(),
        ["acme", "m1"]
    );
}

async fn a_source_is_known_before_its_first_event(db: Db) {
    let (server, command) = (db.inbox().await, db.inbox().await);
    let _service = WebhookLayer::new(acme().account("m1")).layer(server.service());
    server
        .declare([Scope::new("other").with_account("m2")])
        .await;
    let names = command.names(&Filter::new()).await.unwrap();
    assert_eq!(
        names
            .providers()
            .chain(names.accounts())
            .collect::<Vec<_>>(),
        ["acme", "other", "m1", "m2"]
    );
}

async fn a_waiting_job_says_what_holds_it(db: Db) {
    let inbox = subscribed(db.inbox().await).await;
    let (ada, pauses) = (
        inbox.operator("ada"),
        [Pause::all().provider("acme"), Pause::all().consumer("")],
    );
    let (first, _) = (
        add(&inbox, order(1, "pending", 0)).await,
        add(&inbox, order(1, "paid", 1)).await,
    );
    let stuck = run(inbox
        .worker()
        .on("acme", |_: Job<Value>| std::future::pending()));
    eventually(async || record(&inbox, first).await.state() == State::Running).await;
    for pause in pauses.iter().chain([&Pause::all().account("m2")]) {
        ada.pause(pause).await.unwrap();
    }
    let holds = inbox.holds(&all(&inbox).await).await.unwrap();
    let [by_provider, by_consumer] = pauses.clone().map(Hold::Paused);
    assert_eq!(
        holds,
        [vec![by_consumer, by_provider, Hold::Behind(first)], vec![]]
    );
    assert!(pauses[0].overlaps(&pauses[1]) && !pauses[0].overlaps(&Pause::all().provider("other")));

    stuck.kill().await;
    inbox.close().await;
    db.age(3600).await;
    let inbox = db.inbox().await;
    assert!(inbox.holds(&all(&inbox).await).await.unwrap()[0].contains(&Hold::NoWorker));
}

async fn a_dismissed_job_is_listed_with_who_and_why_and_is_no_success(db: Db) {
    let inbox = db.inbox().await;
    let receipts = inbox.consumer("receipts").on("acme", die);
    receipts.subscribe().await.unwrap();
    add_orders(&inbox, 0..40).await;
    receipts.drain().await.unwrap();
    let handle = async |job: Job<Value>| {
        if subject(&job) == "0" {
            die(job).await
        } else {
            Ok(())
        }
    };
    inbox.worker().on("acme", handle).drain().await.unwrap();
    inbox
        .operator("ada")
        .reason("booked by hand")
        .dismiss(&Filter::new())
        .await
        .unwrap();
    inbox
        .operator("bob")
        .dismiss(&Filter::new().consumer("receipts"))
        .await
        .unwrap();

    assert_eq!(
        [
            count(&inbox, State::Done).await,
            count(&inbox, State::Dismissed).await
        ],
        [39, 41]
    );
    assert_eq!(ids(&inbox, &Filter::new().state(State::Done)).await, [0; 0]);
    assert_eq!(ids(&inbox, &Filter::new().failing()).await, [0; 0]);
    let dismissed = Filter::new().state(State::Dismissed);
    assert_eq!(
        ids(&inbox, &dismissed).await,
        Vec::from_iter((1..=40).rev())
    );
    assert_eq!(ids(&inbox, &dismissed.consumer("")).await, [1]);
    let jobs = inbox.jobs(1.into()).await.unwrap();
    let by = jobs.iter().map(|job| {
        job.dismissal()
            .map(|action| (action.operator().unwrap(), action.reason()))
    });
    assert_eq!(
        by.collect::<Vec<_>>(),
        [Some(("ada", Some("booked by hand"))), Some(("bob", None))]
    );
}

async fn an_action_takes_only_what_was_shown(db: Db) {
    let inbox = db.inbox().await;
    add_orders(&inbox, 1..4).await;
    inbox.worker().on("acme", die).drain().await.unwrap();
    let (ada, everything) = (
        inbox.operator("ada").as_of(inbox.now().await.unwrap()),
        Filter::new(),
    );
    assert_eq!(
        ada.clone()
            .dry_run()
            .dismiss(&everything)
            .await
            .unwrap()
            .count(),
        3
    );
    assert_eq!(
        ada.clone()
            .dry_run()
            .redact(&everything)
            .await
            .unwrap()
            .count(),
        0
    );

    tokio::time::sleep(ms(5)).await;
    inbox.retry(&Filter::new().id(2.into())).await.unwrap();
    add(&inbox, order(4, "paid", 0)).await;
    inbox.worker().on("acme", die).drain().await.unwrap();
    let changed = ada.dismiss(&everything).await.unwrap();
    assert_eq!((changed.count(), changed.skipped()), (2, 1));
    assert_eq!(ids(&inbox, &Filter::new().state(State::Dead)).await, [4, 2]);
    assert_eq!(
        ada.redact(&everything).await.unwrap().count(),
        0,
        "they were unfinished when it was shown"
    );
}

async fn reverifying_tells_its_progress_and_its_lookalikes(db: Db) {
    let (inbox, progress) = (db.inbox().await, Progress::new());
    let outdated = WebhookLayer::new(with_secret("acme", "outdated"));
    for (secret, body) in [
        (SECRET, noted(1, "a")),
        (SECRET, noted(1, "a")),
        (SECRET, noted(1, "b")),
        ("forged", noted(2, "a")),
    ] {
        pass(&outdated, &inbox, "192.0.2.1", signed(secret, body)).await;
    }
    let result = inbox
        .operator("ada")
        .progress(&progress)
        .reverify(&acme(), &Filter::new())
        .await
        .unwrap();
    assert_eq!(
        [
            result.recovered(),
            result.duplicates(),
            result.lookalikes(),
            result.left()
        ],
        [1; 4]
    );
    assert_eq!((progress.done(), progress.total()), (4, Some(4)));
}
