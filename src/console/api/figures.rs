//! Counts, errors, refusals and the record of actions.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::fault::Result;
use super::filters::{Events, ForWhom, InScope, Named, When, Whose};
use super::input::Part;
use super::list::{List, Paging};
use super::values::Text;
use crate::console::context::Context;
use crate::console::disclosure::Disclosure;
use crate::inbox::Resolution;
use crate::inbox::json::events::Action;
use crate::inbox::json::figures::{Account, Count, ErrorGroup, ProviderStats, Refusal};

/// How many of the newest failures are grouped, as by the command.
const FAILURES_GROUPED: usize = 2000;

#[derive(Deserialize, JsonSchema)]
pub(super) struct OfProvider {
    /// This provider's, over all its environments.
    provider: Option<Text>,
}

impl Part for OfProvider {}

#[derive(Deserialize, JsonSchema)]
pub(super) struct Counting {
    /// Count by the minute, and not by the hour. Those counts are kept for two days.
    #[serde(default)]
    by_minute: bool,
}

impl Part for Counting {}

#[derive(Deserialize, JsonSchema)]
pub(super) struct WhichRefusals {
    /// Give one item for each reason, account and address.
    #[serde(default)]
    summary: bool,
    /// Those of the requests that reached no provider.
    #[serde(default)]
    no_provider: bool,
}

impl Part for WhichRefusals {}

pub(super) async fn stats(
    cx: Context,
    (OfProvider { provider }, for_whom, paging): (OfProvider, ForWhom, Paging),
) -> Result<List<ProviderStats>> {
    let provider = Whose {
        provider,
        ..Whose::default()
    }
    .resolve(&cx)
    .await?
    .provider;
    let stats = match for_whom.resolve(&cx).await? {
        Named::Consumer(name) => cx.inbox().consumer_stats(&name).await?,
        _ => cx.inbox().stats().await?,
    };
    let chosen = stats
        .providers()
        .filter(|stats| provider.as_deref().is_none_or(|name| name == stats.name()));
    Ok(paging.page(chosen.map(Into::into)))
}

pub(super) async fn accounts(
    cx: Context,
    (whose, paging): (InScope, Paging),
) -> Result<List<Account>> {
    let accounts = cx
        .inbox()
        .accounts(&whose.resolve(&cx).await?.events())
        .await?;
    Ok(paging.page(accounts.iter().map(Into::into)))
}

pub(super) async fn counts(
    cx: Context,
    (whose, when, for_whom, counting, paging): (InScope, When, ForWhom, Counting, Paging),
) -> Result<List<Count>> {
    let filter = whose
        .resolve(&cx)
        .await?
        .events()
        .since(cx.now - Duration::from_hours(24));
    let filter = match for_whom.resolve(&cx).await? {
        Named::Nobody => filter,
        Named::Consumer(name) | Named::Absent(name) => filter.consumer(&name),
    };
    let resolution = if counting.by_minute {
        Resolution::Minute
    } else {
        Resolution::Hour
    };
    Ok(paging.page(
        cx.inbox()
            .counts(&when.narrow(filter), resolution)
            .await?
            .iter()
            .map(Into::into),
    ))
}

pub(super) async fn errors(
    cx: Context,
    (events, paging): (Events, Paging),
) -> Result<List<ErrorGroup>> {
    let Some(filter) = events.by_time_of_failure().filter(&cx).await? else {
        return Ok(paging.page([]));
    };
    let found = cx.inbox().errors(&filter, FAILURES_GROUPED).await?;
    let (List { data: groups, next }, mut data) = (paging.page(found.groups()), Vec::new());
    for group in groups {
        let mut shown = ErrorGroup::from(group);
        shown.error = Disclosure::of_group(&cx, group).await?;
        data.push(shown);
    }
    Ok(List { data, next })
}

pub(super) async fn refusals(
    cx: Context,
    (whose, when, which, paging): (InScope, When, WhichRefusals, Paging),
) -> Result<List<Refusal>> {
    let chosen = whose.resolve(&cx).await?;
    let filter = match (which.no_provider, &chosen.provider) {
        (true, Some(_)) => return Ok(paging.page([])),
        (true, None) => when.narrow(chosen.events().provider("")),
        (false, _) => when.narrow(chosen.events()),
    };
    let (refusals, needed) = (cx.inbox().refusals(), paging.needed());
    let found = if which.summary {
        refusals.summary(&filter, needed).await
    } else {
        refusals.list(&filter, needed).await
    };
    Ok(paging.page(found?.iter().map(Into::into)))
}

pub(super) async fn actions(cx: Context, paging: Paging) -> Result<List<Action>> {
    let actions = cx.inbox().actions(paging.needed()).await?;
    Ok(paging.page(actions.iter().map(|action| {
        let mut shown = Action::from(action);
        shown.reason = cx.reason_without_body(action).map(str::to_owned);
        shown.target = cx.target(action).map(str::to_owned);
        shown
    })))
}
