//! The kinds of value that only a provider file has, and what each stands for in the library.

use http::{HeaderValue, StatusCode};
use serde::Deserialize;
use serde_json::Value;
use tower_webhook::signature::{Algorithm, Encoding, KeyForm, TimeFormat};

#[derive(Deserialize, Default, Clone, Copy, PartialEq)]
#[serde(rename_all = "kebab-case")]
pub(super) enum SignatureType {
    #[default]
    Plain,
    Jwt,
    DetachedJws,
    HttpMessage,
    InsecureToken,
    InsecureBasic,
    InsecureUnsigned,
}

/// An algorithm, by the library's name for it or by that of JOSE, in any case.
#[derive(Deserialize, Clone, Copy)]
#[serde(try_from = "String")]
pub(super) struct AlgorithmName(pub(super) Algorithm);

const ALGORITHMS: [(Algorithm, Option<&str>); 21] = [
    (Algorithm::HmacMd5, None),
    (Algorithm::HmacSha1, None),
    (Algorithm::HmacSha256, Some("HS256")),
    (Algorithm::HmacSha384, Some("HS384")),
    (Algorithm::HmacSha512, Some("HS512")),
    (Algorithm::HmacSha3_512, None),
    (Algorithm::Md5, None),
    (Algorithm::Sha1, None),
    (Algorithm::Sha256, None),
    (Algorithm::Sha512, None),
    (Algorithm::RsaSha1, None),
    (Algorithm::RsaSha256, Some("RS256")),
    (Algorithm::RsaSha384, Some("RS384")),
    (Algorithm::RsaSha512, Some("RS512")),
    (Algorithm::RsaPssSha256, Some("PS256")),
    (Algorithm::RsaPssSha384, Some("PS384")),
    (Algorithm::RsaPssSha512, Some("PS512")),
    (Algorithm::EcdsaSha256, Some("ES256")),
    (Algorithm::EcdsaSha384, Some("ES384")),
    (Algorithm::EcdsaSha512, Some("ES512")),
    (Algorithm::Ed25519, Some("EdDSA")),
];

impl AlgorithmName {
    pub(super) fn has_public_key(self) -> bool {
        use Algorithm::{
            HmacMd5, HmacSha1, HmacSha3_512, HmacSha256, HmacSha384, HmacSha512, Md5, Sha1, Sha256,
            Sha512,
        };
        ![
            HmacMd5,
            HmacSha1,
            HmacSha256,
            HmacSha384,
            HmacSha512,
            HmacSha3_512,
            Md5,
            Sha1,
            Sha256,
            Sha512,
        ]
        .contains(&self.0)
    }
}

impl TryFrom<String> for AlgorithmName {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let is_given = |name: &str| name.eq_ignore_ascii_case(&text);
        let found = ALGORITHMS
            .iter()
            .find(|(algorithm, jose)| is_given(algorithm.as_str()) || jose.is_some_and(is_given));
        found.map(|(algorithm, _)| Self(*algorithm)).ok_or_else(|| {
            let names = ALGORITHMS.map(|(algorithm, _)| algorithm.as_str().to_ascii_lowercase());
            format!("expected one of {}", names.join(", "))
        })
    }
}

#[derive(Deserialize, Clone, Copy)]
#[serde(rename_all = "kebab-case")]
pub(super) enum EncodingName {
    Hex,
    UpperHex,
    Base64,
    Base64url,
    Base64OfHex,
}

impl From<EncodingName> for Encoding {
    fn from(name: EncodingName) -> Self {
        match name {
            EncodingName::Hex => Self::Hex,
            EncodingName::UpperHex => Self::UpperHex,
            EncodingName::Base64 => Self::Base64,
            EncodingName::Base64url => Self::Base64Url,
            EncodingName::Base64OfHex => Self::Base64OfHex,
        }
    }
}

#[derive(Deserialize, Default, Clone, Copy)]
#[serde(rename_all = "kebab-case")]
pub(super) enum TimeNotation {
    #[default]
    UnixSeconds,
    UnixMilliseconds,
    UnixAnyUnit,
    Rfc3339,
    Iso8601,
    HttpDate,
}

impl From<TimeNotation> for TimeFormat {
    fn from(notation: TimeNotation) -> Self {
        match notation {
            TimeNotation::UnixSeconds => Self::UnixSeconds,
            TimeNotation::UnixMilliseconds => Self::UnixMilliseconds,
            TimeNotation::UnixAnyUnit => Self::UnixAnyUnit,
            TimeNotation::Rfc3339 => Self::Rfc3339,
            TimeNotation::Iso8601 => Self::Iso8601,
            TimeNotation::HttpDate => Self::HttpDate,
        }
    }
}

#[derive(Deserialize, Clone, Copy)]
#[serde(rename_all = "kebab-case")]
pub(super) enum KeyNotation {
    Text,
    Hex,
    Base64,
    Pem,
    Certificate,
}

impl From<KeyNotation> for KeyForm {
    fn from(notation: KeyNotation) -> Self {
        match notation {
            KeyNotation::Text => Self::text(),
            KeyNotation::Hex => Self::hex(),
            KeyNotation::Base64 => Self::base64(),
            KeyNotation::Pem => Self::pem(),
            KeyNotation::Certificate => Self::certificate(),
        }
    }
}

/// A status from 200 to 299. The default is 200.
#[derive(Deserialize, Default, Clone, Copy)]
#[serde(try_from = "u16")]
pub(super) struct Success(pub(super) StatusCode);

impl TryFrom<u16> for Success {
    type Error = &'static str;

    fn try_from(code: u16) -> Result<Self, Self::Error> {
        StatusCode::from_u16(code)
            .ok()
            .filter(StatusCode::is_success)
            .map(Self)
            .ok_or("expected 200 to 299")
    }
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
pub(super) struct ContentType(pub(super) HeaderValue);

impl TryFrom<String> for ContentType {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let value = text.parse().ok().filter(|_| text.contains('/'));
        value
            .map(Self)
            .ok_or("expected a content type, such as application/json")
    }
}

/// One value or more: strings, whole numbers and booleans.
#[derive(Deserialize, Clone)]
#[serde(try_from = "Value")]
pub(super) struct FlagValues {
    /// The one that a sample is given.
    pub(super) first: Value,
    texts: Vec<String>,
}

impl FlagValues {
    pub(super) fn texts(&self) -> &[String] {
        &self.texts
    }

    pub(super) fn contains(&self, text: &str) -> bool {
        self.texts
            .iter()
            .any(|known| known.eq_ignore_ascii_case(text))
    }
}

impl TryFrom<Value> for FlagValues {
    type Error = &'static str;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        let values = if let Value::Array(values) = value {
            values
        } else {
            vec![value]
        };
        let texts = values.iter().map(flag_text).collect::<Option<_>>();
        let parts = values.into_iter().next().zip(texts);
        parts
            .map(|(first, texts)| Self { first, texts })
            .ok_or("expected a string, a whole number or a boolean, or a list of those")
    }
}

/// As a payload gives the value. It gives none for an empty string or a fraction.
pub(super) fn flag_text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) if !text.is_empty() => Some(text.clone()),
        _ => (value.is_boolean() || value.is_i64()).then(|| value.to_string()),
    }
}
