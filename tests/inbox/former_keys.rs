//! Events whose keys have been corrected, in stores that were written under the former rules.
//!
//! The fixture holds the first delivery of each of the `cases`, as an event and as a claim. Release
//! 0.1 wrote it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use axum::Router;
use bytes::Bytes;
use http::Request;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tower::ServiceExt;
use tower_webhook::dedupe::Store;
use tower_webhook::delivery::{EventKey, Identity, Payload, Scope};
use tower_webhook::inbox::{Enqueued, Filter, Inbox, NewEvent};
use tower_webhook::providers::{Preset, mpesa, xendit};
use tower_webhook::testing::Sender;
use tower_webhook::{Delivery, Provider, WebhookLayer};

use crate::database::Db;
use crate::fixture;
use crate::support::*;

on_both_databases!(
    the_inbox_tells_a_retry_of_0_1s_event_from_its_twin,
    without_the_body_only_a_later_time_or_the_end_of_the_retries_makes_a_twin,
    a_claim_of_0_1s_still_stops_its_event,
    what_0_2_stored_with_both_keys_stops_its_retries_and_no_twin,
    two_events_that_hold_one_key_under_two_rules_both_stay_duplicates,
    twins_are_stored_and_no_former_key_is_written,
    a_damaged_id_is_found_under_its_former_key_and_hides_no_other,
    a_claim_of_0_2s_still_stops_its_damaged_event,
    what_0_2_read_as_latin_1_stays_a_duplicate,
    text_that_resembles_a_mark_hides_behind_no_other_event,
    twins_sent_to_three_replicas_at_once_are_each_stored_once,
    a_request_without_its_id_does_not_stand_for_those_with_one,
    xendits_retry_with_a_new_time_is_found_by_its_subject,
    mpesas_confirmation_is_no_retry_of_a_validation_that_has_the_secret_in_its_key,
    paypals_new_transmission_is_a_duplicate_and_spends_its_signature,
    paypals_transmissions_at_once_are_one_event_and_each_signature_counts_once,
    paypals_event_is_found_where_it_was_stored_with_no_second_key,
    a_dry_run_foresees_duplicates_by_second_and_former_keys,
);

struct Case {
    name: &'static str,
    sender: Sender,
    first: Sent,
    /// The same event again, in other bytes where the new rule allows that.
    retry: Sent,
    /// Another event, which had the same key in 0.1 if the first had one.
    twin: Sent,
    rule: Rule,
}

#[derive(Clone, Copy, PartialEq, Debug)]
enum Rule {
    /// 0.1 merged the twin with the first, and they differ in their times.
    Timed,
    /// They differ in signed content, but have no time.
    Untimed,
    /// They differ only in an unsigned id.
    ById,
    /// They do not differ at all.
    Keyless,
    /// 0.1 took the retry for a new event.
    Split,
}

#[derive(Clone)]
struct Sent(String, Vec<(&'static str, &'static str)>);

const EARLY: &str = "2026-03-02T09:20:41Z";
const LATE: &str = "2126-03-02T09:20:41Z";

