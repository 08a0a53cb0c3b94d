//! Times, as they are written and as operators type them.

use std::time::Duration;

use jiff::{Span, SpanRelativeTo, Timestamp};
use serde::{Serialize, Serializer};

/// RFC 3339, with this many decimals.
#[derive(Clone, Copy)]
pub(super) struct Time<const DECIMALS: usize = 3>(pub(super) Timestamp);

pub(super) type WholeTime = Time<0>;

impl<const DECIMALS: usize> Serialize for Time<DECIMALS> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("{:.*}", DECIMALS, self.0))
    }
}

#[cfg(feature = "json-api")]
crate::util::schema!([const DECIMALS: usize] Time<DECIMALS> => { "type": "string", "format": "date-time" });

/// Reads a length of time as the command and the API do, such as `30m`, `90d` or `PT1H`. A day has
/// 24 hours.
pub fn parse_duration(text: &str) -> Option<Duration> {
    text.parse::<Span>()
        .ok()?
        .to_duration(SpanRelativeTo::days_are_24_hours())
        .ok()?
        .try_into()
        .ok()
}

/// Reads a time as the command and the API do: RFC 3339, a date in UTC, `today` or `yesterday` in
/// UTC, Unix seconds, or a length of time ago.
///
/// ```
/// use tower_webhook::inbox::json::{parse_duration, parse_time};
///
/// assert_eq!(parse_time("2026-03-02"), parse_time("2026-03-02T01:00:00+01:00"));
/// assert!(parse_time("90d") < parse_time("2h"));
/// assert_eq!(parse_duration("2h"), parse_duration("120m"));
/// ```
pub fn parse_time(text: &str) -> Option<Timestamp> {
    // A bare `90` is more likely a mistyped `90d` than a moment in 1970.
    let unix = || Timestamp::from_second(text.parse().ok().filter(|_| text.len() >= 9)?).ok();
    let date = || format!("{text}T00:00:00Z").parse().ok();
    let ago = || Timestamp::now().checked_sub(parse_duration(text)?).ok();
    let day = || {
        let back = ["today", "yesterday"]
            .iter()
            .position(|day| day.eq_ignore_ascii_case(text))?;
        Timestamp::from_second((Timestamp::now().as_second() / 86_400 - back as i64) * 86_400).ok()
    };
    text.parse()
        .ok()
        .or_else(unix)
        .or_else(date)
        .or_else(day)
        .or_else(ago)
}
