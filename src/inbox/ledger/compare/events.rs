//! The comparison that is left to an inbox with no payments: each item with the stored events of
//! its subject.

use std::collections::HashMap;

use super::judge::{Pair, Theirs};
use crate::delivery::{Payload, Scope};
use crate::inbox::ingest::key_holders;
use crate::inbox::record::payloads;
use crate::inbox::store::{Text, rows, statements, text};
use crate::inbox::{Error, EventId, Inbox, Listed};
use crate::payments::{Basis, Evidence, Mapping, Meaning, PaymentState};

statements! {
    fn events_of_subjects(scope: &Scope, subjects: &[Text]) -> SubjectRow;
}

rows! {
    struct SubjectRow {
        id: EventId,
        subject: Text,
    }
}

/// Pairs each item with its stored duplicate. One that has no webhook is paired with its subject's
/// events instead.
pub(super) async fn pairs(
    inbox: &Inbox,
    scope: &Scope,
    mapping: &Mapping,
    mut items: Vec<(&Listed, Evidence)>,
) -> Result<Vec<Pair>, Error> {
    items.retain(|(_, theirs)| theirs.report.is_status_of_payment());
    let subject = |item: &Listed| {
        Some(text(item.event.identity.subject()?.id())).filter(|_| !item.has_webhook())
    };
    let keys: Vec<_> = items
        .iter()
        .filter_map(|(item, _)| item.event.key)
        .collect();
    let subjects: Vec<_> = items.iter().filter_map(|(item, _)| subject(item)).collect();
    let holders = inbox.db().browse(key_holders(&keys)).await?;
    let of_subjects = inbox
        .db()
        .browse(events_of_subjects(scope, &subjects))
        .await?;
    let ids: Vec<_> = holders
        .iter()
        .map(|row| row.id)
        .chain(of_subjects.iter().map(|row| row.id))
        .collect();
    let bodies: HashMap<EventId, Payload> = inbox
        .db()
        .browse(payloads(&ids))
        .await?
        .into_iter()
        .collect();

    let pair = |(item, theirs): &(&Listed, Evidence)| {
        let (kind, links, subject) = (theirs.report.kind(), theirs.links(), subject(item));
        let duplicate = holders
            .iter()
            .filter(|row| Some(row.event_key) == item.event.key)
            .map(|row| row.id);
        let related = of_subjects
            .iter()
            .filter(|row| Some(&row.subject) == subject.as_ref())
            .map(|row| row.id);
        // No event could be stored for it, and none has come.
        let is_unheard_of = subject.is_some() && related.clone().next().is_none();
        let is_missing = is_unheard_of && theirs.report.meaning() == Meaning::Settled;
        let reports = duplicate
            .chain(related)
            .filter_map(|id| mapping.reports(bodies.get(&id)?).ok())
            .flatten();
        // A handler of events has acted on them, whatever proves them.
        let mut ours: Vec<_> = reports
            .map(|report| Evidence::new(report, Basis::Confirmed))
            .collect();
        ours.retain(|one| {
            let is_alike = one.report.is_status_of_payment() && one.report.kind() == kind;
            is_alike
                && one.report.id() == theirs.report.id()
                && one.links().iter().any(|link| links.contains(link))
        });
        let state = PaymentState::of(scope, kind, &Vec::from_iter(&ours), None);
        // Its refunds have events of their own.
        let theirs = Theirs {
            kind,
            evidence: vec![theirs.without_running_total()],
        };
        Some(Pair::new(scope, &theirs, Some(&state), None, &[]))
            .filter(|pair| is_missing || !ours.is_empty() && pair.is_plain())
    };
    Ok(items.iter().filter_map(pair).collect())
}
