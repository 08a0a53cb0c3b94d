//! The notice that is shown after an action. A URL only chooses among fixed sentences, so no link
//! can inject text.

use super::format::{number, plural};
use super::link::{Link, Params};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Done {
    Retried,
    Replayed,
    Dismissed,
    Redacted,
    Released,
    Reverified,
    NeedsStore,
    Accepted,
    Muted,
    Unmuted,
    Paused,
    Resumed,
    WatchEnded,
    WatchRestarted,
}

const WORDS: &[(Done, &str)] = &[
    (Done::Retried, "retried"),
    (Done::Replayed, "replayed"),
    (Done::Dismissed, "dismissed"),
    (Done::Redacted, "redacted"),
    (Done::Released, "released"),
    (Done::Reverified, "reverified"),
    (Done::NeedsStore, "needs_store"),
    (Done::Accepted, "accepted"),
    (Done::Muted, "muted"),
    (Done::Unmuted, "unmuted"),
    (Done::Paused, "paused"),
    (Done::Resumed, "resumed"),
    (Done::WatchEnded, "watch_ended"),
    (Done::WatchRestarted, "watch_restarted"),
];

impl Done {
    pub(super) fn at(self, page: Link, count: impl Into<u64>) -> Link {
        let word = WORDS
            .iter()
            .find(|(done, _)| *done == self)
            .map(|(_, word)| word);
        page.with_any("done", word).with("count", count.into())
    }
}

pub(super) fn sentence(params: &Params) -> Option<String> {
    let count_of = |field| params.parsed::<u64>(field).ok().flatten();
    let done = WORDS.iter().find(|(_, word)| params.is("done", word))?.0;
    let count = count_of("count")?;
    let sentence = match done {
        Done::Reverified | Done::NeedsStore => {
            let (duplicates, left) = (number(count_of("duplicates")?), number(count_of("left")?));
            let store = " Some of those are authentic, but their layer keeps its keys in another store. Recover them \
                         with “tower-webhook inbox reverify”.";
            let store = if done == Done::NeedsStore { store } else { "" };
            let untried = count_of("untried")
                .map(|count| format!(" Sent to an account, and not tried: {}.", number(count)));
            let lookalikes = number(count_of("alike")?);
            let (events, untried) = (plural(count, "event"), untried.unwrap_or_default());
            format!(
                "Recovered {events}. Known already: {duplicates}. Kept as look-alikes: {lookalikes}. Still refused: {left}.{store}{untried}"
            )
        }
        Done::Redacted if count == 0 => {
            "Nothing was erased: a job is unfinished, or nothing was left.".to_owned()
        }
        Done::Accepted if count == 0 => {
            "Nothing was accepted: the payment has changed since you saw it.".to_owned()
        }
        _ if count == 0 && count_of("skipped").is_some() => "Nothing was changed.".to_owned(),
        _ if count == 0 => {
            "Nothing was changed: it had been done already, or the state no longer allows it."
                .to_owned()
        }
        Done::Retried => format!("{} will run again.", plural(count, "job")),
        Done::Replayed => "The consumer now has a job for this event.".to_owned(),
        Done::Dismissed => format!("Dismissed {}.", plural(count, "job")),
        Done::Redacted => "The body, errors, reference and look-alikes were erased.".to_owned(),
        Done::Released => "The look-alike is now this event, and will be run.".to_owned(),
        Done::Accepted => {
            "Accepted. Its reports now count, and its consumers are told of any change.".to_owned()
        }
        Done::Muted => "Muted. It raises no alert, and is listed below the others.".to_owned(),
        Done::Unmuted => "Unmuted.".to_owned(),
        Done::Paused => "Paused. Events are still stored, and their jobs wait.".to_owned(),
        Done::Resumed => "That pause has ended.".to_owned(),
        Done::WatchEnded => "The watch has ended.".to_owned(),
        Done::WatchRestarted => "The watch has started afresh.".to_owned(),
    };
    Some(match count_of("skipped") {
        Some(skipped) => format!(
            "{sentence} Left alone, having changed since you looked: {}.",
            plural(skipped, "job")
        ),
        None => sentence,
    })
}
