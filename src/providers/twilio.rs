//! Twilio: HMAC-SHA1 or HMAC-SHA256 of the public URL and the form's fields; for JSON, of a URL
//! that holds the body's hash.
//!
//! The answer is TwiML that Twilio acts on, so the handler always gives it and deduplication never
//! answers. Status callbacks can go to the inbox, which deduplicates them by the hash of what was
//! signed and answers with empty TwiML. Names and values are signed with nothing between them, so
//! treat a field that you do not expect as absent.
//!
//! The handshake of a media stream is signed too: give the `wss://` URL, and put the layer on the
//! route that upgrades. That signature covers only the URL, so it is the same for every call to
//! that URL.

use std::time::Duration;

use http::HeaderValue;
use http::header::CONTENT_TYPE;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload, Reply};
use crate::signature::{Algorithm, Encoding, Key, Locator, Part, Scheme};
use crate::{ConfigError, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name.
pub const PRESET: Preset = Preset::new(
    "twilio",
    scheme,
    |setup| provider(setup.need_key()?, setup.need_url()?),
    SAMPLES,
);

/// Twilio, with your auth token or a shared key's secret, and the URL exactly as Twilio has it. A
/// query in the request takes the place of one in `public_url`.
///
/// # Errors
///
/// If `auth_token` is empty or is an asymmetric key instead of a shared secret, or if `public_url`
/// is not an absolute `http`, `https`, `ws` or `wss` URL.
pub fn provider(auth_token: impl Into<Key>, public_url: &str) -> Result<Provider, ConfigError> {
    Ok(
        Provider::new(PRESET.name(), scheme().public_url(public_url), auth_token)?
            .identify(identify)
            .acknowledge_with(
                Reply::text(EMPTY_TWIML)
                    .with_header(CONTENT_TYPE, HeaderValue::from_static("text/xml")),
            )
            .answer_within(Duration::from_secs(15))
            .retry_span(Duration::from_hours(1)),
    )
}

/// An answer with no content type is one cause of Twilio's error 11200.
const EMPTY_TWIML: &str = r#"<?xml version="1.0" encoding="UTF-8"?><Response/>"#;

fn scheme() -> Scheme {
    Scheme::new(
        Algorithm::HmacSha1,
        Encoding::Base64,
        Locator::header("x-twilio-signature"),
    )
    .also_algorithm(Algorithm::HmacSha256)
    .message([Part::request_url(), Part::sorted_form("bodySHA256")])
}

fn identify(payload: &Payload) -> Identity {
    let first = |fields: &[&str]| fields.iter().find_map(|at| payload.text(at));
    Identity::new()
        .with_event(first(&[
            "/EventType",
            "/MessageStatus",
            "/SmsStatus",
            "/CallStatus",
            "/RecordingStatus",
            "/StatusCallbackEvent",
        ]))
        .with_subject("sid", first(&["/MessageSid", "/CallSid"]))
        .with_handler_reply()
}

const SAMPLES: &[Sample] = &[
    Sample::new(
        "delivered",
        "MessageSid=SM0000000001&MessageStatus=delivered&To=%2B2348000000001",
    ),
    Sample::new(
        "received",
        "MessageSid=SM0000000002&SmsStatus=received&From=%2B2348000000001&Body=Hello",
    ),
];
