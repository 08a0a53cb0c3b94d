//! The inbox's concerns, as the overview lists them.

use crate::console::badge::{Badge, Tone};
use crate::console::context::Context;
use crate::console::link::Link;
use crate::inbox::{Concern, Items, Severity};

/// The lengths of a mute that are offered, in hours.
pub(super) const MUTES: &[(&str, &str)] = &[
    ("1", "An hour"),
    ("24", "A day"),
    ("168", "A week"),
    ("", "Until it ends"),
];

pub(super) fn badge(concern: &Concern) -> Badge {
    match concern.severity() {
        _ if concern.mute().is_some() => Tone::Neutral.badge("muted"),
        severity @ Severity::Urgent => Tone::Bad.badge(severity.as_str()),
        severity => Tone::Warning.badge(severity.as_str()),
    }
}

/// The list of exactly its items.
pub(super) fn link(cx: &Context, concern: &Concern) -> Link {
    let path = match concern.items() {
        Items::Events(_) | Items::Account(_) => "/events",
        Items::Payments(_) => "/payments",
        Items::Refusals(_) => "/refusals",
        Items::AbandonedWatches(_) => "/watches",
        Items::Comparison(_) => "/comparisons",
        Items::Pause(_) => return cx.link("/consumers#pauses"),
    };
    concern
        .conditions()
        .into_iter()
        .fold(cx.link(path), |link, (field, value)| match field {
            "account" | "consumer" => link.name(field, &value),
            _ => link.with(field, value),
        })
}
