//! `listen`: receives one provider's deliveries, shows them, and can store and forward them.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use axum::middleware::{self, Next};
use axum::response::IntoResponse;
use http::StatusCode;
use serde_json::json;
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use tower_webhook::dedupe::MemoryStore;
use tower_webhook::delivery::Environment;
use tower_webhook::inbox::{self, Destination, Inbox, State};
use tower_webhook::layer::{Outcome, OutcomeKind};
use tower_webhook::{Delivery, Provider, Proxy, RejectionKind, Timestamp, WebhookLayer};

use super::shared::database::{self, NamedDatabase};
use super::shared::forward::ForwardFlags;
use super::shared::provider::EndpointFlags;
use crate::config::definition::{Definition, Endpoint};
use crate::config::inbox_url;
use crate::failure::{Blame, Failure, Result};
use crate::input;
use crate::output::{self, Colour, Format};
use crate::server::limits::ServerLimits;
use crate::server::spool::{ERRORS, Spool};
use crate::server::{listener, signals};

/// Receives deliveries on any path, and shows each with its verdict
///
/// Duplicates are acknowledged and not taken again. Test events are taken too, and marked. With
/// --inbox, events are stored before they are acknowledged, for workers that run elsewhere. With
/// --json, standard output has only the new events.
///
/// With --forward-to, events are stored and then posted to your server until it takes them. Without
/// --inbox, they are stored in a temporary one, which stays if your server has not taken them all.
#[derive(clap::Args)]
#[command(after_help = "\
Example, behind ngrok:
  tower-webhook listen --provider afriex-sandbox --key-file afriex.pem --trusted-proxy 127.0.0.1")]
pub(crate) struct Listen {
    #[command(flatten)]
    endpoint: EndpointFlags,
    /// The address to listen on; port 0 picks a free one
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:3000")]
    bind: String,
    /// Accepts these addresses alone, in place of the provider's
    #[arg(long, value_name = "CIDR")]
    allow: Vec<String>,
    /// Believes X-Forwarded-For from these peers
    #[arg(long, value_name = "CIDR")]
    trusted_proxy: Vec<String>,
    /// The public URL, where the provider signs it
    #[arg(long)]
    url: Option<String>,
    /// An environment variable with the token for Meta's handshake
    #[arg(long, value_name = "NAME")]
    verify_token_env: Option<String>,
    /// Stores the events in this database: sqlite://FILE or postgres://…; the variable DATABASE_URL
    /// is not read
    #[arg(long, value_name = "URL")]
    inbox: Option<String>,
    /// Keeps what fails verification, for `inbox refusals` and `inbox reverify` [default: true,
    /// with --inbox]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    keep_refused: Option<bool>,
    #[command(flatten)]
    forward: ForwardFlags,
    /// The merchant or tenant that these events belong to
    #[arg(long, value_name = "NAME", value_parser = input::not_empty())]
    account: Option<String>,
    /// Marks all the events as tests, as a test key does by itself
    #[arg(long)]
    sandbox: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    limits: ServerLimits,
}

