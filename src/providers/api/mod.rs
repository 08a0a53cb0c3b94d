//! The parts of a client of a provider's API: one transport, one way to page, and one cache of
//! tokens.
//!
//! A preset's client, such as `paystack::api::Client`, is a [`Client`] of that provider's `Api`.
//! For a provider that has none, say where its API is with a [`Transport`], and implement `Api` to
//! read one payment and to name its lists. The client is then a poller for the inbox's reconciler,
//! and can backfill.

mod client;
mod error;
mod json;
mod login;
mod pool;
mod request;
mod transport;

pub use client::Client;
pub(in crate::providers) use error::found;
pub use error::{ApiError, ApiErrorKind, Refusal};
pub use json::Json;
pub use login::Login;
pub use request::Request;
pub use transport::Transport;

#[cfg(any(feature = "sqlite", feature = "postgres"))]
mod reader;
#[cfg(any(feature = "sqlite", feature = "postgres"))]
pub use reader::*;
