//! Decides when to fetch keys. Key ids come from unverified requests, so the fetches that they
//! cause are rate-limited.

use std::collections::VecDeque;
use std::error::Error;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use hashlink::LruCache;
use reqwest::{Client, Url};
use tokio::sync::{OnceCell, watch};
use tokio::time::{Instant, timeout};
use tower::BoxError;

use super::KeySource;
use super::source::Fetched;
use crate::signature::{FetchedKey, KeyCache, Scheme, VerifyError};
use crate::util::lock;

/// The cache times and the timeout for fetched keys. See
/// [`Provider::key_timing`](crate::Provider::key_timing).
#[derive(Debug, Clone, Copy)]
#[must_use]
pub struct KeyTiming {
    refresh_after: Duration,
    keep_for: Duration,
    min_interval: Duration,
    timeout: Duration,
}

impl KeyTiming {
    /// Returns the default timing.
    pub fn new() -> Self {
        Self {
            refresh_after: Duration::from_hours(1),
            keep_for: Duration::from_hours(24),
            min_interval: Duration::from_secs(10),
            timeout: Duration::from_secs(3),
        }
    }

    /// Sets how long a key is used before it is fetched again, and so how long a retired key may
    /// still be accepted. The default is an hour.
    pub fn refresh_after(self, refresh_after: Duration) -> Self {
        Self {
            refresh_after,
            ..self
        }
    }

    /// Sets the age up to which a cached key is still used when fetching it again fails. The
    /// default is a day.
    pub fn keep_for(self, keep_for: Duration) -> Self {
        Self { keep_for, ..self }
    }

    /// Sets how long the result of a fetch is reused before the same key or set is fetched again.
    /// The default is 10 s.
    pub fn min_interval(self, min_interval: Duration) -> Self {
        Self {
            min_interval,
            ..self
        }
    }

    /// Sets how long a fetch may take. The default is 3 s, so that the provider still gets its
    /// answer in time.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }
}

impl Default for KeyTiming {
    fn default() -> Self {
        Self::new()
    }
}

/// The most fetches per minute for key ids that are not in the cache.
const MAX_FOR_UNKNOWN_IDS: usize = 10;

pub(in crate::provider) struct Fetcher {
    provider: String,
    scheme: Scheme,
    pub(super) source: KeySource,
    pub(super) timing: KeyTiming,
    pub(super) cache: Arc<KeyCache>,
    client: OnceCell<Client>,
    history: Mutex<History>,
}

struct History {
    /// The latest fetch for each key id. A key set is fetched whole, so it has one entry, under the
    /// empty id.
    attempts: LruCache<String, watch::Receiver<Option<Ended>>>,
    for_unknown_ids: VecDeque<Instant>,
}

#[derive(Clone, Copy)]
struct Ended {
    at: Instant,
    succeeded: bool,
}

impl Fetcher {
    pub(super) fn new(
        provider: &str,
        scheme: Scheme,
        source: KeySource,
        timing: KeyTiming,
    ) -> Self {
        Self {
            provider: provider.to_owned(),
            scheme,
            source,
            timing,
            cache: Arc::new(KeyCache::new(timing.refresh_after)),
            client: OnceCell::new(),
            history: Mutex::new(History {
                attempts: LruCache::new(256),
                for_unknown_ids: VecDeque::new(),
            }),
        }
    }

    pub(super) async fn key(self: &Arc<Self>, id: &str) -> Result<FetchedKey, VerifyError> {
        let asked_at = Instant::now();
        let url = self.source.url_for(id).ok_or(VerifyError::refused(
            "the key that it names cannot be the provider's",
        ))?;
        let ended = match self.attempt(id, url) {
            Some(mut attempt) => attempt
                .wait_for(Option::is_some)
                .await
                .ok()
                .and_then(|ended| *ended),
            None => None,
        };
        let oldest = if ended.is_some_and(|ended| ended.succeeded) {
            Duration::MAX
        } else {
            self.timing.keep_for
        };
        self.cache
            .younger_than(oldest, id)
            .ok_or_else(|| match ended {
                Some(Ended {
                    succeeded: false, ..
                }) => VerifyError::unavailable("the provider's key could not be fetched"),
                // A set that was fetched before this request came may lack a key that has been
                // added since.
                Some(Ended { at, .. }) if at >= asked_at || !self.source.is_set() => {
                    VerifyError::refused("the provider has no key with the id that it names")
                }
                _ => VerifyError::unavailable(
                    "the key that it names is not known, and keys were fetched too recently",
                ),
            })
    }

