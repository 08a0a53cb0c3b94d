//! How payments are numbered and looked up. This is stored format: it changes only with a
//! migration.

use std::fmt;
use std::str::FromStr;

use bytes::Bytes;
use sha2::{Digest, Sha256};

use crate::delivery::{EventKey, Scope, Subject};
use crate::inbox::Error;
use crate::inbox::store::{from_column, to_value};
use crate::payments::{Expected, KnownBy, PaymentKind, PaymentLink};

const PREFIX: &str = "pay_";
const HALF: usize = 16;

/// A payment's number in its inbox, written as `pay_17`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PaymentId(pub(crate) i64);

impl PaymentId {
    /// The subject of the payment's changes.
    pub(super) fn subject(self) -> Subject {
        Subject::new("payment", self.to_string())
    }
}

impl fmt::Display for PaymentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{PREFIX}{}", self.0))
    }
}

impl FromStr for PaymentId {
    type Err = Error;

    /// Parses the text that `Display` writes.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::inbox::ErrorKind::Config) if the text is not `pay_` and a number.
    fn from_str(text: &str) -> Result<Self, Error> {
        let number = text
            .strip_prefix(PREFIX)
            .and_then(|number| number.parse().ok());
        number
            .map(Self)
            .ok_or_else(|| Error::config("a payment's number in the inbox looks like pay_17"))
    }
}

/// An id or a reference of one scope's charges or payouts, as two hashes. The first is of the text
/// alone, so that a range of names finds it in every scope.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Name([u8; 2 * HALF]);

/// The second half of a [`Name`].
#[derive(Clone, Copy)]
pub(super) struct Namespace(EventKey);

impl Namespace {
    pub(super) fn new(scope: &Scope, kind: PaymentKind) -> Self {
        Self(EventKey::derive(
            scope,
            "payments",
            [kind.as_str().as_bytes()],
        ))
    }

    pub(super) fn name(self, link: &PaymentLink) -> Name {
        Name::new(link, self.0.as_bytes())
    }
}

impl Name {
    fn new(link: &PaymentLink, rest: &[u8; 32]) -> Self {
        let (kind, text) = match link {
            PaymentLink::Id(id) => ("id ", id),
            PaymentLink::Reference(hash) => ("reference ", hash),
        };
        let first = Sha256::new()
            .chain_update(kind)
            .chain_update(text)
            .finalize();
        Self(std::array::from_fn(|index| {
            if index < HALF {
                first[index]
            } else {
                rest[index]
            }
        }))
    }

    #[cfg(feature = "api")]
    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub(super) fn of(expected: &Expected) -> Self {
        Namespace::new(&expected.scope, expected.kind)
            .name(&link(expected.known_by, &expected.name))
    }

    /// The least and the greatest name that this link can have.
    pub(super) fn bounds(link: &PaymentLink) -> (Self, Self) {
        (
            Self::new(link, &[u8::MIN; 32]),
            Self::new(link, &[u8::MAX; 32]),
        )
    }
}

pub(super) fn link(known_by: KnownBy, text: &str) -> PaymentLink {
    match known_by {
        KnownBy::Id => PaymentLink::Id(text.to_owned()),
        KnownBy::Reference => PaymentLink::of_reference(text),
    }
}

to_value! {
    PaymentId => Integer(|id| id.0),
    Name => Hash(|name| name.0),
}

from_column! {
    PaymentId => i64(|id| Some(Self(id))),
    Name => Bytes(|name| name[..].try_into().ok().map(Self)),
}
