//! `redact`, `purge` and retention reach all that holds a sender's data.

use std::time::Duration;

use serde_json::Value;
use tower_webhook::WebhookLayer;
use tower_webhook::delivery::Scope;
use tower_webhook::inbox::{Enqueued, Erased, Filter, Inbox, Job, JobError, Retention, State};

use crate::database::Db;
use crate::support::*;

on_both_databases!(
    after_a_redaction_the_marker_is_in_no_table,
    text_is_found_where_only_an_early_attempt_a_lookalike_or_a_refusal_has_it,
    a_purge_reaches_lookalikes_errors_and_old_refusals,
    retention_removes_what_is_old_and_finished_and_keeps_keys,
    a_customer_is_erased_everywhere_in_any_spelling,
    what_cannot_be_erased_is_named_with_its_reason,
    many_similar_texts_crowd_out_no_whole_match,
    an_erased_lookalike_does_not_come_back,
    an_event_and_its_released_lookalike_are_erased_together,
);

const DAY: Duration = Duration::from_hours(24);

/// Fails once, quoting the body.
async fn quoting(job: Job<Value>) -> Result<(), JobError> {
    if job.attempt() == 1 {
        Err(JobError::retry_in(ms(0), job.event().to_string()))
    } else {
        Ok(())
    }
}

