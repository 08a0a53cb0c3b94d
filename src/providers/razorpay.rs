//! Razorpay: HMAC-SHA256 of the body. Its event id is an unsigned header, so the event key is the
//! body's hash.
//!
//! Retries keep the secret that they started with: after a change, keep the old one with
//! [`Provider::also_key`] for a day.
//!
//! If the webhook's secret is also your API secret, it signs the result that Checkout gives the
//! shopper's browser. So a body that is not a JSON object is refused.
//!
//! # Payments
//!
//! Subscribe to `payment.authorized`, `payment.captured`, `payment.failed`, `order.paid`,
//! `refund.*`, `payment.dispute.*` and, for RazorpayX, `payout.*`. Your reference is an order's
//! `receipt`, or the `reference_id` of a payment link or a payout. A payment's own events lack it,
//! so it comes with `order.paid` or `payment_link.paid`.
//!
//! A payment that failed can still be captured. The automatic refund of one that was never captured
//! moves no money, and cancels it. A dispute in the phase `fraud` or `retrieval` is an inquiry.
//! Settlements and Route's transfers are not mapped.

use std::borrow::Cow;
use std::time::Duration;

use serde_json::{Map, Value, json};

use super::shared::notification::is_json_object;
use super::shared::story::{Plot, Stories, Story, StoryEvent};
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::payments::{
    Currency, DisputeStage, Mapping, Meaning, Money, PaymentKind, Proof, Report, Tiebreak,
};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "razorpay",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
)
.with_payments(|_| Ok(mapping()), STORIES);

/// Razorpay, with the webhook's secret.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .validate(is_json_object)
        .keep_headers(["x-razorpay-event-id"])?
        .answer_within(Duration::from_secs(5))
        .retry_span(Duration::from_hours(25)))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("x-razorpay-signature"),
    )
}

fn identify(payload: &Payload) -> Identity {
    let event = payload.text("/event");
    let (kind, _) = event
        .as_deref()
        .and_then(|name| name.split_once('.'))
        .unwrap_or_default();
    let (kind, id) = match payload
        .text("/payload/refund/entity/payment_id")
        .filter(|_| kind == "refund")
    {
        Some(payment) => ("payment", Some(payment)),
        None => (kind, payload.text(&format!("/payload/{kind}/entity/id"))),
    };
    Identity::new()
        .with_subject(kind, id)
        .with_event(event.clone())
        .with_time(
            payload
                .time("/created_at")
                .or_else(|| payload.time("/payload/created_at")),
        )
}

const SAMPLES: &[Sample] = &[Sample::new(
    "payment.captured",
    concat!(
        r#"{"entity":"event","event":"payment.captured","contains":["payment"],"#,
        r#""payload":{"payment":{"entity":{"id":"pay_0000000001","amount":250000,"currency":"INR"}}},"#,
        r#""created_at":1772442904}"#
    ),
)];

fn mapping() -> Mapping {
    Mapping::new(PRESET.name(), Proof::Signature, |payload| {
        Ok(reports(payload))
    })
    .settled_by(&["payment.captured", "order.paid", "payout.processed"])
}

/// One of the entities in an event.
#[derive(Clone, Copy)]
struct Entity<'a> {
    payload: &'a Payload,
    name: &'static str,
}

impl<'a> Entity<'a> {
    fn find(payload: &'a Payload, name: &'static str) -> Option<Self> {
        Some(Self { payload, name }).filter(|entity| entity.text("id").is_some())
    }

    fn pointer(self, field: &str) -> String {
        format!("/payload/{}/entity/{field}", self.name)
    }

    fn text(self, field: &str) -> Option<Cow<'a, str>> {
        self.payload.text(&self.pointer(field))
    }

    fn is(self, field: &str, value: &str) -> bool {
        self.text(field).is_some_and(|text| text == value)
    }

    fn money(self, field: &str) -> Option<Money> {
        Some(Money::from_minor_units(
            self.text(field)?.parse().ok()?,
            Currency::from_code(&self.text("currency")?)?,
        ))
    }

    /// Adds what every entity has.
    fn describe(self, report: Report) -> Report {
        report
            .with_id(self.text("id"))
            .with_parent_id(self.text("payment_id"))
            .with_money(self.money("amount"))
            .with_time(
                self.payload
                    .time("/created_at")
                    .or_else(|| self.payload.time("/payload/created_at")),
            )
            .with_connected_account(self.payload.text("/account_id"))
    }
}

