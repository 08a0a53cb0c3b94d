//! What a process that keeps running needs: its HTTP server, log and signals, and the parts that
//! run a plan.

pub(crate) mod admin;
mod connection;
pub(crate) mod console_link;
#[cfg(unix)]
pub(crate) mod control;
pub(crate) mod exposition;
mod key_files;
pub(crate) mod limits;
pub(crate) mod listener;
pub(crate) mod log;
pub(crate) mod readiness;
pub(crate) mod reload;
pub(crate) mod routes;
pub(crate) mod signals;
pub(crate) mod spool;
pub(crate) mod workers;
