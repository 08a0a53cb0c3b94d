//! Hides the fields that the application has named in `Console::mask`, a provider's credentials,
//! and their values.

use super::json::{self, Tokens};
pub(super) use super::scrub::HIDDEN;
use super::scrub::Values;
use crate::delivery::Payload;

/// How many levels of JSON inside strings are searched. Anything deeper is hidden whole.
const MAX_NESTING: usize = 3;
const LONGEST_NAME: usize = 100;

/// The names of masked fields, as their letters and digits in lower case.
#[derive(Clone, Default)]
pub(super) struct Mask(Vec<String>);

/// Masks one event's texts, with the values that it has learnt from the event's bodies.
#[derive(Clone)]
pub(super) struct Masker {
    fields: Mask,
    /// Whether the application has named a field, which could then be inside any encoded text.
    hides_encoded: bool,
    values: Values,
}

fn letters(name: &str) -> impl Iterator<Item = char> {
    name.chars()
        .filter(|c| c.is_alphanumeric())
        .flat_map(char::to_lowercase)
}

impl Mask {
    pub(super) fn add(&mut self, field: &str) {
        let name: String = letters(field).collect();
        self.0.push(if name.is_empty() {
            field.to_owned()
        } else {
            name
        });
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether a masked name is the whole of `field` or its last words, as `email` is of
    /// `receiptEmail`.
    pub(super) fn covers(&self, field: &str) -> bool {
        let field = &field[field.ceil_char_boundary(field.len().saturating_sub(LONGEST_NAME))..];
        let later = field.char_indices().skip(1).zip(field.chars());
        let words = later.filter(|((_, c), before)| {
            !before.is_alphanumeric() || before.is_lowercase() && c.is_uppercase()
        });
        let mut endings = [field]
            .into_iter()
            .chain(words.map(|((start, _), _)| &field[start..]));
        endings.any(|ending| {
            self.0
                .iter()
                .any(|name| name == ending || letters(ending).eq(name.chars()))
        })
    }
}

impl Masker {
    pub(super) fn new(own: &Mask, credentials: &[&str]) -> Self {
        let mut fields = own.clone();
        credentials.iter().for_each(|field| fields.add(field));
        Self {
            fields,
            hides_encoded: !own.is_empty(),
            values: Values::default(),
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.fields.is_empty()
    }

    pub(super) fn covers(&self, field: &str) -> bool {
        self.fields.covers(field)
    }

    /// Notes the values of the masked fields and headers. False if the body is neither JSON nor a
    /// form.
    pub(super) fn learn(&mut self, payload: &Payload) -> bool {
        let mut found = Values::default();
        let has_fields = self.is_idle() || self.fields_of(payload, &mut found).is_some();
        for (_, value) in payload
            .headers()
            .filter(|(name, _)| self.covers(name.as_str()))
        {
            found.add(&String::from_utf8_lossy(value.as_bytes()));
        }
        self.values.extend(found);
        has_fields
    }

    /// Masks a payload that has been learnt. A body that has no fields is masked as a text.
    pub(super) fn payload(&self, payload: &Payload) -> Payload {
        if self.is_idle() {
            return payload.clone();
        }
        let body = self.fields_of(payload, &mut Values::default());
        let body = body.unwrap_or_else(|| self.text(&String::from_utf8_lossy(payload.body())));
        let headers = payload
            .headers()
            .filter(|(name, _)| !self.covers(name.as_str()));
        headers.fold(Payload::new(body), |masked, (name, value)| {
            let text = String::from_utf8_lossy(value.as_bytes());
            let shown = if name == http::header::CONTENT_TYPE {
                text.into_owned()
            } else {
                self.text(&text)
            };
            let shown = shown
                .replace(HIDDEN, "***")
                .parse()
                .unwrap_or(http::HeaderValue::from_static("***"));
            masked.with_header(name.clone(), shown)
        })
    }

    /// Masks an error or an answer, which may have fields of its own, and may have been cut.
    pub(super) fn quote(&self, text: &str) -> String {
        let json =
            json::valid(text.as_bytes()).filter(|json| json.trim_start().starts_with(['{', '[']));
        match json {
            _ if self.is_idle() => text.to_owned(),
            Some(json) => {
                let mut own = self.clone();
                own.learn(&Payload::new(json.to_owned()));
                own.json(json)
            }
            None => self.up_to_unknown_value(self.values.scrub_cut(text)),
        }
    }

    pub(super) fn text(&self, text: &str) -> String {
        self.up_to_unknown_value(self.values.scrub(text))
    }

    /// Masks valid JSON, and leaves all that is not masked as it was written.
    pub(super) fn json(&self, json: &str) -> String {
        self.nested_json(json, MAX_NESTING, &mut Values::default())
    }

    /// Where a text names a masked field and goes on with a value, nothing tells where that ends.
    fn up_to_unknown_value(&self, mut text: String) -> String {
        let is_quoting = |c: char| c.is_whitespace() || "\"'\\".contains(c);
        let is_unknown = |&(index, separator): &(usize, &str)| {
            let before = text[text.floor_char_boundary(index.saturating_sub(LONGEST_NAME))..index]
                .trim_end_matches(is_quoting);
            let (start, name) = before.split_at(
                before
                    .trim_end_matches(|c: char| c.is_alphanumeric() || "_-.[]".contains(c))
                    .len(),
            );
            let is_closing_tag = separator == ">" && start.ends_with('/');
            self.covers(name) && !is_closing_tag && {
                let value = text[index + 1..].trim_start_matches(is_quoting);
                let value = value
                    .trim_start_matches("Some(")
                    .trim_start_matches("String(")
                    .trim_start_matches(is_quoting);
                !value.is_empty()
                    && ![HIDDEN, "null", "None"]
                        .iter()
                        .any(|known| value.starts_with(known))
            }
        };
        if let Some((index, _)) = text.match_indices([':', '=', '>']).find(is_unknown) {
            text.replace_range(index + 1.., HIDDEN);
        }
        text
    }

    /// The masked body, unless it is neither JSON nor a form.
    fn fields_of(&self, payload: &Payload, found: &mut Values) -> Option<String> {
        let is_form = payload
            .header("content-type")
            .is_some_and(|kind| kind.contains("x-www-form-urlencoded"));
        // It is the default type of some clients, whatever they send.
        let is_form =
            is_form && !matches!(payload.body().trim_ascii_start(), [b'{' | b'[' | b'<', ..]);
        match json::valid(payload.body()) {
            Some(json) => Some(self.nested_json(json, MAX_NESTING, found)),
            None => is_form.then(|| self.form(payload.body(), found)),
        }
    }

    fn nested_json(&self, json: &str, nesting: usize, found: &mut Values) -> String {
        let (mut tokens, mut masked) = (Tokens(json), String::with_capacity(json.len()));
        while let Some(token) = tokens.next() {
            let Some(text) = scalar(token) else {
                masked += token;
                continue;
            };
            let value = tokens
                .0
                .trim_ascii_start()
                .strip_prefix(':')
                .map(str::trim_ascii_start);
            let shown = match value {
                Some(value) if self.covers(&text) && !value.starts_with("null") => {
                    skip_value(&mut tokens, found);
                    masked.extend([&self.values.scrub(token), ":\"", HIDDEN, "\""]);
                    continue;
                }
                Some(_) => self.values.scrub(&text),
                None => self.value(&text, nesting, found),
            };
            masked += &if shown == text {
                token.to_owned()
            } else {
                serde_json::Value::String(shown).to_string()
            };
        }
        masked
    }

    /// Masks a field's text. That can be JSON again, which is how providers pass metadata on.
    fn value(&self, text: &str, nesting: usize, found: &mut Values) -> String {
        let json = Some(text).filter(|text| text.trim_start().starts_with(['{', '[']));
        match (
            json.and_then(|json| json::valid(json.as_bytes())),
            nesting.checked_sub(1),
        ) {
            (Some(json), Some(nesting)) => self.nested_json(json, nesting, found),
            (None, _) if !(self.hides_encoded && is_encoded(text)) => self.text(text),
            _ => HIDDEN.to_owned(),
        }
    }

    fn form(&self, body: &[u8], found: &mut Values) -> String {
        let pairs = body.split(|&byte| byte == b'&').map(|pair| {
            let (name, value) = form_urlencoded::parse(pair).next().unwrap_or_default();
            let shown = if self.covers(&name)
                || name.split(['[', ']', '.']).any(|part| self.covers(part))
            {
                found.add(&value);
                [self.values.scrub(&name), HIDDEN.to_owned()]
            } else {
                [self.text(&name), self.value(&value, MAX_NESTING, found)]
            };
            if shown == [name, value] {
                return String::from_utf8_lossy(pair).into_owned();
            }
            let [name, value] = shown.map(|text| text.replace(HIDDEN, "***"));
            form_urlencoded::Serializer::new(String::new())
                .append_pair(&name, &value)
                .finish()
        });
        pairs.collect::<Vec<_>>().join("&")
    }
}

/// The text of a string or a number. A string with half a surrogate pair is read as it is written.
fn scalar(token: &str) -> Option<String> {
    if token.starts_with('"') {
        return Some(
            serde_json::from_str(token).unwrap_or_else(|_| token.trim_matches('"').to_owned()),
        );
    }
    token
        .starts_with(|c: char| c == '-' || c.is_ascii_digit())
        .then(|| token.to_owned())
}

/// Whether the text looks like JSON or XML in Base64, as a signed token is.
fn is_encoded(text: &str) -> bool {
    text.len() >= 24
        && ["ey", "ew", "W3", "PD", "PE", "PF", "PG", "PH"]
            .iter()
            .any(|start| text.starts_with(start))
        && text.contains(char::is_lowercase)
        && text
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"+/=-_.\r\n".contains(&byte))
}

/// Consumes the colon and the value after a field's name, and adds the value's strings and numbers
/// to `found`.
fn skip_value(tokens: &mut Tokens<'_>, found: &mut Values) {
    let mut depth = 0_usize;
    while let Some(token) = tokens.next() {
        match token {
            "{" | "[" => depth += 1,
            "}" | "]" => depth = depth.saturating_sub(1),
            ":" | "," => continue,
            _ if token.trim_ascii().is_empty() || tokens.is_after_name() => continue,
            _ => scalar(token).iter().for_each(|text| found.add(text)),
        }
        if depth == 0 {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn masker(body: &Payload) -> Masker {
        let mut mask = Mask::default();
        ["Email", "card"]
            .into_iter()
            .for_each(|field| mask.add(field));
        let mut masker = Masker::new(&mask, &["saved_token"]);
        assert!(masker.learn(body));
        masker
    }

    fn masked(payload: &Payload) -> String {
        String::from_utf8(masker(payload).payload(payload).body().to_vec()).unwrap()
    }

    #[test]
    fn named_fields_are_hidden_wherever_they_are() {
        for (json, expected) in [
            (
                r#"{"n":1.10, "a":[{"EM\u0041IL" : "a@b"}],"card":{"pan":[4242,null]},"meta":"{\"email\":\"c@d\"}"}"#,
                r#"{"n":1.10, "a":[{"EM\u0041IL":"•••"}],"card":"•••","meta":"{\"email\":\"•••\"}"}"#,
            ),
            (
                r#"{"receiptEmail":"x","savedToken":"y","discard":"z","email":null}"#,
                r#"{"receiptEmail":"•••","savedToken":"•••","discard":"z","email":null}"#,
            ),
            (
                r#"{"note":"for A@B.C","last4":4242,"a@b.c":1,"odd":"\ud800 a@b.c","card":["a@b.c",4242]}"#,
                r#"{"note":"for •••","last4":"•••","•••":1,"odd":"\\ud800 •••","card":"•••"}"#,
            ),
            (
                r#"{"data":"eyJlbWFpbCI6ImFAYi5jIn0gICAg"}"#,
                r#"{"data":"•••"}"#,
            ),
        ] {
            assert_eq!(masked(&Payload::new(json)), expected);
        }
        let kind = http::HeaderValue::from_static("application/x-www-form-urlencoded");
        let form = Payload::new("cc=a%40b&to[email]=a%40b&n=1%2c")
            .with_header(http::header::CONTENT_TYPE, kind.clone());
        assert_eq!(masked(&form), "cc=***&to%5Bemail%5D=***&n=1%2c");
        for other in ["<email>a@b</email>", r#"{"email":"a@b",}"#] {
            assert!(
                !masker(&form).learn(
                    &Payload::new(other).with_header(http::header::CONTENT_TYPE, kind.clone())
                )
            );
        }
    }

    #[test]
    fn a_quote_ends_where_an_unknown_masked_value_begins() {
        let masker = masker(&Payload::new(r#"{"email":"ada@example.com"}"#));
        for (text, expected) in [
            (
                r#"User { email: Some("ada@example.com"), id: 7 }"#,
                r#"User { email: Some("•••"), id: 7 }"#,
            ),
            (
                r#"{"id":7,"owner_email":"bob@example.com","na"#,
                r#"{"id":7,"owner_email":•••"#,
            ),
            (
                r#"{"message":"bob@x is taken","email":"bob@x"}"#,
                r#"{"message":"••• is taken","email":"•••"}"#,
            ),
            (
                "<email>ada@example.com</email> <email>bob",
                "<email>•••</email> <email>•••",
            ),
        ] {
            assert_eq!(masker.quote(text), expected);
        }
    }
}
