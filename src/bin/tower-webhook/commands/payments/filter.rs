//! The flags that choose payments.

use clap::builder::TypedValueParser;
use tower_webhook::Timestamp;
use tower_webhook::delivery::{Environment, Scope};
use tower_webhook::inbox::{
    Filter, Inbox, PaymentConcern, PaymentFilter, PaymentId, StoredPayment,
};
use tower_webhook::payments::PaymentKind;

use crate::config::definition::{preset_named, stored_as};
use crate::failure::{Blame, Failure, Result};
use crate::input;

const PAGE: usize = 500;

#[derive(clap::Args)]
#[command(next_help_heading = "Filter")]
pub(super) struct ScopeFlags {
    /// This provider; a preset such as afriex-sandbox is the sandbox alone
    #[arg(long, value_name = "NAME", value_parser = input::not_empty())]
    pub(super) provider: Option<String>,
    /// This environment
    #[arg(long, value_parser = input::environments())]
    environment: Option<Environment>,
    /// This account
    #[arg(long, value_name = "NAME", value_parser = input::not_empty())]
    account: Option<String>,
    /// Those with no account
    #[arg(long, conflicts_with = "account")]
    no_account: bool,
}

impl ScopeFlags {
    /// Replaces the names that were typed with the inbox's own, so that a typo is not taken for an
    /// empty list.
    pub(super) async fn resolve(&mut self, inbox: &Inbox) -> Result {
        if self.provider.is_none() && self.account.is_none() {
            return Ok(());
        }
        let names = inbox.names(&Filter::new()).await?;
        let provider = self
            .provider()
            .map(|typed| names.provider(typed))
            .transpose();
        let account = self
            .account
            .as_deref()
            .map(|typed| names.account(typed))
            .transpose();
        match (provider, account) {
            (Ok(provider), Ok(account)) => {
                // A preset's name can say more than the stored one.
                self.provider = self
                    .provider
                    .take()
                    .filter(|typed| preset_named(typed).is_some())
                    .or(provider);
                self.account = account;
                Ok(())
            }
            // A payment can be expected from where nothing has come yet.
            _ if !inbox.payments(&self.payments()?, 1).await?.is_empty() => Ok(()),
            (Err(error), _) | (_, Err(error)) => Err(error.into()),
        }
    }

    /// As the inbox takes it: empty for no account.
    pub(super) fn account(&self) -> Option<&str> {
        self.account.as_deref().or(self.no_account.then_some(""))
    }

    pub(super) fn covers(&self, scope: &Scope) -> Result<bool> {
        Ok(self.provider().is_none_or(|name| name == scope.provider())
            && self
                .environment()?
                .is_none_or(|environment| environment == scope.environment())
            && self
                .account()
                .is_none_or(|name| name == scope.account().unwrap_or_default()))
    }

    /// The name under which the provider's payments are stored.
    pub(super) fn provider(&self) -> Option<&str> {
        self.provider.as_deref().map(|name| stored_as(name).0)
    }

    /// The one that was named, or that the preset implies.
    pub(super) fn environment(&self) -> Result<Option<Environment>> {
        environment(
            self.provider.as_deref().and_then(|name| stored_as(name).1),
            self.environment,
        )
    }

    pub(super) fn payments(&self) -> Result<PaymentFilter> {
        let filter = self
            .provider()
            .into_iter()
            .fold(PaymentFilter::new(), PaymentFilter::provider);
        let filter = self
            .environment()?
            .into_iter()
            .fold(filter, PaymentFilter::environment);
        Ok(self
            .account()
            .into_iter()
            .fold(filter, PaymentFilter::account))
    }

