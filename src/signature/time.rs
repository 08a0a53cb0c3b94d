use std::time::Duration;

use jiff::Timestamp;
use jiff::fmt::temporal::DateTimeParser;

use super::{VerifyError, VerifyErrorKind};

/// How a signed time is written.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum TimeFormat {
    /// Unix time in seconds, digits only.
    UnixSeconds,
    /// Unix time in milliseconds, digits only.
    UnixMilliseconds,
    /// Unix time in seconds or milliseconds, told apart by size, for a provider that does not say
    /// which.
    UnixAnyUnit,
    /// RFC 3339, such as `2026-03-02T09:15:04Z`.
    Rfc3339,
    /// As `Rfc3339`, but a time with no zone is UTC.
    Iso8601,
    /// As in HTTP's headers, such as `Mon, 02 Mar 2026 09:15:04 GMT`.
    HttpDate,
}

impl TimeFormat {
    /// The smallest number that is read as milliseconds. As seconds it is in the year 5138, and as
    /// milliseconds in 1973.
    const LEAST_MILLISECONDS: i64 = 100_000_000_000;

    #[inline]
    pub(super) fn parse(self, text: &[u8]) -> Option<Timestamp> {
        // Digits only, because some schemes put the body straight after the time. Eighteen of them
        // cannot overflow.
        let append = |number, digit: &u8| {
            digit
                .is_ascii_digit()
                .then(|| number * 10 + i64::from(digit - b'0'))
        };
        let number = || {
            (1..=18)
                .contains(&text.len())
                .then(|| text.iter().try_fold(0, append))?
        };
        match self {
            Self::Rfc3339 => return rfc_3339(text),
            Self::Iso8601 => return rfc_3339(text).or_else(|| rfc_3339(&[text, b"Z"].concat())),
            Self::HttpDate => return http_date(text),
            Self::UnixSeconds => Timestamp::from_second(number()?),
            Self::UnixMilliseconds => Timestamp::from_millisecond(number()?),
            Self::UnixAnyUnit => match number()? {
                seconds @ ..Self::LEAST_MILLISECONDS => Timestamp::from_second(seconds),
                milliseconds => Timestamp::from_millisecond(milliseconds),
            },
        }
        .ok()
    }

    /// Reads a time from a payload: Unix time in seconds or milliseconds, or RFC 3339.
    pub(crate) fn read_any(text: &str) -> Option<Timestamp> {
        Self::UnixAnyUnit
            .parse(text.as_bytes())
            .or_else(|| rfc_3339(text.as_bytes()))
    }
}

/// The parser is large, and would slow the Unix formats if it were inlined beside them.
#[inline(never)]
fn rfc_3339(text: &[u8]) -> Option<Timestamp> {
    static PARSER: DateTimeParser = DateTimeParser::new();
    PARSER.parse_timestamp(text).ok()
}

#[inline(never)]
fn http_date(text: &[u8]) -> Option<Timestamp> {
    jiff::fmt::rfc2822::DateTimeParser::new()
        .parse_timestamp(text)
        .ok()
}

/// When a token or a certificate may be used.
#[derive(Debug, Clone, Copy)]
pub(super) struct Validity {
    /// What the period belongs to, such as "the token", for error messages.
    pub(super) of: &'static str,
    pub(super) from: Timestamp,
    pub(super) until: Timestamp,
}

impl Validity {
    /// Creates a period from Unix times in seconds, either of which may be absent or far out of
    /// range.
    pub(super) fn new(
        of: &'static str,
        from: Option<i64>,
        until: Option<i64>,
        leeway: Duration,
    ) -> Self {
        let leeway = i64::try_from(leeway.as_secs()).unwrap_or(i64::MAX);
        let time = |seconds: i64| {
            Timestamp::from_second(seconds).unwrap_or(if seconds < 0 {
                Timestamp::MIN
            } else {
                Timestamp::MAX
            })
        };
        Self {
            of,
            from: time(from.unwrap_or(i64::MIN).saturating_sub(leeway)),
            until: time(until.unwrap_or(i64::MAX).saturating_add(leeway)),
        }
    }

    pub(super) fn check(&self, now: Timestamp) -> Result<(), VerifyError> {
        let Self { of, from, until } = self;
        let message = match now.as_second() {
            now if now < from.as_second() => format!("{of} is not valid before {from}"),
            now if now > until.as_second() => format!("{of} expired at {until}"),
            _ => return Ok(()),
        };
        Err(VerifyError::new(VerifyErrorKind::OutOfTolerance, message))
    }
}
