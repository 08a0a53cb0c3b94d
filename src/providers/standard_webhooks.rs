//! Standard Webhooks: HMAC-SHA256 or Ed25519 over the message's id, a timestamp and the body.
//!
//! A `whsec_` secret chooses HMAC and a `whpk_` public key Ed25519. A key with no prefix is read as
//! a secret, as the reference libraries do, unless it has the 32 bytes of a public key: then it is
//! refused until it has one.
//!
//! A sender whose signatures start with `v2a` also signs the endpoint's id, and needs
//! [`for_endpoint`].
//!
//! The layer answers a `webhook-challenge`, signed or not, as the specification asks. The answer is
//! made with a key derived from the first one, so it is of no use for signing a webhook.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, KeyInit, Mac};
use http::{HeaderName, HeaderValue, StatusCode};
use sha2::Sha256;

use super::{Preset, Sample};
use crate::delivery::{Identity, Payload, Reply};
use crate::signature::{
    Algorithm, Encoding, HintKind, Key, KeyForm, Locator, Part, Scheme, TimeFormat,
};
use crate::{ConfigError, ConfigErrorKind, Provider};

/// [`provider`] as a value, for `testing::Sender` and for choosing a provider by name. With the
/// option `endpoint-id` it is [`for_endpoint`].
pub const PRESET: Preset = Preset::new(
    "standard-webhooks",
    || Headers::STANDARD.scheme(),
    |setup| match setup.option_value("endpoint-id") {
        Some(id) => for_endpoint(setup.need_key()?, id),
        None => provider(setup.need_key()?),
    },
    SAMPLES,
)
.with_options(&["endpoint-id"]);

const RETRY_SPAN: Duration = Duration::from_hours(76);

/// A sender of Standard Webhooks, with its `whsec_` secret or `whpk_` public key. For several
/// senders, give each its own [`account`](Provider::account).
///
/// # Errors
///
/// If `key` is neither a secret in base64 nor a usable `whpk_` public key. A public key also needs
/// a crypto back end.
pub fn provider(key: impl Into<Key>) -> Result<Provider, ConfigError> {
    Ok(Headers::STANDARD
        .provider(PRESET.name(), key.into(), None)?
        .retry_span(RETRY_SPAN))
}

/// A sender of `v2a` signatures, with its `whpk_` public key and the id that it gave your endpoint.
///
/// One key pair signs for all of the sender's customers, and the id shows that an event is yours.
/// So no other kind of signature is accepted.
///
/// # Errors
///
/// If the key is not a usable Ed25519 public key, the id is empty or holds a dot, or no crypto back
/// end is enabled.
pub fn for_endpoint(
    public_key: impl Into<Key>,
    endpoint_id: &str,
) -> Result<Provider, ConfigError> {
    Ok(Headers::STANDARD
        .provider(PRESET.name(), public_key.into(), Some(endpoint_id))?
        .retry_span(RETRY_SPAN))
}

