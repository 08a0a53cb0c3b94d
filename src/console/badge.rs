//! Badges show a state as a word, a symbol and a colour, so that no meaning depends on colour
//! alone.

use super::format;
use crate::inbox::{AttemptOutcome, Record, State};
use crate::providers::Meaning;

#[derive(Clone)]
pub(super) struct Badge {
    pub(super) tone: Tone,
    pub(super) label: String,
}

/// From the most urgent to the least.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Tone {
    Bad,
    Warning,
    Busy,
    Neutral,
    Good,
}

impl Tone {
    pub(super) fn class(self) -> &'static str {
        match self {
            Self::Bad => "bad",
            Self::Warning => "warning",
            Self::Busy => "busy",
            Self::Neutral => "neutral",
            Self::Good => "good",
        }
    }

    pub(super) fn badge(self, label: &str) -> Badge {
        Badge {
            tone: self,
            label: format::words(label),
        }
    }
}

impl Badge {
    pub(super) fn is_failure(&self) -> bool {
        self.tone == Tone::Bad
    }

    pub(super) fn of_job(job: &Record) -> Self {
        match job.state() {
            State::Dismissed => Tone::Neutral.badge("dismissed"),
            State::Waiting if job.last_error().is_some() => Tone::Warning.badge("retrying"),
            state @ State::Done => Tone::Good.badge(state.as_str()),
            state @ (State::Waiting | State::Running) => Tone::Busy.badge(state.as_str()),
            state @ State::Unrouted => Tone::Neutral.badge(state.as_str()),
            state @ (State::Dead | State::Parked) => Tone::Bad.badge(state.as_str()),
        }
    }

    pub(super) fn of_attempt(outcome: AttemptOutcome) -> Self {
        let tone = match outcome {
            AttemptOutcome::Succeeded => Tone::Good,
            AttemptOutcome::Running => Tone::Busy,
            AttemptOutcome::Postponed => Tone::Warning,
            _ => Tone::Bad,
        };
        tone.badge(outcome.as_str())
    }

    pub(super) fn of_meaning(meaning: Meaning) -> Self {
        let tone = match meaning {
            Meaning::Settled => Tone::Good,
            Meaning::Failed => Tone::Bad,
            Meaning::InFlight => Tone::Busy,
            Meaning::PartlySettled
            | Meaning::Held
            | Meaning::DisputeOpen
            | Meaning::NeedsAttention => Tone::Warning,
            _ => Tone::Neutral,
        };
        tone.badge(meaning.as_str())
    }
}
