//! Every operation in the OpenAPI document, with each missing right and with another account's ids.

use serde_json::{Value, json};
use tower_webhook::inbox::{Filter, PaymentFilter};

use super::{Api, order, payment_of, world};
use crate::database::Db;
use crate::world::{EMAIL, Merchant, World};

const RIGHTS: [&str; 4] = ["view", "see_bodies", "act", "erase"];

/// A request that succeeds, and names what it can of one merchant's.
#[derive(Debug)]
struct Call {
    path: String,
    body: Value,
    /// What it needs besides `view`. This is not read from the document, which is checked against
    /// it.
    right: &'static str,
    is_for_all_accounts: bool,
}

/// A call for each of the document's operations. One that is not known here fails the test.
async fn calls(api: &Api, world: &World, merchant: &Merchant) -> Vec<Call> {
    let Merchant {
        name,
        done,
        dead,
        lookalike,
        ..
    } = merchant;
    let (payment, dead_id) = (payment_of(world, merchant).await, i64::from(*dead));
    let concerns = world
        .inbox
        .concerns(&Filter::new().account(*name))
        .await
        .unwrap();
    let concern = concerns
        .iter()
        .find(|one| {
            one.scope()
                .is_some_and(|scope| scope.account() == Some(*name))
        })
        .unwrap()
        .id();
    let (document, mut calls) = (api.get("/openapi.json").await, Vec::new());
    for (template, item) in document["paths"].as_object().unwrap() {
        let template = template.strip_prefix("/api").unwrap();
        let (method, operation) = item.as_object().unwrap().iter().next().unwrap();
        let (own, account) = (template.to_owned(), json!({ "account": name }));
        let watch = json!({ "account": name, "subject": format!("{name}-payout") });
        let (path, body, right) = match template {
            "/stats" | "/actions" | "/consumers" => (own, Value::Null, "view"),
            "/accounts" | "/comparisons" | "/concerns" | "/counts" | "/errors" | "/events"
            | "/pauses" | "/payments" | "/refusals" | "/watches" => {
                (format!("{own}?account={name}"), Value::Null, "view")
            }
            "/events/{id}" => (format!("/events/{done}"), Value::Null, "view"),
            "/payments/{payment_id}" => (format!("/payments/{payment}"), Value::Null, "view"),
            "/events/export" => (format!("{own}?account={name}"), Value::Null, "see_bodies"),
            "/concerns/{id}/mute" | "/concerns/{id}/unmute" => {
                (own.replace("{id}", &concern.to_string()), account, "act")
            }
            "/consumers/pause" | "/consumers/resume" | "/payments/rebuild"
            | "/refusals/reverify" => (own, account, "act"),
            "/consumers/remove" => (
                own,
                json!({ "consumer": "receipts", "dry_run": true }),
                "act",
            ),
            "/events/retry" | "/events/dismiss" => {
                (own, json!({ "account": name, "id": [dead_id] }), "act")
            }
            "/events/replay" => (
                own,
                json!({ "account": name, "consumer": "receipts" }),
                "act",
            ),
            "/events/{id}/lookalikes/{lookalike}/release" => (
                format!("/events/{done}/lookalikes/{lookalike}/release"),
                json!({}),
                "act",
            ),
            "/expected" => (own, order(name, "order-1"), "act"),
            "/payments/{payment_id}/accept" => {
                (format!("/payments/{payment}/accept"), json!({}), "act")
            }
            "/watches/end" => (
                own,
                json!({ "account": name, "subject": watch["subject"], "dry_run": true }),
                "act",
            ),
            "/watches/restart" => (own, watch, "act"),
            "/events/redact" | "/events/purge" => (
                own,
                json!({ "account": name, "until": "2001-01-01" }),
                "erase",
            ),
            "/customers/erase" => (
                own,
                json!({ "account": name, "texts": ["nobody@example.com"] }),
                "erase",
            ),
            _ => panic!("add {template} to this test"),
        };
        let is_for_all_accounts =
            ["/stats", "/actions", "/consumers/remove", "/events/replay"].contains(&template);
        assert_eq!(
            method,
            if body.is_null() { "get" } else { "post" },
            "{template}"
        );
        assert_eq!(
            operation["security"][0]["token"]
                .as_array()
                .unwrap()
                .last()
                .unwrap(),
            right,
            "{template}"
        );
        assert_eq!(
            operation["x-all-accounts"], is_for_all_accounts,
            "{template}"
        );
        calls.push(Call {
            path,
            body,
            right,
            is_for_all_accounts,
        });
    }
    assert!(calls.len() > 30);
    calls
}

