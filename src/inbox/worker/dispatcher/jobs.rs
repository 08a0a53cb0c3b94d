//! The calls that carry jobs along: exchanges, loads and renewals.

use std::collections::{BTreeSet, HashMap};

use tokio::time::Instant;

use super::{Dispatcher, MemberId, POLL};
use crate::inbox::failure::call_hook;
use crate::inbox::store::Purpose;
use crate::inbox::worker::attempt::Next;
use crate::inbox::worker::exchange::{self, Exchanged, Loaded, Renewal, ToLoad, Unrecorded, Want};
use crate::inbox::worker::member::{JobId, Report};
use crate::inbox::{Error, Filter};

/// One member's part of an exchange.
pub(super) struct Part {
    pub(super) id: MemberId,
    pub(super) reports: Vec<Report>,
    pub(super) wants: Vec<Want>,
}

impl Dispatcher {
    pub(super) fn exchange(&mut self, parts: Vec<Part>) {
        if parts.is_empty() {
            return;
        }
        let (core, version) = (self.core.clone(), self.routing.version.unwrap_or_default());
        let ended: Vec<_> = parts.iter().flat_map(|part| &part.reports).map(|report| report.row.clone()).collect();
        let wants: Vec<_> = parts.iter().flat_map(|part| &part.wants).cloned().collect();
        self.exchanging.is_busy = true;
        let exchange = async move { exchange::run(&core, version, &ended, &wants).await };
        self.call(exchange, |this, result| this.exchanged(parts, result));
    }

    fn exchanged(&mut self, parts: Vec<Part>, result: Result<Exchanged, Error>) {
        self.exchanging.end(&result);
        for part in &parts {
            let Some(entry) = self.entries.get_mut(&part.id) else { continue };
            entry.calls -= 1;
            entry.failures.note(&result);
        }
        let Ok(Exchanged { now, lease, is_routing_current, unrecorded, found }) = result else {
            for Part { id, reports, wants } in parts {
                self.entries.entry(id).and_modify(|entry| entry.member.put_back(reports, &wants));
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
            reports.into_iter().for_each(|report| self.recorded(id, report, unrecorded.next().flatten()));
            let found: Vec<_> = found.by_ref().take(wants.len()).collect();
            let Some(entry) = self.entries.get_mut(&id).filter(|_| !wants.is_empty()) else { continue };
            let has_passed = found.iter().any(|found| !found.passed.is_empty());
            let claimed = entry.member.take_claims(wants.into_iter().zip(found), lease, now);
            if claimed > 0 || has_passed || !is_routing_current {
                entry.last_busy = self.surveys.0;
            }
            self.settle_allowance(id, claimed);
        }
    }

    fn recorded(&mut self, id: MemberId, report: Report, unrecorded: Option<Unrecorded>) {
        let (Some(entry), (event, _)) = (self.entries.get_mut(&id), report.id) else { return };
        let (next, worker) = (entry.member.recorded(report, unrecorded), &entry.member.worker);
        if next.is_some() || unrecorded == Some(Unrecorded::Completed) {
            entry.last_busy = self.surveys.0;
        }
        match (next, worker.on_dead.clone()) {
            (Some(Next::Scheduled(pause, _)), _) => {
                self.survey_at = self.survey_at.min(Instant::now() + pause.min(POLL * 20));
            }
            (Some(Next::Dead | Next::Parked), Some(hook)) => {
                let (inbox, job) = (worker.inbox.clone(), Filter::new().id(event).consumer(worker.consumer.as_str()));
                self.call_for(id, async move { inbox.list(&job, 1).await }, move |_, records| {
                    records.iter().flatten().for_each(|record| call_hook(|| hook(record)));
                });
            }
            _ => {}
        }
    }

    pub(super) fn load(&mut self, loads: Vec<((MemberId, JobId), ToLoad)>) {
        if loads.is_empty() {
            return;
        }
        let (db, (jobs, loads)): (_, (Vec<_>, Vec<_>)) = (self.core.db.clone(), loads.into_iter().unzip());
        self.loading.is_busy = true;
        let load = async move { db.run(Purpose::Load, |_| exchange::load_jobs(&loads)).await };
        self.call(load, |this, result| this.loaded(jobs, result));
    }

    fn loaded(&mut self, jobs: Vec<(MemberId, JobId)>, result: Result<Vec<Loaded>, Error>) {
        self.loading.end(&result);
        let Ok(rows) = result else {
            for (id, job) in jobs.iter().rev() {
                self.entries.entry(*id).and_modify(|entry| entry.member.unload(*job));
            }
            for id in BTreeSet::from_iter(jobs.iter().map(|(id, _)| *id)) {
                self.entries.entry(id).and_modify(|entry| entry.failures.note(&result));
            }
            return;
        };
        let mut rows: HashMap<_, _> = rows.into_iter().map(|row| (row.item, row)).collect();
        for (index, (id, job)) in jobs.into_iter().enumerate() {
            self.entries
                .entry(id)
                .and_modify(|entry| entry.member.take_loaded(job, rows.remove(&index), &self.routing));
        }
    }

    /// A renewal that fails is made up for by the next, a quarter of the lease later.
    pub(super) fn renew(&mut self, renewals: Vec<Renewal>) {
        if !renewals.is_empty() {
            let db = self.core.db.clone();
            let renew = async move { db.run(Purpose::Dispatch, |now| exchange::renew_leases(now, &renewals)).await };
            self.call(renew, |_, result| {
                result.err().inspect(|error| tracing::warn!(%error, "could not renew the leases of running jobs"));
            });
        }
    }
}
