use std::borrow::Cow;
use std::fmt;

use crate::util::labelled_enum;

/// The reason why a request failed verification. It never holds a secret, a signature or a part of
/// the body.
#[derive(Clone)]
pub struct VerifyError {
    kind: VerifyErrorKind,
    #[cfg_attr(not(feature = "fetch-keys"), expect(dead_code))]
    wanted_key: Option<Box<str>>,
    message: Cow<'static, str>,
}

labelled_enum! {
    /// The kinds of [`VerifyError`].
    pub enum VerifyErrorKind {
        /// The signature, or a header that it covers, is absent.
        Missing = "missing_signature",
        /// The signature, or something that it covers, cannot be read or can be read in two ways.
        Malformed = "malformed_signature",
        /// The signature does not match the content under any of the keys.
        Mismatch = "signature_mismatch",
        /// The signature is valid, but its time is outside the tolerance.
        OutOfTolerance = "timestamp_out_of_tolerance",
        /// The provider signs nothing, so there is nothing to verify.
        Unsigned = "unsigned",
        /// The event is for another of the provider's customers, or lacks what would show that it
        /// is yours.
        OtherRecipient = "other_recipient",
        /// The request cannot be verified for now: a key is not available, or a verifier of your
        /// own could not decide.
        Unavailable = "verifier_unavailable",
        /// The signature is good, but the request fails the provider's
        /// [validation](crate::Provider::validate).
        NotANotification = "not_a_notification",
    }
}

impl VerifyError {
    /// The kind of error.
    pub fn kind(&self) -> VerifyErrorKind {
        self.kind
    }

    /// Creates the error with which a [verifier of your own](crate::Provider::with_verifier)
    /// refuses a request as not authentic. The layer answers 401.
    ///
    /// The reason is fixed text, since it is logged.
    pub fn refused(reason: &'static str) -> Self {
        Self::new(VerifyErrorKind::Mismatch, reason)
    }

    /// Creates the error for a verifier of your own that cannot decide now. The layer answers 503,
    /// so that the provider retries.
    pub fn unavailable(reason: &'static str) -> Self {
        Self::new(VerifyErrorKind::Unavailable, reason)
    }

    /// The id of the key that must be fetched before the request can be verified. The id is
    /// untrusted input.
    #[cfg(feature = "fetch-keys")]
    pub(crate) fn wanted_key(&self) -> Option<&str> {
        self.wanted_key.as_deref()
    }

    pub(super) fn wanting_key(id: &str) -> Self {
        let error = Self::unavailable(
            "the key has not been fetched yet, which the layer and `verify_async` do",
        );
        Self {
            wanted_key: Some(id.into()),
            ..error
        }
    }

    pub(crate) fn new(kind: VerifyErrorKind, message: impl Into<Cow<'static, str>>) -> Self {
        Self {
            kind,
            message: message.into(),
            wanted_key: None,
        }
    }

    #[cold]
    pub(super) fn missing(what: impl fmt::Display) -> Self {
        Self::new(VerifyErrorKind::Missing, format!("{what} is missing"))
    }

    #[cold]
    pub(super) fn malformed(message: impl Into<Cow<'static, str>>) -> Self {
        Self::new(VerifyErrorKind::Malformed, message)
    }

    pub(super) fn mismatch() -> Self {
        Self::new(VerifyErrorKind::Mismatch, "the signature does not match")
    }
}

impl fmt::Debug for VerifyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("VerifyError")
            .field("kind", &self.kind)
            .field("message", &self.message)
            .finish()
    }
}

impl fmt::Display for VerifyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for VerifyError {}
