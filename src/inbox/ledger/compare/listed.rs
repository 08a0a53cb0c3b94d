//! What a provider's lists have said, grouped by payment.

use std::io;

use http::{HeaderName, HeaderValue};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::judge::Theirs;
use super::spill::SpillGroups;
use crate::delivery::{Identity, Payload, Scope};
use crate::inbox::admin::BATCH;
use crate::inbox::{NewEvent, Origin};
use crate::payments::{Evidence, PaymentKind};

type Batch = Vec<(Theirs, Vec<Answer>)>;

/// An item of a list, as an event that the mapping reads.
pub(crate) struct Listed {
    pub(crate) event: NewEvent,
    pub(crate) is_readable: bool,
    /// One time for all items, unless this replaces what an earlier pass saw of it. So no item
    /// outranks another.
    pub(crate) asked_at: Timestamp,
}

impl Listed {
    pub(crate) fn has_webhook(&self) -> bool {
        self.event.origin != Origin::Confirmation
    }
}

pub(super) struct ListedPayments {
    groups: SpillGroups,
    has_answers: bool,
}

/// An item that has no webhook. It is stored only if its payment turns out to differ, and then with
/// the payment's other items: alone, a failed attempt would outrank the success that followed it.
#[derive(PartialEq, Serialize, Deserialize)]
pub(super) struct Answer {
    body: String,
    headers: Vec<(String, String)>,
    name: Option<String>,
    subject: Option<(String, String)>,
    reference: Option<String>,
    parent: Option<String>,
    time: Option<Timestamp>,
}

impl ListedPayments {
    pub(super) fn new() -> Self {
        Self {
            groups: SpillGroups::new(),
            has_answers: false,
        }
    }

    /// Reports that share a link are of one payment.
    pub(super) fn add(
        &mut self,
        links: &[Vec<u8>],
        evidence: &Evidence,
        answer: Option<&NewEvent>,
    ) -> io::Result<()> {
        self.has_answers |= answer.is_some();
        self.groups.add(
            links,
            &serde_json::to_vec(&(evidence, answer.map(Answer::of)))?,
        )
    }

    pub(super) fn has_answers(&self) -> bool {
        self.has_answers
    }

    /// The next few payments. After the last, it gives `None` and starts again.
    pub(super) fn next_batch(&mut self) -> io::Result<Option<Batch>> {
        let mut batch = Vec::new();
        while batch.len() < BATCH
            && let Some(records) = self.groups.next_group()?
        {
            let mut theirs = Theirs {
                kind: PaymentKind::Charge,
                evidence: Vec::new(),
            };
            let mut answers = Vec::new();
            for record in records {
                let (evidence, answer): (Evidence, Option<Answer>) =
                    serde_json::from_slice(&record)?;
                theirs.kind = evidence.report.payment_kind();
                theirs.evidence.push(evidence);
                answers.extend(answer.filter(|answer| !answers.contains(answer)));
            }
            batch.push((theirs, answers));
        }
        if batch.is_empty() {
            self.groups.rewind();
        }
        Ok(Some(batch).filter(|batch| !batch.is_empty()))
    }
}

impl Answer {
    fn of(
        NewEvent {
            payload, identity, ..
        }: &NewEvent,
    ) -> Self {
        let header = |(name, value): (&HeaderName, &HeaderValue)| {
            Some((name.to_string(), value.to_str().ok()?.into()))
        };
        Self {
            body: String::from_utf8_lossy(payload.body()).into_owned(),
            headers: payload.headers().filter_map(header).collect(),
            name: identity.event().map(Into::into),
            subject: identity
                .subject()
                .map(|subject| (subject.kind().into(), subject.id().into())),
            reference: identity.reference().map(Into::into),
            parent: identity.parent_id().map(Into::into),
            time: identity.time(),
        }
    }

    pub(super) fn into_event(self, scope: &Scope) -> NewEvent {
        let header =
            |(name, value): (String, String)| Some((name.try_into().ok()?, value.try_into().ok()?));
        let add = |payload: Payload, (name, value)| payload.with_header(name, value);
        let payload = self
            .headers
            .into_iter()
            .filter_map(header)
            .fold(Payload::new(self.body), add);
        let (kind, id) = self.subject.unzip();
        let identity = Identity::new()
            .with_event(self.name)
            .with_subject(&kind.unwrap_or_default(), id);
        let identity = identity.with_time(self.time);
        NewEvent::new(
            scope.clone(),
            payload,
            identity
                .with_reference(self.reference)
                .with_parent_id(self.parent),
        )
    }
}
