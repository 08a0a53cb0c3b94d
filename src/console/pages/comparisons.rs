//! The last comparison of each account with its provider.

use askama::Template;
use axum_core::response::Response;

use crate::console::badge::{Badge, Tone};
use crate::console::context::{Context, SCOPE_FIELDS};
use crate::console::disclosure::Disclosure;
use crate::console::format::{self, plural};
use crate::console::problem::Problem;
use crate::console::standing;
use crate::inbox::{Side, StoredComparison, Sum};

const SECTION: &str = "/payments";
/// The most accounts on the page of comparisons, and on that of payments.
const SHOWN: usize = 20;
pub(super) const SUMMARISED: usize = 5;

#[derive(Template)]
#[template(path = "comparisons.html")]
struct Page<'a> {
    cx: &'a Context,
    comparisons: Vec<StoredComparison>,
}

pub(in crate::console) async fn show(cx: &Context) -> Result<Response, Problem> {
    let comparisons = visible(cx).await?;
    if comparisons.is_empty() {
        cx.refuse_unknown_names()?;
    }
    Ok(super::html(&Page { cx, comparisons }))
}

/// Those of the request's provider, environment and account, with the ones that need attention
/// first.
pub(super) async fn visible(cx: &Context) -> Result<Vec<StoredComparison>, Problem> {
    let (account, environment) = (cx.account()?, cx.params.environment()?);
    let mut comparisons = cx.inbox().comparisons().await?;
    comparisons.retain(|one| {
        account.is_none_or(|account| account == one.scope().account().unwrap_or_default())
            && cx
                .params
                .get("provider")
                .is_none_or(|provider| provider == one.scope().provider())
            && environment.is_none_or(|environment| environment == one.scope().environment())
    });
    comparisons.sort_by_key(|one| !one.needs_attention());
    Ok(comparisons)
}

pub(super) fn badge(stored: &StoredComparison) -> Badge {
    match stored.comparison() {
        None => Tone::Bad.badge("failed"),
        Some(found) if found.differences() > 0 => {
            Tone::Bad.badge(&plural(found.differences(), "difference"))
        }
        Some(found) if !found.agrees() => Tone::Warning.badge("partly unreadable"),
        Some(_) => Tone::Good.badge("agrees"),
    }
}

impl Page<'_> {
    fn is_filtered(&self) -> bool {
        SCOPE_FIELDS
            .iter()
            .any(|field| self.cx.params.get(field).is_some())
    }

    fn quote(&self, error: &str) -> String {
        Disclosure::new(self.cx, None).quote(error)
    }

    fn refunded(&self, sum: &Sum) -> String {
        sum.refunded()
            .map_or("Not compared".to_owned(), |money| self.cx.money(money))
    }

    /// Such as `Settled, 100.00 USD, 20.00 USD refunded`.
    fn side(&self, side: Option<&Side>) -> String {
        let Some(side) = side else {
            return "Nothing".to_owned();
        };
        let meaning = side
            .meaning()
            .map(|meaning| format::words(meaning.as_str()));
        let back = [
            (side.refunded(), "refunded"),
            (side.charged_back(), "charged back"),
        ];
        let back = back
            .into_iter()
            .filter(|(money, _)| standing::is_some(*money));
        let back = back.map(|(money, how)| format!("{} {how}", self.cx.amount(money)));
        let parts = meaning
            .into_iter()
            .chain(side.amount().map(|money| self.cx.money(money)))
            .chain(back);
        parts
            .chain((!side.is_confirmed()).then(|| "unconfirmed".to_owned()))
            .collect::<Vec<_>>()
            .join(", ")
    }
}
