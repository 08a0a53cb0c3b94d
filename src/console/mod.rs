//! Web pages for the people who operate an [`Inbox`]: find an event, see what happened to it, and retry or dismiss it.
//!
//! ```
//! use axum::Router;
//! use tower_webhook::console::{Access, Console};
//! use tower_webhook::{ConfigError, inbox::Inbox};
//!
//! fn with_console(app: Router, inbox: Inbox, password: &str) -> Result<Router, ConfigError> {
//!     Ok(app.nest_service("/webhooks", Console::new(inbox, Access::password(password)?)))
//! }
//! ```
//!
//! There is no console without an [`Access`] rule. The pages use no script, and fetch nothing from elsewhere.

mod access;
mod actions;
mod badge;
mod context;
mod disclosure;
mod escape;
mod format;
mod json;
mod link;
mod mask;
mod notice;
mod pages;
mod problem;
mod route;
mod rows;
mod scrub;
mod selection;
mod service;
mod throttle;
mod token;
mod viewer;

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tower_http::csrf::CsrfLayer;

pub use access::Access;
pub use token::Token;
pub use viewer::{Right, Viewer};

use crate::delivery::{Payload, Scope};
use crate::inbox::Inbox;
use crate::providers::{Payment, PaymentEvent};
use crate::{ConfigError, ConfigErrorKind, Provider};

/// How many pages load at once. Other requests wait, so that browsing takes only a small share of the database.
const PAGES_AT_ONCE: usize = 2;

/// A tower service that serves the web pages on which operators inspect an [`Inbox`] and repair its jobs.
///
/// Mount it under any path of your router. Clones are cheap.
///
/// ```
/// use axum::{Router, body::Body, http::Request};
/// use tower::ServiceExt;
/// use tower_webhook::console::{Access, Console};
/// use tower_webhook::inbox::Inbox;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let dir = tempfile::tempdir()?;
/// # let url = format!("sqlite://{}", dir.path().join("inbox.db").display());
/// let inbox = Inbox::connect(&url).await?;
/// let console = Console::new(inbox, Access::password("correct horse")?).mask(["email", "account_number"]);
/// let app: Router = Router::new().nest_service("/webhooks", console);
///
/// let anonymous = Request::get("/webhooks/events").body(Body::empty())?;
/// assert_eq!(app.clone().oneshot(anonymous).await?.status(), 401);
///
/// let basic = "Basic YWRtaW46Y29ycmVjdCBob3JzZQ=="; // admin:correct horse
/// let signed_in = Request::get("/webhooks/events").header("authorization", basic).body(Body::empty())?;
/// assert_eq!(app.oneshot(signed_in).await?.status(), 200);
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
pub struct Console(Arc<ConsoleSettings>);

type ReadPayment = fn(&Payload) -> Option<Payment>;

#[derive(Clone)]
struct ConsoleSettings {
    inbox: Inbox,
    access: Access,
    prefix: Option<String>,
    is_read_only: bool,
    mask: mask::Mask,
    providers: HashMap<Scope, Vec<Provider>>,
    payment_readers: HashMap<String, ReadPayment>,
    silence: Duration,
    csrf: CsrfLayer,
    turns: Arc<Semaphore>,
}

impl Console {
    /// A console for `inbox`, open to those whom `access` lets in.
    pub fn new(inbox: Inbox, access: Access) -> Self {
        Self(Arc::new(ConsoleSettings {
            inbox,
            access,
            prefix: None,
            is_read_only: false,
            mask: mask::Mask::default(),
            providers: HashMap::new(),
            payment_readers: HashMap::new(),
            silence: Duration::from_hours(24),
            csrf: CsrfLayer::new(),
            turns: Arc::new(Semaphore::new(PAGES_AT_ONCE)),
        }))
    }

    /// Sets the path under which browsers see the console, for plain hyper or behind a proxy that strips a prefix.
    ///
    /// Requests may come with or without the prefix. With the `axum` feature, a nested console detects its prefix.
    pub fn prefix(self, path: &str) -> Self {
        self.with(|settings| settings.prefix = Some(link::clean_prefix(path)))
    }

    /// Takes the rights to [act](Right::Act) and to [erase](Right::Erase) from everybody.
    pub fn read_only(self) -> Self {
        self.with(|settings| settings.is_read_only = true)
    }

    /// Hides the values of the fields with these names from everybody, at any depth and in any case. A name also covers
    /// the fields that end in it, as `email` covers `receipt_email`. A preset's
    /// [credentials](crate::providers::Preset::credentials) are masked without this call.
    ///
    /// A value is hidden wherever it recurs: in the body's other fields, headers, look-alikes, errors, answers and
    /// references. What cannot be masked is withheld, such as a body that is neither JSON nor a form, and bodies cannot
    /// be searched.
    pub fn mask(self, fields: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.with(|settings| fields.into_iter().for_each(|field| settings.mask.add(field.as_ref())))
    }

    /// Lets operators verify refusals again with these providers' keys.
    ///
    /// Each provider verifies only the refusals of exactly its own name, environment and account, so that one
    /// merchant's key cannot make events for another. A viewer who is not confined to an account can also choose to try
    /// a provider that has none on [every account](crate::inbox::Reverify::every_account).
    pub fn reverify_with(self, providers: impl IntoIterator<Item = Provider>) -> Self {
        let signing = providers.into_iter().filter(|provider| !provider.scheme().is_unsigned());
        self.with(|settings| {
            signing.for_each(|provider| settings.providers.entry(provider.scope().clone()).or_default().push(provider));
        })
    }

    /// Parses this provider's events as `E`, to show their amounts and payment states. Presets need no such call.
    pub fn payments<E: PaymentEvent>(self, provider: &str) -> Self {
        let read: ReadPayment = |payload| payload.parse::<E>().ok()?.payment();
        self.with(|settings| _ = settings.payment_readers.insert(provider.to_owned(), read))
    }

    /// Sets how long a provider may send nothing before the overview calls it silent. The default is a day.
    pub fn silent_after(self, silence: Duration) -> Self {
        self.with(|settings| settings.silence = silence)
    }

    /// Accepts forms from this origin too, such as `https://ops.example.com`, where a proxy rewrites `Host`.
    ///
    /// # Errors
    ///
    /// [`Url`](crate::ConfigErrorKind::Url) if `origin` is not an `http` or `https` origin with no path.
    pub fn trust_origin(self, origin: &str) -> Result<Self, ConfigError> {
        let csrf = self.0.csrf.clone().add_trusted_origin(origin);
        let csrf = csrf.map_err(|error| ConfigError::new(ConfigErrorKind::Url, error.to_string()))?;
        Ok(self.with(|settings| settings.csrf = csrf))
    }

    fn with(mut self, change: impl FnOnce(&mut ConsoleSettings)) -> Self {
        change(Arc::make_mut(&mut self.0));
        self
    }
}

impl fmt::Debug for Console {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Console").field("inbox", &self.0.inbox).field("access", &self.0.access).finish_non_exhaustive()
    }
}
