//! Decides whether an event is a duplicate, counts it if so, and keeps it if its signed content is
//! new.
//!
//! One key does not always settle it: the event may have a second key, or have had another under a
//! rule that has since been corrected. A former key is only ever looked up, never stored.

use std::collections::{BTreeMap, HashMap, HashSet};

use jiff::Timestamp;

use super::Inserted;
use super::new_event::SignedContent;
use crate::delivery::{Correction, EventKey, Identity, Payload, Scope};
use crate::inbox::record::payload;
use crate::inbox::store::{
    DatabaseId, Db, Purpose, Text, Tx, columns, parameters, rows, statements, text, word_column,
};
use crate::inbox::{Error, EventId, NewEvent, Origin};

/// The most look-alikes that are kept for one event, not counting released ones. A further one is
/// not acknowledged.
const MAX_LOOKALIKES: usize = 100;

statements! {
    fn count_duplicates(writer: i64, now: Timestamp, counts: &[Duplicates]) -> ();
    fn known_contents(events: &[EventId]) -> KnownContent;
    fn keep_lookalike(event: EventId, hash: [u8; 32], now: Timestamp, identity: &Identity, payload: &Payload) -> ();
    pub(crate) fn key_holders(keys: &[EventKey]) -> KeyHolder;
    pub(super) fn add_alias(key: EventKey, event: EventId) -> ();
    fn try_locks(numbers: &[i64]) -> i64;
    fn uncorrected_event(id: EventId) -> Uncorrected;
    fn uncorrected_events(scope: &Scope, subject: Text, name: Text) -> Uncorrected;
}

rows! {
    pub(crate) struct KeyHolder {
        event_key: EventKey,
        id: EventId,
        is_corrected: bool,
    }

    /// An event that was stored under a former rule.
    struct Uncorrected {
        id: EventId,
        received_at: Timestamp,
        occurred_at: Option<Timestamp>,
        payload: Option<Payload> = columns::payload,
    }

    struct KnownContent {
        id: EventId,
        content_hash: Option<[u8; 32]>,
        role: Role,
    }
}

#[derive(Clone, Copy)]
pub(super) enum Plan {
    /// Insert the event under its key, which the database finds to be new or not.
    Plain,
    /// The event is new. It is stored under `key`, and known by the `aliases` too.
    New {
        key: Option<EventKey>,
        aliases: [Option<EventKey>; 2],
    },
    Duplicate(EventId),
    /// Another replica, or an earlier event of the batch, is inserting one of the event's keys.
    Contended,
}

/// Makes a plan for each event. A batch of plain events costs no statement.
pub(super) async fn plan(
    tx: &mut Tx,
    database: &DatabaseId,
    events: &[&NewEvent],
) -> Result<Vec<Plan>, Error> {
    let lock_number = |key: EventKey| database.lock_number(key.as_bytes());
    let special = || events.iter().filter(|event| event.is_corrected());
    let numbers: Vec<_> = special()
        .flat_map(|event| own_keys(event))
        .map(lock_number)
        .collect();
    let mut taken: HashSet<i64> = tx.all(try_locks(&numbers)).await?.into_iter().collect();
    let keys: Vec<_> = special()
        .flat_map(|event| own_keys(event).chain(former_key(event)))
        .collect();
    let mut holders = tx.all(key_holders(&keys)).await?;

    let mut plans = Vec::with_capacity(events.len());
    for event in events {
        plans.push(if !event.is_corrected() {
            Plan::Plain
        } else if own_keys(event).any(|key| taken.contains(&lock_number(key))) {
            Plan::Contended
        } else {
            plan_one(tx, event, &mut holders).await?
        });
        if !matches!(plans.last(), Some(Plan::Duplicate(_))) && !numbers.is_empty() {
            taken.extend(own_keys(event).map(lock_number));
        }
    }
    Ok(plans)
}

/// For a dry run: whether the event is neither in the inbox nor known by a key in `foreseen`. That
/// gets the keys which storing the event would take.
pub(crate) async fn would_store(
    db: &Db,
    event: &NewEvent,
    foreseen: &mut HashSet<EventKey>,
) -> Result<bool, Error> {
    let mut tx = db.begin(Purpose::Read).await?;
    let holders = tx
        .all(key_holders(&Vec::from_iter(
            own_keys(event).chain(former_key(event)),
        )))
        .await?;
    let is_stored = holder_of_key(event, &holders).is_some()
        || original(&mut tx, event, &holders).await?.is_some();
    let is_new = !is_stored && !own_keys(event).any(|key| foreseen.contains(&key));
    foreseen.extend(
        event
            .key
            .into_iter()
            .chain(event.second_key.filter(|_| is_new)),
    );
    tx.commit().await.map(|()| is_new)
}

