//! A handler that ends in every way that one can, and writes down what it did.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use serde_json::Value;
use tower_webhook::inbox::{Job, JobError};

use super::story::{Consumer, Ending, Run, Story, Tick, WorkerId};
use crate::database::Pool;
use crate::support::{ms, subject};

/// Neither has a unique index, so a second row would show.
pub(super) const TABLES: &str =
    "CREATE TABLE completions (entry TEXT); CREATE TABLE bookings (entry TEXT)";

pub(super) struct Handler {
    pub(super) story: Story,
    pub(super) pool: Pool,
    pub(super) consumer: Consumer,
    pub(super) worker: WorkerId,
    pub(super) seed: u64,
}

/// Ends a run in the story, even if its future is dropped.
struct OpenRun<'a> {
    story: &'a Story,
    index: usize,
    ending: Ending,
}

impl Drop for OpenRun<'_> {
    fn drop(&mut self) {
        let mut story = self.story.lock();
        let now = story.tick();
        if let Some(run) = story.runs.get_mut(self.index) {
            (run.span.end, run.ending) = (now, self.ending);
        }
    }
}

#[derive(PartialEq)]
enum Finish {
    Commit,
    RollBack,
}

impl Handler {
    pub(super) async fn run(self: Arc<Self>, job: Job<Value>) -> Result<(), JobError> {
        let Some(mut run) = self.open(&job) else {
            return std::future::pending().await;
        };
        let mut rng = Rng::with_seed(
            self.seed ^ (i64::from(job.id()) as u64) << 16 ^ u64::from(job.attempt()),
        );
        // Quick handlers make a worker claim ahead, and slow ones are caught by crashes.
        if rng.bool() {
            tokio::time::sleep(ms(rng.u64(..12))).await;
        }
        let failure = || std::io::Error::other("on purpose");
        let (ending, result) = match rng.u32(..100) {
            0..10 => (Ending::BackedOff, Err(failure().into())),
            10..16 => (
                Ending::RetriedAtOnce,
                Err(JobError::retry_in(Duration::ZERO, failure())),
            ),
            16..22 => (Ending::GaveUp, Err(JobError::permanent(failure()))),
            22..25 => {
                run.ending = Ending::BackedOff;
                // Unlike `panic!`, this prints nothing.
                std::panic::resume_unwind(Box::new("on purpose"))
            }
            _ if !self.consumer.books() => (Ending::Succeeded, Ok(())),
            25..31 => (
                Ending::BackedOff,
                self.book(&job, Finish::RollBack, &mut run).await,
            ),
            choice => match self.book(&job, Finish::Commit, &mut run).await {
                // What has been committed stands, whatever the handler returns.
                Ok(()) if choice < 38 => (Ending::Succeeded, Err(failure().into())),
                Ok(()) => (Ending::Succeeded, Ok(())),
                Err(error) => (Ending::BackedOff, Err(error)),
            },
        };
        run.ending = ending;
        result
    }

    /// `None` if the worker has crashed. Its tasks are dropped a moment later, where a process's
    /// would be gone.
    fn open(&self, job: &Job<Value>) -> Option<OpenRun<'_>> {
        let mut story = self.story.lock();
        if story.crashed.contains(&self.worker) {
            return None;
        }
        let (span, ending) = (story.tick()..Tick::MAX, Ending::Dropped);
        let (event, body) = (job.id(), job.body().clone());
        story.runs.push(Run {
            consumer: self.consumer,
            worker: self.worker,
            event,
            body,
            span,
            ending,
        });
        Some(OpenRun {
            story: &self.story,
            index: story.runs.len() - 1,
            ending,
        })
    }

    async fn book(
        &self,
        job: &Job<Value>,
        finish: Finish,
        run: &mut OpenRun<'_>,
    ) -> Result<(), JobError> {
        let completion = format!("{:?} {}", self.consumer, job.id());
        let booking = format!(
            "{:?} {} {}",
            self.consumer,
            job.scope().account().unwrap(),
            subject(job)
        );
        with_pool!(self.pool, |pool| {
            let mut tx = pool.begin().await?;
            if job.once(&mut tx, &subject(job)).await? {
                sqlx::query("INSERT INTO bookings VALUES ($1)")
                    .bind(booking)
                    .execute(&mut *tx)
                    .await?;
            }
            sqlx::query("INSERT INTO completions VALUES ($1)")
                .bind(completion)
                .execute(&mut *tx)
                .await?;
            job.complete_in(&mut tx).await?;
            if finish == Finish::Commit {
                run.ending = Ending::DroppedInCommit;
                tx.commit().await?;
            }
            Ok(())
        })
    }
}
