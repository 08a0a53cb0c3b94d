//! An expectation as the ledger keeps it.

use std::collections::BTreeSet;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::name::Name;
use super::tables::{ExpectationRow, NewExpectationRow, from_json, to_json};
use crate::delivery::{Environment, Scope};
use crate::inbox::Error;
use crate::inbox::admin::BATCH;
use crate::inbox::store::{Tx, statements};
use crate::payments::{Expected, KnownBy, Money, PaymentKind};
use crate::util::CENTURY;

statements! {
    pub(super) fn new_expectations(limit: usize) -> NewExpectationRow;
    fn remove_new_expectations(ids: &[i64]) -> ();
}

/// An expectation as it is stored.
#[derive(Serialize, Deserialize)]
struct Stored {
    provider: String,
    environment: Environment,
    account: String,
    kind: PaymentKind,
    known_by: KnownBy,
    /// Empty once it has been redacted.
    name: String,
    money: Money,
    within: Option<Duration>,
    connected_account: Option<String>,
    /// The consumers that have been told to fulfil it.
    fulfilled_by: BTreeSet<String>,
}

/// An expectation, which any number of payments can count towards.
pub(super) struct Order {
    pub(super) expected: Expected,
    /// When it was first stated.
    pub(super) stated_at: Timestamp,
    pub(super) stored: Option<ExpectationRow>,
    pub(super) has_come: bool,
    pub(super) fulfilled_by: BTreeSet<String>,
}

pub(super) fn encode(expected: &Expected, fulfilled_by: BTreeSet<String>) -> String {
    let Expected {
        scope,
        kind,
        known_by,
        name,
        money,
        within,
        connected_account,
    } = expected.clone();
    let provider = scope.provider().to_owned();
    let account = scope.account().unwrap_or_default().to_owned();
    let environment = scope.environment();
    to_json(&Stored {
        provider,
        environment,
        account,
        kind,
        known_by,
        name,
        money,
        within,
        connected_account,
        fulfilled_by,
    })
}

pub(super) fn decode(json: &str) -> Result<(Expected, BTreeSet<String>), Error> {
    let Stored {
        provider,
        environment,
        account,
        kind,
        known_by,
        name,
        money,
        within,
        connected_account,
        fulfilled_by,
    } = from_json(json, "expectation")?;
    let scope = Scope::new(&provider)
        .with_environment(environment)
        .with_account(&account);
    Ok((
        Expected {
            scope,
            kind,
            known_by,
            name,
            money,
            within,
            connected_account,
        },
        fulfilled_by,
    ))
}

impl Order {
    pub(super) fn new(expected: &Expected, stated_at: Timestamp) -> Self {
        Self {
            expected: expected.clone(),
            stated_at,
            stored: None,
            has_come: false,
            fulfilled_by: BTreeSet::new(),
        }
    }

    pub(super) fn load(row: ExpectationRow) -> Result<Self, Error> {
        let (expected, fulfilled_by) = decode(&row.expected)?;
        Ok(Self {
            expected,
            stated_at: row.stated_at,
            stored: Some(row),
            has_come: false,
            fulfilled_by,
        })
    }

    pub(super) fn is_redacted(&self) -> bool {
        self.expected.name.is_empty()
    }

    pub(super) fn due_at(&self) -> Option<Timestamp> {
        self.stated_at
            .checked_add(self.expected.within?.min(CENTURY))
            .ok()
    }

    pub(super) fn row(&self, name: Name, now: Timestamp) -> ExpectationRow {
        let check_at = self.due_at().filter(|due| *due > now && !self.has_come);
        ExpectationRow {
            name,
            expected: encode(&self.expected, self.fulfilled_by.clone()),
            stated_at: self.stated_at,
            check_at,
        }
    }
}

/// Takes some of the expectations that applications have stated, oldest first.
pub(super) async fn take_stated(tx: &mut Tx) -> Result<Vec<(Expected, Timestamp)>, Error> {
    let rows = tx.all(new_expectations(BATCH)).await?;
    tx.run(remove_new_expectations(&Vec::from_iter(
        rows.iter().map(|row| row.id),
    )))
    .await?;
    rows.iter()
        .map(|row| Ok((decode(&row.expected)?.0, row.stated_at)))
        .collect()
}
