use std::collections::HashMap;
use std::fmt;

use http::Uri;
use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, utf8_percent_encode};

use super::damage;
use crate::{ConfigError, ConfigErrorKind};

/// What a browser escapes in each part of a URL.
const ESCAPED_IN_PATH: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'<')
    .add(b'>')
    .add(b'`')
    .add(b'{')
    .add(b'}');
const ESCAPED_IN_QUERY: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'\'').add(b'<').add(b'>');
/// What Node's `querystring` escapes in a name or a value.
const ESCAPED_BY_NODE: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'!')
    .remove(b'\'')
    .remove(b'(')
    .remove(b')')
    .remove(b'*')
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

/// The URL that a provider was given, kept as written because that text is what it signs.
#[derive(Clone, PartialEq)]
pub(super) struct PublicUrl {
    pub(super) scheme: String,
    /// The user name and password.
    pub(super) credentials: Option<String>,
    pub(super) host: String,
    pub(super) port: Option<u16>,
    pub(super) path: String,
    pub(super) query: Option<String>,
}

impl PublicUrl {
    pub(super) fn parse(url: &str) -> Result<Self, ConfigError> {
        let url = url.trim();
        // The error does not quote the URL, since its path may be a secret.
        let error =
            |problem| ConfigError::new(ConfigErrorKind::Url, format!("the public URL {problem}"));
        let uri = url
            .parse::<Uri>()
            .ok()
            .filter(|uri| matches!(uri.scheme_str(), Some("http" | "https" | "ws" | "wss")));
        let (uri, authority) = uri
            .and_then(|uri| uri.authority().cloned().map(|authority| (uri, authority)))
            .ok_or_else(|| error("must be a whole URL, such as https://example.com/hooks"))?;
        // `Uri` would add a slash to an empty path.
        let has_path = url
            .split_once(authority.as_str())
            .is_some_and(|(_, rest)| rest.starts_with('/'));
        Ok(Self {
            scheme: uri.scheme_str().unwrap_or_default().to_owned(),
            credentials: authority
                .as_str()
                .rsplit_once('@')
                .map(|(credentials, _)| credentials.to_owned()),
            host: authority.host().to_owned(),
            port: authority.port_u16(),
            path: if has_path {
                uri.path().to_owned()
            } else {
                String::new()
            },
            query: uri.query().map(str::to_owned),
        })
    }

    /// The forms in which a sender may have signed this URL, less the query. The first is the usual
    /// one.
    pub(super) fn spellings(&self) -> Vec<Self> {
        let normalised = Self {
            host: self.host.to_ascii_lowercase(),
            path: utf8_percent_encode(&without_dot_segments(&self.path), ESCAPED_IN_PATH)
                .to_string(),
            ..self.clone()
        };
        // Twilio says that it may sign a WebSocket's URL with a final slash.
        let with_slash =
            (self.is_websocket() && !self.path.ends_with('/')).then(|| self.with_slash_toggled());
        let mut spellings = Vec::new();
        for url in [self, &normalised].into_iter().chain(&with_slash) {
            for credentials in [None, self.credentials.clone()] {
                for port in [self.port, self.port.xor(Some(self.default_port()))] {
                    let spelling = Self {
                        credentials: credentials.clone(),
                        port,
                        ..url.clone()
                    };
                    if !spellings.contains(&spelling) {
                        spellings.push(spelling);
                    }
                }
            }
        }
        spellings
    }

    /// The forms in which a sender that decodes the escapes of `decoded` may have signed this URL:
    /// with all of them decoded, which is the usual one, with only the query's, and with none.
    pub(super) fn decoded_spellings(
        &self,
        request_query: Option<&str>,
        decoded: &[u8],
    ) -> Vec<String> {
        let query = self
            .query_for(request_query)
            .map(|query| unescape(query, decoded));
        let whole = Self {
            path: unescape(&self.path, decoded),
            ..self.clone()
        };
        let mut spellings = vec![
            whole.text(query.as_deref()),
            self.text(query.as_deref()),
            self.text(request_query),
        ];
        spellings.dedup();
        spellings
    }

