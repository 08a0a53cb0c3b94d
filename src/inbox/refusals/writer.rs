//! Stores buffered refusals within the limits, which hold over all replicas.

use std::collections::{HashSet, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use jiff::Timestamp;
use sha2::{Digest, Sha256};
use tokio::time::Instant;

use super::RefusalLimits;
use super::buffer::{Buffer, DedupeStore, Kept, Unwritten};
use super::limits::{QuotaHolder, Room, Trust, Usage};
use super::source::SourceNetwork;
use crate::delivery::{Environment, Scope};
use crate::inbox::Error;
use crate::inbox::admin::BATCH;
use crate::inbox::store::text::{Text, message, text};
use crate::inbox::store::{DatabaseId, Db, Purpose, Tx, columns, parameters, rows, statements};
use crate::layer::RejectionKind;

statements! {
    fn refusal_usage(after: i64) -> Held;
    fn whole_refusal_usage() -> Held;
    fn proven_sources() -> ProvenSource;
    fn add_refusals(refusals: &[RefusalRow]) -> i64;
    fn evict_refusal(scope: &Scope, source: SourceNetwork) -> Evicted;
    fn add_refusal_counts(now: Timestamp, counts: &[CountRow]) -> bool;
    fn trim_refusal_counts(limit: usize) -> ();
    fn add_sources(now: Timestamp, sources: &[SourceRow]) -> ();
}

parameters! {
    struct RefusalRow {
        provider: Text,
        environment: Environment,
        account: Text,
        source: SourceNetwork,
        size: u64,
        received_at: Timestamp,
        client_ip: Option<String>,
        reason: RejectionKind,
        hint: Option<String>,
        dedupe_store: DedupeStore,
        body_hash: [u8; 32],
        token_digests: Bytes,
        query: Option<Bytes>,
        headers: Bytes,
        body: Bytes,
    }

    struct CountRow {
        provider: Text,
        environment: Environment,
        account: Text,
        source: SourceNetwork,
        reason: RejectionKind,
        amount: u64,
        hint: Option<String>,
    }

    struct SourceRow {
        provider: Text,
        source: SourceNetwork,
    }
}

rows! {
    struct Held {
        holder: QuotaHolder = QuotaHolder::from_row,
        size: u64,
        newest: i64,
        is_proven: bool,
    }

    struct ProvenSource {
        provider: Text,
        source: SourceNetwork,
    }

    struct Evicted {
        size: u64,
        reason: RejectionKind,
    }
}

const BATCH_BYTES: u64 = 2 << 20;
/// A transaction takes no more refusals after this long, so that a delivery hardly waits for it.
const BATCH_TIME: Duration = Duration::from_millis(10);
const DIAGNOSIS_TIME: Duration = Duration::from_millis(50);
const MAX_COUNTS: usize = 10_000;

pub(crate) struct Writer {
    db: Db,
    lock_number: i64,
    limits: RefusalLimits,
    /// Refusals that were taken from the buffer and are not yet committed. They survive a database failure.
    kept: VecDeque<Kept>,
    others: Unwritten,
    has_read_sources: bool,
}

/// The usage of the limits, counted up to the refusal whose id is `newest`.
struct CountedUsage {
    usage: Usage,
    newest: i64,
}

impl Writer {
    pub(crate) fn new(db: Db, database: &DatabaseId, limits: RefusalLimits) -> Self {
        let (kept, others) = Default::default();
        Self { db, lock_number: database.lock_number(b"refusals"), limits, kept, others, has_read_sources: false }
    }

    /// Writes all that is in the buffer now.
    pub(crate) async fn flush(&mut self, buffer: &Buffer) -> Result<(), Error> {
        // An earlier call's leftovers are written first, so that nothing piles up here during an outage.
        self.write(buffer).await?;
        self.others = buffer.take();
        self.kept = std::mem::take(&mut self.others.kept).into();
        self.diagnose().await;
        self.write(buffer).await
    }

    async fn diagnose(&mut self) {
        let requests =
            self.kept.iter_mut().enumerate().filter_map(|(index, kept)| Some((index, kept.to_diagnose.take()?)));
        let requests: Vec<_> = requests.collect();
        if requests.is_empty() {
            return;
        }
        let hints = tokio::task::spawn_blocking(move || {
            let started = std::time::Instant::now();
            let in_time = requests.into_iter().take_while(|_| started.elapsed() < DIAGNOSIS_TIME);
            in_time.map(|(index, request)| (index, request.0.diagnose(&request.1).to_string())).collect::<Vec<_>>()
        });
        for (index, hint) in hints.await.unwrap_or_default() {
            self.kept[index].hint = Some(hint);
        }
    }

    async fn write(&mut self, buffer: &Buffer) -> Result<(), Error> {
        if !self.kept.is_empty() {
            let mut ledger = self.read_usage(buffer).await?;
            let mut full = HashSet::new();
            while !self.kept.is_empty() {
                self.write_batch(buffer, &mut ledger, &mut full).await?;
            }
            full.into_iter().for_each(|holder| buffer.note_full(holder));
        }
        if !self.others.is_empty() {
            self.write_others().await?;
        }
        Ok(())
    }

    /// Reads the whole usage. This runs outside the lock, since it reads an index entry for each refusal.
    async fn read_usage(&mut self, buffer: &Buffer) -> Result<CountedUsage, Error> {
        if !self.has_read_sources {
            for ProvenSource { provider, source } in self.db.read(proven_sources()).await? {
                buffer.note_proven(&provider.0, source);
            }
            self.has_read_sources = true;
        }
        let mut ledger = CountedUsage { usage: Usage::new(self.limits), newest: 0 };
        ledger.add(self.db.read(whole_refusal_usage()).await?, buffer);
        Ok(ledger)
    }

    async fn write_batch(
        &mut self,
        buffer: &Buffer,
        ledger: &mut CountedUsage,
        full: &mut HashSet<QuotaHolder>,
    ) -> Result<(), Error> {
        let mut tx = self.begin().await?;
        let started = Instant::now();
        ledger.add(tx.all(refusal_usage(ledger.newest)).await?, buffer);

        let (mut rows, mut bytes, mut left_out, mut taken) = (Vec::new(), 0, Vec::new(), 0);
        for kept in &self.kept {
            if taken > 0 && (rows.len() >= BATCH || bytes >= BATCH_BYTES || started.elapsed() > BATCH_TIME) {
                break;
            }
            taken += 1;
            let trust = buffer.trust(&kept.holder);
            loop {
                let is_full = full.contains(&kept.holder);
                match if is_full { Room::None } else { ledger.usage.room_for(&kept.holder, trust, kept.size()) } {
                    Room::Enough => {
                        ledger.usage.add(&kept.holder, trust, kept.size());
                        bytes += kept.size();
                        break rows.push((&kept.holder, row(kept)));
                    }
                    Room::None => {
                        full.insert(kept.holder.clone());
                        break left_out.push((kept.holder.clone(), kept.reason, kept.hint.clone()));
                    }
                    Room::AtCostOf(rival) => {
                        if rows.iter().any(|(holder, _)| **holder == rival) {
                            ledger.insert(&mut tx, std::mem::take(&mut rows)).await?;
                        }
                        match tx.all(evict_refusal(&rival.scope, rival.source)).await?.pop() {
                            Some(Evicted { size, reason }) => {
                                ledger.usage.remove(&rival, size);
                                left_out.push((rival, reason, None));
                            }
                            None => ledger.usage.clear(&rival),
                        }
                    }
                }
            }
        }
        ledger.insert(&mut tx, rows).await?;
        tx.commit().await?;
        self.kept.drain(..taken);
        for (holder, reason, hint) in left_out {
            let known = self.others.count(holder, reason, 1);
            *known = hint.or(known.take());
        }
        if !self.kept.is_empty() {
            tokio::time::sleep(started.elapsed()).await;
        }
        Ok(())
    }

    async fn write_others(&mut self) -> Result<(), Error> {
        let counts = self.others.counts.iter().map(|((QuotaHolder { scope, source }, reason), counted)| CountRow {
            provider: text(scope.provider()),
            environment: scope.environment(),
            account: columns::account(scope),
            source: *source,
            reason: *reason,
            amount: counted.amount,
            hint: counted.hint.as_deref().map(message),
        });
        let sources =
            self.others.proven.iter().map(|(provider, source)| SourceRow { provider: text(provider), source: *source });
        let (counts, sources): (Vec<_>, Vec<_>) = (counts.collect(), sources.collect());

        let mut tx = self.begin().await?;
        if tx.all(add_refusal_counts(tx.now(), &counts)).await?.contains(&true) {
            tx.run(trim_refusal_counts(MAX_COUNTS)).await?;
        }
        tx.run(add_sources(tx.now(), &sources)).await?;
        tx.commit().await?;
        self.others = Unwritten::default();
        Ok(())
    }

    async fn begin(&self) -> Result<Tx, Error> {
        let mut tx = self.db.begin(Purpose::Write).await?;
        tx.lock(self.lock_number).await?;
        Ok(tx)
    }
}

impl CountedUsage {
    fn add(&mut self, rows: Vec<Held>, buffer: &Buffer) {
        for Held { holder, size, newest, is_proven } in rows {
            if is_proven {
                buffer.note_proven(holder.scope.provider(), holder.source);
            }
            self.usage.add(&holder, if is_proven { Trust::Proven } else { buffer.trust(&holder) }, size);
            self.newest = self.newest.max(newest);
        }
    }

    /// Inserts rows that have already been added to `usage`.
    async fn insert(&mut self, tx: &mut Tx, rows: Vec<(&QuotaHolder, RefusalRow)>) -> Result<(), Error> {
        let rows: Vec<_> = rows.into_iter().map(|(_, row)| row).collect();
        self.newest = tx.all(add_refusals(&rows)).await?.into_iter().fold(self.newest, i64::max);
        Ok(())
    }
}

fn row(kept: &Kept) -> RefusalRow {
    let Kept { holder: QuotaHolder { scope, source }, evidence, .. } = kept;
    RefusalRow {
        provider: text(scope.provider()),
        environment: scope.environment(),
        account: columns::account(scope),
        source: *source,
        size: kept.size(),
        received_at: evidence.received_at,
        client_ip: kept.client_ip.map(|address| address.to_string()),
        reason: kept.reason,
        hint: kept.hint.as_deref().map(message),
        dedupe_store: kept.dedupe_store,
        body_hash: Sha256::digest(&evidence.body).into(),
        token_digests: evidence.token_digests.concat().into(),
        query: evidence.query.clone().map(Bytes::from),
        headers: columns::headers(evidence.headers.iter()),
        body: evidence.body.clone(),
    }
}
