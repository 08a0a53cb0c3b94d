//! Keys and secrets, and how a configuration file names them.
//!
//! No error repeats what may be a secret that was put in a name's place.

use spki::der::{AnyRef, Decode, Tag, Tagged};
use toml::Spanned;
use tower_webhook::Provider;
use tower_webhook::providers::{UrlSecretRole, mpesa};
use tower_webhook::signature::{Key, Scheme};
use tower_webhook::testing::{Sender, SigningKey};

use super::toml_file::{File, List, Text};
use crate::failure::{Blame, Failure, Result};
use crate::input::{self, decode};

pub(super) const TEST_KEY: &str = "this is a test key, and the source is production's; give the live key, or add `environment = \"sandbox\"`";

#[derive(Clone)]
pub(crate) enum KeyContent {
    Text(String),
    /// A public key in DER.
    Binary(Vec<u8>),
}

impl KeyContent {
    /// Reads a key file's bytes.
    pub(crate) fn of(bytes: Vec<u8>) -> std::result::Result<Self, &'static str> {
        match decode(&bytes).ok() {
            Some(text) => Ok(Self::Text(text)),
            None if is_der(&bytes) => Ok(Self::Binary(bytes)),
            None => Err("it is neither UTF-8 text nor a public key in DER"),
        }
    }

    /// Without the white space around it, as a key is read. `None` for DER.
    pub(crate) fn text(&self) -> Option<&str> {
        match self {
            Self::Text(text) => Some(text.trim_start_matches('\u{feff}').trim()),
            Self::Binary(_) => None,
        }
    }

    pub(crate) fn key(&self) -> Key {
        match self {
            Self::Text(text) => text.into(),
            Self::Binary(der) => Key::raw(der.clone()),
        }
    }
}

/// Every key is a sequence. Other bytes are damaged text, which must not pass for a secret.
fn is_der(bytes: &[u8]) -> bool {
    AnyRef::from_der(bytes).is_ok_and(|value| value.tag() == Tag::Sequence)
}

/// A key or a secret, and the flag or line to blame if it cannot be used.
#[derive(Clone)]
pub(crate) struct LocatedKey {
    pub(crate) content: KeyContent,
    pub(crate) location: String,
}

pub(crate) struct Secrets {
    pub(crate) keys: Vec<LocatedKey>,
    /// Each is accepted as the last segment of the path. The first is the one to send to.
    pub(crate) url: Vec<LocatedKey>,
}

impl Secrets {
    /// The keys of a provider that has no other secret than its URL's are taken for that.
    pub(crate) fn new(
        role: Option<UrlSecretRole>,
        mut keys: Vec<LocatedKey>,
        mut url: Vec<LocatedKey>,
    ) -> Result<Self> {
        if role == Some(UrlSecretRole::Key) {
            url.append(&mut keys);
        }
        for secret in &url {
            if keys
                .iter()
                .any(|key| key.content.text() == secret.content.text())
            {
                return Err("it is the key too, and a signing key never enters a URL")
                    .blame(&secret.location);
            }
            // Found later, a mistake would be blamed on the key.
            drop(Provider::with_url_secret("check", secret.content.key()).blame(&secret.location)?);
        }
        Ok(Self { keys, url })
    }

    pub(super) fn url_secret(&self) -> Option<&str> {
        self.url.first()?.content.text()
    }

    /// `url` with the URL secret, if there is one, as the last segment of its path.
    pub(crate) fn added_to(&self, url: &str) -> String {
        let (path, query) = url.split_at(url.find(['?', '#']).unwrap_or(url.len()));
        let path = path.trim_end_matches('/');
        match self.url_secret() {
            Some(secret) if !path.ends_with(&format!("/{secret}")) => {
                format!("{path}/{secret}{query}")
            }
            _ => url.to_owned(),
        }
    }

    /// The same URL secrets beside another key.
    pub(super) fn with_key(&self, key: Option<&str>, location: &str) -> Self {
        Self {
            keys: key
                .map(|key| LocatedKey::new(key, location))
                .into_iter()
                .collect(),
            url: self.url.clone(),
        }
    }

