//! The JSON that the command prints with `--json`, and that the JSON API answers with.
//!
//! What the inbox lists is [`Serialize`] itself: [`Record`](super::Record),
//! [`StoredPayment`](super::StoredPayment), [`Refusal`](super::Refusal) and so on. The types here
//! are the objects that combine several calls.
//!
//! ```
//! use tower_webhook::inbox::{Error, EventId, Inbox, json::EventDetails};
//!
//! async fn show(inbox: &Inbox, id: EventId) -> Result<Option<serde_json::Value>, Error> {
//!     let Some(record) = inbox.get(id).await? else { return Ok(None) };
//!     Ok(Some(serde_json::json!(EventDetails::load(inbox, &record).await?)))
//! }
//! ```
//!
//! Nothing is masked. Later releases may add keys.

/// Declares JSON objects. Their comments are the descriptions in the OpenAPI document.
macro_rules! objects {
    ($($item:item)+) => {$(
        #[derive(Clone, serde::Serialize)]
        #[cfg_attr(feature = "json-api", derive(schemars::JsonSchema))]
        $item
    )+};
}

/// Serialises each of the inbox's types as the object that is made `From` it.
macro_rules! serialize_as {
    ($($source:ty => $object:ty,)+) => {$(
        impl serde::Serialize for $source {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serde::Serialize::serialize(&<$object>::from(self), serializer)
            }
        }
    )+};
}

/// Gives public objects a `Debug` that shows nothing, since they can hold bodies.
macro_rules! opaque_debug {
    ($($name:ident),+) => {$(
        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    )+};
}

pub(crate) mod comparisons;
pub(crate) mod events;
pub(crate) mod figures;
pub(crate) mod outcomes;
pub(crate) mod payments;
mod time;

use std::fmt::Display;

use serde::{Serialize, Serializer};

pub use self::comparisons::{ComparisonSummary, Finding};
pub use self::events::EventDetails;
pub use self::figures::Consumer;
pub use self::outcomes::{Outcome, Recovery};
pub use self::payments::PaymentDetails;
use self::time::{Time, WholeTime};
pub use self::time::{parse_duration, parse_time};
use crate::delivery::{Environment, Scope};

objects! {
    struct Owner {
        provider: Option<String>,
        environment: Option<Environment>,
        account: Option<String>,
    }
}

impl Owner {
    fn of<'a>(scope: impl Into<Option<&'a Scope>>) -> Self {
        let scope = scope.into();
        Self {
            provider: scope.map(|scope| scope.provider().to_owned()),
            environment: scope.map(Scope::environment),
            account: owned(scope.and_then(Scope::account)),
        }
    }
}

fn owned(text: Option<&str>) -> Option<String> {
    text.map(str::to_owned)
}

fn label<S: Serializer>(value: &impl Display, serializer: S) -> Result<S::Ok, S::Error> {
    value.to_string().serialize(serializer)
}
