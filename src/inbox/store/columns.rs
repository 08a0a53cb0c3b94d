//! How the crate's types are kept in columns. This is stored format: it changes only with a
//! migration.

use bytes::Bytes;
use http::{HeaderName, HeaderValue};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{Field, FromRow, Item, Row, Text, ToValue, Value, from_column, is_cut, text, to_value};
use crate::dedupe::Owner;
use crate::delivery::{Environment, EventKey, Finality, Identity, Payload, Scope, Subject};
use crate::inbox::Error;
use crate::layer::RejectionKind;
use crate::signature::Coverage;

impl Item for &Scope {
    fn describe(_: &'static str, fields: &mut Vec<Field>) {
        fields.extend(["provider", "environment", "account"].map(|name| (name, Text::NULL)));
    }

    fn push_values(&self, values: &mut Vec<Value>) {
        values.extend([
            text(self.provider()).to_value(),
            self.environment().to_value(),
            account(self).to_value(),
        ]);
    }
}

pub(crate) fn account(scope: &Scope) -> Text {
    text(scope.account().unwrap_or_default())
}

pub(crate) fn scope(row: &Row) -> Result<Scope, Error> {
    let (Text(provider), Text(account)) = (row.get("provider")?, row.get("account")?);
    Ok(Scope::new(&provider)
        .with_environment(row.get("environment")?)
        .with_account(&account))
}

/// Reads the scope. `None` if the provider is empty, as for a request that was refused before one
/// was chosen.
pub(crate) fn scope_if_known(row: &Row) -> Result<Option<Scope>, Error> {
    Ok(Some(scope(row)?).filter(|scope| !scope.provider().is_empty()))
}

/// What few identities have: the names of a batch's items, and the whole of each text that its
/// column had to cut.
#[derive(Default, PartialEq, Serialize, Deserialize)]
struct Details {
    items: Vec<String>,
    name: Option<String>,
    subject: Option<String>,
    reference: Option<String>,
    parent: Option<String>,
}

/// The value of the column `details`.
fn details(identity: &Identity) -> Option<String> {
    let whole = |text: Option<&str>| text.filter(|text| is_cut(text)).map(str::to_owned);
    let details = Details {
        items: identity.item_events().to_vec(),
        name: whole(identity.event()),
        subject: whole(identity.subject().map(Subject::id)),
        reference: whole(identity.reference()),
        parent: whole(identity.parent_id()),
    };
    (details != Details::default())
        .then(|| serde_json::to_string(&details).ok())
        .flatten()
}

impl Item for &Identity {
    fn describe(_: &'static str, fields: &mut Vec<Field>) {
        let texts = [
            "name",
            "subject_kind",
            "subject",
            "reference",
            "parent",
            "details",
            "finality",
        ];
        fields.extend(texts.map(|name| (name, Text::NULL)));
        fields.push(("occurred_at", Timestamp::NULL));
    }

    fn push_values(&self, values: &mut Vec<Value>) {
        let (kind, subject) = self
            .subject()
            .map(|subject| (subject.kind(), subject.id()))
            .unzip();
        let names = [
            self.event(),
            kind,
            subject,
            self.reference(),
            self.parent_id(),
        ];
        values.extend(names.map(|name| name.map(text).to_value()));
        values.extend([
            details(self).to_value(),
            self.finality().to_value(),
            self.time().to_value(),
        ]);
    }
}

pub(crate) fn identity(row: &Row) -> Result<Identity, Error> {
    let details = row
        .get::<Option<String>>("details")?
        .map(|json| serde_json::from_str(&json))
        .transpose();
    let details: Details = details
        .map_err(|_| Error::corrupt("details"))?
        .unwrap_or_default();
    let whole = |whole: Option<String>, column| {
        Ok::<_, Error>(whole.or(row.get::<Option<Text>>(column)?.map(|text| text.0)))
    };
    let identity = Identity::new()
        .with_event(whole(details.name, "name")?)
        .with_item_events(details.items.into_iter().map(Some))
        .with_reference(whole(details.reference, "merchant_reference")?)
        .with_parent_id(whole(details.parent, "parent_subject")?)
        .with_time(row.get("occurred_at")?)
        .with_finality(row.get("finality")?);
    Ok(match row.get::<Option<Text>>("subject_kind")? {
        Some(Text(kind)) => identity.with_subject(&kind, whole(details.subject, "subject")?),
        None => identity,
    })
}

