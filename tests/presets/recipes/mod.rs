//! Signatures made by openssl from each provider's documented recipe.

mod africa;
mod banking;
mod core;
mod fields;
mod keyed;
mod software;

use std::collections::BTreeSet;

use bytes::Bytes;
use http::Request;
use tower_webhook::providers::{Preset, Setup};
use tower_webhook::{Provider, Timestamp};

use crate::URL_SECRET;
use crate::support::*;

const NOW: &str = "1772442904";
const NOW_RFC3339: &str = "2026-03-02T09:15:04Z";
const URL: &str = "https://hooks.example.com/webhook";

/// A request that a preset should accept, and the key and options with which it should.
struct Recipe {
    preset: Preset,
    key: String,
    setup: Setup,
    request: Request<Bytes>,
}

impl Recipe {
    fn new(name: &str, key: impl Into<String>, body: impl Into<String>) -> Self {
        let preset = Preset::named(name).unwrap_or_else(|| panic!("{name} is no preset"));
        let request = at_secret_path("", request(&[], body.into()));
        Self {
            preset,
            key: key.into(),
            setup: setup_of(preset).public_url(URL),
            request,
        }
    }

    fn header(mut self, name: &str, value: impl Into<String>) -> Self {
        self.request.headers_mut().append(
            http::HeaderName::try_from(name).unwrap(),
            value.into().parse().unwrap(),
        );
        self
    }

    fn option(self, name: &str, value: &str) -> Self {
        Self {
            setup: self.setup.option(name, value),
            ..self
        }
    }

    fn query(mut self, query: &str) -> Self {
        self.request = at_secret_path(query, self.request);
        self
    }

    fn method(mut self, method: &str) -> Self {
        *self.request.method_mut() = method.parse().unwrap();
        self
    }

    fn form(self) -> Self {
        self.header("content-type", "application/x-www-form-urlencoded")
    }

    fn provider_with(&self, key: &str) -> Provider {
        let provider = self.preset.provider(&self.setup.clone().key(key));
        provider
            .unwrap_or_else(|error| panic!("{:?}: {error}", self.preset))
            .clock(|| NOW_RFC3339.parse::<Timestamp>().unwrap())
    }
}

fn setup_of(preset: Preset) -> Setup {
    if preset.url_secret_role().is_some() {
        Setup::new().url_secret(URL_SECRET)
    } else {
        Setup::new()
    }
}

/// Only a preset with a URL secret looks at the path.
fn at_secret_path(query: &str, mut request: Request<Bytes>) -> Request<Bytes> {
    let separator = if query.is_empty() { "" } else { "?" };
    *request.uri_mut() = format!("/webhook/{URL_SECRET}{separator}{query}")
        .parse()
        .unwrap();
    request
}

#[test]
fn each_documented_recipe_verifies_and_only_under_its_key() {
    let groups = [
        core::recipes,
        africa::recipes,
        banking::recipes,
        fields::recipes,
        keyed::recipes,
        software::recipes,
    ];
    let mut covered = BTreeSet::from(["mollie-classic", "mpesa"].map(str::to_owned));
    for recipe in groups.into_iter().flat_map(|group| group()) {
        let name = recipe.preset.name();
        recipe
            .provider_with(&recipe.key)
            .verify(&recipe.request)
            .unwrap_or_else(|error| panic!("{name}: {error}"));
        let other =
            recipe.provider_with(sender_of(recipe.preset, 0).key().unwrap().verifying_key());
        assert!(other.verify(&recipe.request).is_err(), "{name}");
        covered.insert(name.to_owned());
    }
    if let Some(vectors) = Vector::all() {
        covered.extend(
            vectors
                .into_iter()
                .filter(Vector::is_valid)
                .map(|vector| vector.provider),
        );
        assert_eq!(
            covered,
            Preset::all()
                .iter()
                .map(|preset| preset.name().to_owned())
                .collect()
        );
    }
}
