//! Concerns about payments, and about asking the provider.

use jiff::Timestamp;

use super::{COUNT_LIMIT, ConcernKind, Inspection, Items, Tally};
use crate::inbox::store::text::Text;
use crate::inbox::store::{rows, statements};
use crate::inbox::{Error, PaymentConcern, PaymentFilter, StoredComparison};

statements! {
    fn count_payments_of_concern(account: Option<Text>, limit: u64, concern: PaymentConcern) -> Tally;
    fn count_abandoned_watches(account: Option<Text>, limit: u64) -> Tally;
    fn doubted_comparisons(account: Option<Text>) -> DoubtedComparison;
}

rows! {
    struct DoubtedComparison {
        stored: StoredComparison = StoredComparison::from_row,
        doubted_at: Timestamp,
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
            let tally = self.tx.one(count_payments_of_concern(self.account(), COUNT_LIMIT, concern)).await?;
            let filter = self.account.into_iter().fold(PaymentFilter::new(), PaymentFilter::account);
            self.add(kind, Items::Payments(filter.concern(concern)), tally);
        }
        Ok(())
    }

    pub(super) async fn watches(&mut self) -> Result<(), Error> {
        let tally = self.tx.one(count_abandoned_watches(self.account(), COUNT_LIMIT)).await?;
        self.add(ConcernKind::AbandonedWatches, Items::AbandonedWatches(self.filter()), tally);
        Ok(())
    }

    pub(super) async fn comparisons(&mut self) -> Result<(), Error> {
        for DoubtedComparison { stored, doubted_at } in self.tx.all(doubted_comparisons(self.account())).await? {
            let (kind, amount) = match stored.comparison() {
                Some(found) => (ConcernKind::Differences, found.differences().saturating_add(found.unreadable())),
                None => (ConcernKind::FailedComparison, 1),
            };
            self.add(kind, Items::Comparison(stored.scope().clone()), Tally { amount, since: Some(doubted_at) });
        }
        Ok(())
    }
}
