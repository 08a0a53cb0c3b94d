//! What Stripe's events say of payments.

use jiff::Timestamp;
use rust_decimal::Decimal;
use serde_json::{Map, Value};

use super::Event;
use crate::delivery::{Payload, PayloadError};
use crate::payments::{
    Currency, DisputeStage, Mapping, Meaning, Money, PaymentKind, Proof, Report, Tiebreak,
};
use crate::providers::shared::lookup::Lookup;
use crate::providers::shared::payment::payment_event;

pub(super) const NAME: &str = "stripe";
/// The last word of the names under which the API client stores an object. No webhook has it.
pub(super) const FETCHED: &str = "fetched";

/// The first API version that makes no refund of what was authorised and never captured.
const RELEASES_WITHOUT_REFUND: &str = "2025-03-31";

pub(super) fn mapping() -> Mapping {
    let settling = &["payment_intent.succeeded", "charge.captured", "payout.paid"];
    Mapping::new(NAME, Proof::Signature, reports)
        .settled_by(settling)
        .test_when(is_test)
}

fn reports(payload: &Payload) -> Result<Vec<Report>, PayloadError> {
    let event: Event = payload.parse()?;
    let Some(snapshot) = Snapshot::of(&event) else {
        return Ok(Vec::from_iter(notice(event.fields())));
    };
    let report = if snapshot.is_fetched() {
        snapshot.answer()
    } else {
        snapshot.report()
    };
    Ok(Vec::from_iter(report.map(|report| {
        report.with_connected_account(event.fields().text("account"))
    })))
}

/// A thin event only names its object, whose id the API's answer joins to the payment.
fn notice(event: &Map<String, Value>) -> Option<Report> {
    let kind = match &*event.text("related_object/type")? {
        "payment_intent" | "charge" | "refund" | "dispute" => PaymentKind::Charge,
        "payout" => PaymentKind::Payout,
        _ => return None,
    };
    // The context is a path of accounts, of which the last owns the object.
    let account = event
        .text("context")
        .and_then(|context| Some(context.rsplit('/').next()?.to_owned()));
    Some(
        Report::notice(kind)
            .with_id(Some(event.text("related_object/id")?))
            .with_connected_account(account),
    )
}

impl Event {
    /// The charge, payout, refund or dispute that the event is about.
    ///
    /// A payment intent, its charge and its checkout session all report the same money, and each
    /// has the payment intent's id. `charge.refunded` is `None`, because its amount is the sum of
    /// all refunds so far. An invoice is `None` too, since its payment intent reports the money.
    /// The [mapping](super#payments) reads both.
    pub fn payment(&self) -> Option<Report> {
        Snapshot::of(self)?.status()
    }
}

payment_event!(Event);

/// The object in an event. A thin event has none.
struct Snapshot<'a> {
    event: &'a Event,
    resource: &'a str,
    change: &'a str,
    object: &'a Map<String, Value>,
}

impl<'a> Snapshot<'a> {
    fn of(event: &'a Event) -> Option<Self> {
        let (resource, change) = event.as_str().rsplit_once('.')?;
        Some(Self {
            event,
            resource,
            change,
            object: event.fields().get("data")?.get("object")?.as_object()?,
        })
    }

    /// The status that the event announces.
    fn status(&self) -> Option<Report> {
        let status = self.object.text("status").unwrap_or_default();
        Some(match (self.resource, self.change) {
            ("payment_intent", change) => self.charge(of_intent(change)),
            ("charge", change) => self.charge(of_charge(change, self.is_captured())?),
            ("checkout.session", change) => self.charge(of_session(change, self.object)?),
            ("payout", "created" | "updated" | "paid" | "failed" | "canceled") => {
                self.describe(Report::new(PaymentKind::Payout, of_payout(&status)))
            }
            ("refund" | "charge.refund", _) => {
                self.describe(Report::new(PaymentKind::Refund, of_refund(&status)))
            }
            ("charge.dispute", _) => self.describe(self.dispute(&status)),
            _ => return None,
        })
    }

    /// All that the event adds to its payment's state.
    fn report(&self) -> Option<Report> {
        // A connected account's side of a transfer repeats the money of the platform's own charge.
        if self.has("source_transfer") || self.has("source_transfer_reversal") {
            return None;
        }
        match self.resource {
            "payment_intent" | "charge" | "checkout.session" => {
                self.attempt().or_else(|| self.link())
            }
            "invoice" | "invoice_payment" => self.link(),
            "payout" => Some(
                self.payout()?
                    .with_time(self.time())
                    .with_tiebreak(Tiebreak::Failure),
            ),
            "charge.dispute" => self.sequel(),
            _ if self.object.text("reason").as_deref() == Some("expired_uncaptured_charge") => None,
            _ => Some(self.sequel()?.with_tiebreak(Tiebreak::Failure)),
        }
    }

