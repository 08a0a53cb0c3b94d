//! Events as the rows of a table.

use super::badge::{Badge, Tone};
use super::context::Context;
use super::disclosure::Disclosure;
use super::format;
use super::hold::Holds;
use super::link::Link;
use super::mask::HIDDEN;
use super::problem::Problem;
use crate::inbox::{Action, Origin, Record};
use crate::payments::{Basis, Evidence, Report};

pub(super) struct EventRow {
    /// With the job that the list has chosen it for.
    pub(super) record: Record,
    pub(super) subject: Option<String>,
    /// The merchant's reference, unless it only repeats the subject.
    pub(super) reference: Option<String>,
    pub(super) payment: Option<PaymentView>,
    /// The record's own first.
    pub(super) jobs: Vec<JobState>,
    /// This and the note are of the record's job.
    pub(super) error: Option<String>,
    pub(super) note: Option<String>,
}

pub(super) struct JobState {
    pub(super) badge: Badge,
    pub(super) consumer: Option<String>,
}

/// What an event says of payments.
pub(super) struct PaymentView {
    pub(super) report: ReportView,
    /// How many more reports the event has.
    pub(super) more: u64,
    /// `None` for a provider with no mapping, which has no payments.
    pub(super) link: Option<Link>,
}

pub(super) struct ReportView {
    pub(super) kind: String,
    pub(super) id: Option<String>,
    pub(super) amount: Option<String>,
    pub(super) status: Badge,
    /// Why it is, or is not, believed, unless that is the usual reason.
    pub(super) basis: Option<Badge>,
}

impl ReportView {
    pub(super) fn of(cx: &Context, evidence: &Evidence) -> Self {
        let basis = match evidence.basis() {
            Basis::Confirmed => None,
            Basis::Answer(_) => Some(Tone::Neutral.badge("from the API")),
            _ if evidence.is_accepted() => Some(Tone::Neutral.badge("accepted")),
            Basis::SharedKey => Some(Tone::Neutral.badge("shared key")),
            Basis::Unconfirmed => Some(Tone::Warning.badge("unconfirmed")),
        };
        Self {
            basis,
            ..Self::of_report(cx, evidence.report())
        }
    }

    fn of_report(cx: &Context, report: &Report) -> Self {
        let status = Badge::of_meaning(report.meaning());
        let bare_amount = || {
            report
                .amount()
                .filter(|_| !cx.settings.hides_amounts)
                .map(|amount| amount.to_string())
        };
        Self {
            kind: format::words(report.kind().as_str()),
            id: report.id().map(str::to_owned),
            amount: report
                .money()
                .map(|money| cx.money(money))
                .or_else(bare_amount),
            status: report
                .stage()
                .map_or(status.clone(), |stage| status.tone.badge(stage.as_str())),
            basis: None,
        }
    }
}

impl PaymentView {
    /// `reports` are the event's own, which outlive its body.
    pub(super) fn of(
        cx: &Context,
        disclosure: &Disclosure<'_>,
        record: &Record,
        reports: &[Evidence],
    ) -> Option<Self> {
        let link = Some(cx.link(format_args!("/events/{}/payment", record.id())));
        if record.origin() == Origin::Change {
            let payment = disclosure.changed_payment();
            let status = payment
                .as_ref()
                .and_then(|payment| super::standing::badges(payment).into_iter().next());
            let report = ReportView {
                kind: payment.as_ref().map_or("Payment".to_owned(), |payment| {
                    format::words(payment.kind().as_str())
                }),
                id: None,
                amount: payment
                    .and_then(|payment| payment.amount())
                    .map(|money| cx.money(money)),
                status: status.unwrap_or_else(|| Tone::Neutral.badge("changed")),
                basis: None,
            };
            return Some(Self {
                report,
                more: 0,
                link,
            });
        }
        // An event of a refund can repeat its charge, which is not the news.
        match reports
            .iter()
            .min_by_key(|one| std::cmp::Reverse(one.report().kind()))
        {
            Some(main) => Some(Self {
                report: ReportView::of(cx, main),
                more: reports.len() as u64 - 1,
                link,
            }),
            None => {
                let report =
                    ReportView::of_report(cx, &disclosure.payment(record.scope().provider())?);
                Some(Self {
                    report,
                    more: 0,
                    link: None,
                })
            }
        }
    }
}

/// An operator's reason, which can quote a masked value.
pub(super) fn reason(action: &Action, disclosure: &Disclosure<'_>) -> Option<String> {
    Some(
        disclosure
            .text(action.reason()?)
            .unwrap_or_else(|| HIDDEN.to_owned()),
    )
}

/// Who dismissed a job, and why.
pub(super) fn dismissal(job: &Record, disclosure: &Disclosure<'_>) -> Option<String> {
    let action = job.dismissal()?;
    let reason =
        reason(action, disclosure).map_or(".".to_owned(), |reason| format!(": “{reason}”"));
    Some(format!(
        "Dismissed by {}{reason}",
        action.operator().unwrap_or("the application")
    ))
}

pub(super) async fn load(cx: &Context, records: Vec<Record>) -> Result<Vec<EventRow>, Problem> {
    let mut reports = cx.inbox().event_reports(&records).await?;
    let holds = Holds::of(cx, &records).await?;
    let mut rows = Vec::new();
    for record in records {
        let disclosure = Disclosure::in_list(cx, &record).await?;
        let mut jobs = cx.inbox().jobs(record.id()).await?;
        jobs.sort_by_cached_key(|job| {
            (job.consumer() != record.consumer(), Badge::of_job(job).tone)
        });
        let whose = |text: String| match jobs.len() {
            ..=1 => text,
            _ => format!("{}: {text}", format::consumer(record.consumer())),
        };
        let error = record
            .last_error()
            .filter(|_| !record.state().is_finished());
        let state = |job: &Record| JobState {
            badge: Badge::of_job(job),
            consumer: job.consumer().map(str::to_owned),
        };
        let subject = disclosure.subject(&record);
        rows.push(EventRow {
            reference: disclosure
                .reference(&record)
                .filter(|reference| Some(reference) != subject.as_ref()),
            payment: PaymentView::of(
                cx,
                &disclosure,
                &record,
                &reports.remove(&record.id()).unwrap_or_default(),
            ),
            jobs: jobs.iter().map(state).collect(),
            error: error.map(|error| whose(format::shortened(&disclosure.quote(error), 200))),
            note: holds
                .on(&record)
                .or_else(|| dismissal(&record, &disclosure))
                .map(whose),
            subject,
            record,
        });
    }
    Ok(rows)
}

impl EventRow {
    /// The event's payment, or else the other events of its subject.
    pub(super) fn subject_link(&self, cx: &Context, subject: &str) -> Link {
        let is_masked = self
            .record
            .identity()
            .subject()
            .is_none_or(|own| own.id() != subject);
        let payment = self
            .payment
            .as_ref()
            .and_then(|payment| payment.link.clone());
        let payment = payment.or_else(|| is_masked.then(|| cx.event_link(self.record.id())));
        payment.unwrap_or_else(|| {
            cx.link("/events")
                .scope(self.record.scope())
                .with("subject", subject)
        })
    }
}
