use std::borrow::Cow;
use std::sync::Arc;

use jiff::Timestamp;
use serde_json::value::RawValue;

use super::format::Format;
use super::key_cache::KeyCache;
use super::live_key::{LiveKey, Material};
use super::message::{Message, Sources, prehash};
use super::method::Method;
use super::part::{PartKind, UrlForm};
use super::url::{PublicUrl, query_spellings};
use super::{
    Coverage, Incoming, Key, Obtained, Scheme, Verified, VerifyError, VerifyErrorKind, backend,
    form, json, key_text,
};
use crate::ConfigError;

const MAX_KEYS: usize = 4;
pub(super) const MAX_ITEMS: usize = 20;
pub(super) const MAX_PUBLIC_KEY_CHECKS: usize = 8;
const MAX_KEY_ID: usize = 256;
/// The largest bodies that take about a quarter of a millisecond to hash, and to parse.
const QUICK_BODY: usize = 256 * 1024;
const QUICK_PARSED_BODY: usize = 16 * 1024;

/// A scheme and its parsed keys.
#[derive(Clone)]
pub(crate) struct Verifier {
    pub(super) scheme: Scheme,
    pub(super) keys: Vec<LiveKey>,
    cache: Option<Arc<KeyCache>>,
    /// This field and those below are derived from the scheme and the keys, so that no request has
    /// to compute them.
    is_simple: bool,
    reads_form: bool,
    reads_json: bool,
    signs_requested_url: bool,
    coverage: Coverage,
    signs_more_than_body: bool,
    largest_quick_body: Option<usize>,
}

/// Whether a verification may run on a thread that serves other requests.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cost {
    Quick,
    Slow,
}

impl Verifier {
    /// Creates a verifier with no keys, which accepts nothing unless the scheme is unsigned.
    pub(crate) fn new(scheme: Scheme) -> Result<Self, ConfigError> {
        scheme.validate()?;
        let reads_json = scheme.reads_json();
        let (reads_form, is_plain) = (scheme.reads_form(), matches!(scheme.format, Format::Plain));
        let parses = reads_json
            || reads_form
            || !is_plain
            || scheme.has_part(|kind| matches!(kind, PartKind::Form { .. }));
        Ok(Self {
            keys: Vec::new(),
            cache: None,
            is_simple: !parses
                && !scheme.is_unsigned()
                && scheme.key_id.is_none()
                && scheme.query_fields().is_none(),
            reads_form,
            reads_json,
            signs_requested_url: scheme.signs_requested_url(),
            coverage: scheme.coverage(),
            signs_more_than_body: scheme.has_part(PartKind::is_extra_content),
            largest_quick_body: Some(if parses {
                QUICK_PARSED_BODY
            } else {
                QUICK_BODY
            }),
            scheme,
        })
    }

    pub(crate) fn scheme(&self) -> &Scheme {
        &self.scheme
    }

    pub(crate) fn coverage(&self) -> Coverage {
        self.coverage
    }

    pub(crate) fn scheme_mut(&mut self) -> &mut Scheme {
        &mut self.scheme
    }

    pub(crate) fn add_key(&mut self, provider: &str, key: &Key) -> Result<(), ConfigError> {
        let number = self
            .keys
            .last()
            .and_then(|last| last.number)
            .map_or(0, |last| last + 1);
        if number == MAX_KEYS {
            return Err(ConfigError::key(format!(
                "a provider can have at most {MAX_KEYS} keys at once"
            )));
        }
        for live in LiveKey::parse_all(&self.scheme, key)? {
            match &live.material {
                Material::Secret(..) => {}
                Material::Public(key) => {
                    if !self.scheme.methods[live.method].shares_keys {
                        tracing::info!(provider, index = number, kind = key.kind.as_str(), sha256 = %key.fingerprint, "loaded a public key");
                    }
                    self.largest_quick_body
                        .take_if(|_| !backend::is_quick(key.kind, key.size));
                }
                #[cfg(feature = "x509")]
                Material::Root(_) => self.largest_quick_body = None,
            }
            self.keys.push(LiveKey {
                number: Some(number),
                ..live
            });
        }
        Ok(())
    }

