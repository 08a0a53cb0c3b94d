//! One tonic server with a provider's HTTP/1.1 webhook, an untouched gRPC service, and a gRPC
//! service whose unary calls are signed. Set `TRANSFAAR_SECRET` and `LEDGER_SECRET`.

use std::convert::Infallible;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::Router;
use axum::routing::post;
use bytes::{Buf, BufMut, Bytes};
use futures_util::future::BoxFuture;
use tokio::net::TcpListener;
use tonic::Status;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::server::NamedService;
use tonic::service::LayerExt;
use tonic::transport::server::{Server, TcpIncoming};
use tower::{BoxError, Service, service_fn};
use tower_webhook::dedupe::MemoryStore;
use tower_webhook::layer::BesideGrpcLayer;
use tower_webhook::providers::transfaar;
use tower_webhook::signature::{Algorithm, Encoding, Locator, Scheme};
use tower_webhook::{Body, ConfigError, Delivery, Provider, WebhookEvent, WebhookLayer};

/// The signature covers the request's body, which is the message after gRPC's five bytes of
/// framing.
pub(crate) fn ledger_client(secret: &str) -> Result<Provider, ConfigError> {
    let scheme = Scheme::new(
        Algorithm::HmacSha256,
        Encoding::Hex,
        Locator::header("x-signature"),
    );
    Provider::new("ledger-client", scheme, secret)?.allow(["127.0.0.1"])
}

pub(crate) async fn serve(
    listener: TcpListener,
    webhook: Provider,
    caller: Provider,
) -> Result<(), BoxError> {
    // `named_layer` covers one service; `Server::layer` would cover them all.
    let signed = WebhookLayer::new(caller)
        .grpc()
        .deduplicate(MemoryStore::new())
        .named_layer(Ledger);
    let (_, health) = tonic_health::server::health_reporter();

    let on_event =
        async |WebhookEvent(event): WebhookEvent<transfaar::Event>| event.as_str().to_owned();
    let webhooks = Router::new()
        .route("/hooks/transfaar", post(on_event))
        .route_layer(WebhookLayer::new(webhook));
    let webhooks = BesideGrpcLayer::new(webhooks).timeout(Duration::from_secs(30));

    let mut server = Server::builder().accept_http1(true).layer(webhooks);
    Ok(server
        .add_service(health)
        .add_service(signed)
        .serve_with_incoming(TcpIncoming::from(listener))
        .await?)
}

async fn book(request: tonic::Request<Bytes>) -> Result<tonic::Response<Bytes>, Status> {
    let delivery = request
        .extensions()
        .get::<Delivery>()
        .ok_or_else(|| Status::internal("not verified"))?;
    Ok(tonic::Response::new(
        format!(
            "booked {} bytes for {}",
            request.get_ref().len(),
            delivery.scope()
        )
        .into(),
    ))
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    tracing_subscriber::fmt().init();
    let setting = |name| std::env::var(name).map_err(|_| format!("set {name}"));
    let (webhook, caller) = (
        transfaar::provider(setting("TRANSFAAR_SECRET")?)?,
        ledger_client(&setting("LEDGER_SECRET")?)?,
    );
    serve(TcpListener::bind("127.0.0.1:3000").await?, webhook, caller).await
}

// The rest stands in for generated code, so that this example needs no protoc.

#[derive(Clone)]
struct Ledger;

impl NamedService for Ledger {
    const NAME: &str = "example.Ledger";
}

impl Service<http::Request<Body>> for Ledger {
    type Response = http::Response<tonic::body::Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        Box::pin(async {
            Ok(tonic::server::Grpc::new(Raw)
                .unary(service_fn(book), request)
                .await)
        })
    }
}

pub(crate) struct Raw;

impl Codec for Raw {
    type Encode = Bytes;
    type Decode = Bytes;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for Raw {
    type Item = Bytes;
    type Error = Status;

    fn encode(&mut self, message: Bytes, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        buffer.put(message);
        Ok(())
    }
}

impl Decoder for Raw {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<Bytes>, Status> {
        Ok(Some(buffer.copy_to_bytes(buffer.remaining())))
    }
}
