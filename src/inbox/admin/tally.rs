//! Counts what happens, in memory, so that counting costs a delivery or a job no write of its own.
//!
//! Each account also has a usual gap: the longest between two of its webhooks, which fades with
//! time. So a shop that rests at weekends is not silent on Sunday, and a busy one is after an hour.
//! The statement `note_accounts` keeps it up.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;

use jiff::Timestamp;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::delivery::{Environment, Scope};
use crate::inbox::Error;
use crate::inbox::store::{
    Consumer, DatabaseId, Db, Purpose, Text, TextOrAny, parameters, statements, text, word_column,
};
use crate::util::{labelled_enum, lock};

statements! {
    fn add_counts(span: Duration, now: Timestamp, counts: &[CountRow]) -> ();
    fn note_accounts(now: Timestamp, fading: Duration, learning: Duration, step: Duration, accounts: &[AccountRow<'_>]) -> ();
    fn drop_oldest_counts(span: Duration, now: Timestamp, kept_for: Duration) -> ();
}

const ACCOUNTS_PER_TRANSACTION: usize = 100;

/// A long gap shrinks to about a third in this time, so one that recurs each week is remembered.
const FADES_OVER: Duration = Duration::from_hours(14 * 24);

/// By now an account has shown its nights and a weekend.
pub(crate) const LEARNT_AFTER: Duration = Duration::from_hours(7 * 24);

/// How far one outage can raise a busy account's usual gap.
const FIRST_STEP: Duration = Duration::from_hours(2);

pub(crate) const SHORTEST_SILENCE: Duration = Duration::from_hours(1);

pub(crate) const SHORTEST_SILENCE_WHILE_LEARNING: Duration = Duration::from_hours(24);

labelled_enum! {
    /// What a [`Count`](crate::inbox::Count) counts.
    pub enum Activity {
        /// A webhook was stored as a new event.
        Received = "received",
        /// A poll, a backfill or the application stored a new event.
        Enqueued = "enqueued",
        /// A webhook was a duplicate, and nothing of it was kept.
        Duplicate = "duplicate",
        /// A webhook was a duplicate, and was kept as a look-alike.
        Lookalike = "lookalike",
        /// A layer with [`keep_refused`](crate::WebhookLayer::keep_refused) refused a request.
        Refused = "refused",
        /// A job was completed.
        Succeeded = "succeeded",
        /// An attempt failed, and the job will be tried again.
        Failed = "failed",
        /// An attempt failed, and left the job dead.
        Dead = "dead",
        /// A job was parked.
        Parked = "parked",
    }
}

word_column!(Activity by its label);

labelled_enum! {
    /// The length of the periods in which [`Inbox::counts`](crate::inbox::Inbox::counts) counts.
    pub enum Resolution {
        /// Counts per minute, which are kept for two days.
        Minute = "minute",
        /// Counts per hour, which are kept for 400 days.
        Hour = "hour",
    }
}

impl Resolution {
    pub(super) const ALL: [Self; 2] = [Self::Minute, Self::Hour];

    /// The length of one period.
    pub fn period(self) -> Duration {
        match self {
            Self::Minute => Duration::from_mins(1),
            Self::Hour => Duration::from_hours(1),
        }
    }

    pub(super) fn kept_for(self) -> Duration {
        match self {
            Self::Minute => Duration::from_hours(2 * 24),
            Self::Hour => Duration::from_hours(400 * 24),
        }
    }
}

parameters! {
    struct CountRow {
        provider: Text,
        environment: Environment,
        account: TextOrAny,
        consumer: TextOrAny,
        activity: Activity,
        amount: u64,
    }

    struct AccountRow<'a> {
        scope: &'a Scope,
        heard_ago: Option<Duration>,
        refused_ago: Option<Duration>,
    }
}

#[derive(Default)]
pub(crate) struct Tally {
    unwritten: Mutex<HashMap<Scope, AccountTally>>,
    /// Notified when there is something to write.
    pub(crate) changed: Notify,
    /// The counts that are being written, which stay here if that fails. A reader's flush waits for
    /// a write in progress, and then sees every count.
    writing: tokio::sync::Mutex<Vec<(Scope, AccountTally)>>,
}

#[derive(Default)]
struct AccountTally {
    /// The consumer is `None` for activities that belong to no job, such as receiving an event.
    amounts: HashMap<(Option<Consumer>, Activity), u64>,
    heard: Option<Instant>,
    refused: Option<Instant>,
}

impl Tally {
    pub(crate) fn add(&self, scope: &Scope, consumer: Option<&Consumer>, activity: Activity) {
        self.update(scope, |account| {
            *account
                .amounts
                .entry((consumer.cloned(), activity))
                .or_default() += 1;
            match activity {
                Activity::Received | Activity::Duplicate | Activity::Lookalike => {
                    account.heard = Some(Instant::now())
                }
                Activity::Refused => account.refused = Some(Instant::now()),
                _ => {}
            }
        });
    }

    /// Notes an authentic request, which may go to an inline handler and never reach the inbox.
    pub(crate) fn heard(&self, scope: &Scope) {
        self.update(scope, |account| account.heard = Some(Instant::now()));
    }

    /// Makes the scope's names known before its first request.
    pub(crate) fn declare(&self, scope: &Scope) {
        self.update(scope, |_| {});
    }

    fn update(&self, scope: &Scope, change: impl FnOnce(&mut AccountTally)) {
        let mut unwritten = lock(&self.unwritten);
        if unwritten.is_empty() {
            self.changed.notify_one();
        }
        change(unwritten.entry(scope.clone()).or_default());
    }

    /// Writes the buffered counts. Any that could not be written are kept for the next call.
    pub(crate) async fn flush(&self, db: &Db, database: &DatabaseId) -> Result<(), Error> {
        let mut writing = self.writing.lock().await;
        // An earlier call's leftovers are written first, so that nothing piles up here during an
        // outage.
        write(db, database, &mut writing).await?;
        writing.extend(std::mem::take(&mut *lock(&self.unwritten)));
        write(db, database, &mut writing).await
    }
}

/// Takes each account out of the list once its counts are committed.
async fn write(
    db: &Db,
    database: &DatabaseId,
    accounts: &mut Vec<(Scope, AccountTally)>,
) -> Result<(), Error> {
    while !accounts.is_empty() {
        let started = Instant::now();
        let rest = accounts.len().saturating_sub(ACCOUNTS_PER_TRANSACTION);
        let mut tx = db.begin(Purpose::Write).await?;
        // Replicas write the same rows in different orders, and would deadlock.
        tx.lock(database.lock_number(b"counts")).await?;
        let counts = count_rows(&accounts[rest..]);
        for resolution in Resolution::ALL {
            tx.run(add_counts(resolution.period(), tx.now(), &counts))
                .await?;
        }
        let named = account_rows(&accounts[rest..]);
        tx.run(note_accounts(
            tx.now(),
            FADES_OVER,
            LEARNT_AFTER,
            FIRST_STEP,
            &named,
        ))
        .await?;
        tx.commit().await?;
        accounts.truncate(rest);
        if rest > 0 {
            tokio::time::sleep(started.elapsed()).await;
        }
    }
    Ok(())
}

pub(crate) async fn drop_old_counts(db: &Db) -> Result<(), Error> {
    for resolution in Resolution::ALL {
        db.write_until_none(|now| {
            drop_oldest_counts(resolution.period(), now, resolution.kept_for())
        })
        .await?;
    }
    Ok(())
}

fn account_rows(accounts: &[(Scope, AccountTally)]) -> Vec<AccountRow<'_>> {
    let ago = |time: Option<Instant>| time.map(|time| time.elapsed());
    let named = accounts
        .iter()
        .filter(|(scope, _)| !scope.provider().is_empty());
    named
        .map(|(scope, own)| AccountRow {
            scope,
            heard_ago: ago(own.heard),
            refused_ago: ago(own.refused),
        })
        .collect()
}

/// A row for each account's count, and one for each sum over the accounts.
fn count_rows(accounts: &[(Scope, AccountTally)]) -> Vec<CountRow> {
    let mut amounts = HashMap::new();
    for (scope, tally) in accounts {
        for (counted, amount) in &tally.amounts {
            for account in [Some(scope.account().unwrap_or_default()), None] {
                *amounts
                    .entry((scope.provider(), scope.environment(), account, counted))
                    .or_default() += amount;
            }
        }
    }
    let rows = amounts.into_iter().map(
        |((provider, environment, account, (consumer, activity)), amount)| CountRow {
            provider: text(provider),
            environment,
            account: TextOrAny(account.map(str::to_owned)),
            consumer: TextOrAny(
                consumer
                    .as_ref()
                    .map(|consumer| consumer.as_str().to_owned()),
            ),
            activity: *activity,
            amount,
        },
    );
    rows.collect()
}
