//! Puts together the bytes that a signature covers.

use std::borrow::Cow;
use std::collections::BTreeSet;

use serde_json::value::RawValue;
use sha2::{Digest, Sha256};
use smallvec::SmallVec;

use super::locator::header_value;
use super::part::{Part, PartKind, UrlForm};
use super::url::PublicUrl;
use super::{Encoding, Incoming, Locator, Scheme, VerifyError, damage, json};

/// A signed message, kept as one piece per part so that the body is never copied.
pub(super) type Message<'a> = SmallVec<[Cow<'a, [u8]>; 5]>;

/// What the parts of one message are read from.
#[derive(Clone, Copy)]
pub(super) struct Sources<'a> {
    pub(super) request: Incoming<'a>,
    /// The body or one item of it, where the scheme reads JSON.
    pub(super) json: Option<&'a RawValue>,
    pub(super) timestamp: &'a [u8],
    /// The names of the headers for [`Part::jws_listed_headers`].
    pub(super) listed_headers: &'a [&'a str],
}

impl<'a> Sources<'a> {
    /// Builds the signed message in `message`, replacing its contents.
    #[inline]
    pub(super) fn assemble(
        self,
        scheme: &'a Scheme,
        url: Option<&PublicUrl>,
        message: &mut Message<'a>,
    ) -> Result<(), VerifyError> {
        message.clear();
        let parts = &scheme.message;
        for (index, Part(part)) in parts.iter().enumerate() {
            let piece = match part {
                PartKind::Body => self.request.body.into(),
                PartKind::Timestamp => self.timestamp.into(),
                PartKind::Text(text) => text.as_bytes().into(),
                PartKind::Value(locator) => {
                    let value = locator.find_one(self.request, self.json)?;
                    if let Some(Part(PartKind::Text(separator))) = parts.get(index + 1) {
                        refuse_separator(locator, &value, separator)?;
                    }
                    value
                }
                rare => self.rare_piece(rare, scheme, url)?,
            };
            message.push(piece);
        }
        Ok(())
    }

    /// What the sender may have signed in place of the message that [`assemble`](Self::assemble)
    /// builds.
    pub(super) fn other_messages(self, scheme: &'a Scheme) -> Vec<Message<'a>> {
        let changed = |change: &dyn Fn(usize, &mut Cow<'a, [u8]>)| {
            let mut message = Message::new();
            self.assemble(scheme, scheme.url(), &mut message).ok()?;
            message
                .iter_mut()
                .enumerate()
                .for_each(|(index, piece)| change(index, piece));
            Some(message)
        };
        let mut others = Vec::new();
        if scheme.may_lose_line_feed {
            others.extend(changed(&|index, piece| {
                if index + 1 == scheme.message.len() {
                    piece.to_mut().push(b'\n');
                }
            }));
        }
        if let Some((url, decoded)) = scheme.url().zip(scheme.decoded_in_url()) {
            for spelling in url
                .decoded_spellings(self.request.query, decoded)
                .into_iter()
                .skip(1)
            {
                others.extend(changed(&|index, piece| {
                    if matches!(scheme.message[index].0, PartKind::Url(_)) {
                        *piece = spelling.clone().into_bytes().into();
                    }
                }));
            }
        }
        others
    }

    #[inline(never)]
    fn rare_piece(
        self,
        part: &'a PartKind,
        scheme: &Scheme,
        url: Option<&PublicUrl>,
    ) -> Result<Cow<'a, [u8]>, VerifyError> {
        let request = self.request;
        Ok(match part {
            PartKind::Optional {
                before,
                locator,
                after,
            } => match locator.find(request, self.json)? {
                Some(value) => {
                    refuse_separator(locator, &value, after)?;
                    [before.as_bytes(), &value, after.as_bytes()]
                        .concat()
                        .into()
                }
                None => Cow::default(),
            },
            PartKind::Url(UrlForm::Decoded(decoded)) => {
                let usual = url.and_then(|url| {
                    url.decoded_spellings(request.query, decoded)
                        .into_iter()
                        .next()
                });
                usual.unwrap_or_default().into_bytes().into()
            }
            PartKind::Url(form) => {
                let query = request.query.filter(|_| *form == UrlForm::Requested);
                url.map(|url| url.text(query))
                    .unwrap_or_default()
                    .into_bytes()
                    .into()
            }
            PartKind::Path => url
                .map(|url| url.path_or_slash().to_owned())
                .unwrap_or_default()
                .into_bytes()
                .into(),
            PartKind::Method => request.method.as_str().as_bytes().into(),
            PartKind::BodySha256 => const_hex::encode(Sha256::digest(request.body))
                .into_bytes()
                .into(),
            PartKind::BodyCrc32 => crc32fast::hash(request.body)
                .to_string()
                .into_bytes()
                .into(),
            PartKind::Json(pointer) => self.json(pointer)?.into(),
            PartKind::Field { pointer, blank } => self
                .field(pointer)?
                .filter(|text| **text != *blank.as_bytes())
                .unwrap_or_default(),
            PartKind::Boolean {
                pointer,
                if_true,
                if_false,
            } => {
                match self
                    .json
                    .map(|json| json::find(json, pointer))
                    .transpose()?
                    .flatten()
                    .map(RawValue::get)
                {
                    Some("true") => if_true.as_bytes().into(),
                    Some("false" | "null") | None => if_false.as_bytes().into(),
                    Some(_) => {
                        return Err(VerifyError::malformed(format!(
                            "the field {pointer} is not a boolean"
                        )));
                    }
                }
            }
            PartKind::Form { hash_parameter } => {
                let query = url
                    .and_then(|url| url.query_for(request.query))
                    .unwrap_or_default();
                sorted_form(request.body, query, hash_parameter)?.into()
            }
            PartKind::Fields(fields) => fields.message(&scheme.methods, request)?.into(),
            PartKind::ListedHeaders(_) => self.header_lines()?.into(),
            // Each key fills in its own secret, and `assemble` has dealt with the others.
            PartKind::Secret
            | PartKind::Body
            | PartKind::Timestamp
            | PartKind::Text(_)
            | PartKind::Value(_) => Cow::default(),
        })
    }

