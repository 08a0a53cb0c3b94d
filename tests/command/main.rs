//! Drives the built `tower-webhook` command.
#![cfg(unix)]

#[path = "../support/mod.rs"]
mod support;

mod api;
mod harness;
mod inbox;
mod manners;
mod receiving;
mod verify;
