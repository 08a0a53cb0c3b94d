//! Puts the library's JSON through a [`Disclosure`], by the keys under which a sender's text can
//! stand.

use std::borrow::Cow;
use std::marker::PhantomData;

use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Serialize;
use serde_json::{Value, json};

use crate::console::context::Context;
use crate::console::disclosure::Disclosure;
use crate::console::mask::HIDDEN;

/// `T`'s JSON, less what the caller may not see.
#[derive(Serialize)]
#[serde(transparent, bound = "")]
pub(super) struct Masked<T>(Value, #[serde(skip)] PhantomData<fn() -> T>);

impl<T: Serialize> Masked<T> {
    /// Any bodies and differences in `object` must be the disclosure's own.
    pub(super) fn new(cx: &Context, disclosure: &Disclosure<'_>, object: T) -> Self {
        let mut json = json!(object);
        mask(cx, disclosure, &mut json, None);
        Self(json, PhantomData)
    }
}

/// `reference` is that of the nearest object around `json` that has one.
fn mask(cx: &Context, disclosure: &Disclosure<'_>, json: &mut Value, reference: Option<&str>) {
    let own = json["reference"].as_str().map(str::to_owned);
    let (reference, hidden) = (own.as_deref().or(reference), || HIDDEN.to_owned());
    let members = match json {
        Value::Object(members) => members,
        Value::Array(items) => {
            return items
                .iter_mut()
                .for_each(|item| mask(cx, disclosure, item, reference));
        }
        _ => return,
    };
    for (key, value) in members
        .iter_mut()
        .filter(|(key, _)| !["headers", "differences"].contains(&key.as_str()))
    {
        let Value::String(text) = value else {
            mask(cx, disclosure, value, reference);
            continue;
        };
        *text = match key.as_str() {
            "error" | "last_error" | "answer" => disclosure.quote(text),
            "id" | "parent_id" | "subject" => disclosure.id(text, reference).unwrap_or_else(hidden),
            "reference" | "connected_account" | "reason" | "dismissal_reason" | "target" => {
                disclosure.text(text).unwrap_or_else(hidden)
            }
            "amount" | "paid" | "refunded" | "disputed" | "charged_back" | "net"
                if cx.settings.hides_amounts =>
            {
                hidden()
            }
            _ => continue,
        };
    }
}

impl<T: JsonSchema> JsonSchema for Masked<T> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        T::schema_name()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        generator.subschema_for::<T>()
    }
}
