//! Recognises a customer in a text, without taking another customer for them.

use crate::inbox::Error;
use crate::spelling;

/// A shorter text could be anybody's.
const SHORTEST: usize = 4;

/// The texts by which a customer is known, in lower case and without escapes.
pub(in crate::inbox) struct Sought(Vec<String>);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::inbox) enum Occurrence {
    /// Only inside a longer word or address, as `ada@example.com` is in `nada@example.com`.
    Part,
    Whole,
}

fn plain(text: &str) -> String {
    spelling::characters(text).map(|(_, character)| character).collect()
}

impl Sought {
    pub(super) fn new(texts: &[impl AsRef<str>]) -> Result<Self, Error> {
        let mut texts: Vec<_> = texts.iter().map(|text| plain(text.as_ref().trim())).collect();
        if texts.is_empty()
            || texts.iter().any(|text| text.matches(char::is_alphanumeric).collect::<String>().len() < SHORTEST)
        {
            return Err(Error::config(
                "name the customer by texts of at least four letters or digits, such as an address",
            ));
        }
        // A form has `+` for a space.
        texts.extend(Vec::from_iter(texts.iter().filter(|text| text.contains(' ')).map(|text| text.replace(' ', "+"))));
        Ok(Self(texts))
    }

    pub(super) fn in_text(&self, text: &[u8]) -> Option<Occurrence> {
        self.find(&String::from_utf8_lossy(text), ".-_+")
    }

    /// A merchant joins a reference's parts with punctuation, as in `order-ada@example.com`.
    pub(in crate::inbox) fn in_reference(&self, text: &str) -> Option<Occurrence> {
        self.find(text, ".")
    }

    /// An address goes on across the `joiners`. Any other text ends at any punctuation.
    fn find(&self, text: &str, joiners: &str) -> Option<Occurrence> {
        let text = &plain(text);
        let occurrences = self.0.iter().flat_map(|sought| {
            let goes_on = move |next: Option<char>, then: Option<char>| {
                let is_joined = sought.contains('@') && next.is_some_and(|c| joiners.contains(c));
                (if is_joined { then } else { next }).is_some_and(|c| c.is_ascii_alphanumeric())
            };
            text.match_indices(sought.as_str()).map(move |(start, _)| {
                let (mut before, mut after) = (text[..start].chars().rev(), text[start + sought.len()..].chars());
                let is_part = goes_on(before.next(), before.next()) || goes_on(after.next(), after.next());
                if is_part { Occurrence::Part } else { Occurrence::Whole }
            })
        });
        occurrences.max()
    }
}

#[test]
fn a_longer_word_or_address_may_be_another_customers() {
    use Occurrence::{Part, Whole};
    let sought = Sought::new(&["Ada@example.com ", "cus_12", "Ada Obi"]).unwrap();
    for (text, expected) in [
        (r#"{"to":"ADA\u0040example.com"}"#, Some(Whole)),
        ("write to ada%40example.com.", Some(Whole)),
        ("name=Ada+Obi&", Some(Whole)),
        ("nada@example.com, jo.ada@example.com, jo_ada@example.com, ada@example.com.ng, cus_123", Some(Part)),
        ("ada@example.org", None),
    ] {
        assert_eq!(sought.in_text(text.as_bytes()), expected, "{text}");
    }
    assert_eq!(sought.in_reference("order-ada@example.com-7"), Some(Whole));
    assert!(Sought::new(&["a@b", "long enough"]).is_err() && Sought::new(&[""; 0]).is_err());
}