fn cases() -> Vec<Case> {
    let body = |body: Value| Sent(body.to_string(), Vec::new());
    let spaced = |sent: &Sent| Sent(format!("{} ", sent.0), Vec::new());
    let case = |name: &'static str, rule, first: Sent, retry: Option<Sent>, twin| {
        let sender = Sender::new(Preset::named(name.split(' ').next().unwrap()).unwrap()).unwrap();
        Case {
            name,
            sender,
            retry: retry.unwrap_or(first.clone()),
            first,
            twin,
            rule,
        }
    };
    let keyless =
        |name, same: Value| case(name, Rule::Keyless, body(same.clone()), None, body(same));

    let shopify = |id| {
        Sent(
            r#"{"locale":"fr","published":true}"#.into(),
            vec![
                ("x-shopify-topic", "locales/update"),
                ("x-shopify-event-id", id),
            ],
        )
    };
    let github = |id| {
        Sent(
            r#"{"action":"removed"}"#.into(),
            vec![("x-github-event", "membership"), ("x-github-delivery", id)],
        )
    };
    let account = |number, time| {
        body(
            json!({"event": "virtualaccount.changed", "data": {"id": "va1", "accountInformation": {"accountNumber": number}, "updatedAt": time}}),
        )
    };
    let inquiry = |id| {
        body(
            json!({"event": "collection.additional-info-requested", "data": {"reference": "c-1", "additionalInfo": [{"id": id}]}}),
        )
    };
    let refund =
        |time| body(json!({"id": "c-1", "event": "COLLECTION.REFUND_FAILED", "executedAt": time}));
    let paid = |reference, status| {
        body(
            json!({"eventType": "SUCCESSFUL_TRANSACTION", "eventData": {"transactionReference": reference, "paymentStatus": status}}),
        )
    };
    let cancelled = |id, time| {
        body(
            json!({"event_type": "transaction", "transaction_id": id, "status": "CANCELLED", "timestamp": time}),
        )
    };
    let method = |id| {
        body(
            json!({"id": id, "event": "PAYMENT_METHOD.UPDATED", "data": {"paymentMethodId": "pm1"}}),
        )
    };
    let batch = |status, sent_at| {
        let data = json!({"resource": {"id": 1}, "newStatus": status, "occurredAt": EARLY});
        body(
            json!({"event_type": "batch-payment-initiations#state-change", "subscription_id": "s", "data": data, "sent_at": sent_at}),
        )
    };
    vec![
        case("shopify", Rule::ById, shopify("a"), None, shopify("b")),
        case("github", Rule::ById, github("a"), None, github("b")),
        case(
            "fincra account",
            Rule::Timed,
            account("1", EARLY),
            Some(spaced(&account("1", EARLY))),
            account("2", LATE),
        ),
        case(
            "fincra inquiry",
            Rule::Untimed,
            inquiry(1),
            None,
            inquiry(2),
        ),
        case(
            "yellow-card",
            Rule::Timed,
            refund(EARLY),
            None,
            refund(LATE),
        ),
        case(
            "monnify part",
            Rule::Untimed,
            paid("a", "PARTIALLY_PAID"),
            None,
            paid("a", "PAID"),
        ),
        case(
            "monnify whole",
            Rule::Untimed,
            paid("b", "PAID"),
            Some(spaced(&paid("b", "PAID"))),
            paid("b", "PARTIALLY_PAID"),
        ),
        keyless(
            "revolut",
            json!({"event": "ORDER_PAYMENT_DECLINED", "order_id": "o-1"}),
        ),
        keyless(
            "paystack reminder",
            json!({"event": "charge.dispute.remind", "data": {"id": 9}}),
        ),
        keyless(
            "monnify mandate",
            json!({"eventType": "MANDATE_UPDATE", "eventData": {"mandateCode": "m"}}),
        ),
        keyless(
            "flutterwave-v3",
            json!({"event": "subscription.cancelled", "data": {}}),
        ),
        case(
            "transfaar",
            Rule::Split,
            cancelled("a", EARLY),
            Some(cancelled("a", LATE)),
            cancelled("b", EARLY),
        ),
        case("afriex", Rule::Split, method("e-1"), None, method("e-2")),
        case(
            "wise",
            Rule::Split,
            batch("COMPLETED", EARLY),
            Some(batch("COMPLETED", LATE)),
            batch("FAILED", EARLY),
        ),
    ]
}

async fn is_new(inbox: &Inbox, delivery: &Delivery) -> bool {
    inbox.enqueue(NewEvent::from(delivery)).await.unwrap() != Enqueued::Duplicate
}

fn case_named(name: &str) -> Case {
    cases().into_iter().find(|case| case.name == name).unwrap()
}

impl Case {
    fn request(&self, Sent(body, headers): &Sent) -> Request<Bytes> {
        headers
            .iter()
            .fold(self.sender.body(&**body), |draft, (name, value)| {
                draft.header(name, value)
            })
            .sign("/")
            .unwrap()
    }

    fn delivery(&self, sent: &Sent) -> Delivery {
        self.sender.provider().verify(&self.request(sent)).unwrap()
    }

    async fn is_stored(&self, inbox: &Inbox, sent: &Sent) -> bool {
        is_new(inbox, &self.delivery(sent)).await
    }

