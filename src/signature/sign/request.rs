//! Writes into a request wherever a scheme reads from it.

use http::request::Parts;
use http::{HeaderValue, Method};
use jiff::Timestamp;
use serde_json::Value;
use sha2::{Digest, Sha256};
use tower::BoxError;

use crate::signature::locator::Location;
use crate::signature::part::PartKind;
use crate::signature::requirement::Requirement;
use crate::signature::{Incoming, Locator, Scheme, TimeFormat, json};

pub(super) struct Unsigned<'a> {
    pub(super) head: &'a mut Parts,
    pub(super) body: &'a mut Vec<u8>,
}

impl Unsigned<'_> {
    pub(super) fn incoming(&self) -> Incoming<'_> {
        let Parts {
            method,
            headers,
            uri,
            ..
        } = &*self.head;
        Incoming {
            method,
            headers,
            query: uri.query(),
            body: self.body,
        }
    }

    /// Supplies the signed values that the caller left out, and moves an event that belongs in the
    /// query there.
    pub(super) fn prepare(&mut self, scheme: &Scheme) -> Result<(), BoxError> {
        let hash = const_hex::encode(Sha256::digest(&self.body));
        for part in &scheme.message {
            match &part.0 {
                PartKind::Form { hash_parameter } if json::looks_like_json(self.body) => {
                    let query = scheme
                        .url()
                        .and_then(|url| url.query_for(self.head.uri.query()))
                        .unwrap_or_default();
                    let separator = if query.is_empty() { "" } else { "&" };
                    self.set_query(&format!("{query}{separator}{hash_parameter}={hash}"))?;
                }
                PartKind::Fields(fields) if fields.are_in_query() => {
                    let form = String::from_utf8(std::mem::take(self.body))
                        .map_err(|_| "the event is not a form")?;
                    self.set_query(&form)?;
                    self.head.method = Method::GET;
                    self.head.headers.remove(http::header::CONTENT_TYPE);
                }
                // The id is derived from the body, so that sending one body twice counts as a
                // retry.
                other => other.locator().map_or(Ok(()), |locator| {
                    self.supply(locator, &format!("msg_{}", &hash[..24]))
                })?,
            }
        }
        Ok(())
    }

    fn supply(&mut self, locator: &Locator, id: &str) -> Result<(), BoxError> {
        let value = match &locator.place {
            Location::Header(_) | Location::EachHeader(_) => Some(id.as_bytes().to_vec()),
            // A parameter such as `data.id` repeats the body's field.
            Location::Query(name) => json::document(self.body)
                .and_then(|body| json::scalar(body, &format!("/{}", name.replace('.', "/"))))
                .ok()
                .flatten()
                .map(Vec::from),
            _ => None,
        };
        match value {
            Some(value) if matches!(locator.find(self.incoming(), None), Ok(None)) => {
                self.write(locator, "", &String::from_utf8_lossy(&value))
            }
            _ => Ok(()),
        }
    }

    /// Changes the body, or the batch's item at `root`, to meet the scheme's requirements.
    pub(super) fn fulfil(&mut self, scheme: &Scheme, root: &str) -> Result<(), BoxError> {
        for required in &scheme.requirements {
            if root.is_empty() {
                required.fulfil(self.body)?;
                continue;
            }
            let tree: Value = serde_json::from_slice(json::trim(self.body))?;
            let mut item = serde_json::to_vec(&tree.pointer(root))?;
            required.fulfil(&mut item)?;
            *self.body = set_field(self.body, root, serde_json::from_slice(&item)?)?;
        }
        Ok(())
    }

    /// Writes the signed time into the request, and returns the text that was written.
    pub(super) fn write_time(
        &mut self,
        scheme: &Scheme,
        root: &str,
        now: Timestamp,
    ) -> Result<String, BoxError> {
        let Some(time) = &scheme.time else {
            return Ok(String::new());
        };
        let text = time.format.write(now);
        let former = |pointer| json::find(json::document(self.body).ok()?, pointer).ok()?;
        match time.locator.pointer().filter(|pointer| {
            former(pointer).is_some_and(|value| value.get().parse::<u64>().is_ok())
        }) {
            Some(pointer) => {
                *self.body = set_field(
                    self.body,
                    pointer,
                    text.parse().unwrap_or_else(|_| text.as_str().into()),
                )?
            }
            None => self.write(&time.locator, root, &text)?,
        }
        Ok(text)
    }

    /// Writes `value` where `locator` reads it. `root` is the pointer to the batch's item, if there
    /// is one.
    pub(super) fn write(
        &mut self,
        locator: &Locator,
        root: &str,
        value: &str,
    ) -> Result<(), BoxError> {
        let item = format!("{}{value}", locator.prefix);
        match &locator.place {
            Location::Header(names) | Location::EachHeader(names) => {
                let name = names.first().ok_or("the scheme names no header")?;
                let line = match self.head.headers.get(name).zip(locator.separator) {
                    Some((earlier, separator)) => {
                        [earlier.as_bytes(), &[separator], item.as_bytes()].concat()
                    }
                    None => item.into_bytes(),
                };
                let mut line = HeaderValue::try_from(line)?;
                line.set_sensitive(true);
                self.head.headers.insert(name, line);
            }
            Location::Field(pointer) => {
                *self.body = set_field(self.body, &format!("{root}{pointer}"), item.into())?
            }
            Location::FormField(name) => {
                *self.body = set_form_field(self.body, name, &item).into_bytes()
            }
            Location::Query(name) => self.set_query(&set_form_field(
                self.head.uri.query().unwrap_or_default().as_bytes(),
                name,
                &item,
            ))?,
            Location::Claim(_) => return Err("only a token has claims".into()),
        }
        Ok(())
    }

    fn set_query(&mut self, query: &str) -> Result<(), BoxError> {
        let mut uri = self.head.uri.clone().into_parts();
        uri.path_and_query = Some(format!("{}?{query}", self.head.uri.path()).parse()?);
        self.head.uri = uri.try_into()?;
        Ok(())
    }
}

