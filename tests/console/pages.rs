//! What the pages say.

use std::collections::BTreeSet;

use tower_webhook::console::Console;
use tower_webhook::delivery::{Identity, Payload, Scope};
use tower_webhook::inbox::{Filter, NewEvent, Origin, State};
use tower_webhook::providers::paystack;
use tower_webhook::testing::{Sender, Story};

use crate::database::Db;
use crate::site::{Site, by_headers};
use crate::world::World;

on_both_databases!(
    an_order_is_found_and_its_story_told,
    a_change_reads_as_its_payment_and_shows_nothing_that_is_masked,
    a_state_means_any_consumers_job,
    a_backlog_is_paged_and_counted_up_to_a_limit,
    an_open_circuit_needs_a_person,
    every_link_leads_to_a_page,
    a_closed_database_gives_a_plain_page,
);

async fn an_order_is_found_and_its_story_told(db: Db) {
    let world = World::new(db).await;
    let (site, done) = (world.site().await, world.own.done);
    for query in [
        "q=m1-order-77".to_owned(),
        format!("q=%23{done}"),
        "q=m1-order-77&since=2020-01-01".into(),
        "lookalikes=true&account=m1".into(),
    ] {
        assert_eq!(
            site.get(&format!("/events?{query}"))
                .await
                .has(&["2,500.00 NGN"])
                .events(),
            [i64::from(done)]
        );
    }
    let event = site.get(&format!("/events/{done}")).await;
    let event = event.has(&[
        "12345678901234567890.10",
        "/data/channel",
        "&quot;bank&quot;",
        "Attempt 1",
        " UTC",
    ]);
    let timeline = format!("/events/{done}/payment");
    event.has(&[&timeline]);
    site.get(&timeline).await.has(&[
        "Came again 2 times",
        "Handled by <bdi>(default), receipts",
        "2,500.00 NGN",
        "Paid",
    ]);
    let download = site.get(&format!("/events/{done}/body")).await;
    assert_eq!(
        download.text.as_bytes(),
        world.inbox.payload(done).await.unwrap().unwrap().body()
    );
    let polled = world
        .add(world.own.scope(), "a-subject", Origin::Poll)
        .await;
    assert_eq!(
        site.get("/events?q=+a-subject")
            .await
            .has(&["by poll"])
            .events(),
        [i64::from(polled)]
    );
    site.get("/failures")
        .await
        .has(&["no wallet for #", "2 dead", "Retry these"]);
    site.get("/refusals")
        .await
        .has(&["Signature mismatch", "Unverified", "2 requests"]);
    for query in ["state=x", "since=x", "before=x", "error=x", "environment=x"] {
        site.get(&format!("/events?{query}")).await.is(400);
    }
    for query in [
        "since=9999-12-30",
        "until=2001-01-01T00:00",
        "q=%00%FF",
        "before=-9223372036854775808",
    ] {
        assert!(
            site.get(&format!("/events?{query}"))
                .await
                .is(200)
                .events()
                .is_empty()
        );
    }
}

#[tokio::test]
async fn the_host_sets_how_its_own_providers_payments_are_read() {
    let world = World::new(Db::sqlite()).await;
    let payload = world.inbox.payload(world.own.done).await.unwrap().unwrap();
    world
        .inbox
        .enqueue(NewEvent::new(
            Scope::new("reseller"),
            payload,
            Identity::new(),
        ))
        .await
        .unwrap();
    let usual = world.site().await;
    let console = world.console().payments::<paystack::Event>("reseller");
    let configured = Site::of(console).await;
    usual
        .get("/events?provider=reseller")
        .await
        .is(200)
        .lacks(&["2,500.00 NGN"]);
    configured
        .get("/events?provider=reseller")
        .await
        .has(&["2,500.00 NGN"]);
}

async fn a_change_reads_as_its_payment_and_shows_nothing_that_is_masked(db: Db) {
    let (inbox, sender) = (db.inbox().await, Sender::new(paystack::PRESET).unwrap());
    let ledger = inbox.consumer("ledger").on_payment(async |_| Ok(()));
    ledger.subscribe().await.unwrap();
    let service = tower::Layer::layer(
        &tower_webhook::WebhookLayer::new(sender.provider()),
        inbox.service(),
    );
    for draft in sender
        .story(Story::Paid)
        .reference("order-77")
        .amount("2500 NGN".parse().unwrap())
        .drafts()
        .unwrap()
    {
        assert_eq!(
            tower::ServiceExt::oneshot(service.clone(), draft.request("/").unwrap())
                .await
                .unwrap()
                .status(),
            200
        );
    }
    ledger.drain().await.unwrap();
    let change = inbox
        .list(&Filter::new().origin(Origin::Change), 1)
        .await
        .unwrap()[0]
        .id();

    let site = Site::of(Console::new(inbox.clone(), by_headers())).await;
    site.get("/events?consumer=ledger")
        .await
        .has(&["payment.changed", "2,500.00 NGN"]);
    site.get(&format!("/events/{change}"))
        .await
        .has(&["2,500.00 NGN", "Paid", "order-77"]);
    let payment = site.get(&format!("/events/{change}/payment")).await.is(303);
    site.get(payment.header("location"))
        .await
        .has(&["Version 1", "Taken"]);
    site.get("/consumers").await.has(&["@payments"]);

    // A change also has the amount as `paid` and `net`.
    let site = Site::of(Console::new(inbox, by_headers()).mask(["amount"])).await;
    site.get(&format!("/events/{change}"))
        .await
        .has(&["withheld"])
        .lacks(&["2500.00", "2,500.00"]);
    site.get(&format!("/events/{change}/body")).await.is(404);
}

