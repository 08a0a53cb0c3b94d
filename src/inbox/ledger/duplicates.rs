//! The duplicates that payments must learn of: an API's answers, and events that may be second
//! ones.

use std::collections::{HashMap, HashSet};

use http::{HeaderName, HeaderValue};
use jiff::Timestamp;
use sha2::{Digest, Sha256};

use super::batch::Payment;
use crate::inbox::admin::BATCH;
use crate::inbox::core::Core;
use crate::inbox::ingest::{Admission, key_holders};
use crate::inbox::store::{Tx, rows, statements};
use crate::inbox::{Error, EventId, NewEvent, Origin};
use crate::payments::{Attention, Evidence, Meaning, PaymentKind};
use crate::util::BoxFuture;

/// In a confirmation, the id of the event that it is a duplicate of.
pub(super) const ORIGINAL: HeaderName = HeaderName::from_static("tower-webhook-original");

statements! {
    fn add_repeat(event: EventId, now: Timestamp) -> ();
    fn repeats_of_read_events(limit: usize) -> Repeat;
    fn remove_repeats(ids: &[i64]) -> ();
}

rows! {
    struct Repeat {
        id: i64,
        event_id: EventId,
        repeated_at: Timestamp,
    }
}

/// Stores an API's answer as an event for the reader alone, since it confirms what its webhook may
/// only have asserted. For any other duplicate, notes that it has come.
#[inline(never)]
pub(crate) fn note_duplicates<'a>(
    core: &'a Core,
    admission: &'a Admission,
    mut duplicates: Vec<NewEvent>,
) -> BoxFuture<'a, Result<(), Error>> {
    Box::pin(async move {
        if duplicates.is_empty() {
            return Ok(());
        }
        let (db, (routing, now)) = (&core.db, core.router.read(&core.db).await?);
        duplicates.retain(|event| {
            !routing
                .takers(&event.scope, &event.identity, Origin::Confirmation, now)
                .is_empty()
        });
        let holders = db
            .read(key_holders(&Vec::from_iter(
                duplicates.iter().filter_map(|event| event.key),
            )))
            .await?;
        let holders: HashMap<_, _> = holders
            .into_iter()
            .map(|holder| (Some(holder.event_key), holder.id))
            .collect();
        let mut confirmations = Vec::new();
        for event in duplicates {
            match (event.origin, holders.get(&event.key).copied()) {
                (Origin::Poll | Origin::Backfill, original) => {
                    confirmations.push(copy(event, original))
                }
                (_, Some(original)) => drop(db.write(|now| add_repeat(original, now)).await?),
                (_, None) => {}
            }
        }
        admission.submit_all(confirmations).await.map(drop)
    })
}

/// The same answer is kept only once, however often a list is read.
fn copy(mut event: NewEvent, original: Option<EventId>) -> NewEvent {
    let key = [
        Some("confirmation".to_owned()),
        Some(const_hex::encode(Sha256::digest(event.payload.body()))),
    ];
    if let Some(original) = original {
        event.payload = event
            .payload
            .with_header(ORIGINAL, HeaderValue::from(i64::from(original)));
    }
    // With no finality, it starts no watch.
    let identity = event.identity.described().with_key(key);
    NewEvent::new(event.scope, event.payload, identity).with_origin(Origin::Confirmation)
}

/// Takes some of the repeats whose events have been read, each with when it last came.
pub(super) async fn take_repeats(tx: &mut Tx) -> Result<HashMap<EventId, Timestamp>, Error> {
    let repeats = tx.all(repeats_of_read_events(BATCH)).await?;
    tx.run(remove_repeats(&Vec::from_iter(
        repeats.iter().map(|repeat| repeat.id),
    )))
    .await?;
    Ok(repeats
        .into_iter()
        .map(|repeat| (repeat.event_id, repeat.repeated_at))
        .collect())
}

impl Payment {
    /// What is in doubt although it changes nothing for consumers, since the provider has not been
    /// asked after it.
    pub(super) fn doubt(&self) -> Option<Attention> {
        let unaccepted = || {
            self.entries
                .iter()
                .map(|entry| &entry.evidence)
                .filter(|one| !one.is_accepted)
        };
        let answered_at = self
            .entries
            .iter()
            .filter_map(|entry| entry.evidence.asked_at())
            .max();
        // A settlement that comes again can only mean that something which went back has returned.
        let goes_back = |one: &Evidence| {
            !one.report.is_of_payment()
                || one.report.meaning() == Meaning::Refunded
                || one.report.has_refunded_total()
        };
        let has_gone_back = self.entries.iter().any(|entry| goes_back(&entry.evidence));
        let repeats = self
            .entries
            .iter()
            .filter(|_| has_gone_back)
            .map(|entry| entry.evidence.repeated_at);
        // Two events with other bytes can also be two refunds that nothing tells apart.
        let mut amounts = HashSet::new();
        let is_nameless = |one: &&Evidence| {
            (one.report.kind(), one.report.meaning(), one.report.id())
                == (PaymentKind::Refund, Meaning::Refunded, None)
                && !one.is_fetched
        };
        let twins = unaccepted()
            .filter(is_nameless)
            .filter(|one| !amounts.insert(one.report.amount()));
        if repeats
            .chain(twins.map(|one| one.received_at))
            .max()
            .flatten()
            > answered_at
        {
            return Some(Attention::PossibleDuplicate);
        }
        let notices = unaccepted().filter(|one| one.awaits_answer && one.report.is_notice());
        notices
            .map(|one| one.received_at)
            .any(|time| time >= answered_at)
            .then_some(Attention::Unconfirmed)
    }
}
