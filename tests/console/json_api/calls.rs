//! What scripts do.

use serde_json::{Value, json};
use tower_webhook::delivery::{Environment, Subject};
use tower_webhook::inbox::{Filter, Job, Origin, State, Watch};
use tower_webhook::payments::PaymentChange;

use super::{Api, book, order, payment_of, world};
use crate::database::Db;
use crate::shop::Shop;
use crate::site::Site;
use crate::world::EMAIL;

async fn every_list_pages_to_its_end(db: Db) {
    let world = world(db).await;
    let api = Api::of(&world.console()).await;
    for account in ["m1", "rival"] {
        api.post("/consumers/pause", json!({ "account": account }))
            .await;
    }
    let lists = "events events/export payments refusals watches accounts consumers pauses actions concerns comparisons";
    for list in lists.split(' ') {
        let (whole, mut paged, mut query) = (
            api.list(&format!("/{list}")).await,
            Vec::new(),
            String::new(),
        );
        loop {
            let page = api.get(&format!("/{list}?limit=1{query}")).await;
            paged.extend(page["data"].as_array().unwrap().clone());
            match &page["next"] {
                Value::Null => break,
                next => query = format!("&before={}", next.to_string().trim_matches('"')),
            }
        }
        let names = |items: &[Value]| {
            let keys = ["id", "payment_id", "account", "name", "action", "target"];
            Vec::from_iter(items.iter().map(|item| keys.map(|key| item[key].clone())))
        };
        assert!(whole.len() > 1, "{list}");
        assert_eq!(names(&paged), names(&whole), "{list}");
    }
}

async fn an_expectation_that_is_stated_twice_counts_once(db: Db) {
    let world = world(db).await;
    let api = Api::of(&world.console()).await;
    let (paid, mut unpaid) = (order("m1", "m1-order-77"), order("m1", "order-\0-'99"));
    unpaid["within"] = json!("1h");
    for _ in 0..2 {
        let (one, other) = tokio::join!(
            api.post("/expected", paid.clone()),
            api.post("/expected", paid.clone())
        );
        assert_eq!(
            (&one["expected"], &one),
            (&json!({ "amount": "2500.00", "currency": "NGN" }), &other)
        );
        api.post("/expected", unpaid.clone()).await;
        book(&world.inbox).await;
    }
    let (met, waiting) = (
        api.list("/payments?reference=m1-order-77").await,
        api.list("/payments?open=true").await,
    );
    assert_eq!((met.len(), &met[0]["expectation"]), (1, &json!("met")));
    assert_eq!(
        (waiting.len(), &waiting[0]["reference"]),
        (1, &unpaid["reference"])
    );
    let details = api
        .get(&format!(
            "/payments/{}",
            met[0]["payment_id"].as_str().unwrap()
        ))
        .await;
    assert_eq!(
        details["changes"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|change| change["fulfil"] == true)
            .count(),
        1
    );
}

#[tokio::test]
async fn a_confirmed_dry_run_changes_only_what_it_counted() {
    let world = world(Db::sqlite()).await;
    let api = Api::of(&world.console()).await;
    let foreseen = api
        .post(
            "/events/dismiss",
            json!({ "state": "dead", "dry_run": true }),
        )
        .await;
    assert_eq!(
        (&foreseen["changed"], &foreseen["dry_run"]),
        (&json!(2), &json!(true))
    );
    assert_eq!(world.actions().await.len(), 0);

    let later = world
        .add(world.own.scope(), "later", Origin::Application)
        .await;
    world.work().await;
    let dismissed = api
        .post(
            "/events/dismiss",
            json!({ "state": "dead", "as_of": foreseen["as_of"] }),
        )
        .await;
    assert_eq!(dismissed, json!({ "changed": 2, "skipped": 0 }));
    assert_eq!(world.states(later).await[0], State::Dead);
    assert_eq!(world.actions().await, ["dismiss by ada"]);
}

