use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::task::{Context, Poll};

use http::request::Parts;
use http::{Extensions, HeaderMap, HeaderName, Request};
use tower::{Layer, Service};

use super::{Proxy, SourceError};
use crate::util::Escaped;

/// The socket's peer, as a request extension, for servers that do not record it themselves.
///
/// With plain hyper, insert it in the accept loop.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct PeerAddr(pub IpAddr);

impl From<SocketAddr> for PeerAddr {
    fn from(address: SocketAddr) -> Self {
        Self(address.ip())
    }
}

fn recorded_peer(extensions: &Extensions) -> Option<IpAddr> {
    if let Some(PeerAddr(address)) = extensions.get() {
        return Some(*address);
    }
    #[cfg(feature = "axum")]
    {
        use axum::extract::connect_info::{ConnectInfo, MockConnectInfo};
        let real = extensions
            .get::<ConnectInfo<SocketAddr>>()
            .map(|info| info.0);
        if let Some(address) = real.or_else(|| {
            extensions
                .get::<MockConnectInfo<SocketAddr>>()
                .map(|info| info.0)
        }) {
            return Some(address.ip());
        }
    }
    #[cfg(feature = "tonic")]
    if let Some(info) = extensions.get::<tonic::transport::server::TcpConnectInfo>() {
        return info.remote_addr().map(|address| address.ip());
    }
    None
}

/// The client's address, as a request extension. [`ClientIpLayer`] inserts it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct ClientIp(IpAddr);

impl ClientIp {
    /// The address. IPv4 is never in its IPv6-mapped form.
    pub fn ip(self) -> IpAddr {
        self.0
    }
}

impl fmt::Display for ClientIp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A layer that works out the client's address and inserts it as [`ClientIp`], so that a rate
/// limiter can key on it.
///
/// The layer refuses nothing: if the address cannot be determined, the extension is absent. A
/// [`WebhookLayer`](crate::WebhookLayer) further in uses the same address, unless it has a proxy or
/// a peer closure of its own.
///
/// ```
/// use std::{convert::Infallible, net::IpAddr};
/// use http::Request;
/// use tower::{Layer, ServiceExt, service_fn};
/// use tower_webhook::{ClientIp, ClientIpLayer, PeerAddr, Proxy};
///
/// async fn client_of(request: Request<()>) -> Result<Option<IpAddr>, Infallible> {
///     Ok(request.extensions().get::<ClientIp>().map(|client| client.ip()))
/// }
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let layer = ClientIpLayer::new().behind(Proxy::x_forwarded_for(["10.0.0.0/8"])?);
/// let request = Request::post("/hooks")
///     .extension(PeerAddr(IpAddr::from([10, 0, 0, 1])))
///     .header("x-forwarded-for", "203.0.113.7")
///     .body(())?;
/// let client = layer.layer(service_fn(client_of)).oneshot(request).await?;
/// assert_eq!(client, Some(IpAddr::from([203, 0, 113, 7])));
/// # Ok(()) }
/// ```
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct ClientIpLayer(Arc<Resolver>);

impl ClientIpLayer {
    /// Creates a layer that treats the socket's peer as the client.
    pub fn new() -> Self {
        Self::default()
    }

    /// Trusts `proxy` to report the client's address.
    pub fn behind(mut self, proxy: Proxy) -> Self {
        Arc::make_mut(&mut self.0).proxy = Some(proxy);
        self
    }

    /// Gets the peer's address from `find`, for a server that records it in a place that this crate
    /// does not know.
    pub fn peer_from(
        mut self,
        find: impl Fn(&Parts) -> Option<IpAddr> + Send + Sync + 'static,
    ) -> Self {
        Arc::make_mut(&mut self.0).find_peer = Some(Arc::new(find));
        self
    }
}

impl<S> Layer<S> for ClientIpLayer {
    type Service = ClientIpService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        ClientIpService {
            inner,
            resolver: self.0.clone(),
        }
    }
}

