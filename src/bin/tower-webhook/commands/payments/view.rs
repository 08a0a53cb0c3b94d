//! The calls that read payments: `list`, `show` and `export`.

use serde_json::{Value, json};
use tower_webhook::delivery::Environment;
use tower_webhook::inbox::json::PaymentDetails;
use tower_webhook::inbox::{Inbox, StoredPayment};
use tower_webhook::payments::{Attention, Expectation};

use super::filter::{self, FilterFlags, Named};
use crate::commands::shared::export::Column::{self, Amount, Id, Text};
use crate::commands::shared::export::{ExportFormat, Rows};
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
#[command(
    after_help = "Example:\n  tower-webhook payments list --open --provider paystack --until 2h"
)]
pub(super) struct List {
    /// The most payments to list
    #[arg(long, value_name = "N", default_value_t = 50)]
    limit: usize,
    #[command(flatten)]
    pub(super) filter: FilterFlags,
}

impl List {
    pub(super) async fn run(&self, inbox: &Inbox, format: Format) -> Result {
        let payments = inbox
            .payments(&self.filter.build()?, self.limit.saturating_add(1))
            .await?;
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
    let rows: Vec<_> = payments
        .iter()
        .map(if format.json { describe } else { flattened })
        .collect();
    output::objects(&rows, &LISTED, format)
}

fn describe(payment: &StoredPayment) -> Value {
    json!(payment)
}

/// The same for a table or a spreadsheet, with no list or object in a cell.
fn flattened(payment: &StoredPayment) -> Value {
    let (mut object, state) = (describe(payment), payment.state());
    let mut reasons: Vec<_> = state
        .attention()
        .iter()
        .map(|reason| reason.as_str())
        .collect();
    reasons.extend(unmet_expectation(payment).map(Expectation::as_str));
    object["attention"] = reasons.join(" ").into();
    object["expected"] = state
        .expected()
        .map(|money| money.amount().to_string())
        .into();
    object["expected_currency"] = state.expected().map(|money| money.currency().code()).into();
    object
}

/// The payment's expectation, if that is a reason why it needs attention.
fn unmet_expectation(payment: &StoredPayment) -> Option<Expectation> {
    let expectation = payment.state().expectation();
    let is_unmet = !matches!(
        expectation,
        Expectation::None | Expectation::Waiting | Expectation::Met
    );
    (is_unmet && payment.needs_attention()).then_some(expectation)
}

const SHOWN: [&str; 22] = [
    "payment_id",
    "provider",
    "environment",
    "account",
    "connected_account",
    "kind",
    "id",
    "reference",
    "meaning",
    "confirmed",
    "open",
    "currency",
    "amount",
    "paid",
    "refunded",
    "disputed",
    "charged_back",
    "net",
    "expectation",
    "expected",
    "first_seen_at",
    "changed_at",
];

/// Shows a payment: its state, what needs attention, its reports, and its changes with their jobs
///
/// If several payments have the name, all are shown.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tower-webhook payments show order-77")]
pub(super) struct Show {
    #[command(flatten)]
    pub(super) payment: Named,
}

impl Show {
    pub(super) async fn run(&self, inbox: &Inbox, format: Format) -> Result {
        for (index, payment) in self.payment.find(inbox).await?.iter().enumerate() {
            let object = json!(PaymentDetails::load(inbox, payment).await?);
            if format.json {
                output::json(&object)?;
            } else {
                (index > 0).then(|| output::line("\n---\n")).transpose()?;
                show(payment, object)?;
            }
        }
        Ok(())
    }
}

fn show(payment: &StoredPayment, mut object: Value) -> Result {
    object["expected"] = payment
        .state()
        .expected()
        .map(|money| money.to_string())
        .into();
    output::table(SHOWN.map(|name| vec![name.to_owned(), output::cell(&object[name])]))?;

    let reasons = payment
        .state()
        .attention()
        .iter()
        .map(|&reason| (reason.as_str(), advice(reason)));
    let unmet = unmet_expectation(payment).map(|unmet| (unmet.as_str(), advice_on(unmet)));
    for (reason, advice) in reasons.chain(unmet) {
        output::line(format_args!("\nneeds attention: {reason}\n  {advice}"))?;
    }
    if payment.needs_attention() {
        output::line(format_args!(
            "\n`payments accept {} --dry-run` shows what accepting it would move.",
            payment.id()
        ))?;
    }

    let reports = output::rows(&object["reports"], Value::clone);
    output::section(
        &reports,
        &[
            "event", "kind", "id", "meaning", "stage", "amount", "currency", "time", "basis",
        ],
    )?;
    let changes = output::rows(&object["changes"], change_row);
    let of_change = ["event", "at", "version", "meaning", "fulfil", "movements"];
    output::section(
        &changes,
        &[
            &of_change[..],
            &["consumer", "state", "attempts", "last_error"],
        ]
        .concat(),
    )
}

fn advice(reason: Attention) -> &'static str {
    match reason {
        Attention::Unconfirmed => {
            "A report is not known to be the provider's and yours, so it moves no money. If the provider's dashboard \
             has this payment, accept it."
        }
        Attention::UnknownStatus => {
            "A report has a status that the mapping lacks; `inbox show EVENT` has its body. Rebuild with a mapping that \
             knows it, or accept the payment to leave that status out."
        }
        Attention::Conflict => {
            "Reports contradict each other, and their times do not settle it. Look in the provider's dashboard; \
             accepting believes the success."
        }
        Attention::NoAmount => {
            "Money moved, but no report gives its amount and currency. Correct the mapping and rebuild, or book it by \
             hand and accept it."
        }
        Attention::OtherCurrency => {
            "A capture, refund or dispute is in another currency than its charge, and is not counted. Book it by hand, \
             and accept the payment."
        }
        Attention::UnknownCharge => {
            "A refund or a dispute waits for its charge. Have the provider send the charge again, or accept it to count \
             it without one."
        }
        Attention::RefundedTooMuch => {
            "The refunds add up to more than was paid, and the rest waits. Look in the provider's dashboard for a \
             capture that never came here."
        }
        Attention::PossibleDuplicate => {
            "Two reports are counted as one refund, and may be two. If the provider's dashboard has two, book the other \
             by hand. Then accept the payment."
        }
        Attention::Overruled => {
            "The provider's API contradicted a webhook, and was believed. Find out who sent the webhook, and then \
             accept the payment."
        }
        _ => "Compare it with the provider's dashboard.",
    }
}

