use std::error::Error;
use std::fmt;
use std::sync::Arc;

use axum_core::body::Body;
use axum_core::response::{IntoResponse, Response};
use http::StatusCode;
use tower::BoxError;

use crate::signature::{VerifyError, VerifyErrorKind};
use crate::util::labelled_enum;

/// The reason why a request was refused. It never holds a secret, a signature or a body.
///
/// Its response has the rejection's status, and the rejection itself in the extensions. The message
/// is for the log, not for the sender.
#[derive(Debug, Clone)]
pub struct Rejection {
    kind: RejectionKind,
    status: StatusCode,
    cause: Arc<dyn Error + Send + Sync>,
}

labelled_enum! {
    /// The kinds of [`Rejection`], each with its HTTP status.
    pub enum RejectionKind {
        /// 500: there is an allowlist, and the server did not record the peer's address.
        MissingPeer = "missing_peer",
        /// 403: the client's address is not allowed, or the proxy's header does not name one.
        ForbiddenSource = "forbidden_source",
        /// 401, or what a known provider would answer to a forgery: `select` knows no provider for
        /// the request.
        UnknownProvider = "unknown_provider",
        /// 503: `select` failed or took too long.
        SelectFailed = "select_failed",
        /// 413: the body is over the limit.
        BodyTooLarge = "body_too_large",
        /// 408: the body did not arrive in time.
        UploadTimeout = "upload_timeout",
        /// 400: the body could not be read to its end.
        BodyUnreadable = "body_unreadable",
        /// 503: too many requests are waiting to be verified.
        Overloaded = "overloaded",
        /// 401: the signature, or something that it covers, is absent.
        MissingSignature = "missing_signature",
        /// 401: the signature, or something that it covers, cannot be read.
        MalformedSignature = "malformed_signature",
        /// 401: the signature or the URL secret does not match.
        SignatureMismatch = "signature_mismatch",
        /// 401: the signature is valid, but its time is outside the tolerance.
        OutOfTolerance = "timestamp_out_of_tolerance",
        /// 503: another delivery of this event is being handled.
        InFlight = "in_flight",
        /// 503: the deduplication store or the inbox is down, slow or full.
        StoreUnavailable = "store_unavailable",
        /// 500: a deduplicated handler panicked, or another task that the layer spawned did.
        Panicked = "panicked",
        /// 500: the route has no `WebhookLayer`.
        MissingLayer = "missing_layer",
        /// 500: the body is authentic and does not fit the handler's type. The fault is the
        /// receiver's, and some senders retry only after a 5xx.
        Payload = "payload",
        /// 401: the event is for another of the provider's customers.
        OtherRecipient = "other_recipient",
        /// 503: the provider's key could not be fetched, or a verifier of your own could not
        /// decide.
        VerifierUnavailable = "verifier_unavailable",
        /// 500: the provider [requires a store](crate::Provider::require_store), and the layer has
        /// none.
        MissingStore = "missing_store",
        /// 401: the signature is good, but the request fails the provider's
        /// [validation](crate::Provider::validate).
        NotANotification = "not_a_notification",
    }
}

impl RejectionKind {
    fn status(self) -> StatusCode {
        match self {
            Self::BodyUnreadable => StatusCode::BAD_REQUEST,
            Self::UnknownProvider
            | Self::MissingSignature
            | Self::MalformedSignature
            | Self::SignatureMismatch
            | Self::OtherRecipient
            | Self::NotANotification
            | Self::OutOfTolerance => StatusCode::UNAUTHORIZED,
            Self::ForbiddenSource => StatusCode::FORBIDDEN,
            Self::UploadTimeout => StatusCode::REQUEST_TIMEOUT,
            Self::BodyTooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Self::MissingPeer
            | Self::Panicked
            | Self::MissingLayer
            | Self::MissingStore
            | Self::Payload => StatusCode::INTERNAL_SERVER_ERROR,
            Self::SelectFailed
            | Self::Overloaded
            | Self::InFlight
            | Self::StoreUnavailable
            | Self::VerifierUnavailable => StatusCode::SERVICE_UNAVAILABLE,
        }
    }
}

impl Rejection {
    /// The kind of refusal.
    pub fn kind(&self) -> RejectionKind {
        self.kind
    }

    /// The HTTP status. This is the kind's status, unless the provider
    /// [sets another](crate::Provider::bad_signature_status).
    pub fn status(&self) -> StatusCode {
        self.status
    }

    /// Returns the underlying error if it is an `E`, such as a
    /// [`PayloadError`](crate::delivery::PayloadError).
    pub fn downcast_ref<E: Error + 'static>(&self) -> Option<&E> {
        self.cause.downcast_ref()
    }

    /// Creates a rejection. The caller is responsible for logging it.
    pub(crate) fn new(kind: RejectionKind, cause: impl Into<BoxError>) -> Self {
        Self {
            kind,
            status: kind.status(),
            cause: cause.into().into(),
        }
    }

    pub(super) fn with_status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    /// Whether `response` still has the status and the body that this rejection gave it.
    pub(super) fn is_rendered_as(&self, response: &Response) -> bool {
        let outline = |response: &Response| {
            (
                response.status(),
                http_body::Body::size_hint(response.body()).exact(),
            )
        };
        outline(response) == outline(&self.clone().into_response())
    }

    pub(super) fn unauthentic(error: VerifyError, status: StatusCode) -> Self {
        let kind = match error.kind() {
            VerifyErrorKind::Missing | VerifyErrorKind::Unsigned => RejectionKind::MissingSignature,
            VerifyErrorKind::Malformed => RejectionKind::MalformedSignature,
            VerifyErrorKind::Mismatch => RejectionKind::SignatureMismatch,
            VerifyErrorKind::OutOfTolerance => RejectionKind::OutOfTolerance,
            VerifyErrorKind::OtherRecipient => RejectionKind::OtherRecipient,
            VerifyErrorKind::NotANotification => RejectionKind::NotANotification,
            VerifyErrorKind::Unavailable => {
                return Self::new(RejectionKind::VerifierUnavailable, error);
            }
        };
        Self::new(kind, error).with_status(status)
    }
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.kind == RejectionKind::Payload {
            f.write_str("the body is authentic but does not fit the handler's type: ")?;
        }
        self.cause.fmt(f)
    }
}

impl Error for Rejection {}

impl IntoResponse for Rejection {
    fn into_response(self) -> Response {
        // A missing layer is a programming mistake, so this one response explains itself to the
        // developer.
        let mut response = match self.kind {
            RejectionKind::MissingLayer => self.to_string().into_response(),
            _ => Response::new(Body::empty()),
        };
        *response.status_mut() = self.status;
        response.extensions_mut().insert(self);
        response
    }
}