/// The prefix of the three headers' names. `webhook-` is read when one with this prefix is absent.
#[derive(Clone, Copy)]
pub(super) struct Headers(&'static str);

impl Headers {
    pub(super) const STANDARD: Self = Self("webhook");
    pub(super) const SVIX: Self = Self("svix");

    /// The scheme of a sender that has only shared secrets.
    pub(super) fn hmac_scheme(self, form: KeyForm) -> Scheme {
        self.signing_after(
            None,
            Scheme::new(
                Algorithm::HmacSha256,
                Encoding::Base64,
                self.signatures("v1,"),
            )
            .key_form(form),
        )
    }

    /// A provider whose events are named by `/type` and deduplicated by the signed id.
    pub(super) fn hmac_provider(
        self,
        name: &str,
        scheme: Scheme,
        key: impl Into<Key>,
    ) -> Result<Provider, ConfigError> {
        let identify = move |payload: &Payload| {
            Identity::new()
                .with_event(payload.text("/type"))
                .with_key([self.id(payload)])
        };
        Ok(Provider::new(name, scheme, key)?
            .keep_headers(self.names("id"))?
            .identify(identify))
    }

    pub(super) fn id(self, payload: &Payload) -> Option<&str> {
        // Only the first that is present was signed, even if it is not text.
        let signed = self
            .names("id")
            .into_iter()
            .find(|id| payload.headers().any(|(name, _)| name == id.as_str()))?;
        payload.header(&signed)
    }

    pub(super) fn provider(
        self,
        name: &str,
        key: Key,
        endpoint_id: Option<&str>,
    ) -> Result<Provider, ConfigError> {
        let endpoint_id = endpoint_id.map(str::trim);
        let scheme =
            endpoint_id.map_or_else(|| Ok(self.scheme()), |id| self.endpoint_scheme(id))?;
        let provider = self.hmac_provider(name, scheme, key)?;
        Ok(answering_challenges(
            provider.identify(move |payload| identify(payload, self)),
            endpoint_id,
        ))
    }

    pub(super) fn scheme(self) -> Scheme {
        let scheme = Scheme::new(
            Algorithm::HmacSha256,
            Encoding::Base64,
            self.signatures("v1,"),
        )
        .key_form(whsec())
        .or(
            Algorithm::Ed25519,
            Encoding::Base64,
            self.signatures("v1a,"),
        )
        .key_form(whpk());
        self.signing_after(None, scheme).known_mistake(
            Some(self.signatures("v2a,")),
            HintKind::MissingSetting,
            "The signature is v2a, which covers the endpoint's id: give that id to `for_endpoint`, or as the option \
             endpoint-id, with the `whpk_` public key.",
        )
    }

    fn endpoint_scheme(self, id: &str) -> Result<Scheme, ConfigError> {
        if id.is_empty() || id.contains('.') {
            return Err(ConfigError::new(
                ConfigErrorKind::Scheme,
                "the endpoint's id must not be empty or hold a dot",
            ));
        }
        let scheme = Scheme::new(
            Algorithm::Ed25519,
            Encoding::Base64,
            self.signatures("v2a,"),
        )
        .key_form(whpk())
        .prehashed();
        Ok(self.signing_after(Some(Part::text(id)), scheme))
    }

    fn signing_after(self, first: Option<Part>, scheme: Scheme) -> Scheme {
        let parts = first.into_iter().chain([
            Part::value(self.locator("id")),
            Part::timestamp(),
            Part::body(),
        ]);
        scheme
            .timestamp(
                self.locator("timestamp"),
                TimeFormat::UnixSeconds,
                Duration::from_secs(300),
            )
            .message(Part::joined(".", parts))
    }

    fn signatures(self, version: &str) -> Locator {
        self.locator("signature").split(b' ').prefix(version)
    }

    fn locator(self, suffix: &str) -> Locator {
        let [own, standard] = self.names(suffix);
        Locator::header(&own).or_header(&standard)
    }

    fn names(self, suffix: &str) -> [String; 2] {
        [self, Self::STANDARD].map(|Self(prefix)| format!("{prefix}-{suffix}"))
    }
}

pub(super) fn whsec() -> KeyForm {
    KeyForm::base64().prefix("whsec_")
}

fn whpk() -> KeyForm {
    KeyForm::base64().prefix("whpk_").refuse(
        "whsk_",
        "this is a private signing key; give the `whpk_` public key",
    )
}

fn identify(payload: &Payload, headers: Headers) -> Identity {
    Identity::new()
        .with_event(payload.text("/type"))
        .with_key([headers.id(payload)])
        .with_time(payload.time("/timestamp"))
}

/// The specification has no answer for a `v1a` key, whose challenge is then verified as a webhook
/// is.
fn answering_challenges(provider: Provider, endpoint_id: Option<&str>) -> Provider {
    let verifier = &provider.0.profile.verifier;
    let (version, key) = match (
        endpoint_id,
        verifier.first_secret(),
        verifier.first_public_key(),
    ) {
        (Some(id), _, Some(public_key)) => {
            ("v2a", [public_key, b".", id.as_bytes()].concat().into())
        }
        (None, Some(secret), _) => ("v1", secret),
        _ => return provider,
    };
    let hmac = |key: &[u8], message: &[u8]| {
        Some(
            Hmac::<Sha256>::new_from_slice(key)
                .ok()?
                .chain_update(message)
                .finalize(),
        )
    };
    let Some(derived) = hmac(&key, b"wev-v1") else {
        return provider;
    };
    provider.handshake_before_verification(move |head| {
        let answer = hmac(
            derived.as_bytes(),
            head.headers.get("webhook-challenge")?.as_bytes(),
        )?;
        let answer = HeaderValue::try_from(format!(
            "{version},{}",
            BASE64_STANDARD.encode(answer.as_bytes())
        ))
        .ok()?;
        Some(Reply::empty(StatusCode::NO_CONTENT).with_header(
            HeaderName::from_static("webhook-challenge-response"),
            answer,
        ))
    })
}

const SAMPLES: &[Sample] = &[Sample::new(
    "invoice.paid",
    r#"{"type":"invoice.paid","timestamp":"2026-03-02T09:20:41.876Z","data":{"id":"inv_77"}}"#,
)];
