//! One connection, and the time that its client may take.

use std::io;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll};
use std::time::Duration;

use axum::Router;
use axum::extract::ConnectInfo;
use http::Version;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;

use super::limits::ServerLimits;

/// hyper's default of 400 KB would let every connection hold that much.
const READ_BUFFER: usize = 64 << 10;

/// At a shutdown, how long a new connection has for its first bytes, which may be on their way.
const LAST_FIRST_BYTES: Duration = Duration::from_millis(250);
/// At a shutdown, how long a request's head that has begun has for its rest.
const LAST_HEAD: Duration = Duration::from_secs(5);
/// How long a connection that is being closed has for the rest of its last answer.
const LAST_WRITE: Duration = Duration::from_millis(250);
const LOOK_EVERY: Duration = Duration::from_millis(25);

/// What a connection is waiting for.
pub(super) struct ConnectionActivity(Mutex<Phase>);

struct Phase {
    /// When it was accepted, last answered a request, or began to get the next one.
    since: Instant,
    next: Next,
    requests: usize,
    /// How many of the requests still have their bodies to send.
    uploads: usize,
}

/// How far the next request has come.
#[derive(Clone, Copy, PartialEq)]
enum Next {
    /// The connection is new, and has sent nothing.
    FirstBytes,
    RestOfHead,
    /// HTTP/1, between requests.
    Nothing,
    /// HTTP/2, whose bytes may be pings or settings. They show only that the client is still there.
    Unknown {
        heard_at: Instant,
    },
}

/// Undoes a change of the phase when it is dropped.
struct PhaseGuard(Arc<ConnectionActivity>, fn(&mut Phase));

/// A stream that notes when bytes come.
struct TrackedStream(TcpStream, Arc<ConnectionActivity>);

pub(super) async fn serve(
    stream: TcpStream,
    peer: SocketAddr,
    app: Router,
    activity: Arc<ConnectionActivity>,
    limits: ServerLimits,
    stop: CancellationToken,
) {
    let _ = stream.set_nodelay(true);
    let service = hyper::service::service_fn(|mut request: http::Request<Incoming>| {
        request.extensions_mut().insert(ConnectInfo(peer));
        let (answering, uploading) = activity.begin_request(request.version());
        // The layer drops the body once it has read it.
        let answer = app.clone().oneshot(request.map(|body| {
            body.map_err(move |error| {
                let _held = &uploading;
                error
            })
        }));
        async move {
            let _held = answering;
            answer.await
        }
    });
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder.http1().max_buf_size(READ_BUFFER);
    let mut connection = pin!(builder.serve_connection(
        TokioIo::new(TrackedStream(stream, activity.clone())),
        service
    ));
    tokio::select! {
        _ = &mut connection => return,
        () = activity.timed_out(limits) => {}
        () = activity.may_stop(&stop) => {}
    }
    connection.as_mut().graceful_shutdown();
    tokio::select! {
        _ = connection => {}
        () = activity.has_answered() => {}
    }
}

impl ConnectionActivity {
    pub(super) fn new() -> Self {
        Self(Mutex::new(Phase {
            since: Instant::now(),
            next: Next::FirstBytes,
            requests: 0,
            uploads: 0,
        }))
    }

    /// Since when the server has been waiting for the client. `None` while the client waits for the
    /// server.
    pub(super) fn waiting_since(&self) -> Option<Instant> {
        let phase = self.phase();
        (phase.uploads >= phase.requests).then_some(phase.since)
    }

    fn begin_request(self: &Arc<Self>, version: Version) -> (PhaseGuard, PhaseGuard) {
        let (mut phase, now) = (self.phase(), Instant::now());
        *phase = Phase {
            since: now,
            next: if version == Version::HTTP_2 {
                Next::Unknown { heard_at: now }
            } else {
                Next::Nothing
            },
            requests: phase.requests + 1,
            uploads: phase.uploads + 1,
        };
        let answered = |phase: &mut Phase| {
            (phase.requests, phase.since) = (phase.requests - 1, Instant::now())
        };
        (
            PhaseGuard(self.clone(), answered),
            PhaseGuard(self.clone(), |phase| phase.uploads -= 1),
        )
    }

    /// A request that has begun has the layer's own limits.
    async fn timed_out(&self, limits: ServerLimits) {
        let shortest = limits.header_timeout.min(limits.idle_timeout);
        loop {
            let left = match &*self.phase() {
                Phase { requests: 1.., .. } => shortest,
                Phase {
                    next: Next::FirstBytes | Next::RestOfHead,
                    since,
                    ..
                } => limits.header_timeout.saturating_sub(since.elapsed()),
                Phase {
                    next: Next::Nothing,
                    since,
                    ..
                } => limits.idle_timeout.saturating_sub(since.elapsed()),
                Phase {
                    next: Next::Unknown { heard_at },
                    since,
                    ..
                } => limits
                    .idle_timeout
                    .saturating_sub(heard_at.max(since).elapsed()),
            };
            if left.is_zero() {
                return;
            }
            sleep(left.min(shortest)).await;
        }
    }

    /// Waits for `stop`, and then for a request that is arriving, since hyper would drop one whose
    /// head it lacks.
    async fn may_stop(&self, stop: &CancellationToken) {
        stop.cancelled().await;
        let stopped = Instant::now();
        let patience = || match self.phase().next {
            Next::FirstBytes => LAST_FIRST_BYTES,
            Next::RestOfHead => LAST_HEAD,
            Next::Nothing | Next::Unknown { .. } => Duration::ZERO,
        };
        while stopped.elapsed() < patience() {
            sleep(LOOK_EVERY).await;
        }
    }

    /// Waits until no request is under way, and the last answer has had the time to be written.
    async fn has_answered(&self) {
        let is_at_rest = |phase: &Phase| phase.requests == 0 && phase.since.elapsed() >= LAST_WRITE;
        loop {
            sleep(LAST_WRITE).await;
            if is_at_rest(&self.phase()) {
                return;
            }
        }
    }

    fn phase(&self) -> MutexGuard<'_, Phase> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for PhaseGuard {
    fn drop(&mut self) {
        (self.1)(&mut self.0.phase());
    }
}

impl AsyncRead for TrackedStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = std::task::ready!(Pin::new(&mut self.0).poll_read(cx, buffer));
        let mut phase = self.1.phase();
        match phase.next {
            Next::FirstBytes => phase.next = Next::RestOfHead,
            Next::Nothing if phase.requests == 0 => {
                (phase.next, phase.since) = (Next::RestOfHead, Instant::now())
            }
            Next::Unknown { .. } => {
                phase.next = Next::Unknown {
                    heard_at: Instant::now(),
                }
            }
            Next::Nothing | Next::RestOfHead => {}
        }
        Poll::Ready(read)
    }
}

impl AsyncWrite for TrackedStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
