//! Hands the verified event to a handler.

use std::ops::{Deref, DerefMut};

use axum_core::extract::FromRequestParts;
use http::request::Parts;
use http::{Extensions, Request};
use serde::de::DeserializeOwned;

use crate::{Delivery, Rejection, RejectionKind};

/// The verified body, parsed as a `T`: a preset's `Event`, a type of your own, or `serde_json::Value`.
///
/// It reads JSON and forms as [`Payload::parse`](crate::delivery::Payload::parse) says. It leaves the request's body
/// alone, so it can stand anywhere among a handler's arguments, and axum's own body limit does not apply.
///
/// Without a [`WebhookLayer`](crate::WebhookLayer), or when the body does not fit `T`, the [`Rejection`] is logged and
/// answered with a 500, so that the provider retries.
#[derive(Debug, Clone)]
pub struct WebhookEvent<T>(pub T);

impl<T: DeserializeOwned> WebhookEvent<T> {
    /// Parses the event of a request that has passed the layer, for servers without extractors.
    ///
    /// # Errors
    ///
    /// If the request has passed no layer, or its body does not fit `T`.
    pub fn of<B>(request: &Request<B>) -> Result<Self, Rejection> {
        Self::find(request.extensions())
    }

    fn find(extensions: &Extensions) -> Result<Self, Rejection> {
        let parsed = delivery(extensions)?.payload().parse();
        parsed.map(Self).map_err(|error| logged(Rejection::new(RejectionKind::Payload, error)))
    }
}

impl Delivery {
    /// The delivery of a request that has passed the layer, for servers without extractors.
    ///
    /// In a tonic method, `request.extensions().get::<Delivery>()` gives the same.
    ///
    /// # Errors
    ///
    /// If the request has passed no layer.
    pub fn of<B>(request: &Request<B>) -> Result<Self, Rejection> {
        delivery(request.extensions()).cloned()
    }
}

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for WebhookEvent<T> {
    type Rejection = Rejection;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Self, Rejection> {
        Self::find(&head.extensions)
    }
}

impl<S: Sync> FromRequestParts<S> for Delivery {
    type Rejection = Rejection;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Self, Rejection> {
        delivery(&head.extensions).cloned()
    }
}

impl<T> Deref for WebhookEvent<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for WebhookEvent<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

fn delivery(extensions: &Extensions) -> Result<&Delivery, Rejection> {
    let missing = "this route has no WebhookLayer, so nothing has verified the request; add the layer after the route";
    extensions.get().ok_or_else(|| logged(Rejection::new(RejectionKind::MissingLayer, missing)))
}

pub(crate) fn logged(rejection: Rejection) -> Rejection {
    let (reason, status) = (rejection.kind().as_str(), rejection.status().as_u16());
    tracing::error!(reason, status, "webhook refused: {rejection}");
    rejection
}
