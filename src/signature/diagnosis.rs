use std::fmt;

use crate::util::labelled_enum;

/// The usual mistakes that would explain a refusal. See
/// [`Provider::diagnose`](crate::Provider::diagnose).
///
/// A hint is never a reason to accept a request, and does not belong in a response. It shows no
/// secret and no signature. `Display` writes the hints, or the remaining possible causes if there
/// are no hints.
///
/// ```
/// use tower_webhook::layer::Outcome;
/// use tower_webhook::signature::{Diagnosis, HintKind};
///
/// fn suspects_the_clock(outcome: &Outcome) -> bool {
///     let hints = outcome.diagnosis().map(Diagnosis::hints).unwrap_or_default();
///     hints.iter().any(|hint| hint.kind() == HintKind::Clock)
/// }
/// ```
#[derive(Debug, Clone)]
pub struct Diagnosis(pub(crate) Vec<Hint>);

impl Diagnosis {
    /// The mistakes that would explain the refusal.
    pub fn hints(&self) -> &[Hint] {
        &self.0
    }
}

impl fmt::Display for Diagnosis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some((first, rest)) = self.0.split_first() else {
            return f.write_str(
                "None of the usual mistakes fits, which leaves the wrong secret or key, one from another \
                 environment, a wrong setting that is signed (a URL, an id, the layout of the message), or a request \
                 that the provider did not send as it is.",
            );
        };
        first.fmt(f)?;
        rest.iter().try_for_each(|hint| write!(f, " {hint}"))
    }
}

/// One likely mistake. `Display` writes a sentence that says what to change.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Hint {
    kind: HintKind,
    sentence: String,
}

labelled_enum! {
    /// The kinds of mistake that a diagnosis can find.
    pub enum HintKind {
        /// The JSON was parsed and written again on the way.
        JsonReformatted = "json_reformatted",
        /// A line ending was added, lost or converted.
        LineEnding = "line_ending",
        /// The body is compressed, but was signed before compression.
        Compressed = "compressed",
        /// The secret has quotes around it.
        QuotedSecret = "quoted_secret",
        /// The secret is decoded and should not be, or the reverse.
        SecretEncoding = "secret_encoding",
        /// The signature is in another encoding than the scheme's, such as hex instead of base64.
        SignatureEncoding = "signature_encoding",
        /// The signature uses another digest.
        Digest = "digest",
        /// The request has another provider's signature header.
        OtherHeader = "other_header",
        /// The signature belongs to another kind of key.
        KeyKind = "key_kind",
        /// A clock is off, or the delivery is old.
        Clock = "clock",
        /// The signed URL differs in scheme, port or final slash.
        Url = "url",
        /// The request comes from the provider's other environment.
        Environment = "environment",
        /// A proxy is in front and is not configured.
        Proxy = "proxy",
        /// The secret was copied with its variable's name, a comment or other lines of a `.env`
        /// file.
        EnvFile = "env_file",
        /// The provider signs in a way that needs a further setting.
        MissingSetting = "missing_setting",
        /// The provider is set to deliver in another of its modes, which this scheme does not
        /// verify.
        OtherMode = "other_mode",
    }
}

impl Hint {
    pub(crate) fn new(kind: HintKind, sentence: impl Into<String>) -> Self {
        Self {
            kind,
            sentence: sentence.into(),
        }
    }

    /// The kind of mistake.
    pub fn kind(&self) -> HintKind {
        self.kind
    }
}

impl fmt::Display for Hint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.sentence)
    }
}