    /// Returns the fetch that is under way or has just ended, or else starts a new one if the rate
    /// limit allows it.
    fn attempt(self: &Arc<Self>, id: &str, url: Url) -> Option<watch::Receiver<Option<Ended>>> {
        let slot = if self.source.is_set() { "" } else { id };
        let mut history = lock(&self.history);
        let stands = |attempt: &&watch::Receiver<Option<Ended>>| match *attempt.borrow() {
            Some(ended) => ended.at.elapsed() < self.timing.min_interval,
            // The channel is closed if the runtime that ran the fetch has shut down.
            None => attempt.has_changed().is_ok(),
        };
        if let Some(attempt) = history.attempts.get(slot).filter(stands) {
            return Some(attempt.clone());
        }
        if self.cache.younger_than(Duration::MAX, id).is_none() {
            history
                .for_unknown_ids
                .retain(|began| began.elapsed() < Duration::from_mins(1));
            if history.for_unknown_ids.len() >= MAX_FOR_UNKNOWN_IDS {
                return None;
            }
            history.for_unknown_ids.push_back(Instant::now());
        }
        let (report, attempt) = watch::channel(None);
        history.attempts.insert(slot.to_owned(), attempt.clone());
        // The fetch runs in its own task, so that a sender who disconnects neither cancels it nor
        // causes another.
        let (fetcher, id) = (self.clone(), id.to_owned());
        tokio::spawn(async move {
            let result = timeout(fetcher.timing.timeout, fetcher.fetch(url, &id)).await;
            let result = result.unwrap_or_else(|_| Err("there was no answer in time".into()));
            fetcher.log(&result);
            report.send_replace(Some(Ended {
                at: Instant::now(),
                succeeded: result.is_ok(),
            }));
        });
        Some(attempt)
    }

    async fn fetch(&self, url: Url, id: &str) -> Result<(), BoxError> {
        let source = self.source.clone();
        let build = async || {
            Ok::<_, BoxError>(tokio::task::spawn_blocking(move || source.client()).await??)
        };
        match self
            .source
            .fetch(self.client.get_or_try_init(build).await?, url, id)
            .await?
        {
            Fetched::One(Some(key)) => self.cache.insert(FetchedKey::new(&self.scheme, id, &key)?),
            Fetched::One(None) => self.cache.remove(id),
            Fetched::Set(keys) => {
                let usable: Vec<_> = keys
                    .iter()
                    .filter_map(|(id, key)| FetchedKey::new(&self.scheme, id, key).ok())
                    .collect();
                if usable.is_empty() {
                    return Err(format!("the answer holds no key for {}", self.scheme).into());
                }
                self.cache.replace_all(usable);
            }
        }
        Ok(())
    }

    fn log(&self, result: &Result<(), BoxError>) {
        let provider = self.provider.as_str();
        #[cfg(feature = "metrics")]
        metrics::counter!(
            "webhook_key_fetches_total",
            "provider" => provider.to_owned(),
            "outcome" => if result.is_ok() { "fetched" } else { "failed" },
        )
        .increment(1);
        match result {
            Ok(()) => tracing::debug!(provider, "fetched the provider's keys"),
            Err(error) => {
                let causes =
                    std::iter::successors(Some(&**error as &dyn Error), |error| (*error).source());
                let cause = causes.last().map(ToString::to_string).unwrap_or_default();
                tracing::warn!(provider, cause = %crate::util::Escaped(&cause), "could not fetch the provider's key");
            }
        }
    }
}