/// The service that [`ClientIpLayer`] makes.
#[derive(Debug, Clone)]
pub struct ClientIpService<S> {
    inner: S,
    resolver: Arc<Resolver>,
}

impl<S: Service<Request<B>>, B> Service<Request<B>> for ClientIpService<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = S::Future;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let (mut head, body) = request.into_parts();
        let source = self.resolver.resolve(&head);
        head.extensions.remove::<ClientIp>();
        match source.client {
            Ok(address) => _ = head.extensions.insert(ClientIp(address)),
            Err(error) => tracing::debug!("no client address: {error}"),
        }
        head.extensions.insert(source);
        self.inner.call(Request::from_parts(head, body))
    }
}

type FindPeer = dyn Fn(&Parts) -> Option<IpAddr> + Send + Sync;

#[derive(Clone, Default)]
pub(crate) struct Resolver {
    pub(crate) proxy: Option<Proxy>,
    pub(crate) find_peer: Option<Arc<FindPeer>>,
}

impl Resolver {
    pub(crate) fn resolve(&self, head: &Parts) -> Source {
        let peer = match (&self.find_peer, &self.proxy) {
            (Some(find), _) => find(head),
            (None, None) if let Some(outer) = head.extensions.get::<Source>() => {
                return outer.clone();
            }
            (None, _) => recorded_peer(&head.extensions),
        };
        let peer = peer.map(|peer| peer.to_canonical());
        let client = peer
            .ok_or(SourceError::NoPeer)
            .and_then(|peer| match &self.proxy {
                Some(proxy) => proxy.client(peer, &head.headers),
                None => Ok(peer),
            });
        Source {
            peer,
            client,
            header: self.proxy.as_ref().map(|proxy| proxy.header_name().clone()),
        }
    }
}

impl fmt::Debug for Resolver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Resolver")
            .field("proxy", &self.proxy)
            .finish_non_exhaustive()
    }
}

/// Where one request came from.
#[derive(Debug, Clone)]
pub(crate) struct Source {
    pub(crate) peer: Option<IpAddr>,
    pub(crate) client: Result<IpAddr, SourceError>,
    /// The configured proxy's header.
    header: Option<HeaderName>,
}

impl Source {
    const USUAL_HEADERS: [&str; 5] = [
        "x-forwarded-for",
        "forwarded",
        "cf-connecting-ip",
        "fly-client-ip",
        "x-real-ip",
    ];

    /// The forwarding header for the log: the configured one, or else any usual one that is
    /// present.
    pub(crate) fn chain(&self, headers: &HeaderMap) -> Option<String> {
        const SHOWN: usize = 160;
        let configured = self.header.as_ref().map(HeaderName::as_str);
        let name = configured
            .into_iter()
            .chain(Self::USUAL_HEADERS)
            .find(|name| headers.contains_key(*name))?;
        let lines: Vec<_> = headers
            .get_all(name)
            .iter()
            .map(|line| line.as_bytes())
            .collect();
        let chain = lines.join(&b", "[..]);
        // The right end is the part that the proxies wrote.
        let (cut, tail) = chain.split_at(chain.len().saturating_sub(SHOWN));
        let ellipsis = if cut.is_empty() { "" } else { "…" };
        Some(format!(
            "{name}: {ellipsis}{}",
            Escaped(&String::from_utf8_lossy(tail))
        ))
    }

    /// Returns the name of a common forwarding header that holds an address which is `wanted`, for
    /// a hint about a proxy that is not configured.
    pub(crate) fn unheeded_header(
        &self,
        headers: &HeaderMap,
        wanted: impl Fn(IpAddr) -> bool,
    ) -> Option<&'static str> {
        Self::USUAL_HEADERS.into_iter().find(|name| {
            headers
                .get_all(*name)
                .iter()
                .map(|line| line.as_bytes())
                .any(|line| {
                    let entries = super::forwarded::x_forwarded_for(line).take(16);
                    entries
                        .chain(super::forwarded::forwarded(line).take(16))
                        .flatten()
                        .any(&wanted)
                })
        })
    }
}
