//! Whole payments in a provider's own events, for tests.

#![cfg_attr(
    not(feature = "testing"),
    allow(dead_code, unreachable_pub, reason = "only `testing` tells stories")
)]

use jiff::{SignedDuration, Timestamp};
use rust_decimal::Decimal;
use rust_decimal::prelude::ToPrimitive;
use serde_json::Value;

use super::setup::Setup;
use crate::payments::Money;
use crate::util::labelled_enum;

labelled_enum! {
    /// What happens to a payment, from beginning to end.
    pub enum Story {
        /// A charge is paid.
        Paid = "paid",
        /// A charge is paid, and a fifth of it is refunded.
        PartlyRefunded = "partly-refunded",
        /// A charge is paid, and a refund of a fifth of it fails.
        RefundFailed = "refund-failed",
        /// A charge is paid, disputed and lost.
        Disputed = "disputed",
        /// A payout arrives, and comes back.
        PayoutReturned = "payout-returned",
    }
}

/// A preset's stories.
#[derive(Clone, Copy)]
pub(crate) struct Stories {
    /// The currency in which they are told unless another is asked for.
    pub(crate) currency: &'static str,
    /// The events in their usual order. `None` if the provider has none for this story.
    pub(crate) tell: fn(&Plot) -> Option<Vec<StoryEvent>>,
}

/// The particulars of one telling.
pub(crate) struct Plot {
    pub(crate) story: Story,
    pub(crate) reference: String,
    pub(crate) money: Money,
    /// The part that is refunded.
    pub(crate) refund: Money,
    /// The preset's options.
    pub(crate) setup: Setup,
    /// Random, so that every telling has ids of its own.
    pub(crate) serial: u64,
    pub(crate) start: Timestamp,
}

/// A live event's body, and the headers that go with it, apart from the signature's.
pub(crate) struct StoryEvent {
    pub(crate) body: String,
    pub(crate) headers: Vec<(&'static str, String)>,
    /// Whether it is no webhook, but what the provider's API says when the story is over.
    pub(crate) is_answer: bool,
}

impl StoryEvent {
    /// The API's answer, wrapped as the provider's client wraps it.
    pub(in crate::providers) fn answer(body: Value) -> Self {
        Self {
            is_answer: true,
            ..body.into()
        }
    }
}

impl Plot {
    /// The story's `index`th id, as 15 digits. `index` is below 100.
    pub(in crate::providers) fn number(&self, index: u8) -> u64 {
        10_u64.pow(14) + self.serial % 10_u64.pow(12) * 100 + u64::from(index)
    }

    /// The story's `index`th id, after a prefix such as `pi_`.
    pub(in crate::providers) fn id(&self, prefix: &str, index: u8) -> String {
        format!("{prefix}{}", self.number(index))
    }

    /// The time of a step, in whole seconds. Steps are a second apart, and the first 60 are in the
    /// past.
    pub(in crate::providers) fn time(&self, step: u8) -> Timestamp {
        self.start
            .saturating_add(SignedDuration::from_secs(step.into()))
            .unwrap_or(self.start)
    }
}

/// The amount in a minor unit with so many decimals.
pub(in crate::providers) fn units(money: Money, decimals: u32) -> Option<i64> {
    money
        .amount()
        .checked_mul(Decimal::from(10_i64.pow(decimals)))?
        .to_i64()
}

/// The amount in major units, as a JSON number.
pub(in crate::providers) fn major(money: Money) -> Value {
    serde_json::from_str(&money.amount().normalize().to_string()).unwrap_or_default()
}

impl From<String> for StoryEvent {
    fn from(body: String) -> Self {
        Self {
            body,
            headers: Vec::new(),
            is_answer: false,
        }
    }
}

impl From<Value> for StoryEvent {
    fn from(body: Value) -> Self {
        body.to_string().into()
    }
}