fn own_keys(event: &NewEvent) -> impl Iterator<Item = EventKey> + use<> {
    [event.key, event.second_key].into_iter().flatten()
}

fn former_key(event: &NewEvent) -> Option<EventKey> {
    event.correction.as_ref()?.former_key
}

fn holding(key: Option<EventKey>, holders: &[KeyHolder]) -> impl Iterator<Item = &KeyHolder> {
    holders
        .iter()
        .filter(move |holder| Some(holder.event_key) == key)
}

async fn plan_one(
    tx: &mut Tx,
    event: &NewEvent,
    holders: &mut Vec<KeyHolder>,
) -> Result<Plan, Error> {
    if let Some(id) = holder_of_key(event, holders) {
        return Ok(Plan::Duplicate(id));
    }
    let Some(id) = original(tx, event, holders).await? else {
        let is_key_free = holding(event.key, holders).next().is_none();
        let (key, alias) = if is_key_free {
            (event.key, None)
        } else {
            (None, event.key)
        };
        return Ok(Plan::New {
            key,
            aliases: [alias, event.second_key],
        });
    };
    // This signature is now spent too. Otherwise it could be replayed with another second key.
    if let (Some(event_key), Some(_)) = (event.key, event.second_key) {
        tx.run(add_alias(event_key, id)).await?;
        holders.push(KeyHolder {
            event_key,
            id,
            is_corrected: true,
        });
    }
    Ok(Plan::Duplicate(id))
}

fn holder_of_key(event: &NewEvent, holders: &[KeyHolder]) -> Option<EventId> {
    // Under the former rule other events had this key too, so it says nothing of a holder that was
    // stored then.
    let is_same = |holder: &&KeyHolder| holder.is_corrected || event.key != former_key(event);
    holding(event.key, holders)
        .find(is_same)
        .map(|holder| holder.id)
}

/// The stored event that this one repeats under a second or a former key.
async fn original(
    tx: &mut Tx,
    event: &NewEvent,
    holders: &[KeyHolder],
) -> Result<Option<EventId>, Error> {
    let is_damaged = event
        .correction
        .as_ref()
        .is_some_and(|one| one.is_of_damaged_text);
    let former_holder =
        holding(former_key(event), holders).find(|holder| is_damaged || !holder.is_corrected);
    match (
        holding(event.second_key, holders).next(),
        &event.correction,
        former_holder,
    ) {
        (Some(holder), ..) => Ok(Some(holder.id)),
        (None, Some(correction), Some(holder)) => {
            let stored = tx.all(uncorrected_event(holder.id)).await?.pop();
            Ok(stored
                .filter(|stored| is_retry_of(stored, event, correction))
                .map(|stored| stored.id))
        }
        (None, Some(correction), None) if correction.needs_search(&event.identity) => {
            stored_under_another_key(tx, event, correction).await
        }
        _ => Ok(None),
    }
}

/// Whether `event` is a retry of the one that holds its former key, and not a distinct event that
/// shared that key.
fn is_retry_of(stored: &Uncorrected, event: &NewEvent, correction: &Correction) -> bool {
    stored
        .payload
        .as_ref()
        .and_then(|payload| correction.is_same_event(payload, &event.payload))
        .unwrap_or_else(|| {
            // A provider's clock that runs ahead must not make an event later than its own receipt.
            let micros = |time: Option<Timestamp>| time.map(Timestamp::as_microsecond);
            let has_same_time = stored.occurred_at.is_some()
                && micros(stored.occurred_at) == micros(event.identity.time());
            has_same_time || !correction.is_distinct_from_receipt(stored.received_at)
        })
}

/// Finds this event if it was stored with no key, or with one that changed between its retries.
async fn stored_under_another_key(
    tx: &mut Tx,
    event: &NewEvent,
    correction: &Correction,
) -> Result<Option<EventId>, Error> {
    let Some(subject) = event.identity.subject() else {
        return Ok(None);
    };
    let name = event.identity.event().unwrap_or_default();
    let is_same = |stored: &Payload| correction.is_same_event(stored, &event.payload) == Some(true);
    let stored = tx
        .all(uncorrected_events(
            &event.scope,
            text(subject.id()),
            text(name),
        ))
        .await?;
    Ok(stored
        .iter()
        .find(|stored| stored.payload.as_ref().is_some_and(is_same))
        .map(|stored| stored.id))
}

