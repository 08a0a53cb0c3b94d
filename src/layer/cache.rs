use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use hashlink::LruCache;
use tokio::sync::OnceCell;
use tokio::time::Instant;
use tower::BoxError;

use crate::Provider;
use crate::util::{BoxFuture, lock};

/// A longer name counts as unknown, without a look-up.
const LONGEST_NAME: usize = 256;

/// A cache of providers by name, for
/// [`WebhookLayer::select_by_name`](super::WebhookLayer::select_by_name).
///
/// Clones share the cache, and concurrent requests for one name share one look-up. Unknown names
/// are cached separately, so requests with made-up names cannot evict a known provider. A look-up
/// that fails is not cached.
///
/// ```
/// use tower_webhook::layer::ProviderCache;
/// use tower_webhook::{WebhookLayer, providers::paystack};
///
/// # async fn secret_of(merchant: &str) -> Option<String> { None }
/// let merchants = ProviderCache::new(async |name: String| {
///     let secret = secret_of(&name).await;
///     secret.map(|secret| paystack::provider(secret).map(|provider| provider.account(&name))).transpose()
/// });
/// let last_segment = |head: &http::request::Parts| head.uri.path().rsplit('/').next().map(str::to_owned);
/// let layer = WebhookLayer::select_by_name(last_segment, merchants.clone());
///
/// merchants.invalidate("m1"); // when its secret has changed, or it has just been added
/// ```
#[derive(Clone)]
#[must_use]
pub struct ProviderCache {
    lookup: Arc<ProviderLookup>,
    expiry: Duration,
    unknown_expiry: Duration,
    entries: Arc<Mutex<Entries>>,
}

type ProviderLookup =
    dyn Fn(String) -> BoxFuture<'static, Result<Option<Provider>, BoxError>> + Send + Sync;
type SharedAnswer = OnceCell<Result<Option<Provider>, String>>;

/// The cached answers, each with the time at which its look-up began.
struct Entries {
    known: LruCache<String, (Provider, Instant)>,
    unknown: LruCache<String, Instant>,
    under_way: HashMap<String, Arc<SharedAnswer>>,
}

impl ProviderCache {
    /// Caches what `lookup` finds for a name. Give each provider its
    /// [`account`](Provider::account).
    ///
    /// The name is untrusted input, since the request has not been verified yet.
    pub fn new<F, E>(lookup: impl Fn(String) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Option<Provider>, E>> + Send + 'static,
        E: Into<BoxError>,
    {
        let lookup: Arc<ProviderLookup> = Arc::new(move |name| {
            let found = lookup(name);
            Box::pin(async { found.await.map_err(Into::into) })
        });
        let entries = Entries {
            known: LruCache::new(10_000),
            unknown: LruCache::new(10_000),
            under_way: HashMap::new(),
        };
        let (expiry, unknown_expiry) = (Duration::from_mins(1), Duration::from_secs(5));
        Self {
            lookup,
            expiry,
            unknown_expiry,
            entries: Arc::new(Mutex::new(entries)),
        }
    }

    /// Sets how many providers are kept, and as many unknown names. The default is 10,000.
    pub fn capacity(self, providers: usize) -> Self {
        let mut entries = lock(&self.entries);
        entries.known.set_capacity(providers);
        entries.unknown.set_capacity(providers);
        drop(entries);
        self
    }

    /// Sets how long a provider is kept. The default is a minute.
    ///
    /// That is how long another replica may go on accepting a secret that has been changed.
    pub fn expire_after(self, expiry: Duration) -> Self {
        Self { expiry, ..self }
    }

    /// Sets how long a name is remembered as unknown. The default is 5 s.
    pub fn remember_unknown_for(self, unknown_expiry: Duration) -> Self {
        Self {
            unknown_expiry,
            ..self
        }
    }

    /// Forgets this name. Later requests never get the result of a look-up that began before this
    /// call.
    pub fn invalidate(&self, name: &str) {
        let mut entries = lock(&self.entries);
        entries.known.remove(name);
        entries.unknown.remove(name);
        entries.under_way.remove(name);
    }

    /// Forgets every name.
    pub fn clear(&self) {
        let mut entries = lock(&self.entries);
        entries.known.clear();
        entries.unknown.clear();
        entries.under_way.clear();
    }

    /// Returns the provider with this name, from the cache or else from a look-up. An unknown name
    /// gives `None`.
    ///
    /// # Errors
    ///
    /// Fails with the look-up's error message if the look-up fails. The failure is not cached.
    pub async fn get(&self, name: &str) -> Result<Option<Provider>, BoxError> {
        let answer = {
            let mut entries = lock(&self.entries);
            if let Some((provider, _)) = entries
                .known
                .get(name)
                .filter(|(_, time)| time.elapsed() < self.expiry)
            {
                return Ok(Some(provider.clone()));
            }
            if name.len() > LONGEST_NAME
                || entries
                    .unknown
                    .get(name)
                    .is_some_and(|time| time.elapsed() < self.unknown_expiry)
            {
                return Ok(None);
            }
            entries
                .under_way
                .entry(name.to_owned())
                .or_default()
                .clone()
        };
        let waiter = Waiter {
            entries: &self.entries,
            name,
            answer: Some(answer),
        };
        let Some(answer) = &waiter.answer else {
            return Ok(None);
        };
        let look_up = async || {
            let started = Instant::now();
            let found = (self.lookup)(name.to_owned())
                .await
                .map_err(|error| error.to_string());
            let mut entries = lock(&self.entries);
            if entries.take_if_under_way(name, answer) {
                match &found {
                    Ok(Some(provider)) => {
                        _ = entries
                            .known
                            .insert(name.to_owned(), (provider.clone(), started))
                    }
                    Ok(None) => {
                        _ = (
                            entries.known.remove(name),
                            entries.unknown.insert(name.to_owned(), started),
                        )
                    }
                    Err(_) => {}
                }
            }
            found
        };
        Ok(answer.get_or_init(look_up).await.clone()?)
    }
}

impl Entries {
    /// Removes this look-up from those under way. Returns false if the name has been invalidated
    /// since it began.
    fn take_if_under_way(&mut self, name: &str, answer: &Arc<SharedAnswer>) -> bool {
        self.under_way
            .get(name)
            .is_some_and(|current| Arc::ptr_eq(current, answer))
            && self.under_way.remove(name).is_some()
    }
}

/// A request that waits for a look-up. The last waiter to be dropped removes the unfinished
/// look-up.
struct Waiter<'a> {
    entries: &'a Mutex<Entries>,
    name: &'a str,
    answer: Option<Arc<SharedAnswer>>,
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        let mut entries = lock(self.entries);
        if let Some(answer) = self
            .answer
            .take()
            .filter(|answer| Arc::strong_count(answer) <= 2)
        {
            entries.take_if_under_way(self.name, &answer);
        }
    }
}

impl fmt::Debug for ProviderCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ProviderCache")
            .field("known", &lock(&self.entries).known.len())
            .finish_non_exhaustive()
    }
}
