//! The queues that a worker knows to have ready jobs, which take turns.

use std::collections::HashSet;

use hashlink::LinkedHashMap;

use crate::inbox::EventId;
use crate::inbox::store::{Queue, parameters};

parameters! {
    /// Where a job lies in its queue's index.
    #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
    pub(super) struct Position {
        due_at: i64,
        event_id: EventId,
    }
}

/// Each queue comes with a position before which none of its jobs is known to be ready. Claims
/// start there, because PostgreSQL keeps finished jobs' index entries for as long as an old
/// snapshot is open.
#[derive(Default)]
pub(super) struct Rotation(LinkedHashMap<Queue, Position>);

/// A queue's part of one claim.
#[derive(Debug, PartialEq)]
pub(super) struct Turn {
    pub(super) queue: Queue,
    pub(super) from: Position,
    pub(super) count: usize,
}

impl Position {
    /// Before every job that became due at this microsecond.
    pub(super) fn at(due_at: i64) -> Self {
        Self {
            due_at,
            event_id: 0.into(),
        }
    }

    pub(super) fn next(self) -> Self {
        Self {
            event_id: i64::from(self.event_id).saturating_add(1).into(),
            ..self
        }
    }
}

impl Rotation {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// A new queue goes to the back, and a known one keeps its turn.
    pub(super) fn add(&mut self, queue: &Queue, from: Position) {
        match self.0.get_mut(queue) {
            Some(known) => *known = from.min(*known),
            None => _ = self.0.insert(queue.clone(), from),
        }
    }

    pub(super) fn retain(&mut self, mut keep: impl FnMut(&Queue) -> bool) {
        self.0.retain(|queue, _| keep(queue));
    }

    /// Shares `room` among the queues whose turn it is, apart from those that are `taken`. They
    /// leave the rotation; add again those that may have more.
    pub(super) fn take_turns(&mut self, room: usize, taken: &HashSet<Queue>) -> Vec<Turn> {
        let queues: Vec<_> = self
            .0
            .keys()
            .filter(|queue| !taken.contains(*queue))
            .take(room)
            .cloned()
            .collect();
        let sharers = queues.len();
        let count = |index| room / sharers + usize::from(index < room % sharers);
        let turn = |(index, queue)| {
            Some(Turn {
                from: self.0.remove(&queue)?,
                queue,
                count: count(index),
            })
        };
        queues.into_iter().enumerate().filter_map(turn).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rotation(queues: &[&str]) -> Rotation {
        let mut rotation = Rotation::default();
        queues
            .iter()
            .for_each(|name| rotation.add(&Queue::from_stored(name), Position::at(5)));
        rotation
    }

    /// Takes turns as if every queue had a backlog.
    fn turns(rotation: &mut Rotation, room: usize) -> Vec<(String, usize)> {
        let turns = rotation.take_turns(room, &HashSet::new());
        turns
            .iter()
            .for_each(|turn| rotation.add(&turn.queue, turn.from));
        turns
            .iter()
            .map(|turn| (turn.queue.as_str().to_owned(), turn.count))
            .collect()
    }

    #[test]
    fn queues_take_turns_and_share_the_room() {
        let mut rotation = rotation(&["a", "b", "c"]);
        assert_eq!(turns(&mut rotation, 2), [("a".into(), 1), ("b".into(), 1)]);
        assert_eq!(
            turns(&mut rotation, 7),
            [("c".into(), 3), ("a".into(), 2), ("b".into(), 2)]
        );
    }

    #[test]
    fn news_of_a_queue_lowers_its_position_and_keeps_its_turn() {
        let (mut rotation, queue) = (rotation(&["a", "b"]), Queue::from_stored("a"));
        for time in [3, 9] {
            rotation.add(&queue, Position::at(time));
        }
        assert_eq!(
            rotation.take_turns(1, &HashSet::new()),
            [Turn {
                queue,
                from: Position::at(3),
                count: 1
            }]
        );
    }

    #[test]
    fn a_queue_that_another_worker_is_claiming_from_waits() {
        let (mut rotation, taken) = (rotation(&["a"]), HashSet::from([Queue::from_stored("a")]));
        assert!(rotation.take_turns(4, &taken).is_empty() && !rotation.is_empty());
    }
}
