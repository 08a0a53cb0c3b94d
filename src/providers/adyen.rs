//! Adyen's standard webhooks: HMAC-SHA256 of eight fields of each item. Every item is checked, and
//! there can be 20.
//!
//! The signed fields are `pspReference`, `originalReference`, `merchantAccountCode`,
//! `merchantReference`, `amount.value`, `amount.currency`, `eventCode` and `success`. They are
//! joined by colons and not escaped, so only `merchantReference` may hold one.
//!
//! The event key covers the signed fields of all items. A later copy that differs only in unsigned
//! details is a duplicate. A replay can leave items out, which changes no payment; other work on an
//! item needs `Job::once`.
//!
//! The subject of a capture, refund or dispute is its payment, the `originalReference`. An event's
//! time is `eventDate`, and its reference is `merchantReference`.
//!
//! A batch whose `live` is false is a test event. That flag is not signed: a live batch that is
//! replayed with it flipped is only a test event, but a test batch cannot be told from a live one
//! except by its key. Adyen's test environment has an HMAC key of its own, which belongs in a
//! provider whose [environment](Provider::environment) is the sandbox.
//!
//! Balance Platform and Management webhooks need [`adyen_header`](super::adyen_header).
//!
//! # Payments
//!
//! No event says whether an authorisation will be captured, so payments need the option `capture`,
//! which is `manual` or `automatic`. In Rust, give a [`Capture`] to [`payments`]. Subscribe to
//! these events:
//!
//! | Events | Report |
//! |---|---|
//! | `AUTHORISATION` | a charge, which has settled only if capture is automatic |
//! | `CAPTURE` | a part of the charge; parts add up |
//! | `CAPTURE_FAILED` | the capture is undone, and needs attention, since Adyen's own retry can look like a duplicate |
//! | `CANCELLATION`, `TECHNICAL_CANCEL`, `EXPIRE`, `OFFER_CLOSED` | what was not captured is cancelled |
//! | `REFUND`, `REFUND_WITH_DATA`, `CANCEL_OR_REFUND` | a refund, if anything was paid |
//! | `REFUND_FAILED`, `REFUNDED_REVERSED` | the refund with the same `pspReference` is undone |
//! | `REQUEST_FOR_INFORMATION`, `NOTIFICATION_OF_CHARGEBACK` | an inquiry, and an open dispute |
//! | `CHARGEBACK`, `SECOND_CHARGEBACK`, `PREARBITRATION_LOST`, `SCHEME_ARBITRATION_LOST` | a lost dispute |
//! | `CHARGEBACK_REVERSED`, `ISSUER_RESPONSE_TIMEFRAME_EXPIRED`, `PREARBITRATION_WON`, `SCHEME_ARBITRATION_WON` | a won dispute |
//! | `PAYOUT_THIRDPARTY`, `PAYOUT_DECLINE`, `PAYOUT_EXPIRE`, `PAIDOUT_REVERSED` | a payout |
//!
//! `eventDate` is not signed, so the order of events is taken from their names. A `CHARGEBACK`
//! counts as lost until it is reversed, since Adyen has taken the money and may send nothing more.
//! That `REFUNDED_REVERSED` has its refund's `pspReference` is a guess.
//!
//! The setting holds for every payment method. With `manual`, a method that sends no `CAPTURE`,
//! such as iDEAL, stays held. With `automatic`, one that you must capture yourself, such as Klarna,
//! counts from its authorisation.

use std::borrow::Cow;
use std::time::Duration;

use http::StatusCode;
use serde_json::json;

