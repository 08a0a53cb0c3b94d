//! Identifies a body that holds several events.

use serde_json::Value;

use crate::delivery::{Identity, Payload};

/// The event name of a batch whose items have different names.
const MIXED: &str = "batch";

/// The string at `field` in each item of the array at `list`.
pub(in crate::providers) fn each<'a>(
    payload: &'a Payload,
    list: &str,
    field: &str,
) -> Vec<Option<&'a str>> {
    let items = payload.json().pointer(list).and_then(Value::as_array);
    items
        .into_iter()
        .flatten()
        .map(|item| item.pointer(field)?.as_str())
        .collect()
}

/// The value that all items share, or `None` if they differ or one lacks it.
pub(in crate::providers) fn common(values: Vec<Option<&str>>) -> Option<&str> {
    let first = (*values.first()?)?;
    values
        .iter()
        .all(|value| *value == Some(first))
        .then_some(first)
}

fn name(names: Vec<Option<&str>>) -> Option<&str> {
    names
        .iter()
        .any(Option::is_some)
        .then(|| common(names).unwrap_or(MIXED))
}

/// The identity of a batch whose items have these names. A filter that matches any item matches the
/// batch.
pub(in crate::providers) fn identity(names: Vec<Option<impl AsRef<str>>>) -> Identity {
    let names: Vec<_> = names
        .iter()
        .map(|name| name.as_ref().map(AsRef::as_ref))
        .collect();
    Identity::new()
        .with_item_events(names.iter().copied())
        .with_event(name(names))
}

/// The items' names, where each is spelt in two fields. They are joined by a dot.
pub(in crate::providers) fn compound(
    kinds: Vec<Option<&str>>,
    actions: Vec<Option<&str>>,
) -> Vec<Option<String>> {
    kinds
        .into_iter()
        .zip(actions)
        .map(|(kind, action)| Some(format!("{}.{}", kind?, action?)))
        .collect()
}
