//! The `[event]` table, which says where an event has its name, key, subject, reference and time.

use std::borrow::Cow;
use std::collections::BTreeMap;

use base64::prelude::*;
use serde::Deserialize;
use sha2::{Digest, Sha256};
use toml::Spanned;
use tower_webhook::Provider;
use tower_webhook::delivery::{Identity, Payload};
use tower_webhook::testing::Draft;

use super::selector::{Pointer, Selector, Signed};
use super::values::{self, FlagValues};
use crate::config::toml_file::{File, List};
use crate::failure::{Blame, Result};

#[derive(Deserialize, Default, Clone)]
#[serde(deny_unknown_fields, expecting = "one [event] table")]
pub(super) struct Event {
    name: Option<Spanned<Selector>>,
    key: Option<Spanned<List<Selector>>>,
    deduplicate: Option<bool>,
    subject: Option<Spanned<Selector>>,
    subject_kind: Option<String>,
    reference: Option<Spanned<Selector>>,
    time: Option<Pointer>,
    #[serde(default)]
    test_when: BTreeMap<Selector, Spanned<FlagValues>>,
}

/// Identifies events as the table says.
#[derive(Clone)]
pub(super) struct EventReader {
    table: Event,
    token_field: Option<Pointer>,
    signs_no_content: bool,
}

impl EventReader {
    pub(super) fn new(file: &File, table: Event, signed: &Signed) -> Result<Self> {
        if let Some((_, location)) = table
            .selectors(file)
            .find(|(value, _)| matches!(value, Selector::Query(_)))
        {
            return Err("a query is not kept; a field that {fields} signs is read as /NAME")
                .blame(location);
        }
        if let Some(key) = &table.key {
            let location = file.at("event.key", key);
            if table.deduplicate == Some(false) {
                return Err("it has no use with `deduplicate = false`").blame(location);
            }
            if let Some(unsigned) = key
                .get_ref()
                .0
                .iter()
                .find(|value| signed.leaves_out(value))
            {
                let advice = "name what is signed, or leave this out, and the key is a hash of all that is signed";
                return Err(format!(
                    "{unsigned} is not signed, so a replay could change it; {advice}"
                ))
                .blame(location);
            }
        }
        Ok(Self {
            table,
            signs_no_content: signed.content.is_empty(),
            token_field: signed.token_field.clone(),
        })
    }

    /// Makes `provider` identify its events, and keep the headers that this takes.
    pub(super) fn apply(&self, file: &File, mut provider: Provider) -> Result<Provider> {
        for (value, location) in self.table.selectors(file) {
            if let Selector::Header(name) = value {
                provider = provider.keep_headers([name]).blame(location)?;
            }
        }
        if !self.table.test_when.is_empty() {
            let reader = self.clone();
            provider = provider.test_when(move |payload| reader.is_test(payload));
        }
        let reader = self.clone();
        Ok(provider.identify(move |payload| reader.identify(payload)))
    }

    /// Gives a sample each flag of a test event.
    pub(super) fn mark_as_test(&self, draft: Draft) -> Draft {
        self.table
            .test_when
            .iter()
            .fold(draft, |draft, (selector, values)| {
                let value = &values.get_ref().first;
                match (selector, selector.pointer()) {
                    (Selector::Header(name), _) => {
                        draft.header(name.as_ref(), &values::flag_text(value).unwrap_or_default())
                    }
                    (_, Some(pointer)) => draft.set(pointer.as_ref(), value.clone()),
                    (_, None) => draft,
                }
            })
    }

    pub(super) fn is_test(&self, payload: &Payload) -> bool {
        let claims = self.claims(payload);
        let text = |selector| text_at(selector, payload, claims.as_ref().unwrap_or(payload));
        self.table
            .test_when
            .iter()
            .any(|(flag, values)| text(flag).is_some_and(|text| values.get_ref().contains(&text)))
    }

    /// A sentence for each value that the table names and `payload` lacks.
    pub(super) fn absent_values(&self, file: &File, payload: &Payload) -> Vec<String> {
        let claims = self.claims(payload);
        let fields = claims.as_ref().unwrap_or(payload);
        let absent = self
            .table
            .selectors(file)
            .filter(|(value, _)| text_at(value, payload, fields).is_none());
        absent
            .map(|(value, location)| format!("{location}: this delivery has no {value}"))
            .collect()
    }

    /// The event's fields, where they are in a token.
    pub(super) fn claims(&self, payload: &Payload) -> Option<Payload> {
        self.token_field
            .as_ref()
            .map(|field| Payload::new(claims(payload, field).unwrap_or_default()))
    }

    fn identify(&self, payload: &Payload) -> Identity {
        let claims = self.claims(payload);
        let (table, fields) = (&self.table, claims.as_ref().unwrap_or(payload));
        let text = |selector: &Selector| text_at(selector, payload, fields);
        let given = |selector: &Option<Spanned<Selector>>| text(selector.as_ref()?.get_ref());
        let identity = Identity::new()
            .with_event(given(&table.name))
            .with_subject(
                table.subject_kind.as_deref().unwrap_or("subject"),
                given(&table.subject),
            )
            .with_reference(given(&table.reference))
            .with_time(
                table
                    .time
                    .as_ref()
                    .and_then(|pointer| fields.time(pointer.as_ref())),
            );
        let key = table
            .key
            .as_ref()
            .and_then(|key| key.get_ref().0.iter().map(text).collect::<Option<Vec<_>>>());
        match key {
            Some(parts) => identity.with_key(parts.into_iter().map(Some)),
            None if table.deduplicate == Some(false) => identity.without_key(),
            // What is signed, such as the URL, may be the same for every event.
            None if self.signs_no_content => {
                identity.with_content_key([Some(const_hex::encode(Sha256::digest(payload.body())))])
            }
            None => identity,
        }
    }
}

impl Event {
    /// Each value that the table names, with its location in the file.
    fn selectors<'a>(&'a self, file: &'a File) -> impl Iterator<Item = (&'a Selector, String)> {
        let singles = [
            ("event.name", &self.name),
            ("event.subject", &self.subject),
            ("event.reference", &self.reference),
        ];
        let singles = singles.into_iter().filter_map(|(key, value)| {
            Some((value.as_ref()?.get_ref(), file.at(key, value.as_ref()?)))
        });
        let key = self.key.iter().flat_map(move |key| {
            key.get_ref()
                .0
                .iter()
                .map(move |value| (value, file.at("event.key", key)))
        });
        let flags = self
            .test_when
            .iter()
            .map(|(flag, values)| (flag, file.at("event.test_when", values)));
        singles.chain(key).chain(flags)
    }
}

fn text_at<'a>(
    selector: &Selector,
    payload: &'a Payload,
    fields: &'a Payload,
) -> Option<Cow<'a, str>> {
    match selector {
        Selector::Header(name) => payload
            .header(name.as_ref())
            .filter(|value| !value.is_empty())
            .map(Cow::Borrowed),
        _ => fields.text(selector.pointer()?.as_ref()),
    }
}

/// The payload of the JWT in the body's `field`, which has been verified by now.
fn claims(payload: &Payload, field: &Pointer) -> Option<Vec<u8>> {
    BASE64_URL_SAFE_NO_PAD
        .decode(
            payload
                .text(field.as_ref())?
                .rsplit('.')
                .nth(1)?
                .trim_end_matches('='),
        )
        .ok()
}
