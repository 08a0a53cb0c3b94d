//! What is served on the admin port.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use tokio::sync::watch;
use tower::ServiceExt;
use tower_webhook::console::{Access, Console, JsonApi, Viewer};
use tower_webhook::inbox::Inbox;

use super::console_link::{ConsoleLink, Reader};
use super::exposition::{Exposition, Upkept};
use super::readiness::Readiness;
use crate::config::admin::{Admin, Token};
use crate::config::plan::Plan;
use crate::failure::{Blame, Result};

type Health = std::result::Result<&'static str, (StatusCode, &'static str)>;

const CANNOT_STORE: Health = Err((
    StatusCode::SERVICE_UNAVAILABLE,
    "the database cannot store events\n",
));

/// It serves from before the inbox is open, so that a long migration is not taken for a process
/// that hangs.
pub(crate) struct AdminPort {
    pub(crate) address: SocketAddr,
    settings: Admin,
    /// Kept while the password stays, with its count of wrong guesses.
    access: Access,
    link: Option<ConsoleLink>,
    opened: watch::Sender<Option<Arc<Opened>>>,
}

/// What needs the inbox, as of the latest reload.
struct Opened {
    inbox: Inbox,
    /// `None` once the file has no `[admin]`.
    pages: Option<(JsonApi, Console)>,
    upkept: Upkept,
}

#[derive(Clone)]
struct Shared {
    opened: watch::Receiver<Option<Arc<Opened>>>,
    readiness: Readiness,
    exposition: Exposition,
}

impl AdminPort {
    pub(crate) fn new(settings: &Admin, address: SocketAddr) -> Result<Self> {
        let mut link = None;
        let access = access(settings, address, &mut link)?;
        Ok(Self {
            address,
            settings: settings.clone(),
            access,
            link,
            opened: watch::Sender::new(None),
        })
    }

    pub(crate) fn router(&self, readiness: Readiness, exposition: Exposition) -> Router {
        Router::new()
            .route("/live", get("ok\n"))
            .route("/ready", get(ready))
            .route("/health", get(health))
            .route("/metrics", get(metrics))
            .fallback(pages)
            .with_state(Shared {
                opened: self.opened.subscribe(),
                readiness,
                exposition,
            })
    }

    pub(crate) fn replace(&mut self, inbox: &Inbox, plan: &Plan) -> Result {
        // Only the address waits for a restart, so that access ends when the file says so.
        let pages = match &plan.admin {
            Some(settings) => {
                self.take(settings.clone())?;
                let console = self.console(inbox, plan)?;
                Some((json_api(&console, &self.settings.tokens)?, console))
            }
            None => None,
        };
        let opened = Opened {
            inbox: inbox.clone(),
            pages,
            upkept: Upkept::by(plan),
        };
        self.opened.send_replace(Some(Arc::new(opened)));
        Ok(())
    }

    fn take(&mut self, mut settings: Admin) -> Result {
        // That another address needs no password says nothing of this one.
        if settings.listen != self.settings.listen {
            settings.listen.clone_from(&self.settings.listen);
            settings.password = settings.password.or(self.settings.password.clone());
        }
        if settings.password != self.settings.password {
            self.access = access(&settings, self.address, &mut self.link)?;
        }
        self.settings = settings;
        Ok(())
    }

    fn console(&self, inbox: &Inbox, plan: &Plan) -> Result<Console> {
        let Admin {
            mask,
            is_read_only,
            trusted_origins,
            ..
        } = &self.settings;
        let providers = plan.sources.iter().map(|source| source.provider.clone());
        let console = Console::new(inbox.clone(), self.access.clone())
            .mask(mask)
            .reverify_with(providers);
        let console = if *is_read_only {
            console.read_only()
        } else {
            console
        };
        trusted_origins
            .iter()
            .try_fold(console, |console, origin| console.trust_origin(origin))
            .blame("admin")
    }
}

fn access(settings: &Admin, address: SocketAddr, link: &mut Option<ConsoleLink>) -> Result<Access> {
    *link = None;
    match &settings.password {
        Some(password) => Access::password(password).blame("admin.password"),
        None => Ok(link
            .insert(ConsoleLink::publish(address, Reader::Terminal)?)
            .access()),
    }
}

impl Shared {
    fn now(&self) -> Option<Arc<Opened>> {
        self.opened.borrow().clone()
    }

    /// Waits for the start to end. It fails if the start does.
    async fn once_open(&mut self) -> std::result::Result<Arc<Opened>, StatusCode> {
        let opened = self.opened.wait_for(Option::is_some).await;
        opened
            .ok()
            .and_then(|opened| opened.clone())
            .ok_or(StatusCode::SERVICE_UNAVAILABLE)
    }
}

/// A destination that is down does not count: this replica must go on receiving for it.
async fn ready(State(shared): State<Shared>) -> Health {
    shared.readiness.note_probe();
    match shared.now() {
        _ if shared.readiness.is_stopping() => Err((StatusCode::SERVICE_UNAVAILABLE, "stopping\n")),
        None => Err((StatusCode::SERVICE_UNAVAILABLE, "starting\n")),
        Some(_) if shared.readiness.is_failing() => CANNOT_STORE,
        Some(opened) => ping(&opened.inbox).await,
    }
}

async fn health(State(mut shared): State<Shared>) -> Health {
    let Ok(opened) = shared.once_open().await else {
        return CANNOT_STORE;
    };
    ping(&opened.inbox).await
}

async fn ping(inbox: &Inbox) -> Health {
    inbox.ping().await.map(|()| "ok\n").or(CANNOT_STORE)
}

async fn metrics(State(mut shared): State<Shared>) -> std::result::Result<Response, StatusCode> {
    let opened = shared.once_open().await?;
    let text = shared
        .exposition
        .render(&opened.inbox, &opened.upkept)
        .await;
    Ok((
        [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")],
        text,
    )
        .into_response())
}

async fn pages(
    State(mut shared): State<Shared>,
    request: Request,
) -> std::result::Result<Response, StatusCode> {
    let opened = shared.once_open().await?;
    let (api, console) = opened.pages.as_ref().ok_or(StatusCode::NOT_FOUND)?;
    Ok(match request.uri().path().split('/').nth(1) {
        Some("api") => api.clone().oneshot(request).await.into_response(),
        _ => console.clone().oneshot(request).await.into_response(),
    })
}

/// The API beside `console`, with its masks and other settings.
pub(super) fn json_api(console: &Console, tokens: &[Token]) -> Result<JsonApi> {
    let add = |api: JsonApi, token: &Token| {
        let viewer = token
            .account
            .iter()
            .fold(Viewer::new(&token.name, &token.rights), Viewer::account);
        api.token(&token.secret, viewer)
    };
    tokens
        .iter()
        .try_fold(JsonApi::new(console), add)
        .blame("admin.token")
}
