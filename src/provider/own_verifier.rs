//! A verifier of the user's own, for a sender that no [`Scheme`] describes.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::Request;
use tokio::sync::Semaphore;

use super::Provider;
use super::settings::OwnVerifier;
use crate::ConfigError;
use crate::signature::{Coverage, Obtained, Scheme, VerifyError};

const MAX_AT_ONCE: usize = 64;

impl Provider {
    /// Creates a provider whose requests are checked by your own async function, for a sender that
    /// no [`Scheme`] describes. `coverage` declares how much of the body `verify` authenticates.
    ///
    /// The layer calls `verify` only for requests from allowed addresses whose bodies are within
    /// the limits. An accepted request is identified, deduplicated and stored like any other
    /// delivery. At most 64 calls run at once, and a request that is not decided [in
    /// time](Self::verifier_timeout) gets a 503. Refused requests are counted but never kept, since
    /// any header may hold a credential. Compare secrets in constant time.
    ///
    /// ```
    /// use bytes::Bytes;
    /// use tower_webhook::Provider;
    /// use tower_webhook::signature::{Coverage, VerifyError, VerifyErrorKind};
    ///
    /// # async fn ask_acme(body: &[u8]) -> Result<bool, std::io::Error> { Ok(body == b"genuine") }
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let provider = Provider::with_verifier("acme", Coverage::WholeBody, async |request| {
    ///     match ask_acme(request.body()).await {
    ///         Ok(true) => Ok(()),
    ///         Ok(false) => Err(VerifyError::refused("Acme does not know this event")),
    ///         Err(_) => Err(VerifyError::unavailable("Acme did not answer")),
    ///     }
    /// })?;
    ///
    /// let (genuine, forged) = (http::Request::new(Bytes::from("genuine")), http::Request::new(Bytes::from("forged")));
    /// assert!(provider.verify_async(&genuine).await.is_ok());
    /// assert_eq!(provider.verify_async(&forged).await.unwrap_err().kind(), VerifyErrorKind::Mismatch);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Returns [`ConfigErrorKind::Name`](crate::ConfigErrorKind::Name) unless the name is 1 to 64
    /// lower-case letters, digits, `-` and `_`.
    pub fn with_verifier<F>(
        name: &str,
        coverage: Coverage,
        verify: impl Fn(Request<Bytes>) -> F + Send + Sync + 'static,
    ) -> Result<Self, ConfigError>
    where
        F: Future<Output = Result<(), VerifyError>> + Send + 'static,
    {
        let mut provider = Self::without_key(name, Scheme::external(coverage))?;
        provider.settings().own_verifier = Some(OwnVerifier {
            verify: Arc::new(move |request| Box::pin(verify(request))),
            permits: Arc::new(Semaphore::new(MAX_AT_ONCE)),
            timeout: Duration::from_secs(3),
        });
        Ok(provider)
    }

    /// Sets how long a [verifier of your own](Self::with_verifier) may take, including the wait for
    /// a free slot. The default is 3 s.
    pub fn verifier_timeout(mut self, timeout: Duration) -> Self {
        if let Some(verifier) = &mut self.settings().own_verifier {
            verifier.timeout = timeout;
        }
        self
    }

    /// Gets what a verification that failed with `lack` was missing: the own verifier's approval,
    /// or a fetched key.
    pub(crate) async fn obtain(
        &self,
        lack: VerifyError,
        request: impl FnOnce() -> Request<Bytes>,
    ) -> Result<Obtained, VerifyError> {
        let Some(verifier) = &self.0.own_verifier else {
            return self.fetch_key(lack).await;
        };
        let verdict = async {
            let _permit = verifier.permits.acquire().await;
            (verifier.verify)(request()).await
        };
        let late =
            |_| VerifyError::unavailable("the provider's own verifier did not answer in time");
        tokio::time::timeout(verifier.timeout, verdict)
            .await
            .map_err(late)?
            .map(|()| Obtained::Approval)
    }

    #[cfg(not(feature = "fetch-keys"))]
    pub(super) async fn fetch_key(&self, lack: VerifyError) -> Result<Obtained, VerifyError> {
        Err(lack)
    }
}
