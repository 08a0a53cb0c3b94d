//! Hands the verified event to a handler.

use std::ops::{Deref, DerefMut};

use axum_core::extract::FromRequestParts;
use http::request::Parts;
use http::{Extensions, Request};
use serde::de::DeserializeOwned;

use crate::{Delivery, Rejection, RejectionKind};

/// An extractor that parses the verified body as a `T`: a preset's `Event`, your own type, or
/// `serde_json::Value`.
///
/// The body is read as JSON or as a form, by the rules of
/// [`Payload::parse`](crate::delivery::Payload::parse). The extractor does not consume the
/// request's body, so it can be any of a handler's arguments, and axum's own body limit does not
/// apply.
///
/// Without a [`WebhookLayer`](crate::WebhookLayer), or when the body does not fit `T`, the
/// [`Rejection`] is logged and answered with a 500, so that the provider retries.
///
/// ```
/// use axum::{Router, body::to_bytes, routing::post};
/// use tower::ServiceExt;
/// use tower_webhook::{WebhookEvent, WebhookLayer, providers::github, testing::Sender};
///
/// #[derive(serde::Deserialize)]
/// struct Ping {
///     hook_id: u64,
/// }
///
/// async fn on_ping(WebhookEvent(ping): WebhookEvent<Ping>) -> String {
///     format!("hook {}", ping.hook_id)
/// }
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let sender = Sender::new(github::PRESET)?;
/// let app: Router = Router::new().route("/hooks", post(on_ping)).route_layer(WebhookLayer::new(sender.provider()));
///
/// let response = app.oneshot(sender.body(r#"{"hook_id":7}"#).request("/hooks")?).await?;
/// assert_eq!(to_bytes(response.into_body(), 1024).await?, "hook 7");
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
pub struct WebhookEvent<T>(pub T);

impl<T: DeserializeOwned> WebhookEvent<T> {
    /// Parses the event of a request that has passed the layer, for servers without extractors.
    ///
    /// # Errors
    ///
    /// Returns [`RejectionKind::MissingLayer`] if the request has not passed a `WebhookLayer`, and
    /// [`RejectionKind::Payload`] if its body cannot be parsed as a `T`.
    pub fn of<B>(request: &Request<B>) -> Result<Self, Rejection> {
        Self::find(request.extensions())
    }

    fn find(extensions: &Extensions) -> Result<Self, Rejection> {
        let parsed = delivery(extensions)?.payload().parse();
        parsed
            .map(Self)
            .map_err(|error| logged(Rejection::new(RejectionKind::Payload, error)))
    }
}

impl Delivery {
    /// Returns the delivery of a request that has passed the layer, for servers without extractors.
    ///
    /// In a tonic method, use `request.extensions().get::<Delivery>()` instead.
    ///
    /// # Errors
    ///
    /// Returns [`RejectionKind::MissingLayer`] if the request has not passed a `WebhookLayer`.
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
    extensions
        .get()
        .ok_or_else(|| logged(Rejection::new(RejectionKind::MissingLayer, missing)))
}

pub(crate) fn logged(rejection: Rejection) -> Rejection {
    let (reason, status) = (rejection.kind().as_str(), rejection.status().as_u16());
    tracing::error!(reason, status, "webhook refused: {rejection}");
    rejection
}
