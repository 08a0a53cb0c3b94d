//! Reads a TOML file as editors save it, and names the place of a mistake without quoting a value.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::fs::{self, Metadata};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use serde::Deserialize;
use serde::de::value::StrDeserializer;
use serde::de::{self, DeserializeOwned, Deserializer, Unexpected, Visitor};
use serde_path_to_error::Segment;
use toml::Spanned;
use toml::de::ValueDeserializer;

use crate::failure::{Blame, Result};
use crate::input::{self, Content};

/// The keys at the top of a kind of file.
pub(super) trait Document: DeserializeOwned {
    /// The tables whose headings have double brackets.
    const REPEATED_TABLES: &[&str] = &[];

    /// What to do instead, for a key that users may try and the file does not have.
    fn instead_of(_key: &str) -> Option<&'static str> {
        None
    }
}

pub(crate) struct File {
    path: PathBuf,
    text: String,
    line_ends: Vec<usize>,
    /// Holds this file, and those that it names.
    snapshot: Snapshot,
}

impl File {
    /// `named_by` is the flag or key to blame if the file cannot be opened.
    pub(crate) fn read(path: &Path, named_by: impl Display) -> Result<Self> {
        Self::read_from(&Snapshot::default(), path, named_by)
    }

    pub(super) fn read_from(
        snapshot: &Snapshot,
        path: &Path,
        named_by: impl Display,
    ) -> Result<Self> {
        let bytes = snapshot.settings(path).blame(named_by)?;
        let at = |line: usize| format!("{}, line {line}", path.display());
        let text = input::decode(&bytes)
            .or_else(|line| Err("this is not UTF-8; save the file as that").blame(at(line)))?;
        // The parser would keep CRLF in a string of several lines, and so change a signed message.
        let text = text.replace("\r\n", "\n");
        let line_ends = text.match_indices('\n').map(|(offset, _)| offset).collect();
        let file = Self {
            path: path.to_owned(),
            text,
            line_ends,
            snapshot: snapshot.clone(),
        };
        match file.text.find('\r') {
            Some(offset) => Err("save the file with LF or CRLF at the ends of its lines")
                .blame(at(file.line(offset))),
            None => Ok(file),
        }
    }

    /// Another TOML file, which this one names.
    pub(super) fn include(&self, path: &str, named_by: impl Display) -> Result<Self> {
        Self::read_from(&self.snapshot, &self.resolve(path), named_by)
    }

    /// The bytes of a file with a secret, which this one names.
    pub(crate) fn secret(&self, path: &str) -> io::Result<Vec<u8>> {
        self.snapshot.secret(&self.resolve(path))
    }

    pub(super) fn parse<T: Document>(&self) -> Result<T> {
        let document = toml::Deserializer::parse(&self.text).or_else(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            let line = self
                .text
                .split('\n')
                .nth(self.line(offset) - 1)
                .unwrap_or_default();
            Err(format!("{}{}", error.message(), syntax_advice(line)))
                .blame(self.location(offset, key_of(line)))
        })?;
        serde_path_to_error::deserialize(document).or_else(|error| {
            // `Spanned` is read through keys of its own.
            let is_ours = |segment: &&Segment| !matches!(segment, Segment::Map { key } if key.starts_with('$'));
            let path: Vec<_> = error.path().iter().filter(is_ours).collect();
            let keys = path.iter().filter(|segment| matches!(segment, Segment::Map { .. }));
            let key = Vec::from_iter(keys.map(ToString::to_string)).join(".");
            let span = error.inner().span().unwrap_or_default();
            let mut message = error.inner().message().to_owned();
            if let Some(text) = self.string_at(span.clone()) {
                message = without_value(&message, &text);
            }
            if !matches!(path.last(), Some(Segment::Seq { .. })) {
                message = advised::<T>(message, &key);
            }
            Err(message).blame(self.location(span.start, &key))
        })
    }

    /// What to blame for a mistake in `value`.
    pub(crate) fn at<T>(&self, key: &str, value: &Spanned<T>) -> String {
        self.location(value.span().start, key)
    }

    pub(crate) fn name(&self) -> std::path::Display<'_> {
        self.path.display()
    }

    pub(crate) fn text(&self) -> &str {
        &self.text
    }

    /// A relative path starts at the file's folder, so that it means the same from anywhere.
    pub(crate) fn resolve(&self, path: &str) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(path)
    }

    fn string_at(&self, span: Range<usize>) -> Option<String> {
        ValueDeserializer::parse(self.text.get(span)?)
            .and_then(String::deserialize)
            .ok()
    }

    fn location(&self, offset: usize, key: &str) -> String {
        let separator = if key.is_empty() { "" } else { ": " };
        format!(
            "{}, line {}{separator}{key}",
            self.name(),
            self.line(offset)
        )
    }

    fn line(&self, offset: usize) -> usize {
        1 + self.line_ends.partition_point(|&end| end < offset)
    }
}