    /// Makes the verifier look in `cache` for the key that a request names, when no pinned key has
    /// signed it.
    #[cfg(feature = "fetch-keys")]
    pub(crate) fn use_cache(&mut self, cache: Arc<KeyCache>) -> Result<(), ConfigError> {
        let names_key = self.scheme.key_id.is_some() || self.scheme.format.names_keys();
        if !names_key || self.scheme.methods.iter().any(Method::takes_secret) {
            let message = "keys can be fetched only for a scheme with public keys that says where a request names its key";
            return Err(ConfigError::new(crate::ConfigErrorKind::Scheme, message));
        }
        (self.cache, self.largest_quick_body) = (Some(cache), None);
        Ok(())
    }

    pub(crate) fn cost(&self, body: &[u8]) -> Cost {
        if self
            .largest_quick_body
            .is_some_and(|most| body.len() <= most)
        {
            Cost::Quick
        } else {
            Cost::Slow
        }
    }

    /// The first key's decoded bytes, if it is a secret.
    pub(crate) fn first_secret(&self) -> Option<key_text::KeyBytes> {
        let LiveKey {
            method,
            material: Material::Secret(_, key),
            ..
        } = self.keys.first()?
        else {
            return None;
        };
        key_text::secret(key, &self.scheme.methods[*method].key_form).ok()
    }

    /// The first key's bare bytes, if it is a public key.
    pub(crate) fn first_public_key(&self) -> Option<&[u8]> {
        if let Material::Public(key) = &self.keys.first()?.material {
            Some(&key.bytes)
        } else {
            None
        }
    }

    /// The HMAC of `message` under the key with this number.
    pub(crate) fn hmac(&self, number: usize, message: &[u8]) -> Option<Vec<u8>> {
        let key = self.keys.iter().find(|key| key.number == Some(number))?;
        if let Material::Secret(secret, _) = &key.material {
            secret.hmac(message)
        } else {
            None
        }
    }

    /// Verifies a request, with what was `obtained` for it if this is its second try.
    ///
    /// The time is checked last, so that an error about it means that the signature is valid.
    #[inline]
    pub(crate) fn verify(
        &self,
        request: Incoming<'_>,
        obtained: Option<&Obtained>,
        now: Timestamp,
    ) -> Result<Verified, VerifyError> {
        let verified = self.authenticate(request, obtained)?;
        if let Some((time, signed_at)) = self.scheme.time.as_ref().zip(verified.signed_at) {
            time.check(signed_at, now)?;
        }
        verified.check_validity(now)?;
        Ok(verified)
    }

    #[inline]
    pub(super) fn authenticate(
        &self,
        request: Incoming<'_>,
        obtained: Option<&Obtained>,
    ) -> Result<Verified, VerifyError> {
        if self.is_simple {
            return self.authenticate_message(&self.keys, request, None, None);
        }
        self.authenticate_any(request, obtained)
    }

    #[inline(never)]
    fn authenticate_any(
        &self,
        request: Incoming<'_>,
        obtained: Option<&Obtained>,
    ) -> Result<Verified, VerifyError> {
        let scheme = &self.scheme;
        if scheme.is_unsigned() {
            return Ok(Verified::default());
        }
        if self.reads_form {
            form::check(request)?;
        }
        let document = if self.reads_json {
            Some(json::document(request.body)?)
        } else {
            None
        };
        if let Some((pointer, document)) = scheme.batch.as_ref().zip(document) {
            let mut items: Vec<Verified> = Vec::new();
            for item in json::items(document, pointer, MAX_ITEMS)? {
                self.check_requirements(Some(item))?;
                let only = items.first().and_then(|first| first.key);
                items.push(self.authenticate_message(&self.keys, request, Some(item), only)?);
            }
            return Verified::of_batch(items);
        }
        // An unsigned request is not another customer's, whatever else it lacks.
        self.check_requirements(document)
            .map_err(|error| self.missing_signature(request, document).unwrap_or(error))?;
        if !matches!(scheme.format, Format::Plain) {
            return self.authenticate_formatted(request, document, obtained);
        }
        let key_id = || {
            // A request with no signature must cause no fetch.
            scheme
                .methods
                .iter()
                .take(1)
                .try_for_each(|method| method.for_each_signature(request, document, |_| {}))?;
            let id = scheme
                .key_id
                .as_ref()
                .map(|locator| locator.find_one(request, document))
                .transpose()?;
            Ok(id.map(|id| String::from_utf8_lossy(&id).into_owned()))
        };
        let mut verified = self.with_keys(obtained, key_id, |keys| {
            self.authenticate_message(keys, request, document, None)
        })?;
        if let Some(fields) = scheme.query_fields() {
            verified.set_query_as_form(fields.as_form(&scheme.methods, request)?);
        }
        Ok(verified)
    }

