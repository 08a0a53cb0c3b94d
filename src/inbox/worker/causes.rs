//! Links a job's span to the span of the delivery that caused it.
//!
//! `tracing` can link only to a span that is still open. So a delivery's span is held until its
//! jobs have started in this process, and never for long. A later job, or another process's, has
//! the delivery's `event_id` alone.

use std::time::Duration;

use hashlink::LinkedHashMap;
use tokio::time::Instant;
use tracing::Span;

use crate::inbox::EventId;

const LONGEST_HOLD: Duration = Duration::from_secs(2);
const MOST_HELD: usize = 4096;

/// The delivery that an event came in.
pub(crate) struct Cause {
    pub(crate) event: EventId,
    pub(crate) span: Span,
    /// How many of the event's jobs have yet to start.
    pub(crate) jobs: usize,
}

/// The oldest comes first.
#[derive(Default)]
pub(super) struct Causes(LinkedHashMap<EventId, (Cause, Instant)>);

impl Causes {
    pub(super) fn hold(&mut self, causes: Vec<Cause>) {
        let (room, now) = (MOST_HELD.saturating_sub(self.0.len()), Instant::now());
        self.0.extend(
            causes
                .into_iter()
                .take(room)
                .map(|cause| (cause.event, (cause, now))),
        );
    }

    pub(super) fn link(&mut self, job: &Span, event: EventId) {
        let Some((cause, _)) = self.0.get_mut(&event) else {
            return;
        };
        job.follows_from(&cause.span);
        cause.jobs = cause.jobs.saturating_sub(1);
        if cause.jobs == 0 {
            self.0.remove(&event);
        }
    }

    pub(super) fn release_old(&mut self) {
        while self
            .0
            .front()
            .is_some_and(|(_, (_, since))| since.elapsed() >= LONGEST_HOLD)
        {
            self.0.pop_front();
        }
    }
}
