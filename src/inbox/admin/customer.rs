//! Finds and erases one customer everywhere.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use jiff::Timestamp;

use super::erase::Erasure;
use super::scan::texts;
use super::sought::Occurrence;
use super::{BATCH, Found, Mode, ScopeFilter, Sought, batches};
use crate::delivery::Environment;
use crate::inbox::ingest::overlooked_among;
use crate::inbox::record::StoredEvent;
use crate::inbox::refusals::{self, KeptRefusal};
use crate::inbox::store::{Purpose, rows, statements};
use crate::inbox::{
    ActionKind, Comparison, Error, EventId, Filter, Operator, Progress, RefusalId, State,
};
use crate::util::labelled_enum;

statements! {
    fn refusal_texts(scope: ScopeFilter<'_>, until: Timestamp, after: RefusalId, limit: usize) -> RefusalTexts;
    fn notes_after(action: i64, limit: usize) -> Note;
    fn notes_on(event: EventId) -> Note;
    fn rewrite_note(action: i64, reason: Option<String>, target: Option<String>) -> ();
    fn mute_reasons() -> String;
    fn rewrite_mute_reason(old: &str, new: &str) -> ();
}

rows! {
    struct RefusalTexts {
        refusal: KeptRefusal = KeptRefusal::from_row,
        body: Bytes,
        headers: Bytes,
        query: Option<Bytes>,
    }

    struct Note {
        id: i64,
        reason: Option<String>,
        target: Option<String>,
    }
}

const MOST_LEFTOVERS: u64 = 1000;
const REFUSALS_AT_ONCE: usize = 32;
const ERASED: &str = "(erased)";

labelled_enum! {
    /// Why [`Operator::erase_customer`] left something.
    pub enum LeftoverReason {
        /// A job for the event is unfinished, and needs its body.
        Unfinished = "unfinished",
        /// A consumer has yet to take it up, or it has changed since the erasure was
        /// [shown](Operator::as_of).
        Awaited = "awaited",
        /// The event reports money, and no consumer has taken it. Without its body it could never
        /// be booked.
        Unbooked = "unbooked",
        /// The text is in the provider's id, by which later events find their payment and their
        /// order.
        Identifier = "identifier",
        /// The text is only a part of a longer word or address, which may be another customer's.
        Similar = "similar",
    }
}

impl LeftoverReason {
    /// A sentence that says why, and what can be done.
    pub fn advice(self) -> &'static str {
        match self {
            Self::Unfinished => {
                "A job still needs the body. Let it finish or dismiss it, and erase again."
            }
            Self::Awaited => {
                "A consumer has yet to take it up, or has only just finished. Erase again once it has."
            }
            Self::Unbooked => {
                "It reports money that no consumer has taken. Replay it and erase again, or redact it by its id."
            }
            Self::Identifier => {
                "The text is in the provider's id, which stays so that later events are not booked twice."
            }
            Self::Similar => {
                "The text is only a part of a longer one. If that is the customer's too, erase by the whole of it."
            }
        }
    }
}

/// Something that holds the customer's text, and was not erased.
#[derive(Debug, Clone)]
pub struct Leftover {
    place: String,
    event: Option<EventId>,
    reason: LeftoverReason,
}

impl Leftover {
    /// Where the text is, such as `event 41` or `payment pay_7`.
    pub fn place(&self) -> &str {
        &self.place
    }

    /// The event, if the text is in one.
    pub fn event(&self) -> Option<EventId> {
        self.event
    }

    /// Why it was left.
    pub fn reason(&self) -> LeftoverReason {
        self.reason
    }
}

/// What [`Operator::erase_customer`] erased, and what it left.
///
/// ```
/// use tower_webhook::inbox::{Error, Filter, Inbox, LeftoverReason};
///
/// // Returns whether nothing is left but providers' ids.
/// async fn erase(inbox: &Inbox, email: &str) -> Result<bool, Error> {
///     let erased = inbox.operator("ada").erase_customer(&[email], &Filter::new()).await?;
///     println!("erased {} events and {} notes", erased.events(), erased.notes());
///     for left in erased.left() {
///         println!("left in {}: {}", left.place(), left.reason().advice());
///     }
///     Ok(erased.left().iter().all(|left| left.reason() == LeftoverReason::Identifier))
/// }
/// ```
#[derive(Debug, Clone, Default)]
pub struct Erased {
    events: u64,
    refusals: u64,
    pub(crate) payments: u64,
    notes: u64,
    left: Vec<Leftover>,
    left_count: u64,
    similar_count: u64,
}