impl Listen {
    pub(crate) async fn run(self) -> Result {
        let definition = self.endpoint.chosen.definition()?;
        let (provider, proxy) = (self.provider(&definition)?, self.proxy()?);
        let named = self
            .inbox
            .as_deref()
            .filter(|url| !url.is_empty())
            .map(NamedDatabase::from_flag);
        let keeps_refused = self.keep_refused.unwrap_or(named.is_some());
        if keeps_refused && named.is_none() {
            return Err("it needs an inbox; add --inbox").blame("--keep-refused");
        }
        let destination = self.forward.destination()?;
        if provider.scope().environment() == Environment::Production {
            self.forward.check_for_both_environments()?;
        }
        let listener = TcpListener::bind(&self.bind)
            .await
            .blame(format_args!("--bind {}", self.bind))?;
        let address = listener.local_addr().map_err(Failure::failed)?;
        let mut inbox = None;
        if let Some(named) = &named {
            inbox = Some(Inbox::connect(&named.url).await.blame(named.source())?);
        }
        // Forwarding needs an inbox for its retries and its order. This one is removed once all is
        // forwarded.
        let mut scratch = (inbox.is_none() && destination.is_some())
            .then(tempfile::tempdir)
            .transpose()
            .map_err(Failure::failed)?;
        let scratch_url = scratch
            .as_ref()
            .map(|folder| inbox_url::of_sqlite_path(&folder.path().join("inbox.db")));
        if let Some(url) = &scratch_url {
            inbox = Some(Inbox::connect(url).await?);
        }
        let (stop, mut forwarding) = (CancellationToken::new(), None);
        if let Some((inbox, destination)) = inbox.as_ref().zip(destination) {
            forwarding =
                Some(Forwarding::start(inbox, &provider, destination, stop.clone()).await?);
        }
        let interrupted = signals::interrupted().map_err(Failure::failed)?;
        ERRORS.line(format!("listening on http://{address}"));
        match &named {
            Some(named) => ERRORS.line(format!("events are stored in the inbox {named}")),
            None if self.inbox.is_none()
                && std::env::var_os(database::VARIABLE).is_some_and(|url| !url.is_empty()) =>
            {
                ERRORS.line(format!(
                    "nothing is stored in {}; to store events, add --inbox",
                    database::VARIABLE
                ));
            }
            None => {}
        }

        // Strangers could otherwise keep it busy diagnosing.
        let is_private = address.ip().is_loopback() && (proxy.is_none() || named.is_none());
        let layer = proxy.into_iter().fold(
            WebhookLayer::new(provider).accept_test_events(),
            WebhookLayer::behind,
        );
        let layer = layer.hint_interval(if is_private {
            Duration::ZERO
        } else {
            Duration::from_secs(1)
        });
        let (broken, output_broke) = oneshot::channel();
        let screen = Screen::new(self.format, |error| _ = broken.send(error));
        let app = match &inbox {
            Some(inbox) if keeps_refused => {
                storing(inbox, layer.keep_refused(inbox.refusals()), screen.clone())
            }
            Some(inbox) => storing(inbox, layer.discard_refused(), screen.clone()),
            None => printing(layer, screen.clone()),
        };
        let app = withholding_consent(app, definition);

        let server = tokio::spawn(listener::serve(listener, app, self.limits, stop.clone()));
        let mut result = tokio::select! {
            () = interrupted => Ok(()),
            Ok(error) = output_broke => Err(Failure::of_output(error)),
        };
        stop.cancel();
        let _ = server.await;
        if let Some(forwarding) = forwarding {
            let left = forwarding.finish().await;
            if let Some((folder, url)) = scratch
                .as_mut()
                .zip(scratch_url)
                .filter(|_| !matches!(left, Ok(Some(0))))
            {
                folder.disable_cleanup(true);
                ERRORS.line(format!(
                    "to forward the rest, run this again with --inbox {url}"
                ));
            }
            result = result.and(left.map(drop));
        }
        if let Some(inbox) = inbox {
            let _ = tokio::time::timeout(Duration::from_secs(3), inbox.close()).await;
        }
        screen.finish().await;
        result
    }

    fn provider(&self, definition: &Definition) -> Result<Provider> {
        let verify_token = self
            .verify_token_env
            .as_ref()
            .map(|name| input::variable("--verify-token-env", name))
            .transpose()?;
        let endpoint = Endpoint {
            verify_token,
            ..self.endpoint.options.endpoint(self.url.as_deref())
        };
        let secrets = self.endpoint.receivers_secrets(definition)?;
        let mut provider = definition.provider(&endpoint, &secrets)?;
        if !self.allow.is_empty() {
            provider = provider.allow(&self.allow).blame("--allow")?;
        }
        if self.sandbox || provider.has_test_key() && secrets.keys.len() == 1 {
            provider = provider.environment(Environment::Sandbox);
        }
        Ok(self.account.iter().fold(provider, Provider::account))
    }