#[tokio::test]
async fn a_concern_leads_to_its_items_and_can_be_muted() {
    let world = world(Db::sqlite()).await;
    let api = Api::of(&world.console()).await;
    let mut short = order("m1", "m1-order-77");
    short["amount"] = json!("9000");
    api.post("/expected", short).await;
    api.post(
        "/consumers/pause",
        json!({ "default_consumer": true, "no_account": true }),
    )
    .await;
    api.post("/consumers/pause", json!({ "default_consumer": true }))
        .await;
    let concerns = api.list("/concerns").await;
    assert!(concerns.len() >= 5, "{concerns:#?}");
    for concern in &concerns {
        let filter = concern["items"]["filter"].as_object().unwrap();
        let query = serde_urlencoded::to_string(filter).unwrap();
        let items = api
            .list(&format!(
                "/{}?{query}",
                concern["items"]["list"].as_str().unwrap()
            ))
            .await;
        assert_eq!(concern["count"], items.len(), "{concern}");
    }

    let id = concerns[0]["id"].as_str().unwrap();
    let mute = async || {
        api.list("/concerns")
            .await
            .into_iter()
            .find(|one| one["id"] == id)
            .unwrap()["mute"]
            .clone()
    };
    api.post(
        &format!("/concerns/{id}/mute"),
        json!({ "for": "2h", "reason": "known" }),
    )
    .await;
    let muted = mute().await;
    assert!(
        muted["operator"] == "ada" && muted["reason"] == "known" && muted["until"].is_string(),
        "{muted}"
    );
    assert_eq!(
        api.post(&format!("/concerns/{id}/unmute"), json!({})).await,
        json!({ "changed": 1 })
    );
    assert_eq!(mute().await, Value::Null);
}

#[tokio::test]
async fn refusals_are_verified_again_with_their_own_accounts_keys() {
    let world = world(Db::sqlite()).await;
    let api = Api::of(&world.console()).await;
    assert_eq!(
        api.post("/refusals/reverify", json!({ "account": "m1" }))
            .await["recovered"],
        1
    );
    assert_eq!(api.list("/events?reference=m1-order-79").await.len(), 1);
    assert_eq!(api.list("/events?reference=rival-order-79").await.len(), 0);
    assert_eq!(
        api.post("/refusals/reverify", json!({})).await["recovered"],
        1
    );
}

#[tokio::test]
async fn changing_an_expectation_is_recorded_and_spoils_an_earlier_dry_run() {
    let world = world(Db::sqlite()).await;
    let (api, mut stated) = (Api::of(&world.console()).await, order("m1", "order-1"));
    api.post("/expected", stated.clone()).await;
    api.post("/expected", stated.clone()).await;
    assert_eq!(world.actions().await.len(), 0);
    let payment = api.list("/payments?reference=order-1").await.remove(0);
    let accept = format!(
        "/payments/{}/accept",
        payment["payment_id"].as_str().unwrap()
    );
    let seen = json!({ "version": api.post(&accept, json!({ "dry_run": true })).await["version"] });

    stated["amount"] = json!("50");
    api.post("/expected", stated.clone()).await;
    api.ask(&accept, &seen).await.fails_with(409);
    assert_eq!(world.actions().await, ["expect by ada"]);

    stated["amount"] = json!("50.005");
    api.ask("/expected", &stated).await.fails_with(409);
    let sandbox = world
        .own
        .scope()
        .with_account("m3")
        .with_environment(Environment::Sandbox);
    world.inbox.declare([sandbox]).await;
    let mut trial = order("m3", "order-1");
    api.ask("/expected", &trial)
        .await
        .fails_with(404)
        .has(&["sandbox"]);
    trial["environment"] = json!("sandbox");
    api.ask("/expected", &trial)
        .await
        .fails_with(409)
        .has(&["no consumer takes"]);
    let tests = world
        .inbox
        .consumer("tests")
        .on_payment(async |_: Job<PaymentChange>| Ok(()));
    tests
        .environment(Environment::Sandbox)
        .from_the_beginning()
        .subscribe()
        .await
        .unwrap();
    api.post("/expected", trial).await;
}