    pub(super) fn is_websocket(&self) -> bool {
        matches!(&*self.scheme, "ws" | "wss")
    }

    /// Returns the request's query, or else the configured one. Handlers read the request's query,
    /// so the signature must cover it.
    pub(super) fn query_for<'a>(&'a self, request_query: Option<&'a str>) -> Option<&'a str> {
        request_query.or(self.query.as_deref())
    }

    /// The host and port, in lower case and without the scheme's default port.
    #[cfg(feature = "http-signatures")]
    pub(super) fn authority(&self) -> String {
        let port = self
            .port
            .filter(|port| *port != self.default_port())
            .map(|port| format!(":{port}"));
        self.host.to_ascii_lowercase() + &port.unwrap_or_default()
    }

    fn default_port(&self) -> u16 {
        if matches!(&*self.scheme, "https" | "wss") {
            443
        } else {
            80
        }
    }

    pub(super) fn path_or_slash(&self) -> &str {
        if self.path.is_empty() {
            "/"
        } else {
            &self.path
        }
    }

    /// Returns the URL with its final slash removed, or with one added if it has none.
    pub(super) fn with_slash_toggled(&self) -> Self {
        let path = self
            .path
            .strip_suffix('/')
            .map_or_else(|| format!("{}/", self.path), str::to_owned);
        Self {
            path,
            ..self.clone()
        }
    }

    pub(super) fn text(&self, request_query: Option<&str>) -> String {
        let port = self.port.map(|port| format!(":{port}")).unwrap_or_default();
        let query = self
            .query_for(request_query)
            .map(|query| format!("?{query}"))
            .unwrap_or_default();
        let credentials = self
            .credentials
            .as_ref()
            .map(|credentials| format!("{credentials}@"))
            .unwrap_or_default();
        format!(
            "{}://{credentials}{}{port}{}{query}",
            self.scheme, self.host, self.path
        )
    }
}

/// The forms in which a sender may have signed a query: as it came, as a browser escapes it, and as
/// Node's `querystring` writes its fields. They all decode alike.
pub(super) fn query_spellings(query: &str) -> Vec<String> {
    let mut fields: Vec<_> = damage::form_fields(query.as_bytes()).enumerate().collect();
    // Node groups a repeated name's values at the place of its first.
    let mut first_places = HashMap::new();
    for (place, (name, _)) in &mut fields {
        *place = *first_places.entry(name.clone()).or_insert(*place);
    }
    fields.sort_by_key(|(place, _)| *place);
    let component = |text: &str| utf8_percent_encode(text, ESCAPED_BY_NODE).to_string();
    let fields: Vec<_> = fields
        .iter()
        .map(|(_, (name, value))| format!("{}={}", component(name), component(value)))
        .collect();
    let from_browser = utf8_percent_encode(query, ESCAPED_IN_QUERY).to_string();
    let mut spellings = vec![query.to_owned(), from_browser, fields.join("&")];
    spellings.dedup();
    spellings
}

/// Decodes the percent-escapes of these ASCII bytes, and no others. `percent_decode` cannot leave
/// any out.
fn unescape(text: &str, decoded: &[u8]) -> String {
    let mut pieces = text.split('%');
    let mut plain = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let escape = piece
            .split_at_checked(2)
            .and_then(|(digits, rest)| Some((const_hex::decode_to_array(digits).ok()?, rest)));
        let (first, rest) = match escape {
            Some(([byte], rest)) if decoded.contains(&byte) => (char::from(byte), rest),
            _ => ('%', piece),
        };
        plain.push(first);
        plain.push_str(rest);
    }
    plain
}

/// Resolves `.` and `..`, and makes an empty path a slash.
fn without_dot_segments(path: &str) -> String {
    let mut segments = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => _ = segments.pop(),
            name => segments.push(name),
        }
    }
    if path.ends_with("/.") || path.ends_with("/..") {
        segments.push("");
    }
    format!("/{}", segments.join("/"))
}

/// Leaves out the path and query, which may be a secret.
impl fmt::Debug for PublicUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PublicUrl")
            .field("host", &self.host)
            .finish_non_exhaustive()
    }
}
