//! Apple's App Store Server Notifications, version 2: a JWS in the body, with a chain of
//! certificates to Apple's root.
//!
//! The key is the root certificate, which you download from Apple. Nothing is fetched, so a revoked
//! certificate is not noticed. One chain signs for every app, so the bundle id and the environment
//! must be yours, and in production the app's Apple id too. The options are `bundle-id`,
//! `environment` (`production` unless it is `sandbox`) and `app-apple-id`.
//!
//! Only what is inside `signedPayload` is signed. Read the event with [`notification`], never from
//! the body itself.
//!
//! An event is deduplicated by its `notificationUUID`, and its subject is the original transaction.
//! Production retries for 157 hours and the sandbox never does. It is not known whether retries are
//! signed with a new timestamp, so the tolerance of a week covers the retry period. The samples are
//! what goes inside the JWS, and leave out the nested transaction and renewal.

use std::time::Duration;

use serde_json::Value;

use super::shared::setup::not_empty;
use super::{Preset, Sample, Setup};
use crate::delivery::{Environment, Identity, Payload};
use crate::signature::{Algorithm, Claims, Key, Locator, Scheme, TimeFormat, jws_payload};
use crate::{ConfigError, ConfigErrorKind, Provider};

/// The App Store as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "apple-app-store",
    || scheme(production_claims(EXAMPLE_BUNDLE, 1_000_000_001)),
    build,
    SAMPLES,
)
.with_required_options(&[("bundle-id", EXAMPLE_BUNDLE)])
.with_options(&["environment", "app-apple-id"])
.with_example_options(&[("app-apple-id", "1000000001")]);

const RETRY_SPAN: Duration = Duration::from_hours(7 * 24);

/// The App Store in production, with Apple's root certificate, your bundle id and your app's Apple
/// id.
///
/// # Errors
///
/// If `root_certificate` is not a usable certificate, if `bundle_id` is empty, or if no crypto back
/// end is enabled.
pub fn production(
    root_certificate: impl Into<Key>,
    bundle_id: &str,
    app_apple_id: u64,
) -> Result<Provider, ConfigError> {
    provider(
        root_certificate,
        production_claims(not_empty("bundle id", bundle_id)?, app_apple_id),
    )
}

/// The App Store's sandbox, with Apple's root certificate and your bundle id.
///
/// # Errors
///
/// If `root_certificate` is not a usable certificate, if `bundle_id` is empty, or if no crypto back
/// end is enabled.
pub fn sandbox(root_certificate: impl Into<Key>, bundle_id: &str) -> Result<Provider, ConfigError> {
    let claims = sandbox_claims(not_empty("bundle id", bundle_id)?);
    Ok(provider(root_certificate, claims)?.environment(Environment::Sandbox))
}

/// The notification inside `signedPayload`, or `None` if there is none.
///
/// It checks nothing, so give it only the payload of a delivery or of a stored event.
pub fn notification(payload: &Payload) -> Option<Payload> {
    jws_payload(&payload.text("/signedPayload")?).map(Payload::new)
}

fn build(setup: &Setup) -> Result<Provider, ConfigError> {
    let invalid = |message: &str| ConfigError::new(ConfigErrorKind::Scheme, message);
    let bundle_id = setup.need_option("bundle-id")?;
    match setup.option_value("environment").map(str::trim) {
        None | Some("production") => {
            let app_apple_id = setup.need_option("app-apple-id")?.parse::<u64>();
            let app_apple_id =
                app_apple_id.map_err(|_| invalid("the option app-apple-id must be a number"))?;
            production(setup.need_key()?, bundle_id, app_apple_id)
        }
        Some("sandbox") => sandbox(setup.need_key()?, bundle_id),
        Some(_) => Err(invalid(
            "the option environment must be `production` or `sandbox`",
        )),
    }
}

fn provider(root_certificate: impl Into<Key>, claims: Claims) -> Result<Provider, ConfigError> {
    Ok(
        Provider::new(PRESET.name(), scheme(claims), root_certificate)?
            .identify(identify)
            .retry_span(RETRY_SPAN),
    )
}

