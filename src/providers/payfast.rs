//! Payfast: MD5 of the form's fields, in the order received, and your passphrase.
//!
//! The account must have a passphrase. Without one, anyone can compute the signature, so an empty
//! one is refused at start-up. A field that was added after `signature` is refused too. Backslashes
//! are taken out of values before they are hashed, as the SDK does, and so are not signed.
//!
//! The checkout form in the shopper's page is signed in the same way. It lacks `payment_status` and
//! `pf_payment_id`, and is refused.
//!
//! The event's name is `payment_status`. There is no event id, so the event key is the hash of the
//! signed fields. Payfast also advises comparing `amount_gross` with your order, which an
//! [expectation](crate::payments::Expected) does, and posting the fields back to it, which is left
//! to you.
//!
//! Notifications for the shared sandbox account, 10000100, are test events.
//!
//! # Payments
//!
//! A notification is a charge of `amount_gross` in rand, with `m_payment_id` as your reference.
//! Every payment of a subscription has that reference, and the notice that a subscription was
//! cancelled is not a payment. No notification of a refund or a chargeback is known, so book those
//! yourself.
//!
//! `FAILED` and `PENDING` are read as WooCommerce's Payfast plugin reads them. A notification has
//! no time, so `COMPLETE` outranks any other status of its payment.

use super::shared::notification::{Verdict, ensure};
use super::shared::story::{Plot, Stories, Story, StoryEvent};
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::payments::{Mapping, Meaning, Money, PaymentKind, Proof, Report, Tiebreak};
use crate::signature::{Algorithm, Encoding, Fields, Key, KeyForm, Locator, Part, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "payfast",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
)
.with_test_marks(&[("merchant_id=10000001", "merchant_id=10000100")])
.with_payments(|_| Ok(mapping()), STORIES);

/// Payfast, with the passphrase from the account's settings.
///
/// # Errors
///
/// If `passphrase` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(passphrase: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), passphrase)?
        .identify(identify)
        .test_when(is_test)
        .validate(check))
}

fn scheme() -> Scheme {
    let fields = Fields::form("{name}={value}&")
        .map_values(|value| url_encoded(unescaped(value).as_bytes()));
    Scheme::new(
        Algorithm::Md5,
        Encoding::Hex,
        Locator::form_field("signature"),
    )
    .key_form(KeyForm::text().derived(|passphrase| url_encoded(passphrase).into_bytes()))
    .message([
        Part::fields(fields),
        Part::text("passphrase="),
        Part::secret(),
    ])
}

/// What PHP's `urlencode` gives, which differs from a browser's encoding in the asterisk alone.
fn url_encoded(bytes: &[u8]) -> String {
    form_urlencoded::byte_serialize(bytes)
        .collect::<String>()
        .replace('*', "%2A")
}

/// What PHP's `stripslashes` gives.
fn unescaped(value: &str) -> String {
    let mut characters = value.chars();
    std::iter::from_fn(|| match characters.next()? {
        '\\' => characters
            .next()
            .map(|next| if next == '0' { '\0' } else { next }),
        other => Some(other),
    })
    .collect()
}

fn check(payload: &Payload) -> Verdict {
    let has_own_fields =
        payload.text("/payment_status").is_some() && payload.json().get("pf_payment_id").is_some();
    ensure(
        has_own_fields,
        "a notification has payment_status and pf_payment_id",
    )?;
    let has_backslash = |at| payload.text(at).is_some_and(|text| text.contains('\\'));
    let is_altered = ["/payment_status", "/pf_payment_id", "/amount_gross"]
        .into_iter()
        .any(has_backslash);
    ensure(
        !is_altered,
        "the status, the id or the amount holds a backslash, which is not signed",
    )
}

fn is_test(payload: &Payload) -> bool {
    payload.has_text("/merchant_id", "10000100")
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/payment_status"))
        .with_subject("payment", payload.text("/pf_payment_id"))
        .with_reference(payload.text("/m_payment_id"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "COMPLETE",
    concat!(
        "m_payment_id=order-77&pf_payment_id=3000001&payment_status=COMPLETE&item_name=Blue+kettle&item_description=",
        "&amount_gross=250.00&amount_fee=-5.75&amount_net=244.25&name_first=Ada&name_last=Example",
        "&email_address=ada%40example.com&merchant_id=10000001"
    ),
)];

fn mapping() -> Mapping {
    Mapping::new(PRESET.name(), Proof::Signature, |payload| {
        Ok(Vec::from_iter(report(payload)))
    })
    .test_when(is_test)
    .settled_by(&["COMPLETE"])
}

fn report(payload: &Payload) -> Option<Report> {
    let meaning = match &*payload.text("/payment_status")? {
        "COMPLETE" => Meaning::Settled,
        "PENDING" => Meaning::InFlight,
        "FAILED" => Meaning::Failed,
        // It is the subscription that has ended. What was paid for it stays paid.
        "CANCELLED" if payload.text("/token").is_some() => return None,
        "CANCELLED" => Meaning::Cancelled,
        _ => Meaning::NeedsAttention,
    };
    let report = Report::new(PaymentKind::Charge, meaning)
        .with_id(payload.text("/pf_payment_id"))
        .with_reference(payload.text("/m_payment_id"))
        // Payfast charges only in rand, and so names no currency.
        .with_money(
            payload
                .decimal("/amount_gross")
                .and_then(|amount| Money::from_major(amount, "ZAR")),
        )
        .with_tiebreak(Tiebreak::Success);
    // Backslashes are not signed. The preset refuses them in the other three fields.
    let has_backslash = report
        .reference()
        .is_some_and(|reference| reference.contains('\\'));
    Some(if has_backslash {
        report.unsigned()
    } else {
        report
    })
}

const STORIES: Stories = Stories {
    currency: "ZAR",
    tell,
};

fn tell(plot: &Plot) -> Option<Vec<StoryEvent>> {
    if plot.story != Story::Paid || plot.money.currency().code() != STORIES.currency {
        return None;
    }
    let amount = plot.money.amount().to_string();
    let form = form_urlencoded::Serializer::new(String::new())
        .append_pair("m_payment_id", &plot.reference)
        .append_pair("pf_payment_id", &plot.id("", 0))
        .append_pair("payment_status", "COMPLETE")
        .append_pair("item_name", "Blue kettle")
        .append_pair("amount_gross", &amount)
        .append_pair("amount_fee", "0.00")
        .append_pair("amount_net", &amount)
        .append_pair("merchant_id", "10000001")
        .finish();
    Some(vec![form.into()])
}
