use std::borrow::Cow;
use std::sync::Arc;

use jiff::Timestamp;
use serde_json::value::RawValue;
use sha2::{Digest, Sha256};
use smallvec::{SmallVec, smallvec};

use super::message::{Incoming, Message, PartKind, Port, Sources};
use super::public_key::PublicKey;
use super::scheme::Method;
use super::secret::Secret;
use super::{Algorithm, Key, Scheme, VerifyError, VerifyErrorKind, backend, json, key_text};
use crate::ConfigError;

const MAX_KEYS: usize = 4;
const MAX_ITEMS: usize = 20;
const MAX_PUBLIC_KEY_CHECKS: usize = 8;
/// An RSA-8192 signature in hex.
const MAX_SIGNATURE_TEXT: usize = 2048;
/// About a quarter of a millisecond of hashing, and of parsing.
const QUICK_BODY: usize = 256 * 1024;
const QUICK_PARSED_BODY: usize = 16 * 1024;

/// A scheme and its live keys.
#[derive(Clone)]
pub(crate) struct Verifier {
    pub(super) scheme: Scheme,
    pub(super) keys: Vec<LiveKey>,
}

#[derive(Clone)]
pub(super) struct LiveKey {
    /// An index into the scheme's methods.
    pub(super) method: usize,
    pub(super) material: Material,
}

#[derive(Clone)]
pub(super) enum Material {
    /// The key as it was given is kept for diagnosis.
    Secret(Secret, Key),
    Public(Arc<PublicKey>),
}

/// Whether a verification may run on a thread that serves other requests.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cost {
    Quick,
    Slow,
}

/// What a successful verification found.
#[derive(Default)]
pub(crate) struct Verified {
    pub(crate) key: Option<usize>,
    pub(crate) signed_at: Option<Timestamp>,
    /// The signed content less its timestamp, split where the body stands. Empty if that is just the body.
    content: Vec<Vec<u8>>,
}

impl Verified {
    /// Hashes the bytes as they were signed, so that moving a separator between fields makes no new event.
    pub(crate) fn content_hash(&self, body: &[u8]) -> [u8; 32] {
        let Some((first, rest)) = self.content.split_first() else { return Sha256::digest(body).into() };
        let pieces = rest.iter().flat_map(|piece| [body, piece]);
        pieces.fold(Sha256::new_with_prefix(first), Sha256::chain_update).finalize().into()
    }

    fn record(&mut self, scheme: &Scheme, message: &Message<'_>) {
        if !scheme.has_part(PartKind::is_extra_content) {
            return;
        }
        let mut current = self.content.pop().unwrap_or_else(|| Vec::with_capacity(64));
        if scheme.batch.is_some() {
            current.extend(message.iter().map(|piece| piece.len() as u64).sum::<u64>().to_be_bytes());
        }
        for (part, piece) in scheme.message.iter().zip(message) {
            match part.0 {
                PartKind::Timestamp => {}
                PartKind::Body => self.content.push(std::mem::take(&mut current)),
                _ => current.extend_from_slice(piece),
            }
        }
        self.content.push(current);
    }
}

impl Verifier {
    /// With no key yet, it accepts nothing unless the scheme is unsigned.
    pub(crate) fn new(scheme: Scheme) -> Result<Self, ConfigError> {
        scheme.validate()?;
        Ok(Self { scheme, keys: Vec::new() })
    }

    pub(crate) fn scheme(&self) -> &Scheme {
        &self.scheme
    }

    pub(crate) fn scheme_mut(&mut self) -> &mut Scheme {
        &mut self.scheme
    }

    pub(crate) fn add_key(&mut self, provider: &str, key: &Key) -> Result<(), ConfigError> {
        if self.keys.len() == MAX_KEYS {
            return Err(ConfigError::key(format!("a provider can have at most {MAX_KEYS} keys at once")));
        }
        let live = LiveKey::parse(&self.scheme, key)?;
        if let Material::Public(key) = &live.material {
            let (index, kind) = (self.keys.len(), key.kind.as_str());
            tracing::info!(provider, index, kind, sha256 = %key.fingerprint, "loaded a public key");
        }
        self.keys.push(live);
        Ok(())
    }

