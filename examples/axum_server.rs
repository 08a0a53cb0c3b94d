//! Four providers on one axum server, each with its own route, key and typed event.
//!
//! Set `AFRIEX_WEBHOOK_PUBLIC_KEY`, `TRANSFAAR_SECRET`, `AELIX_SECRET` and `INTERSWITCH_SECRET`.

use std::net::SocketAddr;

use axum::Router;
use axum::routing::post;
use tower::BoxError;
use tower_webhook::dedupe::MemoryStore;
use tower_webhook::providers::{aelix, afriex, interswitch, transfaar};
use tower_webhook::{Delivery, Proxy, WebhookEvent, WebhookLayer};

pub(crate) fn app(setting: impl Fn(&str) -> Result<String, BoxError>) -> Result<Router, BoxError> {
    let store = MemoryStore::new();
    let layer = |provider| {
        WebhookLayer::new(provider)
            .behind(Proxy::ngrok())
            .deduplicate(store.clone())
    };

    let afriex = layer(afriex::production(setting("AFRIEX_WEBHOOK_PUBLIC_KEY")?)?);
    let transfaar = layer(transfaar::provider(setting("TRANSFAAR_SECRET")?)?);
    let aelix = layer(aelix::provider(setting("AELIX_SECRET")?)?);
    let interswitch = layer(interswitch::provider(setting("INTERSWITCH_SECRET")?)?);
    Ok(Router::new()
        .route("/hooks/afriex", post(on_afriex).route_layer(afriex))
        .route(
            "/hooks/transfaar",
            post(on_transfaar).route_layer(transfaar),
        )
        .route("/hooks/aelix", post(on_aelix).route_layer(aelix))
        .route(
            "/hooks/interswitch",
            post(on_interswitch).route_layer(interswitch),
        ))
}

async fn on_afriex(delivery: Delivery, WebhookEvent(event): WebhookEvent<afriex::Event>) {
    if let afriex::Event::TransactionCreated(tx) | afriex::Event::TransactionUpdated(tx) = event {
        // Authentic does not mean yours: look the reference and the amount up before booking
        // anything.
        tracing::info!(from = ?delivery.client_ip(), reference = tx.reference(), meaning = %tx.status.meaning(), "afriex");
    }
}

async fn on_transfaar(WebhookEvent(event): WebhookEvent<transfaar::Event>) {
    if let transfaar::Event::Transaction(tx) = event {
        tracing::info!(id = tx.transaction_id, meaning = %tx.status.meaning(), "transfaar");
    }
}

async fn on_aelix(WebhookEvent(event): WebhookEvent<aelix::Event>) {
    tracing::info!(event = %event.name, "aelix");
}

async fn on_interswitch(WebhookEvent(event): WebhookEvent<interswitch::Event>) {
    // TRANSACTION.COMPLETED is sent for failures too.
    let reference = event
        .notification()
        .and_then(interswitch::Notification::reference);
    tracing::info!(reference, meaning = %event.meaning(), "interswitch");
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    tracing_subscriber::fmt().init();
    let app = app(|name| std::env::var(name).map_err(|_| format!("set {name}").into()))?;
    let listener = tokio::net::TcpListener::bind("127.0.0.1:3000").await?;
    // The allowlist needs the peer's address.
    Ok(axum::serve(
        listener,
        app.into_make_service_with_connect_info::<SocketAddr>(),
    )
    .await?)
}
