use std::net::SocketAddr;
use std::time::Duration;

use axum::Router;
use http::StatusCode;
use serde_json::json;
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tower_webhook::dedupe::MemoryStore;
use tower_webhook::delivery::Environment;
use tower_webhook::inbox::Inbox;
use tower_webhook::layer::{Outcome, OutcomeKind};
use tower_webhook::providers::Setup;
use tower_webhook::{Delivery, Provider, Proxy, RejectionKind, Timestamp, WebhookLayer};

use crate::failure::{Blame, Failure, Result};
use crate::input::{self, Chosen, Database, Keys};
use crate::output::{self, Colour, Format};

/// Longer than the inbox waits for a commit.
const GRACE: Duration = Duration::from_secs(5);

/// Receives deliveries on any path, and shows each with its verdict
///
/// Duplicates are acknowledged and not taken again. With --inbox, events are stored before they are acknowledged,
/// for workers that run elsewhere. With --json, standard output has only the new events.
///
/// It gives every event the plain acknowledgement, so never point M-Pesa's validation URL at it.
#[derive(clap::Args)]
#[command(after_help = "\
Example, behind ngrok:
  tower-webhook listen --provider afriex-sandbox --key-file afriex.pem --trusted-proxy 127.0.0.1")]
pub(crate) struct Listen {
    #[command(flatten)]
    chosen: Chosen,
    #[command(flatten)]
    keys: Keys,
    /// The address to listen on; port 0 picks a free one
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:3000")]
    bind: String,
    /// Accepts these addresses alone, in place of the preset's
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
    #[command(flatten)]
    database: Database,
    /// The merchant or tenant that these events belong to
    #[arg(long, value_name = "NAME", value_parser = input::not_empty())]
    account: Option<String>,
    /// Marks the events as tests, so that they stay apart from production's
    #[arg(long)]
    sandbox: bool,
    #[command(flatten)]
    format: Format,
}

impl Listen {
    pub(crate) async fn run(self) -> Result {
        let layer = self.layer()?;
        let listener = TcpListener::bind(&self.bind).await.blame(format_args!("--bind {}", self.bind))?;
        let address = listener.local_addr().map_err(Failure::failed)?;
        let inbox = match self.database.url() {
            Some(url) => Some(Inbox::connect(url).await.blame("--inbox")?),
            None => None,
        };
        let (broken, mut output_broke) = mpsc::channel(1);
        let screen = Screen { format: self.format, broken };
        // Strangers could otherwise keep it busy diagnosing.
        let is_private = address.ip().is_loopback() && (self.trusted_proxy.is_empty() || inbox.is_none());
        let layer = layer.hint_interval(if is_private { Duration::ZERO } else { Duration::from_secs(1) });
        let app = match &inbox {
            Some(inbox) => storing(inbox, layer, screen),
            None => printing(layer, screen),
        };

        let interrupted = interrupted().map_err(Failure::failed)?;
        let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
        let server = axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>());
        let server = tokio::spawn(server.with_graceful_shutdown(async { _ = stopped.await }).into_future());
        output::note(format_args!("listening on http://{address}"));
        if inbox.is_some() {
            output::note("events are stored in the inbox");
        }
        let result = tokio::select! {
            () = interrupted => Ok(()),
            Some(failure) = output_broke.recv() => Err(failure),
        };
        drop(stop);
        let _ = tokio::time::timeout(GRACE, async {
            let _ = server.await;
            if let Some(inbox) = inbox {
                inbox.close().await;
            }
        })
        .await;
        result
    }

    fn layer(&self) -> Result<WebhookLayer> {
        let token =
            self.verify_token_env.as_ref().map(|name| input::variable("--verify-token-env", name)).transpose()?;
        let setup = token.as_deref().into_iter().fold(Setup::new(), Setup::verify_token);
        let mut provider = self.keys.provider(self.chosen.preset, setup, self.url.as_deref())?;
        if !self.allow.is_empty() {
            provider = provider.allow(&self.allow).blame("--allow")?;
        }
        if self.sandbox {
            provider = provider.environment(Environment::Sandbox);
        }
        let layer = WebhookLayer::new(self.account.iter().fold(provider, Provider::account));
        if self.trusted_proxy.is_empty() {
            return Ok(layer);
        }
        Ok(layer.behind(Proxy::x_forwarded_for(&self.trusted_proxy).blame("--trusted-proxy")?))
    }
}

