use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;
use serde_json::value::RawValue;
use sha2::{Digest, Sha256};

use crate::ConfigError;
use crate::signature::requirement::Requirement;
use crate::signature::time::Validity;
use crate::signature::url::PublicUrl;
use crate::signature::{Encoding, Incoming, VerifyError, VerifyErrorKind, json};

/// The claims that a JSON Web Token must have. See [`Scheme::jwt`](crate::signature::Scheme::jwt).
///
/// Claims are named by JSON pointers, such as `/iss`. `exp` and `nbf` are honoured whenever they
/// are present.
///
/// A token that names an audience is refused unless one of the names in its `aud` is yours. Say
/// which with `require("/aud", …)`. Otherwise your only name is the scheme's [public
/// URL](crate::signature::Scheme::public_url), if it has one.
#[derive(Clone)]
#[must_use]
pub struct Claims {
    pub(in crate::signature) requirements: Vec<Requirement>,
    pub(in crate::signature) body_hash: Option<String>,
    pub(in crate::signature) url_hash: Option<String>,
    pub(in crate::signature) must_expire: bool,
    leeway: Duration,
    checks: Vec<(&'static str, Arc<Check>)>,
}

type Check = dyn Fn(&Value) -> bool + Send + Sync;

impl Claims {
    /// Creates a set that requires no claims yet.
    pub fn new() -> Self {
        Self {
            requirements: Vec::new(),
            body_hash: None,
            url_hash: None,
            must_expire: false,
            leeway: Duration::from_secs(30),
            checks: Vec::new(),
        }
    }

    /// Requires a claim to be one of `values`, or a list that holds one. Numbers and booleans are
    /// compared as text.
    pub fn require(self, pointer: &str, values: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.require_first_of([pointer], values)
    }

    /// Requires a claim to be the body's SHA-256 in hex, so that the token covers the body. If the
    /// body is empty, the claim may be absent.
    pub fn body_sha256(self, pointer: &str) -> Self {
        Self {
            body_hash: Some(pointer.to_owned()),
            ..self
        }
    }

    /// Requires a claim to be the SHA-256 in hex of the [public
    /// URL](crate::signature::Scheme::public_url), with the request's query.
    pub fn url_sha256(self, pointer: &str) -> Self {
        Self {
            url_hash: Some(pointer.to_owned()),
            ..self
        }
    }

    /// Requires the token to have an `exp` claim.
    pub fn require_expiry(self) -> Self {
        Self {
            must_expire: true,
            ..self
        }
    }

    /// Sets how far the clocks may differ for `exp` and `nbf`. The default is 30 s.
    pub fn leeway(self, leeway: Duration) -> Self {
        Self { leeway, ..self }
    }

    /// As [`require`](Self::require), for the first of `pointers` that is present.
    pub(crate) fn require_first_of(
        mut self,
        pointers: impl IntoIterator<Item = impl AsRef<str>>,
        values: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Self {
        self.requirements.push(Requirement::new(pointers, values));
        self
    }

    /// Words the error of the last requirement, where a list of its values would confuse.
    #[cfg(feature = "x509")]
    pub(crate) fn or_else_say(mut self, problem: String) -> Self {
        if let Some(last) = self.requirements.last_mut() {
            last.problem = Some(problem);
        }
        self
    }

    /// Refuses a token that fails `check` as meant for another recipient, with `problem` as the
    /// error message.
    #[cfg(feature = "x509")]
    pub(crate) fn check(
        mut self,
        problem: &'static str,
        check: impl Fn(&Value) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.checks.push((problem, Arc::new(check)));
        self
    }

    pub(super) fn validate(&self) -> Result<(), ConfigError> {
        self.requirements
            .iter()
            .try_for_each(Requirement::validate)?;
        self.body_hash
            .iter()
            .chain(&self.url_hash)
            .try_for_each(|pointer| json::validate_pointer(pointer))
    }

    /// Checks everything but the time, and returns the period in which the token is valid.
    pub(super) fn examine(
        &self,
        claims: &RawValue,
        url: Option<&PublicUrl>,
        request: Incoming<'_>,
    ) -> Result<Validity, VerifyError> {
        self.requirements
            .iter()
            .try_for_each(|required| required.check(claims))?;
        let tree: Value = serde_json::from_str(claims.get())
            .map_err(|_| VerifyError::malformed("the token's claims cannot be read"))?;
        self.check_audience(&tree["aud"], url)?;
        if let Some((problem, _)) = self.checks.iter().find(|(_, check)| !check(&tree)) {
            return Err(VerifyError::new(VerifyErrorKind::OtherRecipient, *problem));
        }
        if let Some(pointer) = &self.body_hash
            && (!request.body.is_empty() || tree.pointer(pointer).is_some())
        {
            check_hash(&tree, pointer, "body", request.body)?;
        }
        if let Some((pointer, url)) = self.url_hash.as_ref().zip(url) {
            check_hash(&tree, pointer, "URL", url.text(request.query).as_bytes())?;
        }
        let time = |name| {
            let unreadable =
                || VerifyError::malformed(format!("the claim /{name} is not a valid time"));
            tree.get(name)
                .map(|time| {
                    time.as_f64()
                        .map(|seconds| seconds as i64)
                        .ok_or_else(unreadable)
                })
                .transpose()
        };
        match time("exp")? {
            None if self.must_expire => Err(VerifyError::missing("the claim /exp")),
            until => Ok(Validity::new("the token", time("nbf")?, until, self.leeway)),
        }
    }

    /// A receiver that cannot find itself in `aud` must refuse the token (RFC 7519, section 4.1.3).
    fn check_audience(&self, audience: &Value, url: Option<&PublicUrl>) -> Result<(), VerifyError> {
        let names = audience
            .as_array()
            .map_or(std::slice::from_ref(audience), Vec::as_slice);
        let is_audience = |pointer: &str| pointer.split('/').nth(1) == Some("aud");
        if names.iter().all(|name| name.is_null() || name == "")
            || self
                .requirements
                .iter()
                .flat_map(Requirement::pointers)
                .any(is_audience)
            || url.is_some_and(|url| names.contains(&url.text(None).into()))
        {
            return Ok(());
        }
        let message = "the claim /aud names an audience that no setting says is yours, so the event is not for this \
                       receiver";
        Err(VerifyError::new(VerifyErrorKind::OtherRecipient, message))
    }
}

fn check_hash(
    claims: &Value,
    pointer: &str,
    what: &str,
    content: &[u8],
) -> Result<(), VerifyError> {
    let hash = claims
        .pointer(pointer)
        .and_then(Value::as_str)
        .ok_or_else(|| VerifyError::missing(format_args!("the claim {pointer}")))?;
    if Encoding::Hex
        .decode(hash.as_bytes())
        .is_some_and(|hash| hash[..] == Sha256::digest(content)[..])
    {
        return Ok(());
    }
    Err(VerifyError::new(
        VerifyErrorKind::Mismatch,
        format!("the {what} does not match the token's claim {pointer}"),
    ))
}

impl Default for Claims {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Claims {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Claims")
            .field("requirements", &self.requirements)
            .field("body_hash", &self.body_hash)
            .finish_non_exhaustive()
    }
}
