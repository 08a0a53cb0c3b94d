//! Text in indexed columns. This is stored format: it changes only with a migration.

use std::borrow::Cow;

use sha2::{Digest, Sha256};

use super::{from_column, to_value};

/// Four of these must fit in one PostgreSQL index entry, of 2,704 bytes.
const MAX_TEXT: usize = 512;
const MAX_MESSAGE: usize = 2000;

/// The wildcard for an account, provider or consumer. [`escape`] never produces it, since it
/// doubles backslashes.
const ANY: &str = r"\*";

/// Any text, which is stored as [`escape`] makes it.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Text(pub(crate) String);

/// A name, or the wildcard that stands for every name.
#[derive(Clone)]
pub(crate) struct TextOrAny(pub(crate) Option<String>);

to_value! {
    Text => Text(|text| escape(&text.0).into_owned()),
    TextOrAny => Text(|name| name.0.as_deref().map_or(ANY.into(), escape).into_owned()),
}

from_column! {
    Text => String(|stored| Some(Self(unescape(stored)))),
    TextOrAny => String(|stored| Some(Self((stored != ANY).then(|| unescape(stored))))),
}

pub(crate) fn text(raw: &str) -> Text {
    Text(raw.to_owned())
}

/// Truncates an error or a remark and escapes its NULs, for a column that is only displayed.
pub(crate) fn message(raw: &str) -> String {
    raw[..raw.floor_char_boundary(MAX_MESSAGE)].replace('\0', r"\0")
}

/// Makes any text fit for an index, keeping different texts different.
///
/// PostgreSQL takes no NUL, so that becomes `\0` and a backslash `\\`. An overlong text is cut
/// short and ends in `\#` and its hash; where a sender chose it, the whole is stored beside it.
pub(crate) fn escape(raw: &str) -> Cow<'_, str> {
    let escaped = |raw: &str| raw.replace('\\', r"\\").replace('\0', r"\0");
    if is_cut(raw) {
        let start = escaped(&raw[..raw.floor_char_boundary(MAX_TEXT / 4)]);
        format!(r"{start}\#{}", const_hex::encode(Sha256::digest(raw))).into()
    } else if raw.contains(['\\', '\0']) {
        escaped(raw).into()
    } else {
        raw.into()
    }
}

/// Whether [`escape`] cuts this text short.
pub(crate) fn is_cut(raw: &str) -> bool {
    raw.len() > MAX_TEXT / 2 && raw.len() + raw.matches(['\\', '\0']).count() > MAX_TEXT
}

pub(crate) fn unescape(stored: String) -> String {
    if !stored.contains('\\') {
        return stored;
    }
    let mut chars = stored.chars();
    let next = || match chars.next()? {
        '\\' => chars
            .next()
            .map(|escaped| if escaped == '0' { '\0' } else { escaped }),
        plain => Some(plain),
    };
    std::iter::from_fn(next).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_comes_back_as_it_was() {
        for raw in ["", "plain", "a\0b", r"a\0b", r"\", "\\\0\\", "naïve"] {
            assert!(!escape(raw).contains('\0'));
            assert_eq!(unescape(escape(raw).into_owned()), raw);
        }
    }

    #[test]
    fn long_texts_are_short_and_stay_different() {
        for filler in ["é", "\0", "\\"] {
            let [a, b] = ["a", "b"].map(|end| escape(&(filler.repeat(5000) + end)).into_owned());
            assert!(a != b && a.len() <= MAX_TEXT);
        }
    }
}
