//! Yellow Card: HMAC-SHA256 of the body, in base64. It gives its address privately; add it with
//! [`Provider::allow`].
//!
//! An event is deduplicated by its id and name, and a step of a refund, which can be tried again,
//! by its time too.
//!
//! With the migration setting "both", one payment comes under two names, such as
//! `COLLECTION.COMPLETE` and `RECEIVE.COMPLETE`. They are two events, so handle only one of the
//! names.
//!
//! Its payments are not mapped, since the documented webhooks name no amount or currency.

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, Key, Locator, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "yellow-card",
    scheme,
    |setup| provider(setup.need_key()?),
    SAMPLES,
);

/// Yellow Card, with the secret of the API key that the body's `apiKey` names. With several keys,
/// use [`Provider::also_key`].
///
/// # Errors
///
/// If `secret` is empty or is an asymmetric key instead of a shared secret.
pub fn provider(secret: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Provider::new(PRESET.name(), scheme(), secret)?.identify(identify))
}

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Base64,
        Locator::header("x-yc-signature"),
    )
}

fn identify(payload: &Payload) -> Identity {
    let (id, event) = (payload.text("/id"), payload.text("/event"));
    let identity = Identity::new()
        .with_event(event.clone())
        .with_key([id.clone(), event.clone()])
        .with_subject("transaction", id.clone())
        .with_time(payload.time("/executedAt"));
    match event.as_deref().and_then(|name| name.rsplit_once('.')) {
        Some((_, "PENDING_REFUND" | "REFUND_PROCESSING" | "REFUND_FAILED")) => identity
            .correcting_key()
            .with_key([id, event, payload.text("/executedAt")]),
        _ => identity,
    }
}

const SAMPLES: &[Sample] = &[
    Sample::new(
        "COLLECTION.COMPLETE",
        concat!(
            r#"{"id":"00000000-0000-4000-8000-000000000001","sequenceId":"00000000-0000-4000-8000-000000000002","#,
            r#""status":"complete","apiKey":"00000000000000000000000000000000","event":"COLLECTION.COMPLETE","#,
            r#""sessionId":"00000000-0000-4000-8000-000000000003","executedAt":"2026-03-02T09:20:41.876Z"}"#
        ),
    ),
    Sample::new(
        "COLLECTION.FAILED",
        concat!(
            r#"{"id":"00000000-0000-4000-8000-000000000001","sequenceId":"00000000-0000-4000-8000-000000000002","#,
            r#""status":"failed","apiKey":"00000000000000000000000000000000","event":"COLLECTION.FAILED","#,
            r#""sessionId":"00000000-0000-4000-8000-000000000003","executedAt":"2026-03-02T09:20:41.876Z","#,
            r#""errorCode":"REFUSED"}"#
        ),
    ),
];
