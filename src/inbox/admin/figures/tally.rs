//! Counts in memory, so that counting costs a delivery or a job no write of its own.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use jiff::Timestamp;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::{Activity, Resolution, habit};
use crate::delivery::{Environment, Scope};
use crate::inbox::Error;
use crate::inbox::store::text::{Text, TextOrAny, text};
use crate::inbox::store::{Consumer, DatabaseId, Db, Purpose, columns, parameters, statements};
use crate::util::lock;

statements! {
    fn add_counts(span: Duration, now: Timestamp, counts: &[CountRow]) -> ();
    fn note_accounts(now: Timestamp, fading: Duration, learning: Duration, step: Duration, accounts: &[AccountRow]) -> ();
    fn drop_oldest_counts(span: Duration, now: Timestamp, kept_for: Duration) -> ();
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

    struct AccountRow {
        provider: Text,
        environment: Environment,
        account: Text,
        heard_ago: Option<Duration>,
        refused_ago: Option<Duration>,
    }
}

const ACCOUNTS_PER_TRANSACTION: usize = 100;

#[derive(Default)]
pub(crate) struct Tally {
    unwritten: Mutex<HashMap<Scope, AccountTally>>,
    /// Notified when there is something to write.
    pub(crate) changed: Notify,
    /// Held while writing, so that a reader's flush waits for a write in progress and then sees every count.
    writing: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct AccountTally {
    /// The consumer is `None` for activities that belong to no job, such as receiving an event.
    amounts: HashMap<(Option<Consumer>, Activity), u64>,
    heard: Option<Instant>,
    refused: Option<Instant>,
}

pub(crate) struct OpenTally<'a> {
    unwritten: MutexGuard<'a, HashMap<Scope, AccountTally>>,
    changed: &'a Notify,
    now: Instant,
}

impl OpenTally<'_> {
    pub(crate) fn add(&mut self, scope: &Scope, consumer: Option<&Consumer>, activity: Activity) {
        let now = Some(self.now);
        let account = self.account(scope);
        *account.amounts.entry((consumer.cloned(), activity)).or_default() += 1;
        match activity {
            Activity::Received | Activity::Duplicate | Activity::Lookalike => account.heard = now,
            Activity::Refused => account.refused = now,
            _ => {}
        }
    }

    /// Notes an authentic request, which may go to an inline handler and never reach the inbox.
    pub(crate) fn heard(&mut self, scope: &Scope) {
        self.account(scope).heard = Some(self.now);
    }

    /// Makes the scope's names known before its first request.
    pub(crate) fn declare(&mut self, scope: &Scope) {
        self.account(scope);
    }

    fn account(&mut self, scope: &Scope) -> &mut AccountTally {
        if self.unwritten.is_empty() {
            self.changed.notify_one();
        }
        self.unwritten.entry(scope.clone()).or_default()
    }
}

impl Tally {
    pub(crate) fn open(&self) -> OpenTally<'_> {
        OpenTally { unwritten: lock(&self.unwritten), changed: &self.changed, now: Instant::now() }
    }

    /// Writes the buffered counts. Any that could not be written are kept for the next call.
    pub(crate) async fn flush(&self, db: &Db, database: &DatabaseId) -> Result<(), Error> {
        let _writing = self.writing.lock().await;
        let mut taken =
            Taken { tally: self, accounts: std::mem::take(&mut *lock(&self.unwritten)).into_iter().collect() };
        while !taken.accounts.is_empty() {
            let (started, rest) = (Instant::now(), taken.accounts.len().saturating_sub(ACCOUNTS_PER_TRANSACTION));
            let batch = &taken.accounts[rest..];
            let mut tx = db.begin(Purpose::Write).await?;
            // Replicas write the same rows in different orders, and would deadlock.
            tx.lock(database.lock_number(b"counts")).await?;
            let counts = count_rows(batch);
            for resolution in Resolution::ALL {
                tx.run(add_counts(resolution.period(), tx.now(), &counts)).await?;
            }
            tx.run(note_accounts(
                tx.now(),
                habit::FADES_OVER,
                habit::LEARNT_AFTER,
                habit::FIRST_STEP,
                &account_rows(batch),
            ))
            .await?;
            tx.commit().await?;
            taken.accounts.truncate(rest);
            if rest > 0 {
                tokio::time::sleep(started.elapsed()).await;
            }
        }
        Ok(())
    }

    pub(crate) async fn drop_old_counts(db: &Db) -> Result<(), Error> {
        for resolution in Resolution::ALL {
            loop {
                let (started, mut tx) = (Instant::now(), db.begin(Purpose::Write).await?);
                let dropped = tx.all(drop_oldest_counts(resolution.period(), tx.now(), resolution.kept_for())).await?;
                tx.commit_and_rest(started).await?;
                if dropped.is_empty() {
                    break;
                }
            }
        }
        Ok(())
    }
}

/// Counts that are being written. On drop, the unwritten ones return to the tally.
struct Taken<'a> {
    tally: &'a Tally,
    accounts: Vec<(Scope, AccountTally)>,
}

impl Drop for Taken<'_> {
    fn drop(&mut self) {
        let mut open = self.tally.open();
        for (scope, left) in self.accounts.drain(..) {
            let account = open.account(&scope);
            left.amounts.into_iter().for_each(|(key, amount)| *account.amounts.entry(key).or_default() += amount);
            (account.heard, account.refused) = (account.heard.max(left.heard), account.refused.max(left.refused));
        }
    }
}

/// A row for each account's count, and one for each sum over the accounts.
fn count_rows(accounts: &[(Scope, AccountTally)]) -> Vec<CountRow> {
    let mut amounts = HashMap::new();
    for (scope, tally) in accounts {
        for (key, amount) in &tally.amounts {
            for account in [Some(scope.account().unwrap_or_default()), None] {
                *amounts.entry((scope.provider(), scope.environment(), account, key)).or_default() += amount;
            }
        }
    }
    let rows = amounts.into_iter().map(|((provider, environment, account, (consumer, activity)), amount)| CountRow {
        provider: text(provider),
        environment,
        account: TextOrAny(account.map(str::to_owned)),
        consumer: TextOrAny(consumer.as_ref().map(|consumer| consumer.as_str().to_owned())),
        activity: *activity,
        amount,
    });
    rows.collect()
}

fn account_rows(accounts: &[(Scope, AccountTally)]) -> Vec<AccountRow> {
    let now = Instant::now();
    let row = |(scope, tally): &(Scope, AccountTally)| AccountRow {
        provider: text(scope.provider()),
        environment: scope.environment(),
        account: columns::account(scope),
        heard_ago: tally.heard.map(|time| now - time),
        refused_ago: tally.refused.map(|time| now - time),
    };
    accounts.iter().filter(|(scope, _)| !scope.provider().is_empty()).map(row).collect()
}
