//! What operators' calls have changed.

use super::Time;
use crate::inbox::{Changed, Erased, EventId};

serialize_as! {
    Erased => Erasure,
}

opaque_debug!(Outcome);

objects! {
    /// What a call changed.
    #[derive(Default)]
    pub struct Outcome {
        /// How many jobs, events or other things were changed.
        changed: u64,
        /// How many matched, but were in a state that does not allow the change.
        #[serde(skip_serializing_if = "Option::is_none")]
        skipped: Option<u64>,
        /// How many kept refusals were erased too.
        #[serde(skip_serializing_if = "Option::is_none")]
        refusals: Option<u64>,
        /// In a dry run, when the first of them was received.
        #[serde(skip_serializing_if = "Option::is_none")]
        first: Option<Time>,
        /// In a dry run, when the last of them was received.
        #[serde(skip_serializing_if = "Option::is_none")]
        last: Option<Time>,
        /// How many unfinished jobs the removed consumer had.
        #[serde(skip_serializing_if = "Option::is_none")]
        unfinished: Option<u64>,
        /// The event that the look-alike has become. Null in a dry run.
        #[serde(skip_serializing_if = "Option::is_none")]
        id: Option<Option<i64>>,
    }

    /// What the erasure of a customer erased, and what it left.
    pub(crate) struct Erasure {
        events: u64,
        refusals: u64,
        /// The payments and expectations whose references were cleared.
        payments: u64,
        /// The operators' actions whose reasons were cleared.
        notes: u64,
        /// How many things still hold the text.
        left_count: u64,
        /// The first 1,000 of them.
        left: Vec<Leftover>,
    }

    /// Something that still holds the customer's text.
    pub(crate) struct Leftover {
        place: String,
        /// `unfinished`, `awaited`, `unbooked`, `identifier` or `similar`.
        reason: &'static str,
        advice: &'static str,
    }

    /// What came of verifying refusals again, over one or more keys.
    #[derive(Debug, Default)]
    #[non_exhaustive]
    pub struct Recovery {
        /// How many have become events.
        pub recovered: u64,
        /// How many were authentic, and their events stored already.
        pub duplicates: u64,
        /// How many were authentic, and are now look-alikes of stored events.
        pub lookalikes: u64,
        /// How many stay refused.
        pub left: u64,
    }
}

impl Outcome {
    /// Of a dry run, which also says when the events were received.
    pub fn foreseen(changed: &Changed) -> Self {
        let (first, last) = changed
            .span()
            .map(|span| (Time(*span.start()), Time(*span.end())))
            .unzip();
        Self {
            first,
            last,
            ..changed.into()
        }
    }

    /// Of [removing a consumer](crate::inbox::Operator::remove_consumer).
    pub fn removed(unfinished: u64) -> Self {
        Self {
            unfinished: Some(unfinished),
            ..true.into()
        }
    }

    /// Of [releasing a look-alike](crate::inbox::Operator::release), which is now `event`.
    pub fn released(is_new: bool, event: Option<EventId>) -> Self {
        Self {
            id: Some(event.map(i64::from)),
            ..is_new.into()
        }
    }
}

/// Of a call that changes one thing or nothing, such as a pause.
impl From<bool> for Outcome {
    fn from(has_changed: bool) -> Self {
        Self {
            changed: has_changed.into(),
            ..Self::default()
        }
    }
}

impl From<&Changed> for Outcome {
    fn from(changed: &Changed) -> Self {
        let refusals = Some(changed.refusals()).filter(|&count| count > 0);
        Self {
            changed: changed.count(),
            skipped: Some(changed.skipped()),
            refusals,
            ..Self::default()
        }
    }
}

impl From<&Erased> for Erasure {
    fn from(erased: &Erased) -> Self {
        let left = erased.left().iter().map(|one| Leftover {
            place: one.place().to_owned(),
            reason: one.reason().as_str(),
            advice: one.reason().advice(),
        });
        Self {
            events: erased.events(),
            refusals: erased.refusals(),
            payments: erased.payments(),
            notes: erased.notes(),
            left_count: erased.left_count(),
            left: left.collect(),
        }
    }
}
