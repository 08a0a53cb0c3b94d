//! Paymob: HMAC-SHA512 of twenty fields of a transaction, sent in the query's `hmac`.
//!
//! The shopper's browser is redirected with the same signature, which covers neither your own order
//! reference nor the totals `refunded_amount_cents` and `captured_amount`. So this preset needs a
//! [secret in its URL](Provider::url_secret). Put that URL in the transaction processed callback,
//! and another in the response callback, which the shopper sees. The fields are joined with nothing
//! between them, so the form of each is checked too.
//!
//! A transaction is sent again after each refund or capture, and two partial ones can differ only
//! in those totals. The event key joins them to the signed content. A transaction whose `is_live`
//! is false is a test event.
//!
//! Paymob does not say how a null field is signed, and here it is empty. The callbacks for card
//! tokens and subscriptions are not covered.

use super::shared::notification::{Verdict, ensure, fits, is_digits, starts_like};
use super::{Preset, Sample, UrlSecretRole};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "paymob",
    scheme,
    |setup| provider(setup.need_key()?, setup.need_url_secret()?),
    SAMPLES,
)
.with_url_secret(UrlSecretRole::BesideKey)
.with_test_marks(&[(r#""pending""#, r#""is_live":false,"pending""#)]);

const SIGNED: [&str; 20] = [
    "amount_cents",
    "created_at",
    "currency",
    "error_occured",
    "has_parent_transaction",
    "id",
    "integration_id",
    "is_3d_secure",
    "is_auth",
    "is_capture",
    "is_refunded",
    "is_standalone_payment",
    "is_voided",
    "order/id",
    "owner",
    "pending",
    "source_data/pan",
    "source_data/sub_type",
    "source_data/type",
    "success",
];

/// Paymob, with the HMAC secret, which is not an API key, and the secret that ends the webhook's
/// URL.
///
/// # Errors
///
/// If `hmac_secret` is empty or is an asymmetric key instead of a shared secret, or if `url_secret`
/// is not [usable](Provider::url_secret).
pub fn provider(
    hmac_secret: impl Into<Key>,
    url_secret: impl Into<Key>,
) -> Result<Provider, ConfigError> {
    Provider::new(PRESET.name(), scheme(), hmac_secret)?
        .identify(identify)
        .test_when(|payload| payload.has_text("/obj/is_live", "false"))
        .validate(check)
        .url_secret(url_secret)
}

fn scheme() -> Scheme {
    Scheme::new(Algorithm::HmacSha512, Encoding::Hex, Locator::query("hmac"))
        .message(SIGNED.map(|field| Part::field(&format!("/obj/{field}"))))
}

/// The year of `created_at` fixes where the amount ends, and the flags where most other fields do.
fn check(payload: &Payload) -> Verdict {
    let has_its_form = |field: &&str| {
        let text = payload.text(&format!("/obj/{field}")).unwrap_or_default();
        match *field {
            "amount_cents" | "id" | "integration_id" | "order/id" | "owner" => is_digits(&text),
            "created_at" => starts_like(&text, "9999-99-99"),
            "currency" => fits(&text, "AAA"),
            "source_data/pan" | "source_data/sub_type" | "source_data/type" => true,
            _ => matches!(&*text, "true" | "false"),
        }
    };
    ensure(
        SIGNED.iter().all(has_its_form),
        "a signed field does not have the form that Paymob gives it",
    )
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/type"))
        .with_content_key([
            payload.text("/obj/refunded_amount_cents"),
            payload.text("/obj/captured_amount"),
        ])
        .with_subject("transaction", payload.text("/obj/id"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "TRANSACTION",
    concat!(
        r#"{"type":"TRANSACTION","obj":{"id":300000001,"pending":false,"amount_cents":25000,"success":true,"#,
        r#""is_auth":false,"is_capture":false,"is_standalone_payment":true,"is_voided":false,"is_refunded":false,"#,
        r#""is_3d_secure":true,"integration_id":4000001,"has_parent_transaction":false,"#,
        r#""order":{"id":500000001,"merchant_order_id":"order-77"},"created_at":"2026-03-02T11:15:04.120000","#,
        r#""currency":"EGP","source_data":{"pan":"0001","type":"card","sub_type":"MasterCard"},"#,
        r#""error_occured":false,"refunded_amount_cents":0,"captured_amount":0,"owner":600001}}"#
    ),
)];
