//! The path of a request: security headers, the origin check, access, rights, and a deadline.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{self, Poll};
use std::time::Duration;

use axum_core::body::Body;
use axum_core::response::Response;
use bytes::Bytes;
use http::request::Parts;
use http::{HeaderName, HeaderValue, Request, header};
use http_body_util::{BodyExt, Limited};
use tokio::time::{Instant, sleep, timeout};
use tower::{BoxError, Service, ServiceBuilder, ServiceExt};
use tower_http::catch_panic::CatchPanicLayer;
use tower_http::set_header::SetResponseHeaderLayer;

use super::access::Authenticated;
use super::context::Context;
use super::link::{Params, clean_prefix};
use super::problem::Problem;
use super::route::{Action, Page, Route};
use super::tasks::Outcome;
use super::{Console, ConsoleSettings, Right, pages};

const POLICY: &str = "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";
/// How long a request waits for the database.
const DEADLINE: Duration = Duration::from_secs(5);
/// How long the request of a long action waits for its result, before it shows its progress.
const PATIENCE: Duration = Duration::from_secs(2);
/// How long any other action may run, even after its request has been answered.
pub(super) const LONGEST_ACTION: Duration = Duration::from_mins(10);
/// A page keeps its permit for this many times its load time, so that even a script cannot keep the
/// database busy.
const REST: u32 = 4;
const LONGEST_REST: Duration = Duration::from_millis(200);
/// Enough for the ids of the largest bulk action.
const MAX_FORM: usize = 512 * 1024;

impl<B> Service<Request<B>> for Console
where
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response;
    type Error = Infallible;
    type Future = Pin<Box<dyn Future<Output = Result<Response, Infallible>> + Send>>;

    fn poll_ready(&mut self, _: &mut task::Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        guarded(self.0.clone(), request.map(Body::new))
    }
}

fn guarded(
    settings: Arc<ConsoleSettings>,
    request: Request<Body>,
) -> <Console as Service<Request<Body>>>::Future {
    let (prefix, path) = locate(&settings, &request);
    let problem = |problem: Problem| {
        let prefix = prefix.clone();
        move || problem.page(&prefix)
    };
    let (internal, cross_site) = (problem(Problem::Internal), problem(Problem::CrossSite));
    let set = |name: HeaderName, value| {
        SetResponseHeaderLayer::if_not_present(name, HeaderValue::from_static(value))
    };
    let service = ServiceBuilder::new()
        .layer(set(header::CONTENT_SECURITY_POLICY, POLICY))
        .layer(set(header::CACHE_CONTROL, "no-store"))
        .layer(set(header::X_CONTENT_TYPE_OPTIONS, "nosniff"))
        .layer(set(header::X_FRAME_OPTIONS, "DENY"))
        .layer(set(header::REFERRER_POLICY, "same-origin"))
        .layer(set(
            HeaderName::from_static("cross-origin-resource-policy"),
            "same-origin",
        ))
        .layer(CatchPanicLayer::custom(move |_| internal()))
        .layer(
            settings
                .csrf
                .clone()
                .with_rejection_response(move |_| cross_site()),
        )
        .service_fn(move |request| {
            let (settings, prefix, path) = (settings.clone(), prefix.clone(), path.clone());
            async move {
                let response = respond(settings, &prefix, &path, request).await;
                Ok::<_, Infallible>(response.unwrap_or_else(|problem| problem.page(&prefix)))
            }
        });
    Box::pin(
        service
            .map_response(|response| response.map(Body::new))
            .oneshot(request),
    )
}

/// The prefix under which a router has nested the service.
pub(super) fn nesting(request: &Request<Body>) -> String {
    let path = request.uri().path();
    #[cfg(feature = "axum")]
    let whole = request
        .extensions()
        .get::<axum::extract::OriginalUri>()
        .map_or(path, |uri| uri.path());
    #[cfg(not(feature = "axum"))]
    let whole = path;
    clean_prefix(whole.strip_suffix(path).unwrap_or(whole))
}

