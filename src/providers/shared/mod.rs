//! The machinery that the presets share. Only `credentials` names any provider.

#[cfg(all(feature = "api", any(feature = "sqlite", feature = "postgres")))]
pub(super) mod answer;
pub(super) mod batch;
mod credentials;
pub(super) mod field;
pub(super) mod lookup;
pub(super) mod notification;
pub(super) mod payment;
pub(super) mod preset;
pub(super) mod setup;
pub(crate) mod story;
pub(super) mod tagged;
pub(super) mod words;
