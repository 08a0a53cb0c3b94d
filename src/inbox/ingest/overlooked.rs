//! Notes the events that no consumer takes, although a person should know of them. They are a
//! concern until they get a job or are erased.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

use jiff::Timestamp;

use crate::delivery::{Environment, Scope};
use crate::inbox::store::{Text, parameters, statements, text};
use crate::inbox::{EventId, NewEvent};
use crate::payments::{Mappings, Meaning, Report};
use crate::util::lock;

statements! {
    pub(super) fn add_overlooked(now: Timestamp, events: &[Overlooked<'_>]) -> ();
    pub(crate) fn overlooked_among(events: &[EventId]) -> EventId;
    pub(crate) fn remove_overlooked(events: &[EventId]) -> ();
}

parameters! {
    pub(super) struct Overlooked<'a> {
        event_id: EventId,
        scope: &'a Scope,
        name: Text,
    }
}

/// How an inbox reads each provider's payments. The presets' mappings are made when one is first
/// needed.
#[derive(Clone, Default)]
pub(crate) struct SharedMappings(Arc<OnceLock<Mutex<Mappings>>>);

impl SharedMappings {
    pub(crate) fn lock(&self) -> MutexGuard<'_, Mappings> {
        lock(self.0.get_or_init(|| Mutex::new(Mappings::of_presets())))
    }
}

impl<'a> Overlooked<'a> {
    /// For an event that has got no job. `None` if that does not matter.
    pub(super) fn of(
        event_id: EventId,
        event: &'a NewEvent,
        mappings: &SharedMappings,
    ) -> Option<Self> {
        let matters =
            event.scope.environment() == Environment::Sandbox || may_report_money(event, mappings);
        matters.then(|| Self {
            event_id,
            scope: &event.scope,
            name: text(event.identity.event().unwrap_or_default()),
        })
    }
}

/// An event of a payment provider that cannot be read may do so.
fn may_report_money(event: &NewEvent, mappings: &SharedMappings) -> bool {
    let Some(mapping) = mappings.lock().get(&event.scope) else {
        return false;
    };
    let reports = catch_unwind(AssertUnwindSafe(|| {
        mapping.ok()?.reports(&event.payload).ok()
    }));
    let moves_nothing = |report: &Report| {
        !report.is_notice()
            && report.is_of_payment()
            && matches!(
                report.meaning(),
                Meaning::InFlight | Meaning::Held | Meaning::Failed | Meaning::Cancelled
            )
    };
    reports
        .ok()
        .flatten()
        .is_none_or(|reports| !reports.iter().all(moves_nothing))
}
