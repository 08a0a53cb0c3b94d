use tower_webhook::delivery::Scope;
use tower_webhook::inbox::{Filter, Origin, State};

use crate::database::Db;
use crate::site::Site;
use crate::world::World;

on_both_databases!(
    a_retry_runs_one_consumers_job,
    a_bulk_action_takes_only_what_it_counted,
    a_key_vouches_only_for_its_own_account,
    a_key_with_no_account_vouches_for_all_only_when_asked,
    an_unrouted_event_is_replayed_to_one_consumer,
    an_abandoned_watch_starts_afresh,
);

async fn a_retry_runs_one_consumers_job(db: Db) {
    let world = World::new(db).await;
    let (site, dead) = (world.site().await, world.own.dead);
    let page = site
        .submit(
            &format!("/events/{dead}/retry"),
            "consumer=receipts&reason=the+mailer+is+back",
        )
        .await;
    page.has(&["1 job will run again", "the mailer is back"]);
    assert_eq!(world.states(dead).await, [State::Dead, State::Waiting]);
    site.submit(&format!("/events/{dead}/redact"), "")
        .await
        .has(&["Nothing was erased"]);
}

async fn a_bulk_action_takes_only_what_it_counted(db: Db) {
    let world = World::new(db).await;
    let site = world.site().await;
    let fails_later = world.add(world.own.scope(), "earlier", Origin::Poll).await;
    let question = site
        .get("/events/retry?account=m1")
        .await
        .has(&["Retry 2 jobs?"]);
    assert!(world.actions().await.is_empty());
    let arrives_later = world.add(world.own.scope(), "later", Origin::Poll).await;
    world.work().await;

    site.post("/events/retry?account=m1", "").await.is(400);
    site.submit("/events/retry?account=m1", &question.jobs())
        .await
        .has(&["2 jobs will run again"]);
    assert_eq!(world.states(world.own.dead).await, [State::Waiting; 2]);
    for untouched in [fails_later, arrives_later, world.rival.dead] {
        assert_eq!(world.states(untouched).await, [State::Dead; 2]);
    }
}

async fn a_key_vouches_only_for_its_own_account(db: Db) {
    let world = World::new(db).await;
    let console =
        tower_webhook::console::Console::new(world.inbox.clone(), crate::site::by_headers());
    let site = Site::of(console.reverify_with([
        world.own.rotated.clone(),
        world.rival.rotated_for_all.clone(),
    ]))
    .await;
    let forms = site
        .get("/refusals")
        .await
        .values("method=\"post\" action=\"");
    let forms: Vec<_> = forms
        .into_iter()
        .filter(|form| !form.contains("accounts=all"))
        .collect();
    assert_eq!(forms.len(), 1);
    site.post(
        "/refusals/reverify",
        "provider=paystack&account=rival&until=2999-01-01",
    )
    .await
    .is(404);
    site.submit("/refusals/reverify", "provider=paystack&until=2999-01-01")
        .await
        .has(&["Recovered 0 events"]);
    site.submit(&forms[0], "")
        .await
        .has(&["Recovered 1 event."]);
    assert_eq!(site.get("/events?q=m1-order-79").await.events().len(), 1);
}

async fn a_key_with_no_account_vouches_for_all_only_when_asked(db: Db) {
    let world = World::new(db).await;
    let console =
        tower_webhook::console::Console::new(world.inbox.clone(), crate::site::by_headers());
    let site = Site::of(console.reverify_with([world.rival.rotated_for_all.clone()])).await;
    let untried = site
        .submit("/refusals/reverify", "provider=paystack&until=2999-01-01")
        .await;
    let forms = untried
        .has(&["Recovered 0 events", "not tried: 2."])
        .values("method=\"post\" action=\"");
    let [form] = &forms[..] else {
        panic!("{forms:?}")
    };
    for confined in ["rival", ""].map(|account| site.with("x-account", account)) {
        confined
            .get("/refusals")
            .await
            .is(200)
            .lacks(&["accounts=all"]);
        confined.post(form, "").await.is(404);
    }
    site.submit(form, "")
        .await
        .has(&["Recovered 1 event.", "Still refused: 1."])
        .lacks(&["not tried"]);
    assert_eq!(
        site.get("/events?q=rival-order-79&account=rival")
            .await
            .events()
            .len(),
        1
    );
}

async fn an_unrouted_event_is_replayed_to_one_consumer(db: Db) {
    let world = World::new(db).await;
    let (site, id) = (
        world.site().await,
        world
            .add(Scope::new("acme").with_account("m1"), "x", Origin::Poll)
            .await,
    );
    let (page, replay) = (format!("/events/{id}"), format!("/events/{id}/replay"));
    assert_eq!(
        site.get("/events?state=unrouted")
            .await
            .has(&["neutral\">Unrouted<"])
            .events(),
        [i64::from(id)]
    );
    assert!(
        !site
            .get("/events?state=done")
            .await
            .events()
            .contains(&i64::from(id))
    );
    assert_eq!(
        site.get(&page).await.values("<option value=\""),
        ["", "-", "receipts"]
    );

    // A merchant could otherwise send its own event to another's destination.
    for (viewer, status) in [
        (site.with("x-account", "m1"), 404),
        (site.with("x-lacks", "act"), 403),
    ] {
        viewer
            .get(&page)
            .await
            .has(&["Unrouted"])
            .lacks(&["Replay", "receipts"]);
        viewer.post(&replay, "consumer=receipts").await.is(status);
    }
    site.post(&replay, "").await.is(400);
    site.post(&replay, "consumer=nobody").await.is(404);
    assert!(world.actions().await.is_empty());

    site.submit(&replay, "consumer=receipts&reason=left+out")
        .await
        .has(&["now has a job", "Job of", "left out"]);
    site.submit(&replay, "consumer=-")
        .await
        .has(&["Nothing was changed"]);
    assert_eq!(
        (world.states(id).await, world.actions().await),
        (vec![State::Waiting], vec!["replay by ada".into()])
    );
}

async fn an_abandoned_watch_starts_afresh(db: Db) {
    let world = World::new(db).await;
    let watch = "provider=paystack&account=m1&kind=transfer&subject=m1-payout";
    world
        .site()
        .await
        .submit("/watches/restart", watch)
        .await
        .has(&["started afresh"]);
    let own = Filter::new().account("m1");
    assert!(
        world
            .inbox
            .abandoned_watches(&own, 9)
            .await
            .unwrap()
            .is_empty()
    );
    assert_eq!(world.inbox.watches(&own, 9).await.unwrap()[0].polls(), 0);
    assert_eq!(
        world
            .inbox
            .abandoned_watches(&Filter::new(), 9)
            .await
            .unwrap()
            .len(),
        1
    );
}
