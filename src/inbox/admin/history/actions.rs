use jiff::Timestamp;

use crate::inbox::store::columns::word_column;
use crate::inbox::store::text::message;
use crate::inbox::store::{Tx, rows, statements};
use crate::inbox::{Error, EventId, Inbox, Operator};
use crate::util::labelled_enum;

statements! {
    fn add_action(
        kind: ActionKind, now: Timestamp, actor: Option<String>, reason: Option<String>, consumer: Option<String>,
        target: Option<String>, events: usize,
    ) -> i64;
    fn extend_action(action: i64, events: usize) -> ();
    fn link_action(action: i64, events: &[EventId]) -> ();
    fn latest_actions(limit: usize) -> Action;
}

labelled_enum! {
    /// What an operator did. Each is a method of [`Operator`].
    pub enum ActionKind {
        /// Made jobs due again.
        Retry = "retry",
        /// Gave a consumer events that it had no jobs for.
        Replay = "replay",
        /// Gave up jobs without running them.
        Dismiss = "dismiss",
        /// Erased bodies and errors.
        Redact = "redact",
        /// Removed bodies to free space.
        Purge = "purge",
        /// Deleted events altogether.
        Forget = "forget",
        /// Made a look-alike an event.
        Release = "release",
        /// Recovered refused requests as events.
        Reverify = "reverify",
        /// Ended a watch.
        Unwatch = "unwatch",
        /// Started a watch afresh.
        RestartWatch = "restart_watch",
        /// Paused jobs.
        Pause = "pause",
        /// Ended a pause.
        Resume = "resume",
        /// Changed, through the JSON API, the amount that is expected of a known payment.
        Expect = "expect",
        /// Vouched for a payment's reports.
        AcceptPayment = "accept_payment",
        /// Read events into payments again.
        RebuildPayments = "rebuild_payments",
        /// Muted a concern.
        Mute = "mute",
        /// Ended a concern's mute.
        Unmute = "unmute",
        /// Removed a consumer.
        RemoveConsumer = "remove_consumer",
        /// Turned the default consumer off, which only stored history holds.
        DisableUnnamedConsumer = "disable_unnamed_consumer",
        /// Turned the default consumer on again, which only stored history holds.
        EnableUnnamedConsumer = "enable_unnamed_consumer",
    }
}

word_column!(ActionKind by its label);

rows! {
    /// One call by an operator that changed something.
    #[derive(Debug, Clone)]
    pub struct Action {
        kind: ActionKind,
        acted_at: Timestamp,
        actor: Option<String>,
        reason: Option<String>,
        consumer: Option<String>,
        target: Option<String>,
        events: u64,
    }
}

impl Action {
    /// What was done.
    pub fn kind(&self) -> ActionKind {
        self.kind
    }

    /// When the action was taken, by the database's clock.
    pub fn acted_at(&self) -> Timestamp {
        self.acted_at
    }

    /// The [operator's](Inbox::operator) name. `None` for a call on the inbox itself.
    pub fn operator(&self) -> Option<&str> {
        self.actor.as_deref()
    }

    /// The [reason](Operator::reason) that was given.
    pub fn reason(&self) -> Option<&str> {
        self.reason.as_deref()
    }

    /// The named consumer whose jobs the action concerned.
    pub fn consumer(&self) -> Option<&str> {
        self.consumer.as_deref()
    }

    /// A description of the action's target, where that is not an event but a pause or a watch.
    pub fn target(&self) -> Option<&str> {
        self.target.as_deref()
    }

    /// How many events the action concerned.
    pub fn events(&self) -> u64 {
        self.events
    }
}

impl Inbox {
    /// The latest `limit` actions of all operators, newest first.
    ///
    /// # Errors
    ///
    /// [`Database`](crate::inbox::ErrorKind::Database) or [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database
    /// fails.
    pub async fn actions(&self, limit: usize) -> Result<Vec<Action>, Error> {
        self.db().browse(latest_actions(limit)).await
    }
}

/// Records one action across all the transactions that carry it out. Drop it if one of them fails, since its row may
/// have been rolled back.
pub(crate) struct ActionLog<'a> {
    operator: &'a Operator,
    kind: ActionKind,
    consumer: Option<&'a str>,
    target: Option<String>,
    id: Option<i64>,
}

impl<'a> ActionLog<'a> {
    pub(crate) fn new(operator: &'a Operator, kind: ActionKind) -> Self {
        Self { operator, kind, consumer: None, target: None, id: None }
    }

    pub(crate) fn for_consumer(self, consumer: Option<&'a str>) -> Self {
        Self { consumer, ..self }
    }

    pub(crate) fn on(self, target: String) -> Self {
        Self { target: Some(target), ..self }
    }

    pub(crate) async fn record(&mut self, tx: &mut Tx, events: &[EventId]) -> Result<(), Error> {
        let id = match self.id {
            Some(id) => tx.run(extend_action(id, events.len())).await.map(|()| id)?,
            None => {
                let Operator { name, reason, .. } = self.operator;
                let texts = [name.as_deref(), reason.as_deref(), self.consumer, self.target.as_deref()];
                let [actor, reason, consumer, target] = texts.map(|text| text.map(message));
                tx.one(add_action(self.kind, tx.now(), actor, reason, consumer, target, events.len())).await?
            }
        };
        self.id = Some(id);
        if self.kind != ActionKind::Forget {
            tx.run(link_action(id, events)).await?;
        }
        Ok(())
    }
}
