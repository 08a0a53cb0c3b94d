//! The console, on real sockets, both databases and a real browser.

#[macro_use]
#[allow(dead_code, unused_macros, reason = "the inbox's tests use the rest")]
#[path = "../inbox/database.rs"]
mod database;
mod shop;
mod site;
mod world;

mod access;
mod accounts;
mod actions;
mod browser;
mod command;
mod json_api;
mod masks;
mod pages;
mod payments;
mod rights;
mod safety;
