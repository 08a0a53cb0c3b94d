//! For which accounts the provider's API can be asked, by this process or by another.

use std::collections::{HashMap, HashSet};
use std::sync::Mutex;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

use crate::delivery::Scope;
use crate::inbox::Error;
use crate::inbox::store::{
    Db, FromRow, Purpose, Row, Text, TextOrAny, Tx, columns, parameters, statements, text,
};
use crate::util::lock;

/// A client that has not run for this long is taken to have been removed. A restart or a deploy
/// takes far less.
pub(super) const FORGOTTEN_AFTER: Duration = Duration::from_hours(1);

statements! {
    fn note_clients(now: Timestamp, clients: &[NewClient]) -> ();
    fn clients_of_accounts(seen_after: Timestamp, accounts: &[TextOrAny]) -> ClientScope;
    fn question_doubtful_payments(kind: &str, now: Timestamp, provider: Text, environment: TextOrAny, account: TextOrAny) -> ();
}

/// The kind of subject of a question's watch. Its subject is a [`PaymentId`].
pub(crate) const QUESTION: &str = "@payment";

parameters! {
    struct NewClient {
        provider: Text,
        environment: TextOrAny,
        account: TextOrAny,
    }
}

/// Whose payments a reconciler can ask about.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum ClientScope {
    One(Scope),
    /// Every account of the provider with this name, as far as a look-up finds clients.
    Any(String),
}

/// This process's clients, each with when it was last configured or running.
#[derive(Default)]
pub(crate) struct Clients(Mutex<HashMap<ClientScope, Instant>>);

impl Clients {
    /// This process knows at once, so a worker that starts before the reconciler books nothing
    /// unasked.
    pub(crate) fn add(&self, client: ClientScope) {
        lock(&self.0).insert(client, Instant::now());
    }

    /// Tells other processes too, and asks about the doubtful payments of a client that is new. A
    /// running reconciler repeats it.
    pub(crate) async fn announce(&self, db: &Db, clients: &[ClientScope]) -> Result<(), Error> {
        if clients.is_empty() {
            return Ok(());
        }
        clients.iter().for_each(|client| self.add(client.clone()));
        let mut rows: Vec<_> = clients.iter().map(ClientScope::row).collect();
        // Replicas then lock the rows in one order.
        rows.sort_by_cached_key(|row| {
            (
                row.account.0.clone(),
                row.provider.0.clone(),
                row.environment.0.clone(),
            )
        });
        let mut tx = db.begin(Purpose::Write).await?;
        let known = stored(
            &mut tx,
            rows.iter().map(|row| row.account.clone()).collect(),
        )
        .await?;
        tx.run(note_clients(tx.now(), &rows)).await?;
        for NewClient {
            provider,
            environment,
            account,
        } in clients
            .iter()
            .filter(|one| !known.contains(one))
            .map(ClientScope::row)
        {
            tx.run(question_doubtful_payments(
                QUESTION,
                tx.now(),
                provider,
                environment,
                account,
            ))
            .await?;
        }
        tx.commit().await
    }

    /// Those of these scopes that have a client.
    pub(super) async fn among(
        &self,
        tx: &mut Tx,
        mut scopes: HashSet<Scope>,
    ) -> Result<HashSet<Scope>, Error> {
        if scopes.is_empty() {
            return Ok(scopes);
        }
        let accounts = scopes
            .iter()
            .map(|scope| Some(scope.account().unwrap_or_default().to_owned()));
        let stored = stored(tx, accounts.chain([None]).map(TextOrAny).collect()).await?;
        let own = lock(&self.0);
        let exists = |one| {
            stored.contains(&one)
                || own
                    .get(&one)
                    .is_some_and(|seen| seen.elapsed() < FORGOTTEN_AFTER)
        };
        scopes.retain(|scope| {
            exists(ClientScope::One(scope.clone()))
                || exists(ClientScope::Any(scope.provider().into()))
        });
        Ok(scopes)
    }
}

async fn stored(tx: &mut Tx, accounts: Vec<TextOrAny>) -> Result<HashSet<ClientScope>, Error> {
    let since = tx
        .now()
        .saturating_sub(FORGOTTEN_AFTER)
        .unwrap_or(Timestamp::MIN);
    Ok(tx
        .all(clients_of_accounts(since, &accounts))
        .await?
        .into_iter()
        .collect())
}

impl ClientScope {
    fn row(&self) -> NewClient {
        let (provider, environment, account) = match self {
            Self::One(scope) => (
                scope.provider(),
                Some(scope.environment().as_str()),
                Some(scope.account().unwrap_or_default()),
            ),
            Self::Any(provider) => (provider.as_str(), None, None),
        };
        let [environment, account] =
            [environment, account].map(|name| TextOrAny(name.map(str::to_owned)));
        NewClient {
            provider: text(provider),
            environment,
            account,
        }
    }
}

impl FromRow for ClientScope {
    fn from_row(row: &Row) -> Result<Self, Error> {
        Ok(match row.get("account")? {
            TextOrAny(None) => Self::Any(row.get::<Text>("provider")?.0),
            TextOrAny(Some(_)) => Self::One(columns::scope(row)?),
        })
    }
}
