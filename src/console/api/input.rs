//! Gathers a request's path, query and body into one JSON object, and reads a handler's input from
//! that.

use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, Schema};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};

use super::fault::{Fault, Result};

/// The names in a route's path, with what a request has in their places.
pub(super) type Ids<'a> = Vec<(&'static str, &'a str)>;

/// A struct of fields, or a tuple of inputs, each of which takes its own fields from the same
/// object.
///
/// Unlike with `#[serde(flatten)]`, an error can still name its field.
pub(super) trait Input: Sized + 'static {
    fn read(fields: &Value) -> Result<Self>;

    fn schemas() -> Vec<Value>;
}

/// A struct that can be a part of an [`Input`].
pub(super) trait Part: DeserializeOwned + JsonSchema + 'static {}

impl<T: Part> Input for T {
    fn read(fields: &Value) -> Result<Self> {
        serde_path_to_error::deserialize(fields).map_err(|error| match error.path().iter().next() {
            Some(field) => Fault::bad_field(&field.to_string(), error.inner()),
            None => Fault::bad_request(error.inner()),
        })
    }

    fn schemas() -> Vec<Value> {
        let settings =
            SchemaSettings::draft2020_12().with(|settings| settings.inline_subschemas = true);
        vec![Self::json_schema(&mut settings.into_generator()).to_value()]
    }
}

macro_rules! tuples {
    ($(($($input:ident),+))+) => {$(
        impl<$($input: Input),+> Input for ($($input,)+) {
            fn read(fields: &Value) -> Result<Self> {
                Ok(($($input::read(fields)?,)+))
            }

            fn schemas() -> Vec<Value> {
                [$($input::schemas()),+].concat()
            }
        }
    )+};
}

tuples!((A, B)(A, B, C)(A, B, C, D)(A, B, C, D, E));

