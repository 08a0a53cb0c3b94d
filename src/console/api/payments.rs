//! Payments, expectations and comparisons.

use http::StatusCode;
use schemars::{JsonSchema, Schema};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::changes::{Acted, Acting};
use super::events::SEARCH_TIME;
use super::fault::{Fault, Result};
use super::filters::{InScope, Narrow, When, Whose, text};
use super::input::{Part, refuse_null};
use super::list::{List, Paging};
use super::masked::Masked;
use super::values::{self, Amount, CurrencyCode, Period, Text};
use crate::console::context::Context;
use crate::console::disclosure::Disclosure;
use crate::console::mask::HIDDEN;
use crate::console::standing;
use crate::delivery::{Environment, Scope};
use crate::inbox::json::PaymentDetails;
use crate::inbox::json::comparisons::Comparison;
use crate::inbox::json::payments::{self as json, Payment, PaymentDifference, Rebuilt};
use crate::inbox::{
    AccountHealth, ErrorKind, Filter, PaymentConcern, PaymentFilter, StoredPayment, StoredReport,
};
use crate::payments::{Expected, Money, PaymentKind};
use crate::providers::Preset;

/// The most differences that a rebuild answers with.
const DIFFERENCES_SHOWN: usize = 500;

/// The kinds that a payment can be. The others are those of reports.
#[derive(Deserialize, JsonSchema, Default, Clone, Copy)]
#[serde(rename_all = "snake_case")]
enum Kind {
    #[default]
    Charge,
    Payout,
}

#[derive(Deserialize, JsonSchema)]
#[schemars(transform = refuse_null)]
pub(super) struct WhichPayments {
    /// Payments that are under way, or have a refund or a dispute that is.
    #[serde(default)]
    open: bool,
    /// Payments that were expected, and for which nothing came in time.
    #[serde(default)]
    overdue: bool,
    /// Payments at which a person must look.
    #[serde(default)]
    attention: bool,
    /// Payments that need a person for this reason.
    #[serde(default, deserialize_with = "values::concern")]
    concern: Option<PaymentConcern>,
    /// Charges or payouts.
    kind: Option<Kind>,
    /// The payment with this id of the provider's.
    id: Option<Text>,
}

impl Part for WhichPayments {}

#[derive(Deserialize, JsonSchema)]
#[schemars(transform = refuse_null)]
pub(super) struct OfReference {
    /// Those with this reference of yours.
    reference: Option<Text>,
}

impl Part for OfReference {}

#[derive(Deserialize, JsonSchema)]
pub(super) struct OfPayment {
    /// The inbox's id, such as `pay_17`.
    payment_id: values::Payment,
}

impl Part for OfPayment {}

#[derive(Deserialize, JsonSchema)]
#[schemars(transform = refuse_null)]
pub(super) struct Seen {
    /// A dry run's `version`. Nothing is accepted if a report has come since.
    version: Option<Text>,
}

impl Part for Seen {}

#[derive(Deserialize, JsonSchema)]
#[schemars(transform = one_name)]
pub(super) struct Expecting {
    /// The provider, as its events name it.
    provider: Text,
    /// The source's account, if it has one. A confined caller's own is implied.
    account: Option<Text>,
    /// The default is production.
    environment: Option<Environment>,
    /// The default is a charge.
    #[serde(default)]
    kind: Kind,
    /// Your own reference. Give this or `id`.
    reference: Option<Text>,
    /// The provider's id.
    id: Option<Text>,
    /// In major units, such as `"25.00"`.
    amount: Amount,
    currency: CurrencyCode,
    /// It is overdue if nothing has come this long after it was first stated, such as `1h`.
    within: Option<Period>,
}

impl Part for Expecting {}

fn one_name(schema: &mut Schema) {
    let given = |name: &str| json!({"required": [name], "properties": {name: {"type": "string"}}});
    schema.insert("oneOf".to_owned(), json!([given("reference"), given("id")]));
}

#[derive(Serialize, JsonSchema)]
pub(super) struct Accepted {
    payment_id: String,
    /// Of the payment before this call. Pass a dry run's to the real call.
    version: String,
    #[serde(flatten)]
    difference: PaymentDifference,
}

