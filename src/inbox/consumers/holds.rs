//! Says why a waiting job does not start.

use std::fmt;

use jiff::Timestamp;

use super::ABSENT_AFTER;
use super::status::consumers;
use crate::inbox::record::JobState;
use crate::inbox::store::{Line, Purpose, Queue, statements};
use crate::inbox::{Error, EventId, Inbox, Pause, Record, State};

statements! {
    fn line_head(line: Line) -> EventId;
}

/// Something that keeps a waiting job from starting, even once it is due.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Hold {
    /// This pause is in force.
    Paused(Pause),
    /// The job's consumer is still being given older events.
    CatchingUp,
    /// The consumer's destination has been down since this time.
    Outage(Timestamp),
    /// No worker has run the consumer for five minutes.
    NoWorker,
    /// The same consumer's job for this event has the same subject, and goes first.
    Behind(EventId),
}

impl Hold {
    /// Returns a stable label for this kind of hold, for scripts.
    pub fn as_str(&self) -> &'static str {
        match self {
            Self::Paused(_) => "paused",
            Self::CatchingUp => "catching_up",
            Self::Outage(_) => "outage",
            Self::NoWorker => "no_worker",
            Self::Behind(_) => "behind",
        }
    }
}

/// A phrase such as `paused (account m1)`.
impl fmt::Display for Hold {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Paused(pause) => write!(f, "paused ({pause})"),
            Self::CatchingUp => f.write_str("its consumer is catching up with older events"),
            Self::Outage(since) => write!(f, "its destination has been down since {since:.0}"),
            Self::NoWorker => f.write_str("no worker runs its consumer"),
            Self::Behind(event) => write!(f, "behind event {event}, which has the same subject"),
        }
    }
}

impl Inbox {
    /// Lists, for each of these records, what holds its job back. The list is empty unless the job
    /// is waiting.
    ///
    /// # Errors
    ///
    /// [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn holds(&self, records: &[Record]) -> Result<Vec<Vec<Hold>>, Error> {
        let mut tx = self.db().begin(Purpose::Read).await?;
        let mut all = vec![Vec::new(); records.len()];
        let routing = self.0.router.current(&mut tx).await?;
        let consumers = tx.all(consumers(tx.now())).await?;
        for (record, holds) in records.iter().zip(&mut all) {
            let Some(job) = record
                .job
                .as_ref()
                .filter(|_| record.state() == State::Waiting)
            else {
                continue;
            };
            holds.extend(
                routing
                    .pauses_on(&job.consumer, record.scope())
                    .map(Hold::Paused),
            );
            holds.extend(
                routing
                    .is_behind_on(&job.consumer, record.scope())
                    .then_some(Hold::CatchingUp),
            );
            if let Some(consumer) = consumers
                .iter()
                .find(|consumer| consumer.name == job.consumer)
            {
                holds.extend(consumer.circuit_open_since.map(Hold::Outage));
                holds.extend((consumer.absence > ABSENT_AFTER).then_some(Hold::NoWorker));
            }
            if let Some(subject) = record
                .identity()
                .subject()
                .filter(|_| job.state != JobState::Scheduled)
            {
                let head = tx
                    .all(line_head(
                        Queue::of(&job.consumer, record.scope()).line(subject),
                    ))
                    .await?
                    .pop();
                holds.extend(head.filter(|head| *head != record.id()).map(Hold::Behind));
            }
        }
        tx.commit().await.map(|()| all)
    }
}
