//! Comparisons with a provider's list of payments.

use super::{Owner, Time, owned};
use crate::inbox::{self, Discrepancy, DiscrepancyKind, StoredComparison};
use crate::payments::{Currency, Meaning, Money, PaymentKind};

serialize_as! {
    StoredComparison => Comparison,
}

opaque_debug!(ComparisonSummary, Finding);

objects! {
    /// An account's last daily comparison. One that failed has an `error`, and no counts.
    pub(crate) struct Comparison {
        #[serde(flatten)]
        owner: Owner,
        since: Time,
        until: Time,
        ended_at: Time,
        error: Option<String>,
        #[serde(flatten)]
        summary: ComparisonSummary,
        first_differences: Vec<Finding>,
    }

    /// The counts and totals of a comparison.
    pub struct ComparisonSummary {
        agrees: bool,
        #[serde(flatten)]
        counts: Option<Counts>,
    }

    struct Counts {
        compared: u64,
        differences: u64,
        /// How many of the list's items could not be read.
        unreadable: u64,
        /// How many more agree, and lie outside the provider's span.
        outside: u64,
        /// How many agree because the API overruled a webhook.
        overruled: u64,
        totals: Vec<Total>,
    }

    /// A payment on which you and the provider differ.
    pub struct Finding {
        difference: DiscrepancyKind,
        kind: PaymentKind,
        id: Option<String>,
        reference: Option<String>,
        payment_id: Option<String>,
        /// Whether the provider was asked about this one payment.
        asked: bool,
        here: Option<Side>,
        there: Option<Side>,
    }

    /// What one side has of a payment.
    struct Side {
        meaning: Option<Meaning>,
        confirmed: bool,
        currency: Option<Currency>,
        amount: Option<String>,
        paid: Option<String>,
        refunded: Option<String>,
        charged_back: Option<String>,
    }

    /// Both sides' sums of one kind and currency.
    struct Total {
        kind: PaymentKind,
        currency: Currency,
        here: Sum,
        there: Sum,
    }

    struct Sum {
        payments: u64,
        currency: Currency,
        paid: String,
        refunded: Option<String>,
    }
}

fn amount(money: Money) -> String {
    money.amount().to_string()
}

impl From<&StoredComparison> for Comparison {
    fn from(stored: &StoredComparison) -> Self {
        let first = stored
            .comparison()
            .into_iter()
            .flat_map(|found| found.first_differences());
        Self {
            owner: Owner::of(stored.scope()),
            since: Time(stored.span().start),
            until: Time(stored.span().end),
            ended_at: Time(stored.ended_at()),
            error: owned(stored.error()),
            summary: stored.comparison().map_or(
                ComparisonSummary {
                    agrees: false,
                    counts: None,
                },
                Into::into,
            ),
            first_differences: first.map(Finding::from).collect(),
        }
    }
}

impl From<&inbox::Comparison> for ComparisonSummary {
    fn from(found: &inbox::Comparison) -> Self {
        let counts = Counts {
            compared: found.compared(),
            differences: found.differences(),
            unreadable: found.unreadable(),
            outside: found.outside(),
            overruled: found.overruled(),
            totals: found.totals().iter().map(Total::from).collect(),
        };
        Self {
            agrees: found.agrees(),
            counts: Some(counts),
        }
    }
}

impl From<&Discrepancy> for Finding {
    fn from(discrepancy: &Discrepancy) -> Self {
        let side = |side: &inbox::Side| Side {
            meaning: side.meaning(),
            confirmed: side.is_confirmed(),
            currency: side
                .paid()
                .or(side.amount())
                .or(side.refunded())
                .map(Money::currency),
            amount: side.amount().map(amount),
            paid: side.paid().map(amount),
            refunded: side.refunded().map(amount),
            charged_back: side.charged_back().map(amount),
        };
        Self {
            difference: discrepancy.difference(),
            kind: discrepancy.kind(),
            id: owned(discrepancy.id()),
            reference: owned(discrepancy.reference()),
            payment_id: discrepancy.payment().map(|id| id.to_string()),
            asked: discrepancy.was_asked(),
            here: discrepancy.here().map(side),
            there: discrepancy.there().map(side),
        }
    }
}

impl From<&inbox::Total> for Total {
    fn from(total: &inbox::Total) -> Self {
        let currency = total.currency();
        let sum = |sum: &inbox::Sum| Sum {
            payments: sum.payments(),
            currency,
            paid: amount(sum.paid()),
            refunded: sum.refunded().map(amount),
        };
        Self {
            kind: total.kind(),
            currency,
            here: sum(total.here()),
            there: sum(total.there()),
        }
    }
}
