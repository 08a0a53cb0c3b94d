//! The inbox's figures and lists, timed.

use std::time::Instant;

use axum::extract::{Path, State};
use tower::BoxError;
use tower_webhook::Timestamp;
use tower_webhook::inbox::{self, Filter, Inbox, Resolution};

/// Answers with how many rows the call gave, and the seconds that it took.
pub(crate) async fn timed(
    State(inbox): State<Inbox>,
    Path(name): Path<String>,
) -> Result<String, String> {
    let started = Instant::now();
    let rows = rows_of(&inbox, &name)
        .await
        .map_err(|error| error.to_string())?;
    Ok(format!("{rows} {}", started.elapsed().as_secs_f64()))
}

async fn rows_of(inbox: &Inbox, name: &str) -> Result<usize, BoxError> {
    let (all, early) = (Filter::new(), Timestamp::from_microsecond(150_000)?);
    let filter = match name {
        "counts" => {
            let last_week = all.since(Timestamp::now() - std::time::Duration::from_hours(7 * 24));
            return Ok(inbox.counts(&last_week, Resolution::Hour).await?.len());
        }
        "errors" => return Ok(inbox.errors(&all, 2000).await?.groups().len()),
        "accounts" => return Ok(inbox.accounts(&all).await?.len()),
        "export" => {
            let (mut export, mut rows) = (inbox.export(&all.until(early)).await?, 0);
            while export.next().await?.is_some() {
                rows += 1;
            }
            return Ok(rows);
        }
        "time" => all.until(early),
        "state" => all.state(inbox::State::Parked),
        "waiting" => all.state(inbox::State::Waiting),
        "account" => all.account("early"),
        "event" => all.event("early"),
        "subject" => all.subject("early-7"),
        other => return Err(format!("no figure is named {other}").into()),
    };
    Ok(inbox.list(&filter, 50).await?.len())
}
