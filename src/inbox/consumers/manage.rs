//! What operators ask of consumers and do to them: backlogs, pauses, replays and removal.

use std::collections::HashMap;
use std::time::Duration;

use jiff::Timestamp;

use super::pauses::pauses;
use super::routing::Routing;
use super::status::{ConsumerRow, consumers};
use super::subscriptions::{Change, change};
use super::upkeep::give_jobs;
use super::{ABSENT_AFTER, Feed, Router, Subscription, Taker, check_exists};
use crate::delivery::Scope;
use crate::inbox::admin::{BATCH, Backlog, Found, Mode, count_queues, count_unfinished};
use crate::inbox::core::{BODIES, Wake};
use crate::inbox::store::{Consumer, Purpose, Query, TextOrAny, statements};
use crate::inbox::{
    ActionKind, Changed, Error, ErrorKind, EventId, Filter, Inbox, Operator, Pause, State,
};

statements! {
    fn pause(consumer: TextOrAny, provider: TextOrAny, account: TextOrAny, now: Timestamp) -> ();
    fn resume(consumer: TextOrAny, provider: TextOrAny, account: TextOrAny) -> ();
    fn earlier_jobs(before: EventId, limit: usize) -> EventId;
    fn remove_jobs(consumer: &Consumer, events: &[EventId]) -> EventId;
    fn remove_attempts(consumer: &Consumer, events: &[EventId]) -> ();
    fn end_changes(consumer: &Consumer, error: &str) -> EventId;
    fn remove_pauses(consumer: &Consumer) -> ();
    fn remove_consumer(consumer: &Consumer) -> ();
}

/// One consumer's backlog and health.
///
/// ```
/// use tower_webhook::inbox::{Error, Filter, Inbox};
///
/// async fn print_health(inbox: &Inbox) -> Result<(), Error> {
///     for consumer in inbox.consumers_capped(&Filter::new(), 1000).await? {
///         let name = consumer.name().unwrap_or("the default consumer");
///         if consumer.is_absent() {
///             println!("{name} was last run at {:?}", consumer.last_seen());
///         } else if let Some(time) = consumer.circuit_open_since() {
///             println!("{name} has been down since {time}");
///         } else if let Some(lag) = consumer.lag() {
///             println!("{name} is {lag:?} behind");
///         }
///     }
///     Ok(())
/// }
/// ```
#[derive(Debug, Clone)]
pub struct ConsumerStatus {
    row: ConsumerRow,
    backlog: Backlog,
    subscriptions: Vec<Subscription>,
}

impl ConsumerStatus {
    /// The consumer's name. `None` is the default consumer.
    pub fn name(&self) -> Option<&str> {
        self.row.name.name()
    }

    /// When one of the consumer's workers last sent a heartbeat.
    pub fn last_seen(&self) -> Option<Timestamp> {
        self.row.seen_at
    }

    /// True for a consumer that no worker has run for five minutes. Its jobs pile up, and keep
    /// their events from being purged.
    pub fn is_absent(&self) -> bool {
        self.row.absence > ABSENT_AFTER
    }

    /// When the circuit breaker of the consumer's destination opened. `None` if the destination is
    /// up, or the consumer does not forward.
    pub fn circuit_open_since(&self) -> Option<Timestamp> {
        self.row.circuit_open_since
    }

    /// How many of the consumer's jobs are in `state`. Finished jobs are not counted.
    pub fn jobs(&self, state: State) -> u64 {
        if state.is_finished() {
            0
        } else {
            self.backlog.jobs(state)
        }
    }

    /// The longest that one of the consumer's jobs has been due without being started.
    pub fn lag(&self) -> Option<Duration> {
        self.backlog.lag
    }