/// Declares structs of inputs, for groups that many routes take.
macro_rules! inputs {
    ($($(#[$doc:meta])* $name:ident { $($field:ident: $input:ty),+ })+) => {$(
        $(#[$doc])*
        pub(super) struct $name {
            $($field: $input,)+
        }

        impl super::input::Input for $name {
            fn read(fields: &serde_json::Value) -> Result<Self> {
                Ok(Self { $($field: super::input::Input::read(fields)?,)+ })
            }

            fn schemas() -> Vec<serde_json::Value> {
                <($($input,)+) as super::input::Input>::schemas()
            }
        }
    )+};
}
pub(super) use inputs;

/// The fields that a route takes, as JSON Schema.
#[derive(Default)]
pub(super) struct Fields {
    pub(super) properties: Map<String, Value>,
    pub(super) required: Vec<Value>,
    /// What must hold between the fields.
    pub(super) rules: Vec<Value>,
    /// One of these must be given, unless there are none.
    choice: Vec<String>,
}

impl Fields {
    pub(super) fn of<I: Input>() -> Self {
        let mut fields = Self::default();
        for schema in I::schemas() {
            fields.properties.extend(
                schema["properties"]
                    .as_object()
                    .cloned()
                    .unwrap_or_default(),
            );
            fields
                .required
                .extend(schema["required"].as_array().cloned().unwrap_or_default());
            fields
                .rules
                .extend(schema.get("oneOf").map(|rule| json!({ "oneOf": rule })));
        }
        fields
    }

    pub(super) fn need_one_of(&mut self, choice: &Self) {
        self.choice = choice.properties.keys().cloned().collect();
        let given = |name: &String| json!({"required": [name], "properties": {name: {"not": {"const": false}}}});
        self.rules
            .push(json!({ "anyOf": Vec::from_iter(self.choice.iter().map(given)) }));
    }

    pub(super) fn of_query(&self, query: &str, ids: &Ids<'_>) -> Result<Value> {
        let mut object = Map::new();
        for (name, text) in form_urlencoded::parse(query.as_bytes()) {
            let (name, schema) = self.find(&name, ids)?;
            if has_type(schema, "array") {
                let items = text.split(',').map(|item| typed(&schema["items"], item));
                let list = object.entry(name).or_insert_with(|| json!([]));
                list.as_array_mut()
                    .into_iter()
                    .zip([items])
                    .for_each(|(list, items)| list.extend(items));
            } else if object.insert(name.clone(), typed(schema, &text)).is_some() {
                return Err(Fault::bad_field(name, "it is given twice"));
            }
        }
        self.complete(object, ids)
    }

    pub(super) fn of_body(&self, body: &[u8], ids: &Ids<'_>) -> Result<Value> {
        let given = if body.is_empty() {
            Ok(Map::new())
        } else {
            serde_json::from_slice(body)
        };
        let given = given.map_err(|error| {
            Fault::bad_request(format_args!("the body is no JSON object: {error}"))
        })?;
        let mut object = Map::new();
        for (name, value) in given {
            let (name, schema) = self.find(&name, ids)?;
            if value.is_null() && !has_type(schema, "null") {
                return Err(Fault::bad_field(name, "it cannot be null"));
            } else if object.insert(name.clone(), value).is_some() {
                return Err(Fault::bad_field(name, "it is given twice"));
            }
        }
        self.complete(object, ids)
    }

    /// A mistyped name is refused, since a filter without it would choose too much. A flag's `-`
    /// does for `_`.
    fn find(&self, name: &str, ids: &Ids<'_>) -> Result<(&String, &Value)> {
        let is_in_path = |name: &str| ids.iter().any(|(id, _)| *id == name);
        self.properties
            .get_key_value(&name.replace('-', "_"))
            .filter(|(name, _)| !is_in_path(name))
            .ok_or_else(|| {
                let known: Vec<_> = self
                    .properties
                    .keys()
                    .map(String::as_str)
                    .filter(|name| !is_in_path(name))
                    .collect();
                Fault::bad_field(
                    name,
                    format_args!(
                        "there is no such field; this route takes {}",
                        known.join(", ")
                    ),
                )
            })
    }

    fn complete(&self, mut object: Map<String, Value>, ids: &Ids<'_>) -> Result<Value> {
        let is_given = |name: &String| object.get(name).is_some_and(|value| *value != false);
        if !self.choice.is_empty() && !self.choice.iter().any(is_given) {
            return Err(Fault::bad_request(format_args!(
                "give at least one of {}",
                self.choice.join(", ")
            )));
        }
        object.extend(
            ids.iter()
                .map(|&(name, text)| (name.to_owned(), typed(&self.properties[name], text))),
        );
        match self
            .required
            .iter()
            .filter_map(Value::as_str)
            .find(|name| !object.contains_key(*name))
        {
            Some(name) => Err(Fault::bad_field(name, "it is required")),
            None => Ok(object.into()),
        }
    }
}

/// Text from a URL, as the type that its schema has. What is not of that type stays text, and is
/// refused when read.
fn typed(schema: &Value, text: &str) -> Value {
    let number = || {
        text.parse::<i64>()
            .ok()
            .filter(|_| has_type(schema, "integer"))
            .map(Value::from)
    };
    let switch = || {
        text.parse::<bool>()
            .ok()
            .filter(|_| has_type(schema, "boolean"))
            .map(Value::from)
    };
    number().or_else(switch).unwrap_or_else(|| text.into())
}

fn has_type(schema: &Value, wanted: &str) -> bool {
    let items = |key| schema[key].as_array().into_iter().flatten();
    schema["type"] == wanted
        || items("type").any(|kind| kind == wanted)
        || items("anyOf").any(|choice| has_type(choice, wanted))
}

/// For a filter's fields. A script's unset variable must not pass for no condition, and so widen a
/// change.
pub(super) fn refuse_null(schema: &mut Schema) {
    let properties = schema.get_mut("properties").and_then(Value::as_object_mut);
    properties
        .into_iter()
        .flat_map(Map::values_mut)
        .for_each(remove_null);
}

/// Undoes what `Option` adds to a schema.
pub(super) fn remove_null(schema: &mut Value) {
    let Some(schema) = schema.as_object_mut() else {
        return;
    };
    schema.retain(|key, value| key != "default" || !value.is_null());
    if let Some(Value::Array(labels)) = schema.get_mut("enum") {
        labels.retain(|label| !label.is_null());
    }
    if let Some(kind) = schema.get_mut("type").filter(|kind| kind[1] == "null") {
        *kind = kind[0].take();
    }
    if schema
        .get("anyOf")
        .is_some_and(|choices| choices[1]["type"] == "null")
        && let Some(Value::Object(own)) =
            schema.remove("anyOf").map(|mut choices| choices[0].take())
    {
        own.into_iter()
            .for_each(|(key, value)| _ = schema.entry(key).or_insert(value));
    }
}
