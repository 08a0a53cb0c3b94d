//! Compares the inbox's payments with a provider's lists.

use std::fmt;
use std::ops::Range;

use jiff::Timestamp;

use super::reading::{Reading, Storing};
use super::{Api, BackfillProgress};
use crate::inbox::{Comparison, Discrepancy, Inbox};
use crate::providers::api::{ApiError, ApiErrorKind, Client};

/// Finds every payment of a span on which the inbox and the provider differ. It changes nothing.
///
/// An API client's `compare` method makes one, and [`run`](Self::run) carries it out.
#[must_use = "a comparison does nothing until `run` is awaited"]
pub struct Compare<'a>(Reading<'a>);

impl<A: Api> Client<A> {
    /// Compares the inbox's payments with those that the provider lists for `span`. A long list is
    /// kept in a temporary file, and not in memory.
    ///
    /// ```no_run
    /// # use tower_webhook::{Timestamp, inbox::Inbox, providers::paystack::api::Client};
    /// # async fn example(api: Client, inbox: Inbox, since: Timestamp) -> Result<(), Box<dyn std::error::Error>> {
    /// let compare = api.compare(&inbox, since..Timestamp::now());
    /// let found = compare.on_difference(|one| println!("{}: {:?}", one.difference(), one.reference())).run().await?;
    /// for total in found.totals() {
    ///     println!("{} here, {} there", total.here().paid(), total.there().paid());
    /// }
    /// assert!(found.agrees());
    /// # Ok(()) }
    /// ```
    pub fn compare<'a>(&'a self, inbox: &'a Inbox, span: Range<Timestamp>) -> Compare<'a> {
        Compare(Reading::new(
            self.clone().erase(),
            inbox,
            span,
            Storing::Nothing,
        ))
    }
}

impl<'a> Compare<'a> {
    /// Calls `hook` after each page, and then after each few hundred payments that have been
    /// compared.
    pub fn on_progress(mut self, hook: impl FnMut(&BackfillProgress) + Send + 'a) -> Self {
        self.0.hooks.on_progress = Box::new(hook);
        self
    }

    /// Calls `hook` for each payment that differs. The result keeps only the first hundred.
    pub fn on_difference(mut self, hook: impl FnMut(&Discrepancy) + Send + 'a) -> Self {
        self.0.hooks.on_difference = Box::new(hook);
        self
    }

    /// Reads the provider's lists, and compares them.
    ///
    /// # Errors
    ///
    /// A difference is no error. The error's kind is:
    ///
    /// - [`Inbox`](ApiErrorKind::Inbox) if no consumer of payments reads this provider's events, or
    ///   if the inbox cannot be read.
    /// - [`Incomplete`](ApiErrorKind::Incomplete) if a list could not be read whole, or if stored
    ///   events wait to be read into payments and nothing is reading them.
    /// - Any other as for [`Backfill::run`](super::Backfill::run).
    pub async fn run(self) -> Result<Comparison, ApiError> {
        let done = Box::pin(self.0.run()).await?;
        done.comparison.ok_or_else(|| {
            ApiError::new(
                ApiErrorKind::Rejected,
                "this provider's lists hold no payments",
            )
        })
    }
}

impl fmt::Debug for Compare<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Reading { client, span, .. } = &self.0;
        f.debug_struct("Compare")
            .field("scope", &client.scope)
            .field("span", span)
            .finish_non_exhaustive()
    }
}
