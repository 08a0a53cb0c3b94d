//! One request's viewer and fields. Pages reach events only through its filters, which hold the
//! viewer's account.

use std::borrow::Borrow;
use std::fmt::Display;
use std::sync::Arc;

use jiff::Timestamp;

use super::format::{self, COUNT_LIMIT};
use super::link::{Link, Params};
use super::mask::HIDDEN;
use super::problem::Problem;
use super::tasks::Task;
use super::{ConsoleSettings, Right, Viewer, notice};
use crate::delivery::Scope;
use crate::inbox::{
    Action, ActionKind, ConsumerStatus, EventId, Filter, Inbox, Names, Operator, Pause,
    PaymentHistory, PaymentId, Progress, Record, State,
};
use crate::payments::Money;

/// The fields that choose a provider, an environment and an account.
pub(super) const SCOPE_FIELDS: &[&str] = &["provider", "environment", "account"];

pub(super) struct Context {
    pub(super) settings: Arc<ConsoleSettings>,
    pub(super) viewer: Viewer,
    pub(super) prefix: String,
    pub(super) params: Params,
    pub(super) now: Timestamp,
    /// Empty unless the route [takes names](Self::resolve_names). A confined viewer must not see
    /// its consumers.
    pub(super) names: Names,
    /// The field whose name matches nothing.
    pub(super) unknown_name: Option<&'static str>,
    /// That of the request's action.
    pub(super) progress: Progress,
}

impl Context {
    pub(super) fn new(
        settings: Arc<ConsoleSettings>,
        mut viewer: Viewer,
        prefix: String,
        params: Params,
    ) -> Self {
        if settings.is_read_only {
            viewer
                .rights
                .retain(|right| matches!(right, Right::View | Right::SeeBodies));
        }
        let (names, progress) = (Names::default(), Progress::new());
        Self {
            settings,
            viewer,
            prefix,
            params,
            now: Timestamp::now(),
            names,
            unknown_name: None,
            progress,
        }
    }

    pub(super) fn inbox(&self) -> &Inbox {
        &self.settings.inbox
    }

    pub(super) fn operator(&self) -> Operator {
        let operator = self
            .inbox()
            .operator(&self.viewer.name)
            .progress(&self.progress);
        self.params
            .get("reason")
            .into_iter()
            .fold(operator, Operator::reason)
    }

    pub(super) fn may(&self, right: Right) -> bool {
        self.viewer.rights.contains(&right)
    }

    pub(super) fn may_act(&self) -> bool {
        self.may(Right::Act)
    }

    pub(super) fn may_search_bodies(&self) -> bool {
        self.may(Right::SeeBodies) && self.settings.mask.is_empty()
    }

    pub(super) fn require(&self, right: Right) -> Result<(), Problem> {
        if self.may(right) {
            Ok(())
        } else {
            Err(Problem::Lacks(right))
        }
    }

    /// For an action that can reach another account, or its destination.
    pub(super) fn require_every_account(&self) -> Result<(), Problem> {
        if self.confinement().is_none() {
            Ok(())
        } else {
            Err(Problem::NotFound)
        }
    }

    /// The one account that the viewer is confined to.
    pub(super) fn confinement(&self) -> Option<&str> {
        self.viewer.account.as_deref()
    }

    /// The account that the request is about: the viewer's own if they are confined, or else the
    /// one that it names.
    pub(super) fn account(&self) -> Result<Option<&str>, Problem> {
        match (self.confinement(), self.params.name("account")) {
            (Some(own), Some(named)) if own != named => Err(Problem::NotFound),
            (own, named) => Ok(own.or(named)),
        }
    }

    /// Everything that the viewer may see.
    pub(super) fn visible(&self) -> Filter {
        self.confinement()
            .into_iter()
            .fold(Filter::new(), Filter::account)
    }

    /// What the viewer may see of the provider, environment and account that the request names.
    pub(super) fn scoped(&self) -> Result<Filter, Problem> {
        let filter = self
            .account()?
            .into_iter()
            .fold(Filter::new(), Filter::account);
        let filter = self
            .params
            .get("provider")
            .into_iter()
            .fold(filter, Filter::provider);
        Ok(self
            .params
            .environment()?
            .into_iter()
            .fold(filter, Filter::environment))
    }

    /// The one scope that the request names, and its filter.
    pub(super) fn scope(&self) -> Result<(Scope, Filter), Problem> {
        let account = self.account()?.unwrap_or_default();
        let provider = self
            .params
            .get("provider")
            .ok_or(Problem::BadField("provider"))?;
        let environment = self.params.environment()?.unwrap_or_default();
        let scope = Scope::new(provider)
            .with_environment(environment)
            .with_account(account);
        Ok((
            scope,
            Filter::new()
                .provider(provider)
                .environment(environment)
                .account(account),
        ))
    }

    pub(super) async fn event(&self, id: EventId) -> Result<Record, Problem> {
        self.inbox()
            .list(&self.visible().id(id), 1)
            .await?
            .pop()
            .ok_or(Problem::NotFound)
    }

