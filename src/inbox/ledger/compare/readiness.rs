//! Whether the stored payments hold all that the stored events say, and why else there may be no
//! comparison.

use std::collections::BTreeSet;
use std::time::Duration;
use std::{fmt, io};

use tokio::time::{Instant, sleep};

use crate::delivery::Scope;
use crate::inbox::admin::BATCH;
use crate::inbox::consumers::Feed;
use crate::inbox::ledger::consumer::reader;
use crate::inbox::store::{Queue, rows, statements};
use crate::inbox::{Error, EventId, Inbox};

/// How long a reader that runs elsewhere may make no progress.
const PATIENCE: Duration = Duration::from_secs(3);
/// A reader that has died holds its jobs for less than this.
const PATIENCE_FOR_LEASES: Duration = Duration::from_secs(15);
const LOOK_EVERY: Duration = Duration::from_millis(100);

statements! {
    fn last_event_id() -> EventId;
    fn unread_events(queue: Queue, last: EventId, limit: usize) -> Unread;
}

rows! {
    /// The front of a backlog. As that is read, this moves on to later events, and in the end it
    /// shrinks.
    #[derive(Default)]
    struct Unread {
        count: u64,
        furthest: Option<EventId>,
    }
}

/// Who is to read the events that wait.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reader {
    Another,
    ThisProcessToo,
}

/// Whether a consumer of payments has this scope's events read.
pub(super) async fn has_payments(inbox: &Inbox, scope: &Scope) -> Result<bool, Error> {
    let (routing, _) = inbox.0.router.read(inbox.db()).await?;
    Ok(routing
        .subscriptions_of(&Feed::reader())
        .any(|own| own.has_scope(scope) && !own.events.is_empty()))
}

/// Returns once the events that have been stored so far have been read.
pub(super) async fn await_reading(
    inbox: &Inbox,
    scope: &Scope,
    by: Reader,
) -> Result<(), CompareError> {
    let Some(last) = inbox.db().read(last_event_id()).await?.pop() else {
        return Ok(());
    };
    let (mut fewest, mut reached, mut progressed_at) = (u64::MAX, None, Instant::now());
    let patience = if by == Reader::Another {
        PATIENCE
    } else {
        PATIENCE_FOR_LEASES
    };
    loop {
        let (routing, _) = inbox.0.router.read(inbox.db()).await?;
        let queue = Queue::of(&Feed::reader(), scope);
        let Unread { count, furthest } = inbox
            .db()
            .browse(unread_events(queue, last, BATCH))
            .await?
            .pop()
            .unwrap_or_default();
        // A reader that is catching up has yet to be given its jobs.
        if count == 0 && !routing.is_catching_up(&Feed::reader()) {
            return Ok(());
        } else if count < fewest || furthest > reached {
            (fewest, reached, progressed_at) = (count, furthest.max(reached), Instant::now());
        } else if progressed_at.elapsed() > patience {
            return Err(CompareError::Unread);
        }
        if by == Reader::ThisProcessToo {
            // This process may lack the mappings of other providers.
            let reader = reader(
                inbox,
                scope.environment(),
                BTreeSet::from([scope.provider().to_owned()]),
            );
            Box::pin(reader.only_for(scope.provider()).run_until_idle()).await?;
        }
        sleep(LOOK_EVERY).await;
    }
}

/// Why there is no comparison.
#[derive(Debug)]
pub(crate) enum CompareError {
    NoPayments(Scope),
    NoMapping(String),
    Unread,
    Inbox(Error),
    Spill(io::Error),
}

impl From<Error> for CompareError {
    fn from(error: Error) -> Self {
        Self::Inbox(error)
    }
}

impl From<io::Error> for CompareError {
    fn from(error: io::Error) -> Self {
        Self::Spill(error)
    }
}

impl fmt::Display for CompareError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoPayments(scope) => write!(
                f,
                "no consumer of payments reads the events of {scope}, so the inbox has no payments to compare; \
                 start one, such as a destination with `payments = true`"
            ),
            Self::NoMapping(problem) => write!(f, "cannot read the provider's payments: {problem}"),
            Self::Unread => f.write_str(
                "stored events still wait to be read into payments; run the consumer of payments, and then this again",
            ),
            Self::Inbox(error) => write!(f, "cannot use the inbox: {error}"),
            Self::Spill(error) => write!(f, "cannot use a temporary file: {error}"),
        }
    }
}