    /// Whether a handler runs, behind the inbox's `SqlStore`.
    async fn is_handled(&self, inbox: &Inbox, sent: &Sent) -> bool {
        let runs = Arc::new(AtomicUsize::new(0));
        let counter = runs.clone();
        let layer = WebhookLayer::new(self.sender.provider()).deduplicate(inbox.dedupe_store());
        let app = Router::new()
            .fallback(async move || _ = counter.fetch_add(1, Ordering::Relaxed))
            .layer(layer);
        assert_eq!(
            app.oneshot(self.request(sent).map(axum::body::Body::from))
                .await
                .unwrap()
                .status(),
            200
        );
        runs.load(Ordering::Relaxed) == 1
    }

    /// A key by which 0.2 noted a `fact` about another key in a store.
    fn derived(&self, fact: &str, key: EventKey) -> EventKey {
        let scope = self.delivery(&self.first).scope().clone();
        let names = [scope.provider(), scope.environment().as_str(), "", fact].map(str::as_bytes);
        let parts = names.into_iter().chain([&key.as_bytes()[..]]);
        let add = |hash: Sha256, part: &[u8]| {
            hash.chain_update((part.len() as u64).to_be_bytes())
                .chain_update(part)
        };
        EventKey::from_bytes(parts.fold(Sha256::new(), add).finalize().into())
    }

    /// The key that 0.1 gave the first delivery, and today's.
    fn frozen_keys(&self) -> [Option<EventKey>; 2] {
        let line = include_str!("fixtures/corrected_keys.txt")
            .lines()
            .find_map(|line| line.strip_prefix(self.name)?.strip_prefix(": "));
        let (former, corrected) = line.unwrap().split_once(' ').unwrap();
        [former, corrected].map(|key| {
            const_hex::decode_to_array(key)
                .ok()
                .map(EventKey::from_bytes)
        })
    }
}

#[test]
fn the_corrected_keys_are_frozen() {
    for case in cases() {
        assert_eq!(
            case.delivery(&case.first).event_key(),
            case.frozen_keys()[1],
            "{}",
            case.name
        );
    }
}

/// Loads the fixture, as if its events had been received a moment ago.
async fn load(db: &Db) {
    fixture::load(db, "0.1-former-keys").await;
    let now = tower_webhook::Timestamp::now().as_microsecond();
    db.execute(&format!("UPDATE webhook_events SET received_at = {now}; UPDATE webhook_claims SET claimed_at = {now}"))
        .await;
}

async fn upgraded(db: &Db) -> Inbox {
    load(db).await;
    db.inbox().await
}

/// Loads the fixture, with the column in which 0.2 kept corrected keys.
async fn load_for_0_2(db: &Db) {
    load(db).await;
    let blob = if db.is_sqlite() { "BLOB" } else { "BYTEA" };
    db.execute(&format!(
        "ALTER TABLE webhook_events ADD COLUMN corrected_key {blob}"
    ))
    .await;
}

fn literal(db: &Db, key: EventKey) -> String {
    if db.is_sqlite() {
        format!("x'{key}'")
    } else {
        format!("decode('{key}', 'hex')")
    }
}

const MONTH: i64 = 30 * 86_400;

async fn the_inbox_tells_a_retry_of_0_1s_event_from_its_twin(db: Db) {
    let inbox = upgraded(&db).await;
    for case in cases() {
        assert!(
            !case.is_stored(&inbox, &case.first).await
                && !case.is_stored(&inbox, &case.retry).await,
            "{}",
            case.name
        );
        assert_eq!(
            case.is_stored(&inbox, &case.twin).await,
            case.rule != Rule::Keyless,
            "{}",
            case.name
        );
        assert!(
            !case.is_stored(&inbox, &case.twin).await && !case.is_stored(&inbox, &case.first).await,
            "{}",
            case.name
        );
    }
    db.age(MONTH).await;
    for case in cases() {
        assert_eq!(
            case.is_stored(&inbox, &case.first).await,
            case.rule == Rule::Keyless,
            "{} a month later",
            case.name
        );
    }
}

