//! Background tasks that write counts and refusals, so that no request waits for those writes, and
//! that keep up the subscriptions and the retention.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::admin::drop_old_counts;
use super::consumers::{self, Subscriber};
use super::core::Core;
use super::store::within;
use super::{Error, RefusalLimits, Retention, refusals};
use crate::util::Throttle;

/// After a write, its task rests this many times as long as the write took, which limits its share
/// of database time.
const WRITING_SHARE: u32 = 40;
const COUNTS_EVERY: Duration = Duration::from_secs(1);
const LONGEST_REST: Duration = Duration::from_secs(5);
const LONGEST_WRITE: Duration = Duration::from_mins(1);
/// How long a reader or a shutdown waits for buffered counts and refusals to be written.
const LONGEST_FLUSH: Duration = Duration::from_secs(2);
const CLEAN_UP_EVERY: Duration = Duration::from_mins(10);
const REFUSALS_KEPT_FOR: Duration = Duration::from_hours(14 * 24);

pub(crate) struct Background {
    core: Arc<Core>,
    pub(crate) refusals: refusals::Buffer,
    writer: Mutex<refusals::Writer>,
    pub(crate) stop: CancellationToken,
    warning: Throttle,
}

impl Background {
    /// The tasks end when `stop` is cancelled. They do nothing until there is something to write.
    pub(crate) fn spawn(
        core: Arc<Core>,
        subscriber: Arc<Subscriber>,
        limits: RefusalLimits,
        retention: Retention,
    ) -> Arc<Self> {
        let this = Arc::new(Self {
            writer: Mutex::new(refusals::Writer::new(core.clone(), limits)),
            core,
            refusals: refusals::Buffer::default(),
            stop: CancellationToken::new(),
            warning: Throttle::new(Duration::from_mins(1)),
        });
        let task = this.clone();
        tokio::spawn(async move {
            let refusals_kept_for = retention.refusals.unwrap_or(REFUSALS_KEPT_FOR);
            let work = async {
                let enforce = retention.enforce(&task.core);
                tokio::join!(
                    task.write_counts(),
                    task.write_refusals(refusals_kept_for),
                    enforce,
                    subscriber.keep_up()
                )
            };
            task.stop.run_until_cancelled(work).await;
            task.flush().await;
        });
        this
    }

    /// Writes the buffered refusals and counts now. If that fails, the background tasks write them
    /// later.
    pub(crate) async fn flush(self: &Arc<Self>) {
        let flush = async {
            self.flush_refusals().await?;
            self.flush_counts().await
        };
        let _ = within(LONGEST_FLUSH, flush).await;
    }

    async fn flush_refusals(self: &Arc<Self>) -> Result<(), Error> {
        let this = self.clone();
        to_its_end(async move { this.writer.lock().await.flush(&this.refusals).await }).await
    }

    async fn flush_counts(self: &Arc<Self>) -> Result<(), Error> {
        let this = self.clone();
        to_its_end(async move { this.core.tally.flush(&this.core.db, &this.core.id).await }).await
    }

    async fn write_counts(self: &Arc<Self>) {
        let clean_up = Throttle::new(CLEAN_UP_EVERY);
        loop {
            self.core.tally.changed.notified().await;
            sleep(COUNTS_EVERY).await;
            while !self.write_and_rest(self.flush_counts()).await {}
            if clean_up.admit() {
                self.write_and_rest(consumers::warn_of_absent(&self.core.db))
                    .await;
                self.write_and_rest(drop_old_counts(&self.core.db)).await;
            }
        }
    }

    async fn write_refusals(self: &Arc<Self>, kept_for: Duration) {
        self.refusals.changed.notified().await;
        // This process has begun to keep refusals, so it must also expire them.
        let expire = async {
            loop {
                self.write_and_rest(refusals::expire(&self.core.db, kept_for))
                    .await;
                sleep(CLEAN_UP_EVERY).await;
            }
        };
        let write = async {
            loop {
                while !self.write_and_rest(self.flush_refusals()).await {}
                self.refusals.changed.notified().await;
            }
        };
        tokio::join!(write, expire);
    }

    /// Runs `write`, rests in proportion to the time that it took, and returns whether it
    /// succeeded.
    async fn write_and_rest(&self, write: impl Future<Output = Result<(), Error>>) -> bool {
        let started = Instant::now();
        let result = within(LONGEST_WRITE, write).await;
        if let Err(error) = &result
            && self.warning.admit()
        {
            tracing::warn!(%error, "could not write counts or refusals; trying again");
        }
        let shortest = if result.is_ok() {
            Duration::ZERO
        } else {
            COUNTS_EVERY
        };
        sleep((started.elapsed() * WRITING_SHARE).clamp(shortest, LONGEST_REST)).await;
        result.is_ok()
    }
}

/// Runs `write` as a task, so that it cannot be cancelled during its commit and then write the same
/// data again.
async fn to_its_end(
    write: impl Future<Output = Result<(), Error>> + Send + 'static,
) -> Result<(), Error> {
    tokio::spawn(within(LONGEST_WRITE, write))
        .await
        .unwrap_or_else(|_| Err(Error::timeout()))
}
