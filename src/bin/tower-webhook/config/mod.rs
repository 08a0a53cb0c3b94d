//! What users configure: providers, their secrets, and the file of `serve`.
//!
//! That file is read into a [`schema`], which is checked and becomes a [`plan`]. Nothing here binds
//! or connects.

pub(crate) mod admin;
mod alerts;
pub(crate) mod definition;
mod destinations;
mod filter;
pub(crate) mod inbox_url;
pub(crate) mod mappings;
pub(crate) mod plan;
mod polling;
pub(crate) mod provider_file;
pub(crate) mod schema;
pub(crate) mod secrets;
pub(crate) mod sources;
pub(crate) mod toml_file;