/// Encodes each header as a `name:value` line. Neither part can contain a line feed.
pub(crate) fn headers<'a>(
    headers: impl Iterator<Item = (&'a HeaderName, &'a HeaderValue)>,
) -> Bytes {
    let lines =
        headers.flat_map(|(name, value)| [name.as_str().as_bytes(), b":", value.as_bytes(), b"\n"]);
    lines.collect::<Vec<_>>().concat().into()
}

impl Item for &Payload {
    fn describe(_: &'static str, fields: &mut Vec<Field>) {
        fields.extend(["headers", "body"].map(|name| (name, Bytes::NULL)));
    }

    fn push_values(&self, values: &mut Vec<Value>) {
        values.extend([headers(self.headers()).to_value(), self.body().to_value()]);
    }
}

/// Reads `headers` and `body`. `None` once they have been erased.
pub(crate) fn payload(row: &Row) -> Result<Option<Payload>, Error> {
    let Some(body) = row.get::<Option<Bytes>>("body")? else {
        return Ok(None);
    };
    let headers = row.get::<Option<Vec<u8>>>("headers")?.unwrap_or_default();
    let headers = headers.split(|&byte| byte == b'\n').filter_map(|line| {
        let mut parts = line.splitn(2, |&byte| byte == b':');
        Some((
            HeaderName::from_bytes(parts.next()?).ok()?,
            HeaderValue::from_bytes(parts.next()?).ok()?,
        ))
    });
    Ok(Some(
        headers.fold(Payload::new(body), |payload, (name, value)| {
            payload.with_header(name, value)
        }),
    ))
}

/// For a statement that leaves out erased bodies.
impl FromRow for Payload {
    fn from_row(row: &Row) -> Result<Self, Error> {
        payload(row)?.ok_or_else(|| Error::corrupt("body"))
    }
}

/// Stores an enum in a text column, as one word for each variant.
macro_rules! word_column {
    ($type:ident { $($variant:ident = $word:literal),+ $(,)? }) => {
        crate::inbox::store::to_value!($type => Text(|value| match value { $($type::$variant => $word.to_owned(),)+ }));
        crate::inbox::store::from_column!($type => String(|word| match &*word { $($word => Some(Self::$variant),)+ _ => None }));
    };
    ($type:ident by its label) => {
        crate::inbox::store::to_value!($type => Text(|value| value.as_str().to_owned()));
        crate::inbox::store::from_column!($type => String(|word| Self::from_label(&word)));
    };
}
pub(crate) use word_column;

word_column!(RejectionKind by its label);
word_column!(Coverage by its label);
word_column!(Environment by its label);
word_column!(Finality { Unknown = "unknown", Pending = "pending", Final = "final" });

to_value! {
    EventKey => Hash(|key| *key.as_bytes()),
    Owner => Integer(|owner| owner.to_bits().cast_signed()),
}

from_column!(EventKey => Bytes(|hash| hash[..].try_into().ok().map(Self::from_bytes)));

/// A fresh random number, for a lease or a version that no other process may share.
pub(crate) fn token() -> i64 {
    Owner::random().to_bits().cast_signed()
}

/// The start of a hash, to tell one text from another in an integer.
pub(crate) fn fingerprint(bytes: impl AsRef<[u8]>) -> i64 {
    let hash = Sha256::digest(bytes);
    i64::from_be_bytes(std::array::from_fn(|index| hash[index]))
}

/// Declares the public type of a table's ids, with the words that name one in an error.
macro_rules! row_id {
    ($(#[$doc:meta])* pub struct $name:ident($words:literal);) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub struct $name(i64);

        impl From<i64> for $name {
            fn from(id: i64) -> Self {
                Self(id)
            }
        }

        impl From<$name> for i64 {
            fn from(id: $name) -> Self {
                id.0
            }
        }

        impl std::str::FromStr for $name {
            type Err = crate::inbox::Error;

            /// Parses the text that `Display` writes.
            ///
            /// # Errors
            ///
            /// [`Config`](crate::inbox::ErrorKind::Config) if the text is not a 64-bit integer.
            fn from_str(text: &str) -> Result<Self, crate::inbox::Error> {
                text.parse().map(Self).map_err(|_| crate::inbox::Error::config(concat!($words, " is a whole number")))
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.0.fmt(f)
            }
        }

        crate::inbox::store::to_value!($name => Integer(|id| id.0));
        crate::inbox::store::from_column!($name => i64(|id| Some(Self(id))));
    };
}
pub(crate) use row_id;
