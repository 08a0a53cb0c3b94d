//! Web pages for the people who operate an [`Inbox`]: find a payment or an event, see what happened
//! to it, and mend it.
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
//! There is no console without an [`Access`] rule. The pages use no script, and fetch nothing from
//! elsewhere.

mod access;
mod actions;
#[cfg(feature = "json-api")]
mod api;
mod badge;
mod context;
mod disclosure;
mod format;
mod hold;
mod html;
mod json;
mod link;
mod mask;
mod names;
mod notice;
mod pages;
mod problem;
mod route;
mod rows;
mod scrub;
mod secret;
mod selection;
mod service;
mod standing;
mod tasks;
mod throttle;
mod token;
mod viewer;

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use tokio::sync::Semaphore;
use tower_http::csrf::CsrfLayer;

pub use access::Access;
#[cfg(feature = "json-api")]
pub use api::JsonApi;
pub use token::Token;
pub use viewer::{Right, Viewer};

use crate::delivery::{Payload, Scope};
use crate::inbox::Inbox;
use crate::providers::{Payment, PaymentEvent};
use crate::{ConfigError, ConfigErrorKind, Provider};

/// How many pages load at once. Other requests wait, so that browsing takes only a small share of
/// the database.
const PAGES_AT_ONCE: usize = 2;

/// A tower service that serves the web pages on which operators inspect an [`Inbox`] and repair its
/// jobs.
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
    hides_amounts: bool,
    tasks: tasks::Tasks,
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
            hides_amounts: false,
            tasks: tasks::Tasks::default(),
            csrf: CsrfLayer::new(),
            turns: Arc::new(Semaphore::new(PAGES_AT_ONCE)),
        }))
    }

    /// Sets the path under which browsers see the console, for plain hyper or behind a proxy that
    /// strips a prefix.
    ///
    /// Requests may come with or without the prefix. With the `axum` feature, a nested console
    /// detects its prefix.
    pub fn prefix(self, path: &str) -> Self {
        self.with(|settings| settings.prefix = Some(link::clean_prefix(path)))
    }

    /// Takes the rights to [act](Right::Act) and to [erase](Right::Erase) from everybody.
    pub fn read_only(self) -> Self {
        self.with(|settings| settings.is_read_only = true)
    }

    /// Hides the values of the fields with these names from everybody, at any depth and in any
    /// case. A name also covers the fields that end in it, as `email` covers `receipt_email`. A
    /// preset's [credentials](crate::providers::Preset::credentials) are masked without this call.
    ///
    /// A value is hidden wherever it recurs: in the body's other fields, headers, look-alikes,
    /// errors, answers and references. What cannot be masked is withheld, such as a body that is
    /// neither JSON nor a form, and bodies cannot be searched.
    pub fn mask(self, fields: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.with(|settings| {
            for field in fields {
                settings.mask.add(field.as_ref());
                settings.hides_amounts |= format::names_an_amount(field.as_ref());
            }
        })
    }

    /// Lets operators verify refusals again with these providers' keys.
    ///
    /// Each provider verifies only the refusals of exactly its own name, environment and account,
    /// so that one merchant's key cannot make events for another. A viewer who is not confined to
    /// an account can also choose to try a provider that has none on [every
    /// account](crate::inbox::Reverify::every_account).
    pub fn reverify_with(self, providers: impl IntoIterator<Item = Provider>) -> Self {
        let signing = providers
            .into_iter()
            .filter(|provider| !provider.scheme().is_unsigned());
        self.with(|settings| {
            signing.for_each(|provider| {
                settings
                    .providers
                    .entry(provider.scope().clone())
                    .or_default()
                    .push(provider)
            });
        })
    }

    /// Parses this provider's events as `E`, to show their amounts. A provider that has a
    /// [mapping](Inbox::map_payments), as presets do, needs no such call.
    pub fn payments<E: PaymentEvent>(self, provider: &str) -> Self {
        let read: ReadPayment = |payload| payload.parse::<E>().ok()?.payment();
        self.with(|settings| _ = settings.payment_readers.insert(provider.to_owned(), read))
    }

    /// Accepts forms from this origin too, such as `https://ops.example.com`, where a proxy
    /// rewrites `Host`.
    ///
    /// # Errors
    ///
    /// [`Url`](crate::ConfigErrorKind::Url) if `origin` is not an `http` or `https` origin with no
    /// path.
    pub fn trust_origin(self, origin: &str) -> Result<Self, ConfigError> {
        let csrf = self.0.csrf.clone().add_trusted_origin(origin);
        let csrf =
            csrf.map_err(|error| ConfigError::new(ConfigErrorKind::Url, error.to_string()))?;
        Ok(self.with(|settings| settings.csrf = csrf))
    }

    fn with(mut self, change: impl FnOnce(&mut ConsoleSettings)) -> Self {
        change(Arc::make_mut(&mut self.0));
        self
    }
}

impl fmt::Debug for Console {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Console")
            .field("inbox", &self.0.inbox)
            .field("access", &self.0.access)
            .finish_non_exhaustive()
    }
}
