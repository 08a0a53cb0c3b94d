//! Reads what senders write and a strict parser refuses, so that one odd field does not hide a
//! whole event.
//!
//! Nothing is guessed. What is not text becomes a *mark*: U+FFFD, and then what stood there, in
//! parentheses. A bare U+FFFD would make two damaged ids one, whereas a mark equals only the same
//! damage, or text that spells it out. Only the copy that is parsed has marks: bodies are stored as
//! they came.
//!
//! | Damage | Mark |
//! |---|---|
//! | half a surrogate pair | `�(uD83D)` |
//! | in JSON, a byte that is not UTF-8, or a backslash that escapes nothing | `�(xE9)` |
//! | elsewhere, bytes that are not UTF-8 | `�(%E9)` |

use std::borrow::Cow;
use std::fmt::{self, Write};

/// `serde_json::Value` treats an object with this member as a wrapper for JSON inside a string.
pub(crate) const RAW_VALUE_NAME: &str = "$serde_json::private::RawValue";

const MARK: &str = "\u{fffd}(";
/// serde_json stops at 128 levels.
pub(crate) const MAX_DEPTH: usize = 120;
const PUNCTUATION: [char; 7] = ['[', ']', '{', '}', ',', ':', '"'];

/// Reads UTF-8, with a mark for each sequence that is not valid.
pub(crate) fn decode(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(bytes) {
        return text.into();
    }
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        if !chunk.invalid().is_empty() {
            mark(
                &mut text,
                percent_encoding::percent_encode(chunk.invalid(), percent_encoding::CONTROLS),
            );
        }
    }
    text.into()
}

/// The decoded names and values of a form or a query. `form_urlencoded` would read all damaged text
/// alike.
pub(crate) fn form_fields(encoded: &[u8]) -> impl Iterator<Item = (Cow<'_, str>, Cow<'_, str>)> {
    encoded
        .split(|&byte| byte == b'&')
        .filter(|field| !field.is_empty())
        .map(|field| {
            let mut halves = field.splitn(2, |&byte| byte == b'=').map(decode_field);
            (
                halves.next().unwrap_or_default(),
                halves.next().unwrap_or_default(),
            )
        })
}

fn decode_field(encoded: &[u8]) -> Cow<'_, str> {
    if memchr::memchr2(b'%', b'+', encoded).is_none() {
        return decode(encoded);
    }
    let spaced: Vec<_> = encoded
        .iter()
        .map(|&byte| if byte == b'+' { b' ' } else { byte })
        .collect();
    decode(&Cow::from(percent_encoding::percent_decode(&spaced)))
        .into_owned()
        .into()
}

/// Rewrites the values of `json` that serde_json refuses.
///
/// Damaged text gets marks, a number that no float can hold gets quotes, and whatever is nested
/// beyond `max_depth` becomes `null`. serde_json cannot do this itself: it skips no `NaN` and no
/// bad escape, and a handler's `String` takes no bytes.
pub(crate) fn readable_json(json: &[u8], max_depth: usize) -> String {
    let mut text = String::with_capacity(json.len());
    for chunk in json.utf8_chunks() {
        text.push_str(chunk.valid());
        chunk
            .invalid()
            .iter()
            .for_each(|byte| mark(&mut text, format_args!("x{byte:02X}")));
    }
    let (mut readable, mut depth) = (String::with_capacity(text.len()), 0);
    // No quote is escaped any more, so every other piece is the inside of a string.
    for (index, piece) in with_plain_escapes(&text).split_inclusive('"').enumerate() {
        if index % 2 == 0 {
            push_structure(&mut readable, piece, &mut depth, max_depth);
        } else if depth <= max_depth {
            push_string(&mut readable, piece);
        }
    }
    readable
}

pub(crate) fn has_mark(text: &str) -> bool {
    text.contains(MARK)
}

/// What release 0.2 read in place of the marks, and so made its event keys of: Latin-1 for a byte
/// of JSON, and else a bare U+FFFD.
pub(crate) fn as_formerly_read(text: &str) -> String {
    let mut pieces = text.split(MARK);
    let mut former = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        match piece
            .split_once(')')
            .and_then(|(damage, rest)| Some((former_character(damage)?, rest)))
        {
            Some((character, rest)) => {
                former.push(character);
                former.push_str(rest);
            }
            None => former.extend([MARK, piece]),
        }
    }
    former
}

/// `None` for what no damage is marked with.
fn former_character(damage: &str) -> Option<char> {
    match damage.split_at_checked(1)? {
        ("x", digits) => {
            let byte = u8::from_str_radix(digits, 16).ok()?;
            (byte == b'\\' || !byte.is_ascii()).then_some(byte.into())
        }
        ("u" | "%", _) => Some(char::REPLACEMENT_CHARACTER),
        _ => None,
    }
}

