//! Gives jobs to events that are already stored: for a subscription that starts in the past, and for an operator.

use jiff::Timestamp;
use tokio::time::Instant;

use super::{Feed, NewJob, Router, Routing, Subscription, Taker};
use crate::delivery::Environment;
use crate::inbox::admin::{BATCH, Found, Mode, Scan, ScanOrder, lock_bodies};
use crate::inbox::ingest::remove_overlooked;
use crate::inbox::notifier::Wake;
use crate::inbox::record::StoredEvent;
use crate::inbox::store::{Consumer, Purpose, statements};
use crate::inbox::{ActionKind, Changed, Core, Error, EventId, Filter, Operator};

statements! {
    /// Call it under [`lock_bodies`].
    pub(crate) fn add_missing_jobs(now: Timestamp, jobs: &[NewJob]) -> EventId;
    fn caught_up(subscription: i64) -> ();
}

/// Gives the consumer the past events that its subscriptions still await. Any number of processes may do this at once.
pub(super) async fn catch_up(core: &Core, routing: &Routing, consumer: &Consumer) -> Result<(), Error> {
    for stored in routing.stored_of(consumer) {
        let Some(since) = stored.behind_since.filter(|_| stored.is_behind()) else { continue };
        let subscription = &stored.subscription;
        // A provider with a subscription of its own has been handled before.
        let is_handled = |found: &Found| {
            let is_its_own = |own: &Subscription| {
                own.provider.as_deref() == Some(found.event.scope.provider()) && own.overlaps(subscription)
            };
            since == Timestamp::MIN
                && subscription.provider.is_none()
                && routing.subscriptions_of(consumer).any(is_its_own)
        };
        let filter = subscription.provider.iter().fold(Filter::new().since(since), Filter::provider);
        let takers = |found: &Found| {
            let StoredEvent { scope, identity, origin, .. } = &*found.event;
            if found.jobs.is_empty() && scope.environment() == Environment::Sandbox {
                core.router.explain_unrouted(routing, scope);
            }
            Vec::from_iter(
                (subscription.takes(scope, identity, *origin) && !is_handled(found)).then(|| subscription.taker()),
            )
        };
        give_missing_jobs(core, &filter, takers).await?;
        let mut tx = core.db.begin(Purpose::Write).await?;
        Router::note_change(&mut tx).await?;
        tx.run(caught_up(stored.id)).await?;
        tx.commit().await?;
        core.notifier.wake(Wake::Changed);
    }
    Ok(())
}

/// Gives each event that the filter chooses a job of each of its `takers` that has had none.
pub(super) async fn give_missing_jobs<'a>(
    core: &Core,
    filter: &Filter,
    takers: impl Fn(&Found) -> Vec<Taker<'a>>,
) -> Result<(), Error> {
    let (mut scan, mut has_given) = (Scan::new(&core.db, filter, ScanOrder::OldestFirst, BATCH).await?, false);
    while !scan.is_over() {
        let found = scan.step().await?;
        let jobs: Vec<_> = found
            .iter()
            .flat_map(|found| takers(found).into_iter().filter_map(|taker| found.missing_job(taker)))
            .collect();
        for jobs in jobs.chunks(BATCH) {
            let (started, mut tx) = (Instant::now(), core.db.begin(Purpose::Write).await?);
            lock_bodies(&mut tx, &core.id).await?;
            let given = tx.all(add_missing_jobs(tx.now(), jobs)).await?;
            tx.run(remove_overlooked(&given)).await?;
            tx.commit_and_rest(started).await?;
            has_given = true;
        }
    }
    if has_given {
        core.notifier.wake(Wake::Changed);
    }
    Ok(())
}

impl Operator {
    /// Gives a consumer the events that the filter chooses and that it has never had a job for, as after its filter
    /// was too narrow. The consumer is the one that the filter [names](Filter::consumer), or else the default one.
    ///
    /// The consumer gets only what it now subscribes to, except where the filter is explicit: it can name another
    /// provider, environment, account or event, and events that are chosen by id are always given. Other events, and
    /// those with no body, are skipped.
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
    /// [`Database`](crate::inbox::ErrorKind::Database) or [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database
    /// fails.
    pub async fn replay(&self, filter: &Filter) -> Result<Changed, Error> {
        let (shared, consumer) = (&self.inbox.0, filter.consumer.clone().unwrap_or_default());
        super::check_exists(&shared.db, &consumer).await?;
        let (routing, _) = shared.router.read(&shared.db).await?;
        let feed = routing.subscriptions_of(&consumer).next().map_or(Feed::Events, |subscription| subscription.feed);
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
                        && (filter.environment.is_some() || subscription.environment == scope.environment())
                        && (filter.account.is_some() || subscription.has_account(scope))
                        && (filter.event.is_some() || subscription.has_event(identity))
                });
            is_chosen && feed.carries(found.event.origin)
        };
        // A person has chosen these events, so they go to whichever URL the consumer has.
        let taker = Taker { consumer: &consumer, destination: None };
        let (mut total, mut action) =
            (Changed::default(), self.begin_action(ActionKind::Replay).for_consumer(consumer.name()));
        let mut scan = self.scan(&filter.clone().of_every_consumer()).await?;
        while !scan.is_over() {
            for batch in scan.step().await?.chunks(BATCH) {
                let jobs: Vec<_> =
                    batch.iter().filter(is_wanted).filter_map(|found| found.missing_job(taker)).collect();
                let mut given: Vec<_> = jobs.iter().map(|job| job.event_id).collect();
                if self.mode == Mode::Change && !jobs.is_empty() {
                    let (started, mut tx) = (Instant::now(), shared.db.begin(Purpose::Write).await?);
                    lock_bodies(&mut tx, &shared.id).await?;
                    given = tx.all(add_missing_jobs(tx.now(), &jobs)).await?;
                    tx.run(remove_overlooked(&given)).await?;
                    action.record(&mut tx, &given).await?;
                    tx.commit_and_rest(started).await?;
                    shared.notifier.wake(Wake::Changed);
                }
                total.add(self, batch, &given);
            }
        }
        Ok(total)
    }
}
