//! Compares the stored payments with what a provider lists, and keeps the last result of a daily
//! comparison.
//!
//! The API clients read the lists. Here their items are grouped into payments, on disk if there are
//! many, and each is judged against ours. Those of ours that no item named are then looked for one
//! by one.

#[cfg(feature = "api")]
mod comparer;
#[cfg(feature = "api")]
mod events;
#[cfg(feature = "api")]
mod judge;
#[cfg(feature = "api")]
mod listed;
#[cfg(feature = "api")]
mod ours;
#[cfg(feature = "api")]
mod readiness;
#[cfg(feature = "api")]
mod schedule;
#[cfg(feature = "api")]
mod spill;

use std::ops::Range;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

#[cfg(feature = "api")]
pub(crate) use self::comparer::{Aim, Comparer, Observer};
#[cfg(feature = "api")]
pub(crate) use self::listed::Listed;
#[cfg(feature = "api")]
pub(crate) use self::readiness::CompareError;
#[cfg(feature = "api")]
pub(crate) use self::schedule::compare_daily;
#[cfg(feature = "api")]
pub(crate) use self::spill::SpillMap;

use super::tables::from_json;
use crate::delivery::Scope;
use crate::inbox::store::{FromRow, Row, columns, statements};
use crate::inbox::{Error, Inbox, PaymentId};
use crate::payments::{Currency, Meaning, Money, PaymentKind};
use crate::util::labelled_enum;

statements! {
    fn comparisons() -> StoredComparison;
    #[cfg(feature = "api")]
    fn repeat_doubted_comparison(scope: &Scope, now: Timestamp) -> ();
}

impl FromRow for StoredComparison {
    fn from_row(row: &Row) -> Result<Self, Error> {
        Ok(Self {
            scope: columns::scope(row)?,
            run: from_json(&row.get::<String>("result")?, "comparison")?,
        })
    }
}

labelled_enum! {
    /// How you and the provider differ on a payment.
    #[derive(Serialize, Deserialize)]
    #[serde(rename_all = "snake_case")]
    pub enum DiscrepancyKind {
        /// The provider has moved money that the inbox has not heard of.
        MissingHere = "missing_here",
        /// The inbox has moved money that the provider does not know.
        MissingThere = "missing_there",
        /// The currency differs, or the amount that was paid, refunded or charged back.
        AmountDiffers = "amount_differs",
        /// The payment has ended otherwise on one side, or only on one side.
        StatusDiffers = "status_differs",
    }
}

/// A payment on which you and the provider differ.
// The inbox stores this JSON, as it does that of the types below.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Discrepancy {
    difference: DiscrepancyKind,
    kind: PaymentKind,
    id: Option<String>,
    reference: Option<String>,
    payment: Option<i64>,
    here: Option<Side>,
    there: Option<Side>,
    was_asked: bool,
}

impl Discrepancy {
    /// What differs.
    pub fn difference(&self) -> DiscrepancyKind {
        self.difference
    }

    /// A charge or a payout.
    pub fn kind(&self) -> PaymentKind {
        self.kind
    }

    /// The provider's id.
    pub fn id(&self) -> Option<&str> {
        self.id.as_deref()
    }

    /// Your own reference. A [stored comparison](Inbox::comparisons) keeps none.
    pub fn reference(&self) -> Option<&str> {
        self.reference.as_deref()
    }

    /// The payment's number in the inbox.
    pub fn payment(&self) -> Option<PaymentId> {
        self.payment.map(PaymentId)
    }

    /// What the inbox has.
    pub fn here(&self) -> Option<&Side> {
        self.here.as_ref()
    }

    /// What the provider has.
    pub fn there(&self) -> Option<&Side> {
        self.there.as_ref()
    }

    /// Whether the API was asked about this very payment. If not, one that is missing there may
    /// only lie outside the provider's idea of the span.
    pub fn was_asked(&self) -> bool {
        self.was_asked
    }
}

/// What one side has of a payment. The values are those of a
/// [`PaymentState`](crate::payments::PaymentState).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Side {
    meaning: Option<Meaning>,
    confirmed: bool,
    amount: Option<Money>,
    paid: Option<Money>,
    refunded: Option<Money>,
    charged_back: Option<Money>,
}

impl Side {
    /// The payment in a word.
    pub fn meaning(&self) -> Option<Meaning> {
        self.meaning
    }

    /// Whether all of it is known to be the provider's word.
    pub fn is_confirmed(&self) -> bool {
        self.confirmed
    }

    /// What was paid, or while nothing is, what is to be paid.
    pub fn amount(&self) -> Option<Money> {
        self.amount
    }

    /// What has been paid.
    pub fn paid(&self) -> Option<Money> {
        self.paid
    }

    /// What has been refunded. The provider's side has `None` if its list does not say.
    pub fn refunded(&self) -> Option<Money> {
        self.refunded
    }

    /// What has been charged back. The provider's side has `None` if its list does not say.
    pub fn charged_back(&self) -> Option<Money> {
        self.charged_back
    }
}

/// Both sides' sums of the charges, or the payouts, in one currency.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Total {
    kind: PaymentKind,
    here: Sum,
    there: Sum,
}

