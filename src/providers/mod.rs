//! Presets: each provider's scheme, addresses, event keys and answers, and typed events for some.
//!
//! They follow the providers' documentation and published test vectors. None has been run against a live provider.
//!
//! In typed events, `null` and `""` are absent, money is exact, unknown fields are in `extra`, and unknown events and
//! words are `Other`, with their text kept. Their `Debug` shows the data, so keep it out of your logs.

#[cfg(feature = "api")]
mod client;
mod field;
mod preset;
mod tagged;
mod words;

pub use preset::{Preset, Sample, Setup};
pub use tagged::UnknownEvent;
pub use words::{Meaning, UnknownWord};

pub mod aelix;
pub mod afriex;
pub mod interswitch;
pub mod transfaar;

const PRESETS: &[Preset] =
    &[aelix::PRESET, afriex::PRODUCTION, afriex::SANDBOX, interswitch::PRESET, transfaar::PRESET];
