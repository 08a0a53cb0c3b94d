//! A key that has been read, checked and bound to one of a scheme's methods.

use std::sync::Arc;

use super::format::Format;
use super::key::Notation;
use super::method::Method;
use super::public_key::PublicKey;
use super::secret::Secret;
use super::{Algorithm, Key, KeyForm, Scheme, jwk, key_text};
use crate::ConfigError;

/// How many keys a set may hold, pinned or fetched.
pub(crate) const MAX_KEYS_IN_SET: usize = 32;

#[derive(Clone)]
pub(super) struct LiveKey {
    /// The key's position among the provider's pinned keys. A key that serves several methods has a
    /// `LiveKey` for each, all with this number.
    pub(super) number: Option<usize>,
    /// The key's id, if it comes from a pinned JWK set.
    pub(super) id: Option<String>,
    /// An index into the scheme's methods.
    pub(super) method: usize,
    pub(super) material: Material,
}

#[derive(Clone)]
pub(super) enum Material {
    /// The key as it was given is kept for diagnosis.
    Secret(Secret, Key),
    Public(Arc<PublicKey>),
    /// A root certificate. It signs no request itself, but vouches for the certificates that come
    /// with one.
    #[cfg(feature = "x509")]
    Root(Arc<super::x509::Root>),
}

impl LiveKey {
    /// Parses `key` once for each method that it serves. If requests name their keys, `key` may be
    /// a JWK set.
    pub(super) fn parse_all(scheme: &Scheme, key: &Key) -> Result<Vec<Self>, ConfigError> {
        let names_keys = !matches!(scheme.format, Format::Plain);
        let Some(set) = key
            .text()
            .filter(|_| names_keys)
            .and_then(jwk::set)
            .filter(|set| !set.is_empty())
        else {
            return Self::for_each_method(scheme, key);
        };
        if let [(_, only)] = &set[..] {
            return Self::for_each_method(scheme, only);
        }
        if set.len() > MAX_KEYS_IN_SET {
            return Err(ConfigError::key(format!(
                "the JWK set has more than {MAX_KEYS_IN_SET} keys"
            )));
        }
        let (mut all, mut first_error) = (Vec::new(), None);
        for (id, key) in set {
            match Self::for_each_method(scheme, &key) {
                Ok(keys) => all.extend(keys.into_iter().map(|key| Self {
                    id: id.clone(),
                    ..key
                })),
                // A set may also hold keys of other kinds, for other uses.
                Err(error) => _ = first_error.get_or_insert(error),
            }
        }
        first_error.filter(|_| all.is_empty()).map_or(Ok(all), Err)
    }

    pub(super) fn for_each_method(scheme: &Scheme, key: &Key) -> Result<Vec<Self>, ConfigError> {
        let first = Self::parse(scheme, key)?;
        let following = scheme.methods.iter().enumerate().skip(first.method + 1);
        let others = following
            .take_while(|(_, method)| method.shares_keys)
            .map(|(index, method)| Ok(Self::new(index, Material::parse(scheme, method, key)?)));
        std::iter::once(Ok(first)).chain(others).collect()
    }

    /// Parses `key` for the method whose prefix it has, or else for the first method that can read
    /// it.
    pub(super) fn parse(scheme: &Scheme, key: &Key) -> Result<Self, ConfigError> {
        scheme
            .methods
            .iter()
            .try_for_each(|method| method.key_form.check_refusals(key))?;
        let by_prefix = scheme
            .methods
            .iter()
            .position(|method| method.key_form.recognises(key));
        if by_prefix.is_none() {
            refuse_if_ambiguous(scheme, key)?;
        }
        let mut first_error = None;
        for (index, method) in scheme.methods.iter().enumerate() {
            if by_prefix.is_none_or(|by_prefix| by_prefix == index) {
                match Material::parse(scheme, method, key) {
                    Ok(material) => return Ok(Self::new(index, material)),
                    Err(error) => _ = first_error.get_or_insert(error),
                }
            }
        }
        Err(first_error
            .unwrap_or_else(|| ConfigError::key("this provider has no scheme that takes a key")))
    }

    pub(super) fn new(method: usize, material: Material) -> Self {
        Self {
            number: None,
            id: None,
            method,
            material,
        }
    }
}

/// Where only a prefix tells a secret from an Ed25519 public key, 32 bare bytes could be either.
/// Anyone who knows a public key that was taken for a secret could sign with it.
fn refuse_if_ambiguous(scheme: &Scheme, key: &Key) -> Result<(), ConfigError> {
    let fits = |form: &KeyForm| {
        let decoded = key
            .text()
            .and_then(|text| key_text::encoded(text, form).ok());
        matches!(form.notation, Notation::Hex | Notation::Base64)
            && decoded.is_some_and(|bytes| bytes.len() == 32)
    };
    let prefix = |is_of_kind: fn(&Method) -> bool| {
        let forms = scheme
            .methods
            .iter()
            .filter(|method| is_of_kind(method))
            .map(|method| &method.key_form);
        forms
            .filter(|form| !form.prefix.is_empty() && fits(form))
            .map(|form| &form.prefix)
            .next()
    };
    match (
        prefix(Method::takes_secret),
        prefix(|method| method.algorithm == Some(Algorithm::Ed25519)),
    ) {
        (Some(secret), Some(public)) => Err(ConfigError::key(format!(
            "the key could be a secret or a public key: start it with `{secret}` if it is a secret, or else `{public}`"
        ))),
        _ => Ok(()),
    }
}

impl Material {
    fn parse(scheme: &Scheme, method: &Method, key: &Key) -> Result<Self, ConfigError> {
        #[cfg(feature = "x509")]
        if scheme.format.chain().is_some() {
            return Ok(Self::Root(Arc::new(super::x509::Root::parse(key)?)));
        }
        let Some(algorithm) = method
            .algorithm
            .filter(|algorithm| !algorithm.takes_secret())
        else {
            let secret = Secret::new(scheme, method, &key_text::secret(key, &method.key_form)?);
            return Ok(Self::Secret(
                secret.ok_or_else(|| ConfigError::key("the secret is not usable"))?,
                key.clone(),
            ));
        };
        let public = public_key(key, &method.key_form)?;
        let kind = public.kind;
        let unfit = || {
            ConfigError::key(format!(
                "the key is {kind}, but the provider signs with {scheme}"
            ))
        };
        Ok(Self::Public(Arc::new(
            public.for_algorithm(algorithm).ok_or_else(unfit)?,
        )))
    }
}

fn public_key(key: &Key, form: &KeyForm) -> Result<PublicKey, ConfigError> {
    #[cfg(feature = "x509")]
    if form.notation == Notation::Certificate
        && let Some(der) = super::x509::first_certificate(key)
    {
        return super::x509::public_key(&der?);
    }
    PublicKey::parse(key, form)
}
