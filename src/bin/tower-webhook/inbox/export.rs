use serde_json::json;
use tower_webhook::inbox::Inbox;

use super::filter::FilterFlags;
use crate::export::{Column, ExportFormat, Rows};
use crate::failure::Result;

const COLUMNS: [&str; 18] = [
    "id",
    "received_at",
    "provider",
    "environment",
    "account",
    "event",
    "subject",
    "reference",
    "occurred_at",
    "finality",
    "origin",
    "state",
    "attempts",
    "finished_at",
    "dismissed",
    "last_error",
    "body",
    "consumer",
];

/// Prints every matching event with its body, oldest first
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  tower-webhook inbox export --since 2026-03-01 --until 2026-04-01 --format csv > march.csv"
)]
pub(super) struct Export {
    /// jsonl has the exact bodies; csv is for spreadsheets, and puts ' before whatever could be a formula
    #[arg(long, default_value = "jsonl")]
    format: ExportFormat,
    #[command(flatten)]
    filter: FilterFlags,
}

impl Export {
    pub(super) async fn run(&self, inbox: &Inbox) -> Result {
        let mut export = inbox.export(&self.filter.resolve(inbox).await?).await?;
        let mut rows = Rows::start(self.format, "events", &COLUMNS.map(Column::Text))?;
        while let Some(exported) = export.next().await? {
            rows.write(&json!(exported), exported.record().received_at())?;
        }
        rows.finish()
    }
}