fn scheme(claims: Claims) -> Scheme {
    Scheme::jwt(
        Algorithm::EcdsaSha256,
        Locator::field("/signedPayload"),
        claims,
    )
    .x5c_chain("1.2.840.113635.100.6.11.1", "1.2.840.113635.100.6.2.1")
    .timestamp(
        Locator::claim("/signedDate"),
        TimeFormat::UnixMilliseconds,
        RETRY_SPAN,
    )
}

fn production_claims(bundle_id: &str, app_apple_id: u64) -> Claims {
    let places = [
        "/data/appAppleId",
        "/summary/appAppleId",
        "/externalPurchaseToken/appAppleId",
        "/appData/appAppleId",
    ];
    app_claims(bundle_id, "Production")
        .require_first_of(places, [app_apple_id.to_string().as_str()])
        .check(
            "the purchase token is from the sandbox",
            |claims: &Value| token_is_sandbox(claims) != Some(true),
        )
}

fn sandbox_claims(bundle_id: &str) -> Claims {
    app_claims(bundle_id, "Sandbox")
        .check("the purchase token is from production", |claims: &Value| {
            token_is_sandbox(claims) != Some(false)
        })
}

/// A notification has one of four sections. A purchase token names no environment, so it passes the
/// second rule by its bundle id, and is judged by [`token_is_sandbox`].
fn app_claims(bundle_id: &str, environment: &str) -> Claims {
    const TOKEN: &str = "/externalPurchaseToken/bundleId";
    Claims::new()
        .require_first_of(
            [
                "/data/bundleId",
                "/summary/bundleId",
                TOKEN,
                "/appData/bundleId",
            ],
            [bundle_id],
        )
        .require_first_of(
            [
                "/data/environment",
                "/summary/environment",
                TOKEN,
                "/appData/environment",
            ],
            [environment, bundle_id],
        )
        .or_else_say(format!("the environment is not {environment}"))
}

/// `None` if the notification is not about an external purchase token.
fn token_is_sandbox(claims: &Value) -> Option<bool> {
    let token = claims
        .get("externalPurchaseToken")
        .filter(|token| !token.is_null())?;
    Some(
        token["externalPurchaseId"]
            .as_str()
            .is_some_and(|id| id.starts_with("SANDBOX")),
    )
}

fn identify(payload: &Payload) -> Identity {
    let Some(notification) = notification(payload) else {
        return Identity::new();
    };
    // The nested JWS needs no check of its own, since the outer signature covers it.
    let transaction = notification
        .text("/data/signedTransactionInfo")
        .and_then(|token| jws_payload(&token))
        .map(Payload::new);
    let original = transaction
        .as_ref()
        .and_then(|transaction| transaction.text("/originalTransactionId"));
    Identity::new()
        .with_event(notification.text("/notificationType"))
        .with_key([notification.text("/notificationUUID")])
        .with_subject("original_transaction", original)
        .with_time(notification.time("/signedDate"))
}

const EXAMPLE_BUNDLE: &str = "com.example.app";

const SAMPLES: &[Sample] = &[
    Sample::new(
        "DID_RENEW",
        concat!(
            r#"{"notificationType":"DID_RENEW","notificationUUID":"00000000-0000-4000-8000-000000000001","#,
            r#""data":{"appAppleId":1000000001,"bundleId":"com.example.app","bundleVersion":"1","#,
            r#""environment":"Production","status":1},"version":"2.0","signedDate":1772442904120}"#
        ),
    ),
    Sample::new(
        "TEST",
        concat!(
            r#"{"notificationType":"TEST","notificationUUID":"00000000-0000-4000-8000-000000000002","#,
            r#""data":{"appAppleId":1000000001,"bundleId":"com.example.app","environment":"Production"},"#,
            r#""version":"2.0","signedDate":1772442904120}"#
        ),
    ),
];
