//! Flutterwave's lists. They are filtered by whole days, in a zone that it does not name.

use jiff::{SignedDuration, Timestamp};

use super::events;
use crate::payments::PaymentKind;
use crate::providers::api::{Json, List, PageQuery, Request};

/// The API takes no page size.
pub(super) const PAGE_SIZE: usize = 10;

pub(super) fn all() -> Vec<List> {
    let created_at = |item: &Json| item.time("/created_at");
    let charges =
        List::of_payments(&[PaymentKind::Charge], |item| Ok(vec![events::charge(item)?]), days("transactions"));
    let transfers =
        List::of_payments(&[PaymentKind::Payout], |item| Ok(vec![events::transfer(item)?]), days("transfers"));
    // Their order is not known, so those just outside the span are read too. No handler of events gets them.
    let refunds = List::of_payments(&[PaymentKind::Refund], |item| Ok(vec![events::refund(item)?]), days("refunds"));
    [charges.newest_first(created_at), transfers.newest_first(created_at), refunds]
        .map(|list| list.total_at("/meta/page_info/total").page_size(PAGE_SIZE))
        .into()
}

/// Asks for a day more at each end, since `to` may not be included. No `currency` is sent, which would leave others
/// out.
fn days(path: &'static str) -> impl Fn(&PageQuery<'_>) -> Request + Send + Sync {
    let day =
        |time: Timestamp, hours| time.checked_add(SignedDuration::from_hours(hours)).unwrap_or(time).strftime("%F");
    move |page| {
        Request::get(&["v3", path])
            .query("from", day(page.start(), -24))
            .query("to", day(page.end(), 25))
            .query("page", page.number())
    }
}
