//! The path of a request: the origin check, access, the route, rights, its fields, a turn, and a
//! deadline.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{self, Poll};
use std::time::Duration;

use axum_core::body::Body;
use axum_core::response::{IntoResponse, Response};
use bytes::Bytes;
use http::request::Parts;
use http::{HeaderName, HeaderValue, Method, Request, StatusCode, header};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use serde_json::Value;
use tokio::time::timeout;
use tower::{BoxError, Service, ServiceBuilder, ServiceExt};
use tower_http::catch_panic::CatchPanicLayer;
use tower_http::set_header::SetResponseHeaderLayer;

use super::fault::{Fault, Result};
use super::route::{self, Pace};
use super::{JsonApi, openapi, routes};
use crate::console::Right;
use crate::console::context::Context;
use crate::console::link::Params;
use crate::console::problem::Problem;
use crate::console::service::{LONGEST_ACTION, in_turn, nesting};

/// Where the API is taken to be if no router has nested it.
const USUAL_PREFIX: &str = "/api";
/// How long a request waits for its body, its turn, or a read.
const DEADLINE: Duration = Duration::from_secs(10);
/// How long a request waits for a change, which is less than a load balancer's usual minute.
const PATIENCE: Duration = Duration::from_secs(30);
const MAX_BODY: usize = 64 * 1024;

impl<B> Service<Request<B>> for JsonApi
where
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response;
    type Error = Infallible;
    type Future = Pin<Box<dyn Future<Output = std::result::Result<Response, Infallible>> + Send>>;

    fn poll_ready(
        &mut self,
        _: &mut task::Context<'_>,
    ) -> Poll<std::result::Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        guarded(self.clone(), request.map(Body::new))
    }
}

fn guarded(api: JsonApi, request: Request<Body>) -> <JsonApi as Service<Request<Body>>>::Future {
    let answer = |problem: Problem| Fault::from(problem).into_response();
    let set = |name: HeaderName, value| {
        SetResponseHeaderLayer::overriding(name, HeaderValue::from_static(value))
    };
    let service = ServiceBuilder::new()
        .layer(set(header::CACHE_CONTROL, "no-store"))
        .layer(set(header::X_CONTENT_TYPE_OPTIONS, "nosniff"))
        .layer(set(
            HeaderName::from_static("cross-origin-resource-policy"),
            "same-origin",
        ))
        .layer(CatchPanicLayer::custom(move |_| answer(Problem::Internal)))
        // A browser sends the console's password or cookie here by itself.
        .layer(
            api.settings
                .csrf
                .clone()
                .with_rejection_response(move |_| answer(Problem::CrossSite)),
        )
        .service_fn(move |request| {
            let answer = respond(api.clone(), request);
            async move {
                let answer = answer.await.map(|json| {
                    (
                        [(header::CONTENT_TYPE, "application/json")],
                        format!("{json}\n"),
                    )
                });
                Ok::<_, Infallible>(answer.into_response())
            }
        });
    Box::pin(
        service
            .map_response(|response| response.map(Body::new))
            .oneshot(request),
    )
}

async fn respond(api: JsonApi, request: Request<Body>) -> Result<Value> {
    let (prefix, path) = locate(&request);
    let (head, body) = request.into_parts();
    // It holds no data, and tools read it before they have a token.
    if path == openapi::PATH {
        return route::check_method(&head.method, &Method::GET)
            .map(|()| openapi::document(&prefix));
    }
    let admitted = timeout(
        DEADLINE,
        api.settings.access.admit_bearer(&api.tokens, &head),
    )
    .await;
    let viewer = admitted.map_err(|_| Problem::Unavailable)??;
    let (route, ids) = routes::find(&path).ok_or_else(|| {
        Fault::new(
            StatusCode::NOT_FOUND,
            format_args!("there is no such route; see {prefix}{}", openapi::PATH),
        )
    })?;
    route::check_method(&head.method, &route.method())?;

    let cx = Context::new(api.settings.clone(), viewer, prefix, Params::default());
    cx.require(Right::View)?;
    cx.require(route.right)?;
    if route.spans_accounts && cx.confinement().is_some() {
        return Err(Fault::confined());
    }
    let query = head.uri.query().unwrap_or_default();
    let fields = match route.pace {
        Pace::Read => route.fields.of_query(query, &ids)?,
        _ if !query.is_empty() => {
            return Err(Fault::bad_request(
                "a POST takes its fields as JSON in the body",
            ));
        }
        _ => route.fields.of_body(&read_body(&head, body).await?, &ids)?,
    };
    let work = route.start(cx, &fields)?;
    match route.pace {
        Pace::Read => timeout(DEADLINE, in_turn(&api.settings, work))
            .await
            .map_err(|_| Problem::Unavailable)?,
        Pace::Prompt => to_its_end(work).await,
        Pace::Change => {
            let turn = timeout(DEADLINE, api.changes.acquire_owned())
                .await
                .map_err(|_| Problem::Unavailable)?;
            to_its_end(async move { (work.await, turn).0 }).await
        }
    }
}

/// The path at which the API is mounted, and the path below that.
fn locate(request: &Request<Body>) -> (String, String) {
    let (prefix, path) = (nesting(request), request.uri().path());
    match path.strip_prefix(USUAL_PREFIX) {
        Some(below) if prefix.is_empty() => (USUAL_PREFIX.to_owned(), below.to_owned()),
        _ => (prefix, path.to_owned()),
    }
}

async fn read_body(head: &Parts, body: Body) -> Result<Bytes> {
    // No form can have this type, so even a browser that hides a request's origin cannot be made to
    // send it.
    let is_json = |kind: &HeaderValue| {
        let essence = kind
            .as_bytes()
            .split(|&byte| byte == b';')
            .next()
            .unwrap_or_default();
        essence
            .trim_ascii()
            .eq_ignore_ascii_case(b"application/json")
    };
    let body = match timeout(DEADLINE, Limited::new(body, MAX_BODY).collect()).await {
        Ok(Ok(body)) => body.to_bytes(),
        Ok(Err(error)) if error.is::<LengthLimitError>() => {
            return Err(Fault::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                "the body is over 64 KiB",
            ));
        }
        Ok(Err(_)) => return Err(Fault::bad_request("the body did not arrive whole")),
        Err(_) => {
            return Err(Fault::new(
                StatusCode::REQUEST_TIMEOUT,
                "the body did not arrive in time",
            ));
        }
    };
    if head
        .headers
        .get(header::CONTENT_TYPE)
        .map_or(body.is_empty(), is_json)
    {
        Ok(body)
    } else {
        Err(Fault::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "send `Content-Type: application/json`",
        ))
    }
}

/// Runs a change in its own task, so that a caller who leaves does not stop it halfway.
async fn to_its_end(change: impl Future<Output = Result<Value>> + Send + 'static) -> Result<Value> {
    match timeout(PATIENCE, tokio::spawn(timeout(LONGEST_ACTION, change))).await {
        Ok(Ok(Ok(result))) => result.map_err(Fault::during_change),
        _ => Err(Problem::Unfinished.into()),
    }
}
