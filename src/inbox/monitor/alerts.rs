//! Works out what a channel has yet to be told, and writes that as alerts.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::sightings::{Sightings, is_older};
use crate::inbox::admin::Findings;
use crate::inbox::store::{Tx, columns, rows, statements};
use crate::inbox::{ConcernId, Error};

/// So that an alert stays under the 100 kB that many servers take.
const CONCERNS_IN_AN_ALERT: usize = 50;
/// Past this many undelivered alerts, a channel is told only how things stand once it has caught
/// up.
const LONGEST_BACKLOG: u64 = 50;

statements! {
    fn alerted(channel: i64) -> AlertedRow;
    fn save_alerted(channel: i64, concern: ConcernId, now: Timestamp, content: String) -> ();
    fn remove_alerted(channel: i64, concern: ConcernId) -> ();
    fn count_alerts(channel: i64) -> u64;
    fn add_alert(channel: i64, nonce: i64, body: String, now: Timestamp) -> ();
}

rows! {
    struct AlertedRow {
        concern: ConcernId,
        alerted_at: Timestamp,
        content: String,
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Phase {
    #[serde(rename = "concern.began")]
    Began,
    #[serde(rename = "concern.continues")]
    Continues,
    #[serde(rename = "concern.ended")]
    Ended,
}

/// An alert, as it is stored and as a signed channel gets it.
#[derive(Serialize, Deserialize)]
pub(super) struct Alert<C> {
    #[serde(rename = "type")]
    pub(super) phase: Phase,
    timestamp: Timestamp,
    pub(super) data: AlertData<C>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct AlertData<C> {
    kind: String,
    pub(super) concerns: Vec<C>,
}

/// What one channel is to be told now, by phase and kind.
pub(super) struct Alerts {
    channel: i64,
    groups: BTreeMap<(Phase, String), Vec<(ConcernId, Value)>>,
    /// Those that have been muted since it was told. A reminder is then due as soon as the mute
    /// ends.
    muted: Vec<(ConcernId, String)>,
}

impl Alerts {
    pub(super) async fn due(
        tx: &mut Tx,
        channel: i64,
        findings: &Findings,
        sightings: &Sightings,
        remind_every: Duration,
    ) -> Result<Self, Error> {
        let told: HashMap<_, _> = tx
            .all(alerted(channel))
            .await?
            .into_iter()
            .map(|row| (row.concern, row))
            .collect();
        let mut this = Self {
            channel,
            groups: BTreeMap::new(),
            muted: Vec::new(),
        };
        let muted = findings
            .concerns
            .iter()
            .filter(|one| one.mute().is_some())
            .filter_map(|one| told.get(&one.id()));
        let newly_muted = muted.filter(|row| row.alerted_at != Timestamp::UNIX_EPOCH);
        this.muted
            .extend(newly_muted.map(|row| (row.concern, row.content.clone())));
        for concern in findings
            .concerns
            .iter()
            .filter(|one| one.mute().is_none() && sightings.has_lasted(one.id()))
        {
            let phase = match told.get(&concern.id()) {
                None => Phase::Began,
                Some(row) if is_older(row.alerted_at, remind_every, findings.time) => {
                    Phase::Continues
                }
                Some(_) => continue,
            };
            this.add(
                phase,
                concern.id(),
                serde_json::to_value(concern).unwrap_or_default(),
            );
        }
        for row in told.values().filter(|row| sightings.has_ended(row.concern)) {
            this.add(
                Phase::Ended,
                row.concern,
                serde_json::from_str(&row.content).unwrap_or_default(),
            );
        }
        if !this.is_empty() {
            let backlog = tx.one(count_alerts(channel)).await?;
            this.groups.retain(|(phase, _), _| {
                backlog
                    < if *phase == Phase::Continues {
                        1
                    } else {
                        LONGEST_BACKLOG
                    }
            });
        }
        Ok(this)
    }

    fn add(&mut self, phase: Phase, id: ConcernId, concern: Value) {
        let kind = concern["kind"].as_str().unwrap_or_default().to_owned();
        self.groups
            .entry((phase, kind))
            .or_default()
            .push((id, concern));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.groups.is_empty() && self.muted.is_empty()
    }

    pub(super) async fn store(self, tx: &mut Tx) -> Result<(), Error> {
        let (channel, now) = (self.channel, tx.now());
        for (id, content) in self.muted {
            tx.run(save_alerted(channel, id, Timestamp::UNIX_EPOCH, content))
                .await?;
        }
        for ((phase, kind), concerns) in self.groups {
            for concerns in concerns.chunks(CONCERNS_IN_AN_ALERT) {
                let data = AlertData {
                    kind: kind.clone(),
                    concerns: concerns.iter().map(|(_, json)| json).collect(),
                };
                let body = serde_json::to_string(&Alert {
                    phase,
                    timestamp: now,
                    data,
                })
                .unwrap_or_default();
                tx.run(add_alert(channel, columns::token(), body, now))
                    .await?;
            }
            for (id, json) in concerns {
                tx.run(match phase {
                    Phase::Ended => remove_alerted(channel, id),
                    Phase::Began | Phase::Continues => {
                        save_alerted(channel, id, now, json.to_string())
                    }
                })
                .await?;
            }
        }
        Ok(())
    }
}