#[tokio::test]
async fn an_overdue_order_says_that_it_was_accepted_and_who_gave_it_more_time() {
    let world = world(Db::sqlite()).await;
    let api = Api::of(&world.console()).await;
    let state = async |reference: &str, within: &str| {
        let mut stated = order("m1", reference);
        stated["within"] = json!(within);
        api.post("/expected", stated).await;
    };
    let payment = async |reference: &str| {
        api.list(&format!("/payments?reference={reference}"))
            .await
            .remove(0)
    };
    state("given-up", "1ms").await;
    state("extended", "1ms").await;
    tokio::time::sleep(std::time::Duration::from_millis(2)).await;
    book(&world.inbox).await;

    let overdue = payment("given-up").await;
    assert_eq!(
        (&overdue["expectation"], &overdue["accepted"]),
        (&json!("overdue"), &json!(false))
    );
    api.post(
        &format!(
            "/payments/{}/accept",
            overdue["payment_id"].as_str().unwrap()
        ),
        json!({}),
    )
    .await;
    assert_eq!(payment("given-up").await["accepted"], true);
    state("extended", "9h").await;
    assert_eq!(
        world.actions().await,
        ["accept_payment by ada", "expect by ada"]
    );
}

#[tokio::test]
async fn neither_a_reason_nor_a_watch_nor_an_erasure_gives_a_masked_value_away() {
    let world = world(Db::sqlite()).await;
    let api = Api::of(&world.console().mask(["email"])).await;
    api.post(
        "/events/dismiss",
        json!({ "state": "dead", "reason": format!("refunded {EMAIL}") }),
    )
    .await;
    api.post("/expected", order("m1", &format!("{EMAIL}-1")))
        .await;
    world
        .inbox
        .watch(Watch::new(world.own.scope(), Subject::new("charge", EMAIL)))
        .await
        .unwrap();
    let reason = format!("{EMAIL} has called");
    api.post("/watches/restart", json!({ "subject": EMAIL }))
        .await;
    api.post(
        "/consumers/pause",
        json!({ "account": "m1", "reason": reason }),
    )
    .await;
    let concern = api.list("/concerns").await.remove(0);
    api.post(
        &format!("/concerns/{}/mute", concern["id"].as_str().unwrap()),
        json!({ "reason": reason }),
    )
    .await;
    for list in ["/actions", "/watches", "/payments", "/events", "/concerns"] {
        api.ask(list, &Value::Null).await.is(200).lacks(&[EMAIL]);
    }
    let site = Site::of(world.console().mask(["email"])).await;
    for page in ["/", "/consumers"] {
        site.get(page).await.is(200).lacks(&[EMAIL]);
    }
    for start in ["ada@ex", "ada@ey"] {
        let found = api
            .post(
                "/customers/erase",
                json!({ "texts": [start], "dry_run": true }),
            )
            .await;
        assert!(found["left_count"] == 0 && found["events"] == 0, "{found}");
    }
}

#[tokio::test]
async fn an_id_that_is_a_masked_reference_stays_hidden_when_that_is_erased() {
    let world = world(Db::sqlite()).await;
    let console = world.console().mask(["reference"]);
    let (api, site) = (Api::of(&console).await, Site::of(console).await);
    let (event, payment) = (world.own.done, payment_of(&world, &world.own).await);
    assert_eq!(
        world
            .inbox
            .redact(&Filter::new().id(event))
            .await
            .unwrap()
            .count(),
        1
    );
    for path in [format!("/events/{event}"), format!("/payments/{payment}")] {
        site.get(&path).await.is(200).lacks(&["m1-order-77"]);
        api.ask(&path, &Value::Null)
            .await
            .is(200)
            .lacks(&["m1-order-77"]);
    }
}

#[tokio::test]
async fn an_id_in_a_comparison_is_masked_and_is_named_by_an_erasure() {
    let shop = Shop::in_trouble(Db::sqlite()).await;
    let listed = async |mask| {
        Api::of(&shop.console().mask([mask]))
            .await
            .ask("/comparisons", &Value::Null)
            .await
    };
    listed("email").await.is(200).has(&["\"85\""]);
    listed("reference").await.is(200).lacks(&["\"85\""]);

    shop.db.execute("UPDATE webhook_comparisons SET result = replace(result, '\"85\"', '\"zoe@example.com\"')").await;
    listed("email").await.is(200).lacks(&["zoe"]);
    let erased = shop
        .inbox
        .operator("ada")
        .erase_customer(&["zoe@example.com"], &Filter::new())
        .await
        .unwrap();
    assert_eq!(
        Vec::from_iter(erased.left().iter().map(|left| left.reason().as_str())),
        ["identifier"]
    );
}

on_both_databases!(
    every_list_pages_to_its_end,
    an_expectation_that_is_stated_twice_counts_once
);
