//! Shows what a comparison with a provider finds, while it goes on.

use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Value, json};
use tower_webhook::Timestamp;
use tower_webhook::inbox::json::{ComparisonSummary, Finding};
use tower_webhook::inbox::{Comparison, Discrepancy, Side, Sum, Total};
use tower_webhook::payments::Money;
use tower_webhook::providers::api::BackfillProgress;

use super::export::Column::{self, Amount, Id, Text};
use super::export::{ExportFormat, Rows};
use crate::failure::{Failure, Result};
use crate::output;

/// A table is aligned, and so held, only this many rows at a time.
const TABLE_ROWS: usize = 500;

const COLUMNS: [Column; 21] = [
    Text("difference"),
    Text("kind"),
    Id("id"),
    Id("reference"),
    Text("payment_id"),
    Text("asked"),
    Text("here_meaning"),
    Text("here_confirmed"),
    Text("here_currency"),
    Amount("here_amount"),
    Amount("here_paid"),
    Amount("here_refunded"),
    Amount("here_charged_back"),
    Text("there_meaning"),
    Text("there_currency"),
    Amount("there_amount"),
    Amount("there_paid"),
    Amount("there_refunded"),
    Amount("there_charged_back"),
    Amount("here_payments"),
    Amount("there_payments"),
];

#[derive(clap::ValueEnum, Clone, Copy, PartialEq)]
pub(crate) enum Layout {
    Table,
    Jsonl,
    Csv,
}

pub(crate) struct Findings {
    layout: Layout,
    table: Vec<Vec<String>>,
    csv: Option<Rows>,
    bar: ProgressBar,
    /// The first failure to write. The comparison goes on, since the exit status depends on it.
    written: Result,
}

impl Findings {
    pub(crate) fn new(layout: Layout) -> Self {
        let style = ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} read{msg}");
        let bar =
            ProgressBar::no_length().with_style(style.unwrap_or(ProgressStyle::default_bar()));
        Self {
            layout,
            table: Vec::new(),
            csv: None,
            bar,
            written: Ok(()),
        }
    }

    pub(crate) fn progress(&self) -> impl Fn(&BackfillProgress) + Send + use<> {
        let bar = self.bar.clone();
        move |progress| {
            bar.set_length(progress.total().unwrap_or(progress.read()));
            bar.set_position(progress.read());
            if progress.compared() > 0 {
                bar.set_message(format!(", {} compared", progress.compared()));
            }
        }
    }

    pub(crate) fn add(&mut self, discrepancy: &Discrepancy) {
        if self.written.is_ok() {
            self.written = self.bar.clone().suspend(|| self.write(discrepancy));
        }
    }

    /// Writes the differences that are still held, and then the totals if the comparison was
    /// finished.
    pub(crate) fn finish(mut self, found: Option<&Comparison>) -> Result {
        self.bar.finish_and_clear();
        std::mem::replace(&mut self.written, Ok(()))?;
        self.write_table()?;
        match (found, self.layout) {
            (None, _) => {}
            (Some(found), Layout::Jsonl) => output::json(&json!(ComparisonSummary::from(found)))?,
            (Some(found), Layout::Table) => write_totals(found.totals())?,
            (Some(found), Layout::Csv) => {
                self.csv()?;
                for mut row in output::rows(
                    &json!(ComparisonSummary::from(found))["totals"],
                    Value::clone,
                ) {
                    row["difference"] = json!("total");
                    self.write_csv(row)?;
                }
            }
        }
        self.csv.map_or(Ok(()), Rows::finish)
    }

    fn write(&mut self, discrepancy: &Discrepancy) -> Result {
        match self.layout {
            Layout::Jsonl => output::json(&json!(Finding::from(discrepancy))),
            Layout::Csv => self.write_csv(json!(Finding::from(discrepancy))),
            Layout::Table => {
                self.table.push(table_row(discrepancy));
                if self.table.len() < TABLE_ROWS {
                    Ok(())
                } else {
                    self.write_table()
                }
            }
        }
    }

    fn write_table(&mut self) -> Result {
        if self.table.is_empty() {
            return Ok(());
        }
        let heading = [
            "DIFFERENCE",
            "KIND",
            "ID",
            "REFERENCE",
            "PAYMENT",
            "HERE",
            "THERE",
        ]
        .map(str::to_owned)
        .to_vec();
        output::table(std::iter::once(heading).chain(self.table.drain(..)))?;
        output::line("")
    }

    /// Nothing is written before there is something to say, so that a failure leaves no file that
    /// looks clean.
    fn csv(&mut self) -> Result<&mut Rows> {
        let rows = match self.csv.take() {
            Some(rows) => rows,
            None => Rows::start(ExportFormat::Csv, "", &COLUMNS)?.without_progress(),
        };
        Ok(self.csv.insert(rows))
    }

    fn write_csv(&mut self, mut row: Value) -> Result {
        for side in ["here", "there"] {
            let Value::Object(values) = row[side].take() else {
                continue;
            };
            values
                .into_iter()
                .for_each(|(name, value)| row[format!("{side}_{name}")] = value);
        }
        self.csv()?.write(&row, Timestamp::UNIX_EPOCH)
    }
}