#[derive(Serialize, JsonSchema)]
pub(super) struct Rebuilding {
    #[serde(flatten)]
    rebuilt: Rebuilt,
    /// The first 500.
    first_differences: Vec<PaymentDifference>,
}

async fn disclosure<'a>(cx: &'a Context, payment: &StoredPayment) -> Result<Disclosure<'a>> {
    let reports = if cx.settings.mask.is_empty() {
        Vec::new()
    } else {
        cx.inbox().payment_reports(payment.id()).await?
    };
    let events = Vec::from_iter(reports.iter().map(StoredReport::event_id));
    let names = standing::names(cx, payment.state(), &events).await?;
    let is_withheld = events.is_empty() && names.reference.as_deref() == Some(HIDDEN);
    Ok(if is_withheld {
        Disclosure::new(cx, None)
    } else {
        names.disclosure
    })
}

async fn find(cx: &Context, of: OfPayment) -> Result<StoredPayment> {
    let payment = cx.inbox().payment(of.payment_id.0).await?;
    payment
        .filter(|payment| cx.may_see(&payment.state().scope()))
        .ok_or_else(Fault::not_found)
}

pub(super) async fn list(
    cx: Context,
    (whose, when, which, of, paging): (
        InScope,
        When,
        WhichPayments,
        OfReference,
        Paging<values::Payment>,
    ),
) -> Result<List<Masked<Payment>, String>> {
    let kind = which.kind.map(|kind| match kind {
        Kind::Charge => PaymentKind::Charge,
        Kind::Payout => PaymentKind::Payout,
    });
    let filter = (whose.resolve(&cx).await?.payments())
        .by(when.since(), PaymentFilter::since)
        .by(when.until(), PaymentFilter::until)
        .when(which.open, PaymentFilter::open)
        .when(which.overdue, PaymentFilter::overdue)
        .when(which.attention, PaymentFilter::needing_attention)
        .by(which.concern, PaymentFilter::concern)
        .by(kind, PaymentFilter::kind)
        .by(text(which.id), PaymentFilter::id)
        .by(text(of.reference), PaymentFilter::reference)
        .by(paging.before.as_ref().map(|id| id.0), PaymentFilter::before);
    let page = cx
        .inbox()
        .search_payments(&filter, paging.limit(), SEARCH_TIME)
        .await?;
    let mut data = Vec::new();
    for payment in page.payments() {
        data.push(Masked::new(
            &cx,
            &disclosure(&cx, payment).await?,
            payment.into(),
        ));
    }
    Ok(List {
        data,
        next: page.next().map(|id| id.to_string()),
    })
}

pub(super) async fn show(cx: Context, of: OfPayment) -> Result<Masked<PaymentDetails>> {
    let payment = find(&cx, of).await?;
    let details = PaymentDetails::load(cx.inbox(), &payment).await?;
    Ok(Masked::new(&cx, &disclosure(&cx, &payment).await?, details))
}

pub(super) async fn accept(
    cx: Context,
    (of, seen, acting): (OfPayment, Seen, Acting),
) -> Result<Masked<Acted<Accepted>>> {
    let payment = find(&cx, of).await?;
    let (id, act) = (payment.id(), acting.begin(&cx));
    let disclosure = disclosure(&cx, &payment).await?;
    let changed = || {
        Fault::conflict("the payment has changed since, so nothing was accepted")
            .in_field("version")
    };
    let difference = act
        .operator
        .accept_version(id, text(seen.version).as_deref())
        .await?
        .ok_or_else(changed)?;
    let version = difference.version.clone();
    let accepted = Accepted {
        payment_id: id.to_string(),
        version,
        difference: (&difference).into(),
    };
    Ok(Masked::new(&cx, &disclosure, act.gives(accepted)?))
}

