use serde_json::{Value, json};
use tower_webhook::inbox::json::PaymentDetails;
use tower_webhook::inbox::{Inbox, StoredPayment};
use tower_webhook::payments::{Attention, Expectation};

use super::filter::Named;
use super::list;
use crate::failure::Result;
use crate::inbox::consumer_label;
use crate::output::{self, Format};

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
    object["expected"] = payment.state().expected().map(|money| money.to_string()).into();
    output::table(SHOWN.map(|name| vec![name.to_owned(), output::cell(&object[name])]))?;

    let reasons = payment.state().attention().iter().map(|&reason| (reason.as_str(), advice(reason)));
    let unmet = list::unmet_expectation(payment).map(|unmet| (unmet.as_str(), advice_on(unmet)));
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
    output::section(&reports, &["event", "kind", "id", "meaning", "stage", "amount", "currency", "time", "basis"])?;
    let changes = output::rows(&object["changes"], change_row);
    let of_change = ["event", "at", "version", "meaning", "fulfil", "movements"];
    output::section(&changes, &[&of_change[..], &["consumer", "state", "attempts", "last_error"]].concat())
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
        Expectation::Short => "Less came than was expected. Wait for the rest, or refund it, or accept it as it is.",
        Expectation::Over => {
            "More came than was expected, as when an order is paid twice. Refund the rest, and accept it."
        }
        Expectation::OtherCurrency => "Money came in another currency than was expected. Refund it, or accept it.",
        Expectation::Overdue => "Nothing came in time. If the provider's dashboard has nothing either, accept it.",
        _ => "Compare it with the order.",
    }
}

fn change_row(change: &Value) -> Value {
    let movement = |one: &Value| ["kind", "amount", "currency"].map(|name| output::cell(&one[name])).join(" ");
    let mut row = change.clone();
    row["fulfil"] = output::yes_or_nothing(change["fulfil"] == true).into();
    row["movements"] = match &change["movements"] {
        Value::Null => "(erased)".into(),
        movements => output::rows(movements, movement).join(", ").into(),
    };
    row["consumer"] = consumer_label(change["consumer"].as_str()).into();
    row["last_error"] = change["last_error"].as_str().map(output::shortened).into();
    if change["dismissed"] == true {
        row["state"] = "dismissed".into();
    }
    row
}