/// All that a call could change of one merchant's.
async fn state_of(api: &Api, merchant: &Merchant) -> String {
    let mut state = String::new();
    for list in ["events/export", "payments", "refusals"] {
        state += &api
            .get(&format!("/{list}?account={}", merchant.name))
            .await
            .to_string();
    }
    let watches = api
        .list(&format!(
            "/watches?account={}&abandoned=true",
            merchant.name
        ))
        .await;
    format!(
        "{state} {} {}",
        watches.len(),
        api.get(&format!("/pauses?account={}", merchant.name)).await
    )
}

#[tokio::test]
async fn every_route_is_refused_without_each_right_that_it_needs() {
    let world = world(Db::sqlite()).await;
    let (api, read_only) = (
        Api::of(&world.console()).await,
        Api::of(&world.console().read_only()).await,
    );
    let (calls, before) = (
        calls(&api, &world, &world.own).await,
        state_of(&api, &world.own).await,
    );
    for Call {
        path, body, right, ..
    } in &calls
    {
        for missing in ["view", *right] {
            api.with("x-lacks", missing)
                .ask(path, body)
                .await
                .fails_with(403)
                .has(&[missing]);
        }
        let answer = read_only.ask(path, body).await;
        _ = if body.is_null() {
            answer.is(200)
        } else {
            answer.fails_with(403)
        };
    }
    assert_eq!(
        (world.actions().await, state_of(&api, &world.own).await),
        (vec![], before)
    );

    for Call {
        path, body, right, ..
    } in &calls
    {
        for missing in RIGHTS
            .into_iter()
            .filter(|missing| !["view", *right].contains(missing))
        {
            let answer = api.with("x-lacks", missing).ask(path, body).await;
            assert_eq!(
                answer.status, 200,
                "{path} without {missing}: {}",
                answer.text
            );
            assert!(
                missing != "see_bodies" || !answer.text.contains(EMAIL),
                "{path}: {}",
                answer.text
            );
        }
    }
    api.with("x-lacks", "see_bodies")
        .ask("/events?contains=ada", &Value::Null)
        .await
        .fails_with(403);
    let guess = json!({ "contains": "ada", "dry_run": true });
    api.with("x-lacks", "see_bodies")
        .ask("/events/redact", &guess)
        .await
        .fails_with(403);
}

async fn no_route_reaches_another_account(db: Db) {
    let world = world(db).await;
    let all = Api::of(&world.console()).await;
    let (api, before) = (
        all.with("x-account", "m1"),
        state_of(&all, &world.rival).await,
    );
    for Call {
        path,
        body,
        is_for_all_accounts,
        ..
    } in calls(&api, &world, &world.rival).await
    {
        let status = if is_for_all_accounts {
            403
        } else if path == "/consumers" {
            200
        } else {
            404
        };
        api.ask(&path, &body).await.is(status).lacks(&["rival"]);

        // With the account left out, the rival's ids choose nothing, and the rest is about the
        // caller's own.
        let mut body = body;
        body.as_object_mut().map(|fields| fields.remove("account"));
        let answer = api
            .ask(&path.replace("account=rival", ""), &body)
            .await
            .lacks(&["rival"]);
        let names_its_id =
            body["id"].is_array() || body["subject"].is_string() || path.contains(char::is_numeric);
        assert!(
            !names_its_id || answer.status >= 403 || answer.json()["changed"] == 0,
            "{path}: {}",
            answer.text
        );
    }
    for query in [
        format!("id={}", world.rival.done),
        "reference=rival-order-77".into(),
        "contains=rival".into(),
    ] {
        assert_eq!(
            api.list(&format!("/events?{query}")).await,
            [] as [Value; 0]
        );
    }
    assert_eq!(
        api.list("/payments?reference=rival-order-77").await,
        [] as [Value; 0]
    );
    api.ask("/refusals/reverify", &json!({ "all_accounts": true }))
        .await
        .fails_with(403);
    api.post("/events/purge", json!({ "since": "2001-01-01" }))
        .await;
    assert_eq!(state_of(&all, &world.rival).await, before);
    let expected = world
        .inbox
        .payments(&PaymentFilter::new().reference("order-1"), 9)
        .await
        .unwrap();
    assert_eq!(
        Vec::from_iter(expected.iter().map(|one| one.state().scope())),
        [world.own.scope()]
    );
}

