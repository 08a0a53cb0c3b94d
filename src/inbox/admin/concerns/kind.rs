//! The kinds of concern: what each is called, how urgent it is, and what to do about it.

use std::time::Duration;

use serde::Serialize;

use crate::inbox::store::word_column;
use crate::util::labelled_enum;

labelled_enum! {
    /// What a [`Concern`](super::Concern) is about.
    #[derive(PartialOrd, Ord, Serialize)]
    #[serde(rename_all = "snake_case")]
    pub enum ConcernKind {
        /// An account's latest request was refused, or requests come for no known provider.
        Refusals = "refusals",
        /// A consumer has jobs that have used all their attempts.
        DeadJobs = "dead_jobs",
        /// A consumer has jobs that cannot run as they are.
        ParkedJobs = "parked_jobs",
        /// A destination is down, and has jobs waiting.
        OpenCircuit = "open_circuit",
        /// No worker has run a consumer for five minutes.
        AbsentConsumer = "absent_consumer",
        /// A provider's events report money, and no consumer has taken them.
        UnroutedMoney = "unrouted_money",
        /// The last comparison with a provider found payments that differ.
        Differences = "differences",
        /// Payments have reports that contradict each other or cannot be understood.
        ConflictingPayments = "conflicting_payments",
        /// Payments have reports that are not known to be the provider's and yours.
        UnconfirmedPayments = "unconfirmed_payments",
        /// Payments are for less or more than was expected, or in another currency.
        ShortPayments = "short_payments",
        /// Payments were expected, and did not come in time.
        OverduePayments = "overdue_payments",
        /// A consumer has jobs that have failed, and will be tried again.
        FailingJobs = "failing_jobs",
        /// A consumer has a job that has been due for over a minute, and nothing else explains why.
        JobsBehind = "jobs_behind",
        /// Jobs are paused.
        Pause = "pause",
        /// An account has sent nothing for much longer than is usual for it.
        Silence = "silence",
        /// The reconciler has given up on watches.
        AbandonedWatches = "abandoned_watches",
        /// The last comparison with a provider could not be finished.
        FailedComparison = "failed_comparison",
        /// Events have duplicates with other content.
        Lookalikes = "lookalikes",
        /// A provider that is used in production has sent test events in the last day, and no
        /// consumer takes them.
        TestEvents = "test_events",
    }
}

word_column!(ConcernKind by its label);

labelled_enum! {
    /// How soon a [`Concern`](super::Concern) needs a person.
    #[derive(PartialOrd, Ord, Serialize)]
    #[serde(rename_all = "snake_case")]
    pub enum Severity {
        /// Money may be going unbooked, or be booked wrongly.
        Urgent = "urgent",
        /// It can wait for working hours.
        Warning = "warning",
    }
}

impl ConcernKind {
    /// Every kind, the most urgent first.
    pub const ALL: &[Self] = &[
        Self::Refusals,
        Self::DeadJobs,
        Self::ParkedJobs,
        Self::OpenCircuit,
        Self::AbsentConsumer,
        Self::UnroutedMoney,
        Self::Differences,
        Self::ConflictingPayments,
        Self::UnconfirmedPayments,
        Self::ShortPayments,
        Self::OverduePayments,
        Self::FailingJobs,
        Self::JobsBehind,
        Self::Pause,
        Self::Silence,
        Self::AbandonedWatches,
        Self::FailedComparison,
        Self::Lookalikes,
        Self::TestEvents,
    ];

    pub(super) fn severity(self) -> Severity {
        if self <= Self::UnconfirmedPayments {
            Severity::Urgent
        } else {
            Severity::Warning
        }
    }

    pub(super) fn advice(self) -> &'static str {
        match self {
            Self::Refusals => {
                "Read why. If a secret was rotated or an address has changed, mend that and reverify them."
            }
            Self::DeadJobs => {
                "They will not run again by themselves. Read the errors, then retry or dismiss them."
            }
            Self::ParkedJobs => {
                "The body does not fit the handler's type, or the destination has changed. Read the errors, then retry or dismiss them."
            }
            Self::OpenCircuit => {
                "Bring the destination back. Its jobs wait without using attempts, and then go by themselves."
            }
            Self::AbsentConsumer => "Its jobs pile up. Start it, or remove it.",
            Self::UnroutedMoney => {
                "Add a consumer or widen a filter, and replay them. If they are not wanted, mute this."
            }
            Self::Differences => {
                "List the differences with `payments reconcile`, and mend them with `backfill`."
            }
            Self::ConflictingPayments => {
                "Look them up with the provider, and accept those that are right as they stand."
            }
            Self::UnconfirmedPayments => {
                "They move no money. Add the provider's API client, or look them up with the provider and accept them."
            }
            Self::ShortPayments => "Collect or refund the difference, or accept them as they are.",
            Self::OverduePayments => {
                "Look them up with the provider. Accept those that will never be paid."
            }
            Self::FailingJobs => {
                "Read the errors, and mend the cause before the jobs run out of attempts."
            }
            Self::JobsBehind => {
                "Its workers are too few, too slow or held to a rate, or have no handler for these events."
            }
            Self::Pause => {
                "Events are stored, and their jobs wait. Resume them, or mute this if it is intended."
            }
            Self::Silence => {
                "Check the webhook's address and its deliveries in the provider's dashboard, then backfill. If the account has closed, mute this."
            }
            Self::AbandonedWatches => {
                "No final event came, and polling has stopped. Ask the provider, then restart or end them."
            }
            Self::FailedComparison => {
                "Read the error with `payments comparisons`. It is tried again each hour."
            }
            Self::Lookalikes => "Release any that is an event of its own. If none is, mute this.",
            Self::TestEvents => {
                "Nothing was booked. Check that the live site has live keys, and that no test system sends here."
            }
        }
    }

    /// How long it must have lasted for an alert, since it often ends by itself before that.
    pub(crate) fn grace(self) -> Duration {
        match self {
            Self::OpenCircuit | Self::UnroutedMoney => Duration::from_secs(30),
            Self::Refusals
            | Self::ConflictingPayments
            | Self::UnconfirmedPayments
            | Self::ShortPayments => Duration::from_mins(1),
            Self::FailingJobs => Duration::from_mins(2),
            // By then a consumer counts as absent, so one outage is one alert.
            Self::JobsBehind => Duration::from_mins(5),
            Self::FailedComparison => Duration::from_mins(90),
            _ => Duration::ZERO,
        }
    }

    /// Whether it can come and go while its cause lasts, as refusals do when one replica of two has
    /// an old key.
    pub(crate) fn flickers(self) -> bool {
        matches!(
            self,
            Self::Refusals | Self::OpenCircuit | Self::FailingJobs | Self::JobsBehind
        )
    }

    /// Whether its oldest items leave it while it lasts.
    pub(super) fn has_passing_items(self) -> bool {
        self.flickers() || matches!(self, Self::UnroutedMoney | Self::TestEvents)
    }

    /// Whether it is made of separate cases, so that a mute must not hide a new one.
    pub(super) fn has_cases(self) -> bool {
        matches!(
            self,
            Self::DeadJobs
                | Self::ParkedJobs
                | Self::UnroutedMoney
                | Self::Differences
                | Self::ConflictingPayments
                | Self::UnconfirmedPayments
                | Self::ShortPayments
                | Self::OverduePayments
                | Self::AbandonedWatches
                | Self::Lookalikes
        )
    }
}