    fn check_requirements(&self, json: Option<&RawValue>) -> Result<(), VerifyError> {
        json.map_or(Ok(()), |json| {
            self.scheme
                .requirements
                .iter()
                .try_for_each(|required| required.check(json))
        })
    }

    /// The error for a request that has none of the scheme's signatures.
    pub(super) fn missing_signature(
        &self,
        request: Incoming<'_>,
        json: Option<&RawValue>,
    ) -> Option<VerifyError> {
        let missing = |method: &Method| {
            method
                .locator
                .for_each(request, json, |_| {})
                .err()
                .filter(|error| error.kind() == VerifyErrorKind::Missing)
        };
        self.scheme
            .methods
            .iter()
            .map(missing)
            .collect::<Option<Vec<_>>>()?
            .into_iter()
            .next()
    }

    /// Gives `attempt` the pinned keys, and if none of them signed, the fetched key that the
    /// request names.
    pub(super) fn with_keys<T>(
        &self,
        obtained: Option<&Obtained>,
        key_id: impl FnOnce() -> Result<Option<String>, VerifyError>,
        mut attempt: impl FnMut(&[LiveKey]) -> Result<T, VerifyError>,
    ) -> Result<T, VerifyError> {
        let cache = match (attempt(&self.keys), &self.cache) {
            (Err(error), Some(cache)) if error.kind() == VerifyErrorKind::Mismatch => cache,
            (verdict, _) => return verdict,
        };
        let id = key_id()?.ok_or_else(|| VerifyError::missing("the key's id"))?;
        if !(1..=MAX_KEY_ID).contains(&id.len()) {
            return Err(VerifyError::malformed("the key's id is empty or too long"));
        }
        let key = match obtained {
            Some(Obtained::Key(key)) if *key.id == id => key.clone(),
            _ => cache
                .fresh(&id)
                .ok_or_else(|| VerifyError::wanting_key(&id))?,
        };
        attempt(&key.live)
    }

    /// Verifies one signed message. If `only` is given, just the key with that number is tried.
    #[inline]
    fn authenticate_message(
        &self,
        keys: &[LiveKey],
        request: Incoming<'_>,
        json: Option<&RawValue>,
        only: Option<usize>,
    ) -> Result<Verified, VerifyError> {
        let scheme = &self.scheme;
        let mut verified = Verified::default();
        let mut timestamp = Cow::default();
        if let Some(time) = &scheme.time {
            let (text, signed_at) = time.read(request, json)?;
            (timestamp, verified.signed_at) = (text, Some(signed_at));
        }
        let sources = Sources {
            request,
            json,
            timestamp: &timestamp,
            listed_headers: &[],
        };
        if self.signs_requested_url {
            return self.authenticate_url_spellings(keys, sources, only, verified);
        }
        let (mut message, mut checks_left) = (Message::new(), MAX_PUBLIC_KEY_CHECKS);
        sources.assemble(scheme, scheme.url(), &mut message)?;
        if self.signs_more_than_body {
            verified.record(scheme, &message);
        }
        if scheme.prehashed {
            prehash(&mut message);
        }
        match self.signer(keys, sources, &message, only, &mut checks_left) {
            Ok(key) => verified.signed_by(key),
            Err(error) => {
                return self
                    .authenticate_other_messages(
                        keys,
                        sources,
                        only,
                        verified.signed_at,
                        checks_left,
                    )
                    .ok_or(error);
            }
        }
        Ok(verified)
    }

