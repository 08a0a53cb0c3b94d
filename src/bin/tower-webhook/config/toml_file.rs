//! Reads a TOML file as editors save it, and names the place of a mistake without quoting a value.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::fs::{self, Metadata};
use std::io;
use std::marker::PhantomData;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use serde::Deserialize;
use serde::de::{self, DeserializeOwned, Deserializer, IntoDeserializer, SeqAccess, Visitor};
use serde_path_to_error::Segment;
use toml::Spanned;

use crate::failure::{Blame, Result};
use crate::input::{self, Content};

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

    pub(super) fn read_from(snapshot: &Snapshot, path: &Path, named_by: impl Display) -> Result<Self> {
        let bytes = snapshot.settings(path).blame(named_by)?;
        let at = |line: usize| format!("{}, line {line}", path.display());
        let text =
            input::decode(&bytes).or_else(|line| Err("this is not UTF-8; save the file as that").blame(at(line)))?;
        // The parser would keep CRLF in a string of several lines, and so change a signed message.
        let text = text.replace("\r\n", "\n");
        let line_ends = text.match_indices('\n').map(|(offset, _)| offset).collect();
        let file = Self { path: path.to_owned(), text, line_ends, snapshot: snapshot.clone() };
        match file.text.find('\r') {
            Some(offset) => Err("save the file with LF or CRLF at the ends of its lines").blame(at(file.line(offset))),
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

    pub(crate) fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        let document = toml::Deserializer::parse(&self.text).or_else(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            let line = self.text.split('\n').nth(self.line(offset) - 1).unwrap_or_default();
            Err(format!("{}{}", error.message(), syntax_advice(line))).blame(self.location(offset, key_of(line)))
        })?;
        serde_path_to_error::deserialize(document).or_else(|error| {
            let keys = error.path().iter().filter_map(|segment| match segment {
                // `Spanned` is read through keys of its own.
                Segment::Map { key } if !key.starts_with('$') => Some(key.as_str()),
                _ => None,
            });
            let (key, error) = (keys.collect::<Vec<_>>().join("."), error.inner());
            Err(explained(error.message(), &key)).blame(self.location(error.span().map_or(0, |span| span.start), &key))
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

    fn location(&self, offset: usize, key: &str) -> String {
        let separator = if key.is_empty() { "" } else { ": " };
        format!("{}, line {}{separator}{key}", self.name(), self.line(offset))
    }

    fn line(&self, offset: usize) -> usize {
        1 + self.line_ends.partition_point(|&end| end < offset)
    }
}

/// Empty unless the line starts with something that can be a key. A pasted secret can end in `=` too.
fn key_of(line: &str) -> &str {
    let key = line.split_once('=').map_or("", |(key, _)| key.trim());
    if key.bytes().all(|byte| byte.is_ascii_lowercase() || b"_.".contains(&byte)) { key } else { "" }
}

fn syntax_advice(line: &str) -> &'static str {
    if line.contains(['“', '”', '‘', '’']) {
        "; the line has curly quotes, and needs straight ones"
    } else if line.contains(['\u{a0}', '\u{200b}', '\u{feff}']) {
        "; the line has a non-breaking or invisible space"
    } else if line.contains('\\') {
        "; put a Windows path in single quotes"
    } else {
        ""
    }
}

/// Says serde's message in the file's own terms, and leaves out a string that it quotes.
fn explained(message: &str, key: &str) -> String {
    if key == "unnamed_consumer" {
        return "delete this line; the default consumer gets jobs only where an application runs it".to_owned();
    }
    if key == "destination.since" {
        return "a destination has no such key; `inbox replay` gives it earlier events, and one with `payments = true` \
                has `start` or `take_over`"
            .to_owned();
    }
    let message = match (message.split_once('"'), message.rsplit_once("\", expected")) {
        (Some((start, _)), Some((_, expected))) => format!("{}, expected{expected}", start.trim_end()),
        _ => message.to_owned(),
    };
    let message = match message.rsplit_once("`, expected") {
        Some((_, expected)) if message.starts_with("unknown variant") => format!("expected{expected}"),
        _ => message,
    };
    let advice = match key.rsplit('.').next().unwrap_or_default() {
        _ if key == "event.key" => "",
        "key" | "secret" | "password" | "token" | "verify_token" | "url_secret" => {
            "; a secret never stands in this file"
        }
        "source" | "destination" | "sample" | "report" if message.ends_with("a sequence") => {
            "; its heading needs double brackets"
        }
        _ => "",
    };
    message.replace("unknown field", "unknown key").replace("missing field", "missing key") + advice
}

/// Reads each file once. So a configuration can be built again with a new key, and without an edit that is under way.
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
    pub(crate) fn with_secrets(&self, secrets: impl IntoIterator<Item = (PathBuf, Vec<u8>)>) -> Self {
        let mut files = self.files().clone();
        files.secrets.extend(secrets);
        Self(Arc::new(Mutex::new(files)))
    }

    fn files(&self) -> MutexGuard<'_, Files> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn read_once(files: &mut BTreeMap<PathBuf, Vec<u8>>, path: &Path, content: Content) -> io::Result<Vec<u8>> {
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
        bounds.contains(&time).then_some(Self(time)).ok_or("expected a length of time from 1ms to 36500d")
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
        input::positive_duration(text.trim()).and_then(Span::new).map_err(E::custom)
    }
}

/// One string or more, each read as a `T`. A single one needs no brackets.
#[derive(Clone)]
pub(crate) struct List<T = String>(pub(crate) Vec<T>);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for List<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        deserializer.deserialize_any(ListVisitor(PhantomData))
    }
}

struct ListVisitor<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for ListVisitor<T> {
    type Value = List<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string or a list of strings")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> std::result::Result<List<T>, E> {
        T::deserialize(text.into_deserializer()).map(|item| List(vec![item]))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> std::result::Result<List<T>, A::Error> {
        let items: Vec<_> =
            std::iter::from_fn(|| items.next_element().transpose()).collect::<std::result::Result<_, _>>()?;
        if items.is_empty() {
            Err(de::Error::custom("the list is empty; leave the key out instead"))
        } else {
            Ok(List(items))
        }
    }
}
