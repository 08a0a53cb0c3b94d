//! Listing stored payments within a time limit.

use std::cmp::Reverse;
use std::time::Duration;

use tokio::time::Instant;

use super::tables::payments_by_id;
use crate::inbox::admin::BATCH;
use crate::inbox::{Error, Inbox, PaymentFilter, PaymentId, StoredPayment};

/// What one call of [`Inbox::search_payments`] found, and where it stopped.
#[derive(Debug, Clone)]
pub(crate) struct PaymentPage {
    payments: Vec<StoredPayment>,
    next: Option<PaymentId>,
}

impl PaymentPage {
    /// The payments that were found, newest first.
    pub(crate) fn payments(&self) -> &[StoredPayment] {
        &self.payments
    }

    /// The number to pass to [`PaymentFilter::before`] for the next page. `None` if the search has
    /// reached the end.
    pub(crate) fn next(&self) -> Option<PaymentId> {
        self.next
    }
}

impl Inbox {
    /// Like [`payments`](Self::payments), but stops after about `time`, and returns a cursor from
    /// which to resume.
    ///
    /// # Errors
    ///
    /// [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub(crate) async fn search_payments(
        &self,
        filter: &PaymentFilter,
        limit: usize,
        time: Duration,
    ) -> Result<PaymentPage, Error> {
        let (started, mut named) = (Instant::now(), self.payments_named(filter).await?);
        let (mut before, mut payments) = (filter.before.unwrap_or(PaymentId(i64::MAX)), Vec::new());
        loop {
            let mut rows = match &mut named {
                Some(ids) => {
                    ids.truncate(ids.partition_point(|id| *id < before));
                    self.db()
                        .browse(payments_by_id(&ids[ids.len().saturating_sub(BATCH)..]))
                        .await?
                }
                None => self.db().browse(filter.step(before)).await?,
            };
            rows.sort_unstable_by_key(|row| Reverse(row.id));
            // Payments are numbered in the order in which they are first seen.
            let is_last = rows.len() < BATCH
                || rows
                    .iter()
                    .all(|row| Some(row.first_seen_at) < filter.since);
            for row in rows {
                let id = row.id;
                match filter.choose(row)? {
                    Some(_) if payments.len() == limit => {
                        return Ok(PaymentPage {
                            payments,
                            next: Some(before),
                        });
                    }
                    chosen => payments.extend(chosen),
                }
                before = id;
            }
            if is_last || started.elapsed() >= time {
                return Ok(PaymentPage {
                    payments,
                    next: (!is_last).then_some(before),
                });
            }
        }
    }
}
