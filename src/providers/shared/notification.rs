//! Checks that a request whose signature is good has the form of a notification.
//!
//! Many providers sign other things with the same key: redirects, checkout forms, tokens for a
//! browser. And where fields are joined before they are signed, the same text can be cut into other
//! fields.

use crate::delivery::Payload;

/// The error says what a notification has and this request lacks. It never quotes the request.
pub(in crate::providers) type Verdict = Result<(), &'static str>;

pub(in crate::providers) fn ensure(holds: bool, otherwise: &'static str) -> Verdict {
    if holds { Ok(()) } else { Err(otherwise) }
}

/// For a sender that signs the whole body, with a key that also signs queries or tokens for a
/// browser. Those never start as a JSON object does, so the body need not be parsed.
pub(in crate::providers) fn is_json_object(payload: &Payload) -> Verdict {
    ensure(
        first_byte(payload) == Some(b'{'),
        "the body is not a JSON object",
    )
}

/// The first byte after any byte-order mark and white space.
pub(in crate::providers) fn first_byte(payload: &Payload) -> Option<u8> {
    let body = &payload.body()[..];
    body.strip_prefix("\u{feff}".as_bytes())
        .unwrap_or(body)
        .trim_ascii_start()
        .first()
        .copied()
}

/// Whether `text` has the shape of `pattern`, in which `9` stands for any digit and `A` for any
/// capital.
pub(in crate::providers) fn fits(text: &str, pattern: &str) -> bool {
    text.len() == pattern.len() && starts_like(text, pattern)
}

/// As [`fits`], but more may follow.
pub(in crate::providers) fn starts_like(text: &str, pattern: &str) -> bool {
    let matches = |(byte, wanted): (u8, u8)| match wanted {
        b'9' => byte.is_ascii_digit(),
        b'A' => byte.is_ascii_uppercase(),
        _ => byte == wanted,
    };
    text.len() >= pattern.len() && text.bytes().zip(pattern.bytes()).all(matches)
}

pub(in crate::providers) fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Digits, perhaps with a fraction.
pub(in crate::providers) fn is_decimal(text: &str) -> bool {
    text.splitn(2, '.').all(is_digits)
}