fn storing(inbox: &Inbox, layer: WebhookLayer, screen: Screen) -> Router {
    Router::new().fallback_service(inbox.service()).layer(layer.on_outcome(move |outcome| {
        match outcome.delivery().filter(|_| outcome.kind() == OutcomeKind::Accepted) {
            Some(delivery) => _ = screen.show_event(delivery),
            None => screen.show_other(outcome),
        }
    }))
}

/// The printed line is the only record, so an event that could not be printed is not acknowledged.
fn printing(layer: WebhookLayer, screen: Screen) -> Router {
    let others = screen.clone();
    let layer = layer.deduplicate(MemoryStore::new()).on_outcome(move |outcome| {
        if !matches!(outcome.kind(), OutcomeKind::Accepted | OutcomeKind::Failed) {
            others.show_other(outcome);
        }
    });
    let handler = async move |delivery: Delivery| {
        screen.show_event(&delivery).map(|()| delivery.acknowledgement()).ok_or(StatusCode::SERVICE_UNAVAILABLE)
    };
    Router::new().fallback(handler).layer(layer)
}

#[derive(Clone)]
struct Screen {
    format: Format,
    broken: mpsc::Sender<Failure>,
}

impl Screen {
    fn show_event(&self, delivery: &Delivery) -> Option<()> {
        if !self.format.json {
            return self.check(output::line(summary(
                &Colour::Green.paint("accepted "),
                delivery.client_ip(),
                Some(delivery),
            )));
        }
        let scope = delivery.scope();
        let event = json!({
            "provider": scope.provider(),
            "environment": scope.environment().as_str(),
            "account": scope.account(),
            "event": delivery.identity().event(),
            "client_ip": delivery.client_ip(),
        });
        self.check(output::json(&output::with_body(event, delivery.body())))
    }

    fn show_other(&self, outcome: &Outcome) {
        let verdict = format!("{:9}", outcome.kind());
        let colour = if outcome.kind() == OutcomeKind::Rejected { Colour::Red } else { Colour::Yellow };
        let verdict = if self.format.json { verdict } else { colour.paint(verdict) };
        let mut text = summary(&verdict, outcome.client_ip(), outcome.delivery());
        if let Some(rejection) = outcome.rejection() {
            text += &format!("  {} {}", rejection.status().as_u16(), output::escaped(&rejection.to_string()));
            let is_mismatch = rejection.kind() == RejectionKind::SignatureMismatch;
            if let Some(diagnosis) =
                outcome.diagnosis().filter(|diagnosis| is_mismatch || !diagnosis.hints().is_empty())
            {
                text += &format!("\n  hint: {diagnosis}");
            }
        }
        if self.format.json { output::note(text) } else { _ = self.check(output::line(text)) }
    }

    fn check(&self, written: Result) -> Option<()> {
        written.map_err(|failure| self.broken.try_send(failure)).ok()
    }
}

fn summary(verdict: &str, client: Option<std::net::IpAddr>, delivery: Option<&Delivery>) -> String {
    let identity = delivery.map(Delivery::identity);
    let about =
        identity.into_iter().flat_map(|identity| [identity.event(), identity.subject().map(|subject| subject.id())]);
    let about: String = about.flatten().map(|text| format!("  {}", output::escaped(text))).collect();
    let client = client.map_or_else(|| "-".to_owned(), |address| address.to_string());
    format!("{:.0}  {verdict}  {client}{about}", Timestamp::now())
}

/// The handlers are in place on return, so a signal sent once the address is printed is never missed.
#[cfg(unix)]
fn interrupted() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

#[cfg(not(unix))]
fn interrupted() -> std::io::Result<impl Future<Output = ()>> {
    Ok(async { _ = tokio::signal::ctrl_c().await })
}
