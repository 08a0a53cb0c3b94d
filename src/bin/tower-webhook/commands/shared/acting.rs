//! The flags of every call that changes an inbox.

use std::io::IsTerminal;
use std::time::Duration;

use serde::Serialize;
use serde_json::json;
use tower_webhook::inbox::{Inbox, Operator, Progress};

use crate::failure::Result;
use crate::input::{self, user_name};
use crate::output::{self, Format};

#[derive(clap::Args)]
pub(crate) struct Acting {
    /// Only say what would change
    #[arg(long)]
    pub(crate) dry_run: bool,
    /// Who does it, for the record [default: your user name]
    #[arg(long, value_name = "NAME", value_parser = input::not_empty())]
    by: Option<String>,
    /// Why, for the record; it outlives bodies, so keep personal data out of it
    #[arg(long, value_name = "TEXT", value_parser = input::not_empty())]
    reason: Option<String>,
    /// Do not ask first on a terminal
    #[arg(long, short)]
    yes: bool,
}

impl Acting {
    pub(crate) fn operator(&self, inbox: &Inbox) -> Operator {
        let operator = inbox.operator(self.by.clone().unwrap_or_else(user_name));
        let operator = self.reason.iter().fold(operator, Operator::reason);
        if self.dry_run {
            operator.dry_run()
        } else {
            operator
        }
    }

    pub(crate) fn asks_first(&self) -> bool {
        !self.dry_run && !self.yes && output::is_interactive()
    }

    /// Prints a call's result. A dry run's says that it is one.
    pub(crate) fn report(&self, format: Format, outcome: impl Serialize, sentence: &str) -> Result {
        let mut object = json!(outcome);
        if self.dry_run {
            object["dry_run"] = true.into();
        }
        match (format.json, self.dry_run) {
            (true, _) => output::json(&object),
            (false, true) => output::line(format_args!(
                "dry run: would have {}",
                output::escaped(sentence)
            )),
            (false, false) => output::line(output::escaped(sentence)),
        }
    }
}

/// Runs a call that can take long, and says now and then how far it has got.
pub(crate) async fn with_progress<T>(
    operator: Operator,
    call: impl AsyncFnOnce(&Operator) -> T,
) -> T {
    let progress = Progress::new();
    let period = Duration::from_secs(if std::io::stderr().is_terminal() {
        2
    } else {
        10
    });
    let operator = operator.progress(&progress);
    let mut call = Box::pin(call(&operator));
    loop {
        if let Ok(result) = tokio::time::timeout(period, &mut call).await {
            return result;
        }
        let total = progress
            .total()
            .map(|total| format!(" of {total}"))
            .unwrap_or_default();
        output::note(format_args!(
            "still working: {}{total} dealt with",
            progress.done()
        ));
    }
}
