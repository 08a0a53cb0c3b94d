//! An event's story: its [`attempts`](mod@attempts), its duplicates and the operators' [`actions`].

mod actions;
mod answer;
mod attempts;

use jiff::Timestamp;

pub(crate) use actions::ActionLog;
pub use actions::{Action, ActionKind};
pub use answer::DestinationAnswer;
pub use attempts::{Attempt, AttemptOutcome};

use crate::inbox::store::{Purpose, rows, statements};
use crate::inbox::{Error, EventId, Inbox};

statements! {
    fn attempts(event: EventId) -> Attempt;
    fn actions_on(event: EventId) -> Action;
    fn duplicates(event: EventId) -> Duplicates;
}

rows! {
    #[derive(Debug, Clone)]
    struct Duplicates {
        amount: u64,
        last_at: Option<Timestamp>,
    }
}

/// What has happened to one event.
///
/// ```
/// use tower_webhook::inbox::{Error, EventId, Inbox};
///
/// async fn first_error(inbox: &Inbox, id: EventId) -> Result<Option<String>, Error> {
///     let history = inbox.history(id).await?;
///     Ok(history.attempts().iter().find_map(|attempt| attempt.error()).map(str::to_owned))
/// }
/// ```
#[derive(Debug, Clone)]
pub struct History {
    attempts: Vec<Attempt>,
    actions: Vec<Action>,
    duplicates: Duplicates,
}

impl History {
    /// Each job's first attempt and its latest ten, by consumer and then in order.
    pub fn attempts(&self) -> &[Attempt] {
        &self.attempts
    }

    /// What operators have done to the event, oldest first.
    pub fn actions(&self) -> &[Action] {
        &self.actions
    }

    /// How often the event has arrived again as a webhook, look-alikes included.
    pub fn duplicates(&self) -> u64 {
        self.duplicates.amount
    }

    /// When the latest duplicate arrived.
    pub fn last_duplicate_at(&self) -> Option<Timestamp> {
        self.duplicates.last_at
    }
}

impl Inbox {
    /// Reads an event's attempts, duplicates and operators' actions. The history is empty if there is no such event.
    ///
    /// # Errors
    ///
    /// [`Database`](crate::inbox::ErrorKind::Database) or [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database
    /// fails.
    pub async fn history(&self, event: EventId) -> Result<History, Error> {
        let mut tx = self.db().begin(Purpose::Read).await?;
        let (attempts, actions) = (tx.all(attempts(event)).await?, tx.all(actions_on(event)).await?);
        let duplicates = tx.one(duplicates(event)).await?;
        tx.commit().await.map(|()| History { attempts, actions, duplicates })
    }
}
