use std::borrow::Cow;
use std::fmt;

use crate::util::labelled_enum;

/// Why a request is not authentic. It never holds a secret, a signature or a part of the body.
#[derive(Debug, Clone)]
pub struct VerifyError {
    kind: VerifyErrorKind,
    message: Cow<'static, str>,
}

labelled_enum! {
    /// The sorts of [`VerifyError`].
    pub enum VerifyErrorKind {
        /// The signature, or a header that it covers, is absent.
        Missing = "missing_signature",
        /// The signature, or something that it covers, cannot be read or can be read in two ways.
        Malformed = "malformed_signature",
        /// No key made this signature for this content.
        Mismatch = "signature_mismatch",
        /// The signature holds, but its time is outside the tolerance.
        OutOfTolerance = "timestamp_out_of_tolerance",
        /// The provider signs nothing, so there is nothing to verify.
        Unsigned = "unsigned",
    }
}

impl VerifyError {
    /// The sort of error.
    pub fn kind(&self) -> VerifyErrorKind {
        self.kind
    }

    pub(crate) fn new(kind: VerifyErrorKind, message: impl Into<Cow<'static, str>>) -> Self {
        Self { kind, message: message.into() }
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

impl fmt::Display for VerifyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for VerifyError {}
