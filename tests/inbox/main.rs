//! The inbox, on real sockets, real SQLite and real PostgreSQL.
//!
//! The PostgreSQL tests are ignored by default. `scripts/test` starts a server and runs them.

#[path = "../support/mod.rs"]
mod common;
#[macro_use]
mod database;
mod destination;
mod meter;
mod shop;
mod stand_in;
mod support;

mod afriex_api;
mod api_kit;
mod backlogs;
mod concerns;
mod connections;
mod consumers;
mod contention;
mod crash;
mod defaults;
mod dispatching;
mod erasure;
mod extremes;
mod faults;
mod figures;
mod fixture;
mod fixture_0_2;
mod fixture_0_3;
mod flutterwave_api;
mod former_keys;
mod forwarding;
mod forwarding_failures;
mod history;
mod interswitch_api;
mod jobs;
mod lookalikes;
mod mercado_pago_api;
mod merchants;
mod midtrans_api;
mod migrations;
mod model;
mod mollie_api;
mod monnify_api;
mod mounting;
mod mpesa_api;
mod operations;
mod other_drivers;
mod outages;
mod overload;
mod payments;
mod paypal_api;
mod paystack_api;
mod pgbouncer;
mod reconciling;
mod refusal_limits;
mod refusals;
mod schema;
mod stores;
mod stories;
mod storing;
mod stripe_api;
mod subscription_gaps;
mod telemetry;
mod transactions;
mod transfaar_api;
mod truth;
