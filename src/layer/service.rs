use std::fmt;
use std::future::{Future, poll_fn};
use std::pin::Pin;
use std::task::{Context, Poll};

use axum_core::body::Body;
use bytes::Bytes;
use http::{Request, Response};
use tower::{BoxError, Layer, Service, ServiceExt};
use tracing::Instrument;
use tracing::field::Empty;

use super::admit::Admitted;
use super::keep::inbox_in;
use super::report::Report;
use super::settings::ProviderChoice;
use super::{WebhookLayer, deduplicate};
use crate::delivery::Answerer;
use crate::util::BoxFuture;

impl<S: Clone> Layer<S> for WebhookLayer {
    type Service = WebhookService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        let layer = match inbox_in(&inner) {
            Some(inbox) => self.clone().set(|settings| {
                settings.inbox.get_or_insert(inbox);
                settings.is_before_inbox = true;
            }),
            None => self.clone(),
        };
        if let (ProviderChoice::One(provider), Some(inbox)) = (&layer.0.providers, &layer.0.inbox) {
            inbox.declare(provider.scope());
        }
        WebhookService { inner, layer }
    }
}

/// The service that [`WebhookLayer`] makes.
#[derive(Debug, Clone)]
pub struct WebhookService<S> {
    inner: S,
    layer: WebhookLayer,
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
        let span = tracing::info_span!(
            "webhook",
            provider = Empty,
            account = Empty,
            event_key = Empty,
            event_id = Empty,
            sender_traceparent = Empty,
        );
        let mut report = Report::new(
            settings.clone(),
            settings.protocol.for_request(request.headers()),
            span.clone(),
        );
        // The head and the report are borrowed below, since moving them into a nested future would
        // enlarge this one.
        let (mut head, body) = request.into_parts();
        let respond = async move {
            let (body, delivery) = match settings.admit(&head, body, &mut report).await {
                Ok(Admitted::Event(body, delivery)) => (body, delivery),
                Ok(Admitted::TestEvent(delivery)) => {
                    return Ok(Box::pin(report.test_event(delivery)).await);
                }
                Ok(Admitted::Handshake(reply)) => return Ok(report.handshake(reply)),
                Err(rejection) => return Ok(report.refuse(rejection)),
            };
            if let Some(deduplicator) = &settings.deduplicator
                && delivery.identity().answerer() == Answerer::Anyone
                && deduplicator.applies_to(&delivery)
            {
                head.extensions.insert(delivery.clone());
                let answer = inner.oneshot(Request::from_parts(head, body));
                let handle = async move { Ok(answer.await?.map(Body::new)) };
                return deduplicate::run_once(deduplicator.clone(), delivery, handle, report).await;
            }
            head.extensions.insert(delivery);
            // `oneshot` is avoided because its future would hold a second copy of the request.
            let answer = match poll_fn(|cx| inner.poll_ready(cx)).await {
                Ok(()) => inner.call(Request::from_parts(head, body)),
                Err(error) => return report.answer(Err(error)),
            };
            report.answer(answer.await.map(|response| response.map(Body::new)))
        };
        ResponseFuture(Box::pin(respond.instrument(span)))
    }
}

/// The future of a [`WebhookService`]'s or a [`BesideGrpc`](super::BesideGrpc)'s response.
#[must_use = "futures do nothing unless polled"]
pub struct ResponseFuture<E>(pub(super) BoxFuture<'static, Result<Response<Body>, E>>);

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
