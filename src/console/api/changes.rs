//! Changing events and refusals, in the caller's name and within the caller's account.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::events::OfEvent;
use super::fault::{Fault, Result};
use super::filters::{Events, InScope, When, WhichEvents, text};
use super::input::{Part, refuse_null};
use super::values::{Moment, Number, Text, Texts};
use crate::console::context::Context;
use crate::inbox::json::outcomes::Erasure;
use crate::inbox::json::{Outcome, Recovery};
use crate::inbox::{Changed, Enqueued, ErrorKind, Filter, Operator};

#[derive(Deserialize, JsonSchema)]
pub(super) struct Acting {
    /// Only say what would change.
    #[serde(default)]
    dry_run: bool,
    /// Why, for the record. Keep personal data out of it.
    reason: Option<Text>,
}

impl Part for Acting {}

#[derive(Deserialize, JsonSchema)]
#[schemars(transform = refuse_null)]
pub(super) struct AsOf {
    /// A dry run's `as_of`. Whatever has arrived or failed since is then left alone.
    as_of: Option<Moment>,
}

impl Part for AsOf {}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
pub(super) struct Acted<T> {
    #[serde(flatten)]
    result: T,
    /// True if nothing was changed, because that was asked for.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    dry_run: bool,
    /// In a dry run of a change of many things, the time to pass to the real call.
    #[serde(skip_serializing_if = "Option::is_none")]
    as_of: Option<String>,
}

/// An operator, and what to say of how it ran.
pub(super) struct Act {
    pub(super) operator: Operator,
    is_dry: bool,
    as_of: Option<String>,
}

impl Acting {
    pub(super) fn begin(self, cx: &Context) -> Act {
        let operator = text(self.reason)
            .into_iter()
            .fold(cx.operator(), Operator::reason);
        Act {
            operator: if self.dry_run {
                operator.dry_run()
            } else {
                operator
            },
            is_dry: self.dry_run,
            as_of: None,
        }
    }

    pub(super) async fn begin_as_of(self, cx: &Context, AsOf { as_of }: AsOf) -> Result<Act> {
        let act = self.begin(cx);
        let time = match as_of {
            Some(time) => time.0,
            None if act.is_dry => cx.inbox().now().await?,
            None => return Ok(act),
        };
        Ok(Act {
            operator: act.operator.as_of(time),
            as_of: act.is_dry.then(|| time.to_string()),
            ..act
        })
    }
}