async fn without_the_body_only_a_later_time_or_the_end_of_the_retries_makes_a_twin(db: Db) {
    let inbox = upgraded(&db).await;
    assert_eq!(
        inbox
            .worker()
            .all_environments()
            .on_any(succeed)
            .drain()
            .await
            .unwrap(),
        15
    );
    assert_eq!(inbox.purge(&Filter::new()).await.unwrap().count(), 15);
    let merged = || cases().into_iter().filter(|case| case.rule != Rule::Split);
    for case in merged() {
        assert!(!case.is_stored(&inbox, &case.retry).await, "{}", case.name);
        assert_eq!(
            case.is_stored(&inbox, &case.twin).await,
            case.rule == Rule::Timed,
            "{}",
            case.name
        );
    }
    db.age(MONTH).await;
    for case in merged() {
        assert_eq!(
            case.is_stored(&inbox, &case.twin).await,
            matches!(case.rule, Rule::ById | Rule::Keyless),
            "{}",
            case.name
        );
    }
}

async fn a_claim_of_0_1s_still_stops_its_event(db: Db) {
    let inbox = upgraded(&db).await;
    // 0.1 gave Afriex's event no key, and so has no claim of it.
    for case in cases().into_iter().filter(|case| case.name != "afriex") {
        assert!(!case.is_handled(&inbox, &case.first).await, "{}", case.name);
        assert_eq!(
            case.is_handled(&inbox, &case.twin).await,
            matches!(case.rule, Rule::Timed | Rule::Split),
            "{}",
            case.name
        );
        assert!(
            !case.is_handled(&inbox, &case.twin).await
                && !case.is_handled(&inbox, &case.first).await,
            "{}",
            case.name
        );
    }
    db.age(MONTH).await;
    for case in cases().into_iter().filter(|case| case.name != "afriex") {
        assert_eq!(
            case.is_handled(&inbox, &case.twin).await,
            matches!(case.rule, Rule::ById | Rule::Keyless),
            "{}",
            case.name
        );
    }
}

async fn what_0_2_stored_with_both_keys_stops_its_retries_and_no_twin(db: Db) {
    load_for_0_2(&db).await;
    let keyed = || {
        cases()
            .into_iter()
            .filter_map(|case| Some((case.frozen_keys()[0]?, case.frozen_keys()[1], case)))
    };
    for (former, key, _) in keyed() {
        let (former, corrected) = (literal(&db, former), literal(&db, key.unwrap_or(former)));
        db.execute(&format!(
            "UPDATE webhook_events SET corrected_key = {corrected} WHERE event_key = {former}"
        ))
        .await;
    }
    let inbox = db.inbox().await;
    for (former, key, case) in keyed() {
        let own = key.map(|key| {
            if key == former {
                case.derived("own", key)
            } else {
                key
            }
        });
        for key in own.into_iter().chain([case.derived("corrected", former)]) {
            inbox.dedupe_store().complete(key, ms(1)).await.unwrap();
        }
        let is_keyless = case.rule == Rule::Keyless;
        for (sent, is_new) in [
            (&case.retry, is_keyless),
            (&case.twin, true),
            (&case.twin, is_keyless),
        ] {
            let outcomes = [
                case.is_stored(&inbox, sent).await,
                case.is_handled(&inbox, sent).await,
            ];
            assert_eq!(outcomes, [is_new; 2], "{}: {}", case.name, sent.0);
        }
    }
}

/// Monnify's part payment had the key that its whole payment has. 0.2 stored the second with no
/// `event_key`.
async fn two_events_that_hold_one_key_under_two_rules_both_stay_duplicates(db: Db) {
    let case = case_named("monnify part");
    let [Some(shared), Some(own)] = case.frozen_keys() else {
        panic!("both rules give a key")
    };
    for (db, key_of_part) in [(db.another().await, None), (db, Some(own))] {
        load_for_0_2(&db).await;
        let (shared, corrected) = (
            literal(&db, shared),
            key_of_part.map_or("NULL".into(), |key| literal(&db, key)),
        );
        let columns = "provider, environment, account, origin, finality, received_at, state";
        db.execute(&format!(
            "UPDATE webhook_events SET corrected_key = {corrected} WHERE event_key = {shared};
             INSERT INTO webhook_events (corrected_key, {columns})
             SELECT event_key, {columns} FROM webhook_events WHERE event_key = {shared}"
        ))
        .await;
        let inbox = db.inbox().await;
        assert!(
            !case.is_stored(&inbox, &case.first).await && !case.is_stored(&inbox, &case.twin).await
        );
        assert_eq!(
            db.number("SELECT count(DISTINCT event_id) FROM webhook_duplicates")
                .await,
            2
        );
    }
}

