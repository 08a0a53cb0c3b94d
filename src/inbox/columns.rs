//! How the crate's types are kept in columns. This is stored format: it changes only with a migration.

use std::borrow::Cow;

use bytes::Bytes;
use http::{HeaderName, HeaderValue};
use sha2::{Digest, Sha256};

use super::db::{Column, Row, Sql, Value};
use super::{Error, EventId, Origin, State};
use crate::dedupe::Owner;
use crate::delivery::{Environment, EventKey, Finality, Payload, Scope, Subject};

/// Four of these must fit in one PostgreSQL index entry, of 2,704 bytes.
const MAX_TEXT: usize = 512;

/// Makes any text fit for an indexed column, keeping different texts different.
///
/// PostgreSQL takes no NUL, so that becomes `\0` and a backslash `\\`. An overlong text is cut short and ends in
/// `\#` and its hash.
pub(super) fn text(raw: &str) -> Cow<'_, str> {
    if raw.len() <= MAX_TEXT && !raw.contains(['\\', '\0']) {
        return raw.into();
    }
    let escape = |raw: &str| raw.replace('\\', r"\\").replace('\0', r"\0");
    let escaped = escape(raw);
    if escaped.len() <= MAX_TEXT {
        return escaped.into();
    }
    let start = escape(&raw[..raw.floor_char_boundary(MAX_TEXT / 4)]);
    format!(r"{start}\#{}", const_hex::encode(Sha256::digest(raw))).into()
}

/// Text that was stored through [`text`].
pub(super) struct Text(pub(super) String);

impl Column for Text {
    fn read(row: &Row, name: &str) -> Result<Self, Error> {
        Ok(Self(unescape(row.get(name)?)))
    }
}

fn unescape(stored: String) -> String {
    if !stored.contains('\\') {
        return stored;
    }
    let mut chars = stored.chars();
    let next = || match chars.next()? {
        '\\' => chars.next().map(|escaped| if escaped == '0' { '\0' } else { escaped }),
        plain => Some(plain),
    };
    std::iter::from_fn(next).collect()
}

/// The values of `provider, environment, account`.
pub(super) fn scope_values(scope: &Scope) -> [Value; 3] {
    [text(scope.provider()).into(), scope.environment().into(), text(scope.account().unwrap_or_default()).into()]
}

impl Sql {
    /// Binds four arguments: `provider, environment, account, subject_kind`.
    pub(super) fn bind_kind(self, scope: &Scope, kind: &str) -> Self {
        scope_values(scope).into_iter().fold(self, Self::bind).bind(text(kind))
    }
}

/// The condition that row `s` has the same subject as the row named.
macro_rules! same_subject {
    ($other:literal) => {
        concat!(
            " s.subject = ",
            $other,
            ".subject AND s.subject_kind = ",
            $other,
            ".subject_kind",
            " AND s.provider = ",
            $other,
            ".provider AND s.environment = ",
            $other,
            ".environment",
            " AND s.account = ",
            $other,
            ".account "
        )
    };
}
pub(super) use same_subject;

pub(super) fn scope(row: &Row) -> Result<Scope, Error> {
    let (Text(provider), Text(account)) = (row.get("provider")?, row.get("account")?);
    Ok(Scope::new(&provider).with_environment(row.get("environment")?).with_account(&account))
}

pub(super) fn subject(row: &Row) -> Result<Option<Subject>, Error> {
    let parts = row.get::<Option<Text>>("subject_kind")?.zip(row.get::<Option<Text>>("subject")?);
    Ok(parts.map(|(kind, id)| Subject::new(kind.0, id.0)))
}

/// A `name:value` line each. Neither part can hold a line feed.
pub(super) fn headers(payload: &Payload) -> Bytes {
    let lines = payload.headers().flat_map(|(name, value)| [name.as_str().as_bytes(), b":", value.as_bytes(), b"\n"]);
    lines.collect::<Vec<_>>().concat().into()
}

/// Reads `headers` and `body`. `None` once they have been erased.
pub(super) fn payload(row: &Row) -> Result<Option<Payload>, Error> {
    let Some(body) = row.get::<Option<Bytes>>("body")? else { return Ok(None) };
    let headers = row.get::<Option<Vec<u8>>>("headers")?.unwrap_or_default();
    let headers = headers.split(|&byte| byte == b'\n').filter_map(|line| {
        let mut parts = line.splitn(2, |&byte| byte == b':');
        Some((HeaderName::from_bytes(parts.next()?).ok()?, HeaderValue::from_bytes(parts.next()?).ok()?))
    });
    Ok(Some(headers.fold(Payload::new(body), |payload, (name, value)| payload.with_header(name, value))))
}

/// Keeps an enum as a word.
macro_rules! word_column {
    ($type:ident { $($variant:ident = $word:literal),+ }) => {
        impl From<$type> for Value {
            fn from(value: $type) -> Self {
                match value { $($type::$variant => $word.into(),)+ }
            }
        }

        impl Column for $type {
            fn read(row: &Row, name: &str) -> Result<Self, Error> {
                match row.get::<String>(name)?.as_str() {
                    $($word => Ok(Self::$variant),)+
                    _ => Err(Error::corrupt(name)),
                }
            }
        }
    };
}

word_column!(Environment { Production = "production", Sandbox = "sandbox" });
word_column!(Finality { Unknown = "unknown", Pending = "pending", Final = "final" });
word_column!(Origin { Webhook = "webhook", Poll = "poll", Backfill = "backfill", Application = "application" });
word_column!(State { Waiting = "waiting", Running = "running", Done = "done", Dead = "dead", Parked = "parked" });

impl From<EventKey> for Value {
    fn from(key: EventKey) -> Self {
        key.as_bytes().as_slice().into()
    }
}

impl Column for EventKey {
    fn read(row: &Row, name: &str) -> Result<Self, Error> {
        row.get::<Vec<u8>>(name)?.try_into().map(Self::from_bytes).map_err(|_| Error::corrupt(name))
    }
}

impl From<Owner> for Value {
    fn from(owner: Owner) -> Self {
        owner.to_bits().cast_signed().into()
    }
}

impl From<EventId> for Value {
    fn from(id: EventId) -> Self {
        i64::from(id).into()
    }
}

impl Column for EventId {
    fn read(row: &Row, name: &str) -> Result<Self, Error> {
        row.get::<i64>(name).map(Self::from)
    }
}

/// A fresh token for a lease.
pub(super) fn token() -> i64 {
    Owner::random().to_bits().cast_signed()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_comes_back_as_it_was() {
        for raw in ["", "plain", "a\0b", r"a\0b", r"\", "\\\0\\", "naïve"] {
            assert!(!text(raw).contains('\0'));
            assert_eq!(unescape(text(raw).into_owned()), raw);
        }
    }

    #[test]
    fn long_texts_are_short_and_stay_different() {
        for filler in ["é", "\0", "\\"] {
            let [a, b] = ["a", "b"].map(|end| text(&(filler.repeat(5000) + end)).into_owned());
            assert!(a != b && a.len() <= MAX_TEXT);
        }
    }
}
