//! The work that no event brings: new and overdue expectations, takeovers, and telling a new
//! consumer of the past.

use std::time::Duration;

use jiff::Timestamp;
use tokio::time::{Instant, sleep};

use super::batch::Work;
use super::name::Name;
use super::position::Positions;
use super::start::{self, Stage, starts};
use super::tables::{LOCK, PaymentRow, from_json};
use super::update::Update;
use super::{question, save};
use crate::inbox::admin::BATCH;
use crate::inbox::consumers::{Router, Subscription};
use crate::inbox::store::{PATIENCE, Purpose, fingerprint, statements, within};
use crate::inbox::{Error, Inbox, PaymentId};
use crate::payments::PaymentState;
use crate::util::{BoxFuture, Throttle, lock};

pub(super) const LOOK_EVERY: Duration = Duration::from_millis(250);

#[derive(PartialEq)]
pub(super) enum Upkeep {
    Done,
    /// A takeover waits for its predecessor's running jobs.
    Waiting,
}

statements! {
    fn payments_need_upkeep(now: Timestamp) -> ();
    fn due_expectations(now: Timestamp, limit: usize) -> Name;
    fn swept_to(subscription: i64) -> PaymentId;
    fn sweep_to(subscription: i64, payment: Option<PaymentId>) -> ();
    fn payments_after(id: PaymentId, limit: usize) -> PaymentRow;
}

pub(super) async fn keep_up(inbox: &Inbox) {
    let warning = Throttle::new(Duration::from_mins(1));
    let clearing = Throttle::new(Duration::from_mins(1));
    loop {
        let round = async {
            catch_up(inbox).await?;
            if clearing.admit() {
                within(PATIENCE, question::drop_unasked(inbox)).await
            } else {
                Ok(())
            }
        };
        if let Err(error) = round.await
            && warning.admit()
        {
            tracing::warn!(%error, "could not bring the payments up to date; trying again");
        }
        sleep(LOOK_EVERY).await;
    }
}

/// Does all that is due.
#[inline(never)]
pub(super) fn catch_up(inbox: &Inbox) -> BoxFuture<'_, Result<Upkeep, Error>> {
    Box::pin(async move {
        let db = inbox.db();
        while !within(PATIENCE, db.run(Purpose::Load, payments_need_upkeep))
            .await?
            .is_empty()
        {
            let started = Instant::now();
            let orders = within(
                PATIENCE,
                db.run(Purpose::Load, |now| due_expectations(now, BATCH)),
            )
            .await?;
            within(
                PATIENCE,
                inbox.update_payments(Work {
                    orders,
                    ..Work::default()
                }),
            )
            .await?;
            sleep(started.elapsed()).await;
        }

        let (routing, _) = within(PATIENCE, inbox.0.router.read(db)).await?;
        let (unswept, mut upkeep) = (Vec::from_iter(routing.unswept()), Upkeep::Done);
        let known = if unswept.is_empty() {
            Vec::new()
        } else {
            within(PATIENCE, db.read(starts())).await?
        };
        for (id, subscription) in unswept {
            let consumer = &subscription.consumer;
            let Some(row) = known.iter().find(|row| row.consumer == *consumer) else {
                let start = lock(&inbox.0.ledger.starts).get(consumer).cloned();
                if let Some(start) = start {
                    start::record(inbox, consumer, start).await?;
                }
                continue;
            };
            match row.advance(inbox, &routing).await? {
                Stage::Waiting => upkeep = Upkeep::Waiting,
                Stage::Reading => {}
                Stage::Started => while within(PATIENCE, sweep(inbox, id, subscription)).await? {},
            }
        }
        Ok(upkeep)
    })
}

/// Tells a new subscription's consumer of the next few stored payments, and returns whether there
/// may be more.
async fn sweep(inbox: &Inbox, id: i64, subscription: &Subscription) -> Result<bool, Error> {
    let (started, mut tx) = (Instant::now(), inbox.0.begin_locked(LOCK).await?);
    let Some(after) = tx.all(swept_to(id)).await?.pop() else {
        Router::note_change(&mut tx).await?;
        return tx.commit().await.map(|()| false);
    };
    let (rows, mut payments) = (tx.all(payments_after(after, BATCH)).await?, Vec::new());
    for row in &rows {
        let state = from_json::<PaymentState>(&row.state, "payment")?;
        let positions = from_json::<Positions>(&row.positions, "payment")?;
        let is_owed = match positions.get(&subscription.consumer) {
            Some(own) => own.seen != fingerprint(&row.state),
            None => row.is_shown,
        };
        payments.extend((is_owed && subscription.has_scope(&state.scope())).then_some(row.id));
    }
    let last = rows
        .last()
        .map(|row| row.id)
        .filter(|_| rows.len() == BATCH);
    let update = Update::new(
        &mut tx,
        inbox,
        Work {
            payments,
            ..Work::default()
        },
        &[],
    )
    .await?;
    tx.run(sweep_to(id, last)).await?;
    save::commit(tx, inbox, update).await?;
    // Another process gets SQLite's lock only if it finds it free.
    sleep(started.elapsed()).await;
    Ok(true)
}
