//! The inbox, on real sockets, real SQLite and real PostgreSQL.
//!
//! The PostgreSQL tests are ignored by default. `scripts/test` starts a server and runs them.

#[macro_use]
mod database;
mod stand_in;
mod support;

mod afriex_api;
mod crash;
mod faults;
mod fixture;
mod interswitch_api;
mod jobs;
mod operations;
mod reconciling;
mod schema;
mod stores;
mod storing;
mod telemetry;
mod transactions;
