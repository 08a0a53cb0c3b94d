//! Decides who a request is from.

use std::fmt;
use std::sync::Arc;

use axum_core::response::Response;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::request::Parts;
use http::{HeaderValue, header};

use super::problem::Problem;
use super::secret::Secret;
use super::throttle::Guesses;
use super::{Right, Token, Viewer};
use crate::ConfigError;
use crate::util::BoxFuture;

const PASSWORD_USER: &str = "admin";

/// The rule that lets people into a [`Console`](super::Console).
#[derive(Clone)]
pub struct Access {
    rule: Arc<Rule>,
    /// Kept here so that the count outlives an API that is made again with other tokens.
    #[cfg(feature = "json-api")]
    token_guesses: Arc<Guesses>,
}

enum Rule {
    Password {
        credentials: Secret,
        guesses: Guesses,
    },
    Token {
        token: Token,
        name: String,
    },
    Custom(Box<dyn Fn(Parts) -> BoxFuture<'static, Option<Viewer>> + Send + Sync>),
}

/// The JSON API's tokens, and whom each stands for.
#[cfg(feature = "json-api")]
#[derive(Clone, Default)]
pub(super) struct BearerTokens(Arc<Vec<(Secret, Viewer)>>);

pub(super) struct Authenticated {
    pub(super) viewer: Viewer,
    pub(super) cookie: Option<HeaderValue>,
}

impl Access {
    /// HTTP Basic, as the user `admin`, with every right. Serve it over TLS or on a private
    /// network.
    ///
    /// After ten wrong guesses, an address gets one try a minute. Behind a proxy, put a
    /// [`ClientIpLayer`](crate::ClientIpLayer) outside the console, or everybody counts as one
    /// address.
    ///
    /// # Errors
    ///
    /// [`Key`](crate::ConfigErrorKind::Key) if the password is empty or only white space.
    pub fn password(password: impl AsRef<str>) -> Result<Self, ConfigError> {
        let password = password.as_ref();
        if password.trim().is_empty() {
            return Err(ConfigError::key("the console's password is empty"));
        }
        let credentials = Secret::new(format!("{PASSWORD_USER}:{password}").as_bytes());
        Ok(Self::new(Rule::Password {
            credentials,
            guesses: Guesses::default(),
        }))
    }

    /// Lets in whoever has opened the token's [link](Token::link), with every right and under
    /// `name`.
    ///
    /// Use this for a console on loopback. A request for any other host name is refused, which
    /// defeats DNS rebinding.
    pub fn token(token: &Token, name: impl Into<String>) -> Self {
        Self::new(Rule::Token {
            token: token.clone(),
            name: name.into(),
        })
    }

    /// Asks the application who each request is from. `None` is refused with 403.
    ///
    /// ```
    /// use tower_webhook::console::{Access, Right, Viewer};
    ///
    /// /// What the application's own sign-in middleware has put in the request.
    /// #[derive(Clone)]
    /// struct Staff {
    ///     email: String,
    ///     is_on_call: bool,
    /// }
    ///
    /// let access = Access::custom(|request| async move {
    ///     let staff = request.extensions.get::<Staff>()?;
    ///     Some(Viewer::new(&staff.email, if staff.is_on_call { Right::ALL } else { &[Right::View] }))
    /// });
    /// ```
    pub fn custom<F>(identify: impl Fn(Parts) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Option<Viewer>> + Send + 'static,
    {
        Self::new(Rule::Custom(Box::new(move |request| {
            Box::pin(identify(request))
        })))
    }

    fn new(rule: Rule) -> Self {
        Self {
            rule: Arc::new(rule),
            #[cfg(feature = "json-api")]
            token_guesses: Arc::default(),
        }
    }

    /// Checks that a request for a route of your own, such as metrics, is from somebody who may
    /// view the console.
    ///
    /// Clones share their count of wrong passwords, so your route cannot be used to get around the
    /// limit on guesses.
    ///
    /// # Errors
    ///
    /// Returns the response to send: 401 for a missing or wrong password or token, 429 after too
    /// many wrong passwords, and 403 for an unknown viewer, one without [`Right::View`], or a token
    /// on a host that is not loopback.
    pub async fn check(&self, request: &Parts) -> Result<(), Response> {
        let problem = match self.admit(request).await {
            Ok(Authenticated { viewer, .. }) if viewer.rights.contains(&Right::View) => {
                return Ok(());
            }
            Ok(_) => Problem::Lacks(Right::View),
            Err(problem) => problem,
        };
        Err(problem.page(""))
    }

    pub(super) async fn admit(&self, request: &Parts) -> Result<Authenticated, Problem> {
        let (viewer, cookie) = match &*self.rule {
            Rule::Password {
                credentials: own,
                guesses,
            } => {
                let guess = credentials(request, "basic")
                    .and_then(|encoded| BASE64_STANDARD.decode(encoded).ok());
                let guess = guess.ok_or(Problem::NeedsPassword)?;
                guesses.judge(request, || own.is(&guess))?;
                (Viewer::new(PASSWORD_USER, Right::ALL), None)
            }
            Rule::Token { token, name } => (Viewer::new(name, Right::ALL), token.admit(request)?),
            Rule::Custom(identify) => (
                identify(request.clone()).await.ok_or(Problem::Unknown)?,
                None,
            ),
        };
        Ok(Authenticated { viewer, cookie })
    }

    /// Judges a bearer by `tokens`, if there are any, and anybody else by the rule.
    #[cfg(feature = "json-api")]
    pub(super) async fn admit_bearer(
        &self,
        tokens: &BearerTokens,
        request: &Parts,
    ) -> Result<Viewer, Problem> {
        let Some(guess) = credentials(request, "bearer").filter(|_| !tokens.0.is_empty()) else {
            return Ok(self.admit(request).await?.viewer);
        };
        let guess = Secret::new(guess.as_bytes());
        let viewer = tokens.find(&guess);
        self.token_guesses
            .judge_once(request, Some(guess), || viewer.is_some())?;
        viewer.cloned().ok_or(Problem::NeedsToken)
    }
}

#[cfg(feature = "json-api")]
impl BearerTokens {
    pub(super) fn add(&mut self, text: &str, viewer: Viewer) -> Result<(), ConfigError> {
        let secret = Secret::new(text.as_bytes());
        if text.is_empty() || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(ConfigError::key(
                "a token's secret must be one or more visible ASCII characters",
            ));
        } else if self.find(&secret).is_some() {
            return Err(ConfigError::key("two tokens have the same secret"));
        }
        Arc::make_mut(&mut self.0).push((secret, viewer));
        Ok(())
    }

    fn find(&self, guess: &Secret) -> Option<&Viewer> {
        self.0
            .iter()
            .find(|(secret, _)| secret == guess)
            .map(|(_, viewer)| viewer)
    }
}

fn credentials<'a>(request: &'a Parts, scheme: &str) -> Option<&'a str> {
    let (given, credentials) = request
        .headers
        .get(header::AUTHORIZATION)?
        .to_str()
        .ok()?
        .split_once(' ')?;
    given
        .eq_ignore_ascii_case(scheme)
        .then(|| credentials.trim())
}

impl fmt::Debug for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match *self.rule {
            Rule::Password { .. } => "Access::password(..)",
            Rule::Token { .. } => "Access::token(..)",
            Rule::Custom(_) => "Access::custom(..)",
        })
    }
}
