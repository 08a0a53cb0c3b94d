//! The preset.

#[cfg(feature = "api")]
pub mod api;