    fn proxy(&self) -> Result<Option<Proxy>> {
        (!self.trusted_proxy.is_empty())
            .then(|| Proxy::x_forwarded_for(&self.trusted_proxy).blame("--trusted-proxy"))
            .transpose()
    }
}

/// On a path where an acknowledgement would approve a payment, the sender is left to apply the
/// merchant's own default.
fn withholding_consent(app: Router, definition: Definition) -> Router {
    let definition = std::sync::Arc::new(definition);
    app.layer(middleware::from_fn(move |request: Request, next: Next| {
        let asks_consent = definition.asks_consent_on(request.uri().path());
        async move {
            if asks_consent {
                StatusCode::NOT_FOUND.into_response()
            } else {
                next.run(request).await
            }
        }
    }))
}

fn storing(inbox: &Inbox, layer: WebhookLayer, screen: Screen) -> Router {
    Router::new()
        .fallback_service(inbox.service())
        .layer(layer.on_outcome(move |outcome| screen.show(outcome)))
        .with_state(())
}

/// The printed line is the only record, so an event that could not be printed is not acknowledged.
fn printing(layer: WebhookLayer, screen: Screen) -> Router {
    let others = screen.clone();
    let layer = layer
        .deduplicate(MemoryStore::new())
        .on_outcome(move |outcome| {
            if !matches!(outcome.kind(), OutcomeKind::Accepted | OutcomeKind::Failed) {
                others.show(outcome);
            }
        });
    let handler = async move |delivery: Delivery| {
        screen
            .record(&delivery)
            .await
            .then(|| delivery.acknowledgement())
            .ok_or(StatusCode::SERVICE_UNAVAILABLE)
    };
    Router::new().fallback(handler).layer(layer).with_state(())
}

/// The consumer as which `listen` forwards.
const CONSUMER: &str = "listen";

/// The worker of `listen`.
struct Forwarding {
    inbox: Inbox,
    task: JoinHandle<std::result::Result<(), inbox::Error>>,
}

impl Forwarding {
    /// Forwards the provider's events that are stored from now on, until `stop` is cancelled.
    async fn start(
        inbox: &Inbox,
        provider: &tower_webhook::Provider,
        destination: Destination,
        stop: CancellationToken,
    ) -> Result<Self> {
        // Others that share the inbox have events that were not meant for this destination.
        let scope = provider.scope();
        let worker = inbox
            .consumer(CONSUMER)
            .forward(destination)
            .providers([scope.provider()]);
        let worker = worker.accounts([scope.account().unwrap_or_default()]);
        let worker = match scope.environment() {
            Environment::Sandbox => worker.environment(Environment::Sandbox),
            _ => worker.all_environments(),
        };
        worker.subscribe().await?;
        Ok(Self {
            inbox: inbox.clone(),
            task: tokio::spawn(worker.run_until(stop.cancelled_owned())),
        })
    }

    /// Waits for the requests that have begun, and says how many events are left, if the inbox
    /// answers.
    async fn finish(self) -> Result<Option<u64>> {
        self.task.await.map_err(Failure::failed)??;
        let stats =
            tokio::time::timeout(Duration::from_secs(3), self.inbox.consumer_stats(CONSUMER)).await;
        let left = stats
            .into_iter()
            .flatten()
            .next()
            .map(|stats| stats.jobs(State::Waiting) + stats.jobs(State::Dead));
        if let Some(left @ 1..) = left {
            ERRORS.line(format!("{left} events have not been forwarded"));
        }
        Ok(left)
    }
}

/// Leaves time to answer a sender who waits five seconds.
const PRINT_TIMEOUT: Duration = Duration::from_secs(2);
const REFUSALS_PER_SECOND: u64 = 10;

#[derive(Clone)]
struct Screen {
    format: Format,
    out: Spool,
    /// In this second.
    refusals: Arc<AtomicU64>,
}

