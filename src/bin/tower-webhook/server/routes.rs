//! Takes each request to its source's layer.
//!
//! A request's path can hold a URL secret, also where it matches no source, so no part of it is
//! ever logged.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::{Arc, PoisonError, RwLock};

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::response::Response;
use http::header::CONNECTION;
use http::{HeaderValue, StatusCode, Version};
use tower::{Layer, ServiceExt};
use tower_webhook::WebhookLayer;
use tower_webhook::inbox::{Inbox, InboxService};
use tower_webhook::layer::WebhookService;
use tracing::Instrument;

use super::readiness::Readiness;
use crate::config::plan::Plan;
use crate::config::sources::{Source, without_final_slash};

/// The routes of the latest reload. A request keeps those that it began with.
#[derive(Clone)]
pub(crate) struct Routes(Arc<RwLock<Arc<Table>>>);

struct Table {
    /// By their paths, without a final slash.
    sources: HashMap<String, Route>,
    /// Counts and logs the requests that no source takes.
    unknown: WebhookService<InboxService>,
    /// The layer whose limits all sources share, from one reload to the next.
    limits: WebhookLayer,
    readiness: Readiness,
}

struct Route {
    source: Source,
    service: WebhookService<InboxService>,
}

impl Routes {
    pub(crate) fn new(inbox: &Inbox, plan: &Plan, readiness: Readiness) -> Self {
        Self(Arc::new(RwLock::new(Arc::new(Table::new(
            inbox,
            plan,
            no_provider(),
            readiness,
        )))))
    }

    pub(crate) fn replace(&self, inbox: &Inbox, plan: &Plan) {
        let old = self.table();
        let table = Arc::new(Table::new(
            inbox,
            plan,
            old.limits.clone(),
            old.readiness.clone(),
        ));
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = table;
    }

    pub(crate) fn router(&self) -> Router {
        let routes = self.clone();
        Router::new().fallback_service(tower::service_fn(move |request| {
            routes.table().answer(request)
        }))
    }

    fn table(&self) -> Arc<Table> {
        self.0
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
    }
}

impl Table {
    fn new(inbox: &Inbox, plan: &Plan, limits: WebhookLayer, readiness: Readiness) -> Self {
        let service = |layer: WebhookLayer| {
            let layer = plan
                .proxy
                .iter()
                .cloned()
                .fold(layer.share_limits(&limits), WebhookLayer::behind);
            if plan.keeps_refused {
                layer.keep_refused(inbox.refusals())
            } else {
                layer.discard_refused()
            }
            .layer(inbox.service())
        };
        let route = |source: &Source| {
            let layer = WebhookLayer::new(source.provider.clone());
            let readiness = readiness.clone();
            let service = service(
                layer
                    .accept_test_events()
                    .on_outcome(move |outcome| readiness.note(outcome)),
            );
            (
                without_final_slash(&source.path).to_owned(),
                Route {
                    source: source.clone(),
                    service,
                },
            )
        };
        Self {
            sources: plan.sources.iter().map(route).collect(),
            unknown: service(no_provider().on_rejection(|_| StatusCode::NOT_FOUND)),
            limits,
            readiness,
        }
    }

    async fn answer(self: Arc<Self>, request: Request) -> Result<Response, Infallible> {
        let version = request.version();
        let mut response = self.route(request).await?;
        // A load balancer that has stopped choosing this replica would go on using the connections
        // that it has.
        if version <= Version::HTTP_11 && self.readiness.is_stopping() {
            response
                .headers_mut()
                .insert(CONNECTION, HeaderValue::from_static("close"));
        }
        Ok(response)
    }

    async fn route(&self, mut request: Request) -> Result<Response, Infallible> {
        let uri = request.uri().clone();
        let given = uri.path();
        let Some((route, path)) = self.find(given) else {
            let nearest_source = self
                .nearest(given)
                .map(|source| tracing::field::display(source.scope()));
            let span = tracing::error_span!("unknown_path", nearest_source);
            // A stranger's body is not worth reading.
            return self
                .unknown
                .clone()
                .oneshot(request.map(|_| Body::empty()))
                .instrument(span)
                .await;
        };
        // The path can be part of an event's key, so each source has one spelling of it.
        if path != given {
            let query = uri
                .query()
                .map(|query| format!("?{query}"))
                .unwrap_or_default();
            if let Ok(uri) = format!("{path}{query}").parse() {
                *request.uri_mut() = uri;
            }
        }
        route.service.clone().oneshot(request).await
    }

    /// The route for a request's path, and that path as the source spells it. The layer checks the
    /// secret.
    fn find<'a>(&'a self, path: &'a str) -> Option<(&'a Route, &'a str)> {
        let path = without_final_slash(path);
        if let Some(route) = self.sources.get(path) {
            return Some((route, &route.source.path));
        }
        let route = self.sources.get(path.rsplit_once('/')?.0)?;
        route
            .source
            .provider
            .has_url_secret()
            .then_some((route, path))
    }

    /// The source whose path starts most like this one.
    fn nearest(&self, path: &str) -> Option<&Source> {
        let shared = |source: &Source| {
            source
                .path
                .bytes()
                .zip(path.bytes())
                .take_while(|(ours, theirs)| ours.eq_ignore_ascii_case(theirs))
                .count()
        };
        let sources = self.sources.values().map(|route| &route.source);
        sources
            .max_by_key(|source| (shared(source), &source.path))
            .filter(|source| shared(source) > "/".len())
    }
}

fn no_provider() -> WebhookLayer {
    WebhookLayer::select(async |_| Ok::<_, Infallible>(None))
}
