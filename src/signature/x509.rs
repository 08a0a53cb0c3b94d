//! Certificates as keys, and chains of them under a pinned root.

use std::sync::LazyLock;
use std::time::Duration;

use base64::Engine;
use jiff::Timestamp;
use rustls_pki_types::{
    AlgorithmIdentifier, CertificateDer, InvalidSignature, SignatureVerificationAlgorithm,
    TrustAnchor, UnixTime, alg_id,
};
use serde_json::Value;
use spki::ObjectIdentifier;
use spki::der::{Decode, Encode};
use webpki::{EndEntityCert, ExtendedKeyUsageValidator, KeyPurposeIdIter};
use x509_cert::Certificate;

use super::encoding::BASE64;
use super::key::KeyInput;
use super::public_key::PublicKey;
use super::time::Validity;
use super::{Algorithm, Key, KeyKind, VerifyError, VerifyErrorKind, key_text};
use crate::ConfigError;

const LEEWAY: Duration = Duration::from_secs(60);

/// Returns the DER of the first certificate in `key`, or `None` if `key` is not a certificate.
pub(super) fn first_certificate(key: &Key) -> Option<Result<Vec<u8>, ConfigError>> {
    let text = match &key.0 {
        KeyInput::Raw(bytes) if Certificate::from_der(bytes).is_ok() => {
            return Some(Ok(bytes.to_vec()));
        }
        KeyInput::Raw(bytes) => str::from_utf8(bytes).ok()?,
        KeyInput::Text(text) => text,
    };
    let first = text
        .match_indices("-----BEGIN")
        .nth(1)
        .map_or(text, |(second, _)| &text[..second]);
    match key_text::der(first) {
        Ok((Some(label), der)) if label == "CERTIFICATE" => Some(Ok(der.to_vec())),
        Ok((None, der)) if Certificate::from_der(&der).is_ok() => Some(Ok(der.to_vec())),
        Err(error) if first.contains("CERTIFICATE") => Some(Err(error)),
        _ => None,
    }
}

/// Returns a certificate's key, which is valid only between the certificate's dates.
pub(super) fn public_key(der: &[u8]) -> Result<PublicKey, ConfigError> {
    let certificate = Certificate::from_der(der).map_err(|_| damaged())?;
    let content = certificate.tbs_certificate();
    let mut key = PublicKey::from_binary(
        &content
            .subject_public_key_info()
            .to_der()
            .map_err(|_| damaged())?,
    )?;
    let seconds =
        |time: x509_cert::time::Time| i64::try_from(time.to_unix_duration().as_secs()).ok();
    let dates = content.validity();
    key.validity = Some(Validity::new(
        "the certificate",
        seconds(dates.not_before),
        seconds(dates.not_after),
        LEEWAY,
    ));
    Ok(key)
}

/// Returns the first certificate of a fetched reply. The reply must hold only PEM certificates, and
/// the first one's common name must pass `name_is_right`.
#[cfg(feature = "fetch-keys")]
pub(crate) fn read_certificate(reply: &[u8], name_is_right: fn(&str) -> bool) -> Option<Key> {
    const END: &str = "-----END CERTIFICATE-----";
    let read = |block: &str| {
        let base64 = block
            .trim_start()
            .strip_prefix("-----BEGIN CERTIFICATE-----")?
            .strip_suffix(END)?;
        let der = BASE64
            .decode(base64.split_ascii_whitespace().collect::<String>())
            .ok()?;
        Some((Certificate::from_der(&der).ok()?, der))
    };
    let chain: Vec<_> = str::from_utf8(reply)
        .ok()?
        .trim()
        .split_inclusive(END)
        .map(read)
        .collect::<Option<_>>()?;
    let (first, der) = chain.into_iter().next()?;
    name_is_right(
        &first
            .tbs_certificate()
            .subject()
            .common_name()
            .ok()??
            .value(),
    )
    .then(|| Key::raw(der))
}

fn damaged() -> ConfigError {
    ConfigError::key("the certificate is cut off or damaged")
}

/// The extensions that mark a provider's own certificates.
#[derive(Debug, Clone)]
pub(super) struct ChainRule {
    pub(super) leaf: ObjectIdentifier,
    pub(super) intermediate: ObjectIdentifier,
}

impl ChainRule {
    pub(super) fn new(leaf: &str, intermediate: &str) -> Option<Self> {
        Some(Self {
            leaf: leaf.parse().ok()?,
            intermediate: intermediate.parse().ok()?,
        })
    }
}

/// The certificates of a JWS header's `x5c`.
pub(super) fn listed(x5c: &Value) -> Result<Vec<Vec<u8>>, VerifyError> {
    let three = x5c.as_array().filter(|list| list.len() == 3);
    let decoded = three.and_then(|list| {
        list.iter()
            .map(|text| BASE64.decode(text.as_str()?).ok())
            .collect()
    });
    decoded.ok_or_else(|| {
        VerifyError::malformed("the token's x5c is not a list of three certificates")
    })
}

pub(super) struct Root {
    anchor: TrustAnchor<'static>,
    /// webpki does not look at an anchor's dates.
    validity: Option<Validity>,
}

impl Root {
    pub(super) fn parse(key: &Key) -> Result<Self, ConfigError> {
        let der = first_certificate(key)
            .ok_or_else(|| ConfigError::key("this provider's key is its root certificate"))??;
        // Parsing the root's key reports a weak key or a missing crypto back end.
        let validity = public_key(&der)?.validity;
        Ok(Self {
            anchor: webpki::anchor_from_trusted_cert(&der.into())
                .map_err(|_| damaged())?
                .to_owned(),
            validity,
        })
    }

