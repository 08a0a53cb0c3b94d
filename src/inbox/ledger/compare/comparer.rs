//! Takes a provider's list page by page, and then compares its payments with the stored ones.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use jiff::Timestamp;

use super::events;
use super::judge::{Pair, Theirs};
use super::listed::ListedPayments;
use super::ours::{self, Ours, PaymentSet};
use super::readiness::{Reader, await_reading, has_payments};
use crate::delivery::Scope;
use crate::inbox::ledger::batch::names;
use crate::inbox::{
    CompareError, Comparison, Discrepancy, Inbox, Listed, NewEvent, PaymentId, PollError, Poller,
    Question,
};
use crate::payments::{
    Attention, Basis, Evidence, Groups, Mapping, PaymentKind, PaymentLink, PaymentState,
};
use crate::util::{BoxFuture, Escaped};

/// A list that lacks more than this is not explained by its edges.
const MOST_QUESTIONS: u32 = 1000;

const MOST_FAILURES: u32 = 3;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Aim {
    /// Nothing is changed.
    Look,
    /// Waiting events are read, and the API's word on a payment that differs is stored.
    Mend,
}

pub(crate) trait Observer: Send {
    fn differs(&mut self, discrepancy: &Discrepancy);

    fn has_stored(&mut self, events: u64);

    fn has_compared(&mut self, payments: u64);
}

pub(crate) struct Comparer<'a> {
    inbox: &'a Inbox,
    scope: &'a Scope,
    aim: Aim,
    mapping: Arc<Mapping>,
    began: Timestamp,
    /// `None` if the inbox has no payments, so that each page is compared with its events.
    listed: Option<ListedPayments>,
    /// Our payments that have been compared.
    matched: PaymentSet,
    questions: Questions<'a>,
    /// Payments whose answers have been stored, to be judged once those have been read.
    mended: Vec<Case>,
    found: Comparison,
}

/// One of the provider's payments, on its way to a verdict.
struct Case {
    theirs: Theirs,
    is_listed: bool,
    was_asked: bool,
}

/// A type-erased [`Poller::confirm`].
pub(crate) trait Witness: Sync {
    fn ask<'a>(&'a self, question: &'a Question)
    -> BoxFuture<'a, Result<Vec<NewEvent>, PollError>>;
}

impl<P: Poller> Witness for P {
    fn ask<'a>(
        &'a self,
        question: &'a Question,
    ) -> BoxFuture<'a, Result<Vec<NewEvent>, PollError>> {
        Box::pin(self.confirm(question))
    }
}

pub(super) struct Questions<'a> {
    witness: &'a dyn Witness,
    asked: u32,
    failures_in_a_row: u32,
}

impl<'a> Questions<'a> {
    pub(super) fn new(witness: &'a dyn Witness) -> Self {
        Self {
            witness,
            asked: 0,
            failures_in_a_row: 0,
        }
    }

    pub(super) fn remain(&self) -> bool {
        self.asked < MOST_QUESTIONS && self.failures_in_a_row < MOST_FAILURES
    }

    /// `None` if the API could not be asked. The payment is then reported as it stands.
    pub(super) async fn ask(&mut self, question: &Question) -> Option<Vec<NewEvent>> {
        self.asked += 1;
        let answers = self.witness.ask(question).await;
        self.failures_in_a_row = if answers.is_ok() {
            0
        } else {
            self.failures_in_a_row + 1
        };
        let warn = |error: &PollError| tracing::warn!(error = %Escaped(&error.to_string()), "could not ask about a payment that differs");
        answers.inspect_err(warn).ok()
    }
}

