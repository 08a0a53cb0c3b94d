//! A secret in the last segment of the webhook's URL, for a sender whose signature is absent or
//! proves too little.

use std::collections::HashSet;

use http::Uri;
use http::uri::PathAndQuery;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::Provider;
use super::head::Head;
use super::settings::UrlSecret;
use crate::ConfigError;
use crate::signature::{Key, Scheme, VerifyError, VerifyErrorKind};

const MAX_SECRETS: usize = 4;
const LENGTHS: std::ops::RangeInclusive<usize> = 20..=256;
/// 64 bits, if they are hex digits. A secret can be guessed only by sending requests.
const LEAST_UNPREDICTABLE: usize = 16;
/// Words that people leave in a sample configuration.
const PLACEHOLDERS: [&str; 12] = [
    "secret", "password", "webhook", "change", "replace", "example", "random", "token", "your",
    "here", "long", "test",
];
/// How the keys that providers issue begin.
const KEY_PREFIXES: [&str; 5] = ["sk_", "rk_", "whsec_", "whsk_", "FLWSECK"];
/// A shorter key can be part of a secret by chance.
const SHORTEST_COMPARED_KEY: usize = 8;

impl Provider {
    /// Creates a provider that signs nothing, and is known by a [secret in its
    /// URL](Self::url_secret).
    ///
    /// Add the sender's addresses with [`allow`](Self::allow). The secret is this provider's key,
    /// so [`also_key`](Self::also_key) accepts another.
    ///
    /// # Errors
    ///
    /// Fails like [`new`](Self::new) for the name, and like [`url_secret`](Self::url_secret) for
    /// the secret.
    pub fn with_url_secret(name: &str, secret: impl Into<Key>) -> Result<Self, ConfigError> {
        Self::without_key(name, Scheme::unsigned())?.url_secret(secret)
    }

    /// Accepts only requests whose path ends in this secret, with or without a final slash. To
    /// change the secret, call this once for the new one and once for the old. A provider can have
    /// four.
    ///
    /// Make a secret with `openssl rand -hex 16`. It is compared in constant time, before the body
    /// is read, and is in no log line, refusal or event key. Give the route a parameter in its
    /// place, so that the router never sees it.
    ///
    /// ```
    /// use axum::{Router, http::Request, routing::post};
    /// use tower::ServiceExt;
    /// use tower_webhook::{Body, Provider, WebhookLayer};
    ///
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let secret = "9f2c71d04be8a6355c1e07ab94d3f862";
    /// let layer = WebhookLayer::new(Provider::with_url_secret("acme", secret)?);
    /// let app: Router = Router::new().route("/hooks/{secret}", post(async || "handled")).route_layer(layer);
    ///
    /// let genuine = Request::post(format!("/hooks/{secret}")).body(Body::from("{}"))?;
    /// assert_eq!(app.clone().oneshot(genuine).await?.status(), 200);
    /// assert_eq!(app.oneshot(Request::post("/hooks/a-guess").body(Body::from("{}"))?).await?.status(), 401);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Returns [`ConfigErrorKind::Key`](crate::ConfigErrorKind::Key) unless the secret is 20 to 256
    /// letters, digits, `-`, `_`, `.` and `~`, and also if it could be guessed, is a signing key,
    /// or would be the fifth.
    pub fn url_secret(mut self, secret: impl Into<Key>) -> Result<Self, ConfigError> {
        let text: Key = secret.into();
        check_strength(text.as_given())?;
        self.0
            .keys
            .iter()
            .try_for_each(|given| check_distinct(&text, &given.key))?;
        let hash = Sha256::digest(text.as_given()).into();
        if self.0.url_secrets.iter().any(|known| known.hash == hash) {
            return Ok(self);
        }
        if self.0.url_secrets.len() == MAX_SECRETS {
            return Err(ConfigError::key(format!(
                "a provider can have at most {MAX_SECRETS} URL secrets at once"
            )));
        }
        self.settings().url_secrets.push(UrlSecret { text, hash });
        Ok(self)
    }

    /// Whether a request's path must end in a [secret](Self::url_secret).
    pub fn has_url_secret(&self) -> bool {
        !self.0.url_secrets.is_empty()
    }

    /// Refuses a signing key that is already in a URL.
    pub(super) fn check_not_in_url(&self, key: &Key) -> Result<(), ConfigError> {
        self.0
            .url_secrets
            .iter()
            .try_for_each(|secret| check_distinct(&secret.text, key))
    }

