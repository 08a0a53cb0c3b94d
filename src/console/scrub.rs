//! Hides known values wherever a text repeats them.
//!
//! Only letters and digits are compared, in any case and through any escapes. So
//! `+234 803 555 0100` is recognised in `tel=%2B2348035550100`.

use std::collections::BTreeSet;
use std::ops::{Bound, Range};

use crate::spelling;

pub(super) const HIDDEN: &str = "•••";
/// A shorter value is hidden only as a whole word, since it would be a part of many others.
const SHORTEST_INSIDE_WORD: usize = 6;
/// A longer value is kept in pieces, which bounds the cost of a comparison.
const LONGEST_PIECE: usize = 64;
/// The inbox cuts errors and answers, but to no less than this.
const SHORTEST_CUT: usize = 500;
const LONGEST_ESCAPE: usize = 20;

/// The values to hide, as their letters and digits in lower case.
#[derive(Clone, Default)]
pub(super) struct Values(BTreeSet<String>);

#[derive(Clone, Copy, PartialEq)]
enum Ending {
    Whole,
    Cut,
}

/// A text's letters and digits.
struct Letters {
    text: String,
    /// For each byte of `text`, the bytes that spell its letter, and whether a word can begin with
    /// that.
    places: Vec<(Range<usize>, bool)>,
}

impl Letters {
    fn of(source: &str) -> Self {
        let (mut text, mut places, mut is_in_word) = (String::new(), Vec::new(), false);
        for (place, letter) in spelling::characters(source) {
            if letter.is_alphanumeric() {
                text.push(letter);
                places.resize(text.len(), (place, !(is_in_word && letter.is_ascii())));
            }
            is_in_word = letter.is_ascii_alphanumeric();
        }
        Self { text, places }
    }

    fn is_boundary(&self, index: usize) -> bool {
        self.places
            .get(index)
            .is_none_or(|(_, begins_word)| *begins_word)
    }
}

impl Values {
    /// One letter, or a number below 100, would be found all over any text, and `N/A` is no value.
    pub(super) fn add(&mut self, value: &str) {
        let letters: Vec<_> = Letters::of(value).text.chars().collect();
        let shortest = if letters.iter().all(char::is_ascii_digit) {
            3
        } else {
            2
        };
        if letters.len() >= shortest && value != "N/A" {
            let last = &letters[letters.len().saturating_sub(LONGEST_PIECE)..];
            self.0.extend(
                letters
                    .chunks_exact(LONGEST_PIECE)
                    .chain([last])
                    .map(String::from_iter),
            );
        }
    }

    pub(super) fn extend(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    pub(super) fn scrub(&self, text: &str) -> String {
        self.hide(text, Ending::Whole)
    }

    /// Like [`scrub`](Self::scrub), for a text that may have been cut in the middle of a value.
    pub(super) fn scrub_cut(&self, text: &str) -> String {
        // A handler that cuts a text says so.
        if text.len() < SHORTEST_CUT && !text.ends_with('…') && !text.ends_with("...") {
            return self.scrub(text);
        }
        // Half an escape would read as letters of its own.
        let is_escape = |place: &Range<usize>| {
            text[place.start..].starts_with(['\\', '%', '&', char::REPLACEMENT_CHARACTER])
        };
        let mut places = spelling::characters(text).map(|(place, _)| place);
        let end = places
            .find(|place| place.end + LONGEST_ESCAPE > text.len() && is_escape(place))
            .map(|place| place.start);
        self.hide(&text[..end.unwrap_or(text.len())], Ending::Cut)
            + if end.is_some() { "…" } else { "" }
    }

    fn hide(&self, source: &str, ending: Ending) -> String {
        if self.0.is_empty() {
            return source.to_owned();
        }
        let (letters, mut shown, mut hidden_to) = (Letters::of(source), String::new(), None);
        for (start, _) in letters.text.char_indices() {
            let rest = &letters.text[start..];
            let is_stump = ending == Ending::Cut
                && (letters.is_boundary(start) || rest.len() >= SHORTEST_INSIDE_WORD)
                && self.begins_with(rest);
            let Some(length) = is_stump
                .then_some(rest.len())
                .or_else(|| self.length_at(&letters, start))
            else {
                continue;
            };
            let from = letters.places[start].0.start;
            let to = letters.places[start + length - 1].0.end;
            if hidden_to.is_none_or(|end| end < from) {
                shown.extend([&source[hidden_to.unwrap_or(0)..from], HIDDEN]);
            }
            hidden_to = hidden_to.max(Some(to));
        }
        shown + &source[hidden_to.unwrap_or(0)..]
    }

    fn begins_with(&self, start: &str) -> bool {
        let next = self
            .0
            .range::<str, _>((Bound::Included(start), Bound::Unbounded))
            .next();
        next.is_some_and(|value| value.starts_with(start))
    }

    /// The length of the longest value that stands at `start`.
    fn length_at(&self, letters: &Letters, start: usize) -> Option<usize> {
        let mut rest = &letters.text[start..];
        loop {
            let value = self
                .0
                .range::<str, _>((Bound::Unbounded, Bound::Included(rest)))
                .next_back()?;
            let is_word = letters.is_boundary(start) && letters.is_boundary(start + value.len());
            if rest.starts_with(value) && (is_word || value.len() >= SHORTEST_INSIDE_WORD) {
                return Some(value.len());
            }
            let shared = value
                .bytes()
                .zip(rest.bytes())
                .take_while(|(one, other)| one == other)
                .count();
            rest = &rest[..rest.floor_char_boundary(shared.min(value.len() - 1))];
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn values() -> Values {
        let mut values = Values::default();
        [
            "zoé@example.com",
            "+234 803 555 0100",
            "Li",
            "Lima",
            "7",
            &"long ".repeat(40),
        ]
        .iter()
        .for_each(|value| values.add(value));
        values
    }

    #[test]
    fn a_value_is_hidden_in_any_spelling_and_a_short_one_as_a_word() {
        for (text, expected) in [
            (
                "to=ZO%C3%89%40example.com&tel=2348035550100.",
                "to=•••&tel=•••.",
            ),
            (r#"{"a":"xzo\u00e9@example.com"}"#, r#"{"a":"x•••"}"#),
            (
                "Li paid 7 in Lima, at the limit",
                "••• paid 7 in •••, at the limit",
            ),
            (&format!("<{}>", "long ".repeat(40)), "<••• >"),
        ] {
            assert_eq!(values().scrub(text), expected);
        }
    }

    #[test]
    fn no_cut_leaves_the_start_of_a_value() {
        assert_eq!(
            ["to zoé@ex...", "to zoé@ex"].map(|text| values().scrub_cut(text)),
            ["to •••...", "to zoé@ex"]
        );
        for spelling in [
            "zoé@example.com",
            r"zo\u00e9\u0040example.com",
            "zo%C3%A9%40example.com",
        ] {
            for length in 1..=spelling.len() {
                let text =
                    "- ".repeat(300) + &String::from_utf8_lossy(&spelling.as_bytes()[..length]);
                let shown = values().scrub_cut(&text);
                assert!(!shown.contains(char::is_alphanumeric), "{}", &shown[600..]);
            }
        }
    }
}
