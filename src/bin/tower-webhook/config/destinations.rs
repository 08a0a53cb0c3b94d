//! The services to which events, or the changes of payments, are forwarded.

use std::collections::HashSet;

use http::StatusCode;
use tower_webhook::inbox::{Destination, Inbox, Worker};

use super::filter::EventFilter;
use super::mappings::{self, Mappings};
use super::sources::{Source, Sources};
use super::toml_file::File;
use super::{schema, secrets};
use crate::failure::{Blame, Result, blame_url_or};
use crate::output;

pub(crate) struct NamedDestination {
    pub(crate) name: String,
    pub(crate) doubts: Vec<String>,
    /// `None` if it gets events.
    pub(crate) payments: Option<PaymentsConsumer>,
    filter: EventFilter,
    destination: Destination,
    settings: schema::Destination,
}

impl NamedDestination {
    pub(super) fn new(
        file: &File,
        settings: schema::Destination,
        earlier_names: &mut HashSet<String>,
        sources: &Sources,
        mappings: &Mappings,
    ) -> Result<Self> {
        let name = settings.name.get_ref().clone();
        let location = file.at("destination.name", &settings.name);
        Worker::check_name(&name).blame(&location)?;
        if !earlier_names.insert(name.clone()) {
            return Err("an earlier destination has this name").blame(location);
        }
        check_bounds(file, &settings)?;
        let payments = PaymentsConsumer::new(file, &settings)?;
        let filter = EventFilter::new(file, &settings, sources)?;
        let destination = destination(file, &settings)?;
        let mut doubts = filter.doubts(file, &settings, sources);
        if let Some(payments) = &payments {
            doubts.extend(payments.check_sources(&filter, sources, mappings)?);
        } else if let (None, Some(several)) = (&settings.envelope, filter.mixes(sources)) {
            return Err(format!(
                "it can get events of several {several}, which only the envelope signs; add `envelope = true`, or \
                 `envelope = false` to keep the exact body and have them in unsigned headers"
            ))
            .blame(file.at("destination", &settings.name));
        }
        Ok(Self {
            name,
            doubts,
            payments,
            filter,
            destination,
            settings,
        })
    }

    pub(crate) fn worker(&self, inbox: &Inbox, idle_connections: usize) -> Worker {
        let settings = &self.settings;
        let destination = self
            .destination
            .clone()
            .max_idle_connections(idle_connections);
        let worker = self.filter.apply(match &self.payments {
            Some(payments) => {
                payments.apply(inbox.consumer(&self.name).forward_payments(destination))
            }
            None => inbox.consumer(&self.name).forward(destination),
        });
        let worker = settings
            .concurrency
            .iter()
            .map(|jobs| *jobs.get_ref())
            .fold(worker, Worker::concurrency);
        let worker = settings
            .lease
            .iter()
            .map(|span| span.get_ref().0)
            .fold(worker, Worker::lease);
        let worker = settings
            .max_attempts
            .into_iter()
            .map(Into::into)
            .fold(worker, Worker::max_attempts);
        let worker = settings.rate_limit.iter().fold(worker, |worker, rate| {
            worker.rate_limit(rate.count, rate.period)
        });
        let worker = if settings.strict_order {
            worker.strict_order()
        } else {
            worker
        };
        match settings
            .backoff
            .as_ref()
            .map(|pauses| &pauses.get_ref()[..])
        {
            Some([first, longest]) => worker.backoff(first.0, longest.0),
            _ => worker,
        }
    }
}

/// Refuses a setting that the library would cut.
fn check_bounds(file: &File, settings: &schema::Destination) -> Result {
    let most = Worker::MAX_CONCURRENCY;
    if let Some(jobs) = settings
        .concurrency
        .as_ref()
        .filter(|jobs| !(1..=most).contains(jobs.get_ref()))
    {
        return Err(format!("expected 1 to {most}"))
            .blame(file.at("destination.concurrency", jobs));
    }
    if let Some(timeout) = settings
        .timeout
        .as_ref()
        .filter(|span| span.get_ref().0 > Destination::MAX_TIMEOUT)
    {
        let longest = output::span(Destination::MAX_TIMEOUT);
        return Err(format!("expected at most {longest}"))
            .blame(file.at("destination.timeout", timeout));
    }
    if let Some(lease) = settings
        .lease
        .as_ref()
        .filter(|span| span.get_ref().0 < Worker::MIN_LEASE)
    {
        return Err(format!("expected at least {:?}", Worker::MIN_LEASE))
            .blame(file.at("destination.lease", lease));
    }
    match &settings.backoff {
        Some(pauses) if !matches!(pauses.get_ref()[..], [first, longest] if first.0 <= longest.0) =>
        {
            let problem = r#"expected the first pause and the longest, such as ["5s", "6h"]"#;
            Err(problem).blame(file.at("destination.backoff", pauses))
        }
        _ => Ok(()),
    }
}

