//! Forwarding: a consumer whose handler is an HTTP service.
//!
//! A signed [`message`] is made of the stored event, and [`transport`] posts it to the
//! [`destination`]. The circuit breaker belongs to the dispatcher.

mod destination;
mod message;
mod transport;

pub use self::destination::Destination;
pub(crate) use self::message::Signer;
pub(crate) use self::transport::Transport;