    pub(crate) fn cost(&self, body: &[u8]) -> Cost {
        let parses = self.scheme.reads_json() || self.scheme.has_part(|kind| matches!(kind, PartKind::Form { .. }));
        let is_quick = |key: &LiveKey| match &key.material {
            Material::Secret(..) => true,
            Material::Public(key) => backend::is_quick(key.kind, key.size),
        };
        let most = if parses { QUICK_PARSED_BODY } else { QUICK_BODY };
        if body.len() <= most && self.keys.iter().all(is_quick) { Cost::Quick } else { Cost::Slow }
    }

    /// The HMAC of `message` under the key at `index`.
    pub(crate) fn hmac(&self, index: usize, message: &[u8]) -> Option<Vec<u8>> {
        match &self.keys.get(index)?.material {
            Material::Secret(secret, _) => secret.hmac(&[message.into()]).map(|tag| tag.to_vec()),
            Material::Public(_) => None,
        }
    }

    /// The time is checked last, so that an error about it means that the request is authentic.
    pub(crate) fn verify(&self, request: Incoming<'_>, now: Timestamp) -> Result<Verified, VerifyError> {
        let verified = self.authenticate(request)?;
        if let Some((time, signed_at)) = self.scheme.time.as_ref().zip(verified.signed_at) {
            time.check(signed_at, now)?;
        }
        Ok(verified)
    }

    pub(super) fn authenticate(&self, request: Incoming<'_>) -> Result<Verified, VerifyError> {
        let scheme = &self.scheme;
        let mut verified = Verified::default();
        if scheme.is_unsigned() {
            return Ok(verified);
        }
        for json in items(scheme, request.body)? {
            let candidates = self.candidates(request, json, verified.key)?;
            let mut timestamp = Cow::default();
            if let Some(time) = &scheme.time {
                timestamp = time.locator.find_one(request.headers, json)?;
                let unreadable = || VerifyError::malformed(format!("{} is not a valid time", time.locator));
                let signed_at = time.format.parse(&timestamp).ok_or_else(unreadable)?;
                if *verified.signed_at.get_or_insert(signed_at) != signed_at {
                    return Err(VerifyError::malformed("the items of the batch differ in their signed time"));
                }
            }
            let sources = Sources { request, json, timestamp: &timestamp };
            let message = sources.assemble(&scheme.message, scheme.url())?;
            let mut checks_left = MAX_PUBLIC_KEY_CHECKS;
            let mut key = signer(&candidates, &message, &mut checks_left);
            if key.is_none() && scheme.has_part(|kind| matches!(kind, PartKind::Url(Port::Optional))) {
                let url = scheme.url().map(|url| url.with_port_toggled());
                key = signer(&candidates, &sources.assemble(&scheme.message, url.as_ref())?, &mut checks_left);
            }
            verified.key = Some(key.ok_or_else(VerifyError::mismatch)?);
            verified.record(scheme, &message);
        }
        Ok(verified)
    }

    /// The keys for which the request holds a readable signature; `only` limits them to one.
    fn candidates(
        &self,
        request: Incoming<'_>,
        json: Option<&RawValue>,
        only: Option<usize>,
    ) -> Result<SmallVec<[Candidate<'_>; 1]>, VerifyError> {
        let mut candidates = SmallVec::new();
        let mut problem: Option<VerifyError> = None;
        for (index, key) in self.keys.iter().enumerate().filter(|(index, _)| only.is_none_or(|only| only == *index)) {
            match self.scheme.methods[key.method].signatures(request, json) {
                Ok(signatures) => candidates.push(Candidate { index, material: &key.material, signatures }),
                Err(error) if problem.is_none() || error.kind() != VerifyErrorKind::Missing => problem = Some(error),
                Err(_) => {}
            }
        }
        if candidates.is_empty() { Err(problem.unwrap_or_else(VerifyError::mismatch)) } else { Ok(candidates) }
    }
}

