use std::convert::Infallible;
use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use axum_core::response::{IntoResponse, Response};
use http::Request;
use tower::Service;
use tracing::Span;
use tracing::field::display;

use crate::extract::logged;
use crate::inbox::{Enqueued, Inbox, NewEvent};
use crate::layer::{Disposition, announce};
use crate::util::BoxFuture;
use crate::{Delivery, Rejection, RejectionKind};

/// Stores each verified delivery, and gives the provider's acknowledgement once it is committed.
///
/// A duplicate is acknowledged too. When the database is slow, full or gone, the answer is 503 within the
/// [timeout](crate::inbox::InboxBuilder::commit_timeout). Outside a [`WebhookLayer`](crate::WebhookLayer) the service
/// stores nothing and answers 500.
///
/// The layer around this service also [keeps its refusals](crate::WebhookLayer::keep_refused) in the inbox, and stores
/// [test events](crate::Provider::test_when) there as the sandbox's.
#[derive(Debug)]
pub struct InboxService {
    inbox: Inbox,
}

impl InboxService {
    pub(crate) fn new(inbox: Inbox) -> Self {
        Self { inbox }
    }
}

/// Cloning is how a layer finds the inbox behind it, through axum's erased types.
impl Clone for InboxService {
    fn clone(&self) -> Self {
        announce(|| self.inbox.refusals());
        Self { inbox: self.inbox.clone() }
    }
}

impl<B> Service<Request<B>> for InboxService {
    type Response = Response;
    type Error = Infallible;
    type Future = ResponseFuture;

    /// Always ready: a sender is better served by a quick 503 than by a wait.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let (inbox, delivery) = (self.inbox.clone(), Delivery::of(&request));
        ResponseFuture(Box::pin(async move { store(&inbox, delivery).await.into_response() }))
    }
}

/// The future of an [`InboxService`]'s response.
#[must_use = "futures do nothing unless polled"]
pub struct ResponseFuture(BoxFuture<'static, Response>);

impl Future for ResponseFuture {
    type Output = Result<Response, Infallible>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.as_mut().poll(cx).map(Ok)
    }
}

impl fmt::Debug for ResponseFuture {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}

async fn store(inbox: &Inbox, delivery: Result<Delivery, Rejection>) -> Result<Response, Rejection> {
    let delivery = delivery?;
    let span = Span::current();
    let enqueue = async {
        inbox.0.admission.check(delivery.body().len())?;
        span.record("event_key", delivery.event_key().map(display));
        inbox.enqueue(NewEvent::from(&delivery)).await
    };
    let disposition = match enqueue.await {
        Ok(Enqueued::Stored(id)) => {
            span.record("event_id", i64::from(id));
            Disposition::Stored
        }
        Ok(Enqueued::Duplicate) => Disposition::Duplicate,
        Err(error) => {
            let rejection = Rejection::new(RejectionKind::StoreUnavailable, error);
            return Err(if inbox.0.log_limit.admit(rejection.kind()) { logged(rejection) } else { rejection });
        }
    };
    let mut response = delivery.acknowledgement().into_response();
    response.extensions_mut().insert(disposition);
    Ok(response)
}
