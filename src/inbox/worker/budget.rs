//! How much workers may take on: bodies and requests over the whole process, and jobs ahead of each
//! worker's slots.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// Bodies up to this size may overdraw the budget, so that a few large ones cannot hold up all
/// others.
const SMALL_BODY: usize = 64 << 10;
/// A worker claims ahead as much as its handlers get through in this time, and at most
/// [`MOST_AHEAD`] jobs.
const WORK_AHEAD: Duration = Duration::from_millis(50);
const MOST_AHEAD: usize = 512;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Limits {
    pub(crate) body_bytes: usize,
    pub(crate) requests: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            body_bytes: 64 << 20,
            requests: 384,
        }
    }
}

/// An amount in use, of which each [`Share`] is given back when it is dropped.
#[derive(Clone, Default)]
pub(crate) struct Usage(Arc<AtomicUsize>);

pub(crate) struct Share {
    usage: Usage,
    amount: usize,
    /// What others held when it was taken.
    pub(crate) ahead: usize,
}

impl Usage {
    pub(crate) fn get(&self) -> usize {
        self.0.load(Relaxed)
    }

    pub(crate) fn take(&self, amount: usize) -> Share {
        Share {
            usage: self.clone(),
            amount,
            ahead: self.0.fetch_add(amount, Relaxed),
        }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.usage.0.fetch_sub(self.amount, Relaxed);
    }
}

#[derive(Default)]
pub(super) struct Budget {
    limits: Limits,
    bodies: Usage,
    pub(super) requests: Usage,
}

impl Budget {
    pub(super) fn new(limits: Limits) -> Self {
        Self {
            limits,
            ..Self::default()
        }
    }

    /// A body that is larger than the whole budget gets its turn when little else is held.
    pub(super) fn take_body(&self, size: usize) -> Option<Share> {
        let (used, limit) = (self.bodies.get(), self.limits.body_bytes);
        let fits = used.saturating_add(size) <= limit
            || used <= limit / 4
            || size <= SMALL_BODY && used / 2 < limit;
        fits.then(|| self.bodies.take(size))
    }

    /// How many more requests a destination may start that has `own` under way. None takes more
    /// than it leaves, so destinations that hang leave room for one that answers.
    pub(super) fn requests_for(&self, own: usize) -> usize {
        self.limits
            .requests
            .saturating_sub(self.requests.get())
            .saturating_sub(own)
            .div_ceil(2)
    }
}

/// How many jobs a worker claims beyond its free slots. It grows by one with each quick job, as
/// TCP's window does.
#[derive(Default)]
pub(super) struct Lookahead {
    pub(super) jobs: usize,
    usual_time: Duration,
}

impl Lookahead {
    pub(super) fn note_job(&mut self, time: Duration, concurrency: usize) {
        self.usual_time = (self.usual_time * 15 + time.min(WORK_AHEAD * 32)) / 16;
        let per_slot = (WORK_AHEAD.as_micros() / self.usual_time.as_micros().max(1)) as usize;
        // A job that is given back can be overtaken, which a worker of one slot is not expected to
        // allow.
        let most = if concurrency == 1 { 0 } else { MOST_AHEAD };
        self.jobs = (self.jobs + 1).min(per_slot * concurrency).min(most);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_bodies_wait_for_each_other_and_small_ones_pass_them() {
        let budget = Budget::default();
        let held: Vec<_> = std::iter::from_fn(|| budget.take_body(24 << 20)).collect();
        assert_eq!(held.len(), 2);
        assert!(budget.take_body(1000).is_some() && budget.take_body(100 << 20).is_none());
        drop(held);
        assert!(budget.take_body(100 << 20).is_some());
    }

    #[test]
    fn destinations_that_hang_leave_room_for_another() {
        let budget = Budget::default();
        let mut hung = Vec::from_iter((0..70).map(|_| Vec::new()));
        for _ in 0..16 {
            for own in &mut hung {
                own.extend((budget.requests_for(own.len()) > 0).then(|| budget.requests.take(1)));
            }
        }
        assert!(budget.requests.get() < 384 && budget.requests_for(0) > 0);
    }

    #[test]
    fn only_quick_handlers_claim_ahead() {
        let after = |time| {
            let mut lookahead = Lookahead::default();
            (0..1000).for_each(|_| lookahead.note_job(Duration::from_micros(time), 16));
            lookahead.jobs
        };
        assert_eq!(
            [after(10), after(12_000), after(200_000)],
            [MOST_AHEAD, 64, 0]
        );
    }
}
