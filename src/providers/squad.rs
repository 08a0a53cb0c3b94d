//! Squad's payment gateway: HMAC-SHA512 of the body, from one address. It reports successes only.
//!
//! Squad's virtual accounts sign in other ways, which this preset does not cover.
//!
//! # Payments
//!
//! `charge_successful` reports a charge, whose `TransactionRef` is both its id and your reference.
//! Its amount is in kobo or cents. The gateway's webhooks say nothing of refunds, disputes or
//! payouts.

use serde_json::json;

use super::shared::story::{Plot, Stories, Story, StoryEvent, units};
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::payments::{Currency, Mapping, Meaning, Money, PaymentKind, Proof, Report};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "squad",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
)
.with_payments(|_| Ok(mapping()), STORIES);

/// Squad, with your secret key. Only its published address is allowed.
///
/// # Errors
///
/// If `secret_key` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret_key: impl Into<Key>) -> Result<Provider, ConfigError> {
    Provider::new(PRESET.name(), scheme(), secret_key)?
        .identify(identify)
        .allow(["18.133.63.109"])
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha512,
        Encoding::Hex,
        Locator::header("x-squad-encrypted-body"),
    )
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/Event"))
        .with_key([payload.text("/Event"), payload.text("/TransactionRef")])
        .with_subject("transaction", payload.text("/TransactionRef"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "charge_successful",
    concat!(
        r#"{"Event":"charge_successful","TransactionRef":"ORDER77","Body":{"amount":250000,"#,
        r#""transaction_ref":"ORDER77","gateway_ref":"ORDER77_1_1","transaction_status":"Success","#,
        r#""email":"ada@example.com","merchant_id":"SB00000001","currency":"NGN","transaction_type":"Card","#,
        r#""merchant_amount":247500,"created_at":"2026-03-02T10:15:04.120","customer_mobile":null,"meta":{}}}"#
    ),
)];

/// Amounts are in kobo or cents.
const DECIMALS: u32 = 2;

fn mapping() -> Mapping {
    Mapping::new(PRESET.name(), Proof::Signature, |payload| {
        Ok(Vec::from_iter(report(payload)))
    })
    .settled_by(&["charge_successful"])
}

fn report(payload: &Payload) -> Option<Report> {
    // Older pages of Squad's manual spell the name `Charge.Successful`.
    let event = payload.text("/Event")?.to_ascii_lowercase();
    let is_success = event.strip_prefix("charge")?.get(1..) == Some("successful")
        && payload
            .text("/Body/transaction_status")
            .is_some_and(|status| status.eq_ignore_ascii_case("success"));
    let meaning = if is_success {
        Meaning::Settled
    } else {
        Meaning::NeedsAttention
    };
    let reference = payload.text("/TransactionRef");
    let report = Report::new(PaymentKind::Charge, meaning)
        .with_id(reference.clone())
        .with_reference(reference);
    Some(report.with_money(money(payload)))
}

fn money(payload: &Payload) -> Option<Money> {
    let currency = Currency::from_code(&payload.text("/Body/currency")?)?;
    Money::from_units(
        payload.text("/Body/amount")?.parse().ok()?,
        DECIMALS,
        currency,
    )
}

const STORIES: Stories = Stories {
    currency: "NGN",
    tell,
};

fn tell(plot: &Plot) -> Option<Vec<StoryEvent>> {
    let amount = units(plot.money, DECIMALS)?;
    let paid = json!({"Event": "charge_successful", "TransactionRef": plot.reference, "Body": {
        "transaction_ref": plot.reference, "gateway_ref": plot.id("G", 0), "transaction_status": "Success",
        "amount": amount, "merchant_amount": amount, "currency": plot.money.currency(), "transaction_type": "Card",
        "email": "ada@example.com", "merchant_id": "SB00000001", "meta": {},
        "created_at": plot.time(0).strftime("%Y-%m-%dT%H:%M:%S").to_string(),
    }});
    (plot.story == Story::Paid).then(|| vec![paid.into()])
}
