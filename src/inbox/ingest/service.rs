//! The service that stores deliveries.

use std::convert::Infallible;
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
/// A duplicate is acknowledged too. When the database is slow, full or gone, the answer is 503
/// within the [timeout](crate::inbox::InboxBuilder::commit_timeout). Outside a
/// [`WebhookLayer`](crate::WebhookLayer) the service stores nothing and answers 500.
///
/// The layer around this service also [keeps its refusals](crate::WebhookLayer::keep_refused) in
/// the inbox, and stores [test events](crate::Provider::test_when) there as the sandbox's.
#[derive(Debug)]
pub struct InboxService {
    inbox: Inbox,
}

impl Inbox {
    /// The service that stores deliveries. It goes inside a [`WebhookLayer`](crate::WebhookLayer).
    pub fn service(&self) -> InboxService {
        InboxService {
            inbox: self.clone(),
        }
    }
}

/// Cloning is how a layer finds the inbox behind it, through axum's erased types.
impl Clone for InboxService {
    fn clone(&self) -> Self {
        announce(|| self.inbox.refusals());
        Self {
            inbox: self.inbox.clone(),
        }
    }
}

impl<B> Service<Request<B>> for InboxService {
    type Response = Response;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response, Infallible>>;

    /// Always ready: a sender is better served by a quick 503 than by a wait.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let (inbox, delivery) = (self.inbox.clone(), Delivery::of(&request));
        Box::pin(async move { Ok(acknowledge(&inbox, delivery).await.into_response()) })
    }
}

pub(crate) async fn acknowledge(
    inbox: &Inbox,
    delivery: Result<Delivery, Rejection>,
) -> Result<Response, Rejection> {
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
            return Err(if inbox.0.log_limit.admit(rejection.kind()) {
                logged(rejection)
            } else {
                rejection
            });
        }
    };
    let mut response = delivery.acknowledgement().into_response();
    response.extensions_mut().insert(disposition);
    Ok(response)
}