async fn a_state_means_any_consumers_job(db: Db) {
    let world = World::new(db).await;
    let id = world
        .add(world.own.scope(), "only-receipts", Origin::Poll)
        .await;
    world.work().await;
    world.inbox.dismiss(&Filter::new().id(id)).await.unwrap();
    let site = world.site().await;
    assert_eq!(
        site.get("/events?state=dead&account=m1").await.events(),
        [id, world.own.dead].map(i64::from)
    );
    site.get("/events?q=only-receipts")
        .await
        .has(&["bad\">Dead<", "(default)"])
        .lacks(&["badge good"]);
    assert!(
        site.get("/events?state=dismissed&account=m1&consumer=-")
            .await
            .events()
            .contains(&i64::from(id))
    );
    assert_eq!(
        site.get("/events?state=done&account=m1").await.events(),
        [i64::from(world.own.done)]
    );
}

async fn a_backlog_is_paged_and_counted_up_to_a_limit(db: Db) {
    let world = World::new(db).await;
    let named =
        |number| Identity::new().with_event(Some(if number < 120 { "few" } else { "many" }));
    let events = (0..1100).map(|number| {
        NewEvent::new(
            world.own.scope(),
            Payload::new(format!("[{number}]")),
            named(number),
        )
    });
    world.inbox.enqueue_all(events).await.unwrap();
    world.db.age(600).await;
    let site = world.site().await;
    site.get("/consumers").await.has(&["1,000+", "10 min"]);
    site.get("/")
        .await
        .has(&["1000 or more jobs are waiting: receipts"]);
    for (account, waiting) in [(None, 500), (Some("m1"), 500), (Some("rival"), 0)] {
        let filter = account.into_iter().fold(Filter::new(), Filter::account);
        assert_eq!(
            world.inbox.consumers_capped(&filter, 500).await.unwrap()[1].jobs(State::Waiting),
            waiting
        );
    }

    let (mut next, mut sizes, mut seen) = (
        Some("/events?state=waiting&event=few".to_owned()),
        Vec::new(),
        BTreeSet::new(),
    );
    while let Some(path) = next {
        let page = site.get(&path).await;
        sizes.push(page.events().len());
        seen.extend(page.events());
        next = page.values("rel=\"next\" href=\"").pop();
    }
    assert_eq!((sizes.iter().sum::<usize>(), seen.len()), (120, 120));
    assert!(sizes.iter().all(|size| *size <= 50));
}

async fn an_open_circuit_needs_a_person(db: Db) {
    let world = World::new(db).await;
    world
        .db
        .execute(
            "UPDATE webhook_consumers SET circuit_open_since = created_at WHERE name = 'receipts'",
        )
        .await;
    world.add(world.own.scope(), "waits", Origin::Poll).await;
    let site = world.site().await;
    site.get("/")
        .await
        .has(&["A destination is down, and 1 job is waiting: receipts"]);
    site.get("/consumers")
        .await
        .has(&["Circuit open", "Down since"]);
}

async fn every_link_leads_to_a_page(db: Db) {
    let world = World::new(db).await;
    let site = Site::start(axum::Router::new().nest_service("/ops/hooks", world.console())).await;
    let mut links = BTreeSet::new();
    for route in world
        .own
        .routes()
        .iter()
        .filter(|route| route.right == "view")
    {
        links.extend(
            site.get(&format!("/ops/hooks{}", route.path))
                .await
                .is(200)
                .values("href=\""),
        );
    }
    for link in links.iter().filter(|link| !link.starts_with('#')) {
        assert!(link.starts_with("/ops/hooks/"), "{link}");
        site.get(link).await.is(200);
    }
    site.get("/ops/hooks")
        .await
        .is(200)
        .has(&["href=\"/ops/hooks/events\""]);
}

async fn a_closed_database_gives_a_plain_page(db: Db) {
    let inbox = db.inbox().await;
    let site = Site::of(Console::new(inbox.clone(), by_headers())).await;
    site.get("/")
        .await
        .has(&["All is well", "No webhook has come yet"]);
    inbox.close().await;
    for path in [
        "/",
        "/payments",
        "/payments/pay_1",
        "/events",
        "/events/1",
        "/failures",
        "/refusals",
        "/consumers",
    ] {
        site.get(path)
            .await
            .is(503)
            .has(&["The database is not answering"]);
    }
    site.post("/events/1/retry", "").await.is(503);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_database_that_never_answers_gives_a_plain_page() {
    let db = Db::postgres().await;
    let site = Site::of(Console::new(db.inbox().await, by_headers())).await;
    let crate::database::Pool::Postgres(pool) = &db.pool else {
        unreachable!()
    };
    let mut holder = pool.begin().await.unwrap();
    sqlx::raw_sql("LOCK TABLE webhook_events")
        .execute(&mut *holder)
        .await
        .unwrap();
    let (page, action) = tokio::join!(site.get("/events"), site.post("/events/1/retry", ""));
    page.is(503).has(&["not answering"]);
    action.is(503).has(&["did not confirm"]);
    holder.rollback().await.unwrap();
    site.get("/events").await.is(200);
}
