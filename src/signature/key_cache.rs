//! The keys that have been fetched. Fetching them is the provider's job, since this module does no
//! I/O.
#![cfg_attr(not(feature = "fetch-keys"), allow(dead_code))]

use std::sync::{Arc, Mutex};
use std::time::Duration;

use hashlink::LruCache;
use tokio::time::Instant;

use super::live_key::{LiveKey, MAX_KEYS_IN_SET};
use super::{Key, Scheme};
use crate::ConfigError;
use crate::util::lock;

/// The result of the asynchronous step that a verification was waiting for.
pub(crate) enum Obtained {
    /// A fetched key, which is used whatever its age.
    Key(FetchedKey),
    /// The user's own verifier has accepted the request.
    Approval,
}

#[derive(Clone)]
pub(crate) struct FetchedKey {
    pub(super) id: Arc<str>,
    pub(super) live: Arc<[LiveKey]>,
    fetched_at: Instant,
}

impl FetchedKey {
    pub(crate) fn new(scheme: &Scheme, id: &str, key: &Key) -> Result<Self, ConfigError> {
        Ok(Self {
            id: id.into(),
            live: LiveKey::for_each_method(scheme, key)?.into(),
            fetched_at: Instant::now(),
        })
    }
}

pub(crate) struct KeyCache {
    keys: Mutex<LruCache<Arc<str>, FetchedKey>>,
    fresh_for: Duration,
}

impl KeyCache {
    pub(crate) fn new(fresh_for: Duration) -> Self {
        Self {
            keys: Mutex::new(LruCache::new(2 * MAX_KEYS_IN_SET)),
            fresh_for,
        }
    }

    pub(super) fn fresh(&self, id: &str) -> Option<FetchedKey> {
        self.younger_than(self.fresh_for, id)
    }

    pub(crate) fn younger_than(&self, age: Duration, id: &str) -> Option<FetchedKey> {
        lock(&self.keys)
            .get(id)
            .filter(|key| key.fetched_at.elapsed() < age)
            .cloned()
    }

    pub(crate) fn insert(&self, key: FetchedKey) {
        lock(&self.keys).insert(key.id.clone(), key);
    }

    pub(crate) fn remove(&self, id: &str) {
        lock(&self.keys).remove(id);
    }

    pub(crate) fn replace_all(&self, set: Vec<FetchedKey>) {
        let mut keys = lock(&self.keys);
        keys.clear();
        keys.extend(set.into_iter().map(|key| (key.id.clone(), key)));
    }
}
