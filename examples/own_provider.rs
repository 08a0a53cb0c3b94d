//! A provider that has no preset, with an event type of your own. Set `ACME_SECRET`.

use std::time::Duration;

use axum::Router;
use axum::routing::post;
use tower::BoxError;
use tower_webhook::dedupe::MemoryStore;
use tower_webhook::delivery::Identity;
use tower_webhook::signature::{Algorithm, Encoding, Locator, Part, Scheme, TimeFormat};
use tower_webhook::{ConfigError, Provider, WebhookEvent, WebhookLayer};

/// `Acme-Signature: t=<Unix seconds>,sig=<hex HMAC-SHA256 of "{t}.{body}">`
fn acme(secret: &str) -> Result<Provider, ConfigError> {
    let item = |prefix| Locator::header("acme-signature").split(b',').prefix(prefix);
    let scheme = Scheme::new(Algorithm::HmacSha256, Encoding::Hex, item("sig="))
        .timestamp(
            item("t="),
            TimeFormat::UnixSeconds,
            Duration::from_secs(300),
        )
        .message([Part::timestamp(), Part::text("."), Part::body()]);
    let provider = Provider::new("acme", scheme, secret)?;
    Ok(provider.identify(|payload| {
        Identity::new()
            .with_event(payload.text("/type"))
            .with_key([payload.text("/id")])
    }))
}

#[derive(serde::Deserialize)]
struct Paid {
    cents: u64,
}

pub(crate) fn app(secret: &str) -> Result<Router, ConfigError> {
    let on_paid =
        async |WebhookEvent(paid): WebhookEvent<Paid>| format!("thanks for {} cents", paid.cents);
    let layer = WebhookLayer::new(acme(secret)?).deduplicate(MemoryStore::new());
    Ok(Router::new()
        .route("/hooks/acme", post(on_paid))
        .route_layer(layer))
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    tracing_subscriber::fmt().init();
    let app = app(&std::env::var("ACME_SECRET").map_err(|_| "set ACME_SECRET")?)?;
    Ok(axum::serve(tokio::net::TcpListener::bind("127.0.0.1:3000").await?, app).await?)
}