impl Act {
    pub(super) fn gives<T>(self, result: impl Into<T>) -> Result<Acted<T>> {
        Ok(Acted {
            result: result.into(),
            dry_run: self.is_dry,
            as_of: self.as_of,
        })
    }
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct Retrying {
    /// Run done jobs again too. What they do outside `once` then happens twice.
    #[serde(default)]
    including_done: bool,
}

impl Part for Retrying {}

#[derive(Deserialize, JsonSchema)]
pub(super) struct OfLookalike {
    /// The look-alike's id.
    lookalike: Number,
}

impl Part for OfLookalike {}

#[derive(Deserialize, JsonSchema)]
pub(super) struct Reverifying {
    /// Try a key that has no account on every account's refusals. Use it only if nobody but the
    /// provider has that key.
    #[serde(default)]
    all_accounts: bool,
    /// Recover although an inline handler, whose keys are not in this database, may run the event
    /// too.
    #[serde(default)]
    repeats_are_safe: bool,
}

impl Part for Reverifying {}

#[derive(Deserialize, JsonSchema)]
pub(super) struct Customer {
    /// What the customer is known by, such as an address or a phone number. Each needs four letters
    /// or digits.
    texts: Texts,
}

impl Part for Customer {}

/// The fields that count as a filter.
pub(super) type Conditions = (InScope, When, WhichEvents);
type Selection = (Events, Acting, AsOf);

#[derive(Clone, Copy)]
enum Change {
    Retry,
    RetryIncludingDone,
    Dismiss,
    Replay,
    Redact,
    Purge,
}

impl Change {
    async fn apply(self, cx: Context, selection: Selection) -> Result<Acted<Outcome>> {
        let (events, acting, as_of) = selection;
        // Refusals go too, whoever the consumer is, so the answer would show a confined caller that
        // it exists.
        if matches!(self, Self::Redact | Self::Purge)
            && events.names_consumer()
            && cx.confinement().is_some()
        {
            return Err(Fault::confined().in_field("consumer"));
        }
        let filter = events.filter(&cx).await?;
        let act = acting.begin_as_of(&cx, as_of).await?;
        let changed = match (self, &filter) {
            (_, None) => Ok(Changed::default()),
            (Self::Retry, Some(filter)) => act.operator.retry(filter).await,
            (Self::RetryIncludingDone, Some(filter)) => {
                act.operator.retry_including_done(filter).await
            }
            (Self::Dismiss, Some(filter)) => act.operator.dismiss(filter).await,
            (Self::Replay, Some(filter)) => act.operator.replay(filter).await,
            (Self::Redact, Some(filter)) => act.operator.redact(filter).await,
            (Self::Purge, Some(filter)) => act.operator.purge(filter).await,
        };
        // Any other consumer has been found by now. An inbox that only forwards has no default one.
        let changed = changed.map_err(|error| match error.kind() {
            ErrorKind::NotFound => {
                Fault::conflict("there is no default consumer, so name one").in_field("consumer")
            }
            _ => error.into(),
        })?;
        let outcome = if act.is_dry {
            Outcome::foreseen(&changed)
        } else {
            Outcome::from(&changed)
        };
        act.gives(outcome)
    }
}

pub(super) async fn retry(
    cx: Context,
    (selection, retrying): (Selection, Retrying),
) -> Result<Acted<Outcome>> {
    let change = if retrying.including_done {
        Change::RetryIncludingDone
    } else {
        Change::Retry
    };
    change.apply(cx, selection).await
}

pub(super) async fn dismiss(cx: Context, selection: Selection) -> Result<Acted<Outcome>> {
    Change::Dismiss.apply(cx, selection).await
}

pub(super) async fn replay(cx: Context, selection: Selection) -> Result<Acted<Outcome>> {
    Change::Replay.apply(cx, selection).await
}

pub(super) async fn redact(cx: Context, selection: Selection) -> Result<Acted<Outcome>> {
    Change::Redact.apply(cx, selection).await
}

pub(super) async fn purge(cx: Context, selection: Selection) -> Result<Acted<Outcome>> {
    Change::Purge.apply(cx, selection).await
}

pub(super) async fn erase(
    cx: Context,
    (customer, scope, acting, as_of): (Customer, InScope, Acting, AsOf),
) -> Result<Acted<Erasure>> {
    let filter = scope.resolve(&cx).await?.events();
    let act = acting.begin_as_of(&cx, as_of).await?;
    let erased = act
        .operator
        .erase_customer(&customer.texts.0, &filter)
        .await?;
    act.gives(Erasure::from(&erased.without_similar()))
}

pub(super) async fn release(
    cx: Context,
    (event, of, acting): (OfEvent, OfLookalike, Acting),
) -> Result<Acted<Outcome>> {
    let event = cx.event(event.id.0.into()).await?.id();
    let id = of.lookalike.0.into();
    let act = acting.begin(&cx);
    let is_new = act.operator.release(event, id).await? != Enqueued::Duplicate;
    let lookalikes = cx.inbox().lookalikes(event).await?;
    act.gives(Outcome::released(
        is_new,
        lookalikes
            .iter()
            .find(|one| one.id() == id)
            .and_then(|one| one.released_as()),
    ))
}

/// Tries each of the console's keys on the refusals of its own provider, environment and account.
pub(super) async fn reverify(
    cx: Context,
    (whose, when, how, acting, as_of): (InScope, When, Reverifying, Acting, AsOf),
) -> Result<Acted<Recovery>> {
    if how.all_accounts && cx.confinement().is_some() {
        return Err(Fault::confined().in_field("all_accounts"));
    }
    let chosen = whose.resolve(&cx).await?;
    let act = acting.begin_as_of(&cx, as_of).await?;
    let is_tried =
        |scope: &&_| chosen.covers(scope) && (!how.all_accounts || scope.account().is_none());
    let scopes: Vec<_> = cx.settings.providers.keys().filter(is_tried).collect();
    if scopes.is_empty() {
        return Err(Fault::conflict(
            "this server has no key of such a provider and account",
        ));
    }
    let mut total = Recovery::default();
    for scope in scopes {
        let (filter, mut left) = (when.narrow(Filter::new()), 0);
        for provider in &cx.settings.providers[scope] {
            let call = act.operator.reverify(provider, &filter);
            let call = if how.all_accounts {
                call.every_account()
            } else {
                call
            };
            let result = if how.repeats_are_safe {
                call.repeats_are_safe()
            } else {
                call
            }
            .await?;
            total.recovered += result.recovered();
            total.duplicates += result.duplicates();
            total.lookalikes += result.lookalikes();
            left = result.left();
        }
        total.left += left;
    }
    act.gives(total)
}
