//! Concerns about what arrives, and what does not.

use std::time::Duration;

use jiff::Timestamp;

use super::concern::COUNT_LIMIT;
use super::{Inspection, Tally};
use crate::delivery::{Environment, Scope};
use crate::inbox::admin::tally::{LEARNT_AFTER, SHORTEST_SILENCE, SHORTEST_SILENCE_WHILE_LEARNING};
use crate::inbox::store::{Text, columns, rows, statements};
use crate::inbox::{ConcernKind, Error, Filter, Items};

/// How long a refusal or a test event stays a concern if nothing else ends that.
const RECENTLY: Duration = Duration::from_hours(24);
/// The same for a request for no known provider, which no later one can show to be mended.
const JUST_NOW: Duration = Duration::from_hours(1);

statements! {
    fn refused_accounts(account: Option<Text>, after: Timestamp) -> AccountSince;
    fn count_refusals(scope: &Scope, since: Timestamp, limit: u64) -> Tally;
    fn silent_accounts(
        account: Option<Text>, now: Timestamp, learning: Duration, shortest: Duration, shortest_while_learning: Duration,
    ) -> AccountSince;
    fn any_stray_request_of_a_provider(since: Timestamp) -> ();
    fn count_overlooked_sorts(account: Option<Text>, provider: Text) -> Tally;
    fn count_lookalikes(account: Option<Text>, limit: u64) -> Tally;
    fn count_overlooked(account: Option<Text>, limit: u64, environment: Environment, since: Timestamp) -> ProviderTally;
}

rows! {
    struct AccountSince {
        scope: Scope = columns::scope,
        since: Timestamp,
    }

    struct ProviderTally {
        provider: Text,
        tally: Tally = Tally::from_row,
    }
}

impl Inspection<'_> {
    pub(super) async fn refusals(&mut self) -> Result<(), Error> {
        let mut accounts = self
            .tx
            .all(refused_accounts(self.account(), self.ago(RECENTLY)))
            .await?;
        let since = self.ago(JUST_NOW);
        if self.account.is_none()
            && !self
                .tx
                .all(any_stray_request_of_a_provider(since))
                .await?
                .is_empty()
        {
            accounts.push(AccountSince {
                scope: Scope::new(""),
                since,
            });
        }
        for AccountSince { scope, since } in accounts {
            let tally = self
                .tx
                .one(count_refusals(&scope, since, COUNT_LIMIT))
                .await?;
            let filter = Filter::new()
                .provider(scope.provider())
                .environment(scope.environment());
            let filter = filter
                .account(scope.account().unwrap_or_default())
                .since(since);
            self.add(ConcernKind::Refusals, Items::Refusals(filter), tally);
        }
        Ok(())
    }

    pub(super) async fn silence(&mut self) -> Result<(), Error> {
        let (account, now) = (self.account(), self.tx.now());
        let silent = silent_accounts(
            account,
            now,
            LEARNT_AFTER,
            SHORTEST_SILENCE,
            SHORTEST_SILENCE_WHILE_LEARNING,
        );
        for AccountSince { scope, since } in self.tx.all(silent).await? {
            self.add(
                ConcernKind::Silence,
                Items::Account(scope),
                Tally::of(1, Some(since)),
            );
        }
        Ok(())
    }

    pub(super) async fn lookalikes(&mut self) -> Result<(), Error> {
        let tally = self
            .tx
            .one(count_lookalikes(self.account(), COUNT_LIMIT))
            .await?;
        self.add(
            ConcernKind::Lookalikes,
            Items::Events(self.filter().with_lookalikes()),
            tally,
        );
        Ok(())
    }

    pub(super) async fn overlooked_events(&mut self) -> Result<(), Error> {
        for (kind, environment, start) in [
            (
                ConcernKind::UnroutedMoney,
                Environment::Production,
                Timestamp::MIN,
            ),
            (
                ConcernKind::TestEvents,
                Environment::Sandbox,
                self.ago(RECENTLY),
            ),
        ] {
            let counts = count_overlooked(self.account(), COUNT_LIMIT, environment, start);
            for ProviderTally { provider, tally } in self.tx.all(counts).await? {
                let filter = self
                    .filter()
                    .provider(&provider.0)
                    .environment(environment)
                    .overlooked();
                // Events that a filter passes over on purpose keep coming, so a case is an account
                // and a name.
                let sorts = self
                    .tx
                    .one(count_overlooked_sorts(self.account(), provider))
                    .await?;
                if let Some(concern) = self.add(
                    kind,
                    Items::Events(filter.since(tally.since.unwrap_or(start))),
                    tally,
                ) {
                    (concern.cases, concern.latest) =
                        (sorts.amount, sorts.latest.filter(|_| kind.has_cases()));
                }
            }
        }
        Ok(())
    }
}
