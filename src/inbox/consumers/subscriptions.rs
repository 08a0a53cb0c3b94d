//! Brings the stored subscriptions in line with what workers ask for.

use jiff::Timestamp;

use super::routing::Stored;
use super::{Feed, Router, Routing, Subscription};
use crate::inbox::Error;
use crate::inbox::core::Core;
use crate::inbox::store::{Consumer, Purpose, Tx, retrying, statements};

statements! {
    fn add_consumer(consumer: &Consumer, now: Timestamp) -> ();
    fn add_subscription(subscription: Subscription, starts_at: Option<Timestamp>, behind_since: Option<Timestamp>, now: Timestamp) -> ();
    pub(super) fn remove_subscriptions(ids: &[i64]) -> ();
    fn adopt_jobs(consumer: &Consumer, destination: i64) -> ();
    pub(super) fn keep_places(consumer: &Consumer) -> ();
}

/// Whether a job that is waiting for a retry holds up the later ones of its subject.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum RetryOrder {
    Overtaking,
    Strict,
}

/// All that one worker subscribes to.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Interest {
    pub(crate) consumer: Consumer,
    pub(crate) subscriptions: Vec<Subscription>,
    /// Where a consumer starts that is new to a provider.
    pub(crate) since: Option<Timestamp>,
    pub(crate) order: RetryOrder,
}

/// Rows to add and to remove.
#[derive(Default)]
pub(super) struct Change {
    added: Vec<Stored>,
    removed: Vec<i64>,
    /// Consumers whose jobs have no destination yet, each with its first.
    adopted: Vec<(Consumer, i64)>,
}

impl Interest {
    /// A destination or a worker of payments is all of its consumer, where a handler of events
    /// leaves the other providers to other workers.
    pub(super) fn is_whole(&self) -> bool {
        self.destination().is_some()
            || self
                .subscriptions
                .iter()
                .any(|own| own.feed == Feed::Changes)
    }

    fn destination(&self) -> Option<i64> {
        self.subscriptions.first()?.destination
    }

    pub(super) fn missing<'a>(
        &'a self,
        routing: &'a Routing,
    ) -> impl Iterator<Item = &'a Subscription> {
        self.subscriptions.iter().filter(|wanted| {
            routing
                .subscriptions_of(&self.consumer)
                .all(|stored| stored != *wanted)
        })
    }

    /// The stored subscriptions that say something else about the same events.
    pub(super) fn rivals<'a>(
        &'a self,
        routing: &'a Routing,
    ) -> impl Iterator<Item = &'a Stored> + Clone {
        routing.stored_of(&self.consumer).filter(
            |Stored {
                 subscription: stored,
                 ..
             }| {
                let is_part_of = |wanted: &Subscription| {
                    wanted == stored
                        || *wanted
                            == Subscription {
                                provider: None,
                                ..stored.clone()
                            }
                };
                !self.subscriptions.iter().any(is_part_of)
                    && (self.is_whole()
                        || self
                            .subscriptions
                            .iter()
                            .any(|wanted| wanted.overlaps(stored)))
            },
        )
    }
}

