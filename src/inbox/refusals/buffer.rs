//! Refusals on their way to the database. Everything here is on a request's path, and bounded.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::sync::Mutex;
use std::time::Duration;

use bytes::Bytes;
use http::Request;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::limits::{QuotaHolder, SMALLEST, SourceNetwork, Trust};
use crate::Provider;
use crate::delivery::Scope;
use crate::inbox::store::word_column;
use crate::layer::{Diagnosed, Outcome, Rejection, RejectionKind, Unverified};
use crate::signature::Evidence;
use crate::util::lock;

/// The buffer's size for unproven sources. Proven sources have a second buffer of the same size. No
/// holder gets more than is still free, so a new holder always finds room.
const BUFFER_BYTES: usize = 32 << 20;
/// About what a refusal takes in memory beside its body.
const OVERHEAD: usize = 1024;
/// The most refusals that may wait for a diagnosis, since each keeps its request's whole head until
/// then.
const UNDIAGNOSED: usize = 64;
/// Beyond this many counts, further sources are counted as one.
const COUNTS: usize = 1000;
const PROVEN_SOURCES: usize = 10_000;
/// How often a proven source is written to the database again, which keeps it from expiring.
const PROVE_AGAIN_AFTER: Duration = Duration::from_hours(24);
/// After the database had no room for a holder, its refusals are only counted for this long.
const FULL_FOR: Duration = Duration::from_secs(5);

/// Where the layer keeps the keys of inline handlers.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum DedupeStore {
    None,
    Inbox,
    Other,
}

word_column!(DedupeStore { None = "none", Inbox = "inbox", Other = "other" });

#[derive(Default)]
pub(crate) struct Buffer {
    state: Mutex<BufferState>,
    hasher: RandomState,
    /// Notified when there is something to write.
    pub(crate) changed: Notify,
}

#[derive(Default)]
struct BufferState {
    unwritten: Unwritten,
    /// The bytes that are waiting, for each holder and for each level of trust.
    held: HashMap<QuotaHolder, usize>,
    used: [usize; 2],
    undiagnosed: usize,
    full: HashMap<QuotaHolder, Instant>,
    /// When each source was last noted as proven, by a hash of provider and source. `None` if it
    /// was only read from the database.
    proven: HashMap<u64, Option<Instant>>,
}

#[derive(Default)]
pub(super) struct Unwritten {
    pub(super) kept: Vec<Kept>,
    pub(super) counts: HashMap<(QuotaHolder, RejectionKind), Counted>,
    pub(super) proven: HashSet<(String, SourceNetwork)>,
}

pub(super) struct Kept {
    pub(super) holder: QuotaHolder,
    pub(super) client_ip: Option<IpAddr>,
    pub(super) reason: RejectionKind,
    pub(super) dedupe_store: DedupeStore,
    pub(super) evidence: Evidence,
    pub(super) hint: Option<String>,
    pub(super) to_diagnose: Option<Box<(Provider, Request<Bytes>)>>,
}

#[derive(Default)]
pub(super) struct Counted {
    pub(super) amount: u64,
    pub(super) hint: Option<String>,
}

impl Kept {
    /// The size that the refusal counts for towards the limits.
    pub(super) fn size(&self) -> u64 {
        (self.bytes() as u64).max(SMALLEST)
    }

    fn bytes(&self) -> usize {
        let Evidence {
            headers,
            query,
            body,
            ..
        } = &self.evidence;
        let headers: usize = headers
            .iter()
            .map(|(name, value)| name.as_str().len() + value.len())
            .sum();
        headers + query.as_ref().map_or(0, String::len) + body.len()
    }
}

impl Unwritten {
    pub(super) fn is_empty(&self) -> bool {
        self.kept.is_empty() && self.counts.is_empty() && self.proven.is_empty()
    }

    pub(super) fn count(
        &mut self,
        mut holder: QuotaHolder,
        reason: RejectionKind,
        amount: u64,
    ) -> &mut Option<String> {
        if self.counts.len() >= COUNTS && !self.counts.contains_key(&(holder.clone(), reason)) {
            holder.source = SourceNetwork::UNKNOWN;
        }
        let counted = self.counts.entry((holder, reason)).or_default();
        counted.amount += amount;
        &mut counted.hint
    }
}

