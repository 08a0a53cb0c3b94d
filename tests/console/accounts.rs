//! A viewer who is confined to one account.

use tower_webhook::inbox::{Job, Origin, Pause, State};

use crate::database::Db;
use crate::world::World;

on_both_databases!(
    no_route_reaches_another_accounts_ids,
    no_list_count_or_chart_includes_another_account
);

async fn no_route_reaches_another_accounts_ids(db: Db) {
    let world = World::new(db).await;
    world
        .inbox
        .operator("")
        .pause(&Pause::all().provider("paystack").account("rival"))
        .await
        .unwrap();
    let site = world.site().await.with("x-account", "m1");
    let nothing = site.get("/events/999").await.is(404).text;
    for route in world.rival.routes() {
        let answer = route.ask(&site).await.lacks(&["rival"]);
        let is_general = route.form.is_empty()
            && !route.path.contains("rival")
            && !route.path.contains(char::is_numeric);
        match answer.status {
            200 => assert!(is_general, "{}", route.path),
            303 => assert!(
                route.form.starts_with("jobs=") && answer.header("location").ends_with("count=0")
            ),
            _ => assert_eq!(answer.is(404).text, nothing),
        }
    }
    // Their own event does not lend its rights to another's look-alike.
    site.post(
        &format!(
            "/events/{}/lookalikes/{}/release",
            world.own.done, world.rival.lookalike
        ),
        "",
    )
    .await
    .is(404);
    site.submit(
        "/watches/end",
        "provider=paystack&kind=transfer&subject=rival-payout",
    )
    .await
    .has(&["Nothing was changed"]);
    assert_eq!(world.actions().await, ["pause by "]);
    assert_eq!(world.states(world.rival.dead).await, [State::Dead; 2]);

    site.submit("/consumers/pause", "").await;
    assert!(
        world
            .inbox
            .pauses()
            .await
            .unwrap()
            .contains(&Pause::all().account("m1"))
    );
    assert_eq!(world.inbox.pauses().await.unwrap().len(), 2);
}

async fn no_list_count_or_chart_includes_another_account(db: Db) {
    let world = World::new(db).await;
    let theirs = world
        .inbox
        .consumer("rival-ledger")
        .on("paystack", async |_: Job<serde_json::Value>| Ok(()));
    theirs.accounts(["rival"]).subscribe().await.unwrap();
    world
        .add(world.rival.scope(), "rival-event", Origin::Poll)
        .await;
    let everything = world.site().await;
    let site = everything.with("x-account", "m1");

    for route in world
        .own
        .routes()
        .iter()
        .filter(|route| route.method == http::Method::GET)
    {
        route.ask(&site).await.is(200).lacks(&["rival"]);
    }
    let own = [world.own.dead, world.own.done].map(i64::from);
    assert_eq!(site.get("/events").await.events(), own);
    assert_eq!(site.get("/events?q=order&in=bodies").await.events(), own);
    for query in [
        format!("q={}", world.rival.dead),
        "q=rival-order-77".into(),
        "consumer=rival-ledger".into(),
    ] {
        assert!(
            !everything
                .get(&format!("/events?{query}"))
                .await
                .events()
                .is_empty()
        );
        assert!(
            site.get(&format!("/events?{query}"))
                .await
                .is(200)
                .events()
                .is_empty()
        );
    }
    let overview = [
        "1 job is dead",
        "1 request was",
        "1 watch was",
        "received</span> <strong>2<",
        "died</span> <strong>2<",
    ];
    site.get("/").await.has(&overview);
    everything.get("/").await.has(&[
        "2 jobs are dead",
        "received</span> <strong>5<",
        "Refused</span> <strong>2<",
    ]);
    site.get("/events/retry").await.has(&["Retry 2 jobs?"]);
    site.get("/consumers").await.lacks(&["state=waiting"]);
    everything
        .with("x-account", "rival")
        .get("/consumers")
        .await
        .has(&["rival-ledger", "state=waiting"]);
}
