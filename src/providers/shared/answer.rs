//! What the clients share whose answers cannot have a webhook's event key.

use crate::delivery::{Finality, Identity, Payload};
use crate::payments::{Meaning, Report};
use crate::providers::api::{Fetched, Request};

/// An answer about which the inbox asks again while anything in it is under way.
pub(in crate::providers) fn answer(
    body: String,
    identify: fn(&Payload) -> Identity,
    reports: fn(&Payload) -> Vec<Report>,
) -> Fetched {
    Fetched::answer(Payload::new(body), |payload| {
        let reports = reports(payload);
        let is_open = |report: &Report| {
            matches!(
                report.meaning(),
                Meaning::InFlight | Meaning::Held | Meaning::PartlySettled | Meaning::DisputeOpen
            )
        };
        let finality = if reports.iter().any(is_open) {
            Finality::Pending
        } else {
            Finality::Final
        };
        identify(payload)
            .with_reference(reports.iter().find_map(Report::reference))
            .with_finality(finality)
    })
}

/// Adds the query of a link to a list's next page. Its host and path are never used, so the key
/// goes nowhere else.
pub(in crate::providers) fn with_query_of(request: Request, link: &str) -> Request {
    let query = link.split_once('?').map_or("", |(_, query)| query);
    form_urlencoded::parse(query.as_bytes()).fold(request, |request, (name, value)| {
        request.query(&name, value)
    })
}