    pub(super) fn events(&self) -> Result<Filter> {
        let filter = self
            .provider()
            .into_iter()
            .fold(Filter::new(), Filter::provider);
        let filter = self
            .environment()?
            .into_iter()
            .fold(filter, Filter::environment);
        Ok(self.account().into_iter().fold(filter, Filter::account))
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Filter")]
pub(super) struct FilterFlags {
    /// Payments that are under way, or have a refund or a dispute that is
    #[arg(long)]
    open: bool,
    /// Payments that were expected, and for which nothing came in time
    #[arg(long)]
    overdue: bool,
    /// Payments at which a person must look
    #[arg(long)]
    attention: bool,
    /// Payments that need a person for this reason
    #[arg(long, value_parser = input::one_of(PaymentConcern::ALL, PaymentConcern::as_str))]
    concern: Option<PaymentConcern>,
    #[command(flatten)]
    pub(super) scope: ScopeFlags,
    /// Charges or payouts
    #[arg(long, value_parser = kinds())]
    kind: Option<PaymentKind>,
    /// The payment with this id of the provider's
    #[arg(long, value_parser = input::not_empty())]
    id: Option<String>,
    /// The payments with this reference of yours
    #[arg(long, value_name = "TEXT", value_parser = input::not_empty())]
    reference: Option<String>,
    /// First seen at or after this: a time, a date, or a time ago such as 2h
    #[arg(long, value_name = "TIME", value_parser = input::time)]
    since: Option<Timestamp>,
    /// First seen before this
    #[arg(long, value_name = "TIME", value_parser = input::time)]
    until: Option<Timestamp>,
    /// Payments that came before this one, such as pay_17, for a list's next page
    #[arg(long, value_name = "PAYMENT")]
    before: Option<PaymentId>,
}

impl FilterFlags {
    pub(super) fn build(&self) -> Result<PaymentFilter> {
        let filter = self
            .kind
            .into_iter()
            .fold(self.scope.payments()?, PaymentFilter::kind);
        let filter = self
            .id
            .as_deref()
            .into_iter()
            .fold(filter, PaymentFilter::id);
        let filter = self
            .reference
            .as_deref()
            .into_iter()
            .fold(filter, PaymentFilter::reference);
        let filter = self.since.into_iter().fold(filter, PaymentFilter::since);
        let filter = self.until.into_iter().fold(filter, PaymentFilter::until);
        let filter = self.before.into_iter().fold(filter, PaymentFilter::before);
        let filter = self
            .concern
            .into_iter()
            .fold(filter, PaymentFilter::concern);
        let filter = if self.open { filter.open() } else { filter };
        let filter = if self.overdue {
            filter.overdue()
        } else {
            filter
        };
        Ok(if self.attention {
            filter.needing_attention()
        } else {
            filter
        })
    }
}

/// `implied` is the environment of a preset that has one.
pub(super) fn environment(
    implied: Option<Environment>,
    named: Option<Environment>,
) -> Result<Option<Environment>> {
    if implied
        .zip(named)
        .is_some_and(|(implied, named)| implied != named)
    {
        return Err("the preset of --provider is a sandbox's").blame("--environment");
    }
    Ok(named.or(implied))
}

pub(super) fn kinds() -> impl TypedValueParser<Value = PaymentKind> {
    input::one_of(
        &[PaymentKind::Charge, PaymentKind::Payout],
        PaymentKind::as_str,
    )
}

/// A payment, by whichever name a person has at hand.
#[derive(clap::Args)]
pub(super) struct Named {
    /// The inbox's id, such as pay_17, or the provider's id, or your reference
    #[arg(value_name = "PAYMENT", value_parser = input::not_empty())]
    name: String,
    #[command(flatten)]
    pub(super) scope: ScopeFlags,
    /// A charge or a payout
    #[arg(long, value_parser = kinds())]
    kind: Option<PaymentKind>,
}

impl Named {
    /// Every payment with the name, oldest first. It fails if there is none.
    pub(super) async fn find(&self, inbox: &Inbox) -> Result<Vec<StoredPayment>> {
        // The inbox's own id always means one payment, whatever a sender has chosen as a reference.
        if let Ok(id) = self.name.trim().to_ascii_lowercase().parse()
            && let Some(payment) = inbox.payment(id).await?
            && self.admits(&payment)?
        {
            return Ok(vec![payment]);
        }
        let filter = self
            .kind
            .into_iter()
            .fold(self.scope.payments()?, PaymentFilter::kind);
        let mut found = Vec::new();
        for name in [&self.name, self.name.trim()] {
            for filter in [filter.clone().id(name), filter.clone().reference(name)] {
                for_each(inbox, &filter, |payment| {
                    found.push(payment);
                    Ok(())
                })
                .await?;
            }
        }
        found.sort_by_key(StoredPayment::id);
        found.dedup_by_key(|payment| payment.id());
        if found.is_empty() {
            return Err(Failure::failed(format_args!(
                "no payment has the id or reference {}",
                self.name.trim()
            )));
        }
        Ok(found)
    }

    fn admits(&self, payment: &StoredPayment) -> Result<bool> {
        Ok(self.scope.covers(&payment.state().scope())?
            && self.kind.is_none_or(|kind| kind == payment.state().kind()))
    }
}

/// Visits every matching payment, newest first, and holds only one page at a time.
pub(super) async fn for_each(
    inbox: &Inbox,
    filter: &PaymentFilter,
    mut visit: impl FnMut(StoredPayment) -> Result,
) -> Result {
    let mut rest = filter.clone();
    loop {
        let page = inbox.payments(&rest, PAGE).await?;
        let last = page
            .last()
            .map(StoredPayment::id)
            .filter(|_| page.len() == PAGE);
        page.into_iter().try_for_each(&mut visit)?;
        let Some(last) = last else { return Ok(()) };
        rest = rest.before(last);
    }
}

/// Says so if the inbox knows the provider, but only for other accounts.
pub(super) async fn doubt_about(inbox: &Inbox, scope: &Scope) -> Result<Option<String>> {
    let known = inbox
        .accounts(&Filter::new().provider(scope.provider()))
        .await?;
    let other = known.first().filter(|_| {
        known
            .iter()
            .all(|one| one.scope().account() != scope.account())
    });
    Ok(other.map(|other| format!("the inbox knows {}, but not {scope}", other.scope())))
}
