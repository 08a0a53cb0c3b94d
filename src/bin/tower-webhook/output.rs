//! Writes results and notes, and asks questions.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use anstream::stream::RawStream;
use anstream::{AutoStream, ColorChoice};
use base64::prelude::*;
use serde::Serialize;
use serde_json::{Value, json};
use tower_webhook::Timestamp;
use tower_webhook::delivery::Scope;

pub(crate) use crate::escape::{escaped, json_text};
use crate::failure::{Failure, Result};

pub(crate) fn bytes(bytes: &[u8]) -> Result {
    let mut stdout = io::stdout().lock();
    stdout
        .write_all(bytes)
        .and_then(|()| stdout.flush())
        .map_err(Failure::of_output)
}

/// Writes a line to standard output, at once. Any sender's text in it must be [`escaped`].
pub(crate) fn line(line: impl Display) -> Result {
    bytes(format!("{line}\n").as_bytes())
}

/// Writes a line to standard error, if anyone is reading.
pub(crate) fn note(line: impl Display) {
    let _ = io::stderr().write_all(format!("{line}\n").as_bytes());
}

pub(crate) fn json(value: &Value) -> Result {
    line(json_text(value))
}

/// Adds `body` to a JSON object as text, and also as `body_base64` where text cannot hold it
/// exactly.
pub(crate) fn with_body(mut object: Value, body: &[u8]) -> Value {
    object["body"] = json!(String::from_utf8_lossy(body));
    if str::from_utf8(body).is_err() {
        object["body_base64"] = json!(BASE64_STANDARD.encode(body));
    }
    object
}

/// Whether a person is there to answer a question.
pub(crate) fn is_interactive() -> bool {
    io::stdin().is_terminal() && io::stderr().is_terminal()
}

/// Asks a question on the terminal. Anything but yes is a failure that says `otherwise`.
pub(crate) fn confirm(question: &str, otherwise: &str) -> Result {
    let _ = write!(io::stderr(), "{question} [y/N] ");
    let mut answer = String::new();
    io::stdin()
        .read_line(&mut answer)
        .map_err(Failure::failed)?;
    if ["y", "yes"]
        .iter()
        .any(|yes| answer.trim().eq_ignore_ascii_case(yes))
    {
        Ok(())
    } else {
        Err(Failure::failed(otherwise))
    }
}

pub(crate) fn has_colour(stream: &impl RawStream) -> bool {
    AutoStream::choice(stream) != ColorChoice::Never
}

#[derive(Clone, Copy)]
pub(crate) enum Colour {
    Red = 31,
    Green = 32,
    Yellow = 33,
}

impl Colour {
    /// For standard output.
    pub(crate) fn paint(self, text: impl Display) -> String {
        if has_colour(&io::stdout()) {
            format!("\x1b[{}m{text}\x1b[0m", self as u8)
        } else {
            text.to_string()
        }
    }
}

/// A longer cell overflows, so that one sender's text cannot widen every row.
const WIDEST_COLUMN: usize = 200;

/// Writes rows in aligned columns, escaping every cell. An empty cell shows as `-`.
pub(crate) fn table(rows: impl IntoIterator<Item = Vec<String>>) -> Result {
    let show = |cell: &String| {
        if cell.is_empty() {
            "-".to_owned()
        } else {
            escaped(cell)
        }
    };
    let rows: Vec<Vec<_>> = rows
        .into_iter()
        .map(|row| row.iter().map(show).collect())
        .collect();
    let width = |column: usize| {
        rows.iter()
            .filter_map(|row| row.get(column))
            .map(|cell| cell.chars().count().min(WIDEST_COLUMN))
            .max()
    };
    let widths: Vec<_> = (0..).map_while(width).collect();
    rows.iter().try_for_each(|row| {
        let padded: String = row
            .iter()
            .zip(&widths)
            .map(|(cell, width)| format!("{cell:width$}  "))
            .collect();
        line(padded.trim_end())
    })
}

/// Writes JSON objects, one a line, or else these `columns` of them as a table.
pub(crate) fn objects(objects: &[impl Serialize], columns: &[&str], format: Format) -> Result {
    let mut objects = objects.iter().map(|object| json!(object));
    if format.json {
        return objects.try_for_each(|object| json(&object));
    }
    let heading = columns.iter().map(|column| column.to_uppercase()).collect();
    let rows = objects.map(|object| columns.iter().map(|column| cell(&object[column])).collect());
    table(std::iter::once(heading).chain(rows))
}

/// Writes a table after an empty line, unless it has no rows.
pub(crate) fn section(objects: &[Value], columns: &[&str]) -> Result {
    if objects.is_empty() {
        return Ok(());
    }
    line("")?;
    self::objects(objects, columns, Format { json: false })
}

pub(crate) fn cell(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

/// A row for each of a JSON array's items.
pub(crate) fn rows<T>(list: &Value, row: impl FnMut(&Value) -> T) -> Vec<T> {
    list.as_array().into_iter().flatten().map(row).collect()
}

/// A JSON array's items, for one cell.
pub(crate) fn joined(list: &Value) -> String {
    rows(list, cell).join(" ")
}

/// For a column in which only the yeses should catch the eye.
pub(crate) fn yes_or_nothing(holds: bool) -> &'static str {
    if holds { "yes" } else { "" }
}

/// RFC 3339, to the millisecond.
pub(crate) fn time(time: Timestamp) -> String {
    format!("{time:.3}")
}

/// Adds whose it is to a JSON object.
pub(crate) fn with_scope(mut object: Value, scope: Option<&Scope>) -> Value {
    object["provider"] = json!(scope.map(Scope::provider));
    object["environment"] = json!(scope.map(|scope| scope.environment().as_str()));
    object["account"] = json!(scope.and_then(Scope::account));
    object
}

/// The start of a long text, for a table.
pub(crate) fn shortened(text: &str) -> String {
    text.char_indices()
        .nth(100)
        .map_or_else(|| text.to_owned(), |(end, _)| format!("{}…", &text[..end]))
}

/// A length of time to the second, such as `1h 5m 2s`.
pub(crate) fn span(time: Duration) -> String {
    format!(
        "{:#}",
        jiff::SignedDuration::from_secs(time.as_secs().try_into().unwrap_or(i64::MAX))
    )
}

#[derive(clap::Args, Clone, Copy)]
pub(crate) struct Format {
    /// Print one JSON object a line
    #[arg(long, global = true)]
    pub(crate) json: bool,
}

/// A consumer's name for a table. No other consumer can have brackets in its name.
pub(crate) fn consumer_label(name: Option<&str>) -> &str {
    name.unwrap_or("(default)")
}
