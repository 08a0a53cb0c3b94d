use std::collections::HashSet;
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

/// How far a [`Client::backfill`] has come.
#[derive(Debug, Clone, Default)]
pub struct Backfill {
    read: u64,
    stored: u64,
    total: Option<u64>,
    settled: bool,
}

impl Backfill {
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
    /// worker parks it. `progress` is called after each page.
    ///
    /// Afriex does not say whether the span is matched against creation or last change, so start it before the oldest
    /// transaction that was open during the outage.
    ///
    /// # Errors
    ///
    /// If a page cannot be had or stored. The pages before it stay stored. Also if the inbox has events under
    /// other accounts and none under the client's, unless it is a [`new_account`](Self::new_account).
    pub async fn backfill(
        &self,
        inbox: &Inbox,
        span: Range<Timestamp>,
        progress: impl FnMut(&Backfill),
    ) -> Result<Backfill, ApiError> {
        if !self.is_new_account {
            self.check_account(inbox).await?;
        }
        let mut run = Run { client: self, inbox, span, progress, seen: Seen::new(), state: Backfill::default() };
        // Pages are cut by offset, so an item that leaves the list hides another. Only a second look shows that.
        for _ in 0..MAX_PASSES {
            let known = run.seen.len();
            let pages = run.pass().await?;
            run.state.settled = pages == 1 || run.seen.len() == known;
            if run.state.settled {
                break;
            }
        }
        if !run.state.is_complete() {
            let Backfill { read, total, .. } = run.state;
            tracing::warn!(read, total, "the backfill may have missed transactions; run it again");
        }
        Ok(run.state)
    }

    /// Lets a backfill store the first events of this account beside those of others.
    pub fn new_account(self) -> Self {
        Self { is_new_account: true, ..self }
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

struct Run<'a, F> {
    client: &'a Client,
    inbox: &'a Inbox,
    span: Range<Timestamp>,
    progress: F,
    seen: Seen,
    state: Backfill,
}

impl<F: FnMut(&Backfill)> Run<'_, F> {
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
            (self.progress)(&self.state);

            barren = if in_pass.len() == known { barren + 1 } else { 0 };
            let has_all = self.state.total.map_or(data.is_empty(), |total| in_pass.len() as u64 >= total);
            if (has_all && data.len() < PAGE_SIZE) || barren == MAX_BARREN_PAGES {
                return Ok(number + 1);
            }
        }
        Err(ApiError::new(ApiErrorKind::TooLarge, format!("the list has over {MAX_PAGES} pages; use a shorter span")))
    }

    fn fetch(&self, number: u32) -> impl Future<Output = Result<Page, ApiError>> + use<'_, F> {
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
