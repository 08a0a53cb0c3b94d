//! The keys of a provider file. Those of `[signature]` depend on its type, and are in
//! [`super::signature`].

use std::collections::BTreeMap;
use std::num::NonZeroUsize;

use serde::Deserialize;
use toml::Spanned;

use super::event::Event;
use super::locator::with_locator_keys;
use super::payments::Payments;
use super::selector::{Header, Pointer, Selector};
use super::values::{
    AlgorithmName, ContentType, KeyNotation, SignatureType, Success, TimeNotation,
};
use crate::config::toml_file::{Document, List, Span, Text};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Root {
    pub(super) name: Text,
    pub(super) allow: Option<Spanned<List>>,
    #[serde(default)]
    pub(super) url_secret: bool,
    pub(super) keep_headers: Option<Spanned<List<Header>>>,
    pub(super) body_limit: Option<NonZeroUsize>,
    pub(super) retry_span: Option<Span>,
    pub(super) signature: Spanned<SignatureHead>,
    pub(super) timestamp: Option<Spanned<Timestamp>>,
    pub(super) key: Option<Spanned<Key>>,
    #[serde(default)]
    pub(super) require: BTreeMap<Pointer, Spanned<List>>,
    #[serde(default)]
    pub(super) event: Event,
    pub(super) payments: Option<Spanned<Payments>>,
    pub(super) acknowledgement: Option<Acknowledgement>,
    #[serde(default)]
    pub(super) sample: Vec<Sample>,
}

impl Document for Root {
    const REPEATED_TABLES: &[&str] = &["sample", "payments.report"];
}

impl Root {
    pub(super) fn jwks_url(&self) -> Option<&Text> {
        self.key.as_ref()?.get_ref().jwks_url.as_ref()
    }
}

/// As much of `[signature]` as tells how to read the rest.
#[derive(Deserialize)]
#[serde(expecting = "one [signature] table")]
pub(super) struct SignatureHead {
    #[serde(default)]
    pub(super) r#type: SignatureType,
    pub(super) algorithm: Option<List<AlgorithmName>>,
}

with_locator_keys! {
    #[serde(expecting = "one [timestamp] table")]
    struct Timestamp {
        #[serde(default)]
        pub(super) format: TimeNotation,
        pub(super) tolerance: Option<Span>,
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "one [key] table")]
pub(super) struct Key {
    pub(super) form: Option<KeyNotation>,
    pub(super) prefix: Option<Text>,
    pub(super) jwks_url: Option<Text>,
    pub(super) id: Option<Spanned<Selector>>,
    #[serde(default)]
    pub(super) yours_alone: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "one [acknowledgement] table")]
pub(super) struct Acknowledgement {
    #[serde(default)]
    pub(super) status: Success,
    pub(super) body: Option<String>,
    pub(super) content_type: Option<ContentType>,
    #[serde(default)]
    pub(super) only_this_status: bool,
    pub(super) within: Option<Span>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[sample]] table")]
pub(super) struct Sample {
    pub(super) name: Text,
    pub(super) body: String,
    #[serde(default)]
    pub(super) headers: BTreeMap<Header, String>,
}
