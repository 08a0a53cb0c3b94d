//! A marketplace whose merchants each have their own Paystack or Transfaar account, and can be
//! added at any time.
//!
//! `cargo run --example marketplace` needs no configuration. It plays the providers too, adds a
//! merchant and changes a secret while it runs, books a refund and a lost dispute, and then prints
//! the books. Webhooks go to `POST /hooks/{provider}/{merchant}`.

mod books;
mod demo;
mod merchants;

use std::net::SocketAddr;
use std::time::Duration;

use axum::Router;
use axum::routing::post_service;
use http::request::Parts;
use sqlx::SqlitePool;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tower::BoxError;
use tower_webhook::WebhookLayer;
use tower_webhook::inbox::Inbox;

use crate::merchants::Merchants;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    tracing_subscriber::fmt()
        .with_max_level(tracing::Level::ERROR)
        .init();
    for line in demo::play().await? {
        println!("  {line}");
    }
    Ok(())
}

/// The inbox and the books share one database, and so can share a transaction.
struct Marketplace {
    inbox: Inbox,
    pool: SqlitePool,
    merchants: Merchants,
}

impl Marketplace {
    async fn open(url: &str, paystack: merchants::Paystack) -> Result<Self, BoxError> {
        let (inbox, pool) = (Inbox::connect(url).await?, SqlitePool::connect(url).await?);
        sqlx::raw_sql(include_str!("schema.sql"))
            .execute(&pool)
            .await?;
        Ok(Self {
            inbox,
            merchants: Merchants::new(pool.clone(), paystack),
            pool,
        })
    }

    /// Receives, books, sends receipts and polls until `stop`, and then finishes what it has begun.
    async fn run(
        &self,
        listener: TcpListener,
        poll_after: Duration,
        stop: CancellationToken,
    ) -> Result<(), BoxError> {
        let Self {
            inbox,
            pool,
            merchants,
        } = self;
        let endpoint = |head: &Parts| head.uri.path().strip_prefix("/hooks/").map(str::to_owned);
        let layer = WebhookLayer::select_by_name(endpoint, merchants.providers());
        let routes = Router::new()
            .route(
                "/hooks/{provider}/{merchant}",
                post_service(inbox.service()),
            )
            .route_layer(layer);
        let server = axum::serve(
            listener,
            routes.into_make_service_with_connect_info::<SocketAddr>(),
        );

        let ledger = inbox
            .consumer("ledger")
            .from_the_beginning()
            .on_payment(with(pool, books::book));
        let receipts = inbox
            .consumer("receipts")
            .from_the_beginning()
            .on_payment(with(pool, books::send_receipt));

        let merchants = merchants.clone();
        let reconciler = inbox.reconciler().pollers("paystack", move |name| {
            merchants.clone().paystack_client(name)
        });

        let (served, booked, sent, polled) = tokio::join!(
            server.with_graceful_shutdown(stop.clone().cancelled_owned()),
            ledger.run_until(stop.cancelled()),
            receipts.run_until(stop.cancelled()),
            reconciler.quiet_for(poll_after).run_until(stop.cancelled()),
        );
        served?;
        Ok(booked.and(sent).and(polled)?)
    }
}

/// Gives a handler its pool.
fn with<J, F, H: Fn(J, SqlitePool) -> F>(
    pool: &SqlitePool,
    handler: H,
) -> impl Fn(J) -> F + use<J, F, H> {
    let pool = pool.clone();
    move |job| handler(job, pool.clone())
}
