//! Reads text through its escapes, so that a value is recognised however JSON, a URL, HTML or
//! `Debug` has spelt it.

use std::ops::Range;

const ENTITIES: [(&str, char); 6] = [
    ("&amp;", '&'),
    ("&apos;", '\''),
    ("&commat;", '@'),
    ("&gt;", '>'),
    ("&lt;", '<'),
    ("&quot;", '"'),
];

/// The characters that `text` stands for, in lower case, each with the bytes that spell it.
pub(crate) fn characters(text: &str) -> impl Iterator<Item = (Range<usize>, char)> {
    let mut rest = text;
    std::iter::from_fn(move || {
        let (start, plain) = (text.len() - rest.len(), rest.chars().next()?);
        let escaped = match plain {
            '\\' => backslashed(rest),
            '%' => percent_encoded(rest),
            '&' => entity(rest),
            _ => None,
        };
        let character;
        (character, rest) = escaped.unwrap_or((plain, &rest[plain.len_utf8()..]));
        Some((
            start..text.len() - rest.len(),
            character.to_lowercase().next().unwrap_or(character),
        ))
    })
}

fn hex(digits: &str) -> Option<u32> {
    u32::from_str_radix(digits, 16)
        .ok()
        .filter(|_| !digits.starts_with('+'))
}

/// Each level of quoting doubles the backslashes, so any number counts as one.
fn backslashed(text: &str) -> Option<(char, &str)> {
    fn unit(text: &str) -> Option<(u16, &str)> {
        let (digits, rest) = text
            .trim_start_matches('\\')
            .strip_prefix('u')?
            .split_at_checked(4)?;
        Some((hex(digits)?.try_into().ok()?, rest))
    }
    let after = text.trim_start_matches('\\');
    if let Some((first, rest)) = unit(after) {
        let pair = || {
            unit(rest).and_then(|(second, rest)| {
                Some((char::decode_utf16([first, second]).next()?.ok()?, rest))
            })
        };
        return char::from_u32(first.into())
            .map(|character| (character, rest))
            .or_else(pair)
            .or(Some(('?', rest)));
    }
    let braced = after
        .strip_prefix("u{")
        .and_then(|rest| number(rest, '}', hex));
    let mut chars = after.chars();
    let next = chars.next().unwrap_or('\\');
    braced.or(Some((
        if "nrt".contains(next) { ' ' } else { next },
        chars.as_str(),
    )))
}

/// A URL inside a URL is encoded twice, as in `%2540`. `percent_decode` would not say where a
/// character ends.
fn percent_encoded(mut text: &str) -> Option<(char, &str)> {
    let mut bytes = [0; 4];
    for length in 1..=bytes.len() {
        let digits = text.strip_prefix('%')?;
        let again = digits
            .strip_prefix("25")
            .filter(|rest| rest.get(..2).and_then(hex).is_some());
        let (byte, rest) = again.unwrap_or(digits).split_at_checked(2)?;
        (bytes[length - 1], text) = (hex(byte)?.try_into().ok()?, rest);
        if let Ok(character) = str::from_utf8(&bytes[..length]) {
            return Some((character.chars().next()?, text));
        }
    }
    None
}

fn entity(text: &str) -> Option<(char, &str)> {
    let Some(code) = text.strip_prefix("&#") else {
        return ENTITIES
            .iter()
            .find_map(|&(name, character)| Some((character, text.strip_prefix(name)?)));
    };
    match code.strip_prefix(['x', 'X']) {
        Some(code) => number(code, ';', hex),
        None => number(code, ';', |digits| digits.parse().ok()),
    }
}

/// The character whose number stands before `end`.
fn number(text: &str, end: char, parse: fn(&str) -> Option<u32>) -> Option<(char, &str)> {
    let (length, _) = text
        .char_indices()
        .take(8)
        .find(|&(_, character)| character == end)?;
    Some((
        char::from_u32(parse(&text[..length])?)?,
        &text[length + 1..],
    ))
}

#[test]
fn every_spelling_reads_the_same() {
    let read = |text| {
        characters(text)
            .map(|(_, character)| character)
            .collect::<String>()
    };
    for spelling in [
        "ZOÉ@b/😀",
        r"zo\u00e9\u0040b\/\ud83d\ude00",
        r"zo\\u00C9@b\\\/\\ud83d\\ude00",
        r"zo\u{e9}@b/\u{1f600}",
        "zo%C3%A9%2540b%2F%F0%9F%98%80",
        "zo&#233;&commat;b&#x2F;&#128512;",
    ] {
        assert_eq!(read(spelling), "zoé@b/😀");
    }
    for plain in ["100%", "5%ada", "%é", "a&b", "&#99999999999;", "\\"] {
        assert_eq!(read(plain), plain);
    }
}
