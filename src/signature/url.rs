use std::fmt;

use http::Uri;

use crate::{ConfigError, ConfigErrorKind};

/// The URL that a provider was given, kept as written because that text is what it signs.
#[derive(Clone)]
pub(super) struct PublicUrl {
    pub(super) scheme: String,
    pub(super) host: String,
    pub(super) port: Option<u16>,
    pub(super) path: String,
    pub(super) query: Option<String>,
}

impl PublicUrl {
    pub(super) fn parse(url: &str) -> Result<Self, ConfigError> {
        let url = url.trim();
        // The URL is not quoted, since its path may be a secret.
        let error = |problem| ConfigError::new(ConfigErrorKind::Url, format!("the public URL {problem}"));
        let uri = url.parse::<Uri>().ok().filter(|uri| matches!(uri.scheme_str(), Some("http" | "https")));
        let (uri, authority) = uri
            .and_then(|uri| uri.authority().cloned().map(|authority| (uri, authority)))
            .ok_or_else(|| error("must be a whole URL, such as https://example.com/hooks"))?;
        if authority.as_str().contains('@') {
            return Err(error("must be given without a user name or password"));
        }
        // `Uri` would add a slash to an empty path.
        let has_path = url.split_once(authority.as_str()).is_some_and(|(_, rest)| rest.starts_with('/'));
        Ok(Self {
            scheme: uri.scheme_str().unwrap_or_default().to_owned(),
            host: authority.host().to_owned(),
            port: authority.port_u16(),
            path: if has_path { uri.path().to_owned() } else { String::new() },
            query: uri.query().map(str::to_owned),
        })
    }

    /// The same URL without its port, or with the default port if it has none.
    pub(super) fn with_port_toggled(&self) -> Self {
        let default = if self.scheme == "https" { 443 } else { 80 };
        Self { port: if self.port.is_some() { None } else { Some(default) }, ..self.clone() }
    }

    /// A request's own query stands in for the configured one, since handlers read it and it must be covered.
    pub(super) fn query_for<'a>(&'a self, request_query: Option<&'a str>) -> Option<&'a str> {
        request_query.or(self.query.as_deref())
    }

    pub(super) fn text(&self, request_query: Option<&str>) -> String {
        let port = self.port.map(|port| format!(":{port}")).unwrap_or_default();
        let query = self.query_for(request_query).map(|query| format!("?{query}")).unwrap_or_default();
        format!("{}://{}{port}{}{query}", self.scheme, self.host, self.path)
    }
}

/// Without the path and query, which may be a secret.
impl fmt::Debug for PublicUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PublicUrl").field("host", &self.host).finish_non_exhaustive()
    }
}
