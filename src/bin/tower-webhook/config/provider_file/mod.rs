//! A provider that is declared in TOML. `docs/provider-files.md` describes the format.
//!
//! The file is read into a [`schema`]. Its [`signature`] table, with a [`locator`] and a message
//! [`template`], becomes a [`scheme`], and its [`event`] table says how events are identified. Its
//! [`payments`] table says what they mean for the money.

mod event;
mod joins;
mod locator;
mod payments;
mod schema;
mod scheme;
mod selector;
mod signature;
mod template;
mod values;

use std::collections::HashSet;
use std::fmt::Display;
use std::path::Path;

use http::header::CONTENT_TYPE;
use tower_webhook::delivery::{Environment, Payload, Reply};
use tower_webhook::payments::Mapping;
use tower_webhook::provider::KeySource;
use tower_webhook::providers::{Preset, UrlSecretRole};
use tower_webhook::signature::{Key, Scheme};
use tower_webhook::testing::{Draft, Sender};
use tower_webhook::{ConfigError, Provider};

use self::event::EventReader;
use self::payments::{Checks, PaymentReader};
use self::schema::{Acknowledgement, Root};
use self::values::SignatureType;
use super::toml_file::File;
use crate::failure::{Blame, Result};

pub(crate) struct ProviderFile {
    file: File,
    root: Root,
    /// `None` if the provider signs nothing.
    scheme: Option<Scheme>,
    events: EventReader,
    payments: Option<PaymentReader>,
}

impl ProviderFile {
    /// Reads and checks the file. `named_by` is the flag or key to blame if it cannot be opened.
    pub(crate) fn read(path: &Path, named_by: impl Display) -> Result<Self> {
        Self::of(File::read(path, named_by)?)
    }

    pub(crate) fn of(file: File) -> Result<Self> {
        let root: Root = file.parse()?;
        let (name, location) = (root.name.get_ref(), file.at("name", &root.name));
        if Preset::named(name).is_some() {
            return Err(
                "a preset has this name, and their events would be mixed up; choose another",
            )
            .blame(location);
        }
        let mut names = HashSet::new();
        if let Some(sample) = root
            .sample
            .iter()
            .find(|sample| !names.insert(sample.name.get_ref()))
        {
            return Err("an earlier sample has this name")
                .blame(file.at("sample.name", &sample.name));
        }
        // The library checks a name only as part of a provider.
        let unsigned = Provider::insecure_unsigned(name, ["192.0.2.1"]).blame(location)?;
        let (scheme, signed, joins) = scheme::read(&file, &root)?;
        let events = EventReader::new(&file, root.event.clone(), &signed)?;
        let signature_type = root.signature.get_ref().r#type;
        let checks = Checks {
            signed: &signed,
            joins: &joins,
            signature_type,
            has_url_secret: root.url_secret,
        };
        let payments = root
            .payments
            .as_ref()
            .map(|table| PaymentReader::new(&file, table, &checks));
        let declared = Self {
            payments: payments.transpose()?,
            file,
            root,
            scheme,
            events,
        };
        if declared.scheme.is_none() {
            // Such a provider is made from its addresses, so a mistake in them must be found first.
            drop(declared.complete(unsigned)?);
        }
        Ok(declared)
    }

    /// A sentence for each value that `[event]` or `[payments]` names and `payload` lacks.
    pub(crate) fn absent_values(&self, payload: &Payload) -> Vec<String> {
        let claims = self.events.claims(payload);
        let of_payments = self
            .payments
            .iter()
            .flat_map(|reader| reader.absent_values(claims.as_ref().unwrap_or(payload)));
        self.events
            .absent_values(&self.file, payload)
            .into_iter()
            .chain(of_payments)
            .collect()
    }

    /// `None` if the file has no `[payments]`.
    pub(crate) fn payments(&self) -> Option<Mapping> {
        self.payments
            .clone()
            .map(|reader| reader.into_mapping(self.name(), self.events.clone()))
    }

    pub(crate) fn text(&self) -> &str {
        self.file.text()
    }

    pub(crate) fn name(&self) -> &str {
        self.root.name.get_ref()
    }

    /// Refuses a name that was given beside the file, unless it is the file's own.
    pub(crate) fn check_name(&self, name: &str) -> std::result::Result<(), String> {
        if name.trim().eq_ignore_ascii_case(self.name()) {
            return Ok(());
        }
        Err(format!(
            "{} declares {}; give that name or none",
            self.file.name(),
            self.name()
        ))
    }

    pub(crate) fn scheme(&self) -> Option<&Scheme> {
        self.scheme.as_ref()
    }

