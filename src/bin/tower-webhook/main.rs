//! The `tower-webhook` command.

fn main() {}