    /// Returns the number of the secret that the request has, or `None` if the provider has none.
    #[inline]
    pub(crate) fn check_url_secret(&self, head: Head<'_>) -> Result<Option<usize>, VerifyError> {
        if !self.has_url_secret() {
            return Ok(None);
        }
        let given = Sha256::digest(split_last_segment(head.whole_uri()).1);
        let matched = self
            .0
            .url_secrets
            .iter()
            .position(|secret| secret.hash.ct_eq(&given).into());
        let message = "the last segment of the path is not the URL secret";
        matched
            .map(Some)
            .ok_or_else(|| VerifyError::new(VerifyErrorKind::Mismatch, message))
    }

    /// For each secret, a salted hash that a kept refusal can hold as proof that it came with that
    /// secret.
    #[cfg(any(feature = "sqlite", feature = "postgres"))]
    pub(super) fn url_secret_proofs(
        &self,
        received_at: jiff::Timestamp,
    ) -> impl Iterator<Item = [u8; 32]> {
        let salted = Sha256::new()
            .chain_update("URL secret")
            .chain_update(received_at.as_microsecond().to_be_bytes());
        self.0
            .url_secrets
            .iter()
            .map(move |secret| salted.clone().chain_update(secret.hash).finalize().into())
    }

    #[cfg(feature = "testing")]
    pub(crate) fn first_url_secret(&self) -> Option<&str> {
        str::from_utf8(self.0.url_secrets.first()?.text.as_given()).ok()
    }
}

/// The path and query, less the segment that holds the secret.
pub(super) fn without_secret(uri: &Uri) -> Option<PathAndQuery> {
    let path = Some(split_last_segment(uri).0)
        .filter(|path| !path.is_empty())
        .unwrap_or("/");
    uri.query()
        .map_or_else(|| path.parse(), |query| format!("{path}?{query}").parse())
        .ok()
}

fn split_last_segment(uri: &Uri) -> (&str, &str) {
    let path = uri.path();
    path.strip_suffix('/')
        .unwrap_or(path)
        .rsplit_once('/')
        .unwrap_or_default()
}

fn check_strength(secret: &[u8]) -> Result<(), ConfigError> {
    let problem = if !LENGTHS.contains(&secret.len()) {
        "must have 20 to 256 characters"
    } else if !secret
        .iter()
        .all(|byte| byte.is_ascii_alphanumeric() || b"-_.~".contains(byte))
    {
        "may have only letters, digits, `-`, `_`, `.` and `~`, which nothing on the way escapes"
    } else if KEY_PREFIXES
        .iter()
        .any(|prefix| secret.starts_with(prefix.as_bytes()))
    {
        "looks like a signing key or an API key, which must never be in a URL"
    } else if unpredictable_characters(secret) < LEAST_UNPREDICTABLE {
        "could be guessed"
    } else {
        return Ok(());
    };
    Err(ConfigError::key(format!(
        "the URL secret {problem}; make one with `openssl rand -hex 16`"
    )))
}

/// Counts the characters that are not in a placeholder, and neither continue a run nor repeat an
/// earlier pattern.
fn unpredictable_characters(secret: &[u8]) -> usize {
    let text = String::from_utf8_lossy(secret).to_ascii_lowercase();
    let text = PLACEHOLDERS
        .iter()
        .fold(text, |text, word| text.replace(word, ""))
        .into_bytes();
    let mut seen = HashSet::new();
    let is_predictable = |&&[first, second, third]: &&[u8; 3]| {
        let step = second.wrapping_sub(first);
        !seen.insert([first, second, third])
            || (first.abs_diff(second) <= 1 && third.wrapping_sub(second) == step)
    };
    text.len() - text.array_windows().filter(is_predictable).count()
}

fn check_distinct(secret: &Key, key: &Key) -> Result<(), ConfigError> {
    let (secret, key) = (secret.as_given(), key.as_given());
    let contains = |whole, part: &[u8]| {
        part.len() >= SHORTEST_COMPARED_KEY && memchr::memmem::find(whole, part).is_some()
    };
    if contains(secret, key) || contains(key, secret) {
        return Err(ConfigError::key(
            "the URL secret must not be a signing key, since proxies and dashboards show URLs",
        ));
    }
    Ok(())
}
