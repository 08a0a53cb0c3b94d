//! Concerns about payments, and about asking the provider.

use std::time::Duration;

use jiff::Timestamp;

use super::concern::COUNT_LIMIT;
use super::{Inspection, Tally};
use crate::delivery::Scope;
use crate::inbox::store::{Text, columns, rows, statements};
use crate::inbox::{ConcernKind, Error, Items, PaymentConcern, PaymentFilter};

/// A daily comparison that is this late has been turned off.
const DISCONTINUED_AFTER: Duration = Duration::from_hours(3 * 24);

statements! {
    fn count_payments_of_concern(limit: u64, concern: PaymentConcern) -> Tally;
    fn count_account_payments_of_concern(account: Text, limit: u64, concern: PaymentConcern) -> Tally;
    fn count_abandoned_watches(account: Option<Text>, limit: u64) -> Tally;
    fn doubted_comparisons(account: Option<Text>, due_after: Timestamp) -> DoubtedComparison;
}

rows! {
    struct DoubtedComparison {
        scope: Scope = columns::scope,
        differences: u64,
        differed_at: Option<Timestamp>,
        failed_at: Option<Timestamp>,
    }
}

impl Inspection<'_> {
    pub(super) async fn payments(&mut self) -> Result<(), Error> {
        for &concern in PaymentConcern::ALL {
            let kind = match concern {
                PaymentConcern::Unconfirmed => ConcernKind::UnconfirmedPayments,
                PaymentConcern::Conflict => ConcernKind::ConflictingPayments,
                PaymentConcern::Overdue => ConcernKind::OverduePayments,
                PaymentConcern::Short => ConcernKind::ShortPayments,
            };
            let count = match self.account() {
                Some(account) => count_account_payments_of_concern(account, COUNT_LIMIT, concern),
                None => count_payments_of_concern(COUNT_LIMIT, concern),
            };
            let tally = self.tx.one(count).await?;
            let filter = self
                .account
                .into_iter()
                .fold(PaymentFilter::new(), PaymentFilter::account);
            self.add(kind, Items::Payments(filter.concern(concern)), tally);
        }
        Ok(())
    }

    pub(super) async fn watches(&mut self) -> Result<(), Error> {
        let tally = self
            .tx
            .one(count_abandoned_watches(self.account(), COUNT_LIMIT))
            .await?;
        self.add(
            ConcernKind::AbandonedWatches,
            Items::AbandonedWatches(self.filter()),
            tally,
        );
        Ok(())
    }

    pub(super) async fn comparisons(&mut self) -> Result<(), Error> {
        for row in self
            .tx
            .all(doubted_comparisons(
                self.account(),
                self.ago(DISCONTINUED_AFTER),
            ))
            .await?
        {
            let items = Items::Comparison(row.scope);
            self.add(
                ConcernKind::Differences,
                items.clone(),
                Tally::of(row.differences, row.differed_at),
            );
            self.add(
                ConcernKind::FailedComparison,
                items,
                Tally::of(1, row.failed_at),
            );
        }
        Ok(())
    }
}
