//! Delivers a channel's stored alerts in order, one at a time over all replicas.
//!
//! Only the oldest is ever tried, so a channel that is down gets one request for each back-off,
//! however many wait.

use std::time::Duration;

use jiff::Timestamp;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::channel::{TIMEOUT, Undelivered};
use crate::backoff::Backoff;
use crate::inbox::store::{Db, PATIENCE, Purpose, rows, statements, within};
use crate::inbox::{AlertChannel, Error, Inbox, telemetry};
use crate::util::Throttle;

const LOOK_EVERY: Duration = Duration::from_secs(1);
const LEASE_TIME: Duration = TIMEOUT.saturating_add(Duration::from_secs(5));
const BACKOFF: Backoff = Backoff {
    first: Duration::from_secs(2),
    longest: Duration::from_mins(5),
};
/// An alert that is this old is for a channel that has been removed.
const KEPT_FOR: Duration = Duration::from_hours(30 * 24);

statements! {
    fn first_alert_if_due(channel: i64, now: Timestamp) -> i64;
    fn lease_alert(id: i64, now: Timestamp, lease_time: Duration) -> Leased;
    fn postpone_alert(id: i64, now: Timestamp, wait: Duration) -> ();
    fn remove_alert(id: i64) -> ();
    fn expire_alerts(now: Timestamp, age: Duration) -> ();
}

rows! {
    struct Leased {
        nonce: i64,
        body: String,
        attempts: u32,
    }
}

pub(super) async fn deliver(inbox: &Inbox, channel: &AlertChannel, stop: &CancellationToken) {
    let warning = Throttle::new(Duration::from_mins(1));
    while !stop.is_cancelled() {
        match deliver_first(inbox.db(), channel, stop).await {
            Ok(true) => continue,
            Err(error) if warning.admit() => {
                tracing::warn!(%error, "could not read or update the stored alerts; trying again")
            }
            _ => {}
        }
        stop.run_until_cancelled(sleep(LOOK_EVERY)).await;
    }
}

/// Returns whether an alert was due.
async fn deliver_first(
    db: &Db,
    channel: &AlertChannel,
    stop: &CancellationToken,
) -> Result<bool, Error> {
    let due = within(
        PATIENCE,
        db.run(Purpose::Read, |now| first_alert_if_due(channel.id(), now)),
    );
    let Some(id) = stop
        .run_until_cancelled(due)
        .await
        .transpose()?
        .and_then(|mut ids| ids.pop())
    else {
        return Ok(false);
    };
    let Some(alert) = within(PATIENCE, db.write(|now| lease_alert(id, now, LEASE_TIME)))
        .await?
        .pop()
    else {
        return Ok(false);
    };
    let outcome = channel
        .send(&format!("msg_{:016x}", alert.nonce), alert.body)
        .await;
    telemetry::alert(outcome.as_ref().map_or("failed", |()| "sent"));
    let record = async {
        match outcome {
            Ok(()) => {
                db.write(|_| remove_alert(id)).await?;
                db.write(|now| expire_alerts(now, KEPT_FOR)).await
            }
            Err(Undelivered { why, wait }) => {
                let wait = BACKOFF
                    .after(alert.attempts)
                    .max(wait.unwrap_or_default().min(Duration::from_hours(1)));
                tracing::error!(
                    %channel,
                    error = why,
                    ?wait,
                    "could not deliver an alert; trying again"
                );
                db.write(|now| postpone_alert(id, now, wait)).await
            }
        }
    };
    within(PATIENCE, record).await.map(|_| true)
}