/// Returns `form` with this field's value replaced, or with the field appended if it was absent.
pub(crate) fn set_form_field(form: &[u8], name: &str, value: &str) -> String {
    let mut fields: Vec<_> = form_urlencoded::parse(form).collect();
    let place = fields
        .iter()
        .position(|(other, _)| other == name)
        .unwrap_or(fields.len());
    fields.retain(|(other, _)| other != name);
    fields.insert(place, (name.into(), value.into()));
    form_urlencoded::Serializer::new(String::new())
        .extend_pairs(fields)
        .finish()
}

/// Returns `body` with `value` at `pointer`. Missing parent objects are created.
pub(crate) fn set_field(body: &[u8], pointer: &str, value: Value) -> Result<Vec<u8>, BoxError> {
    json::validate_pointer(pointer)?;
    let mut tree: Value =
        serde_json::from_slice(json::trim(body)).map_err(|_| "the body is not JSON")?;
    let mut place = &mut tree;
    for step in pointer.split('/').skip(1) {
        if place.is_null() {
            *place = Value::Object(Default::default());
        }
        let next = match place {
            Value::Object(object) => {
                Some(object.entry(json::member_name(step)).or_insert(Value::Null))
            }
            Value::Array(items) => step
                .parse::<usize>()
                .ok()
                .and_then(|index| items.get_mut(index)),
            _ => None,
        };
        place = next.ok_or_else(|| format!("the body has no place for {pointer}"))?;
    }
    *place = value;
    Ok(serde_json::to_vec(&tree)?)
}

impl TimeFormat {
    pub(super) fn write(self, time: Timestamp) -> String {
        match self {
            Self::UnixSeconds | Self::UnixAnyUnit => time.as_second().to_string(),
            Self::UnixMilliseconds => time.as_millisecond().to_string(),
            Self::Rfc3339 => format!("{time:.0}"),
            Self::Iso8601 => time.strftime("%Y-%m-%dT%H:%M:%S%.3f").to_string(),
            Self::HttpDate => time.strftime("%a, %d %b %Y %H:%M:%S GMT").to_string(),
        }
    }
}

impl Requirement {
    /// Changes `document` to meet the requirement, if it does not already.
    pub(super) fn fulfil(&self, document: &mut Vec<u8>) -> Result<(), BoxError> {
        let parsed = json::document(document)?;
        if let (Err(_), Some(text)) = (self.check(parsed), self.values.first()) {
            let (pointer, former) = self.find(parsed)?;
            let was_number = former.is_some_and(|former| former.get().parse::<u64>().is_ok());
            let typed = text
                .parse::<Value>()
                .ok()
                .filter(|value| value.is_boolean() || (was_number && value.is_number()));
            *document = set_field(
                document,
                pointer,
                typed.unwrap_or_else(|| text.as_str().into()),
            )?;
        }
        Ok(())
    }
}