impl Total {
    /// Charges or payouts.
    pub fn kind(&self) -> PaymentKind {
        self.kind
    }

    /// Their currency.
    pub fn currency(&self) -> Currency {
        self.here.paid.currency()
    }

    /// The inbox's sums, of the payments that the provider lists and those that are missing there.
    pub fn here(&self) -> &Sum {
        &self.here
    }

    /// The provider's sums.
    pub fn there(&self) -> &Sum {
        &self.there
    }
}

/// One side of a [`Total`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sum {
    payments: u64,
    paid: Money,
    refunded: Option<Money>,
}

impl Sum {
    /// How many payments have been paid.
    pub fn payments(&self) -> u64 {
        self.payments
    }

    /// What they add up to.
    pub fn paid(&self) -> Money {
        self.paid
    }

    /// What has been refunded of those whose refunds the provider's list states. `None` if it
    /// states none.
    pub fn refunded(&self) -> Option<Money> {
        self.refunded
    }
}

/// The result of comparing the inbox's payments with all that a provider lists for a span.
///
/// ```
/// use tower_webhook::inbox::{Comparison, DiscrepancyKind, Side, Sum};
///
/// fn print(comparison: &Comparison) {
///     println!("{} of {} differ", comparison.differences(), comparison.compared());
///     for line in comparison.first_differences() {
///         if line.difference() == DiscrepancyKind::AmountDiffers {
///             let [here, there] = [line.here(), line.there()].map(|side| side.map(Side::paid));
///             println!("{:?}: {here:?} here, {there:?} there", line.reference());
///         }
///     }
///     for total in comparison.totals() {
///         let [here, there] = [total.here(), total.there()].map(Sum::paid);
///         println!("in all: {here} here, {there} there");
///     }
/// }
/// ```
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Comparison {
    compared: u64,
    differences: u64,
    unreadable: u64,
    outside: u64,
    overruled: u64,
    totals: Vec<Total>,
    first_differences: Vec<Discrepancy>,
}

impl Comparison {
    /// Whether there is no difference, and every item could be read.
    pub fn agrees(&self) -> bool {
        self.differences == 0 && self.unreadable == 0
    }

    /// How many payments were compared, paid or not.
    pub fn compared(&self) -> u64 {
        self.compared
    }

    /// On how many the two sides differ.
    pub fn differences(&self) -> u64 {
        self.differences
    }

    /// The first 100 of those.
    pub fn first_differences(&self) -> &[Discrepancy] {
        &self.first_differences
    }

    /// How many of the list's items could not be read, and so were not compared.
    pub fn unreadable(&self) -> u64 {
        self.unreadable
    }

    /// How many of your payments the list lacks, although the API has them as you do. The totals
    /// leave them out.
    pub fn outside(&self) -> u64 {
        self.outside
    }

    /// How many agree because the API's word has [overruled](crate::payments::Attention::Overruled)
    /// a webhook, which nobody has accepted yet.
    pub fn overruled(&self) -> u64 {
        self.overruled
    }

    /// The totals, by kind and currency.
    pub fn totals(&self) -> &[Total] {
        &self.totals
    }
}

/// How the last daily comparison of an account ended.
///
/// ```
/// use tower_webhook::inbox::{Comparison, Error, Inbox, StoredComparison};
///
/// async fn print_trouble(inbox: &Inbox) -> Result<(), Error> {
///     let all = inbox.comparisons().await?;
///     for last in all.into_iter().filter(StoredComparison::needs_attention) {
///         let differences = last.comparison().map(Comparison::differences);
///         println!("{} at {}", last.scope(), last.ended_at());
///         println!("  differences: {differences:?}, error: {:?}", last.error());
///     }
///     Ok(())
/// }
/// ```
#[derive(Debug, Clone)]
pub struct StoredComparison {
    scope: Scope,
    run: Run,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Run {
    span: Range<Timestamp>,
    ended_at: Timestamp,
    outcome: Result<Comparison, String>,
}

impl StoredComparison {
    /// The provider, environment and account.
    pub fn scope(&self) -> &Scope {
        &self.scope
    }

    /// The span that was compared.
    pub fn span(&self) -> Range<Timestamp> {
        self.run.span.clone()
    }

    /// When it ended.
    pub fn ended_at(&self) -> Timestamp {
        self.run.ended_at
    }

    /// What it found. `None` if it failed.
    pub fn comparison(&self) -> Option<&Comparison> {
        self.run.outcome.as_ref().ok()
    }

    /// Why it failed.
    pub fn error(&self) -> Option<&str> {
        self.run.outcome.as_ref().err().map(String::as_str)
    }

    /// Whether it failed, or the two sides do not [agree](Comparison::agrees).
    pub fn needs_attention(&self) -> bool {
        !self.run.agrees()
    }
}

impl Run {
    fn agrees(&self) -> bool {
        self.outcome.as_ref().is_ok_and(Comparison::agrees)
    }
}

impl Inbox {
    /// The last daily comparison of each account with its provider.
    ///
    /// # Errors
    ///
    /// [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn comparisons(&self) -> Result<Vec<StoredComparison>, Error> {
        self.db().browse(comparisons()).await
    }
}