    fn header_lines(self) -> Result<Vec<u8>, VerifyError> {
        let mut lines = Vec::new();
        for name in self.listed_headers {
            let value = header_value(self.request.headers, name)
                .ok_or_else(|| VerifyError::missing("a signed header"))?;
            lines.extend([name.as_bytes(), b": ", &value, b"\n"].concat());
        }
        Ok(lines)
    }

    fn json(self, pointer: &str) -> Result<&'a [u8], VerifyError> {
        let value = self
            .json
            .map(|json| json::find(json, pointer))
            .transpose()?
            .flatten();
        Ok(value
            .ok_or_else(|| VerifyError::missing(format_args!("the field {pointer}")))?
            .get()
            .as_bytes())
    }

    fn field(self, pointer: &str) -> Result<Option<Cow<'a, [u8]>>, VerifyError> {
        Ok(self
            .json
            .map(|json| json::scalar(json, pointer))
            .transpose()?
            .flatten())
    }
}

/// Refuses a value that contains the separator, since the message could then be split in another
/// way under the same signature.
#[inline]
fn refuse_separator(locator: &Locator, value: &[u8], separator: &str) -> Result<(), VerifyError> {
    if let Some(&first) = separator.as_bytes().first()
        && memchr::memchr_iter(first, value).any(|at| value[at..].starts_with(separator.as_bytes()))
    {
        return Err(VerifyError::malformed(format!(
            "{locator} holds the separator {separator:?}"
        )));
    }
    Ok(())
}

/// Replaces the message by its SHA-256.
pub(super) fn prehash(message: &mut Message<'_>) {
    let digest = message
        .iter()
        .fold(Sha256::new(), Sha256::chain_update)
        .finalize();
    message.clear();
    message.push(digest.to_vec().into());
}

/// Builds [`Part::sorted_form`]. The signed URL decides between a body hash and form fields.
/// `Content-Type` must not decide, since anyone can change it.
fn sorted_form(body: &[u8], query: &str, hash_parameter: &str) -> Result<Vec<u8>, VerifyError> {
    if let Some((_, hash)) =
        damage::form_fields(query.as_bytes()).find(|(name, _)| name == hash_parameter)
    {
        let matches = Encoding::Hex
            .decode(hash.as_bytes())
            .is_some_and(|hash| hash[..] == Sha256::digest(body)[..]);
        return if matches {
            Ok(Vec::new())
        } else {
            Err(VerifyError::mismatch())
        };
    }
    if json::looks_like_json(body) {
        return Err(VerifyError::missing(format_args!(
            "the query parameter {hash_parameter}, which covers JSON,"
        )));
    }
    let fields: BTreeSet<_> = damage::form_fields(body).collect();
    Ok(fields
        .iter()
        .flat_map(|(name, value)| name.bytes().chain(value.bytes()))
        .collect())
}
