//! Reads what the user names: files, variables, amounts and times.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use clap::builder::{NonEmptyStringValueParser, PossibleValuesParser, TypedValueParser};
use encoding_rs::UTF_8;
use jiff::Timestamp;
use tower_webhook::Decimal;
use tower_webhook::delivery::Environment;
use tower_webhook::inbox::json;
use tower_webhook::payments::Money;

use crate::failure::{Blame, Result};

/// What a file holds, which decides how large it may be.
#[derive(Clone, Copy)]
pub(crate) enum Content {
    Key,
    /// A configuration or a provider file.
    Settings,
    Body,
}

/// The value of the environment variable that `flag` names.
pub(crate) fn variable(flag: &str, name: &str) -> Result<String> {
    variable_value(name).blame(flag)
}

/// The error repeats `name` only if it looks like a name, since it may be the secret itself.
pub(crate) fn variable_value(name: &str) -> std::result::Result<String, String> {
    let is_name = name.starts_with(|c: char| c.is_ascii_uppercase())
        && name.contains('_')
        && name
            .bytes()
            .all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit() || byte == b'_');
    std::env::var(name).map_err(|_| {
        if is_name {
            format!("the variable {name} is not set, or is not text")
        } else {
            "no variable with this name is set; give its name here, not its value".to_owned()
        }
    })
}

/// UTF-8, or the UTF-16 that a byte-order mark announces. The error is the first line that is not
/// text.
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
            // Parsed, a file of tiny tables takes over 200 times its size.
            Self::Settings => (2, "a file of settings"),
            Self::Body => (64, "a body"),
        };
        let (limit, mut bytes) = (mebibytes << 20, Vec::new());
        if source.take(limit + 1).read_to_end(&mut bytes)? as u64 > limit {
            return Err(io::Error::other(format!(
                "it is larger than {mebibytes} MiB, which is the limit for {what}"
            )));
        }
        Ok(bytes)
    }
}

/// An unset shell variable must not pass for a value.
pub(crate) fn not_empty() -> NonEmptyStringValueParser {
    NonEmptyStringValueParser::new()
}

/// Takes one of `all` by its name, and offers the names to `--help` and to a shell's completion.
pub(crate) fn one_of<T>(
    all: &'static [T],
    name: fn(T) -> &'static str,
) -> impl TypedValueParser<Value = T>
where
    T: Copy + Send + Sync,
{
    // clap has already refused another case, unless the flag ignores case.
    let named = move |typed: String| {
        all.iter()
            .copied()
            .find(|&one| name(one).eq_ignore_ascii_case(&typed))
    };
    PossibleValuesParser::new(all.iter().map(|&one| name(one)))
        .try_map(move |typed| named(typed).ok_or("no such value"))
}

pub(crate) fn environments() -> impl TypedValueParser<Value = Environment> {
    one_of(
        &[Environment::Production, Environment::Sandbox],
        Environment::as_str,
    )
}

/// An amount above zero, such as `25.00 USD`.
pub(crate) fn money(text: &str) -> std::result::Result<Money, String> {
    let money = text.parse::<Money>().map_err(|error| error.to_string())?;
    if money.amount() > Decimal::ZERO {
        Ok(money)
    } else {
        Err("expected an amount above zero".to_owned())
    }
}

/// Such as `30m` or `90d`.
pub(crate) fn duration(text: &str) -> std::result::Result<Duration, &'static str> {
    json::parse_duration(text).ok_or("expected a length of time, such as 30m, 12h or 90d")
}

pub(crate) fn positive_duration(text: &str) -> std::result::Result<Duration, &'static str> {
    duration(text)
        .ok()
        .filter(|time| !time.is_zero())
        .ok_or("expected a length of time, such as 30s or 2m")
}

/// RFC 3339, a date in UTC, Unix seconds, or a length of time ago.
pub(crate) fn time(text: &str) -> std::result::Result<Timestamp, &'static str> {
    let time = json::parse_time(text);
    time.ok_or(
        "expected a time such as 2026-03-02T09:15:00Z, a date (UTC), today, Unix seconds, or a time ago such as 12h",
    )
}

pub(crate) fn user_name() -> String {
    let variables = ["SUDO_USER", "USER", "LOGNAME", "USERNAME"]
        .into_iter()
        .filter_map(|name| std::env::var(name).ok());
    #[cfg(unix)]
    let variables = variables.chain([format!("uid {}", rustix::process::getuid().as_raw())]);
    variables
        .into_iter()
        .find(|name| !name.is_empty())
        .unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_byte_order_mark_changes_the_encoding() {
        assert_eq!(decode(b"\xef\xbb\xbfcaf\xc3\xa9").as_deref(), Ok("café"));
        assert_eq!(decode(b"\xff\xfea\0\xe9\0").as_deref(), Ok("aé"));
        assert_eq!(decode(b"a\0b\0"), Err(1));
        assert_eq!(decode(b"one\ncaf\xe9"), Err(2));
    }

    #[test]
    fn an_endless_source_is_cut_off() {
        assert!(
            Content::Key
                .read(io::repeat(b'a'))
                .unwrap_err()
                .to_string()
                .contains("larger than 1 MiB")
        );
        assert!(Content::Key.read(io::repeat(b'a').take(1 << 20)).is_ok());
    }
}
