use std::borrow::Cow;
use std::fmt;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use serde_json::value::RawValue;

use super::format::Format;
use super::method::Method;
use super::part::{Part, PartKind, UrlForm};
use super::requirement::Requirement;
use super::url::PublicUrl;
use super::{
    Algorithm, Coverage, Encoding, Hint, HintKind, Incoming, KeyForm, Locator, TimeFormat,
    VerifyError, VerifyErrorKind,
};
use crate::ConfigError;

/// Declares how a provider signs its requests: the algorithm, where the signature is, and what it
/// covers.
///
/// By default the signed message is the body. Mistakes in a scheme are reported by
/// [`Provider::new`](crate::Provider::new).
///
/// ```
/// use std::time::Duration;
/// use tower_webhook::signature::{Algorithm, Encoding, Locator, Part, Scheme, TimeFormat};
/// use tower_webhook::{Provider, Timestamp};
///
/// // Acme-Signature: t=1700000000,v1=<hex of the HMAC of "1700000000.{body}">
/// let item = |prefix| Locator::header("acme-signature").split(b',').prefix(prefix);
/// let scheme = Scheme::new(Algorithm::HmacSha256, Encoding::Hex, item("v1="))
///     .timestamp(item("t="), TimeFormat::UnixSeconds, Duration::from_secs(300))
///     .message([Part::timestamp(), Part::text("."), Part::body()]);
///
/// let now = Timestamp::from_second(1_700_000_000)?;
/// let provider = Provider::new("acme", scheme, "a secret")?.clock(move || now);
/// let request = http::Request::post("/hooks")
///     .header("acme-signature", "t=1700000000,v1=f4c7f7db2c2d22e9144ae6536d7918d29e7c70122e5704b842c2a7d02bee924f")
///     .body(bytes::Bytes::from("{}"))?;
/// assert_eq!(provider.verify(&request)?.signed_at(), Some(now));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Scheme {
    pub(super) methods: Vec<Method>,
    pub(super) message: Vec<Part>,
    pub(super) time: Option<SignedTime>,
    pub(super) batch: Option<String>,
    pub(super) url: Option<Result<PublicUrl, ConfigError>>,
    /// Whether the message's SHA-256 is signed in its place.
    pub(super) prehashed: bool,
    /// Whether the message may have been signed with a final line feed that the request lacks.
    pub(super) may_lose_line_feed: bool,
    /// Hints for a request that lacks the signature. Each locator finds what such a request has
    /// instead.
    pub(super) known_mistakes: Vec<(Option<Locator>, Hint)>,
    pub(super) format: Format,
    pub(super) requirements: Vec<Requirement>,
    pub(super) key_id: Option<Locator>,
    pub(super) allows_unsigned_body: bool,
    /// The error from a builder method that does not fit this scheme. It is reported on validation.
    pub(super) misuse: Option<&'static str>,
}

impl Scheme {
    /// Creates a scheme whose signature covers the body, and is found at the location `signature`.
    pub fn new(algorithm: Algorithm, encoding: Encoding, signature: Locator) -> Self {
        Self {
            message: vec![Part::body()],
            ..Self::unsigned()
        }
        .or(algorithm, encoding, signature)
    }

    /// Creates a scheme in which the request carries the secret itself. Nothing is signed, and
    /// whoever sees one request can forge any other.
    pub fn insecure_token(token: Locator) -> Self {
        let method = Method {
            algorithm: None,
            encoding: None,
            locator: token,
            key_form: KeyForm::text(),
            shares_keys: false,
        };
        Self {
            methods: vec![method],
            ..Self::unsigned()
        }
    }

    /// Creates a scheme for HTTP Basic credentials, which sign nothing. The key is `user:password`.
    pub fn insecure_basic() -> Self {
        let mut scheme =
            Self::insecure_token(Locator::authorization("Basic ")).key_form(KeyForm::credentials());
        scheme.methods[0].encoding = Some(Encoding::Base64);
        scheme
    }

