//! How the crate's types are kept in columns. This is stored format: it changes only with a migration.

use bytes::Bytes;
use http::{HeaderName, HeaderValue};
use serde::{Deserialize, Serialize};

use super::text::{Text, is_cut, text};
use super::{Argument, Bind, Column, FromRow, Row, to_value};
use crate::dedupe::Owner;
use crate::delivery::{Environment, EventKey, Finality, Identity, Payload, Scope, Subject};
use crate::inbox::Error;
use crate::layer::RejectionKind;
use crate::signature::Coverage;

/// Binds `provider, environment, account`.
impl Bind for &Scope {
    fn bind(self, arguments: &mut Vec<Argument>) {
        text(self.provider()).bind(arguments);
        self.environment().bind(arguments);
        account(self).bind(arguments);
    }
}

pub(crate) fn account(scope: &Scope) -> Text {
    text(scope.account().unwrap_or_default())
}

pub(crate) fn scope(row: &Row) -> Result<Scope, Error> {
    let (Text(provider), Text(account)) = (row.get("provider")?, row.get("account")?);
    Ok(Scope::new(&provider).with_environment(row.get("environment")?).with_account(&account))
}

/// Reads the scope. `None` if the provider is empty, as for a request that was refused before one was chosen.
pub(crate) fn scope_if_known(row: &Row) -> Result<Option<Scope>, Error> {
    Ok(Some(scope(row)?).filter(|scope| !scope.provider().is_empty()))
}

/// What few identities have: the names of a batch's items, and the whole of each text that its column had to cut.
#[derive(Default, PartialEq, Serialize, Deserialize)]
struct Details {
    items: Vec<String>,
    name: Option<String>,
    subject: Option<String>,
    reference: Option<String>,
    parent: Option<String>,
}

/// The value of the column `details`.
pub(crate) fn details(identity: &Identity) -> Option<String> {
    let whole = |text: Option<&str>| text.filter(|text| is_cut(text)).map(str::to_owned);
    let details = Details {
        items: identity.item_events().to_vec(),
        name: whole(identity.event()),
        subject: whole(identity.subject().map(Subject::id)),
        reference: whole(identity.reference()),
        parent: whole(identity.parent_id()),
    };
    (details != Details::default()).then(|| serde_json::to_string(&details).ok()).flatten()
}

pub(crate) fn identity(row: &Row) -> Result<Identity, Error> {
    let details = row.get::<Option<String>>("details")?.map(|json| serde_json::from_str(&json)).transpose();
    let details: Details = details.map_err(|_| Error::corrupt("details"))?.unwrap_or_default();
    let whole =
        |whole: Option<String>, column| Ok::<_, Error>(whole.or(row.get::<Option<Text>>(column)?.map(|text| text.0)));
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
pub(crate) fn headers<'a>(headers: impl Iterator<Item = (&'a HeaderName, &'a HeaderValue)>) -> Bytes {
    let lines = headers.flat_map(|(name, value)| [name.as_str().as_bytes(), b":", value.as_bytes(), b"\n"]);
    lines.collect::<Vec<_>>().concat().into()
}

/// Reads `headers` and `body`. `None` once they have been erased.
pub(crate) fn payload(row: &Row) -> Result<Option<Payload>, Error> {
    let Some(body) = row.get::<Option<Bytes>>("body")? else { return Ok(None) };
    let headers = row.get::<Option<Vec<u8>>>("headers")?.unwrap_or_default();
    let headers = headers.split(|&byte| byte == b'\n').filter_map(|line| {
        let mut parts = line.splitn(2, |&byte| byte == b':');
        Some((HeaderName::from_bytes(parts.next()?).ok()?, HeaderValue::from_bytes(parts.next()?).ok()?))
    });
    Ok(Some(headers.fold(Payload::new(body), |payload, (name, value)| payload.with_header(name, value))))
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

        impl crate::inbox::store::Column for $type {
            fn read(row: &crate::inbox::store::Row, name: &str) -> Result<Self, crate::inbox::Error> {
                match row.get::<String>(name)?.as_str() {
                    $($word => Ok(Self::$variant),)+
                    _ => Err(crate::inbox::Error::corrupt(name)),
                }
            }
        }
    };
    ($type:ident by its label) => {
        crate::inbox::store::to_value!($type => Text(|value| value.as_str().to_owned()));

        impl crate::inbox::store::Column for $type {
            fn read(row: &crate::inbox::store::Row, name: &str) -> Result<Self, crate::inbox::Error> {
                Self::from_label(&row.get::<String>(name)?).ok_or_else(|| crate::inbox::Error::corrupt(name))
            }
        }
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

impl Column for EventKey {
    fn read(row: &Row, name: &str) -> Result<Self, Error> {
        row.get(name).map(Self::from_bytes)
    }
}

/// A fresh random number, for a lease or a version that no other process may share.
pub(crate) fn token() -> i64 {
    Owner::random().to_bits().cast_signed()
}
