//! Reads what the user names: presets, keys, files, headers and times.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use clap::builder::{NonEmptyStringValueParser, PossibleValuesParser, TypedValueParser};
use http::{HeaderName, HeaderValue};
use jiff::{Span, SpanRelativeTo, Timestamp};
use tower_webhook::providers::{Preset, Setup};
use tower_webhook::{ConfigErrorKind, Provider};

use crate::failure::{Blame, Failure, Result};

#[derive(clap::Args)]
pub(crate) struct Chosen {
    /// The preset; `tower-webhook providers` lists them
    #[arg(long = "provider", value_name = "P", value_parser = presets(), hide_possible_values = true)]
    pub(crate) preset: Preset,
}

fn presets() -> impl TypedValueParser<Value = Preset> {
    PossibleValuesParser::new(Preset::all().iter().map(Preset::name))
        .try_map(|name| Preset::named(&name).ok_or("unknown"))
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

/// A key's text, and the flag that named it.
pub(crate) struct NamedKey {
    pub(crate) flag: String,
    pub(crate) text: String,
}

impl Keys {
    /// At least one key, or none for a preset that signs nothing.
    pub(crate) fn read(&self, preset: Preset) -> Result<Vec<NamedKey>> {
        if preset.scheme().is_none() {
            return Ok(Vec::new());
        }
        let files = self.key_file.iter().map(|path| {
            let flag = format!("--key-file {}", path.display());
            Ok(NamedKey { text: decode(read("--key-file", path)?).ok_or("it is not text").blame(&flag)?, flag })
        });
        let variables = self
            .key_env
            .iter()
            .map(|name| Ok(NamedKey { text: variable("--key-env", name)?, flag: format!("--key-env {name}") }));
        let keys = files.chain(variables).collect::<Result<Vec<_>>>()?;
        if keys.is_empty() {
            return Err(Failure::usage(format_args!("{} needs --key-file or --key-env", preset.name())));
        }
        Ok(keys)
    }

    /// The provider that verifies with these keys.
    pub(crate) fn provider(&self, preset: Preset, setup: Setup, url: Option<&str>) -> Result<Provider> {
        let keys = self.read(preset)?;
        let setup = url.into_iter().fold(setup, Setup::public_url);
        let Some((first, others)) = keys.split_first() else { return preset.provider(&setup).blame("--provider") };
        let provider = match preset.provider(&setup.key(&first.text)) {
            Err(error) if error.kind() == ConfigErrorKind::Url => Err(error).blame("--url"),
            provider => provider.blame(&first.flag),
        };
        others.iter().try_fold(provider?, |provider, key| provider.also_key(&key.text).blame(&key.flag))
    }
}

/// The value of an environment variable. A name that is not set is not repeated, in case it is the secret itself.
pub(crate) fn variable(flag: &str, name: &str) -> Result<String> {
    let is_name = name.bytes().all(|byte| byte.is_ascii_uppercase() || byte == b'_');
    let culprit = if is_name { format!("{flag} {name}") } else { flag.to_owned() };
    std::env::var(name).map_err(|_| "that variable is not set, or is not text").blame(culprit)
}

/// UTF-8, or the UTF-16 that Windows editors and PowerShell write.
fn decode(bytes: Vec<u8>) -> Option<String> {
    let unit: fn([u8; 2]) -> u16 = match bytes[..] {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return String::from_utf8(bytes).ok().filter(|text| !text.contains('\0')),
    };
    String::from_utf16(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>()).ok()
}

/// A file's bytes, or standard input's for `-`.
pub(crate) fn read(flag: &str, path: &Path) -> Result<Vec<u8>> {
    static STDIN_TAKEN: AtomicBool = AtomicBool::new(false);
    let culprit = format!("{flag} {}", path.display());
    if path != Path::new("-") {
        return std::fs::read(path).blame(culprit);
    }
    if STDIN_TAKEN.swap(true, Ordering::Relaxed) {
        return Err("standard input can be read only once").blame(culprit);
    }
    let mut bytes = Vec::new();
    std::io::stdin().read_to_end(&mut bytes).blame(culprit)?;
    Ok(bytes)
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

/// Such as `30m` or `90d`.
pub(crate) fn duration(text: &str) -> std::result::Result<Duration, &'static str> {
    let span = text.parse::<Span>().and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()));
    span.ok().and_then(|span| span.try_into().ok()).ok_or("expected a length of time, such as 30m, 12h or 90d")
}

/// RFC 3339, a date in UTC, Unix seconds, or a length of time ago.
pub(crate) fn time(text: &str) -> std::result::Result<Timestamp, &'static str> {
    // A bare `90` is more likely a mistyped `90d` than a moment in 1970.
    let unix = || Timestamp::from_second(text.parse().ok().filter(|_| text.len() >= 9)?).ok();
    let date = || format!("{text}T00:00:00Z").parse().ok();
    let ago = || Timestamp::now().checked_sub(duration(text).ok()?).ok();
    let time = text.parse().ok().or_else(unix).or_else(date).or_else(ago);
    time.ok_or("expected a time such as 2026-03-02T09:15:00Z, a date (UTC), Unix seconds, or a time ago such as 12h")
}

#[derive(clap::Args)]
pub(crate) struct Database {
    /// The inbox's database: sqlite://FILE or postgres://…
    #[arg(long, value_name = "DATABASE_URL", env = "DATABASE_URL", hide_env_values = true, global = true)]
    inbox: Option<String>,
}

impl Database {
    pub(crate) fn url(&self) -> Option<&str> {
        self.inbox.as_deref().filter(|url| !url.is_empty())
    }

    pub(crate) fn required_url(&self) -> Result<&str> {
        self.url().ok_or_else(|| Failure::usage("name the database with --inbox or DATABASE_URL"))
    }
}
