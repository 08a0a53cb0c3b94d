//! The template of a signed message, such as `{timestamp}.{body}`.

use serde::Deserialize;
use toml::Spanned;
use tower_webhook::signature::{Fields, Part};

use super::joins::{Joins, Piece};
use super::selector::{Content, Pointer, Selector};
use crate::config::toml_file::{File, Text};
use crate::failure::{Blame, Result};

const PLACEHOLDERS: &str = "{body}, {timestamp}, {secret}, {method}, {url}, {request_url}, {path}, {body_sha256}, \
    {body_crc32}, {fields}, {/pointer}, {header:NAME}, {form:NAME}, {query:NAME}, {json:/pointer}, {optional:…}, \
    {boolean:…}, {sorted_form:NAME} and {jws_listed_headers:NAME}";

/// `[signature.fields]`, which says what `{fields}` stands for.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "one [signature.fields] table")]
pub(super) struct FieldsTable {
    from: FieldsSource,
    each: String,
    #[serde(default)]
    sorted: bool,
    starting_with: Option<String>,
}

#[derive(Deserialize, Clone, Copy)]
#[serde(rename_all = "lowercase")]
enum FieldsSource {
    Form,
    Query,
}

/// The parts of a message, and the content that they sign apart from the whole body.
#[derive(Default)]
pub(super) struct Message {
    pub(super) parts: Vec<Part>,
    pub(super) content: Vec<Content>,
    pub(super) joins: Joins,
    has_fields: bool,
}

type Parsed<T = ()> = std::result::Result<T, String>;

impl Message {
    /// Reads `signature.message`. Without one, the message is the body.
    pub(super) fn read(
        file: &File,
        template: Option<&Text>,
        fields: Option<&Spanned<FieldsTable>>,
    ) -> Result<Self> {
        let message = match template {
            Some(template) => Self::parse(template.get_ref(), fields.map(Spanned::get_ref))
                .blame(file.at("signature.message", template))?,
            None => Self {
                parts: vec![Part::body()],
                ..Self::default()
            },
        };
        match fields {
            Some(unused) if !message.has_fields => {
                Err("the message has no {fields}").blame(file.at("signature.fields", unused))
            }
            _ => Ok(message),
        }
    }

    fn parse(template: &str, fields: Option<&FieldsTable>) -> Parsed<Self> {
        let (mut message, mut text, mut rest) = (Self::default(), String::new(), template);
        while let Some(at) = rest.find(['{', '}']) {
            text += &rest[..at];
            rest = &rest[at..];
            if rest.starts_with("{{") || rest.starts_with("}}") {
                text += &rest[..1];
                rest = &rest[2..];
                continue;
            }
            let (placeholder, after) =
                split_placeholder(rest).ok_or("a brace has no partner; write a real one twice")?;
            message.push_text(&std::mem::take(&mut text));
            message.push_placeholder(placeholder, fields)?;
            rest = after;
        }
        message.push_text(&(text + rest));
        Ok(message)
    }

    fn push_text(&mut self, text: &str) {
        if !text.is_empty() {
            self.parts.push(Part::text(text));
            self.joins.push(Piece::Text(text.to_owned()));
        }
    }

    fn push_placeholder(&mut self, placeholder: &str, fields: Option<&FieldsTable>) -> Parsed {
        let part = match placeholder.split_once(':').unwrap_or((placeholder, "")) {
            _ if placeholder.starts_with('/') => self.value(placeholder)?,
            ("header" | "form" | "query", _) => self.value(placeholder)?,
            ("body", "") => Part::body(),
            ("timestamp", "") => Part::timestamp(),
            ("secret", "") => Part::secret(),
            ("method", "") => Part::method(),
            ("url", "") => Part::url(),
            ("request_url", "") => Part::request_url(),
            ("path", "") => Part::path(),
            ("body_sha256", "") => Part::body_sha256(),
            ("body_crc32", "") => Part::body_crc32(),
            ("fields", "") => {
                self.fields(fields.ok_or("{fields} needs a [signature.fields] table")?)
            }
            ("json", pointer) => self.json(pointer)?,
            ("optional", template) => self.optional(template)?,
            ("boolean", arguments) => self.boolean(arguments)?,
            ("sorted_form", parameter) if !parameter.is_empty() => Part::sorted_form(parameter),
            ("jws_listed_headers", member) if !member.is_empty() => {
                Part::jws_listed_headers(member)
            }
            // It is not quoted, in case someone has put the secret itself between the braces.
            _ => {
                return Err(format!(
                    "it has an unknown placeholder; there are {PLACEHOLDERS}"
                ));
            }
        };
        if placeholder == "secret" {
            self.joins.push(Piece::Fixed);
        }
        self.parts.push(part);
        Ok(())
    }

