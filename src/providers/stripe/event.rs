use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

/// Any Stripe event, as JSON from which a [payment](Self::payment) can be read.
///
/// ```
/// use tower_webhook::{delivery::Payload, providers::stripe};
///
/// let body = r#"{"type":"payment_intent.succeeded","data":{"object":{"id":"pi_1","amount":500,"currency":"jpy"}}}"#;
/// let event: stripe::Event = Payload::new(body).parse()?;
/// assert_eq!(event.payment().unwrap().money().unwrap().to_string(), "500 JPY");
/// # Ok::<(), tower_webhook::delivery::PayloadError>(())
/// ```
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Event(Map<String, Value>);

impl Event {
    /// The event's `type`. Empty if it has none.
    pub fn as_str(&self) -> &str {
        self.0
            .get("type")
            .and_then(Value::as_str)
            .unwrap_or_default()
    }

    /// The whole body.
    pub fn fields(&self) -> &Map<String, Value> {
        &self.0
    }
}