impl Screen {
    fn new(format: Format, on_error: impl FnOnce(io::Error) + Send + 'static) -> Self {
        let screen = Self {
            format,
            out: Spool::new(io::stdout(), on_error),
            refusals: Arc::default(),
        };
        let counter = screen.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(Duration::from_secs(1)).await;
                counter.count_left_out();
            }
        });
        screen
    }

    /// Shows an event of which the line is the only record, and says whether it was written.
    async fn record(&self, delivery: &Delivery) -> bool {
        self.out
            .line_within(PRINT_TIMEOUT, self.event_line(delivery))
            .await
    }

    fn show(&self, outcome: &Outcome) {
        match (outcome.kind(), outcome.delivery()) {
            (OutcomeKind::Accepted, Some(delivery)) => self.out.line(self.event_line(delivery)),
            (OutcomeKind::Duplicate, _) => self.remark(self.other_line(outcome)),
            // Strangers can cause all the rest, as fast as they like.
            _ if self.refusals.fetch_add(1, Relaxed) < REFUSALS_PER_SECOND => {
                self.remark(self.other_line(outcome))
            }
            _ => {}
        }
    }

    async fn finish(&self) {
        self.count_left_out();
        self.out.drain().await;
    }

    fn count_left_out(&self) {
        if let left_out @ 1.. = self
            .refusals
            .swap(0, Relaxed)
            .saturating_sub(REFUSALS_PER_SECOND)
        {
            self.remark(format!(
                "{:.0}  {left_out} more refusals left out",
                Timestamp::now()
            ));
        }
    }

    /// With `--json`, standard output has only the new events.
    fn remark(&self, line: String) {
        if self.format.json {
            ERRORS.line(line)
        } else {
            self.out.line(line)
        }
    }

    fn event_line(&self, delivery: &Delivery) -> String {
        if !self.format.json {
            return summary(
                &Colour::Green.paint("accepted "),
                delivery.client_ip(),
                Some(delivery),
            );
        }
        let scope = delivery.scope();
        let event = json!({
            "provider": scope.provider(),
            "environment": scope.environment().as_str(),
            "account": scope.account(),
            "event": delivery.identity().event(),
            "client_ip": delivery.client_ip(),
        });
        output::json_text(&output::with_body(event, delivery.body()))
    }

    fn other_line(&self, outcome: &Outcome) -> String {
        let verdict = format!("{:9}", outcome.kind());
        let colour = if outcome.kind() == OutcomeKind::Rejected {
            Colour::Red
        } else {
            Colour::Yellow
        };
        let verdict = if self.format.json {
            verdict
        } else {
            colour.paint(verdict)
        };
        let mut text = summary(&verdict, outcome.client_ip(), outcome.delivery());
        if let Some(rejection) = outcome.rejection() {
            text += &format!(
                "  {} {}",
                rejection.status().as_u16(),
                output::escaped(&rejection.to_string())
            );
            let is_mismatch = rejection.kind() == RejectionKind::SignatureMismatch;
            if let Some(diagnosis) = outcome
                .diagnosis()
                .filter(|diagnosis| is_mismatch || !diagnosis.hints().is_empty())
            {
                text += &format!("\n  hint: {diagnosis}");
            }
        }
        text
    }
}

fn summary(verdict: &str, client: Option<IpAddr>, delivery: Option<&Delivery>) -> String {
    let identity = delivery.map(Delivery::identity);
    let about = identity.into_iter().flat_map(|identity| {
        [
            identity.event(),
            identity.subject().map(|subject| subject.id()),
        ]
    });
    let about: String = about
        .flatten()
        .map(|text| format!("  {}", output::escaped(text)))
        .collect();
    let client = client.map_or_else(|| "-".to_owned(), |address| address.to_string());
    let is_test =
        delivery.is_some_and(|delivery| delivery.scope().environment() == Environment::Sandbox);
    let environment = if is_test { "  (sandbox)" } else { "" };
    format!(
        "{:.0}  {verdict}  {client}{about}{environment}",
        Timestamp::now()
    )
}
