//! Where a consumer of payments starts, and how it takes over from a consumer of events.

use jiff::Timestamp;

use super::Start;
use crate::delivery::Scope;
use crate::inbox::consumers::{Feed, Routing, check_exists};
use crate::inbox::store::{Consumer, Purpose, Queue, rows, statements, word_column};
use crate::inbox::{Error, ErrorKind, EventId, Filter, Inbox, Pause, Worker};
use crate::util::{Escaped, lock};

/// How many events' results one transaction looks at.
const OPENINGS_AT_ONCE: i64 = 10_000;

statements! {
    pub(super) fn starts() -> StartRow;
    fn first_event_time() -> Timestamp;
    fn last_event_id() -> EventId;
    fn add_start(consumer: &Consumer, predecessor: Option<Consumer>, stage: Stage, now: Timestamp, first_event_at: Timestamp) -> ();
    fn advance_start(consumer: &Consumer, from: Stage, to: Stage, last_event: EventId) -> ();
    fn any_leased_job(consumer: &Consumer, now: Timestamp) -> ();
    fn last_queues_up_to(consumer: &Consumer, event: EventId) -> Queue;
    fn any_result_after(consumer: &Consumer, event: EventId) -> ();
    fn add_openings(consumer: &Consumer, predecessor: &Consumer, after: i64, last: i64) -> ();
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    /// The predecessor is paused, and its running jobs have yet to end.
    Waiting,
    /// It is known which events the predecessor has done, and they have yet to be read.
    Reading,
    Started,
}

word_column!(Stage { Waiting = "waiting", Reading = "reading", Started = "started" });

rows! {
    pub(super) struct StartRow {
        consumer: Consumer,
        predecessor: Option<Consumer>,
        stage: Stage,
        began_at: Timestamp,
        first_event_at: Timestamp,
        last_event_id: EventId,
    }
}

/// Checks that each of these consumers may start as it asks, and returns those that are new.
pub(super) async fn check(
    inbox: &Inbox,
    routing: &Routing,
    workers: &[&Worker],
) -> Result<Vec<(Consumer, Start)>, Error> {
    let db = inbox.db();
    let known = db.read(starts()).await?;
    let has_events = !db.read(last_event_id()).await?.is_empty();
    let mut new = Vec::new();
    for worker in workers {
        let (consumer, start) = (&worker.settings.consumer, &worker.start);
        let refuse = |problem: &str| {
            Err(Error::config(format!(
                "the consumer {} {problem}",
                consumer.as_str()
            )))
        };
        if let Some(row) = known.iter().find(|row| row.consumer == *consumer) {
            if let Some(scope) = row.gain_in_doubt(inbox, routing, worker).await? {
                return refuse(&format!(
                    "would now also get {scope}, which its predecessor may have booked since the takeover; leave that out, and \
                     let a new consumer take it over"
                ));
            }
            let start = row
                .predecessor
                .clone()
                .map_or(Start::Beginning, Start::TakingOverFrom);
            lock(&inbox.0.ledger.starts).insert(consumer.clone(), start);
            continue;
        }
        if exists(inbox, consumer).await? {
            return refuse(
                "takes events; give the consumer of payments a new name, and let it take over from this one",
            );
        }
        match start {
            None if has_events => {
                return refuse(
                    "is new to an inbox that has events, so it must say where it starts: from the beginning, or taking \
                     over from the consumer that has booked them",
                );
            }
            Some(Start::TakingOverFrom(predecessor))
                if known.iter().any(|row| row.consumer == *predecessor) =>
            {
                return refuse("can take over only from a consumer of events");
            }
            Some(Start::TakingOverFrom(predecessor)) if !exists(inbox, predecessor).await? => {
                let name = predecessor
                    .name()
                    .map_or("the default consumer".to_owned(), |name| {
                        Escaped(name).to_string()
                    });
                return refuse(&format!(
                    "cannot take over from {name}, which this inbox does not have"
                ));
            }
            _ => new.push((consumer.clone(), start.clone().unwrap_or(Start::Beginning))),
        }
    }
    Ok(new)
}

async fn exists(inbox: &Inbox, consumer: &Consumer) -> Result<bool, Error> {
    match check_exists(inbox.db(), consumer).await {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        result => result.map(|()| true),
    }
}

