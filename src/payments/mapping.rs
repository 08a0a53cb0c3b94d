//! How one provider's events report payments.

use std::collections::{BTreeSet, HashMap};
use std::fmt;
use std::sync::Arc;

use super::{Basis, Evidence, Expected, Report};
use crate::delivery::{Payload, PayloadError, Scope, Subject};

/// What shows that a provider's webhook is its own, and is about your money.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Proof {
    /// The id, status, amount and reference are signed, with a secret that is yours alone or beside
    /// your name.
    Signature,
    /// A header carries a secret that is yours alone.
    Token,
    /// The URL ends in a secret that is yours alone.
    UrlSecret,
    /// Those fields are signed with a key that may serve all the provider's customers. A report
    /// then counts only for a payment that you [expect by its id](Expected::payout_with_id).
    SharedKey,
    /// Nothing does. A report counts only once the provider's API or an operator has confirmed it.
    Nothing,
}

type Read = dyn Fn(&Payload) -> Result<Vec<Report>, PayloadError> + Send + Sync;

/// Turns one provider's events into [`Report`]s. The presets have theirs; this makes one for a
/// provider of your own.
///
/// ```
/// use tower_webhook::delivery::Payload;
/// use tower_webhook::payments::{Mapping, Meaning, PaymentKind, Proof, Report};
///
/// let acme = Mapping::new("acme", Proof::Signature, |payload| {
///     let meaning = match payload.text("/status").as_deref() {
///         Some("paid") => Meaning::Settled,
///         Some("declined") => Meaning::Failed,
///         _ => Meaning::NeedsAttention,
///     };
///     let report = Report::new(PaymentKind::Charge, meaning)
///         .with_id(payload.text("/id"))
///         .with_money(payload.text("/total").and_then(|total| total.parse().ok()))
///         .with_time(payload.time("/changed_at"));
///     Ok(vec![report])
/// });
///
/// let reports = acme.reports(&Payload::new(r#"{"id":"c1","status":"paid","total":"25.00 USD"}"#))?;
/// assert_eq!(reports[0].meaning(), Meaning::Settled);
/// # Ok::<(), tower_webhook::delivery::PayloadError>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Mapping {
    pub(crate) provider: String,
    pub(crate) account: Option<String>,
    pub(crate) proof: Proof,
    read: Arc<Read>,
    pub(crate) settling_events: &'static [&'static str],
    pub(crate) ignored_events: &'static [&'static str],
    pub(crate) can_ask_about: fn(&Report) -> bool,
    pub(crate) watched_subject: fn(&Expected) -> Option<Subject>,
    pub(crate) watch_context: fn(&Expected) -> Option<Vec<u8>>,
    pub(crate) is_test: Arc<dyn Fn(&Payload) -> bool + Send + Sync>,
}

impl Mapping {
    /// Maps the events of the provider with this name. `read` gives no report for an event that is
    /// about something else, and an error for one that is about money but cannot be read.
    pub fn new(
        provider: &str,
        proof: Proof,
        read: impl Fn(&Payload) -> Result<Vec<Report>, PayloadError> + Send + Sync + 'static,
    ) -> Self {
        Self {
            provider: provider.to_owned(),
            account: None,
            proof,
            read: Arc::new(read),
            settling_events: &[],
            ignored_events: &[],
            can_ask_about: |_| false,
            watched_subject: |_| None,
            watch_context: |_| None,
            is_test: Arc::new(|_| false),
        }
    }

    /// Limits the mapping to one account, where the meaning of events depends on that merchant's
    /// set-up. An empty name means the events with no account.
    pub fn account(self, account: &str) -> Self {
        Self {
            account: Some(account.to_owned()),
            ..self
        }
    }