pub(super) async fn rebuild(
    cx: Context,
    (whose, when, of, acting): (InScope, When, OfReference, Acting),
) -> Result<Masked<Acted<Rebuilding>>> {
    let events = when
        .narrow(whose.resolve(&cx).await?.events())
        .by(text(of.reference), Filter::reference);
    let (act, mut first_differences) = (acting.begin(&cx), Vec::new());
    let keep = |difference| {
        if first_differences.len() < DIFFERENCES_SHOWN {
            first_differences.push(PaymentDifference::from(&difference));
        }
    };
    let rebuilt = Rebuilt::from(&act.operator.rebuild_payments(&events, keep).await?);
    Ok(Masked::new(
        &cx,
        &Disclosure::new(&cx, None),
        act.gives(Rebuilding {
            rebuilt,
            first_differences,
        })?,
    ))
}

pub(super) async fn comparisons(
    cx: Context,
    (whose, paging): (InScope, Paging),
) -> Result<List<Masked<Comparison>>> {
    let (chosen, all) = (whose.resolve(&cx).await?, cx.inbox().comparisons().await?);
    let disclosure = Disclosure::of_comparisons(&cx);
    let chosen = all.iter().filter(|stored| chosen.covers(stored.scope()));
    Ok(paging.page(chosen.map(|stored| Masked::new(&cx, &disclosure, stored.into()))))
}

pub(super) async fn expect(cx: Context, stated: Expecting) -> Result<json::Expected> {
    let whose = Whose {
        account: stated.account,
        ..Whose::default()
    }
    .exactly(&cx)?;
    let scope =
        Scope::new(&stated.provider.0).with_environment(stated.environment.unwrap_or_default());
    let scope = scope.with_account(&whose.account.unwrap_or_default());
    let money = Money::new(stated.amount.0, stated.currency.0);
    if money.amount().scale() > money.currency().exponent() {
        return Err(
            Fault::conflict("the amount has more decimals than its currency").in_field("amount"),
        );
    }
    let expected = match (stated.kind, text(stated.reference), text(stated.id)) {
        (Kind::Charge, Some(reference), None) => Expected::charge(scope, &reference, money),
        (Kind::Payout, Some(reference), None) => Expected::payout(scope, &reference, money),
        (Kind::Charge, None, Some(id)) => Expected::charge_with_id(scope, &id, money),
        (Kind::Payout, None, Some(id)) => Expected::payout_with_id(scope, &id, money),
        _ => return Err(Fault::bad_request("give either `reference` or `id`")),
    };
    let expected = stated
        .within
        .map(|period| period.0)
        .into_iter()
        .fold(expected, Expected::within);
    check_can_come(&cx, &expected.scope).await?;
    let answer = json::Expected::from(&expected);
    cx.operator()
        .expect(expected)
        .await
        .map_err(|error| match error.kind() {
            ErrorKind::NotFound => Fault::conflict(error).in_field("provider"),
            _ => error.into(),
        })?;
    Ok(answer)
}

/// An expectation under a mistyped provider or account would never be met.
async fn check_can_come(cx: &Context, scope: &Scope) -> Result<()> {
    let names = cx
        .inbox()
        .names(&Filter::new().account(scope.account().unwrap_or_default()))
        .await?;
    if names.providers().all(|name| name != scope.provider()) {
        return Err(Fault::new(
            StatusCode::NOT_FOUND,
            "no source has this provider and account",
        ));
    }
    // The reverse is no slip, since a production source can get test events.
    let own = Filter::new()
        .provider(scope.provider())
        .account(scope.account().unwrap_or_default());
    let sources = cx.inbox().accounts(&own).await?;
    let is_sandbox = |source: &AccountHealth| source.scope().environment() == Environment::Sandbox;
    if scope.environment() == Environment::Production
        && !sources.is_empty()
        && sources.iter().all(is_sandbox)
    {
        return Err(
            Fault::new(StatusCode::NOT_FOUND, "that source is a sandbox, so say so")
                .in_field("environment"),
        );
    }
    // Any other provider can be mapped in another process.
    if Preset::named(scope.provider()).is_some() && !cx.inbox().maps_payments(scope) {
        return Err(
            Fault::conflict("its payments are not mapped, so nothing could meet this")
                .in_field("provider"),
        );
    }
    Ok(())
}