parameters! {
    struct Duplicates {
        event_id: EventId,
        amount: u32,
    }
}

#[derive(PartialEq)]
enum Role {
    Original,
    Kept,
    Released,
}

word_column!(Role { Original = "original", Kept = "kept", Released = "released" });

/// Counts duplicates and keeps look-alikes. Only webhooks count, since a poll is expected to repeat
/// a known event.
pub(super) async fn record(
    tx: &mut Tx,
    writer: i64,
    events: &[&NewEvent],
    outcomes: &mut [Inserted],
) -> Result<(), Error> {
    confirm_duplicates(tx, events, outcomes).await?;
    let mut counts = BTreeMap::<EventId, u32>::new();
    for (event, outcome) in events.iter().zip(&*outcomes) {
        if let (Origin::Webhook, Inserted::Duplicate(id)) = (event.origin, outcome) {
            *counts.entry(*id).or_default() += 1;
        }
    }
    let rows: Vec<_> = counts
        .iter()
        .map(|(&event_id, &amount)| Duplicates { event_id, amount })
        .collect();
    tx.run(count_duplicates(writer, tx.now(), &rows)).await?;

    let mut known = HashMap::<EventId, Vec<KnownContent>>::new();
    for content in tx
        .all(known_contents(&Vec::from_iter(counts.into_keys())))
        .await?
    {
        known.entry(content.id).or_default().push(content);
    }
    for (event, outcome) in events.iter().zip(outcomes) {
        let (Inserted::Duplicate(id), Some(content)) = (*outcome, event.content) else {
            continue;
        };
        let known = known.entry(id).or_default();
        if !is_new_content(tx, known, event, content).await? {
            continue;
        }
        *outcome = if known.iter().filter(|one| one.role == Role::Kept).count() < MAX_LOOKALIKES {
            known.push(KnownContent {
                id,
                content_hash: Some(content.hash),
                role: Role::Kept,
            });
            tx.run(keep_lookalike(
                id,
                content.hash,
                tx.now(),
                &event.identity,
                &event.payload,
            ))
            .await?;
            Inserted::Lookalike
        } else {
            Inserted::Unkept
        };
    }
    Ok(())
}

async fn is_new_content(
    tx: &mut Tx,
    known: &[KnownContent],
    event: &NewEvent,
    new: SignedContent,
) -> Result<bool, Error> {
    // An original that was polled, or has been redacted, has no signed content to compare.
    let Some(original) = known.iter().find(|one| one.role == Role::Original) else {
        return Ok(false);
    };
    let is_told_by_body = match original.content_hash {
        _ if known.iter().any(|one| one.content_hash == Some(new.hash)) => return Ok(false),
        // An event with a second key is signed anew for each transmission.
        Some(_) if event.second_key.is_some() => true,
        Some(_) => return Ok(true),
        // The original was stored before hashes were.
        None => new.is_all_body,
    };
    let stored = if is_told_by_body {
        tx.all(payload(original.id)).await?.pop()
    } else {
        None
    };
    Ok(stored.is_some_and(|stored| stored.body() != event.payload.body()))
}

/// Marks skipped events as duplicates, but only where the row with their key is visible, and so has
/// been committed.
async fn confirm_duplicates(
    tx: &mut Tx,
    events: &[&NewEvent],
    outcomes: &mut [Inserted],
) -> Result<(), Error> {
    let left_out = events
        .iter()
        .zip(outcomes)
        .filter(|(event, outcome)| matches!(outcome, Inserted::Contended) && !event.is_corrected());
    let left_out: Vec<_> = left_out
        .filter_map(|(event, outcome)| Some((event.key?, outcome)))
        .collect();
    let keys: Vec<_> = left_out.iter().map(|(key, _)| *key).collect();
    let holders: HashMap<_, _> = tx
        .all(key_holders(&keys))
        .await?
        .into_iter()
        .map(|holder| (holder.event_key, holder.id))
        .collect();
    for (key, outcome) in left_out {
        *outcome = holders
            .get(&key)
            .map_or(Inserted::Contended, |&id| Inserted::Duplicate(id));
    }
    Ok(())
}