fn advice_on(unmet: Expectation) -> &'static str {
    match unmet {
        Expectation::Short => {
            "Less came than was expected. Wait for the rest, or refund it, or accept it as it is."
        }
        Expectation::Over => {
            "More came than was expected, as when an order is paid twice. Refund the rest, and accept it."
        }
        Expectation::OtherCurrency => {
            "Money came in another currency than was expected. Refund it, or accept it."
        }
        Expectation::Overdue => {
            "Nothing came in time. If the provider's dashboard has nothing either, accept it."
        }
        _ => "Compare it with the order.",
    }
}

fn change_row(change: &Value) -> Value {
    let movement = |one: &Value| {
        ["kind", "amount", "currency"]
            .map(|name| output::cell(&one[name]))
            .join(" ")
    };
    let mut row = change.clone();
    row["fulfil"] = output::yes_or_nothing(change["fulfil"] == true).into();
    row["movements"] = match &change["movements"] {
        Value::Null => "(erased)".into(),
        movements => output::rows(movements, movement).join(", ").into(),
    };
    row["consumer"] = output::consumer_label(change["consumer"].as_str()).into();
    row["last_error"] = change["last_error"].as_str().map(output::shortened).into();
    if change["dismissed"] == true {
        row["state"] = "dismissed".into();
    }
    row
}

const EXPORTED: [Column; 24] = [
    Text("payment_id"),
    Text("first_seen_at"),
    Text("changed_at"),
    Text("provider"),
    Text("environment"),
    Id("account"),
    Text("kind"),
    Id("id"),
    Id("reference"),
    Text("meaning"),
    Text("confirmed"),
    Text("open"),
    Text("currency"),
    Amount("amount"),
    Amount("paid"),
    Amount("refunded"),
    Amount("disputed"),
    Amount("charged_back"),
    Amount("net"),
    Text("expectation"),
    Amount("expected"),
    Text("expected_currency"),
    Text("attention"),
    Id("connected_account"),
];

/// Prints every matching payment, newest first
///
/// Test payments are left out, unless --environment or a sandbox's preset asks for them.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  tower-webhook payments export --since 2026-03-01 --until 2026-04-01 --format csv > march.csv"
)]
pub(super) struct Export {
    /// jsonl is exact; csv is for spreadsheets, and puts ' before text that they would run or round
    #[arg(long, default_value = "jsonl")]
    format: ExportFormat,
    #[command(flatten)]
    pub(super) filter: FilterFlags,
}

impl Export {
    pub(super) async fn run(&self, inbox: &Inbox) -> Result {
        let (filter, named) = (self.filter.build()?, self.filter.scope.environment()?);
        // Somebody will add up a column, so one export never has both real and test money.
        let chosen = filter
            .clone()
            .environment(named.unwrap_or(Environment::Production));
        let describe = if self.format == ExportFormat::Csv {
            flattened
        } else {
            describe
        };
        let mut rows = Rows::start(self.format, "payments", &EXPORTED)?;
        filter::for_each(inbox, &chosen, |payment| {
            rows.write(&describe(&payment), payment.first_seen_at())
        })
        .await?;
        rows.finish()?;
        if named.is_none()
            && !inbox
                .payments(&filter.environment(Environment::Sandbox), 1)
                .await?
                .is_empty()
        {
            output::note("note: test payments were left out; for those, add --environment sandbox");
        }
        Ok(())
    }
}
