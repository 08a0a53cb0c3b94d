//! The dispatcher's database calls, and what follows from their answers: exchanges, loads,
//! renewals, allowances, surveys and counts.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

use super::{Dispatcher, Entry, MemberId, POLL, Part};
use crate::inbox::admin::Scan;
use crate::inbox::failure::call_hook;
use crate::inbox::store::{Consumer, Purpose, statements};
use crate::inbox::worker::attempt::Next;
use crate::inbox::worker::exchange::{self, Exchanged, Loaded, Renewal, ToLoad, Unrecorded};
use crate::inbox::worker::member::{JobId, Report, Until};
use crate::inbox::worker::survey::{Allowance, Expired, Survey, shift_rate};
use crate::inbox::{Error, Filter};

/// How often a circuit's state is stored again, since another replica may have left a stale one.
const STORE_CIRCUIT_EVERY: Duration = Duration::from_secs(10);

statements! {
    fn store_circuit(consumer: &Consumer, is_open: bool, now: Timestamp) -> ();
}

const LONGEST_BETWEEN_SURVEYS: Duration = Duration::from_secs(5);

/// Routine surveys take at most 1/N of the time, and those that news asks for 1/M.
const SURVEY_SHARE: u32 = 20;

const PROMPTED_SURVEY_SHARE: u32 = 3;

const GAUGES_EVERY: Duration = Duration::from_secs(15);

impl Dispatcher {
    pub(super) fn exchange(&mut self, parts: Vec<Part>) {
        if parts.is_empty() {
            return;
        }
        let (core, version) = (self.core.clone(), self.routing.version.unwrap_or_default());
        let ended: Vec<_> = parts
            .iter()
            .flat_map(|part| &part.reports)
            .map(|report| report.row.clone())
            .collect();
        let wants: Vec<_> = parts.iter().flat_map(|part| &part.wants).cloned().collect();
        self.exchanging.is_busy = true;
        let exchange = async move { exchange::run(&core, version, &ended, &wants).await };
        self.call(exchange, |this, result| this.exchanged(parts, result));
    }

    fn exchanged(&mut self, parts: Vec<Part>, result: Result<Exchanged, Error>) {
        self.exchanging.end(&result);
        for part in &parts {
            let Some(entry) = self.entries.get_mut(&part.id) else {
                continue;
            };
            entry.calls -= 1;
            entry.failures.note(&result);
        }
        let Ok(Exchanged {
            now,
            lease,
            is_routing_current,
            unrecorded,
            found,
        }) = result
        else {
            for Part { id, reports, wants } in parts {
                self.entries
                    .entry(id)
                    .and_modify(|entry| entry.member.put_back(reports, &wants));
                if !wants.is_empty() {
                    self.settle_allowance(id, 0);
                }
            }
            return;
        };
        self.latest_time = self.latest_time.max(now);
        if !is_routing_current {
            // The survey reads the routing, and offers again the queues that are not paused.
            self.survey_now();
        }
        let (mut unrecorded, mut found) = (unrecorded.into_iter(), found.into_iter());
        for Part { id, reports, wants } in parts {
            reports
                .into_iter()
                .for_each(|report| self.recorded(id, report, unrecorded.next().flatten()));
            let found: Vec<_> = found.by_ref().take(wants.len()).collect();
            let Some(entry) = self.entries.get_mut(&id).filter(|_| !wants.is_empty()) else {
                continue;
            };
            let has_passed = found.iter().any(|found| !found.passed.is_empty());
            let claimed = entry
                .member
                .take_claims(wants.into_iter().zip(found), lease, now);
            if claimed > 0 || has_passed || !is_routing_current {
                entry.last_busy = self.surveys.0;
            }
            self.settle_allowance(id, claimed);
        }
    }

    fn recorded(&mut self, id: MemberId, report: Report, unrecorded: Option<Unrecorded>) {
        let (Some(entry), (event, _)) = (self.entries.get_mut(&id), report.id) else {
            return;
        };
        let next = entry.member.recorded(report, unrecorded);
        let worker = &entry.member.worker;
        if next.is_some() || unrecorded == Some(Unrecorded::Completed) {
            entry.last_busy = self.surveys.0;
        }
        match (next, worker.on_dead.clone()) {
            (Some(Next::Scheduled(pause, _)), _) => {
                self.survey_at = self.survey_at.min(Instant::now() + pause.min(POLL * 20));
            }
            (Some(Next::Dead | Next::Parked), Some(hook)) => {
                let db = self.core.db.clone();
                let job = Filter::new().id(event).consumer(worker.consumer.as_str());
                self.call_for(
                    id,
                    async move { Scan::jobs(&db, &job).await },
                    move |_, records| {
                        records
                            .iter()
                            .flatten()
                            .for_each(|record| call_hook(|| hook(record)));
                    },
                );
            }
            _ => {}
        }
    }

