use std::fmt;
use std::net::{IpAddr, SocketAddr};

use http::request::Parts;
use http::uri::Authority;
use http::{HeaderValue, header};

use super::link::Params;
use super::problem::Problem;
use super::secret::Secret;
use crate::ConfigError;

/// A random secret for a console on loopback, which its link hands to the browser.
///
/// ```
/// use tower_webhook::console::{Access, Token};
///
/// let token = Token::random()?;
/// let access = Access::token(&token, "ada");
/// println!("open {}", token.link(([127, 0, 0, 1], 3001).into()));
/// # Ok::<(), tower_webhook::ConfigError>(())
/// ```
#[derive(Clone)]
pub struct Token(String);

impl Token {
    /// Makes a token of 192 bits.
    ///
    /// # Errors
    ///
    /// [`Key`](crate::ConfigErrorKind::Key) if the system's source of randomness fails.
    pub fn random() -> Result<Self, ConfigError> {
        let mut bytes = [0; 24];
        getrandom::fill(&mut bytes)
            .map_err(|error| ConfigError::key(format!("no randomness for a token: {error}")))?;
        Ok(Self(const_hex::encode(bytes)))
    }

    /// The link that opens a console at the root of `address`. Whoever has it is let in.
    pub fn link(&self, address: SocketAddr) -> String {
        format!("http://{address}/?token={}", self.0)
    }

    /// Checks the request's token, and returns the cookie to set if the token came in the link.
    pub(super) fn admit(&self, request: &Parts) -> Result<Option<HeaderValue>, Problem> {
        let host = host(request)
            .filter(is_loopback)
            .ok_or(Problem::ForeignHost)?;
        // Browsers do not keep cookies apart by port, so two consoles need two names.
        let name = format!("tower_webhook_{}", host.port_u16().unwrap_or_default());
        let secret = Secret::new(self.0.as_bytes());
        if Params::of(request)
            .get("token")
            .is_some_and(|guess| secret.is(guess.as_bytes()))
        {
            let cookie =
                HeaderValue::try_from(format!("{name}={}; Path=/; HttpOnly; SameSite=Lax", self.0))
                    .ok();
            return Ok(cookie.map(|mut cookie| {
                cookie.set_sensitive(true);
                cookie
            }));
        }
        let headers = request
            .headers
            .get_all(header::COOKIE)
            .iter()
            .map(|value| value.as_bytes());
        let mut cookies = headers.flat_map(|value| value.split(|&byte| byte == b';'));
        let is_ours = |cookie: &[u8]| {
            let value = cookie
                .trim_ascii()
                .strip_prefix(name.as_bytes())
                .and_then(|rest| rest.strip_prefix(b"="));
            value.is_some_and(|guess| secret.is(guess))
        };
        if cookies.any(is_ours) {
            Ok(None)
        } else {
            Err(Problem::NeedsToken)
        }
    }
}

fn host(request: &Parts) -> Option<Authority> {
    request.uri.authority().cloned().or_else(|| {
        request
            .headers
            .get(header::HOST)?
            .as_bytes()
            .try_into()
            .ok()
    })
}

fn is_loopback(host: &Authority) -> bool {
    let name = host.host().trim_matches(['[', ']']);
    name.eq_ignore_ascii_case("localhost")
        || name
            .parse()
            .is_ok_and(|ip: IpAddr| ip.to_canonical().is_loopback())
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}
