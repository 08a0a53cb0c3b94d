//! What events say of payments, whether or not a consumer of payments has had them read.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use super::batch::Reading;
use super::tables::{from_json, reports_of_events};
use crate::delivery::{Identity, Scope};
use crate::inbox::record::payloads;
use crate::inbox::store::{Purpose, Text, columns, statements, text};
use crate::inbox::{Error, EventId, Filter, Inbox, Origin, Record};
use crate::payments::{Evidence, Mapping, Mappings};

statements! {
    fn events_named(name: Text, account: Text, limit: usize) -> EventId;
}

/// The most events that are gathered around a payment.
pub(super) const MAX_EVENTS: usize = 100;
/// The most ids and references by which they are looked for.
const MAX_NAMES: usize = 12;
/// The most bytes of bodies that one call reads. The smallest are read first.
const MAX_BYTES: u64 = 16 << 20;

/// The events of one scope that share ids and references.
pub(super) struct Relatives {
    scope: Scope,
    names: HashSet<String>,
    pub(super) events: BTreeMap<EventId, Record>,
    pub(super) is_complete: bool,
}

impl Relatives {
    pub(super) fn new(scope: Scope) -> Self {
        Self {
            scope,
            names: HashSet::new(),
            events: BTreeMap::new(),
            is_complete: true,
        }
    }

    /// Adds the events that have one of these names, and returns those that are new.
    pub(super) async fn add(
        &mut self,
        inbox: &Inbox,
        names: Vec<String>,
    ) -> Result<Vec<Record>, Error> {
        let mut ids = Vec::new();
        for name in names {
            if self.names.len() == MAX_NAMES {
                self.is_complete &= self.names.contains(&name);
            } else if self.names.insert(name.clone()) {
                let query =
                    events_named(text(&name), columns::account(&self.scope), MAX_EVENTS + 1);
                ids.extend(inbox.db().browse(query).await?);
            }
        }
        ids.retain(|id| !self.events.contains_key(id));
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        let filter = Filter::new()
            .ids(ids)
            .provider(self.scope.provider())
            .environment(self.scope.environment());
        let room = MAX_EVENTS.saturating_sub(self.events.len());
        let mut found = inbox.list(&filter, room + 1).await?;
        self.is_complete &= found.len() <= room;
        found.truncate(room);
        found.retain(|record| *record.scope() == self.scope);
        self.events
            .extend(found.iter().map(|record| (record.id(), record.clone())));
        Ok(found)
    }
}

/// The subject's id, its parent's and the reference.
pub(super) fn names_of(identity: &Identity) -> impl Iterator<Item = &str> {
    [
        identity.subject().map(|subject| subject.id()),
        identity.parent_id(),
        identity.reference(),
    ]
    .into_iter()
    .flatten()
}

impl Inbox {
    /// What these events say of payments: their stored reports, or else what their bodies say.
    /// Events that say nothing are left out, as are the largest if more than 16 MiB of bodies would
    /// have to be read.
    ///
    /// # Errors
    ///
    /// [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub(crate) async fn event_reports(
        &self,
        events: &[Record],
    ) -> Result<HashMap<EventId, Vec<Evidence>>, Error> {
        let mut rows = self
            .db()
            .browse(reports_of_events(&Vec::from_iter(
                events.iter().map(Record::id),
            )))
            .await?;
        rows.sort_unstable_by_key(|row| row.item);
        let mut found = HashMap::<_, Vec<Evidence>>::new();
        for row in rows {
            found
                .entry(row.event_id)
                .or_default()
                .push(from_json(&row.evidence, "report")?);
        }
        let unread: Vec<_> = events
            .iter()
            .filter(|record| !found.contains_key(&record.id()))
            .collect();
        found.extend(self.read_bodies(unread).await?);
        found
            .values_mut()
            .for_each(|evidence| evidence.retain(|one| one.report.has_status()));
        found.retain(|_, evidence| !evidence.is_empty());
        Ok(found)
    }

    /// Reads events as a consumer of payments would have them read, and stores nothing.
    pub(super) async fn read_bodies(
        &self,
        mut events: Vec<&Record>,
    ) -> Result<HashMap<EventId, Vec<Evidence>>, Error> {
        events.retain(|record| record.origin() != Origin::Change);
        events.sort_by_key(|record| record.body_size());
        let (mut readable, mut room) = (HashMap::new(), MAX_BYTES);
        for record in events {
            let left = record.body_size().and_then(|size| room.checked_sub(size));
            if let Some((left, mapping)) = left.zip(self.mapping_to_show(record.scope())) {
                room = left;
                readable.insert(record.id(), (record, mapping));
            }
        }
        let bodies = self
            .db()
            .browse(payloads(&Vec::from_iter(readable.keys().copied())))
            .await?;
        let read = |(id, payload)| {
            let (record, mapping) = readable.get(&id)?;
            Reading::of(mapping, &record.event, &payload).ok()
        };
        let mut readings: Vec<_> = bodies.into_iter().filter_map(read).collect();

        // Where no API can be asked, nothing waits for its answer.
        let waiting = readings
            .iter()
            .filter(|reading| reading.evidence.iter().any(|one| one.awaits_answer));
        let mut with_client: HashSet<_> = waiting.map(|reading| reading.scope.clone()).collect();
        if !with_client.is_empty() {
            let mut tx = self.db().begin(Purpose::Read).await?;
            with_client = self.0.ledger.clients.among(&mut tx, with_client).await?;
            tx.commit().await?;
        }
        for reading in readings
            .iter_mut()
            .filter(|reading| !with_client.contains(&reading.scope))
        {
            for one in &mut reading.evidence {
                (one.awaits_answer, one.has_doubtful_aliases) = (one.report.is_notice(), false);
            }
        }
        Ok(readings
            .into_iter()
            .map(|reading| (reading.event, reading.evidence))
            .collect())
    }

    fn mapping_to_show(&self, scope: &Scope) -> Option<Arc<Mapping>> {
        self.0
            .ledger
            .mapping(scope)?
            .ok()
            .or_else(|| Mappings::cautious(scope.provider()).map(Arc::new))
    }
}
