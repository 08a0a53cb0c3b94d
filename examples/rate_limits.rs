//! Two limits: one per address, outside the layer, and one on authentic requests, inside. Set
//! `TRANSFAAR_SECRET`.

use std::net::SocketAddr;
use std::time::Duration;

use axum::Router;
use axum::error_handling::HandleErrorLayer;
use axum::extract::Request;
use axum::routing::post;
use http::StatusCode;
use tower::{BoxError, ServiceBuilder};
use tower_governor::governor::GovernorConfigBuilder;
use tower_governor::key_extractor::KeyExtractor;
use tower_governor::{GovernorError, GovernorLayer};
use tower_webhook::providers::transfaar;
use tower_webhook::{ClientIp, ClientIpLayer, Provider, Proxy, WebhookLayer};

/// tower_governor's own `SmartIpKeyExtractor` takes the leftmost forwarded address, which callers
/// choose.
#[derive(Clone)]
struct ByClientIp;

impl KeyExtractor for ByClientIp {
    type Key = ClientIp;

    fn extract<T>(&self, request: &http::Request<T>) -> Result<ClientIp, GovernorError> {
        request
            .extensions()
            .get()
            .copied()
            .ok_or(GovernorError::UnableToExtractKey)
    }
}

pub(crate) fn app(
    provider: Provider,
    per_address: u32,
    authentic: u64,
    period: Duration,
) -> Result<Router, BoxError> {
    let mut governor = GovernorConfigBuilder::default().key_extractor(ByClientIp);
    let governor = governor
        .period(period / per_address)
        .burst_size(per_address)
        .finish()
        .ok_or("a limit is zero")?;
    let addresses = governor.limiter().clone();
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(Duration::from_secs(60)).await;
            addresses.retain_recent();
        }
    });

    // Built once, around the handler: axum would build a layer anew for each route and method.
    let limited = ServiceBuilder::new()
        .layer(HandleErrorLayer::new(async |_: BoxError| {
            StatusCode::SERVICE_UNAVAILABLE
        }))
        .load_shed()
        .buffer::<Request>(64)
        .rate_limit(authentic, period)
        .service(post(async || StatusCode::OK));
    let layers = ServiceBuilder::new()
        .layer(ClientIpLayer::new().behind(Proxy::ngrok()))
        .layer(GovernorLayer::new(governor))
        .layer(WebhookLayer::new(provider));
    Ok(Router::new()
        .route_service("/hooks/transfaar", limited)
        .route_layer(layers))
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    tracing_subscriber::fmt().init();
    let secret = std::env::var("TRANSFAAR_SECRET").map_err(|_| "set TRANSFAAR_SECRET")?;
    let app = app(
        transfaar::provider(secret)?,
        100,
        50,
        Duration::from_secs(1),
    )?;
    let listener = tokio::net::TcpListener::bind("127.0.0.1:3000").await?;
    Ok(axum::serve(
        listener,
        app.into_make_service_with_connect_info::<SocketAddr>(),
    )
    .await?)
}
