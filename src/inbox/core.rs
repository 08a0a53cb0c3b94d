//! What all parts of an inbox work with, and how they tell each other and other processes what has
//! been committed.

use std::collections::BTreeSet;

use jiff::Timestamp;
use tokio::sync::mpsc;

use super::Error;
use super::admin::Tally;
use super::consumers::Router;
use super::ingest::SharedMappings;
use super::store::{DatabaseId, Db, News, Purpose, Queue, Tx};
use super::worker::Cause;

/// PostgreSQL refuses a notification of 8,000 bytes.
const LONGEST_NOTIFICATION: usize = 7900;

/// The lock that is held while a body is erased, and while a stored event gets a job, so that no
/// job loses its body.
pub(crate) const BODIES: &[u8] = b"bodies";

/// An inbox's tasks hold only this, so they end when the last [`Inbox`](super::Inbox) is dropped.
pub(crate) struct Core {
    pub(crate) db: Db,
    pub(crate) id: DatabaseId,
    pub(crate) router: Router,
    pub(crate) mappings: SharedMappings,
    pub(crate) tally: Tally,
    /// Tells this process's rows and notifications from those of others.
    pub(crate) process: i64,
    pub(crate) wakes: mpsc::UnboundedSender<Wake>,
}

/// The queues that one commit has added to.
pub(crate) struct NewJobs {
    pub(crate) queues: BTreeSet<Queue>,
    pub(crate) due_at: Timestamp,
    pub(crate) causes: Vec<Cause>,
}

/// Why the dispatcher should look at the database.
pub(crate) enum Wake {
    Added(NewJobs),
    /// Jobs or pauses have changed in some other way.
    Changed,
}

impl Core {
    /// Begins a write, once no other transaction in any process holds the lock of this name.
    pub(crate) async fn begin_locked(&self, name: &[u8]) -> Result<Tx, Error> {
        let mut tx = self.db.begin(Purpose::Write).await?;
        tx.lock(self.id.lock_number(name)).await.map(|()| tx)
    }

    pub(crate) fn wake(&self, reason: Wake) {
        // The dispatcher ends only with the inbox.
        let _ = self.wakes.send(reason);
    }

    /// What other processes are told of these jobs. If there are too many queues to name, they must
    /// look.
    pub(crate) fn notification(&self, jobs: &NewJobs) -> String {
        let queues: Vec<_> = jobs.queues.iter().map(Queue::as_str).collect();
        let text = |queues: &[&str]| {
            serde_json::to_string(&(self.process, jobs.due_at.as_microsecond(), queues))
                .unwrap_or_default()
        };
        Some(text(&queues))
            .filter(|text| text.len() <= LONGEST_NOTIFICATION)
            .unwrap_or_else(|| text(&[]))
    }

    pub(crate) fn hear(&self, news: News) {
        let News::Said(text) = news else {
            return self.wake(Wake::Changed);
        };
        let Ok((process, micros, queues)) = serde_json::from_str::<(i64, i64, Vec<String>)>(&text)
        else {
            return;
        };
        match Timestamp::from_microsecond(micros) {
            _ if process == self.process => {}
            Ok(due_at) if !queues.is_empty() => {
                let queues = queues.iter().map(|name| Queue::from_stored(name)).collect();
                self.wake(Wake::Added(NewJobs {
                    queues,
                    due_at,
                    causes: Vec::new(),
                }));
            }
            _ => self.wake(Wake::Changed),
        }
    }
}