/// Empty unless the line starts with something that can be a key. A pasted secret can end in `=`
/// too.
fn key_of(line: &str) -> &str {
    let key = line.split_once('=').map_or("", |(key, _)| key.trim());
    if key
        .bytes()
        .all(|byte| byte.is_ascii_lowercase() || b"_.".contains(&byte))
    {
        key
    } else {
        ""
    }
}

fn syntax_advice(line: &str) -> &'static str {
    if line.starts_with("```") {
        "; delete the lines with ``` around the pasted text"
    } else if line.contains(['“', '”', '‘', '’']) {
        "; the line has curly quotes, and needs straight ones"
    } else if line.contains(['\u{a0}', '\u{200b}', '\u{feff}']) {
        "; the line has a non-breaking or invisible space"
    } else if line.contains('\\') {
        "; put a Windows path in single quotes"
    } else {
        ""
    }
}

/// serde repeats a string that it refuses, which may be a secret that was put in the wrong place.
fn without_value(message: &str, value: &str) -> String {
    let is_number = value.parse::<i64>().is_ok();
    let kind = if is_number {
        "a number in quotes"
    } else {
        "string"
    };
    message
        .replacen(&Unexpected::Str(value).to_string(), kind, 1)
        .replacen(&format!(" `{value}`"), "", 1)
}

/// Adds what a mistake at `key` usually means.
fn advised<T: Document>(message: String, key: &str) -> String {
    const SECRETS: [&str; 6] = [
        "key",
        "secret",
        "password",
        "token",
        "verify_token",
        "url_secret",
    ];
    if let Some(instead) = T::instead_of(key) {
        instead.to_owned()
    } else if T::REPEATED_TABLES.contains(&key) {
        format!("expected tables, whose headings have double brackets: [[{key}]]")
    } else if key != "event.key"
        && key
            .rsplit('.')
            .next()
            .is_some_and(|last| SECRETS.contains(&last))
    {
        message + "; a secret never stands in this file"
    } else {
        message
    }
}

/// Reads each file once. So a configuration can be built again with a new key, and without an edit
/// that is under way.
///
/// Clones share their files.
#[derive(Clone, Default)]
pub(crate) struct Snapshot(Arc<Mutex<Files>>);

#[derive(Clone, Default)]
struct Files {
    settings: BTreeMap<PathBuf, Vec<u8>>,
    secrets: BTreeMap<PathBuf, Vec<u8>>,
    /// Of each secret's file, from just before it was read.
    metadata: BTreeMap<PathBuf, Metadata>,
}

impl Snapshot {
    fn settings(&self, path: &Path) -> io::Result<Vec<u8>> {
        read_once(&mut self.files().settings, path, Content::Settings)
    }

    pub(crate) fn secret(&self, path: &Path) -> io::Result<Vec<u8>> {
        let mut files = self.files();
        if !files.secrets.contains_key(path) {
            files.metadata.insert(path.to_owned(), fs::metadata(path)?);
        }
        read_once(&mut files.secrets, path, Content::Key)
    }

    pub(crate) fn secret_files(&self) -> BTreeMap<PathBuf, Metadata> {
        self.files().metadata.clone()
    }

    /// A copy in which these files have other bytes.
    pub(crate) fn with_secrets(
        &self,
        secrets: impl IntoIterator<Item = (PathBuf, Vec<u8>)>,
    ) -> Self {
        let mut files = self.files().clone();
        files.secrets.extend(secrets);
        Self(Arc::new(Mutex::new(files)))
    }

