//! The JSON API. A [`route`] joins a path to a handler, whose types give both its input and its
//! OpenAPI description.

mod changes;
mod concerns;
mod consumers;
mod events;
mod fault;
mod figures;
mod filters;
mod input;
mod list;
mod masked;
mod openapi;
mod payments;
mod route;
mod routes;
mod service;
mod values;

use std::fmt;
use std::sync::Arc;

use tokio::sync::Semaphore;

use super::access::BearerTokens;
use super::{Console, ConsoleSettings, Viewer};
use crate::ConfigError;

/// How many changes run at once. Others wait for their turn.
const CHANGES_AT_ONCE: usize = 4;

/// A tower service with which scripts read an inbox, mend it, and state what they expect to be
/// paid.
///
/// It has its [`Console`]'s masks, keys and trusted origins, is read-only if that is, and lets in
/// whoever that lets in. Mount it under any path of your router; `openapi.json` below that
/// describes it. Clones are cheap.
///
/// ```
/// use axum::{Router, body::Body, http::Request};
/// use tower::ServiceExt;
/// use tower_webhook::console::{Access, Console, JsonApi, Right, Viewer};
/// use tower_webhook::inbox::Inbox;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let dir = tempfile::tempdir()?;
/// # let url = format!("sqlite://{}", dir.path().join("inbox.db").display());
/// let console = Console::new(Inbox::connect(&url).await?, Access::password("correct horse")?);
/// let api = JsonApi::new(&console).token("battery-staple", Viewer::new("monitor", &[Right::View]))?;
/// let app: Router = Router::new().nest_service("/api", api);
///
/// let request = Request::get("/api/concerns").header("authorization", "Bearer battery-staple").body(Body::empty())?;
/// assert_eq!(app.oneshot(request).await?.status(), 200);
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
pub struct JsonApi {
    settings: Arc<ConsoleSettings>,
    tokens: BearerTokens,
    changes: Arc<Semaphore>,
}

impl JsonApi {
    /// An API with the settings that `console` has now. The console itself need not be mounted.
    pub fn new(console: &Console) -> Self {
        let changes = Arc::new(Semaphore::new(CHANGES_AT_ONCE));
        Self {
            settings: console.0.clone(),
            tokens: BearerTokens::default(),
            changes,
        }
    }

    /// Lets in whoever sends `Authorization: Bearer SECRET`, as `viewer`. It opens none of the
    /// console's pages.
    ///
    /// Once there is a token, a bearer's request is judged by the tokens alone. After ten wrong
    /// ones, an address gets one try a minute, as with a [password](super::Access::password).
    ///
    /// # Errors
    ///
    /// [`Key`](crate::ConfigErrorKind::Key) if the secret is empty, has a character other than
    /// visible ASCII, or is another token's.
    pub fn token(mut self, secret: impl AsRef<str>, viewer: Viewer) -> Result<Self, ConfigError> {
        self.tokens.add(secret.as_ref(), viewer).map(|()| self)
    }
}

impl fmt::Debug for JsonApi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JsonApi")
            .field("inbox", &self.settings.inbox)
            .finish_non_exhaustive()
    }
}
