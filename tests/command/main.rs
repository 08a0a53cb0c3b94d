//! Drives the built `tower-webhook` command.
#![cfg(unix)]

#[path = "../support/books.rs"]
mod books;
#[macro_use]
#[allow(dead_code, unused_macros, reason = "the inbox's tests use the rest")]
#[path = "../inbox/database.rs"]
mod database;
#[allow(dead_code, reason = "the presets' tests use the rest")]
#[path = "../support/lives.rs"]
mod life;
#[path = "../support/mod.rs"]
mod support;

mod admin_port;
mod alert_rules;
mod alerts;
mod api;
mod concerns;
mod database_url;
mod gauges;
mod harness;
mod inbox;
mod json_api;
mod key_files;
mod manners;
mod nginx;
mod payments;
mod postgres_tls;
mod provider_file;
mod receiving;
mod record;
mod reloads;
mod replica;
mod serve;
mod serve_config;
mod serve_limits;
mod server;
mod stopping;
mod systemd;
mod test_events;
mod url_secret;
mod verify;