use super::shared::batch;
use super::shared::notification::{Verdict, ensure};
use super::shared::story::{Plot, Stories, Story, StoryEvent, units};
use super::{Preset, Sample, Setup};
use crate::delivery::{Identity, Payload, Reply};
use crate::payments::{
    Currency, DisputeStage, Mapping, Meaning, Money, PaymentKind, Proof, Report, Tiebreak,
};
use crate::signature::{Algorithm, Encoding, Key, KeyForm, Locator, Part, Scheme};
use crate::{ConfigError, ConfigErrorKind, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "adyen",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
)
.with_test_marks(&[(r#""live":"true""#, r#""live":"false""#)])
.with_options(&[OPTION])
.with_example_options(&[(OPTION, "automatic")])
.with_payments(|setup| Capture::of(setup).map(payments), STORIES);

/// Adyen, with the HMAC key in hex.
///
/// # Errors
///
/// If `hmac_key` is empty, all zeros or not hex.
pub fn provider(hmac_key: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(
        answering_adyen(Provider::new(PRESET.name(), scheme(), hmac_key)?)
            .identify(identify)
            .test_when(is_test)
            .validate(check),
    )
}

pub(super) fn answering_adyen(provider: Provider) -> Provider {
    provider
        .acknowledge_with(Reply::empty(StatusCode::ACCEPTED))
        .answer_within(Duration::from_secs(10))
        .retry_span(Duration::from_hours(30 * 24))
}

const SIGNED: [&str; 8] = [
    "pspReference",
    "originalReference",
    "merchantAccountCode",
    "merchantReference",
    "amount/value",
    "amount/currency",
    "eventCode",
    "success",
];

fn scheme() -> Scheme {
    let fields = SIGNED.map(|field| Part::field(&format!("/NotificationRequestItem/{field}")));
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Base64,
        Locator::field("/NotificationRequestItem/additionalData/hmacSignature"),
    )
    .key_form(KeyForm::hex())
    .batch("/notificationItems")
    .message(Part::joined(":", fields))
}

fn check(payload: &Payload) -> Verdict {
    let mut values = SIGNED
        .into_iter()
        .filter(|field| *field != "merchantReference")
        .flat_map(|field| each(payload, field));
    ensure(
        !values.any(|value| value.is_some_and(|value| value.contains(':'))),
        "a signed field holds a colon, which separates them",
    )
}

fn each<'a>(payload: &'a Payload, field: &str) -> Vec<Option<&'a str>> {
    batch::each(
        payload,
        "/notificationItems",
        &format!("/NotificationRequestItem/{field}"),
    )
}

fn is_test(payload: &Payload) -> bool {
    payload.has_text("/live", "false")
}

fn identify(payload: &Payload) -> Identity {
    let each = |field| each(payload, field);
    // A capture, a refund or a dispute has a reference of its own, and names its payment's.
    let references = each("originalReference")
        .into_iter()
        .zip(each("pspReference"));
    let payments =
        references.map(|(original, own)| original.filter(|original| !original.is_empty()).or(own));
    batch::identity(each("eventCode"))
        .with_subject("payment", batch::common(payments.collect()))
        .with_reference(batch::common(each("merchantReference")))
        .with_time(
            each("eventDate")
                .into_iter()
                .filter_map(|time| time?.parse().ok())
                .max(),
        )
}

const SAMPLES: &[Sample] = &[
    Sample::new(
        "AUTHORISATION",
        concat!(
            r#"{"live":"true","#,
            r#""notificationItems":[{"NotificationRequestItem":{"pspReference":"PSP0000000000001","#,
            r#""merchantAccountCode":"SampleShop","merchantReference":"order-77","amount":{"currency":"EUR","#,
            r#""value":2500},"eventCode":"AUTHORISATION","success":"true"}}]}"#
        ),
    ),
    Sample::new(
        "REFUND",
        concat!(
            r#"{"live":"true","#,
            r#""notificationItems":[{"NotificationRequestItem":{"pspReference":"PSP0000000000002","#,
            r#""merchantAccountCode":"SampleShop","merchantReference":"order-77","amount":{"currency":"EUR","#,
            r#""value":2500},"eventCode":"REFUND","success":"true"}}]}"#
        ),
    ),
];

const OPTION: &str = "capture";

/// How your merchant account captures payments. It is the capture delay in Adyen's Customer Area.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Capture {
    /// You capture each payment, so an authorisation moves no money.
    Manual,
    /// Adyen captures, at once or after a delay. By default it sends no event for that, so the
    /// authorisation counts.
    Automatic,
}

impl Capture {
    fn of(setup: &Setup) -> Result<Self, ConfigError> {
        match setup.option_value(OPTION).map(str::trim) {
            Some("manual") => Ok(Self::Manual),
            Some("automatic") => Ok(Self::Automatic),
            _ => Err(ConfigError::new(
                ConfigErrorKind::Scheme,
                "Adyen's payments need the option capture, which is \"manual\" or \"automatic\"",
            )),
        }
    }
}

