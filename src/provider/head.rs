//! A request's head, whether it comes from the layer or from a caller of `verify`.

use bytes::Bytes;
use http::request::Parts;
use http::{Extensions, HeaderMap, Method, Request, Uri};

use crate::signature::Incoming;

/// A request's head, borrowed from whichever type holds it.
#[derive(Clone, Copy)]
pub(crate) struct Head<'a> {
    method: &'a Method,
    pub(super) uri: &'a Uri,
    pub(super) headers: &'a HeaderMap,
    #[cfg_attr(not(feature = "axum"), expect(dead_code))]
    extensions: &'a Extensions,
}

impl<'a> From<&'a Parts> for Head<'a> {
    fn from(
        Parts {
            method,
            uri,
            headers,
            extensions,
            ..
        }: &'a Parts,
    ) -> Self {
        Self {
            method,
            uri,
            headers,
            extensions,
        }
    }
}

impl<'a> From<&'a Request<Bytes>> for Head<'a> {
    fn from(request: &'a Request<Bytes>) -> Self {
        Self {
            method: request.method(),
            uri: request.uri(),
            headers: request.headers(),
            extensions: request.extensions(),
        }
    }
}

impl<'a> Head<'a> {
    #[inline]
    pub(super) fn with_body(self, body: &'a [u8]) -> Incoming<'a> {
        Incoming {
            method: self.method,
            headers: self.headers,
            query: self.uri.query(),
            body,
        }
    }

    /// The URI before any nested router shortened it.
    pub(super) fn whole_uri(self) -> &'a Uri {
        #[cfg(feature = "axum")]
        if let Some(axum::extract::OriginalUri(original)) = self.extensions.get() {
            return original;
        }
        self.uri
    }
}