    /// A signature whose `format` says how it is written.
    pub(super) fn in_format(format: Format, algorithm: Algorithm, locator: Locator) -> Self {
        let mut scheme = Self {
            format,
            ..Self::unsigned()
        }
        .or(algorithm, Encoding::Base64, locator);
        scheme.methods[0].encoding = None;
        scheme
    }

    /// Creates the placeholder scheme of a provider that has the user's own verifier.
    pub(crate) fn external(coverage: Coverage) -> Self {
        Self {
            format: Format::External(coverage),
            allows_unsigned_body: true,
            ..Self::unsigned()
        }
    }

    pub(crate) fn unsigned() -> Self {
        Self {
            methods: Vec::new(),
            message: Vec::new(),
            time: None,
            batch: None,
            url: None,
            prehashed: false,
            may_lose_line_feed: false,
            known_mistakes: Vec::new(),
            format: Format::Plain,
            requirements: Vec::new(),
            key_id: None,
            allows_unsigned_body: false,
            misuse: None,
        }
    }

    /// Adds another way to sign the same message. The key chooses between them, never the request.
    pub fn or(mut self, algorithm: Algorithm, encoding: Encoding, signature: Locator) -> Self {
        let key_form = if algorithm.takes_secret() {
            KeyForm::text()
        } else {
            KeyForm::pem()
        };
        self.methods.push(Method {
            algorithm: Some(algorithm),
            encoding: Some(encoding),
            locator: signature,
            key_form,
            shares_keys: false,
        });
        self
    }

    /// Accepts `algorithm` as well as the one last named, in the same place and under the same
    /// keys. The two algorithms may differ only in their hash. Test signatures use the first.
    pub fn also_algorithm(mut self, algorithm: Algorithm) -> Self {
        let method = self.methods.last().map(|last| Method {
            algorithm: Some(algorithm),
            shares_keys: true,
            ..last.clone()
        });
        self.methods.extend(method);
        self
    }

    /// Declares that the sender signs the message's SHA-256 instead of the message, as is usual
    /// with keys in a hardware security module.
    pub fn prehashed(self) -> Self {
        Self {
            prehashed: true,
            ..self
        }
    }

    /// Also tries the message with a line feed added. An event's signed content is the message that
    /// matched.
    pub(crate) fn may_lose_line_feed(self) -> Self {
        Self {
            may_lose_line_feed: true,
            ..self
        }
    }

    /// Adds a hint for a request that lacks the signature but has a value at `instead`. With
    /// `None`, the hint is for a request that has no signature header of any kind.
    pub(crate) fn known_mistake(
        mut self,
        instead: Option<Locator>,
        kind: HintKind,
        hint: &str,
    ) -> Self {
        self.known_mistakes.push((instead, Hint::new(kind, hint)));
        self
    }

    /// Sets how keys are written for the algorithm last named. The default is text for HMAC and PEM
    /// for the rest.
    pub fn key_form(mut self, form: KeyForm) -> Self {
        if let Some(method) = self.methods.last_mut() {
            method.key_form = form;
        }
        self
    }

    /// Sets what is signed: these parts, one after the other.
    pub fn message(self, parts: impl IntoIterator<Item = Part>) -> Self {
        Self {
            message: parts.into_iter().collect(),
            ..self
        }
    }

    /// Declares where the signed time is, and refuses a request whose time is more than `tolerance`
    /// before or after now.
    ///
    /// The time must be signed: as [`Part::timestamp`], in a body that is signed whole, or as a
    /// token's claim.
    pub fn timestamp(self, locator: Locator, format: TimeFormat, tolerance: Duration) -> Self {
        Self {
            time: Some(SignedTime {
                locator,
                format,
                tolerance,
            }),
            ..self
        }
    }

    /// Makes each item of the JSON array at `pointer` a message of its own, with a signature of its
    /// own.
    ///
    /// Other pointers in the scheme then start at the item. There must be 1 to 20 items, all
    /// different and all signed with one key.
    pub fn batch(self, pointer: &str) -> Self {
        Self {
            batch: Some(pointer.to_owned()),
            ..self
        }
    }

