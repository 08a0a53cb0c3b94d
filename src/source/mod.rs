//! Who sent a request: the socket's peer, and the proxies in between.
//!
//! The peer's address is looked for in this order:
//!
//! 1. the closure given to `peer_from`, if there is one, and then nowhere else;
//! 2. the [`PeerAddr`] extension;
//! 3. axum's `ConnectInfo<SocketAddr>` or `MockConnectInfo<SocketAddr>` (feature `axum`);
//! 4. tonic's `TcpConnectInfo` (feature `tonic`).
//!
//! No forwarding header is trusted until a [`Proxy`] is configured:
//!
//! ```
//! use tower_webhook::{Proxy, WebhookLayer, providers::transfaar};
//!
//! let provider = transfaar::provider("a secret")?.allow(["203.0.113.0/24"])?;
//! let layer = WebhookLayer::new(provider).behind(Proxy::x_forwarded_for(["10.0.0.0/8"])?);
//! # Ok::<(), tower_webhook::ConfigError>(())
//! ```

mod client_ip;
mod forwarded;
mod proxy;
mod ranges;

pub use client_ip::{ClientIp, ClientIpLayer, ClientIpService, PeerAddr};
pub(crate) use client_ip::{Resolver, Source};
pub use proxy::Proxy;
pub(crate) use proxy::SourceError;
pub(crate) use ranges::Ranges;
