//! Groups failed jobs by their errors. Groups are computed on demand, so they hold no data that would need erasing.

use std::collections::HashMap;
use std::fmt;
use std::str::FromStr;

use jiff::Timestamp;
use sha2::{Digest, Sha256};

use crate::inbox::admin::{BATCH, Scan, ScanOrder};
use crate::inbox::record::StoredJob;
use crate::inbox::{Error, Filter, Inbox, Record, State};

/// How many characters of a destination's answer tell groups apart.
const ANSWER_START: usize = 100;
/// The search for the groups' first failures reads at most this many times the limit.
const FIRST_FAILURE_REACH: usize = 20;
const BEFORE_STATUS: [&str; 7] = ["answered", "code", "http", "returned", "status", "status_code", "statuscode"];

/// Identifies a group of errors that differ only in their ids and numbers. Ids may change between releases.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct ErrorGroupId([u8; 6]);

impl ErrorGroupId {
    pub(crate) fn of(job: &StoredJob) -> Self {
        Self::of_pattern(&ErrorGroup::pattern_of(job.last_error.as_deref().unwrap_or_default(), job.answer.as_deref()))
    }

    fn of_pattern(pattern: &str) -> Self {
        let hash = Sha256::digest(pattern);
        Self(std::array::from_fn(|index| hash[index]))
    }
}

/// Twelve hex digits.
impl fmt::Display for ErrorGroupId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&const_hex::encode(self.0))
    }
}

impl FromStr for ErrorGroupId {
    type Err = Error;

    /// Parses the text that `Display` writes.
    ///
    /// # Errors
    ///
    /// [`Config`](crate::inbox::ErrorKind::Config) if the text is not twelve hex digits.
    fn from_str(text: &str) -> Result<Self, Error> {
        const_hex::decode_to_array(text)
            .map(Self)
            .map_err(|_| Error::config("an error group's id is twelve hex digits"))
    }
}

/// The unfinished jobs whose last errors differ only in ids and numbers. An HTTP status, and the start of a
/// destination's answer, tell groups apart.
#[derive(Debug, Clone)]
pub struct ErrorGroup {
    pattern: String,
    jobs: HashMap<State, u64>,
    oldest: Record,
    newest: Record,
    first_failure: Record,
    last_failed_at: Option<Timestamp>,
    is_first_known: bool,
    is_capped: bool,
}

impl ErrorGroup {
    /// The [pattern](Self::pattern) of the group that this error and [answer](Record::last_answer) belong to.
    pub fn pattern_of(error: &str, answer: Option<&[u8]>) -> String {
        let answer = String::from_utf8_lossy(answer.unwrap_or_default());
        let answer = pattern(&answer.split_whitespace().collect::<Vec<_>>().join(" "));
        let start: String = answer.chars().take(ANSWER_START).collect();
        if start.is_empty() { pattern(error) } else { format!("{}: {start}", pattern(error)) }
    }

    fn include(&mut self, record: &Record) {
        self.last_failed_at = self.last_failed_at.max(record.failed_at());
        if record.id() < self.oldest.id() {
            self.oldest = record.clone();
        }
        if (record.first_failed_at(), record.id()) < (self.first_failure.first_failed_at(), self.first_failure.id()) {
            self.first_failure = record.clone();
        }
    }

    /// The group's id, to pass to [`Filter::error_group`].
    pub fn id(&self) -> ErrorGroupId {
        ErrorGroupId::of_pattern(&self.pattern)
    }

    /// The error and the start of the answer, with `#` for each word that has a digit, other than a status.
    pub fn pattern(&self) -> &str {
        &self.pattern
    }

    /// How many jobs the group has: at least this many, if it [is capped](Self::is_capped).
    pub fn total(&self) -> u64 {
        self.jobs.values().sum()
    }

    /// Whether there were more failures than the limit, so that the group may have more jobs than were counted.
    pub fn is_capped(&self) -> bool {
        self.is_capped
    }

    /// How many of the group's jobs are in `state`.
    pub fn jobs(&self, state: State) -> u64 {
        self.jobs.get(&state).copied().unwrap_or_default()
    }

    /// The event that was received first.
    pub fn oldest(&self) -> &Record {
        &self.oldest
    }

    /// The event that was received last.
    pub fn newest(&self) -> &Record {
        &self.newest
    }

    /// The job that [failed first](Record::first_failed_at).
    pub fn first_failure(&self) -> &Record {
        &self.first_failure
    }

    /// When that job first failed.
    pub fn first_failed_at(&self) -> Timestamp {
        self.first_failure.first_failed_at().unwrap_or_default()
    }

