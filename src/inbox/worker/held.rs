//! A job that a worker holds, from its claim until its verdict is recorded.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use tracing::Span;

use super::attempt::{Next, Verdict};
use super::budget::Share;
use super::exchange::{Ended, LeasedJob, Loaded, Renewal};
use super::job::JobLease;
use crate::delivery::Scope;
use crate::inbox::consumers::RetryOrder;
use crate::inbox::record::JobState;
use crate::inbox::store::Queue;
use crate::inbox::{AttemptOutcome, Error, Job, Record};

/// A job that was claimed ahead and has not started by then is given back, for another replica to
/// take.
pub(super) const LONGEST_WAIT_AHEAD: Duration = Duration::from_millis(250);

pub(super) struct Held {
    pub(super) leased: LeasedJob,
    pub(super) queue: Queue,
    pub(super) scope: Scope,
    pub(super) lease: Arc<JobLease>,
    pub(super) kind: ClaimKind,
    /// One moment near the claim, by the database's clock in microseconds and by ours.
    pub(super) claimed_at: (i64, Instant),
    pub(super) started: Option<Instant>,
    pub(super) span: Span,
    pub(super) shares: Vec<Share>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum ClaimKind {
    /// A slot was free for it, so a crash counts as an attempt.
    Counted,
    Ahead,
    Probe,
    /// Another worker's lease has ended.
    Rescue,
}

impl Held {
    pub(super) fn started_at(&self) -> Option<i64> {
        let since_claim = self.started?.saturating_duration_since(self.claimed_at.1);
        Some(
            self.claimed_at
                .0
                .saturating_add(since_claim.as_micros() as i64),
        )
    }

    /// What the job's row becomes after this verdict.
    pub(super) fn row(&self, verdict: &Verdict) -> Ended {
        let LeasedJob {
            event_id,
            attempts,
            forgiven,
            is_suspect,
            ..
        } = self.leased;
        let (state, delay, order) = match verdict.next {
            Next::Done => (JobState::Succeeded, None, RetryOrder::Overtaking),
            Next::Ready => (JobState::Ready, None, RetryOrder::Strict),
            Next::Scheduled(delay, order) => (JobState::Scheduled, Some(delay), order),
            Next::Dead => (JobState::Dead, None, RetryOrder::Overtaking),
            Next::Parked => (JobState::Parked, None, RetryOrder::Overtaking),
        };
        let is_rescue = self.kind == ClaimKind::Rescue;
        Ended {
            event_id,
            consumer: self.lease.consumer.clone(),
            lease: self.lease.token,
            is_rescue,
            state,
            delay,
            place: (order == RetryOrder::Strict).then_some(event_id),
            attempts: attempts.saturating_sub(verdict.outcome.is_none().into()),
            forgiven: forgiven
                .saturating_add((verdict.outcome == Some(AttemptOutcome::Postponed)).into()),
            is_suspect: is_suspect || is_rescue,
            outcome: verdict.outcome,
            error: verdict.error.clone(),
            started_at: self.started_at(),
            duration: self
                .started
                .filter(|_| !is_rescue)
                .map(|started| started.elapsed()),
            status: verdict
                .answer
                .as_ref()
                .map(|answer| answer.status.as_u16().into()),
            answer: verdict
                .answer
                .as_ref()
                .map(|answer| answer.body.clone())
                .filter(|body| !body.is_empty()),
        }
    }

    /// The attempts that count towards the limit, this one included.
    pub(super) fn tries(&self) -> u32 {
        self.leased
            .attempts
            .saturating_sub(self.leased.forgiven)
            .try_into()
            .unwrap_or(u32::MAX)
    }

    /// Whether a job that has not started should be given back, for another replica to take.
    pub(super) fn has_waited_too_long(&self, lease_time: Duration, now: Instant) -> bool {
        let longest_wait = match self.kind {
            ClaimKind::Ahead if self.leased.is_suspect => Duration::ZERO,
            ClaimKind::Ahead => LONGEST_WAIT_AHEAD,
            // Renewals may have failed meanwhile, and then another worker could have run the job
            // and those after it.
            _ => (lease_time / 2).max(Duration::from_secs(1)),
        };
        now >= self.claimed_at.1 + longest_wait
    }

