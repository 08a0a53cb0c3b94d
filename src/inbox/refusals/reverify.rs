//! Turns the refusals that a corrected provider finds authentic into events.

use std::collections::HashSet;
use std::fmt;
use std::pin::Pin;

use super::buffer::DedupeStore;
use super::writer::delete_refusals;
use super::{KeptRefusal, check_fits, matching};
use crate::Provider;
use crate::dedupe::{ClaimOutcome, Deduplicator, Store};
use crate::delivery::{Delivery, EventKey, Payload, Scope};
use crate::inbox::admin::{ActionLog, Mode};
use crate::inbox::dedupe_store::mark_key_seen;
use crate::inbox::ingest::Inserted;
use crate::inbox::store::{FromRow, Row, columns, rows, statements};
use crate::inbox::{ActionKind, Error, ErrorKind, Filter, Inbox, NewEvent, Operator, RefusalId};
use crate::signature::Evidence;

statements! {
    fn evidence(id: RefusalId) -> Refused;
}

rows! {
    /// All that was kept of a refused request.
    struct Refused {
        scope: Scope = columns::scope,
        evidence: Evidence = read_evidence,
        dedupe_store: DedupeStore,
    }
}

/// A pending call of [`Operator::reverify`], which runs when it is awaited.
///
/// ```
/// use tower_webhook::Provider;
/// use tower_webhook::inbox::{Error, Filter, Inbox, Reverify};
///
/// // Afriex signs for all merchants with a key that none of them has.
/// async fn recover(inbox: &Inbox, afriex: &Provider) -> Result<u64, Error> {
///     let call: Reverify = inbox.reverify(afriex, &Filter::new());
///     let result = call.every_account().await?;
///     println!("{} are left, of which {} need a store", result.left(), result.needing_store());
///     Ok(result.recovered())
/// }
/// ```
#[must_use = "nothing is verified until it is awaited"]
pub struct Reverify {
    operator: Operator,
    provider: Provider,
    filter: Filter,
    other_store: OtherStore,
    covers_every_account: bool,
}

/// What to do about refusals whose layer keeps its keys outside the inbox's database.
enum OtherStore {
    Unreachable,
    Given(Deduplicator),
    RepeatsAreSafe,
}

/// What became of the refusals that were verified again.
#[derive(Debug, Clone, Default)]
pub struct Reverified {
    recovered: u64,
    duplicates: u64,
    lookalikes: u64,
    left: u64,
    needing_store: u64,
    of_other_accounts: u64,
}

impl Reverified {
    /// How many refusals became new events.
    pub fn recovered(&self) -> u64 {
        self.recovered
    }

    /// How many refusals were authentic, but duplicated an event that was already stored or
    /// handled.
    pub fn duplicates(&self) -> u64 {
        self.duplicates
    }

    /// How many refusals were authentic, and have become [look-alikes](crate::inbox::Lookalike) of
    /// stored events. These are not run unless they are released. A dry run counts them as
    /// duplicates.
    pub fn lookalikes(&self) -> u64 {
        self.lookalikes
    }

    /// How many refusals were not recovered, and are still kept.
    pub fn left(&self) -> u64 {
        self.left
    }

    /// How many of the refusals that are [`left`](Self::left) are authentic, and need
    /// [`Reverify::store`] or [`Reverify::repeats_are_safe`].
    pub fn needing_store(&self) -> u64 {
        self.needing_store
    }

    /// How many refusals were not tried, because they are an account's and neither the provider nor
    /// the filter names one. See [`Reverify::every_account`].
    pub fn of_other_accounts(&self) -> u64 {
        self.of_other_accounts
    }
}

impl Inbox {
    /// Recovers refused deliveries once the key has been corrected. See [`Operator::reverify`].
    ///
    /// # Errors
    ///
    /// The future fails for the same reasons as that of [`Operator::reverify`].
    pub fn reverify(&self, provider: &Provider, filter: &Filter) -> Reverify {
        self.operator("").reverify(provider, filter)
    }
}