fn reports(payload: &Payload) -> Vec<Report> {
    let find = |name| Entity::find(payload, name);
    let payment = find("payment");
    let reports = if let Some(entity) = find("dispute") {
        [
            Some(dispute(entity, payment)),
            payment.and_then(earlier_capture),
        ]
    } else if let Some(entity) = find("refund") {
        refund(entity, payment)
    } else {
        [payment.map(charge), find("payout").map(payout)]
    };
    reports.into_iter().flatten().collect()
}

fn charge(payment: Entity<'_>) -> Report {
    let status = payment.text("status");
    let event = payment.payload.text("/event").unwrap_or_default();
    let meaning = match status.as_deref().or_else(|| event.strip_prefix("payment.")) {
        Some("created") => Meaning::InFlight,
        Some("authorized") => Meaning::Held,
        Some("captured") => Meaning::Settled,
        Some("refunded") if payment.is("captured", "false") => Meaning::Cancelled,
        // The refunds have reports of their own, and can still fail.
        Some("refunded") => Meaning::Settled,
        Some("failed") => Meaning::Failed,
        _ => Meaning::NeedsAttention,
    };
    let field = |entity, name| Entity::find(payment.payload, entity)?.text(name);
    let report = payment
        .describe(Report::new(PaymentKind::Charge, meaning))
        .with_reference(field("payment_link", "reference_id").or_else(|| field("order", "receipt")))
        .with_tiebreak(Tiebreak::Success);
    // A payment link's event is dated when the link was made, which is before any failed attempt.
    if field("payment_link", "id").is_some() {
        report.with_time(None)
    } else {
        report
    }
}

/// The charge as the event of a refund or a dispute repeats it, if it was captured.
fn earlier_capture(payment: Entity<'_>) -> Option<Report> {
    let report =
        charge(payment).with_settled_at(payment.payload.time(&payment.pointer("created_at")));
    (report.meaning() == Meaning::Settled).then_some(report)
}

fn refund(refund: Entity<'_>, payment: Option<Entity<'_>>) -> [Option<Report>; 2] {
    // Razorpay calls it a refund when it releases a payment that was never captured.
    if let Some(payment) = payment.filter(|payment| payment.is("captured", "false")) {
        let cancelled =
            Report::new(PaymentKind::Charge, Meaning::Cancelled).with_tiebreak(Tiebreak::Success);
        return [Some(payment.describe(cancelled)), None];
    }
    let meaning = match refund.text("status").as_deref() {
        Some("pending") => Meaning::InFlight,
        Some("processed") => Meaning::Refunded,
        Some("failed") => Meaning::Failed,
        _ => Meaning::NeedsAttention,
    };
    // The running total may include this refund while it is pending, or after it has failed.
    let total = payment
        .filter(|_| meaning == Meaning::Refunded)
        .and_then(|payment| payment.money("amount_refunded"));
    [
        Some(
            refund
                .describe(Report::new(PaymentKind::Refund, meaning))
                .with_tiebreak(Tiebreak::Failure),
        ),
        payment
            .and_then(earlier_capture)
            .map(|charge| charge.with_refunded_total(total.map(Money::amount))),
    ]
}

fn dispute(dispute: Entity<'_>, payment: Option<Entity<'_>>) -> Report {
    let is_inquiry = dispute.is("phase", "fraud") || dispute.is("phase", "retrieval");
    let stage = match dispute.text("status").as_deref() {
        Some("open" | "under_review") if is_inquiry => DisputeStage::Inquiry,
        Some("open" | "under_review") => DisputeStage::Open,
        Some("won" | "closed") => DisputeStage::Won,
        Some("lost") => DisputeStage::Lost,
        _ => return dispute.describe(Report::new(PaymentKind::Dispute, Meaning::NeedsAttention)),
    };
    // A dispute can be lost in part. After a conversion, the deduction may be in the currency of
    // your balance.
    let is_converted = payment.is_some_and(|payment| payment.text("base_currency").is_some());
    let deducted = dispute
        .money("amount_deducted")
        .filter(|money| !is_converted && !money.amount().is_zero());
    dispute
        .describe(Report::dispute(stage))
        .with_money(deducted.or_else(|| dispute.money("amount")))
}