    /// Whether the pause holds any job that the consumer has, or would get.
    pub(crate) fn is_reached_by(&self, pause: &Pause) -> bool {
        let (provider, account) = (pause.only_provider(), pause.only_account());
        let is_queued =
            |scope: &Scope| Pause::that_would_hold(&self.row.name, scope).any(|own| own == *pause);
        let is_subscribed = |own: &Subscription| {
            provider.is_none_or(|name| own.has_provider(name))
                && account
                    .zip(own.accounts.as_ref())
                    .is_none_or(|(name, accounts)| accounts.contains(name))
        };
        pause
            .only_consumer()
            .is_none_or(|name| name == self.row.name.as_str())
            && (provider.or(account).is_none()
                || self.subscriptions.iter().any(is_subscribed)
                || self.backlog.scopes.iter().any(is_queued))
    }

    fn new(row: ConsumerRow, backlog: Backlog, routing: &Routing) -> Self {
        Self {
            subscriptions: routing.subscriptions_of(&row.name).cloned().collect(),
            row,
            backlog,
        }
    }
}

impl Inbox {
    /// Lists the consumers with their backlogs: the default one if it has ever run, and then the
    /// others by name. The call reads each unfinished job.
    ///
    /// # Errors
    ///
    /// [`Database`](ErrorKind::Database) or [`Timeout`](ErrorKind::Timeout) if the database fails.
    pub async fn consumers(&self) -> Result<Vec<ConsumerStatus>, Error> {
        let (now, mut backlogs) = (self.db().now().await?, HashMap::<Consumer, Backlog>::new());
        for count in self.db().report(|_| count_unfinished()).await? {
            let Some((consumer, _)) = count.queue.parts() else {
                continue;
            };
            backlogs.entry(consumer).or_default().add(&count, now);
        }
        let (routing, _) = self.0.router.read(self.db()).await?;
        let status = |row: ConsumerRow| {
            let backlog = backlogs.remove(&row.name).unwrap_or_default();
            ConsumerStatus::new(row, backlog, &routing)
        };
        Ok(self
            .db()
            .read(consumers(now))
            .await?
            .into_iter()
            .map(status)
            .collect())
    }

    /// Like [`consumers`](Self::consumers), but stops counting, so that a large backlog costs no
    /// more than a small one. A count of `max_jobs` or more means "at least `max_jobs`". The lag is
    /// that of the jobs that were counted.
    ///
    /// If the filter names an account, only that account's jobs are counted.
    ///
    /// # Errors
    ///
    /// [`Config`](ErrorKind::Config) if the filter has any other condition, or names a consumer.
    /// [`Database`](ErrorKind::Database) or [`Timeout`](ErrorKind::Timeout) if the database fails.
    pub async fn consumers_capped(
        &self,
        filter: &Filter,
        max_jobs: usize,
    ) -> Result<Vec<ConsumerStatus>, Error> {
        if *filter
            != (Filter {
                account: filter.account.clone(),
                ..Filter::new()
            })
        {
            return Err(Error::config(
                "consumers' jobs are counted by account alone",
            ));
        }
        let (mut tx, mut all) = (self.db().begin(Purpose::Read).await?, Vec::new());
        let routing = self.0.router.current(&mut tx).await?;
        for row in tx.all(consumers(tx.now())).await? {
            let queues = row.name.queues(filter.account.as_deref());
            let mut backlog = Backlog::default();
            for count in tx
                .all(count_queues(queues.start, queues.end, max_jobs.max(1)))
                .await?
            {
                backlog.add(&count, tx.now());
            }
            all.push(ConsumerStatus::new(row, backlog, &routing));
        }
        tx.commit().await.map(|()| all)
    }

    /// The pauses that are in force.
    ///
    /// # Errors
    ///
    /// [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn pauses(&self) -> Result<Vec<Pause>, Error> {
        self.db().read(pauses()).await
    }
}