impl Operator {
    /// Verifies kept refusals again, and stores the authentic ones as events, in their order of
    /// arrival and deduplicated. It is safe to run twice, and beside the provider's own retries.
    ///
    /// The call covers the refusals of this provider's name, environment and account. If the
    /// provider has no account, it covers the one that the filter names, or else the refusals that
    /// have none. A [test event](Provider::test_when) is stored as the sandbox's. A provider that
    /// has a [URL secret](Provider::url_secret) recovers only requests that came with it.
    ///
    /// Where a layer [deduplicates](crate::WebhookLayer::deduplicate) for inline handlers, the
    /// event is claimed and marked in that store too, so that either a worker or the handler runs
    /// it, but not both. The inbox's own store is used automatically. For any other, see
    /// [`Reverify::store`].
    ///
    /// # Errors
    ///
    /// The future fails with [`Config`](ErrorKind::Config) if the provider signs nothing or the
    /// filter has a condition that only events meet, and with [`Database`](ErrorKind::Database) or
    /// [`Timeout`](ErrorKind::Timeout) if the database or the store fails. Events that were
    /// recovered before the failure stay stored.
    pub fn reverify(&self, provider: &Provider, filter: &Filter) -> Reverify {
        let (operator, provider, filter) = (self.clone(), provider.clone(), filter.clone());
        Reverify {
            operator,
            provider,
            filter,
            other_store: OtherStore::Unreachable,
            covers_every_account: false,
        }
    }
}

impl Reverify {
    /// Names the layer's deduplication store, where that is not the inbox's own.
    ///
    /// If the process dies between storing an event and marking it there, the provider's retry can
    /// still run inline.
    pub fn store(self, store: impl Store) -> Self {
        Self {
            other_store: OtherStore::Given(Deduplicator::new(store)),
            ..self
        }
    }

    /// Recovers events without marking them in the layer's store. An event may then run both inline
    /// and in a worker.
    pub fn repeats_are_safe(self) -> Self {
        Self {
            other_store: OtherStore::RepeatsAreSafe,
            ..self
        }
    }

    /// Tries the key on every account's refusals, if neither the provider nor the filter names an
    /// account. Each becomes an event of the account that it was sent to.
    ///
    /// This is for a key that only the provider can sign with. A merchant can sign with its own
    /// secret, and send the result to another merchant's URL.
    pub fn every_account(self) -> Self {
        Self {
            covers_every_account: true,
            ..self
        }
    }

    async fn run(self) -> Result<Reverified, Error> {
        let (inbox, scope) = (&self.operator.inbox, self.provider.scope());
        check_fits(&self.filter)?;
        if self.provider.scheme().is_unsigned() {
            return Err(Error::config(
                "this provider signs nothing, so it cannot tell which refusals are authentic",
            ));
        }
        let Some(filter) = self.operator.narrowed(&self.filter).within(scope) else {
            return Ok(Reverified::default());
        };
        inbox.flush().await;

        let action = self.operator.begin_action(ActionKind::Reverify);
        let mut recovery = Recovery {
            call: &self,
            action,
            foreseen: HashSet::new(),
        };
        let mut total = Reverified::default();
        let mut refusals = matching(inbox.db(), &filter).await?;
        if filter.account.is_none() && !self.covers_every_account {
            let of_any_account = refusals.len();
            refusals = matching(inbox.db(), &filter.account("")).await?;
            total.of_other_accounts = of_any_account.saturating_sub(refusals.len()) as u64;
        }
        self.operator.progress.expect(refusals.len());
        for KeptRefusal { id, .. } in refusals {
            match recovery.recover(id).await? {
                Fate::Recovered => total.recovered += 1,
                Fate::Duplicate => total.duplicates += 1,
                Fate::Lookalike => total.lookalikes += 1,
                Fate::Left => total.left += 1,
                Fate::NeedsStore => total.needing_store += 1,
                Fate::Gone => {}
            }
            self.operator.progress.advance(1);
        }
        Ok(Reverified {
            left: total.left + total.needing_store,
            ..total
        })
    }
}

impl IntoFuture for Reverify {
    type Output = Result<Reverified, Error>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.run())
    }
}

impl fmt::Debug for Reverify {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reverify")
            .field("provider", &self.provider)
            .field("filter", &self.filter)
            .finish_non_exhaustive()
    }
}

/// What has become of one refusal.
enum Fate {
    Recovered,
    Duplicate,
    Lookalike,
    Left,
    NeedsStore,
    /// A concurrent call has removed the refusal.
    Gone,
}

struct Recovery<'a> {
    call: &'a Reverify,
    action: ActionLog<'a>,
    /// The keys that a dry run has met.
    foreseen: HashSet<EventKey>,
}

