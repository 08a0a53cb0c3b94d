//! Keeping what failed verification, and recovering it.

use std::collections::BTreeSet;
use std::sync::Arc;

use axum::Router;
use axum::http::Request;
use axum::routing::post;
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use tower_webhook::dedupe::MemoryStore;
use tower_webhook::delivery::Environment;
use tower_webhook::inbox::{ErrorKind, Filter, Inbox, Reverified};
use tower_webhook::providers::{Preset, stripe};
use tower_webhook::signature::{Algorithm, Encoding, Locator, Part, Scheme};
use tower_webhook::testing::{Sender, SigningKey};
use tower_webhook::{Delivery, Provider, RejectionKind, Timestamp, WebhookLayer};

use crate::common::{OTHER_URL_SECRET, URL_SECRET, at, sender_of};
use crate::database::Db;
use crate::support::*;

on_both_databases!(
    deliveries_refused_after_a_rotation_are_recovered_in_order,
    no_sequence_of_calls_makes_a_forgery_an_event,
    a_signed_time_is_judged_by_the_time_of_receipt,
    a_token_is_recovered_and_never_stored,
    a_signed_query_and_listed_headers_are_kept_for_the_recovery,
    other_refusals_are_counted_with_their_hint_and_no_body,
    with_inline_handlers_an_event_never_runs_both_ways,
    a_key_with_no_account_is_tried_on_merchants_refusals_only_when_told_to,
    only_a_request_that_had_the_url_secret_and_is_a_notification_is_recovered,
);

const PROVIDER: &str = "192.0.2.1";

fn outdated() -> Provider {
    with_secret("acme", "the former secret").identify(identify)
}

fn keeping(inbox: &Inbox, provider: Provider) -> WebhookLayer {
    WebhookLayer::new(provider).keep_refused(inbox.refusals())
}

fn figures(outcome: Reverified) -> [u64; 3] {
    [outcome.recovered(), outcome.duplicates(), outcome.left()]
}

async fn deliveries_refused_after_a_rotation_are_recovered_in_order(db: Db) {
    let (inbox, seen) = (db.inbox().await, Log::new());
    let layer = keeping(&inbox, outdated());
    let server = Server::start(
        Router::new()
            .fallback_service(inbox.service())
            .layer(layer.clone()),
    )
    .await;
    for time in (0..40).chain(0..3) {
        assert_eq!(server.send(order(1, "pending", time)).await, 401);
    }
    assert_eq!(
        pass(
            &layer,
            &inbox,
            "203.0.113.9",
            signed("a guess", order("forged", "paid", 0))
        )
        .await,
        401
    );

    // Another process finds them, with no call that could flush this one's buffer.
    let other = db.inbox().await;
    eventually(async || {
        other
            .refusals()
            .list(&Filter::new(), 99)
            .await
            .unwrap()
            .len()
            == 44
    })
    .await;
    let summary = other.refusals().summary(&Filter::new(), 9).await.unwrap();
    let real = summary
        .iter()
        .find(|sum| sum.source() == Some("127.0.0.1"))
        .unwrap();
    assert_eq!(
        (real.reason(), real.kept()),
        (RejectionKind::SignatureMismatch, 43)
    );
    assert!(real.hint().unwrap().contains("wrong secret"));

    Server::storing(&inbox, acme())
        .await
        .send(order(1, "pending", 39))
        .await;
    inbox.worker().on("acme", succeed).drain().await.unwrap();
    assert_eq!(
        figures(other.reverify(&outdated(), &Filter::new()).await.unwrap()),
        [0, 0, 44]
    );
    assert_eq!(
        figures(
            other
                .operator("ada")
                .dry_run()
                .reverify(&acme(), &Filter::new())
                .await
                .unwrap()
        ),
        [39, 4, 1]
    );
    assert_eq!(
        figures(other.reverify(&acme(), &Filter::new()).await.unwrap()),
        [39, 4, 1]
    );
    assert_eq!(
        figures(other.reverify(&acme(), &Filter::new()).await.unwrap()),
        [0, 0, 1]
    );

    let handler = noting(&seen, |job| {
        job.identity().time().unwrap().as_second() - 1_700_000_000
    });
    inbox.worker().on("acme", handler).drain().await.unwrap();
    assert_eq!(seen.get(), Vec::from_iter(0..39));
}

