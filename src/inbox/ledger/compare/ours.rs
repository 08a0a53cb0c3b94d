//! Finds the stored payments that a comparison needs.

use std::collections::{BTreeSet, HashMap};

use jiff::Timestamp;

use super::judge::{Pair, Theirs};
use crate::delivery::Scope;
use crate::inbox::admin::BATCH;
use crate::inbox::ledger::batch::names;
use crate::inbox::ledger::name::Name;
use crate::inbox::ledger::tables::{PaymentRow, from_json, payments_by_id, reports_of_payments};
use crate::inbox::store::{Db, rows, statements};
use crate::inbox::{Error, PaymentId};
use crate::payments::{Evidence, PaymentState};

statements! {
    fn holders_of_names(names: &[Name]) -> Holder;
    fn payments_paid_after(scope: &Scope, time: Timestamp, id: PaymentId, end: Timestamp, limit: usize) -> PaymentRow;
}

rows! {
    struct Holder {
        name: Name,
        payment_id: PaymentId,
    }
}

/// One of our payments.
#[derive(Clone)]
pub(super) struct Ours {
    pub(super) id: PaymentId,
    pub(super) state: PaymentState,
    pub(super) changed_at: Timestamp,
}

impl Ours {
    pub(super) fn read(row: &PaymentRow) -> Result<Self, Error> {
        Ok(Self {
            id: row.id,
            state: from_json(&row.state, "payment")?,
            changed_at: row.changed_at,
        })
    }

    pub(super) fn has_paid(&self) -> bool {
        self.state
            .paid()
            .is_some_and(|paid| !paid.amount().is_zero())
    }
}

/// Finds our payments that have any name of each of theirs, whatever their time. Each is paired
/// with the first of those, which is one that has been paid if any has.
pub(super) async fn pairs(
    db: &Db,
    scope: &Scope,
    all: &[&Theirs],
) -> Result<Vec<(Pair, Vec<Ours>)>, Error> {
    let names_of =
        |theirs: &&Theirs| Vec::from_iter(theirs.evidence.iter().flat_map(|one| names(scope, one)));
    let names: Vec<_> = all.iter().map(names_of).collect();
    let holders = holders(db, &names.concat()).await?;
    let rows = db
        .browse(payments_by_id(&Vec::from_iter(holders.values().copied())))
        .await?;
    let stored = rows
        .iter()
        .map(|row| Ok((row.id, Ours::read(row)?)))
        .collect::<Result<HashMap<_, _>, Error>>()?;
    let find = |names: &Vec<Name>| {
        let ids: BTreeSet<_> = names.iter().filter_map(|name| holders.get(name)).collect();
        let mut ours: Vec<_> = ids
            .into_iter()
            .filter_map(|id| stored.get(id))
            .cloned()
            .collect();
        ours.sort_by_key(|ours| !ours.has_paid());
        ours
    };
    let found: Vec<_> = names.iter().map(find).collect();

    let partial = all
        .iter()
        .zip(&found)
        .filter(|(theirs, _)| theirs.is_partial());
    let ids: Vec<_> = partial
        .filter_map(|(_, ours)| Some(ours.first()?.id))
        .collect();
    let reports = reports(db, &ids).await?;
    let pair = |(theirs, ours): (&&Theirs, Vec<Ours>)| {
        let (id, state) = ours.first().map(|first| (first.id, &first.state)).unzip();
        let reports = id
            .and_then(|id| reports.get(&id))
            .map_or(&[][..], Vec::as_slice);
        (Pair::new(scope, theirs, state, id, reports), ours)
    };
    Ok(all.iter().zip(found).map(pair).collect())
}

pub(super) async fn holders(db: &Db, names: &[Name]) -> Result<HashMap<Name, PaymentId>, Error> {
    Ok(db
        .browse(holders_of_names(names))
        .await?
        .into_iter()
        .map(|row| (row.name, row.payment_id))
        .collect())
}

pub(super) async fn reports(
    db: &Db,
    ids: &[PaymentId],
) -> Result<HashMap<PaymentId, Vec<Evidence>>, Error> {
    let mut reports = HashMap::<_, Vec<_>>::new();
    for row in db.browse(reports_of_payments(ids)).await? {
        reports
            .entry(row.payment_id)
            .or_default()
            .push(from_json(&row.evidence, "report")?);
    }
    Ok(reports)
}

/// The next few payments whose money moved before `end`, in the order of that time and their
/// numbers.
pub(super) async fn paid_after(
    db: &Db,
    scope: &Scope,
    (time, id): (Timestamp, PaymentId),
    end: Timestamp,
) -> Result<Vec<PaymentRow>, Error> {
    db.browse(payments_paid_after(scope, time, id, end, BATCH))
        .await
}

/// A set of payments, as a bit for each number. They are numbered with no gaps.
#[derive(Default)]
pub(super) struct PaymentSet(Vec<u64>);

impl PaymentSet {
    /// Returns whether it is new to the set.
    pub(super) fn insert(&mut self, id: PaymentId) -> bool {
        let number = id.0.unsigned_abs();
        let (word, bit) = ((number / 64) as usize, 1 << (number % 64));
        self.0.resize(self.0.len().max(word + 1), 0);
        let is_new = self.0[word] & bit == 0;
        self.0[word] |= bit;
        is_new
    }
}
