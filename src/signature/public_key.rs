//! Reads and checks public keys, the same way for every back end.

use std::borrow::Cow;
use std::ops::RangeInclusive;

use pkcs1::RsaPublicKeyRef;
use sha2::{Digest, Sha256};
use spki::der::asn1::{AnyRef, BitStringRef, UintRef};
use spki::der::{Decode, Encode};
use spki::{AlgorithmIdentifierRef, ObjectIdentifier, SubjectPublicKeyInfoRef};

use super::key::{Key, KeyForm, KeyInput, Notation, unquote};
use super::time::Validity;
use super::{Algorithm, KeyKind, backend, jwk, key_text};
use crate::ConfigError;

static RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.1");
static EC: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.2.1");
static P256: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.3.1.7");
static P384: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.132.0.34");
static P521: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.132.0.35");
static ED25519: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.101.112");

const RSA_BITS: RangeInclusive<usize> = 2048..=8192;

const FROM_SSH: &str = "this is an SSH key; convert it with `ssh-keygen -e -m PKCS8 -f FILE`";

/// Unsupported key formats: a text that identifies each, and advice on converting it.
const OTHER_FORMATS: [(&str, &str); 6] = [
    (
        jwk::ESCAPED,
        "this JWK has backslashes before its quotes; remove them, and put single quotes around it in a .env file",
    ),
    ("ssh-rsa ", FROM_SSH),
    (
        "ssh-ed25519 ",
        "this is an SSH key; its last 32 bytes are the key: `cut -d' ' -f2 FILE | base64 -d | tail -c 32 | base64`",
    ),
    ("ecdsa-sha2-", FROM_SSH),
    (
        "BEGIN SSH2 PUBLIC KEY",
        "this is an SSH key; convert it with `ssh-keygen -i -f FILE`, then `ssh-keygen -e -m PKCS8`",
    ),
    (
        "<RSAKeyValue",
        "this is a .NET key in XML; convert it with `FromXmlString` and `ExportSubjectPublicKeyInfoPem`",
    ),
];

/// The y coordinates of Ed25519's points of small order, in every encoding. Anyone can sign for
/// such a key, and one of them is the all-zero placeholder.
const WEAK_ED25519: [&str; 7] = [
    "0000000000000000000000000000000000000000000000000000000000000000",
    "0100000000000000000000000000000000000000000000000000000000000000",
    "26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05",
    "c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac037a",
    "ecffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
    "edffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
    "eeffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
];

impl KeyKind {
    const ALL: [Self; 5] = [Self::Rsa, Self::P256, Self::P384, Self::P521, Self::Ed25519];

    pub(super) fn algorithm(self) -> Algorithm {
        match self {
            Self::Rsa => Algorithm::RsaSha256,
            Self::P256 | Self::P384 | Self::P521 => Algorithm::EcdsaSha256,
            Self::Ed25519 => Algorithm::Ed25519,
        }
    }

    /// The size in bytes of one integer on this curve.
    pub(super) fn integer_size(self) -> usize {
        match self {
            Self::P384 => 48,
            Self::P521 => 66,
            _ => 32,
        }
    }

    pub(super) fn identified_by(
        identifier: &AlgorithmIdentifierRef<'_>,
    ) -> Result<Self, ConfigError> {
        let oids = |identifier: &AlgorithmIdentifierRef<'_>| {
            (identifier.oid, identifier.parameters_oid().ok())
        };
        Self::ALL
            .into_iter()
            .find(|kind| oids(&kind.identifier()) == oids(identifier))
            .ok_or_else(|| ConfigError::key("the key is not RSA, P-256, P-384, P-521 or Ed25519"))
    }

    fn identifier(self) -> AlgorithmIdentifierRef<'static> {
        let (oid, parameters) = match self {
            Self::Rsa => (RSA, Some(AnyRef::NULL)),
            Self::P256 => (EC, Some(AnyRef::from(&P256))),
            Self::P384 => (EC, Some(AnyRef::from(&P384))),
            Self::P521 => (EC, Some(AnyRef::from(&P521))),
            Self::Ed25519 => (ED25519, None),
        };
        AlgorithmIdentifierRef { oid, parameters }
    }

    /// `key` (PKCS#1, a curve point, or Ed25519's 32 bytes) as a SubjectPublicKeyInfo in DER.
    pub(super) fn spki(self, key: &[u8]) -> Option<Vec<u8>> {
        let subject_public_key = BitStringRef::from_bytes(key).ok()?;
        SubjectPublicKeyInfoRef {
            algorithm: self.identifier(),
            subject_public_key,
        }
        .to_der()
        .ok()
    }
}

