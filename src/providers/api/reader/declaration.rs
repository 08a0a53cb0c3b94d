use super::{Fetched, List};
use crate::delivery::{Environment, Payload, Scope};
use crate::inbox::{NewEvent, Origin, PollError, Poller, Question, Watch};
use crate::providers::api::{ApiError, Client, Transport};

/// What a provider's API can tell of payments. A [`Client`] does the rest.
///
/// ```
/// use tower_webhook::delivery::{Environment, Identity, Payload};
/// use tower_webhook::inbox::Question;
/// use tower_webhook::payments::PaymentKind;
/// use tower_webhook::providers::api::{Api, ApiError, Client, Fetched, Json, List, Request, Transport};
///
/// # fn identify(payload: &Payload) -> Identity { Identity::new() }
/// struct Acme;
///
/// impl Api for Acme {
///     async fn confirm(&self, http: &Transport, question: &Question) -> Result<Vec<Fetched>, ApiError> {
///         let Some(id) = question.id() else { return Ok(Vec::new()) };
///         let Some(charge) = http.find::<Json>(Request::get(&["charges", id])).await? else { return Ok(Vec::new()) };
///         as_webhook(&charge.about("/id", id)?)
///     }
///
///     fn lists(&self) -> Vec<List> {
///         let charges = List::of_payments(&[PaymentKind::Charge], as_webhook, |page| {
///             Request::get(&["charges"]).query("from", page.start()).query("to", page.end()).query("page", page.number())
///         });
///         vec![charges.total_at("/total")]
///     }
/// }
///
/// fn as_webhook(charge: &Json) -> Result<Vec<Fetched>, ApiError> {
///     let payload = Payload::new(format!(r#"{{"event":"charge.updated","data":{charge}}}"#));
///     Ok(vec![Fetched::webhook(payload, identify)]) // the function that the provider uses for webhooks
/// }
///
/// let http = Transport::new("https://api.acme.example")?.with_bearer("key")?;
/// let client = Client::new("acme", Environment::Production, http, Acme);
/// # Ok::<(), tower_webhook::ConfigError>(())
/// ```
pub trait Api: Send + Sync + 'static {
    /// All that the API says of one payment now, with its refunds and disputes, as events that the
    /// provider's [`Mapping`](crate::payments::Mapping) reads. It is empty if the provider does not
    /// know the payment.
    ///
    /// # Errors
    ///
    /// If the provider could not be asked, or could not tell. The payment then waits.
    fn confirm(
        &self,
        http: &Transport,
        question: &Question,
    ) -> impl Future<Output = Result<Vec<Fetched>, ApiError>> + Send;

    /// The kinds of subject that [`poll`](Self::poll) handles. By default there are none.
    fn subject_kinds(&self) -> &'static [&'static str] {
        &[]
    }

    /// A watched subject's state as the event that its webhook would have brought, or `None` if
    /// there is none yet.
    ///
    /// # Errors
    ///
    /// If the provider could not be asked. The subject is then polled again later.
    fn poll(
        &self,
        _http: &Transport,
        _watch: &Watch,
    ) -> impl Future<Output = Result<Option<Fetched>, ApiError>> + Send {
        async { Ok(None) }
    }

    /// The lists that a backfill and a comparison read, in order. By default there are none.
    fn lists(&self) -> Vec<List> {
        Vec::new()
    }

    /// Whether a fetched event says that it is a test. It is then stored as the sandbox's.
    fn is_test(&self, _event: &Payload) -> bool {
        false
    }
}

impl<A: Api> Poller for Client<A> {
    fn scope(&self) -> Scope {
        self.scope.clone()
    }

    fn subject_kind(&self) -> &str {
        self.api
            .subject_kinds()
            .first()
            .copied()
            .unwrap_or_default()
    }

    fn subject_kinds(&self) -> Vec<&str> {
        self.api.subject_kinds().to_vec()
    }

    async fn poll(&self, watch: &Watch) -> Result<Option<NewEvent>, PollError> {
        let fetched = self
            .api
            .poll(&self.transport, watch)
            .await
            .map_err(ApiError::into_poll_error)?;
        Ok(fetched
            .filter(Fetched::is_webhook)
            .map(|fetched| self.event(fetched, Origin::Poll)))
    }

    fn confirms(&self) -> bool {
        true
    }

    async fn confirm(&self, question: &Question) -> Result<Vec<NewEvent>, PollError> {
        let answers = self
            .api
            .confirm(&self.transport, question)
            .await
            .map_err(ApiError::into_poll_error)?;
        Ok(answers
            .into_iter()
            .map(|answer| self.event(answer, Origin::Confirmation))
            .collect())
    }
}

impl<A: Api> Client<A> {
    /// Makes the event to store. `origin` is for one that stands in for a webhook.
    pub(crate) fn event(&self, fetched: Fetched, origin: Origin) -> NewEvent {
        let is_webhook = fetched.is_webhook();
        let (payload, identity) = fetched.into_parts();
        let scope = self.scope.clone();
        let scope = if self.api.is_test(&payload) {
            scope.with_environment(Environment::Sandbox)
        } else {
            scope
        };
        if is_webhook && origin != Origin::Confirmation {
            return NewEvent::new(scope, payload, identity).with_origin(origin);
        }
        // Under a webhook's event key, it would make that webhook a duplicate that no handler has
        // seen.
        let identity = identity
            .described()
            .with_finality(identity.finality())
            .without_key();
        NewEvent::new(scope, payload, identity).with_origin(Origin::Confirmation)
    }
}
