//! Keeps running workers' subscriptions in force, and gives them the stored events that they are
//! owed.
//!
//! A worker that starts replaces its rivals' subscriptions at once. If such a rival is still
//! running, as in a rolling deploy, it notices, adds its own again beside the new ones, and gives
//! jobs to the events that it missed. The same happens after a database has been restored. While
//! rivals coexist each defends its rows, and removes those that nobody defends.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::{Instant, sleep};

use super::routing::Stored;
use super::subscriptions::{Change, change, keep_places, remove_subscriptions};
use super::{Interest, NewJob, RetryOrder, Router, Routing, Subscription, Taker};
use crate::delivery::Environment;
use crate::inbox::admin::{BATCH, Found, Scan, ScanOrder};
use crate::inbox::core::{BODIES, Core, Wake};
use crate::inbox::ingest::remove_overlooked;
use crate::inbox::record::StoredEvent;
use crate::inbox::store::{Consumer, PATIENCE, Purpose, Tx, columns, statements, within};
use crate::inbox::{Error, EventId, Filter};
use crate::util::{BoxFuture, Throttle, lock};

const CHECK_EVERY: Duration = Duration::from_millis(500);
const DEFEND_EVERY: Duration = Duration::from_secs(2);
const UNDEFENDED_AFTER: Duration = Duration::from_secs(8);

statements! {
    fn defend_subscriptions(now: Timestamp, ids: &[i64]) -> ();
    fn undefended_subscriptions(now: Timestamp, span: Duration, ids: &[i64]) -> i64;
    /// Call it under the lock on [`BODIES`].
    pub(crate) fn add_missing_jobs(now: Timestamp, jobs: &[NewJob]) -> EventId;
    fn caught_up(subscription: i64) -> ();
}

pub(crate) struct Subscriber {
    core: Arc<Core>,
    running: Mutex<Running>,
    /// Held while this process changes subscriptions.
    changing: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Running {
    workers: HashMap<i64, Held>,
    /// What each destination has last subscribed to in this process. After a reload, its former
    /// worker yields to that.
    latest: HashMap<Consumer, Arc<Interest>>,
}

#[derive(Clone)]
struct Held {
    interest: Arc<Interest>,
    /// The last time, and routing, in which its subscriptions were seen to be stored.
    in_force: Timestamp,
    version: Option<i64>,
}

/// Keeps a worker's subscriptions in force until it is dropped.
pub(crate) struct InForce {
    subscriber: Arc<Subscriber>,
    id: i64,
}

impl Subscriber {
    pub(crate) fn new(core: Arc<Core>) -> Self {
        Self {
            core,
            running: Mutex::default(),
            changing: Default::default(),
        }
    }

