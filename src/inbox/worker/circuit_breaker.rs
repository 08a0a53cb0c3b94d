//! Holds a process back from a destination that is down or has asked for time: a circuit breaker,
//! and `Retry-After`.
//!
//! It also says whose fault a failure is, since an outage must spend no attempts. The stored state
//! is only for operators to see.

use std::collections::HashSet;
use std::time::Duration;

use hashlink::LinkedHashSet;
use tokio::time::Instant;

use crate::backoff::Backoff;
use crate::inbox::EventId;

const FAILURES_TO_OPEN: usize = 5;
const BETWEEN_PROBES: Backoff = Backoff {
    first: Duration::from_secs(1),
    longest: Duration::from_secs(5),
};
/// The failures may be the events' own doing. So events that have never been sent are tried sooner,
/// a few in each outage, and one that succeeds closes the circuit.
const QUICK_PROBES: u32 = 48;
const BETWEEN_QUICK_PROBES: Duration = Duration::from_millis(125);
const MOST_SUSPECTS: usize = 4096;

/// What a request has shown of its destination.
#[derive(Debug, Clone, Copy, PartialEq)]
#[cfg_attr(not(feature = "forward"), allow(dead_code))]
pub(crate) enum DestinationHealth {
    /// The destination itself answered, whether or not it accepted the event.
    Up,
    /// The destination is down, or this one event makes it fail.
    Failing,
    /// The event did not reach the destination, and so cannot be the cause.
    Unreachable,
    /// The destination asked for no more events, and its consumer has been paused.
    Paused,
}

/// A request that has ended.
#[derive(Clone, Copy)]
pub(super) struct Request {
    pub(super) event: EventId,
    pub(super) started: Instant,
    pub(super) is_first_attempt: bool,
    /// A drain has a breaker of its own, which has not seen the event's earlier failures.
    pub(super) is_of_drain: bool,
    pub(super) health: DestinationHealth,
    /// How long the destination has asked for all requests to wait.
    pub(super) hold: Duration,
}

/// Who is to blame for a failure.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Blame {
    Event,
    /// It may be either, so the job backs off and spends no attempt.
    Unknown,
    /// The job spends no attempt, and waits for the circuit.
    Destination,
}

#[derive(Default)]
pub(super) struct CircuitBreaker {
    outage: Option<Outage>,
    /// The events that have failed since the destination was last up. Each counts once towards
    /// opening the circuit.
    failing: HashSet<EventId>,
    unreachable: usize,
    /// Events that failed before the destination was last up. If they fail again, that says nothing
    /// of it.
    suspects: LinkedHashSet<EventId>,
    /// No request starts before then.
    opens_at: Option<Instant>,
}

struct Outage {
    since: Instant,
    probes: u32,
    quick_probes: u32,
}

impl CircuitBreaker {
    /// While the circuit is open, one request at a time probes the destination.
    pub(super) fn is_open(&self) -> bool {
        self.outage.is_some()
    }

    /// When the next request may start, unless that is now.
    pub(super) fn shut_until(&self) -> Option<Instant> {
        self.opens_at.filter(|time| *time > Instant::now())
    }

    pub(super) fn note(&mut self, request: Request) -> Blame {
        self.hold(request.hold);
        let has_failed_before = self.failing.contains(&request.event)
            || request.is_of_drain && !request.is_first_attempt;
        match request.health {
            DestinationHealth::Up | DestinationHealth::Paused => {
                (self.outage, self.unreachable) = (None, 0);
                self.suspects.extend(self.failing.drain());
                self.suspects.remove(&request.event);
                while self.suspects.len() > MOST_SUSPECTS {
                    self.suspects.pop_front();
                }
            }
            DestinationHealth::Failing
                if self.suspects.contains(&request.event)
                    || self.failing.len() >= MOST_SUSPECTS => {}
            DestinationHealth::Failing => _ = self.failing.insert(request.event),
            DestinationHealth::Unreachable => self.unreachable += 1,
        }
        let may_be_quick = request.is_first_attempt && request.health == DestinationHealth::Failing;
        let pause = match &mut self.outage {
            None if self.unreachable + self.failing.len() < FAILURES_TO_OPEN => Duration::ZERO,
            None => {
                let outage = Outage {
                    since: Instant::now(),
                    probes: 0,
                    quick_probes: 0,
                };
                self.outage.insert(outage).next_pause(may_be_quick)
            }
            // The request was in flight when the circuit opened, so it is not a probe.
            Some(outage) if request.started <= outage.since => Duration::ZERO,
            Some(outage) => outage.next_pause(may_be_quick),
        };
        self.hold(pause);
        let fails_alone = has_failed_before && self.unreachable + self.failing.len() == 1;
        let is_own_fault = fails_alone || self.suspects.contains(&request.event);
        match request.health {
            DestinationHealth::Failing if !self.is_open() && !is_own_fault => Blame::Unknown,
            DestinationHealth::Up | DestinationHealth::Failing if !self.is_open() => Blame::Event,
            _ => Blame::Destination,
        }
    }

