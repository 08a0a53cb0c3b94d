use std::collections::BTreeMap;
use std::fmt;
use std::ops::Deref;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use super::ApiError;
use crate::delivery::Payload;

/// An API's answer, or a part of one, as its exact text, so that no amount passes through a float.
///
/// Read its fields as a [`Payload`]'s. `Display` writes the text, to wrap it in a webhook's
/// envelope.
#[derive(Clone)]
pub struct Json(Payload);

impl Json {
    /// The part at `pointer`, such as `/data`. The pointer goes through objects only.
    pub fn at(&self, pointer: &str) -> Option<Self> {
        self.raw_at(pointer).map(Self::from)
    }

    /// The items of the array at `pointer`.
    ///
    /// # Errors
    ///
    /// [`Malformed`](super::ApiErrorKind::Malformed) if there is no array there.
    pub fn items(&self, pointer: &str) -> Result<Vec<Self>, ApiError> {
        let items = self
            .raw_at(pointer)
            .and_then(|array| serde_json::from_str(array.get()).ok());
        items.ok_or_else(|| {
            ApiError::malformed(format!("the API's answer has no list at {pointer:?}"))
        })
    }

    /// Reads it as a `T`.
    ///
    /// # Errors
    ///
    /// [`Malformed`](super::ApiErrorKind::Malformed) if it does not fit.
    pub fn read<T: DeserializeOwned>(&self) -> Result<T, ApiError> {
        parse(&self.0)
    }

    /// Checks that this is about the payment that was asked for, since another's status would be
    /// booked to it.
    ///
    /// # Errors
    ///
    /// [`Malformed`](super::ApiErrorKind::Malformed) unless the text or number at `pointer` is
    /// `id`.
    pub fn about(self, pointer: &str, id: &str) -> Result<Self, ApiError> {
        if self.text(pointer).as_deref() == Some(id) {
            Ok(self)
        } else {
            Err(ApiError::malformed(
                "the answer is not about the payment asked for",
            ))
        }
    }

    fn raw_at(&self, pointer: &str) -> Option<&RawValue> {
        pointer.split('/').skip(1).try_fold(
            serde_json::from_slice(self.body()).ok()?,
            |object: &RawValue, name| {
                serde_json::from_str::<BTreeMap<String, &RawValue>>(object.get())
                    .ok()?
                    .remove(name)
            },
        )
    }
}

pub(super) fn parse<T: DeserializeOwned>(answer: &Payload) -> Result<T, ApiError> {
    answer
        .parse()
        .map_err(|error| ApiError::malformed(format!("the API's answer is not usable: {error}")))
}

impl From<&RawValue> for Json {
    fn from(raw: &RawValue) -> Self {
        Self(Payload::new(raw.get().to_owned()))
    }
}

impl From<Json> for Payload {
    fn from(json: Json) -> Self {
        json.0
    }
}

impl Deref for Json {
    type Target = Payload;

    fn deref(&self) -> &Payload {
        &self.0
    }
}

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text: Box<str> = Box::<RawValue>::deserialize(deserializer)?.into();
        Ok(Self(Payload::new(text.into_string())))
    }
}

impl fmt::Display for Json {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(self.body()))
    }
}

impl fmt::Debug for Json {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Json")
            .field("bytes", &self.body().len())
            .finish()
    }
}
