//! Finds the mistakes in a scheme, at start-up.

use super::algorithm::Family;
use super::format::Format;
use super::locator::Location;
use super::method::Method;
use super::part::PartKind;
use super::requirement::Requirement;
use super::{Coverage, Locator, Part, Scheme, json};
use crate::{ConfigError, ConfigErrorKind};

impl Scheme {
    pub(super) fn validate(&self) -> Result<(), ConfigError> {
        self.all_locators().try_for_each(Locator::validate)?;
        self.message.iter().try_for_each(Part::validate)?;
        self.requirements
            .iter()
            .try_for_each(Requirement::validate)?;
        self.batch
            .as_deref()
            .map_or(Ok(()), json::validate_pointer)?;
        self.format.validate(self)?;
        if let Some(message) = self.misuse.or_else(|| self.contradiction()) {
            return Err(ConfigError::new(ConfigErrorKind::Scheme, message));
        }
        match &self.url {
            Some(Err(error)) => Err(error.clone()),
            Some(Ok(url)) if url.credentials.is_some() && !self.signs_requested_url() => {
                let message = "the public URL must be given without a user name or password";
                Err(ConfigError::new(ConfigErrorKind::Url, message))
            }
            Some(Ok(url)) if url.is_websocket() && !self.signs_requested_url() => {
                Err(ConfigError::new(
                    ConfigErrorKind::Url,
                    "the public URL must start with https:// or http://",
                ))
            }
            None if self.signs_url() => Err(ConfigError::no_url()),
            _ => Ok(()),
        }
    }

    fn contradiction(&self) -> Option<&'static str> {
        let family = |method: &Method| method.algorithm.map(|algorithm| algorithm.family());
        let uses = |wanted| self.methods.iter().any(|method| family(method) == wanted);
        let count =
            |test: fn(&PartKind) -> bool| self.message.iter().filter(|part| test(&part.0)).count();
        let secrets = count(|kind| matches!(kind, PartKind::Secret));
        let is_plain = matches!(self.format, Format::Plain);
        let is_signed = self.methods.iter().any(|method| method.algorithm.is_some());
        let rules = [
            (
                uses(None) && !self.message.is_empty(),
                "a bare token signs no message",
            ),
            (
                is_signed && self.coverage() == Coverage::Nothing && !self.allows_unsigned_body,
                "the message holds no part of the body, so the signature would prove nothing about it",
            ),
            (
                self.methods
                    .array_windows()
                    .any(|[first, next]| next.shares_keys && family(first) != family(next)),
                "`Scheme::also_algorithm` must follow an algorithm that differs only in its hash",
            ),
            (
                !self.time_is_signed(),
                "`Scheme::timestamp` and `Part::timestamp` go together: an unsigned time stops no replay",
            ),
            (
                count(|kind| matches!(kind, PartKind::Body)) > usize::from(self.batch.is_none()),
                "a message can hold the body once, and a batch's items not at all",
            ),
            (
                count(|kind| matches!(kind, PartKind::Form { .. })) > 0
                    && !self.signs_requested_url(),
                "`Part::sorted_form` reads the body's hash from the query, so it needs `Part::request_url`",
            ),
            (
                uses(Some(Family::PlainHash))
                    && !matches!(self.message.last(), Some(Part(PartKind::Secret))),
                "a plain hash needs `Part::secret` as its last part, or anyone could compute or extend it; if the \
                 sender uses an HMAC, name that algorithm",
            ),
            (
                secrets > 1
                    || (secrets == 1
                        && (self.prehashed
                            || !is_plain
                            || !self.methods.iter().all(Method::takes_secret))),
                "`Part::secret` can stand once, in the message of an HMAC or of a plain hash",
            ),
            (
                self.reads_json() && self.reads_form(),
                "a body cannot be both JSON and a form",
            ),
            (
                self.requirements
                    .iter()
                    .any(|requirement| !requirement.pointers().all(|at| self.signs_field(at))),
                "`Scheme::require` names a field that is not signed",
            ),
            (
                is_plain && count(|kind| matches!(kind, PartKind::ListedHeaders(_))) > 0,
                "`Part::jws_listed_headers` needs `Scheme::detached_jws`",
            ),
            (
                self.reads_json() && self.query_fields().is_some(),
                "an event that comes in the query has no JSON to read",
            ),
            (
                !is_plain && self.key_id.is_some(),
                "tokens and HTTP message signatures name their keys without `Scheme::key_id`",
            ),
            (
                self.methods
                    .iter()
                    .any(|method| matches!(method.locator.place, Location::Claim(_))),
                "`Locator::claim` finds only a token's timestamp",
            ),
            (
                self.batch.is_some() && self.key_id.is_some(),
                "the keys of a batch cannot be fetched",
            ),
            (
                !is_plain
                    && (self.batch.is_some()
                        || self.prehashed
                        || self.methods.iter().skip(1).any(|m| m.encoding.is_some())),
                "`Scheme::batch`, `prehashed` and `or` fit only a plain signature",
            ),
        ];
        rules
            .into_iter()
            .find_map(|(is_broken, message)| is_broken.then_some(message))
    }

    fn time_is_signed(&self) -> bool {
        let is_part = self.has_part(|kind| matches!(kind, PartKind::Timestamp));
        let Some(time) = &self.time else {
            return !is_part;
        };
        let in_fields = |kind: &PartKind| matches!(kind, PartKind::Fields(fields) if fields.hold(&time.locator));
        is_part
            || self.format.signs_time(self, &time.locator)
            || self.has_part(in_fields)
            || time
                .locator
                .pointer()
                .is_some_and(|pointer| self.signs_field(pointer))
    }

    fn signs_field(&self, pointer: &str) -> bool {
        self.coverage() == Coverage::WholeBody
            || self.has_part(|kind| match kind {
                PartKind::Json(outer) => pointer
                    .strip_prefix(outer)
                    .is_some_and(|rest| rest.is_empty() || rest.starts_with('/')),
                PartKind::Field { pointer: own, .. } => own == pointer,
                other => other.locator().and_then(Locator::pointer) == Some(pointer),
            })
    }
}

impl Format {
    fn validate(&self, scheme: &Scheme) -> Result<(), ConfigError> {
        match self {
            Self::Jws(jws) => jws.validate(scheme),
            #[cfg(feature = "http-signatures")]
            Self::HttpMessage(message) => message.validate(scheme),
            Self::Plain | Self::External(_) => Ok(()),
        }
    }

    fn signs_time(&self, scheme: &Scheme, locator: &Locator) -> bool {
        match self {
            Self::Jws(jws) => jws.signs_time(scheme, locator),
            #[cfg(feature = "http-signatures")]
            Self::HttpMessage(_) => true,
            Self::Plain | Self::External(_) => false,
        }
    }
}