/// Each endpoint has its own secret, and gets requests under all of them.
async fn no_sequence_of_calls_makes_a_forgery_an_event(db: Db) {
    let (inbox, mut random) = (db.inbox().await, fastrand::Rng::with_seed(13));
    let endpoints = [
        ("acme", Environment::Production, "a"),
        ("acme", Environment::Production, "b"),
    ]
    .into_iter()
    .chain([
        ("acme", Environment::Sandbox, "a"),
        ("other", Environment::Production, "a"),
    ]);
    let provider = |(name, environment, account): (&str, _, &str), secret: &str| {
        with_secret(name, secret)
            .environment(environment)
            .account(account)
            .identify(identify)
    };
    let secret_of = |endpoint| format!("{endpoint:?}");
    let endpoints: Vec<_> = endpoints.collect();
    for &target in &endpoints {
        let layer = keeping(&inbox, provider(target, "outdated"));
        for &signer in &endpoints {
            let subject = if signer == target {
                "genuine"
            } else {
                "forged"
            };
            let body = order(subject, &secret_of(signer), 0);
            assert_eq!(
                pass(&layer, &inbox, PROVIDER, signed(&secret_of(signer), body)).await,
                401
            );
        }
        assert_eq!(
            pass(
                &layer,
                &inbox,
                PROVIDER,
                Request::new(order("forged", "unsigned", 0))
            )
            .await,
            401
        );
    }

    let unsigned = Provider::insecure_unsigned("acme", [PROVIDER]).unwrap();
    assert_eq!(
        inbox
            .reverify(&unsigned, &Filter::new())
            .await
            .unwrap_err()
            .kind(),
        ErrorKind::Config
    );
    for _ in 0..60 {
        let endpoint = endpoints[random.usize(..4)];
        let filter = match random.u8(..5) {
            0 => Filter::new().account(["a", "b"][random.usize(..2)]),
            1 => Filter::new().provider("other"),
            2 => Filter::new().environment(Environment::Production),
            _ => Filter::new(),
        };
        let corrected = provider(endpoint, &secret_of(endpoint));
        let (one, other) = tokio::join!(
            inbox.reverify(&corrected, &filter),
            inbox.reverify(&corrected, &filter)
        );
        assert!(one.unwrap().recovered() + other.unwrap().recovered() <= 1);
        inbox.retry_including_done(&filter).await.unwrap();
        let _ = inbox
            .operator("ada")
            .release(random.i64(..5).into(), random.i64(..20).into())
            .await;
    }
    let events = all(&inbox).await;
    assert!(
        events
            .iter()
            .all(|event| event.identity().subject().unwrap().id() == "genuine")
    );
    assert_eq!(
        (
            events.len(),
            events
                .iter()
                .map(|event| event.scope().to_string())
                .collect::<BTreeSet<_>>()
                .len()
        ),
        (4, 4)
    );
}