impl Change {
    pub(super) fn unsubscribe(consumer: &Consumer, routing: &Routing) -> Self {
        Self {
            removed: routing
                .stored_of(consumer)
                .map(|stored| stored.id)
                .collect(),
            ..Self::default()
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.added.is_empty() && self.removed.is_empty()
    }

    /// Puts a starting worker's subscriptions in the place of their rivals.
    pub(super) fn replace(&mut self, interest: &Interest, routing: &Routing, now: Timestamp) {
        let rivals = interest.rivals(routing);
        let stored = routing.stored_of(&interest.consumer);
        for wanted in interest.missing(routing) {
            let known: Vec<_> = stored
                .clone()
                .filter(|old| old.subscription.overlaps(wanted))
                .collect();
            let is_default = interest.consumer.name().is_none();
            // Only a consumer that is new to a provider starts in the past. Otherwise, widening a
            // filter would replay.
            let is_new_to_others = wanted.provider.is_none()
                && known.iter().all(|old| old.subscription.provider.is_some());
            if known.is_empty() || is_default && is_new_to_others {
                let since = interest.since.or(is_default.then_some(Timestamp::MIN));
                let starts_at = since.filter(|since| *since > now);
                let behind_since = since.filter(|since| *since <= now);
                self.added
                    .push(Stored::new(wanted.clone(), starts_at, behind_since));
                // The providers that it has handled keep rows of their own, which the catch-up
                // leaves alone.
                for old in known
                    .iter()
                    .filter(|old| rivals.clone().any(|rival| rival.id == old.id))
                {
                    let own = Subscription {
                        provider: old.subscription.provider.clone(),
                        ..wanted.clone()
                    };
                    self.added.push(Stored::new(own, None, old.behind_since));
                }
            } else {
                let starts_at = known.iter().filter_map(|old| old.starts_at).min();
                let behind_since = known.iter().filter_map(|old| old.behind_since).min();
                self.added
                    .push(Stored::new(wanted.clone(), starts_at, behind_since));
            }
        }
        if rivals
            .clone()
            .any(|old| old.subscription.destination.is_none())
        {
            self.adopted.extend(
                interest
                    .destination()
                    .map(|destination| (interest.consumer.clone(), destination)),
            );
        }
        self.removed.extend(rivals.map(|old| old.id));
    }

    /// Adds what a running worker has lost since it was last `in_force`, beside whatever took its
    /// place.
    pub(super) fn restore(&mut self, interest: &Interest, routing: &Routing, in_force: Timestamp) {
        let starts_at = interest.since.filter(|since| *since > in_force);
        for subscription in interest.missing(routing) {
            if self
                .added
                .iter()
                .all(|added| added.subscription != *subscription)
            {
                // A consumer of payments is told of all that it has missed in any case.
                let behind_since =
                    (subscription.feed != Feed::Changes).then(|| starts_at.unwrap_or(in_force));
                self.added
                    .push(Stored::new(subscription.clone(), starts_at, behind_since));
            }
        }
    }

    async fn apply(self, tx: &mut Tx) -> Result<(), Error> {
        let now = tx.now();
        for Stored {
            subscription,
            starts_at,
            behind_since,
            ..
        } in self.added
        {
            tx.run(add_consumer(&subscription.consumer, now)).await?;
            tx.run(add_subscription(subscription, starts_at, behind_since, now))
                .await?;
        }
        for (consumer, destination) in self.adopted {
            tx.run(adopt_jobs(&consumer, destination)).await?;
        }
        tx.run(remove_subscriptions(&self.removed)).await?;
        Router::note_change(tx).await
    }
}

/// Applies the change that `plan` makes of the routing, in one transaction, and returns a time at
/// which it was in force.
pub(super) async fn change(
    Core { db, router, .. }: &Core,
    plan: impl Fn(&Routing, Timestamp) -> Change + Sync,
) -> Result<Timestamp, Error> {
    let (routing, now) = router.read(db).await?;
    if plan(&routing, now).is_empty() {
        return Ok(now);
    }
    retrying(|| async {
        let mut tx = db.begin(Purpose::Reroute).await?;
        let (routing, now) = (router.current(&mut tx).await?, tx.now());
        plan(&routing, now).apply(&mut tx).await?;
        tx.commit().await.map(|()| now)
    })
    .await
}

#[cfg(test)]
mod tests {
    use super::super::routing::tests::{routing, subscription};
    use super::*;

    const NOW: Timestamp = Timestamp::UNIX_EPOCH;

    /// The providers of the added rows, each with whether it starts in the past, and the ids of the
    /// removed ones.
    fn replacing(
        stored: &[Subscription],
        wanted: Subscription,
    ) -> (Vec<(Option<String>, bool)>, Vec<i64>) {
        let interest = Interest {
            consumer: wanted.consumer.clone(),
            subscriptions: vec![wanted],
            since: None,
            order: RetryOrder::Overtaking,
        };
        let mut change = Change::default();
        change.replace(&interest, &routing(stored.to_vec()), NOW);
        (
            change
                .added
                .into_iter()
                .map(|row| (row.subscription.provider, row.behind_since.is_some()))
                .collect(),
            change.removed,
        )
    }

    #[test]
    fn only_the_default_consumer_starts_from_the_beginning_and_only_once() {
        let (acme, all) = (Some("acme".to_owned()), ["*"]);
        assert_eq!(
            replacing(&[], subscription("", Some("acme"), &all)),
            (vec![(acme.clone(), true)], vec![])
        );
        assert_eq!(
            replacing(&[], subscription("named", Some("acme"), &all)),
            (vec![(acme.clone(), false)], vec![])
        );
        let narrow = [subscription("", Some("acme"), &["paid"])];
        assert_eq!(
            replacing(&narrow, subscription("", Some("acme"), &all)),
            (vec![(acme.clone(), false)], vec![0])
        );
        assert_eq!(
            replacing(&narrow, subscription("", None, &all)),
            (vec![(None, true), (acme, false)], vec![0])
        );
    }

    #[test]
    fn a_handler_leaves_other_providers_alone_and_a_destination_does_not() {
        let other = [subscription("c", Some("other"), &["*"])];
        let wanted = subscription("c", Some("acme"), &["*"]);
        assert!(replacing(&other, wanted.clone()).1.is_empty());
        assert_eq!(
            replacing(
                &other,
                Subscription {
                    destination: Some(7),
                    ..wanted
                }
            )
            .1,
            [0]
        );
    }
}
