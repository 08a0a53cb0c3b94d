//! Who is let in, and how a bad request is answered.

use axum::Router;
use http::Method;
use serde_json::{Value, json};
use tower_webhook::console::{Access, Console, JsonApi, Right, Viewer};

use super::{Api, order, world};
use crate::database::Db;
use crate::site::Site;

async fn with_token(db: &Db) -> (Console, JsonApi) {
    let console = Console::new(db.inbox().await, Access::password("open sesame").unwrap());
    let api = JsonApi::new(&console)
        .token("t0ken", Viewer::new("nightly", Right::ALL))
        .unwrap();
    (console, api)
}

#[tokio::test]
async fn a_token_opens_the_api_alone_and_acts_in_its_own_name() {
    let db = Db::sqlite();
    let (console, api) = with_token(&db).await;
    for secret in ["t0ken", "", "two words", "é"] {
        assert!(
            api.clone()
                .token(secret, Viewer::new("other", Right::ALL))
                .is_err(),
            "{secret}"
        );
    }
    assert!(!format!("{api:?}").contains("t0ken"));
    let api = Api(Site::start(
        Router::new()
            .nest_service("/api", api)
            .fallback_service(console),
    )
    .await);
    assert_eq!(
        api.ask("/events", &Value::Null)
            .await
            .fails_with(401)
            .header("www-authenticate"),
        "Bearer"
    );
    api.ask("/no-such-route", &Value::Null)
        .await
        .fails_with(401);

    let (script, person) = (
        api.with("authorization", "bearer t0ken"),
        Api(api.0.signed_in("admin:open sesame")),
    );
    script.0.get("/events").await.is(401);
    script
        .post("/consumers/pause", json!({ "reason": "a deploy" }))
        .await;
    person.post("/consumers/resume", json!({})).await;
    let actions = script.list("/actions").await;
    let who = Vec::from_iter(
        actions
            .iter()
            .map(|action| [&action["action"], &action["by"], &action["reason"]]),
    );
    assert_eq!(
        json!(who),
        json!([["resume", "admin", null], ["pause", "nightly", "a deploy"]])
    );
}

#[tokio::test]
async fn guessing_tokens_is_throttled_but_a_stale_one_locks_nobody_out() {
    let db = Db::sqlite();
    let api = Api::serve(with_token(&db).await.1).await;
    let with = async |token: &str| {
        api.with("authorization", &format!("Bearer {token}"))
            .ask("/pauses", &Value::Null)
            .await
    };
    for _ in 0..30 {
        with("stale").await.fails_with(401);
    }
    for guess in 1..10 {
        with("t0ken").await.is(200);
        with(&format!("guess-{guess}")).await.fails_with(401);
    }
    assert_eq!(
        with("t0ken").await.fails_with(429).header("retry-after"),
        "60"
    );
}

#[tokio::test]
async fn another_site_cannot_act_with_a_browsers_password() {
    let db = Db::sqlite();
    let console = with_token(&db)
        .await
        .0
        .trust_origin("https://ops.example.com")
        .unwrap();
    let browser = Api(Api::of(&console).await.0.signed_in("admin:open sesame"));
    for (name, value) in [
        ("sec-fetch-site", "cross-site"),
        ("sec-fetch-site", "same-site"),
        ("origin", "https://a.test"),
    ] {
        browser
            .with(name, value)
            .ask("/consumers/pause", &json!({}))
            .await
            .fails_with(403);
    }
    // What a form can send, from a browser that names no origin.
    for (kind, body) in [
        ("text/plain", "{}"),
        ("application/x-www-form-urlencoded", ""),
        ("multipart/form-data", ""),
    ] {
        browser
            .0
            .with("content-type", kind)
            .post("/api/consumers/pause", body)
            .await
            .fails_with(415);
    }
    assert_eq!(browser.list("/pauses").await.len(), 0);
    browser
        .with("origin", "https://ops.example.com")
        .post("/consumers/pause", json!({}))
        .await;
    assert_eq!(browser.list("/pauses").await.len(), 1);
}

