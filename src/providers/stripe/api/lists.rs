//! Stripe's lists: its events for a backfill, and its objects for a comparison.

use std::time::Duration;

use super::object::{Account, Notes, expanding_refunds, is_release, next_page};
use crate::delivery::Payload;
use crate::payments::PaymentKind::{self, Charge, Dispute, Payout, Refund};
use crate::providers::api::{ApiError, Fetched, Json, List, PageQuery, Request};
use crate::providers::stripe::identify;

const EVENTS_KEPT_FOR: Duration = Duration::from_hours(30 * 24);

pub(super) fn all(account: &Account) -> Vec<List> {
    let (reading, asking) = (account.clone(), account.clone());
    let events = List::of_events(
        move |event| as_webhook(&reading, event),
        move |page| request(&asking, "events", page),
    );
    let with_charge = |request: Request| request.query("expand[]", "data.latest_charge");
    vec![
        events.cursor(next_page).kept_for(EVENTS_KEPT_FOR),
        objects(account, &[Charge], "payment_intents", with_charge, |_| true),
        // A charge of an intent is one attempt, which can have failed although the intent is paid.
        objects(
            account,
            &[Charge],
            "charges",
            |request| request,
            |charge| charge.text("/payment_intent").is_none(),
        ),
        objects(account, &[Refund], "refunds", expanding_refunds, |refund| {
            !is_release(refund)
        }),
        objects(account, &[Dispute], "disputes", |request| request, |_| true),
        objects(account, &[Payout], "payouts", |request| request, |_| true),
    ]
}

fn objects(
    account: &Account,
    kinds: &'static [PaymentKind],
    path: &'static str,
    expanding: fn(Request) -> Request,
    is_wanted: fn(&Json) -> bool,
) -> List {
    let (reading, asking) = (account.clone(), account.clone());
    let answers = move |object: &Json| {
        is_wanted(object)
            .then(|| reading.answer(object, &Notes::default()))
            .into_iter()
            .collect()
    };
    List::of_payments(kinds, answers, move |page| {
        expanding(request(&asking, path, page))
    })
    .cursor(next_page)
}

fn request(account: &Account, path: &str, page: &PageQuery<'_>) -> Request {
    let end = page.end().as_second() + i64::from(page.end().subsec_nanosecond() > 0);
    account
        .get(&[path])
        .query("created[gte]", page.start().as_second())
        .query("created[lt]", end)
        .query("limit", page.size())
        .optional_query("starting_after", page.cursor())
}

/// A listed event is the webhook's own body, with its id. A connected account's webhook also names
/// that account.
fn as_webhook(account: &Account, event: &Json) -> Result<Vec<Fetched>, ApiError> {
    if event.text("/id").is_none() || event.text("/type").is_none() {
        return Err(ApiError::malformed("the item is no event"));
    }
    let mut body = event.to_string();
    if let Some(id) = account.id().filter(|_| event.at("/account").is_none()) {
        body = body.replacen(
            '{',
            &format!(r#"{{"account":{},"#, serde_json::Value::from(id)),
            1,
        );
    }
    Ok(vec![Fetched::webhook(Payload::new(body), identify)])
}
