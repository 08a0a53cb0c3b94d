//! Presets.

pub mod afriex;
#[cfg(feature = "api")]
mod client;
pub mod interswitch;
