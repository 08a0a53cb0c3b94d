//! HubSpot's v3 signature: HMAC-SHA256 of the method, the URL, the body and a timestamp in
//! milliseconds.
//!
//! The body is an array of events. An `eventId` need not be unique, and the body counts the
//! attempts, so the event key covers all the items' fields except `attemptNumber`. An item can come
//! again in another batch, so use `Job::once` to handle each only once.
//!
//! Any other body, such as a workflow's, can recur with the same bytes and has no event key. A
//! retry of it runs again, and so does a replay within the five minutes of its signed time.

use std::collections::BTreeMap;
use std::time::Duration;

use serde_json::value::RawValue;

use super::shared::batch;
use super::{Preset, Sample};
use crate::delivery::{Identity, Payload};
use crate::signature::{Algorithm, Encoding, HintKind, Key, Locator, Part, Scheme, TimeFormat};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "hubspot",
    scheme,
    |setup| provider(setup.need_key()?, setup.need_url()?),
    SAMPLES,
);

/// HubSpot, with the app's client secret and the webhook's target URL. A query in the request takes
/// the place of one in `public_url`.
///
/// # Errors
///
/// If `client_secret` is empty or is an asymmetric key instead of a shared secret, or if
/// `public_url` is not an absolute `http` or `https` URL without credentials.
pub fn provider(client_secret: impl Into<Key>, public_url: &str) -> Result<Provider, ConfigError> {
    Ok(Provider::new(
        PRESET.name(),
        scheme().public_url(public_url),
        client_secret,
    )?
    .identify(identify)
    .body_limit(BODY_LIMIT))
}

/// Room for a batch of 100 events, each with a property's value of 65,536 characters.
const BODY_LIMIT: usize = 8 << 20;

/// HubSpot decodes the escapes of these characters, such as `%40`, before it signs the URL.
const DECODED: &[u8] = b":/?@!$'()*,;";

fn scheme() -> Scheme {
    Scheme::new(Algorithm::HmacSha256, Encoding::Base64, Locator::header("x-hubspot-signature-v3"))
        .timestamp(Locator::header("x-hubspot-request-timestamp"), TimeFormat::UnixMilliseconds, Duration::from_mins(5))
        .message([Part::method(), Part::request_url_decoding(DECODED), Part::body(), Part::timestamp()])
        .known_mistake(
            Some(Locator::header("x-hubspot-signature")),
            HintKind::OtherMode,
            "The request has only HubSpot's v1 or v2 signature, which has no time and is not accepted: check that no \
             proxy drops x-hubspot-signature-v3.",
        )
}

fn identify(payload: &Payload) -> Identity {
    let identity = batch::identity(batch::each(payload, "", "/subscriptionType"));
    let Ok(items) = payload.parse::<Vec<BTreeMap<String, Box<RawValue>>>>() else {
        return identity.without_key();
    };
    identity.with_key(items.into_iter().map(|mut fields| {
        fields.remove("attemptNumber");
        serde_json::to_string(&fields).ok()
    }))
}

const SAMPLES: &[Sample] = &[Sample::new(
    "contact.creation",
    concat!(
        r#"[{"eventId":1000001,"subscriptionId":2000001,"portalId":3000001,"appId":4000001,"#,
        r#""occurredAt":1772442904120,"subscriptionType":"contact.creation","attemptNumber":0,"objectId":77}]"#
    ),
)];
