//! What needs a person, worked out afresh from the tables whenever it is asked for.
//!
//! Each look-up follows an index that holds only what is amiss, and each count has a limit. So a
//! healthy inbox of any size costs the same few statements, and a concern ends as soon as its cause
//! does.

mod concern;
mod jobs;
mod kind;
mod money;
mod mutes;
mod traffic;

use std::collections::HashMap;

use jiff::Timestamp;

pub use self::concern::{Concern, ConcernId, Items, Mute};
pub use self::kind::{ConcernKind, Severity};

use crate::inbox::store::{Purpose, Text, Tx, rows, statements, text};
use crate::inbox::{Error, Filter, Inbox};

statements! {
    pub(crate) fn sightings() -> Sighting;
}

rows! {
    /// A concern that a monitor has seen.
    #[derive(Debug, Clone, PartialEq)]
    pub(crate) struct Sighting {
        concern: ConcernId,
        kind: ConcernKind,
        since: Timestamp,
        first_seen_at: Timestamp,
        gone_at: Option<Timestamp>,
    }

    /// How many there are, and when the oldest and the newest arose.
    struct Tally {
        amount: u64,
        since: Option<Timestamp>,
        latest: Option<Timestamp>,
    }
}

impl Tally {
    fn of(amount: u64, since: Option<Timestamp>) -> Self {
        Self {
            amount,
            since,
            latest: None,
        }
    }
}

/// The concerns at one time.
pub(crate) struct Findings {
    pub(crate) time: Timestamp,
    pub(crate) concerns: Vec<Concern>,
}

/// One search for concerns.
struct Inspection<'a> {
    tx: Tx,
    /// The account to which it is confined.
    account: Option<&'a str>,
    found: Vec<Concern>,
}

impl Inbox {
    /// Lists what needs a person, the most urgent first. All is well if every concern is
    /// [muted](Concern::mute).
    ///
    /// The filter can name an account, and then only that account's items count.
    ///
    /// ```
    /// use tower_webhook::inbox::{Error, Filter, Inbox};
    ///
    /// async fn print_status(inbox: &Inbox) -> Result<(), Error> {
    ///     for concern in inbox.concerns(&Filter::new()).await? {
    ///         println!("Since {}: {}. {}", concern.since(), concern.summary(), concern.advice());
    ///     }
    ///     Ok(())
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// [`Config`](crate::inbox::ErrorKind::Config) if the filter has any other condition.
    /// [`Database`](crate::inbox::ErrorKind::Database) or
    /// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database fails.
    pub async fn concerns(&self, filter: &Filter) -> Result<Vec<Concern>, Error> {
        if *filter
            != (Filter {
                account: filter.account.clone(),
                ..Filter::new()
            })
        {
            return Err(Error::config("concerns are chosen by account alone"));
        }
        self.flush().await;
        Ok(self.inspect(filter.account.as_deref()).await?.concerns)
    }

    pub(crate) async fn inspect(&self, account: Option<&str>) -> Result<Findings, Error> {
        let mut inspection = Inspection {
            tx: self.db().begin(Purpose::Read).await?,
            account,
            found: Vec::new(),
        };
        inspection.consumers().await?;
        inspection.refusals().await?;
        inspection.silence().await?;
        inspection.lookalikes().await?;
        inspection.overlooked_events().await?;
        inspection.payments().await?;
        inspection.watches().await?;
        inspection.comparisons().await?;

        let Inspection {
            mut tx,
            found: mut concerns,
            ..
        } = inspection;
        if !concerns.is_empty() {
            let began: HashMap<_, _> = tx
                .all(sightings())
                .await?
                .into_iter()
                .map(|seen| (seen.concern, seen.since))
                .collect();
            for concern in &mut concerns {
                concern.since = began
                    .get(&concern.id())
                    .map_or(concern.since, |began| concern.since.min(*began));
            }
            mutes::apply(&mut tx, &mut concerns).await?;
        }
        concerns.sort_by_key(|concern| {
            (
                concern.mute.is_some(),
                concern.severity(),
                concern.kind(),
                concern.since,
                concern.id(),
            )
        });
        let time = tx.now();
        tx.commit().await.map(|()| Findings { time, concerns })
    }
}

impl Inspection<'_> {
    fn account(&self) -> Option<Text> {
        self.account.map(text)
    }

    fn filter(&self) -> Filter {
        self.account
            .into_iter()
            .fold(Filter::new(), Filter::account)
    }

    fn ago(&self, span: std::time::Duration) -> Timestamp {
        self.tx.now().saturating_sub(span).unwrap_or(Timestamp::MIN)
    }

    /// Adds a concern, unless the tally is of nothing.
    fn add(
        &mut self,
        kind: ConcernKind,
        items: Items,
        Tally {
            amount,
            since,
            latest,
        }: Tally,
    ) -> Option<&mut Concern> {
        let mut concern = Concern::new(kind, items, amount, since?);
        concern.latest = latest;
        self.found.push(concern);
        self.found.last_mut()
    }
}