async fn twins_are_stored_and_no_former_key_is_written(db: Db) {
    let inbox = db.inbox().await;
    for case in cases() {
        let is_keyless = case.rule == Rule::Keyless;
        for (sent, is_new) in [
            (&case.first, true),
            (&case.retry, is_keyless),
            (&case.twin, true),
            (&case.twin, is_keyless),
        ] {
            let outcomes = [
                case.is_stored(&inbox, sent).await,
                case.is_handled(&inbox, sent).await,
            ];
            assert_eq!(outcomes, [is_new; 2], "{}: {}", case.name, sent.0);
        }
        let Some(former) = case.frozen_keys()[0] else {
            continue;
        };
        // Monnify's whole payment has that key as its own.
        let expected = i64::from(matches!(case.name, "monnify part" | "monnify whole"));
        for (table, expected) in [
            ("webhook_events", expected),
            ("webhook_aliases", 0),
            ("webhook_claims", 0),
        ] {
            let holders = format!(
                "SELECT count(*) FROM {table} WHERE event_key = {}",
                literal(&db, former)
            );
            assert_eq!(
                db.number(&holders).await,
                expected,
                "{} in {table}",
                case.name
            );
        }
    }
}

async fn twins_sent_to_three_replicas_at_once_are_each_stored_once(db: Db) {
    let replicas = [db.inbox().await, db.inbox().await, db.inbox().await];
    let cases: Vec<_> = cases()
        .into_iter()
        .filter(|case| case.rule != Rule::Keyless)
        .collect();
    let sends = replicas.iter().flat_map(|inbox| {
        cases.iter().flat_map(move |case| {
            [&case.first, &case.twin, &case.retry].map(|sent| case.is_stored(inbox, sent))
        })
    });
    let stored = futures_util::future::join_all(sends)
        .await
        .into_iter()
        .filter(|is_stored| *is_stored)
        .count();
    assert_eq!(
        [stored, all(&replicas[0]).await.len()],
        [2 * cases.len(); 2]
    );
}

async fn a_request_without_its_id_does_not_stand_for_those_with_one(db: Db) {
    let (inbox, case) = (db.inbox().await, case_named("github"));
    let stripped = Sent(
        case.first.0.clone(),
        vec![case.first.1[0], ("x-github-delivery", "")],
    );
    for (sent, is_new) in [(&stripped, true), (&stripped, false), (&case.first, true)] {
        assert_eq!(
            [
                case.is_stored(&inbox, sent).await,
                case.is_handled(&inbox, sent).await
            ],
            [is_new; 2]
        );
    }
}

fn sender(preset: &str) -> Sender {
    crate::common::sender_of(Preset::named(preset).unwrap(), 0)
}

/// Stores the request as a rule did that knew the event's name and subject, and keyed it by its
/// signed content.
async fn store_by_content(inbox: &Inbox, sender: &Sender, request: &Request<Bytes>) {
    let identity = sender
        .provider()
        .verify(request)
        .unwrap()
        .identity()
        .clone();
    let former = sender.provider().identify(move |_| {
        let subject = identity.subject().unwrap();
        Identity::new()
            .with_event(identity.event())
            .with_subject(subject.kind(), Some(subject.id()))
    });
    assert!(is_new(inbox, &former.verify(request).unwrap()).await);
}

