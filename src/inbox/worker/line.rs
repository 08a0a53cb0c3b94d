//! Finding one provider's next jobs at a bounded cost.
//!
//! Jobs are taken from a window at the front of the line. When that is full of jobs that wait for their subject, a
//! second window sweeps the rest, a step each turn, so that a busy subject neither hides nor slows the others.

use super::Settings;
use super::attempt::Handler;
use super::queue::{self, Place};
use crate::inbox::Error;
use crate::inbox::db::{Row, Tx};

pub(super) struct Line<'a> {
    pub(super) provider: &'a str,
    pub(super) handler: &'a Handler,
    sweep: Option<Place>,
}

impl<'a> Line<'a> {
    pub(super) fn new(provider: &'a str, handler: &'a Handler) -> Self {
        Self { provider, handler, sweep: None }
    }

    /// Whether there are due jobs that it has not looked at yet.
    pub(super) fn is_sweeping(&self) -> bool {
        self.sweep.is_some()
    }

    pub(super) async fn claim(&mut self, tx: &mut Tx, room: usize, settings: &Settings) -> Result<Vec<Row>, Error> {
        if room == 0 {
            return Ok(Vec::new());
        }
        let mut jobs = tx.fetch(queue::claim(self.provider, Place::FRONT, room, settings)).await?;
        if jobs.len() == room {
            return Ok(jobs);
        }
        if self.sweep.is_none() {
            self.sweep = self.window_end(tx, Place::FRONT, settings).await?;
        }
        if let Some(place) = self.sweep {
            let further = tx.fetch(queue::claim(self.provider, place, room - jobs.len(), settings)).await?;
            if further.is_empty() {
                self.sweep = self.window_end(tx, place, settings).await?;
            }
            jobs.extend(further);
        }
        Ok(jobs)
    }

    async fn window_end(&self, tx: &mut Tx, after: Place, settings: &Settings) -> Result<Option<Place>, Error> {
        tx.fetch(queue::window_end(self.provider, after, settings)).await?.first().map(Place::from_row).transpose()
    }
}
