//! Decides when a concern has lasted, and when it has ended.
//!
//! Every decision goes by the time of the findings, never by the present. So a replica whose
//! findings are out of date by the time it has the lock can neither begin a concern that is over,
//! nor end one that is new.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use jiff::Timestamp;

use crate::inbox::admin::{Findings, Sighting};
use crate::inbox::store::{Tx, statements};
use crate::inbox::{ConcernId, ConcernKind, Error};

/// Any concern must be there, or gone, for this long. What begins together is then one alert.
const SETTLING: Duration = Duration::from_secs(2);
/// How long one that flickers must be gone.
const LINGERING: Duration = Duration::from_mins(1);
const STRAYS: u64 = 2;

statements! {
    fn save_sighting(
        concern: ConcernId, kind: ConcernKind, since: Timestamp, first_seen_at: Timestamp, gone_at: Option<Timestamp>,
    ) -> ();
    fn remove_sighting(concern: ConcernId) -> ();
    fn end_mutes(concern: ConcernId, now: Timestamp) -> ();
}

/// The stored sightings, brought up to date with some findings.
#[derive(Default)]
pub(super) struct Sightings {
    /// The concerns that have not ended.
    ongoing: HashSet<ConcernId>,
    /// Those that are there now, and have been for long enough.
    lasting: HashSet<ConcernId>,
    changed: Vec<Sighting>,
    ended: Vec<ConcernId>,
}

impl Sightings {
    pub(super) fn after(
        stored: Vec<Sighting>,
        findings: &Findings,
        longest_wait: Duration,
    ) -> Self {
        let (mut this, now) = (Self::default(), findings.time);
        let has_passed = |since, wait: Duration| is_older(since, wait.min(longest_wait), now);
        let mut stored: HashMap<_, _> = stored
            .into_iter()
            .map(|sighting| (sighting.concern, sighting))
            .collect();
        for concern in &findings.concerns {
            let (id, kind) = (concern.id(), concern.kind());
            this.ongoing.insert(id);
            let Some(sighting) = stored.remove(&id) else {
                this.changed.push(Sighting {
                    concern: id,
                    kind,
                    since: concern.since(),
                    first_seen_at: now,
                    gone_at: None,
                });
                continue;
            };
            let has_lasted = match kind {
                // A stray request or two are no alert, whereas a provider tries again.
                ConcernKind::Refusals => {
                    let end = if concern.count() > STRAYS {
                        now
                    } else {
                        concern.latest.unwrap_or(now)
                    };
                    Duration::try_from(end.duration_since(sighting.since))
                        .is_ok_and(|span| span >= kind.grace().min(longest_wait))
                }
                // Jobs are as old as the pause or the downtime that has just ended.
                ConcernKind::JobsBehind => has_passed(sighting.first_seen_at, kind.grace()),
                // A busy inbox always has some job or payment in passing trouble, so the oldest
                // item must last.
                _ => has_passed(concern.onset, kind.grace()),
            };
            if has_lasted && has_passed(sighting.first_seen_at, SETTLING) {
                this.lasting.insert(id);
            }
            if sighting.gone_at.is_some_and(|gone_at| gone_at < now) {
                this.changed.push(Sighting {
                    gone_at: None,
                    ..sighting
                });
            }
        }
        for (id, sighting) in stored {
            let wait = if sighting.kind.flickers() {
                LINGERING
            } else {
                SETTLING
            };
            match sighting.gone_at {
                Some(gone_at) if has_passed(gone_at, wait) => {
                    this.ended.push(id);
                    continue;
                }
                None if sighting.first_seen_at < now => this.changed.push(Sighting {
                    gone_at: Some(now),
                    ..sighting
                }),
                _ => {}
            }
            this.ongoing.insert(id);
        }
        this
    }

    #[cfg(feature = "forward")]
    pub(super) fn has_lasted(&self, concern: ConcernId) -> bool {
        self.lasting.contains(&concern)
    }

    #[cfg(feature = "forward")]
    pub(super) fn has_ended(&self, concern: ConcernId) -> bool {
        !self.ongoing.contains(&concern)
    }

    pub(super) fn is_unchanged(&self) -> bool {
        self.changed.is_empty() && self.ended.is_empty()
    }

