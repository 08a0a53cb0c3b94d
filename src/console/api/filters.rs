//! The fields that choose things, named as the command's flags. Every filter is made here, with the
//! caller's account.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::Deserialize;

use super::fault::{Fault, Result};
use super::input::{Part, inputs, refuse_null};
use super::values::{self, EventIds, Group, Moment, Text};
use crate::console::context::Context;
use crate::console::disclosure;
use crate::delivery::{Environment, Scope};
use crate::inbox::{Error, ErrorKind, Filter, Origin, PaymentFilter, State};

#[derive(Deserialize, JsonSchema, Default, Clone)]
#[schemars(transform = refuse_null)]
pub(super) struct Whose {
    /// This provider's.
    pub(super) provider: Option<Text>,
    /// This account's. A confined caller's own is implied.
    pub(super) account: Option<Text>,
    /// Those of no account.
    #[serde(default)]
    pub(super) no_account: bool,
}

impl Part for Whose {}

#[derive(Deserialize, JsonSchema)]
#[schemars(transform = refuse_null)]
struct Where {
    /// This environment's.
    environment: Option<Environment>,
}

impl Part for Where {}

#[derive(Deserialize, JsonSchema)]
#[schemars(transform = refuse_null)]
pub(super) struct When {
    /// At or after this: a time, a date, or a time ago such as `2h`.
    since: Option<Moment>,
    /// Before this.
    until: Option<Moment>,
}

impl Part for When {}

#[derive(Deserialize, JsonSchema, Clone)]
#[schemars(transform = refuse_null)]
pub(super) struct ForWhom {
    /// This consumer's. With none, reading covers every consumer, and changing jobs means the
    /// default one.
    consumer: Option<Text>,
    /// The default consumer's.
    #[serde(default)]
    default_consumer: bool,
}

impl Part for ForWhom {}

#[derive(Deserialize, JsonSchema)]
#[schemars(transform = refuse_null)]
pub(super) struct WhichEvents {
    /// The events with these ids.
    id: Option<EventIds>,
    /// Events with this name.
    event: Option<Text>,
    /// Events that came this way.
    #[serde(default, deserialize_with = "values::origin")]
    origin: Option<Origin>,
    /// Events about the transaction or other subject with this id.
    subject: Option<Text>,
    /// The events of the payment with this reference of yours.
    reference: Option<Text>,
    /// Events with a job in this state. `done` means all its jobs, and `unrouted` that it has none.
    #[serde(default, deserialize_with = "values::state")]
    state: Option<State>,
    /// Unfinished jobs that have failed.
    #[serde(default)]
    failing: bool,
    /// Jobs that have failed, and will be tried again.
    #[serde(default)]
    retrying: bool,
    /// Unfinished jobs that last failed at or after this.
    failed_since: Option<Moment>,
    /// Unfinished jobs that last failed before this.
    failed_until: Option<Moment>,
    /// Unfinished jobs whose last error is in this group.
    error_group: Option<Group>,
    /// Events with a look-alike that has not been released.
    #[serde(default)]
    lookalikes: bool,
    /// Events that no consumer took, although they report money or are test events.
    #[serde(default)]
    overlooked: bool,
    /// Bodies, errors and look-alikes that hold exactly this text. It needs the right `see_bodies`.
    contains: Option<Text>,
}

impl Part for WhichEvents {}

inputs! {
    /// A provider, an environment and an account.
    InScope { whose: Whose, environment: Where }
    /// All the fields that choose events.
    Events { scope: InScope, when: When, for_whom: ForWhom, which: WhichEvents }
}

/// A provider, an environment and an account, as the inbox names them, within what the caller may
/// see.
pub(super) struct Chosen {
    pub(super) provider: Option<String>,
    environment: Option<Environment>,
    pub(super) account: Option<String>,
}

/// Applies a condition if its field was given.
pub(super) trait Narrow: Sized {
    fn by<T>(self, value: Option<T>, condition: impl FnOnce(Self, T) -> Self) -> Self {
        match value {
            Some(value) => condition(self, value),
            None => self,
        }
    }

    fn when(self, is_on: bool, condition: impl FnOnce(Self) -> Self) -> Self {
        if is_on { condition(self) } else { self }
    }
}

impl Narrow for Filter {}
impl Narrow for PaymentFilter {}

pub(super) fn text(field: Option<Text>) -> Option<String> {
    field.map(|text| text.0)
}

/// A name that the inbox does not know is an error, so that a typo is not taken for an empty list.
pub(super) fn unknown(field: &str) -> impl FnOnce(Error) -> Fault {
    move |error| match error.kind() {
        ErrorKind::NotFound => Fault::new(http::StatusCode::NOT_FOUND, error).in_field(field),
        _ => error.into(),
    }
}

/// A name, or the empty one if its switch is on.
fn name_or_empty(name: Option<Text>, is_empty: bool, fields: &str) -> Result<Option<String>> {
    match (text(name), is_empty) {
        (Some(_), true) => Err(Fault::conflict(format_args!(
            "{fields} contradict each other"
        ))),
        (name, _) => Ok(name.or(is_empty.then(String::new))),
    }
}

impl Whose {
    /// The names as they were given.
    pub(super) fn exactly(self, cx: &Context) -> Result<Chosen> {
        let account = match (
            cx.confinement(),
            name_or_empty(self.account, self.no_account, "account and no_account")?,
        ) {
            (Some(own), Some(named)) if own != named => {
                return Err(Fault::not_found().in_field("account"));
            }
            (own, named) => named.or(own.map(str::to_owned)),
        };
        Ok(Chosen {
            provider: text(self.provider),
            environment: None,
            account,
        })
    }