#[tokio::test]
async fn a_confined_caller_can_make_every_call_on_their_own_account() {
    let world = world(Db::sqlite()).await;
    let api = Api::of(&world.console()).await.with("x-account", "m1");
    for call in calls(&api, &world, &world.own)
        .await
        .iter()
        .filter(|call| !call.is_for_all_accounts)
    {
        let answer = api.ask(&call.path, &call.body).await.lacks(&["rival"]);
        assert_eq!(answer.status, 200, "{call:?}: {}", answer.text);
    }
    assert!(
        world
            .actions()
            .await
            .iter()
            .all(|action| action.ends_with(" by ada"))
    );
}

#[tokio::test]
async fn a_confined_caller_cannot_tell_which_consumers_exist() {
    let world = world(Db::sqlite()).await;
    let theirs = world
        .inbox
        .consumer("theirs")
        .on("paystack", async |_: tower_webhook::inbox::Job<Value>| {
            Ok(())
        });
    theirs.accounts(["rival"]).subscribe().await.unwrap();
    let api = Api::of(&world.console()).await.with("x-account", "m1");
    let mut answers = Vec::new();
    for name in ["theirs", "nobodys"] {
        let mut texts = Vec::new();
        for path in [
            "/events?",
            "/events?state=unrouted&",
            "/errors?",
            "/pauses?",
            &format!("/events/{}?", world.own.done),
        ] {
            texts.push(
                api.ask(&format!("{path}consumer={name}"), &Value::Null)
                    .await
                    .text,
            );
        }
        texts.push(
            api.ask(&format!("/counts?consumer={name}"), &Value::Null)
                .await
                .text,
        );
        for path in ["/consumers/pause", "/consumers/resume"] {
            texts.push(api.ask(path, &json!({ "consumer": name })).await.text);
        }
        for path in ["/events/retry", "/events/dismiss", "/events/purge"] {
            texts.push(
                api.ask(path, &json!({ "consumer": name, "since": "2001-01-01" }))
                    .await
                    .text,
            );
        }
        answers.push(texts);
    }
    assert_eq!(answers[0], answers[1]);
}

#[tokio::test]
async fn no_route_shows_a_masked_value() {
    let world = world(Db::sqlite()).await;
    let (plain, masked) = (
        world.console(),
        world.console().mask(["email", "reference", "amount"]),
    );
    let (plain, masked) = (Api::of(&plain).await, Api::of(&masked).await);
    let secrets = [EMAIL, "m1-order-77", "250000", "2500.00"];
    let (mut seen, mut calls) = (String::new(), calls(&plain, &world, &world.own).await);
    calls.retain(|call| call.path != "/expected");
    calls.sort_by_key(|call| !call.body.is_null());
    for Call { path, body, .. } in calls {
        if body.is_null() {
            seen += &plain.ask(&path, &body).await.text;
        }
        let answer = masked.ask(&path, &body).await.is(200);
        assert!(
            secrets.iter().all(|secret| !answer.text.contains(secret)),
            "{path}: {}",
            answer.text
        );
    }
    assert!(secrets.iter().all(|secret| seen.contains(secret)));
    masked
        .ask(&format!("/events/{}", world.own.dead), &Value::Null)
        .await
        .has(&["no wallet for •••"])
        .lacks(&secrets);
    masked
        .ask("/events?contains=ada", &Value::Null)
        .await
        .fails_with(403);
}

#[tokio::test]
async fn a_providers_credential_is_hidden_with_no_setting() {
    let shop = crate::shop::Shop::without_ledger(Db::sqlite()).await;
    let api = Api::of(&shop.console()).await;
    api.ask("/events/export", &Value::Null)
        .await
        .is(200)
        .has(&["authorization_code"])
        .lacks(&["AUTH_"]);
    assert_eq!(api.list("/events?contains=AUTH_").await.len(), 0);
}

on_both_databases!(no_route_reaches_another_account);