    /// Sets the URL for [`Part::url`], exactly as the provider was given it. `Host` is never used
    /// in its place.
    pub fn public_url(self, url: &str) -> Self {
        Self {
            url: Some(PublicUrl::parse(url)),
            ..self
        }
    }

    /// Requires the JSON field at `pointer` to be one of `values`. The field must be signed.
    ///
    /// Where one key signs for all of a provider's customers, this is what shows that an event is
    /// yours.
    pub fn require(
        mut self,
        pointer: &str,
        values: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Self {
        self.requirements.push(Requirement::new([pointer], values));
        self
    }

    /// Declares where a request names its key, for keys that are fetched. A pinned key is tried
    /// whatever id is named.
    ///
    /// Tokens and HTTP message signatures name their keys by themselves.
    pub fn key_id(self, locator: Locator) -> Self {
        Self {
            key_id: Some(locator),
            ..self
        }
    }

    /// Permits a signature that covers no part of the body, which is otherwise reported as a
    /// mistake.
    ///
    /// Whoever has seen one such delivery can send any event with it. A signed field, such as a
    /// nonce, then does not count towards the [coverage](Self::coverage).
    pub fn insecure_unsigned_body(self) -> Self {
        Self {
            allows_unsigned_body: true,
            ..self
        }
    }

    /// How much of the body is signed.
    pub fn coverage(&self) -> Coverage {
        let covers = |coverage| self.has_part(|kind| kind.coverage() == coverage);
        let claims = if let Format::Jws(jws) = &self.format {
            jws.claims.as_ref()
        } else {
            None
        };
        match (&self.format, claims) {
            (Format::External(coverage), _) => *coverage,
            (_, Some(claims)) if claims.body_hash.is_some() => Coverage::WholeBody,
            (Format::Plain | Format::Jws(_), None) if covers(Coverage::WholeBody) => {
                Coverage::WholeBody
            }
            _ if self.allows_unsigned_body => Coverage::Nothing,
            #[cfg(feature = "http-signatures")]
            (Format::HttpMessage(_), _) => Coverage::WholeBody,
            (_, Some(_))
                if self
                    .methods
                    .iter()
                    .any(|method| method.locator.is_in_body()) =>
            {
                Coverage::PartOfBody
            }
            (_, None) if covers(Coverage::PartOfBody) => Coverage::PartOfBody,
            _ => Coverage::Nothing,
        }
    }

    /// How far a signed time may be off, or `None` if no time is signed.
    pub fn tolerance(&self) -> Option<Duration> {
        self.time.as_ref().map(|time| time.tolerance)
    }

    /// Whether the message holds the URL, so that the scheme needs a
    /// [`public_url`](Self::public_url).
    pub fn signs_url(&self) -> bool {
        self.has_part(|kind| matches!(kind, PartKind::Url(_) | PartKind::Path))
            || self.format.signs_url()
    }

    /// The name of the header that carries the signature, or `None` if the signature is not in a
    /// header.
    pub fn signature_header(&self) -> Option<&str> {
        self.methods
            .first()?
            .locator
            .header_names()
            .next()
            .map(|name| name.as_str())
    }

    pub(crate) fn is_unsigned(&self) -> bool {
        self.methods.is_empty() && matches!(self.format, Format::Plain)
    }

    pub(crate) fn set_tolerance(&mut self, tolerance: Duration) {
        if let Some(time) = &mut self.time {
            time.tolerance = tolerance;
        }
    }

    /// Whether this header carries a signature or a token.
    pub(crate) fn is_signature_header(&self, name: &http::HeaderName) -> bool {
        self.methods
            .iter()
            .flat_map(|method| method.locator.header_names())
            .any(|own| own == name)
    }

    pub(super) fn has_part(&self, test: impl Fn(&PartKind) -> bool) -> bool {
        self.message.iter().any(|part| test(&part.0))
    }

    pub(super) fn locators(&self) -> impl Iterator<Item = &Locator> {
        self.methods
            .iter()
            .map(|method| &method.locator)
            .chain(self.time.iter().map(|time| &time.locator))
    }

    /// The locators of the signature, the time, the key's id and the message's parts.
    pub(super) fn all_locators(&self) -> impl Iterator<Item = &Locator> {
        self.locators()
            .chain(&self.key_id)
            .chain(self.message.iter().filter_map(|part| part.0.locator()))
    }

    pub(super) fn reads_form(&self) -> bool {
        self.all_locators().any(Locator::is_in_form)
            || self
                .has_part(|kind| matches!(kind, PartKind::Fields(fields) if !fields.are_in_query()))
    }

    pub(super) fn signs_requested_url(&self) -> bool {
        self.has_part(|kind| matches!(kind, PartKind::Url(UrlForm::Requested)))
    }

    /// The bytes whose escapes the sender decodes, if it signs the URL in that way.
    pub(super) fn decoded_in_url(&self) -> Option<&'static [u8]> {
        self.message.iter().find_map(|part| match part.0 {
            PartKind::Url(UrlForm::Decoded(decoded)) => Some(decoded),
            _ => None,
        })
    }