    /// `SELECTOR`, or `SELECTOR?` for a value that may be absent.
    fn value(&mut self, text: &str) -> Parsed<Part> {
        let optional = text.strip_suffix('?');
        Ok(
            match (self.signed_selector(optional.unwrap_or(text))?, optional) {
                (Selector::Header(name), None) => Part::header(name.as_ref()),
                (selector, None) => Part::value(selector.locator()),
                (Selector::Field(pointer), Some(_)) => Part::field(pointer.as_ref()),
                (selector, Some(_)) => Part::optional("", selector.locator(), ""),
            },
        )
    }

    fn json(&mut self, pointer: &str) -> Parsed<Part> {
        self.content
            .push(Content::Json(Pointer::try_from(pointer.to_owned())?));
        self.joins.push(Piece::Fixed);
        Ok(Part::json(pointer))
    }

    /// `BEFORE{SELECTOR}AFTER`.
    fn optional(&mut self, template: &str) -> Parsed<Part> {
        let [before, selector, after] = template.split(['{', '}']).collect::<Vec<_>>()[..] else {
            return Err("expected text around one value, such as {optional:id={/id};}".to_owned());
        };
        self.joins.push(Piece::Text(before.to_owned()));
        let locator = self.signed_selector(selector)?.locator();
        self.joins.push(Piece::Text(after.to_owned()));
        Ok(Part::optional(before, locator, after))
    }

    /// `POINTER,IF_TRUE,IF_FALSE`.
    fn boolean(&mut self, arguments: &str) -> Parsed<Part> {
        let [if_false, if_true, pointer] = arguments.rsplitn(3, ',').collect::<Vec<_>>()[..] else {
            return Err("expected a pointer and two texts, such as {boolean:/paid,1,0}".to_owned());
        };
        self.content.push(Content::Value(Selector::Field(
            pointer.to_owned().try_into()?,
        )));
        self.joins.push(Piece::Value(None));
        Ok(Part::boolean(pointer, if_true, if_false))
    }

    fn fields(&mut self, table: &FieldsTable) -> Part {
        let start = table.starting_with.as_deref();
        let (fields, content) = match table.from {
            FieldsSource::Form => (
                Fields::form(&table.each),
                Content::FormFields(start.unwrap_or_default().into()),
            ),
            // The payload of such a delivery has the signed fields alone.
            FieldsSource::Query => (Fields::query(&table.each), Content::Payload),
        };
        self.content.push(content);
        self.joins.push(Piece::Fields(table.each.clone()));
        self.has_fields = true;
        let fields = start.into_iter().fold(fields, Fields::starting_with);
        Part::fields(if table.sorted {
            fields.sorted()
        } else {
            fields
        })
    }

    fn signed_selector(&mut self, text: &str) -> Parsed<Selector> {
        let selector = Selector::try_from(text.to_owned())?;
        self.content.push(Content::Value(selector.clone()));
        self.joins.push(Piece::Value(selector.pointer()));
        Ok(selector)
    }
}

/// What is between the brace that `text` starts with and its partner, and what follows that.
fn split_placeholder(text: &str) -> Option<(&str, &str)> {
    let inside = text.strip_prefix('{')?;
    let mut depth = 0;
    for (at, brace) in inside.match_indices(['{', '}']) {
        match brace {
            "{" => depth += 1,
            _ if depth > 0 => depth -= 1,
            _ => return Some((&inside[..at], &inside[at + 1..])),
        }
    }
    None
}