fn payout(payout: Entity<'_>) -> Report {
    let meaning = match payout.text("status").as_deref() {
        Some("pending" | "queued") => Meaning::Held,
        Some("scheduled" | "processing") => Meaning::InFlight,
        Some("processed") => Meaning::Settled,
        Some("reversed") => Meaning::Refunded,
        Some("cancelled" | "rejected") => Meaning::Cancelled,
        Some("failed") => Meaning::Failed,
        _ => Meaning::NeedsAttention,
    };
    payout
        .describe(Report::new(PaymentKind::Payout, meaning))
        .with_reference(payout.text("reference_id"))
}

const STORIES: Stories = Stories {
    currency: "INR",
    tell,
};

fn tell(plot: &Plot) -> Option<Vec<StoryEvent>> {
    let (amount, part) = (plot.money.minor_units()?, plot.refund.minor_units()?);
    let entity = |kind: &str, id: String, amount: i64, status: &str, more: Value| {
        let mut entity = more;
        entity["entity"] = kind.into();
        entity["id"] = id.into();
        entity["amount"] = amount.into();
        entity["currency"] = plot.money.currency().code().into();
        entity["status"] = status.into();
        entity["created_at"] = plot.time(0).as_second().into();
        (kind.to_owned(), json!({"entity": entity}))
    };
    let event = |step, name: &str, entities: &[(String, Value)]| {
        let kinds: Vec<_> = entities.iter().map(|(kind, _)| kind).collect();
        StoryEvent::from(json!({
            "entity": "event", "account_id": "acc_00000000000001", "event": name, "contains": kinds,
            "payload": entities.iter().cloned().collect::<Map<_, _>>(), "created_at": plot.time(step).as_second(),
        }))
    };
    let (payment_id, order_id) = (plot.id("pay_", 0), plot.id("order_", 1));
    let payment = |refunded: i64| {
        let more = json!({"order_id": order_id, "captured": true, "amount_refunded": refunded});
        entity("payment", payment_id.clone(), amount, "captured", more)
    };
    let refund = |status| {
        entity(
            "refund",
            plot.id("rfnd_", 2),
            part,
            status,
            json!({"payment_id": payment_id}),
        )
    };
    let dispute = |status, deducted: i64| {
        let more =
            json!({"payment_id": payment_id, "phase": "chargeback", "amount_deducted": deducted});
        entity("dispute", plot.id("disp_", 3), amount, status, more)
    };
    let payout = |status| {
        entity(
            "payout",
            plot.id("pout_", 4),
            amount,
            status,
            json!({"reference_id": plot.reference}),
        )
    };

    let order = entity(
        "order",
        order_id.clone(),
        amount,
        "paid",
        json!({"receipt": plot.reference}),
    );
    let mut events = vec![
        event(1, "payment.captured", &[payment(0)]),
        event(1, "order.paid", &[payment(0), order]),
    ];
    let refund_created = event(2, "refund.created", &[refund("pending"), payment(part)]);
    match plot.story {
        Story::Paid => {}
        Story::PartlyRefunded => {
            events.extend([
                refund_created,
                event(3, "refund.processed", &[refund("processed"), payment(part)]),
            ]);
        }
        Story::RefundFailed => {
            events.extend([
                refund_created,
                event(3, "refund.failed", &[refund("failed"), payment(0)]),
            ]);
        }
        Story::Disputed => events.extend([
            event(
                2,
                "payment.dispute.created",
                &[payment(0), dispute("open", 0)],
            ),
            event(
                3,
                "payment.dispute.lost",
                &[payment(0), dispute("lost", amount)],
            ),
        ]),
        Story::PayoutReturned => {
            events = vec![
                event(1, "payout.processed", &[payout("processed")]),
                event(2, "payout.reversed", &[payout("reversed")]),
            ];
        }
    }
    Some(events)
}
