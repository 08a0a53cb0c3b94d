//! Testing.

#[cfg(any(feature = "sqlite", feature = "postgres"))]
mod job;
#[cfg(any(feature = "sqlite", feature = "postgres"))]
pub use job::*;
