//! Keeps a flood of refusals from flooding the log.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::RejectionKind;
use crate::util::lock;

const PERIOD: Duration = Duration::from_secs(10);
const LINES_PER_PERIOD: u64 = 20;

/// A rate limit for log lines, shared by its clones. Each kind of refusal has its own allowance, so
/// that a flood of forgeries cannot hide an outage.
#[derive(Clone, Default)]
pub(crate) struct LogLimit(Arc<Mutex<HashMap<RejectionKind, Period>>>);

struct Period {
    end: Instant,
    lines: u64,
    left_out: u64,
}

impl LogLimit {
    /// Whether to log this refusal. Suppressed refusals are counted in one line at the end of the
    /// period.
    pub(crate) fn admit(&self, kind: RejectionKind) -> bool {
        let (now, mut periods) = (Instant::now(), self.periods());
        let period = periods.entry(kind).or_insert(Period {
            end: now,
            lines: 0,
            left_out: 0,
        });
        if now >= period.end {
            (period.end, period.lines) = (now + PERIOD, 0);
        }
        if period.lines < LINES_PER_PERIOD {
            period.lines += 1;
            return true;
        }
        period.left_out += 1;
        if period.left_out == 1
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(self.clone().report_at(period.end, kind));
        }
        false
    }

    async fn report_at(self, time: Instant, kind: RejectionKind) {
        sleep_until(time).await;
        let left_out = self
            .periods()
            .get_mut(&kind)
            .map_or(0, |period| std::mem::take(&mut period.left_out));
        tracing::warn!(
            reason = kind.as_str(),
            left_out,
            "more webhooks were refused, and left out of the log"
        );
    }

    fn periods(&self) -> MutexGuard<'_, HashMap<RejectionKind, Period>> {
        lock(&self.0)
    }
}