fn destination(file: &File, settings: &schema::Destination) -> Result<Destination> {
    let table = file.at("destination", &settings.name);
    let (url, url_location) = secrets::url(
        file,
        "destination.url",
        settings.url.as_ref(),
        settings.url_env.as_ref(),
        &table,
    )?;
    let mut keys = secrets::keys(
        file,
        "destination.key",
        settings.key_env.as_ref(),
        settings.key_file.as_ref(),
    )?
    .into_iter();
    let first = keys
        .next()
        .ok_or("it needs key_env or key_file")
        .blame(table)?;
    let destination = Destination::new(&url, first.content.key());
    let destination = blame_url_or(destination, url_location, first.location)?;
    let mut destination = keys.try_fold(destination, |destination, other| {
        destination
            .also_key(other.content.key())
            .blame(other.location)
    })?;

    if let Some(codes) = &settings.permanent_statuses {
        let failure = |&code| {
            StatusCode::from_u16(code)
                .ok()
                .filter(|_| (300..600).contains(&code))
        };
        let statuses = codes
            .get_ref()
            .iter()
            .map(failure)
            .collect::<Option<Vec<_>>>()
            .ok_or("expected 300 to 599");
        destination = destination
            .permanent_statuses(statuses.blame(file.at("destination.permanent_statuses", codes))?);
    }
    let destination = settings
        .timeout
        .iter()
        .map(|span| span.get_ref().0)
        .fold(destination, Destination::timeout);
    Ok(
        if settings
            .envelope
            .as_ref()
            .is_some_and(|is_wanted| *is_wanted.get_ref())
        {
            destination.envelope()
        } else {
            destination
        },
    )
}

pub(crate) struct PaymentsConsumer {
    /// Where it starts if it is new. An empty inbox needs none.
    pub(crate) start: Option<Start>,
    pub(crate) location: String,
}

pub(crate) enum Start {
    Beginning,
    /// An empty name is the default consumer's.
    TakeOver(String),
}

impl PaymentsConsumer {
    /// `None` for a destination of events.
    pub(super) fn new(file: &File, settings: &schema::Destination) -> Result<Option<Self>> {
        let start = settings
            .start
            .as_ref()
            .map(|start| file.at("destination.start", start));
        let take_over = settings
            .take_over
            .as_ref()
            .map(|name| (name, file.at("destination.take_over", name)));
        if !settings.payments {
            let location = start.or(take_over.map(|(_, location)| location));
            return location.map_or(Ok(None), |location| {
                Err("it needs `payments = true`").blame(location)
            });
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
            (Some(_), Some((_, location))) => {
                return Err("give this or start, not both").blame(location);
            }
            (None, Some((name, location))) if *name == settings.name => {
                return Err("it names this destination; a consumer of payments needs a new name")
                    .blame(location);
            }
            (None, Some((name, _))) => Some(Start::TakeOver(name.get_ref().clone())),
            (start, None) => start.map(|_| Start::Beginning),
        };
        Ok(Some(Self {
            start,
            location: file.at("destination", &settings.name),
        }))
    }

    /// Refuses sources whose payments cannot be read, and gives a doubt for each that has none to
    /// give.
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
                doubts.push(format!(
                    "{}: it gets nothing from {scope}, whose payments are not mapped",
                    self.location
                ));
            }
        }
        // A file without sources forwards the payments of an application's events.
        if sources.is_empty() {
            has_mapped = filter
                .providers()
                .is_none_or(|names| names.iter().any(|name| mappings::is_built_in(name)));
        }
        if !has_mapped {
            return Err("it can match no source whose payments are mapped, so it would get nothing; `tower-webhook \
                        providers --payments` lists the presets, and a provider file needs [payments]")
            .blame(&self.location);
        }
        Ok(doubts)
    }

    pub(crate) fn apply(&self, worker: Worker) -> Worker {
        match &self.start {
            Some(Start::Beginning) => worker.from_the_beginning(),
            Some(Start::TakeOver(name)) => worker.take_over_from(name),
            None => worker,
        }
    }

    pub(super) fn start_in_words(&self) -> String {
        match &self.start {
            Some(Start::Beginning) => ", from the beginning".to_owned(),
            Some(Start::TakeOver(name)) if name.is_empty() => {
                ", taking over from the default consumer".to_owned()
            }
            Some(Start::TakeOver(name)) => format!(", taking over from {name}"),
            None => String::new(),
        }
    }
}
