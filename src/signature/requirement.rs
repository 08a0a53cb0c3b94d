use serde_json::Value;
use serde_json::value::RawValue;

use super::{VerifyError, VerifyErrorKind, json};
use crate::{ConfigError, ConfigErrorKind};

/// A signed value that shows that an event is for this receiver, such as a topic, an audience or a
/// bundle id.
#[derive(Debug, Clone)]
pub(super) struct Requirement {
    /// Where the value is. The first pointer that finds a value is used.
    pointers: Vec<String>,
    pub(super) values: Vec<String>,
    /// Replaces the error message that lists the values.
    pub(super) problem: Option<String>,
}

impl Requirement {
    pub(super) fn new(
        pointers: impl IntoIterator<Item = impl AsRef<str>>,
        values: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Self {
        Self {
            pointers: pointers
                .into_iter()
                .map(|pointer| pointer.as_ref().to_owned())
                .collect(),
            values: values
                .into_iter()
                .map(|value| value.as_ref().to_owned())
                .collect(),
            problem: None,
        }
    }

    pub(super) fn pointers(&self) -> impl Iterator<Item = &str> {
        self.pointers.iter().map(String::as_str)
    }

    pub(super) fn validate(&self) -> Result<(), ConfigError> {
        self.pointers().try_for_each(json::validate_pointer)?;
        if self.values.is_empty() || self.values.iter().any(String::is_empty) {
            let message = format!(
                "the required value of {} is empty",
                self.pointers.join(" or ")
            );
            return Err(ConfigError::new(ConfigErrorKind::Scheme, message));
        }
        Ok(())
    }

    /// Checks the value in `document`. A list, such as a token's audiences, passes if one of its
    /// items does.
    pub(super) fn check(&self, document: &RawValue) -> Result<(), VerifyError> {
        let is_allowed = |value: &Value| match value {
            Value::String(text) => self.values.contains(text),
            Value::Number(_) | Value::Bool(_) => self.values.contains(&value.to_string()),
            _ => false,
        };
        let (pointer, found) = self.find(document)?;
        match found.and_then(|value| serde_json::from_str(value.get()).ok()) {
            Some(Value::Array(items)) if items.iter().any(is_allowed) => Ok(()),
            Some(value) if is_allowed(&value) => Ok(()),
            _ => {
                let listed = || format!("{pointer} is not {}", self.values.join(" or "));
                let message = self.problem.clone().unwrap_or_else(listed)
                    + ", so the event is not for this receiver";
                Err(VerifyError::new(VerifyErrorKind::OtherRecipient, message))
            }
        }
    }

    pub(super) fn find<'a>(
        &self,
        document: &'a RawValue,
    ) -> Result<(&str, Option<&'a RawValue>), VerifyError> {
        for pointer in self.pointers() {
            if let Some(value) = json::find(document, pointer)? {
                return Ok((pointer, Some(value)));
            }
        }
        Ok((self.pointers().next().unwrap_or_default(), None))
    }
}
