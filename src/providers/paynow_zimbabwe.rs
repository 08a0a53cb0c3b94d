//! Paynow of Zimbabwe: SHA-512 of the form's values, in the order received, and your integration
//! key in lower case.
//!
//! The fields' names are not signed, and the values are joined with nothing between them, so digits
//! can move between the references and the amount. Anyone who has a transaction's poll URL gets
//! such a signature from it. So this preset needs a [secret in its URL](Provider::url_secret),
//! which is the `resulturl` that your server gives Paynow.
//!
//! The event's name is `status`. There is no event id, so the event key is the hash of the joined
//! values. A transaction that returns to an earlier status is therefore a duplicate.

use super::{Preset, Sample, UrlSecretRole};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Fields, Key, KeyForm, Locator, Part, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "paynow-zimbabwe",
    scheme,
    |setup| provider(setup.need_key()?, setup.need_url_secret()?),
    SAMPLES,
)
.with_url_secret(UrlSecretRole::BesideKey);

/// Paynow, with your integration key, and the secret that ends the webhook's URL.
///
/// # Errors
///
/// If `integration_key` is empty or is an asymmetric key instead of a shared secret, or if
/// `url_secret` is not [usable](Provider::url_secret).
pub fn provider(
    integration_key: impl Into<Key>,
    url_secret: impl Into<Key>,
) -> Result<Provider, ConfigError> {
    Provider::new(PRESET.name(), scheme(), integration_key)?
        .identify(identify)
        .url_secret(url_secret)
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::Sha512,
        Encoding::UpperHex,
        Locator::form_field("hash"),
    )
    .key_form(KeyForm::text().derived(<[u8]>::to_ascii_lowercase))
    .message([Part::fields(Fields::form("{value}")), Part::secret()])
}

fn identify(payload: &Payload) -> Identity {
    Identity::new()
        .with_event(payload.text("/status"))
        .with_subject("transaction", payload.text("/paynowreference"))
        .with_reference(payload.text("/reference"))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "Paid",
    concat!(
        "reference=order-77&paynowreference=7000001&amount=25.00&status=Paid",
        "&pollurl=https%3A%2F%2Fpaynow.example%2Fpoll%3Fguid%3D00000000-0000-4000-8000-000000000001"
    ),
)];
