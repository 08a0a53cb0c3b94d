//! Runs an account's comparison once a day, on whichever replica takes its lease.

use std::ops::Range;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::sleep;

use super::Run;
use crate::delivery::Scope;
use crate::inbox::ledger::tables::{from_json, to_json};
use crate::inbox::store::{PATIENCE, Purpose, columns, rows, statements, within};
use crate::inbox::{Comparison, Error, Inbox, telemetry};
use crate::util::Escaped;

const DAY: Duration = Duration::from_hours(24);
const AFTER_FAILURE: Duration = Duration::from_hours(1);
/// Lists go by when a payment was begun, and one can take days to end.
const OVERLAP: Duration = Duration::from_hours(2 * 24);
/// Within the 30 days for which a provider may keep its events.
const LONGEST_SPAN: Duration = Duration::from_hours(28 * 24);
const LEASE_TIME: Duration = Duration::from_mins(5);
const LOOK_EVERY: Duration = Duration::from_secs(20);

statements! {
    fn comparison_of(scope: &Scope) -> ScheduleRow;
    fn first_event_time_of(scope: &Scope) -> Timestamp;
    fn add_comparison(scope: &Scope, earliest: Timestamp) -> ();
    fn lease_comparison(scope: &Scope, now: Timestamp, lease: i64, until: Timestamp) -> ScheduleRow;
    fn renew_comparison(scope: &Scope, lease: i64, until: Timestamp) -> ();
    fn end_comparison(scope: &Scope, lease: i64, due_at: Timestamp, result: String, differences: Option<u64>, now: Timestamp) -> ();
    fn give_back_comparison(scope: &Scope, lease: i64, now: Timestamp) -> ();
}

rows! {
    struct ScheduleRow {
        earliest: Timestamp,
        due_at: Timestamp,
        result: Option<String>,
    }
}

impl ScheduleRow {
    fn last(&self) -> Result<Option<Run>, Error> {
        self.result
            .as_deref()
            .map(|json| from_json(json, "comparison"))
            .transpose()
    }
}

/// Calls `compare` whenever that is due, until `shutdown` completes. Its error says why it failed.
pub(crate) async fn compare_daily<Fut: Future<Output = Result<Comparison, String>>>(
    inbox: &Inbox,
    scope: &Scope,
    compare: impl Fn(Range<Timestamp>) -> Fut,
    shutdown: impl Future,
) {
    let lease = columns::token();
    let provider = Escaped(scope.provider());
    let account = telemetry::account(scope);
    let work = async {
        let _reset = ResetGauges(scope);
        loop {
            if let Err(error) = run_if_due(inbox, scope, lease, &compare).await {
                tracing::warn!(%provider, account, %error, "could not run the daily comparison; trying again");
            }
            sleep(LOOK_EVERY).await;
        }
    };
    tokio::select! {
        _ = work => {}
        _ = shutdown => {}
    }
    // Failing this, the next replica waits for the lease to end.
    let _ = within(
        Duration::from_secs(1),
        inbox
            .db()
            .write(|now| give_back_comparison(scope, lease, now)),
    )
    .await;
}

async fn run_if_due<Fut: Future<Output = Result<Comparison, String>>>(
    inbox: &Inbox,
    scope: &Scope,
    lease: i64,
    compare: impl Fn(Range<Timestamp>) -> Fut,
) -> Result<(), Error> {
    if !is_due(inbox, scope).await? {
        return Ok(());
    }
    let _turn = inbox.0.ledger.comparison_turn.lock().await;
    let Some(span) = take_lease(inbox, scope, lease).await? else {
        return Ok(());
    };
    let outcome = tokio::select! {
        outcome = compare(span.clone()) => outcome,
        () = hold(inbox, scope, lease) => return Ok(()),
    };
    let mut run = Run {
        span,
        ended_at: within(PATIENCE, inbox.db().now()).await?,
        outcome,
    };
    // A redaction would not find them here.
    run.outcome
        .iter_mut()
        .flat_map(|found| &mut found.first_differences)
        .for_each(|one| one.reference = None);
    let due_at = later(
        run.span.end,
        if run.outcome.is_ok() {
            DAY
        } else {
            AFTER_FAILURE
        },
    );
    let differences = run
        .outcome
        .as_ref()
        .ok()
        .map(|found| found.differences + found.unreadable);
    within(
        PATIENCE,
        inbox
            .db()
            .write(|now| end_comparison(scope, lease, due_at, to_json(&run), differences, now)),
    )
    .await?;
    run.set_gauges(scope);
    run.log(scope);
    Ok(())
}

