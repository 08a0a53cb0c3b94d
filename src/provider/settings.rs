//! What a provider holds, and what its hooks are given.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderName, Request, StatusCode};
use jiff::Timestamp;
use tokio::sync::Semaphore;

use crate::delivery::{Delivery, Environment, Payload, Profile, Reply};
use crate::signature::{Key, VerifyError};
use crate::source::Ranges;
use crate::util::BoxFuture;

pub(crate) const DEFAULT_BODY_LIMIT: usize = 1 << 20;

#[derive(Clone)]
pub(crate) struct ProviderSettings {
    pub(crate) profile: Arc<Profile>,
    /// The keys as they were given, in the order of their numbers.
    pub(super) keys: Vec<GivenKey>,
    pub(super) url_secrets: Vec<UrlSecret>,
    pub(super) test_flags: Vec<Arc<TestFlag>>,
    pub(super) test_key_prefixes: &'static [&'static str],
    pub(super) validations: Vec<Arc<Validation>>,
    pub(super) needs_store: bool,
    pub(super) has_empty_account: bool,
    pub(crate) allowlist: Option<Ranges>,
    pub(crate) body_limit: usize,
    pub(crate) refusal: StatusCode,
    pub(crate) before_verification: Option<Arc<BeforeVerification>>,
    pub(super) after_verification: Option<Arc<AfterVerification>>,
    pub(super) unsigned_body: Option<Arc<UnsignedBody>>,
    pub(super) own_verifier: Option<OwnVerifier>,
    #[cfg(feature = "fetch-keys")]
    pub(super) fetcher: Option<Arc<super::fetch::Fetcher>>,
    pub(super) other_environment: Option<(Environment, Ranges)>,
    pub(super) kept_headers: Vec<HeaderName>,
    pub(super) only_success: Option<StatusCode>,
    pub(super) patience: Option<Duration>,
    pub(crate) clock: Arc<dyn Fn() -> Timestamp + Send + Sync>,
}

type UnsignedBody = dyn Fn(&[u8]) -> Option<Reply> + Send + Sync;
type AfterVerification = dyn Fn(&Handshake<'_>) -> Option<Reply> + Send + Sync;
type Validation = dyn Fn(&Payload, &str) -> Result<(), &'static str> + Send + Sync;
type BeforeVerification = dyn Fn(&Parts) -> Option<Reply> + Send + Sync;
type TestFlag = dyn Fn(&Payload) -> bool + Send + Sync;
type Verify = dyn Fn(Request<Bytes>) -> BoxFuture<'static, Result<(), VerifyError>> + Send + Sync;

/// A key as it was given, and whether it is for the provider's test mode.
#[derive(Clone)]
pub(super) struct GivenKey {
    pub(super) key: Key,
    pub(super) is_test: bool,
}

#[derive(Clone)]
pub(super) struct UrlSecret {
    pub(super) text: Key,
    /// Hashes are compared, so that the time taken does not give the length away.
    pub(super) hash: [u8; 32],
}

#[derive(Clone)]
pub(super) struct OwnVerifier {
    pub(super) verify: Arc<Verify>,
    pub(super) permits: Arc<Semaphore>,
    pub(super) timeout: Duration,
}

/// A verified request that may be a provider's check of the endpoint. See
/// [`Provider::handshake`](super::Provider::handshake).
#[derive(Debug)]
pub struct Handshake<'a>(pub(super) &'a Delivery);

impl Handshake<'_> {
    /// The verified body.
    pub fn payload(&self) -> &Payload {
        self.0.payload()
    }

    /// Computes the HMAC of `message` with the secret that signed this request. Returns `None` if
    /// the request was not signed with an HMAC secret.
    pub fn hmac(&self, message: &[u8]) -> Option<Vec<u8>> {
        self.0
            .profile()
            .verifier
            .hmac(self.0.matched_key()?, message)
    }
}
