//! A client of a made-up provider, as a user would write one: its tokens and its ways of paging.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use axum::response::Response;
use futures_util::future::join_all;
use serde_json::{Value, json};
use tower_webhook::Timestamp;
use tower_webhook::delivery::{Environment, Identity, Payload};
use tower_webhook::inbox::{Inbox, Poller, Question};
use tower_webhook::payments::PaymentKind;
use tower_webhook::providers::Preset;
use tower_webhook::providers::api::{
    Api, ApiError, ApiErrorKind, BackfillProgress, Client, Fetched, Json, List, Login, Request,
    Settings, Transport,
};

use crate::stand_in::{Call, StandIn, march, reply, stand_in};

struct Acme(fn(List) -> List);

impl Api for Acme {
    async fn confirm(&self, _: &Transport, _: &Question) -> Result<Vec<Fetched>, ApiError> {
        Ok(Vec::new())
    }

    fn lists(&self) -> Vec<List> {
        let identify = |event: &Payload| Identity::new().with_key([event.text("/id")]);
        let events = move |item: &Json| Ok(vec![Fetched::webhook(item.clone().into(), identify)]);
        let list = List::of_payments(&[PaymentKind::Charge], events, |page| {
            let request = Request::get(&["charges"])
                .query("from", page.start())
                .query("to", page.end());
            request
                .query("offset", page.offset())
                .optional_query("after", page.cursor())
        });
        vec![self.0(list.page_size(10))]
    }
}

/// Gives the tokens `t1`, `t2` and so on, and passes other calls to `answer`.
async fn with_tokens(
    lifetime: u32,
    answer: fn(&Call) -> Response,
) -> (StandIn, Transport, Arc<AtomicUsize>) {
    let logins = Arc::new(AtomicUsize::new(0));
    let count = logins.clone();
    let api = stand_in(move |call| {
        if call.path != "/token" {
            return answer(call);
        }
        let token = format!("t{}", count.fetch_add(1, SeqCst) + 1);
        reply(
            200,
            json!({ "access_token": token, "expires_in": lifetime.to_string() }),
        )
    })
    .await;
    let http = logging_in(&api);
    (api, http, logins)
}

fn logging_in(api: &StandIn) -> Transport {
    let login = Login::new(Request::post(&["token"]).form(&[("grant_type", "client_credentials")]));
    Transport::new(&api.url)
        .unwrap()
        .with_basic("user", "hunter2")
        .unwrap()
        .with_login(login)
}

async fn read(http: &Transport) -> Result<Json, ApiError> {
    http.clone().send(Request::get(&["charges", "1"])).await
}

#[tokio::test]
async fn calls_share_one_login_and_one_renewal_of_a_refused_token() {
    let (api, http, logins) = with_tokens(3600, |call| {
        reply(
            if call.headers["authorization"] == "Bearer t2" {
                200
            } else {
                401
            },
            "{}",
        )
    })
    .await;
    assert!(
        join_all((0..20).map(|_| read(&http)))
            .await
            .iter()
            .all(Result::is_ok)
    );
    read(&http).await.unwrap();
    assert_eq!(logins.load(SeqCst), 2);
    for call in api.calls.get() {
        assert_eq!(
            call.headers["authorization"] == "Basic dXNlcjpodW50ZXIy",
            call.path == "/token"
        );
        assert_eq!(
            call.body == "grant_type=client_credentials",
            call.path == "/token"
        );
    }
}

#[tokio::test]
async fn a_token_that_has_expired_is_not_sent_nor_is_one_of_another_host() {
    let (api, http, _) = with_tokens(0, |_| reply(200, "{}")).await;
    read(&http).await.unwrap();
    read(&http).await.unwrap();
    assert_eq!(api.calls.get()[3].headers["authorization"], "Bearer t2");

    let (_, http, _) = with_tokens(3600, |_| reply(200, "{}")).await;
    let (other, _, logins) = with_tokens(3600, |_| reply(200, "{}")).await;
    read(&http).await.unwrap();
    let moved = Client::new("acme", Environment::Production, http, ())
        .base_url(&other.url)
        .unwrap();
    read(moved.transport()).await.unwrap();
    assert_eq!(logins.load(SeqCst), 1);
}

#[tokio::test]
async fn refused_credentials_are_tried_once_and_never_shown() {
    let api = stand_in(|_| {
        reply(
            404,
            json!({ "message": "no user:hunter2 (dXNlcjpodW50ZXIy)" }),
        )
    })
    .await;
    let http = logging_in(&api);
    let found = join_all((0..10).map(|_| http.find::<Json>(Request::get(&["charges", "1"])))).await;
    assert_eq!(api.calls.len(), 1);
    for error in found.into_iter().map(Result::unwrap_err) {
        let shown = format!("{error} {error:?} {http:?}");
        assert!(
            error.kind() == ApiErrorKind::Unauthorized
                && !shown.contains("hunter2")
                && !shown.contains("dXNl")
        );
    }

    let (api, http, _) = with_tokens(3600, |_| reply(401, json!({ "message": "t2 is bad" }))).await;
    let error = read(&http).await.unwrap_err();
    assert_eq!(
        (
            error.kind(),
            api.calls.len(),
            error.to_string().contains("t2")
        ),
        (ApiErrorKind::Unauthorized, 4, false)
    );
}