pub(super) struct PublicKey {
    pub(super) kind: KeyKind,
    /// The length of an RSA signature, or of one integer of a curve.
    pub(super) size: usize,
    /// SHA-256 of the SubjectPublicKeyInfo, as `openssl pkey -pubin -outform DER | sha256sum` gives
    /// it.
    pub(super) fingerprint: String,
    /// PKCS#1, a curve point, or Ed25519's 32 bytes.
    pub(super) bytes: Box<[u8]>,
    /// The validity period of the certificate that the key came in, if any.
    pub(super) validity: Option<Validity>,
    key: backend::PublicKey,
}

impl PublicKey {
    pub(super) fn parse(key: &Key, form: &KeyForm) -> Result<Self, ConfigError> {
        match &key.0 {
            KeyInput::Text(text) => Self::from_text(text, form),
            // Bytes that were read from a file may hold any of the text forms. DER is almost never
            // valid UTF-8.
            KeyInput::Raw(bytes) => {
                Self::from_binary(bytes).or_else(|error| match str::from_utf8(bytes) {
                    Ok(text) => Self::parse(&text.into(), form),
                    Err(_) => Err(error),
                })
            }
        }
    }

    fn from_text(text: &str, form: &KeyForm) -> Result<Self, ConfigError> {
        if let Some(key) = jwk::public_key(text) {
            return key.and_then(|(kind, bytes)| Self::new(kind, &bytes));
        }
        if let Some((_, advice)) = OTHER_FORMATS.iter().find(|(mark, _)| text.contains(mark)) {
            return Err(ConfigError::key(*advice));
        }
        if matches!(form.notation, Notation::Hex | Notation::Base64) && !text.contains("-----BEGIN")
        {
            match key_text::encoded(text, form) {
                Ok(bytes) if bytes.len() <= 32 => return Self::new(KeyKind::Ed25519, &bytes),
                decoded => {
                    let key = decoded.and_then(|bytes| Self::from_binary(&bytes));
                    return key.or_else(|error| {
                        Self::from_text(text, &KeyForm::pem()).map_err(|_| error)
                    });
                }
            }
        }
        let digits: String = unquote(text)
            .chars()
            .filter(|c| !c.is_whitespace() && *c != ':')
            .collect();
        if let Some(bytes) = const_hex::decode(digits)
            .ok()
            .filter(|bytes| !bytes.is_empty())
        {
            return Self::from_binary(&bytes);
        }
        let (label, der) = key_text::der(text)?;
        match label.as_deref().unwrap_or_default() {
            label if label.contains("PRIVATE") => Err(ConfigError::private_key()),
            label if label.contains("CERTIFICATE") => Err(ConfigError::key(
                "this is a certificate; get its key with `openssl x509 -pubkey -noout`",
            )),
            _ => Self::from_binary(&der),
        }
    }