    /// Names the events that always mean that a charge or a payout has settled. An event keeps its
    /// name when its body is purged, so a consumer that takes over can tell by these what its
    /// predecessor has booked.
    pub fn settled_by(self, events: &'static [&'static str]) -> Self {
        Self {
            settling_events: events,
            ..self
        }
    }

    /// Names events that report nothing although their bodies look like payments, such as a request
    /// to approve one.
    pub(crate) fn ignoring(self, events: &'static [&'static str]) -> Self {
        Self {
            ignored_events: events,
            ..self
        }
    }

    /// Says which reports the provider's API can confirm. If a client of it is configured and a
    /// webhook's body was not wholly signed, those move no money until the API has answered,
    /// whatever the [`Proof`].
    pub fn asking_first(self, can_confirm: fn(&Report) -> bool) -> Self {
        Self {
            can_ask_about: can_confirm,
            ..self
        }
    }

    /// Gives the subject that an expectation starts to watch, where the provider has a poller that
    /// can ask about it.
    pub fn watching(self, subject: fn(&Expected) -> Option<Subject>) -> Self {
        Self {
            watched_subject: subject,
            ..self
        }
    }

    /// Gives whatever that poller needs beside the subject, such as the amount.
    pub(crate) fn watch_context(self, context: fn(&Expected) -> Option<Vec<u8>>) -> Self {
        Self {
            watch_context: context,
            ..self
        }
    }

    /// Recognises a test event, so that one which was stored as production's moves no money. Give
    /// the same check as to [`Provider::test_when`](crate::Provider::test_when).
    pub fn test_when(self, is_test: impl Fn(&Payload) -> bool + Send + Sync + 'static) -> Self {
        Self {
            is_test: Arc::new(is_test),
            ..self
        }
    }

    /// What an event says of payments.
    ///
    /// # Errors
    ///
    /// If the event is about money, but its body cannot be read.
    pub fn reports(&self, payload: &Payload) -> Result<Vec<Report>, PayloadError> {
        (self.read)(payload)
    }

    /// The reports of a verified webhook, each with the basis that the mapping's [`Proof`] gives
    /// it.
    ///
    /// # Errors
    ///
    /// The same as [`reports`](Self::reports).
    pub fn evidence(&self, payload: &Payload) -> Result<Vec<Evidence>, PayloadError> {
        let with_basis = |report: Report| {
            let basis = match self.proof {
                _ if report.is_unsigned => Basis::Unconfirmed,
                Proof::Signature | Proof::Token | Proof::UrlSecret => Basis::Confirmed,
                Proof::SharedKey => Basis::SharedKey,
                Proof::Nothing => Basis::Unconfirmed,
            };
            Evidence::new(report, basis)
        };
        Ok(self.reports(payload)?.into_iter().map(with_basis).collect())
    }
}

impl fmt::Debug for Mapping {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Mapping")
            .field("provider", &self.provider)
            .field("account", &self.account)
            .field("proof", &self.proof)
            .finish_non_exhaustive()
    }
}

/// The mappings by provider and account. An error says which setting a provider's mapping lacks.
#[derive(Default)]
pub(crate) struct Mappings(HashMap<String, ByAccount>);

type ByAccount = HashMap<Option<String>, Result<Arc<Mapping>, String>>;

impl Mappings {
    pub(crate) fn insert(&mut self, mapping: Mapping) {
        self.0
            .entry(mapping.provider.clone())
            .or_default()
            .insert(mapping.account.clone(), Ok(Arc::new(mapping)));
    }

    pub(crate) fn insert_problem(&mut self, provider: &str, problem: String) {
        self.0
            .entry(provider.to_owned())
            .or_default()
            .insert(None, Err(problem));
    }

    pub(crate) fn get(&self, scope: &Scope) -> Option<Result<Arc<Mapping>, String>> {
        let by_account = self.0.get(scope.provider())?;
        let account = scope.account().unwrap_or_default().to_owned();
        let found = by_account
            .get(&Some(account))
            .or_else(|| by_account.get(&None))
            .cloned();
        Some(found.unwrap_or_else(|| {
            Err("only other accounts of this provider have their payments mapped".to_owned())
        }))
    }

    pub(crate) fn providers(&self) -> BTreeSet<String> {
        self.0.keys().cloned().collect()
    }
}
