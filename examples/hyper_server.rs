//! Plain hyper, with no framework. Set `TRANSFAAR_SECRET`.

use std::convert::Infallible;

use axum_core::response::{IntoResponse, Response};
use http::Request;
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tower::{BoxError, ServiceBuilder};
use tower_webhook::providers::transfaar;
use tower_webhook::{Body, PeerAddr, Provider, WebhookEvent, WebhookLayer};

/// The layer hands on its own `Body`, not hyper's `Incoming`.
async fn on_event(request: Request<Body>) -> Result<Response, Infallible> {
    Ok(match WebhookEvent::<transfaar::Event>::of(&request) {
        Ok(event) => event.as_str().to_owned().into_response(),
        Err(rejection) => rejection.into_response(),
    })
}

pub(crate) async fn serve(listener: TcpListener, provider: Provider) -> Result<(), BoxError> {
    // One layer for all connections, so that they share its limits.
    let layer = WebhookLayer::new(provider);
    loop {
        let (socket, peer) = listener.accept().await?;
        let service = ServiceBuilder::new()
            .map_request(move |mut request: Request<Incoming>| {
                request.extensions_mut().insert(PeerAddr::from(peer));
                request
            })
            .layer(layer.clone())
            .service_fn(on_event);
        tokio::spawn(async move {
            let server = auto::Builder::new(TokioExecutor::new());
            if let Err(error) = server
                .serve_connection(TokioIo::new(socket), TowerToHyperService::new(service))
                .await
            {
                tracing::debug!(error, "the connection broke");
            }
        });
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    tracing_subscriber::fmt().init();
    let secret = std::env::var("TRANSFAAR_SECRET").map_err(|_| "set TRANSFAAR_SECRET")?;
    serve(
        TcpListener::bind("127.0.0.1:3000").await?,
        transfaar::provider(secret)?,
    )
    .await
}