/// Ends with status 1 unless the two sides agree, even if nobody has read all the output.
pub(crate) fn verdict(found: &Comparison, written: Result) -> Result {
    match written {
        Ok(()) | Err(Failure::ClosedPipe) if !found.agrees() => Err(Failure::Negative),
        written => written,
    }
}

/// One sentence for people.
pub(crate) fn conclusion(found: &Comparison) -> String {
    let mut sentence = match (found.agrees(), found.differences()) {
        (true, _) => format!("no difference in {} payments", found.compared()),
        (false, 0) => format!("{} payments agree", found.compared()),
        (false, differences) => format!("{differences} of {} payments differ", found.compared()),
    };
    for (count, remark) in [
        (
            found.unreadable(),
            "of the list's items could not be read, and were not compared",
        ),
        (
            found.outside(),
            "more agree, and lie outside the provider's span",
        ),
        (
            found.overruled(),
            "agree because the API overruled a webhook: see `payments list --attention`",
        ),
    ] {
        if count > 0 {
            sentence += &format!("; {count} {remark}");
        }
    }
    sentence
}

fn amount(money: Option<Money>) -> Option<String> {
    money.map(|money| money.amount().to_string())
}

fn table_row(discrepancy: &Discrepancy) -> Vec<String> {
    let text = |text: Option<&str>| output::shortened(text.unwrap_or_default());
    let absent = if discrepancy.was_asked() {
        ""
    } else {
        "not listed, and not asked"
    };
    vec![
        discrepancy.difference().to_string(),
        discrepancy.kind().to_string(),
        text(discrepancy.id()),
        text(discrepancy.reference()),
        discrepancy
            .payment()
            .map(|id| id.to_string())
            .unwrap_or_default(),
        discrepancy.here().map(in_words).unwrap_or_default(),
        discrepancy
            .there()
            .map_or_else(|| absent.to_owned(), in_words),
    ]
}

fn in_words(side: &Side) -> String {
    let status = side
        .meaning()
        .map_or("charge unknown", |meaning| meaning.as_str());
    let mut words = side
        .amount()
        .map_or_else(|| status.to_owned(), |money| format!("{status} {money}"));
    for (money, what) in [
        (side.refunded(), "refunded"),
        (side.charged_back(), "charged back"),
    ] {
        if let Some(money) = money.filter(|money| !money.amount().is_zero()) {
            words += &format!(", {} {what}", money.amount());
        }
    }
    if side.is_confirmed() {
        words
    } else {
        words + ", unconfirmed"
    }
}

fn write_totals(totals: &[Total]) -> Result {
    if totals.is_empty() {
        return Ok(());
    }
    let heading = [
        "KIND",
        "CURRENCY",
        "HERE",
        "THERE",
        "PAID HERE",
        "PAID THERE",
        "REFUNDED HERE",
        "REFUNDED THERE",
    ];
    let row = |total: &Total| {
        let sums = [total.here(), total.there()];
        let amounts = [sums.map(|sum| Some(sum.paid())), sums.map(Sum::refunded)].concat();
        let mut row = vec![total.kind().to_string(), total.currency().to_string()];
        row.extend(sums.map(|sum| sum.payments().to_string()));
        row.extend(
            amounts
                .into_iter()
                .map(|money| amount(money).unwrap_or_default()),
        );
        row
    };
    output::table(
        std::iter::once(heading.map(str::to_owned).to_vec()).chain(totals.iter().map(row)),
    )?;
    output::line("")
}