/// How Adyen's events report payments, for a merchant account that captures in this way.
///
/// ```
/// use tower_webhook::delivery::Payload;
/// use tower_webhook::payments::Meaning;
/// use tower_webhook::providers::adyen::{self, Capture};
///
/// let authorisation = Payload::new(adyen::PRESET.samples()[0].body());
/// assert_eq!(adyen::payments(Capture::Manual).reports(&authorisation)?[0].meaning(), Meaning::Held);
/// assert_eq!(adyen::payments(Capture::Automatic).reports(&authorisation)?[0].meaning(), Meaning::Settled);
/// # Ok::<(), tower_webhook::delivery::PayloadError>(())
/// ```
pub fn payments(capture: Capture) -> Mapping {
    Mapping::new(PRESET.name(), Proof::Signature, move |payload| {
        let count = each(payload, "eventCode").len();
        Ok((0..count)
            .flat_map(|index| Item { payload, index }.reports(capture))
            .collect())
    })
    .test_when(is_test)
}

/// The decimals of Adyen's minor unit, which for four currencies are not those of ISO 4217.
fn decimals(currency: Currency) -> u32 {
    match currency.code() {
        "CLP" | "ISK" => 2,
        "CVE" | "IDR" => 0,
        _ => currency.exponent(),
    }
}

/// The stage that an event gives a dispute, and the event's place in Adyen's flow.
fn dispute_step(code: &str) -> Option<(DisputeStage, u8)> {
    Some(match code {
        "REQUEST_FOR_INFORMATION" => (DisputeStage::Inquiry, 0),
        "NOTIFICATION_OF_CHARGEBACK" | "DISPUTE_OPENED_WITH_CHARGEBACK" => (DisputeStage::Open, 1),
        "CHARGEBACK" => (DisputeStage::Lost, 2),
        "CHARGEBACK_REVERSED" | "ISSUER_RESPONSE_TIMEFRAME_EXPIRED" | "PREARBITRATION_WON" => {
            (DisputeStage::Won, 3)
        }
        "PREARBITRATION_LOST" => (DisputeStage::Lost, 4),
        "SCHEME_ARBITRATION_WON" => (DisputeStage::Won, 5),
        "SCHEME_ARBITRATION_LOST" => (DisputeStage::Lost, 5),
        "SECOND_CHARGEBACK" => (DisputeStage::Lost, 6),
        _ => return None,
    })
}

/// Events that name a payment and leave its money where it is. If any moves later, another event
/// says so.
const NOTICES: &[&str] = &[
    "ACH_NOTIFICATION_OF_CHANGE",
    "AUTHENTICATION",
    "AUTORESCUE",
    "CANCEL_AUTORESCUE",
    "DIRECT_DEBIT_NOTICE_OF_CHANGE_NOTIFICATION",
    "DISPUTE_DEFENSE_PERIOD_ENDED",
    "INFORMATION_SUPPLIED",
    "ISSUER_COMMENTS",
    "MANUAL_REVIEW_ACCEPT",
    "MANUAL_REVIEW_REJECT",
    "NOTIFICATION_OF_FRAUD",
    "POSTPONED_REFUND",
    "PREARBITRATION_ACCEPTED",
    "PREARBITRATION_DECLINED",
    "PREARBITRATION_ISSUER_WITHDRAWN",
    "PREARBITRATION_OPEN",
    "RECURRING_CONTRACT",
    "SCHEME_ARBITRATION",
];

struct Item<'a> {
    payload: &'a Payload,
    index: usize,
}

