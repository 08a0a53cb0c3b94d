//! An HTTP server that strangers cannot shut with idle or half-sent connections.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{self, JoinSet};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::connection::{self, ConnectionActivity};
use super::limits::{ServerLimits, default_connection_limit};

/// Longer than the limits on a request's head, its upload, its verification and its commit, all
/// together.
const GRACE: Duration = Duration::from_secs(30);
/// At the limit, a connection that has kept the server waiting for this long gives way to a new
/// one.
const EVICT_AFTER: Duration = Duration::from_millis(500);
const WARN_EVERY: Duration = Duration::from_secs(10);

struct Server {
    app: Router,
    limits: ServerLimits,
    stop: CancellationToken,
    connections: JoinSet<()>,
    activities: HashMap<task::Id, (Arc<ConnectionActivity>, task::AbortHandle)>,
    next_warning: Instant,
}

/// Serves until `stop` is cancelled, and then answers the requests that have begun.
pub(crate) async fn serve(
    listener: TcpListener,
    app: Router,
    limits: ServerLimits,
    stop: CancellationToken,
) {
    let limit = limits
        .max_connections
        .map_or_else(default_connection_limit, |limit| limit.get());
    let (connections, activities) = Default::default();
    let mut server = Server {
        app,
        limits,
        stop: stop.clone(),
        connections,
        activities,
        next_warning: Instant::now(),
    };
    let accept = async {
        loop {
            match listener.accept().await {
                Ok((stream, peer)) => {
                    server.make_room(limit).await;
                    server.spawn(stream, peer);
                }
                Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    server.warn(format!("cannot accept a connection: {error}"));
                    server.evict_idlest();
                    sleep(Duration::from_millis(10)).await;
                }
            }
        }
    };
    stop.run_until_cancelled(accept).await;
    close(listener)
        .take(limit)
        .for_each(|(stream, peer)| server.spawn(stream, peer));
    let _ = timeout(GRACE, async {
        while server.connections.join_next().await.is_some() {}
    })
    .await;
}

/// The connections that the system has accepted already, and would reset with the listener.
fn close(listener: TcpListener) -> impl Iterator<Item = (TcpStream, SocketAddr)> {
    let listener = listener.into_std().ok();
    std::iter::from_fn(move || {
        let (stream, peer) = listener.as_ref()?.accept().ok()?;
        stream.set_nonblocking(true).ok()?;
        Some((TcpStream::from_std(stream).ok()?, peer))
    })
}

impl Server {
    fn spawn(&mut self, stream: TcpStream, peer: SocketAddr) {
        let activity = Arc::new(ConnectionActivity::new());
        let serve = connection::serve(
            stream,
            peer,
            self.app.clone(),
            activity.clone(),
            self.limits,
            self.stop.clone(),
        );
        let task = self.connections.spawn(serve);
        self.activities.insert(task.id(), (activity, task));
    }

    async fn make_room(&mut self, limit: usize) {
        loop {
            while let Some(ended) = self.connections.try_join_next_with_id() {
                self.forget(ended);
            }
            if self.connections.len() < limit {
                return;
            }
            self.warn(format!(
                "all {limit} connections are in use; those that keep the server waiting are closed"
            ));
            self.evict_idlest();
            if let Ok(Some(ended)) =
                timeout(EVICT_AFTER / 10, self.connections.join_next_with_id()).await
            {
                self.forget(ended);
            }
        }
    }

    fn forget(&mut self, ended: Result<(task::Id, ()), task::JoinError>) {
        self.activities
            .remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
    }

    fn evict_idlest(&self) {
        let waiting = self
            .activities
            .values()
            .filter_map(|(activity, task)| Some((activity.waiting_since()?, task)));
        if let Some((_, task)) = waiting
            .min_by_key(|(since, _)| *since)
            .filter(|(since, _)| since.elapsed() >= EVICT_AFTER)
        {
            task.abort();
        }
    }

    fn warn(&mut self, message: String) {
        if Instant::now() >= self.next_warning {
            self.next_warning = Instant::now() + WARN_EVERY;
            tracing::warn!("{message}");
        }
    }
}