/// Whether [`as_formerly_read`] can give `text` for other, damaged text.
pub(crate) fn may_be_former_reading(text: &str) -> bool {
    !has_mark(text)
        && text.contains(|character| matches!(character, '\\' | '\u{80}'..='\u{ff}' | '\u{fffd}'))
}

fn mark(text: &mut String, damage: impl fmt::Display) {
    _ = write!(text, "{MARK}{damage})");
}

/// Marks the escapes that are not valid, and spells each escaped quote as `\u0022`.
fn with_plain_escapes(mut json: &str) -> String {
    let code_unit = |text: &str| {
        let digits = text.strip_prefix("\\u")?.get(..4)?;
        const_hex::decode_to_array(digits)
            .ok()
            .map(u16::from_be_bytes)
    };
    let mut plain = String::with_capacity(json.len());
    while let Some(start) = json.find('\\') {
        let (before, escape) = json.split_at(start);
        plain.push_str(before);
        let mut keep = |length| {
            plain.push_str(&escape[..length]);
            length
        };
        let length = match (
            escape.as_bytes().get(1),
            code_unit(escape),
            escape.get(6..).and_then(code_unit),
        ) {
            (Some(b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't'), ..) => keep(2),
            (_, Some(0xd800..0xdc00), Some(0xdc00..0xe000)) => keep(12),
            (_, Some(..0xd800 | 0xe000..), _) => keep(6),
            (_, Some(half), _) => {
                mark(&mut plain, format_args!("u{half:04X}"));
                6
            }
            (Some(b'"'), ..) => {
                plain.push_str("\\u0022");
                2
            }
            _ => {
                mark(&mut plain, "x5C");
                1
            }
        };
        json = &escape[length..];
    }
    plain + json
}

/// `content` ends with the closing quote.
fn push_string(readable: &mut String, content: &str) {
    // Spelt plainly, serde_json's special name can be found and disarmed.
    let decoded = || serde_json::from_str::<String>(&format!("\"{content}"));
    if content.contains("\\u00") && decoded().is_ok_and(|text| text == RAW_VALUE_NAME) {
        return readable.extend([RAW_VALUE_NAME, "\""]);
    }
    for character in content.chars() {
        match character {
            ..' ' => _ = write!(readable, "\\u{:04x}", u32::from(character)),
            _ => readable.push(character),
        }
    }
}

/// Appends what stands between two strings: punctuation, and bare words such as numbers.
fn push_structure(readable: &mut String, structure: &str, depth: &mut usize, max_depth: usize) {
    let is_huge =
        |word: &str| word.parse::<f64>().is_ok() && serde_json::from_str::<f64>(word).is_err();
    for part in structure.split_inclusive(PUNCTUATION) {
        let (word, punctuation) = part.split_at(part.trim_end_matches(PUNCTUATION).len());
        let is_left_out = *depth > max_depth;
        match punctuation {
            "[" | "{" => *depth += 1,
            "]" | "}" => *depth = depth.saturating_sub(1),
            _ => {}
        }
        if is_left_out {
            continue;
        }
        match word.trim_ascii() {
            number if is_huge(number) => readable.extend(["\"", number, "\""]),
            _ => readable.push_str(word),
        }
        readable.push_str(if *depth > max_depth {
            "null"
        } else {
            punctuation
        });
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn read(json: &[u8]) -> Value {
        serde_json::from_str(&readable_json(json, MAX_DEPTH)).unwrap()
    }

    #[test]
    fn valid_json_keeps_its_meaning() {
        let json =
            r#"{"a\"[": [1.5, -2, true, null, "\\", "\\\"NaN", "é\u00e9\ud83d\ude00\n"], "": {}}"#;
        assert_eq!(
            read(json.as_bytes()),
            serde_json::from_str::<Value>(json).unwrap()
        );
    }

    #[test]
    fn odd_values_become_marks_strings_or_null() {
        let odd = b"[\"\xe9\\ud83d\\d\t\", 1e400 ,-Infinity]";
        assert_eq!(
            read(odd),
            json!(["�(xE9)�(uD83D)�(x5C)d\t", "1e400", "-Infinity"])
        );
        let deep = format!(r#"[{}"]"{},7]"#, "[".repeat(500), "]".repeat(500));
        let deep = read(deep.as_bytes());
        assert_eq!(
            (deep.pointer(&"/0".repeat(MAX_DEPTH)), &deep[1]),
            (Some(&Value::Null), &json!(7))
        );
    }

    #[test]
    fn the_former_reading_follows_from_the_marks() {
        assert_eq!(
            as_formerly_read(read(b"\"caf\xe9 \\ud83d (\\d)\"").as_str().unwrap()),
            "café \u{fffd} (\\d)"
        );
        let bytes = b"a\xe9\x80b\xff\xffc";
        assert_eq!(
            as_formerly_read(&decode(bytes)),
            String::from_utf8_lossy(bytes)
        );
    }
}