impl Item<'_> {
    fn reports(&self, capture: Capture) -> Vec<Report> {
        let code = self.text("eventCode").unwrap_or_default();
        if let Some((stage, rank)) = dispute_step(&code) {
            return vec![self.dispute(stage).with_rank(rank)];
        }
        let succeeded = self
            .text("success")
            .and_then(|flag| flag.parse::<bool>().ok());
        match (&*code, succeeded, capture) {
            // An authorisation of nothing only checks a card.
            ("AUTHORISATION", ..) if self.text("amount/value").as_deref() == Some("0") => vec![],
            ("AUTHORISATION", Some(true), Capture::Manual) => vec![self.charge(Meaning::Held)],
            ("AUTHORISATION", Some(true), Capture::Automatic) => {
                vec![self.charge(Meaning::Settled)]
            }
            // As parts, these cannot undo an authorisation that succeeds later under the same id.
            ("AUTHORISATION", Some(false), _) => vec![self.part(Meaning::Failed)],
            ("OFFER_CLOSED", ..) => vec![self.part(Meaning::Cancelled)],
            ("AUTHORISATION_ADJUSTMENT", _, Capture::Manual) => vec![],

            ("CAPTURE", Some(true), Capture::Manual) => vec![self.part(Meaning::Settled)],
            // A capture by hand, before the delay ends, can be of a part. The rest is then cancelled.
            ("CAPTURE", Some(true), Capture::Automatic) => {
                vec![
                    self.part(Meaning::Settled),
                    undoing(self.status(Meaning::Cancelled)),
                ]
            }
            ("CAPTURE_FAILED", ..) => {
                // Adyen may capture again. If it signs the same fields for that, the event is a
                // duplicate.
                let mut reports = vec![
                    undoing(self.part(Meaning::Failed)),
                    self.status(Meaning::NeedsAttention),
                ];
                reports.extend(
                    (capture == Capture::Automatic).then(|| undoing(self.status(Meaning::Failed))),
                );
                reports
            }
            ("CANCELLATION" | "TECHNICAL_CANCEL", Some(true), _) | ("EXPIRE", ..) => {
                vec![undoing(self.status(Meaning::Cancelled))]
            }
            ("CANCEL_OR_REFUND", Some(true), _) => vec![self.cancel_or_refund(capture)],
            // A request that was refused leaves the payment as it was.
            (
                "CAPTURE" | "CANCELLATION" | "TECHNICAL_CANCEL" | "CANCEL_OR_REFUND",
                Some(false),
                _,
            )
            | ("AUTHORISATION_ADJUSTMENT" | "VOID_PENDING_REFUND", Some(false), _) => vec![],

            ("REFUND" | "REFUND_WITH_DATA", Some(true), _) => vec![self.refund(Meaning::Refunded)],
            ("REFUND" | "REFUND_WITH_DATA", Some(false), _)
            | ("REFUND_FAILED" | "REFUNDED_REVERSED", ..) => {
                vec![undoing(self.refund(Meaning::Failed))]
            }

            ("PAYOUT_THIRDPARTY", Some(true), _) => vec![self.payout(Meaning::Settled)],
            ("PAYOUT_THIRDPARTY", Some(false), _) => vec![self.payout(Meaning::Failed)],
            ("PAYOUT_THIRDPARTY", None, _) => vec![self.payout(Meaning::NeedsAttention)],
            ("PAYOUT_DECLINE" | "PAYOUT_EXPIRE", ..) => {
                vec![undoing(self.payout(Meaning::Cancelled))]
            }
            ("PAIDOUT_REVERSED", ..) => vec![self.payout(Meaning::Refunded)],

            ("AUTHORISATION", None, _) => vec![self.charge(Meaning::NeedsAttention)],
            (code, ..) if NOTICES.contains(&code) || self.text("originalReference").is_none() => {
                vec![]
            }
            _ => vec![self.status(Meaning::NeedsAttention)],
        }
    }

    /// Only an unsigned field says which of the two happened, so the money must come out the same
    /// whatever it says.
    fn cancel_or_refund(&self, capture: Capture) -> Report {
        let money = self.money().filter(|money| !money.amount().is_zero());
        let claims_cancel =
            self.text("additionalData/modification.action").as_deref() == Some("cancel");
        if capture == Capture::Manual && claims_cancel {
            // Unlike a refund, a total does not wait for a capture that will never come.
            self.status(Meaning::Cancelled)
                .with_refunded_total(money.map(Money::amount))
        } else {
            self.refund(Meaning::Refunded).with_money(money).in_full()
        }
    }

    fn status(&self, meaning: Meaning) -> Report {
        Report::new(PaymentKind::Charge, meaning).with_id(self.payment_id())
    }

    fn charge(&self, meaning: Meaning) -> Report {
        self.status(meaning)
            .with_reference(self.text("merchantReference"))
            .with_money(self.money())
    }

    fn part(&self, meaning: Meaning) -> Report {
        self.charge(meaning).with_part(self.text("pspReference"))
    }

    /// It has no reference, since its `merchantReference` can be the refund's own.
    fn refund(&self, meaning: Meaning) -> Report {
        Report::new(PaymentKind::Refund, meaning)
            .with_id(self.text("pspReference"))
            .with_parent_id(self.payment_id())
            .with_money(self.money())
    }

    /// By default a dispute's later events have only one id. The alias finds the payment whichever
    /// that is.
    fn dispute(&self, stage: DisputeStage) -> Report {
        let own_id = self
            .text("originalReference")
            .and(self.text("pspReference"));
        Report::dispute(stage)
            .with_id(own_id.clone())
            .with_parent_id(self.payment_id())
            .with_alias(own_id)
            .with_reference(self.text("merchantReference"))
            .with_money(self.money())
    }

    fn payout(&self, meaning: Meaning) -> Report {
        Report::new(PaymentKind::Payout, meaning)
            .with_id(self.payment_id())
            .with_alias(
                self.text("originalReference")
                    .and(self.text("pspReference")),
            )
            .with_reference(self.text("merchantReference"))
            .with_money(self.money())
    }

    fn payment_id(&self) -> Option<Cow<'_, str>> {
        self.text("originalReference")
            .or_else(|| self.text("pspReference"))
    }

    fn money(&self) -> Option<Money> {
        let currency = Currency::from_code(&self.text("amount/currency")?)?;
        Money::from_units(
            self.text("amount/value")?.parse().ok()?,
            decimals(currency),
            currency,
        )
    }

    fn text(&self, field: &str) -> Option<Cow<'_, str>> {
        self.payload.text(&format!(
            "/notificationItems/{}/NotificationRequestItem/{field}",
            self.index
        ))
    }
}