    /// The signed query fields, for a scheme whose events come in the query string.
    pub(super) fn query_fields(&self) -> Option<&super::Fields> {
        self.message.iter().find_map(|part| match &part.0 {
            PartKind::Fields(fields) if fields.are_in_query() => Some(fields),
            _ => None,
        })
    }

    pub(super) fn reads_json(&self) -> bool {
        self.batch.is_some()
            || !self.requirements.is_empty()
            || self.has_part(PartKind::reads_json)
            || self.all_locators().any(Locator::is_in_json)
    }

    pub(super) fn url(&self) -> Option<&PublicUrl> {
        self.url.as_ref()?.as_ref().ok()
    }
}

/// The algorithms and their encodings, such as `HMAC-SHA256 (hex)`.
impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let describe = |method: &Method| match (method.algorithm, method.encoding) {
            (Some(algorithm), Some(encoding)) => format!("{algorithm} ({encoding})"),
            (Some(algorithm), None) => format!("{algorithm} ({})", self.format.name()),
            (None, Some(_)) => "Basic credentials".to_owned(),
            (None, None) => "bare token".to_owned(),
        };
        let methods: Vec<_> = self.methods.iter().map(describe).collect();
        f.pad(&if methods.is_empty() {
            self.format.name().to_owned()
        } else {
            methods.join(" or ")
        })
    }
}

#[derive(Debug, Clone)]
pub(super) struct SignedTime {
    pub(super) locator: Locator,
    pub(super) format: TimeFormat,
    pub(super) tolerance: Duration,
}

impl SignedTime {
    /// Returns the time as the sender wrote it, and its parsed value.
    #[inline]
    pub(super) fn read<'a>(
        &self,
        request: Incoming<'a>,
        json: Option<&'a RawValue>,
    ) -> Result<(Cow<'a, [u8]>, Timestamp), VerifyError> {
        let text = self.locator.find_one(request, json)?;
        let time = self.format.parse(&text);
        Ok((
            text,
            time.ok_or_else(|| {
                VerifyError::malformed(format!("{} is not a valid time", self.locator))
            })?,
        ))
    }

    /// Compares whole seconds, since most senders sign no finer.
    #[inline]
    pub(super) fn check(&self, signed_at: Timestamp, now: Timestamp) -> Result<(), VerifyError> {
        let age = SignedDuration::from_secs(now.as_second() - signed_at.as_second());
        if age.unsigned_abs() <= self.tolerance {
            return Ok(());
        }
        let direction = if age.is_negative() {
            "in the future"
        } else {
            "in the past"
        };
        let (off, allowed) = (age.as_secs().unsigned_abs(), self.tolerance.as_secs());
        let message =
            format!("the signed time is {off} s {direction}, and {allowed} s are allowed");
        Err(VerifyError::new(VerifyErrorKind::OutOfTolerance, message))
    }
}
