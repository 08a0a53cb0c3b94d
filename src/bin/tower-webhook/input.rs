//! Reads what the user names: keys, options, files, headers and times.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use clap::builder::{NonEmptyStringValueParser, PossibleValuesParser, TypedValueParser};
use encoding_rs::UTF_8;
use http::{HeaderName, HeaderValue};
use jiff::Timestamp;
use tower_webhook::Decimal;
use tower_webhook::delivery::Environment;
use tower_webhook::inbox::json;
use tower_webhook::payments::Money;
use tower_webhook::signature::Key;

use crate::definition::{Definition, Endpoint};
use crate::failure::{Blame, Failure, Result};
use crate::secrets::{LocatedKey, Secrets};

/// What a file holds, which decides how large it may be.
#[derive(Clone, Copy)]
pub(crate) enum Content {
    Key,
    /// A configuration or a provider file.
    Settings,
    Body,
}

#[derive(clap::Args)]
pub(crate) struct Keys {
    /// A file with the secret or key; - is standard input
    #[arg(long, value_name = "FILE")]
    key_file: Vec<PathBuf>,
    /// An environment variable with the secret or key
    #[arg(long, value_name = "NAME")]
    key_env: Vec<String>,
}

#[derive(clap::Args)]
pub(crate) struct UrlSecrets {
    /// A file with the secret that is the last segment of the URL's path, for a provider that has a key too
    #[arg(long, value_name = "FILE")]
    url_secret_file: Vec<PathBuf>,
    /// An environment variable with that secret
    #[arg(long, value_name = "NAME")]
    url_secret_env: Vec<String>,
}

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
            None => Err("it is neither text nor a public key in DER"),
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

#[derive(clap::Args)]
pub(crate) struct Options {
    /// A further setting of the preset, such as endpoint-id=ep_1; `providers --json` lists them
    #[arg(long, value_name = "NAME=VALUE", value_parser = option)]
    option: Vec<(String, String)>,
}

fn option(text: &str) -> std::result::Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.to_owned(), value.to_owned())).ok_or("expected NAME=VALUE")
}

impl Options {
    pub(crate) fn is_empty(&self) -> bool {
        self.option.is_empty()
    }

    /// The endpoint that these options and `--url` describe.
    pub(crate) fn endpoint(&self, url: Option<&str>) -> Endpoint {
        Endpoint {
            url: url.map(str::to_owned),
            url_location: "--url".to_owned(),
            options: self.option.clone(),
            options_location: "--option".to_owned(),
            verify_token: None,
        }
    }
}

impl Keys {
    /// The keys that were named. For a provider that has no use for one, none is read.
    pub(crate) fn read(&self, definition: &Definition) -> Result<Vec<LocatedKey>> {
        if definition.scheme().is_none() && definition.url_secret_role().is_none() {
            return Ok(Vec::new());
        }
        named_keys("--key", &self.key_file, &self.key_env)
    }

    pub(crate) fn with_url_secrets(&self, definition: &Definition, url: &UrlSecrets) -> Result<Secrets> {
        let url = named_keys("--url-secret", &url.url_secret_file, &url.url_secret_env)?;
        Secrets::new(definition, self.read(definition)?, url)
    }

    /// All that a receiver needs. One that fetches its keys can do without them.
    pub(crate) fn for_receiver(&self, definition: &Definition, url: &UrlSecrets) -> Result<Secrets> {
        let secrets = self.with_url_secrets(definition, url)?;
        if secrets.keys.is_empty() && definition.needs_key() {
            return Err(no_key(definition));
        }
        let lack = secrets.lack(definition, "--key-file or --key-env", "--url-secret-file or --url-secret-env");
        lack.map_or(Ok(secrets), |lack| Err(Failure::usage(lack)))
    }
}

/// Reads what `{flag}-file` and `{flag}-env` name.
fn named_keys(flag: &str, paths: &[PathBuf], names: &[String]) -> Result<Vec<LocatedKey>> {
    let (file_flag, variable_flag) = (format!("{flag}-file"), format!("{flag}-env"));
    let files = paths.iter().map(|path| {
        let location = format!("{file_flag} {}", path.display());
        Ok(LocatedKey { content: KeyContent::of(read(&file_flag, path, Content::Key)?).blame(&location)?, location })
    });
    let variables = names
        .iter()
        .map(|name| Ok(LocatedKey::new(&variable(&variable_flag, name)?, &format!("{variable_flag} {name}"))));
    files.chain(variables).collect()
}

pub(crate) fn no_key(definition: &Definition) -> Failure {
    Failure::usage(format_args!("{} needs --key-file or --key-env", definition.name()))
}

/// The value of an environment variable. A name that is not set is not repeated, in case it is the secret itself.
pub(crate) fn variable(flag: &str, name: &str) -> Result<String> {
    let is_name = name.bytes().all(|byte| byte.is_ascii_uppercase() || byte == b'_');
    let culprit = if is_name { format!("{flag} {name}") } else { flag.to_owned() };
    std::env::var(name).map_err(|_| "that variable is not set, or is not text").blame(culprit)
}

/// Whether it starts as a DER sequence that holds a sequence or an integer, as every key does.
fn is_der(bytes: &[u8]) -> bool {
    matches!(
        bytes,
        [0x30, ..=0x7f, 0x30 | 0x02, ..] | [0x30, 0x81, _, 0x30 | 0x02, ..] | [0x30, 0x82, _, _, 0x30 | 0x02, ..]
    )
}