impl Erased {
    /// The events that were [redacted](Operator::redact), payments' changes among them.
    pub fn events(&self) -> u64 {
        self.events
    }

    /// The kept refusals that held the text, and were deleted.
    pub fn refusals(&self) -> u64 {
        self.refusals
    }

    /// The payments and expectations whose references held the text, and were cleared.
    pub fn payments(&self) -> u64 {
        self.payments
    }

    /// The operators' actions whose reasons or targets held the text, and were cleared.
    pub fn notes(&self) -> u64 {
        self.notes
    }

    /// The things that still hold the text: the first 1,000 that are
    /// [similar](LeftoverReason::Similar), and as many others.
    pub fn left(&self) -> &[Leftover] {
        &self.left
    }

    /// How many things still hold the text.
    pub fn left_count(&self) -> u64 {
        self.left_count
    }

    /// Leaves out where a text is only a part of a longer one, by which a hidden value could be
    /// read letter by letter.
    #[cfg(feature = "console")]
    pub(crate) fn without_similar(mut self) -> Self {
        self.left
            .retain(|one| one.reason != LeftoverReason::Similar);
        Self {
            left_count: self.left_count - self.similar_count,
            similar_count: 0,
            ..self
        }
    }

    pub(crate) fn leave(&mut self, place: String, event: Option<EventId>, reason: LeftoverReason) {
        let is_similar = reason == LeftoverReason::Similar;
        let of_its_sort = if is_similar {
            self.similar_count
        } else {
            self.left_count - self.similar_count
        };
        self.left
            .extend((of_its_sort < MOST_LEFTOVERS).then_some(Leftover {
                place,
                event,
                reason,
            }));
        self.left_count += 1;
        self.similar_count += u64::from(is_similar);
    }

    /// Takes how a row holds the text where it can be erased, and in its ids. Notes what must stay,
    /// and returns whether to erase the rest.
    pub(crate) fn sort(
        &mut self,
        place: impl FnOnce() -> String,
        event: Option<EventId>,
        in_data: Option<Occurrence>,
        in_id: Option<Occurrence>,
    ) -> bool {
        match (in_data, in_id) {
            (_, Some(Occurrence::Whole)) => self.leave(place(), event, LeftoverReason::Identifier),
            (Some(Occurrence::Whole), _) | (None, None) => {}
            _ => self.leave(place(), event, LeftoverReason::Similar),
        }
        in_data == Some(Occurrence::Whole)
    }
}

