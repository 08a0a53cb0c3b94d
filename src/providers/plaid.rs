//! Plaid: an ES256 token that holds the body's hash. It expects a 200 within 10 s, and retries for
//! a day.
//!
//! Nothing in the token names you, so match each item or payment against your own records. With the
//! `fetch-keys` feature, `provider` asks Plaid for each key with your credentials, which are the
//! options `client-id` and `secret-env`. Plaid answers an unknown key as it does wrong credentials,
//! so both give 503. A key that Plaid says has expired is refused. The tolerance is the 5 minutes
//! that Plaid asks for.
//!
//! An event's name is its type and its code with a dot between them, such as
//! `TRANSACTIONS.SYNC_UPDATES_AVAILABLE`, since several types share a code.
//!
//! Most webhooks say only that there is something to fetch, and have the same bytes each time. They
//! have no event key, so a retry, or a replay within the tolerance, runs the handler again.
//! `TRANSFER.TRANSFER_EVENTS_UPDATE` is one of them: book transfers from the events that you then
//! fetch. Payments, wallet transactions, recurring transfers and whatever else has a `timestamp`
//! are deduplicated by their signed content, so two with the same bytes are one event.

use std::time::Duration;

use http::StatusCode;

use super::{Preset, Sample, Setup};
use crate::delivery::{Environment, Identity, Payload};
#[cfg(feature = "fetch-keys")]
use crate::provider::KeySource;
use crate::signature::{Algorithm, Claims, Key, KeyKind, Locator, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// Plaid in production as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRODUCTION: Preset = Preset::new(
    NAME,
    scheme,
    |setup| build(setup, Environment::Production),
    SAMPLES,
)
.with_usual_key(KeyKind::P256)
.with_options(&["client-id", "secret-env"])
.fetching_keys()
.with_test_marks(&[(
    r#""environment":"production""#,
    r#""environment":"sandbox""#,
)]);

/// Plaid's sandbox as a value, for `testing::Sender` and for choosing a provider by name.
pub const SANDBOX: Preset = Preset::new(
    "plaid-sandbox",
    scheme,
    |setup| build(setup, Environment::Sandbox),
    SAMPLES,
)
.with_usual_key(KeyKind::P256)
.with_options(&["client-id", "secret-env"])
.fetching_keys();

const NAME: &str = "plaid";

/// Plaid, with your client id and your secret for the environment, by which its keys are fetched.
///
/// # Errors
///
/// If `client_id` or `secret` is empty.
#[cfg(feature = "fetch-keys")]
pub fn provider(
    client_id: &str,
    secret: &str,
    environment: Environment,
) -> Result<Provider, ConfigError> {
    use super::shared::setup::not_empty;

    let origin = match environment {
        Environment::Production => "https://production.plaid.com",
        Environment::Sandbox => "https://sandbox.plaid.com",
    };
    let client_id = not_empty("client id", client_id)?.to_owned();
    let secret = zeroize::Zeroizing::new(not_empty("secret", secret)?.to_owned());
    let ask = move |id: &str| serde_json::json!({"client_id": client_id, "secret": secret.as_str(), "key_id": id});
    let keys = KeySource::by_id(origin, key_path, read_key)?.post_json(ask);
    Ok(describe(
        Provider::with_key_source(NAME, scheme(), keys)?,
        environment,
    ))
}

/// Plaid, with its public key as a JWK, which you must replace when Plaid does.
///
/// # Errors
///
/// If `key` is not a usable EC public key, or if no crypto back end is enabled.
pub fn pinned(key: impl Into<Key>, environment: Environment) -> Result<Provider, ConfigError> {
    Ok(describe(Provider::new(NAME, scheme(), key)?, environment))
}

fn build(setup: &Setup, environment: Environment) -> Result<Provider, ConfigError> {
    #[cfg(feature = "fetch-keys")]
    if setup.pinned_key().is_none() {
        return provider(
            setup.need_option("client-id")?,
            &setup.need_secret("secret-env")?,
            environment,
        );
    }
    pinned(setup.need_key()?, environment)
}

fn describe(provider: Provider, environment: Environment) -> Provider {
    provider
        .environment(environment)
        .identify(identify)
        .test_when(|payload| payload.has_text("/environment", "sandbox"))
        .delivered_only_on(StatusCode::OK)
        .answer_within(Duration::from_secs(10))
        .retry_span(Duration::from_hours(24))
}

fn scheme() -> Scheme {
    let claims = Claims::new().body_sha256("/request_body_sha256");
    Scheme::jwt(
        Algorithm::EcdsaSha256,
        Locator::header("plaid-verification"),
        claims,
    )
    .timestamp(
        Locator::claim("/iat"),
        TimeFormat::UnixSeconds,
        Duration::from_mins(5),
    )
}

#[cfg(feature = "fetch-keys")]
fn key_path(id: &str) -> Option<String> {
    let is_plain = (1..=64).contains(&id.len())
        && id
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    is_plain.then(|| "/webhook_verification_key/get".to_owned())
}

#[cfg(feature = "fetch-keys")]
fn read_key(reply: &[u8]) -> Option<Option<Key>> {
    let reply: serde_json::Value = serde_json::from_slice(reply).ok()?;
    let key = reply.get("key").filter(|key| key.is_object())?;
    Some(
        key["expired_at"]
            .is_null()
            .then(|| Key::from(key.to_string())),
    )
}

fn identify(payload: &Payload) -> Identity {
    let (kind, code) = (payload.text("/webhook_type"), payload.text("/webhook_code"));
    let (subject, id) = match kind.as_deref() {
        Some("PAYMENT_INITIATION") => ("payment", "/payment_id"),
        Some("WALLET") => ("wallet_transaction", "/transaction_id"),
        Some("TRANSFER") => ("recurring_transfer", "/recurring_transfer_id"),
        _ => ("item", "/item_id"),
    };
    let identity = Identity::new()
        .with_event(kind.zip(code).map(|(kind, code)| format!("{kind}.{code}")))
        .with_subject(subject, payload.text(id))
        .with_time(payload.time("/timestamp"));
    let moves_money = subject != "item" && identity.subject().is_some();
    if moves_money || payload.text("/timestamp").is_some() {
        identity
    } else {
        identity.without_key()
    }
}

const SAMPLES: &[Sample] = &[
    Sample::new(
        "PAYMENT_INITIATION.PAYMENT_STATUS_UPDATE",
        concat!(
            r#"{"webhook_type":"PAYMENT_INITIATION","webhook_code":"PAYMENT_STATUS_UPDATE","#,
            r#""payment_id":"payment-id-production-00000000-0000-4000-8000-000000000001","#,
            r#""new_payment_status":"PAYMENT_STATUS_EXECUTED","old_payment_status":"PAYMENT_STATUS_INITIATED","#,
            r#""original_reference":"ORDER77","timestamp":"2026-03-02T09:15:04.120Z","environment":"production"}"#
        ),
    ),
    Sample::new(
        "TRANSACTIONS.SYNC_UPDATES_AVAILABLE",
        concat!(
            r#"{"webhook_type":"TRANSACTIONS","webhook_code":"SYNC_UPDATES_AVAILABLE","item_id":"item0000000001","#,
            r#""initial_update_complete":true,"historical_update_complete":true,"environment":"production"}"#
        ),
    ),
];
