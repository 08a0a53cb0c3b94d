//! Recognises a customer in a text, without taking another customer for them.

use std::collections::BTreeSet;

use crate::delivery::Payload;
use crate::inbox::Error;
use crate::spelling;

/// A shorter text could be anybody's.
const SHORTEST: usize = 4;

/// The texts by which a customer is known, in lower case and without escapes.
pub(crate) struct Sought(Vec<String>);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Occurrence {
    /// Only inside a longer word or address, as `ada@example.com` is in `nada@example.com`.
    Part,
    Whole,
}

fn plain(text: &str) -> String {
    spelling::characters(text)
        .map(|(_, character)| character)
        .collect()
}

impl Sought {
    pub(super) fn new(texts: &[impl AsRef<str>]) -> Result<Self, Error> {
        let mut texts: Vec<_> = texts
            .iter()
            .map(|text| plain(text.as_ref().trim()))
            .collect();
        if texts.is_empty()
            || texts.iter().any(|text| {
                text.matches(char::is_alphanumeric)
                    .collect::<String>()
                    .len()
                    < SHORTEST
            })
        {
            return Err(Error::config(
                "name the customer by texts of at least four letters or digits, such as an address",
            ));
        }
        // A form has `+` for a space.
        texts.extend(Vec::from_iter(
            texts
                .iter()
                .filter(|text| text.contains(' '))
                .map(|text| text.replace(' ', "+")),
        ));
        Ok(Self(texts))
    }

    /// Adds references that are known to be the customer's, although the text is only a part of
    /// them.
    pub(super) fn add(&mut self, references: BTreeSet<String>) {
        self.0
            .extend(references.iter().map(|reference| plain(reference)));
    }

    pub(super) fn in_payload(&self, payload: &Payload) -> Option<Occurrence> {
        let headers = payload.headers().map(|(_, value)| value.as_bytes());
        headers
            .chain([&payload.body()[..]])
            .filter_map(|text| self.find(text))
            .max()
    }

    /// An address goes on across some punctuation. Any other text ends at any.
    pub(crate) fn find(&self, text: impl AsRef<[u8]>) -> Option<Occurrence> {
        let text = &plain(&String::from_utf8_lossy(text.as_ref()));
        let occurrences = self.0.iter().flat_map(|sought| {
            let goes_on = move |joiners: &str, next: Option<char>, then: Option<char>| {
                let is_joined = sought.contains('@') && next.is_some_and(|c| joiners.contains(c));
                (if is_joined { then } else { next }).is_some_and(is_part_of_word)
            };
            text.match_indices(sought.as_str()).map(move |(start, _)| {
                let mut before = text[..start].chars().rev();
                let mut after = text[start + sought.len()..].chars();
                let is_part = goes_on(".-_+'", before.next(), before.next())
                    || goes_on(".-", after.next(), after.next());
                if is_part {
                    Occurrence::Part
                } else {
                    Occurrence::Whole
                }
            })
        });
        occurrences.max()
    }
}

/// The scripts from Thai to Myanmar, and those of East Asia, put no spaces between their words.
fn is_part_of_word(c: char) -> bool {
    c.is_alphanumeric() && !matches!(c, '\u{e00}'..'\u{10a0}' | '\u{2e80}'..)
}

#[test]
fn a_longer_word_or_address_may_be_another_customers() {
    use Occurrence::{Part, Whole};
    let sought = Sought::new(&["Ada@example.com ", "cus_12", "Ada Obi"]).unwrap();
    for (text, expected) in [
        (r#"{"to":"ADA\u0040example.com"}"#, Some(Whole)),
        ("write to ada%40example.com.", Some(Whole)),
        ("name=Ada+Obi&", Some(Whole)),
        (
            "nada@example.com, jo.ada@example.com, jo_ada@example.com, ada@example.com.ng, cus_123",
            Some(Part),
        ),
        (
            "o'ada@example.com, jo-ada@example.com, ada@example.com-mail.ng, Ada Obié",
            Some(Part),
        ),
        ("'ada@example.com's wallet", Some(Whole)),
        ("请联系ada@example.com谢谢", Some(Whole)),
        ("ada@example.org", None),
    ] {
        assert_eq!(sought.find(text), expected, "{text}");
    }
    assert!(Sought::new(&["a@b", "long enough"]).is_err() && Sought::new(&[""; 0]).is_err());
}
