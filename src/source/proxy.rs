use std::fmt;
use std::net::IpAddr;

use http::header::FORWARDED;
use http::{HeaderMap, HeaderName};

use super::{Ranges, forwarded};
use crate::error::header_name;
use crate::{ConfigError, ConfigErrorKind};

const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const CLOUDFRONT_VIEWER_ADDRESS: HeaderName = HeaderName::from_static("cloudfront-viewer-address");

/// From `https://www.cloudflare.com/ips`.
#[rustfmt::skip]
const CLOUDFLARE: &[&str] = &[
    "103.21.244.0/22", "103.22.200.0/22", "103.31.4.0/22", "104.16.0.0/13", "104.24.0.0/14", "108.162.192.0/18",
    "131.0.72.0/22", "141.101.64.0/18", "162.158.0.0/15", "172.64.0.0/13", "173.245.48.0/20", "188.114.96.0/20",
    "190.93.240.0/20", "197.234.240.0/22", "198.41.128.0/17", "2400:cb00::/32", "2405:8100::/32", "2405:b500::/32",
    "2606:4700::/32", "2803:f800::/32", "2a06:98c0::/29", "2c0f:f248::/32",
];

/// Describes the reverse proxy in front of the server: which header it puts the client's address
/// in, and which peers are trusted to send that header.
///
/// Pass it to [`WebhookLayer::behind`](crate::WebhookLayer::behind) or
/// [`ClientIpLayer::behind`](crate::ClientIpLayer::behind). An untrusted peer is itself the client,
/// whatever headers it sends. If a trusted peer's header is missing or malformed, the request has
/// no client address, and fails any allowlist.
///
/// ```
/// use tower_webhook::Proxy;
///
/// let load_balancer = Proxy::x_forwarded_for(["10.0.0.0/8"])?;
/// let nginx = Proxy::header("x-real-ip", ["127.0.0.1"])?;
/// assert!(Proxy::x_forwarded_for(["0.0.0.0/0"]).is_err());
/// # Ok::<(), tower_webhook::ConfigError>(())
/// ```
#[derive(Debug, Clone)]
pub struct Proxy {
    header: HeaderName,
    form: Form,
    peers: Peers,
}

#[derive(Debug, Clone, Copy)]
enum Form {
    XForwardedFor,
    Forwarded,
    Hops(usize),
    Single,
}

#[derive(Debug, Clone)]
enum Peers {
    Listed(Ranges),
    Any,
}

