use bytes::Bytes;
use serde::de::DeserializeOwned;

use crate::Provider;
use crate::delivery::{Payload, PayloadError};
use crate::inbox::{Job, NewEvent, Origin};

/// Starts a [`Job`] for calling a handler directly, with no inbox and no worker.
///
/// [`Job::complete_in`] does nothing on it. [`Job::once`] works on any database that has the inbox's tables.
///
/// ```
/// use tower_webhook::inbox::Job;
/// use tower_webhook::{providers::transfaar, testing};
///
/// let provider = transfaar::provider("a secret")?;
/// let body = r#"{"event_type":"kyc_completed","customer_id":"c1","status":"PASS"}"#;
/// let job: Job<serde_json::Value> = testing::job(&provider, body).stale().build()?;
/// assert!(job.is_stale());
/// assert_eq!(job.identity().event(), Some("kyc_completed"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn job(provider: &Provider, body: impl Into<Bytes>) -> JobBuilder {
    let payload = Payload::new(body);
    let identity = provider.identity_of(&payload);
    let event = NewEvent::new(provider.scope().clone(), payload, identity).with_origin(Origin::Webhook);
    JobBuilder { event, attempt: 1, stale: false }
}

/// A [`Job`] in the making. See [`job`].
#[derive(Debug, Clone)]
#[must_use]
pub struct JobBuilder {
    event: NewEvent,
    attempt: u32,
    stale: bool,
}

impl JobBuilder {
    /// Makes it stale.
    pub fn stale(self) -> Self {
        Self { stale: true, ..self }
    }

    /// Sets which attempt it is. The default is the first.
    pub fn attempt(self, attempt: u32) -> Self {
        Self { attempt, ..self }
    }

    /// Sets its origin. The default is a webhook.
    pub fn origin(self, origin: Origin) -> Self {
        Self { event: self.event.with_origin(origin), ..self }
    }

    /// Reads the body as a `T`.
    ///
    /// # Errors
    ///
    /// Where a worker would have parked the job.
    pub fn build<T: DeserializeOwned>(self) -> Result<Job<T>, PayloadError> {
        Job::unstored(self.event, self.attempt, self.stale)
    }
}
