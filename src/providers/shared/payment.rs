//! Typed events that are about a payment, and the presets' mappings.

use serde::de::DeserializeOwned;

use crate::payments::Report as Payment;

/// An event that can be about a [`Payment`], so that one handler serves several providers.
///
/// Use it to show or route an event. Another event can repeat or undo it, so book money from the
/// inbox's `on_payment`.
///
/// ```
/// use axum::{Router, routing::post};
/// use tower_webhook::providers::{PaymentEvent, monnify, paystack};
/// use tower_webhook::{WebhookEvent, WebhookLayer};
///
/// async fn show<E: PaymentEvent>(WebhookEvent(event): WebhookEvent<E>) {
///     if let Some(payment) = event.payment() {
///         println!("a {} is {}", payment.kind(), payment.meaning());
///     }
/// }
///
/// let app: Router = Router::new()
///     .route("/paystack", post(show::<paystack::Event>).layer(WebhookLayer::new(paystack::provider("a key")?)))
///     .route("/monnify", post(show::<monnify::Event>).layer(WebhookLayer::new(monnify::provider("a secret")?)));
/// # Ok::<(), tower_webhook::ConfigError>(())
/// ```
pub trait PaymentEvent: DeserializeOwned + Send + Sync + 'static {
    /// The payment that the event is about, or `None` if it is about something else.
    fn payment(&self) -> Option<Payment>;
}

/// Implements [`PaymentEvent`] by the type's own `payment` method, which callers can use without
/// importing the trait.
macro_rules! payment_event {
    ($name:ty) => {
        impl crate::providers::PaymentEvent for $name {
            fn payment(&self) -> Option<crate::providers::Payment> {
                <$name>::payment(self)
            }
        }
    };
}
pub(in crate::providers) use payment_event;
