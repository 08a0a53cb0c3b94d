//! Reads a client's lists whole, repeating each until a pass finds nothing new. A backfill and a
//! comparison share this.

use std::collections::HashSet;
use std::fmt::Display;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;

use jiff::Timestamp;

use super::{AnyClient, Contents, Fetched, ListedItem, Listing};
use crate::delivery::{EventKey, Scope};
use crate::inbox::{
    Aim, CompareError, Comparer, Comparison, Discrepancy, Enqueued, Filter, Inbox, Listed,
    NewEvent, Observer, SpillMap,
};
use crate::providers::api::{ApiError, ApiErrorKind};

const MAX_PASSES: u32 = 5;
/// A dry run remembers this many event keys, in case two items have one.
const MAX_FORESEEN: usize = 100_000;

/// How far a [`Backfill`](super::Backfill) or a [`Compare`](super::Compare) has come.
#[derive(Debug, Clone)]
pub struct BackfillProgress {
    read: u64,
    stored: u64,
    compared: u64,
    total: Option<u64>,
    settled: bool,
    is_cut_short: bool,
    pub(super) comparison: Option<Comparison>,
    pub(super) has_payments: bool,
}

impl BackfillProgress {
    const UNREAD: Self = Self {
        read: 0,
        stored: 0,
        compared: 0,
        total: None,
        settled: false,
        is_cut_short: false,
        comparison: None,
        has_payments: false,
    };

    /// The progress of two lists together. A surplus in one does not make up for a shortfall in the
    /// other.
    fn and(&self, other: &Self) -> Self {
        Self {
            read: self.read + other.read,
            stored: self.stored + other.stored,
            total: self
                .total
                .zip(other.total)
                .map(|(ours, theirs)| ours.saturating_add(theirs)),
            settled: self.is_complete() && other.is_complete(),
            ..Self::UNREAD
        }
    }

    /// How many different transactions have been read.
    pub fn read(&self) -> u64 {
        self.read
    }

    /// How many events were new to the inbox.
    pub fn stored(&self) -> u64 {
        self.stored
    }

    /// How many payments have been compared, which begins once the lists have been read.
    pub fn compared(&self) -> u64 {
        self.compared
    }

    /// How many transactions the provider says that the span holds.
    pub fn total(&self) -> Option<u64> {
        self.total
    }

    /// Whether the list stopped changing while it was read, and held as many transactions as the
    /// provider said.
    ///
    /// A run succeeds only if so.
    pub fn is_complete(&self) -> bool {
        self.settled && !self.is_cut_short && self.total.is_none_or(|total| self.read >= total)
    }

    /// What still differs at the end of a backfill. `None` after a dry run, or if the provider's
    /// payments are not mapped.
    pub fn comparison(&self) -> Option<&Comparison> {
        self.comparison.as_ref()
    }

    /// Whether that comparison was with the inbox's payments.
    ///
    /// An inbox with no consumer of payments has none. Each item is then compared with its stored
    /// event, which shows a wrong amount or status, but gives no totals and no payment that the
    /// provider lacks.
    pub fn has_payments(&self) -> bool {
        self.has_payments
    }
}

/// What becomes of the items that stand in for webhooks.
pub(super) enum Storing {
    Nothing,
    /// A dry run, with the keys of the events that would have been stored.
    Foreseen(HashSet<EventKey>),
    Events,
}

pub(super) struct Hooks<'a> {
    pub(super) on_progress: Box<dyn FnMut(&BackfillProgress) + Send + 'a>,
    pub(super) on_difference: Box<dyn FnMut(&Discrepancy) + Send + 'a>,
    /// The combined progress of the lists that are finished.
    earlier: BackfillProgress,
}

pub(super) struct Reading<'a> {
    pub(super) client: AnyClient,
    pub(super) inbox: &'a Inbox,
    pub(super) span: Range<Timestamp>,
    pub(super) storing: Storing,
    pub(super) hooks: Hooks<'a>,
}

