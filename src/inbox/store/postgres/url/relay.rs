//! Makes the TLS connections that sqlx cannot.
//!
//! sqlx always trusts the public authorities, and takes neither a socket nor a TLS configuration
//! from its caller. Checking the server on a connection of our own would prove nothing about
//! sqlx's. So sqlx connects in plain text to a loopback port of this process, and each of its
//! connections is carried on over TLS.
//!
//! Other users of the machine can reach that port, and must not borrow the client's certificate. So
//! sqlx sends a random token as its application's name, and nothing is relayed without it.

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use sqlx::postgres::{PgConnectOptions, PgSslMode};
use subtle::ConstantTimeEq;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::rustls::{self, CertificateError};
use tokio_util::either::Either;
use tokio_util::task::AbortOnDropHandle;

use super::tls::{Roots, Tls};
use super::verifier::client_config;
use crate::inbox::{Error, ErrorKind};

/// The message that asks a server whether it speaks TLS: its length, and then its code.
const TLS_REQUEST: [u8; 8] = [0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x2f];
/// PostgreSQL's own limit.
const LARGEST_STARTUP: u32 = 10_000;
const APPLICATION_NAME: &[u8] = b"\0application_name\0";
const LONGEST_SETUP: Duration = Duration::from_secs(30);

/// Where connections are relayed to.
pub(super) struct Route {
    /// The name or address to connect to.
    host: String,
    port: u16,
    /// The name that the certificate is for.
    name: ServerName<'static>,
    tls: Tls,
    application_name: Option<String>,
    token: String,
}

/// Stops taking connections when it is dropped.
pub(super) struct Relay {
    _task: AbortOnDropHandle<()>,
    /// Keeps the port even if the task's runtime ends, since whoever bound it next would be sent
    /// the password.
    _listener: Arc<TcpListener>,
}

impl Route {
    pub(super) fn new(
        options: &PgConnectOptions,
        address: Option<IpAddr>,
        tls: Tls,
    ) -> Result<Self, Error> {
        client_config(&tls)?;
        let host = options.get_host().trim_matches(['[', ']']).to_owned();
        let mut token = [0; 16];
        getrandom::fill(&mut token).map_err(cannot_start)?;
        Ok(Self {
            name: host
                .clone()
                .try_into()
                .map_err(|_| Error::config("the PostgreSQL URL's host is not valid"))?,
            host: address.map_or(host, |address| address.to_string()),
            port: options.get_port(),
            tls,
            application_name: options.get_application_name().map(str::to_owned),
            token: const_hex::encode(token),
        })
    }

    /// Starts the relay, and points `options` at it.
    pub(super) async fn start(
        self,
        options: PgConnectOptions,
    ) -> Result<(PgConnectOptions, Relay), Error> {
        let listener = Arc::new(
            TcpListener::bind((Ipv4Addr::LOCALHOST, 0))
                .await
                .map_err(cannot_start)?,
        );
        let port = listener.local_addr().map_err(cannot_start)?.port();
        let options = options
            .hostaddr(Ipv4Addr::LOCALHOST)
            .port(port)
            .ssl_mode(PgSslMode::Disable)
            .application_name(&self.token);
        let task = tokio::spawn(Arc::new(self).accept(listener.clone()));
        Ok((
            options,
            Relay {
                _task: AbortOnDropHandle::new(task),
                _listener: listener,
            },
        ))
    }

