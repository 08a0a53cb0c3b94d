//! Small pieces that know nothing of webhooks.

use std::fmt::{self, Write};
use std::future::Future;
use std::panic::AssertUnwindSafe;
use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::time::Instant;

pub(crate) type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// The cap on long durations, so that adding one to a clock cannot overflow.
#[cfg(any(feature = "api", feature = "sqlite", feature = "postgres"))]
pub(crate) const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);

/// Locks a mutex and ignores poisoning. Use it only for data that stays consistent after a panic.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A user's closure, in a type that is `Clone` and `Debug`. The assertion keeps such a type
/// unwind-safe.
pub(crate) struct Callback<F: ?Sized>(AssertUnwindSafe<Arc<F>>);

impl<F: ?Sized> Callback<F> {
    pub(crate) fn new(closure: Arc<F>) -> Self {
        Self(AssertUnwindSafe(closure))
    }

    pub(crate) fn get(&self) -> &F {
        &self.0
    }
}

impl<F: ?Sized> Clone for Callback<F> {
    fn clone(&self) -> Self {
        Self::new(Arc::clone(&self.0))
    }
}

impl<F: ?Sized> fmt::Debug for Callback<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Callback")
    }
}

/// Displays untrusted text in a log or an error, escaped and truncated.
pub(crate) struct Escaped<'a>(pub(crate) &'a str);

impl Escaped<'_> {
    const MAX_CHARS: usize = 200;
}

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut chars = self.0.chars();
        for c in chars.by_ref().take(Self::MAX_CHARS) {
            write!(f, "{}", c.escape_debug())?;
        }
        if chars.next().is_some() {
            f.write_char('…')
        } else {
            Ok(())
        }
    }
}

/// Lets something happen at most once per period, without a lock.
#[derive(Debug)]
pub(crate) struct Throttle {
    start: Instant,
    period: Duration,
    next_millis: AtomicU64,
}

impl Throttle {
    pub(crate) fn new(period: Duration) -> Self {
        Self {
            start: Instant::now(),
            period,
            next_millis: AtomicU64::new(0),
        }
    }

    pub(crate) fn admit(&self) -> bool {
        let millis = |time: Duration| u64::try_from(time.as_millis()).unwrap_or(u64::MAX);
        let now = self.start.elapsed();
        let open = |next| (millis(now) >= next).then(|| millis(now.saturating_add(self.period)));
        self.next_millis
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, open)
            .is_ok()
    }
}

/// Declares an enum whose variants each have a stable label for logs, metrics and scripts.
macro_rules! labelled_enum {
    ($(#[$meta:meta])* pub enum $name:ident { $($(#[$doc:meta])* $variant:ident = $label:literal,)+ }) => {
        $(#[$meta])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum $name { $($(#[$doc])* $variant,)+ }

        impl $name {
            /// Returns a stable label for this value, for logs, metrics and scripts.
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $label,)+ }
            }

            #[allow(dead_code, reason = "only some are read back")]
            pub(crate) fn from_label(label: &str) -> Option<Self> {
                match label { $($label => Some(Self::$variant),)+ _ => None }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.as_str())
            }
        }

        #[cfg(feature = "json-api")]
        crate::util::schema!($name => { "type": "string", "enum": [$($label),+] });
    };
}
pub(crate) use labelled_enum;

/// Gives a type that is not serialised as it is declared its schema in the OpenAPI document.
#[cfg(feature = "json-api")]
macro_rules! schema {
    ([$($generics:tt)*] $name:ty => $schema:tt) => {
        impl<$($generics)*> schemars::JsonSchema for $name {
            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($name).into()
            }

            fn inline_schema() -> bool {
                true
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!($schema)
            }
        }
    };
    ($name:ty => $schema:tt) => {
        crate::util::schema!([] $name => $schema);
    };
}
#[cfg(feature = "json-api")]
pub(crate) use schema;

/// Whether the URL names this machine, so that plain HTTP exposes nothing.
#[cfg(any(feature = "api", feature = "fetch-keys"))]
pub(crate) fn is_loopback(url: &reqwest::Url) -> bool {
    let host = url.host_str().unwrap_or_default();
    host == "localhost"
        || host
            .trim_matches(['[', ']'])
            .parse()
            .is_ok_and(|ip: std::net::IpAddr| ip.is_loopback())
}
