//! A loopback server that stands in for a provider's API.

use std::collections::HashMap;
use std::sync::Arc;

use axum::Router;
use axum::body::Bytes;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};

use crate::support::{Log, Server};

#[derive(Clone, Debug)]
pub(crate) struct Call {
    /// From 0.
    pub(crate) number: usize,
    pub(crate) method: Method,
    pub(crate) path: String,
    pub(crate) query: HashMap<String, String>,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Bytes,
}

pub(crate) struct StandIn {
    pub(crate) url: String,
    pub(crate) calls: Log<Call>,
}

pub(crate) async fn stand_in(answer: impl Fn(&Call) -> Response + Send + Sync + 'static) -> StandIn {
    let (calls, answer) = (Log::new(), Arc::new(answer));
    let log = calls.clone();
    let handler = async move |method, uri: Uri, headers, body| {
        let query = form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes()).into_owned().collect();
        let call = Call { number: log.len(), method, path: uri.path().to_owned(), query, headers, body };
        log.push(call.clone());
        answer(&call)
    };
    StandIn { url: Server::start(Router::new().fallback(handler)).await.url, calls }
}

pub(crate) fn reply(status: u16, body: impl ToString) -> Response {
    (StatusCode::from_u16(status).unwrap(), body.to_string()).into_response()
}
