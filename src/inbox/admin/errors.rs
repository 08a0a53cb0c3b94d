//! Groups failed jobs by their errors. Groups are computed on demand, so they hold no data that
//! would need erasing.

use std::collections::HashMap;

use jiff::Timestamp;

use super::{BATCH, Scan, ScanOrder};
use crate::inbox::{Error, ErrorGroupId, Filter, Inbox, Record, State};

/// The search for the groups' first failures reads at most this many times the limit.
const FIRST_FAILURE_REACH: usize = 20;

/// The unfinished jobs whose last errors differ only in ids and numbers. An HTTP status, and the
/// start of a destination's answer, tell groups apart.
#[derive(Debug, Clone)]
pub struct ErrorGroup {
    pattern: String,
    jobs: HashMap<State, u64>,
    newest: Record,
    first_failure: Record,
    last_failed_at: Option<Timestamp>,
    is_first_known: bool,
    is_capped: bool,
}

impl ErrorGroup {
    fn include(&mut self, record: &Record) {
        self.last_failed_at = self.last_failed_at.max(record.failed_at());

        if (record.first_failed_at(), record.id())
            < (
                self.first_failure.first_failed_at(),
                self.first_failure.id(),
            )
        {
            self.first_failure = record.clone();
        }
    }

    /// The group's id, to pass to [`Filter::error_group`].
    pub fn id(&self) -> ErrorGroupId {
        ErrorGroupId::of_pattern(&self.pattern)
    }

    /// The error and the start of the answer, with `#` for each word that has a digit, other than a
    /// status.
    pub fn pattern(&self) -> &str {
        &self.pattern
    }

    /// How many jobs the group has: at least this many, if it [is capped](Self::is_capped).
    pub fn total(&self) -> u64 {
        self.jobs.values().sum()
    }

    /// Whether there were more failures than the limit, so that the group may have more jobs than
    /// were counted.
    pub fn is_capped(&self) -> bool {
        self.is_capped
    }

    /// How many of the group's jobs are in `state`.
    pub fn jobs(&self, state: State) -> u64 {
        self.jobs.get(&state).copied().unwrap_or_default()
    }

    /// The event that was received last.
    pub(crate) fn newest(&self) -> &Record {
        &self.newest
    }

    /// The job that [failed first](Record::first_failed_at).
    pub fn first_failure(&self) -> &Record {
        &self.first_failure
    }

    /// When that job first failed.
    pub(crate) fn first_failed_at(&self) -> Timestamp {
        self.first_failure.first_failed_at().unwrap_or_default()
    }

    /// When one of the counted jobs last failed.
    pub(crate) fn last_failed_at(&self) -> Timestamp {
        self.last_failed_at.unwrap_or_default()
    }

    /// False if there were too many failures to find the group's [first](Self::first_failure), so
    /// that earlier ones may exist.
    pub fn is_first_known(&self) -> bool {
        self.is_first_known
    }
}

/// The result of [`Inbox::errors`].
///
/// ```
/// use tower_webhook::inbox::{Error, ErrorGroups, Filter, Inbox};
///
/// async fn print_errors(inbox: &Inbox) -> Result<(), Error> {
///     let errors: ErrorGroups = inbox.errors(&Filter::new().retrying(), 2000).await?;
///     for group in errors.groups() {
///         let more = if group.is_capped() { "+" } else { "" };
///         println!("{}{more} {}", group.total(), group.pattern());
///         if group.is_first_known() {
///             println!("  first: event {}", group.first_failure().id());
///         }
///     }
///     Ok(())
/// }
/// ```
#[derive(Debug, Clone)]
pub struct ErrorGroups {
    groups: Vec<ErrorGroup>,
    is_complete: bool,
}

impl ErrorGroups {
    /// The groups, largest first.
    pub fn groups(&self) -> &[ErrorGroup] {
        &self.groups
    }

    /// False if older failures lie beyond the limit, so that there may be more groups, and larger
    /// ones.
    pub fn is_complete(&self) -> bool {
        self.is_complete
    }
}

impl Inbox {
    /// Groups the newest `limit` unfinished jobs that have failed, among those that the filter
    /// chooses. Where there are more, it looks for each group's first failure among the oldest, up
    /// to 20 times as many.
    ///
    /// ```
    /// use tower_webhook::inbox::{Error, Filter, Inbox};
    ///
    /// async fn retry_the_commonest(inbox: &Inbox) -> Result<(), Error> {
    ///     if let Some(group) = inbox.errors(&Filter::new(), 2000).await?.groups().first() {
    ///         inbox.retry(&Filter::new().error_group(group.id())).await?;
    ///     }
    ///     Ok(())
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// The same as [`list`](Self::list).
    pub async fn errors(&self, filter: &Filter, limit: usize) -> Result<ErrorGroups, Error> {
        let (filter, mut failures) = (filter.clone().failing(), Vec::new());
        let mut scan = Scan::new(self.db(), &filter, ScanOrder::NewestFirst, limit).await?;
        while failures.len() <= limit && !scan.is_over() {
            failures.extend(
                scan.step()
                    .await?
                    .iter()
                    .flat_map(|found| found.records(&filter)),
            );
        }
        let is_complete = failures.len() <= limit;
        let mut groups = HashMap::<String, ErrorGroup>::new();
        let pattern = |job: &Record| {
            ErrorGroupId::pattern_of(job.last_error().unwrap_or_default(), job.last_answer())
        };
        for record in failures.iter().take(limit) {
            let group = groups
                .entry(pattern(record))
                .or_insert_with_key(|pattern| ErrorGroup {
                    pattern: pattern.clone(),
                    jobs: HashMap::new(),
                    newest: record.clone(),
                    first_failure: record.clone(),
                    last_failed_at: None,
                    is_first_known: is_complete,
                    is_capped: !is_complete,
                });
            *group.jobs.entry(record.state()).or_default() += 1;
            group.include(record);
        }
        let mut scan = Scan::new(self.db(), &filter, ScanOrder::OldestFirst, BATCH).await?;
        let mut reach = limit.saturating_mul(FIRST_FAILURE_REACH);
        while reach > 0 && !scan.is_over() && groups.values().any(|group| !group.is_first_known) {
            let mut reached = None;
            for record in scan
                .step()
                .await?
                .iter()
                .flat_map(|found| found.records(&filter))
            {
                (reach, reached) = (reach.saturating_sub(1), Some(record.received_at()));
                groups
                    .entry(pattern(&record))
                    .and_modify(|group| group.include(&record));
            }
            // A job cannot have failed before its event came, so no later event's did so earlier.
            for group in groups.values_mut() {
                group.is_first_known |= scan.is_over() || reached > Some(group.first_failed_at());
            }
        }
        let mut groups: Vec<_> = groups.into_values().collect();
        groups.sort_by_key(|group| std::cmp::Reverse((group.total(), group.newest.id())));
        Ok(ErrorGroups {
            groups,
            is_complete,
        })
    }
}