    pub(super) async fn resolve(self, cx: &Context) -> Result<Chosen> {
        let mut chosen = self.exactly(cx)?;
        let account = chosen
            .account
            .as_deref()
            .filter(|_| cx.confinement().is_none());
        if chosen.provider.is_some() || account.is_some() {
            let names = cx.inbox().names(&cx.visible()).await?;
            let account = account
                .map(|typed| names.account(typed))
                .transpose()
                .map_err(unknown("account"))?;
            chosen.account = account.or(chosen.account);
            chosen.provider = chosen
                .provider
                .map(|typed| names.provider(&typed))
                .transpose()
                .map_err(unknown("provider"))?;
        }
        Ok(chosen)
    }
}

impl InScope {
    pub(super) async fn resolve(self, cx: &Context) -> Result<Chosen> {
        Ok(Chosen {
            environment: self.environment.environment,
            ..self.whose.resolve(cx).await?
        })
    }
}

impl Chosen {
    pub(super) fn events(&self) -> Filter {
        let filter = Filter::new().by(self.provider.as_ref(), Filter::provider);
        filter
            .by(self.environment, Filter::environment)
            .by(self.account.as_ref(), Filter::account)
    }

    pub(super) fn payments(&self) -> PaymentFilter {
        let filter = PaymentFilter::new().by(self.provider.as_ref(), PaymentFilter::provider);
        filter
            .by(self.environment, PaymentFilter::environment)
            .by(self.account.as_ref(), PaymentFilter::account)
    }

    pub(super) fn covers(&self, scope: &Scope) -> bool {
        self.provider
            .as_deref()
            .is_none_or(|name| name == scope.provider())
            && self
                .environment
                .is_none_or(|environment| environment == scope.environment())
            && self
                .account
                .as_deref()
                .is_none_or(|name| name == scope.account().unwrap_or_default())
    }
}

impl When {
    pub(super) fn since(&self) -> Option<Timestamp> {
        self.since.as_ref().map(|time| time.0)
    }

    pub(super) fn until(&self) -> Option<Timestamp> {
        self.until.as_ref().map(|time| time.0)
    }

    pub(super) fn narrow(&self, filter: Filter) -> Filter {
        filter
            .by(self.since(), Filter::since)
            .by(self.until(), Filter::until)
    }
}

/// What a request says of the consumer.
pub(super) enum Named {
    Nobody,
    /// The name is empty for the default consumer.
    Consumer(String),
    /// One that does not exist. A confined caller is not told so, or they could find out other
    /// merchants' consumers.
    Absent(String),
}

impl ForWhom {
    pub(super) fn exactly(self) -> Result<Option<String>> {
        name_or_empty(
            self.consumer,
            self.default_consumer,
            "consumer and default_consumer",
        )
    }

    pub(super) async fn resolve(self, cx: &Context) -> Result<Named> {
        let Some(typed) = self.exactly()? else {
            return Ok(Named::Nobody);
        };
        let names = cx.inbox().names(&cx.visible()).await?;
        Ok(match cx.confinement() {
            None => Named::Consumer(names.consumer(&typed).map_err(unknown("consumer"))?),
            Some(_) if names.consumers().any(|name| name == typed) => Named::Consumer(typed),
            Some(_) => Named::Absent(typed),
        })
    }
}

impl Events {
    pub(super) fn names_consumer(&self) -> bool {
        self.for_whom.consumer.is_some() || self.for_whom.default_consumer
    }

    /// Makes `since` and `until` mean the time of failure.
    pub(super) fn by_time_of_failure(mut self) -> Self {
        let (When { since, until }, which) = (&mut self.when, &mut self.which);
        which.failed_since = which
            .failed_since
            .take()
            .into_iter()
            .chain(since.take())
            .max_by_key(|time| time.0);
        which.failed_until = which
            .failed_until
            .take()
            .into_iter()
            .chain(until.take())
            .min_by_key(|time| time.0);
        self
    }

    /// `None` if it is known to choose nothing.
    pub(super) async fn filter(self, cx: &Context) -> Result<Option<Filter>> {
        let Self {
            scope,
            when,
            for_whom,
            which,
        } = self;
        let filter = when
            .narrow(scope.resolve(cx).await?.events())
            .by(which.id, |filter, ids| filter.ids(ids.0))
            .by(text(which.event), Filter::event)
            .by(which.origin, Filter::origin)
            .by(text(which.subject), Filter::subject)
            .by(text(which.reference), Filter::reference)
            .by(which.state, Filter::state)
            .when(which.failing, Filter::failing)
            .when(which.retrying, Filter::retrying)
            .by(which.failed_since, |filter, time| {
                filter.failed_since(time.0)
            })
            .by(which.failed_until, |filter, time| {
                filter.failed_until(time.0)
            })
            .by(which.error_group, |filter, group| {
                filter.error_group(group.0)
            })
            .when(which.lookalikes, Filter::with_lookalikes)
            .when(which.overlooked, Filter::overlooked);
        let filter = match which.contains {
            Some(sought) => disclosure::search(cx, filter, &sought.0)?,
            None => filter,
        };
        // Listing what a consumer lacks would tell a confined caller that it exists.
        let is_telling = cx.confinement().is_some() && which.state == Some(State::Unrouted);
        Ok(match for_whom.resolve(cx).await? {
            Named::Nobody => Some(filter),
            Named::Consumer(name) if !is_telling => Some(filter.consumer(&name)),
            _ => None,
        })
    }
}
