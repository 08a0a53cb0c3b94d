use std::collections::HashSet;
use std::fmt;
use std::ops::Range;

use jiff::Timestamp;
use serde::Deserialize;
use serde_json::value::RawValue;
use sha2::{Digest, Sha256};

use super::Client;
use super::poll::as_webhook;
use crate::inbox::{Enqueued, Filter, Inbox, Origin};
use crate::providers::client::{ApiError, ApiErrorKind};

const PAGE_SIZE: usize = 100;
const MAX_PAGES: u32 = 10_000;
const MAX_PASSES: u32 = 5;
/// Pages in a row with nothing on them but repeats, after which the list is taken to have ended.
const MAX_BARREN_PAGES: u32 = 3;

/// Stores what Afriex lists for a span of time. See [`Client::backfill`].
#[must_use = "a backfill does nothing until `run` is awaited"]
pub struct Backfill<'a> {
    client: &'a Client,
    inbox: &'a Inbox,
    span: Range<Timestamp>,
    allows_new_account: bool,
    on_progress: Box<dyn FnMut(&BackfillProgress) + Send + 'a>,
    seen: Seen,
    state: BackfillProgress,
}

/// How far a [`Backfill`] has come.
#[derive(Debug, Clone)]
pub struct BackfillProgress {
    read: u64,
    stored: u64,
    total: Option<u64>,
    settled: bool,
}

impl BackfillProgress {
    /// How many different transactions have been read.
    pub fn read(&self) -> u64 {
        self.read
    }

    /// How many events were new to the inbox.
    pub fn stored(&self) -> u64 {
        self.stored
    }

    /// How many transactions Afriex says that the span holds.
    pub fn total(&self) -> Option<u64> {
        self.total
    }

    /// Whether the list stood still, and held as many as Afriex said. If not, run it again; that is safe.
    pub fn is_complete(&self) -> bool {
        self.settled && self.total.is_none_or(|total| self.read >= total)
    }
}

#[derive(Deserialize)]
struct Page {
    data: Vec<Box<RawValue>>,
    total: Option<u64>,
}

/// Hashes of transactions' ids, or of the bytes of an item that has none.
type Seen = HashSet<[u8; 32]>;

impl Client {
    /// Stores every transaction that Afriex lists for `span`, as a `TRANSACTION.UPDATED`.
    ///
    /// States that the inbox already has are duplicates. An item that is no proper transaction is stored too, and the
    /// worker parks it.
    ///
    /// Afriex does not say whether the span is matched against creation or last change, so start it before the oldest
    /// transaction that was open during the outage.
    ///
    /// ```no_run
    /// # use tower_webhook::{Timestamp, inbox::Inbox, providers::afriex::api::Client};
    /// # async fn example(api: Client, inbox: Inbox, since: Timestamp) -> Result<(), Box<dyn std::error::Error>> {
    /// let done = api.backfill(&inbox, since..Timestamp::now()).run().await?;
    /// println!("{} new events; complete: {}", done.stored(), done.is_complete());
    /// # Ok(()) }
    /// ```
    pub fn backfill<'a>(&'a self, inbox: &'a Inbox, span: Range<Timestamp>) -> Backfill<'a> {
        Backfill {
            client: self,
            inbox,
            span,
            allows_new_account: false,
            on_progress: Box::new(|_| {}),
            seen: Seen::new(),
            state: BackfillProgress { read: 0, stored: 0, total: None, settled: false },
        }
    }

    /// Keys and `once` marks are apart for each account, so under a wrong one everything would be booked again.
    async fn check_account(&self, inbox: &Inbox) -> Result<(), ApiError> {
        let refusal = |message| ApiError::new(ApiErrorKind::Inbox, message);
        let newest = async |filter| {
            let found = inbox.list(&filter, 1).await;
            found.map(|mut found| found.pop()).map_err(|error| refusal(format!("cannot read the inbox: {error}")))
        };
        let any = Filter::new().provider(self.scope.provider()).environment(self.scope.environment());
        if newest(any.clone().account(self.scope.account().unwrap_or_default())).await?.is_none()
            && let Some(other) = newest(any).await?
        {
            let (ours, theirs) = (&self.scope, other.scope());
            return Err(refusal(format!("the inbox has events of {theirs} but none of {ours}; is the account right?")));
        }
        Ok(())
    }
}