    /// Tries the less usual messages that the scheme allows, after the usual one has failed.
    #[cold]
    fn authenticate_other_messages(
        &self,
        keys: &[LiveKey],
        sources: Sources<'_>,
        only: Option<usize>,
        signed_at: Option<Timestamp>,
        mut checks_left: usize,
    ) -> Option<Verified> {
        let scheme = &self.scheme;
        sources
            .other_messages(scheme)
            .into_iter()
            .find_map(|mut message| {
                let mut verified = Verified::default();
                verified.signed_at = signed_at;
                verified.record(scheme, &message);
                if scheme.prehashed {
                    prehash(&mut message);
                }
                verified.signed_by(
                    self.signer(keys, sources, &message, only, &mut checks_left)
                        .ok()?,
                );
                Some(verified)
            })
    }

    /// Tries each form in which the sender may have written the URL.
    ///
    /// The signed content is recorded with the query as it was signed, or a replay could become a
    /// new event by escaping one letter of it.
    fn authenticate_url_spellings(
        &self,
        keys: &[LiveKey],
        sources: Sources<'_>,
        only: Option<usize>,
        mut verified: Verified,
    ) -> Result<Verified, VerifyError> {
        let scheme = &self.scheme;
        let urls = scheme.url().map(PublicUrl::spellings).unwrap_or_default();
        let query = urls
            .first()
            .and_then(|url| url.query_for(sources.request.query));
        let queries = query.map_or_else(
            || vec![None],
            |query| query_spellings(query).into_iter().map(Some).collect(),
        );
        let (mut usual, mut checks_left) = (Message::new(), MAX_PUBLIC_KEY_CHECKS);
        sources.assemble(scheme, urls.first(), &mut usual)?;
        let with_url = |url: &PublicUrl, query: Option<&str>| -> Message<'_> {
            let pieces = scheme
                .message
                .iter()
                .zip(&usual)
                .map(|(part, piece)| match part.0 {
                    PartKind::Url(UrlForm::Requested) => url.text(query).into_bytes().into(),
                    _ => Cow::Borrowed(&**piece),
                });
            pieces.collect()
        };

        let mut error = VerifyError::mismatch();
        for (query, url) in queries
            .iter()
            .flat_map(|query| urls.iter().map(move |url| (query.as_deref(), url)))
        {
            let mut message = with_url(url, query);
            if scheme.prehashed {
                prehash(&mut message);
            }
            match self.signer(keys, sources, &message, only, &mut checks_left) {
                Ok(key) => {
                    verified.signed_by(key);
                    verified.record(scheme, &with_url(&urls[0], query));
                    return Ok(verified);
                }
                Err(failure) => error = failure,
            }
        }
        Err(error)
    }

    /// Returns the key that signed `message`, or else the error of the key whose check got
    /// furthest.
    #[inline]
    fn signer<'k>(
        &self,
        keys: &'k [LiveKey],
        sources: Sources<'_>,
        message: &Message<'_>,
        only: Option<usize>,
        checks_left: &mut usize,
    ) -> Result<&'k LiveKey, VerifyError> {
        let mut errors = Vec::new();
        for key in keys
            .iter()
            .filter(|key| only.is_none() || only == key.number)
        {
            let (mut expected, mut is_signed) = (None, false);
            let read = self.scheme.methods[key.method].for_each_signature(
                sources.request,
                sources.json,
                |signature| {
                    is_signed = is_signed
                        || match &key.material {
                            Material::Secret(secret, _) => expected
                                .get_or_insert_with(|| secret.expected(message))
                                .is(signature),
                            Material::Public(_) if *checks_left == 0 => false,
                            Material::Public(key) => {
                                *checks_left -= 1;
                                key.signed(message, signature)
                            }
                            #[cfg(feature = "x509")]
                            Material::Root(_) => false,
                        };
                },
            );
            match read {
                Ok(()) if is_signed => return Ok(key),
                Ok(()) => errors.push(VerifyError::mismatch()),
                Err(error) => errors.push(error),
            }
        }
        let nearness = |error: &VerifyError| {
            (
                error.kind() == VerifyErrorKind::Mismatch,
                error.kind() != VerifyErrorKind::Missing,
            )
        };
        Err(errors
            .into_iter()
            .max_by_key(nearness)
            .unwrap_or_else(VerifyError::mismatch))
    }
}