impl<'a> Comparer<'a> {
    /// `None` if there is nothing to compare, as when a provider whose payments are not mapped is
    /// backfilled.
    pub(crate) async fn begin(
        inbox: &'a Inbox,
        scope: &'a Scope,
        aim: Aim,
        witness: &'a dyn Witness,
    ) -> Result<Option<Self>, CompareError> {
        let has_payments = has_payments(inbox, scope).await?;
        let mapping = match inbox.0.ledger.mapping(scope) {
            _ if aim == Aim::Look && !has_payments => {
                return Err(CompareError::NoPayments(scope.clone()));
            }
            Some(Ok(mapping)) => mapping,
            _ if !has_payments => return Ok(None),
            Some(Err(problem)) => return Err(CompareError::NoMapping(problem)),
            None => {
                return Err(CompareError::NoMapping(
                    "this process has no mapping for them".to_owned(),
                ));
            }
        };
        if aim == Aim::Look {
            // Better now than after a long list.
            await_reading(inbox, scope, Reader::Another).await?;
        }
        Ok(Some(Self {
            inbox,
            scope,
            aim,
            mapping,
            began: inbox.db().now().await?,
            listed: has_payments.then(ListedPayments::new),
            matched: PaymentSet::default(),
            questions: Questions::new(witness),
            mended: Vec::new(),
            found: Comparison::default(),
        }))
    }

    pub(crate) fn has_payments(&self) -> bool {
        self.listed.is_some()
    }

    /// By the database's clock, as webhooks are timed.
    pub(crate) fn began(&self) -> Timestamp {
        self.began
    }

    /// Takes a page's items, before they are stored.
    pub(crate) async fn add(
        &mut self,
        items: &[Listed],
        observer: &mut dyn Observer,
    ) -> Result<(), CompareError> {
        let mut read = Vec::new();
        for item in items.iter().filter(|item| item.event.scope == *self.scope) {
            match self
                .evidence(&item.event, item.asked_at)
                .filter(|_| item.is_readable)
            {
                Some(evidence) => read.extend(evidence.into_iter().map(|one| (item, one))),
                None => self.found.unreadable += 1,
            }
        }
        let Some(listed) = &mut self.listed else {
            for pair in events::pairs(self.inbox, self.scope, &self.mapping, read).await? {
                self.found
                    .count(&pair, false)
                    .inspect(|discrepancy| observer.differs(discrepancy));
            }
            return Ok(());
        };
        // Two items can be of one payment by a name that only we know.
        let own_names: Vec<_> = read.iter().map(|(_, one)| names(self.scope, one)).collect();
        let holders = ours::holders(self.inbox.db(), &own_names.concat()).await?;
        for ((item, evidence), names) in read.iter().zip(own_names) {
            let ours: BTreeSet<_> = names.iter().filter_map(|name| holders.get(name)).collect();
            let names = names.iter().map(|name| name.as_bytes().to_vec());
            let links: Vec<_> = names
                .chain(ours.iter().map(|id| id.0.to_le_bytes().to_vec()))
                .collect();
            listed.add(
                &links,
                evidence,
                (self.aim == Aim::Mend && !item.has_webhook()).then_some(&item.event),
            )?;
        }
        Ok(())
    }

    /// `kinds` are those of which the lists hold all in the span.
    pub(crate) async fn finish(
        mut self,
        span: Range<Timestamp>,
        kinds: &[PaymentKind],
        observer: &mut dyn Observer,
    ) -> Result<Comparison, CompareError> {
        let Some(mut listed) = self.listed.take() else {
            return Ok(self.found);
        };
        self.await_reading().await?;
        if listed.has_answers() {
            self.store_answers(&mut listed, observer).await?;
        }
        while let Some(batch) = listed.next_batch()? {
            let cases = batch.into_iter().map(|(theirs, _)| Case {
                theirs,
                is_listed: true,
                was_asked: false,
            });
            self.judge(cases.collect(), observer).await?;
        }
        self.judge_mended(observer).await?;
        self.look_for_unlisted(span, kinds, observer).await?;
        self.judge_mended(observer).await?;
        // What has been mended should not be a concern until the next day.
        if self.aim == Aim::Mend {
            self.inbox
                .db()
                .write(|now| super::repeat_doubted_comparison(self.scope, now))
                .await?;
        }
        Ok(self.found)
    }

    async fn judge_mended(&mut self, observer: &mut dyn Observer) -> Result<(), CompareError> {
        let mended = std::mem::take(&mut self.mended);
        if !mended.is_empty() {
            self.await_reading().await?;
        }
        self.judge(mended, observer).await
    }

