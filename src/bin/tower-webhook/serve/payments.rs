//! Destinations with `payments = true`, and what the `payments` command reads of the file.

use std::path::Path;

use tower_webhook::inbox::{self, Filter, Inbox, Worker};

use super::filter::EventFilter;
use super::plan::Plan;
use super::sources::{self, Source, Sources};
use super::{inbox_url, schema};
use crate::definition::Definition;
use crate::failure::{Blame, Failure, Result};
use crate::mappings::{self, Mappings};
use crate::toml_file::File;

pub(super) struct PaymentsConsumer {
    /// Where it starts if it is new. An empty inbox needs none.
    start: Option<Start>,
    location: String,
}

enum Start {
    Beginning,
    /// An empty name is the default consumer's.
    TakeOver(String),
}

impl PaymentsConsumer {
    /// `None` for a destination of events.
    pub(super) fn new(file: &File, settings: &schema::Destination) -> Result<Option<Self>> {
        let start = settings.start.as_ref().map(|start| file.at("destination.start", start));
        let take_over = settings.take_over.as_ref().map(|name| (name, file.at("destination.take_over", name)));
        if !settings.payments {
            let location = start.or(take_over.map(|(_, location)| location));
            return location.map_or(Ok(None), |location| Err("it needs `payments = true`").blame(location));
        }
        if let Some(events) = &settings.events {
            return Err("with `payments = true` it gets changes, and needs every event for those; delete this line")
                .blame(file.at("destination.events", events));
        }
        if let Some(envelope) = &settings.envelope {
            return Err("with `payments = true` the signed body names the account and environment; delete this line")
                .blame(file.at("destination.envelope", envelope));
        }
        let start = match (start, take_over) {
            (Some(_), Some((_, location))) => return Err("give this or start, not both").blame(location),
            (None, Some((name, location))) if *name == settings.name => {
                return Err("it names this destination; a consumer of payments needs a new name").blame(location);
            }
            (None, Some((name, _))) => Some(Start::TakeOver(name.get_ref().clone())),
            (start, None) => start.map(|_| Start::Beginning),
        };
        Ok(Some(Self { start, location: file.at("destination", &settings.name) }))
    }

    /// Refuses sources whose payments cannot be read, and gives a doubt for each that has none to give.
    pub(super) fn check_sources(
        &self,
        filter: &EventFilter,
        sources: &Sources,
        mappings: &Mappings,
    ) -> Result<Vec<String>> {
        let (mut has_mapped, mut doubts) = (false, Vec::new());
        for scope in filter.reaching(sources).map(Source::scope) {
            if mappings.maps(scope)? {
                has_mapped = true;
            } else {
                doubts.push(format!("{}: it gets nothing from {scope}, whose payments are not mapped", self.location));
            }
        }
        // A file without sources forwards the payments of an application's events.
        if sources.is_empty() {
            has_mapped = filter.providers().is_none_or(|names| names.iter().any(|name| mappings::is_built_in(name)));
        }
        if !has_mapped {
            return Err("it can match no source whose payments are mapped, so it would get nothing; `tower-webhook \
                        providers --payments` lists the presets, and a provider file needs [payments]")
            .blame(&self.location);
        }
        Ok(doubts)
    }

    pub(super) fn apply(&self, worker: Worker) -> Worker {
        match &self.start {
            Some(Start::Beginning) => worker.from_the_beginning(),
            Some(Start::TakeOver(name)) => worker.take_over_from(name),
            None => worker,
        }
    }

    pub(super) fn start_in_words(&self) -> String {
        match &self.start {
            Some(Start::Beginning) => ", from the beginning".to_owned(),
            Some(Start::TakeOver(name)) if name.is_empty() => ", taking over from the default consumer".to_owned(),
            Some(Start::TakeOver(name)) => format!(", taking over from {name}"),
            None => String::new(),
        }
    }
}

/// Adds the option by which a mapping learns that the source's URL has a secret. That needs no secret to be read.
pub(super) fn with_implied(
    mut options: Vec<(String, String)>,
    source: &schema::Source,
    definition: &Definition,
) -> Vec<(String, String)> {
    const OPTION: &str = "callback-url";
    let has_secret =
        source.url_secret_env.iter().chain(&source.url_secret_file).any(|list| !list.get_ref().0.is_empty());
    let takes_it = matches!(definition, Definition::Preset(preset) if preset.options().any(|name| name == OPTION));
    if has_secret && takes_it && options.iter().all(|(name, _)| name != OPTION) {
        options.push((OPTION.to_owned(), "secret".to_owned()));
    }
    options
}

/// Says in the file's terms that a destination lacks a start, if that is why it could not subscribe.
pub(super) async fn explain(inbox: &Inbox, plan: &Plan, error: inbox::Error) -> Failure {
    if error.kind() != inbox::ErrorKind::Config {
        return error.into();
    }
    let has_events = inbox.list(&Filter::new(), 1).await.is_ok_and(|events| !events.is_empty());
    let Some(known) = inbox.consumers().await.ok().filter(|_| has_events) else { return error.into() };
    let new = plan.destinations.iter().filter(|one| known.iter().all(|known| known.name() != Some(&one.name)));
    match new.filter_map(|destination| destination.payments.as_ref()).find(|payments| payments.start.is_none()) {
        Some(PaymentsConsumer { location, .. }) => Failure::usage(format_args!(
            "{location}: it is new and the inbox has events, so say where it starts: `start = \"beginning\"` books \
             them all, and `take_over = \"NAME\"` only what the consumer NAME has not booked"
        )),
        None => error.into(),
    }
}

/// A configuration file, read without its keys and secrets.
pub(crate) struct ServedFile {
    file: File,
    root: schema::Root,
}

impl ServedFile {
    pub(crate) fn read(path: &Path) -> Result<Self> {
        let file = File::read(path, format_args!("--config {}", path.display()))?;
        Ok(Self { root: file.parse()?, file })
    }

    /// The inbox's URL, and what to blame if it cannot be used.
    pub(crate) fn inbox(&self) -> Result<(String, String)> {
        inbox_url::read(&self.file, &self.root)
    }

    pub(crate) fn mappings(&self) -> Result<Mappings> {
        let mut mappings = Mappings::default();
        for table in &self.root.source {
            let (definition, _) = sources::definition(&self.file, table)?;
            sources::add_mapping(&self.file, table.get_ref(), &definition, &mut mappings);
        }
        Ok(mappings)
    }
}
