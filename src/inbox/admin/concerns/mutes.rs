//! Muting a concern that is known or intended.

use std::collections::HashMap;
use std::time::Duration;

use jiff::Timestamp;

use crate::inbox::store::{Purpose, Tx, message, rows, statements};
use crate::inbox::{ActionKind, Concern, ConcernId, Error, Mute, Operator};
use crate::util::CENTURY;

statements! {
    fn mutes(now: Timestamp) -> MuteRow;
    fn mute(
        concern: ConcernId, now: Timestamp, until: Option<Timestamp>, amount: u64, actor: Option<String>,
        reason: Option<String>,
    ) -> ();
    fn unmute(concern: ConcernId) -> ();
}

rows! {
    struct MuteRow {
        concern: ConcernId,
        muted_at: Timestamp,
        ends_at: Option<Timestamp>,
        amount: u64,
        actor: Option<String>,
        reason: Option<String>,
    }
}

impl MuteRow {
    fn covers(&self, concern: &Concern) -> bool {
        let has_new_cases = concern.kind().has_cases()
            && (concern.cases > self.amount || concern.latest > Some(self.muted_at));
        // If all its items have come since the mute, it has begun anew, however briefly it was
        // gone.
        let began = if concern.kind().has_passing_items() {
            concern.since
        } else {
            concern.onset
        };
        self.ends_at.is_some() || began <= self.muted_at && !has_new_cases
    }
}

pub(super) async fn apply(tx: &mut Tx, concerns: &mut [Concern]) -> Result<(), Error> {
    let mut rows: HashMap<_, _> = tx
        .all(mutes(tx.now()))
        .await?
        .into_iter()
        .map(|row| (row.concern, row))
        .collect();
    for concern in concerns {
        let row = rows.remove(&concern.id()).filter(|row| row.covers(concern));
        concern.mute = row.map(|row| Mute {
            operator: row.actor,
            reason: row.reason,
            until: row.ends_at,
        });
    }
    Ok(())
}

/// Concerns. Each of these calls fails with [`Database`](crate::inbox::ErrorKind::Database) or
/// [`Timeout`](crate::inbox::ErrorKind::Timeout) if the database does.
#[expect(clippy::missing_errors_doc, reason = "they all fail alike")]
impl Operator {
    /// Mutes a concern, so that it raises no alert and counts for no gauge.
    ///
    /// With a `duration`, it is muted for that long, even if it ends and comes back. Without one,
    /// it is muted until it ends. Where each item is a case of its own, as dead jobs and payments
    /// are, that mute also ends with a new one.
    pub async fn mute(&self, concern: &Concern, duration: Option<Duration>) -> Result<(), Error> {
        let [actor, reason] = [&self.name, &self.reason].map(|text| text.as_deref().map(message));
        let query = |now: Timestamp| {
            let until =
                duration.map(|duration| now.saturating_add(duration.min(CENTURY)).unwrap_or(now));
            mute(concern.id(), now, until, concern.cases, actor, reason)
        };
        let action = self.begin_action(ActionKind::Mute).on(concern.summary());
        self.apply(self.inbox.db().begin(Purpose::Write).await?, query, action)
            .await
            .map(drop)
    }

    /// Ends a concern's mute, and returns whether it had one.
    pub async fn unmute(&self, concern: &Concern) -> Result<bool, Error> {
        let action = self.begin_action(ActionKind::Unmute).on(concern.summary());
        self.apply(
            self.inbox.db().begin(Purpose::Write).await?,
            |_| unmute(concern.id()),
            action,
        )
        .await
    }
}