/// Records where a new consumer starts. Its predecessor is paused first, or both would book what
/// comes next.
pub(super) async fn record(inbox: &Inbox, consumer: &Consumer, start: Start) -> Result<(), Error> {
    let (predecessor, stage) = match &start {
        Start::Beginning => (None, Stage::Started),
        Start::TakingOverFrom(predecessor) => {
            let reason = format!(
                "{} took over its payments; resume it once it books no money",
                consumer.as_str()
            );
            inbox
                .operator("")
                .reason(reason)
                .pause(&Pause::all().consumer(predecessor.as_str()))
                .await?;
            tracing::info!(
                consumer = consumer.as_str(),
                predecessor = %Escaped(predecessor.as_str()),
                "taking over payments; the predecessor is paused, so stop and remove it, or resume it once it books no money"
            );
            (Some(predecessor.clone()), Stage::Waiting)
        }
    };
    let first_event_at = inbox.db().read(first_event_time()).await?.pop();
    inbox
        .db()
        .write(|now| {
            add_start(
                consumer,
                predecessor,
                stage,
                now,
                first_event_at.unwrap_or(now),
            )
        })
        .await?;
    lock(&inbox.0.ledger.starts).insert(consumer.clone(), start);
    Ok(())
}

impl StartRow {
    /// A scope with events that `worker` would add to this consumer's, if its predecessor has run
    /// since the takeover.
    async fn gain_in_doubt(
        &self,
        inbox: &Inbox,
        routing: &Routing,
        worker: &Worker,
    ) -> Result<Option<Scope>, Error> {
        let (Some(predecessor), Stage::Started) = (&self.predecessor, self.stage) else {
            return Ok(None);
        };
        let wanted = worker.interest()?.subscriptions;
        let mapped = worker.mapped_providers();
        let reader = Feed::reader();
        let has = |consumer, scope: &Scope| {
            routing
                .subscriptions_of(consumer)
                .any(|own| own.has_scope(scope))
        };
        let is_gained = |scope: &&Scope| {
            mapped.contains(scope.provider())
                && wanted.iter().any(|own| own.has_scope(scope))
                && !(has(&self.consumer, scope) && has(&reader, scope))
        };
        let accounts = inbox.accounts(&Filter::new()).await?;
        let Some(gained) = accounts
            .iter()
            .map(|account| account.scope())
            .find(is_gained)
        else {
            return Ok(None);
        };
        let has_run = !inbox
            .db()
            .browse(any_result_after(predecessor, self.last_event_id))
            .await?
            .is_empty();
        Ok(has_run.then(|| gained.clone()))
    }

    /// Takes a takeover as far as it can go now, and returns the stage that it has reached.
    pub(super) async fn advance(&self, inbox: &Inbox, routing: &Routing) -> Result<Stage, Error> {
        let (db, consumer) = (inbox.db(), &self.consumer);
        let (mut stage, mut last) = (self.stage, self.last_event_id);
        if let (Stage::Waiting, Some(predecessor)) = (stage, &self.predecessor) {
            if !db
                .run(Purpose::Read, |now| any_leased_job(predecessor, now))
                .await?
                .is_empty()
            {
                return Ok(stage);
            }
            last = db.read(last_event_id()).await?.pop().unwrap_or(last);
            for after in (0..last.into()).step_by(OPENINGS_AT_ONCE as usize) {
                let mut tx = db.begin(Purpose::Write).await?;
                tx.run(add_openings(
                    consumer,
                    predecessor,
                    after,
                    after.saturating_add(OPENINGS_AT_ONCE),
                ))
                .await?;
                tx.commit_and_rest().await?;
            }
            db.write(|_| advance_start(consumer, stage, Stage::Reading, last))
                .await?;
            stage = Stage::Reading;
        }
        // Until then, a payment's opening state may be only partly known. A paused account holds up
        // no other.
        let (reader, is_being_read) = (Feed::reader(), |queue: &Queue| routing.is_open(queue));
        if stage == Stage::Reading
            && !routing.is_catching_up(&reader)
            && !db
                .read(last_queues_up_to(&reader, last))
                .await?
                .iter()
                .any(is_being_read)
        {
            db.write(|_| advance_start(consumer, stage, Stage::Started, last))
                .await?;
            stage = Stage::Started;
        }
        Ok(stage)
    }
}