impl Operator {
    /// Stops the selected jobs from starting, on every replica, until they are
    /// [resumed](Self::resume). Returns false if this pause was already in force.
    ///
    /// Events are still stored, their jobs wait without using up attempts, and polling goes on.
    /// Jobs that are running finish. Names are exact, so pass those that a person has typed through
    /// [`Inbox::resolve_pause`].
    ///
    /// # Errors
    ///
    /// [`NotFound`](crate::inbox::ErrorKind::NotFound) if the pause names a consumer that does not
    /// exist. [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn pause(&self, pause: &Pause) -> Result<bool, Error> {
        if let Some(name) = pause.only_consumer().filter(|name| !name.is_empty()) {
            check_exists(self.inbox.db(), &Consumer::named(name)).await?;
        }
        let [consumer, provider, account] = pause.names();
        self.switch(
            |now| self::pause(consumer, provider, account, now),
            ActionKind::Pause,
            pause,
        )
        .await
    }

    /// Ends exactly this pause, and returns whether it was in force. One that
    /// [overlaps](Pause::overlaps) it still holds.
    ///
    /// # Errors
    ///
    /// [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn resume(&self, pause: &Pause) -> Result<bool, Error> {
        let [consumer, provider, account] = pause.names();
        self.switch(
            |_| resume(consumer, provider, account),
            ActionKind::Resume,
            pause,
        )
        .await
    }

    async fn switch(
        &self,
        query: impl FnOnce(Timestamp) -> Query<()>,
        kind: ActionKind,
        pause: &Pause,
    ) -> Result<bool, Error> {
        let consumer = pause.only_consumer().filter(|name| !name.is_empty());
        let action = self
            .begin_action(kind)
            .for_consumer(consumer)
            .on(pause.to_string());
        let mut tx = self.inbox.db().begin(Purpose::Write).await?;
        Router::note_change(&mut tx).await?;
        let has_changed = self.apply(tx, query, action).await?;
        self.inbox.0.wake(Wake::Changed);
        Ok(has_changed)
    }

    /// Gives a consumer the events that the filter chooses and that it has never had a job for, as
    /// after its filter was too narrow. The consumer is the one that the filter
    /// [names](Filter::consumer), or else the default one.
    ///
    /// The consumer gets only what it now subscribes to, except where the filter is explicit: it
    /// can name another provider, environment, account or event, and events that are chosen by id
    /// are always given. Other events, and those with no body, are skipped.
    ///
    /// ```
    /// use tower_webhook::inbox::{Error, Filter, Inbox};
    ///
    /// async fn hand_over_refunds(inbox: &Inbox) -> Result<u64, Error> {
    ///     let refunds = Filter::new().consumer("ledger").event("refund.processed");
    ///     Ok(inbox.operator("ada").replay(&refunds).await?.count())
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// [`NotFound`](crate::inbox::ErrorKind::NotFound) if there is no such consumer.
    /// [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn replay(&self, filter: &Filter) -> Result<Changed, Error> {
        let (shared, consumer) = (&self.inbox.0, filter.consumer.clone().unwrap_or_default());
        check_exists(&shared.db, &consumer).await?;
        let (routing, _) = shared.router.read(&shared.db).await?;
        let feed = routing
            .subscriptions_of(&consumer)
            .next()
            .map_or(Feed::Events, |subscription| subscription.feed);
        if feed == Feed::Changes {
            return Err(Error::config(
                "a consumer of payments needs no replay: it is told of all that its filter matches",
            ));
        }
        let is_wanted = |found: &&Found| {
            let (scope, identity) = (&found.event.scope, &found.event.identity);
            let is_chosen = filter.ids.is_some()
                || routing.subscriptions_of(&consumer).any(|subscription| {
                    (filter.provider.is_some() || subscription.has_provider(scope.provider()))
                        && (filter.environment.is_some()
                            || subscription.environment == scope.environment())
                        && (filter.account.is_some() || subscription.has_account(scope))
                        && (filter.event.is_some() || subscription.has_event(identity))
                });
            is_chosen && feed.carries(found.event.origin)
        };
        // A person has chosen these events, so they go to whichever URL the consumer has.
        let taker = Taker {
            consumer: &consumer,
            destination: None,
        };
        let mut total = Changed::default();
        let mut action = self
            .begin_action(ActionKind::Replay)
            .for_consumer(consumer.name());
        let mut scan = self
            .scan(&Filter {
                consumer: None,
                ..filter.clone()
            })
            .await?;
        while !scan.is_over() {
            for batch in scan.step().await?.chunks(BATCH) {
                let jobs: Vec<_> = batch
                    .iter()
                    .filter(is_wanted)
                    .filter_map(|found| found.missing_job(taker))
                    .collect();
                let mut given: Vec<_> = jobs.iter().map(|job| job.event_id).collect();
                if self.mode == Mode::Change && !jobs.is_empty() {
                    let mut tx = shared.begin_locked(BODIES).await?;
                    given = give_jobs(&mut tx, &jobs).await?;
                    action.record(&mut tx, &given).await?;
                    tx.commit_and_rest().await?;
                    shared.wake(Wake::Changed);
                }
                total.add(self, batch, &given);
            }
        }
        Ok(total)
    }

    /// Removes a consumer with its unfinished jobs, and returns how many those were. An empty name
    /// is the default consumer.
    ///
    /// Stop the consumer's workers first, because a running worker subscribes again. The record of
    /// its finished jobs and its `once` marks stay. A change of a payment is never made again, so a
    /// consumer's unfinished ones are left dead, and it can be removed once they have been
    /// dismissed.
    ///
    /// # Errors
    ///
    /// [`NotFound`](ErrorKind::NotFound) if there is no such consumer, and
    /// [`Config`](ErrorKind::Config) if it has such changes. [`Database`](ErrorKind::Database) or
    /// [`Timeout`](ErrorKind::Timeout) if the database fails; calling this again then finishes the
    /// removal.
    pub async fn remove_consumer(&self, name: &str) -> Result<u64, Error> {
        let (db, consumer) = (self.inbox.db(), Consumer::named(name));
        let status = self
            .inbox
            .consumers()
            .await?
            .into_iter()
            .find(|status| status.name() == consumer.name());
        let status = status.ok_or_else(|| {
            Error::new(ErrorKind::NotFound, "there is no consumer with that name")
        })?;
        let unfinished = [State::Waiting, State::Running, State::Dead, State::Parked]
            .map(|state| status.jobs(state));
        if self.mode == Mode::DryRun {
            return Ok(unfinished.iter().sum());
        }
        change(&self.inbox.0, |routing, _| {
            Change::unsubscribe(&consumer, routing)
        })
        .await?;
        let unbooked = db
            .write(|_| end_changes(&consumer, "its consumer was being removed"))
            .await?
            .len();
        if unbooked > 0 {
            return Err(Error::config(format!(
                "the consumer gets no more changes of payments, but {unbooked} that it has not booked are now dead; dismiss them and \
                 remove it again, or add it again and retry them"
            )));
        }
        // Newest first, so that an interruption leaves no line without its head.
        let mut events = db
            .browse(earlier_jobs(EventId::from(i64::MAX), BATCH))
            .await?;
        while let Some(&last) = events.last() {
            let mut tx = db.begin(Purpose::Write).await?;
            let removed = tx.all(remove_jobs(&consumer, &events)).await?;
            tx.run(remove_attempts(&consumer, &removed)).await?;
            tx.commit_and_rest().await?;
            events = db.browse(earlier_jobs(last, BATCH)).await?;
        }
        let mut tx = db.begin(Purpose::Write).await?;
        tx.run(remove_pauses(&consumer)).await?;
        tx.run(remove_consumer(&consumer)).await?;
        Router::note_change(&mut tx).await?;
        self.begin_action(ActionKind::RemoveConsumer)
            .for_consumer(consumer.name())
            .record(&mut tx, &[])
            .await?;
        tx.commit().await?;
        let (routing, _) = self.inbox.0.router.read(db).await?;
        // Nobody would run the reader of payments any more.
        if routing.has_feed(Feed::Reports) && !routing.has_feed(Feed::Changes) {
            Box::pin(self.remove_consumer(Feed::reader().as_str())).await?;
        }
        Ok(unfinished.iter().sum())
    }
}
