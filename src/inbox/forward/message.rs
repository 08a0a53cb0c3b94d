//! The headers, the body and the Standard Webhooks signature that a destination gets for an event.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use hmac::{Hmac, KeyInit, Mac};
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue};
use jiff::Timestamp;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde::Serialize;
use serde_json::value::RawValue;
use sha2::{Digest, Sha256};

use crate::ConfigError;
use crate::delivery::{Payload, Subject};
use crate::inbox::{Inbox, Origin, Record};
use crate::payments::Report;
use crate::signature::json::looks_like_json;
use crate::signature::{Coverage, Key, KeyForm, secret_bytes};

const JSON: HeaderValue = HeaderValue::from_static("application/json");

/// Stored headers that are not forwarded, because they describe the original request or could be
/// mistaken for the forwarder's own.
const WITHHELD: [&str; 16] = [
    "authorization",
    "connection",
    "content-length",
    "cookie",
    "expect",
    "forwarded",
    "host",
    "keep-alive",
    "te",
    "traceparent",
    "tracestate",
    "trailer",
    "transfer-encoding",
    "upgrade",
    "via",
    "x-real-ip",
];
const WITHHELD_PREFIXES: [&str; 5] = [
    "proxy-",
    "svix-",
    "tower-webhook-",
    "webhook-",
    "x-forwarded-",
];

/// In a header's value, `%` and every byte that is not visible ASCII are percent-encoded.
const ENCODED: &AsciiSet = &CONTROLS.add(b' ').add(b'%');
const MOST_KEYS: usize = 4;

const FEWEST_KEY_BYTES: usize = 16;

#[derive(Debug, Clone, Copy)]
pub(super) enum BodyFormat {
    Exact,
    Envelope,
}

pub(super) struct Message<'a> {
    pub(super) inbox: &'a Inbox,
    pub(super) id: String,
    pub(super) record: &'a Record,
    pub(super) payload: &'a Payload,
    pub(super) is_stale: bool,
    pub(super) attempt: u32,
}

#[derive(Serialize)]
struct Envelope<'a> {
    id: &'a str,
    provider: &'a str,
    environment: &'a str,
    account: Option<&'a str>,
    event: Option<&'a str>,
    subject: Option<&'a str>,
    reference: Option<&'a str>,
    finality: &'a str,
    /// `None` if the provider's payments are not mapped, or the body cannot be read.
    reports: Option<Vec<Report>>,
    origin: &'a str,
    coverage: Option<&'a str>,
    stale: bool,
    attempt: u32,
    received_at: Timestamp,
    occurred_at: Option<Timestamp>,
    headers: BTreeMap<&'a str, &'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    body: Option<&'a RawValue>,
    #[serde(skip_serializing_if = "Option::is_none")]
    body_base64: Option<String>,
}

impl<'a> Message<'a> {
    /// Receivers deduplicate by the `webhook-id`, so no two consumers or inboxes may share one. The
    /// time of receipt tells apart two events with the same id, as can happen after a backup is
    /// restored.
    pub(super) fn new(
        inbox: &'a Inbox,
        consumer: &str,
        record: &'a Record,
        payload: &'a Payload,
    ) -> Self {
        let hash = Sha256::new()
            .chain_update(i64::from(record.id()).to_be_bytes())
            .chain_update(record.received_at().as_microsecond().to_be_bytes())
            .chain_update(inbox.0.id.as_str())
            .chain_update("/")
            .chain_update(consumer)
            .finalize();
        let id = format!("msg_{}", const_hex::encode(&hash[..16]));
        Self {
            inbox,
            id,
            record,
            payload,
            is_stale: false,
            attempt: 1,
        }
    }

    /// Builds the request's headers and body, without the signature.
    pub(super) fn render(&self, form: BodyFormat) -> (HeaderMap, Bytes) {
        let mut headers = HeaderMap::with_capacity(20);
        let body = match form {
            BodyFormat::Envelope if self.record.origin() != Origin::Change => self.envelope(),
            _ => {
                headers.extend(
                    self.passed_headers()
                        .map(|(name, value)| (name.clone(), value.clone())),
                );
                self.payload.body().clone()
            }
        };
        let unknown = HeaderValue::from_static("application/octet-stream");
        headers.entry(CONTENT_TYPE).or_insert_with(|| {
            if looks_like_json(&body) {
                JSON
            } else {
                unknown
            }
        });

        let (scope, identity) = (self.record.scope(), self.record.identity());
        let (attempt, traceparent) = (self.attempt.to_string(), self.traceparent());
        for (name, text) in [
            ("tower-webhook-provider", Some(scope.provider())),
            (
                "tower-webhook-environment",
                Some(scope.environment().as_str()),
            ),
            ("tower-webhook-account", scope.account()),
            ("tower-webhook-event", identity.event()),
            ("tower-webhook-subject", identity.subject().map(Subject::id)),
            ("tower-webhook-origin", Some(self.record.origin().as_str())),
            (
                "tower-webhook-coverage",
                self.record.coverage().map(Coverage::as_str),
            ),
            (
                "tower-webhook-stale",
                Some(if self.is_stale { "true" } else { "false" }),
            ),
            ("tower-webhook-attempt", Some(&attempt)),
            ("traceparent", Some(&traceparent)),
        ] {
            if let Some(value) = text.and_then(|text| {
                utf8_percent_encode(text, ENCODED)
                    .to_string()
                    .try_into()
                    .ok()
            }) {
                headers.insert(name, value);
            }
        }
        (headers, body)
    }

