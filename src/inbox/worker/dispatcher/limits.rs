//! The calls for a member that has a rate limit or a destination.

use std::collections::HashSet;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

use super::{Dispatcher, Entry, MemberId, POLL};
use crate::inbox::Error;
use crate::inbox::store::{Consumer, Purpose, statements};
use crate::inbox::worker::survey::{Allowance, shift_rate};

/// How often a circuit's state is stored again, since another replica may have left a stale one.
const STORE_CIRCUIT_EVERY: Duration = Duration::from_secs(10);

statements! {
    fn store_circuit(consumer: &Consumer, is_open: bool, now: Timestamp) -> ();
}

impl Dispatcher {
    pub(super) fn ask_for_allowance(&mut self, id: MemberId) {
        let Some(Entry { member, calls, is_awaiting_allowance, .. }) = self.entries.get_mut(&id) else { return };
        let needs_one = member.is_limited() && member.allowance.is_none() && !member.rotation.is_empty();
        if !needs_one || *is_awaiting_allowance || Instant::now() < member.next_start {
            return;
        }
        let room = member.room(&self.budget);
        if room == 0 || member.is_probing() && (!member.holds_nothing() || *calls > 0) {
            return;
        }
        let turn = member.is_probing().then(|| member.rotation.take_turns(1, &HashSet::new()).pop()).flatten();
        let (db, worker, probed) = (self.core.db.clone(), member.worker.clone(), turn.map(|turn| turn.queue));
        *is_awaiting_allowance = true;
        let take = async move { Allowance::take(&db, &worker.consumer, worker.settings.spacing, probed, room).await };
        self.call_for(id, take, Entry::allowed);
    }

    /// Ends a member's allowance, and gives the rate limit back what was not `used` of it.
    pub(super) fn settle_allowance(&mut self, id: MemberId, used: usize) {
        let Some(entry) = self.entries.get_mut(&id) else { return };
        let unused = entry.member.allowance.take().map_or(0, |allowance| allowance.jobs.saturating_sub(used));
        if let Some(spacing) = entry.member.worker.settings.spacing.filter(|_| unused > 0) {
            let (db, consumer) = (self.core.db.clone(), entry.member.worker.consumer.clone());
            let refund = (spacing.as_micros() as i64).saturating_mul(unused as i64);
            (entry.is_awaiting_allowance, entry.member.next_start) = (true, Instant::now());
            let give_back = async move { db.run(Purpose::Dispatch, |_| shift_rate(&consumer, -refund)).await };
            self.call_for(id, give_back, |entry, result| entry.allowed(result.map(|_| Allowance::default())));
        }
    }

    pub(super) fn store_circuit(&mut self, id: MemberId) {
        let Some(entry) = self.entries.get_mut(&id) else { return };
        let (is_open, attempts) = (entry.member.is_probing(), entry.member.attempts);
        let is_due = entry.stored_circuit.map_or(attempts > 0, |(was_open, time, attempts_then)| {
            was_open != is_open || attempts > attempts_then && time.elapsed() >= STORE_CIRCUIT_EVERY
        });
        if is_due && entry.calls == 0 && entry.member.worker.destination.is_some() {
            let (db, consumer) = (self.core.db.clone(), entry.member.worker.consumer.clone());
            self.gauges.set_circuit(&consumer, is_open);
            entry.stored_circuit = Some((is_open, Instant::now(), attempts));
            let store = async move { db.run(Purpose::Dispatch, |now| store_circuit(&consumer, is_open, now)).await };
            self.call_for(id, store, |_, _| {});
        }
    }
}

impl Entry {
    fn allowed(&mut self, result: Result<Allowance, Error>) {
        self.is_awaiting_allowance = false;
        self.member.next_start = Instant::now() + result.as_ref().map_or(POLL, |allowance| allowance.next_start_in);
        if result.is_err() {
            self.failures.note(&result);
        }
        self.member.allowance = result.ok().filter(|allowance| allowance.jobs > 0);
    }
}