/// The JSON that each signed message is read from. There is always at least one message.
pub(super) fn items<'a>(scheme: &Scheme, body: &'a [u8]) -> Result<SmallVec<[Option<&'a RawValue>; 1]>, VerifyError> {
    if !scheme.reads_json() {
        return Ok(smallvec![None]);
    }
    let document = json::document(body)?;
    match &scheme.batch {
        Some(pointer) => Ok(json::items(document, pointer, MAX_ITEMS)?.into_iter().map(Some).collect()),
        None => Ok(smallvec![Some(document)]),
    }
}

type Signatures = SmallVec<[Vec<u8>; 1]>;

struct Candidate<'a> {
    index: usize,
    material: &'a Material,
    signatures: Signatures,
}

fn signer(candidates: &[Candidate<'_>], message: &Message<'_>, checks_left: &mut usize) -> Option<usize> {
    let found = candidates.iter().find(|candidate| match candidate.material {
        Material::Secret(secret, _) => secret.signed_any(message, &candidate.signatures),
        Material::Public(key) => {
            let allowed = candidate.signatures.len().min(*checks_left);
            *checks_left -= allowed;
            candidate.signatures.iter().take(allowed).any(|signature| key.signed(message, signature))
        }
    });
    found.map(|candidate| candidate.index)
}

impl Method {
    pub(super) fn signatures(&self, request: Incoming<'_>, json: Option<&RawValue>) -> Result<Signatures, VerifyError> {
        let texts = self.locator.find(request.headers, json)?;
        let decode = |text: &Cow<'_, [u8]>| self.encoding.map_or_else(|| Some(text.to_vec()), |to| to.decode(text));
        let readable = texts.iter().filter(|text| (1..=MAX_SIGNATURE_TEXT).contains(&text.len()));
        let signatures: Signatures = readable.filter_map(decode).collect();
        if signatures.is_empty() {
            let form = self.encoding.map_or("a token", |encoding| encoding.as_str());
            return Err(VerifyError::malformed(format!("{} is empty, too long or not {form}", self.locator)));
        }
        Ok(signatures)
    }

    pub(super) fn takes_secret(&self) -> bool {
        self.algorithm.is_none_or(|algorithm| Algorithm::HMACS.contains(&algorithm))
    }
}

impl LiveKey {
    /// The key goes to the method that its prefix names, or else to the first that can read it.
    pub(super) fn parse(scheme: &Scheme, key: &Key) -> Result<Self, ConfigError> {
        scheme.methods.iter().try_for_each(|method| method.key_form.check_refusals(key))?;
        let claimed = scheme.methods.iter().position(|method| method.key_form.claims(key));
        let mut first_error = None;
        for (index, method) in scheme.methods.iter().enumerate() {
            if claimed.is_none_or(|claimed| claimed == index) {
                match Material::parse(scheme, method, key) {
                    Ok(material) => return Ok(Self { method: index, material }),
                    Err(error) => _ = first_error.get_or_insert(error),
                }
            }
        }
        Err(first_error.unwrap_or_else(|| ConfigError::key("this provider signs nothing, so it takes no key")))
    }
}

impl Material {
    fn parse(scheme: &Scheme, method: &Method, key: &Key) -> Result<Self, ConfigError> {
        if method.takes_secret() {
            let secret = Secret::new(method.algorithm, &key_text::secret(key, &method.key_form)?);
            return Ok(Self::Secret(secret.ok_or_else(|| ConfigError::key("the secret is not usable"))?, key.clone()));
        }
        let public = PublicKey::parse(key, &method.key_form)?;
        if method.algorithm != Some(public.kind.algorithm()) {
            return Err(ConfigError::key(format!("the key is {}, but the provider signs with {scheme}", public.kind)));
        }
        Ok(Self::Public(Arc::new(public)))
    }
}