    /// Stores these subscriptions in one transaction, gives jobs to the past events that they ask
    /// for, and returns a time from which they are in force.
    #[inline(never)]
    pub(crate) fn subscribe<'a>(
        &'a self,
        interests: &'a [Arc<Interest>],
    ) -> BoxFuture<'a, Result<Timestamp, Error>> {
        Box::pin(async move {
            let changing = self.changing.lock().await;
            let is_replaced = |held: &Held| {
                interests
                    .iter()
                    .any(|interest| interest.consumer == held.interest.consumer)
            };
            // What a worker that is being replaced has lost so far is still its due.
            self.restore(self.held(|_, held| is_replaced(held))).await?;
            let replace = |routing: &Routing, now| {
                let mut change = Change::default();
                interests
                    .iter()
                    .for_each(|interest| change.replace(interest, routing, now));
                change
            };
            let in_force = change(&self.core, replace).await?;
            let whole = interests.iter().filter(|interest| interest.is_whole());
            lock(&self.running)
                .latest
                .extend(whole.map(|interest| (interest.consumer.clone(), interest.clone())));
            drop(changing);

            for interest in interests
                .iter()
                .filter(|interest| interest.order == RetryOrder::Strict)
            {
                self.core
                    .db
                    .write(|_| keep_places(&interest.consumer))
                    .await?;
            }
            catch_up(
                &self.core,
                interests
                    .iter()
                    .map(|interest| &interest.consumer)
                    .collect(),
            )
            .await
            .map(|()| in_force)
        })
    }

    pub(crate) fn hold(self: &Arc<Self>, interest: Arc<Interest>, in_force: Timestamp) -> InForce {
        let id = columns::token();
        lock(&self.running).workers.insert(
            id,
            Held {
                interest,
                in_force,
                version: None,
            },
        );
        InForce {
            subscriber: self.clone(),
            id,
        }
    }

    pub(crate) async fn keep_up(&self) {
        let defence = Throttle::new(DEFEND_EVERY);
        let warning = Throttle::new(Duration::from_mins(1));
        let mut contested_since = HashMap::new();
        loop {
            sleep(CHECK_EVERY).await;
            let check = async {
                self.check(|_, _| true).await?;
                if defence.admit() {
                    within(PATIENCE, self.defend(&mut contested_since)).await
                } else {
                    Ok(())
                }
            };
            if let Err(error) = check.await
                && warning.admit()
            {
                tracing::warn!(%error, "could not check the workers' subscriptions; trying again");
            }
        }
    }

    async fn check(&self, is_chosen: impl Fn(i64, &Held) -> bool) -> Result<(), Error> {
        let _changing = self.changing.lock().await;
        self.restore(self.held(is_chosen)).await
    }

    fn held(&self, is_chosen: impl Fn(i64, &Held) -> bool) -> Vec<(i64, Held)> {
        let running = lock(&self.running);
        let is_latest = |Held { interest, .. }: &Held| {
            !interest.is_whole()
                || running
                    .latest
                    .get(&interest.consumer)
                    .is_none_or(|latest| latest == interest)
        };
        let chosen = running
            .workers
            .iter()
            .filter(|(id, held)| is_chosen(**id, held) && is_latest(held));
        chosen.map(|(id, held)| (*id, held.clone())).collect()
    }

    /// Adds again whatever the chosen workers have lost, and fills the gap.
    #[inline(never)]
    fn restore(&self, mut chosen: Vec<(i64, Held)>) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(async move {
            if chosen.is_empty() {
                return Ok(());
            }
            chosen.sort_by_key(|(_, held)| held.in_force);
            let (routing, now) = within(PATIENCE, self.core.router.read(&self.core.db)).await?;
            let unchecked: Vec<_> = chosen
                .iter()
                .map(|(_, held)| held)
                .filter(|held| held.version != routing.version)
                .collect();
            for Held { interest, .. } in unchecked
                .iter()
                .filter(|held| held.interest.missing(&routing).next().is_some())
            {
                let consumer = interest.consumer.name();
                tracing::warn!(
                    consumer,
                    "a running worker's subscription was replaced or lost; adding it again, with the events that it missed"
                );
            }
            if !unchecked.is_empty() {
                let restore = |routing: &Routing, _| {
                    let mut change = Change::default();
                    unchecked
                        .iter()
                        .for_each(|held| change.restore(&held.interest, routing, held.in_force));
                    change
                };
                within(PATIENCE, change(&self.core, restore)).await?;
                self.fill_gap(&unchecked).await?;
                catch_up(
                    &self.core,
                    unchecked
                        .iter()
                        .map(|held| &held.interest.consumer)
                        .collect(),
                )
                .await?;
            }
            let mut running = lock(&self.running);
            for (id, _) in &chosen {
                running
                    .workers
                    .entry(*id)
                    .and_modify(|held| (held.in_force, held.version) = (now, routing.version));
            }
            Ok(())
        })
    }

    /// Gives these workers the events since their last check. What is stored now cannot tell
    /// whether their subscriptions were in force all that time, so this goes by their own.
    async fn fill_gap(&self, workers: &[&Held]) -> Result<(), Error> {
        let mut own = Vec::new();
        for Held {
            interest, in_force, ..
        } in workers
        {
            let starts_at = interest.since.max(Some(*in_force));
            let row = |subscription| Stored::new(subscription, starts_at, None);
            own.extend(interest.subscriptions.iter().cloned().map(row));
        }
        let own = Routing::new(0, own, Vec::new());
        let since = workers.iter().map(|held| held.in_force).min();
        let takers = |Found { event, .. }: &Found| {
            own.takers(
                &event.scope,
                &event.identity,
                event.origin,
                event.received_at,
            )
        };
        give_missing_jobs(
            &self.core,
            &since.into_iter().fold(Filter::new(), Filter::since),
            takers,
        )
        .await
    }

    /// `contested_since` has when each rival was first seen. Its holder needs as long to see that
    /// it has one.
    async fn defend(&self, contested_since: &mut HashMap<i64, Instant>) -> Result<(), Error> {
        let held = self.held(|_, _| true);
        if held.is_empty() {
            return Ok(());
        }
        let (routing, _) = self.core.router.read(&self.core.db).await?;
        let (mut own, mut rivals) = (Vec::new(), HashMap::new());
        for (_, Held { interest, .. }) in &held {
            let (ours, others): (Vec<_>, Vec<_>) = routing
                .stored_of(&interest.consumer)
                .partition(|stored| interest.subscriptions.contains(&stored.subscription));
            own.extend(
                ours.iter()
                    .filter(|_| !others.is_empty())
                    .map(|stored| stored.id),
            );
            let caught_up = interest.rivals(&routing).filter(|rival| !rival.is_behind());
            let since = |id| {
                contested_since
                    .get(&id)
                    .copied()
                    .unwrap_or_else(Instant::now)
            };
            rivals.extend(caught_up.map(|rival| (rival.id, since(rival.id))));
        }
        *contested_since = rivals;
        if own.is_empty() {
            return Ok(());
        }
        let old: Vec<_> = contested_since
            .iter()
            .filter(|(_, since)| since.elapsed() > UNDEFENDED_AFTER)
            .map(|(id, _)| *id)
            .collect();
        let mut tx = self.core.db.begin(Purpose::Dispatch).await?;
        tx.run(defend_subscriptions(tx.now(), &own)).await?;
        let undefended = tx
            .all(undefended_subscriptions(tx.now(), UNDEFENDED_AFTER, &old))
            .await?;
        if !undefended.is_empty() {
            tx.run(remove_subscriptions(&undefended)).await?;
            Router::note_change(&mut tx).await?;
        }
        tx.commit().await
    }
}

