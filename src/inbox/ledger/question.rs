//! Questions for a provider's API: when a payment raises one, and what its poller is told.
//!
//! A question is kept as a watch on the payment, so it has the reconciler's leases, rate limits and
//! pauses.

use std::collections::{BTreeSet, HashMap};
use std::fmt;

use jiff::Timestamp;

use super::batch::{Batch, Entry, Payment, Reading, Work};
use super::clients::FORGOTTEN_AFTER;
use super::tables::{from_json, payments_by_id, reports_of_payments};
use super::{QUESTION, Silence};
use crate::delivery::{Scope, Subject};
use crate::inbox::admin::BATCH;
use crate::inbox::store::{FromRow, Purpose, Row, Tx, columns, parameters, statements};
use crate::inbox::{Error, Inbox, NewEvent, Origin, PaymentId};
use crate::payments::{
    Attention, Basis, Evidence, Expectation, Money, PaymentKind, PaymentLink, PaymentState, Report,
};

statements! {
    fn start_questions(kind: &str, now: Timestamp, questions: &[NewQuestion<'_>]) -> ();
    fn questions_due_by(kind: &str, time: Timestamp, limit: usize) -> DueQuestion;
}

parameters! {
    struct NewQuestion<'a> {
        scope: &'a Scope,
        subject: String,
        poll_at: Option<Timestamp>,
    }
}

struct DueQuestion(Scope, String);

impl FromRow for DueQuestion {
    fn from_row(row: &Row) -> Result<Self, Error> {
        Ok(Self(columns::scope(row)?, row.get("subject")?))
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Urgency {
    Now,
    /// Once the reconciler's wait for a webhook is over.
    WhenQuiet,
}

/// A payment about which the inbox is in doubt. See
/// [`Poller::confirm`](crate::inbox::Poller::confirm).
#[derive(Clone)]
pub struct Question {
    scope: Scope,
    state: PaymentState,
    ids: Vec<String>,
    reports: Vec<Report>,
}

impl Question {
    pub(crate) fn new(state: PaymentState, evidence: Vec<Evidence>) -> Self {
        let links: BTreeSet<_> = evidence.iter().flat_map(Evidence::links).collect();
        let others = links.into_iter().filter_map(|link| match link {
            PaymentLink::Id(id) if Some(&*id) != state.id() => Some(id),
            _ => None,
        });
        let ids = state
            .id()
            .map(str::to_owned)
            .into_iter()
            .chain(others)
            .collect();
        let reports = evidence
            .into_iter()
            .map(|one| one.report)
            .filter(|report| !report.is_erased())
            .collect();
        Self {
            scope: state.scope(),
            state,
            ids,
            reports,
        }
    }

    /// The provider's name, environment and account.
    pub fn scope(&self) -> &Scope {
        &self.scope
    }

    /// A charge or a payout.
    pub fn kind(&self) -> PaymentKind {
        self.state.kind()
    }

    /// The provider's id. It is `None` if only a reference is known, and may come from a forged
    /// webhook.
    pub fn id(&self) -> Option<&str> {
        self.state.id()
    }

    /// All the provider's ids for it, the main one first.
    pub fn ids(&self) -> &[String] {
        &self.ids
    }

    /// Your own reference.
    pub fn reference(&self) -> Option<&str> {
        self.state.reference()
    }

    /// The amount that you expect.
    pub fn expected(&self) -> Option<Money> {
        self.state.expected()
    }

    /// What has been reported of it so far, confirmed or not.
    pub fn reports(&self) -> &[Report] {
        &self.reports
    }

    /// Whether you expect it and it has not come, so that the provider may not know it yet.
    pub(crate) fn is_awaited(&self) -> bool {
        self.state.is_open() && self.state.expectation() == Expectation::Waiting
    }

    /// Whether a webhook has said that it has ended, or has said nothing but that it has changed.
    pub(crate) fn is_urgent(&self) -> bool {
        !self.state.attention().is_empty()
    }
}

impl fmt::Debug for Question {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Question")
            .field("scope", &self.scope)
            .field("id", &self.id())
            .finish_non_exhaustive()
    }
}

impl Entry {
    fn may_raise_question(&self) -> bool {
        self.is_news
            && (!matches!(self.evidence.basis, Basis::Answer(_))
                || self.evidence.repeated_at.is_some())
    }
}

/// Where no API will say which ids belong together, the webhooks must.
pub(super) async fn trust_aliases_without_client(
    tx: &mut Tx,
    inbox: &Inbox,
    readings: &mut [Reading],
) -> Result<(), Error> {
    let is_doubtful =
        |reading: &&mut Reading| reading.evidence.iter().any(|one| one.has_doubtful_aliases);
    let doubtful: Vec<_> = readings.iter_mut().filter(is_doubtful).collect();
    if doubtful.is_empty() {
        return Ok(());
    }
    let with_client = inbox
        .0
        .ledger
        .clients
        .among(tx, doubtful.iter().map(|one| one.scope.clone()).collect())
        .await?;
    for reading in doubtful
        .into_iter()
        .filter(|reading| !with_client.contains(&reading.scope))
    {
        reading
            .evidence
            .iter_mut()
            .for_each(|one| one.has_doubtful_aliases = false);
    }
    Ok(())
}

/// Returns the indexes of the payments that have news and a client. In the others, no new report
/// waits for an answer.
pub(super) async fn prepare(
    tx: &mut Tx,
    inbox: &Inbox,
    batch: &mut Batch,
) -> Result<Vec<usize>, Error> {
    let has_news = |payment: &Payment| {
        payment.entries.iter().any(Entry::may_raise_question)
            || batch
                .order_of(payment)
                .is_some_and(|one| one.stored.is_none())
    };
    let mut indexes: Vec<_> = (0..batch.payments.len())
        .filter(|&index| has_news(&batch.payments[index]))
        .collect();
    let scopes = indexes
        .iter()
        .map(|&index| batch.payments[index].scope.clone())
        .collect();
    let with_client = inbox.0.ledger.clients.among(tx, scopes).await?;
    for payment in batch
        .payments
        .iter_mut()
        .filter(|payment| !with_client.contains(&payment.scope))
    {
        let new = payment
            .entries
            .iter_mut()
            .filter(|entry| entry.is_news && entry.is_new && entry.stored_in.is_none());
        new.for_each(|entry| entry.evidence.awaits_answer &= entry.evidence.report.is_notice());
    }
    indexes.retain(|&index| with_client.contains(&batch.payments[index].scope));
    Ok(indexes)
}

/// When to ask about a payment that has news, if at all.
pub(super) fn urgency(
    inbox: &Inbox,
    batch: &Batch,
    payment: &Payment,
    state: &PaymentState,
) -> Option<Urgency> {
    let is_in_doubt = state
        .attention()
        .iter()
        .any(|why| *why != Attention::Overruled)
        || payment.doubt().is_some();
    if is_in_doubt
        || payment
            .entries
            .iter()
            .any(|entry| entry.is_news && entry.evidence.awaits_answer)
    {
        return Some(Urgency::Now);
    }
    // Where the mapping names a subject, that is watched instead, so that consumers of events get
    // the lost webhook too.
    let order = batch
        .order_of(payment)
        .filter(|order| order.stored.is_none() && !order.has_come)?;
    let mapping = inbox.0.ledger.mapping(&payment.scope)?.ok()?;
    (mapping.watched_subject)(&order.expected)
        .is_none()
        .then_some(Urgency::WhenQuiet)
}

pub(super) async fn start(
    tx: &mut Tx,
    questions: Vec<(&Scope, PaymentId, Urgency)>,
) -> Result<(), Error> {
    let now = tx.now();
    let mut rows = Vec::new();
    for (scope, payment, urgency) in questions {
        rows.push(NewQuestion {
            scope,
            subject: payment.to_string(),
            poll_at: (urgency == Urgency::Now).then_some(now),
        });
    }
    tx.run(start_questions(QUESTION, now, &rows)).await
}

/// Ends the questions whose client has been removed, so that their reports count as they would
/// without one.
pub(super) async fn drop_unasked(inbox: &Inbox) -> Result<(), Error> {
    let mut tx = inbox.db().begin(Purpose::Read).await?;
    let long_ago = tx
        .now()
        .saturating_sub(FORGOTTEN_AFTER)
        .unwrap_or(Timestamp::MIN);
    let due = tx.all(questions_due_by(QUESTION, long_ago, BATCH)).await?;
    let with_client = inbox
        .0
        .ledger
        .clients
        .among(&mut tx, due.iter().map(|due| due.0.clone()).collect())
        .await?;
    tx.commit().await?;
    for DueQuestion(scope, subject) in due.iter().filter(|due| !with_client.contains(&due.0)) {
        inbox
            .note_silence(subject.parse()?, Silence::NobodyToAsk)
            .await?;
        inbox
            .unwatch(scope, &Subject::new(QUESTION, subject))
            .await?;
    }
    Ok(())
}

impl Inbox {
    /// `None` if the payment has become part of another, or nothing is in doubt any more.
    pub(crate) async fn question(&self, payment: PaymentId) -> Result<Option<Question>, Error> {
        let mut tx = self.db().begin(Purpose::Read).await?;
        let row = tx.all(payments_by_id(&[payment])).await?.pop();
        let reports = tx.all(reports_of_payments(&[payment])).await?;
        tx.commit().await?;
        let Some(row) = row else { return Ok(None) };
        let evidence = reports.iter().map(|row| from_json(&row.evidence, "report"));
        let evidence = evidence.collect::<Result<Vec<Evidence>, _>>()?;
        let answered_at = evidence.iter().filter_map(Evidence::asked_at).max();
        let waits = evidence
            .iter()
            .any(|one| one.waits() && one.received_at >= answered_at);
        let is_wanted = row.needs_attention || row.is_open || waits;
        Ok(is_wanted.then_some(Question::new(from_json(&row.state, "payment")?, evidence)))
    }

    /// Stores an API's answers for the reader alone.
    pub(crate) async fn keep_answers(
        &self,
        answers: Vec<NewEvent>,
        asked_at: Timestamp,
    ) -> Result<(), Error> {
        let confirmation = |NewEvent {
                                scope,
                                payload,
                                identity,
                                ..
                            }: NewEvent| {
            NewEvent::new(scope, payload, identity.described().without_key())
                .with_origin(Origin::Confirmation)
                .asked_at(asked_at)
        };
        self.enqueue_all(answers.into_iter().map(confirmation))
            .await
            .map(drop)
    }

    pub(crate) async fn note_silence(
        &self,
        payment: PaymentId,
        silence: Silence,
    ) -> Result<(), Error> {
        self.update_payments(Work {
            silences: HashMap::from([(payment, silence)]),
            ..Work::default()
        })
        .await
        .map(drop)
    }
}