/// Also takes up the result of another replica, and enters an account that is new.
async fn is_due(inbox: &Inbox, scope: &Scope) -> Result<bool, Error> {
    let db = inbox.db();
    let now = within(PATIENCE, db.now()).await?;
    if let Some(row) = within(PATIENCE, db.read(comparison_of(scope))).await?.pop() {
        row.last()?.inspect(|last| last.set_gauges(scope));
        return Ok(row.due_at <= now);
    }
    let earliest = db
        .report(|_| first_event_time_of(scope))
        .await?
        .pop()
        .map_or(now, |first| first.min(now));
    within(PATIENCE, db.write(|_| add_comparison(scope, earliest)))
        .await
        .map(|_| true)
}

/// The span to compare, unless another replica has begun it.
async fn take_lease(
    inbox: &Inbox,
    scope: &Scope,
    lease: i64,
) -> Result<Option<Range<Timestamp>>, Error> {
    let leased = async {
        let mut tx = inbox.db().begin(Purpose::Write).await?;
        let now = tx.now();
        let row = tx
            .all(lease_comparison(scope, now, lease, later(now, LEASE_TIME)))
            .await?
            .pop();
        tx.commit().await.map(|()| row.map(|row| (row, now)))
    };
    let Some((row, now)) = within(PATIENCE, leased).await? else {
        return Ok(None);
    };
    Ok(Some(
        start(row.last()?.as_ref(), now).max(row.earliest)..now,
    ))
}

/// A span that did not agree is compared again, so that a difference does not end just by growing
/// old.
fn start(last: Option<&Run>, now: Timestamp) -> Timestamp {
    let before = |time: Timestamp, span: Duration| time.saturating_sub(span).unwrap_or(time);
    let start = match last {
        Some(last) if last.agrees() => before(last.span.end, OVERLAP),
        Some(last) => last.span.start,
        None => before(now, OVERLAP + DAY),
    };
    start.max(before(now, LONGEST_SPAN))
}

/// Returns once another replica has taken the lease.
async fn hold(inbox: &Inbox, scope: &Scope, lease: i64) {
    loop {
        sleep(LOOK_EVERY).await;
        let renewed = within(
            PATIENCE,
            inbox
                .db()
                .write(|now| renew_comparison(scope, lease, later(now, LEASE_TIME))),
        )
        .await;
        if renewed.is_ok_and(|rows| rows.is_empty()) {
            return;
        }
    }
}

fn later(time: Timestamp, span: Duration) -> Timestamp {
    time.saturating_add(span).unwrap_or(time)
}

impl Run {
    fn log(&self, scope: &Scope) {
        let provider = Escaped(scope.provider());
        let account = telemetry::account(scope);
        let since = self.span.start;
        match &self.outcome {
            Ok(found) if found.agrees() => {
                tracing::info!(%provider, account, %since, payments = found.compared, "the payments agree with the provider's");
            }
            &Ok(Comparison {
                differences,
                unreadable,
                ..
            }) => {
                let advice = "see `payments comparisons`";
                tracing::error!(%provider, account, %since, differences, unreadable, "the payments differ from the provider's; {advice}");
            }
            Err(error) => {
                tracing::error!(%provider, account, error = %Escaped(error), "could not compare the payments with the provider's");
            }
        }
    }

    /// Every replica sets them, so that all agree.
    fn set_gauges(&self, scope: &Scope) {
        let differences = self
            .outcome
            .as_ref()
            .ok()
            .map(|found| found.differences + found.unreadable);
        telemetry::comparison_gauges(scope, Some(self.ended_at), differences);
    }
}

/// Resets an account's gauges when its comparisons end in this process.
struct ResetGauges<'a>(&'a Scope);

impl Drop for ResetGauges<'_> {
    fn drop(&mut self) {
        telemetry::comparison_gauges(self.0, None, Some(0));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_span_reaches_back_to_what_has_not_agreed() {
        let day = |number: u32| later(Timestamp::UNIX_EPOCH, DAY * number);
        let run = |outcome| Run {
            span: day(100)..day(103),
            ended_at: day(103),
            outcome,
        };
        let differing = run(Ok(Comparison {
            differences: 1,
            ..Comparison::default()
        }));
        assert_eq!(start(None, day(104)), day(101));
        assert_eq!(
            start(Some(&run(Ok(Comparison::default()))), day(110)),
            day(101)
        );
        assert_eq!(start(Some(&differing), day(104)), day(100));
        assert_eq!(start(Some(&run(Err(String::new()))), day(104)), day(100));
        assert_eq!(start(Some(&differing), day(140)), day(112));
    }
}