#[tokio::test]
async fn every_bad_request_is_a_problem_and_changes_nothing() {
    let world = world(Db::sqlite()).await;
    let api = Api::of(&world.console()).await;
    for (path, status, field) in [
        ("/nothing", 404, None),
        ("/events/99999", 404, None),
        ("/events/x", 404, None),
        ("/payments/17", 404, None),
        ("/events?stat=dead", 400, Some("stat")),
        ("/events?state=sleepy", 400, Some("state")),
        ("/events?state=dead&state=done", 400, Some("state")),
        ("/events?account=", 400, Some("account")),
        ("/events?id=1,x", 400, Some("id")),
        ("/events?limit=501", 400, Some("limit")),
        ("/events?since=90", 400, Some("since")),
        ("/events?lookalikes=yes", 400, Some("lookalikes")),
        ("/events?provider=paystak", 404, Some("provider")),
        ("/events?consumer=receipts&default-consumer=true", 409, None),
        ("/events/1?id=2", 400, Some("id")),
        ("/events/retry", 405, None),
    ] {
        assert_eq!(
            api.ask(path, &Value::Null).await.fails_with(status).json()["field"].as_str(),
            field,
            "{path}"
        );
    }
    assert_eq!(
        api.0
            .send(Method::DELETE, "/api/events/1", String::new())
            .await
            .fails_with(405)
            .header("allow"),
        "GET, HEAD"
    );

    // None of these may pass for a wider filter, or for a real run.
    for body in [
        json!({}),
        json!([]),
        json!({ "consumer": "receipts" }),
        json!({ "lookalikes": false }),
        json!({ "state": "done", "account": null }),
        json!({ "state": "done", "acount": "m1" }),
        json!({ "state": "done", "id": [] }),
        json!({ "state": "done", "dry_run": "true" }),
        json!({ "state": "done", "dry_run": true, "dry-run": false }),
    ] {
        api.ask("/events/purge", &body).await.fails_with(400);
    }
    api.ask("/events/purge?dry_run=true", &json!({ "state": "done" }))
        .await
        .fails_with(400);
    let raw = api.0.with("content-type", "application/json");
    raw.post("/api/events/purge", "{\"state\":")
        .await
        .fails_with(400);
    raw.post("/api/events/purge", &" ".repeat(65 * 1024))
        .await
        .fails_with(413);
    assert_eq!(world.actions().await.len(), 0);

    for (field, value, status) in [
        ("amount", json!(2500.0), 400),
        ("amount", json!("0.00"), 400),
        ("amount", json!("-1"), 400),
        ("amount", json!("9".repeat(40)), 400),
        ("currency", json!("USDT"), 400),
        ("kind", json!("refund"), 400),
        ("within", json!("0s"), 400),
        ("id", json!("77"), 400),
        ("reference", Value::Null, 400),
        ("provider", json!("stripe"), 404),
        ("account", json!("m2"), 404),
        ("account", Value::Null, 404),
    ] {
        let mut body = order("m1", "order-1");
        body[field] = value;
        api.ask("/expected", &body).await.fails_with(status);
    }
    assert_eq!(
        api.ask("/expected", &json!({}))
            .await
            .fails_with(400)
            .json()["field"],
        "provider"
    );
    assert_eq!(api.list("/payments?reference=order-1").await.len(), 0);
}

#[tokio::test]
async fn a_database_that_is_gone_is_a_problem_too() {
    let db = Db::sqlite();
    let inbox = db.inbox().await;
    let api = Api::of(&Console::new(inbox.clone(), crate::site::by_headers())).await;
    inbox.close().await;
    api.ask("/events", &Value::Null)
        .await
        .fails_with(503)
        .lacks(&[&db.url]);
    api.ask("/consumers/pause", &json!({}))
        .await
        .fails_with(503);
}

#[tokio::test]
async fn the_document_has_the_paths_at_which_the_api_is_mounted() {
    let db = Db::sqlite();
    let api = with_token(&db).await.1;
    let site = Site::start(
        Router::new()
            .nest_service("/ops/v1", api.clone())
            .fallback_service(api),
    )
    .await;
    for prefix in ["/ops/v1", "/api", ""] {
        let document = site
            .get(&format!("{prefix}/openapi.json"))
            .await
            .is(200)
            .json();
        assert!(
            document["paths"][format!("{prefix}/events")].is_object(),
            "{prefix}"
        );
        site.with("authorization", "Bearer t0ken")
            .get(&format!("{prefix}/events"))
            .await
            .is(200);
    }
}
