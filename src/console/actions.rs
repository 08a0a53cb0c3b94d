//! The handlers of the buttons. Each acts in the viewer's name and within the viewer's account, and
//! returns the page to show next.

use std::time::Duration;

use super::context::Context;
use super::link::Link;
use super::notice::Done;
use super::problem::Problem;
use super::selection;
use crate::inbox::{
    Concern, Enqueued, EventId, Filter, LookalikeId, Operator, Pause, PaymentId, Record, State,
};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Change {
    Retry,
    Dismiss,
}

impl Change {
    pub(super) fn verb(self) -> &'static str {
        match self {
            Self::Retry => "retry",
            Self::Dismiss => "dismiss",
        }
    }

    /// Whether the job's state allows this change. The inbox checks again as it makes the change.
    pub(super) fn applies_to(self, job: &Record, cx: &Context) -> bool {
        let is_backing_off = job.due_at().is_some_and(|due| due > cx.now);
        matches!(job.state(), State::Dead | State::Parked)
            || (self == Self::Retry && is_backing_off)
    }

    /// Leaves alone the jobs that have changed since the page was made, whose time the form
    /// carries.
    async fn apply(self, cx: &Context, jobs: &Filter) -> Result<[u64; 2], Problem> {
        let operator = cx
            .params
            .time("as_of")?
            .into_iter()
            .fold(cx.operator(), Operator::as_of);
        let changed = match self {
            Self::Retry => operator.retry(jobs).await,
            Self::Dismiss => operator.dismiss(jobs).await,
        };
        match changed {
            Ok(changed) => Ok([changed.count(), changed.skipped()]),
            // An unknown consumer is treated as one with no jobs, so that a confined viewer cannot
            // learn which exist.
            Err(error) if error.kind() == crate::inbox::ErrorKind::NotFound => Ok([0, 0]),
            Err(error) => Err(error.into()),
        }
    }

    fn done(self, page: Link, [changed, skipped]: [u64; 2]) -> Link {
        let done = match self {
            Self::Retry => Done::Retried,
            Self::Dismiss => Done::Dismissed,
        };
        done.at(page, changed)
            .with_any("skipped", (skipped > 0).then_some(skipped))
    }
}

/// Changes only one consumer's job, so that retrying a receipt, say, never runs the ledger's job
/// again.
pub(super) async fn change(cx: &Context, id: EventId, change: Change) -> Result<Link, Problem> {
    cx.event(id).await?;
    let job = cx
        .visible()
        .id(id)
        .consumer(cx.params.name("consumer").unwrap_or_default());
    Ok(change.done(cx.event_link(id), change.apply(cx, &job).await?))
}

/// Changes exactly the jobs that were counted and confirmed, so nothing that has arrived or failed
/// since is touched.
pub(super) async fn change_all(cx: &Context, change: Change) -> Result<Link, Problem> {
    let lists: Option<Vec<_>> = cx
        .params
        .all("jobs")
        .map(|list| read_jobs(cx, list))
        .collect();
    let mut counts = [0, 0];
    for jobs in lists
        .filter(|lists| !lists.is_empty())
        .ok_or(Problem::BadField("jobs"))?
    {
        let [changed, skipped] = change.apply(cx, &jobs).await?;
        counts = [counts[0] + changed, counts[1] + skipped];
    }
    Ok(change.done(
        cx.link("/events").keeping(&cx.params, selection::FIELDS),
        counts,
    ))
}

/// Encodes one consumer's jobs as a form value. The name is in hex, since a form does not carry
/// every character unchanged.
pub(super) fn write_jobs(consumer: &str, ids: impl Iterator<Item = EventId>) -> String {
    format!(
        "{}_{}",
        const_hex::encode(consumer),
        ids.map(|id| id.to_string()).collect::<Vec<_>>().join(".")
    )
}

fn read_jobs(cx: &Context, list: &str) -> Option<Filter> {
    let (consumer, ids) = list.split_once('_')?;
    let ids: Vec<EventId> = ids
        .split('.')
        .map(|id| id.parse().ok())
        .collect::<Option<_>>()?;
    Some(
        cx.visible()
            .ids(ids)
            .consumer(str::from_utf8(&const_hex::decode(consumer).ok()?).ok()?),
    )
}

/// Gives an unrouted event to a consumer.
pub(super) async fn replay(cx: &Context, id: EventId) -> Result<Link, Problem> {
    cx.require_every_account()?;
    cx.event(id).await?;
    let consumer = cx
        .params
        .name("consumer")
        .ok_or(Problem::BadField("consumer"))?;
    let event = Filter::new()
        .id(id)
        .state(State::Unrouted)
        .consumer(consumer);
    Ok(Done::Replayed.at(
        cx.event_link(id),
        cx.operator().replay(&event).await?.count(),
    ))
}

pub(super) async fn release(
    cx: &Context,
    id: EventId,
    lookalike: LookalikeId,
) -> Result<Link, Problem> {
    cx.event(id).await?;
    Ok(match cx.operator().release(id, lookalike).await? {
        Enqueued::Stored(new) => Done::Released.at(cx.event_link(new), true),
        _ => Done::Released.at(cx.event_link(id), false),
    })
}

pub(super) async fn redact(cx: &Context, id: EventId) -> Result<Link, Problem> {
    cx.event(id).await?;
    Ok(Done::Redacted.at(
        cx.event_link(id),
        cx.operator().redact(&cx.visible().id(id)).await?.count(),
    ))
}

