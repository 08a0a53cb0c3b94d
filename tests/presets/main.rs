//! Every preset, against published vectors, openssl and its own manual.

#[path = "../support/mod.rs"]
mod support;

mod coverage;
mod every_preset;
mod handshakes;
mod manual;
mod recipes;
mod typed;
mod vectors;
