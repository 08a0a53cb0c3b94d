//! The part of a customer's erasure that lies in payments and expectations.

use std::collections::HashMap;

use super::order::{Order, decode, new_expectations};
use super::redact::redact_payments;
use super::tables::{LOCK, PaymentRow, expectations_named, from_json, reports_of_payments};
use crate::inbox::admin::{BATCH, Mode, Sought};
use crate::inbox::store::statements;
use crate::inbox::{
    ActionKind, Erased, Error, EventId, Filter, LeftoverReason, Operator, PaymentId,
};
use crate::payments::{Evidence, KnownBy, PaymentState};

statements! {
    fn payments_after(id: PaymentId, limit: usize) -> PaymentRow;
}

impl Operator {
    /// This finds a payment that is only expected, or whose events have been forgotten, as well as
    /// any other. Returns their finished changes, which hold the text too.
    pub(crate) async fn erase_payments(
        &self,
        sought: &Sought,
        filter: &Filter,
        erased: &mut Erased,
    ) -> Result<Vec<EventId>, Error> {
        let db = self.inbox.db();
        let mut after = PaymentId(0);
        let mut action = self.begin_action(ActionKind::Redact);
        for (expected, _) in db
            .browse(new_expectations(usize::MAX))
            .await?
            .iter()
            .filter_map(|row| decode(&row.expected).ok())
        {
            if filter.has_scope(&expected.scope) && sought.find(&expected.name).is_some() {
                erased.leave(
                    "a new expectation".to_owned(),
                    None,
                    LeftoverReason::Awaited,
                );
            }
        }
        let mut changes = Vec::new();
        loop {
            let rows = db.browse(payments_after(after, BATCH)).await?;
            let Some(last) = rows.last() else {
                return Ok(changes);
            };
            after = last.id;
            let ids: Vec<_> = rows.iter().map(|row| row.id).collect();
            let names: Vec<_> = rows.iter().filter_map(|row| row.expected_name).collect();
            let mut reports = HashMap::<_, Vec<Evidence>>::new();
            let mut orders = HashMap::new();
            let mut found = Vec::new();
            for row in db.browse(reports_of_payments(&ids)).await? {
                reports
                    .entry(row.payment_id)
                    .or_default()
                    .push(from_json(&row.evidence, "report")?);
            }
            for row in db.browse(expectations_named(&names)).await? {
                orders.insert(Some(row.name), Order::load(row)?.expected);
            }
            for row in rows.iter().filter(|row| row.first_seen_at < filter.end()) {
                let state: PaymentState = from_json(&row.state, "payment")?;
                if !filter.has_scope(&state.scope()) {
                    continue;
                }
                let reports = || {
                    reports
                        .get(&row.id)
                        .into_iter()
                        .flatten()
                        .map(|evidence| &evidence.report)
                };
                let expected = |known_by| {
                    orders
                        .get(&row.expected_name)
                        .filter(|order| order.known_by == known_by)
                        .map(|order| &*order.name)
                };
                let references = reports()
                    .map(|report| report.reference())
                    .chain([state.reference(), expected(KnownBy::Reference)]);
                let ids = reports()
                    .map(|report| report.id())
                    .chain([state.id(), expected(KnownBy::Id)]);
                let in_reference = references
                    .flatten()
                    .filter_map(|text| sought.find(text))
                    .max();
                let in_id = ids.flatten().filter_map(|text| sought.find(text)).max();
                if erased.sort(|| format!("payment {}", row.id), None, in_reference, in_id) {
                    found.push(row.id);
                }
            }
            erased.payments += found.len() as u64;
            if self.mode == Mode::Change && !found.is_empty() {
                let mut tx = self.inbox.0.begin_locked(LOCK).await?;
                changes.extend(redact_payments(&mut tx, &found).await?);
                action.record(&mut tx, &[]).await?;
                tx.commit_and_rest().await?;
            }
        }
    }
}
