//! Mollie's next-generation webhooks: HMAC-SHA256 of the body. During a rotation the header comes
//! twice.
//!
//! Its classic webhook, which a payment's `webhookUrl` gets, is one unsigned id. This preset
//! refuses it; `classic` takes it, with the feature `api`. Mollie advises against an allowlist.
//!
//! An event whose embedded entity has the `mode` `test` is a test event. A webhook that embeds
//! nothing does not say.
//!
//! # Payments
//!
//! Subscribe to `payment.*`, `refund.*`, `chargeback.*` and `capture.*`, with the entity embedded.
//! Your reference is `order_id` or `reference` in the payment's `metadata`. A chargeback is a lost
//! dispute until it is reversed. Payouts to your own bank, payment links, invoices and business
//! accounts are not mapped.
//!
//! A classic webhook, a capture's event, and a payment's event that embeds nothing only make the
//! inbox read the payment with `api::Client`. A refund's or a chargeback's event that embeds
//! nothing names no payment, and needs attention. The classic webhook's events have no key, since
//! every change has the same bytes. It refuses the id of anything but a payment, such as an
//! order's.

#[cfg(all(feature = "api", any(feature = "sqlite", feature = "postgres")))]
pub mod api;
#[cfg(all(feature = "api", any(feature = "sqlite", feature = "postgres")))]
mod classic;

use std::time::Duration;

use http::StatusCode;
use serde_json::{Value, json};

use super::shared::lookup::{items, member};
use super::shared::story::{Plot, Stories, Story, StoryEvent};
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::payments::{
    DisputeStage, Mapping, Meaning, Money, PaymentKind, Proof, Report, Tiebreak,
};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

#[cfg(all(feature = "api", any(feature = "sqlite", feature = "postgres")))]
pub use self::classic::{CLASSIC, classic};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "mollie",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
)
.with_test_marks(TEST_MARKS)
.with_payments(|_| Ok(mapping()), STORIES);

