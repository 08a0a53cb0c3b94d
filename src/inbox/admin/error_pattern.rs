//! What errors have in common once their ids and numbers are taken out.

use std::fmt;
use std::str::FromStr;

use sha2::{Digest, Sha256};

use crate::inbox::Error;
use crate::inbox::record::StoredJob;

/// How many characters of a destination's answer tell groups apart.
const ANSWER_START: usize = 100;

const BEFORE_STATUS: [&str; 7] = [
    "answered",
    "code",
    "http",
    "returned",
    "status",
    "status_code",
    "statuscode",
];

/// Identifies a group of errors that differ only in their ids and numbers. Ids may change between
/// releases.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct ErrorGroupId([u8; 6]);

impl ErrorGroupId {
    pub(crate) fn of(job: &StoredJob) -> Self {
        Self::of_pattern(&Self::pattern_of(
            job.last_error.as_deref().unwrap_or_default(),
            job.answer.as_deref(),
        ))
    }

    pub(super) fn of_pattern(pattern: &str) -> Self {
        let hash = Sha256::digest(pattern);
        Self(std::array::from_fn(|index| hash[index]))
    }

    /// The pattern of the group that this error and this answer of a destination belong to.
    pub(crate) fn pattern_of(error: &str, answer: Option<&[u8]>) -> String {
        let answer = String::from_utf8_lossy(answer.unwrap_or_default());
        let answer = pattern(&answer.split_whitespace().collect::<Vec<_>>().join(" "));
        let start: String = answer.chars().take(ANSWER_START).collect();
        if start.is_empty() {
            pattern(error)
        } else {
            format!("{}: {start}", pattern(error))
        }
    }
}

/// Twelve hex digits.
impl fmt::Display for ErrorGroupId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&const_hex::encode(self.0))
    }
}

impl FromStr for ErrorGroupId {
    type Err = Error;

    /// Parses the text that `Display` writes.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::inbox::ErrorKind::Config) if the text is not twelve hex digits.
    fn from_str(text: &str) -> Result<Self, Error> {
        const_hex::decode_to_array(text)
            .map(Self)
            .map_err(|_| Error::config("an error group's id is twelve hex digits"))
    }
}

/// Replaces each word that looks like an id, a number, a time or an address with `#`. A word
/// includes the punctuation inside it. An HTTP status stays, where the word before it says that it
/// is one.
fn pattern(error: &str) -> String {
    let is_inner = |c: char| matches!(c, '-' | '_' | '.' | ':' | '+' | '@');
    let (mut pattern, mut rest, mut previous) = (String::new(), error, "");
    while let Some(start) = rest.find(char::is_alphanumeric) {
        let (before, from_word) = rest.split_at(start);
        let end = from_word
            .find(|c: char| !c.is_alphanumeric() && !is_inner(c))
            .unwrap_or(from_word.len());
        let word = from_word[..end].trim_end_matches(is_inner);
        // A random id can happen to have no digit, but then it still has capitals here and there.
        let is_random = word.contains('_')
            && word.contains(char::is_lowercase)
            && word.matches(char::is_uppercase).count() > 3;
        let is_status = word.len() == 3
            && matches!(word.parse(), Ok(100..600_u16))
            && BEFORE_STATUS
                .iter()
                .any(|known| known.eq_ignore_ascii_case(previous));
        let varies =
            is_random || !is_status && word.contains(|c: char| c.is_ascii_digit() || c == '@');
        pattern.extend([before, if varies { "#" } else { word }]);
        (previous, rest) = from_word.split_at(word.len());
    }
    pattern + rest
}

#[test]
fn ids_and_numbers_are_normalised_and_words_are_not() {
    for (error, expected) in [
        ("order 404 not found", "order # not found"),
        (
            "the bank returned 503 for 200 orders, HTTP 1234",
            "the bank returned 503 for # orders, HTTP #",
        ),
        (
            "no row for \"9f1c2d3e-aaaa-4bbb-8ccc-0123456789ab\".",
            "no row for \"#\".",
        ),
        (
            "charge ch_AbCdEfGhIjKlMn: 10.50 NGN at 2026-03-02T09:15:04Z",
            "charge #: # NGN at #",
        ),
        (
            "ada@example.com is unknown (connect 10.0.0.7:5432)",
            "# is unknown (connect #)",
        ),
        (
            "INSUFFICIENT_FUNDS in column user_id: naïve…",
            "INSUFFICIENT_FUNDS in column user_id: naïve…",
        ),
    ] {
        assert_eq!(pattern(error), expected);
    }
}