    /// When one of the counted jobs last failed.
    pub fn last_failed_at(&self) -> Timestamp {
        self.last_failed_at.unwrap_or_default()
    }

    /// False if there were too many failures to find the group's [oldest](Self::oldest) and its
    /// [first](Self::first_failure), so that earlier ones may exist.
    pub fn is_first_known(&self) -> bool {
        self.is_first_known
    }
}

/// The result of [`Inbox::errors`].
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

    /// False if older failures lie beyond the limit, so that there may be more groups, and larger ones.
    pub fn is_complete(&self) -> bool {
        self.is_complete
    }
}

impl Inbox {
    /// Groups the newest `limit` unfinished jobs that have failed, among those that the filter chooses. Where there
    /// are more, it looks for each group's first failure among the oldest, up to 20 times as many.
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
            failures.extend(scan.step().await?.iter().flat_map(|found| found.records(&filter)));
        }
        let (is_complete, mut groups) = (failures.len() <= limit, HashMap::<String, ErrorGroup>::new());
        let pattern = |job: &Record| ErrorGroup::pattern_of(job.last_error().unwrap_or_default(), job.last_answer());
        for record in failures.iter().take(limit) {
            let group = groups.entry(pattern(record)).or_insert_with_key(|pattern| ErrorGroup {
                pattern: pattern.clone(),
                jobs: HashMap::new(),
                oldest: record.clone(),
                newest: record.clone(),
                first_failure: record.clone(),
                last_failed_at: None,
                is_first_known: is_complete,
                is_capped: !is_complete,
            });
            *group.jobs.entry(record.state()).or_default() += 1;
            group.include(record);
        }
        let (mut scan, mut reach) = (
            Scan::new(self.db(), &filter, ScanOrder::OldestFirst, BATCH).await?,
            limit.saturating_mul(FIRST_FAILURE_REACH),
        );
        while reach > 0 && !scan.is_over() && groups.values().any(|group| !group.is_first_known) {
            for record in scan.step().await?.iter().flat_map(|found| found.records(&filter)) {
                reach = reach.saturating_sub(1);
                if let Some(group) = groups.get_mut(&pattern(&record)) {
                    group.include(&record);
                    group.is_first_known = true;
                }
            }
        }
        let mut groups: Vec<_> = groups.into_values().collect();
        groups.sort_by_key(|group| std::cmp::Reverse((group.total(), group.newest.id())));
        Ok(ErrorGroups { groups, is_complete })
    }
}

/// Replaces each word that looks like an id, a number, a time or an address with `#`. A word includes the punctuation
/// inside it. An HTTP status stays, where the word before it says that it is one.
fn pattern(error: &str) -> String {
    let is_inner = |c: char| matches!(c, '-' | '_' | '.' | ':' | '+' | '@');
    let (mut pattern, mut rest, mut previous) = (String::new(), error, "");
    while let Some(start) = rest.find(char::is_alphanumeric) {
        let (before, from_word) = rest.split_at(start);
        let end = from_word.find(|c: char| !c.is_alphanumeric() && !is_inner(c)).unwrap_or(from_word.len());
        let word = from_word[..end].trim_end_matches(is_inner);
        // A random id can happen to have no digit, but then it still has capitals here and there.
        let is_random =
            word.contains('_') && word.contains(char::is_lowercase) && word.matches(char::is_uppercase).count() > 3;
        let is_status = word.len() == 3
            && matches!(word.parse(), Ok(100..600_u16))
            && BEFORE_STATUS.iter().any(|known| known.eq_ignore_ascii_case(previous));
        let varies = is_random || !is_status && word.contains(|c: char| c.is_ascii_digit() || c == '@');
        pattern.extend([before, if varies { "#" } else { word }]);
        (previous, rest) = from_word.split_at(word.len());
    }
    pattern + rest
}

#[test]
fn ids_and_numbers_are_normalised_and_words_are_not() {
    for (error, expected) in [
        ("order 404 not found", "order # not found"),
        ("the bank returned 503 for 200 orders, HTTP 1234", "the bank returned 503 for # orders, HTTP #"),
        ("no row for \"9f1c2d3e-aaaa-4bbb-8ccc-0123456789ab\".", "no row for \"#\"."),
        ("charge ch_AbCdEfGhIjKlMn: 10.50 NGN at 2026-03-02T09:15:04Z", "charge #: # NGN at #"),
        ("ada@example.com is unknown (connect 10.0.0.7:5432)", "# is unknown (connect #)"),
        ("INSUFFICIENT_FUNDS in column user_id: naïve…", "INSUFFICIENT_FUNDS in column user_id: naïve…"),
    ] {
        assert_eq!(pattern(error), expected);
    }
}