/// Makes a failure outrank the success that it follows.
fn undoing(report: Report) -> Report {
    report.with_tiebreak(Tiebreak::Failure)
}

const STORIES: Stories = Stories {
    currency: "EUR",
    tell,
};

/// An event's name, the index of its `pspReference`, and its amount. Index 0 is the payment itself.
type Step = (&'static str, u8, Money);

fn tell(plot: &Plot) -> Option<Vec<StoryEvent>> {
    let Plot { money, refund, .. } = *plot;
    let mut paid = vec![("AUTHORISATION", 0, money)];
    if Capture::of(&plot.setup).ok() != Some(Capture::Automatic) {
        paid.push(("CAPTURE", 1, money));
    }
    let then = |steps: &[Step]| [&paid, steps].concat();
    let steps = match plot.story {
        Story::Paid => then(&[]),
        Story::PartlyRefunded => then(&[("REFUND", 2, refund)]),
        Story::RefundFailed => then(&[("REFUND", 2, refund), ("REFUND_FAILED", 2, refund)]),
        Story::Disputed => then(&[
            ("NOTIFICATION_OF_CHARGEBACK", 2, money),
            ("CHARGEBACK", 2, money),
        ]),
        Story::PayoutReturned => vec![
            ("PAYOUT_THIRDPARTY", 0, money),
            ("PAIDOUT_REVERSED", 1, money),
        ],
    };
    (0..)
        .zip(steps)
        .map(|(position, step)| event(plot, position, step))
        .collect()
}

fn event(plot: &Plot, position: u8, (code, index, money): Step) -> Option<StoryEvent> {
    let mut item = json!({
        "eventCode": code, "success": "true", "eventDate": plot.time(position).to_string(),
        "pspReference": plot.id("P", index), "merchantAccountCode": "SampleShop", "merchantReference": plot.reference,
        "amount": {"currency": money.currency(), "value": units(money, decimals(money.currency()))?},
    });
    if index != 0 {
        item["originalReference"] = plot.id("P", 0).into();
    }
    Some(json!({"live": "true", "notificationItems": [{"NotificationRequestItem": item}]}).into())
}
