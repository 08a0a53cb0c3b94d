//! The built-in consumer that turns events into reports, many to a transaction.

use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use super::batch::{Reading, Work};
use super::duplicates::ORIGINAL;
use super::{LastCommit, Readings};
use crate::delivery::{Environment, Payload};
use crate::inbox::consumers::Feed;
use crate::inbox::failure::Retry;
use crate::inbox::ingest::ASKED_AT;
use crate::inbox::record::StoredEvent;
use crate::inbox::worker::Ending;
use crate::inbox::{Error, Inbox, Job, Origin, telemetry};
use crate::payments::{Basis, Evidence, Mapping, Proof};
use crate::signature::Coverage;
use crate::util::lock;

/// The most events that share a transaction.
pub(super) const READ_AT_ONCE: usize = 1024;
/// If an answer does not say when the API was asked, that was at most this long before it was
/// stored.
const LONGEST_CALL: Duration = Duration::from_mins(1);

/// How many times as long as a commit took the reader rests.
const REST_AFTER_WASTE: u32 = 4;
const REST_IN_BURST: u32 = 19;
/// A commit that took longer was waiting, not working.
const LONGEST_COUNTED: Duration = Duration::from_millis(500);
const REST_STEP: Duration = Duration::from_millis(50);
/// Deliveries go first only until payments are this far behind, so that they keep up under any
/// lasting load.
const LONGEST_DELAY: SignedDuration = SignedDuration::from_secs(10);
/// Stored reports for each new one.
const WASTEFUL: usize = 32;

impl Readings {
    fn len(&self) -> usize {
        lock(&self.waiting).len()
    }

    /// Lets readings gather after a commit that has loaded a payment with many reports, since the
    /// next may do so again.
    async fn gather(&self, last: &LastCommit) {
        let was_wasteful = last.reports > WASTEFUL * last.added;
        let was_large = last.reports > last.added + READ_AT_ONCE;
        let mut gathered = 0;
        while last.ended.elapsed() < last.took * REST_AFTER_WASTE && self.len() < READ_AT_ONCE {
            let are_more_coming = self.len() > gathered;
            if !(was_wasteful || was_large && are_more_coming) {
                break;
            }
            gathered = self.len();
            sleep(last.took.min(REST_STEP)).await;
        }
    }

    async fn commit_oldest(&self, inbox: &Inbox) -> LastCommit {
        let added = self.len().min(READ_AT_ONCE);
        let (readings, replies): (Vec<_>, Vec<_>) = lock(&self.waiting).drain(..added).unzip();
        let started = Instant::now();
        let result = inbox
            .update_payments(Work {
                readings,
                ..Work::default()
            })
            .await;
        replies
            .into_iter()
            .for_each(|reply| drop(reply.send(result.clone().map(drop))));
        let took = started.elapsed().min(LONGEST_COUNTED);
        let reports = result.unwrap_or_default();
        LastCommit {
            ended: Instant::now(),
            took,
            added,
            reports,
        }
    }
}

impl LastCommit {
    /// Lets a burst of deliveries go first.
    async fn give_way(&self, inbox: &Inbox, received_at: Timestamp) {
        let can_wait = || Timestamp::now().duration_since(received_at) < LONGEST_DELAY;
        while inbox.0.admission.has_been_crowded()
            && self.ended.elapsed() < self.took * REST_IN_BURST
            && can_wait()
        {
            sleep(REST_STEP).await;
        }
    }
}

pub(super) async fn handle(inbox: Inbox, job: Job<()>) -> Ending {
    let reading = match inbox.0.ledger.mapping(job.scope()) {
        Some(mapping) => {
            mapping.and_then(|mapping| Reading::of(&mapping, &job.record().event, job.payload()))
        }
        None => {
            return Ending::Failed(
                Retry::WithBackoff,
                "this process has no mapping for the provider".to_owned(),
            );
        }
    };
    match reading {
        Err(problem) => Ending::Unparsable(problem),
        // One that is read again may have reports to withdraw.
        Ok(reading) if reading.evidence.is_empty() && job.attempt() == 1 => {
            count_if_unrouted(&inbox, &job);
            Ending::Declined
        }
        Ok(reading) => match record(&inbox, reading, job.received_at()).await {
            Ok(()) => Ending::Succeeded,
            Err(error) => Ending::Failed(Retry::WithBackoff, error.to_string()),
        },
    }
}

