//! Signs as a provider would, for tests: generates keys, and signs a request by any [`Scheme`].

#[cfg(feature = "x509")]
mod certificates;
#[cfg(feature = "http-signatures")]
mod http_message;
mod jws;
mod key;
mod request;

use std::borrow::Cow;

use http::request::Parts;
use jiff::Timestamp;
use serde_json::value::RawValue;
use spki::der::Decode;
use spki::der::asn1::UintRef;
use tower::BoxError;

use self::request::Unsigned;
use super::algorithm::Family;
use super::format::Format;
use super::live_key::{LiveKey, Material};
use super::message::{Message, Sources, prehash};
use super::method::Method;
use super::secret::Secret;
use super::verifier::MAX_ITEMS;
use super::{Key, KeyKind, Locator, Scheme, backend, json, jwk, key_text};

pub(crate) use key::SigningKey;
pub(crate) use request::{set_field, set_form_field};

/// The id that a test signature gives its key.
const KEY_ID: &str = "test-key";

/// A key, as one scheme uses it.
struct Signer<'a> {
    scheme: &'a Scheme,
    method: &'a Method,
    key: Private<'a>,
    now: Timestamp,
}

enum Private<'a> {
    Secret(Secret, Key),
    Pair(KeyKind, &'a backend::PrivateKey),
}

impl SigningKey {
    /// Adds to the request whatever the scheme needs: a message id, the time, the body's hash, the
    /// signature.
    pub(crate) fn sign(
        &self,
        scheme: &Scheme,
        head: &mut Parts,
        body: &mut Vec<u8>,
        now: Timestamp,
    ) -> Result<(), BoxError> {
        // A preset's settings can change the scheme that the key was read for.
        let (method, key) = match &self.pair {
            Some((kind, private)) => (
                key::method_for(scheme, *kind)?,
                Private::Pair(*kind, private),
            ),
            None => match LiveKey::parse(scheme, &self.text.as_str().into()) {
                Ok(LiveKey {
                    method,
                    material: Material::Secret(secret, given),
                    ..
                }) => (&scheme.methods[method], Private::Secret(secret, given)),
                _ => return Err("the key was made for another scheme".into()),
            },
        };
        let signer = Signer {
            scheme,
            method,
            key,
            now,
        };
        let mut request = Unsigned { head, body };
        for name in scheme.locators().flat_map(Locator::header_names) {
            request.head.headers.remove(name);
        }
        request.prepare(scheme)?;
        match &scheme.format {
            Format::Jws(jws) => signer.sign_jws(jws, &mut request),
            #[cfg(feature = "http-signatures")]
            Format::HttpMessage(message) => signer.sign_http_message(message, &mut request),
            Format::Plain | Format::External(_) => signer.sign_plain(&mut request),
        }
    }
}

impl Signer<'_> {
    fn signature(&self, message: &[Cow<'_, [u8]>]) -> Result<Vec<u8>, BoxError> {
        let signature = match &self.key {
            Private::Secret(secret, _) => secret.sign(message),
            Private::Pair(_, key) => self
                .method
                .algorithm
                .and_then(|algorithm| key.sign(algorithm, message)),
        };
        Ok(signature.ok_or_else(|| format!("could not sign with {}", self.scheme))?)
    }

    /// Signs `message`, and writes an ECDSA signature as its two fixed-size integers instead of
    /// DER.
    fn fixed_signature(&self, message: &[u8]) -> Result<Vec<u8>, BoxError> {
        let signature = self.signature(&[message.into()])?;
        match self.key {
            Private::Pair(kind, _) if kind.algorithm().family() == Family::Ecdsa => {
                let integers =
                    Vec::<UintRef<'_>>::from_der(&signature).map_err(|_| "could not sign")?;
                Ok(integers
                    .iter()
                    .flat_map(|integer| jwk::fixed_size(integer.as_bytes(), kind.integer_size()))
                    .collect())
            }
            _ => Ok(signature),
        }
    }
}

impl Signer<'_> {
    fn sign_plain(&self, request: &mut Unsigned<'_>) -> Result<(), BoxError> {
        let (scheme, locator) = (self.scheme, &self.method.locator);
        for item in 0..items(scheme, request.body)?.len() {
            let root = scheme
                .batch
                .as_ref()
                .map(|batch| format!("{batch}/{item}"))
                .unwrap_or_default();
            request.fulfil(scheme, &root)?;
            let timestamp = request.write_time(scheme, &root, self.now)?;
            // Writing a field rewrites the body, which must happen before it is signed.
            if locator.is_in_body() {
                request.write(locator, &root, "")?;
            }
            let json = items(scheme, request.body)?.get(item).copied().flatten();
            let sources = Sources {
                request: request.incoming(),
                json,
                timestamp: timestamp.as_bytes(),
                listed_headers: &[],
            };
            let signature = self.encoded_signature(sources)?;
            request.write(locator, &root, &signature)?;
        }
        Ok(())
    }

    fn encoded_signature(&self, sources: Sources<'_>) -> Result<String, BoxError> {
        let (scheme, form) = (self.scheme, &self.method.key_form);
        let bytes = match (&self.key, self.method.algorithm) {
            (Private::Secret(_, token), None) => {
                form.derive(&key_text::secret(token, form)?).to_vec()
            }
            _ => {
                let mut message = Message::new();
                sources.assemble(scheme, scheme.url(), &mut message)?;
                if scheme.prehashed {
                    prehash(&mut message);
                }
                self.signature(&message)?
            }
        };
        match self.method.encoding {
            Some(encoding) => Ok(encoding.encode(&bytes)),
            None => Ok(String::from_utf8(bytes).map_err(|_| "the token is not text")?),
        }
    }
}

/// The JSON that each signed message is read from.
fn items<'a>(scheme: &Scheme, body: &'a [u8]) -> Result<Vec<Option<&'a RawValue>>, BoxError> {
    let document = scheme
        .reads_json()
        .then(|| json::document(body))
        .transpose()?;
    Ok(match scheme.batch.as_ref().zip(document) {
        Some((pointer, document)) => json::items(document, pointer, MAX_ITEMS)?
            .into_iter()
            .map(Some)
            .collect(),
        None => vec![document],
    })
}