impl<'a> Reading<'a> {
    pub(super) fn new(
        client: AnyClient,
        inbox: &'a Inbox,
        span: Range<Timestamp>,
        storing: Storing,
    ) -> Self {
        let earlier = BackfillProgress {
            total: Some(0),
            settled: true,
            ..BackfillProgress::UNREAD
        };
        let hooks = Hooks {
            on_progress: Box::new(|_| {}),
            on_difference: Box::new(|_| {}),
            earlier,
        };
        Self {
            client,
            inbox,
            span,
            storing,
            hooks,
        }
    }

    pub(super) async fn run(mut self) -> Result<BackfillProgress, ApiError> {
        let (client, mut listings) = (self.client.clone(), self.client.listings(&self.span));
        let aim = match self.storing {
            Storing::Nothing => Some(Aim::Look),
            Storing::Foreseen(_) => None,
            Storing::Events => Some(Aim::Mend),
        };
        listings
            .retain(|listing| aim != Some(Aim::Look) || listing.contents() != Contents::History);
        if listings.is_empty() {
            return Err(ApiError::new(
                ApiErrorKind::Rejected,
                "this provider's API has no list of payments",
            ));
        }
        let kinds = listings
            .iter()
            .flat_map(|listing| match listing.contents() {
                Contents::States(kinds) => kinds,
                Contents::History => &[],
            });
        let kinds: Vec<_> = kinds.copied().collect();
        let mut comparer = match aim.filter(|_| !kinds.is_empty()) {
            Some(aim) => Box::pin(Comparer::begin(self.inbox, &client.scope, aim, &client))
                .await
                .map_err(failed)?,
            None => None,
        };

        for listing in &listings {
            let progress = self.read_list(listing, comparer.as_mut()).await?;
            self.hooks.earlier = self.hooks.earlier.and(&progress);
        }
        if !self.hooks.earlier.is_complete() {
            let BackfillProgress { read, stored, .. } = self.hooks.earlier;
            let stored = if aim == Some(Aim::Look) {
                String::new()
            } else {
                format!(", {stored} new events")
            };
            let message = format!(
                "the list changed or fell short while it was read ({read} transactions{stored})"
            );
            return Err(ApiError::new(
                ApiErrorKind::Incomplete,
                message + "; run this again",
            ));
        }
        check_reach(
            listings
                .iter()
                .filter(|listing| listing.contents() != Contents::History),
        )?;
        if let Some(comparer) = comparer {
            self.hooks.earlier.has_payments = comparer.has_payments();
            let comparison = Box::pin(comparer.finish(self.span, &kinds, &mut self.hooks))
                .await
                .map_err(failed)?;
            self.hooks.earlier.comparison = Some(comparison);
        }
        // Payments have been mended by now, but handlers of events still lack the oldest.
        check_reach(listings.iter()).map(|()| self.hooks.earlier)
    }

    async fn read_list(
        &mut self,
        listing: &Listing,
        mut comparer: Option<&mut Comparer<'_>>,
    ) -> Result<BackfillProgress, ApiError> {
        let (mut progress, mut seen) = (BackfillProgress::UNREAD, SpillMap::new());
        for _ in 0..MAX_PASSES {
            let (known, mut pass) = (seen.len(), listing.pass());
            while let Some(items) = pass.next().await? {
                progress.stored +=
                    Box::pin(self.take(listing, items, &mut seen, comparer.as_deref_mut())).await?;
                (progress.read, progress.total) = (seen.len(), pass.total().or(progress.total));
                (self.hooks.on_progress)(&self.hooks.earlier.and(&progress));
            }
            progress.is_cut_short |= pass.is_cut_short();
            progress.settled = !pass.may_have_shifted() || seen.len() == known;
            if progress.settled {
                break;
            }
        }
        Ok(progress)
    }

