use std::collections::HashMap;
use std::time::Duration;

use jiff::Timestamp;

use crate::inbox::admin::{Backlog, count_queues, count_unfinished};
use crate::inbox::store::{Consumer, Db, Purpose, rows, statements};
use crate::inbox::{Error, ErrorKind, Filter, Inbox, State};
use crate::util::Escaped;

statements! {
    pub(super) fn consumers(now: Timestamp) -> ConsumerRow;
    fn find_consumer(consumer: &Consumer) -> ();
    pub(crate) fn note_seen(now: Timestamp, consumers: &[Consumer]) -> ();
}

rows! {
    #[derive(Debug, Clone)]
    pub(super) struct ConsumerRow {
        name: Consumer,
        seen_at: Option<Timestamp>,
        circuit_open_since: Option<Timestamp>,
        absence: Duration,
    }
}

/// Leaves a wide margin: workers send a heartbeat every 15 s, but less often when the backlog is very large.
pub(crate) const ABSENT_AFTER: Duration = Duration::from_mins(5);

/// One consumer's backlog and health.
#[derive(Debug, Clone)]
pub struct ConsumerStatus {
    row: ConsumerRow,
    backlog: Backlog,
}

impl ConsumerStatus {
    /// The consumer's name. `None` is the default consumer.
    pub fn name(&self) -> Option<&str> {
        self.row.name.name()
    }

    /// When one of the consumer's workers last sent a heartbeat.
    pub fn last_seen(&self) -> Option<Timestamp> {
        self.row.seen_at
    }

    /// True for a consumer that no worker has run for five minutes. Its jobs pile up, and keep their events from
    /// being purged.
    pub fn is_absent(&self) -> bool {
        self.row.absence > ABSENT_AFTER
    }

    /// When the circuit breaker of the consumer's destination opened. `None` if the destination is up, or the consumer
    /// does not forward.
    pub fn circuit_open_since(&self) -> Option<Timestamp> {
        self.row.circuit_open_since
    }

    /// How many of the consumer's jobs are in `state`. Finished jobs are not counted.
    pub fn jobs(&self, state: State) -> u64 {
        if state.is_finished() { 0 } else { self.backlog.jobs(state) }
    }

    /// The longest that one of the consumer's jobs has been due without being started.
    pub fn lag(&self) -> Option<Duration> {
        self.backlog.lag
    }
}

impl Inbox {
    /// Lists the consumers with their backlogs: the default one if it has ever run, and then the others by name. The
    /// call reads each unfinished job.
    ///
    /// # Errors
    ///
    /// [`Database`](ErrorKind::Database) or [`Timeout`](ErrorKind::Timeout) if the database fails.
    pub async fn consumers(&self) -> Result<Vec<ConsumerStatus>, Error> {
        let (now, mut backlogs) = (self.db().now().await?, HashMap::<Consumer, Backlog>::new());
        for count in self.db().report(|_| count_unfinished()).await? {
            let Some((consumer, _)) = count.queue.parts() else { continue };
            backlogs.entry(consumer).or_default().add(&count, now);
        }
        let status = |row: ConsumerRow| ConsumerStatus { backlog: backlogs.remove(&row.name).unwrap_or_default(), row };
        Ok(self.db().read(consumers(now)).await?.into_iter().map(status).collect())
    }

    /// Like [`consumers`](Self::consumers), but stops counting, so that a large backlog costs no more than a small one.
    /// A count of `max_jobs` or more means "at least `max_jobs`". The lag is that of the jobs that were counted.
    ///
    /// If the filter names an account, only that account's jobs are counted.
    ///
    /// # Errors
    ///
    /// [`Config`](ErrorKind::Config) if the filter has any other condition, or names a consumer.
    /// [`Database`](ErrorKind::Database) or [`Timeout`](ErrorKind::Timeout) if the database fails.
    pub async fn consumers_capped(&self, filter: &Filter, max_jobs: usize) -> Result<Vec<ConsumerStatus>, Error> {
        if filter.clone().without_account() != Filter::new() {
            return Err(Error::config("consumers' jobs are counted by account alone"));
        }
        let (mut tx, mut all) = (self.db().begin(Purpose::Read).await?, Vec::new());
        for row in tx.all(consumers(tx.now())).await? {
            let (queues, mut backlog) = (row.name.queues(filter.account.as_deref()), Backlog::default());
            for count in tx.all(count_queues(queues.start, queues.end, max_jobs.max(1))).await? {
                backlog.add(&count, tx.now());
            }
            all.push(ConsumerStatus { row, backlog });
        }
        tx.commit().await.map(|()| all)
    }
}

/// Fails for an unknown name, so that a typo is not mistaken for a consumer with no jobs.
pub(crate) async fn check_exists(db: &Db, consumer: &Consumer) -> Result<(), Error> {
    let problem = match consumer.name() {
        _ if !db.read(find_consumer(consumer)).await?.is_empty() => return Ok(()),
        Some(name) => format!("there is no consumer named {}", Escaped(name)),
        None => "this inbox has no default consumer; name one".to_owned(),
    };
    Err(Error::new(ErrorKind::NotFound, problem))
}

/// Like [`check_exists`], except that the default consumer may be missing for as long as there is no other.
pub(crate) async fn check_is_meant(db: &Db, consumer: &Consumer) -> Result<(), Error> {
    let has_none = consumer.name().is_none() && db.run(Purpose::Read, consumers).await?.is_empty();
    if has_none { Ok(()) } else { check_exists(db, consumer).await }
}

pub(crate) async fn warn_of_absent(db: &Db) -> Result<(), Error> {
    for ConsumerRow { name, absence, .. } in db.run(Purpose::Read, consumers).await? {
        if absence > ABSENT_AFTER {
            let consumer = Escaped(name.as_str());
            tracing::warn!(%consumer, ?absence, "nobody runs this consumer, so its jobs pile up; start it or remove it");
        }
    }
    Ok(())
}
