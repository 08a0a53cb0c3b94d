//! Slows down the guessing of a password or a token.
//!
//! A rate limiter such as governor cannot be asked without being charged, and here only wrong
//! guesses may count.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Mutex;
use std::time::Duration;

use http::request::Parts;
use tokio::time::Instant;

use super::problem::{Problem, THROTTLED_FOR};
use super::secret::Secret;
use crate::ClientIp;
use crate::source::Resolver;
use crate::util::lock;

const FREE_GUESSES: u32 = 10;
const FORGET_AFTER: Duration = Duration::from_mins(15);
/// The most sources that are tracked. Further ones share one allowance with requests whose address
/// is unknown.
const MAX_SOURCES: usize = 256;

/// The wrong guesses of each source. Counting by source keeps a stranger from locking the operators
/// out.
#[derive(Default)]
pub(super) struct Guesses(Mutex<HashMap<Option<IpAddr>, FailedGuesses>>);

struct FailedGuesses {
    count: u32,
    last_at: Instant,
    /// The first few, where a repeat does not count.
    known: Vec<Secret>,
}

impl Guesses {
    /// Checks a guess. A throttled source's guess is not evaluated, or the answer would still
    /// reveal a correct one.
    pub(super) fn judge(
        &self,
        request: &Parts,
        is_right: impl FnOnce() -> bool,
    ) -> Result<(), Problem> {
        self.judge_once(request, None, is_right)
    }

    /// Like [`judge`](Self::judge), but the same wrong `guess` counts once. A script that repeats a
    /// revoked token learns nothing, and must not lock out the others at its address.
    pub(super) fn judge_once(
        &self,
        request: &Parts,
        guess: Option<Secret>,
        is_right: impl FnOnce() -> bool,
    ) -> Result<(), Problem> {
        let (mut sources, now) = (lock(&self.0), Instant::now());
        sources.retain(|_, wrong| now - wrong.last_at < FORGET_AFTER);
        let source = source(request)
            .filter(|&ip| sources.len() < MAX_SOURCES || sources.contains_key(&Some(ip)));
        if sources
            .get(&source)
            .is_some_and(|wrong| wrong.count >= FREE_GUESSES && now - wrong.last_at < THROTTLED_FOR)
        {
            return Err(Problem::Throttled);
        }
        // A right guess clears nothing, because an operator can share an address with whoever is
        // guessing.
        if is_right() {
            return Ok(());
        }
        let wrong = sources.entry(source).or_insert(FailedGuesses {
            count: 0,
            last_at: now,
            known: Vec::new(),
        });
        if guess
            .as_ref()
            .is_some_and(|guess| wrong.known.contains(guess))
        {
            return Err(Problem::NeedsPassword);
        }
        (wrong.count, wrong.last_at) = (wrong.count.saturating_add(1), now);
        wrong
            .known
            .extend(guess.filter(|_| wrong.count <= FREE_GUESSES));
        if wrong.count == FREE_GUESSES {
            tracing::warn!(
                ?source,
                "ten wrong passwords or tokens; this source now gets one try a minute"
            );
        }
        Err(Problem::NeedsPassword)
    }
}

/// An IPv4 address, or an IPv6 /64.
fn source(request: &Parts) -> Option<IpAddr> {
    let peer = || {
        Resolver {
            proxy: None,
            find_peer: None,
        }
        .resolve(request)
        .peer
    };
    Some(
        match request
            .extensions
            .get::<ClientIp>()
            .map(|client| client.ip())
            .or_else(peer)?
            .to_canonical()
        {
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
            ip => ip,
        },
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn from(ip: &str) -> Parts {
        http::Request::builder()
            .extension(crate::PeerAddr(ip.parse().unwrap()))
            .body(())
            .unwrap()
            .into_parts()
            .0
    }

    #[tokio::test(start_paused = true)]
    async fn a_source_gets_ten_guesses_and_then_one_a_minute() {
        let guesses = Guesses::default();
        for host in 0..10 {
            assert_eq!(
                guesses.judge(&from(&format!("2001:db8::{host}")), || false),
                Err(Problem::NeedsPassword)
            );
        }
        let guesser = from("2001:db8::ff");
        assert_eq!(guesses.judge(&guesser, || true), Err(Problem::Throttled));
        assert_eq!(guesses.judge(&from("192.0.2.1"), || true), Ok(()));

        tokio::time::advance(THROTTLED_FOR).await;
        assert_eq!(guesses.judge(&guesser, || true), Ok(()));
        assert_eq!(
            guesses.judge(&guesser, || false),
            Err(Problem::NeedsPassword)
        );
        assert_eq!(guesses.judge(&guesser, || true), Err(Problem::Throttled));
    }

    #[test]
    fn many_sources_neither_fill_the_memory_nor_escape() {
        let guesses = Guesses::default();
        let judged =
            (0..1000).map(|net| guesses.judge(&from(&format!("2001:db8:{net}::1")), || false));
        assert_eq!(
            judged
                .filter(|result| *result == Err(Problem::NeedsPassword))
                .count(),
            MAX_SOURCES + 10
        );
    }
}
