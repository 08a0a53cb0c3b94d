use std::fmt;
use std::future::{Future, poll_fn};
use std::pin::Pin;
use std::task::{Context, Poll};

use axum_core::body::Body;
use bytes::Bytes;
use http::{Request, Response};
use tower::{BoxError, Service};
use tracing::Instrument;
use tracing::field::Empty;

use super::admit::Admitted;
use super::outcome::Report;
use super::{WebhookLayer, deduplicate};
use crate::delivery::Answerer;
use crate::util::BoxFuture;

/// The service that [`WebhookLayer`] makes.
#[derive(Debug, Clone)]
pub struct WebhookService<S> {
    pub(super) inner: S,
    pub(super) layer: WebhookLayer,
}

impl<S, RequestBody, ResponseBody> Service<Request<RequestBody>> for WebhookService<S>
where
    S: Service<Request<Body>, Response = Response<ResponseBody>> + Clone + Send + 'static,
    S::Future: Send,
    S::Error: Send + 'static,
    RequestBody: http_body::Body<Data = Bytes> + Send + 'static,
    RequestBody::Error: Into<BoxError>,
    ResponseBody: http_body::Body<Data = Bytes> + Send + 'static,
    ResponseBody::Error: Into<BoxError>,
{
    type Response = Response<Body>;
    type Error = S::Error;
    type Future = ResponseFuture<S::Error>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<RequestBody>) -> Self::Future {
        let (mut inner, settings) = (self.inner.clone(), self.layer.0.clone());
        let span = tracing::info_span!("webhook", provider = Empty, event_key = Empty, event_id = Empty);
        let mut report = Report::new(settings.clone(), span.clone());
        let respond = async move {
            let (request, delivery) = match settings.admit(request, &mut report).await {
                Ok(Admitted::Event(request, delivery)) => (request, delivery),
                Ok(Admitted::Handshake(reply)) => return Ok(report.handshake(reply)),
                Err(rejection) => return Ok(report.refuse(rejection)),
            };
            let handle = async move {
                poll_fn(|cx| inner.poll_ready(cx)).await?;
                Ok(inner.call(request).await?.map(Body::new))
            };
            if let Some(deduplicator) = &settings.deduplicator
                && delivery.identity().answerer() == Answerer::Anyone
                && let Some(key) = delivery.key()
            {
                return deduplicate::run_once(deduplicator.clone(), key, delivery, handle, report).await;
            }
            report.answer(handle.await)
        };
        ResponseFuture(Box::pin(respond.instrument(span)))
    }
}

/// The future of a [`WebhookService`]'s response.
#[must_use = "futures do nothing unless polled"]
pub struct ResponseFuture<E>(BoxFuture<'static, Result<Response<Body>, E>>);

impl<E> Future for ResponseFuture<E> {
    type Output = Result<Response<Body>, E>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.as_mut().poll(cx)
    }
}

impl<E> fmt::Debug for ResponseFuture<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