#[tokio::test]
async fn a_post_is_tried_again_only_if_it_is_a_read() {
    let api = stand_in(|call| reply(if call.number < 2 { 502 } else { 200 }, "{}")).await;
    let (http, post) = (
        Transport::new(&api.url).unwrap(),
        Request::post(&["query"]).json(&json!({})),
    );
    assert_eq!(
        http.send::<Json>(post.clone()).await.unwrap_err().kind(),
        ApiErrorKind::Unavailable
    );
    http.send::<Json>(post.read_only()).await.unwrap();
    assert_eq!(api.calls.len(), 3);
}

/// Ten of 200 charges, one a day back from the 10th of April.
fn charges(first: usize) -> Vec<Value> {
    let newest: Timestamp = "2026-04-10T12:00:00Z".parse().unwrap();
    (first..200)
        .take(10)
        .map(|id| json!({ "id": id, "at": newest - Duration::from_hours(24 * id as u64) }))
        .collect()
}

fn by_cursor(list: List) -> List {
    list.cursor(|page, _| page.text("/next").map(Into::into))
}

async fn backfill(
    list: fn(List) -> List,
    page: fn(&Call) -> Value,
) -> (Result<BackfillProgress, ApiError>, Vec<Call>) {
    let (api, inbox) = (
        stand_in(move |call| reply(200, page(call))).await,
        Inbox::connect("sqlite::memory:").await.unwrap(),
    );
    let client = Client::new(
        "acme",
        Environment::Production,
        Transport::new(&api.url).unwrap(),
        Acme(list),
    )
    .erase();
    (
        client.backfill(&inbox, march()).run().await,
        api.calls.get(),
    )
}

#[tokio::test]
async fn a_list_with_no_filter_is_read_only_as_far_back_as_the_span() {
    let (done, calls) = backfill(
        |list| by_cursor(list).newest_first(|item| item.time("/at")),
        |call| {
            let first = call
                .query
                .get("after")
                .map_or(0, |after| after.parse().unwrap());
            json!({ "data": charges(first), "next": first + 10 })
        },
    )
    .await;
    assert_eq!((done.unwrap().stored(), calls.len()), (30, 5));
}

#[tokio::test]
async fn a_cursor_that_goes_nowhere_is_incomplete() {
    let (done, _) = backfill(by_cursor, |_| json!({ "data": charges(0), "next": "same" })).await;
    assert_eq!(done.unwrap_err().kind(), ApiErrorKind::Incomplete);
}

#[tokio::test]
async fn an_offset_follows_pages_that_are_shorter_than_was_asked() {
    let page = |call: &Call| {
        let first: usize = call.query["offset"].parse().unwrap();
        json!({ "data": Vec::from_iter((first..20).take(7).map(|id| json!({ "id": id }))), "total": 20 })
    };
    assert_eq!(
        backfill(|list| list.total_at("/total"), page)
            .await
            .0
            .unwrap()
            .stored(),
        20
    );
}

#[tokio::test]
async fn a_long_span_is_read_in_parts_with_no_gap() {
    let (done, calls) = backfill(
        |list| list.longest_span(Duration::from_hours(24 * 14)),
        |_| json!({ "data": [] }),
    )
    .await;
    let days: Vec<_> = calls
        .iter()
        .map(|call| (&call.query["from"][5..10], &call.query["to"][5..10]))
        .collect();
    assert_eq!(
        days,
        [("03-01", "03-15"), ("03-15", "03-29"), ("03-29", "03-31")]
    );
    assert!(done.unwrap().is_complete());
}

#[test]
fn every_preset_with_a_client_makes_it_from_its_settings() {
    let presets = Preset::all()
        .iter()
        .filter_map(|preset| Some((preset, preset.api_settings()?)));
    assert!(presets.clone().count() >= 6);
    for (preset, known) in presets {
        let none = Settings::new(Environment::Production).base_url("http://127.0.0.1:1");
        let all = known.iter().filter(|setting| setting.is_required()).fold(
            none.clone(),
            |all, setting| {
                all.set(
                    setting.name(),
                    if setting.is_secret() {
                        "APP_USR-1-2-3-7654321"
                    } else {
                        "600000"
                    },
                )
            },
        );
        let client = preset.api_client(&all).unwrap();
        assert!(preset.name().starts_with(client.scope().provider()) && client.confirms());
        assert_eq!(
            client.scope().environment() == Environment::Sandbox,
            preset.name().ends_with("-sandbox")
        );
        assert!(!format!("{client:?} {all:?}").contains("7654321"));
        assert!(
            preset.api_client(&none).is_err() && preset.api_client(&all.set("novel", "1")).is_err()
        );
    }
}