impl<'a> Backfill<'a> {
    /// Lets it store the first events of the client's account beside those of others.
    pub fn allow_new_account(self) -> Self {
        Self { allows_new_account: true, ..self }
    }

    /// Calls `hook` after each page.
    pub fn on_progress(self, hook: impl FnMut(&BackfillProgress) + Send + 'a) -> Self {
        Self { on_progress: Box::new(hook), ..self }
    }

    /// Reads the list and stores it.
    ///
    /// # Errors
    ///
    /// If a page cannot be had or stored. The pages before it stay stored. Also if the inbox has events under other
    /// accounts and none under the client's, unless that is [allowed](Self::allow_new_account).
    pub async fn run(mut self) -> Result<BackfillProgress, ApiError> {
        if !self.allows_new_account {
            self.client.check_account(self.inbox).await?;
        }
        // Pages are cut by offset, so an item that leaves the list hides another. Only a second look shows that.
        for _ in 0..MAX_PASSES {
            let known = self.seen.len();
            let pages = self.pass().await?;
            self.state.settled = pages == 1 || self.seen.len() == known;
            if self.state.settled {
                break;
            }
        }
        if !self.state.is_complete() {
            let BackfillProgress { read, total, .. } = self.state;
            tracing::warn!(read, total, "the backfill may have missed transactions; run it again");
        }
        Ok(self.state)
    }

    /// Reads the list once, and returns the number of pages.
    async fn pass(&mut self) -> Result<u32, ApiError> {
        let mut in_pass = Seen::new();
        let mut barren = 0;
        for number in 0..MAX_PAGES {
            let Page { data, total } = self.fetch(number).await?;
            let known = in_pass.len();
            in_pass.extend(self.store(&data).await?);
            // An empty page may count nothing, so within a pass the total only rises.
            self.state.total = if number == 0 { total.or(self.state.total) } else { total.max(self.state.total) };
            (self.on_progress)(&self.state);

            barren = if in_pass.len() == known { barren + 1 } else { 0 };
            let has_all = self.state.total.map_or(data.is_empty(), |total| in_pass.len() as u64 >= total);
            if (has_all && data.len() < PAGE_SIZE) || barren == MAX_BARREN_PAGES {
                return Ok(number + 1);
            }
        }
        Err(ApiError::new(ApiErrorKind::TooLarge, format!("the list has over {MAX_PAGES} pages; use a shorter span")))
    }

    fn fetch(&self, number: u32) -> impl Future<Output = Result<Page, ApiError>> + use<'a> {
        let (client, Range { start, end }) = (self.client, &self.span);
        let [page, limit, from, to] =
            [number.to_string(), PAGE_SIZE.to_string(), format!("{start:.3}"), format!("{end:.3}")];
        async move {
            let query = [("page", &*page), ("limit", &limit), ("fromDate", &from), ("toDate", &to)];
            client.transport.get(&["api", "v1", "transaction"], &query).await
        }
    }

    async fn store(&mut self, items: &[Box<RawValue>]) -> Result<Seen, ApiError> {
        let mut ids = Seen::new();
        let mut events = Vec::new();
        for item in items {
            let payload = as_webhook(item);
            ids.insert(Sha256::digest(&*payload.text("/data/transactionId").unwrap_or(item.get().into())).into());
            events.push(self.client.event(payload).with_origin(Origin::Backfill));
        }
        let outcomes = self.inbox.enqueue_all(events).await;
        let outcomes =
            outcomes.map_err(|error| ApiError::new(ApiErrorKind::Inbox, format!("cannot store a page: {error}")))?;
        self.seen.extend(&ids);
        self.state.read = self.seen.len() as u64;
        self.state.stored += outcomes.iter().filter(|outcome| **outcome != Enqueued::Duplicate).count() as u64;
        Ok(ids)
    }
}

impl fmt::Debug for Backfill<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Backfill").field("client", self.client).field("span", &self.span).finish_non_exhaustive()
    }
}
