//! Payouts through Afriex, each booked exactly once.
//!
//! `cargo run -p payouts` needs no configuration. It plays Afriex too, with duplicates, a late
//! event, a forgery and a webhook that never comes, and then prints the books. With `-- --console`
//! it stays up, and serves the console.
//!
//! With `AFRIEX_WEBHOOK_PUBLIC_KEY` set it serves `POST /hooks/afriex` instead, and reads these
//! too:
//!
//! | Variable | Default | Meaning |
//! |---|---|---|
//! | `AFRIEX_API_KEY` | no polling | asks about payouts that stay unfinished |
//! | `AFRIEX_ENVIRONMENT` | `production` | or `sandbox` |
//! | `TRUSTED_PROXIES` | none | ranges, with commas, whose `X-Forwarded-For` is believed |
//! | `DATABASE_URL` | `sqlite://payouts.db` | |
//! | `BIND` | `127.0.0.1:3000` | |
//!
//! Afriex's key may serve all its customers, so a webhook moves money only for a payout that is
//! expected by its id, as in `demo::order_payout`. Before going live, try each event on the sandbox
//! with `tower-webhook trigger`.

mod books;
mod demo;
mod handler;
mod tour;

use std::env;
use std::io::{IsTerminal, stderr};
use std::net::SocketAddr;

use axum::Router;
use axum::routing::post_service;
use sqlx::SqlitePool;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tower::BoxError;
use tower_webhook::delivery::Environment;
use tower_webhook::inbox::{Inbox, Reconciler};
use tower_webhook::providers::afriex::{self, api::Client};
use tower_webhook::{Proxy, WebhookLayer};
use tracing_subscriber::EnvFilter;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| "warn,payouts=info".into());
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(stderr)
        .with_ansi(stderr().is_terminal())
        .init();
    match env::var("AFRIEX_WEBHOOK_PUBLIC_KEY") {
        Ok(public_key) => serve(&public_key).await,
        Err(_) if env::args().any(|argument| argument == "--console") => {
            demo::play(demo::Ending::Console).await
        }
        Err(_) => demo::play(demo::Ending::Books).await,
    }
}

async fn serve(public_key: &str) -> Result<(), BoxError> {
    let setting = |name, default: &str| env::var(name).unwrap_or_else(|_| default.to_owned());
    let api_key = env::var("AFRIEX_API_KEY").ok();
    // Each preset allows only its environment's address. Allow that in the firewall too.
    let (provider, api) = match setting("AFRIEX_ENVIRONMENT", "production").as_str() {
        "production" => (
            afriex::production(public_key)?,
            api_key.as_deref().map(Client::production),
        ),
        "sandbox" => (
            afriex::sandbox(public_key)?,
            api_key.as_deref().map(Client::sandbox),
        ),
        _ => return Err("AFRIEX_ENVIRONMENT is production or sandbox".into()),
    };
    let environment = provider.scope().environment();
    let mut layer = WebhookLayer::new(provider);
    if let Ok(ranges) = env::var("TRUSTED_PROXIES") {
        layer = layer.behind(Proxy::x_forwarded_for(ranges.split(',').map(str::trim))?);
    }

    let app = App::open(&setting("DATABASE_URL", "sqlite://payouts.db")).await?;
    let reconciler = api
        .transpose()?
        .map(|api| app.inbox.reconciler().poller(api));
    if reconciler.is_none() {
        tracing::warn!(
            "AFRIEX_API_KEY is not set, so a payout whose webhook is lost will stay open"
        );
    }
    let listener = TcpListener::bind(setting("BIND", "127.0.0.1:3000")).await?;
    tracing::info!(
        "listening on http://{}/hooks/afriex",
        listener.local_addr()?
    );
    app.run(listener, layer, environment, reconciler, interrupted())
        .await
}

/// The inbox and the books share one database, and so can share a transaction.
struct App {
    inbox: Inbox,
    pool: SqlitePool,
}

impl App {
    async fn open(url: &str) -> Result<Self, BoxError> {
        let inbox = Inbox::connect(url).await?;
        let pool = SqlitePool::connect(url).await?;
        sqlx::raw_sql(include_str!("schema.sql"))
            .execute(&pool)
            .await?;
        Ok(Self { inbox, pool })
    }

    /// Receives, books and polls until `shutdown`, and then finishes what it has begun.
    async fn run(
        &self,
        listener: TcpListener,
        layer: WebhookLayer,
        environment: Environment,
        reconciler: Option<Reconciler>,
        shutdown: impl Future<Output = ()>,
    ) -> Result<(), BoxError> {
        let token = CancellationToken::new();

        let routes = Router::new()
            .route("/hooks/afriex", post_service(self.inbox.service()))
            .route_layer(layer);
        let server = axum::serve(
            listener,
            routes.into_make_service_with_connect_info::<SocketAddr>(),
        );
        let server = server.with_graceful_shutdown(token.clone().cancelled_owned());

        let (for_payouts, for_events) = (self.pool.clone(), self.pool.clone());
        let ledger = self
            .inbox
            .consumer("ledger")
            .from_the_beginning()
            .providers(["afriex"])
            .environment(environment);
        let ledger = ledger.on_payment(move |job| handler::on_payout(job, for_payouts.clone()));
        let worker = self.inbox.worker().environment(environment);
        let worker = worker.on("afriex", move |job| {
            handler::on_event(job, for_events.clone())
        });
        let workers = async {
            tokio::try_join!(
                ledger.run_until(token.cancelled()),
                worker.run_until(token.cancelled())
            )
        };

        let polling = reconciler.map(|reconciler| reconciler.run_until(token.cancelled()));
        let polling = async {
            if let Some(polling) = polling {
                polling.await
            } else {
                Ok(())
            }
        };

        let stop = async {
            shutdown.await;
            token.cancel();
        };
        let (served, worked, polled, ()) = tokio::join!(server, workers, polling, stop);
        served?;
        Ok(worked.and(polled)?)
    }
}

/// Ctrl-C, or the SIGTERM of a process manager.
async fn interrupted() {
    #[cfg(unix)]
    if let Ok(mut terminate) =
        tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())
    {
        return tokio::select! { _ = terminate.recv() => {}, _ = tokio::signal::ctrl_c() => {} };
    }
    _ = tokio::signal::ctrl_c().await;
}
