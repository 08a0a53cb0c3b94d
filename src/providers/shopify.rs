//! Shopify: HMAC-SHA256 of the body, in base64.
//!
//! The topic, the shop and the event's id are headers, and are not signed. An event that moves
//! money, has a time in its body, or creates or deletes an object is deduplicated by the body's
//! hash and its topic. A replay under another id is a duplicate; one under another topic is not. A
//! dispute has no time, so its return to an earlier state is a duplicate.
//!
//! Other events can recur with the same bytes, in one shop or in several: `locales/update`,
//! `returns/reopen`. Their event keys also hold the event's id, so a retry is a duplicate, and a
//! replay under another id runs again.
//!
//! The subject of a refund, a transaction or a dispute is its order.
//!
//! The client secret also signs redirects and session tokens, which a browser holds. Such a body is
//! refused.
//!
//! An order or a transaction whose `test` is true is a test event, and so is what the admin's test
//! button sends.

use std::time::Duration;

use http::StatusCode;

use super::shared::notification::{Verdict, ensure, first_byte};
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "shopify",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
)
.with_headers(&[
    ("x-shopify-topic", "orders/updated"),
    ("x-shopify-shop-domain", "example.myshopify.com"),
    ("x-shopify-api-version", "2026-04"),
    (
        "x-shopify-webhook-id",
        "00000000-0000-4000-8000-000000000000",
    ),
])
.with_test_marks(&[(r#""total_price""#, r#""test":true,"total_price""#)]);

/// Shopify, with the app's client secret.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    let kept = ["topic", "shop-domain", "event-id", "webhook-id", "test"];
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .test_when(|payload| {
            payload.has_text("/test", "true") || payload.header("x-shopify-test") == Some("true")
        })
        .validate(check)
        .keep_headers(
            kept.iter()
                .flat_map(|name| [format!("x-shopify-{name}"), format!("shopify-{name}")]),
        )?
        .delivered_only_on(StatusCode::OK)
        .answer_within(Duration::from_secs(5))
        .retry_span(Duration::from_hours(4)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Base64,
        Locator::header("x-shopify-hmac-sha256").or_header("shopify-hmac-sha256"),
    )
}

/// The topics that report money, beside those that end in `/create`.
const MONEY_TOPICS: &str = "app_purchases_one_time/update app_subscriptions/update disputes/update orders/cancelled \
    orders/edited orders/paid payment_schedules/due subscription_billing_attempts/challenged \
    subscription_billing_attempts/failure subscription_billing_attempts/success";

/// Where a body has the time of its own event. A nested `updated_at` is often another object's.
const TIMES: [&str; 5] = [
    "/updated_at",
    "/occurredAt",
    "/happened_at",
    "/deleted_at",
    "/completed_at",
];

/// Outside a JSON or XML document, the secret signs queries, which always have a timestamp, and
/// tokens and cookies, which have no fields.
fn check(payload: &Payload) -> Verdict {
    let has = |text: &[u8]| memchr::memmem::find(payload.body(), text).is_some();
    let is_document = matches!(first_byte(payload), Some(b'{' | b'[' | b'<'));
    ensure(
        is_document || (has(b"=") && !has(b"timestamp=")),
        "the body is a signed query or token",
    )
}

fn identify(payload: &Payload) -> Identity {
    let header = |name| {
        payload
            .header(&format!("x-shopify-{name}"))
            .or_else(|| payload.header(&format!("shopify-{name}")))
    };
    let (topic, id) = (header("topic"), payload.text("/id"));
    let (kind, action) = topic
        .and_then(|topic| topic.split_once('/'))
        .unwrap_or(("object", ""));
    let time = TIMES.iter().find_map(|at| payload.time(at));
    let is_about_order = matches!(
        kind,
        "refunds" | "order_transactions" | "tender_transactions" | "disputes"
    );
    let identity = match payload
        .text("/order_id")
        .filter(|_| is_about_order)
        .or(payload.text("/order_edit/order_id"))
    {
        Some(order) => Identity::new().with_subject("orders", Some(order)),
        None => Identity::new().with_subject(kind, id.clone()),
    };
    let identity = identity
        .with_event(topic)
        .with_content_key([topic])
        .with_time(time);

    let moves_money = is_about_order || MONEY_TOPICS.split(' ').any(|money| Some(money) == topic);
    let happens_once =
        matches!(action, "create" | "delete" | "destroy") && (id.is_some() || kind == "orders");
    if moves_money || happens_once || time.is_some() {
        return identity;
    }
    identity.recurring_with_id(topic, header("event-id").or_else(|| header("webhook-id")))
}

const SAMPLES: &[Sample] = &[
    Sample::new(
        "orders/paid",
        r#"{"id":820000000001,"total_price":"25.00","currency":"USD","updated_at":"2026-03-02T09:20:41.876Z"}"#,
    )
    .with_headers(&[
        ("x-shopify-topic", "orders/paid"),
        ("x-shopify-event-id", "00000000-0000-4000-8000-000000000001"),
    ]),
    Sample::new(
        "orders/updated",
        r#"{"id":820000000001,"total_price":"25.00","currency":"USD","updated_at":"2026-03-02T09:20:41.876Z"}"#,
    )
    .with_headers(&[
        ("x-shopify-topic", "orders/updated"),
        ("x-shopify-event-id", "00000000-0000-4000-8000-000000000002"),
    ]),
];