async fn xendits_retry_with_a_new_time_is_found_by_its_subject(db: Db) {
    let (inbox, sender) = (db.inbox().await, sender("xendit"));
    let capture = |created, status| {
        let data = json!({"payment_id": "py-1", "status": status});
        sender
            .body(json!({"event": "payment.capture", "created": created, "data": data}).to_string())
            .sign("/")
            .unwrap()
    };
    store_by_content(&inbox, &sender, &capture(EARLY, "SUCCEEDED")).await;
    for (created, status, expected) in [
        (EARLY, "SUCCEEDED", false),
        (LATE, "SUCCEEDED", false),
        (EARLY, "FAILED", true),
        (LATE, "FAILED", false),
    ] {
        let delivery = sender.provider().verify(&capture(created, status)).unwrap();
        assert_eq!(
            is_new(&inbox, &delivery).await,
            expected,
            "{status} at {created}"
        );
    }
}

async fn mpesas_confirmation_is_no_retry_of_a_validation_that_has_the_secret_in_its_key(db: Db) {
    const ADDRESS: &str = "196.201.214.200";
    let (inbox, [old, new]) = (
        db.inbox().await,
        [
            "4be8a6355c9f2c71d01e07ab94d3f137",
            "9f2c71d01e07ab94d3f1374be8a6355c",
        ],
    );
    let former = tower_webhook::Provider::insecure_unsigned("mpesa", [ADDRESS])
        .unwrap()
        .identify(|payload| {
            let id = payload.text("/TransID");
            let identity = Identity::new()
                .with_event(Some("c2b"))
                .with_subject("c2b", id.clone());
            identity
                .with_key([Some("c2b".into()), id])
                .with_route_in_key()
        });
    let current = |secret| mpesa::provider(secret).unwrap();
    for (provider, route, secret, id, total) in [
        (former, "validation", old, "A1", 1),
        (current(old), "validation", old, "A1", 1),
        (current(old), "confirmation", old, "A1", 2),
        (current(new), "confirmation", new, "A1", 2),
        (current(new), "confirmation", new, "A2", 3),
    ] {
        let body = json!({"TransID": id, "BillRefNumber": "order-77"}).to_string();
        let request = Request::post(format!("/{route}/{secret}"))
            .body(body)
            .unwrap();
        assert_eq!(
            pass(&WebhookLayer::new(provider), &inbox, ADDRESS, request).await,
            200
        );
        assert_eq!(all(&inbox).await.len(), total, "{route} of {id}");
    }
}

fn transmission(sender: &Sender, transmission: &str, event: &str) -> Request<Bytes> {
    let draft = sender.event("PAYMENT.CAPTURE.COMPLETED").set("/id", event);
    draft
        .header("paypal-transmission-id", transmission)
        .sign("/")
        .unwrap()
}

/// A delivery as PayPal's, whose signature leaves the event's id open to a replay's choice.
fn with_unsigned_id(signature: &'static str, id: &'static str) -> Delivery {
    let identify = move |_: &_| {
        Identity::new()
            .with_key([Some(signature)])
            .with_second_key([Some(id)])
    };
    signed_as_acme("acme")
        .identify(identify)
        .verify(&signed(SECRET, "{}".into()).map(Bytes::from))
        .unwrap()
}

async fn paypals_new_transmission_is_a_duplicate_and_spends_its_signature(db: Db) {
    let (inbox, sender) = (db.inbox().await, sender("paypal"));
    for (id, event, expected) in [
        ("t1", "WH-1", true),
        ("t2", "WH-1", false),
        ("t3", "WH-2", true),
    ] {
        let delivery = sender
            .provider()
            .verify(&transmission(&sender, id, event))
            .unwrap();
        assert_eq!(is_new(&inbox, &delivery).await, expected, "{id}");
    }
    for (signature, id, expected) in [
        ("s1", "a", true),
        ("s2", "a", false),
        ("s2", "b", false),
        ("s2", "", false),
        ("s1", "b", false),
        // The replays have not used up this id.
        ("s3", "b", true),
    ] {
        assert_eq!(
            is_new(&inbox, &with_unsigned_id(signature, id)).await,
            expected,
            "{signature} with {id:?}"
        );
    }
}

