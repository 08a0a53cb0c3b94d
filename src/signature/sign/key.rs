use base64::Engine;
use pkcs8::PrivateKeyInfoRef;
use spki::der::Decode;
use spki::der::pem::{self, LineEnding};
use zeroize::Zeroizing;

use crate::ConfigError;
use crate::signature::algorithm::Family;
use crate::signature::encoding::BASE64;
use crate::signature::key::Notation;
use crate::signature::live_key::{LiveKey, Material};
use crate::signature::method::Method;
use crate::signature::{Algorithm, Key, KeyForm, KeyKind, Scheme, backend, key_text};

/// A secret or a private key.
pub(crate) struct SigningKey {
    /// The private key, or `None` for a shared secret.
    pub(super) pair: Option<(KeyKind, Box<backend::PrivateKey>)>,
    /// The secret, or the private key in PKCS#8 PEM.
    pub(crate) text: Zeroizing<String>,
    /// The public key or the secret, as the provider's dashboard would show it.
    pub(crate) verifying_text: Zeroizing<String>,
}

impl SigningKey {
    /// Generates a key of this `kind`, or without one, a key for the scheme's first algorithm.
    pub(crate) fn generate(scheme: &Scheme, kind: Option<KeyKind>) -> Result<Self, ConfigError> {
        let first = scheme
            .methods
            .first()
            .ok_or_else(|| ConfigError::key("this provider signs nothing, so it has no key"))?;
        let failed = || ConfigError::key("could not make a key");
        let Some(kind) = kind.or_else(|| usual_kind(first.algorithm?)) else {
            let mut bytes = Zeroizing::new([0; 32]);
            getrandom::fill(&mut *bytes).map_err(|_| failed())?;
            return Self::parse(scheme, &write_key(&first.key_form, &*bytes));
        };
        method_for(scheme, kind)?;
        let der = Zeroizing::new(backend::PrivateKey::generate_pkcs8(kind).ok_or_else(failed)?);
        Self::parse(
            scheme,
            &pem::encode_string("PRIVATE KEY", LineEnding::LF, &der).map_err(|_| failed())?,
        )
    }

    pub(crate) fn parse(scheme: &Scheme, text: &str) -> Result<Self, ConfigError> {
        let key = Key::from(text);
        let text = Zeroizing::new(key.text().unwrap_or_default().to_owned());
        if !text.contains("PRIVATE KEY") {
            return match LiveKey::parse(scheme, &key)?.material {
                Material::Secret(..) => Ok(Self {
                    pair: None,
                    verifying_text: text.clone(),
                    text,
                }),
                _ => Err(ConfigError::key(
                    "this is a public key, and signing takes the private key",
                )),
            };
        }
        let unreadable = || {
            ConfigError::key(
                "the private key is not unencrypted PKCS#8; convert it with `openssl pkey -in FILE`",
            )
        };
        let (_, der) = key_text::der(&text)?;
        let kind = KeyKind::identified_by(
            &PrivateKeyInfoRef::from_der(&der)
                .map_err(|_| unreadable())?
                .algorithm,
        )?;
        let form = &method_for(scheme, kind)?.key_form;
        let private = backend::PrivateKey::from_pkcs8(kind, &der).ok_or_else(unreadable)?;
        let verifying_text = verifying_text(scheme, form, kind, &private).ok_or_else(unreadable)?;
        Ok(Self {
            pair: Some((kind, Box::new(private))),
            text,
            verifying_text,
        })
    }

    /// `None` for a shared secret.
    pub(crate) fn kind(&self) -> Option<KeyKind> {
        self.pair.as_ref().map(|(kind, _)| *kind)
    }
}

pub(super) fn method_for(scheme: &Scheme, kind: KeyKind) -> Result<&Method, ConfigError> {
    backend::require()?;
    let found = scheme.methods.iter().find(|method| {
        method
            .algorithm
            .is_some_and(|algorithm| algorithm.takes(kind))
    });
    found.ok_or_else(|| {
        ConfigError::key(format!(
            "this provider signs with {scheme}, not with {kind} keys"
        ))
    })
}

fn usual_kind(algorithm: Algorithm) -> Option<KeyKind> {
    match (algorithm.family(), algorithm) {
        (Family::Hmac | Family::PlainHash, _) => None,
        (Family::Rsa, _) => Some(KeyKind::Rsa),
        (Family::Ed25519, _) => Some(KeyKind::Ed25519),
        (_, Algorithm::EcdsaSha384) => Some(KeyKind::P384),
        (_, Algorithm::EcdsaSha512) => Some(KeyKind::P521),
        (Family::Ecdsa, _) => Some(KeyKind::P256),
    }
}

#[cfg_attr(not(feature = "x509"), expect(unused_variables))]
fn verifying_text(
    scheme: &Scheme,
    form: &KeyForm,
    kind: KeyKind,
    key: &backend::PrivateKey,
) -> Option<Zeroizing<String>> {
    let in_pem = |label, der: &[u8]| {
        pem::encode_string(label, LineEnding::LF, der)
            .ok()
            .map(Zeroizing::new)
    };
    #[cfg(feature = "x509")]
    if let Some(rule) = scheme.format.chain() {
        let [.., root] = super::certificates::chain(rule, kind, key)?;
        return in_pem("CERTIFICATE", &root);
    }
    let public = key.public_key()?;
    match form.notation {
        Notation::Pem | Notation::Certificate => in_pem("PUBLIC KEY", &kind.spki(&public)?),
        _ => Some(write_key(form, &public)),
    }
}

fn write_key(form: &KeyForm, bytes: &[u8]) -> Zeroizing<String> {
    let encoded = if form.notation == Notation::Base64 {
        BASE64.encode(bytes)
    } else {
        const_hex::encode(bytes)
    };
    let user = if form.notation == Notation::Credentials {
        "webhook:"
    } else {
        ""
    };
    Zeroizing::new(format!("{}{user}{encoded}", form.prefix))
}
