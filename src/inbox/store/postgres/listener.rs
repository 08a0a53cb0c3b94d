//! Hears of the jobs that other processes add, by `LISTEN`. Polling covers whatever this misses.

use std::time::Duration;

use sqlx::postgres::{PgConnectOptions, PgListener};
use tokio::time::{sleep, timeout};

use super::Pools;
use crate::inbox::store::columns::token;
use crate::inbox::store::{News, PATIENCE};

const ECHO_TIMEOUT: Duration = Duration::from_secs(2);
/// After this long a silence, the connection is tested. That also keeps a firewall from forgetting
/// it.
const PING_AFTER: Duration = Duration::from_secs(30);
const AFTER_FAILURE: Duration = Duration::from_secs(2);
const AFTER_NO_ECHO: Duration = Duration::from_mins(5);

impl Pools {
    pub(crate) async fn listen(&self, channel: &str, tell: &(impl Fn(News) + Sync)) {
        loop {
            let pause = match timeout(PATIENCE, self.open_listener(channel)).await {
                Ok(Ok(Some(listener))) => {
                    tell(News::Changed);
                    relay(listener, tell).await;
                    AFTER_FAILURE
                }
                Ok(Ok(None)) => AFTER_NO_ECHO,
                Ok(Err(_)) | Err(_) => AFTER_FAILURE,
            };
            sleep(pause).await;
        }
    }

    /// `None` if notifications do not arrive, as through PgBouncer's transaction mode. The trial
    /// has a channel of its own, since a pooler would leave a server connection listening to the
    /// real one.
    async fn open_listener(&self, channel: &str) -> sqlx::Result<Option<PgListener>> {
        let options = self.dispatch.options().clone().max_connections(1);
        let pool =
            options.connect_lazy_with(PgConnectOptions::clone(&self.general.connect_options()));
        let mut listener = PgListener::connect_with(&pool).await?;
        let trial = format!("webhook_trial_{}", token());
        listener.eager_reconnect(false);
        listener.listen(&trial).await?;
        sqlx::query("SELECT pg_notify($1, '')")
            .bind(&trial)
            .execute(&self.dispatch)
            .await?;
        if timeout(ECHO_TIMEOUT, listener.recv()).await.is_err() {
            return Ok(None);
        }
        listener.listen(channel).await.map(|()| Some(listener))
    }
}

/// Returns when the connection is lost.
async fn relay(mut listener: PgListener, tell: &(impl Fn(News) + Sync)) {
    loop {
        match timeout(PING_AFTER, listener.try_recv()).await {
            Ok(Ok(Some(notification))) => tell(News::Said(notification.payload().to_owned())),
            Ok(_) => return,
            Err(_) => {
                let ping = sqlx::raw_sql("SELECT 1").execute(&mut listener);
                if !matches!(timeout(ECHO_TIMEOUT, ping).await, Ok(Ok(_))) {
                    return;
                }
            }
        }
    }
}