    /// Stores the items that have no webhook, where they tell us something.
    async fn store_answers(
        &self,
        listed: &mut ListedPayments,
        observer: &mut dyn Observer,
    ) -> Result<(), CompareError> {
        while let Some(mut batch) = listed.next_batch()? {
            batch.retain(|(_, answers)| !answers.is_empty());
            let theirs: Vec<_> = batch.iter().map(|(theirs, _)| theirs).collect();
            let pairs = Box::pin(ours::pairs(self.inbox.db(), self.scope, &theirs)).await?;
            // If an item has changed meanwhile, both its states are here. The API is then asked
            // instead.
            let is_steady = |theirs: &Theirs| {
                theirs
                    .evidence
                    .iter()
                    .all(|one| one.asked_at() == Some(self.began))
            };
            let mut events = Vec::new();
            for ((theirs, answers), (pair, _)) in batch.into_iter().zip(pairs) {
                if pair.is_news() && is_steady(&theirs) {
                    events.extend(
                        answers
                            .into_iter()
                            .map(|answer| answer.into_event(self.scope)),
                    );
                }
            }
            let count = events.len() as u64;
            Box::pin(self.inbox.keep_answers(events, self.began)).await?;
            observer.has_stored(count);
        }
        self.await_reading().await
    }

    async fn await_reading(&self) -> Result<(), CompareError> {
        let reader = if self.aim == Aim::Mend {
            Reader::ThisProcessToo
        } else {
            Reader::Another
        };
        Box::pin(await_reading(self.inbox, self.scope, reader)).await
    }

    /// `None` if the event cannot be read.
    fn evidence(&self, event: &NewEvent, asked_at: Timestamp) -> Option<Vec<Evidence>> {
        if event
            .identity
            .event()
            .is_some_and(|name| self.mapping.ignored_events.contains(&name))
        {
            return Some(Vec::new());
        }
        let reports = self.mapping.reports(&event.payload).ok()?.into_iter();
        Some(
            reports
                .map(|report| Evidence::new(report, Basis::Answer(asked_at)))
                .collect(),
        )
    }

    async fn judge(
        &mut self,
        mut cases: Vec<Case>,
        observer: &mut dyn Observer,
    ) -> Result<(), CompareError> {
        // A case that has been asked about comes round once more.
        while !cases.is_empty() {
            let theirs: Vec<_> = cases.iter().map(|case| &case.theirs).collect();
            let pairs = Box::pin(ours::pairs(self.inbox.db(), self.scope, &theirs)).await?;
            for (mut case, (pair, ours)) in std::mem::take(&mut cases).into_iter().zip(pairs) {
                ours.iter()
                    .for_each(|ours| _ = self.matched.insert(ours.id));
                let (ours, twins) = (ours.first(), ours.iter().skip(1));
                // The list may be older than a webhook that came while it was read.
                let is_worth_asking = self.aim == Aim::Mend
                    || pair.is_unclear_there()
                    || ours.is_some_and(|ours| ours.changed_at >= self.began);
                if (pair.difference().is_some() && is_worth_asking || pair.has_uncertain_refund)
                    && !case.was_asked
                {
                    let stated = PaymentState::of(
                        self.scope,
                        case.theirs.kind,
                        &Vec::from_iter(&case.theirs.evidence),
                        None,
                    );
                    if self.ask(&mut case, stated).await? == Some(true) {
                        if self.aim == Aim::Mend {
                            &mut self.mended
                        } else {
                            &mut cases
                        }
                        .push(case);
                        continue;
                    }
                }
                let is_overruled =
                    ours.is_some_and(|ours| ours.state.attention().contains(&Attention::Overruled));
                self.found.overruled += u64::from(is_overruled && pair.difference().is_none());
                if case.is_listed || pair.difference().is_some() {
                    self.record(&pair, case.was_asked, observer);
                } else {
                    self.found.outside += 1;
                }
                // What we have as two payments, and the provider as one, has been booked twice.
                for twin in twins.filter(|twin| twin.has_paid()) {
                    self.record(
                        &Pair::of_ours_alone(twin.id, &twin.state),
                        case.was_asked,
                        observer,
                    );
                }
            }
        }
        observer.has_compared(self.found.compared);
        Ok(())
    }

