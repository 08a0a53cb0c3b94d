use std::sync::Arc;
use std::time::Duration;

use super::db::{CENTURY, Db, IfMissing};
use super::writer::{Limits, Writer};
use super::{Error, Inbox, Pool, Shared, schema};

/// Settings for an [`Inbox`].
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct InboxBuilder {
    limits: Limits,
    setup: Setup,
}

#[derive(Debug, Clone, Copy, Default)]
enum Setup {
    #[default]
    Migrate,
    CheckOnly,
}

impl InboxBuilder {
    /// Sets how long a delivery waits for its commit before it is answered 503. The default is 4 s.
    pub fn commit_timeout(mut self, timeout: Duration) -> Self {
        self.limits.timeout = timeout.min(CENTURY);
        self
    }

    /// Sets how many events may wait for a commit; any more are answered 503 at once. The default is 4,096.
    ///
    /// Whatever their number, their bodies take at most 256 MiB, beside the server's copies while senders wait.
    pub fn max_pending(mut self, events: usize) -> Self {
        self.limits.events = events;
        self
    }

    /// Uses only an inbox that is there and up to date: no file is created and no table changed.
    pub fn existing_only(self) -> Self {
        Self { setup: Setup::CheckOnly, ..self }
    }

    /// See [`Inbox::connect`].
    pub async fn connect(self, url: &str) -> Result<Inbox, Error> {
        let if_missing = match self.setup {
            Setup::Migrate => IfMissing::Create,
            Setup::CheckOnly => IfMissing::Fail,
        };
        self.start(Db::connect(url, if_missing).await?).await
    }

    /// See [`Inbox::connect_pool`].
    pub async fn connect_pool(self, pool: impl Pool) -> Result<Inbox, Error> {
        self.start(pool.into_db()).await
    }

    async fn start(self, db: Db) -> Result<Inbox, Error> {
        db.check_encoding().await?;
        let id = match self.setup {
            Setup::Migrate => schema::migrate(&db).await?,
            Setup::CheckOnly => schema::check(&db).await?,
        };
        db.note_files().await?;
        let bell = tokio::sync::watch::Sender::new(());
        let writer = Writer::spawn(db.clone(), self.limits, bell.clone());
        Ok(Inbox(Arc::new(Shared { db, id, writer, bell })))
    }
}