impl Operator {
    /// Answers an erasure request: finds everything that holds any of `texts`, such as a customer's
    /// address and phone number, erases it, and says what it could not erase.
    ///
    /// A text is found in any case, and through the escapes of JSON, URLs and HTML. Events are
    /// [redacted](Self::redact) if it is in their body, headers, reference, look-alikes, errors or
    /// answers. Kept refusals are deleted, and payments' references and operators' reasons are
    /// cleared. The call reads every body that the filter chooses.
    ///
    /// ```
    /// use tower_webhook::inbox::{Error, Filter, Inbox};
    ///
    /// async fn erase(inbox: &Inbox, address: &str) -> Result<bool, Error> {
    ///     let erased = inbox.operator("ada").reason("request 41").erase_customer(&[address], &Filter::new()).await?;
    ///     for leftover in erased.left() {
    ///         println!("{}: {}", leftover.place(), leftover.reason().advice());
    ///     }
    ///     Ok(erased.left_count() == 0)
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// [`Config`](crate::inbox::ErrorKind::Config) if a text has fewer than four letters or digits,
    /// or the filter has any condition but a provider, an environment and an account.
    /// [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails; calling again then
    /// finishes the work.
    pub async fn erase_customer(
        &self,
        texts: &[impl AsRef<str>],
        filter: &Filter,
    ) -> Result<Erased, Error> {
        let (mut sought, mut erased) = (Sought::new(texts)?, Erased::default());
        if !filter.is_of_scope() {
            return Err(Error::config(
                "a customer is erased by provider, environment and account alone",
            ));
        }
        let (mut candidates, mut references) = (Vec::new(), BTreeSet::new());
        let note = |event: &StoredEvent, in_data, _| {
            candidates.push(event.id);
            // Of itself, `order-ada@example.com` could be another address.
            let is_its_part = |reference: &&str| sought.find(reference) == Some(Occurrence::Part);
            let reference = event
                .identity
                .reference()
                .filter(is_its_part)
                .filter(|_| in_data == Some(Occurrence::Whole));
            references.extend(reference.map(str::to_owned));
        };
        Box::pin(self.look_through(&sought, filter, note)).await?;
        sought.add(references);

        let (mut operator, narrowed) = (self.clone(), self.narrowed(filter));
        operator.reason = cleared(&sought, operator.reason);
        operator
            .erase_refusals(&sought, &narrowed, &mut erased)
            .await?;
        candidates
            .extend(Box::pin(operator.erase_payments(&sought, &narrowed, &mut erased)).await?);
        let events = Box::pin(operator.progress(&Progress::new()).erase_events(
            &sought,
            candidates,
            &mut erased,
        ))
        .await?;
        for watch in self.inbox.watches(filter, usize::MAX).await? {
            let in_context = watch.context().and_then(|context| sought.find(context));
            let place = || format!("a watch of the kind {}", watch.subject().kind());
            erased.sort(
                place,
                None,
                None,
                sought.find(watch.subject().id()).max(in_context),
            );
        }
        for stored in self
            .inbox
            .comparisons()
            .await?
            .iter()
            .filter(|stored| filter.has_scope(stored.scope()))
        {
            let differences = stored
                .comparison()
                .map_or(&[][..], Comparison::first_differences);
            let in_id = differences
                .iter()
                .filter_map(|one| sought.find(one.id()?))
                .max();
            erased.sort(
                || format!("the last comparison with {}", stored.scope()),
                None,
                None,
                in_id,
            );
        }
        // An action has no account, so a narrower erasure reaches only those on its own events.
        erased.notes = self
            .erase_notes(&sought, Some(&events[..]).filter(|_| !filter.is_empty()))
            .await?;
        Ok(erased)
    }

    async fn erase_refusals(
        &self,
        sought: &Sought,
        filter: &Filter,
        erased: &mut Erased,
    ) -> Result<(), Error> {
        let db = self.inbox.db();
        let mut after = RefusalId::from(0);
        let mut action = self.begin_action(ActionKind::Redact);
        self.inbox.flush().await;
        loop {
            let rows = db
                .browse(refusal_texts(
                    filter.scope(),
                    filter.end(),
                    after,
                    REFUSALS_AT_ONCE,
                ))
                .await?;
            let Some(last) = rows.last() else {
                return Ok(());
            };
            after = last.refusal.id;
            self.progress.advance(rows.len());
            let mut found = Vec::new();
            for RefusalTexts {
                refusal,
                body,
                headers,
                query,
            } in rows
            {
                let occurrence = [body, headers]
                    .iter()
                    .chain(&query)
                    .filter_map(|text| sought.find(text))
                    .max();
                if erased.sort(|| format!("refusal {}", refusal.id), None, occurrence, None) {
                    found.push(refusal);
                }
            }
            erased.refusals += found.len() as u64;
            if self.mode == Mode::Change && !found.is_empty() {
                let mut tx = db.begin(Purpose::Write).await?;
                refusals::delete(&mut tx, &found).await?;
                action.record(&mut tx, &[]).await?;
                tx.commit_and_rest().await?;
            }
        }
    }

