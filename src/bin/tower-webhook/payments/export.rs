use tower_webhook::delivery::Environment;
use tower_webhook::inbox::Inbox;

use super::filter::{self, FilterFlags};
use super::list;
use crate::export::Column::{self, Amount, Id, Text};
use crate::export::{ExportFormat, Rows};
use crate::failure::Result;
use crate::output;

const COLUMNS: [Column; 24] = [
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
        let chosen = filter.clone().environment(named.unwrap_or(Environment::Production));
        let describe = if self.format == ExportFormat::Csv { list::flattened } else { list::describe };
        if self.format == ExportFormat::Csv {
            // Without the byte-order mark, Excel garbles a reference that is not ASCII.
            output::bytes("\u{feff}".as_bytes())?;
        }
        let mut rows = Rows::start(self.format, "payments", &COLUMNS)?;
        filter::for_each(inbox, &chosen, |payment| rows.write(&describe(&payment), payment.first_seen_at())).await?;
        rows.finish()?;
        if named.is_none() && !inbox.payments(&filter.environment(Environment::Sandbox), 1).await?.is_empty() {
            output::note("note: test payments were left out; for those, add --environment sandbox");
        }
        Ok(())
    }
}