    pub(crate) fn url_secret_role(&self) -> Option<UrlSecretRole> {
        self.root.url_secret.then_some(if self.scheme.is_some() {
            UrlSecretRole::BesideKey
        } else {
            UrlSecretRole::Key
        })
    }

    /// Each sample's name and body.
    pub(crate) fn samples(&self) -> impl Iterator<Item = (&str, &str)> {
        self.root
            .sample
            .iter()
            .map(|sample| (sample.name.get_ref().as_str(), sample.body.as_str()))
    }

    pub(crate) fn fetches_keys(&self) -> bool {
        self.root.jwks_url().is_some()
    }

    /// A provider that only verifies, to be given to [`complete`](Self::complete). With a `key` it
    /// fetches none.
    pub(crate) fn verifier(
        &self,
        key: Option<Key>,
        url: Option<&str>,
        url_secret: Option<&str>,
    ) -> std::result::Result<Provider, ConfigError> {
        let Some(scheme) = self.scheme.clone() else {
            return match (url_secret, &self.root.allow) {
                (Some(secret), _) => Provider::with_url_secret(self.name(), secret),
                (None, Some(addresses)) => {
                    Provider::insecure_unsigned(self.name(), &addresses.get_ref().0)
                }
                // Only a sender is made with neither, and it checks nothing.
                (None, None) => Provider::insecure_unsigned(self.name(), ["192.0.2.1"]),
            };
        };
        // A token can name the URL as its audience.
        let is_token = self.root.signature.get_ref().r#type == SignatureType::Jwt;
        let scheme = url
            .filter(|_| is_token || scheme.signs_url())
            .into_iter()
            .fold(scheme, Scheme::public_url);
        match (key, self.root.jwks_url()) {
            (None, Some(url)) => {
                Provider::with_key_source(self.name(), scheme, KeySource::jwks(url.get_ref())?)
            }
            (key, _) => Provider::new(self.name(), scheme, key.unwrap_or_else(|| "".into())),
        }
    }

    /// Adds all that the file says besides how to verify.
    pub(crate) fn complete(&self, mut provider: Provider) -> Result<Provider> {
        let (file, root) = (&self.file, &self.root);
        if let Some(addresses) = &root.allow {
            provider = provider
                .allow(&addresses.get_ref().0)
                .blame(file.at("allow", addresses))?;
        }
        if let Some(names) = &root.keep_headers {
            provider = provider
                .keep_headers(&names.get_ref().0)
                .blame(file.at("keep_headers", names))?;
        }
        let provider = root
            .body_limit
            .into_iter()
            .map(usize::from)
            .fold(provider, Provider::body_limit);
        let provider = root
            .retry_span
            .iter()
            .map(|span| span.0)
            .fold(provider, Provider::retry_span);
        self.events.apply(
            file,
            root.acknowledgement.iter().fold(provider, acknowledge),
        )
    }

    /// Starts a delivery from the sample named `event`.
    pub(crate) fn sample(
        &self,
        sender: &Sender,
        event: &str,
    ) -> std::result::Result<Draft, String> {
        let samples = &self.root.sample;
        let Some(sample) = samples.iter().find(|sample| sample.name.get_ref() == event) else {
            let known: Vec<_> = samples
                .iter()
                .map(|sample| sample.name.get_ref().as_str())
                .collect();
            return Err(if known.is_empty() {
                format!(
                    "{} has no [[sample]]; add one, or use --body",
                    self.file.name()
                )
            } else {
                format!("there is no such sample; there are: {}", known.join(", "))
            });
        };
        let draft = sender.body(sample.body.as_str());
        let draft = sample.headers.iter().fold(draft, |draft, (name, value)| {
            draft.header(name.as_ref(), value)
        });
        let is_test = sender.provider().scope().environment() == Environment::Sandbox;
        Ok(if is_test {
            self.events.mark_as_test(draft)
        } else {
            draft
        })
    }
}

fn acknowledge(provider: Provider, table: &Acknowledgement) -> Provider {
    let status = table.status.0;
    let reply = table.body.as_ref().map_or(Reply::empty(status), |body| {
        Reply::text(body).with_status(status)
    });
    let reply = table.content_type.iter().fold(reply, |reply, value| {
        reply.with_header(CONTENT_TYPE, value.0.clone())
    });
    let provider = table
        .within
        .iter()
        .map(|span| span.0)
        .fold(provider, Provider::answer_within);
    if table.only_this_status {
        provider.delivered_only_on(status)
    } else {
        provider
    }
    .acknowledge_with(reply)
}
