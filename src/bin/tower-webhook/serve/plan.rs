//! All that the file asks for, checked as far as that can be done without binding or connecting.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::path::Path;

use toml::Spanned;
use tower_http::csrf::CsrfLayer;
use tower_webhook::Proxy;
use tower_webhook::delivery::Scope;
use tower_webhook::inbox::Retention;

use super::alerts::Alerts;
use super::destinations::NamedDestination;
use super::log::LogFormat;
use super::schema::{self, Polling, Root};
use super::sources::Sources;
use super::tokens::{self, Token};
use super::{inbox_url, polling, secrets};
use crate::failure::{Blame, Result};
use crate::mappings::Mappings;
use crate::toml_file::{File, List, Snapshot, Span, Text};

pub(super) struct Plan {
    /// The files that it was made from.
    pub(super) files: Snapshot,
    pub(super) startup: StartupSettings,
    pub(super) admin: Option<Admin>,
    /// What to blame if the inbox cannot be opened.
    pub(super) inbox_location: String,
    pub(super) proxy: Option<Proxy>,
    pub(super) keeps_refused: bool,
    pub(super) polling: Polling,
    pub(super) sources: Sources,
    pub(super) mappings: Mappings,
    pub(super) destinations: Vec<NamedDestination>,
    pub(super) alerts: Alerts,
}

/// What a reload cannot change.
#[derive(Clone, PartialEq)]
pub(super) struct StartupSettings {
    pub(super) listen: String,
    pub(super) inbox: String,
    pub(super) log_format: LogFormat,
    pub(super) admin_listen: Option<String>,
    keep_bodies: Option<Span>,
    keep_history: Option<Span>,
    keep_refusals: Option<Span>,
}

#[derive(Clone, PartialEq)]
pub(super) struct Admin {
    pub(super) listen: String,
    /// Only a loopback address can do without.
    pub(super) password: Option<String>,
    pub(super) mask: Vec<String>,
    pub(super) is_read_only: bool,
    pub(super) trusted_origins: Vec<String>,
    pub(super) tokens: Vec<Token>,
}

impl Plan {
    /// Takes what it can from `files`, and the rest from the disk.
    pub(super) fn read(path: &Path, files: Snapshot) -> Result<Self> {
        let file = File::read_from(&files, path, format_args!("--config {}", path.display()))?;
        let root: Root = file.parse()?;
        let (inbox, inbox_location) = inbox_url::read(&file, &root)?;
        let listen = address(&file, "listen", root.listen.as_ref(), "127.0.0.1:3000")?;
        let admin = root.admin.as_ref().map(|admin| Admin::new(&file, admin, &listen, root.listen.as_ref()));
        let admin = admin.transpose()?;
        let startup = StartupSettings::new(&root, listen, inbox, admin.as_ref());
        let proxy = root
            .trusted_proxies
            .as_ref()
            .map(|proxies| Proxy::x_forwarded_for(&proxies.get_ref().0).blame(file.at("trusted_proxies", proxies)));
        let (proxy, mut names, mut destinations) = (proxy.transpose()?, HashSet::new(), Vec::new());
        let mut mappings = Mappings::default();
        let sources = Sources::read(&file, &root.source, &mut mappings)?;
        for destination in root.destination {
            destinations.push(NamedDestination::new(&file, destination, &mut names, &sources, &mappings)?);
        }
        if sources.is_empty() && destinations.is_empty() {
            return Err("it has no [[source]] and no [[destination]]").blame(file.name());
        }
        let polling = polling::settings(&file, root.polling.as_ref(), &sources)?;
        let alerts = Alerts::new(&file, &root.alert, root.alerting.as_ref())?;
        let keeps_refused = root.keep_refused.unwrap_or(true);
        Ok(Self {
            files,
            startup,
            admin,
            inbox_location,
            proxy,
            keeps_refused,
            polling,
            sources,
            mappings,
            destinations,
            alerts,
        })
    }

    pub(super) fn scopes(&self) -> impl Iterator<Item = Scope> {
        self.sources.iter().map(|source| source.scope().clone())
    }

    /// What looks like a mistake, and may be none.
    pub(super) fn doubts(&self) -> impl Iterator<Item = &str> {
        self.destinations.iter().flat_map(|destination| &destination.doubts).map(String::as_str)
    }