    pub(super) fn may_see(&self, scope: &Scope) -> bool {
        self.confinement()
            .is_none_or(|own| own == scope.account().unwrap_or_default())
    }

    pub(super) async fn payment(&self, id: PaymentId) -> Result<PaymentHistory, Problem> {
        let history = self.inbox().payment_history(id).await?;
        history
            .filter(|history| self.may_see(&history.state().scope()))
            .ok_or(Problem::NotFound)
    }

    /// The name of every consumer, empty for the default one. Use the names in filters only: a
    /// confined viewer must not see them.
    pub(super) async fn consumer_names(&self) -> Result<Vec<String>, Problem> {
        let consumers = self.inbox().consumers_capped(&Filter::new(), 1).await?;
        Ok(consumers
            .iter()
            .map(|consumer| consumer.name().unwrap_or_default().to_owned())
            .collect())
    }

    /// Every consumer, with the part of its backlog that the viewer may see.
    pub(super) async fn consumers(&self) -> Result<Vec<ConsumerStatus>, Problem> {
        Ok(self
            .inbox()
            .consumers_capped(&self.visible(), COUNT_LIMIT)
            .await?)
    }

    /// Whether the viewer may know of this consumer. It can be another merchant's, so a confined
    /// viewer sees only consumers that have jobs for their account.
    pub(super) fn may_know(&self, consumer: &ConsumerStatus) -> bool {
        self.confinement().is_none() || State::ALL.iter().any(|&state| consumer.jobs(state) > 0)
    }

    /// The pauses that can hold the viewer's jobs back.
    pub(super) async fn pauses(&self, known: &[ConsumerStatus]) -> Result<Vec<Pause>, Problem> {
        let mut pauses = self.inbox().pauses().await?;
        if let Some(own) = self.confinement() {
            let is_known = |name| {
                known
                    .iter()
                    .any(|consumer| consumer.name().unwrap_or_default() == name)
            };
            let kept = |pause: &Pause| match (
                pause.only_account(),
                pause.only_consumer().map(str::to_owned),
            ) {
                (Some(account), _) => account == own,
                (None, consumer) => consumer.is_none_or(is_known),
            };
            pauses.retain(kept);
        }
        Ok(pauses)
    }

    pub(super) fn link(&self, path: impl Display) -> Link {
        Link::new(format!("{}{path}", self.prefix))
    }

    pub(super) fn event_link(&self, id: impl Borrow<EventId>) -> Link {
        self.link(format_args!("/events/{}", id.borrow()))
    }

    pub(super) fn payment_link(&self, id: PaymentId) -> Link {
        self.link(format_args!("/payments/{id}"))
    }

    pub(super) fn task_link(&self, task: &Task) -> Link {
        self.link(format_args!("/tasks/{}", task.id))
    }

    /// The viewer's long actions that have yet to end.
    pub(super) fn running_tasks(&self) -> Vec<Task> {
        self.settings.tasks.running(&self.viewer)
    }

    /// Whether to hide a text that has no body from which to learn the masked values.
    pub(super) fn may_be_masked(&self, text: &str) -> bool {
        let mask = &self.settings.mask;
        !mask.is_empty() && (mask.covers("reference") || text.contains('@'))
    }

    /// The reason for an action on a customer's events, payment or watch can quote any masked
    /// value.
    pub(super) fn reason_without_body<'a>(&self, action: &'a Action) -> Option<&'a str> {
        let is_about_customer = action.events() > 0
            || action.kind() == ActionKind::AcceptPayment
            || is_on_watch(action);
        let is_withheld = is_about_customer && !self.settings.mask.is_empty();
        action.reason().map(|reason| {
            if is_withheld {
                HIDDEN
            } else {
                self.unless_masked(reason)
            }
        })
    }

    /// A watch's subject can be an order's reference.
    pub(super) fn target<'a>(&self, action: &'a Action) -> Option<&'a str> {
        action.target().map(|target| {
            if is_on_watch(action) {
                self.unless_masked(target)
            } else {
                target
            }
        })
    }

    pub(super) fn unless_masked<'a>(&self, name: &'a str) -> &'a str {
        if self.may_be_masked(name) {
            HIDDEN
        } else {
            name
        }
    }

    pub(super) fn money(&self, money: Money) -> String {
        if self.settings.hides_amounts {
            HIDDEN.to_owned()
        } else {
            format::money(money)
        }
    }

    pub(super) fn amount(&self, money: Option<Money>) -> String {
        money.map_or("Unknown".to_owned(), |money| self.money(money))
    }

    pub(super) fn notice(&self) -> Option<String> {
        notice::sentence(&self.params)
    }

    pub(super) fn ago(&self, time: impl Borrow<Timestamp>) -> String {
        let since = self.now.duration_since(*time.borrow());
        match since.as_secs() {
            -1..=1 => "just now".to_owned(),
            2.. => format!("{} ago", format::span(since.unsigned_abs())),
            _ => format!("in {}", format::span(since.unsigned_abs())),
        }
    }
}

fn is_on_watch(action: &Action) -> bool {
    matches!(
        action.kind(),
        ActionKind::Unwatch | ActionKind::RestartWatch
    )
}