/// Accepts a payment only as the operator saw it, since a report that came later has not been
/// checked.
pub(super) async fn accept(cx: &Context, id: PaymentId) -> Result<Link, Problem> {
    cx.payment(id).await?;
    let seen = cx
        .params
        .get("version")
        .ok_or(Problem::BadField("version"))?;
    let is_as_seen = cx
        .operator()
        .accept_version(id, Some(seen))
        .await?
        .is_some();
    Ok(Done::Accepted.at(cx.payment_link(id), is_as_seen))
}

pub(super) async fn mute(cx: &Context) -> Result<Link, Problem> {
    let length = cx
        .params
        .parsed::<u16>("hours")?
        .map(|hours| Duration::from_hours(hours.into()));
    let Some(concern) = named_concern(cx).await? else {
        return Ok(Done::Muted.at(cx.link("/"), false));
    };
    cx.operator().mute(&concern, length).await?;
    Ok(Done::Muted.at(cx.link("/"), true))
}

pub(super) async fn unmute(cx: &Context) -> Result<Link, Problem> {
    let concern = named_concern(cx)
        .await?
        .filter(|concern| concern.mute().is_some());
    let Some(concern) = concern else {
        return Ok(Done::Unmuted.at(cx.link("/"), false));
    };
    cx.operator().unmute(&concern).await?;
    Ok(Done::Unmuted.at(cx.link("/"), true))
}

/// `None` if it has ended, or is another account's.
async fn named_concern(cx: &Context) -> Result<Option<Concern>, Problem> {
    let id = cx
        .params
        .get("concern")
        .ok_or(Problem::BadField("concern"))?;
    Ok(cx
        .inbox()
        .concerns(&cx.visible())
        .await?
        .into_iter()
        .find(|concern| concern.id().to_string() == id))
}

pub(super) async fn reverify(cx: &Context) -> Result<Link, Problem> {
    let (scope, filter) = cx.scope()?;
    let providers = cx.settings.providers.get(&scope).ok_or(Problem::NotFound)?;
    let is_for_every_account = cx.params.is("accounts", "all");
    if is_for_every_account {
        cx.require_every_account()?;
    }
    // With no account in its filter, the call counts the refusals that it passes over.
    let filter = match (scope.account(), cx.confinement()) {
        (None, None) => Filter::new()
            .provider(scope.provider())
            .environment(scope.environment()),
        _ => filter,
    };
    let filter = cx
        .params
        .time("since")?
        .into_iter()
        .fold(filter, Filter::since);
    let counted = filter.until(cx.params.time("until")?.ok_or(Problem::BadField("until"))?);
    let mut done = Done::Reverified;
    let mut recovered = 0;
    let mut duplicates = 0;
    let mut left = 0;
    let mut untried = 0;
    let mut lookalikes = 0;
    for provider in providers {
        let call = cx.operator().reverify(provider, &counted);
        let result = if is_for_every_account {
            call.every_account()
        } else {
            call
        }
        .await?;
        (recovered, duplicates) = (
            recovered + result.recovered(),
            duplicates + result.duplicates(),
        );
        lookalikes += result.lookalikes();
        (left, untried) = (result.left(), result.of_other_accounts());
        if result.needing_store() > 0 {
            done = Done::NeedsStore;
        }
    }
    let page = done
        .at(cx.link("/refusals"), recovered)
        .with("duplicates", duplicates)
        .with("left", left);
    Ok(page
        .with("alike", lookalikes)
        .with_any("untried", (untried > 0).then_some(untried)))
}

pub(super) async fn pause(cx: &Context) -> Result<Link, Problem> {
    cx.refuse_unknown_names()?;
    let pause = named_pause(cx)?;
    cx.names
        .check(&pause)
        .map_err(|_| Problem::UnknownName("account"))?;
    if let Some(name) = pause.only_consumer().filter(|name| !name.is_empty()) {
        let consumers = cx.consumers().await?;
        consumers
            .iter()
            .find(|known| known.name() == Some(name) && cx.may_know(known))
            .ok_or(Problem::NotFound)?;
    }
    Ok(Done::Paused.at(cx.link("/consumers"), cx.operator().pause(&pause).await?))
}

pub(super) async fn resume(cx: &Context) -> Result<Link, Problem> {
    let has_ended = cx.operator().resume(&named_pause(cx)?).await?;
    // The page then names the pauses that still hold some of the same jobs.
    Ok(Done::Resumed.at(
        cx.link("/consumers")
            .keeping(&cx.params, &["consumer", "provider", "account"]),
        has_ended,
    ))
}

pub(super) fn named_pause(cx: &Context) -> Result<Pause, Problem> {
    let pause = cx.account()?.into_iter().fold(Pause::all(), Pause::account);
    let pause = cx
        .params
        .get("provider")
        .into_iter()
        .fold(pause, Pause::provider);
    Ok(cx
        .params
        .name("consumer")
        .into_iter()
        .fold(pause, Pause::consumer))
}

pub(super) async fn end_watch(cx: &Context) -> Result<Link, Problem> {
    let has_ended = cx
        .operator()
        .unwatch(&cx.scope()?.0, &cx.params.subject()?)
        .await?;
    Ok(Done::WatchEnded.at(cx.link("/consumers"), has_ended))
}

pub(super) async fn restart_watch(cx: &Context) -> Result<Link, Problem> {
    let has_restarted = cx
        .operator()
        .restart_watch(&cx.scope()?.0, &cx.params.subject()?)
        .await?;
    Ok(Done::WatchRestarted.at(cx.link("/consumers"), has_restarted))
}