/// UTF-8, or the UTF-16 that a byte-order mark announces. The error is the first line that is not text.
pub(crate) fn decode(bytes: &[u8]) -> std::result::Result<String, usize> {
    let (text, _, is_damaged) = UTF_8.decode(bytes);
    match text.find(|c| c == '\0' || is_damaged && c == char::REPLACEMENT_CHARACTER) {
        Some(offset) => Err(1 + text[..offset].matches('\n').count()),
        None => Ok(text.into_owned()),
    }
}

/// A file's bytes, or standard input's for `-`.
pub(crate) fn read(flag: &str, path: &Path, content: Content) -> Result<Vec<u8>> {
    static STDIN_TAKEN: AtomicBool = AtomicBool::new(false);
    let culprit = format!("{flag} {}", path.display());
    if path != Path::new("-") {
        return content.read_file(path).blame(culprit);
    }
    if STDIN_TAKEN.swap(true, Ordering::Relaxed) {
        return Err("standard input can be read only once").blame(culprit);
    }
    content.read(io::stdin()).blame(culprit)
}

impl Content {
    pub(crate) fn read_file(self, path: &Path) -> io::Result<Vec<u8>> {
        self.read(File::open(path)?)
    }

    /// It stops at the limit, since a pipe or a device has no size to go by.
    fn read(self, source: impl Read) -> io::Result<Vec<u8>> {
        let (mebibytes, what) = match self {
            Self::Key => (1, "a key"),
            Self::Settings => (8, "a file of settings"),
            Self::Body => (64, "a body"),
        };
        let (limit, mut bytes) = (mebibytes << 20, Vec::new());
        if source.take(limit + 1).read_to_end(&mut bytes)? as u64 > limit {
            return Err(io::Error::other(format!("it is larger than {mebibytes} MiB, which is the limit for {what}")));
        }
        Ok(bytes)
    }
}

/// The content type of a form, if `body` starts as one does, with `name=`.
pub(crate) fn form_type(body: &[u8]) -> Option<HeaderValue> {
    let name = &body[..body.iter().position(|&byte| byte == b'=')?];
    let is_in_name = |byte: &u8| byte.is_ascii_alphanumeric() || b"_-.%+[]".contains(byte);
    let is_form = name.first().is_some_and(|&first| first != b'[') && name.iter().all(is_in_name);
    is_form.then(|| HeaderValue::from_static("application/x-www-form-urlencoded"))
}

#[derive(clap::Args)]
pub(crate) struct Headers {
    /// A header of the request, as 'name: value'
    #[arg(short = 'H', long, value_name = "HEADER")]
    header: Vec<String>,
}

impl Headers {
    /// Not done by clap, whose errors would quote a signature or a token.
    pub(crate) fn parse(&self) -> Result<Vec<(HeaderName, HeaderValue)>> {
        let parse = |(index, line): (usize, &String)| {
            let header =
                line.split_once(':').and_then(|(name, value)| name.trim().parse().ok().zip(value.trim().parse().ok()));
            header.ok_or("it must be 'name: value'").blame(format_args!("-H number {}", index + 1))
        };
        self.header.iter().enumerate().map(parse).collect()
    }
}

/// An unset shell variable must not pass for a value.
pub(crate) fn not_empty() -> NonEmptyStringValueParser {
    NonEmptyStringValueParser::new()
}

pub(crate) fn environments() -> impl TypedValueParser<Value = Environment> {
    let named = |name: String| if name == "sandbox" { Environment::Sandbox } else { Environment::Production };
    PossibleValuesParser::new(["production", "sandbox"]).map(named)
}

/// An amount above zero, such as `25.00 USD`.
pub(crate) fn money(text: &str) -> std::result::Result<Money, String> {
    let money = text.parse::<Money>().map_err(|error| error.to_string())?;
    if money.amount() > Decimal::ZERO { Ok(money) } else { Err("expected an amount above zero".to_owned()) }
}

/// Such as `30m` or `90d`.
pub(crate) fn duration(text: &str) -> std::result::Result<Duration, &'static str> {
    json::parse_duration(text).ok_or("expected a length of time, such as 30m, 12h or 90d")
}

pub(crate) fn positive_duration(text: &str) -> std::result::Result<Duration, &'static str> {
    duration(text).ok().filter(|time| !time.is_zero()).ok_or("expected a length of time, such as 30s or 2m")
}

/// RFC 3339, a date in UTC, Unix seconds, or a length of time ago.
pub(crate) fn time(text: &str) -> std::result::Result<Timestamp, &'static str> {
    let time = json::parse_time(text);
    time.ok_or(
        "expected a time such as 2026-03-02T09:15:00Z, a date (UTC), today, Unix seconds, or a time ago such as 12h",
    )
}

/// Whether it is a name, or the start of names followed by `*`.
pub(crate) fn is_pattern(text: &str) -> bool {
    !text.is_empty() && !text.strip_suffix('*').unwrap_or(text).contains('*')
}

pub(crate) fn matches(pattern: &str, name: &str) -> bool {
    pattern.strip_suffix('*').map_or(pattern == name, |prefix| name.starts_with(prefix))
}
