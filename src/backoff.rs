use std::time::Duration;

use crate::util::CENTURY;

/// Exponential back-off: pauses that double up to a limit.
///
/// Retry crates keep the count in an iterator, and a job has it in its row.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Backoff {
    pub(crate) first: Duration,
    pub(crate) longest: Duration,
}

impl Backoff {
    /// Returns the pause after this many failures. Up to a quarter is taken off at random, so that
    /// operations that failed together do not retry together.
    pub(crate) fn after(self, failures: u32) -> Duration {
        let pause = self
            .first
            .saturating_mul(2_u32.saturating_pow(failures.saturating_sub(1)));
        pause
            .min(self.longest)
            .min(CENTURY)
            .mul_f64(1.0 - fastrand::f64() / 4.0)
    }
}

/// Reads `Retry-After`, which holds seconds, or a date in any of HTTP's three formats.
#[cfg(any(feature = "api", feature = "forward"))]
pub(crate) fn retry_after(headers: &http::HeaderMap) -> Option<Duration> {
    let text = headers.get(http::header::RETRY_AFTER)?.to_str().ok()?;
    let until = |date: std::time::SystemTime| {
        date.duration_since(std::time::SystemTime::now())
            .unwrap_or_default()
    };
    text.parse()
        .map(Duration::from_secs)
        .or_else(|_| httpdate::parse_http_date(text).map(until))
        .ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn doubles_with_jitter_up_to_the_limit() {
        let backoff = Backoff {
            first: Duration::from_secs(100),
            longest: Duration::from_secs(1000),
        };
        for (failures, full) in [
            (0, 100),
            (1, 100),
            (2, 200),
            (4, 800),
            (5, 1000),
            (u32::MAX, 1000),
        ] {
            assert!(
                (full * 3 / 4..=full).contains(&backoff.after(failures).as_secs()),
                "after {failures}"
            );
        }
        assert_ne!(backoff.after(1), backoff.after(1));
        assert!(
            Backoff {
                first: Duration::MAX,
                longest: Duration::MAX
            }
            .after(9)
                <= CENTURY
        );
    }
}
