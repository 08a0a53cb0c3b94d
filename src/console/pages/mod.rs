//! One module for each page. Each reads what its template needs, and changes nothing.

pub(super) mod assets;
mod chart;
pub(super) mod comparisons;
mod concerns;
pub(super) mod confirm;
pub(super) mod consumers;
pub(super) mod erase;
pub(super) mod event;
pub(super) mod events;
pub(super) mod failures;
mod health;
pub(super) mod overview;
pub(super) mod payment;
pub(super) mod payments;
pub(super) mod refusals;
pub(super) mod task;
mod timeline;
mod uptake;
pub(super) mod watches;

use axum_core::response::{IntoResponse, Response};
use http::{StatusCode, header};

use super::html::html;
use super::link::Link;

/// The paths and names in the navigation bar. Each page names its own path in `SECTION`.
const SECTIONS: &[(&str, &str)] = &[
    ("/", "Overview"),
    ("/payments", "Payments"),
    ("/events", "Events"),
    ("/failures", "Failures"),
    ("/refusals", "Refusals"),
    ("/consumers", "Consumers"),
];

fn see_other(page: &Link) -> Response {
    (
        StatusCode::SEE_OTHER,
        [(header::LOCATION, page.to_string())],
    )
        .into_response()
}