impl Proxy {
    /// Reads `X-Forwarded-For` from the right, and takes the first address that is not among
    /// `proxies`.
    ///
    /// # Errors
    ///
    /// Returns [`ConfigErrorKind::Address`] if `proxies` is empty, has an entry that is not an IP
    /// address or a CIDR range, or covers all of IPv4 or IPv6.
    pub fn x_forwarded_for(
        proxies: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, ConfigError> {
        Ok(Self {
            header: X_FORWARDED_FOR,
            form: Form::XForwardedFor,
            peers: Peers::parse(proxies)?,
        })
    }

    /// As [`x_forwarded_for`](Self::x_forwarded_for), for the `Forwarded` header of RFC 7239.
    ///
    /// # Errors
    ///
    /// Returns [`ConfigErrorKind::Address`] if `proxies` is empty, has an invalid entry, or covers
    /// all of IPv4 or IPv6.
    pub fn forwarded(
        proxies: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, ConfigError> {
        Ok(Self {
            header: FORWARDED,
            form: Form::Forwarded,
            peers: Peers::parse(proxies)?,
        })
    }

    /// Reads a header that holds one address and that the proxy overwrites, such as `X-Real-IP`.
    ///
    /// A repeated header is refused. For `CloudFront-Viewer-Address`, the port at the end of the
    /// value is dropped.
    ///
    /// # Errors
    ///
    /// Returns [`ConfigErrorKind::Header`] if `name` is not a valid header name, and
    /// [`ConfigErrorKind::Address`] if `peers` is empty, has an invalid entry, or covers all of
    /// IPv4 or IPv6.
    pub fn header(
        name: &str,
        peers: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, ConfigError> {
        Ok(Self {
            header: header_name(name)?,
            form: Form::Single,
            peers: Peers::parse(peers)?,
        })
    }

    /// Takes the `count`th entry of `X-Forwarded-For` from the right; 1 is the last.
    ///
    /// A repeated header is refused, because some platforms append to its first line.
    ///
    /// # Errors
    ///
    /// Returns [`ConfigErrorKind::Address`] if `count` is 0, or if `peers` is empty, has an invalid
    /// entry, or covers all of IPv4 or IPv6.
    pub fn hops(
        count: usize,
        peers: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, ConfigError> {
        Ok(Self {
            peers: Peers::parse(peers)?,
            ..Self::insecure_hops(count)?
        })
    }

    /// Like [`header`](Self::header), but trusts any peer. Whoever reaches the server directly can
    /// claim any address.
    ///
    /// # Errors
    ///
    /// Returns [`ConfigErrorKind::Header`] if `name` is not a valid header name.
    pub fn insecure_header(name: &str) -> Result<Self, ConfigError> {
        Ok(Self {
            header: header_name(name)?,
            form: Form::Single,
            peers: Peers::Any,
        })
    }

    /// Like [`hops`](Self::hops), but trusts any peer. Whoever reaches the server directly can
    /// claim any address.
    ///
    /// # Errors
    ///
    /// Returns [`ConfigErrorKind::Address`] if `count` is 0.
    pub fn insecure_hops(count: usize) -> Result<Self, ConfigError> {
        if count == 0 {
            return Err(ConfigError::new(
                ConfigErrorKind::Address,
                "a hop count starts at 1, the last entry",
            ));
        }
        Ok(Self {
            header: X_FORWARDED_FOR,
            form: Form::Hops(count),
            peers: Peers::Any,
        })
    }

    /// Reads `CF-Connecting-IP`, and trusts it from Cloudflare's published ranges.
    ///
    /// All of Cloudflare's customers share those ranges, so also authenticate the connection to
    /// your origin. Behind a tunnel or a load balancer, use [`header`](Self::header) with its
    /// address.
    pub fn cloudflare() -> Self {
        let header = HeaderName::from_static("cf-connecting-ip");
        Self {
            header,
            form: Form::Single,
            peers: Peers::Listed(Ranges::known(CLOUDFLARE)),
        }
    }

    /// Reads `Fly-Client-IP`, and trusts it from `peers`.
    ///
    /// Fly does not publish the range that its proxy connects from. The log line of a refused
    /// request shows the peer.
    ///
    /// # Errors
    ///
    /// Returns [`ConfigErrorKind::Address`] if `peers` is empty, has an invalid entry, or covers
    /// all of IPv4 or IPv6.
    pub fn fly(peers: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, ConfigError> {
        Self::header("fly-client-ip", peers)
    }

    /// Reads `X-Forwarded-For`, and trusts it from loopback, where the ngrok agent runs.
    pub fn ngrok() -> Self {
        let peers = Peers::Listed(Ranges::known(&["127.0.0.0/8", "::1"]));
        Self {
            header: X_FORWARDED_FOR,
            form: Form::XForwardedFor,
            peers,
        }
    }

    pub(super) fn header_name(&self) -> &HeaderName {
        &self.header
    }

    pub(super) fn client(&self, peer: IpAddr, headers: &HeaderMap) -> Result<IpAddr, SourceError> {
        if !self.peers.contain(peer) {
            return Ok(peer);
        }
        let mut lines = headers
            .get_all(&self.header)
            .into_iter()
            .rev()
            .map(|line| line.as_bytes());
        let is_client =
            |entry: &Option<IpAddr>| !entry.is_some_and(|address| self.peers.contain(address));
        let entry = match self.form {
            Form::XForwardedFor => lines.flat_map(forwarded::x_forwarded_for).find(is_client),
            Form::Forwarded => lines.flat_map(forwarded::forwarded).find(is_client),
            Form::Hops(count) => {
                only(&mut lines)?.and_then(|line| forwarded::x_forwarded_for(line).nth(count - 1))
            }
            Form::Single if self.header == CLOUDFRONT_VIEWER_ADDRESS => {
                only(&mut lines)?.map(forwarded::address_before_port)
            }
            Form::Single => only(&mut lines)?.map(forwarded::address),
        };
        entry
            .ok_or(SourceError::NoClient)?
            .ok_or(SourceError::Malformed)
    }
}

fn only<T>(lines: &mut impl Iterator<Item = T>) -> Result<Option<T>, SourceError> {
    let first = lines.next();
    if lines.next().is_some() {
        Err(SourceError::Repeated)
    } else {
        Ok(first)
    }
}

impl Peers {
    fn parse(list: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, ConfigError> {
        let ranges = Ranges::parse(list)?;
        if ranges.is_unbounded() {
            let message = "these proxies cover every address, so anyone could name the sender; \
                           list the proxies, or use Proxy::insecure_hops or Proxy::insecure_header";
            return Err(ConfigError::new(ConfigErrorKind::Address, message));
        }
        Ok(Self::Listed(ranges))
    }

    fn contain(&self, address: IpAddr) -> bool {
        match self {
            Self::Listed(ranges) => ranges.contains(address),
            Self::Any => true,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum SourceError {
    NoPeer,
    NoClient,
    Malformed,
    Repeated,
}

impl fmt::Display for SourceError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NoPeer => {
                "the peer's address is unknown: on axum 0.8 serve with \
                 `into_make_service_with_connect_info::<SocketAddr>()`, on tonic switch on the `tonic` feature, \
                 elsewhere insert `PeerAddr` or call `peer_from`"
            }
            Self::NoClient => "the proxy's header is missing or names no client",
            Self::Malformed => "the proxy's header holds something that is not an address",
            Self::Repeated => "the proxy's header is repeated",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_built_in_range_parses() {
        assert_eq!(Ranges::parse(CLOUDFLARE).unwrap().iter().count(), 22);
    }
}