    /// A refund or a dispute. Its event is stored under the charge's id, by which it is found once
    /// it has been purged.
    fn sequel(&self) -> Option<Report> {
        let charge = self
            .object
            .text("charge")
            .filter(|_| self.has("payment_intent"));
        let is_repeated = self.event.as_str().ends_with(".updated") && !self.has_changed("status");
        let report = self.status()?.with_alias(charge).with_time(self.time());
        Some(report.with_settled_at(time(self.object, "created").filter(|_| is_repeated)))
    }

    /// Whether the API client has stored the object as it stood, so that no change is announced.
    fn is_fetched(&self) -> bool {
        self.change == FETCHED
    }

    /// The report of a fetched object, which is read as the event that led to its status.
    fn answer(&self) -> Option<Report> {
        let status = self.object.text("status").unwrap_or_default();
        let change = match (self.resource, &*status) {
            ("payment_intent", "requires_payment_method")
                if self.has("last_payment_error/type") =>
            {
                "payment_failed"
            }
            ("payment_intent", "requires_payment_method" | "requires_confirmation") => "created",
            ("payment_intent", "requires_capture") => "amount_capturable_updated",
            ("charge", "succeeded")
                if !self.is_captured() && self.object.get("refunded")? == true =>
            {
                "expired"
            }
            ("payment_intent" | "charge", status) => status,
            _ => "updated",
        };
        let report = Snapshot { change, ..*self }.report()?;
        let notes = self.event.fields();
        let aliases = notes
            .get("aliases")
            .and_then(Value::as_array)
            .into_iter()
            .flatten()
            .map(Value::as_str);
        let paid_at = time(self.object, "charged_at").or_else(|| time(self.object, "created"));
        let has_moved = matches!(
            report.meaning(),
            Meaning::Settled | Meaning::PartlySettled | Meaning::Refunded
        );
        let report = aliases
            .fold(report, Report::with_alias)
            .with_alias(self.object.text("latest_charge"))
            .with_released(
                notes
                    .integer("released")
                    .and_then(|units| self.major(units)),
            )
            .with_settled_at(paid_at.filter(|_| has_moved));
        Some(report)
    }

    /// A report of a payment intent, through the intent itself, its charge or its checkout session.
    fn attempt(&self) -> Option<Report> {
        let has_captured = self.captured().is_some_and(|units| units > 0);
        let report = match (self.resource, self.change) {
            ("charge", "refunded") if !self.is_captured() => self.charge(Meaning::Cancelled),
            ("charge", "refunded") => self
                .charge(Meaning::Settled)
                .with_refunded_total(self.refunded_total())
                .with_settled_at(time(self.object, "created")),
            // One of several captures. Any other update says nothing of the money.
            ("charge", "updated") if has_captured && self.has_changed("amount_captured") => {
                self.captured_so_far()
            }
            ("payment_intent", "amount_capturable_updated" | "canceled") if has_captured => {
                self.captured_so_far()
            }
            _ => self.status()?,
        };
        let own_id = self
            .object
            .text("id")
            .filter(|id| self.resource == "charge" && report.id() != Some(id));
        // An invoice joins all the intents that pay it, and their amounts add up. A failed attempt
        // stands apart, since it can fail after another has paid their intent.
        let failed_attempt = own_id
            .clone()
            .filter(|_| report.meaning() == Meaning::Failed);
        let part = failed_attempt.or(report.id().map(str::to_owned));
        let report = report
            .with_part(part)
            .with_alias(own_id)
            .with_alias(self.object.text("invoice"))
            .with_released(self.released().and_then(|units| self.major(units)))
            .with_time(self.time())
            .with_tiebreak(Tiebreak::Success);
        Some(report)
    }

    /// Joins an invoice to its order and to the payment intent that reports its money.
    fn link(&self) -> Option<Report> {
        let ids: &[_] = match (self.resource, self.change) {
            (
                "invoice",
                "paid" | "payment_succeeded" | "payment_failed" | "payment_action_required",
            ) => &["id", "payment_intent", "charge"],
            ("invoice_payment", "paid") => &["invoice", "payment/payment_intent", "payment/charge"],
            ("checkout.session", _) if self.has("invoice") => &["invoice"],
            _ => return None,
        };
        let link = Report::link().with_reference(self.reference());
        Some(
            ids.iter()
                .fold(link, |link, id| link.with_alias(self.object.text(id))),
        )
    }

