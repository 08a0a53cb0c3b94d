//! Stores buffered refusals within the limits, which hold over all replicas, and removes them
//! again.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use jiff::Timestamp;
use sha2::{Digest, Sha256};
use tokio::time::Instant;

use super::Buffer;
use super::buffer::{Counted, DedupeStore, Kept, Unwritten};
use super::limits::{QuotaHolder, Room, SourceNetwork, Trust, Usage};
use crate::delivery::Scope;
use crate::inbox::admin::{BATCH, ScopeFilter};
use crate::inbox::core::Core;
use crate::inbox::store::{
    Db, Purpose, Text, Tx, columns, message, parameters, row_id, rows, statements, text,
};
use crate::inbox::{Error, Filter, RefusalLimits};
use crate::layer::RejectionKind;

statements! {
    fn refusal_usage(after: i64) -> Held;
    fn whole_refusal_usage() -> Held;
    fn proven_sources() -> (Text, SourceNetwork);
    fn add_refusals(refusals: &[RefusalRow<'_>]) -> i64;
    fn evict_refusal(scope: &Scope, source: SourceNetwork) -> (u64, RejectionKind);
    fn add_refusal_counts(now: Timestamp, counts: &[CountRow<'_>]) -> bool;
    fn trim_refusal_counts(limit: usize) -> ();
    fn add_sources(now: Timestamp, sources: &[SourceRow]) -> ();
    fn find_refusals(scope: ScopeFilter<'_>, since: Timestamp, until: Timestamp, text: Option<Bytes>) -> KeptRefusal;
    pub(crate) fn any_refusal() -> ();
    pub(crate) fn refusals_with_bodies(hashes: &[[u8; 32]]) -> KeptRefusal;
    pub(super) fn delete_refusals(ids: &[RefusalId]) -> ();
    fn expired_refusals(now: Timestamp, span: Duration, limit: usize) -> RefusalId;
    fn expire_refusal_counts(now: Timestamp, span: Duration) -> ();
    fn expire_sources(now: Timestamp, span: Duration) -> ();
}

const BATCH_BYTES: u64 = 2 << 20;

/// A transaction takes no more refusals after this long, so that a delivery hardly waits for it.
const BATCH_TIME: Duration = Duration::from_millis(10);

const DIAGNOSIS_TIME: Duration = Duration::from_millis(50);

const LOCK: &[u8] = b"refusals";

const MAX_COUNTS: usize = 10_000;

const SOURCES_KEPT_FOR: Duration = Duration::from_hours(90 * 24);

parameters! {
    struct RefusalRow<'a> {
        scope: &'a Scope,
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

    struct CountRow<'a> {
        scope: &'a Scope,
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



    #[derive(PartialEq, Eq, Hash)]
    pub(crate) struct KeptRefusal {
        id: RefusalId,
        received_at: Timestamp,
    }
}

pub(crate) struct Writer {
    core: Arc<Core>,
    limits: RefusalLimits,
    /// Refusals that were taken from the buffer and are not yet committed. They survive a database
    /// failure.
    kept: VecDeque<Kept>,
    others: Unwritten,
    has_read_sources: bool,
}

impl Writer {
    pub(crate) fn new(core: Arc<Core>, limits: RefusalLimits) -> Self {
        Self {
            core,
            limits,
            kept: VecDeque::new(),
            others: Unwritten::default(),
            has_read_sources: false,
        }
    }

    /// Writes all that is in the buffer now.
    pub(crate) async fn flush(&mut self, buffer: &Buffer) -> Result<(), Error> {
        // An earlier call's leftovers are written first, so that nothing piles up here during an
        // outage.
        self.write(buffer).await?;
        self.others = buffer.take();
        self.kept = std::mem::take(&mut self.others.kept).into();
        self.diagnose().await;
        self.write(buffer).await
    }

    async fn diagnose(&mut self) {
        let requests = self
            .kept
            .iter_mut()
            .enumerate()
            .filter_map(|(index, kept)| Some((index, kept.to_diagnose.take()?)));
        let requests: Vec<_> = requests.collect();
        if requests.is_empty() {
            return;
        }
        let hints = tokio::task::spawn_blocking(move || {
            let started = std::time::Instant::now();
            let in_time = requests
                .into_iter()
                .take_while(|_| started.elapsed() < DIAGNOSIS_TIME);
            in_time
                .map(|(index, request)| (index, request.0.diagnose(&request.1).to_string()))
                .collect::<Vec<_>>()
        });
        for (index, hint) in hints.await.unwrap_or_default() {
            self.kept[index].hint = Some(hint);
        }
    }

    async fn write(&mut self, buffer: &Buffer) -> Result<(), Error> {
        if !self.kept.is_empty() {
            let mut usage = self.read_usage(buffer).await?;
            let mut full = HashSet::new();
            while !self.kept.is_empty() {
                self.write_batch(buffer, &mut usage, &mut full).await?;
            }
            full.into_iter().for_each(|holder| buffer.note_full(holder));
        }
        if !self.others.is_empty() {
            self.write_others().await?;
        }
        Ok(())
    }

    /// Reads the whole usage. This runs outside the lock, since it reads an index entry for each
    /// refusal.
    async fn read_usage(&mut self, buffer: &Buffer) -> Result<Usage, Error> {
        if !self.has_read_sources {
            for (provider, source) in self.core.db.read(proven_sources()).await? {
                buffer.note_proven(&provider.0, source);
            }
            self.has_read_sources = true;
        }
        let mut usage = Usage::new(self.limits);
        count_held(
            &mut usage,
            self.core.db.read(whole_refusal_usage()).await?,
            buffer,
        );
        Ok(usage)
    }

    async fn write_batch(
        &mut self,
        buffer: &Buffer,
        usage: &mut Usage,
        full: &mut HashSet<QuotaHolder>,
    ) -> Result<(), Error> {
        let mut tx = self.core.begin_locked(LOCK).await?;
        let started = Instant::now();
        let added_since = tx.all(refusal_usage(usage.newest)).await?;
        count_held(usage, added_since, buffer);

        let (mut rows, mut bytes, mut left_out, mut taken) = (Vec::new(), 0, Vec::new(), 0);
        for kept in &self.kept {
            if taken > 0
                && (rows.len() >= BATCH || bytes >= BATCH_BYTES || started.elapsed() > BATCH_TIME)
            {
                break;
            }
            taken += 1;
            let trust = buffer.trust(&kept.holder);
            loop {
                let is_full = full.contains(&kept.holder);
                match if is_full {
                    Room::None
                } else {
                    usage.room_for(&kept.holder, trust, kept.size())
                } {
                    Room::Enough => {
                        usage.add(&kept.holder, trust, kept.size());
                        bytes += kept.size();
                        break rows.push(row(kept));
                    }
                    Room::None => {
                        full.insert(kept.holder.clone());
                        break left_out.push((kept.holder.clone(), kept.reason, kept.hint.clone()));
                    }
                    Room::AtCostOf(rival) => {
                        if rows
                            .iter()
                            .any(|row| (row.scope, row.source) == (&rival.scope, rival.source))
                        {
                            insert(&mut tx, usage, std::mem::take(&mut rows)).await?;
                        }
                        match tx
                            .all(evict_refusal(&rival.scope, rival.source))
                            .await?
                            .pop()
                        {
                            Some((size, reason)) => {
                                usage.remove(&rival, size);
                                left_out.push((rival, reason, None));
                            }
                            None => usage.clear(&rival),
                        }
                    }
                }
            }
        }
        insert(&mut tx, usage, rows).await?;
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
        let mut counts = Vec::new();
        for (&(QuotaHolder { ref scope, source }, reason), Counted { amount, hint }) in
            &self.others.counts
        {
            counts.push(CountRow {
                scope,
                source,
                reason,
                amount: *amount,
                hint: hint.as_deref().map(message),
            });
        }
        let row = |(provider, source): &(String, _)| SourceRow {
            provider: text(provider),
            source: *source,
        };
        let sources: Vec<_> = self.others.proven.iter().map(row).collect();

        let mut tx = self.core.begin_locked(LOCK).await?;
        if tx
            .all(add_refusal_counts(tx.now(), &counts))
            .await?
            .contains(&true)
        {
            tx.run(trim_refusal_counts(MAX_COUNTS)).await?;
        }
        tx.run(add_sources(tx.now(), &sources)).await?;
        tx.commit().await?;
        self.others = Unwritten::default();
        Ok(())
    }
}

fn count_held(usage: &mut Usage, rows: Vec<Held>, buffer: &Buffer) {
    for Held {
        holder,
        size,
        newest,
        is_proven,
    } in rows
    {
        if is_proven {
            buffer.note_proven(holder.scope.provider(), holder.source);
        }
        usage.add(
            &holder,
            if is_proven {
                Trust::Proven
            } else {
                buffer.trust(&holder)
            },
            size,
        );
        usage.newest = usage.newest.max(newest);
    }
}

/// Inserts rows that have already been added to `usage`.
async fn insert(tx: &mut Tx, usage: &mut Usage, rows: Vec<RefusalRow<'_>>) -> Result<(), Error> {
    usage.newest = tx
        .all(add_refusals(&rows))
        .await?
        .into_iter()
        .fold(usage.newest, i64::max);
    Ok(())
}

fn row(kept: &Kept) -> RefusalRow<'_> {
    let Kept {
        holder: QuotaHolder { scope, source },
        evidence,
        ..
    } = kept;
    RefusalRow {
        scope,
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

row_id! {
    /// A kept refusal's number in its inbox.
    pub struct RefusalId("a refusal's id");
}

/// Finds the kept refusals that match, oldest first. There are none if the filter has a condition
/// that only an event can meet.
pub(crate) async fn matching(db: &Db, filter: &Filter) -> Result<Vec<KeptRefusal>, Error> {
    if !filter.fits_refusals() {
        return Ok(Vec::new());
    }
    db.report(|_| find_refusals(filter.scope(), filter.start(), filter.end(), filter.text()))
        .await
}

pub(crate) async fn delete(tx: &mut Tx, refusals: &[KeptRefusal]) -> Result<(), Error> {
    tx.run(delete_refusals(&Vec::from_iter(
        refusals.iter().map(|refusal| refusal.id),
    )))
    .await
}

pub(crate) async fn expire(db: &Db, span: Duration) -> Result<(), Error> {
    loop {
        let mut tx = db.begin(Purpose::Write).await?;
        let expired = tx.all(expired_refusals(tx.now(), span, BATCH)).await?;
        if tx.all(delete_refusals(&expired)).await?.len() < BATCH {
            tx.run(expire_refusal_counts(tx.now(), span)).await?;
            tx.run(expire_sources(tx.now(), SOURCES_KEPT_FOR)).await?;
            return tx.commit().await;
        }
        tx.commit_and_rest().await?;
    }
}
