//! Serves webhooks on a gRPC server's port.

use std::convert::Infallible;
use std::task::{Context, Poll};
use std::time::Duration;

use axum_core::body::Body;
use axum_core::response::{IntoResponse, Response};
use bytes::Bytes;
use http::{Request, StatusCode};
use tower::{BoxError, Layer, Service, ServiceExt};

use super::{ResponseFuture, grpc};

/// A layer for a gRPC server that hands every request which is not gRPC to your webhooks' router.
///
/// A gRPC server answers HTTP 200 to an unknown path and to whatever an interceptor refuses, and a
/// webhook's sender takes that for "delivered". Add this before the server's other layers. Neither
/// they nor the gRPC routes then see a webhook, and a wrong path gets the router's 404.
///
/// ```
/// use axum::{Router, routing::post};
/// use tower_webhook::{WebhookLayer, layer::BesideGrpcLayer, providers::transfaar};
///
/// let layer = WebhookLayer::new(transfaar::provider("a secret")?);
/// let webhooks: Router = Router::new().route("/hooks/transfaar", post(async || ())).route_layer(layer);
/// let server = tonic::transport::Server::builder().accept_http1(true).layer(BesideGrpcLayer::new(webhooks));
/// # Ok::<(), tower_webhook::ConfigError>(())
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct BesideGrpcLayer<W> {
    webhooks: W,
    timeout: Option<Duration>,
}

impl<W> BesideGrpcLayer<W> {
    /// Creates a layer that hands requests to `webhooks` unless their content type is gRPC's.
    pub fn new(webhooks: W) -> Self {
        Self {
            webhooks,
            timeout: None,
        }
    }

    /// Sets how long any answer may take. A late webhook gets a 503, and a late gRPC call
    /// `DEADLINE_EXCEEDED`.
    ///
    /// It takes the place of tonic's `Server::timeout`, which acts outside every layer and
    /// answers 200.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self {
            timeout: Some(timeout),
            ..self
        }
    }
}

impl<S, W: Clone> Layer<S> for BesideGrpcLayer<W> {
    type Service = BesideGrpc<S, W>;

    fn layer(&self, grpc: S) -> Self::Service {
        BesideGrpc {
            grpc,
            layer: self.clone(),
        }
    }
}

/// The service that [`BesideGrpcLayer`] makes. It is always ready, so that busy gRPC services hold
/// up no webhook.
#[derive(Debug, Clone)]
pub struct BesideGrpc<S, W> {
    grpc: S,
    layer: BesideGrpcLayer<W>,
}

impl<S, W, RequestBody, GrpcBody> Service<Request<RequestBody>> for BesideGrpc<S, W>
where
    S: Service<Request<RequestBody>, Response = http::Response<GrpcBody>, Future: Send>
        + Clone
        + Send
        + 'static,
    W: Service<Request<RequestBody>, Response: IntoResponse, Error = Infallible, Future: Send>
        + Clone
        + Send
        + 'static,
    RequestBody: Send + 'static,
    GrpcBody: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response;
    type Error = S::Error;
    type Future = ResponseFuture<S::Error>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<RequestBody>) -> Self::Future {
        let timeout = self.layer.timeout;
        if grpc::is_grpc(request.headers()) {
            let answer = self.grpc.clone().oneshot(request);
            return ResponseFuture(Box::pin(async move {
                let Some(answer) = within(timeout, answer).await else {
                    return Ok(grpc::deadline_exceeded());
                };
                Ok(answer?.map(Body::new))
            }));
        }
        let answer = self.layer.webhooks.clone().oneshot(request);
        ResponseFuture(Box::pin(async move {
            Ok(within(timeout, answer)
                .await
                .ok_or(StatusCode::SERVICE_UNAVAILABLE)
                .into_response())
        }))
    }
}

async fn within<T>(timeout: Option<Duration>, answer: impl Future<Output = T>) -> Option<T> {
    match timeout {
        Some(timeout) => tokio::time::timeout(timeout, answer).await.ok(),
        None => Some(answer.await),
    }
}