impl Buffer {
    /// Buffers a refused request, and returns whether there was room.
    pub(super) fn keep(&self, request: &Unverified<'_>, dedupe_store: DedupeStore) -> bool {
        let &Unverified {
            provider,
            head,
            body,
            client_ip,
            failure,
            reason,
            ..
        } = request;
        let holder = QuotaHolder {
            scope: provider.scope().clone(),
            source: SourceNetwork::of(client_ip),
        };
        // Room is checked before anything is copied, and again once the whole size is known.
        if self.room(&lock(&self.state), &holder, body.len()).is_none() {
            return false;
        }
        let Some(evidence) = provider.evidence(head, body, failure) else {
            return false;
        };
        let mut kept = Kept {
            holder,
            client_ip,
            reason,
            dedupe_store,
            evidence,
            hint: None,
            to_diagnose: None,
        };

        let mut state = lock(&self.state);
        let Some(trust) = self.room(&state, &kept.holder, kept.bytes()) else {
            return false;
        };
        match request.diagnosis {
            Diagnosed::Already(diagnosis) => kept.hint = Some(diagnosis.to_string()),
            Diagnosed::NotYet if state.undiagnosed < UNDIAGNOSED => {
                state.undiagnosed += 1;
                let request = Request::from_parts(head.clone(), kept.evidence.body.clone());
                kept.to_diagnose = Some(Box::new((provider.clone(), request)));
            }
            Diagnosed::NotYet | Diagnosed::Never => {}
        }
        *state.held.entry(kept.holder.clone()).or_default() += kept.bytes() + OVERHEAD;
        state.used[trust as usize] += kept.bytes() + OVERHEAD;
        self.unwritten(&mut state).kept.push(kept);
        true
    }

    pub(super) fn count(&self, scope: Scope, outcome: &Outcome, rejection: &Rejection) {
        let holder = QuotaHolder {
            scope,
            source: SourceNetwork::of(outcome.client_ip()),
        };
        let mut state = lock(&self.state);
        let hint = self
            .unwritten(&mut state)
            .count(holder, rejection.kind(), 1);
        if let Some(diagnosis) = outcome.diagnosis() {
            *hint = Some(diagnosis.to_string());
        }
    }

    pub(super) fn note_authentic(&self, scope: &Scope, client_ip: Option<IpAddr>) {
        let source = SourceNetwork::of(client_ip);
        let sender = self.hasher.hash_one((scope.provider(), source));
        let mut state = lock(&self.state);
        if state
            .proven
            .get(&sender)
            .copied()
            .flatten()
            .is_some_and(|noted| noted.elapsed() < PROVE_AGAIN_AFTER)
        {
            return;
        }
        if state.proven.len() >= PROVEN_SOURCES {
            state.proven.clear();
        }
        state.proven.insert(sender, Some(Instant::now()));
        if state.unwritten.proven.len() < PROVEN_SOURCES {
            self.unwritten(&mut state)
                .proven
                .insert((scope.provider().to_owned(), source));
        }
    }

    /// Marks a source that the database already records as proven.
    pub(super) fn note_proven(&self, provider: &str, source: SourceNetwork) {
        let mut state = lock(&self.state);
        if state.proven.len() < PROVEN_SOURCES {
            state
                .proven
                .entry(self.hasher.hash_one((provider, source)))
                .or_default();
        }
    }

    pub(super) fn trust(&self, holder: &QuotaHolder) -> Trust {
        self.trust_in(&lock(&self.state), holder)
    }

    pub(super) fn note_full(&self, holder: QuotaHolder) {
        lock(&self.state).full.insert(holder, Instant::now());
    }

    pub(super) fn take(&self) -> Unwritten {
        let mut state = lock(&self.state);
        (state.held, state.used, state.undiagnosed) = Default::default();
        state.full.retain(|_, since| since.elapsed() < FULL_FOR);
        std::mem::take(&mut state.unwritten)
    }

    /// Returns the holder's level of trust if the buffer for that level has room for the request.
    fn room(&self, state: &BufferState, holder: &QuotaHolder, bytes: usize) -> Option<Trust> {
        let trust = self.trust_in(state, holder);
        let wanted = state.held.get(holder).copied().unwrap_or_default() + bytes + OVERHEAD;
        let is_full = state
            .full
            .get(holder)
            .is_some_and(|since| since.elapsed() < FULL_FOR);
        (!is_full && wanted <= BUFFER_BYTES.saturating_sub(state.used[trust as usize]))
            .then_some(trust)
    }

    fn trust_in(&self, state: &BufferState, holder: &QuotaHolder) -> Trust {
        let is_proven = state.proven.contains_key(
            &self
                .hasher
                .hash_one((holder.scope.provider(), holder.source)),
        );
        if is_proven {
            Trust::Proven
        } else {
            Trust::Stranger
        }
    }

    fn unwritten<'a>(&self, state: &'a mut BufferState) -> &'a mut Unwritten {
        if state.unwritten.is_empty() {
            self.changed.notify_one();
        }
        &mut state.unwritten
    }
}
