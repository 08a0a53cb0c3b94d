use serde_json::{Value, json};
use tower_webhook::inbox::{Inbox, StoredPayment};
use tower_webhook::payments::Expectation;

use super::filter::FilterFlags;
use crate::failure::Result;
use crate::output::{self, Format};

const LISTED: [&str; 14] = [
    "payment_id",
    "first_seen_at",
    "provider",
    "environment",
    "account",
    "kind",
    "id",
    "reference",
    "meaning",
    "currency",
    "amount",
    "net",
    "expectation",
    "attention",
];

/// Lists payments, newest first
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tower-webhook payments list --open --provider paystack --until 2h")]
pub(super) struct List {
    /// The most payments to list
    #[arg(long, value_name = "N", default_value_t = 50)]
    limit: usize,
    #[command(flatten)]
    pub(super) filter: FilterFlags,
}

impl List {
    pub(super) async fn run(&self, inbox: &Inbox, format: Format) -> Result {
        let payments = inbox.payments(&self.filter.build()?, self.limit.saturating_add(1)).await?;
        let shown = &payments[..payments.len().min(self.limit)];
        table(shown, format)?;
        if let Some(last) = shown.last().filter(|_| payments.len() > self.limit) {
            output::note(format_args!(
                "there are more than these {}; raise --limit, or add --before {} for the next page",
                self.limit,
                last.id()
            ));
        }
        Ok(())
    }
}

pub(super) fn table(payments: &[StoredPayment], format: Format) -> Result {
    let rows: Vec<_> = payments.iter().map(if format.json { describe } else { flattened }).collect();
    output::objects(&rows, &LISTED, format)
}

pub(super) fn describe(payment: &StoredPayment) -> Value {
    json!(payment)
}

/// The same for a table or a spreadsheet, with no list or object in a cell.
pub(super) fn flattened(payment: &StoredPayment) -> Value {
    let (mut object, state) = (describe(payment), payment.state());
    let mut reasons: Vec<_> = state.attention().iter().map(|reason| reason.as_str()).collect();
    reasons.extend(unmet_expectation(payment).map(Expectation::as_str));
    object["attention"] = reasons.join(" ").into();
    object["expected"] = state.expected().map(|money| money.amount().to_string()).into();
    object["expected_currency"] = state.expected().map(|money| money.currency().code()).into();
    object
}

/// The payment's expectation, if that is a reason why it needs attention.
pub(super) fn unmet_expectation(payment: &StoredPayment) -> Option<Expectation> {
    let expectation = payment.state().expectation();
    let is_unmet = !matches!(expectation, Expectation::None | Expectation::Waiting | Expectation::Met);
    (is_unmet && payment.needs_attention()).then_some(expectation)
}
