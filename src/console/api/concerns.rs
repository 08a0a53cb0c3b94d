//! What needs a person.

use schemars::JsonSchema;
use serde::Deserialize;

use super::changes::{Acted, Acting};
use super::fault::{Fault, Result};
use super::filters::Whose;
use super::input::{Part, refuse_null};
use super::list::{List, Paging};
use super::values::{ConcernName, Period, Text};
use crate::console::context::Context;
use crate::inbox::Concern;
use crate::inbox::json::Outcome;

#[derive(Deserialize, JsonSchema)]
pub(super) struct OfAccount {
    /// This account's. A confined caller's own is implied.
    account: Option<Text>,
}

impl Part for OfAccount {}

#[derive(Deserialize, JsonSchema)]
pub(super) struct OfConcern {
    /// The concern's id.
    id: ConcernName,
}

impl Part for OfConcern {}

#[derive(Deserialize, JsonSchema)]
#[schemars(transform = refuse_null)]
pub(super) struct Muting {
    /// How long it is muted, such as `2h`. The default is until it ends.
    r#for: Option<Period>,
}

impl Part for Muting {}

async fn chosen(cx: &Context, OfAccount { account }: OfAccount) -> Result<Vec<Concern>> {
    let filter = Whose {
        account,
        ..Whose::default()
    }
    .resolve(cx)
    .await?
    .events();
    Ok(cx.inbox().concerns(&filter).await?)
}

async fn find(cx: &Context, of: OfConcern, account: OfAccount) -> Result<Concern> {
    chosen(cx, account)
        .await?
        .into_iter()
        .find(|concern| concern.id() == of.id.0)
        .ok_or_else(Fault::not_found)
}

pub(super) async fn list(
    cx: Context,
    (account, paging): (OfAccount, Paging),
) -> Result<List<Concern>> {
    let concerns = chosen(&cx, account).await?.into_iter();
    Ok(paging
        .page(concerns.map(|concern| concern.with_mute_reason(|reason| cx.unless_masked(reason)))))
}

pub(super) async fn mute(
    cx: Context,
    (of, account, muting, acting): (OfConcern, OfAccount, Muting, Acting),
) -> Result<Acted<Outcome>> {
    let (concern, act) = (find(&cx, of, account).await?, acting.begin(&cx));
    act.operator
        .mute(&concern, muting.r#for.map(|period| period.0))
        .await?;
    act.gives(true)
}

pub(super) async fn unmute(
    cx: Context,
    (of, account, acting): (OfConcern, OfAccount, Acting),
) -> Result<Acted<Outcome>> {
    let (concern, act) = (find(&cx, of, account).await?, acting.begin(&cx));
    let was_muted = act.operator.unmute(&concern).await?;
    act.gives(was_muted)
}