impl Recovery<'_> {
    async fn recover(&mut self, id: RefusalId) -> Result<Fate, Error> {
        let Reverify {
            operator,
            provider,
            other_store,
            ..
        } = self.call;
        let refused = operator.inbox.db().read(evidence(id)).await?.pop();
        let Some(Refused {
            scope,
            evidence,
            dedupe_store: place,
        }) = refused
        else {
            return Ok(Fate::Gone);
        };
        let Some(delivery) = provider.reverify(evidence, scope).await else {
            return Ok(Fate::Left);
        };

        let store = match (place, other_store) {
            (DedupeStore::Inbox, _) => Some(Deduplicator::new(operator.inbox.dedupe_store())),
            (DedupeStore::Other, OtherStore::Given(store)) => Some(store.clone()),
            (DedupeStore::Other, OtherStore::Unreachable) => return Ok(Fate::NeedsStore),
            (DedupeStore::Other, OtherStore::RepeatsAreSafe) | (DedupeStore::None, _) => None,
        };
        let store = store.filter(|store| store.applies_to(&delivery));
        if operator.mode == Mode::DryRun {
            return self.foresee(&delivery, store).await;
        }
        let Some(store) = store else {
            return self.store(id, &delivery, &[]).await;
        };
        match store.claim(&delivery).await.map_err(store_failed)? {
            ClaimOutcome::InFlight => Ok(Fate::Left),
            ClaimOutcome::Seen => {
                let deleted = operator
                    .inbox
                    .db()
                    .write(|_| delete_refusals(&[id]))
                    .await?;
                Ok(if deleted.is_empty() {
                    Fate::Gone
                } else {
                    Fate::Duplicate
                })
            }
            ClaimOutcome::Granted(lease) => {
                let fate = self
                    .store(
                        id,
                        &delivery,
                        if place == DedupeStore::Inbox {
                            lease.keys()
                        } else {
                            &[]
                        },
                    )
                    .await;
                match fate {
                    Ok(Fate::Left | Fate::Gone) | Err(_) => lease.release().await,
                    _ if place == DedupeStore::Inbox => {}
                    _ => lease.complete(delivery.key_lifetime()).await,
                }
                fate
            }
        }
    }

    /// Deletes the refusal, stores the event and marks its `keys` as seen, all in one transaction.
    async fn store(
        &mut self,
        id: RefusalId,
        delivery: &Delivery,
        keys: &[EventKey],
    ) -> Result<Fate, Error> {
        let (inbox, event) = (&self.call.operator.inbox, NewEvent::from(delivery));
        let (mut tx, batch) = inbox.begin_with_event(&event).await?;
        if tx.all(delete_refusals(&[id])).await?.is_empty() {
            return tx.rollback().await.map(|()| Fate::Gone);
        }
        let fate = match batch.outcomes[0] {
            Inserted::Stored(event) => {
                self.action.record(&mut tx, &[event]).await?;
                Fate::Recovered
            }
            Inserted::Duplicate(_) => Fate::Duplicate,
            Inserted::Lookalike => Fate::Lookalike,
            Inserted::Contended | Inserted::Unkept => {
                return tx.rollback().await.map(|()| Fate::Left);
            }
        };
        for &key in keys {
            tx.run(mark_key_seen(key, tx.now())).await?;
        }
        tx.commit_and_rest().await?;
        inbox.0.inserted(&[&event], batch);
        Ok(fate)
    }

    async fn foresee(
        &mut self,
        delivery: &Delivery,
        store: Option<Deduplicator>,
    ) -> Result<Fate, Error> {
        let event = NewEvent::from(delivery);
        let mut is_known = !self
            .call
            .operator
            .inbox
            .would_store(&event, &mut self.foreseen)
            .await?;
        if let Some(store) = store {
            is_known |= store.has_seen(delivery).await.map_err(store_failed)?;
        }
        Ok(if is_known {
            Fate::Duplicate
        } else {
            Fate::Recovered
        })
    }
}

fn read_evidence(row: &Row) -> Result<Evidence, Error> {
    let payload = Payload::from_row(row)?;
    Ok(Evidence {
        received_at: row.get("received_at")?,
        headers: payload
            .headers()
            .map(|(name, value)| (name.clone(), value.clone()))
            .collect(),
        query: row
            .get::<Option<Vec<u8>>>("query")?
            .and_then(|query| String::from_utf8(query).ok()),
        token_digests: row.get::<Vec<u8>>("token_digests")?.as_chunks().0.to_vec(),
        body: payload.body().clone(),
    })
}

fn store_failed(error: tower::BoxError) -> Error {
    Error::new(
        ErrorKind::Database,
        format!("the deduplication store is unavailable: {error}"),
    )
}