/// An event with a failed attempt of each consumer, a look-alike and a refused copy, all of which
/// hold `marker`.
async fn leave_traces(inbox: &Inbox, id: &str, marker: &str) {
    let workers =
        [inbox.worker(), inbox.consumer("receipts")].map(|worker| worker.on("acme", quoting));
    workers[1].subscribe().await.unwrap();
    let body = noted(id, marker).replace('{', &format!(r#"{{"reference":"{marker}","#));
    for (provider, body) in [
        (with_secret("acme", "outdated"), body.clone()),
        (acme(), body),
        (acme(), noted(id, marker)),
    ] {
        let layer = WebhookLayer::new(provider).keep_refused(inbox.refusals());
        pass(&layer, inbox, "192.0.2.1", signed(SECRET, body)).await;
    }
    for worker in workers {
        worker.drain().await.unwrap();
    }
}

const EVERYWHERE: [&str; 5] = [
    "webhook_attempts",
    "webhook_events",
    "webhook_lookalikes",
    "webhook_refusals",
    "webhook_results",
];

async fn after_a_redaction_the_marker_is_in_no_table(db: Db) {
    let inbox = db.inbox().await;
    leave_traces(&inbox, "0", "bystander").await;
    for (id, filter) in [
        ("1", Filter::new().subject("1")),
        ("2", Filter::new().contains("marker")),
    ] {
        leave_traces(&inbox, id, "marker").await;
        let foreseen = inbox
            .operator("ada")
            .dry_run()
            .redact(&filter)
            .await
            .unwrap();
        assert_eq!(db.tables_holding("marker").await, EVERYWHERE);
        let changed = inbox.redact(&filter).await.unwrap();
        assert_eq!(
            (changed.count(), changed.refusals(), &changed),
            (1, 1, &foreseen)
        );
        assert_eq!(db.tables_holding("marker").await, [""; 0]);
        assert_eq!(inbox.redact(&filter).await.unwrap().count(), 0);
    }
    assert_eq!(db.tables_holding("bystander").await, EVERYWHERE);
}

async fn text_is_found_where_only_an_early_attempt_a_lookalike_or_a_refusal_has_it(db: Db) {
    let inbox = db.inbox().await;
    let layer = WebhookLayer::new(acme()).keep_refused(inbox.refusals());
    for (secret, body) in [
        (SECRET, noted(1, "")),
        (SECRET, noted(2, "")),
        (SECRET, noted(2, "marker")),
        ("wrong", noted(3, "marker")),
    ] {
        pass(&layer, &inbox, "192.0.2.1", signed(secret, body)).await;
    }
    let handle = async |job: Job<Value>| match (&*subject(&job), job.attempt()) {
        ("1", attempt @ ..3) => Err(JobError::retry_in(
            ms(0),
            if attempt == 1 { "marker" } else { "another" },
        )),
        _ => Ok(()),
    };
    inbox.worker().on("acme", handle).drain().await.unwrap();
    let changed = inbox
        .redact(&Filter::new().contains("marker"))
        .await
        .unwrap();
    assert_eq!((changed.count(), changed.refusals()), (2, 1));
    assert_eq!(db.tables_holding("marker").await, [""; 0]);
}

async fn a_purge_reaches_lookalikes_errors_and_old_refusals(db: Db) {
    let inbox = db.inbox().await;
    leave_traces(&inbox, "1", "marker").await;
    db.age(3600).await;
    leave_traces(&inbox, "2", "bystander").await;
    let changed = inbox
        .purge(&Filter::new().until(tower_webhook::Timestamp::now() - ms(60_000)))
        .await
        .unwrap();
    assert_eq!((changed.count(), changed.refusals()), (1, 1));
    assert_eq!(
        db.tables_holding("marker").await,
        ["webhook_events", "webhook_results"],
        "the reference and last errors"
    );
    assert_eq!(db.tables_holding("bystander").await, EVERYWHERE);

    inbox
        .insecure_forget(tower_webhook::Timestamp::MAX)
        .await
        .unwrap();
    for table in EVERYWHERE
        .into_iter()
        .chain(["webhook_duplicates", "webhook_event_actions"])
    {
        assert_eq!(
            db.number(&format!("SELECT count(*) FROM {table}")).await,
            0,
            "{table}"
        );
    }
}

async fn retention_removes_what_is_old_and_finished_and_keeps_keys(db: Db) {
    let inbox = db.inbox().await;
    leave_traces(&inbox, "1", "ancient").await;
    inbox
        .operator("ada")
        .retry_including_done(&Filter::new())
        .await
        .unwrap();
    inbox
        .enqueue_all((0..600).map(|id| event(noted(format!("many-{id}"), "ancient"))))
        .await
        .unwrap();
    inbox
        .consumer("receipts")
        .on("acme", succeed)
        .drain()
        .await
        .unwrap();
    inbox.worker().on("acme", succeed).drain().await.unwrap();
    let unfinished = add(&inbox, noted("2", "unfinished")).await;
    inbox
        .worker()
        .on("acme", async |_: Job<Value>| {
            Err(JobError::permanent("the cause"))
        })
        .drain()
        .await
        .unwrap();
    db.age(40 * 86_400).await;
    leave_traces(&inbox, "3", "recent").await;

    let by_default = db.inbox().await;
    by_default.close().await;
    assert!(
        db.tables_holding("ancient")
            .await
            .contains(&"webhook_lookalikes".to_owned())
    );

    let retention = Retention::new()
        .bodies(30 * DAY)
        .history(30 * DAY)
        .refusals(7 * DAY);
    let replicas = [(); 2].map(|()| {
        Inbox::builder()
            .retention(retention.clone())
            .connect(&db.url)
    });
    let _replicas = futures_util::future::try_join_all(replicas).await.unwrap();
    eventually(async || {
        db.tables_holding("ancient").await == ["webhook_events"]
            && inbox.actions(9).await.unwrap().is_empty()
    })
    .await;
    assert_eq!(db.number("SELECT count(body) FROM webhook_events").await, 2);
    assert_eq!(db.tables_holding("recent").await, EVERYWHERE);
    assert_eq!(
        inbox.history(unfinished).await.unwrap().attempts()[0].error(),
        Some("the cause")
    );
    assert_eq!(
        Server::storing(&inbox, acme())
            .await
            .send(noted("many-7", "ancient"))
            .await,
        200
    );
    assert_eq!(count(&inbox, State::Waiting).await, 0);
}

fn figures(erased: &Erased) -> ([u64; 3], Vec<String>) {
    let left = erased
        .left()
        .iter()
        .map(|one| format!("{} {}", one.place(), one.reason()));
    (
        [erased.events(), erased.refusals(), erased.notes()],
        left.collect(),
    )
}

async fn a_customer_is_erased_everywhere_in_any_spelling(db: Db) {
    let (inbox, texts, everywhere) = (db.inbox().await, ["zoé.marker@example.com"], Filter::new());
    leave_traces(&inbox, "0", "bystander").await;
    leave_traces(&inbox, "1", "ZOÉ.marker@example.com").await;
    for (id, spelling) in [
        (2, r"zo\u00e9.marker\u0040example.com"),
        (3, "?to=zo%C3%A9.marker%40example.com"),
    ] {
        add(&inbox, noted(id, "?").replace('?', spelling)).await;
    }
    let forged = signed("forged", noted(4, "zoé.marker@example.com"));
    pass(&WebhookLayer::new(acme()), &inbox, "192.0.2.1", forged).await;
    leave_traces(&inbox, "5", "bystander").await;
    let ada = inbox
        .operator("ada")
        .reason("zoé.marker@example.com has asked");
    ada.retry_including_done(&Filter::new().subject("0"))
        .await
        .unwrap();
    inbox.worker().on("acme", succeed).drain().await.unwrap();

    ada.mute(&inbox.concerns(&everywhere).await.unwrap()[0], None)
        .await
        .unwrap();

    let foreseen = ada
        .clone()
        .dry_run()
        .erase_customer(&texts, &everywhere)
        .await
        .unwrap();
    assert_eq!(
        db.tables_holding("marker").await.len(),
        EVERYWHERE.len() + ["actions", "mutes"].len()
    );
    let erased = ada.erase_customer(&texts, &everywhere).await.unwrap();
    assert_eq!(
        [figures(&foreseen), figures(&erased)],
        [([3, 2, 2], vec![]), ([3, 2, 2], vec![])]
    );
    assert_eq!(db.tables_holding("marker").await, [""; 0]);
    assert_eq!(db.tables_holding("bystander").await, EVERYWHERE);
}

async fn what_cannot_be_erased_is_named_with_its_reason(db: Db) {
    let (inbox, texts) = (db.inbox().await, ["ada@example.com"]);
    for (id, note) in [
        ("dead", texts[0]),
        (texts[0], ""),
        ("other", "nada@example.com"),
    ] {
        add(&inbox, noted(id, note)).await;
    }
    inbox
        .enqueue(event_in(
            Scope::new("acme").with_account("m2"),
            noted("theirs", texts[0]),
        ))
        .await
        .unwrap();
    let handle = async |job: Job<Value>| {
        if subject(&job) == "dead" {
            Err(JobError::permanent("no"))
        } else {
            Ok(())
        }
    };
    inbox.worker().on("acme", handle).drain().await.unwrap();

    let erased = inbox
        .operator("ada")
        .erase_customer(&texts, &Filter::new().account(""))
        .await
        .unwrap();
    let left = [
        "event 2 identifier",
        "event 3 similar",
        "event 1 unfinished",
    ]
    .map(str::to_owned);
    assert_eq!(figures(&erased), ([1, 0, 0], left.into()));
    let whole = all(&inbox)
        .await
        .into_iter()
        .filter(|event| event.body_size().is_some());
    assert_eq!(
        whole.map(|event| i64::from(event.id())).collect::<Vec<_>>(),
        [4, 3, 1]
    );
}

async fn many_similar_texts_crowd_out_no_whole_match(db: Db) {
    let inbox = db.inbox().await;
    inbox
        .worker()
        .on("acme", succeed)
        .subscribe()
        .await
        .unwrap();
    inbox
        .enqueue_all((0..1100).map(|id| event(noted(id, "bookmarkers"))))
        .await
        .unwrap();
    let unfinished = add(&inbox, noted("last", "marker")).await;
    let erased = inbox
        .operator("ada")
        .erase_customer(&["marker"], &Filter::new())
        .await
        .unwrap();
    assert_eq!(erased.left_count(), 1101);
    assert!(
        figures(&erased)
            .1
            .contains(&format!("event {unfinished} unfinished"))
    );
}

async fn an_erased_lookalike_does_not_come_back(db: Db) {
    let inbox = db.inbox().await;
    let server = Server::storing(&inbox, acme()).await;
    let send_all = async || {
        for (id, note) in [(1, "a"), (2, "a"), (1, "marker"), (2, "marker")] {
            assert_eq!(server.send(noted(id, note)).await, 200);
        }
    };
    send_all().await;
    let lookalike = inbox.lookalikes(1.into()).await.unwrap()[0].id();
    let Ok(Enqueued::Stored(released)) = inbox.operator("ada").release(1.into(), lookalike).await
    else {
        panic!()
    };
    inbox.worker().on("acme", succeed).drain().await.unwrap();
    inbox.redact(&Filter::new().id(released)).await.unwrap();
    inbox.purge(&Filter::new().id(2.into())).await.unwrap();

    send_all().await;
    assert_eq!(db.tables_holding("marker").await, [""; 0]);
    assert!(
        ids(&inbox, &Filter::new().with_lookalikes())
            .await
            .is_empty()
    );
    assert!(inbox.lookalikes(2.into()).await.unwrap().is_empty());
}

async fn an_event_and_its_released_lookalike_are_erased_together(db: Db) {
    let inbox = db.inbox().await;
    for id in ["redacted", "forgotten"] {
        leave_traces(&inbox, id, "marker").await;
        let original = inbox.list(&Filter::new().subject(id), 1).await.unwrap()[0].id();
        let lookalike = inbox.lookalikes(original).await.unwrap()[0].id();
        inbox
            .operator("ada")
            .release(original, lookalike)
            .await
            .unwrap();
    }
    for worker in [inbox.worker(), inbox.consumer("receipts")] {
        worker.on("acme", quoting).drain().await.unwrap();
    }
    assert_eq!(
        inbox
            .redact(&Filter::new().subject("redacted"))
            .await
            .unwrap()
            .count(),
        2
    );
    assert_eq!(
        db.texts("SELECT subject FROM webhook_lookalikes").await,
        ["forgotten"]
    );

    assert_eq!(
        inbox
            .insecure_forget(tower_webhook::Timestamp::MAX)
            .await
            .unwrap()
            .count(),
        4
    );
    for table in [
        "events",
        "results",
        "attempts",
        "lookalikes",
        "duplicates",
        "event_actions",
    ] {
        assert_eq!(
            db.texts(&format!("SELECT 'left' FROM webhook_{table}"))
                .await,
            [""; 0],
            "{table}"
        );
    }
}
