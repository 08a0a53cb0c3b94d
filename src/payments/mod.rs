//! What money moved, rightly in any order. Nothing here needs a database.
//!
//! A provider's [`Mapping`] turns an event into [`Report`]s. A payment's [`PaymentState`] is a pure
//! function of the set of its reports, so neither their order nor a repetition can change it. The
//! inbox's `on_payment` does all this for stored events.
//!
//! ```
//! use tower_webhook::delivery::Scope;
//! use tower_webhook::payments::{Basis, Evidence, Meaning, PaymentKind, PaymentState, Report};
//!
//! let refund = Report::new(PaymentKind::Refund, Meaning::Refunded)
//!     .with_id(Some("re_1"))
//!     .with_parent_id(Some("pi_1"))
//!     .with_money(Some("20 USD".parse()?));
//! let charge = Report::new(PaymentKind::Charge, Meaning::Settled).with_id(Some("pi_1")).with_money(Some("100 USD".parse()?));
//!
//! let evidence = [refund.clone(), charge, refund].map(|report| Evidence::new(report, Basis::Confirmed));
//! let payments = PaymentState::all(&Scope::new("acme"), &evidence, &[]);
//! assert_eq!(payments[0].net(), Some("80.00 USD".parse()?));
//! # Ok::<(), tower_webhook::payments::ParseMoneyError>(())
//! ```

// Only the inbox stores payments and tells of their changes.
#![cfg_attr(
    not(any(feature = "sqlite", feature = "postgres")),
    allow(dead_code, unused_imports)
)]

mod change;
mod evidence;
mod expected;
mod mapping;
mod money;
mod movement;
mod report;
mod state;
mod tally;
mod verdict;

pub use change::PaymentChange;
pub use evidence::{Basis, Evidence};
pub(crate) use evidence::{Groups, PaymentLink};
pub(crate) use expected::KnownBy;
pub use expected::{Expectation, Expected};
pub(crate) use mapping::Mappings;
pub use mapping::{Mapping, Proof};
pub use money::{Currency, Money, ParseMoneyError};
pub use movement::{Movement, MovementKind};
pub(crate) use movement::{Totals, difference};
pub(crate) use report::RefundCause;
pub use report::{DisputeStage, Meaning, PaymentKind, Report, Tiebreak};
pub use state::PaymentState;
pub(crate) use state::Progress;
pub use verdict::Attention;

#[cfg(test)]
mod tests;
