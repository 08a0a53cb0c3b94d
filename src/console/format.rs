//! Numbers, times and names as the pages write them.

use std::borrow::Borrow;
use std::fmt;
use std::time::Duration;

use jiff::Timestamp;

use crate::providers::Money;

/// Counts of unfinished work stop here, so that a page's cost does not grow with the backlog.
pub(super) const COUNT_LIMIT: usize = 1000;

/// A count that says so if it has stopped early.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    pub(super) value: u64,
    pub(super) is_capped: bool,
}

impl Tally {
    /// Such as `1 event`, or `1,000+ events`.
    pub(super) fn of(self, noun: &str) -> String {
        let ending = if noun.ends_with("ch") { "es" } else { "s" };
        format!(
            "{self} {noun}{}",
            if self.value == 1 && !self.is_capped {
                ""
            } else {
                ending
            }
        )
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}{}",
            number(self.value),
            if self.is_capped { "+" } else { "" }
        )
    }
}

pub(super) fn number(number: impl Borrow<u64>) -> String {
    grouped(&number.borrow().to_string())
}

/// A count that may have stopped at [`COUNT_LIMIT`].
pub(super) fn capped(count: impl Borrow<u64>) -> String {
    let limit = COUNT_LIMIT as u64;
    if *count.borrow() >= limit {
        format!("{}+", number(limit))
    } else {
        number(count)
    }
}

pub(super) fn plural(count: impl Borrow<u64>, noun: &str) -> String {
    format!(
        "{} {noun}{}",
        number(count.borrow()),
        if *count.borrow() == 1 { "" } else { "s" }
    )
}

pub(super) fn money(money: Money) -> String {
    let text = money.to_string();
    let (sign, text) = text.split_at(usize::from(text.starts_with('-')));
    let (whole, rest) = text.split_at(
        text.find(|c: char| !c.is_ascii_digit())
            .unwrap_or(text.len()),
    );
    format!("{sign}{}{rest}", grouped(whole))
}

/// Whether a body's field of this name is likely to hold money. Stored amounts no longer say which
/// field they are from.
pub(super) fn names_an_amount(field: &str) -> bool {
    ["amount", "value", "total", "price"]
        .iter()
        .any(|word| field.to_lowercase().contains(word))
}

fn grouped(digits: &str) -> String {
    let groups: Vec<_> = digits
        .as_bytes()
        .rchunks(3)
        .rev()
        .map(String::from_utf8_lossy)
        .collect();
    groups.join(",")
}

pub(super) fn time(time: impl Borrow<Timestamp>) -> String {
    time.borrow().strftime("%Y-%m-%d %H:%M:%S UTC").to_string()
}

pub(super) fn span(span: impl Borrow<Duration>) -> String {
    let span = span.borrow();
    match span.as_secs() {
        0 => format!("{} ms", span.as_millis()),
        seconds @ 1..120 => format!("{seconds} s"),
        seconds @ 120..7200 => format!("{} min", seconds / 60),
        seconds @ 7200..172_800 => format!("{} h", seconds / 3600),
        seconds => plural(seconds / 86_400, "day"),
    }
}

/// Turns a label such as `timed_out` into `Timed out`.
pub(super) fn words(label: &str) -> String {
    let mut chars = label.chars().map(|c| if c == '_' { ' ' } else { c });
    chars
        .next()
        .map(|first| first.to_ascii_uppercase())
        .into_iter()
        .chain(chars)
        .collect()
}

pub(super) fn consumer(name: Option<&str>) -> &str {
    name.filter(|name| !name.is_empty()).unwrap_or("(default)")
}

pub(super) fn shortened(text: &str, chars: usize) -> String {
    match text.char_indices().nth(chars) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}