    /// Compares and stores those of a page's items that are new or have changed. Returns how many
    /// events were new.
    async fn take(
        &mut self,
        listing: &Listing,
        items: Vec<ListedItem>,
        seen: &mut SpillMap,
        comparer: Option<&mut Comparer<'_>>,
    ) -> Result<u64, ApiError> {
        let mut comparer = comparer.filter(|_| listing.contents() != Contents::History);
        let mut fresh = Vec::new();
        for ListedItem {
            id,
            mut asked_at,
            events,
        } in items
        {
            let content = fingerprint(&events);
            let before = seen
                .insert(&id, content)
                .map_err(|error| failed(error.into()))?;
            if before == Some(content) {
                continue;
            }
            if let Some(comparer) = &mut comparer {
                asked_at = if before.is_some() {
                    asked_at.max(comparer.began())
                } else {
                    comparer.began()
                };
            }
            for one in events {
                let one = Box::pin(one.unless_stored(self.inbox, &self.client.scope)).await;
                let one = one.map_err(|error| {
                    refusal(format_args!("cannot read the stored events: {error}"))
                })?;
                fresh.push(Listed {
                    is_readable: one.is_readable(),
                    event: listing.event(one, asked_at),
                    asked_at,
                });
            }
        }
        if let Some(comparer) = comparer {
            comparer
                .add(&fresh, &mut self.hooks)
                .await
                .map_err(failed)?;
        }
        let events = fresh
            .into_iter()
            .filter(Listed::has_webhook)
            .map(|item| item.event);
        self.store(events.collect())
            .await
            .map_err(|error| refusal(format_args!("cannot store a page: {error}")))
    }

    async fn store(&mut self, events: Vec<NewEvent>) -> Result<u64, crate::inbox::Error> {
        match &mut self.storing {
            Storing::Nothing => Ok(0),
            Storing::Foreseen(foreseen) => {
                if foreseen.len() > MAX_FORESEEN {
                    foreseen.clear();
                }
                let mut count = 0;
                for event in &events {
                    count += u64::from(self.inbox.would_store(event, foreseen).await?);
                }
                Ok(count)
            }
            Storing::Events => {
                let outcomes = self.inbox.enqueue_all(events).await?;
                Ok(outcomes
                    .iter()
                    .filter(|outcome| **outcome != Enqueued::Duplicate)
                    .count() as u64)
            }
        }
    }
}

impl Observer for Hooks<'_> {
    fn differs(&mut self, discrepancy: &Discrepancy) {
        (self.on_difference)(discrepancy);
    }

    fn has_stored(&mut self, events: u64) {
        self.earlier.stored += events;
    }

    fn has_compared(&mut self, payments: u64) {
        self.earlier.compared = payments;
        (self.on_progress)(&self.earlier);
    }
}

fn fingerprint(events: &[Fetched]) -> u64 {
    let mut hasher = DefaultHasher::new();
    events
        .iter()
        .for_each(|event| event.payload().body().hash(&mut hasher));
    hasher.finish()
}

fn check_reach<'a>(mut listings: impl Iterator<Item = &'a Listing>) -> Result<(), ApiError> {
    let Some(oldest) = listings.find_map(Listing::kept_since) else {
        return Ok(());
    };
    let message = format!(
        "the provider keeps no events from before {oldest:.0}, so only the later ones were read"
    );
    Err(ApiError::new(ApiErrorKind::Incomplete, message))
}

/// Refuses an account that is new to the inbox while others have events. Event keys and `once`
/// marks are kept for each account, so under a wrong account every payment would be booked again.
pub(super) async fn check_account(inbox: &Inbox, ours: &Scope) -> Result<(), ApiError> {
    let newest = async |filter| {
        let found = inbox.list(&filter, 1).await;
        found
            .map(|mut found| found.pop())
            .map_err(|error| refusal(format_args!("cannot read the inbox: {error}")))
    };
    let any = Filter::new()
        .provider(ours.provider())
        .environment(ours.environment());
    if newest(any.clone().account(ours.account().unwrap_or_default()))
        .await?
        .is_none()
        && let Some(other) = newest(any).await?
    {
        let theirs = other.scope();
        return Err(refusal(format_args!(
            "the inbox has events of {theirs} but none of {ours}; is the account right?"
        )));
    }
    Ok(())
}

fn refusal(message: impl Display) -> ApiError {
    ApiError::new(ApiErrorKind::Inbox, message.to_string())
}

fn failed(error: CompareError) -> ApiError {
    let kind = if matches!(error, CompareError::Unread) {
        ApiErrorKind::Incomplete
    } else {
        ApiErrorKind::Inbox
    };
    ApiError::new(kind, error.to_string())
}
