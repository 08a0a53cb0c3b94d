//! Why a waiting job is not running.

use std::collections::HashMap;

use super::context::Context;
use super::format;
use super::problem::Problem;
use crate::inbox::{EventId, Hold, Record, State};

/// What holds some jobs back, by event and consumer.
#[derive(Default)]
pub(super) struct Holds(HashMap<(EventId, Option<String>), Vec<Hold>>);

impl Holds {
    pub(super) async fn of<'a>(
        cx: &Context,
        jobs: impl IntoIterator<Item = &'a Record>,
    ) -> Result<Self, Problem> {
        let waiting: Vec<_> = jobs
            .into_iter()
            .filter(|job| job.state() == State::Waiting)
            .cloned()
            .collect();
        if waiting.is_empty() {
            return Ok(Self::default());
        }
        Ok(Self(
            waiting
                .iter()
                .map(key)
                .zip(cx.inbox().holds(&waiting).await?)
                .collect(),
        ))
    }

    /// What holds this job, as a sentence. `None` if nothing does but its due time.
    pub(super) fn on(&self, job: &Record) -> Option<String> {
        let phrase = |hold: &Hold| match hold {
            Hold::Outage(since) => format!(
                "its destination has been down since {}",
                format::time(since)
            ),
            hold => hold.to_string(),
        };
        let phrases: Vec<_> = self.0.get(&key(job))?.iter().map(phrase).collect();
        (!phrases.is_empty()).then(|| format!("Held: {}.", phrases.join("; ")))
    }
}

fn key(job: &Record) -> (EventId, Option<String>) {
    (job.id(), job.consumer().map(str::to_owned))
}