    pub(super) fn summary(&self) -> Vec<String> {
        let sources = self.sources.iter().map(|source| format!("source {}", source.scope()));
        let destinations = self.destinations.iter().map(|destination| match &destination.payments {
            Some(payments) => format!("destination {}, of payments{}", destination.name, payments.start_in_words()),
            None => format!("destination {}", destination.name),
        });
        sources
            .chain(destinations)
            .chain(self.alerts.summary())
            .chain([format!("the file is valid, to listen on {}", self.startup.listen)])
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

    pub(super) fn retention(&self) -> Retention {
        let retention = self.keep_bodies.iter().fold(Retention::new(), |retention, span| retention.bodies(span.0));
        let retention = self.keep_history.iter().fold(retention, |retention, span| retention.history(span.0));
        self.keep_refusals.iter().fold(retention, |retention, span| retention.refusals(span.0))
    }
}

impl Admin {
    fn new(file: &File, admin: &schema::Admin, public: &str, given_public: Option<&Text>) -> Result<Self> {
        let listen = address(file, "admin.listen", admin.listen.as_ref(), "127.0.0.1:3001")?;
        let password =
            secrets::text(file, "admin.password", admin.password_env.as_ref(), admin.password_file.as_ref())?;
        let mask = checked(file, "admin.mask", admin.mask.as_ref(), |name| {
            if name.trim().is_empty() { Err("a field's name is empty") } else { Ok(()) }
        })?;
        let trusted_origins = checked(file, "admin.trusted_origin", admin.trusted_origin.as_ref(), |origin| {
            let checked = CsrfLayer::new().add_trusted_origin(origin);
            checked.map(drop).map_err(|_| "expected an origin with no path, such as https://ops.example.com")
        })?;
        let tokens = tokens::read(file, &admin.token)?;
        let is_local =
            listen.starts_with("localhost:") || listen.parse().is_ok_and(|at: SocketAddr| at.ip().is_loopback());
        match (&admin.listen, given_public) {
            (Some(given), _) if collide(&listen, public) => {
                Err("it needs a port of its own").blame(file.at("admin.listen", given))
            }
            (None, Some(given)) if collide(&listen, public) => {
                Err(format!("the admin port is {listen}; choose another here or there")).blame(file.at("listen", given))
            }
            (Some(given), _) if !is_local && password.is_none() => {
                Err("other hosts can reach it, so it needs password_env or password_file")
                    .blame(file.at("admin.listen", given))
            }
            _ => Ok(Self { listen, password, mask, is_read_only: admin.read_only, trusted_origins, tokens }),
        }
    }
}

/// The items of a list that may be absent, if `check` passes each.
fn checked(
    file: &File,
    key: &str,
    list: Option<&Spanned<List>>,
    check: impl Fn(&str) -> std::result::Result<(), &'static str>,
) -> Result<Vec<String>> {
    let Some(list) = list else { return Ok(Vec::new()) };
    list.get_ref().0.iter().try_for_each(|item| check(item)).blame(file.at(key, list))?;
    Ok(list.get_ref().0.clone())
}

/// Whether binding one address would keep the other from being bound.
fn collide(one: &str, other: &str) -> bool {
    let parse = |address: &str| address.replace("localhost:", "127.0.0.1:").parse::<SocketAddr>();
    let covers = |wide: SocketAddr, narrow: SocketAddr| {
        wide.ip() == narrow.ip() || wide.ip().is_unspecified() && (wide.is_ipv6() || narrow.is_ipv4())
    };
    let is_shared = match (parse(one), parse(other)) {
        (Ok(one), Ok(other)) => one.port() == other.port() && (covers(one, other) || covers(other, one)),
        _ => one == other,
    };
    is_shared && !one.ends_with(":0")
}

/// A host's name is not looked up here, since a check must not use the network.
fn address(file: &File, key: &str, given: Option<&Text>, default: &str) -> Result<String> {
    let Some(given) = given else { return Ok(default.to_owned()) };
    let is_name = |host: &str| {
        host.starts_with(|c: char| c.is_ascii_alphabetic())
            && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.".contains(&byte))
    };
    let text = given.get_ref();
    let is_named = text.rsplit_once(':').is_some_and(|(host, port)| is_name(host) && port.parse::<u16>().is_ok());
    if is_named || text.parse::<SocketAddr>().is_ok() {
        return Ok(text.clone());
    }
    Err(format!("expected an address and a port, such as {default}")).blame(file.at(key, given))
}