    pub(super) fn load(&mut self, loads: Vec<((MemberId, JobId), ToLoad)>) {
        if loads.is_empty() {
            return;
        }
        let (db, (jobs, loads)): (_, (Vec<_>, Vec<_>)) =
            (self.core.db.clone(), loads.into_iter().unzip());
        self.loading.is_busy = true;
        let load = async move { db.run(Purpose::Load, |_| exchange::load_jobs(&loads)).await };
        self.call(load, |this, result| this.loaded(jobs, result));
    }

    fn loaded(&mut self, jobs: Vec<(MemberId, JobId)>, result: Result<Vec<Loaded>, Error>) {
        self.loading.end(&result);
        let Ok(rows) = result else {
            for (id, job) in jobs.iter().rev() {
                self.entries
                    .entry(*id)
                    .and_modify(|entry| entry.member.unload(*job));
            }
            for id in BTreeSet::from_iter(jobs.iter().map(|(id, _)| *id)) {
                self.entries
                    .entry(id)
                    .and_modify(|entry| entry.failures.note(&result));
            }
            return;
        };
        let mut rows: HashMap<_, _> = rows.into_iter().map(|row| (row.item, row)).collect();
        for (index, (id, job)) in jobs.into_iter().enumerate() {
            self.entries.entry(id).and_modify(|entry| {
                entry
                    .member
                    .take_loaded(job, rows.remove(&index), &self.routing)
            });
        }
    }

    /// A renewal that fails is made up for by the next, a quarter of the lease later.
    pub(super) fn renew(&mut self, renewals: Vec<Renewal>) {
        if !renewals.is_empty() {
            let db = self.core.db.clone();
            let renew = async move {
                db.run(Purpose::Dispatch, |now| {
                    exchange::renew_leases(now, &renewals)
                })
                .await
            };
            self.call(renew, |_, result| {
                result.err().inspect(
                    |error| tracing::warn!(%error, "could not renew the leases of running jobs"),
                );
            });
        }
    }

    pub(super) fn ask_for_allowance(&mut self, id: MemberId) {
        let Some(Entry {
            member,
            calls,
            is_awaiting_allowance,
            ..
        }) = self.entries.get_mut(&id)
        else {
            return;
        };
        let needs_one =
            member.is_limited() && member.allowance.is_none() && !member.rotation.is_empty();
        if !needs_one || *is_awaiting_allowance || Instant::now() < member.next_start {
            return;
        }
        let room = member.room(&self.budget);
        if room == 0 || member.is_probing() && (!member.holds_nothing() || *calls > 0) {
            return;
        }
        let turn = member
            .is_probing()
            .then(|| member.rotation.take_turns(1, &HashSet::new()).pop())
            .flatten();
        let db = self.core.db.clone();
        let worker = member.worker.clone();
        let probed = turn.map(|turn| turn.queue);
        *is_awaiting_allowance = true;
        let take = async move {
            Allowance::take(&db, &worker.consumer, worker.spacing, probed, room).await
        };
        self.call_for(id, take, Entry::allowed);
    }

    /// Ends a member's allowance, and gives the rate limit back what was not `used` of it.
    pub(super) fn settle_allowance(&mut self, id: MemberId, used: usize) {
        let Some(entry) = self.entries.get_mut(&id) else {
            return;
        };
        let unused = entry
            .member
            .allowance
            .take()
            .map_or(0, |allowance| allowance.jobs.saturating_sub(used));
        if let Some(spacing) = entry.member.worker.spacing.filter(|_| unused > 0) {
            let (db, consumer) = (self.core.db.clone(), entry.member.worker.consumer.clone());
            let refund = (spacing.as_micros() as i64).saturating_mul(unused as i64);
            (entry.is_awaiting_allowance, entry.member.next_start) = (true, Instant::now());
            let give_back = async move {
                db.run(Purpose::Dispatch, |_| shift_rate(&consumer, -refund))
                    .await
            };
            self.call_for(id, give_back, |entry, result| {
                entry.allowed(result.map(|_| Allowance::default()))
            });
        }
    }

