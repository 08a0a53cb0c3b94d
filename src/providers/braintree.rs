//! Braintree: HMAC-SHA1 of the form field `bt_payload`, under the SHA-1 of your private key.
//!
//! That field is the whole notification, as XML in base64 with line feeds. Any other field of the
//! form is unsigned. The event's name and time are the XML's `kind` and `timestamp`. There is no
//! event id, so the event key is the field's hash, and with no tolerance, deduplication is the only
//! defence against replay. A payload that has lost its final line feed on the way verifies too, as
//! it does in Braintree's SDKs, and is the same event.
//!
//! The `bt_challenge` handshake is not answered, since the answer would be a signature of text that
//! a stranger chose.

use base64::prelude::{BASE64_STANDARD, Engine};
use sha1::{Digest, Sha1};

use super::shared::setup::not_empty;
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, KeyForm, Locator, Part, Scheme, damage};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "braintree",
    || scheme(EXAMPLE_PUBLIC_KEY),
    |setup| provider(setup.need_key()?, setup.need_option("public-key")?),
    SAMPLES,
)
.with_required_options(&[("public-key", EXAMPLE_PUBLIC_KEY)]);

const EXAMPLE_PUBLIC_KEY: &str = "examplepublickey";

/// Braintree, with the two halves of one API key. A notification can carry several signatures, and
/// only the one that is labelled with `public_key` counts.
///
/// # Errors
///
/// If `private_key` is empty or is an asymmetric key instead of a shared secret, or if `public_key`
/// is empty.
pub fn provider(private_key: impl Into<Key>, public_key: &str) -> Result<Provider, ConfigError> {
    Ok(Provider::new(
        PRESET.name(),
        scheme(not_empty("public key", public_key)?),
        private_key,
    )?
    .identify(identify))
}

fn scheme(public_key: &str) -> Scheme {
    let signature = Locator::form_field("bt_signature")
        .split(b'&')
        .prefix(&format!("{public_key}|"));
    Scheme::new(Algorithm::HmacSha1, Encoding::Hex, signature)
        .key_form(KeyForm::text().derived(|key| Sha1::digest(key).to_vec()))
        .message([Part::value(Locator::form_field("bt_payload"))])
        .may_lose_line_feed()
}

fn identify(payload: &Payload) -> Identity {
    let encoded = payload
        .text("/bt_payload")
        .unwrap_or_default()
        .replace('\n', "");
    let xml = BASE64_STANDARD.decode(encoded).unwrap_or_default();
    let xml = damage::decode(&xml);
    Identity::new()
        .with_event(element(&xml, "kind"))
        .with_time(element(&xml, "timestamp").and_then(|time| time.parse().ok()))
}

/// The text of an element outside the subject, which can have a `kind` or a `timestamp` of its own.
fn element<'a>(xml: &'a str, name: &str) -> Option<&'a str> {
    let before = xml
        .split_once("<subject>")
        .map_or(xml, |(before, _)| before);
    let after = xml.rsplit_once("</subject>").map_or("", |(_, after)| after);
    let (start, _) = [before, after]
        .into_iter()
        .find_map(|part| part.split_once(&format!("</{name}>")))?;
    start.rsplit_once('>').map(|(_, text)| text.trim())
}

const SAMPLES: &[Sample] = &[Sample::new(
    "transaction_settled",
    concat!(
        "bt_payload=",
        "PG5vdGlmaWNhdGlvbj48dGltZXN0YW1wIHR5cGU9ImRhdGV0aW1lIj4yMDI2%0A",
        "LTAzLTAyVDA5OjE1OjA0WjwvdGltZXN0YW1wPjxraW5kPnRyYW5zYWN0aW9u%0A",
        "X3NldHRsZWQ8L2tpbmQ%2BPHN1YmplY3Q%2BPHRyYW5zYWN0aW9uPjxpZD50eG4w%0A",
        "MDAwMTwvaWQ%2BPHN0YXR1cz5zZXR0bGVkPC9zdGF0dXM%2BPGFtb3VudD4yNS4w%0A",
        "MDwvYW1vdW50PjwvdHJhbnNhY3Rpb24%2BPC9zdWJqZWN0Pjwvbm90aWZpY2F0%0A",
        "aW9uPg%3D%3D%0A",
    ),
)];
