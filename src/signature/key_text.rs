//! Gets a key's bytes out of the text in which people paste it.

use spki::SubjectPublicKeyInfoRef;
use spki::der::Decode;
use zeroize::Zeroizing;

use super::key::{Key, KeyForm, KeyInput, Notation, QUOTES, unquote};
use super::{Encoding, jwk};
use crate::ConfigError;

pub(crate) type KeyBytes = Zeroizing<Vec<u8>>;

/// The bytes of an HMAC secret or a token.
pub(crate) fn secret(key: &Key, form: &KeyForm) -> Result<KeyBytes, ConfigError> {
    // A public key that is used as a secret would let anyone sign.
    let is_public = |bytes: &[u8]| {
        SubjectPublicKeyInfoRef::from_der(bytes).is_ok()
            || jwk::is_asymmetric(bytes)
            || ["-----BEGIN", jwk::ESCAPED]
                .iter()
                .any(|mark| memchr::memmem::find(bytes, mark.as_bytes()).is_some())
    };
    let given = match &key.0 {
        KeyInput::Raw(bytes) => bytes.as_slice(),
        KeyInput::Text(text) => text.as_bytes(),
    };
    let decoded = key.text().and_then(|text| block(text).ok());
    if is_public(given) || decoded.is_some_and(|(_, bytes)| is_public(&bytes)) {
        return Err(ConfigError::key(
            "this is a public or private key, not a shared secret",
        ));
    }
    let secret = match &key.0 {
        KeyInput::Raw(bytes) => bytes.clone(),
        KeyInput::Text(text) => written_secret(text, form)?,
    };
    // HMAC pads its key with zeros, so a key of zeros is the same as an empty one.
    if secret.iter().all(|&byte| byte == 0) {
        return Err(ConfigError::key("the secret is empty, or all zeros"));
    }
    Ok(secret)
}

fn written_secret(text: &str, form: &KeyForm) -> Result<KeyBytes, ConfigError> {
    // An unset variable in a template leaves an empty secret or a bare prefix, which anyone could
    // guess.
    match unquote(text) {
        "" => return Err(ConfigError::key("the secret is empty")),
        bare if bare == form.prefix || bare == "whsec_" => {
            return Err(ConfigError::key(
                "the secret is empty: there is nothing after its prefix",
            ));
        }
        _ => {}
    }
    match form.notation {
        Notation::Credentials
            if unquote(text)
                .split_once(':')
                .is_none_or(|(user, password)| user.is_empty() || password.is_empty()) =>
        {
            Err(ConfigError::key(
                "the credentials must be written as user:password, and neither may be empty",
            ))
        }
        Notation::Text | Notation::Pem | Notation::Credentials | Notation::Certificate => {
            Ok(Zeroizing::new(text.as_bytes().to_vec()))
        }
        Notation::Hex | Notation::Base64 => encoded(text, form),
    }
}

/// Decodes a key in hex or base64 after an optional prefix. Neither encoding has quotes, so they
/// are dropped.
pub(super) fn encoded(text: &str, form: &KeyForm) -> Result<KeyBytes, ConfigError> {
    let text = unquote(text);
    let encoding = if form.notation == Notation::Hex {
        Encoding::Hex
    } else {
        Encoding::Base64
    };
    let bytes = encoding.decode(text.strip_prefix(&form.prefix).unwrap_or(text).as_bytes());
    bytes
        .filter(|bytes| !bytes.is_empty())
        .map(|bytes| Zeroizing::new(bytes.into_vec()))
        .ok_or_else(|| {
            if has_env_file_leftovers(text) {
                return env_file_error();
            }
            let prefix = if form.prefix.is_empty() {
                String::new()
            } else {
                format!("`{}` and ", form.prefix)
            };
            ConfigError::key(format!(
                "the key must be {prefix}{encoding}; it is empty, cut off or something else"
            ))
        })
}

/// The DER in a PEM block or in bare base64, and the block's label.
pub(super) fn der(text: &str) -> Result<(Option<String>, KeyBytes), ConfigError> {
    let (label, der) = block(text)?;
    if der.trim_ascii_start().starts_with(b"-----BEGIN") {
        return Err(ConfigError::key(
            "this is a PEM file in base64, as Kubernetes stores one; decode it with `base64 -d`",
        ));
    }
    Ok((label, der))
}

