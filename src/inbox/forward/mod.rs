//! Forwarding: a consumer whose handler is an HTTP service.
//!
//! A [`message`] is made of the stored event, [`signing`] signs it, [`transport`] posts it to the [`destination`], and
//! [`handler`] says what the answer means for the job. The circuit breaker belongs to the dispatcher.

mod destination;
mod handler;
mod message;
mod signing;
mod transport;

pub use destination::Destination;
pub(crate) use signing::Signer;
pub(crate) use transport::Transport;