    async fn accept(self: Arc<Self>, listener: Arc<TcpListener>) {
        loop {
            match listener.accept().await {
                Ok((client, _)) => _ = tokio::spawn(self.clone().relay(client)),
                // The process may be out of file descriptors.
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    }

    /// An error needs no report here, because sqlx sees its connection end.
    async fn relay(self: Arc<Self>, mut client: TcpStream) -> io::Result<()> {
        client.set_nodelay(true)?;
        let startup = tokio::time::timeout(LONGEST_SETUP, self.read_startup(&mut client)).await??;
        let server = match tokio::time::timeout(LONGEST_SETUP, self.connect()).await? {
            Ok(server) => server,
            Err(error) => return client.write_all(&error_response(&error)).await,
        };
        let (from_client, mut to_client) = client.split();
        let (mut from_server, mut to_server) = tokio::io::split(server);
        let mut from_client = startup.as_slice().chain(from_client);
        // `copy_bidirectional` would wait for both ends, and a server that has vanished never
        // closes its own.
        tokio::select! {
            sent = tokio::io::copy(&mut from_client, &mut to_server) => sent.and(to_server.shutdown().await),
            received = tokio::io::copy(&mut from_server, &mut to_client) => received.map(drop),
        }
    }

    /// Reads the client's first message, and puts the application's name back in place of the
    /// token.
    async fn read_startup(&self, client: &mut TcpStream) -> io::Result<Vec<u8>> {
        let length = client.read_u32().await?.clamp(4, LARGEST_STARTUP);
        let mut body = vec![0; length as usize - 4];
        client.read_exact(&mut body).await?;
        let expected = [APPLICATION_NAME, self.token.as_bytes()].concat();
        let place = memchr::memmem::rfind(&body, APPLICATION_NAME)
            .map(|start| start..start + expected.len())
            .filter(|place| {
                body.get(place.clone())
                    .is_some_and(|given| given.ct_eq(&expected).into())
            })
            .ok_or(io::ErrorKind::PermissionDenied)?;
        let own = self
            .application_name
            .as_ref()
            .map(|name| [APPLICATION_NAME, name.as_bytes()].concat());
        body.splice(place, own.unwrap_or_default());
        Ok(with_length(&body))
    }

    async fn connect(self: &Arc<Self>) -> io::Result<impl AsyncRead + AsyncWrite + use<>> {
        let mut server = TcpStream::connect((&*self.host, self.port)).await?;
        server.set_nodelay(true)?;
        server.write_all(&TLS_REQUEST).await?;
        match server.read_u8().await? {
            b'S' => {}
            b'N' if matches!(self.tls.mode, PgSslMode::Prefer) => return Ok(Either::Left(server)),
            _ => return Err(io::Error::other("the server does not offer TLS")),
        }
        let route = self.clone();
        let config = tokio::task::spawn_blocking(move || client_config(&route.tls))
            .await?
            .map_err(io::Error::other)?;
        let secured = TlsConnector::from(Arc::new(config))
            .connect(self.name.clone(), server)
            .await;
        secured
            .map(Either::Right)
            .map_err(|error| io::Error::other(self.explain(&error)))
    }

    fn explain(&self, error: &io::Error) -> String {
        let certificate_error = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(rustls::Error::InvalidCertificate(error)) => Some(error),
            _ => None,
        };
        match (certificate_error, &self.tls.roots) {
            (
                Some(CertificateError::UnknownIssuer | CertificateError::BadSignature),
                Some(Roots::File(file)),
            ) => {
                format!("the server's certificate does not lead to a root of {file}")
            }
            (Some(CertificateError::UnknownIssuer), _) => {
                "the server's certificate does not lead to a root of the system".to_owned()
            }
            (Some(CertificateError::Revoked), _) => {
                "the server's certificate has been revoked".to_owned()
            }
            _ => format!("TLS failed: {error}"),
        }
    }
}

/// The error as a server would send it, so that sqlx reports it to whoever wanted the connection.
fn error_response(error: &io::Error) -> Vec<u8> {
    // sqlx's pool waits for a server that is starting up, as it does when its own connection is
    // refused.
    let code = if error.kind() == io::ErrorKind::ConnectionRefused {
        "57P03"
    } else {
        "08001"
    };
    let message = error.to_string().replace('\0', "");
    [
        &b"E"[..],
        &with_length(format!("SFATAL\0VFATAL\0C{code}\0M{message}\0\0").as_bytes()),
    ]
    .concat()
}

/// A message's length counts its own four bytes.
fn with_length(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32 + 4).to_be_bytes(), body].concat()
}

fn cannot_start(error: impl std::fmt::Display) -> Error {
    Error::new(
        ErrorKind::Database,
        format!("cannot start the relay for TLS to PostgreSQL: {error}"),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends a first message to a relay. Returns what its server then receives, or `None` if the
    /// relay hangs up.
    async fn relayed(application_name: Option<&str>, token: Option<&str>) -> Option<Vec<u8>> {
        let server = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let options = PgConnectOptions::new_without_pgpass()
            .host("127.0.0.1")
            .port(server.local_addr().unwrap().port());
        let mut route = Route::new(
            &options,
            None,
            Tls {
                allows_1_3: true,
                ..Tls::default()
            },
        )
        .unwrap();
        route.application_name = application_name.map(str::to_owned);
        let (options, _relay) = route.start(options).await.unwrap();
        let token = token.or(options.get_application_name()).unwrap();
        let mut client = TcpStream::connect(("127.0.0.1", options.get_port()))
            .await
            .unwrap();
        let startup = format!("\0\x03\0\0user\0app\0application_name\0{token}\0\0");
        client
            .write_all(&with_length(startup.as_bytes()))
            .await
            .unwrap();
        let (mut peer, _) = tokio::select! {
            accepted = server.accept() => accepted.unwrap(),
            _ = client.read_u8() => return None,
        };
        assert_eq!(peer.read_u64().await.unwrap().to_be_bytes(), TLS_REQUEST);
        peer.write_all(b"N").await.unwrap();
        drop(client);
        let mut received = Vec::new();
        peer.read_to_end(&mut received).await.unwrap();
        Some(received)
    }

    #[tokio::test]
    async fn the_token_is_needed_and_does_not_reach_the_server() {
        assert_eq!(
            relayed(None, None).await.unwrap(),
            b"\0\0\0\x12\0\x03\0\0user\0app\0\0"
        );
        let named = relayed(Some("shop"), None).await.unwrap();
        assert_eq!(
            named,
            b"\0\0\0\x28\0\x03\0\0user\0app\0application_name\0shop\0\0"
        );
        for wrong in ["", "shop", &"0".repeat(32)] {
            assert_eq!(relayed(None, Some(wrong)).await, None);
        }
    }
}