    fn payout(&self) -> Option<Report> {
        let report = self.status()?;
        // A reversal is a payout of a negative amount, and the original stays `paid`.
        if let Some(original) = self.object.text("original_payout") {
            let meaning = match report.meaning() {
                Meaning::Settled => Meaning::Refunded,
                Meaning::Failed => Meaning::Settled,
                Meaning::NeedsAttention => Meaning::NeedsAttention,
                _ => return None,
            };
            let money = self
                .object
                .integer("amount")
                .and_then(|units| self.money(units.checked_abs()?));
            return Some(
                Report::new(PaymentKind::Payout, meaning)
                    .with_id(Some(original))
                    .with_money(money),
            );
        }
        match (self.change, report.meaning()) {
            ("updated", Meaning::Settled) if self.has("reversed_by") => None,
            ("updated", Meaning::Settled) if !self.has_changed("status") => {
                Some(report.with_settled_at(time(self.object, "created")))
            }
            _ => Some(report),
        }
    }

    fn dispute(&self, status: &str) -> Report {
        Report::dispute(match status {
            "warning_needs_response" | "warning_under_review" => DisputeStage::Inquiry,
            "needs_response" | "under_review" => DisputeStage::Open,
            "won" | "warning_closed" => DisputeStage::Won,
            "lost" => DisputeStage::Lost,
            // A dispute is prevented by blocking it or by paying the cardholder, and only the
            // balance tells which.
            "prevented" => match self.change_of_balance() {
                Some(..0) => DisputeStage::Lost,
                Some(_) => DisputeStage::Won,
                None => return Report::new(PaymentKind::Dispute, Meaning::DisputeClosed),
            },
            _ => return Report::new(PaymentKind::Dispute, Meaning::NeedsAttention),
        })
    }

    fn charge(&self, meaning: Meaning) -> Report {
        // Less than was authorised can be captured.
        let captured = self
            .captured()
            .filter(|_| matches!(meaning, Meaning::Settled | Meaning::PartlySettled));
        let units = captured
            .or_else(|| self.object.integer("amount"))
            .or_else(|| self.object.integer("amount_total"));
        Report::new(PaymentKind::Charge, meaning)
            .with_id(
                self.object
                    .text("payment_intent")
                    .or_else(|| self.object.text("id")),
            )
            .with_reference(self.reference())
            .with_money(units.and_then(|units| self.money(units)))
    }

    fn captured_so_far(&self) -> Report {
        let is_partial = self.captured() < self.object.integer("amount");
        self.charge(if is_partial {
            Meaning::PartlySettled
        } else {
            Meaning::Settled
        })
    }

    /// Fills in a report of a payout, a refund or a dispute.
    fn describe(&self, report: Report) -> Report {
        report
            .with_id(self.object.text("id"))
            .with_parent_id(
                self.object
                    .text("payment_intent")
                    .or_else(|| self.object.text("charge")),
            )
            .with_reference(self.reference())
            .with_money(
                self.object
                    .integer("amount")
                    .and_then(|units| self.money(units)),
            )
    }

    /// The part of an authorisation that was not captured, if Stripe reports it as a refund.
    fn released(&self) -> Option<i64> {
        let amount = self.object.integer("amount")?;
        let captured = if self.is_captured() {
            self.captured().unwrap_or(amount)
        } else {
            0
        };
        let rest = amount.checked_sub(captured)?;
        let version = self.event.fields().text("api_version");
        let is_old = version.is_some_and(|version| version.as_str() < RELEASES_WITHOUT_REFUND);
        let refunded = self.object.integer("amount_refunded").unwrap_or_default();
        // The request that captured can have had an older version than the event, and then the
        // amounts show it.
        let is_released = match (self.resource, self.change) {
            ("payment_intent", "succeeded" | "canceled") => is_old,
            ("charge", "captured" | "expired") => refunded >= rest,
            ("charge", "refunded") => refunded >= rest && (is_old || refunded > captured),
            _ => false,
        };
        is_released.then_some(rest)
    }

    fn refunded_total(&self) -> Option<Decimal> {
        self.major(
            self.object
                .integer("amount_refunded")?
                .checked_sub(self.released().unwrap_or_default())?,
        )
    }

    fn change_of_balance(&self) -> Option<i64> {
        let entries = self.object.get("balance_transactions")?.as_array()?;
        entries.iter().try_fold(0_i64, |sum, entry| {
            sum.checked_add(entry.get("amount")?.as_i64()?)
        })
    }

