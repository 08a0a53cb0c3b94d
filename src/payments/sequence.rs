//! Which reports were out of date as they arrived. That is only for people to see: a state ignores the order.

use super::Report;
use super::report::Role;
use super::verdict::Outcome;

impl Report {
    /// Whether it gives a status, and is no mere link or notice.
    pub(crate) fn has_status(&self) -> bool {
        self.role == Role::Status
    }

    /// Whether `other`, a report of the same payment, is known to tell of a later moment.
    pub(crate) fn precedes(&self, other: &Self) -> bool {
        if !self.has_status() || !other.has_status() {
            return false;
        }
        let by_time = self.time.zip(other.time).map(|(own, others)| own.cmp(&others)).filter(|order| order.is_ne());
        // A refund with no id can be told from another only by its amount.
        let has_same_name = self.id == other.id && (self.id.is_some() || self.amount() == other.amount());
        let is_same_thing =
            self.kind == other.kind && self.part == other.part && (self.is_of_payment() || has_same_name);
        match by_time {
            _ if is_same_thing && self.rank != other.rank => self.rank < other.rank,
            Some(order) => order.is_lt(),
            None => is_same_thing && Outcome::of(self) == Outcome::Open && Outcome::of(other) > Outcome::Open,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::payments::{Meaning, PaymentKind};

    fn refund(id: &str, meaning: Meaning, second: Option<i64>) -> Report {
        let time = second.and_then(|second| jiff::Timestamp::from_second(second).ok());
        Report::new(PaymentKind::Refund, meaning).with_id(Some(id)).with_time(time)
    }

    #[test]
    fn times_decide_and_else_the_course_of_one_thing() {
        let (pending, paid) = (refund("re_1", Meaning::InFlight, None), refund("re_1", Meaning::Refunded, None));
        assert!(pending.precedes(&paid) && !paid.precedes(&pending));
        assert!(!refund("re_2", Meaning::InFlight, None).precedes(&paid));

        let (failed, again) = (refund("re_1", Meaning::Failed, Some(1)), refund("re_1", Meaning::InFlight, Some(2)));
        assert!(failed.precedes(&again) && !again.precedes(&failed));
        assert!(again.with_rank(1).precedes(&failed.with_rank(2)));
    }
}
