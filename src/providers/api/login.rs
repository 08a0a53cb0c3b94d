//! Bearer tokens that are fetched, shared by a client's clones, and renewed.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::{ApiError, Json, Request};

/// Assumed where the answer names no lifetime. A token that ends sooner is renewed when it is
/// refused.
const USUAL_LIFETIME: Duration = Duration::from_mins(5);
const LONGEST_LIFETIME: Duration = Duration::from_hours(24);
const LONGEST_MARGIN: Duration = Duration::from_mins(1);

/// How to exchange an API's credentials for a bearer token, for
/// [`Transport::with_login`](super::Transport::with_login).
#[derive(Debug, Clone)]
#[must_use]
pub struct Login {
    pub(super) request: Request,
    token_at: &'static str,
    lifetime_at: &'static str,
}

impl Login {
    /// Logs in by `request`, whose answer is OAuth's: `access_token`, and `expires_in` in seconds.
    pub fn new(request: Request) -> Self {
        Self {
            request: request.read_only(),
            token_at: "/access_token",
            lifetime_at: "/expires_in",
        }
    }

    /// Says where else the answer has the token, and its lifetime in seconds.
    pub fn answer_at(self, token: &'static str, lifetime: &'static str) -> Self {
        Self {
            token_at: token,
            lifetime_at: lifetime,
            ..self
        }
    }

    pub(super) fn token(&self, answer: &Json) -> Result<Token, ApiError> {
        let header = answer.text(self.token_at).and_then(|token| bearer(&token));
        let header = header
            .ok_or_else(|| ApiError::malformed("the answer to the login has no usable token"))?;
        let seconds = answer
            .text(self.lifetime_at)
            .and_then(|seconds| seconds.parse().ok());
        let lifetime = seconds
            .map_or(USUAL_LIFETIME, Duration::from_secs)
            .min(LONGEST_LIFETIME);
        Ok(Token {
            header,
            renew_at: Instant::now() + (lifetime - (lifetime / 10).min(LONGEST_MARGIN)),
        })
    }
}

#[derive(Clone)]
pub(super) struct Token {
    pub(super) header: HeaderValue,
    renew_at: Instant,
}

struct LatestLogin {
    ended_at: Instant,
    outcome: Result<Token, ApiError>,
}

#[derive(Clone, Default)]
pub(super) struct TokenCache(Arc<Mutex<Option<LatestLogin>>>);

impl TokenCache {
    /// A token that is neither about to expire nor the `refused` one. Callers that wait for one
    /// login share its outcome.
    pub(super) async fn get(
        &self,
        refused: Option<&HeaderValue>,
        login: impl Future<Output = Result<Token, ApiError>>,
    ) -> Result<Token, ApiError> {
        let asked_at = Instant::now();
        let mut latest = self.0.lock().await;
        match &*latest {
            Some(LatestLogin { ended_at, outcome }) if *ended_at > asked_at => outcome.clone(),
            Some(LatestLogin {
                outcome: Ok(token), ..
            }) if Instant::now() < token.renew_at && refused != Some(&token.header) => {
                Ok(token.clone())
            }
            _ => {
                let outcome = login.await;
                *latest = Some(LatestLogin {
                    ended_at: Instant::now(),
                    outcome: outcome.clone(),
                });
                outcome
            }
        }
    }
}

pub(super) fn bearer(token: &str) -> Option<HeaderValue> {
    Some(token.trim())
        .filter(|token| !token.is_empty())
        .and_then(|token| sensitive(&format!("Bearer {token}")))
}

/// Makes a header value that is hidden from `Debug` and from errors. `None` unless `text` is plain
/// ASCII.
pub(super) fn sensitive(text: &str) -> Option<HeaderValue> {
    let mut value = HeaderValue::from_str(text)
        .ok()
        .filter(|value| value.to_str().is_ok())?;
    value.set_sensitive(true);
    Some(value)
}