impl InForce {
    /// Fills any gap that has opened since the last check. A database that is down must not hold up
    /// a shutdown.
    pub(crate) async fn release(self) {
        let _ = within(
            Duration::from_secs(2),
            self.subscriber.check(|id, _| id == self.id),
        )
        .await;
    }
}

impl Drop for InForce {
    fn drop(&mut self) {
        lock(&self.subscriber.running).workers.remove(&self.id);
    }
}

/// Gives these consumers the past events that their subscriptions still await. Any number of
/// processes may do this at once.
async fn catch_up(core: &Core, consumers: Vec<&Consumer>) -> Result<(), Error> {
    let routing = &*within(PATIENCE, core.router.read(&core.db)).await?.0;
    for stored in Vec::from_iter(
        consumers
            .into_iter()
            .flat_map(|consumer| routing.stored_of(consumer)),
    ) {
        let Some(since) = stored.behind_since.filter(|_| stored.is_behind()) else {
            continue;
        };
        let subscription = &stored.subscription;
        // A provider with a subscription of its own has been handled before.
        let is_handled = |found: &Found| {
            let is_its_own = |own: &Subscription| {
                own.provider.as_deref() == Some(found.event.scope.provider())
                    && own.overlaps(subscription)
            };
            since == Timestamp::MIN
                && subscription.provider.is_none()
                && routing
                    .subscriptions_of(&subscription.consumer)
                    .any(is_its_own)
        };
        let filter = subscription
            .provider
            .iter()
            .fold(Filter::new().since(since), Filter::provider);
        let takers = |found: &Found| {
            let StoredEvent {
                scope,
                identity,
                origin,
                ..
            } = &*found.event;
            if found.jobs.is_empty() && scope.environment() == Environment::Sandbox {
                core.router.explain_unrouted(routing, scope);
            }
            let takes = subscription.takes(scope, identity, *origin) && !is_handled(found);
            Vec::from_iter(takes.then(|| subscription.taker()))
        };
        give_missing_jobs(core, &filter, takers).await?;
        let mut tx = core.db.begin(Purpose::Write).await?;
        Router::note_change(&mut tx).await?;
        tx.run(caught_up(stored.id)).await?;
        tx.commit().await?;
        core.wake(Wake::Changed);
    }
    Ok(())
}

/// Gives each event that the filter chooses a job of each of its `takers` that has had none.
async fn give_missing_jobs<'a>(
    core: &Core,
    filter: &Filter,
    takers: impl Fn(&Found) -> Vec<Taker<'a>>,
) -> Result<(), Error> {
    let mut scan = Scan::new(&core.db, filter, ScanOrder::OldestFirst, BATCH).await?;
    let mut has_given = false;
    while !scan.is_over() {
        let mut jobs = Vec::new();
        for found in scan.step().await? {
            jobs.extend(
                takers(&found)
                    .into_iter()
                    .filter_map(|taker| found.missing_job(taker)),
            );
        }
        for jobs in jobs.chunks(BATCH) {
            let mut tx = core.begin_locked(BODIES).await?;
            give_jobs(&mut tx, jobs).await?;
            tx.commit_and_rest().await?;
            has_given = true;
        }
    }
    if has_given {
        core.wake(Wake::Changed);
    }
    Ok(())
}

/// Adds those of these jobs that are missing, and returns their events. Call it under the lock on
/// [`BODIES`].
pub(super) async fn give_jobs(tx: &mut Tx, jobs: &[NewJob]) -> Result<Vec<EventId>, Error> {
    let given = tx.all(add_missing_jobs(tx.now(), jobs)).await?;
    tx.run(remove_overlooked(&given)).await.map(|()| given)
}