    /// Calls `note` for each event that holds a text, with how its data and its ids do.
    async fn look_through(
        &self,
        sought: &Sought,
        filter: &Filter,
        mut note: impl FnMut(&StoredEvent, Option<Occurrence>, Option<Occurrence>),
    ) -> Result<(), Error> {
        let mut scan = self.scan(filter).await?;
        while !scan.is_over() {
            for batch in batches(&scan.step().await?) {
                let texts = texts(self.inbox.db(), batch).await?;
                for Found { event, .. } in batch {
                    let identity = &event.identity;
                    let find = |text: Option<&str>| sought.find(text?);
                    let in_texts = texts
                        .get(&event.id)
                        .into_iter()
                        .flatten()
                        .filter_map(|text| sought.in_payload(text));
                    let in_data = in_texts.max().max(find(identity.reference()));
                    let in_id = find(identity.subject().map(|subject| subject.id()))
                        .max(find(identity.parent_id()));
                    if in_data.or(in_id).is_some() {
                        note(event, in_data, in_id);
                    }
                }
                self.progress.advance(batch.len());
            }
        }
        Ok(())
    }

    /// Returns those of the candidates that held the text.
    async fn erase_events(
        &self,
        sought: &Sought,
        candidates: Vec<EventId>,
        erased: &mut Erased,
    ) -> Result<Vec<EventId>, Error> {
        let overlooked = self
            .inbox
            .db()
            .browse(overlooked_among(&candidates))
            .await?;
        let mut events = Vec::new();
        let sort = |event: &StoredEvent, in_data, in_id| {
            let place = || format!("event {}", event.id);
            match erased.sort(place, Some(event.id), in_data, in_id) {
                true if overlooked.contains(&event.id)
                    && event.scope.environment() == Environment::Production =>
                {
                    erased.leave(place(), Some(event.id), LeftoverReason::Unbooked);
                }
                true => events.push(event.id),
                false => {}
            }
        };
        self.look_through(sought, &Filter::new().ids(candidates), sort)
            .await?;
        erased.events = events.len() as u64;
        let skip = |Found { event, jobs }: &Found| {
            let is_finished = jobs.iter().all(|job| State::from(job.state).is_finished());
            let reason = if is_finished {
                LeftoverReason::Awaited
            } else {
                LeftoverReason::Unfinished
            };
            erased.events -= 1;
            erased.leave(format!("event {}", event.id), Some(event.id), reason);
        };
        let found = Filter::new().ids(events.iter().copied());
        self.erase(&found, Erasure::Redact, skip)
            .await
            .map(|_| events)
    }

    /// Clears the actions on these events, or else all, and returns how many held the text.
    async fn erase_notes(&self, sought: &Sought, events: Option<&[EventId]>) -> Result<u64, Error> {
        let db = self.inbox.db();
        let mut found = BTreeMap::new();
        let mut after = events.is_none().then_some(0);
        let mut look_at = |notes: Vec<Note>| {
            for Note { id, reason, target } in notes {
                let new = [&reason, &target].map(|text| cleared(sought, text.clone()));
                found.extend((new != [reason, target]).then_some((id, new)));
            }
        };
        for &event in events.unwrap_or_default() {
            look_at(db.browse(notes_on(event)).await?);
        }
        while let Some(id) = after {
            let notes = db.browse(notes_after(id, BATCH)).await?;
            after = notes.last().map(|note| note.id);
            look_at(notes);
        }
        let count = found.len() as u64;
        for (id, [reason, target]) in found.into_iter().filter(|_| self.mode == Mode::Change) {
            db.write(|_| rewrite_note(id, reason, target)).await?;
        }
        // A mute has a copy of its action's reason.
        for reason in db
            .read(mute_reasons())
            .await?
            .iter()
            .filter(|_| self.mode == Mode::Change && events.is_none())
        {
            if sought.find(reason) == Some(Occurrence::Whole) {
                db.write(|_| rewrite_mute_reason(reason, ERASED)).await?;
            }
        }
        Ok(count)
    }
}

fn cleared(sought: &Sought, text: Option<String>) -> Option<String> {
    text.map(|text| {
        if sought.find(&text) == Some(Occurrence::Whole) {
            ERASED.to_owned()
        } else {
            text
        }
    })
}
