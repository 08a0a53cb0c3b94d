//! The health of each provider and account over the last day.

use std::collections::{BTreeMap, HashSet};

use jiff::Timestamp;

use crate::console::badge::{Badge, Tone};
use crate::console::context::Context;
use crate::console::link::Link;
use crate::delivery::Scope;
use crate::inbox::{AccountHealth, Activity, Concern, ConcernKind};

/// How many accounts are shown for each provider, unless the URL asks for all of them.
const ACCOUNTS_SHOWN: usize = 8;

type Troubles<'a> = HashSet<(ConcernKind, &'a Scope)>;

pub(super) struct ProviderHealth {
    pub(super) total: Health,
    /// The least healthy first.
    pub(super) accounts: Vec<Health>,
    pub(super) left_out: u64,
}

pub(super) struct Health {
    pub(super) scope: Scope,
    pub(super) is_account: bool,
    pub(super) last_heard: Option<Timestamp>,
    is_silent: bool,
    is_being_refused: bool,
    pub(super) received: u64,
    pub(super) failures: u64,
    pub(super) refused: u64,
}

pub(super) fn by_provider(
    cx: &Context,
    accounts: &[AccountHealth],
    concerns: &[Concern],
) -> Vec<ProviderHealth> {
    let troubles: Troubles<'_> = concerns
        .iter()
        .filter_map(|one| Some((one.kind(), one.scope()?)))
        .collect();
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for account in accounts {
        groups
            .entry((
                account.scope().provider(),
                account.scope().environment().as_str(),
            ))
            .or_default()
            .push(account);
    }
    let provider = |group: Vec<&AccountHealth>| {
        let total = Health::sum(
            &troubles,
            group.first()?.scope().clone().with_account(""),
            &group,
        );
        let has_accounts =
            cx.confinement().is_none() && group.iter().any(|one| one.scope().account().is_some());
        let each = group.iter().filter(|_| has_accounts);
        let each = each.map(|&one| Health {
            is_account: true,
            ..Health::sum(&troubles, one.scope().clone(), &[one])
        });
        let mut accounts: Vec<_> = each.collect();
        accounts.sort_by_cached_key(|account| account.badge().tone);
        let shown = if cx.params.get("accounts") == Some(total.scope.provider()) {
            usize::MAX
        } else {
            ACCOUNTS_SHOWN
        };
        let left_out = accounts.len().saturating_sub(shown) as u64;
        accounts.truncate(shown);
        Some(ProviderHealth {
            total,
            accounts,
            left_out,
        })
    };
    groups.into_values().filter_map(provider).collect()
}

impl Health {
    fn sum(troubles: &Troubles<'_>, scope: Scope, accounts: &[&AccountHealth]) -> Self {
        let recent = |activities: &[Activity]| {
            let each = accounts
                .iter()
                .flat_map(|account| activities.iter().map(|&activity| account.recent(activity)));
            each.fold(0, u64::saturating_add)
        };
        let has = |kind| {
            accounts
                .iter()
                .any(|account| troubles.contains(&(kind, account.scope())))
        };
        Self {
            is_account: false,
            last_heard: accounts
                .iter()
                .filter_map(|account| account.last_heard())
                .max(),
            is_silent: has(ConcernKind::Silence),
            is_being_refused: has(ConcernKind::Refusals),
            received: recent(&[Activity::Received, Activity::Enqueued]),
            failures: recent(&[Activity::Failed, Activity::Dead, Activity::Parked]),
            refused: recent(&[Activity::Refused]),
            scope,
        }
    }

    pub(super) fn badge(&self) -> Badge {
        match self {
            Self {
                is_being_refused: true,
                ..
            } => Tone::Bad.badge("being refused"),
            Self {
                is_silent: true, ..
            } => Tone::Warning.badge("silent"),
            Self { failures: 1.., .. } => Tone::Warning.badge("had failures"),
            Self {
                last_heard: None, ..
            } => Tone::Neutral.badge("no webhook yet"),
            _ => Tone::Good.badge("healthy"),
        }
    }

    pub(super) fn link(&self, cx: &Context, path: &str) -> Link {
        if self.is_account {
            cx.link(path).scope(&self.scope)
        } else {
            cx.link(path).provider(&self.scope)
        }
    }
}