const TEST_MARKS: &[(&str, &str)] = &[(r#""mode":"live""#, r#""mode":"test""#)];

/// Mollie, with the webhook's signing secret.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .test_when(is_test)
        .delivered_only_on(StatusCode::OK)
        .answer_within(Duration::from_secs(15))
        .retry_span(Duration::from_hours(27)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("x-mollie-signature")
            .split(b',')
            .optional_prefix("sha256="),
    )
}

fn is_test(payload: &Payload) -> bool {
    payload.has_text("/_embedded/entity/mode", "test")
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/type"))
        .with_key([payload.text("/id")])
        // A refund, chargeback or capture names its payment, if the webhook is set to embed it.
        .with_subject(
            "entity",
            payload
                .text("/_embedded/entity/paymentId")
                .or_else(|| payload.text("/entityId")),
        )
        .with_time(payload.time("/createdAt"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "payment-link.paid",
    concat!(
        r#"{"resource":"event","id":"event_0000000001","type":"payment-link.paid","entityId":"pl_0000000001","#,
        r#""createdAt":"2026-03-02T09:20:41.876Z","#,
        r#""_embedded":{"entity":{"resource":"payment-link","id":"pl_0000000001","mode":"live"}}}"#
    ),
)];

/// The classic webhook shares this mapping. Its preset accepts nothing but an id, and that is only
/// a notice.
fn mapping() -> Mapping {
    Mapping::new(PRESET.name(), Proof::Signature, |payload| {
        Ok(reports(payload))
    })
    .settled_by(&["payment.paid"])
    .test_when(is_test)
}

fn reports(event: &Payload) -> Vec<Report> {
    let notice = |id: &str| Report::notice(PaymentKind::Charge).with_id(Some(id));
    let Some(name) = event.text("/type") else {
        return Vec::from_iter(
            event
                .text("/id")
                .filter(|id| id.starts_with("tr_"))
                .map(|id| notice(&id)),
        );
    };
    let time = event.time("/createdAt");
    let entity = member(event, "/_embedded/entity").filter(|entity| entity.text("/id").is_some());
    let unplaced =
        |kind| Report::new(kind, Meaning::NeedsAttention).with_id(event.text("/entityId"));
    match (name.split('.').next().unwrap_or_default(), entity) {
        ("payment", Some(payment)) => {
            let refunds = items(&payment, "/_embedded/refunds")
                .into_iter()
                .map(|one| refund(&one).with_time(time));
            let chargebacks = items(&payment, "/_embedded/chargebacks")
                .into_iter()
                .map(|one| chargeback(&one));
            [charge(&payment)]
                .into_iter()
                .chain(refunds)
                .chain(chargebacks)
                .collect()
        }
        ("payment", None) => Vec::from_iter(event.text("/entityId").map(|id| notice(&id))),
        ("refund", Some(entity)) => vec![refund(&entity).with_time(time)],
        ("chargeback", Some(entity)) => vec![chargeback(&entity)],
        // Only the payment says how much has been captured in all.
        ("capture", Some(capture)) => {
            Vec::from_iter(capture.text("/paymentId").map(|id| notice(&id)))
        }
        // Without its entity, the event does not say whose money has moved.
        ("refund", None) => vec![unplaced(PaymentKind::Refund)],
        ("chargeback", None) => vec![unplaced(PaymentKind::Dispute)],
        _ => Vec::new(),
    }
}

fn charge(payment: &Payload) -> Report {
    let captured =
        money(payment, "/amountCaptured").filter(|captured| !captured.amount().is_zero());
    let (meaning, changed_at) = match payment.text("/status").as_deref() {
        Some("open" | "pending") => (Meaning::InFlight, None),
        Some("authorized") if captured.is_some() => {
            (Meaning::PartlySettled, payment.time("/authorizedAt"))
        }
        Some("authorized") => (Meaning::Held, payment.time("/authorizedAt")),
        Some("paid") => (Meaning::Settled, payment.time("/paidAt")),
        // What was captured stays so when the rest is released.
        Some("canceled" | "expired") if captured.is_some() => (Meaning::Settled, None),
        Some("canceled") => (Meaning::Cancelled, payment.time("/canceledAt")),
        Some("expired") => (Meaning::Cancelled, payment.time("/expiredAt")),
        Some("failed") => (Meaning::Failed, payment.time("/failedAt")),
        _ => (Meaning::NeedsAttention, None),
    };
    Report::new(PaymentKind::Charge, meaning)
        .with_id(payment.text("/id"))
        .with_reference(
            payment
                .text("/metadata/order_id")
                .or_else(|| payment.text("/metadata/reference")),
        )
        .with_money(captured.or_else(|| money(payment, "/amount")))
        .with_time(changed_at)
        .with_tiebreak(Tiebreak::Success)
}

fn refund(refund: &Payload) -> Report {
    let meaning = match refund.text("/status").as_deref() {
        Some("queued") => Meaning::Held,
        Some("pending" | "processing") => Meaning::InFlight,
        Some("refunded") => Meaning::Refunded,
        Some("failed") => Meaning::Failed,
        Some("canceled") => Meaning::Cancelled,
        _ => Meaning::NeedsAttention,
    };
    describe(Report::new(PaymentKind::Refund, meaning), refund).with_tiebreak(Tiebreak::Failure)
}

/// Mollie takes the money as soon as a chargeback comes, and gives it back if that is reversed.
fn chargeback(chargeback: &Payload) -> Report {
    let report = match chargeback.time("/reversedAt") {
        Some(time) => Report::dispute(DisputeStage::Won)
            .with_time(Some(time))
            .with_rank(1),
        None => Report::dispute(DisputeStage::Lost).with_time(chargeback.time("/createdAt")),
    };
    describe(report, chargeback)
}

fn describe(report: Report, entity: &Payload) -> Report {
    report
        .with_id(entity.text("/id"))
        .with_parent_id(entity.text("/paymentId"))
        .with_money(money(entity, "/amount"))
}

fn money(entity: &Payload, at: &str) -> Option<Money> {
    Money::from_major(
        entity.decimal(&format!("{at}/value"))?,
        &entity.text(&format!("{at}/currency"))?,
    )
}

const STORIES: Stories = Stories {
    currency: "EUR",
    tell,
};

#[cfg(all(feature = "api", any(feature = "sqlite", feature = "postgres")))]
const CLASSIC_STORIES: Stories = Stories {
    currency: "EUR",
    tell: tell_by_id,
};

/// Each change's name, and its entity. The payment comes first.
fn changes(plot: &Plot) -> Option<Vec<(&'static str, Value)>> {
    let money = |money: Money| json!({"currency": money.currency().code(), "value": money.amount().to_string()});
    let payment = json!({
        "resource": "payment", "id": plot.id("tr_", 0), "mode": "live", "status": "paid", "amount": money(plot.money),
        "metadata": {"order_id": plot.reference}, "createdAt": plot.time(0), "paidAt": plot.time(1),
    });
    let refund = |status: &str| {
        json!({
            "resource": "refund", "id": plot.id("re_", 1), "mode": "live", "status": status,
            "amount": money(plot.refund), "paymentId": payment["id"], "createdAt": plot.time(2),
        })
    };
    let chargeback = json!({
        "resource": "chargeback", "id": plot.id("chb_", 2), "amount": money(plot.money), "paymentId": payment["id"],
        "createdAt": plot.time(2),
    });
    let later = match plot.story {
        Story::Paid => vec![],
        Story::PartlyRefunded => {
            vec![
                ("refund.processing", refund("processing")),
                ("refund.refunded", refund("refunded")),
            ]
        }
        Story::RefundFailed => vec![
            ("refund.processing", refund("processing")),
            ("refund.failed", refund("failed")),
        ],
        Story::Disputed => vec![("chargeback.received", chargeback)],
        Story::PayoutReturned => return None,
    };
    Some(
        [("payment.paid", payment)]
            .into_iter()
            .chain(later)
            .collect(),
    )
}

fn tell(plot: &Plot) -> Option<Vec<StoryEvent>> {
    let event = |((name, entity), step): ((&str, Value), u8)| {
        StoryEvent::from(json!({
            "resource": "event", "id": plot.id("event_", 10 + step), "type": name, "entityId": entity["id"],
            "createdAt": plot.time(step), "_embedded": {"entity": entity},
        }))
    };
    Some(changes(plot)?.into_iter().zip(1..).map(event).collect())
}

#[cfg(all(feature = "api", any(feature = "sqlite", feature = "postgres")))]
fn tell_by_id(plot: &Plot) -> Option<Vec<StoryEvent>> {
    let changes = changes(plot)?;
    let mut payment = changes.first()?.1.clone();
    for (_, entity) in changes.iter().skip(1) {
        payment["_embedded"][format!("{}s", entity["resource"].as_str()?)] = json!([entity]);
    }
    let answer =
        StoryEvent::answer(json!({"type": "payment.fetched", "_embedded": {"entity": payment}}));
    Some(
        changes
            .iter()
            .map(|_| plot.id("id=tr_", 0).into())
            .chain([answer])
            .collect(),
    )
}