    fn files(&self) -> MutexGuard<'_, Files> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn read_once(
    files: &mut BTreeMap<PathBuf, Vec<u8>>,
    path: &Path,
    content: Content,
) -> io::Result<Vec<u8>> {
    if let Some(bytes) = files.get(path) {
        return Ok(bytes.clone());
    }
    let bytes = content.read_file(path)?;
    files.insert(path.to_owned(), bytes.clone());
    Ok(bytes)
}

/// A string that keeps its place in the file.
pub(crate) type Text = Spanned<String>;

/// A length of time, such as `30s`.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Span(pub(crate) Duration);

impl Span {
    /// Refuses what the inbox would round up or cut.
    pub(crate) fn new(time: Duration) -> std::result::Result<Self, &'static str> {
        let bounds = Duration::from_millis(1)..=Duration::from_hours(36_500 * 24);
        bounds
            .contains(&time)
            .then_some(Self(time))
            .ok_or("expected a length of time from 1ms to 36500d")
    }
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        deserializer.deserialize_str(SpanVisitor)
    }
}

struct SpanVisitor;

impl Visitor<'_> for SpanVisitor {
    type Value = Span;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a length of time in quotes, such as \"30s\" or \"5m\"")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> std::result::Result<Span, E> {
        input::positive_duration(text.trim())
            .and_then(Span::new)
            .map_err(E::custom)
    }
}

/// One string or more, each read as a `T`. A single one needs no brackets.
// serde_with's `OneOrMany` takes an empty list, and its error would quote a refused string.
#[derive(Deserialize, Clone)]
#[serde(try_from = "Strings", bound = "T: DeserializeOwned")]
pub(crate) struct List<T = String>(pub(crate) Vec<T>);

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a string or a list of strings")]
enum Strings {
    One(String),
    Many(Vec<String>),
}

impl<T: DeserializeOwned> TryFrom<Strings> for List<T> {
    type Error = String;

    fn try_from(strings: Strings) -> std::result::Result<Self, String> {
        let texts = match strings {
            Strings::One(text) => vec![text],
            Strings::Many(texts) if texts.is_empty() => {
                return Err("the list is empty; leave the key out instead".into());
            }
            Strings::Many(texts) => texts,
        };
        let item = |text: &String| {
            T::deserialize(StrDeserializer::<de::value::Error>::new(text))
                .map_err(|error| without_value(&error.to_string(), text))
        };
        texts
            .iter()
            .map(item)
            .collect::<std::result::Result<_, _>>()
            .map(Self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Deserialize, PartialEq, Debug)]
    #[serde(rename_all = "lowercase")]
    enum Mode {
        Live,
        Test,
    }

    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Settings {
        modes: Option<List<Mode>>,
        #[serde(rename = "mode")]
        _mode: Option<Mode>,
        #[serde(rename = "limit")]
        _limit: Option<u8>,
    }

    impl Document for Settings {}

    fn parse(text: &str) -> std::result::Result<Settings, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, text).unwrap();
        File::read(file.path(), "--config")
            .and_then(|file| file.parse())
            .map_err(|failure| failure.reason())
    }

    #[test]
    fn a_list_of_one_needs_no_brackets() {
        let modes = |text| parse(text).unwrap().modes.unwrap().0;
        assert_eq!(modes("modes = 'live'"), [Mode::Live]);
        assert_eq!(modes("modes = ['test', 'live']"), [Mode::Test, Mode::Live]);
    }

    #[test]
    fn a_refused_string_is_never_repeated() {
        for value in [
            "'hidden'",
            r#""\"hidden\u0009""#,
            "'''\n`hidden`, expected\n\"hidden\"'''",
        ] {
            for line in [
                "mode = VALUE",
                "modes = VALUE",
                "modes = ['live', VALUE]",
                "limit = VALUE",
                "other = VALUE",
            ] {
                let error = parse(&line.replace("VALUE", value)).err().unwrap();
                assert!(
                    error.contains("line 1: ")
                        && error.contains("expected")
                        && !error.contains("hidden"),
                    "{error}"
                );
            }
        }
    }

    #[test]
    fn a_pasted_code_fence_is_named() {
        assert!(
            parse("```toml\nlimit = 1\n```")
                .err()
                .unwrap()
                .contains("delete the lines with ```")
        );
    }
}
