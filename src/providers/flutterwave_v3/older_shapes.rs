//! Charges and transfers as older accounts send them: with no envelope, and with other names for
//! some fields.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use crate::delivery::Payload;
use crate::providers::shared::tagged::from_fields;

type Fields = BTreeMap<String, Box<RawValue>>;

pub(super) fn charge<'de, T: DeserializeOwned, D: Deserializer<'de>>(
    body: D,
) -> Result<T, D::Error> {
    let names = [
        ("txRef", "tx_ref"),
        ("flwRef", "flw_ref"),
        ("createdAt", "created_at"),
        ("appfee", "app_fee"),
    ];
    renamed(Fields::deserialize(body)?, &names)
}

pub(super) fn transfer<'de, T: DeserializeOwned, D: Deserializer<'de>>(
    body: D,
) -> Result<T, D::Error> {
    #[derive(Deserialize)]
    struct Envelope {
        transfer: Fields,
    }
    renamed(
        Envelope::deserialize(body)?.transfer,
        &[("date_created", "created_at")],
    )
}

/// These shapes are known by their hash. This key makes one of them and the same state from the API
/// one event.
pub(super) fn second_key(event: &str, payload: &Payload, object: &str) -> [Option<String>; 3] {
    let field = |name| {
        payload
            .text(&format!("{object}/{name}"))
            .map(|text| text.to_ascii_lowercase())
    };
    [Some(event.to_owned()), field("id"), field("status")]
}

/// Reads a record, after giving each field in `names` today's name.
pub(super) fn renamed<T: DeserializeOwned, E: serde::de::Error>(
    mut fields: Fields,
    names: &[(&str, &str)],
) -> Result<T, E> {
    for (older, today) in names {
        if let Some(value) = fields.remove(*older) {
            fields.entry((*today).to_owned()).or_insert(value);
        }
    }
    from_fields(fields.iter().map(|(name, value)| (name.as_str(), &**value)))
}