async fn paypals_transmissions_at_once_are_one_event_and_each_signature_counts_once(db: Db) {
    let (replicas, sender) = (
        [db.inbox().await, db.inbox().await, db.inbox().await],
        sender("paypal"),
    );
    let verified = |index| {
        sender
            .provider()
            .verify(&transmission(&sender, &format!("t{index}"), "WH-1"))
            .unwrap()
    };
    let deliveries: Vec<_> = (0..12).map(verified).collect();
    let sends = deliveries
        .iter()
        .zip(replicas.iter().cycle())
        .map(|(delivery, inbox)| is_new(inbox, delivery));
    assert_eq!(
        futures_util::future::join_all(sends)
            .await
            .iter()
            .filter(|is_new| **is_new)
            .count(),
        1
    );

    let inbox = &replicas[0];
    assert!(is_new(inbox, &with_unsigned_id("s1", "a")).await);
    let one_batch = [with_unsigned_id("s2", "a"), with_unsigned_id("s2", "b")];
    let outcomes =
        futures_util::future::join_all(one_batch.iter().map(|delivery| is_new(inbox, delivery)))
            .await;
    assert_eq!(outcomes, [false; 2]);
}

async fn paypals_event_is_found_where_it_was_stored_with_no_second_key(db: Db) {
    let (inbox, sender) = (db.inbox().await, sender("paypal"));
    store_by_content(&inbox, &sender, &transmission(&sender, "t1", "WH-1")).await;
    for (id, event, expected) in [("t2", "WH-1", false), ("t3", "WH-2", true)] {
        let delivery = sender
            .provider()
            .verify(&transmission(&sender, id, event))
            .unwrap();
        assert_eq!(is_new(&inbox, &delivery).await, expected, "{id}");
    }
}

async fn a_dry_run_foresees_duplicates_by_second_and_former_keys(db: Db) {
    let inbox = db.inbox().await;
    let recovered_and_duplicates = async |provider: Provider| {
        let foreseen = inbox
            .operator("ada")
            .dry_run()
            .reverify(&provider, &Filter::new())
            .await
            .unwrap();
        let real = inbox.reverify(&provider, &Filter::new()).await.unwrap();
        [foreseen, real].map(|outcome| {
            (
                outcome.recovered(),
                outcome.duplicates() + outcome.lookalikes(),
            )
        })
    };

    let identify = |payload: &Payload| {
        Identity::new()
            .with_key([payload.text("/0")])
            .with_second_key([payload.text("/1")])
    };
    let (outdated, current) = (
        with_secret("acme", "the former secret"),
        signed_as_acme("acme").identify(identify),
    );
    let request = |keys: [&str; 2]| signed(SECRET, json!(keys).to_string());
    assert!(
        is_new(
            &inbox,
            &current
                .verify(&request(["s1", "a"]).map(Bytes::from))
                .unwrap()
        )
        .await
    );
    for keys in [
        ["s2", "a"],
        ["s3", "b"],
        ["s4", "b"],
        ["s2", "c"],
        ["s5", "c"],
    ] {
        assert_eq!(
            pass(
                &WebhookLayer::new(outdated.clone()),
                &inbox,
                "192.0.2.1",
                request(keys)
            )
            .await,
            401
        );
    }
    assert_eq!(recovered_and_duplicates(current).await, [(2, 3); 2]);

    let (sender, outdated) = (
        sender("xendit"),
        xendit::provider("the former token").unwrap(),
    );
    let capture = |created| {
        let data = json!({"payment_id": "py-1", "status": "SUCCEEDED"});
        sender
            .body(json!({"event": "payment.capture", "created": created, "data": data}).to_string())
            .sign("/")
            .unwrap()
    };
    store_by_content(&inbox, &sender, &capture(EARLY)).await;
    let retry = capture(LATE).map(|body| String::from_utf8(body.into()).unwrap());
    assert_eq!(
        pass(&WebhookLayer::new(outdated), &inbox, "192.0.2.1", retry).await,
        401
    );
    assert_eq!(
        recovered_and_duplicates(sender.provider()).await,
        [(0, 1); 2]
    );
}

