//! Fincra: HMAC-SHA512 of the body. Amounts can be long floats, so read them with
//! [`exact_decimal`](super::exact_decimal).
//!
//! An event is deduplicated by its name and reference. Those that can come twice for one reference
//! are told apart: a change of a virtual account by its time and account number, and a request for
//! information by its hash.
//!
//! # Payments
//!
//! `charge.*` and `collection.*` report charges, and `payout.*` payouts. The amount is what the
//! payer sent, or what the recipient gets. An overpayment counts in full only if Fincra settled the
//! excess, which it returns by default.
//!
//! A charge and a collection of the same bank session into the same account are one payment; that
//! Fincra can send both is a guess. Refunds are not counted, since no webhook for them was found,
//! and a chargeback only needs attention.

use std::borrow::Cow;

use http::StatusCode;
use rust_decimal::Decimal;
use serde_json::json;

use super::shared::story::{Plot, Stories, Story, StoryEvent, major};
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::payments::{Mapping, Meaning, Money, PaymentKind, Proof, Report, Tiebreak};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "fincra",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
)
.with_payments(|_| Ok(mapping()), STORIES);

/// Fincra, with its webhook secret.
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?
        .identify(identify)
        .delivered_only_on(StatusCode::OK))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha512,
        Encoding::Hex,
        Locator::header("signature"),
    )
}

fn identify(payload: &Payload) -> Identity {
    let event = payload.text("/event");
    let id = payload
        .text("/data/reference")
        .or_else(|| payload.text("/data/id"));
    let identity = Identity::new()
        .with_event(event.clone())
        .with_subject("transaction", id.clone())
        .with_key([event.clone(), id.clone()])
        .with_time(payload.time("/data/updatedAt"));
    match event.as_deref() {
        Some("virtualaccount.changed") => {
            let number = payload.text("/data/accountInformation/accountNumber");
            identity
                .correcting_key()
                .with_key([event, id, payload.text("/data/updatedAt"), number])
        }
        Some("collection.additional-info-requested") => identity.correcting_key(),
        _ => identity,
    }
}

const SAMPLES: &[Sample] = &[Sample::new(
    "payout.successful",
    concat!(
        r#"{"event":"payout.successful","data":{"id":40001,"amountCharged":7150,"amountReceived":7000,"#,
        r#""fee":150,"sourceCurrency":"NGN","destinationCurrency":"NGN","status":"successful","#,
        r#""updatedAt":"2026-03-02T09:20:41.876Z","reference":"0000000000000001","#,
        r#""customerReference":"payout-41"}}"#
    ),
)];

fn mapping() -> Mapping {
    Mapping::new(PRESET.name(), Proof::Signature, |payload| {
        Ok(Vec::from_iter(Data(payload).report()))
    })
    .settled_by(&[
        "charge.successful",
        "collection.successful",
        "payout.successful",
    ])
}

struct Data<'a>(&'a Payload);

impl Data<'_> {
    fn report(&self) -> Option<Report> {
        let event = self.0.text("/event")?;
        let (family, outcome) = event.split_once('.')?;
        let meaning = match (outcome, self.text("status").as_deref()) {
            ("successful", Some("success" | "successful")) => Meaning::Settled,
            ("failed", Some("failed")) => Meaning::Failed,
            ("additional-info-requested", _) => Meaning::Held,
            (_, Some("pending" | "processing")) => Meaning::InFlight,
            _ => Meaning::NeedsAttention,
        };
        let report = match family {
            "charge" => self.charge(meaning),
            "collection" => self.collection(meaning),
            "payout" => self.payout(meaning),
            "chargeback" => Report::new(PaymentKind::Dispute, Meaning::NeedsAttention)
                .with_parent_id(self.text("reference").or_else(|| self.text("id"))),
            _ => return None,
        };
        Some(report.with_time(self.0.time("/data/updatedAt")))
    }

    fn charge(&self, meaning: Meaning) -> Report {
        let report = Report::new(PaymentKind::Charge, meaning)
            .with_id(self.text("chargeReference").or_else(|| self.text("id")))
            .with_reference(
                self.text("merchantReference")
                    .or_else(|| self.text("reference")),
            );
        if meaning != Meaning::Settled {
            return report
                .with_money(self.money(self.amount("amount"), "currency"))
                .with_tiebreak(Tiebreak::Success);
        }
        report
            .with_alias(self.transfer_id("virtualAccount/id", "virtualAccount/sessionId"))
            .with_money(self.money(self.kept("amountReceived", "amountToSettle"), "currency"))
    }

    fn collection(&self, meaning: Meaning) -> Report {
        Report::new(PaymentKind::Charge, meaning)
            .with_id(self.text("reference").or_else(|| self.text("id")))
            .with_alias(self.transfer_id("virtualAccount", "sessionId"))
            .with_reference(self.text("merchantReference"))
            .with_money(self.money(
                self.kept("sourceAmount", "amountReceived"),
                "sourceCurrency",
            ))
    }

    fn payout(&self, meaning: Meaning) -> Report {
        Report::new(PaymentKind::Payout, meaning)
            .with_id(self.text("reference").or_else(|| self.text("id")))
            .with_reference(self.text("customerReference"))
            .with_money(self.money(self.amount("amountReceived"), "destinationCurrency"))
    }

    /// What was sent, less an excess that Fincra gave back. Only the size of the settlement shows
    /// whether it did.
    fn kept(&self, sent: &str, settled: &str) -> Option<Decimal> {
        let sent = self.amount(sent)?;
        if self.text("varianceType").as_deref() != Some("overpayment") {
            return Some(sent);
        }
        let fees = ["fee", "vat"]
            .into_iter()
            .filter_map(|field| self.amount(field));
        let gross = fees.fold(self.amount(settled)?, Decimal::saturating_add);
        [self.amount("amountExpected")?, sent]
            .into_iter()
            .min_by_key(|amount| amount.saturating_sub(gross).abs())
    }

    /// Names one bank transfer, which a charge and a collection may both report.
    fn transfer_id(&self, account: &str, session: &str) -> Option<String> {
        Some(format!("{}/{}", self.text(account)?, self.text(session)?))
    }

    fn money(&self, amount: Option<Decimal>, currency: &str) -> Option<Money> {
        Money::from_major(amount?, &self.text(currency)?)
    }

    fn amount(&self, field: &str) -> Option<Decimal> {
        self.0.decimal(&format!("/data/{field}"))
    }

    fn text(&self, field: &str) -> Option<Cow<'_, str>> {
        self.0.text(&format!("/data/{field}"))
    }
}

const STORIES: Stories = Stories {
    currency: "NGN",
    tell,
};

fn tell(plot: &Plot) -> Option<Vec<StoryEvent>> {
    let amount = major(plot.money);
    let paid = json!({"event": "charge.successful", "data": {
        "id": plot.number(0), "chargeReference": plot.id("fcr-c-", 1), "reference": plot.reference,
        "status": "success", "type": "card", "currency": plot.money.currency(), "varianceType": null,
        "amount": amount, "amountExpected": amount, "amountReceived": amount, "amountToSettle": amount, "fee": 0,
    }});
    (plot.story == Story::Paid).then(|| vec![paid.into()])
}
