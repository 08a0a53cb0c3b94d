//! Joins `[signature]`, `[timestamp]`, `[key]` and `[require]` into a scheme.
//!
//! The library checks the scheme after each step, so that a contradiction is blamed on the line
//! that brought it in.

use toml::Spanned;
use tower_webhook::provider::KeySource;
use tower_webhook::signature::{Coverage, KeyForm, Scheme};
use tower_webhook::testing::Sender;
use tower_webhook::{ConfigError, ConfigErrorKind, Provider};

use super::joins::Joins;
use super::schema::{Key, Root, Timestamp};
use super::selector::{Content, Signed};
use super::signature::{DEFAULT_TOLERANCE, Signature};
use super::values::SignatureType;
use crate::config::toml_file::File;
use crate::failure::{Blame, Result};

/// The scheme, unless the provider signs nothing, and what it signs.
pub(super) fn read(file: &File, root: &Root) -> Result<(Option<Scheme>, Signed, Joins)> {
    let signature_type = root.signature.get_ref().r#type;
    let location = file.at("signature", &root.signature);
    let signature = Signature::read(file, signature_type)?;
    refuse_unused_tables(file, root, signature_type)?;
    let Some(Signature {
        mut scheme,
        further_algorithms,
        mut signed,
        mut joins,
        message_location,
    }) = signature
    else {
        if root.allow.is_none() && !root.url_secret {
            return Err("the address is the only check, so the file needs `allow`, or else `url_secret = true`")
                .blame(location);
        }
        return Ok((None, Signed::default(), Joins::default()));
    };

    if let Some(key) = &root.key {
        scheme = with_key_form(file, scheme, key.get_ref())?;
    }
    scheme = further_algorithms
        .into_iter()
        .fold(scheme, Scheme::also_algorithm);
    if let Some(timestamp) = &root.timestamp {
        scheme = with_timestamp(file, scheme, timestamp)?;
    }
    check(&scheme).blame(message_location.unwrap_or(location))?;
    if let Some(key) = &root.key {
        scheme = with_key_source(file, scheme, key)?;
    }
    for (pointer, values) in &root.require {
        scheme = scheme.require(pointer.as_ref(), &values.get_ref().0);
        check(&scheme).blame(file.at(&format!("require.{}", pointer.as_ref()), values))?;
    }
    let names_you =
        signed.names_recipient || scheme.signs_url() || !root.require.is_empty() || root.url_secret;
    let is_yours = names_you || root.key.iter().any(|key| key.get_ref().yours_alone);
    let mut algorithms = root
        .signature
        .get_ref()
        .algorithm
        .iter()
        .flat_map(|names| &names.0);
    signed.may_be_anothers = !is_yours && algorithms.any(|name| name.has_public_key());
    if let Some(url) = root.jwks_url().filter(|_| !is_yours) {
        return Err(
            "published keys may sign for all the sender's customers, who could then send you their events; name \
             yourself in `[require]` or `claims`, or add `url_secret = true`, or in `[key]` add `yours_alone = true`",
        )
        .blame(file.at("key.jwks_url", url));
    }
    if scheme.coverage() == Coverage::WholeBody {
        signed.content.push(Content::Payload);
        joins = Joins::default();
    }
    Ok((Some(scheme), signed, joins))
}

/// A table that has no effect would promise a check that is never made.
fn refuse_unused_tables(file: &File, root: &Root, signature_type: SignatureType) -> Result {
    use SignatureType::{DetachedJws, InsecureBasic, InsecureUnsigned, Jwt, Plain};
    let timestamp = root
        .timestamp
        .as_ref()
        .filter(|_| ![Plain, Jwt, DetachedJws].contains(&signature_type));
    let key = root
        .key
        .as_ref()
        .filter(|_| [InsecureBasic, InsecureUnsigned].contains(&signature_type));
    let required = root
        .require
        .values()
        .next()
        .filter(|_| signature_type == InsecureUnsigned);
    let unused = (timestamp.map(|table| file.at("timestamp", table)))
        .or(key.map(|table| file.at("key", table)))
        .or(required.map(|values| file.at("require", values)));
    unused.map_or(Ok(()), |location| {
        Err("this type of signature has no use for this table").blame(location)
    })
}

fn with_timestamp(file: &File, scheme: Scheme, table: &Spanned<Timestamp>) -> Result<Scheme> {
    let keys = table.get_ref();
    let locator = keys.locator_keys().locator(file, "timestamp", table)?;
    Ok(scheme.timestamp(
        locator,
        keys.format.into(),
        keys.tolerance.map_or(DEFAULT_TOLERANCE, |span| span.0),
    ))
}

fn with_key_form(file: &File, scheme: Scheme, keys: &Key) -> Result<Scheme> {
    match (keys.form.map(KeyForm::from), &keys.prefix) {
        (Some(form), prefix) => Ok(scheme.key_form(
            prefix
                .iter()
                .fold(form, |form, prefix| form.prefix(prefix.get_ref())),
        )),
        (None, Some(prefix)) => Err("it needs form").blame(file.at("key.prefix", prefix)),
        (None, None) => Ok(scheme),
    }
}

fn with_key_source(file: &File, mut scheme: Scheme, table: &Spanned<Key>) -> Result<Scheme> {
    let keys = table.get_ref();
    if let Some(id) = &keys.id {
        keys.jwks_url
            .as_ref()
            .ok_or("it needs jwks_url")
            .blame(file.at("key.id", id))?;
        scheme = scheme.key_id(id.get_ref().locator());
    }
    check(&scheme).blame(file.at("key", table))?;
    if let Some(url) = &keys.jwks_url {
        let fetching = |source| Provider::with_key_source("check", with_any_url(&scheme), source);
        let provider = KeySource::jwks(url.get_ref()).and_then(fetching);
        provider
            .map(drop)
            .map_err(|error| in_the_files_terms(&error))
            .blame(file.at("key.jwks_url", url))?;
    }
    Ok(scheme)
}

/// The library looks at a scheme before its key, so an error about the empty key means that the
/// scheme is sound.
fn check(scheme: &Scheme) -> std::result::Result<(), String> {
    match Provider::new("check", with_any_url(scheme), "") {
        Err(error) if error.kind() != ConfigErrorKind::Key => Err(in_the_files_terms(&error)),
        _ => Ok(()),
    }
}

fn with_any_url(scheme: &Scheme) -> Scheme {
    scheme.clone().public_url(Sender::PUBLIC_URL)
}

/// Replaces the Rust names in the library's message, such as `Part::timestamp`, by the file's.
fn in_the_files_terms(error: &ConfigError) -> String {
    let translate = |piece: &str| match piece.trim_end_matches("()").split_once("::") {
        Some(("Part", name)) => format!("{{{name}}}"),
        Some(("Scheme", name @ ("timestamp" | "require"))) => format!("[{name}]"),
        Some(("Scheme", "key_id")) => "key.id".to_owned(),
        Some(("Scheme" | "Claims" | "Locator" | "Fields", name)) => name.to_owned(),
        _ => piece.to_owned(),
    };
    let message = error
        .to_string()
        .replace("`Scheme::also_algorithm`", "each further `algorithm`");
    let message = message.replace(
        "prove nothing about it",
        "prove nothing about it; see `insecure_unsigned_body`",
    );
    message
        .split('`')
        .map(translate)
        .collect::<Vec<_>>()
        .join("`")
}
