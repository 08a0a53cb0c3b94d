//! A service on loopback to which events are forwarded.

use std::net::SocketAddr;

use axum::Router;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::HeaderMap;
use tokio::net::{TcpListener, TcpSocket};
use tower_webhook::inbox::Destination;

use crate::support::Log;

pub(crate) const KEY: &str = "whsec_YSBzZWNyZXQgZm9yIHRoZSBsZWRnZXIgb25seQ==";
pub(crate) const NEXT_KEY: &str = "whsec_dGhlIG5leHQgc2VjcmV0IG9mIHRoZSBsZWRnZXI=";

#[derive(Clone)]
pub(crate) struct Seen {
    pub(crate) headers: HeaderMap,
    pub(crate) body: Bytes,
}

impl Seen {
    /// Empty if it is absent.
    pub(crate) fn header(&self, name: &str) -> &str {
        self.headers
            .get(name)
            .map_or("", |value| value.to_str().unwrap())
    }

    pub(crate) fn subject(&self) -> &str {
        self.header("tower-webhook-subject")
    }
}

pub(crate) struct Service {
    address: SocketAddr,
    pub(crate) seen: Log<Seen>,
}

impl Service {
    /// Connections are refused until the socket is given to [`Self::answer_on`].
    pub(crate) fn down() -> (Self, TcpSocket) {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        (
            Self {
                address: socket.local_addr().unwrap(),
                seen: Log::new(),
            },
            socket,
        )
    }

    /// `answer` gets each request with the number of those before it.
    pub(crate) fn start<R: IntoResponse>(
        answer: impl Fn(&Seen, usize) -> R + Clone + Send + Sync + 'static,
    ) -> Self {
        let (service, socket) = Self::down();
        service.answer_on(socket, answer);
        service
    }

    pub(crate) fn answer_on<R: IntoResponse>(
        &self,
        socket: TcpSocket,
        answer: impl Fn(&Seen, usize) -> R + Clone + Send + Sync + 'static,
    ) {
        let (listener, log): (TcpListener, _) = (socket.listen(128).unwrap(), self.seen.clone());
        let app =
            Router::new().fallback(async move |headers: HeaderMap, body: Bytes| -> Response {
                let (seen, before) = (Seen { headers, body }, log.len());
                log.push(seen.clone());
                answer(&seen, before).into_response()
            });
        tokio::spawn(axum::serve(listener, app).into_future());
    }

    pub(crate) fn url(&self) -> String {
        format!("http://{}/events/a-secret-path", self.address)
    }

    pub(crate) fn destination(&self) -> Destination {
        Destination::new(&self.url(), KEY).unwrap()
    }
}
