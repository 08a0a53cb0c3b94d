//! All that the file asks for, checked as far as that can be done without binding or connecting.

use std::collections::HashSet;
use std::path::Path;

use tower_webhook::Proxy;
use tower_webhook::delivery::Scope;
use tower_webhook::inbox::{self, Filter, Inbox, Retention};

use super::admin::{Admin, address};
use super::alerts::Alerts;
use super::destinations::{NamedDestination, PaymentsConsumer};
use super::inbox_url;
use super::mappings::Mappings;
use super::polling::Pollers;
use super::schema::{self, LogFormat, Root};
use super::sources::{self, Sources};
use super::toml_file::{File, Snapshot, Span};
use crate::failure::{Blame, Failure, Result};

pub(crate) struct Plan {
    /// The files that it was made from.
    pub(crate) files: Snapshot,
    pub(crate) startup: StartupSettings,
    pub(crate) admin: Option<Admin>,
    /// What to blame if the inbox cannot be opened.
    pub(crate) inbox_location: String,
    pub(crate) proxy: Option<Proxy>,
    pub(crate) keeps_refused: bool,
    pub(crate) pollers: Pollers,
    pub(crate) sources: Sources,
    pub(crate) mappings: Mappings,
    pub(crate) destinations: Vec<NamedDestination>,
    pub(crate) alerts: Alerts,
}

/// What a reload cannot change.
#[derive(Clone, PartialEq)]
pub(crate) struct StartupSettings {
    pub(crate) listen: String,
    pub(crate) inbox: String,
    pub(crate) log_format: LogFormat,
    pub(super) admin_listen: Option<String>,
    keep_bodies: Option<Span>,
    keep_history: Option<Span>,
    keep_refusals: Option<Span>,
}

impl Plan {
    /// Takes what it can from `files`, and the rest from the disk.
    pub(crate) fn read(path: &Path, files: Snapshot) -> Result<Self> {
        let file = File::read_from(&files, path, format_args!("--config {}", path.display()))?;
        let root: Root = file.parse()?;
        let (inbox, inbox_location) = inbox_url::read(&file, &root)?;
        let listen = address(&file, "listen", root.listen.as_ref(), "127.0.0.1:3000")?;
        let admin = root
            .admin
            .as_ref()
            .map(|admin| Admin::new(&file, admin, &listen, root.listen.as_ref()));
        let admin = admin.transpose()?;
        let startup = StartupSettings::new(&root, listen, inbox, admin.as_ref());
        let proxy = root.trusted_proxies.as_ref().map(|proxies| {
            Proxy::x_forwarded_for(&proxies.get_ref().0).blame(file.at("trusted_proxies", proxies))
        });
        let (proxy, mut names, mut destinations) = (proxy.transpose()?, HashSet::new(), Vec::new());
        let mut mappings = Mappings::default();
        let sources = Sources::read(&file, &root.source, &mut mappings)?;
        for destination in root.destination {
            destinations.push(NamedDestination::new(
                &file,
                destination,
                &mut names,
                &sources,
                &mappings,
            )?);
        }
        if sources.is_empty() && destinations.is_empty() {
            return Err("it has no [[source]] and no [[destination]]").blame(file.name());
        }
        let clients = sources
            .iter()
            .filter_map(|source| source.poller.clone())
            .collect();
        let pollers = Pollers::new(&file, root.polling.as_ref(), clients)?;
        let alerts = Alerts::new(&file, &root.alert, root.alerting.as_ref())?;
        let keeps_refused = root.keep_refused.unwrap_or(true);
        Ok(Self {
            files,
            startup,
            admin,
            inbox_location,
            proxy,
            keeps_refused,
            pollers,
            sources,
            mappings,
            destinations,
            alerts,
        })
    }

    pub(crate) fn scopes(&self) -> impl Iterator<Item = Scope> {
        self.sources.iter().map(|source| source.scope().clone())
    }

    /// What looks like a mistake, and may be none.
    pub(crate) fn doubts(&self) -> impl Iterator<Item = &str> {
        self.destinations
            .iter()
            .flat_map(|destination| &destination.doubts)
            .map(String::as_str)
    }

    pub(crate) fn summary(&self) -> Vec<String> {
        let sources = self
            .sources
            .iter()
            .map(|source| format!("source {}", source.scope()));
        let destinations =
            self.destinations
                .iter()
                .map(|destination| match &destination.payments {
                    Some(payments) => format!(
                        "destination {}, of payments{}",
                        destination.name,
                        payments.start_in_words()
                    ),
                    None => format!("destination {}", destination.name),
                });
        sources
            .chain(destinations)
            .chain(self.alerts.summary())
            .chain([format!(
                "the file is valid, to listen on {}",
                self.startup.listen
            )])
            .collect()
    }
}

impl StartupSettings {
    fn new(root: &Root, listen: String, inbox: String, admin: Option<&Admin>) -> Self {
        Self {
            admin_listen: admin.map(|admin| admin.listen.clone()),
            listen,
            inbox,
            log_format: root.log_format,
            keep_bodies: root.keep_bodies,
            keep_history: root.keep_history,
            keep_refusals: root.keep_refusals,
        }
    }

    pub(crate) fn retention(&self) -> Retention {
        let retention = self
            .keep_bodies
            .iter()
            .fold(Retention::new(), |retention, span| retention.bodies(span.0));
        let retention = self
            .keep_history
            .iter()
            .fold(retention, |retention, span| retention.history(span.0));
        self.keep_refusals
            .iter()
            .fold(retention, |retention, span| retention.refusals(span.0))
    }
}

/// Says in the file's terms that a destination lacks a start, if that is why it could not
/// subscribe.
pub(crate) async fn explain(inbox: &Inbox, plan: &Plan, error: inbox::Error) -> Failure {
    if error.kind() != inbox::ErrorKind::Config {
        return error.into();
    }
    let has_events = inbox
        .list(&Filter::new(), 1)
        .await
        .is_ok_and(|events| !events.is_empty());
    let Some(known) = inbox.consumers().await.ok().filter(|_| has_events) else {
        return error.into();
    };
    let new = plan
        .destinations
        .iter()
        .filter(|one| known.iter().all(|known| known.name() != Some(&one.name)));
    match new
        .filter_map(|destination| destination.payments.as_ref())
        .find(|payments| payments.start.is_none())
    {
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
        Ok(Self {
            root: file.parse()?,
            file,
        })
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