/// The prefix that links need, and the path below it.
fn locate(settings: &ConsoleSettings, request: &Request<Body>) -> (String, String) {
    let (path, nested) = (request.uri().path(), nesting(request));
    let Some(prefix) = &settings.prefix else {
        return (nested, path.to_owned());
    };
    let below = path
        .strip_prefix(prefix)
        .filter(|rest| nested.is_empty() && (rest.is_empty() || rest.starts_with('/')));
    (prefix.clone(), below.unwrap_or(path).to_owned())
}

async fn respond(
    settings: Arc<ConsoleSettings>,
    prefix: &str,
    path: &str,
    request: Request<Body>,
) -> Result<Response, Problem> {
    let (head, body) = request.into_parts();
    // Assets hold no data, and the page that asks for a password needs them too.
    if let Some(asset) = pages::assets::find(path).filter(|_| head.method.is_safe()) {
        return Ok(asset);
    }
    let admitted = timeout(DEADLINE, settings.access.admit(&head)).await;
    let Authenticated { viewer, cookie } = admitted.map_err(|_| Problem::Unavailable)??;
    let mut cx = Context::new(settings, viewer, prefix.to_owned(), Params::of(&head));
    cx.require(Right::View)?;
    let route = Route::find(&head.method, path)?;
    cx.require(route.right())?;
    let mut response = match route {
        Route::Page(page) => timeout(DEADLINE, show(&mut cx, page))
            .await
            .map_err(|_| too_slow(&head))??,
        Route::Action(action) => {
            cx.params = cx
                .params
                .and(&form(body).await.ok_or(Problem::BadField("form"))?);
            act(cx, action).await?
        }
    };
    response
        .headers_mut()
        .extend(cookie.map(|cookie| (header::SET_COOKIE, cookie)));
    Ok(response)
}

fn too_slow(request: &Parts) -> Problem {
    // The query is left out, because it can hold a token or a part of a body.
    tracing::warn!(path = %crate::util::Escaped(request.uri.path()), "the database did not answer the console in time");
    Problem::Unavailable
}

async fn form(body: Body) -> Option<Bytes> {
    Some(
        timeout(DEADLINE, Limited::new(body, MAX_FORM).collect())
            .await
            .ok()?
            .ok()?
            .to_bytes(),
    )
}

async fn show(cx: &mut Context, page: Page) -> Result<Response, Problem> {
    let settings = cx.settings.clone();
    let work = async {
        if page.takes_names() {
            cx.resolve_names().await?;
        }
        Box::pin(page.show(cx)).await
    };
    in_turn(&settings, work).await
}

/// Waits for one of the few permits to read, and keeps it for a while afterwards.
pub(super) async fn in_turn<T>(settings: &ConsoleSettings, work: impl Future<Output = T>) -> T {
    let (turn, started) = (settings.turns.clone().acquire_owned().await, Instant::now());
    let response = work.await;
    let rest = (started.elapsed() * REST).min(LONGEST_REST);
    tokio::spawn(async move {
        sleep(rest).await;
        drop(turn);
    });
    response
}

/// Runs the action in its own task, so that a closed tab does not stop it halfway.
async fn act(mut cx: Context, action: Action) -> Result<Response, Problem> {
    if action.takes_names() {
        timeout(DEADLINE, cx.resolve_names())
            .await
            .map_err(|_| Problem::Unavailable)??;
    }
    let cx = Arc::new(cx);
    let for_work = cx.clone();
    let work = async move { action.run(&for_work).await };
    let outcome = match action.title_if_long() {
        Some(title) => {
            let task = cx
                .settings
                .tasks
                .start(&cx.viewer, cx.progress.clone(), title, work)?;
            task.result(PATIENCE)
                .await
                .unwrap_or_else(|| Ok(Outcome::Next(cx.task_link(&task))))?
        }
        None => match timeout(DEADLINE, tokio::spawn(timeout(LONGEST_ACTION, work))).await {
            Ok(Ok(Ok(result))) if result.as_ref().err() != Some(&Problem::Unavailable) => result?,
            _ => return Err(Problem::Unfinished),
        },
    };
    Ok(pages::task::of_outcome(&cx, &outcome))
}