    pub(super) fn store_circuit(&mut self, id: MemberId) {
        let Some(entry) = self.entries.get_mut(&id) else {
            return;
        };
        let (is_open, attempts) = (entry.member.is_probing(), entry.member.attempts);
        let is_due =
            entry
                .stored_circuit
                .map_or(attempts > 0, |(was_open, time, attempts_then)| {
                    was_open != is_open
                        || attempts > attempts_then && time.elapsed() >= STORE_CIRCUIT_EVERY
                });
        if is_due && entry.calls == 0 && entry.member.worker.destination.is_some() {
            let (db, consumer) = (self.core.db.clone(), entry.member.worker.consumer.clone());
            self.gauges.set_circuit(&consumer, is_open);
            entry.stored_circuit = Some((is_open, Instant::now(), attempts));
            let store = async move {
                db.run(Purpose::Dispatch, |now| {
                    store_circuit(&consumer, is_open, now)
                })
                .await
            };
            self.call_for(id, store, |_, _| {});
        }
    }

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
        self.call(survey, move |this, result| {
            this.surveyed(started.elapsed(), result)
        });
    }

    fn surveyed(&mut self, time: Duration, result: Result<Survey, Error>) {
        let now = Instant::now();
        self.surveying.not_before = now + (time * PROMPTED_SURVEY_SHARE).min(POLL);
        self.surveying.end(&result);
        let Ok(Survey {
            now: database_time,
            routing,
            heads,
            expired,
            next_due_in,
        }) = result
        else {
            let draining = self
                .entries
                .values_mut()
                .filter(|entry| entry.member.until == Until::Idle);
            draining.for_each(|entry| entry.failures.note(&result));
            self.survey_at = now;
            return;
        };
        let pause = (time * SURVEY_SHARE).clamp(POLL, LONGEST_BETWEEN_SURVEYS);
        self.survey_at = self
            .survey_at
            .min(now + pause.min(next_due_in.unwrap_or(pause)));
        self.latest_time = database_time;
        // A survey that left due jobs scheduled has not seen all the work.
        if next_due_in != Some(Duration::ZERO) {
            self.surveys.1 = self.surveys.0;
        }
        if routing.version != self.routing.version {
            self.entries
                .values_mut()
                .for_each(|entry| entry.member.rotation.retain(|queue| routing.is_open(queue)));
            self.routing = routing;
        }
        heads
            .iter()
            .for_each(|head| self.offer(&head.queue, head.position));
        expired.into_iter().for_each(|expired| self.rescue(expired));
    }

    /// Leaves alone a job that is running here, whose lease may yet be renewed.
    fn rescue(&mut self, expired: Expired) {
        let Some((consumer, scope)) = expired.queue.parts() else {
            return;
        };
        let ids = self.by_consumer.get(&consumer).into_iter().flatten();
        let mut members = ids.filter_map(|id| Some((*id, &self.entries.get(id)?.member)));
        if !members
            .clone()
            .any(|(_, member)| member.holds((expired.leased.event_id, expired.lease)))
            && let Some((id, _)) =
                members.find(|(_, one)| one.until != Until::Finished && one.worker.serves(&scope))
        {
            self.entries
                .entry(id)
                .and_modify(|entry| entry.member.rescue(expired, &scope));
            self.active.insert(id);
        }
    }

    pub(super) fn reset_gauges_if_gone(&self, consumer: &Consumer) {
        let lasts = |entry: &Entry| entry.member.until != Until::Idle;
        if !self
            .by_consumer
            .get(consumer)
            .into_iter()
            .flatten()
            .filter_map(|id| self.entries.get(id))
            .any(lasts)
        {
            self.gauges.reset_consumer(consumer);
            if !self.entries.values().any(lasts) {
                self.gauges.set_providers(std::iter::empty());
            }
        }
    }

    pub(super) fn count(&mut self) {
        if !self.counting.is_free() {
            return;
        }
        let lasting = self
            .entries
            .values()
            .filter(|entry| entry.member.until == Until::Shutdown);
        let workers: Vec<_> = lasting.map(|entry| entry.member.worker.clone()).collect();
        let (db, gauges, started) = (self.core.db.clone(), self.gauges.clone(), Instant::now());
        (self.counting.is_busy, self.counting.not_before) =
            (!workers.is_empty(), started + GAUGES_EVERY);
        if !workers.is_empty() {
            let counted: Vec<_> = workers
                .iter()
                .map(|worker| worker.consumer.clone())
                .collect();
            self.call(
                async move { gauges.update(&db, &workers).await },
                move |this, result| {
                    // One that has left meanwhile has had its gauges set again.
                    counted
                        .iter()
                        .for_each(|consumer| this.reset_gauges_if_gone(consumer));
                    // Once the last worker has left, the inbox may have been closed under the
                    // count.
                    if let Some(error) = result.err().filter(|_| !this.entries.is_empty()) {
                        tracing::warn!(%error, "could not count the waiting jobs");
                    }
                    let counting = &mut this.counting;
                    // Counting a large backlog takes a while, and must not take much of the
                    // database's time.
                    counting.not_before = counting
                        .not_before
                        .max(Instant::now() + started.elapsed() * 50);
                    counting.is_busy = false;
                },
            );
        }
    }
}

impl Entry {
    fn allowed(&mut self, result: Result<Allowance, Error>) {
        self.is_awaiting_allowance = false;
        self.member.next_start = Instant::now()
            + result
                .as_ref()
                .map_or(POLL, |allowance| allowance.next_start_in);
        if result.is_err() {
            self.failures.note(&result);
        }
        self.member.allowance = result.ok().filter(|allowance| allowance.jobs > 0);
    }
}