    fn captured(&self) -> Option<i64> {
        self.object
            .integer("amount_received")
            .or_else(|| self.object.integer("amount_captured"))
    }

    fn is_captured(&self) -> bool {
        self.object.get("captured") != Some(&Value::Bool(false))
    }

    fn has(&self, field: &str) -> bool {
        self.object.text(field).is_some()
    }

    fn has_changed(&self, field: &str) -> bool {
        self.event
            .fields()
            .text(&format!("data/previous_attributes/{field}"))
            .is_some()
    }

    fn reference(&self) -> Option<String> {
        reference(self.event.as_str(), |field| self.object.text(field))
    }

    fn time(&self) -> Option<Timestamp> {
        time(self.event.fields(), "created")
    }

    fn money(&self, units: i64) -> Option<Money> {
        let currency = Currency::from_code(&self.object.text("currency")?)?;
        let money = Money::from_units(units, decimals(currency), currency)?;
        // The two decimals of `ISK` and `UGX` are always zero. Any other amount is in an unknown
        // unit.
        money.minor_units().map(|_| money)
    }

    fn major(&self, units: i64) -> Option<Decimal> {
        self.money(units).map(Money::amount)
    }
}

/// The decimals of the unit in which Stripe counts a currency.
pub(super) fn decimals(currency: Currency) -> u32 {
    match currency.code() {
        "ISK" | "UGX" => 2,
        "MGA" => 0,
        _ => currency.exponent(),
    }
}

fn time(object: &Map<String, Value>, field: &str) -> Option<Timestamp> {
    Timestamp::from_second(object.integer(field)?).ok()
}

fn of_intent(change: &str) -> Meaning {
    match change {
        "succeeded" => Meaning::Settled,
        "payment_failed" => Meaning::Failed,
        "canceled" => Meaning::Cancelled,
        "created" | "processing" => Meaning::InFlight,
        "requires_action" | "amount_capturable_updated" | "partially_funded" => Meaning::Held,
        _ => Meaning::NeedsAttention,
    }
}

fn of_charge(change: &str, is_captured: bool) -> Option<Meaning> {
    Some(match change {
        "succeeded" if !is_captured => Meaning::Held,
        "succeeded" | "captured" => Meaning::Settled,
        "failed" => Meaning::Failed,
        "expired" => Meaning::Cancelled,
        "pending" => Meaning::InFlight,
        _ => return None,
    })
}

/// A session with no payment intent is unpaid, or is a subscription's, whose money is reported
/// under another id.
fn of_session(change: &str, session: &Map<String, Value>) -> Option<Meaning> {
    session.text("payment_intent")?;
    Some(match change {
        "completed" | "async_payment_succeeded" if session.text("payment_status")? == "paid" => {
            Meaning::Settled
        }
        "completed" => Meaning::InFlight,
        "async_payment_failed" => Meaning::Failed,
        "expired" => Meaning::Cancelled,
        _ => return None,
    })
}

fn of_payout(status: &str) -> Meaning {
    match status {
        "paid" => Meaning::Settled,
        "failed" => Meaning::Failed,
        "canceled" => Meaning::Cancelled,
        "pending" | "in_transit" => Meaning::InFlight,
        _ => Meaning::NeedsAttention,
    }
}

fn of_refund(status: &str) -> Meaning {
    match status {
        "succeeded" => Meaning::Refunded,
        "failed" => Meaning::Failed,
        "canceled" => Meaning::Cancelled,
        "pending" => Meaning::InFlight,
        "requires_action" => Meaning::Held,
        _ => Meaning::NeedsAttention,
    }
}

pub(super) fn is_test(payload: &Payload) -> bool {
    payload.has_text("/livemode", "false")
}

/// Finds the merchant's reference in an event's object, whose fields `field` reads.
pub(super) fn reference<T>(event: &str, field: impl Fn(&str) -> Option<T>) -> Option<T> {
    let places: &[_] = if is_about_charge(event) {
        // Its own `reference` names the refund or the dispute, and not the order.
        &["metadata/order_id"]
    } else {
        &[
            "client_reference_id",
            "metadata/order_id",
            "metadata/reference",
            // An invoice has its subscription's metadata, under `parent` since API version
            // 2025-03-31.
            "parent/subscription_details/metadata/order_id",
            "parent/subscription_details/metadata/reference",
            "subscription_details/metadata/order_id",
            "subscription_details/metadata/reference",
        ]
    };
    places.iter().find_map(|place| field(place))
}

pub(super) fn is_about_charge(event: &str) -> bool {
    ["refund.", "charge.refund.", "charge.dispute."]
        .iter()
        .any(|kind| event.starts_with(kind))
}
