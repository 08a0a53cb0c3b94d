//! Stores what a provider's lists hold and the inbox lacks.

use std::collections::HashSet;
use std::fmt;
use std::ops::Range;

use jiff::Timestamp;

use super::reading::{Reading, Storing, check_account};
use super::{Api, BackfillProgress};
use crate::inbox::{Discrepancy, Inbox, compare_daily};
use crate::providers::api::{ApiError, ApiErrorKind, Client};

/// Stores the transactions that a provider lists for a span of time in the inbox, to recover missed
/// webhooks.
///
/// An API client's `backfill` method makes one, and [`run`](Self::run) carries it out.
#[must_use = "a backfill does nothing until `run` is awaited"]
pub struct Backfill<'a> {
    reading: Reading<'a>,
    allows_new_account: bool,
}

impl<A: Api> Client<A> {
    /// Stores what the provider lists for `span` in the inbox, as the webhooks would have brought
    /// it.
    ///
    /// Events that the inbox already has are skipped as duplicates. An item that cannot be read is
    /// stored too, and the worker parks it. Start the span before the oldest payment that was open
    /// during the outage.
    ///
    /// Where a payment differs, the API's word replaces the webhook's. What that does not mend is
    /// left in the [comparison](BackfillProgress::comparison).
    ///
    /// ```no_run
    /// # use tower_webhook::{Timestamp, inbox::Inbox, providers::paystack::api::Client};
    /// # async fn example(api: Client, inbox: Inbox, since: Timestamp) -> Result<(), Box<dyn std::error::Error>> {
    /// let backfill = api.backfill(&inbox, since..Timestamp::now());
    /// let done = backfill.on_difference(|payment| eprintln!("{:?} still differs", payment.id())).run().await?;
    /// println!("{} new events", done.stored());
    /// # Ok(()) }
    /// ```
    pub fn backfill<'a>(&'a self, inbox: &'a Inbox, span: Range<Timestamp>) -> Backfill<'a> {
        Backfill {
            reading: Reading::new(self.clone().erase(), inbox, span, Storing::Events),
            allows_new_account: false,
        }
    }

    /// Backfills and compares the last three days now and then once a day, until `shutdown`
    /// completes.
    ///
    /// Every replica can call this: one does the work, and [`Inbox::comparisons`] gives its result.
    /// A span reaches back over any that has failed or differed, for up to 28 days, but never to
    /// before the account's first stored event. A run that fails is repeated after an hour.
    ///
    /// # Errors
    ///
    /// [`Rejected`](ApiErrorKind::Rejected) at once if the provider has no list. Other failures are
    /// logged and stored.
    pub async fn reconcile_daily(
        &self,
        inbox: &Inbox,
        shutdown: impl Future,
    ) -> Result<(), ApiError> {
        if !self.has_lists() {
            return Err(ApiError::new(
                ApiErrorKind::Rejected,
                "this provider's API has no list of payments",
            ));
        }
        let mend = |span| async move {
            // The span starts no earlier than this account's events, so a new account has nothing
            // booked again.
            let done = self
                .backfill(inbox, span)
                .allow_new_account()
                .run()
                .await
                .map_err(|error| error.to_string())?;
            if !done.has_payments {
                tracing::warn!(scope = %self.scope, "no consumer of payments reads these events, so only stored events were compared");
            }
            Ok(done.comparison.unwrap_or_default())
        };
        Box::pin(compare_daily(inbox, &self.scope, mend, shutdown)).await;
        Ok(())
    }
}

impl<'a> Backfill<'a> {
    /// Allows the backfill even if the inbox has this provider's events only under other accounts.
    ///
    /// By default that is refused, because under a mistyped account every payment would be handled
    /// again.
    pub fn allow_new_account(self) -> Self {
        Self {
            allows_new_account: true,
            ..self
        }
    }

    /// Only counts the webhooks that would be recovered. It stores and compares nothing.
    pub fn dry_run(mut self) -> Self {
        self.reading.storing = Storing::Foreseen(HashSet::new());
        self
    }

    /// Calls `hook` after each page, and then after each few hundred payments that have been
    /// compared.
    pub fn on_progress(mut self, hook: impl FnMut(&BackfillProgress) + Send + 'a) -> Self {
        self.reading.hooks.on_progress = Box::new(hook);
        self
    }

    /// Calls `hook` for each payment that still differs.
    pub fn on_difference(mut self, hook: impl FnMut(&Discrepancy) + Send + 'a) -> Self {
        self.reading.hooks.on_difference = Box::new(hook);
        self
    }

    /// Reads the provider's lists and stores their events in the inbox. If a consumer of payments
    /// has subscribed, it reads them into payments too, whether or not that consumer is running.
    ///
    /// # Errors
    ///
    /// A difference is no error. Pages that were stored before an error stay stored. The error's
    /// kind is:
    ///
    /// - [`Inbox`](ApiErrorKind::Inbox) if the inbox cannot be read or written. Also if it has this
    ///   provider's events only under other accounts than the client's, unless that is
    ///   [allowed](Self::allow_new_account).
    /// - [`Incomplete`](ApiErrorKind::Incomplete) if transactions may have been missed. Running it
    ///   again is safe. Also if the span starts before the oldest item that the provider keeps, or
    ///   the stored events are not being read into payments.
    /// - [`Rejected`](ApiErrorKind::Rejected) if the provider has no list.
    /// - [`TooLarge`](ApiErrorKind::TooLarge) if a list has over 100,000 pages, or a page is over
    ///   the size limit.
    /// - The [kind](ApiErrorKind) of the failed request if a page cannot be fetched:
    ///   `Unauthorized`, `NotFound`, `Rejected`, `RateLimited`, `Unavailable` or `Malformed`.
    pub async fn run(self) -> Result<BackfillProgress, ApiError> {
        if !self.allows_new_account {
            check_account(self.reading.inbox, &self.reading.client.scope).await?;
        }
        Box::pin(self.reading.run()).await
    }
}

impl fmt::Debug for Backfill<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Reading { client, span, .. } = &self.reading;
        f.debug_struct("Backfill")
            .field("scope", &client.scope)
            .field("span", span)
            .finish_non_exhaustive()
    }
}
