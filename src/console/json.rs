//! Works on JSON as text, so that no number is rounded and no field changes its place.
//!
//! serde_json keeps both only with features that would change how the application's own JSON is
//! read.

use serde::de::IgnoredAny;

/// Deeper levels are not indented further, or a body of brackets could make a huge page.
const MAX_INDENT: usize = 16;

/// The body as text, if it is JSON.
pub(super) fn valid(body: &[u8]) -> Option<&str> {
    str::from_utf8(body)
        .ok()
        .filter(|text| serde_json::from_str::<IgnoredAny>(text).is_ok())
}

/// Splits [`valid`] JSON into strings, other values, punctuation and white space. The tokens
/// concatenate to the original text.
pub(super) struct Tokens<'a>(pub(super) &'a str);

impl Tokens<'_> {
    /// Whether the string that was just given is a field's name.
    pub(super) fn is_after_name(&self) -> bool {
        self.0.trim_ascii_start().starts_with(':')
    }
}

impl<'a> Iterator for Tokens<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        let is_punctuation = |byte: &u8| b"{}[]:,".contains(byte);
        let (first, rest) = self.0.as_bytes().split_first()?;
        let end = if *first == b'"' {
            let mut is_escaped = false;
            let closes = |&byte: &u8| {
                let closes = byte == b'"' && !is_escaped;
                is_escaped = byte == b'\\' && !is_escaped;
                closes
            };
            rest.iter().position(closes).map(|quote| quote + 1)
        } else if is_punctuation(first) {
            Some(0)
        } else if first.is_ascii_whitespace() {
            rest.iter().position(|byte| !byte.is_ascii_whitespace())
        } else {
            rest.iter()
                .position(|byte| is_punctuation(byte) || byte.is_ascii_whitespace())
        };
        let token;
        (token, self.0) = self.0.split_at(1 + end.unwrap_or(rest.len()));
        Some(token)
    }
}

/// A piece of a body on a page, with its class in the stylesheet.
pub(super) struct Span {
    pub(super) class: Option<&'static str>,
    pub(super) text: String,
}

/// Indents [`valid`] JSON. `None` if that would take more than `limit` bytes.
pub(super) fn indent(json: &str, limit: usize) -> Option<Vec<Span>> {
    let mut tokens = Tokens(json);
    let mut spans = Vec::<Span>::new();
    let mut depth = 0_usize;
    let mut size = 0;
    let new_line = |depth: usize| format!("\n{}", "  ".repeat(depth.min(MAX_INDENT)));
    while let Some(token) = tokens.next() {
        let (class, text) = match token {
            _ if token.trim_ascii().is_empty() => continue,
            "{" | "[" if tokens.0.trim_ascii_start().starts_with(['}', ']']) => (
                None,
                format!(
                    "{token}{}",
                    tokens.find(|token| !token.trim_ascii().is_empty())?
                ),
            ),
            "{" | "[" => {
                depth += 1;
                (None, format!("{token}{}", new_line(depth)))
            }
            "}" | "]" => {
                depth = depth.saturating_sub(1);
                (None, format!("{}{token}", new_line(depth)))
            }
            "," => (None, format!(",{}", new_line(depth))),
            ":" => (None, ": ".to_owned()),
            _ if tokens.is_after_name() => (None, token.to_owned()),
            _ => (
                Some(if token.starts_with('"') {
                    "string"
                } else {
                    "literal"
                }),
                token.to_owned(),
            ),
        };
        size += text.len();
        if size > limit {
            return None;
        }
        match spans.last_mut().filter(|last| last.class == class) {
            Some(last) => last.text += &text,
            None => spans.push(Span { class, text }),
        }
    }
    Some(spans)
}

#[test]
fn indenting_changes_only_white_space() {
    let json = r#" {"z":12345678901234567890.10,"a\"\\":[ ],"é":[1E+2,{"b":"x, \\"}]}"#;
    let text: String = indent(valid(json.as_bytes()).unwrap(), 1000)
        .unwrap()
        .into_iter()
        .map(|span| span.text)
        .collect();
    let expected = r#"{
  "z": 12345678901234567890.10,
  "a\"\\": [],
  "é": [
    1E+2,
    {
      "b": "x, \\"
    }
  ]
}"#;
    assert_eq!(text, expected);
    assert!(indent(json, 20).is_none());
}
