use bytes::Bytes;
use http::{HeaderName, HeaderValue};
use serde::de::DeserializeOwned;

use crate::Provider;
use crate::delivery::{Payload, PayloadError};
use crate::inbox::{Error, Inbox, Job, NewEvent, Origin};

/// Starts a [`Job`] for calling a handler directly, with no inbox and no worker.
///
/// The job of a [test event](Provider::test_when) belongs to the sandbox. A webhook's job has the
/// coverage of the provider's scheme. [`Job::complete_in`] does nothing on such a job.
/// [`Job::once`] works on any database that has the inbox's tables.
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
    JobBuilder {
        provider: provider.clone(),
        payload: Payload::new(body),
        origin: Origin::Webhook,
        attempt: 1,
        stale: false,
    }
}

/// A builder for a test [`Job`]. See [`job`].
#[derive(Debug, Clone)]
#[must_use]
pub struct JobBuilder {
    provider: Provider,
    payload: Payload,
    origin: Origin,
    attempt: u32,
    stale: bool,
}

impl JobBuilder {
    /// Adds a header, such as a form's content type or one that names the event.
    pub fn header(self, name: HeaderName, value: HeaderValue) -> Self {
        Self {
            payload: self.payload.with_header(name, value),
            ..self
        }
    }

    /// Marks the job as stale.
    pub fn stale(self) -> Self {
        Self {
            stale: true,
            ..self
        }
    }

    /// Sets the job's attempt number. The default is 1.
    pub fn attempt(self, attempt: u32) -> Self {
        Self { attempt, ..self }
    }

    /// Sets the job's origin. The default is a webhook.
    pub fn origin(self, origin: Origin) -> Self {
        Self { origin, ..self }
    }

    /// Builds the job, and parses its body as a `T`.
    ///
    /// # Errors
    ///
    /// Fails if the body cannot be parsed as a `T`. A worker would park such a job.
    pub fn build<T: DeserializeOwned>(self) -> Result<Job<T>, PayloadError> {
        let identity = self.provider.identity_of(&self.payload);
        let event = NewEvent::new(
            self.provider.scope_of(&self.payload),
            self.payload,
            identity,
        )
        .with_origin(self.origin);
        let coverage = (self.origin == Origin::Webhook).then(|| self.provider.scheme().coverage());
        Job::unstored(event, coverage, self.attempt, self.stale)
    }
}

/// Makes every job that is waiting for a retry due now, so that a test need not wait for a worker's
/// back-off. The jobs keep their counts of attempts.
///
/// # Errors
///
/// If the database fails.
pub async fn skip_backoff(inbox: &Inbox) -> Result<(), Error> {
    inbox.skip_backoff().await
}
