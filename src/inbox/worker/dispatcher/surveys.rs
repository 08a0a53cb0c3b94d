//! The calls that look at all jobs: surveys, and counts for the gauges.

use std::time::Duration;

use tokio::time::Instant;

use super::{Dispatcher, Entry, POLL};
use crate::inbox::Error;
use crate::inbox::store::Consumer;
use crate::inbox::worker::member::Until;
use crate::inbox::worker::survey::{Expired, Survey};

const LONGEST_BETWEEN_SURVEYS: Duration = Duration::from_secs(5);
/// Routine surveys take at most 1/N of the time, and those that news asks for 1/M.
const SURVEY_SHARE: u32 = 20;
const PROMPTED_SURVEY_SHARE: u32 = 3;
const GAUGES_EVERY: Duration = Duration::from_secs(15);

impl Dispatcher {
    pub(super) fn survey_now(&mut self) {
        (self.survey_at, self.surveying.not_before) = (Instant::now(), Instant::now());
    }

    pub(super) fn survey(&mut self) {
        if !self.surveying.is_free() || Instant::now() < self.survey_at {
            return;
        }
        let (core, latest_time, started) = (self.core.clone(), self.latest_time, Instant::now());
        (self.surveying.is_busy, self.survey_at) = (true, started + LONGEST_BETWEEN_SURVEYS);
        self.surveys.0 += 1;
        let survey = async move { Survey::take(&core, latest_time).await };
        self.call(survey, move |this, result| this.surveyed(started.elapsed(), result));
    }

    fn surveyed(&mut self, time: Duration, result: Result<Survey, Error>) {
        let now = Instant::now();
        self.surveying.not_before = now + (time * PROMPTED_SURVEY_SHARE).min(POLL);
        self.surveying.end(&result);
        let Ok(Survey { now: database_time, routing, heads, expired, next_due_in }) = result else {
            let draining = self.entries.values_mut().filter(|entry| entry.member.until == Until::Idle);
            draining.for_each(|entry| entry.failures.note(&result));
            self.survey_at = now;
            return;
        };
        let pause = (time * SURVEY_SHARE).clamp(POLL, LONGEST_BETWEEN_SURVEYS);
        self.survey_at = self.survey_at.min(now + pause.min(next_due_in.unwrap_or(pause)));
        self.latest_time = database_time;
        // A survey that left due jobs scheduled has not seen all the work.
        if next_due_in != Some(Duration::ZERO) {
            self.surveys.1 = self.surveys.0;
        }
        if routing.version != self.routing.version {
            self.entries.values_mut().for_each(|entry| entry.member.rotation.retain(|queue| routing.is_open(queue)));
            self.routing = routing;
        }
        heads.iter().for_each(|head| self.offer(&head.queue, head.position));
        expired.into_iter().for_each(|expired| self.rescue(expired));
    }

    /// Leaves alone a job that is running here, whose lease may yet be renewed.
    fn rescue(&mut self, expired: Expired) {
        let Some((consumer, scope)) = expired.queue.parts() else { return };
        let ids = self.by_consumer.get(&consumer).into_iter().flatten();
        let mut members = ids.filter_map(|id| Some((*id, &self.entries.get(id)?.member)));
        if !members.clone().any(|(_, member)| member.holds((expired.claim.event_id, expired.lease)))
            && let Some((id, _)) = members.find(|(_, one)| one.until != Until::Finished && one.worker.serves(&scope))
        {
            self.entries.entry(id).and_modify(|entry| entry.member.rescue(expired, &scope));
            self.active.insert(id);
        }
    }

    pub(super) fn reset_gauges_if_gone(&self, consumer: &Consumer) {
        let lasts = |entry: &Entry| entry.member.until != Until::Idle;
        if !self.by_consumer.get(consumer).into_iter().flatten().filter_map(|id| self.entries.get(id)).any(lasts) {
            self.gauges.reset_consumer(consumer);
            if !self.entries.values().any(lasts) {
                self.gauges.reset_providers();
            }
        }
    }

    pub(super) fn count(&mut self) {
        if !self.counting.is_free() {
            return;
        }
        let lasting = self.entries.values().filter(|entry| entry.member.until == Until::Shutdown);
        let workers: Vec<_> = lasting.map(|entry| entry.member.worker.clone()).collect();
        let (db, gauges, started) = (self.core.db.clone(), self.gauges.clone(), Instant::now());
        (self.counting.is_busy, self.counting.not_before) = (!workers.is_empty(), started + GAUGES_EVERY);
        if !workers.is_empty() {
            let counted: Vec<_> = workers.iter().map(|worker| worker.consumer.clone()).collect();
            self.call(async move { gauges.update(&db, &workers).await }, move |this, result| {
                // One that has left meanwhile has had its gauges set again.
                counted.iter().for_each(|consumer| this.reset_gauges_if_gone(consumer));
                // Once the last worker has left, the inbox may have been closed under the count.
                if let Some(error) = result.err().filter(|_| !this.entries.is_empty()) {
                    tracing::warn!(%error, "could not count the waiting jobs");
                }
                let counting = &mut this.counting;
                // Counting a large backlog takes a while, and must not take much of the database's time.
                counting.not_before = counting.not_before.max(Instant::now() + started.elapsed() * 50);
                counting.is_busy = false;
            });
        }
    }
}