    pub(super) async fn store(self, tx: &mut Tx) -> Result<(), Error> {
        for Sighting {
            concern,
            kind,
            since,
            first_seen_at,
            gone_at,
        } in self.changed
        {
            tx.run(save_sighting(concern, kind, since, first_seen_at, gone_at))
                .await?;
        }
        for concern in self.ended {
            tx.run(remove_sighting(concern)).await?;
            tx.run(end_mutes(concern, tx.now())).await?;
        }
        Ok(())
    }
}

pub(super) fn is_older(time: Timestamp, age: Duration, now: Timestamp) -> bool {
    Duration::try_from(now.duration_since(time)).is_ok_and(|elapsed| elapsed > age)
}

#[cfg(all(test, feature = "forward"))]
mod tests {
    use super::*;
    use crate::inbox::{Concern, Filter, Items};

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(second).unwrap()
    }

    /// Plays looks, each as its time and the onset of the concern if that was there. Returns when
    /// it began and ended.
    fn play(
        kind: ConcernKind,
        looks: impl IntoIterator<Item = (i64, Option<i64>)>,
    ) -> Vec<(i64, &'static str)> {
        let concern = |onset| {
            let mut concern = Concern::new(kind, Items::Events(Filter::new()), 1, at(onset));
            concern.latest = Some(at(onset));
            concern
        };
        let (id, mut stored, mut is_told, mut alerts) = (concern(0).id(), None, false, Vec::new());
        for (time, onset) in looks {
            let findings = Findings {
                time: at(time),
                concerns: onset.map(concern).into_iter().collect(),
            };
            let mut sightings =
                Sightings::after(Vec::from_iter(stored.clone()), &findings, Duration::MAX);
            if if is_told {
                sightings.has_ended(id)
            } else {
                sightings.has_lasted(id)
            } {
                is_told = !is_told;
                alerts.push((time, if is_told { "began" } else { "ended" }));
            }
            stored = sightings
                .changed
                .pop()
                .or(stored)
                .filter(|_| sightings.ended.is_empty());
        }
        alerts
    }

    #[test]
    fn a_concern_begins_once_it_has_lasted_and_ends_once_it_stays_away() {
        let looks = |end| (0..400).map(move |time| (time, (time < end).then_some(0)));
        assert_eq!(
            play(ConcernKind::DeadJobs, looks(10)),
            [(3, "began"), (13, "ended")]
        );
        assert_eq!(
            play(ConcernKind::FailingJobs, looks(200)),
            [(121, "began"), (261, "ended")]
        );
        assert_eq!(play(ConcernKind::FailingJobs, looks(100)), []);
    }

    #[test]
    fn items_that_each_pass_quickly_raise_no_alert() {
        assert_eq!(
            play(
                ConcernKind::UnconfirmedPayments,
                (0..400).map(|time| (time, Some(time - 5)))
            ),
            []
        );
    }

    #[test]
    fn refusals_between_authentic_requests_are_one_concern() {
        let looks = (0..400).map(|time| (time, (time % 4 == 0 && time <= 200).then_some(time)));
        assert_eq!(
            play(ConcernKind::Refusals, looks),
            [(60, "began"), (262, "ended")]
        );
        assert_eq!(
            play(ConcernKind::Refusals, (0..400).map(|time| (time, Some(0)))),
            [],
            "one stray request"
        );
    }

    #[test]
    fn an_old_backlog_has_time_to_drain() {
        let looks = |end| (9000..9400).map(move |time| (time, (time < end).then_some(0)));
        assert_eq!(play(ConcernKind::JobsBehind, looks(9200)), []);
        assert_eq!(
            play(ConcernKind::JobsBehind, looks(9999)),
            [(9301, "began")]
        );
    }

    #[test]
    fn findings_that_are_out_of_date_neither_begin_nor_end_one() {
        let gone = (100..110).map(|time| (time, None));
        assert_eq!(
            play(
                ConcernKind::DeadJobs,
                [(50, Some(0))].into_iter().chain(gone)
            ),
            []
        );
        let looks = [
            (100, Some(99)),
            (103, Some(99)),
            (50, None),
            (60, None),
            (104, Some(99)),
        ];
        assert_eq!(play(ConcernKind::DeadJobs, looks), [(103, "began")]);
    }
}
