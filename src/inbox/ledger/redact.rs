//! Clears a payment's reference, when its events are redacted.

use std::collections::HashMap;

use super::name::Namespace;
use super::order::Order;
use super::tables::{
    ExpectationRow, LOCK, NameRow, expectations_named, from_json, payments_by_id,
    remove_payment_names, reports_of_events, reports_of_payments, save_expectations, save_payments,
    save_reports, to_json,
};
use crate::inbox::store::{DatabaseId, Text, Tx, statements, text};
use crate::inbox::{Error, EventId, PaymentId};
use crate::payments::{Evidence, KnownBy, PaymentLink, PaymentState};

statements! {
    fn finished_changes(subjects: &[Text]) -> EventId;
}

/// Clears the reference of the payments that these events report, in their states, reports and
/// expectations. Returns their finished changes, whose bodies hold it too.
pub(crate) async fn redact(
    tx: &mut Tx,
    database: &DatabaseId,
    events: &[EventId],
) -> Result<Vec<EventId>, Error> {
    if tx.all(reports_of_events(events)).await?.is_empty() {
        return Ok(Vec::new());
    }
    tx.lock(database.lock_number(LOCK)).await?;
    let ids: Vec<_> = tx
        .all(reports_of_events(events))
        .await?
        .into_iter()
        .map(|row| row.payment_id)
        .collect();
    redact_payments(tx, &ids).await
}

/// The same for these payments. Call it under [`LOCK`].
pub(super) async fn redact_payments(tx: &mut Tx, ids: &[PaymentId]) -> Result<Vec<EventId>, Error> {
    let mut payments = tx.all(payments_by_id(ids)).await?;
    let mut reports = tx.all(reports_of_payments(ids)).await?;
    let (mut namespaces, mut names) = (HashMap::new(), Vec::new());
    for row in &mut payments {
        let mut state: PaymentState = from_json(&row.state, "payment")?;
        namespaces.insert(row.id, Namespace::new(&state.scope(), state.kind()));
        state.redact();
        row.replace_state(to_json(&state))?;
        row.reference_name = None;
    }
    for row in &mut reports {
        let mut evidence: Evidence = from_json(&row.evidence, "report")?;
        // The hash of one that joins reports has to stay.
        let link = evidence
            .report
            .reference()
            .map(PaymentLink::of_reference)
            .filter(|link| !evidence.links().contains(link));
        let name = link
            .zip(namespaces.get(&row.payment_id))
            .map(|(link, namespace)| namespace.name(&link));
        names.extend(name.map(|name| NameRow {
            name,
            payment_id: row.payment_id,
        }));
        evidence.redact();
        row.evidence = to_json(&evidence);
    }
    tx.run(remove_payment_names(&names)).await?;
    let mut orders = Vec::new();
    for row in tx
        .all(expectations_named(&Vec::from_iter(
            payments.iter().filter_map(|row| row.expected_name),
        )))
        .await?
    {
        let (name, check_at, mut order) = (row.name, row.check_at, Order::load(row)?);
        if order.expected.known_by == KnownBy::Reference {
            order.expected.name.clear();
            orders.push(ExpectationRow {
                check_at,
                ..order.row(name, tx.now())
            });
        }
    }
    tx.run(save_payments(&payments)).await?;
    tx.run(save_reports(&reports)).await?;
    tx.run(save_expectations(&orders)).await?;
    tx.all(finished_changes(&Vec::from_iter(
        payments.iter().map(|row| text(row.id.subject().id())),
    )))
    .await
}
