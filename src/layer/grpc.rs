//! What refusal, acknowledgement and success mean in gRPC.

use axum_core::body::Body;
use axum_core::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use http_body_util::BodyExt;

use super::upload::replay;
use super::{Rejection, RejectionKind};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Protocol {
    Http,
    Grpc,
}

const STATUS: HeaderName = HeaderName::from_static("grpc-status");
const MESSAGE: HeaderName = HeaderName::from_static("grpc-message");
/// An uncompressed message of no bytes, which decodes as any message type's default.
const EMPTY_MESSAGE: &[u8] = &[0; 5];

#[derive(Clone, Copy)]
enum Code {
    Ok = 0,
    InvalidArgument = 3,
    DeadlineExceeded = 4,
    PermissionDenied = 7,
    ResourceExhausted = 8,
    Internal = 13,
    Unavailable = 14,
    Unauthenticated = 16,
}

/// A response extension that holds the `grpc-status` from a buffered response's trailers.
#[derive(Clone)]
struct TrailerStatus(Option<HeaderValue>);

pub(super) fn is_grpc(headers: &HeaderMap) -> bool {
    headers
        .get(CONTENT_TYPE)
        .is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
}

pub(super) fn deadline_exceeded() -> Response {
    failure(Code::DeadlineExceeded, "timeout expired")
}

impl Protocol {
    /// A request that says it is something other than gRPC is answered in HTTP, since its sender
    /// takes 200 for success.
    pub(super) fn for_request(self, headers: &HeaderMap) -> Self {
        if self == Self::Grpc && headers.contains_key(CONTENT_TYPE) && !is_grpc(headers) {
            Self::Http
        } else {
            self
        }
    }

    pub(super) fn refusal(self, rejection: &Rejection) -> Response {
        if self == Self::Http {
            return rejection.clone().into_response();
        }
        let code = match (rejection.kind(), rejection.status().as_u16()) {
            (RejectionKind::ForbiddenSource, _) => Code::PermissionDenied,
            (RejectionKind::BodyTooLarge, _) => Code::ResourceExhausted,
            (RejectionKind::UploadTimeout, _) => Code::DeadlineExceeded,
            (RejectionKind::BodyUnreadable, _) => Code::InvalidArgument,
            (_, 503) => Code::Unavailable,
            (_, 500) => Code::Internal,
            _ => Code::Unauthenticated,
        };
        failure(code, "webhook refused")
    }

    /// Converts `acknowledgement`, the provider's answer in plain HTTP, to this protocol.
    pub(super) fn acknowledgement(self, acknowledgement: Response) -> Response {
        match self {
            Self::Http => acknowledgement,
            Self::Grpc => response(replay(
                Bytes::from_static(EMPTY_MESSAGE),
                Some(status(Code::Ok)),
            )),
        }
    }

    /// Whether the inner service succeeded. If the trailers were not [buffered](buffer), they are
    /// assumed to report success.
    pub(super) fn is_success(self, response: &Response) -> bool {
        let is_ok = |status: &HeaderValue| status == "0";
        // A sender can sign the request that opens a WebSocket.
        (response.status().is_success() || response.status() == StatusCode::SWITCHING_PROTOCOLS)
            && match (
                self,
                response.headers().get(STATUS),
                response.extensions().get(),
            ) {
                (Self::Http, ..) => true,
                _ if response.extensions().get::<super::Disposition>().is_some() => true,
                (Self::Grpc, Some(status), _) => is_ok(status),
                (Self::Grpc, None, Some(TrailerStatus(status))) => {
                    status.as_ref().is_some_and(is_ok)
                }
                (Self::Grpc, None, None) => true,
            }
    }
}

/// Reads a response to its end, since only the trailers say whether the call succeeded.
pub(super) async fn buffer(answer: Response) -> Response {
    let (mut head, body) = answer.into_parts();
    let (bytes, trailers) = match body.collect().await {
        Ok(body) => {
            let trailers = body.trailers().cloned();
            (body.to_bytes(), trailers)
        }
        Err(_) => (Bytes::new(), Some(status(Code::Internal))),
    };
    head.extensions.insert(TrailerStatus(
        trailers
            .as_ref()
            .and_then(|trailers| trailers.get(STATUS))
            .cloned(),
    ));
    Response::from_parts(head, replay(bytes, trailers))
}

fn failure(code: Code, message: &'static str) -> Response {
    let mut response = response(Body::empty());
    response.headers_mut().extend(status(code));
    response
        .headers_mut()
        .insert(MESSAGE, HeaderValue::from_static(message));
    response
}

fn response(body: Body) -> Response {
    let mut response = Response::new(body);
    response
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    response
}

fn status(code: Code) -> HeaderMap {
    HeaderMap::from_iter([(STATUS, HeaderValue::from(code as u16))])
}