    /// Reads a SubjectPublicKeyInfo, PKCS#1, or a bare curve point.
    pub(super) fn from_binary(bytes: &[u8]) -> Result<Self, ConfigError> {
        if let Ok(info) = SubjectPublicKeyInfoRef::from_der(bytes) {
            return Self::new(
                KeyKind::identified_by(&info.algorithm)?,
                info.subject_public_key.raw_bytes(),
            );
        }
        if RsaPublicKeyRef::from_der(bytes).is_ok() {
            return Self::new(KeyKind::Rsa, bytes);
        }
        match (
            bytes.first(),
            bytes.len(),
            AnyRef::from_der(bytes).map(|sequence| sequence.value()),
        ) {
            (Some(0x04), 65, _) => Self::new(KeyKind::P256, bytes),
            (Some(0x04), 97, _) => Self::new(KeyKind::P384, bytes),
            (Some(0x04), 133, _) => Self::new(KeyKind::P521, bytes),
            // Every private key format is a sequence that opens with a one-byte version number.
            (_, _, Ok([0x02, 0x01, ..])) => Err(ConfigError::private_key()),
            // A certificate opens with a long sequence, where a key has a short one that names its
            // algorithm.
            (_, _, Ok([0x30, 0x81 | 0x82, ..])) => Err(ConfigError::key(
                "this is a certificate; get its key with `openssl x509 -inform DER -pubkey -noout`",
            )),
            _ => Err(ConfigError::key(
                "the key is cut off or damaged, or is not a public key",
            )),
        }
    }

    pub(super) fn new(kind: KeyKind, key: &[u8]) -> Result<Self, ConfigError> {
        let invalid = || ConfigError::key(format!("the {kind} key is cut off or damaged"));
        let size = match kind {
            KeyKind::Rsa => check_rsa(&RsaPublicKeyRef::from_der(key).map_err(|_| invalid())?)?,
            KeyKind::Ed25519 => check_ed25519(key.try_into().map_err(|_| invalid())?)?,
            curve => curve.integer_size(),
        };
        backend::require()?;
        let fingerprint = const_hex::encode(Sha256::digest(kind.spki(key).ok_or_else(invalid)?));
        Ok(Self {
            kind,
            size,
            fingerprint,
            bytes: key.into(),
            validity: None,
            key: backend::PublicKey::new(kind, kind.algorithm(), key).ok_or_else(invalid)?,
        })
    }

    /// Prepares the key for `algorithm`. Returns `None` if that takes another kind of key.
    pub(super) fn for_algorithm(self, algorithm: Algorithm) -> Option<Self> {
        if algorithm == self.kind.algorithm() {
            return Some(self);
        }
        let key = algorithm
            .takes(self.kind)
            .then(|| backend::PublicKey::new(self.kind, algorithm, &self.bytes))??;
        Some(Self { key, ..self })
    }

    /// Like [`signed`](Self::signed), but an ECDSA signature is its two fixed-size integers instead
    /// of DER.
    pub(super) fn signed_fixed(&self, message: &[Cow<'_, [u8]>], signature: &[u8]) -> bool {
        if matches!(self.kind, KeyKind::Rsa | KeyKind::Ed25519) {
            return self.signed(message, signature);
        }
        let as_der = || {
            let (r, s) = signature
                .split_at_checked(self.size)
                .filter(|(_, s)| s.len() == self.size)?;
            vec![UintRef::new(r).ok()?, UintRef::new(s).ok()?]
                .to_der()
                .ok()
        };
        as_der().is_some_and(|der| self.signed(message, &der))
    }

    pub(super) fn signed(&self, message: &[Cow<'_, [u8]>], signature: &[u8]) -> bool {
        self.key.verify(message, signature)
    }
}

/// Checks the modulus's size, and returns it in bytes. aws-lc-rs would accept a small key and then
/// fail every signature.
fn check_rsa(key: &RsaPublicKeyRef<'_>) -> Result<usize, ConfigError> {
    let modulus = key.modulus.as_bytes();
    let bits = modulus.len() * 8
        - modulus
            .first()
            .map_or(0, |byte| byte.leading_zeros() as usize);
    if !RSA_BITS.contains(&bits) {
        let (least, most) = RSA_BITS.into_inner();
        return Err(ConfigError::key(format!(
            "the RSA key has {bits} bits, and must have {least} to {most}"
        )));
    }
    Ok(modulus.len())
}

fn check_ed25519(mut point: [u8; 32]) -> Result<usize, ConfigError> {
    point[31] &= 0x7f;
    if WEAK_ED25519.contains(&const_hex::encode(point).as_str()) {
        return Err(ConfigError::key(
            "the Ed25519 key is a placeholder or a weak key, for which anyone can sign",
        ));
    }
    Ok(point.len())
}