    /// The leaf's key, if the chain leads to this root through its intermediate.
    pub(super) fn leaf_key(
        &self,
        chain: &[Vec<u8>],
        rule: Option<&ChainRule>,
        at: Option<Timestamp>,
    ) -> Result<PublicKey, VerifyError> {
        let untrusted = |why: &str| {
            VerifyError::new(
                VerifyErrorKind::Mismatch,
                format!("the token's certificates {why}"),
            )
        };
        let ([leaf, intermediate, _], Some(rule), Some(at)) = (chain, rule, at) else {
            return Err(untrusted("are missing"));
        };
        if self
            .validity
            .is_some_and(|validity| validity.check(at).is_err())
        {
            return Err(untrusted(
                "lead to a root that is not valid at its signed time",
            ));
        }
        let has = |der: &[u8], wanted| {
            let certificate = Certificate::from_der(der).ok();
            certificate.is_some_and(|own| {
                own.tbs_certificate()
                    .extensions()
                    .into_iter()
                    .flatten()
                    .any(|e| e.extn_id == wanted)
            })
        };
        if !has(leaf, rule.leaf) || !has(intermediate, rule.intermediate) {
            return Err(untrusted("lack the provider's extensions"));
        }
        let leaf_der = CertificateDer::from(&leaf[..]);
        let intermediates = [CertificateDer::from(&intermediate[..])];
        let time =
            UnixTime::since_unix_epoch(Duration::from_secs(at.as_second().try_into().unwrap_or(0)));
        let algorithms: Vec<_> = LINKS
            .iter()
            .map(|link| link as &dyn SignatureVerificationAlgorithm)
            .collect();
        let verify = |leaf: EndEntityCert<'_>| {
            let path = leaf.verify_for_usage(
                &algorithms,
                std::slice::from_ref(&self.anchor),
                &intermediates,
                time,
                AnyUsage,
                None,
                None,
            )?;
            Ok(path.intermediate_certificates().count())
        };
        let usable_key = |der| {
            public_key(der).map_err(|error| untrusted(&format!("hold no usable key: {error}")))
        };
        match EndEntityCert::try_from(&leaf_der).and_then(verify) {
            Ok(1) => usable_key(leaf),
            Err(webpki::Error::CertExpired { .. } | webpki::Error::CertNotValidYet { .. }) => {
                Err(untrusted("are not valid at its signed time"))
            }
            Err(webpki::Error::UnsupportedSignatureAlgorithmContext(_)) => Err(untrusted(
                "are signed with an algorithm that is not supported, such as one with SHA-1",
            )),
            // To webpki, a key that cannot be used only makes a bad signature.
            _ => usable_key(intermediate).and(Err(untrusted("do not lead to the pinned root"))),
        }
    }
}

/// Accepts any extended key usage, because the extensions in `ChainRule` are checked instead.
struct AnyUsage;

impl ExtendedKeyUsageValidator for AnyUsage {
    fn validate(&self, _: KeyPurposeIdIter<'_, '_>) -> Result<(), webpki::Error> {
        Ok(())
    }
}

/// One way for a certificate to sign another. It lets webpki use whichever back end is on.
#[derive(Debug)]
struct Link {
    kind: KeyKind,
    key_id: AlgorithmIdentifier,
    algorithm: Algorithm,
    signature_id: AlgorithmIdentifier,
}

/// Every kind of key, with every algorithm that takes it but SHA-1.
static LINKS: LazyLock<Vec<Link>> = LazyLock::new(|| {
    let kinds = [
        (KeyKind::P256, alg_id::ECDSA_P256),
        (KeyKind::P384, alg_id::ECDSA_P384),
        (KeyKind::P521, alg_id::ECDSA_P521),
        (KeyKind::Rsa, alg_id::RSA_ENCRYPTION),
        (KeyKind::Ed25519, alg_id::ED25519),
    ];
    let algorithms = [
        (Algorithm::EcdsaSha256, alg_id::ECDSA_SHA256),
        (Algorithm::EcdsaSha384, alg_id::ECDSA_SHA384),
        (Algorithm::EcdsaSha512, alg_id::ECDSA_SHA512),
        (Algorithm::RsaSha256, alg_id::RSA_PKCS1_SHA256),
        (Algorithm::RsaSha384, alg_id::RSA_PKCS1_SHA384),
        (Algorithm::RsaSha512, alg_id::RSA_PKCS1_SHA512),
        (Algorithm::RsaPssSha256, alg_id::RSA_PSS_SHA256),
        (Algorithm::RsaPssSha384, alg_id::RSA_PSS_SHA384),
        (Algorithm::RsaPssSha512, alg_id::RSA_PSS_SHA512),
        (Algorithm::Ed25519, alg_id::ED25519),
    ];
    let links = kinds.into_iter().flat_map(|(kind, key_id)| {
        algorithms.map(|(algorithm, signature_id)| Link {
            kind,
            key_id,
            algorithm,
            signature_id,
        })
    });
    links
        .filter(|link| link.algorithm.takes(link.kind))
        .collect()
});

impl SignatureVerificationAlgorithm for Link {
    fn verify_signature(
        &self,
        key: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        let key = PublicKey::new(self.kind, key)
            .ok()
            .and_then(|key| key.for_algorithm(self.algorithm));
        if key.is_some_and(|key| key.signed(&[message.into()], signature)) {
            Ok(())
        } else {
            Err(InvalidSignature)
        }
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.key_id
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.signature_id
    }
}
