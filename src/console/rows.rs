//! Events as the rows of a table.

use super::badge::Badge;
use super::context::Context;
use super::disclosure::Disclosure;
use super::format;
use super::problem::Problem;
use crate::inbox::{Origin, Record};
use crate::providers::Payment;

pub(super) struct EventRow {
    pub(super) record: Record,
    /// The merchant's reference, unless it only repeats the subject.
    pub(super) reference: Option<String>,
    pub(super) payment: Option<PaymentView>,
    /// The most urgent first.
    pub(super) jobs: Vec<JobState>,
    pub(super) error: Option<String>,
}

pub(super) struct JobState {
    pub(super) badge: Badge,
    pub(super) consumer: Option<String>,
}

#[derive(Clone)]
pub(super) struct PaymentView {
    pub(super) kind: String,
    pub(super) amount: Option<String>,
    pub(super) meaning: Badge,
}

impl PaymentView {
    pub(super) fn of(disclosure: &Disclosure<'_>, record: &Record) -> Option<Self> {
        if record.origin() == Origin::Change {
            let payment = disclosure.changed_payment()?;
            return Some(Self {
                kind: format::words(payment.kind().as_str()),
                amount: payment.amount().map(format::money),
                meaning: Badge::of_meaning(payment.meaning()?),
            });
        }
        disclosure.payment(record.scope().provider()).map(|payment: Payment| Self {
            kind: format::words(payment.kind().as_str()),
            amount: payment.money().map(format::money),
            meaning: Badge::of_meaning(payment.meaning()),
        })
    }
}

pub(super) async fn load(cx: &Context, records: Vec<Record>) -> Result<Vec<EventRow>, Problem> {
    let mut rows = Vec::new();
    for record in records {
        let disclosure = Disclosure::in_list(cx, &record).await?;
        let mut jobs = cx.inbox().jobs(record.id()).await?;
        jobs.sort_by_cached_key(|job| Badge::of_job(job).tone);
        let error = jobs.iter().filter(|job| !job.state().is_finished()).find_map(Record::last_error);
        let state = |job: &Record| JobState { badge: Badge::of_job(job), consumer: job.consumer().map(str::to_owned) };
        let subject = record.identity().subject().map(|subject| subject.id());
        rows.push(EventRow {
            reference: disclosure.reference(&record).filter(|reference| Some(&**reference) != subject),
            payment: PaymentView::of(&disclosure, &record),
            jobs: jobs.iter().map(state).collect(),
            error: error.map(|error| format::shortened(&disclosure.quote(error), 200)),
            record,
        });
    }
    Ok(rows)
}