    pub(super) fn signing_key(&self, scheme: &Scheme) -> Result<SigningKey> {
        let [LocatedKey { content, location }] = &self.keys[..] else {
            return Err(Failure::usage(
                "give one --key-file or --key-env to sign with",
            ));
        };
        let text = content
            .text()
            .ok_or("it is DER; convert it with `openssl pkey -inform DER -in FILE`");
        SigningKey::parse(scheme, text.blame(location)?).blame(location)
    }
}

impl LocatedKey {
    pub(crate) fn new(text: &str, location: &str) -> Self {
        Self {
            content: KeyContent::Text(text.to_owned()),
            location: location.to_owned(),
        }
    }
}

/// A new random secret that fits in a URL.
pub(crate) fn new_url_secret() -> Result<String> {
    let sender = Sender::new(mpesa::PRESET).map_err(Failure::failed)?;
    sender
        .url_secret()
        .map(str::to_owned)
        .ok_or_else(|| Failure::failed("no URL secret could be made"))
}

/// The keys that `{key}_env` and `{key}_file` name.
pub(crate) fn keys(
    file: &File,
    key: &str,
    variables: Option<&Spanned<List>>,
    paths: Option<&Spanned<List>>,
) -> Result<Vec<LocatedKey>> {
    let mut keys = Vec::new();
    if let Some(names) = variables {
        let location = file.at(&format!("{key}_env"), names);
        for name in &names.get_ref().0 {
            let content = KeyContent::Text(input::variable_value(name).blame(&location)?);
            keys.push(LocatedKey {
                content,
                location: location.clone(),
            });
        }
    }
    if let Some(paths) = paths {
        let location = file.at(&format!("{key}_file"), paths);
        for path in &paths.get_ref().0 {
            let content = KeyContent::of(file.secret(path).blame(&location)?).blame(&location)?;
            keys.push(LocatedKey {
                content,
                location: location.clone(),
            });
        }
    }
    Ok(keys)
}

/// The one line that `{key}_env` or `{key}_file` names, without the white space around it.
pub(crate) fn text(
    file: &File,
    key: &str,
    name: Option<&Text>,
    path: Option<&Text>,
) -> Result<Option<String>> {
    let (text, location) = match (name, path) {
        (None, None) => return Ok(None),
        (Some(name), None) => (
            input::variable_value(name.get_ref()),
            file.at(&format!("{key}_env"), name),
        ),
        (None, Some(path)) => {
            let bytes = file
                .secret(path.get_ref())
                .map_err(|error| error.to_string());
            let text = bytes.and_then(|bytes| {
                input::decode(&bytes).map_err(|_| "that file is not text".to_owned())
            });
            (text, file.at(&format!("{key}_file"), path))
        }
        (Some(_), Some(path)) => (
            Err(format!("give this or {key}_env, not both")),
            file.at(&format!("{key}_file"), path),
        ),
    };
    let text = text
        .blame(&location)?
        .trim_start_matches('\u{feff}')
        .trim()
        .to_owned();
    if text.contains(['\r', '\n']) {
        return Err("it has several lines; keep only the value, with no comment").blame(location);
    }
    if text.is_empty() {
        Err("it is empty").blame(location)
    } else {
        Ok(Some(text))
    }
}

/// The URL that `{key}` or `{key}_env` of the `table` gives, and where it does.
pub(crate) fn url(
    file: &File,
    key: &str,
    url: Option<&Text>,
    name: Option<&Text>,
    table: &str,
) -> Result<(String, String)> {
    match (url, name) {
        (Some(url), None) => Ok((plain_url(file, key, url)?.to_owned(), file.at(key, url))),
        (None, Some(name)) => Ok((
            text(file, key, Some(name), None)?.unwrap_or_default(),
            file.at(&format!("{key}_env"), name),
        )),
        _ => Err("it needs either url or url_env").blame(table),
    }
}

/// Refuses a URL that has a password.
pub(super) fn plain_url<'a>(file: &File, key: &str, url: &'a Text) -> Result<&'a str> {
    let is_secret = |url: reqwest::Url| {
        url.password().is_some() || url.query_pairs().any(|(name, _)| name == "password")
    };
    if url.get_ref().parse().is_ok_and(is_secret) {
        return Err(format!(
            "a password never stands in this file; put the URL in a variable, and name that with {key}_env"
        ))
        .blame(file.at(key, url));
    }
    Ok(url.get_ref())
}
