//! Reads public keys in JSON (RFC 7517).

use base64::Engine;
use pkcs1::{RsaPublicKeyRef, UintRef};
use serde_json::Value;
use spki::der::Encode;

use super::encoding::BASE64;
use super::{Key, KeyKind};
use crate::ConfigError;

/// What a JWK has once a `.env` file has put backslashes before its quotes.
pub(super) const ESCAPED: &str = r#"\"kty\""#;

/// Whether `bytes` are a JWK, or a set of them, for a key pair.
pub(super) fn is_asymmetric(bytes: &[u8]) -> bool {
    let keys = str::from_utf8(bytes)
        .ok()
        .and_then(keys)
        .unwrap_or_default();
    keys.iter()
        .any(|key| matches!(key["kty"].as_str(), Some("RSA" | "EC" | "OKP")))
}

/// Returns the key as PKCS#1, a curve point or Ed25519's 32 bytes, or `None` if `text` is not a
/// JWK.
pub(super) fn public_key(text: &str) -> Option<Result<(KeyKind, Vec<u8>), ConfigError>> {
    Some(match &keys(text)?[..] {
        [key] if key.get("d").is_some() => Err(ConfigError::private_key()),
        [key] => read(key),
        _ => Err(ConfigError::key(
            "the JWK set must hold one key; give each by itself, as `jq '.keys[0]'` prints it",
        )),
    })
}

/// Each key of a set, with its id. Keys for encryption are left out.
pub(crate) fn set(text: &str) -> Option<Vec<(Option<String>, Key)>> {
    let for_signing = keys(text)?
        .into_iter()
        .filter(|key| key["use"].as_str().is_none_or(|purpose| purpose == "sig"));
    Some(
        for_signing
            .map(|key| {
                (
                    key["kid"].as_str().map(str::to_owned),
                    key.to_string().into(),
                )
            })
            .collect(),
    )
}

/// A big-endian integer in `size` bytes, or in more if it does not fit.
pub(super) fn fixed_size(integer: &[u8], size: usize) -> Vec<u8> {
    let digits = &integer[integer.iter().take_while(|&&byte| byte == 0).count()..];
    [&vec![0; size.saturating_sub(digits.len())], digits].concat()
}

fn keys(text: &str) -> Option<Vec<Value>> {
    let json: Value = serde_json::from_str(super::key::unquote(text)).ok()?;
    match json.get("keys") {
        Some(keys) => keys.as_array().cloned(),
        None => json.get("kty").is_some().then(|| vec![json]),
    }
}

fn read(key: &Value) -> Result<(KeyKind, Vec<u8>), ConfigError> {
    let member = |name: &str| {
        let bytes = key[name]
            .as_str()
            .and_then(|text| BASE64.decode(text.replace('-', "+").replace('_', "/")).ok());
        bytes.ok_or_else(|| ConfigError::key(format!("the JWK's `{name}` is missing or damaged")))
    };
    let point = |kind: KeyKind| {
        // Some providers drop a coordinate's leading zeros, and others add one.
        let coordinate = |name| member(name).map(|bytes| fixed_size(&bytes, kind.integer_size()));
        Ok((
            kind,
            [vec![0x04], coordinate("x")?, coordinate("y")?].concat(),
        ))
    };
    match (key["kty"].as_str(), key["crv"].as_str()) {
        (Some("RSA"), _) => Ok((KeyKind::Rsa, rsa(&member("n")?, &member("e")?)?)),
        (Some("EC"), Some("P-256")) => point(KeyKind::P256),
        (Some("EC"), Some("P-384")) => point(KeyKind::P384),
        (Some("EC"), Some("P-521")) => point(KeyKind::P521),
        (Some("OKP"), Some("Ed25519")) => Ok((KeyKind::Ed25519, member("x")?)),
        _ => Err(ConfigError::key(
            "the key is not RSA, P-256, P-384, P-521 or Ed25519",
        )),
    }
}

fn rsa(modulus: &[u8], exponent: &[u8]) -> Result<Vec<u8>, ConfigError> {
    let encode = || {
        RsaPublicKeyRef {
            modulus: UintRef::new(modulus)?,
            public_exponent: UintRef::new(exponent)?,
        }
        .to_der()
    };
    encode().map_err(|_| ConfigError::key("the RSA key is cut off or damaged"))
}
