//! The flags and the output that several subcommands have in common.

pub(crate) mod acting;
pub(crate) mod api;
pub(crate) mod database;
pub(crate) mod export;
pub(crate) mod findings;
pub(crate) mod forward;
pub(crate) mod provider;