/// When the event was stored, the reader counted as a consumer that took it.
fn count_if_unrouted(inbox: &Inbox, job: &Job<()>) {
    let routing = inbox.0.router.last_read();
    let takers = routing.takers(job.scope(), job.identity(), job.origin(), job.received_at());
    if job.origin() != Origin::Confirmation
        && takers.iter().all(|taker| *taker.consumer == Feed::reader())
    {
        telemetry::unrouted(job.scope());
    }
}

async fn record(inbox: &Inbox, reading: Reading, received_at: Timestamp) -> Result<(), Error> {
    let (queue, (reply, mut outcome)) = (&inbox.0.ledger.readings, oneshot::channel());
    lock(&queue.waiting).push_back((reading, reply));
    loop {
        tokio::select! {
            biased;
            outcome = &mut outcome => return outcome.unwrap_or_else(|_| Err(Error::timeout())),
            mut last = queue.committing.lock() => {
                // The jobs that were started with this one join it.
                tokio::task::yield_now().await;
                if let Some(last) = &*last {
                    queue.gather(last).await;
                    last.give_way(inbox, received_at).await;
                }
                *last = Some(queue.commit_oldest(inbox).await);
            }
        }
    }
}

impl Reading {
    /// Applies the rule on what may move money. The error says why the event cannot be read.
    pub(super) fn of(
        mapping: &Mapping,
        event: &StoredEvent,
        payload: &Payload,
    ) -> Result<Self, String> {
        let is_ignored = event
            .identity
            .event()
            .is_some_and(|name| mapping.ignored_events.contains(&name))
            || event.scope.environment() == Environment::Production && (mapping.is_test)(payload);
        let evidence = if is_ignored {
            Vec::new()
        } else {
            mapping
                .evidence(payload)
                .map_err(|error| error.to_string())?
        };
        let lacks_proof = match mapping.proof {
            Proof::Signature | Proof::SharedKey => event.coverage == Some(Coverage::Nothing),
            // An event with no record of its coverage is from before such a secret was required.
            Proof::UrlSecret => event.coverage.is_none(),
            Proof::Token | Proof::Nothing => false,
        };
        let time = |micros: &str| Timestamp::from_microsecond(micros.parse().ok()?).ok();
        let answer = match payload.header(ASKED_AT.as_str()).map(time) {
            None => Basis::Answer(
                event
                    .received_at
                    .saturating_sub(LONGEST_CALL)
                    .unwrap_or(event.received_at),
            ),
            Some(Some(asked_at)) => Basis::Answer(event.received_at.min(asked_at)),
            Some(None) => Basis::Confirmed,
        };
        let is_partly_signed = event
            .coverage
            .is_some_and(|coverage| coverage != Coverage::WholeBody);
        let is_fetched = matches!(
            event.origin,
            Origin::Poll | Origin::Backfill | Origin::Confirmation
        );
        let with_basis = |one: Evidence| {
            let basis = match event.origin {
                _ if is_fetched => answer,
                Origin::Webhook if !lacks_proof => one.basis,
                _ => Basis::Unconfirmed,
            };
            // The batch clears this if no client is configured.
            let awaits_answer =
                one.awaits_answer || is_partly_signed && (mapping.can_ask_about)(&one.report);
            let dated = event.identity.time().filter(|_| is_fetched);
            // A URL's secret vouches for which ids belong together. A token in a header is there
            // for every proxy to see.
            let has_doubtful_aliases =
                awaits_answer && !is_fetched && mapping.proof == Proof::Token;
            Evidence {
                basis,
                awaits_answer,
                has_doubtful_aliases,
                is_fetched,
                dated,
                ..one
            }
            .received_at(event.received_at)
        };
        let original = payload
            .header(ORIGINAL.as_str())
            .filter(|_| event.origin == Origin::Confirmation);
        Ok(Self {
            event: event.id,
            original: original.and_then(|id| id.parse().ok()),
            scope: event.scope.clone(),
            evidence: evidence.into_iter().map(with_basis).collect(),
        })
    }
}