async fn a_signed_time_is_judged_by_the_time_of_receipt(db: Db) {
    let (inbox, sender) = (db.inbox().await, Sender::new(stripe::PRESET).unwrap());
    let last_week = Timestamp::now() - ms(7 * 86_400_000);
    let layer = keeping(
        &inbox,
        Sender::new(stripe::PRESET)
            .unwrap()
            .provider()
            .clock(move || last_week),
    );
    for (id, signed_at) in [
        ("in time", last_week),
        ("replayed", last_week - ms(3_600_000)),
    ] {
        let request = sender
            .body(format!(r#"{{"id":"{id}","type":"{id}"}}"#))
            .signed_at(signed_at)
            .sign("/")
            .unwrap();
        assert_eq!(pass(&layer, &inbox, PROVIDER, request).await, 401);
    }
    assert_eq!(
        figures(
            inbox
                .reverify(&sender.provider(), &Filter::new())
                .await
                .unwrap()
        ),
        [1, 0, 1]
    );
    assert_eq!(all(&inbox).await[0].identity().event(), Some("in time"));
}

async fn a_signed_query_and_listed_headers_are_kept_for_the_recovery(db: Db) {
    let (inbox, hmac) = (db.inbox().await, Algorithm::HmacSha256);
    let listing = [Part::jws_listed_headers("names"), Part::body()];
    for (name, scheme) in [
        (
            "message",
            Scheme::http_message(hmac, ["@query"], ms(600_000)).public_url(Sender::PUBLIC_URL),
        ),
        (
            "token",
            Scheme::detached_jws(hmac, Locator::header("signature")).message(listing),
        ),
    ] {
        let provider = |secret| Provider::new(name, scheme.clone(), secret).unwrap();
        let sender = Sender::custom(
            provider(SECRET),
            Some(SigningKey::parse(&scheme, SECRET).unwrap()),
        );
        let mut request = sender
            .body("{}")
            .header("x-timestamp", "1")
            .sign("/?order=7")
            .unwrap();
        if name == "token" {
            let header = URL_SAFE_NO_PAD.encode(r#"{"alg":"HS256","names":"x-timestamp"}"#);
            let input = format!("{header}.{}", URL_SAFE_NO_PAD.encode("x-timestamp: 1\n{}"));
            let signature = URL_SAFE_NO_PAD.encode(crate::common::hmac("sha256", SECRET, input));
            request.headers_mut().insert(
                "signature",
                format!("{header}..{signature}").parse().unwrap(),
            );
        }
        assert_eq!(
            pass(
                &keeping(&inbox, provider("the former secret")),
                &inbox,
                PROVIDER,
                request
            )
            .await,
            401
        );
        assert_eq!(
            figures(
                inbox
                    .reverify(&provider(SECRET), &Filter::new())
                    .await
                    .unwrap()
            ),
            [1, 0, 0],
            "{name}"
        );
    }
}

async fn a_token_is_recovered_and_never_stored(db: Db) {
    const TOKEN: &str = "rotated-token-5309";
    let inbox = db.inbox().await;
    let with_token =
        |locator, token| Provider::new("acme", Scheme::insecure_token(locator), token).unwrap();
    let bearer = || Locator::header("authorization").prefix("Bearer ");
    let hmac = Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("authorization"),
    );
    let message = Scheme::http_message(Algorithm::HmacSha256, ["@path"], ms(60_000))
        .public_url(Sender::PUBLIC_URL);
    let request = |token: &str, body: String| {
        let head = Request::post(format!("/{token}?key={token}"))
            .header("cookie", token)
            .header("x-api-key", token);
        let head = head.header("signature-input", r#"s=("x-api-key")"#);
        head.header("authorization", format!("Bearer {token}"))
            .body(body)
            .unwrap()
    };
    for (provider, body) in [
        (with_token(bearer(), "outdated"), order(1, "paid", 0)),
        (
            Provider::new("other", hmac, "a secret").unwrap(),
            order(2, "paid", 0),
        ),
        (
            Provider::new("third", message, "a secret").unwrap(),
            order(4, "paid", 0),
        ),
        (
            with_token(Locator::field("/note"), "outdated").account("in the body"),
            noted(3, TOKEN),
        ),
    ] {
        assert_eq!(
            pass(
                &keeping(&inbox, provider),
                &inbox,
                PROVIDER,
                request(TOKEN, body)
            )
            .await,
            401
        );
    }
    let refusals = inbox.refusals().list(&Filter::new(), 9).await.unwrap();
    assert_eq!(
        (
            refusals.len(),
            refusals.iter().map(|refusal| refusal.kept()).sum::<u64>()
        ),
        (4, 3)
    );
    assert_eq!(db.tables_holding(TOKEN).await, [""; 0]);
    for file in ["db", "db-wal"].into_iter().filter(|_| db.is_sqlite()) {
        let bytes = std::fs::read(db.file().with_extension(file)).unwrap();
        assert!(
            !bytes
                .windows(TOKEN.len())
                .any(|window| window == TOKEN.as_bytes())
        );
    }

    assert_eq!(
        figures(
            inbox
                .reverify(&with_token(bearer(), "a guess"), &Filter::new())
                .await
                .unwrap()
        ),
        [0, 0, 1]
    );
    assert_eq!(
        figures(
            inbox
                .reverify(&with_token(bearer(), TOKEN), &Filter::new())
                .await
                .unwrap()
        ),
        [1, 0, 0]
    );
}

#[tokio::test]
async fn every_preset_that_signs_is_recovered_under_the_key_of_its_retry() {
    let inbox = Inbox::connect("sqlite::memory:").await.unwrap();
    for &preset in Preset::all()
        .iter()
        .filter(|preset| preset.scheme().is_some())
    {
        let (sender, outdated) = (sender_of(preset, 0), sender_of(preset, 1).provider());
        let outdated = sender
            .url_secret()
            .into_iter()
            .try_fold(outdated, Provider::url_secret)
            .unwrap();
        let request = sender.event(preset.samples()[0].name()).sign("/").unwrap();
        let layer = keeping(&inbox, outdated.insecure_allow_any_source());
        assert!(
            pass(&layer, &inbox, PROVIDER, request.clone()).await >= 400,
            "{}",
            preset.name()
        );
        let outcome = inbox
            .reverify(&sender.provider(), &Filter::new())
            .await
            .unwrap();
        if preset.name() == "google-pubsub" {
            // Its token is as good as a password, and so is not kept.
            assert_eq!(figures(outcome), [0, 0, 0]);
            continue;
        }
        assert_eq!(figures(outcome), [1, 0, 0], "{}", preset.name());
        let (recovered, retry) = (
            all(&inbox).await.remove(0),
            sender.provider().verify(&request).unwrap(),
        );
        assert!(
            retry.event_key().is_none() || recovered.event_key() == retry.event_key(),
            "{}",
            preset.name()
        );
    }
}

async fn other_refusals_are_counted_with_their_hint_and_no_body(db: Db) {
    let inbox = db.inbox().await;
    let layer = keeping(
        &inbox,
        acme()
            .account("m1")
            .allow([PROVIDER])
            .unwrap()
            .body_limit(100),
    );
    let unknown =
        WebhookLayer::select(async |_| Ok::<_, String>(None)).keep_refused(inbox.refusals());
    for address in ["2001:db8::1", "2001:db8::2"] {
        let mut request = signed(SECRET, noted(1, "marker"));
        request
            .headers_mut()
            .insert("x-forwarded-for", PROVIDER.parse().unwrap());
        assert_eq!(pass(&layer, &inbox, address, request).await, 403);
    }
    assert_eq!(
        pass(
            &layer,
            &inbox,
            PROVIDER,
            signed(SECRET, noted(1, &"marker".repeat(20)))
        )
        .await,
        413
    );
    assert_eq!(
        pass(
            &unknown,
            &inbox,
            PROVIDER,
            signed(SECRET, noted(1, "marker"))
        )
        .await,
        401
    );

    let mut refusals = inbox.refusals().list(&Filter::new(), 9).await.unwrap();
    refusals.sort_by_key(|refusal| refusal.reason().as_str());
    let seen = refusals.iter().map(|one| {
        (
            one.reason(),
            one.scope().and_then(|scope| scope.account()),
            one.source(),
            one.count(),
        )
    });
    let expected = [
        (RejectionKind::BodyTooLarge, Some("m1"), Some(PROVIDER), 1),
        (
            RejectionKind::ForbiddenSource,
            Some("m1"),
            Some("2001:db8::/64"),
            2,
        ),
        (RejectionKind::UnknownProvider, None, Some(PROVIDER), 1),
    ];
    assert_eq!(seen.collect::<Vec<_>>(), expected);
    assert!(refusals[1].hint().unwrap().contains("trusted proxy"));
    assert_eq!(db.tables_holding("marker").await, [""; 0]);
    assert_eq!(
        inbox
            .refusals()
            .list(&Filter::new().subject("1"), 9)
            .await
            .unwrap_err()
            .kind(),
        ErrorKind::Config
    );
}

async fn with_inline_handlers_an_event_never_runs_both_ways(db: Db) {
    let (inbox, memory) = (db.inbox().await, Arc::new(MemoryStore::new()));
    for account in ["in the inbox", "in memory"] {
        let ran = Log::new();
        let serve = async |provider: Provider| {
            let (layer, ran) = (keeping(&inbox, provider.account(account)), ran.clone());
            let layer = if account == "in memory" {
                layer.deduplicate(memory.clone())
            } else {
                layer.deduplicate(inbox.dedupe_store())
            };
            let inline = async move |delivery: Delivery| {
                _ = ran.push(format!(
                    "inline {}",
                    delivery.identity().subject().unwrap().id()
                ))
            };
            Server::start(Router::new().route("/", post(inline)).route_layer(layer)).await
        };
        let (before, after, corrected) = (
            serve(outdated()).await,
            serve(acme()).await,
            acme().account(account),
        );
        assert_eq!(
            before
                .send_together([1, 2, 2].map(|id| order(id, "paid", 0)))
                .await,
            [401; 3]
        );
        assert_eq!(after.send(order(1, "paid", 0)).await, 200);

        let mut outcome = inbox.reverify(&corrected, &Filter::new()).await.unwrap();
        if account == "in memory" {
            assert_eq!((outcome.needing_store(), figures(outcome)), (3, [0, 0, 3]));
            outcome = inbox
                .reverify(&corrected, &Filter::new())
                .store(memory.clone())
                .await
                .unwrap();
        }
        assert_eq!(figures(outcome), [1, 2, 0]);
        assert_eq!(after.send(order(2, "paid", 0)).await, 200);
        inbox
            .worker()
            .on(
                "acme",
                noting(&ran, |job| format!("worker {}", subject(job))),
            )
            .drain()
            .await
            .unwrap();
        assert_eq!(ran.get(), ["inline 1", "worker 2"], "{account}");

        before.send(order(3, "paid", 0)).await;
        assert_eq!(
            inbox
                .reverify(&corrected, &Filter::new())
                .repeats_are_safe()
                .await
                .unwrap()
                .recovered(),
            1
        );
        inbox.worker().on("acme", succeed).drain().await.unwrap();
    }
}

async fn a_key_with_no_account_is_tried_on_merchants_refusals_only_when_told_to(db: Db) {
    let inbox = db.inbox().await;
    for layer in ["m1", "m2", "m3"]
        .map(|name| outdated().account(name))
        .into_iter()
        .chain([outdated()])
    {
        assert_eq!(
            pass(
                &keeping(&inbox, layer),
                &inbox,
                PROVIDER,
                signed(SECRET, order(1, "paid", 0))
            )
            .await,
            401
        );
    }
    let counts = |outcome: Reverified| (outcome.recovered(), outcome.of_other_accounts());
    assert_eq!(
        counts(inbox.reverify(&acme(), &Filter::new()).await.unwrap()),
        (1, 3)
    );
    assert_eq!(all(&inbox).await[0].scope().account(), None);
    assert_eq!(
        counts(
            inbox
                .reverify(&acme(), &Filter::new().account("m1"))
                .await
                .unwrap()
        ),
        (1, 0)
    );
    assert_eq!(
        counts(
            inbox
                .reverify(&acme(), &Filter::new())
                .every_account()
                .await
                .unwrap()
        ),
        (2, 0)
    );
}

async fn only_a_request_that_had_the_url_secret_and_is_a_notification_is_recovered(db: Db) {
    let inbox = db.inbox().await;
    let guarded = outdated()
        .url_secret(URL_SECRET)
        .unwrap()
        .url_secret(OTHER_URL_SECRET)
        .unwrap();
    for (provider, path, body) in [
        (&guarded, URL_SECRET, order("genuine", "paid", 0)),
        (
            &guarded,
            URL_SECRET,
            order("a shopper's form", "checkout", 0),
        ),
        (
            &guarded,
            OTHER_URL_SECRET,
            order("with a secret that has leaked", "paid", 0),
        ),
        (&guarded, "guess", order("with a guess", "paid", 0)),
        (
            &outdated(),
            "hooks",
            order("before there was a secret", "paid", 0),
        ),
    ] {
        let request = at(&format!("/{path}"), signed(SECRET, body));
        assert_eq!(
            pass(
                &keeping(&inbox, provider.clone()),
                &inbox,
                PROVIDER,
                request
            )
            .await,
            401
        );
    }
    let corrected = acme().url_secret(URL_SECRET).unwrap();
    let corrected = corrected.validate(|payload| {
        payload
            .has_text("/status", "paid")
            .then_some(())
            .ok_or("unpaid")
    });
    assert_eq!(
        figures(inbox.reverify(&corrected, &Filter::new()).await.unwrap()),
        [1, 0, 3]
    );
    assert_eq!(
        all(&inbox).await[0].identity().subject().unwrap().id(),
        "genuine"
    );
    assert_eq!(db.tables_holding(URL_SECRET).await, [""; 0]);
}