    fn passed_headers(&self) -> impl Iterator<Item = (&'a HeaderName, &'a HeaderValue)> + use<'a> {
        self.payload.headers().filter(|(name, _)| {
            let name = name.as_str();
            !WITHHELD.contains(&name)
                && !WITHHELD_PREFIXES
                    .iter()
                    .any(|prefix| name.starts_with(prefix))
        })
    }

    fn envelope(&self) -> Bytes {
        let (scope, identity) = (self.record.scope(), self.record.identity());
        // Only one whole JSON value is taken as it is, so a body cannot add fields to the envelope.
        let body = serde_json::from_slice::<&RawValue>(self.payload.body()).ok();
        let headers = self
            .passed_headers()
            .filter_map(|(name, value)| Some((name.as_str(), value.to_str().ok()?)));
        let envelope = Envelope {
            id: &self.id,
            provider: scope.provider(),
            environment: scope.environment().as_str(),
            account: scope.account(),
            event: identity.event(),
            subject: identity.subject().map(Subject::id),
            reference: identity.reference(),
            finality: identity.finality().as_str(),
            reports: self
                .inbox
                .0
                .ledger
                .mapping(scope)
                .and_then(|mapping| mapping.ok()?.reports(self.payload).ok()),
            origin: self.record.origin().as_str(),
            coverage: self.record.coverage().map(Coverage::as_str),
            stale: self.is_stale,
            attempt: self.attempt,
            received_at: self.record.received_at(),
            occurred_at: identity.time(),
            headers: headers.collect(),
            body,
            body_base64: body
                .is_none()
                .then(|| BASE64_STANDARD.encode(self.payload.body())),
        };
        serde_json::to_vec(&envelope).unwrap_or_default().into()
    }

    /// All attempts share one trace, whose id is the message's. No span is exported under it, so it
    /// is not sampled.
    fn traceparent(&self) -> String {
        format!(
            "00-{}-{:016x}-00",
            self.id.trim_start_matches("msg_"),
            fastrand::u64(1..)
        )
    }
}

#[derive(Clone, Default)]
pub(crate) struct Signer(Vec<Hmac<Sha256>>);

impl Signer {
    pub(crate) fn with_key(mut self, key: &Key) -> Result<Self, ConfigError> {
        if self.0.len() == MOST_KEYS {
            return Err(ConfigError::key("a destination can have four keys at most"));
        }
        let of_a_pair = "this is one of a pair of keys; a destination takes a `whsec_` secret";
        let form = KeyForm::base64()
            .prefix("whsec_")
            .refuse("whpk_", of_a_pair)
            .refuse("whsk_", of_a_pair);
        let secret = secret_bytes(key, &form)?;
        let mac = Hmac::new_from_slice(&secret)
            .ok()
            .filter(|_| secret.len() >= FEWEST_KEY_BYTES);
        self.0.push(mac.ok_or_else(|| {
            ConfigError::key("the secret is too short: it must have 16 bytes or more")
        })?);
        Ok(self)
    }

    /// Adds the id, the time and a signature for each key.
    pub(crate) fn sign(&self, id: &str, body: &[u8], headers: &mut HeaderMap) {
        let time = Timestamp::now().as_second().to_string();
        let signatures = self.0.iter().map(|mac| {
            let parts = [id.as_bytes(), b".", time.as_bytes(), b".", body];
            let tag = parts
                .into_iter()
                .fold(mac.clone(), Mac::chain_update)
                .finalize();
            format!("v1,{}", BASE64_STANDARD.encode(tag.as_bytes()))
        });
        let signatures = signatures.collect::<Vec<_>>().join(" ");
        for (name, text) in [
            ("webhook-id", id),
            ("webhook-timestamp", &time),
            ("webhook-signature", &signatures),
        ] {
            if let Ok(mut value) = HeaderValue::from_str(text) {
                value.set_sensitive(name == "webhook-signature");
                headers.insert(name, value);
            }
        }
    }
}