    /// The job as its handler gets it. An error means that its rows are damaged.
    pub(super) fn job(&self, loaded: Loaded) -> Result<Job<()>, Error> {
        let (event, payload) = loaded.event?;
        let attempts = self.leased.attempts.try_into();
        let attempts = attempts.map_err(|_| Error::corrupt("count of attempts"))?;
        Ok(Job {
            event: (),
            record: Record::running(event, self.lease.consumer.clone(), attempts),
            payload,
            stale: loaded.is_stale,
            lease: Some(self.lease.clone()),
        })
    }

    pub(super) fn renewal(&self, lease_time: Duration) -> Renewal {
        Renewal {
            event_id: self.lease.event,
            consumer: self.lease.consumer.clone(),
            lease: self.lease.token,
            lease_time,
            started_at: self.started_at(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::inbox::store::{Consumer, DatabaseId};
    use crate::inbox::worker::Ending;
    use crate::inbox::worker::attempt::Retries;

    /// The third attempt of a job, of whose earlier ones one was forgiven.
    fn held(kind: ClaimKind) -> Held {
        let (consumer, scope, event) = (Consumer::default(), Scope::new("acme"), 7.into());
        Held {
            leased: LeasedJob {
                event_id: event,
                due_at: 0,
                line: None,
                attempts: 3,
                forgiven: 1,
                is_suspect: false,
                body_size: 0,
                destination: None,
            },
            queue: Queue::of(&consumer, &scope),
            scope,
            lease: Arc::new(JobLease {
                consumer,
                event,
                token: 1,
                database: DatabaseId::default(),
                longest_idle: Duration::ZERO,
                completed: false.into(),
            }),
            kind,
            claimed_at: (0, Instant::now()),
            started: None,
            span: Span::none(),
            shares: Vec::new(),
        }
    }

    fn failure(retries: Retries) -> Verdict {
        Ending::Panicked("no".to_owned()).verdict(2, retries)
    }

    #[test]
    fn only_a_failure_of_the_job_itself_spends_an_attempt() {
        let spent = |verdict| {
            let row = held(ClaimKind::Counted).row(&verdict);
            row.attempts - row.forgiven
        };
        assert_eq!(spent(failure(Retries::DEFAULT)), 2);
        assert_eq!(spent(failure(Retries::DEFAULT).postponed()), 1);
        assert_eq!(spent(Verdict::GIVEN_BACK), 1);
    }

    #[test]
    fn a_job_keeps_its_place_unless_it_may_be_overtaken_or_has_stopped() {
        let keeps_place = |verdict| held(ClaimKind::Counted).row(&verdict).place.is_some();
        let strict = Retries {
            order: RetryOrder::Strict,
            ..Retries::DEFAULT
        };
        let last = Retries {
            max_attempts: 2,
            ..strict
        };
        assert!(keeps_place(Verdict::GIVEN_BACK));
        assert!(keeps_place(failure(strict)));
        assert!(!keeps_place(failure(Retries::DEFAULT)));
        assert!(!keeps_place(failure(last)));
    }

    #[test]
    fn a_rescued_job_becomes_suspect() {
        assert!(held(ClaimKind::Rescue).row(&Verdict::GIVEN_BACK).is_suspect);
        assert!(!held(ClaimKind::Ahead).row(&Verdict::GIVEN_BACK).is_suspect);
    }

    #[test]
    fn how_long_a_job_may_wait_depends_on_its_claim() {
        let is_late = |job: &Held, millis| {
            let now = job.claimed_at.1 + Duration::from_millis(millis);
            job.has_waited_too_long(Duration::from_secs(30), now)
        };
        let (counted, mut ahead) = (held(ClaimKind::Counted), held(ClaimKind::Ahead));
        assert!(!is_late(&counted, 14_999) && is_late(&counted, 15_000));
        assert!(!is_late(&ahead, 249) && is_late(&ahead, 250));
        ahead.leased.is_suspect = true;
        assert!(is_late(&ahead, 0));
    }
}
