use std::time::Duration;

use super::db::CENTURY;

/// Pauses that double up to a limit.
#[derive(Debug, Clone, Copy)]
pub(super) struct Backoff {
    pub(super) first: Duration,
    pub(super) longest: Duration,
}

impl Backoff {
    /// The pause after this many failures, less up to a quarter so that what failed together spreads out.
    pub(super) fn after(self, failures: u32) -> Duration {
        let pause = self.first.saturating_mul(2_u32.saturating_pow(failures.saturating_sub(1)));
        pause.min(self.longest).min(CENTURY).mul_f64(1.0 - fastrand::f64() / 4.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn doubles_with_jitter_up_to_the_limit() {
        let backoff = Backoff { first: Duration::from_secs(100), longest: Duration::from_secs(1000) };
        for (failures, full) in [(0, 100), (1, 100), (2, 200), (4, 800), (5, 1000), (u32::MAX, 1000)] {
            assert!((full * 3 / 4..=full).contains(&backoff.after(failures).as_secs()), "after {failures}");
        }
        assert_ne!(backoff.after(1), backoff.after(1));
        assert!(Backoff { first: Duration::MAX, longest: Duration::MAX }.after(9) <= CENTURY);
    }
}
