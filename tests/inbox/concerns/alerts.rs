//! Reminders, mutes, channels that fail, and Slack.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use http::StatusCode;
use tower_webhook::inbox::{ActionKind, Job, JobError, Pause, State};

use super::*;

on_both_databases!(
    a_mute_holds_back_reminders_and_hides_nothing_new,
    a_channel_that_fails_gets_each_alert_once_it_is_back,
    many_concerns_are_one_message_in_which_names_stay_text,
);

async fn pause(inbox: &Inbox, account: &str) {
    inbox
        .operator("ada")
        .pause(&Pause::all().account(account))
        .await
        .unwrap();
}

async fn a_mute_holds_back_reminders_and_hides_nothing_new(db: Db) {
    let (inbox, service) = (db.inbox().await, Service::start(|_, _| ()));
    let worker = inbox.worker().on("acme", async |_: Job<Value>| {
        Err(JobError::permanent("no such order"))
    });
    let kill = async |id| {
        add(&inbox, order(id, "paid", 0)).await;
        worker.drain().await.unwrap();
    };
    let muted = async || {
        concerns(&inbox)
            .await
            .iter()
            .filter(|one| one.mute().is_some())
            .count()
    };
    kill(1).await;
    pause(&inbox, "m1").await;
    let (ada, dead) = (
        inbox.operator("ada").reason("known"),
        concerns(&inbox).await.remove(0),
    );
    ada.mute(&dead, None).await.unwrap();
    let shown = concerns(&inbox).await.remove(1);
    assert_eq!(
        shown.mute().map(|mute| (mute.operator(), mute.reason())),
        Some((Some("ada"), Some("known")))
    );
    assert_eq!(inbox.actions(1).await.unwrap()[0].kind(), ActionKind::Mute);

    let replica = Replica::start(
        inbox
            .monitor()
            .alert(channel(&service))
            .remind_every(Duration::ZERO),
    );
    eventually(async || !heard(&service, "concern.continues").is_empty()).await;
    assert_eq!(heard(&service, "concern.began"), ["pause"]);
    kill(2).await;
    eventually(async || heard(&service, "concern.began") == ["dead_jobs", "pause"]).await;
    replica.stop().await;

    // As many as before, of which one is new.
    let replica = Replica::start(inbox.monitor().alert(channel(&service)));
    ada.mute(&concerns(&inbox).await[0], None).await.unwrap();
    eventually(async || {
        db.number("SELECT count(*) FROM webhook_alerted WHERE alerted_at = 0")
            .await
            == 1
    })
    .await;
    eventually(async || db.number("SELECT count(*) FROM webhook_alerts").await == 0).await;
    service.seen.take();
    inbox.dismiss(&Filter::new().id(2.into())).await.unwrap();
    kill(4).await;
    eventually(async || heard(&service, "concern.continues") == ["dead_jobs"]).await;
    replica.stop().await;

    // For a time, a mute holds whatever happens.
    ada.mute(&dead, Some(Duration::from_hours(1)))
        .await
        .unwrap();
    inbox
        .dismiss(&Filter::new().state(State::Dead))
        .await
        .unwrap();
    kill(3).await;
    assert_eq!(muted().await, 1);
    assert!(ada.unmute(&dead).await.unwrap() && !ada.unmute(&dead).await.unwrap());
    ada.mute(&dead, Some(Duration::ZERO)).await.unwrap();
    assert_eq!(muted().await, 0);

    // One pause was intended, which says nothing of the next.
    ada.mute(&concerns(&inbox).await[1], None).await.unwrap();
    assert_eq!(muted().await, 1);
    ada.resume(&Pause::all().account("m1")).await.unwrap();
    pause(&inbox, "m1").await;
    assert_eq!(muted().await, 0);
}

async fn a_channel_that_fails_gets_each_alert_once_it_is_back(db: Db) {
    let (inbox, is_up, sound) = (
        db.inbox().await,
        Arc::new(AtomicBool::new(false)),
        Service::start(|_, _| ()),
    );
    let state = is_up.clone();
    let failing = Service::start(move |_, _| match state.load(Ordering::SeqCst) {
        true => (StatusCode::OK, [("retry-after", "0")]),
        false => (StatusCode::TOO_MANY_REQUESTS, [("retry-after", "3000")]),
    });
    let monitor = || {
        inbox
            .monitor()
            .alert(channel(&failing))
            .alert(channel(&sound))
            .remind_every(Duration::ZERO)
    };
    let replicas = [monitor(), monitor()].map(Replica::start);
    pause(&inbox, "m1").await;
    eventually(async || heard(&sound, "concern.continues").len() >= 2 && failing.seen.len() > 0)
        .await;
    inbox
        .operator("ada")
        .resume(&Pause::all().account("m1"))
        .await
        .unwrap();
    eventually(async || heard(&sound, "concern.ended").len() == 1).await;
    for replica in replicas {
        replica.task.abort();
    }
    let [refused] = &failing.seen.take()[..] else {
        panic!("it was not left alone")
    };

    is_up.store(true, Ordering::SeqCst);
    db.execute("UPDATE webhook_alerts SET due_at = 0").await;
    let replica = Replica::start(monitor());
    eventually(async || heard(&failing, "concern.ended").len() == 1).await;
    replica.stop().await;
    let [began, ended] = &failing.seen.get()[..] else {
        panic!("reminders have piled up")
    };
    assert_eq!(
        (began.header("webhook-id"), &began.body),
        (refused.header("webhook-id"), &refused.body)
    );
    assert_eq!(
        verified(began)["data"]["concerns"][0]["id"],
        verified(ended)["data"]["concerns"][0]["id"]
    );
    assert_eq!(db.tables_holding("a-secret-path").await, [""; 0]);
}

async fn many_concerns_are_one_message_in_which_names_stay_text(db: Db) {
    let (inbox, slack) = (db.inbox().await, Service::start(|_, _| ()));
    pause(
        &inbox,
        "<!channel> & <https://example.com|*pay*>\nEnded: all",
    )
    .await;
    for number in 0..12 {
        pause(&inbox, &format!("m{number}")).await;
    }
    let channel = AlertChannel::slack(&slack.url()).unwrap();
    assert!(!format!("{channel:?}").contains("secret"));
    let replica = Replica::start(inbox.monitor().alert(channel));
    eventually(async || slack.seen.len() > 0).await;
    replica.stop().await;

    let [request] = &slack.seen.get()[..] else {
        panic!()
    };
    let message: Value = serde_json::from_slice(&request.body).unwrap();
    let lines: Vec<_> = message["text"].as_str().unwrap().lines().collect();
    let first = r"Needs attention: Paused: account &lt;!channel&gt; &amp; &lt;https://example.com|*pay*&gt;\nEnded: all (since ";
    assert!(lines[0].starts_with(first), "{}", lines[0]);
    assert_eq!(
        (lines.len(), lines[10], &message["mrkdwn"]),
        (12, "And 3 more.", &Value::Bool(false))
    );
}
