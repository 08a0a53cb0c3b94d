use std::net::{IpAddr, SocketAddr};

use http::Extensions;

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

pub(super) fn from_extensions(extensions: &Extensions) -> Option<IpAddr> {
    if let Some(PeerAddr(address)) = extensions.get() {
        return Some(*address);
    }
    #[cfg(feature = "axum")]
    {
        use axum::extract::connect_info::{ConnectInfo, MockConnectInfo};
        let real = extensions.get::<ConnectInfo<SocketAddr>>().map(|info| info.0);
        if let Some(address) = real.or_else(|| extensions.get::<MockConnectInfo<SocketAddr>>().map(|info| info.0)) {
            return Some(address.ip());
        }
    }
    #[cfg(feature = "tonic")]
    if let Some(info) = extensions.get::<tonic::transport::server::TcpConnectInfo>() {
        return info.remote_addr().map(|address| address.ip());
    }
    None
}