    fn record(&mut self, pair: &Pair, was_asked: bool, observer: &mut dyn Observer) {
        self.found.add_up(pair);
        self.found
            .count(pair, was_asked)
            .inspect(|discrepancy| observer.differs(discrepancy));
    }

    /// Goes through our payments of the span. The provider may count one that its list lacks to
    /// another span.
    async fn look_for_unlisted(
        &mut self,
        span: Range<Timestamp>,
        kinds: &[PaymentKind],
        observer: &mut dyn Observer,
    ) -> Result<(), CompareError> {
        let mut after = (span.start, PaymentId(0));
        loop {
            let rows = ours::paid_after(self.inbox.db(), self.scope, after, span.end).await?;
            let Some(last) = rows.last() else {
                return Ok(());
            };
            after = (last.paid_at.unwrap_or(span.end), last.id);
            for row in &rows {
                if !self.matched.insert(row.id) {
                    continue;
                }
                let ours = Ours::read(row)?;
                // A connected account has lists of its own.
                if kinds.contains(&ours.state.kind()) && ours.state.connected_account().is_none() {
                    Box::pin(self.look_for(ours, observer)).await?;
                }
            }
            observer.has_compared(self.found.compared);
        }
    }

    async fn look_for(
        &mut self,
        Ours { id, state, .. }: Ours,
        observer: &mut dyn Observer,
    ) -> Result<(), CompareError> {
        let mut was_asked = false;
        if self.questions.remain() {
            let evidence = ours::reports(self.inbox.db(), &[id])
                .await?
                .remove(&id)
                .unwrap_or_default();
            let ours = evidence.len();
            let theirs = Theirs {
                kind: state.kind(),
                evidence,
            };
            let mut case = Case {
                theirs,
                is_listed: false,
                was_asked: false,
            };
            let is_known = self.ask(&mut case, state.clone()).await?;
            case.theirs.evidence.drain(..ours);
            match is_known {
                Some(true) if self.aim == Aim::Mend => {
                    self.mended.push(case);
                    return Ok(());
                }
                Some(true) => return Box::pin(self.judge(vec![case], observer)).await,
                _ => was_asked = case.was_asked,
            }
        }
        self.record(&Pair::of_ours_alone(id, &state), was_asked, observer);
        Ok(())
    }

    /// Adds the API's word to a case. Returns whether it knows the payment, or `None` if it could
    /// not be asked.
    async fn ask(
        &mut self,
        case: &mut Case,
        stated: PaymentState,
    ) -> Result<Option<bool>, CompareError> {
        if !self.questions.remain() {
            return Ok(None);
        }
        let links: BTreeSet<_> = case
            .theirs
            .evidence
            .iter()
            .flat_map(Evidence::links)
            .collect();
        let question = Question::new(stated, case.theirs.evidence.clone());
        let asked_at = self.inbox.db().now().await?;
        let Some(mut answers) = self.questions.ask(&question).await else {
            return Ok(None);
        };
        answers.retain(|answer| answer.scope == *self.scope);
        let evidence: Option<Vec<_>> = answers
            .iter()
            .map(|answer| self.evidence(answer, asked_at))
            .collect();
        let Some(evidence) = evidence.map(|evidence| evidence.concat()) else {
            return Ok(None);
        };
        case.was_asked = true;
        // Asked by a reference, an API may tell of another payment of the same order.
        let evidence = joined_with(links, case.theirs.kind, evidence);
        if evidence.is_empty() {
            return Ok(Some(false));
        }
        case.theirs.evidence.extend(evidence);
        if self.aim == Aim::Mend {
            Box::pin(self.inbox.keep_answers(answers, asked_at)).await?;
        }
        Ok(Some(true))
    }
}

/// The evidence that is of the payment with these links.
fn joined_with(
    links: BTreeSet<PaymentLink>,
    kind: PaymentKind,
    mut evidence: Vec<Evidence>,
) -> Vec<Evidence> {
    evidence.retain(|one| one.report.payment_kind() == kind);
    let mut groups = Groups::new();
    groups.add(links);
    evidence.iter().for_each(|one| groups.add(one.links()));
    (1..)
        .zip(evidence)
        .filter(|(index, _)| groups.first_of(*index) == 0)
        .map(|(_, one)| one)
        .collect()
}
