//! Consumers, pauses and watches.

use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::changes::{Acted, Acting};
use super::fault::{Fault, Result};
use super::filters::{ForWhom, InScope, Named, Narrow, When, Whose, text, unknown};
use super::input::Part;
use super::list::{List, Paging};
use super::values::Text;
use crate::console::context::Context;
use crate::inbox::json::figures::Watch;
use crate::inbox::json::{Consumer, Outcome};
use crate::inbox::{ConsumerStatus, Filter, Pause};

/// A pause that is in force. Null stands for all, and an empty name for no account or the default
/// consumer.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Pause")]
pub(super) struct PauseInForce {
    provider: Option<String>,
    account: Option<String>,
    consumer: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct WhichPauses {
    /// Only the pause that has these names and no other, and not those that overlap it.
    #[serde(default)]
    exact: bool,
}

impl Part for WhichPauses {}

#[derive(Deserialize, JsonSchema)]
pub(super) struct WhichWatches {
    /// The watch on the subject with this id.
    subject: Option<Text>,
    /// Those that have been given up.
    #[serde(default)]
    abandoned: bool,
}

impl Part for WhichWatches {}

#[derive(Deserialize, JsonSchema)]
pub(super) struct OfWatch {
    /// The subject's id.
    subject: Text,
    /// The subject's kind, where two kinds have that id.
    kind: Option<Text>,
}

impl Part for OfWatch {}

impl Narrow for Pause {}

async fn known(cx: &Context, max_jobs: usize) -> Result<Vec<ConsumerStatus>> {
    let mut consumers = cx.inbox().consumers_capped(&cx.visible(), max_jobs).await?;
    consumers.retain(|consumer| cx.may_know(consumer));
    Ok(consumers)
}

pub(super) async fn list(cx: Context, paging: Paging) -> Result<List<Consumer>> {
    let consumers = known(&cx, usize::MAX).await?;
    let pauses = cx.pauses(&consumers).await?;
    Ok(paging.page(
        consumers
            .iter()
            .map(|consumer| Consumer::new(consumer, &pauses)),
    ))
}

pub(super) async fn remove(
    cx: Context,
    (for_whom, acting): (ForWhom, Acting),
) -> Result<Acted<Outcome>> {
    // A name that is only like a consumer's must not remove it.
    let (name, act) = (for_whom.exactly()?.unwrap_or_default(), acting.begin(&cx));
    let unfinished = act.operator.remove_consumer(&name).await?;
    act.gives(Outcome::removed(unfinished))
}

pub(super) async fn pauses(
    cx: Context,
    (whose, for_whom, which, paging): (Whose, ForWhom, WhichPauses, Paging),
) -> Result<List<PauseInForce>> {
    let named = exact_pause(&cx, whose, for_whom)?;
    let pauses = cx.pauses(&known(&cx, 1).await?).await?;
    let chosen = pauses.iter().filter(|pause| {
        if which.exact {
            **pause == named
        } else {
            pause.overlaps(&named)
        }
    });
    Ok(paging.page(chosen.map(|pause| PauseInForce {
        provider: pause.only_provider().map(Into::into),
        account: pause.only_account().map(Into::into),
        consumer: pause.only_consumer().map(Into::into),
    })))
}

pub(super) async fn pause(
    cx: Context,
    (whose, for_whom, acting): (Whose, ForWhom, Acting),
) -> Result<Acted<Outcome>> {
    let pause = resolved_pause(&cx, whose, for_whom).await?;
    let act = acting.begin(&cx);
    if let Some(name) = pause
        .only_consumer()
        .filter(|name| !name.is_empty() && cx.confinement().is_some())
        && !known(&cx, 1)
            .await?
            .iter()
            .any(|known| known.name() == Some(name))
    {
        return Err(Fault::not_found().in_field("consumer"));
    }
    let has_changed = act.operator.pause(&pause).await?;
    act.gives(has_changed)
}

pub(super) async fn resume(
    cx: Context,
    (whose, for_whom, acting): (Whose, ForWhom, Acting),
) -> Result<Acted<Outcome>> {
    // A pause can outlive the names in it.
    let given = exact_pause(&cx, whose.clone(), for_whom.clone())?;
    let is_exact = cx.confinement().is_some() || cx.inbox().pauses().await?.contains(&given);
    let pause = if is_exact {
        given
    } else {
        resolved_pause(&cx, whose, for_whom).await?
    };
    let act = acting.begin(&cx);
    let has_changed = act.operator.resume(&pause).await?;
    act.gives(has_changed)
}

fn exact_pause(cx: &Context, whose: Whose, for_whom: ForWhom) -> Result<Pause> {
    let chosen = whose.exactly(cx)?;
    let pause = Pause::all()
        .by(chosen.provider, Pause::provider)
        .by(chosen.account, Pause::account);
    Ok(pause.by(for_whom.exactly()?, Pause::consumer))
}

async fn resolved_pause(cx: &Context, whose: Whose, for_whom: ForWhom) -> Result<Pause> {
    let chosen = whose.resolve(cx).await?;
    let pause = Pause::all()
        .by(chosen.provider, Pause::provider)
        .by(chosen.account, Pause::account);
    cx.inbox()
        .names(&cx.visible())
        .await?
        .check(&pause)
        .map_err(unknown("account"))?;
    match for_whom.resolve(cx).await? {
        Named::Nobody => Ok(pause),
        Named::Consumer(name) => Ok(pause.consumer(name)),
        Named::Absent(_) => Err(Fault::not_found().in_field("consumer")),
    }
}

pub(super) async fn watches(
    cx: Context,
    (whose, when, which, paging): (InScope, When, WhichWatches, Paging),
) -> Result<List<Watch>> {
    let filter = when
        .narrow(whose.resolve(&cx).await?.events())
        .by(text(which.subject), Filter::subject);
    let watches = if which.abandoned {
        cx.inbox()
            .abandoned_watches(&filter, paging.needed())
            .await?
    } else {
        cx.inbox().watches(&filter, paging.needed()).await?
    };
    Ok(paging.page(watches.iter().map(|watch| {
        let mut shown = Watch::from(watch);
        // An expectation's reference becomes the subject of its watch.
        shown.subject = cx.unless_masked(&shown.subject).to_owned();
        shown
    })))
}

async fn one_watch(cx: &Context, whose: InScope, of: OfWatch) -> Result<crate::inbox::Watch> {
    let filter = whose.resolve(cx).await?.events().subject(of.subject.0);
    let mut watches = cx.inbox().watches(&filter, usize::MAX).await?;
    watches.retain(|watch| {
        of.kind
            .as_ref()
            .is_none_or(|kind| kind.0 == watch.subject().kind())
    });
    match (watches.pop(), watches.is_empty()) {
        (Some(watch), true) => Ok(watch),
        (Some(_), false) => Err(Fault::conflict(
            "several have that subject; add provider, environment, account or kind",
        )),
        (None, _) => Err(
            Fault::new(StatusCode::NOT_FOUND, "that subject is not being watched")
                .in_field("subject"),
        ),
    }
}

pub(super) async fn end_watch(
    cx: Context,
    (whose, of, acting): (InScope, OfWatch, Acting),
) -> Result<Acted<Outcome>> {
    let (watch, act) = (one_watch(&cx, whose, of).await?, acting.begin(&cx));
    let has_ended = act.operator.unwatch(watch.scope(), watch.subject()).await?;
    act.gives(has_ended)
}

pub(super) async fn restart_watch(
    cx: Context,
    (whose, of, acting): (InScope, OfWatch, Acting),
) -> Result<Acted<Outcome>> {
    let (watch, act) = (one_watch(&cx, whose, of).await?, acting.begin(&cx));
    let has_restarted = act
        .operator
        .restart_watch(watch.scope(), watch.subject())
        .await?;
    act.gives(has_restarted)
}