fn squad_charge(id: &str) -> Sent {
    Sent(
        format!(r#"{{"Event":"charge_successful","TransactionRef":"{id}"}}"#),
        Vec::new(),
    )
}

fn damaged_case() -> Case {
    let sender = Sender::new(Preset::named("squad").unwrap()).unwrap();
    let [first, twin] = [r"a\ud800", r"a\ud801"].map(squad_charge);
    Case {
        name: "squad",
        sender,
        retry: first.clone(),
        first,
        twin,
        rule: Rule::Untimed,
    }
}

async fn a_damaged_id_is_found_under_its_former_key_and_hides_no_other(db: Db) {
    let inbox = db.inbox().await;
    let (case, whole) = (damaged_case(), squad_charge(r"a\ufffd"));

    let old = case.delivery(&case.first);
    let as_0_2_read_it = Identity::new().with_key([Some("charge_successful"), Some("a\u{fffd}")]);
    inbox
        .enqueue(NewEvent::new(
            old.scope().clone(),
            old.payload().clone(),
            as_0_2_read_it,
        ))
        .await
        .unwrap();
    assert!(!case.is_stored(&inbox, &case.retry).await);
    assert!(case.is_stored(&inbox, &case.twin).await && !case.is_stored(&inbox, &case.twin).await);

    for sent in [&whole, &case.first, &case.twin] {
        assert!(
            case.is_handled(&inbox, sent).await && !case.is_handled(&inbox, sent).await,
            "{}",
            sent.0
        );
    }
}

async fn a_claim_of_0_2s_still_stops_its_damaged_event(db: Db) {
    let inbox = db.inbox().await;
    let case = damaged_case();
    let as_0_2_read_it = case
        .delivery(&squad_charge(r"a\ufffd"))
        .event_key()
        .unwrap();
    inbox
        .dedupe_store()
        .complete(as_0_2_read_it, std::time::Duration::MAX)
        .await
        .unwrap();
    assert!(!case.is_handled(&inbox, &case.retry).await);
}

/// Release 0.2 stored these under the key of their valid twin, and as corrected.
async fn what_0_2_read_as_latin_1_stays_a_duplicate(db: Db) {
    let inbox = db.inbox().await;
    let bodies = [
        (
            "squad",
            r#"{"Event":"charge_successful","TransactionRef":"café"}"#,
        ),
        (
            "fincra",
            r#"{"event":"virtualaccount.changed","data":{"id":"café","updatedAt":"2026-03-02T09:15:04Z","accountInformation":{"accountNumber":"1"}}}"#,
        ),
    ];
    for (preset, body) in bodies {
        let sender = Sender::new(Preset::named(preset).unwrap()).unwrap();
        let verified = |body: Vec<u8>| {
            sender
                .provider()
                .verify(&sender.body(body).sign("/").unwrap())
                .unwrap()
        };
        let latin_1 = |text: &str| Vec::from_iter(text.chars().map(|letter| letter as u8));
        let (valid, damaged) = (verified(body.into()), verified(latin_1(body)));
        let old = NewEvent::new(
            valid.scope().clone(),
            damaged.payload().clone(),
            valid.identity().clone(),
        );
        inbox.enqueue(old).await.unwrap();
        db.execute("UPDATE webhook_events SET is_corrected = true")
            .await;
        assert!(!is_new(&inbox, &damaged).await, "{preset}");

        let (valid, twin) = (body.replace('é', "è"), latin_1(&body.replace('é', "è")));
        assert!(
            is_new(&inbox, &verified(valid.into())).await && is_new(&inbox, &verified(twin)).await
        );
    }

    let payload = Payload::new(r#"{"id":"a\ud800"}"#);
    let fetched = |id: &str| {
        NewEvent::new(
            Scope::new("acme"),
            payload.clone(),
            Identity::new().with_key([Some(id)]),
        )
    };
    inbox.enqueue(fetched("a\u{fffd}")).await.unwrap();
    assert_eq!(
        inbox
            .enqueue(fetched(&payload.text("/id").unwrap()))
            .await
            .unwrap(),
        Enqueued::Duplicate
    );
}

async fn text_that_resembles_a_mark_hides_behind_no_other_event(db: Db) {
    let (inbox, case) = (db.inbox().await, damaged_case());
    for id in ["ref1", "ref\u{fffd}(x31)"] {
        assert!(case.is_handled(&inbox, &squad_charge(id)).await, "{id}");
    }
}
