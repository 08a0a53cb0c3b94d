//! What the dispatcher asks the database between exchanges: where the work is, and how much of it
//! may start.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use super::exchange::LeasedJob;
use super::rotation::Position;
use crate::inbox::Error;
use crate::inbox::consumers::Routing;
use crate::inbox::core::Core;
use crate::inbox::store::{Consumer, Db, Purpose, Queue, Row, rows, statements};

const WOKEN_AT_ONCE: usize = 1000;
/// How far the clock may go back before the times that were set meanwhile are corrected.
pub(super) const CLOCK_SLACK: Duration = Duration::from_secs(10);
/// The rate limit's burst: how much unused time can be made up for.
const RATE_BURST: Duration = Duration::from_millis(50);

statements! {
    fn next_scheduled() -> i64;
    fn wake_scheduled(now: Timestamp, limit: usize) -> ();
    fn ready_queues() -> Head;
    fn expired_leases(now: Timestamp) -> Expired;
    pub(super) fn rewind(now: Timestamp, slack: Duration) -> ();
    fn untried_job(queue: &Queue) -> Head;
    fn lock_rate(consumer: &Consumer, now: Timestamp) -> i64;
    pub(super) fn shift_rate(consumer: &Consumer, micros: i64) -> ();
}

rows! {
    pub(super) struct Head {
        queue: Queue,
        position: Position = position,
    }

    /// A job whose worker has stopped renewing its lease.
    pub(super) struct Expired {
        queue: Queue,
        lease: i64,
        started_at: Option<i64>,
        leased: LeasedJob = LeasedJob::from_row,
    }
}

pub(super) struct Survey {
    pub(super) now: Timestamp,
    pub(super) routing: Arc<Routing>,
    pub(super) heads: Vec<Head>,
    pub(super) expired: Vec<Expired>,
    /// How long until the next scheduled job is due.
    pub(super) next_due_in: Option<Duration>,
}

/// What a worker with a rate limit or an open circuit may claim next.
#[derive(Default)]
pub(super) struct Allowance {
    pub(super) jobs: usize,
    /// The job to probe the destination with.
    pub(super) probe: Option<Head>,
    pub(super) next_start_in: Duration,
}

impl Survey {
    /// Makes ready the scheduled jobs that are due, and finds every queue with a ready job. Its
    /// statements are as many whatever the number of consumers, and their cost follows the queues
    /// that have work.
    pub(super) async fn take(
        Core { db, router, .. }: &Core,
        latest_time: Timestamp,
    ) -> Result<Self, Error> {
        let mut tx = db.begin(Purpose::Load).await?;
        let (now, mut next_due) = (tx.now(), tx.all(next_scheduled()).await?.pop());
        let is_rewound = latest_time
            .duration_since(now)
            .try_into()
            .is_ok_and(|span: Duration| span > CLOCK_SLACK);
        if is_rewound || next_due.is_some_and(|due| due <= now.as_microsecond()) {
            tx.commit().await?;
            if is_rewound {
                db.run(Purpose::Dispatch, |now| rewind(now, CLOCK_SLACK))
                    .await?;
            }
            db.run(Purpose::Dispatch, |now| wake_scheduled(now, WOKEN_AT_ONCE))
                .await?;
            tx = db.begin(Purpose::Load).await?;
            next_due = tx.all(next_scheduled()).await?.pop();
        }
        let routing = router.current(&mut tx).await?;
        let mut heads = tx.all(ready_queues()).await?;
        heads.sort_unstable_by_key(|head| head.position);
        let expired = tx.all(expired_leases(now)).await?;
        let next_due_in = next_due.map(|due| micros(due.saturating_sub(now.as_microsecond())));
        tx.commit().await.map(|()| Self {
            now,
            routing,
            heads,
            expired,
            next_due_in,
        })
    }
}

impl Allowance {
    /// Finds a probe in `probed` if that is given, and takes up to `jobs` starts from the
    /// consumer's rate limit.
    pub(super) async fn take(
        db: &Db,
        consumer: &Consumer,
        spacing: Option<Duration>,
        probed: Option<Queue>,
        jobs: usize,
    ) -> Result<Self, Error> {
        let mut allowance = Self {
            jobs,
            ..Self::default()
        };
        if let Some(queue) = probed {
            allowance.probe = db.run(Purpose::Load, |_| untried_job(&queue)).await?.pop();
            allowance.jobs = usize::from(allowance.probe.is_some());
        }
        let Some(spacing) = spacing.filter(|_| allowance.jobs > 0) else {
            return Ok(allowance);
        };
        let mut tx = db.begin(Purpose::Dispatch).await?;
        let ahead = tx
            .one(lock_rate(consumer, tx.now()))
            .await?
            .saturating_sub(tx.now().as_microsecond());
        let (granted, new_ahead) = spend(ahead, spacing, allowance.jobs);
        tx.run(shift_rate(consumer, new_ahead.saturating_sub(ahead)))
            .await?;
        tx.commit().await.map(|()| Self {
            jobs: granted,
            next_start_in: micros(new_ahead),
            ..allowance
        })
    }
}

/// Takes up to `wanted` starts from a limit that allows the next one in `ahead` microseconds.
/// Returns how many it got, and when the limit then allows the next.
fn spend(ahead: i64, spacing: Duration, wanted: usize) -> (usize, i64) {
    let [spacing, burst, slack] =
        [spacing, RATE_BURST, CLOCK_SLACK].map(|span| span.as_micros() as i64);
    // Only a clock that was ahead, or a stricter limit that has been lifted, can have put it
    // further off.
    let ahead = if ahead > spacing + slack {
        spacing
    } else {
        ahead.max(-burst)
    };
    let granted = wanted.min(usize::try_from((-ahead).div_euclid(spacing) + 1).unwrap_or_default());
    (granted, ahead + spacing * granted as i64)
}

fn position(row: &Row) -> Result<Position, Error> {
    Ok(Position {
        due_at: row.get("due_at")?,
        event_id: row.get("event_id")?,
    })
}

fn micros(count: i64) -> Duration {
    Duration::from_micros(count.try_into().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_limit_allows_a_short_burst_and_forgets_a_wrong_clock() {
        let ten_ms = Duration::from_millis(10);
        assert_eq!(spend(-9_000_000, ten_ms, 16), (6, 10_000));
        assert_eq!(spend(0, ten_ms, 16), (1, 10_000));
        assert_eq!(spend(1, ten_ms, 16), (0, 1));
        assert_eq!(spend(86_400_000_000, ten_ms, 16), (0, 10_000));
    }
}
