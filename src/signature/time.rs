use std::time::Duration;

use jiff::fmt::temporal::DateTimeParser;
use jiff::{SignedDuration, Timestamp};

use super::{Locator, VerifyError, VerifyErrorKind};

/// How a signed time is written.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum TimeFormat {
    /// Unix time in seconds, digits only.
    UnixSeconds,
    /// Unix time in milliseconds, digits only.
    UnixMilliseconds,
    /// Either of those, told apart by size, for a provider that does not say which.
    UnixAnyUnit,
    /// RFC 3339, such as `2026-03-02T09:15:04Z`.
    Rfc3339,
}

impl TimeFormat {
    /// As seconds this is the year 5138, and as milliseconds 1973.
    const LEAST_MILLISECONDS: i64 = 100_000_000_000;

    #[inline]
    pub(super) fn parse(self, text: &[u8]) -> Option<Timestamp> {
        // Digits only, because some schemes put the body straight after the time. Eighteen of them cannot overflow.
        let append = |number, digit: &u8| digit.is_ascii_digit().then(|| number * 10 + i64::from(digit - b'0'));
        let number = || (1..=18).contains(&text.len()).then(|| text.iter().try_fold(0, append))?;
        match self {
            Self::Rfc3339 => return rfc_3339(text),
            Self::UnixSeconds => Timestamp::from_second(number()?),
            Self::UnixMilliseconds => Timestamp::from_millisecond(number()?),
            Self::UnixAnyUnit => match number()? {
                seconds @ ..Self::LEAST_MILLISECONDS => Timestamp::from_second(seconds),
                milliseconds => Timestamp::from_millisecond(milliseconds),
            },
        }
        .ok()
    }

    /// A time in a payload, in any of the formats.
    pub(crate) fn read_any(text: &str) -> Option<Timestamp> {
        Self::UnixAnyUnit.parse(text.as_bytes()).or_else(|| rfc_3339(text.as_bytes()))
    }
}

/// The parser is large, and would slow the Unix formats if it were inlined beside them.
#[inline(never)]
fn rfc_3339(text: &[u8]) -> Option<Timestamp> {
    static PARSER: DateTimeParser = DateTimeParser::new();
    PARSER.parse_timestamp(text).ok()
}

#[derive(Debug, Clone)]
pub(super) struct SignedTime {
    pub(super) locator: Locator,
    pub(super) format: TimeFormat,
    pub(super) tolerance: Duration,
}

impl SignedTime {
    /// Compares whole seconds, since most senders sign no finer.
    #[inline]
    pub(super) fn check(&self, signed_at: Timestamp, now: Timestamp) -> Result<(), VerifyError> {
        let age = SignedDuration::from_secs(now.as_second() - signed_at.as_second());
        if age.unsigned_abs() <= self.tolerance {
            return Ok(());
        }
        let direction = if age.is_negative() { "in the future" } else { "in the past" };
        let (off, allowed) = (age.as_secs().unsigned_abs(), self.tolerance.as_secs());
        let message = format!("the signed time is {off} s {direction}, and {allowed} s are allowed");
        Err(VerifyError::new(VerifyErrorKind::OutOfTolerance, message))
    }
}