    fn hold(&mut self, pause: Duration) {
        self.opens_at = self.opens_at.max(Some(Instant::now() + pause));
    }
}

impl Outage {
    fn next_pause(&mut self, may_be_quick: bool) -> Duration {
        if may_be_quick && self.quick_probes < QUICK_PROBES {
            self.quick_probes += 1;
            return BETWEEN_QUICK_PROBES;
        }
        self.probes = self.probes.saturating_add(1);
        BETWEEN_PROBES.after(self.probes)
    }
}

#[cfg(test)]
mod tests {
    use DestinationHealth::{Failing, Unreachable, Up};

    use super::*;

    /// Sends one request as soon as the breaker allows it.
    async fn send(breaker: &mut CircuitBreaker, event: i64, health: DestinationHealth) -> Blame {
        tokio::time::sleep_until(
            breaker.shut_until().unwrap_or_else(Instant::now) + Duration::from_millis(1),
        )
        .await;
        let (event, started, hold) = (event.into(), Instant::now(), Duration::ZERO);
        breaker.note(Request {
            event,
            started,
            is_first_attempt: true,
            is_of_drain: false,
            health,
            hold,
        })
    }

    #[tokio::test(start_paused = true)]
    async fn one_event_that_always_fails_is_blamed_and_never_opens_the_circuit() {
        let mut breaker = CircuitBreaker::default();
        assert_eq!(send(&mut breaker, 1, Failing).await, Blame::Unknown);
        for _ in 0..20 {
            assert_eq!(send(&mut breaker, 1, Failing).await, Blame::Event);
        }
        assert_eq!(
            (send(&mut breaker, 1, Unreachable).await, breaker.is_open()),
            (Blame::Destination, false)
        );
    }

    #[tokio::test(start_paused = true)]
    async fn events_that_fail_together_are_blamed_only_once_another_has_got_through() {
        let mut breaker = CircuitBreaker::default();
        for event in [1, 2].repeat(20) {
            assert_eq!(send(&mut breaker, event, Failing).await, Blame::Unknown);
        }
        send(&mut breaker, 3, Up).await;
        for event in [1, 2] {
            assert_eq!(send(&mut breaker, event, Failing).await, Blame::Event);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn forty_bad_events_delay_a_good_one_by_seconds_and_open_the_circuit_only_once() {
        let (mut breaker, started) = (CircuitBreaker::default(), Instant::now());
        for event in 0..40 {
            let expected = if event < 4 {
                Blame::Unknown
            } else {
                Blame::Destination
            };
            assert_eq!(send(&mut breaker, event, Failing).await, expected);
        }
        send(&mut breaker, 99, Up).await;
        assert!(started.elapsed() < Duration::from_secs(5));
        for event in 0..40 {
            assert_eq!(send(&mut breaker, event, Failing).await, Blame::Event);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_long_outage_is_probed_every_few_seconds() {
        let (mut breaker, started) = (CircuitBreaker::default(), Instant::now());
        for event in 0..153 {
            send(&mut breaker, event, Failing).await;
        }
        assert!(
            (350..=510).contains(&started.elapsed().as_secs()),
            "{:?}",
            started.elapsed()
        );
    }
}