fn block(text: &str) -> Result<(Option<String>, KeyBytes), ConfigError> {
    let text = without_escapes(text);
    let (label, content) = match text.split_once("-----BEGIN") {
        None => (None, text.as_str()),
        Some((_, rest)) if rest.contains("-----BEGIN") => {
            return Err(ConfigError::key(
                "the text holds several PEM blocks; give each key by itself",
            ));
        }
        Some((_, rest)) => {
            let parts = rest
                .split_once("-----")
                .and_then(|(label, rest)| Some((label, rest.split_once("-----END")?.0)));
            let (label, content) = parts.ok_or_else(|| {
                ConfigError::key(
                    "the key is cut off: its END line is missing (a .env value needs quotes to span lines)",
                )
            })?;
            (Some(label.trim().to_owned()), content)
        }
    };
    let is_padding = |c: char| {
        c.is_whitespace() || QUOTES.contains(&c) || matches!(c, '\u{feff}' | '\u{200b}' | ',')
    };
    let base64: Zeroizing<String> =
        Zeroizing::new(content.chars().filter(|&c| !is_padding(c)).collect());
    if base64.is_empty() {
        return Err(ConfigError::key("the key is empty"));
    }
    match Encoding::Base64.decode(base64.as_bytes()) {
        Some(der) => Ok((label, Zeroizing::new(der.into_vec()))),
        // An encrypted key has headers before its base64. Its label is enough for the caller to
        // report it.
        None if label
            .as_ref()
            .is_some_and(|label| label.contains("PRIVATE")) =>
        {
            Ok((label, KeyBytes::default()))
        }
        None if base64.contains(['\\', '%']) => Err(ConfigError::key(
            "the key has escapes other than `\\n`, `\\r` and `\\/`, as from a URL or from quoting it twice; undo them",
        )),
        None if label.is_none() && has_env_file_leftovers(&text) => Err(env_file_error()),
        None => Err(ConfigError::key(
            "the key is not PEM or base64: it is cut off, damaged or something else",
        )),
    }
}

/// Undoes what JSON and `.env` files do to PEM text.
fn without_escapes(text: &str) -> Zeroizing<String> {
    let escapes = [("\\n", " "), ("\\r", " "), ("\\/", "/")];
    escapes
        .into_iter()
        .fold(Zeroizing::new(text.to_owned()), |text, (escape, plain)| {
            Zeroizing::new(text.replace(escape, plain))
        })
}

/// The lines to try are limited, because each costs a diagnosis a few verifications.
const MAX_ENV_FILE_LINES: usize = 32;

pub(super) const ENV_FILE_ADVICE: &str =
    "give the value alone, without `NAME=`, `export`, a comment or other lines";

/// For a key that was copied with its line of a `.env` file: the values that it may be once
/// the variable's name, comments, punctuation and other lines are removed.
pub(super) fn env_file_values(text: &str) -> Vec<&str> {
    let lines = text
        .lines()
        .map(str::trim)
        .filter(|line| !line.is_empty() && !line.starts_with('#'));
    let mut values = Vec::new();
    for line in lines.take(MAX_ENV_FILE_LINES) {
        let value = assigned_value(line).unwrap_or(line);
        let uncommented = value.split(" #").next().unwrap_or(value).trim_end();
        let bare = unquote(uncommented.trim_end_matches([';', ',']));
        values.extend([
            line,
            unquote(value),
            bare,
            bare.trim_end_matches("\\n").trim_end_matches("\\r"),
        ]);
    }
    values.retain(|value| !value.is_empty() && *value != unquote(text) && *value != text);
    values.dedup();
    values
}

fn has_env_file_leftovers(text: &str) -> bool {
    text.contains(" #")
        || text
            .lines()
            .any(|line| line.starts_with('#') || assigned_value(line.trim()).is_some())
}

fn env_file_error() -> ConfigError {
    ConfigError::key(format!(
        "the key has leftovers of a .env file around it: {ENV_FILE_ADVICE}"
    ))
}

/// Returns the value after `NAME=`, `export NAME=` or YAML's `NAME:`. Base64's final `=` padding is
/// not an assignment.
fn assigned_value(line: &str) -> Option<&str> {
    let (name, value) = line.split_once(['=', ':'])?;
    let name = unquote(
        ["export ", "set ", "- "]
            .iter()
            .find_map(|word| name.strip_prefix(word))
            .unwrap_or(name)
            .trim(),
    );
    let is_name = !name.is_empty()
        && name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"_.-".contains(&byte));
    (is_name && !value.trim_matches('=').trim().is_empty()).then(|| value.trim())
}
