//! Tells the rest of this process, and other processes, what has been committed.

use std::collections::BTreeSet;

use jiff::Timestamp;
use tokio::sync::mpsc;

use super::admin::Tally;
use super::ingest::{Batch, Inserted};
use super::store::columns::token;
use super::store::{News, Queue};
use super::worker::Cause;
use super::{Activity, NewEvent, Origin, telemetry};

/// PostgreSQL refuses a notification of 8,000 bytes.
const LONGEST_NOTIFICATION: usize = 7900;

pub(crate) struct Notifier {
    /// Tells this process's rows and notifications from those of others.
    pub(crate) process: i64,
    pub(crate) tally: Tally,
    dispatcher: mpsc::UnboundedSender<Wake>,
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

impl Notifier {
    pub(crate) fn new() -> (Self, mpsc::UnboundedReceiver<Wake>) {
        let (dispatcher, wakes) = mpsc::unbounded_channel();
        (Self { process: token(), tally: Tally::default(), dispatcher }, wakes)
    }

    pub(crate) fn wake(&self, reason: Wake) {
        // The dispatcher ends only with the inbox.
        let _ = self.dispatcher.send(reason);
    }

    /// Takes note of a batch that has been committed, and returns its outcomes.
    pub(crate) fn inserted(&self, events: &[&NewEvent], Batch { outcomes, jobs }: Batch) -> Vec<Inserted> {
        let mut tally = self.tally.open();
        for (event, &inserted) in events.iter().zip(&outcomes) {
            let Some(Ok(enqueued)) = inserted.enqueued() else { continue };
            telemetry::enqueued(event.scope.provider(), event.origin, enqueued);
            let activity = match (inserted, event.origin) {
                (_, Origin::Change | Origin::Confirmation) => continue,
                (Inserted::Stored(_), Origin::Webhook) => Activity::Received,
                (Inserted::Stored(_), _) => Activity::Enqueued,
                (Inserted::Lookalike, _) => Activity::Lookalike,
                (_, Origin::Webhook) => Activity::Duplicate,
                _ => continue,
            };
            tally.add(&event.scope, None, activity);
        }
        if !jobs.queues.is_empty() {
            self.wake(Wake::Added(jobs));
        }
        outcomes
    }

    /// What other processes are told of these jobs. If there are too many queues to name, they must look.
    pub(crate) fn notification(&self, jobs: &NewJobs) -> String {
        let queues: Vec<_> = jobs.queues.iter().map(Queue::as_str).collect();
        let text = |queues: &[&str]| {
            serde_json::to_string(&(self.process, jobs.due_at.as_microsecond(), queues)).unwrap_or_default()
        };
        Some(text(&queues)).filter(|text| text.len() <= LONGEST_NOTIFICATION).unwrap_or_else(|| text(&[]))
    }

    pub(crate) fn hear(&self, news: News) {
        let News::Said(text) = news else { return self.wake(Wake::Changed) };
        let Ok((process, micros, queues)) = serde_json::from_str::<(i64, i64, Vec<String>)>(&text) else { return };
        match Timestamp::from_microsecond(micros) {
            _ if process == self.process => {}
            Ok(due_at) if !queues.is_empty() => {
                self.wake(Wake::Added(NewJobs {
                    queues: queues.iter().map(|name| Queue::from_stored(name)).collect(),
                    due_at,
                    causes: Vec::new(),
                }));
            }
            _ => self.wake(Wake::Changed),
        }
    }
}
